//! One stream's records on their way to the broker. It has no socket, no disk and no clock.
//!
//! A new record is *live*. If the broker is slow to take it, it is saved as well; and if it then
//! no longer needs to go out first, it leaves memory and comes back later as *old*. An old record
//! that the broker refuses is *set aside*: it stays in the store, behind the place of reading.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::round_robin::RoundRobin;
use crate::sides::mqtt::message::{Record, Stream};

/// How many events stay in memory though they are saved, so that they need no disk to go out.
const EVENTS_IN_MEMORY: usize = 1024;
/// How long a new event waits for a disk that may hold earlier ones.
const READ_PATIENCE: Duration = Duration::from_secs(2);

/// A record whose messages are under way.
struct Sent {
    record: Record,
    old: bool,
    unanswered: usize,
    taken: bool,
    refused: bool,
}

/// A record of which the broker has refused a message.
pub struct Refused {
    pub device: Arc<str>,
    pub old: bool,
    /// Whether it counts as delivered all the same, because another of its messages was taken.
    pub in_part: bool,
}

/// A read that the store has not answered yet.
struct Read {
    below: i64,
    since: Instant,
    /// Whether the place of reading has gone back meanwhile.
    void: bool,
}

pub struct Queue {
    stream: Stream,
    /// Whether what cannot go out live is kept for later.
    pub keeps: bool,
    /// The live states.
    pub live: RoundRobin,
    /// The live events.
    events: VecDeque<Record>,
    /// One batch from the store.
    old: VecDeque<Record>,
    sent: VecDeque<Sent>,
    /// What a kill would lose, with when it was made. These are the newest records.
    unsaved: VecDeque<(Record, Instant)>,
    /// The newest record that has been given to the store.
    saved_through: i64,
    newest: i64,
    /// The place of reading: the store holds nothing up to this id that is still to be tried.
    read_through: i64,
    reading: Option<Read>,
    /// Taken by the broker, and still in the store.
    delivered: Vec<i64>,
    /// How many records behind the place of reading are set aside.
    pub aside: u64,
    /// By device, the chain of which a record is set aside. The rest of it has to follow that.
    chains_aside: HashMap<Arc<str>, i64>,
}

impl Queue {
    pub fn new(stream: Stream) -> Self {
        Self {
            stream,
            keeps: true,
            live: RoundRobin::default(),
            events: VecDeque::new(),
            old: VecDeque::new(),
            sent: VecDeque::new(),
            unsaved: VecDeque::new(),
            saved_through: 0,
            newest: 0,
            read_through: i64::MIN,
            reading: None,
            delivered: Vec::new(),
            aside: 0,
            chains_aside: HashMap::new(),
        }
    }

    pub fn push(&mut self, record: Record, now: Instant) {
        self.newest = record.id;
        self.unsaved.push_back((record.clone(), now));
        match self.stream {
            Stream::Events => self.events.push_back(record),
            Stream::States => self.live.push(record),
        }
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }

    /// When the oldest record that a kill would lose was made.
    pub fn unsaved_since(&self) -> Option<Instant> {
        self.unsaved.front().map(|(_, since)| *since)
    }

    /// The next event, and whether it is old. A new one never overtakes: `cleared` must follow
    /// `raised`. Only a stalled disk makes it, since an alarm must not wait for that.
    pub fn next_event(&mut self, now: Instant) -> Option<(Record, bool)> {
        if let Some(record) = self.old.pop_front() {
            return Some((record, true));
        }
        let earlier = self.live.newest_left.min(self.events.front()?.id - 1);
        let gave_up = self.patience_ends().is_some_and(|end| end <= now);
        if self.read_through < earlier && !gave_up {
            return None;
        }
        Some((self.events.pop_front()?, false))
    }

    /// When an event stops waiting for the disk.
    pub fn patience_ends(&self) -> Option<Instant> {
        self.reading
            .as_ref()
            .filter(|_| !self.events.is_empty())
            .map(|read| read.since + READ_PATIENCE)
    }

    pub fn next_old(&mut self) -> Option<Record> {
        while let Some(record) = self.old.pop_front() {
            if self.chains_aside.get(&record.device) != Some(&record.chain()) {
                return Some(record);
            }
            self.aside += 1;
        }
        None
    }

    pub fn has_old(&self) -> bool {
        !self.old.is_empty()
    }

    /// Whether records wait in memory that may turn out to be history.
    pub fn has_past_at_hand(&self) -> bool {
        self.has_old() || !self.events.is_empty()
    }

    /// Notes that a record has become so many messages.
    pub fn on_sent(&mut self, record: Record, old: bool, messages: usize) {
        if messages == 0 {
            return self.forget(record.id);
        }
        self.sent.push_back(Sent {
            record,
            old,
            unanswered: messages,
            taken: false,
            refused: false,
        });
    }

