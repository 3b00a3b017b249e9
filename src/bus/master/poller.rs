//! One device on its bus: what it wants the bus for, and whether it answers.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::courtesy::Greeting;
use super::job::{self, Job};
use super::splitting::Split;
use super::want::{Queue, Want, Work};
use crate::bus::plan::{Planned, plan};
use crate::bus::{Held, Station};
use crate::held::Driver;
use crate::mapping::Read;

/// So many failures in a row make a device offline, or a read's points stale.
pub const FAILURES: u32 = 3;
/// So many missed replies in a row make a device or a read silent. One may be noise.
pub const SILENT_AFTER: u32 = 2;
/// An offline device is retried within 10 s, even if it has to wait for its turn.
const MAX_BACKOFF: Duration = Duration::from_secs(8);
/// A device that is offline lets those pass that have only just fallen silent, for this long.
const OFFLINE_WAITS: Duration = Duration::from_secs(15);
/// A second try lets those pass that have not been asked since the first.
const SECOND_TRY_WAITS: Duration = Duration::from_secs(1);
/// The period of a read that keeps failing.
pub const RETRY_LATER: Duration = Duration::from_secs(10);
/// A silent device may still hear. Its held frame is due so early that the longest exchange on its
/// bus ends by this time.
const HELD_WITHIN: Duration = Duration::from_secs(9);
/// What a brief wait adds to twice the usual time, for a USB adapter's timer and a busy gateway.
const BRIEF_MARGIN: Duration = Duration::from_millis(50);
/// The usual time of a device that has never been heard.
const ASSUMED_LATENCY: Duration = Duration::from_millis(100);
/// How long a device's slowest reply counts as its usual time.
const LATENCY_MEMORY: Duration = Duration::from_secs(600);
/// How often it looks whether the bus that had its device before has let go.
const HAND_OVER: Duration = Duration::from_millis(50);

pub struct Poller {
    pub station: Station,
    pub plan: Vec<Planned>,
    pub jobs: Vec<Job>,
    /// By a read's index in `plan`.
    pub splits: BTreeMap<usize, Split>,
    /// The held values that go out.
    pub held: Held,
    /// The sole right to send them, where they have an owner.
    pub driver: Option<Driver>,
    /// Nothing is sent to it before this, lest a late reply be taken for the answer.
    pub not_before: Instant,
    /// After a write of its own has timed out, the next waits until the bus has rested.
    pub writes_after: Instant,
    pub heard_at: Option<Instant>,
    /// Replies that it has missed in a row, brief asks included.
    pub misses: u32,
    /// Those of them that count towards being offline.
    pub failures: u32,
    /// It goes ahead of its kind once, because it was the last of them to answer.
    pub goes_first: bool,
    /// By point: how often in a row it was written with the value that it had.
    pub rewrites: BTreeMap<usize, u32>,
    pub greeting: Greeting,
    /// It is between an unlock and the end of its write, and is not polled.
    pub is_reserved: bool,
    /// Whether it has Modbus function 22, once that is known.
    pub has_function_22: Option<bool>,
    pub(super) alone: Option<bool>,
    /// The job being repeated under `retries`, and how often it has been.
    pub(super) repeating: Option<(usize, u8)>,
    pub(super) last_answered: usize,
    /// When it is asked again after a miss. `None` before the first.
    retry_at: Option<Instant>,
    remind_every: Duration,
    /// Its slowest recent reply, and when that was.
    slowest: Option<(Duration, Instant)>,
}

impl Poller {
    pub fn new(now: Instant, not_before: Instant, station: Station) -> Self {
        Self {
            held: station.initial.clone(),
            station,
            plan: Vec::new(),
            jobs: Vec::new(),
            splits: BTreeMap::new(),
            driver: None,
            not_before,
            writes_after: now,
            heard_at: None,
            misses: 0,
            failures: 0,
            goes_first: false,
            rewrites: BTreeMap::new(),
            greeting: Greeting::default(),
            is_reserved: false,
            has_function_22: None,
            alone: None,
            repeating: None,
            last_answered: 0,
            retry_at: None,
            remind_every: Duration::ZERO,
            slowest: None,
        }
    }

    /// Takes the held values from their owner. Until the bus that had them has ended its last
    /// exchange, which may be a write, nothing is sent. Tells whether it can go on.
    pub fn take_over(&mut self, now: Instant) -> bool {
        let Some(owner) = self.station.owner.as_ref().filter(|_| self.driver.is_none()) else {
            return true;
        };
        self.driver = owner.drive();
        match &self.driver {
            Some(driver) => {
                let station = &self.station;
                let held = driver.values(&station.adapter, &station.device);
                self.held = held.unwrap_or_else(|| station.initial.clone());
                station.device.hold(&self.held);
            }
            None => self.not_before = self.not_before.max(now + HAND_OVER),
        }
        self.driver.is_some()
    }

