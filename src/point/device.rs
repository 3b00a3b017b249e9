//! One device's latest samples, and the changes made to them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Command, Failure, Hub, Model, Quality, Reading, Record, Sample, Value};

/// What the site says about a device.
#[derive(Clone, Debug, PartialEq)]
pub struct DeviceInfo {
    pub name: String,
    /// Its unit in the virtual map, 1 to 254.
    pub unit_id: Option<u8>,
    pub bus: String,
    /// Its address on the bus.
    pub address: u64,
    pub poll: Duration,
    /// Whether its service points may be written.
    pub unlock: bool,
    pub on_offline: OnOffline,
}

/// What a Modbus read of an offline device's values gets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum OnOffline {
    /// Exception 0B.
    #[default]
    Exception,
    /// The last good value.
    #[serde(alias = "last_value")]
    Last,
    /// The not-good marker: 0x8000, 0xFFFF or NaN.
    Marker,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    /// Neither heard nor given up on since the start.
    Waiting,
    Online,
    Offline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Online,
    Offline,
    /// An alarm, by its point's index.
    Raised(usize),
    Cleared(usize),
}

impl Event {
    pub fn name(self) -> &'static str {
        match self {
            Self::Online => "online",
            Self::Offline => "offline",
            Self::Raised(_) => "raised",
            Self::Cleared(_) => "cleared",
        }
    }

    pub fn point(self) -> Option<usize> {
        match self {
            Self::Raised(point) | Self::Cleared(point) => Some(point),
            Self::Online | Self::Offline => None,
        }
    }
}

/// Long enough to outlast the waits between asks, and the reads that get no answer at all.
const UNEXPECTED_STANDS: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct State {
    pub presence: Presence,
    /// One for each point of the model, in its order.
    pub samples: Vec<Sample>,
    /// Grows whenever the presence, a value or a quality changes.
    pub version: u64,
    pub last_reply: Option<Instant>,
    pub active_alarms: u16,
    /// What was wrong with the latest whole frame that was no good reply, and when it came.
    unexpected: Option<(String, Instant)>,
}

impl State {
    pub fn online(&self) -> bool {
        self.presence == Presence::Online
    }

    /// Why its answers are not taken, if whole frames have come of late and no good reply since.
    pub fn unexpected(&self, now: Instant) -> Option<&str> {
        let (why, at) = self.unexpected.as_ref()?;
        (now < *at + UNEXPECTED_STANDS).then_some(why)
    }
}

/// Says why these held values do not make a whole command.
pub type HeldCheck = Box<dyn Fn(&BTreeMap<usize, Value>) -> Result<(), Failure> + Send + Sync>;

pub struct Device {
    /// Unique in this process: a device that a reload changes is a new `Device` with a new id.
    pub id: usize,
    pub info: DeviceInfo,
    pub model: Arc<Model>,
    state: Mutex<State>,
    pub(super) hub: Arc<Hub>,
    /// Bounded by `queued`.
    pub(super) commands: mpsc::UnboundedSender<Command>,
    pub(super) queued: AtomicUsize,
    /// A copy of the held values in force, and what they must satisfy together.
    held: Mutex<Option<BTreeMap<usize, Value>>>,
    pub held_check: OnceLock<HeldCheck>,
    since: Instant,
    bus_micros: AtomicU64,
}

impl Device {
    pub fn new(
        info: DeviceInfo,
        model: Arc<Model>,
        hub: Arc<Hub>,
        commands: mpsc::UnboundedSender<Command>,
    ) -> Arc<Self> {
        static NEXT_ID: AtomicUsize = AtomicUsize::new(0);
        let state = Mutex::new(State {
            presence: Presence::Waiting,
            samples: vec![Sample::WAITING; model.points.len()],
            version: 0,
            last_reply: None,
            active_alarms: 0,
            unexpected: None,
        });
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Arc::new(Self {
            id,
            info,
            model,
            state,
            hub,
            commands,
            queued: AtomicUsize::new(0),
            held: Mutex::default(),
            held_check: OnceLock::new(),
            since: Instant::now(),
            bus_micros: AtomicU64::new(0),
        })
    }

    /// Locks the state. Never hold it across an `await`.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Whether a command for it waits or is under way.
    pub fn is_being_written(&self) -> bool {
        self.queued.load(Ordering::Relaxed) > 0
    }

    pub fn is_commanded_by(&self, bus: &mpsc::UnboundedSender<Command>) -> bool {
        self.commands.same_channel(bus)
    }

    /// Tells it the held values in force, so that a command can be checked before it is queued.
    pub fn hold(&self, values: &BTreeMap<usize, Value>) {
        *self.held.lock() = Some(values.clone());
    }

    pub(super) fn check_held(&self, values: &[(usize, Value)]) -> Result<(), Failure> {
        match (self.held_check.get(), &*self.held.lock()) {
            (Some(check), Some(held)) => {
                check(&held.clone().into_iter().chain(values.to_vec()).collect())
            }
            _ => Ok(()),
        }
    }

    pub fn add_bus_time(&self, time: Duration) {
        self.bus_micros.fetch_add(time.as_micros() as u64, Ordering::Relaxed);
    }

