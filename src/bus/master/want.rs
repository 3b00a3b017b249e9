//! What a device can want the bus for.

use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Held frames, and the reads that keep a device's watchdog quiet.
    KeepAlive,
    Silent,
    Write,
    Read,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// The poller's job with this index.
    Read(usize),
    /// The next step of the poller's first command.
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Want {
    pub queue: Queue,
    pub work: Work,
    pub due: Instant,
    /// `None` is ahead of every other.
    pub deadline: Option<Instant>,
}

impl Want {
    /// Of equal deadlines a write's is first.
    pub fn rank(&self) -> (Option<Instant>, bool) {
        (self.deadline, self.work != Work::Write)
    }
}
