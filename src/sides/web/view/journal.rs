//! What has happened: events and writes, and the frames on a bus.

use serde::Serialize;

use super::timestamp;
use crate::point::{self, Direction, Plant, Record};

/// An event or a write.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Entry {
    /// Counts the entries since the bridge started, from 1.
    number: u64,
    #[cfg_attr(test, schemars(extend("format" = "date-time")))]
    time: String,
    device: String,
    #[cfg_attr(test, schemars(extend("enum" = ["online", "offline", "raised", "cleared", "write"])))]
    event: &'static str,
    /// The alarm, or the points of the write.
    points: Vec<Mention>,
    /// Who wrote.
    source: Option<String>,
    /// Why the write failed, as in its result.
    error: Option<&'static str>,
    message: Option<String>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Mention {
    name: String,
    /// Null if the device has no such point.
    label: Option<String>,
    label_zh: Option<String>,
    unit: Option<String>,
    /// What was asked for, as the log shows it.
    value: Option<String>,
}

impl Entry {
    /// Those after the one with this number, newest first.
    pub fn after(plant: &Plant, number: u64) -> Vec<Self> {
        let roster = plant.roster();
        let entries = plant.hub.journal.recent().into_iter().take_while(|e| e.number > number);
        let entry = |point::Entry { number, time, device, record }| {
            let model = roster.device(&device).map(|device| &device.model);
            let mention = |name: String, value| {
                let def = model.and_then(|model| model.points.get(model.find(&name)?));
                Mention {
                    label: def.map(|def| def.label.clone()),
                    label_zh: def.and_then(|def| def.label_zh.clone()),
                    unit: def.and_then(|def| def.unit.clone()),
                    name,
                    value,
                }
            };
            let (event, points, source, failure) = match record {
                Record::Event { event, point } => {
                    (event, point.into_iter().map(|name| mention(name, None)).collect(), None, None)
                }
                Record::Write { source, values, failure } => {
                    let points = values.into_iter().map(|(name, value)| mention(name, Some(value)));
                    ("write", points.collect(), Some(source), failure)
                }
            };
            let (error, message) = failure.map(|f| (f.error.name(), f.message)).unzip();
            Self { number, time: timestamp(time), device, event, points, source, error, message }
        };
        entries.map(entry).collect()
    }
}

/// A request, or all that came in answer to it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Frame {
    #[cfg_attr(test, schemars(extend("format" = "date-time")))]
    time: String,
    direction: Direction,
    device: String,
    /// Its bytes, with spaces between. Empty after a time-out.
    hex: String,
    /// What it is, or what was wrong with it.
    summary: String,
    ok: bool,
    /// Its parts and values, each as a name and a text.
    fields: Vec<(String, String)>,
}

impl Frame {
    pub fn of(frame: &point::Frame) -> Self {
        let point::Frame { time, direction, device, bytes, summary, ok, fields } = frame.clone();
        let hex = bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ");
        Self { time: timestamp(time), direction, device, hex, summary, ok, fields }
    }
}
