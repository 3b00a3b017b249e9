//! The order of service: strict priority, with a limit on each kind's run so that none starves.
//!
//! | Kind | Lets one message of a later kind go after |
//! |---|---|
//! | Subscriptions, and Sparkplug's node birth | never: they are few |
//! | Events, stored ones first | 16 in a row |
//! | Results, each after its device's state | 4 |
//! | States, each device in turn; `online` after the first round | 3 |
//! | History | 1 |
//! | Meta, discovery and the clearing of topics | |
//!
//! The last two wait for `online`, and beyond their share they leave half of the window free.

use bytes::Bytes;
use tokio::time::Instant;

use super::queue::Queue;
use super::refusals::Verdict;
use super::round_robin::Next;
use super::{Farewell, Outbox, Parcel, Receipt, Subject, Trial};
use crate::sides::mqtt::format::Age;
use crate::sides::mqtt::link::Session;
use crate::sides::mqtt::message::{Note, Outgoing, Purpose, Record, Stream};
use crate::sides::mqtt::store::Job;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Turn {
    Opening,
    Events,
    Results,
    States,
    History,
    Descriptions,
}

impl Turn {
    pub const COUNT: usize = 6;
}

const RUNS: [(Turn, u32); Turn::COUNT] = [
    (Turn::Opening, u32::MAX),
    (Turn::Events, 16),
    (Turn::Results, 4),
    (Turn::States, 3),
    (Turn::History, 1),
    (Turn::Descriptions, u32::MAX),
];

/// The queue whose front goes next, and whether it has to go alone.
type Choice = (Turn, bool);

impl Outbox {
    /// Puts as much on the link as it takes now.
    pub fn pump(&mut self, session: &mut Session<Receipt>, now: Instant) {
        self.paused_until = self.paused_until.filter(|until| *until > now);
        self.held_until = None;
        while self.farewell != Farewell::Said && self.paused_until.is_none() && session.has_room() {
            let choice = match self.trial {
                Trial::None => self.choose(&RUNS, false, session, now),
                Trial::Next(turn) if session.is_idle() => {
                    self.trial = Trial::None;
                    self.offer(turn, session, now)
                        .or_else(|| self.choose(&RUNS, false, session, now))
                }
                Trial::Next(_) | Trial::UnderWay => break,
            };
            match choice {
                Some((turn, true)) if !session.is_idle() => self.trial = Trial::Next(turn),
                Some((turn, alone)) => self.send(turn, alone, session, now),
                None if self.farewell == Farewell::Begun && !session.is_full() => {
                    self.send_goodbye(session, now)
                }
                None => break,
            }
        }
        session.confirm(self.trial != Trial::None || self.farewell == Farewell::Said, now);
        for stream in Stream::BOTH {
            let range = self.queue(stream).start_read(now);
            self.forget_delivered(stream, range.is_some());
            if let Some((above, below)) = range {
                self.store.send(Job::Read { stream, above, below });
            }
        }
        if let Some(end) = self.queue(Stream::Events).patience_ends().filter(|end| *end > now) {
            self.hold(end);
        }
    }

    fn hold(&mut self, until: Instant) {
        self.held_until = Some(self.held_until.map_or(until, |earlier| earlier.min(until)));
    }

    /// `share` says that an earlier kind has ended its run, and lets these have a turn.
    fn choose(
        &mut self,
        runs: &[(Turn, u32)],
        share: bool,
        session: &Session<Receipt>,
        now: Instant,
    ) -> Option<Choice> {
        let (&(turn, longest), later) = runs.split_first()?;
        if turn > Turn::Events && session.is_full() {
            return None;
        }
        if turn > Turn::States && !self.has_time_for_the_past(share, session) {
            return None;
        }
        let run = turn as usize;
        if self.runs[run] >= longest {
            // The turn is not lost to a full window: these wait until it can be used.
            if session.is_full() && self.has_more_than_events() {
                return None;
            }
            self.runs[run] = 0;
            if let Some(choice) = self.choose(later, true, session, now) {
                return Some(choice);
            }
        }
        if let Some(choice) = self.offer(turn, session, now) {
            self.runs[run] += 1;
            return Some(choice);
        }
        self.runs[run] = 0;
        self.choose(later, share, session, now)
    }

    /// Whether messages wait for the link, or for their time.
    pub fn is_behind(&self) -> bool {
        self.has_more_than_events()
            || self.queues.iter().any(Queue::has_past_at_hand)
            || self.ready.iter().any(|queue| !queue.is_empty())
    }