    /// The share of its bus's time that it has taken since it was started, time-outs included.
    pub fn bus_share(&self) -> f64 {
        let taken = self.bus_micros.load(Ordering::Relaxed) as f64;
        (taken / (self.since.elapsed().as_micros() + 1) as f64).min(1.0)
    }

    /// Makes several changes as one, and tells the observers if anything is different.
    pub fn update<T>(self: &Arc<Self>, now: Instant, change: impl FnOnce(&mut Update) -> T) -> T {
        let mut state = self.state();
        let mut update =
            Update { model: &self.model, state: &mut state, now, events: vec![], changed: false };
        let result = change(&mut update);
        let Update { events, changed, .. } = update;
        if changed {
            state.version += 1;
            for event in &events {
                let point = event.point().map(|point| self.model.points[point].name.clone());
                self.hub.journal.add(&self.info.name, Record::Event { event: event.name(), point });
            }
            self.hub.notify(self, &state, &events);
        }
        result
    }
}

/// Changes to one device that become visible together.
pub struct Update<'a> {
    model: &'a Model,
    state: &'a mut State,
    now: Instant,
    events: Vec<Event>,
    changed: bool,
}

impl Update<'_> {
    /// A point past the model's last is one that the site has switched off.
    #[inline(always)]
    pub fn set(&mut self, point: usize, reading: Reading) {
        let Some(sample) = self.state.samples.get_mut(point) else { return };
        let quality = reading.as_ref().map_or_else(|quality| *quality, |_| Quality::Good);
        self.changed |= sample.quality != quality;
        sample.quality = quality;
        let Ok(value) = reading else {
            // What a sensor gave before it failed must not come back as the "last value".
            if matches!(quality, Quality::Fault | Quality::Absent)
                && !self.model.points[point].alarm
            {
                sample.last_good = None;
            }
            return;
        };
        sample.read_at = Some(self.now);
        if sample.last_good.as_ref() == Some(&value) {
            return;
        }
        self.changed = true;
        if self.model.points[point].alarm {
            if value == Value::Int(1) {
                self.state.active_alarms += 1;
                self.events.push(Event::Raised(point));
            } else if sample.is_raised() {
                self.state.active_alarms -= 1;
                self.events.push(Event::Cleared(point));
            }
        }
        sample.last_good = Some(value);
    }

    /// Makes a good value stale.
    pub fn age(&mut self, point: usize) {
        if self.state.samples.get(point).is_some_and(|sample| sample.quality == Quality::Good) {
            self.set(point, Err(Quality::Stale));
        }
    }

    /// Notes a valid reply, which makes the device online. Tells whether it was not before.
    pub fn heard(&mut self) -> bool {
        self.state.last_reply = Some(self.now);
        self.state.unexpected = None;
        let news = self.enter(Presence::Online, Event::Online);
        if news {
            // No read will refresh these, and the device may have restarted meanwhile.
            let points = self.model.points.iter().zip(&mut self.state.samples);
            for (_, sample) in points.filter(|(def, _)| def.write_only) {
                sample.quality = Quality::Waiting;
            }
        }
        news
    }

    /// Notes a whole frame that the mapping does not take, so the wiring is not to blame.
    pub fn heard_unexpected(&mut self, why: String) {
        self.state.unexpected = Some((why, self.now));
    }

    /// Makes the device offline and all its points stale.
    pub fn lost(&mut self) {
        if self.enter(Presence::Offline, Event::Offline) {
            self.state.samples.iter_mut().for_each(|sample| sample.quality = Quality::Stale);
        }
    }

    fn enter(&mut self, presence: Presence, event: Event) -> bool {
        let news = self.state.presence != presence;
        if news {
            self.state.presence = presence;
            self.events.push(event);
            self.changed = true;
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::point::fixture;

    #[test]
    fn an_alarm_is_raised_at_its_first_reading_and_outlasts_lost_quality() {
        let site = fixture::site(&["a"]);
        let device = &site.devices[0];
        let alarm = device.model.find("fire_alarm").unwrap();
        let set = |reading| device.update(Instant::now(), |update| update.set(alarm, reading));
        set(Ok(Value::Int(1)));
        device.update(Instant::now(), |update| update.lost());
        assert_eq!(device.state().active_alarms, 1);
        assert_eq!(device.state().samples[alarm].value(), None);
        set(Ok(Value::Int(1)));
        set(Ok(Value::Int(0)));
        let events = site.plant.hub.journal.recent().into_iter().map(|entry| match entry.record {
            Record::Event { event, .. } => event,
            Record::Write { .. } => "write",
        });
        assert_eq!(events.collect::<Vec<_>>(), ["cleared", "offline", "raised"]);
        assert_eq!(device.state().active_alarms, 0);
    }

    #[test]
    fn a_failed_sensor_has_no_last_value_when_its_device_goes_offline() {
        let site = fixture::site(&["a"]);
        site.devices[0].update(Instant::now(), |update| {
            update.set(0, Ok(Value::Int(7)));
            update.set(0, Err(Quality::Fault));
            update.lost();
        });
        assert_eq!(site.devices[0].state().samples[0].last_good(), None);
    }

    #[test]
    fn the_same_reading_again_is_no_change() {
        let site = fixture::site(&["a"]);
        for _ in 0..3 {
            site.devices[0].update(Instant::now(), |update| update.set(0, Ok(Value::Int(7))));
        }
        assert_eq!(site.devices[0].state().version, 1);
    }
}
