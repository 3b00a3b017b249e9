//! Whose turn it is on the bus.
//!
//! **The policy.** Four queues take turns in this order: keep-alives, the silent, writes, reads.
//! Each is served earliest deadline first, and a write may pass a keep-alive until its deadline.
//! While a later queue waits, keep-alives get at most half
//! of the bus and writes a third. Whatever has missed two replies in a row, or has never been
//! heard, is *silent*. After a time-out the bus *rests* for as long as that time-out cost. While it
//! rests, the silent are not asked, a read gets only a *brief* wait of twice its device's usual
//! time, and a write goes only to a device that has answered since.
//!
//! **What follows.** Time-outs take at most half of the bus. Devices that die together cost one
//! time-out and two brief waits each, and not three time-outs each. No queue starves, because every
//! deadline is fixed and each queue that goes ahead has its share. docs/reliability.md gives the
//! bounds, and `bridge::simulation` checks them.

use std::time::{Duration, Instant};

use super::poller::Poller;
use super::pollers::Outlook;
use super::want::{Queue, Want, Work};

#[derive(Clone, Copy)]
pub struct Turn {
    pub poller: usize,
    pub queue: Queue,
    pub work: Work,
    pub is_brief: bool,
}

/// Holds a queue to a share of the bus's time, by the generic cell rate algorithm: each exchange
/// moves a clock on by a multiple of its time, and that clock may run only `burst` ahead.
struct Share {
    one_in: u32,
    burst: Duration,
    clock: Instant,
}

impl Share {
    fn allows(&self, now: Instant) -> bool {
        self.clock <= now + self.burst
    }

    /// What it took while nothing else waited is not held against it.
    fn charge(&mut self, began: Instant, cost: Duration) {
        self.clock = self.clock.clamp(began, began + self.burst) + cost * self.one_in;
    }

    /// Time that was lost to all earns it nothing.
    fn skip(&mut self, began: Instant, lost: Duration) {
        if self.clock > began {
            self.clock += lost;
        }
    }
}

pub struct Agenda {
    keep_alives: Share,
    writes: Share,
    rests_until: Instant,
    /// The end of the latest time-out.
    missed_at: Instant,
}

impl Agenda {
    pub fn new(now: Instant) -> Self {
        Self {
            // Two seconds of frames in a row, which is fifty fans.
            keep_alives: Share { one_in: 2, burst: Duration::from_secs(2), clock: now },
            // 0.6 s of exchanges in a row, which is a command of several values.
            writes: Share { one_in: 3, burst: Duration::from_millis(1200), clock: now },
            rests_until: now,
            missed_at: now,
        }
    }

    pub fn rests_until(&self) -> Instant {
        self.rests_until
    }

    /// The next turn, or else when to ask again.
    pub fn choose(
        &self,
        now: Instant,
        pollers: &[Poller],
        mut outlook: Outlook,
    ) -> Result<Turn, Option<Instant>> {
        let Outlook { firsts: [mut keep_alive, mut silent, write, read], rested_for, .. } = outlook;
        if let Some((index, _)) = silent {
            let rest = if rested_for > 0 { self.rests_until } else { now };
            let ready = rest.max(pollers[index].not_before);
            if ready > now {
                outlook.expect(ready);
                silent = None;
            } else if keep_alive
                .is_some_and(|(other, _)| other == index && pollers[index].is_silent())
            {
                keep_alive = None;
            }
        }
        let in_share = |first: Option<_>, share: &Share| first.filter(|_| share.allows(now));
        let write_in_share = in_share(write, &self.writes);
        // At the start no device has been heard, and a write must not wait for them all.
        let silent = silent.filter(|(_, want)| want.deadline.is_some() || write_in_share.is_none());
        let is_late = |(_, want): &(usize, Want)| want.deadline <= Some(now);
        let (index, want) = in_share(keep_alive, &self.keep_alives)
            .filter(|first| is_late(first) || write_in_share.is_none() || silent.is_some())
            .or(silent)
            .or(write_in_share)
            .or(read)
            .or(write)
            .or(keep_alive)
            .ok_or(outlook.changes_at)?;

        let poller = &pollers[index];
        let rests = now < self.rests_until && rested_for > usize::from(poller.is_rested_for());
        let is_unproven = rests && poller.heard_at.is_none_or(|heard| heard < self.missed_at);
        let work = match (want.queue, poller.surest_job()) {
            (Queue::Write, Some(job)) if is_unproven && !poller.is_reserved => Work::Read(job),
            _ => want.work,
        };
        let is_brief = match (want.queue, work) {
            (Queue::Silent, _) | (_, Work::Write) => false,
            (_, Work::Read(job)) => rests || (pollers.len() > 1 && poller.is_unanswered(job)),
        };
        Ok(Turn { poller: index, queue: want.queue, work, is_brief })
    }

    /// Takes an exchange that was answered, or was brief.
    pub fn on_exchange(&mut self, queue: Queue, began: Instant, ended: Instant) {
        match queue {
            Queue::KeepAlive => self.keep_alives.charge(began, ended - began),
            Queue::Write => self.writes.charge(began, ended - began),
            Queue::Silent | Queue::Read => {}
        }
    }

    /// Takes a time-out, which keeps the bus until `free_at`, and some device that answers from it
    /// until `blocks_until`.
    pub fn on_timeout(
        &mut self,
        began: Instant,
        now: Instant,
        free_at: Instant,
        blocks_until: Instant,
    ) {
        self.keep_alives.skip(began, free_at - began);
        self.writes.skip(began, free_at - began);
        self.missed_at = now;
        let owed = self.rests_until.saturating_duration_since(began);
        self.rests_until = blocks_until + (blocks_until - began) + owed;
    }

    /// A rest is for the devices that answer, so it stands still while the port is closed.
    pub fn on_pause(&mut self, from: Instant, to: Instant) {
        if self.rests_until > from {
            self.rests_until += to - from;
        }
    }

    /// Takes a time-out that held up no device which the bus rests for.
    pub fn end_rest(&mut self, now: Instant) {
        self.rests_until = now;
    }
}
