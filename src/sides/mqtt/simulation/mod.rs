//! The real uplink and the real store, in simulated time, against a simulated broker.
//!
//! One seed picks the site, the link, the readings, the cuts and the restarts, and replays them.

mod broker;
mod formats;
mod scenarios;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Map, Value as Json, json};
use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use self::broker::Arrival;
use super::settings::Settings;
use super::status::Status;
use super::store::Store;
use super::uplink::{Order, Uplink};
use crate::point::{Quality, Value, fixture};
use crate::task::Task;

const STEP: Duration = Duration::from_millis(50);
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

struct Running {
    _task: Task,
    orders: mpsc::Sender<Order>,
    status: Arc<Mutex<Status>>,
    /// Does one of the store's jobs.
    disk: Box<dyn FnMut() -> bool>,
}

/// One state of a device. Its place in the list is its `run_time`, by which a message names it.
struct Reading {
    at: Instant,
    values: Json,
    /// Whether a kill followed so soon that it may be lost.
    excused: bool,
}

struct World {
    seed: u64,
    random: fastrand::Rng,
    folder: TempDir,
    settings: Settings,
    site: fixture::Site,
    broker: broker::Shared,
    running: Option<Running>,
    /// How many readings each device takes in a second.
    rates: Vec<f64>,
    readings: Vec<Vec<Reading>>,
    disk_stalled: bool,
}

impl World {
    fn new(seed: u64, rates: &[f64], lines: &str) -> Self {
        // The back-off and the broker draw on the thread's generator.
        fastrand::seed(seed);
        // Each save is synced, which a real disk makes slow.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let broker = broker::Shared::default();
        broker.lock().bytes_a_second = 1 << 20;
        broker.lock().round_trip = Duration::from_millis(40);
        let mut world = Self {
            seed,
            random: fastrand::Rng::with_seed(seed),
            settings: Settings::of(&format!("url = \"mqtt://b\"\n{lines}"), folder.path()).unwrap(),
            folder,
            site: fixture::site(&NAMES[..rates.len()]),
            broker,
            running: None,
            rates: rates.into(),
            readings: rates.iter().map(|_| Vec::new()).collect(),
            disk_stalled: false,
        };
        world.start();
        (0..rates.len()).for_each(|device| world.read(device, false));
        world
    }

    fn start(&mut self) {
        let (store, first_seq, disk) =
            Store::by_hand(self.folder.path(), self.settings.store_limit);
        let (plant, connector) = (self.site.plant.clone(), broker::connector(&self.broker));
        let uplink = Uplink::new(self.settings.clone(), plant, store, first_seq, connector);
        let (status, (orders, inbox)) = (uplink.status.clone(), mpsc::channel(1));
        let task = Task::spawn(uplink.run(inbox));
        self.running = Some(Running { _task: task, orders, status, disk: Box::new(disk) });
    }

    async fn restart(&mut self, killed: bool) {
        if killed {
            let recent = Instant::now() - Duration::from_secs(1);
            self.readings
                .iter_mut()
                .flatten()
                .for_each(|reading| reading.excused |= reading.at > recent);
        } else {
            self.order(Order::Stop).await;
        }
        self.running = None;
        sleep(STEP).await;
        self.start();
    }

    async fn order(&mut self, order: impl FnOnce(oneshot::Sender<()>) -> Order) {
        let (done, mut wait) = oneshot::channel();
        self.running.as_ref().unwrap().orders.send(order(done)).await.unwrap();
        while wait.try_recv() == Err(oneshot::error::TryRecvError::Empty) {
            self.step().await;
        }
    }

    /// Has a device take a new reading, in which its alarm may flip.
    fn read(&mut self, at: usize, flip: bool) {
        let device = &self.site.devices[at];
        let raised = self.readings[at].last().is_some_and(|last| last.values["fire_alarm"] == true);
        let mut changes = vec![
            ("run_time", Ok(Value::Int(self.readings[at].len() as i64))),
            ("fire_alarm", Ok(Value::Int((raised != flip).into()))),
        ];
        changes.push(match self.random.u8(..8) {
            0 => ("temperature", Err(Quality::Fault)),
            1 => ("power", Ok(Value::Int(self.random.i64(0..2)))),
            2 => ("energy", Ok(Value::Float(self.random.u8(..).into()))),
            _ => ("temperature", Ok(Value::Int(self.random.i64(0..300)))),
        });
        fixture::reply(device, &changes);
        let state = device.state();
        let values = device.model.points.iter().zip(&state.samples).map(|(def, sample)| {
            (def.name.clone(), sample.value().map_or(Json::Null, |value| def.kind.json(value)))
        });
        let values = Json::Object(values.filter(|(name, _)| name != "setpoint").collect());
        self.readings[at].push(Reading { at: Instant::now(), values, excused: false });
    }

    async fn step(&mut self) {
        sleep(STEP).await;
        while let Ok(command) = self.site.commands.try_recv() {
            fixture::confirm(command);
        }
        while !self.disk_stalled && (self.running.as_mut().unwrap().disk)() {}
    }

