//! All that waits for the broker, and what goes to the store meanwhile.
//!
//! [`order`] says what goes next, and [`refusals`] what must not go at all.

mod answers;
mod bans;
mod order;
mod parcel;
mod queue;
mod refusals;
mod round_robin;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use self::order::Turn;
pub use self::parcel::Receipt;
use self::parcel::{Parcel, Subject};
use self::queue::Queue;
use self::refusals::{Finding, Refusals};
use super::commands::Reply;
use super::feed::Feed;
use super::format::{Format, Needs};
use super::link::SessionError;
use super::message::{Note, Outgoing, Purpose, Record, Stream};
use super::store::{Job, Store};
use crate::net::Seldom;
use crate::point::Roster;

/// How long a record may go unacknowledged before it is saved. A kill loses less than a second.
const SAVE_AFTER: Duration = Duration::from_millis(700);
/// How many results may wait for the link, and how many bytes of them.
const MAX_RESULTS: usize = 4096;
const MAX_RESULT_BYTES: usize = 4 << 20;
/// How many changes of a device may wait. About so many weigh as much as one whole state.
const MAX_CHANGES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Trial {
    None,
    /// The front of this turn goes alone, once all else has been answered.
    Next(Turn),
    UnderWay,
}

#[derive(Clone, Copy, PartialEq)]
enum Farewell {
    None,
    /// Only what is new still goes.
    Begun,
    /// Nothing may follow `offline`.
    Said,
}

pub struct Outbox {
    pub store: Store,
    pub format: Box<dyn Format>,
    /// How many messages with states and events the broker has taken.
    pub published: u64,
    /// How many messages were set aside.
    pub refused: u64,
    pub refusals: Refusals,
    feed: Arc<Feed>,
    /// When the feed has a state to make.
    feed_due: Option<Instant>,
    needs: Needs,
    /// By [`Stream`].
    queues: [Queue; 2],
    /// Each with the id of the state that it has to follow.
    results: VecDeque<(i64, Reply)>,
    result_bytes: usize,
    online: Option<Note>,
    /// By [`Turn`].
    ready: [VecDeque<Parcel>; Turn::COUNT],
    /// How many messages each turn has sent in a row.
    runs: [u32; Turn::COUNT],
    /// The results and notes that wait for a ban to end.
    aside: Vec<Subject>,
    /// The newest record of each stream that `refused` has counted from the store.
    counted: [i64; 2],
    /// The retained topics that have been cleared because their state is refused.
    cleared: HashSet<Bytes>,
    /// How many withdrawals the broker has yet to acknowledge.
    withdrawals: usize,
    trial: Trial,
    farewell: Farewell,
    /// The least time between two messages, and until when that lets none go.
    spacing: Option<Duration>,
    paused_until: Option<Instant>,
    /// When a message that waits for the link to prove itself, or for the disk, may go.
    held_until: Option<Instant>,
    scratch: Vec<Outgoing>,
    slow_link: Seldom,
    full_of_results: Seldom,
}

impl Outbox {
    pub fn new(
        store: Store,
        feed: Arc<Feed>,
        format: Box<dyn Format>,
        spacing: Option<Duration>,
    ) -> Self {
        let mut outbox = Self {
            store,
            needs: format.needs(),
            format,
            published: 0,
            refused: 0,
            refusals: Refusals::default(),
            feed,
            feed_due: None,
            queues: Stream::BOTH.map(Queue::new),
            results: VecDeque::new(),
            result_bytes: 0,
            online: None,
            ready: Default::default(),
            runs: Default::default(),
            aside: Vec::new(),
            counted: [i64::MIN; 2],
            cleared: HashSet::new(),
            withdrawals: 0,
            trial: Trial::None,
            farewell: Farewell::None,
            spacing,
            paused_until: None,
            held_until: None,
            scratch: Vec::new(),
            slow_link: Seldom::default(),
            full_of_results: Seldom::default(),
        };
        outbox.queue(Stream::States).keeps = outbox.needs.history;
        outbox
    }