    fn has_more_than_events(&self) -> bool {
        let states = &self.queues[Stream::States as usize];
        !self.results.is_empty() || !states.live.is_empty() || states.has_old()
    }

    fn has_time_for_the_past(&self, share: bool, session: &Session<Receipt>) -> bool {
        let greeting =
            self.online.is_some() || self.queues[Stream::States as usize].live.is_greeting();
        !greeting && self.farewell == Farewell::None && (share || !session.is_half_full())
    }

    /// A format whose messages depend on each other has one queue for them all.
    fn queue_of(&self, turn: Turn) -> Turn {
        if self.needs.in_order { Turn::Opening } else { turn }
    }

    /// Brings a message of this kind to the front of a queue, if there is one that may go.
    fn offer(&mut self, turn: Turn, session: &Session<Receipt>, now: Instant) -> Option<Choice> {
        let queue = self.queue_of(turn);
        loop {
            let Some(parcel) = self.ready[queue as usize].front_mut() else {
                match self.blocking_state(turn) {
                    Some(device) => {
                        let pulled = self.offer_state_of(&device, session, now);
                        if pulled.is_some() || self.blocking_state(turn).is_some() {
                            return pulled;
                        }
                    }
                    None if self.fill(turn, None, now) => {}
                    None => return None,
                }
                continue;
            };
            let admitted = match &parcel.subject {
                Subject::Note(note) if let Purpose::Subscribe(filters) = &note.purpose => {
                    session.admit_subscription(filters)
                }
                _ => session.admit(&mut parcel.outgoing),
            };
            if admitted.is_ok() && self.refusals.is_calm() && parcel.purpose().is_none() {
                return Some((queue, false));
            }
            let label = parcel.label();
            if let Err(refusal) = &admitted {
                self.refusals.on_refused(&label, refusal, now);
            }
            match self.refusals.verdict(&label, now) {
                Verdict::Go => return Some((queue, false)),
                Verdict::Alone => return Some((queue, true)),
                Verdict::Wait(until) => {
                    self.hold(until);
                    return None;
                }
                Verdict::Banned => self.drop_front(queue, now),
            }
        }
    }

    /// Sets the front message aside, with those that make no sense without it.
    fn drop_front(&mut self, queue: Turn, now: Instant) {
        let record = |parcel: &Parcel| match parcel.subject {
            Subject::Record(stream, id) => Some((stream, id)),
            _ => None,
        };
        let ready = &mut self.ready[queue as usize];
        let first = ready.front().and_then(record).filter(|_| self.needs.in_order);
        let rest =
            ready.iter().skip(1).take_while(|parcel| first.is_some() && record(parcel) == first);
        let parcels: Vec<_> = ready.drain(..1 + rest.count()).collect();
        for parcel in parcels {
            if parcel.outgoing.retain
                && matches!(parcel.subject, Subject::Record(Stream::States, _))
            {
                self.clear(queue, &parcel.outgoing, now);
            }
            self.set_aside(Receipt { label: parcel.label(), subject: parcel.subject });
        }
    }

    /// A refused state leaves the one before it retained, where it would pass for the present. A
    /// device's state is largest when it has gone offline.
    fn clear(&mut self, queue: Turn, refused: &Outgoing, now: Instant) {
        let outgoing = Outgoing { payload: Bytes::new(), ..refused.clone() };
        let parcel = Parcel { outgoing, subject: Subject::Nothing };
        let banned = self.refusals.verdict(&parcel.label(), now) == Verdict::Banned;
        if !banned && self.cleared.insert(refused.topic.clone()) {
            self.ready[queue as usize].push_front(parcel);
        }
    }

    /// For the results' turn: the device whose state has to go before the next result.
    fn blocking_state(&self, turn: Turn) -> Option<String> {
        let (after, reply) = self.results.front().filter(|_| turn == Turn::Results)?;
        let live = &self.queues[Stream::States as usize].live;
        let begun = !self.ready[self.queue_of(Turn::States) as usize].is_empty();
        (begun || !live.has_sent(&reply.device, *after)).then(|| reply.device.clone())
    }

    fn offer_state_of(
        &mut self,
        device: &str,
        session: &Session<Receipt>,
        now: Instant,
    ) -> Option<Choice> {
        let queue = self.queue_of(Turn::States) as usize;
        while self.ready[queue].is_empty() && self.blocking_state(Turn::Results).is_some() {
            if !self.fill(Turn::States, Some(device), now) {
                return None;
            }
        }
        if self.ready[queue].is_empty() { None } else { self.offer(Turn::States, session, now) }
    }

