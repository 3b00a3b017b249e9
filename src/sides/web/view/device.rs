//! A device three ways: what it is, its present state, and a summary of both.

use indexmap::IndexMap;
use num_traits::ToPrimitive;
use rust_decimal::Decimal;
use serde::Serialize;
use serde_json::Value as Json;

use super::age;
use crate::point::{self, Access, Device, Kind, PointDef, Presence, Quality};

/// What the site and the mapping say about a device.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Identity {
    name: String,
    /// The mapping's name.
    mapping: String,
    title: String,
    title_zh: Option<String>,
    vendor: Option<String>,
    bus: String,
    /// Its address on the bus.
    address: u64,
    /// Its unit in the virtual map.
    unit_id: Option<u8>,
    /// The period of its live values, in seconds.
    poll: f64,
    /// Whether its service points may be written.
    unlock: bool,
}

impl Identity {
    fn of(Device { info, model, .. }: &Device) -> Self {
        Self {
            name: info.name.clone(),
            mapping: model.name.clone(),
            title: model.title.clone(),
            title_zh: model.title_zh.clone(),
            vendor: model.vendor.clone(),
            bus: info.bus.clone(),
            address: info.address,
            unit_id: info.unit_id,
            poll: info.poll.as_secs_f64(),
            unlock: info.unlock,
        }
    }
}

/// What a point is.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Point {
    name: String,
    label: String,
    label_zh: Option<String>,
    group: Option<String>,
    /// Its type in the virtual map.
    #[cfg_attr(test, schemars(extend("enum" = ["bool", "enum", "i16", "u16", "i32", "u32", "i64", "f32", "text"])))]
    r#type: &'static str,
    unit: Option<String>,
    /// One step of a scaled integer.
    scale: Option<f64>,
    /// The lowest and highest value that may be written.
    range: Option<[f64; 2]>,
    /// Single values that may be written besides the range.
    allow: Vec<f64>,
    choices: Vec<Choice>,
    /// How many characters a text may have.
    max_length: Option<u16>,
    access: Access,
    /// Its value is the last one written, because the device does not report it.
    write_only: bool,
    /// It starts an action, and takes only true.
    trigger: bool,
    alarm: bool,
    /// One of the few values that sum the device up.
    main: bool,
    /// Its zero-based address in the virtual map.
    register: u16,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Choice {
    code: u16,
    name: String,
    label_zh: Option<String>,
}

impl Point {
    fn of(def: &PointDef) -> Self {
        let number = |number: &Decimal| number.to_f64().unwrap_or_default();
        let choice = |point::Choice { code, name, label_zh }| Choice { code, name, label_zh };
        Self {
            name: def.name.clone(),
            label: def.label.clone(),
            label_zh: def.label_zh.clone(),
            group: def.group.clone(),
            r#type: def.kind.type_name(),
            unit: def.unit.clone(),
            scale: matches!(def.kind, Kind::Number { .. }).then(|| def.kind.scale().to_f64(1)),
            range: def.range.as_ref().map(|range| [range.start(), range.end()].map(number)),
            allow: def.allow.iter().map(number).collect(),
            choices: def.kind.choices().iter().cloned().map(choice).collect(),
            max_length: if let Kind::Text { bytes } = def.kind { Some(bytes) } else { None },
            access: def.access,
            write_only: def.write_only,
            trigger: def.trigger,
            alarm: def.alarm,
            main: def.main,
            register: def.register,
        }
    }
}

/// A device and all its points. Only a reload changes it.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Description {
    #[serde(flatten)]
    identity: Identity,
    points: Vec<Point>,
}

impl Description {
    pub fn of(device: &Device) -> Self {
        let points = device.model.points.iter().map(Point::of).collect();
        Self { identity: Identity::of(device), points }
    }
}

/// What is known of a point.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Sample {
    /// Null unless the quality is good. An enum is its choice's name, or `unknown_<code>`.
    #[cfg_attr(test, schemars(extend("type" = ["number", "boolean", "string", "null"])))]
    value: Json,
    quality: Quality,
    /// Seconds since the device last gave a good value.
    age: Option<f64>,
}

impl Sample {
    fn of(def: &PointDef, sample: &point::Sample) -> Self {
        Self {
            value: sample.value().map(|value| def.kind.json(value)).unwrap_or_default(),
            quality: sample.quality(),
            age: sample.read_at().map(age),
        }
    }
}

/// A device's latest samples.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct State {
    device: String,
    presence: Presence,
    /// Seconds since its last good reply.
    last_reply: Option<f64>,
    /// Why its answers are not taken, if a whole frame came in the last minute and no good reply since.
    #[serde(skip_serializing_if = "Option::is_none")]
    unexpected: Option<String>,
    /// The share of its bus's time that it has taken since it was started, time-outs included.
    bus_share: f64,
    /// By point name.
    samples: IndexMap<String, Sample>,
}

impl State {
    pub fn of(device: &Device) -> Self {
        let state = device.state();
        let points = device.model.points.iter().zip(&state.samples);
        Self {
            device: device.info.name.clone(),
            presence: state.presence,
            last_reply: state.last_reply.map(age),
            unexpected: state.unexpected(std::time::Instant::now()).map(str::to_owned),
            bus_share: (device.bus_share() * 1000.0).round() / 1000.0,
            samples: points.map(|(def, s)| (def.name.clone(), Sample::of(def, s))).collect(),
        }
    }
}

/// A point with its sample.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Reading {
    point: Point,
    sample: Sample,
}

/// A device with its main values and active alarms.
#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Summary {
    #[serde(flatten)]
    identity: Identity,
    presence: Presence,
    main: Vec<Reading>,
    /// An alarm stands until the device clears it, even while its quality is not good.
    alarms: Vec<Reading>,
}

impl Summary {
    pub fn of(device: &Device) -> Self {
        let state = device.state();
        let readings = |wanted: &dyn Fn(&PointDef, &point::Sample) -> bool| {
            let points = device.model.points.iter().zip(&state.samples);
            points
                .filter(|(def, sample)| wanted(def, sample))
                .map(|(def, s)| Reading { point: Point::of(def), sample: Sample::of(def, s) })
                .collect()
        };
        // A mapping that marks no main values, such as an imported one, shows its first four.
        let points = &device.model.points;
        let marked = points.iter().any(|def| def.main);
        let first = || points.iter().filter(|def| !def.alarm && !def.write_only).take(4);
        Self {
            identity: Identity::of(device),
            presence: state.presence,
            main: readings(&|def, _| def.main || !marked && first().any(|f| f.name == def.name)),
            alarms: readings(&|def, sample| def.alarm && sample.is_raised()),
        }
    }
}