    /// Turns to another broker or format, between two connections.
    pub fn start_over(&mut self, format: Box<dyn Format>, spacing: Option<Duration>) {
        self.pardon(true, Instant::now());
        self.needs = format.needs();
        self.queue(Stream::States).keeps = self.needs.history;
        self.feed.set_detail(self.needs.detail);
        self.format = format;
        self.spacing = spacing;
        let version = self.refusals.bans.version + 1;
        self.refusals = Refusals::default();
        self.refusals.bans.version = version;
    }

    fn queue(&mut self, stream: Stream) -> &mut Queue {
        &mut self.queues[stream as usize]
    }

    /// Takes the feed's new records.
    pub fn collect(&mut self, now: Instant) {
        let progress =
            self.feed.take(|stream, record| self.queues[stream as usize].push(record, now));
        self.feed_due = progress.next_due;
        self.store.keep_ahead_of(progress.seq_mark);
    }

    /// Forgets the queues of removed devices, so that no state follows the clearing of its topic.
    pub fn follow(&mut self, roster: &Roster) {
        self.collect(Instant::now());
        self.queue(Stream::States).live.keep_only(|device| roster.device(device).is_some());
    }

    /// Has the format's greeting sent, with a whole state of each device.
    pub fn greet(&mut self, roster: &Roster) {
        // A birth has to hold the present values. What waits goes out as history.
        if self.needs.in_order {
            self.collect(Instant::now());
            self.queue(Stream::States).live.keep_only(|_| false);
        }
        let names = roster.devices.iter().map(|device| device.info.name.as_str().into());
        self.queue(Stream::States).live.greet(names);
        self.format.greeting().into_iter().for_each(|note| self.note(note));
    }

    /// Queues descriptions. They replace those for the same topics that still wait.
    pub fn describe(&mut self, notes: Vec<Note>) {
        let topics: HashSet<_> = notes.iter().map(|note| &note.outgoing.topic).collect();
        let is_withdrawal = |note: &Note| note.purpose == Purpose::Withdraw;
        let mut stays = |subject: &Subject| match subject {
            Subject::Note(note) if topics.contains(&note.outgoing.topic) => {
                self.withdrawals -= usize::from(is_withdrawal(note));
                false
            }
            _ => true,
        };
        self.ready[Turn::Descriptions as usize].retain(|parcel| stays(&parcel.subject));
        self.aside.retain(stays);
        notes.into_iter().for_each(|note| self.note(note));
    }

    pub fn note(&mut self, note: Note) {
        let turn = match note.purpose {
            Purpose::Subscribe(_) | Purpose::Birth | Purpose::Goodbye => Turn::Opening,
            Purpose::Online => return self.online = Some(note),
            Purpose::Meta | Purpose::Discovery | Purpose::Withdraw => Turn::Descriptions,
        };
        self.withdrawals += usize::from(note.purpose == Purpose::Withdraw);
        self.ready[turn as usize].push_back(Parcel::of(note));
    }

    /// Queues a result behind the states of its device so far.
    pub fn reply(&mut self, reply: Reply) {
        if self.results.len() >= MAX_RESULTS || self.result_bytes >= MAX_RESULT_BYTES {
            if let Some(dropped) = self.full_of_results.is_due() {
                tracing::warn!(
                    dropped,
                    "too many MQTT results wait for the link; more are dropped"
                );
            }
            return;
        }
        self.result_bytes += reply.weight();
        let after = self.queue(Stream::States).live.newest(&reply.device);
        self.results.push_back((after, reply));
    }

    pub fn rewind(&mut self) {
        self.queues.iter_mut().for_each(Queue::rewind);
    }

    pub fn finish_read(&mut self, stream: Stream, batch: Vec<Record>) {
        self.queue(stream).finish_read(batch);
    }