    /// Lets the plant run.
    async fn run(&mut self, seconds: f64) {
        for _ in 0..(seconds / STEP.as_secs_f64()) as u32 {
            for device in 0..self.rates.len() {
                if self.random.f64() < self.rates[device] * STEP.as_secs_f64() {
                    self.read(device, false);
                }
            }
            self.step().await;
        }
    }

    /// Lets the uplink catch up with a plant that stands still.
    async fn drain(&mut self, seconds: u64, done: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(seconds);
        while !(self.status(|status| status.connected && status.backlog == 0) && done(self)) {
            let backlog = self.status(|status| status.backlog);
            assert!(Instant::now() < deadline, "seed {}: not drained, {backlog} wait", self.seed);
            for _ in 0..20 {
                self.step().await;
            }
        }
    }

    fn status<T>(&self, look: impl FnOnce(&Status) -> T) -> T {
        look(&self.running.as_ref().unwrap().status.lock())
    }

    /// Something of each message that has arrived on a topic which ends so.
    fn on<T>(&self, end: &str, look: impl Fn(&Arrival) -> T) -> Vec<T> {
        self.broker
            .lock()
            .arrivals
            .iter()
            .filter(|arrival| arrival.topic.ends_with(end))
            .map(look)
            .collect()
    }

    /// How many of a device's readings have not arrived, and should have.
    fn missing(&self, device: usize) -> usize {
        let number = |arrival: &Arrival| arrival.json["values"]["run_time"].as_u64();
        let on = |leaf| self.on(&format!("{}/{leaf}", NAMES[device]), number);
        let arrived: BTreeSet<_> =
            ["state", "change", "history"].into_iter().flat_map(on).flatten().collect();
        let readings = (0..).zip(&self.readings[device]);
        readings.filter(|(number, reading)| !reading.excused && !arrived.contains(number)).count()
    }

    fn has_all(&self) -> bool {
        (0..self.rates.len()).all(|device| self.missing(device) == 0)
    }

    /// Checks that nobody who applies what has arrived so far holds a state that never was.
    fn assert_no_wrong_state(&self) {
        let broker = self.broker.lock();
        for (name, readings) in NAMES.iter().zip(&self.readings) {
            let on = |leaves: &'static [&str]| {
                let topics: Vec<_> = leaves.iter().map(|leaf| format!("{name}/{leaf}")).collect();
                broker
                    .arrivals
                    .iter()
                    .filter(move |arrival| topics.contains(&arrival.topic) && arrival.json != "")
            };
            let live: Vec<_> = on(&["state", "change"]).map(|arrival| &arrival.json).collect();
            let by_seq =
                on(&["state", "change", "history"]).map(|of| (of.json["seq"].as_u64(), &of.json));
            let by_seq = BTreeMap::from_iter(by_seq).into_values().collect();
            for (who, messages) in [("a live subscriber", live), ("a historian", by_seq)] {
                let mut held = Map::new();
                for message in messages {
                    held.extend(message["values"].as_object().unwrap().clone());
                    held.remove("setpoint");
                    let truth = &readings[held["run_time"].as_u64().unwrap() as usize].values;
                    assert_eq!(
                        &json!(held),
                        truth,
                        "seed {}: {who} of {name} at {message}",
                        self.seed
                    );
                }
            }
        }
    }

    /// Checks the documented order.
    fn assert_order(&self) {
        let seed = self.seed;
        for name in &NAMES[..self.rates.len()] {
            for leaf in ["event", "history", "state"] {
                let mut seen = BTreeSet::new();
                let seqs =
                    self.on(&format!("{name}/{leaf}"), |arrival| arrival.json["seq"].as_u64());
                let firsts: Vec<_> = seqs.into_iter().filter(|seq| seen.insert(*seq)).collect();
                assert!(firsts.is_sorted(), "seed {seed}: {name}/{leaf} is out of order");
            }
        }
        let (mut greeted, mut setpoint) = (BTreeSet::new(), 0.0);
        for Arrival { topic, json, connection, .. } in &self.broker.lock().arrivals {
            if topic.ends_with("/state") {
                greeted.insert((*connection, topic.clone()));
            }
            if topic == "a/state" || topic == "a/change" {
                setpoint = json["values"]["setpoint"].as_f64().unwrap_or(setpoint);
            }
            if json == "online" {
                let states = greeted.iter().filter(|(of, _)| of == connection).count();
                assert_eq!(states, self.rates.len(), "seed {seed}: online overtook a state");
            }
            // The commands' set points only rise.
            if let ("a/result", Some(written)) = (&topic[..], json["values"]["setpoint"].as_f64()) {
                assert!(setpoint >= written, "seed {seed}: a result overtook its state");
            }
        }
    }

    /// Checks that each flip of an alarm has come as an event.
    fn assert_all_alarms(&self) {
        for (name, readings) in NAMES.iter().zip(&self.readings) {
            let flips = readings.windows(2).filter(|pair| {
                pair[0].values["fire_alarm"] != pair[1].values["fire_alarm"] && !pair[1].excused
            });
            let alarm = |of: &Arrival| of.json.get("point").and(of.json["seq"].as_u64());
            let events =
                BTreeSet::from_iter(self.on(&format!("{name}/event"), alarm).into_iter().flatten());
            assert!(
                events.len() >= flips.count(),
                "seed {}: an alarm of {name} is lost",
                self.seed
            );
        }
    }
}
