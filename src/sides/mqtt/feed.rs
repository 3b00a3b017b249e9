//! Turns the devices' changes into numbered records, at the moment that they happen.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use indexmap::IndexMap;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::filter::Filter;
use super::message::{Record, Stream};
use super::render::Renderer;
use crate::point::{Device, Event, Observer, Roster, State};
use crate::sides::mqtt::settings::Pace;

/// The most changes between two whole states. A full store drops a chain as one, so this bounds
/// what a long heartbeat can cost.
const LONGEST_CHAIN: u32 = 1000;

/// What the record of a change holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detail {
    /// Every point.
    Whole,
    /// The points that differ from the record before.
    Changes,
    /// Every point, and under `changed` the names of those.
    Both,
}

/// What has to go out, whatever the deadbands and least intervals say. Each includes the ones before.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Urge {
    None,
    /// The changes that count, without waiting.
    Now,
    /// Every difference, however small.
    Exact,
    Whole,
}

/// A device's state is always locked before this is.
pub struct Feed {
    inner: Mutex<Inner>,
    /// Rung when there are messages to take, or a state is due earlier than was known.
    pub news: Notify,
}

struct Inner {
    pace: Pace,
    detail: Detail,
    sources: IndexMap<Arc<str>, Source>,
    /// Devices up to this id have been in a roster; one of them without a source has been removed.
    newest_known: Option<usize>,
    /// No source is due before this.
    next_due: Option<Instant>,
    output: Output,
}

/// One device.
struct Source {
    device: Arc<Device>,
    name: Arc<str>,
    renderer: Arc<Renderer>,
    filter: Option<Filter>,
    next_seq: u64,
    sent_at: Instant,
    /// When the heartbeat calls for a whole state.
    whole_due: Instant,
    /// The id of the whole state that a change may build on, and how many do.
    chain: Option<(i64, u32)>,
    /// When its next state goes out even if nothing more changes.
    due: Instant,
}

#[derive(Default)]
struct Output {
    /// The uplink takes these on each of its turns, and it never waits for the link or the disk.
    records: Vec<(Stream, Record)>,
    last_id: i64,
    /// Above the seq of every message so far.
    seq_mark: u64,
    scratch: Vec<u8>,
    changed: Vec<usize>,
}

/// Where the feed stands.
pub struct Progress {
    pub seq_mark: u64,
    pub next_due: Option<Instant>,
}

impl Feed {
    pub fn new(pace: Pace, detail: Detail, first_seq: u64) -> Arc<Self> {
        let output = Output { seq_mark: first_seq, ..Output::default() };
        let sources = IndexMap::new();
        let inner = Inner { pace, detail, sources, newest_known: None, next_due: None, output };
        Arc::new(Self { inner: Mutex::new(inner), news: Notify::new() })
    }

    /// Hands over the new records, oldest first.
    pub fn take(&self, mut keep: impl FnMut(Stream, Record)) -> Progress {
        let inner = &mut *self.inner.lock();
        inner.output.records.drain(..).for_each(|(stream, record)| keep(stream, record));
        Progress { seq_mark: inner.output.seq_mark, next_due: inner.next_due }
    }

    pub fn follow(&self, roster: &Roster) {
        let inner = &mut *self.inner.lock();
        roster.devices.iter().for_each(|device| inner.adopt(device));
        let mut ids: Vec<_> = roster.devices.iter().map(|device| device.id).collect();
        ids.sort_unstable();
        let newest = inner.newest_known.max(ids.last().copied());
        inner.newest_known = newest;
        inner.sources.retain(|_, source| {
            Some(source.device.id) > newest || ids.binary_search(&source.device.id).is_ok()
        });
    }

    pub fn set_pace(&self, pace: &Pace) {
        let inner = &mut *self.inner.lock();
        if inner.pace != *pace {
            inner.pace = pace.clone();
            inner.start_afresh();
        }
    }

    pub fn set_detail(&self, detail: Detail) {
        let inner = &mut *self.inner.lock();
        if inner.detail != detail {
            inner.detail = detail;
            inner.start_afresh();
        }
    }

    /// The store has lost records up to this id, so no change may build on them.
    pub fn end_chains(&self, through: i64) {
        for source in self.inner.lock().sources.values_mut() {
            source.chain.take_if(|(base, _)| *base <= through);
        }
    }

    /// Makes a whole state of the device as it is now. Says whether there is such a device.
    pub fn present(&self, name: &str) -> bool {
        let device = self.inner.lock().sources.get(name).map(|source| source.device.clone());
        device.is_some_and(|device| self.consider(&device, Urge::Whole))
    }

    /// Makes a record if a deadband or a least interval holds a change back.
    pub fn release(&self, device: &Arc<Device>) {
        let state = device.state();
        let inner = &mut *self.inner.lock();
        let source = inner.sources.get(device.info.name.as_str());
        if source.and_then(|source| source.filter.as_ref()).is_some_and(|f| f.differs(&state)) {
            inner.consider(device, &state, &[], Urge::Exact);
        }
    }

    fn consider(&self, device: &Arc<Device>, urge: Urge) -> bool {
        let state = device.state();
        self.inner.lock().consider(device, &state, &[], urge)
    }