    /// Has the format word the next thing of this kind. Says whether there was one, though it may
    /// have come to no message.
    fn fill(&mut self, turn: Turn, first: Option<&str>, now: Instant) -> bool {
        let states = &mut self.queues[Stream::States as usize];
        // Sparkplug's births go before all data.
        let births = self.needs.in_order && states.live.is_greeting();
        if !self.format.is_heard() || (births && turn != Turn::States) {
            return false;
        }
        let queue = self.queue_of(turn) as usize;
        match turn {
            Turn::Opening | Turn::Descriptions => return false,
            Turn::Events => {
                let Some((record, old)) = self.queue(Stream::Events).next_event(now) else {
                    return false;
                };
                self.format.event(&record, &mut self.scratch);
                self.pack(queue, Stream::Events, record, old);
            }
            Turn::Results => {
                let Some((_, reply)) = self.results.pop_front() else { return false };
                self.result_bytes -= reply.weight();
                if let Some(outgoing) = self.format.result(&reply) {
                    let subject = Subject::Result(Box::new(reply));
                    self.ready[queue].push_back(Parcel { outgoing, subject });
                }
            }
            Turn::States => return self.fill_state(queue, first.filter(|_| !births), now),
            Turn::History => {
                let Some(record) = self.queue(Stream::States).next_old() else { return false };
                self.format.state(&record, Age::Old, &mut self.scratch);
                self.pack(queue, Stream::States, record, true);
            }
        }
        if turn != Turn::Results && !self.queues.iter().any(Queue::has_past_at_hand) {
            self.format.after_history(&mut self.scratch);
            let parcel = |outgoing| Parcel { outgoing, subject: Subject::Nothing };
            self.ready[queue].extend(self.scratch.drain(..).map(parcel));
        }
        true
    }

    fn fill_state(&mut self, queue: usize, first: Option<&str>, now: Instant) -> bool {
        let live = &mut self.queues[Stream::States as usize].live;
        if let Some(note) = self.online.take_if(|_| !live.is_greeting()) {
            self.ready[queue].push_back(Parcel::of(note));
            return true;
        }
        match live.next(first) {
            None => return false,
            Some(Next::Record { record, catches_up }) => {
                let age = if catches_up { Age::CatchingUp } else { Age::Live };
                self.format.state(&record, age, &mut self.scratch);
                self.pack(queue, Stream::States, record, false);
            }
            Some(Next::Owed(device)) if self.feed.present(&device) => self.collect(now),
            Some(Next::Owed(removed)) => live.keep_only(|device| *device != *removed),
        }
        true
    }

    /// Queues the messages that the format has made of a record.
    fn pack(&mut self, queue: usize, stream: Stream, record: Record, old: bool) {
        let (id, messages) = (record.id, self.scratch.len());
        let parcel = |outgoing| Parcel { outgoing, subject: Subject::Record(stream, id) };
        self.ready[queue].extend(self.scratch.drain(..).map(parcel));
        self.queue(stream).on_sent(record, old, messages);
    }

    fn send(&mut self, queue: Turn, alone: bool, session: &mut Session<Receipt>, now: Instant) {
        let Some(parcel) = self.ready[queue as usize].pop_front() else { return };
        let receipt = Receipt { label: parcel.label(), subject: parcel.subject };
        if let Subject::Note(note) = &receipt.subject
            && let Purpose::Subscribe(filters) = note.purpose.clone()
        {
            session.subscribe(&filters, receipt, now);
        } else {
            let mut outgoing = parcel.outgoing;
            if !self.cleared.is_empty() && outgoing.retain && !outgoing.payload.is_empty() {
                self.cleared.remove(&outgoing.topic);
            }
            self.format.seal(&mut outgoing);
            session.publish(outgoing, receipt, now);
            self.paused_until = self.spacing.map(|spacing| now + spacing);
        }
        if alone {
            self.trial = Trial::UnderWay;
            // Its pong tells a broker that ignores the message from a dead link.
            session.ping(now);
        }
    }

    fn send_goodbye(&mut self, session: &mut Session<Receipt>, now: Instant) {
        self.farewell = Farewell::Said;
        let Some(outgoing) = self.format.goodbye() else { return };
        let mut parcel = Parcel::of(Note::new(Purpose::Goodbye, outgoing));
        let banned = self.refusals.verdict(&parcel.label(), now) == Verdict::Banned;
        if session.admit(&mut parcel.outgoing).is_ok() && !banned {
            self.ready[Turn::Opening as usize].push_front(parcel);
            self.send(Turn::Opening, false, session, now);
        }
    }
}
