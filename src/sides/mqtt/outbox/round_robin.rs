//! The new records that wait, in a queue for each device. The queues take turns.

use std::collections::VecDeque;
use std::sync::Arc;

use indexmap::IndexMap;

use crate::sides::mqtt::message::Record;

#[derive(Default)]
struct DeviceQueue {
    waiting: VecDeque<Record>,
    /// Whether this connection has carried the record before the next one, so that a change may go.
    linked: bool,
    /// Whether it has a place in the line. With nothing waiting, it owes a whole state.
    in_line: bool,
    /// Whether it has sent a state since the greeting began.
    greeted: bool,
    /// Whether a part of a record was refused, which a whole state has to make up for.
    incomplete: bool,
    newest: i64,
    last_sent: i64,
}

pub enum Next {
    Record {
        record: Record,
        /// Whether it stands in for records that it has overtaken.
        catches_up: bool,
    },
    /// It is this device's turn, and only a whole state will do.
    Owed(Arc<str>),
}

#[derive(Default)]
pub struct RoundRobin {
    queues: IndexMap<Arc<str>, DeviceQueue>,
    /// Whose turn is next, by index. A queue keeps its place when its records are replaced.
    line: VecDeque<usize>,
    ungreeted: usize,
    /// The newest record that was dropped here, and so left to the store.
    pub newest_left: i64,
}

impl RoundRobin {
    pub fn push(&mut self, record: Record) {
        let at = self.place(&record.device);
        self.queues[at].newest = record.id;
        self.queues[at].waiting.push_back(record);
        self.line_up(at);
    }

    fn place(&mut self, device: &Arc<str>) -> usize {
        self.queues.get_index_of(device).unwrap_or_else(|| {
            self.queues
                .insert_full(
                    device.clone(),
                    DeviceQueue { greeted: true, ..DeviceQueue::default() },
                )
                .0
        })
    }

    fn line_up(&mut self, at: usize) {
        if !std::mem::replace(&mut self.queues[at].in_line, true) {
            self.line.push_back(at);
        }
    }

    fn leave(&mut self, at: usize, count: usize) {
        let last = self.queues[at].waiting.drain(..count).next_back();
        if let Some(last) = last {
            self.newest_left = self.newest_left.max(last.id);
            self.queues[at].linked = false;
        }
    }

    /// The record whose turn it is, or that of a device which jumps the line.
    pub fn next(&mut self, first: Option<&str>) -> Option<Next> {
        let at = match first.and_then(|device| self.queues.get_index_of(device)) {
            Some(at) if self.queues[at].in_line => at,
            _ => *self.line.front()?,
        };
        if !self.queues[at].linked {
            let changes = self.queues[at].waiting.iter().take_while(|record| record.base.is_some());
            self.leave(at, changes.count());
        }
        let (device, queue) = self.queues.get_index_mut(at)?;
        let Some(record) = queue.waiting.pop_front() else {
            return Some(Next::Owed(device.clone()));
        };
        let catches_up = !queue.linked && queue.greeted;
        self.ungreeted -= usize::from(!queue.greeted);
        queue.linked = true;
        queue.greeted = true;
        queue.last_sent = record.id;
        queue.in_line = !queue.waiting.is_empty();
        self.line.remove(self.line.iter().position(|other| *other == at)?);
        if queue.in_line {
            self.line.push_back(at);
        }
        Some(Next::Record { record, catches_up })
    }

    /// Has each of these devices send a whole state.
    pub fn greet(&mut self, devices: impl Iterator<Item = Arc<str>>) {
        for device in devices {
            let at = self.place(&device);
            self.ungreeted += usize::from(std::mem::take(&mut self.queues[at].greeted));
            self.queues[at].linked = false;
            self.line_up(at);
        }
    }

    pub fn is_greeting(&self) -> bool {
        self.ungreeted > 0
    }

    pub fn is_empty(&self) -> bool {
        self.line.is_empty()
    }

    pub fn newest(&self, device: &str) -> i64 {
        self.queues.get(device).map_or(0, |queue| queue.newest)
    }

    /// Whether this connection has carried a state of the device that is at least as new as `id`.
    pub fn has_sent(&self, device: &str, id: i64) -> bool {
        let queue = self.queues.get(device);
        queue.is_none_or(|queue| !queue.in_line || (queue.linked && queue.last_sent >= id))
    }

    pub fn oldest(&self) -> Option<i64> {
        self.line.iter().filter_map(|at| Some(self.queues[*at].waiting.front()?.id)).min()
    }

    /// The broker did not take this record, so no change may build on it.
    pub fn on_refused(&mut self, record: &Record) {
        if let Some(at) = self.queues.get_index_of(&record.device) {
            self.queues[at].linked = false;
            // A whole state has another topic, and may well be taken.
            if record.base.is_some() {
                self.line_up(at);
            }
        }
    }

    /// The broker took only some of a record's messages. Changes go on, and the rest waits for a retry.
    pub fn on_refused_in_part(&mut self, device: &str) {
        if let Some(queue) = self.queues.get_mut(device) {
            queue.incomplete = true;
        }
    }

    /// Has the device send a whole state next.
    pub fn start_afresh(&mut self, device: &str) {
        if let Some(at) = self.queues.get_index_of(device) {
            self.queues[at].linked = false;
            self.line_up(at);
        }
    }

    /// Has the devices whose last state was refused try again.
    pub fn retry(&mut self) {
        for at in 0..self.queues.len() {
            if std::mem::take(&mut self.queues[at].incomplete) {
                self.queues[at].linked = false;
            }
            if !self.queues[at].linked {
                self.line_up(at);
            }
        }
    }

    /// Leaves to the store all that a device's latest state makes needless. A device whose
    /// latest is a change may keep `changes` records; past that, one whole state is cheaper.
    /// Says whether any were left.
    pub fn thin(&mut self, changes: usize) -> bool {
        let mut thinned = false;
        for at in 0..self.queues.len() {
            let waiting = &self.queues[at].waiting;
            let count = match waiting.iter().rposition(|record| record.base.is_none()) {
                Some(whole) if waiting.len() - whole <= changes => whole,
                None if waiting.len() <= changes => 0,
                _ => waiting.len(),
            };
            thinned |= count > 0;
            self.leave(at, count);
        }
        thinned
    }

    /// Forgets the queues of other devices, and leaves their records to the store.
    pub fn keep_only(&mut self, wanted: impl Fn(&str) -> bool) {
        let name = |at: usize| self.queues.get_index(at).map(|(device, _)| device.clone());
        let line: Vec<_> = self.line.iter().filter_map(|at| name(*at)).collect();
        self.queues.retain(|device, queue| {
            let kept = wanted(device);
            if !kept {
                self.ungreeted -= usize::from(!queue.greeted);
                let newest = queue.waiting.back().map_or(0, |record| record.id);
                self.newest_left = self.newest_left.max(newest);
            }
            kept
        });
        self.line = line.iter().filter_map(|device| self.queues.get_index_of(device)).collect();
    }
}
