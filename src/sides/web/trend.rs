//! Each point's last hour, in bounded memory and without a timer.
//!
//! Time is cut into steps. A point stores a mark only for a step in which it changed, so a steady
//! point costs one mark, and none costs more than [`MAX_MARKS`].

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;

use crate::point::{Device, Event, Kind, Observer, Plant, Roster, Sample, State};

const STEP_SECONDS: u32 = 10;
const STEPS: u32 = 360;
/// One for each step of the hour, and one for the value that the hour began with.
const MAX_MARKS: usize = STEPS as usize + 1;

/// A point's last hour. A bool is 0 or 1, and an enum is its code.
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Trend {
    /// The length of a step, in seconds.
    step: u32,
    /// Seconds since the last step began. That one is not over yet.
    age: f64,
    /// Oldest first. A step in which the point was ever not good is null.
    steps: Vec<Option<Step>>,
}

/// The lowest, highest and last value of one step.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Step {
    low: f32,
    high: f32,
    last: f64,
}

#[derive(Clone, Copy)]
struct Mark {
    step: u32,
    /// Whether the point was good for all of the step.
    whole: bool,
    low: f32,
    high: f32,
    /// NaN if the point was not good at the step's end.
    last: f64,
}

impl Mark {
    fn steady(step: u32, value: f64) -> Self {
        Self { step, whole: !value.is_nan(), low: value as f32, high: value as f32, last: value }
    }
}

#[derive(Default)]
struct Marks(VecDeque<Mark>);

impl Marks {
    fn note(&mut self, step: u32, value: f64) {
        let marks = &mut self.0;
        let newest = marks.back().copied();
        let before = newest.map_or(f64::NAN, |mark| mark.last);
        if before.to_bits() == value.to_bits() {
            return;
        }
        if newest.is_none_or(|mark| mark.step < step) {
            while marks.get(1).is_some_and(|next| next.step + STEPS <= step) {
                marks.pop_front();
            }
            if marks.len() == marks.capacity() {
                marks.reserve_exact(marks.len().min(MAX_MARKS.saturating_sub(marks.len())).max(1));
            }
            // The wait for the first reading is where the trend starts, and no gap in it.
            marks.push_back(Mark::steady(step, if newest.is_some() { before } else { value }));
        }
        if let Some(mark) = marks.back_mut() {
            mark.whole &= !value.is_nan();
            mark.low = mark.low.min(value as f32);
            mark.high = mark.high.max(value as f32);
            mark.last = value;
        }
    }

    fn at(&self, step: u32) -> Option<Step> {
        let mark = self.0[self.0.partition_point(|mark| mark.step <= step).checked_sub(1)?];
        let Mark { whole, low, high, last, .. } =
            if mark.step == step { mark } else { Mark::steady(step, mark.last) };
        whole.then_some(Step { low, high, last })
    }
}

/// A device's points that have a trend, each by its index.
type Kept = Vec<(usize, Marks)>;

pub struct Trends {
    origin: Instant,
    /// By device id.
    devices: Mutex<HashMap<usize, Kept>>,
}

impl Trends {
    pub fn new(plant: &Plant) -> Arc<Self> {
        let trends = Arc::new(Self { origin: plant.started, devices: Mutex::default() });
        plant.hub.observe(Arc::downgrade(&trends) as _);
        trends
    }

    /// Chooses up to `limit` points of the roster, main values first, and forgets all others.
    pub fn follow(&self, roster: &Roster, limit: usize) {
        let candidates = |main: bool| {
            roster.devices.iter().flat_map(move |device| {
                let points = device.model.points.iter().enumerate();
                points
                    .filter(move |(_, def)| {
                        def.main == main && !matches!(def.kind, Kind::Text { .. })
                    })
                    .map(|(point, _)| (device.id, point))
            })
        };
        let mut devices = self.devices.lock();
        let mut old = std::mem::take(&mut *devices);
        for (id, point) in candidates(true).chain(candidates(false)).take(limit) {
            let known = old.get_mut(&id).and_then(|kept| kept.iter_mut().find(|k| k.0 == point));
            let marks = known.map(|(_, marks)| std::mem::take(marks)).unwrap_or_default();
            devices.entry(id).or_default().push((point, marks));
        }
        drop(devices);
        for device in &roster.devices {
            self.note(device, &device.state().samples, Instant::now());
        }
    }

