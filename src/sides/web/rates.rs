//! A bus's recent load and errors, and what they suggest.
//!
//! The counters are copied only when someone asks, so the window is the last minute while a page
//! is open, and otherwise reaches back to the previous look.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use crate::point::{BusCounters, BusStatus, Roster};

const WINDOW: Duration = Duration::from_secs(60);
/// The time between copies, and so the shortest window.
const SPACING: Duration = Duration::from_secs(10);

/// What happened on a bus in a span of time.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Counts {
    pub exchanges: u64,
    /// Exchanges that got no answer.
    pub timeouts: u64,
    pub bad_checksums: u64,
    /// Exchanges that got bytes, but no reply that fits the request.
    pub garbled: u64,
    /// Requests that the device turned down. These are replies, not errors.
    pub refusals: u64,
    /// Times that the port was lost or could not be opened.
    pub port_errors: u64,
    /// Polls that began a whole period late or more.
    pub overruns: u64,
    /// The mean time to a reply, in seconds.
    pub latency: Option<f64>,
}

impl Counts {
    pub fn between(before: &BusCounters, now: &BusCounters) -> Self {
        let grown = |count: fn(&BusCounters) -> u64| count(now).saturating_sub(count(before));
        let replies = grown(|c| c.latency.iter().sum());
        let waited = now.latency_sum.saturating_sub(before.latency_sum).as_secs_f64();
        Self {
            exchanges: grown(|c| c.exchanges),
            timeouts: grown(|c| c.timeouts),
            bad_checksums: grown(|c| c.bad_checksums),
            garbled: grown(|c| c.garbled),
            refusals: grown(|c| c.refusals),
            port_errors: grown(|c| c.port_errors),
            overruns: grown(|c| c.overruns),
            latency: (replies > 0).then(|| waited / replies as f64),
        }
    }
}

/// A bus's latest window.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Recent {
    /// The window's length: about a minute for a client that keeps asking.
    pub seconds: f64,
    /// The share of the time that the bus was taken, from 0 to 1.
    pub load: f64,
    /// The share of the exchanges that failed, from 0 to 1.
    pub error_rate: f64,
    #[serde(flatten)]
    pub counts: Counts,
}

/// What a bus's errors suggest.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Hint {
    /// The port cannot be opened, or is being lost: the adapter, its path or its permissions.
    Port,
    /// Nothing answers: wiring, address or baud rate.
    AllSilent,
    /// Some requests get no answer: a device's wiring, address or baud rate.
    SomeSilent,
    /// Bad checksums: noise or termination.
    Noise,
    /// Bytes that are no reply: baud rate, parity, a shared address or a second master.
    Garbled,
    /// Polls are late: more is asked of the bus than it can carry.
    Overloaded,
}

impl Recent {
    fn between(before: &BusCounters, now: &BusCounters, window: Duration) -> Self {
        let counts = Counts::between(before, now);
        let share = |part: f64, whole: f64| if whole > 0.0 { (part / whole).min(1.0) } else { 0.0 };
        let failed = counts.timeouts + counts.bad_checksums + counts.garbled;
        Self {
            seconds: window.as_secs_f64(),
            load: share(now.busy.saturating_sub(before.busy).as_secs_f64(), window.as_secs_f64()),
            error_rate: share(failed as f64, counts.exchanges as f64),
            counts,
        }
    }

    pub fn hints(&self, now: &BusCounters) -> Vec<Hint> {
        let Counts { exchanges, timeouts, .. } = self.counts;
        // A stray error in a hundred exchanges is an ordinary day on a serial line.
        let often = |count: u64| count * 100 > exchanges;
        let hints = [
            (now.port_error.is_some() || self.counts.port_errors > 0, Hint::Port),
            (timeouts > 0 && timeouts >= exchanges, Hint::AllSilent),
            (often(timeouts) && timeouts < exchanges, Hint::SomeSilent),
            (often(self.counts.bad_checksums), Hint::Noise),
            (often(self.counts.garbled), Hint::Garbled),
            (self.counts.overruns > 0 && self.load > 0.8, Hint::Overloaded),
        ];
        hints.into_iter().filter_map(|(holds, hint)| holds.then_some(hint)).collect()
    }
}

/// Copies of one bus's counters, oldest first. There is always one.
struct Copies {
    bus: Arc<BusStatus>,
    taken: VecDeque<(Instant, BusCounters)>,
}

#[derive(Default)]
pub struct Rates(Mutex<Vec<Copies>>);

impl Rates {
    pub fn follow(&self, roster: &Roster) {
        let mut buses = self.0.lock();
        buses.retain(|known| roster.buses.iter().any(|bus| Arc::ptr_eq(bus, &known.bus)));
        for bus in &roster.buses {
            if !buses.iter().any(|known| Arc::ptr_eq(bus, &known.bus)) {
                let taken = [(Instant::now(), bus.counters.lock().clone())].into();
                buses.push(Copies { bus: bus.clone(), taken });
            }
        }
    }

    pub fn recent(&self, bus: &Arc<BusStatus>, counters: &BusCounters, now: Instant) -> Recent {
        let mut buses = self.0.lock();
        let Some(Copies { taken, .. }) = buses.iter_mut().find(|b| Arc::ptr_eq(bus, &b.bus)) else {
            return Recent::between(counters, counters, Duration::ZERO);
        };
        let age = |(at, _): &(Instant, BusCounters)| now.duration_since(*at);
        if taken.back().is_none_or(|newest| age(newest) >= SPACING) {
            taken.push_back((now, counters.clone()));
        }
        while age(&taken[0]) > WINDOW && taken.get(1).is_some_and(|next| age(next) >= SPACING) {
            taken.pop_front();
        }
        Recent::between(&taken[0].1, counters, age(&taken[0]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::point::fixture;

    #[test]
    fn old_errors_leave_the_window() {
        let roster = fixture::site(&[]).plant.roster();
        let rates = Rates::default();
        rates.follow(&roster);
        let start = Instant::now();
        let look = |second: u64| {
            let busy = Duration::from_millis(250 * second);
            let counters =
                BusCounters { exchanges: second, timeouts: 500, busy, ..Default::default() };
            rates.recent(&roster.buses[0], &counters, start + Duration::from_secs(second))
        };
        assert_eq!(look(1000).error_rate, 0.5);
        for second in 1010..1200 {
            let recent = look(second);
            assert!((10.0..=60.0).contains(&recent.seconds));
            assert_eq!((recent.load, recent.error_rate), (0.25, 0.0));
        }
        assert!(rates.0.lock()[0].taken.len() <= 7);
    }

    #[test]
    fn each_kind_of_error_points_to_its_cause() {
        let clean = || BusCounters { exchanges: 200, busy: WINDOW, ..Default::default() };
        for (counters, wanted) in [
            (BusCounters { refusals: 50, bad_checksums: 1, ..clean() }, &[][..]),
            (BusCounters { timeouts: 200, ..clean() }, &[Hint::AllSilent]),
            (
                BusCounters { timeouts: 9, garbled: 9, ..clean() },
                &[Hint::SomeSilent, Hint::Garbled],
            ),
            (BusCounters { bad_checksums: 9, ..clean() }, &[Hint::Noise]),
            (BusCounters { overruns: 1, ..clean() }, &[Hint::Overloaded]),
            (BusCounters { port_error: Some("gone".into()), ..clean() }, &[Hint::Port]),
        ] {
            let recent = Recent::between(&BusCounters::default(), &counters, WINDOW);
            assert_eq!(recent.hints(&counters), wanted);
        }
    }
}