    pub fn has_its_values(&self) -> bool {
        self.station.owner.is_none() || self.driver.is_some()
    }

    /// Says whether it is the only device on its bus, which decides whether some reads are sent,
    /// and for how long one missed reply can take that bus.
    pub fn set_company(&mut self, now: Instant, alone: bool, longest_miss: Duration) {
        self.remind_every = HELD_WITHIN.saturating_sub(longest_miss).min(MAX_BACKOFF / 2);
        let Station { adapter, device, tuning, .. } = &self.station;
        let alone = alone && !tuning.has_company;
        let known = self.alone.replace(alone);
        if known.is_some_and(|known| known == alone || !adapter.reads.iter().any(|read| read.alone))
        {
            return;
        }
        let fresh_until = self.next_stale();
        self.plan = plan(adapter, device.info.poll, tuning, device.model.points.len(), alone);
        let jobs = self.plan.iter().cloned().enumerate();
        self.jobs = jobs.map(|(origin, planned)| Job::new(planned, origin, now)).collect();
        self.jobs.iter_mut().for_each(|job| job.fresh_until = fresh_until);
        job::start_all(&mut self.jobs, now, device.info.poll);
        self.splits.clear();
        self.forget_job_indices();
        if self.station.device.state().online() {
            self.station.device.update(now, |update| self.mark_unsent_reads(update));
        }
    }

    pub(super) fn forget_job_indices(&mut self) {
        self.last_answered = 0;
        self.repeating = None;
    }

    /// One with held values is not silent before it has been asked: its fail-safe time is running.
    pub fn is_silent(&self) -> bool {
        self.misses >= SILENT_AFTER
            || (self.heard_at.is_none() && self.station.adapter.held.is_empty())
    }

    /// Whether others' time-outs cost it anything. One with held values may hear although it is silent.
    pub fn is_rested_for(&self) -> bool {
        !self.is_silent() || !self.station.adapter.held.is_empty()
    }

    pub fn is_unanswered(&self, job: usize) -> bool {
        self.is_silent() || self.jobs[job].misses >= SILENT_AFTER
    }

    /// Offers all that it wants the bus for, now or later.
    pub fn wants(&self, write_due: Option<Instant>, mut offer: impl FnMut(Want)) {
        let is_silent = self.is_silent();
        let mut want = |queue, work, due, deadline| {
            if !self.is_reserved || work == Work::Write || queue == Queue::KeepAlive {
                offer(Want { queue, work, due, deadline });
            }
        };
        let behind = |failures| if failures >= FAILURES { OFFLINE_WAITS } else { Duration::ZERO };
        match write_due {
            Some(due) if is_silent => {
                want(Queue::Silent, Work::Write, due, self.retry_at.map(|_| due));
            }
            Some(due) => want(Queue::Write, Work::Write, due.max(self.writes_after), Some(due)),
            None => {}
        }
        // After a miss it gets one read, to learn whether it is there.
        let in_doubt = is_silent || self.misses > 0;
        if in_doubt && let Some(job) = self.surest_job() {
            let queue = match self.jobs[job].read.held {
                _ if is_silent => Queue::Silent,
                true => Queue::KeepAlive,
                false => Queue::Read,
            };
            let due = self.retry_at.unwrap_or(self.not_before);
            let behind =
                if queue == Queue::Read { SECOND_TRY_WAITS } else { behind(self.failures) };
            want(queue, Work::Read(job), due, self.retry_at.map(|at| at + behind));
        }
        for (index, job) in self.jobs.iter().enumerate() {
            let work = Work::Read(index);
            let deadline = Some(job.deadline).filter(|_| !self.goes_first);
            if in_doubt || job.misses >= SILENT_AFTER {
                if job.read.held {
                    let due = job.asked_at + job.period.max(self.remind_every);
                    want(Queue::KeepAlive, work, due, Some(due));
                }
                if !in_doubt {
                    want(Queue::Silent, work, job.due, Some(job.due + behind(job.failures)));
                }
            } else if job.read.held {
                want(Queue::KeepAlive, work, job.due, deadline);
            } else {
                want(Queue::Read, work, job.due, deadline);
                if let Some(most) = job.read.at_least_every {
                    let due = job.due.max(job.asked_at + most);
                    want(Queue::KeepAlive, work, due, deadline.map(|_| due));
                }
            }
        }
    }

    /// The read that best tells a dead device from one bad read.
    pub fn surest_job(&self) -> Option<usize> {
        let jobs = self.jobs.iter().enumerate();
        let surest = || {
            jobs.min_by_key(|(at, job)| {
                (job.is_a_long_shot(), job.misses, job.failures, *at != self.last_answered)
            })
        };
        self.repeating.map(|(job, _)| job).or_else(|| Some(surest()?.0))
    }