    /// `None` if no trend is kept for the point.
    pub fn of(&self, device: &Device, point: usize, now: Instant) -> Option<Trend> {
        let devices = self.devices.lock();
        let (_, marks) = devices.get(&device.id)?.iter().find(|(at, _)| *at == point)?;
        let step = self.step(now);
        let age = now.duration_since(self.origin).as_millis() % u128::from(STEP_SECONDS * 1000);
        let steps = (step.saturating_sub(STEPS - 1)..=step).map(|step| marks.at(step));
        Some(Trend { step: STEP_SECONDS, age: age as f64 / 1000.0, steps: steps.collect() })
    }

    fn note(&self, device: &Device, samples: &[Sample], now: Instant) {
        let step = self.step(now);
        for (point, marks) in self.devices.lock().get_mut(&device.id).into_iter().flatten() {
            let kind = &device.model.points[*point].kind;
            let value = samples[*point].value().and_then(|value| kind.to_f64(value));
            marks.note(step, value.unwrap_or(f64::NAN));
        }
    }

    fn step(&self, now: Instant) -> u32 {
        (now.duration_since(self.origin).as_secs() / u64::from(STEP_SECONDS)) as u32
    }
}

impl Observer for Trends {
    fn changed(&self, device: &Arc<Device>, state: &State, _: &[Event]) {
        self.note(device, &state.samples, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::point::{Value, fixture};

    fn shown(notes: &[(u32, f64)], steps: u32) -> Vec<Option<(f32, f32, f64)>> {
        let mut marks = Marks::default();
        notes.iter().for_each(|(step, value)| marks.note(*step, *value));
        (0..steps).map(|step| marks.at(step).map(|s| (s.low, s.high, s.last))).collect()
    }

    #[test]
    fn a_spike_shorter_than_a_step_is_kept_and_a_steady_value_carries_on() {
        assert_eq!(
            shown(&[(0, f64::NAN), (1, 5.0), (2, 9.0), (2, 4.0)], 4),
            [None, Some((5.0, 5.0, 5.0)), Some((4.0, 9.0, 4.0)), Some((4.0, 4.0, 4.0))]
        );
    }

    #[test]
    fn lost_quality_is_a_gap_however_short() {
        let notes = [(0, 1.0), (1, f64::NAN), (1, 1.0), (3, f64::NAN), (5, 1.0)];
        let good: Vec<_> = shown(&notes, 7).iter().map(Option::is_some).collect();
        assert_eq!(good, [true, false, true, false, false, false, true]);
    }

    #[test]
    fn a_day_of_changes_stays_within_the_bound_and_keeps_the_whole_hour() {
        let mut marks = Marks::default();
        (0..86_400).for_each(|second| marks.note(second / STEP_SECONDS, second.into()));
        assert!(marks.0.capacity() * size_of::<Mark>() <= 9000);
        assert_eq!(marks.at(8640 - STEPS).unwrap().last, 82_809.0);
    }

    #[test]
    fn main_values_get_the_room_first_and_removed_devices_free_it() {
        let site = fixture::site(&["a", "b"]);
        let trends = Trends::new(&site.plant);
        let kept = |device: usize, point| trends.of(&site.devices[device], point, Instant::now());
        fixture::reply(&site.devices[1], &[("temperature", Ok(Value::Int(231)))]);
        trends.follow(&site.plant.roster(), 5);
        assert!(kept(0, 2).is_some() && kept(1, 2).is_none());
        fixture::reply(&site.devices[1], &[("temperature", Ok(Value::Int(200)))]);

        trends.follow(&Roster { devices: site.devices[1..].to_vec(), buses: vec![] }, 5);
        assert!(kept(0, 0).is_none() && kept(1, 2).is_some());
        assert_eq!(kept(1, 0).unwrap().steps, [Some(Step { low: 20.0, high: 23.1, last: 20.0 })]);
    }
}
