//! How often states are sent: the heartbeat, and each point's deadband and least interval.

use std::collections::HashMap;
use std::time::Duration;

use rust_decimal::Decimal;

use super::{Context, mistake};
use crate::input::{FileError, Number, Span, suggest};
use crate::point::{Kind, PointDef};

/// Stands for every device that has the point.
const ALL: &str = "*";

/// When a change of one point causes a state.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttPoint"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// The least change from the value last sent that causes a state, in the point's unit.
    deadband: Option<Number>,
    /// The least time from the device's last state to one that this point causes.
    min_interval: Option<Span>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rule {
    pub deadband: Decimal,
    pub min_interval: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pace {
    pub heartbeat: Duration,
    /// For points without a rule of their own.
    usual: Rule,
    /// By device and point.
    rules: HashMap<String, HashMap<String, Rule>>,
}

impl Pace {
    pub(super) fn check(table: &super::Table, context: &Context) -> Result<Self, FileError> {
        let heartbeat = table.heartbeat.map_or(Duration::from_secs(60), |span| span.0);
        if heartbeat < Duration::from_secs(1) {
            return Err(mistake(context, "heartbeat", "give at least \"1s\""));
        }
        let interval = |span: Option<Span>, otherwise| match span {
            Some(Span(time)) if time > heartbeat => {
                Err("\"min_interval\" is longer than \"heartbeat\"; raise that too".to_owned())
            }
            Some(Span(time)) => Ok(time),
            None => Ok(otherwise),
        };
        let min_interval = interval(table.min_interval, Duration::ZERO)
            .map_err(|why| context.error(&["min_interval"], why))?;
        let mut rules: HashMap<_, HashMap<_, _>> = HashMap::new();
        for (device, points) in &table.points {
            if context.left_out.iter().any(|name| device == ALL || name == device) {
                continue;
            }
            let named =
                context.devices.iter().filter(|(info, _)| device == ALL || info.name == *device);
            let defs: Vec<_> = named.flat_map(|(_, model)| &model.points).collect();
            if defs.is_empty() && device != ALL {
                let remedy = suggest(device, context.devices.iter().map(|(info, _)| &info.name));
                let message = format!("unknown device {device:?}; {remedy}");
                return Err(context.error(&["points", device], message));
            }
            for (point, given) in points {
                let fail = |why| context.error(&["points", device, point], why);
                let rule = Rule {
                    deadband: given.deadband(point, &defs).map_err(fail)?,
                    min_interval: interval(given.min_interval, min_interval).map_err(fail)?,
                };
                rules.entry(device.clone()).or_default().insert(point.clone(), rule);
            }
        }
        Ok(Self { heartbeat, usual: Rule { min_interval, ..Rule::default() }, rules })
    }

    pub fn rule(&self, device: &str, point: &str) -> Rule {
        let under = |device| self.rules.get(device)?.get(point).copied();
        under(device).or_else(|| under(ALL)).unwrap_or(self.usual)
    }
}

impl Table {
    /// Checks that the rule suits every point of this name.
    fn deadband(&self, point: &str, defs: &[&PointDef]) -> Result<Decimal, String> {
        let named = || defs.iter().filter(|def| def.name == point);
        let is_number =
            |def: &&PointDef| matches!(def.kind, Kind::Number { .. } | Kind::Float { .. });
        if named().next().is_none() {
            let known: std::collections::BTreeSet<_> = defs.iter().map(|def| &def.name).collect();
            return Err(format!("unknown point {point:?}; {}", suggest(point, known)));
        }
        if named().any(|def| def.alarm) {
            return Err(format!(
                "{point:?} is an alarm, which is never held back; remove the line"
            ));
        }
        match self.deadband {
            Some(_) if !named().all(is_number) => {
                Err(format!("{point:?} is not a number; remove its \"deadband\""))
            }
            Some(Number(band)) if band < Decimal::ZERO => {
                Err("\"deadband\" is a distance; give 0 or more".to_owned())
            }
            band => Ok(band.map_or(Decimal::ZERO, |band| band.0)),
        }
    }
}