    /// Has the format's last words sent after all that is new.
    pub fn say_goodbye(&mut self) {
        self.farewell = Farewell::Begun;
    }

    pub fn said_goodbye(&self) -> bool {
        self.farewell == Farewell::Said
    }

    /// Takes back what a link that broke had not delivered, and looks for the cause among it.
    pub fn on_loss(
        &mut self,
        unanswered: Vec<Receipt>,
        error: &SessionError,
        now: Instant,
    ) -> Finding {
        let labels: Vec<_> = unanswered.iter().map(|receipt| &receipt.label).collect();
        let finding = self.refusals.on_loss(&labels, self.trial == Trial::UnderWay, error, now);
        self.interrupted(unanswered);
        finding
    }

    /// Takes back what the connection had not delivered. Its notes end with it.
    pub fn interrupted(&mut self, unanswered: Vec<Receipt>) {
        let sent = unanswered.into_iter().map(|receipt| receipt.subject);
        let ready =
            std::mem::take(&mut self.ready).into_iter().flatten().map(|parcel| parcel.subject);
        for subject in sent.chain(ready).rev() {
            if let Subject::Result(reply) = subject {
                self.result_bytes += reply.weight();
                self.results.push_front((0, *reply));
            }
        }
        self.aside.retain(|subject| matches!(subject, Subject::Result(_)));
        self.cleared.clear();
        self.online = None;
        self.withdrawals = 0;
        self.trial = Trial::None;
        self.farewell = Farewell::None;
        self.paused_until = None;
        self.held_until = None;
        for stream in Stream::BOTH {
            self.queue(stream).interrupted();
            self.forget_delivered(stream, true);
        }
    }

    /// When there is something to make, to send or to save, if nothing else happens.
    pub fn deadline(&self) -> Option<Instant> {
        let ban = self.refusals.bans.next_expiry();
        [self.feed_due, self.save_by(), self.paused_until, self.held_until, ban]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn save_by(&self) -> Option<Instant> {
        let due = |queue: &Queue| {
            let since = queue.unsaved_since()?;
            Some(if queue.awaits_save() { since } else { since + SAVE_AFTER })
        };
        self.queues.iter().filter_map(due).min()
    }

    /// Sends all that is not acknowledged to the store. `heard` says that states are going out.
    pub fn save(&mut self, heard: bool) {
        // An early save, or a wait for the link to prove itself, says nothing of the link's speed.
        let since = self.queue(Stream::States).unsaved_since();
        let is_slow = since.is_some_and(|since| since.elapsed() >= SAVE_AFTER)
            && self.held_until.is_none()
            && self.trial == Trial::None;
        let batch = Stream::BOTH.map(|stream| self.queue(stream).save());
        self.store.save(batch);
        // Under `max_rate` a change costs as much as a whole state.
        let changes = if self.spacing.is_some() { 1 } else { MAX_CHANGES };
        let live = &mut self.queues[Stream::States as usize].live;
        if !heard {
            live.keep_only(|_| false);
        } else if live.thin(changes)
            && is_slow
            && !live.is_greeting()
            && self.slow_link.is_due().is_some()
        {
            tracing::warn!(
                "the MQTT uplink is slower than the plant, so devices send their latest states in \
                 turn and the backlog grows; set \"min_interval\" or a smaller \"format\""
            );
        }
    }

    fn forget_delivered(&mut self, stream: Stream, at_once: bool) {
        if let Some(ids) = self.queue(stream).take_delivered(at_once) {
            self.store.send(Job::Remove { stream, ids });
        }
    }

    /// How many states and events wait for the broker, without those that are set aside.
    pub fn backlog(&self) -> u64 {
        let sum = |count: fn(&Queue) -> u64| self.queues.iter().map(count).sum::<u64>();
        self.store.held().saturating_sub(sum(|queue| queue.aside))
            + sum(|queue| queue.unsaved() as u64)
    }
}