    /// Makes the states that are due: heartbeats, and changes that waited for their interval.
    pub fn tick(&self, now: Instant) {
        let mut inner = self.inner.lock();
        if inner.next_due.is_none_or(|due| due > now) {
            return;
        }
        inner.next_due =
            inner.sources.values().map(|source| source.due).filter(|due| *due > now).min();
        let due = inner.sources.values().filter(|source| source.due <= now);
        let due: Vec<_> = due.map(|source| source.device.clone()).collect();
        drop(inner);
        for device in &due {
            self.consider(device, Urge::None);
        }
    }
}

impl Observer for Feed {
    fn changed(&self, device: &Arc<Device>, state: &State, events: &[Event]) {
        let urge = match events {
            _ if device.is_being_written() => Urge::Exact,
            [] => Urge::None,
            _ => Urge::Now,
        };
        if self.inner.lock().consider(device, state, events, urge) {
            self.news.notify_one();
        }
    }
}

impl Inner {
    fn start_afresh(&mut self) {
        let now = Instant::now();
        for source in self.sources.values_mut() {
            source.filter = Filter::new(&source.device, &self.pace, self.detail, now);
            source.whole_due = now;
            source.due = now;
        }
        self.next_due = Some(now);
    }

    /// Makes a source for a new device, which may report before the roster that names it arrives.
    fn adopt(&mut self, device: &Arc<Device>) {
        let earlier = self.sources.get(device.info.name.as_str());
        if Some(device.id) <= self.newest_known.max(earlier.map(|source| source.device.id)) {
            return;
        }
        let mut renderers = self.sources.values().map(|source| &source.renderer);
        let renderer = renderers.find(|renderer| renderer.is_for(&device.model)).cloned();
        let now = Instant::now();
        let source = Source {
            device: device.clone(),
            name: device.info.name.as_str().into(),
            renderer: renderer.unwrap_or_else(|| Arc::new(Renderer::new(device.model.clone()))),
            filter: Filter::new(device, &self.pace, self.detail, now),
            next_seq: earlier.map_or(self.output.seq_mark, |source| source.next_seq),
            sent_at: now,
            whole_due: now + self.pace.heartbeat,
            chain: None,
            due: now + self.pace.heartbeat,
        };
        self.expect(source.due);
        self.sources.insert(source.name.clone(), source);
    }

    /// Makes the records that a change calls for, and says whether the uplink has to wake.
    fn consider(
        &mut self,
        device: &Arc<Device>,
        state: &State,
        events: &[Event],
        urge: Urge,
    ) -> bool {
        if Some(device.id) > self.newest_known {
            self.adopt(device);
        }
        let source = self.sources.get_mut(device.info.name.as_str());
        let Some(source) = source.filter(|source| source.device.id == device.id) else {
            return false;
        };
        let now = Instant::now();
        if urge == Urge::None && source.next_time(state) > now {
            source.due = source.next_time(state);
            let due = source.due;
            return self.expect(due);
        }
        let (time, output) = (SystemTime::now(), &mut self.output);
        for event in events {
            source.renderer.event(source.next_seq, time, *event, &mut output.scratch);
            output.add(Stream::Events, source, None);
        }
        let whole = urge == Urge::Whole || self.detail == Detail::Whole || source.whole_due <= now;
        let chain = source.chain.filter(|(_, length)| !whole && *length < LONGEST_CHAIN);
        let (seq, renderer, out) = (source.next_seq, &source.renderer, &mut output.scratch);
        if let (Some((base, length)), Some(filter)) = (chain, &mut source.filter) {
            filter.take_changes(state, urge == Urge::Exact, now, &mut output.changed);
            match self.detail {
                Detail::Both => renderer.state_and_change(seq, time, state, &output.changed, out),
                _ => renderer.change(seq, time, state, &output.changed, out),
            }
            output.add(Stream::States, source, Some(base));
            source.chain = Some((base, length + 1));
        } else {
            renderer.state(seq, time, state, out);
            output.add(Stream::States, source, None);
            if let Some(filter) = &mut source.filter {
                filter.take_all(state, now);
            }
            source.chain = Some((output.last_id, 0));
            source.whole_due = now + self.pace.heartbeat;
        }
        source.sent_at = now;
        // A change leaves out the points whose own interval has not passed.
        source.due = if chain.is_some() { source.next_time(state) } else { source.whole_due };
        let due = source.due;
        self.expect(due);
        true
    }

    /// Notes a time at which a state is due, and says whether it is the earliest.
    fn expect(&mut self, due: Instant) -> bool {
        let earliest = self.next_due.is_none_or(|known| due < known);
        if earliest {
            self.next_due = Some(due);
        }
        earliest
    }
}

impl Source {
    /// When the device's present state is worth a record.
    fn next_time(&self, state: &State) -> Instant {
        let wait = self.filter.as_ref().map_or(Some(Duration::ZERO), |filter| filter.wait(state));
        wait.map_or(self.whole_due, |wait| self.whole_due.min(self.sent_at + wait))
    }
}

impl Output {
    /// Makes a record of what was rendered into `scratch`.
    fn add(&mut self, stream: Stream, source: &mut Source, base: Option<i64>) {
        self.last_id += 1;
        source.next_seq += 1;
        self.seq_mark = self.seq_mark.max(source.next_seq);
        let payload = Bytes::copy_from_slice(&self.scratch);
        self.scratch.clear();
        let device = source.name.clone();
        self.records.push((stream, Record { id: self.last_id, device, payload, base }));
    }
}

#[cfg(test)]
mod tests;