    pub fn job_giving(&self, point: usize) -> Option<usize> {
        self.jobs.iter().position(|job| job.read.gives(point))
    }

    pub fn job_holding(&self, point: usize) -> Option<usize> {
        self.jobs.iter().position(|job| job.read.held && job.read.query.sent().contains(&point))
    }

    /// A read that is no command, and that the device should answer.
    pub fn plain_job(&self) -> Option<usize> {
        self.jobs.iter().position(|job| !job.read.held && !job.is_a_long_shot())
    }

    /// Makes the reads that have several requests start from their first.
    pub fn restart_reads(&mut self) {
        self.jobs.iter_mut().for_each(|job| job.progress = None);
    }

    /// Makes these reads due, because what they last gave or sent may hold no longer.
    pub fn read_again(&mut self, now: Instant, which: impl Fn(&Read) -> bool) {
        let stale_at = now + self.station.tuning.stale_after;
        for job in self.jobs.iter_mut().filter(|job| job.due > now && which(&job.read)) {
            job.set_due(now);
            job.fresh_until = job.fresh_until.map(|until| until.min(stale_at));
        }
    }

    pub fn probe_soon(&mut self, now: Instant) {
        self.retry_at = self.retry_at.map(|at| at.min(now));
    }

    /// Whether a live value's or a held frame's turn comes a whole period late.
    pub fn is_overrun(&self, job: usize, now: Instant) -> bool {
        let job = &self.jobs[job];
        (job.read.held || job.period <= self.station.device.info.poll)
            && self.misses + job.misses == 0
            && now >= job.due.max(self.not_before) + job.period
    }

    /// How long its reply may take to begin while the bus rests.
    pub fn brief_wait(&self) -> Duration {
        2 * self.slowest.map_or(ASSUMED_LATENCY, |(latency, _)| latency) + BRIEF_MARGIN
    }

    /// Takes the longest that a reply kept the bus waiting: for its start, or between its pieces.
    pub fn on_latency(&mut self, now: Instant, latency: Duration) {
        if self.slowest.is_none_or(|(slowest, at)| latency >= slowest || now > at + LATENCY_MEMORY)
        {
            self.slowest = Some((latency, now));
        }
    }

    /// Takes an exchange, begun at `sent`, that got no valid reply. A brief one proves no failure.
    pub fn on_miss(
        &mut self,
        sent: Instant,
        now: Instant,
        job: Option<usize>,
        was_brief: bool,
        cause: &str,
    ) {
        let job = job.filter(|job| !self.put_off_if_ignored(now, *job));
        self.restart_reads();
        if !was_brief || !self.is_silent() {
            self.retry_at = Some(sent);
        }
        self.misses = self.misses.saturating_add(1);
        self.goes_first = false;
        if let Some(job) = job {
            self.jobs[job].misses = self.jobs[job].misses.saturating_add(1);
        }
        if was_brief {
            return;
        }
        let repeats = self.repeating.take().map_or(0, |(_, repeats)| repeats);
        if let Some(job) =
            job.filter(|_| repeats < self.station.retries && self.failures < FAILURES)
        {
            self.repeating = Some((job, repeats + 1));
            return;
        }
        if self.failures + 1 == FAILURES {
            self.give_up(now, cause);
        } else {
            self.failures = self.failures.saturating_add(1);
        }
        if let Some(index) = job.filter(|job| !self.split_unanswered(now, *job)) {
            self.station
                .device
                .clone()
                .update(now, |update| self.count_failure(index, cause, update));
            let job = &mut self.jobs[index];
            job.set_due(if job.failures >= FAILURES {
                now + job.period.max(RETRY_LATER)
            } else {
                now
            });
        }
        if let Some(doublings) = self.failures.checked_sub(FAILURES) {
            self.retry_at =
                Some(sent + MAX_BACKOFF.min(Duration::from_secs(2 << doublings.min(3))));
        }
    }

    /// Gives it no second chance, because each miss of its own also holds others off.
    pub fn silence(&mut self, job: Option<usize>) {
        self.misses = self.misses.max(SILENT_AFTER);
        if let Some(job) = job.and_then(|job| self.jobs.get_mut(job)) {
            job.misses = job.misses.max(SILENT_AFTER);
        }
    }

    pub fn give_up(&mut self, now: Instant, cause: &str) {
        if self.failures < FAILURES {
            tracing::warn!(device = self.station.device.info.name, cause, "the device is offline");
            self.failures = FAILURES;
            self.repeating = None;
            self.station.device.update(now, |update| update.lost());
        }
    }
}