    /// Notes the answer to one of a record's messages. The record counts as delivered if any was
    /// taken, or with `all_or_none`, if each was. Tells of a refusal after the last answer.
    pub fn on_answer(&mut self, id: i64, taken: bool, all_or_none: bool) -> Option<Refused> {
        let at = self.sent.iter().position(|sent| sent.record.id == id)?;
        let sent = &mut self.sent[at];
        sent.unanswered -= 1;
        sent.taken |= taken;
        sent.refused |= !taken;
        if sent.unanswered > 0 {
            return None;
        }
        let Sent { record, old, taken, refused, .. } = self.sent.remove(at)?;
        let delivered = taken && !(refused && all_or_none);
        if delivered {
            self.forget(id);
        } else if old {
            self.aside += 1;
            if self.stream == Stream::States {
                self.chains_aside.insert(record.device.clone(), record.chain());
            }
        } else {
            self.leave(id);
            self.live.on_refused(&record);
        }
        refused.then_some(Refused { device: record.device, old, in_part: delivered })
    }

    fn forget(&mut self, id: i64) {
        match self.unsaved.binary_search_by_key(&id, |(record, _)| record.id) {
            Ok(at) => drop(self.unsaved.remove(at)),
            Err(_) if id <= self.saved_through => self.delivered.push(id),
            Err(_) => {}
        }
    }

    fn leave(&mut self, id: i64) {
        self.live.newest_left = self.live.newest_left.max(id);
    }

    /// The link is gone, and what was sent on it has to be sent again.
    pub fn interrupted(&mut self) {
        while let Some(Sent { record, old, .. }) = self.sent.pop_back() {
            match self.stream {
                _ if old => self.old.push_front(record),
                Stream::Events => self.events.push_front(record),
                Stream::States => self.leave(record.id),
            }
        }
    }

    /// Whether a record that is in neither memory nor the store holds up the ones after it.
    pub fn awaits_save(&self) -> bool {
        let first = self.unsaved.front().filter(|_| self.stream == Stream::Events);
        first.is_some_and(|(record, _)| record.id <= self.live.newest_left)
    }

    /// Gives the records that the store does not have yet.
    pub fn save(&mut self) -> Vec<Record> {
        if self.events.len() > EVENTS_IN_MEMORY {
            self.events.clear();
            self.leave(self.newest);
        }
        if !self.keeps {
            self.unsaved.clear();
            return Vec::new();
        }
        self.saved_through = self.newest;
        self.unsaved.drain(..).map(|(record, _)| record).collect()
    }

    /// Whether the store may hold records that are still to be tried.
    pub fn has_backlog(&self) -> bool {
        self.read_through < self.live.newest_left
    }

    /// The ids to remove from the store, once that is worth a write.
    pub fn take_delivered(&mut self, at_once: bool) -> Option<Vec<i64>> {
        let saved = |sent: &Sent| sent.record.id <= self.saved_through;
        let more_to_come = || !self.old.is_empty() || self.sent.front().is_some_and(saved);
        let due = !self.delivered.is_empty()
            && (at_once || self.delivered.len() >= 256 || !more_to_come());
        due.then(|| std::mem::take(&mut self.delivered))
    }

    /// If the next batch is to be read now: the ids between which to read. Live records may be in
    /// the store too, so it stops short of them.
    pub fn start_read(&mut self, now: Instant) -> Option<(i64, i64)> {
        if !self.has_backlog() || self.has_old() || self.reading.is_some() {
            return None;
        }
        if self.sent.iter().any(|sent| sent.old) {
            return None;
        }
        let live = [
            self.live.oldest(),
            self.events.front().map(|record| record.id),
            self.sent.iter().map(|sent| sent.record.id).min(),
            self.unsaved.front().map(|(record, _)| record.id),
        ];
        let below = live.into_iter().flatten().min().unwrap_or(self.newest + 1);
        (below - 1 > self.read_through).then(|| {
            self.reading = Some(Read { below, since: now, void: false });
            (self.read_through, below)
        })
    }

    pub fn finish_read(&mut self, batch: Vec<Record>) {
        if let Some(read) = self.reading.take().filter(|read| !read.void) {
            self.read_through = batch.last().map_or(read.below - 1, |record| record.id);
            self.old = batch.into();
        }
    }

    /// Reads the store from its start again: its file has been opened, or what was set aside may
    /// now be taken.
    pub fn rewind(&mut self) {
        self.read_through = i64::MIN;
        self.old.clear();
        self.aside = 0;
        self.chains_aside.clear();
        if let Some(read) = &mut self.reading {
            read.void = true;
        }
    }
}
