//! What a point is, and how its values are shown.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

use super::{Scale, Value};

/// The points of one device model, shared by all like devices.
#[derive(Clone, Debug)]
pub struct Model {
    /// The mapping's name.
    pub name: String,
    pub title: String,
    pub title_zh: Option<String>,
    pub vendor: Option<String>,
    /// In the mapping's order. A point's index here is its identity everywhere else.
    pub points: Vec<PointDef>,
    /// Points that the site has switched off. Their registers must not read as a good zero.
    pub switched_off: Vec<PointDef>,
    by_name: HashMap<String, usize>,
}

impl Model {
    pub fn new(name: String, title: String, points: Vec<PointDef>) -> Self {
        let by_name = points.iter().enumerate().map(|(at, def)| (def.name.clone(), at)).collect();
        Self {
            name,
            title,
            title_zh: None,
            vendor: None,
            points,
            switched_off: Vec::new(),
            by_name,
        }
    }

    /// Keeps only the first so many points.
    pub fn truncate(&mut self, count: usize) {
        self.switched_off.extend(self.points.drain(count..));
        self.by_name.retain(|_, at| *at < count);
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.by_name.get(name).copied()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct PointDef {
    pub name: String,
    pub label: String,
    pub label_zh: Option<String>,
    pub group: Option<String>,
    pub kind: Kind,
    pub unit: Option<String>,
    /// What may be written. A writable scaled number has this, `allow`, or both.
    pub range: Option<RangeInclusive<Decimal>>,
    /// Single values that may be written besides the range.
    pub allow: Vec<Decimal>,
    pub access: Access,
    /// Its sample is the last value written, because the device does not report it.
    pub write_only: bool,
    /// A bool that starts an action, and takes only `true`.
    pub trigger: bool,
    pub alarm: bool,
    /// One of the few values that sum the device up.
    pub main: bool,
    /// Its place in the virtual map.
    pub register: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Kind {
    Bool,
    /// Codes are 0 to 0xFFFE, whether they are listed or not.
    Enum(Vec<Choice>),
    /// A scaled integer. Every good value fits `width`.
    Number {
        scale: Scale,
        width: Width,
    },
    /// `double` is false where the device has only a float32's digits.
    Float {
        double: bool,
    },
    /// At most so many bytes of UTF-8.
    Text {
        bytes: u16,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Choice {
    pub code: u16,
    pub name: String,
    pub label_zh: Option<String>,
}

/// The integer type of a number in the virtual map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Width {
    I16,
    U16,
    I32,
    U32,
    I64,
}

impl Width {
    /// The steps that it can show. The one left out marks a value that is not good.
    pub fn limits(self) -> RangeInclusive<i64> {
        match self {
            Self::I16 => -0x7FFF..=0x7FFF,
            Self::U16 => 0..=0xFFFE,
            Self::I32 => -0x7FFF_FFFF..=0x7FFF_FFFF,
            Self::U32 => 0..=0xFFFF_FFFE,
            Self::I64 => -i64::MAX..=i64::MAX,
        }
    }
}

/// Who may change a point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Access {
    Read,
    Write,
    /// Writable only where the site unlocks the device.
    Service,
}

impl Access {
    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Service => "service",
        }
    }
}

impl Kind {
    /// The type's name in the virtual map.
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::Bool => "bool",
            Self::Enum(_) => "enum",
            Self::Number { width: Width::I16, .. } => "i16",
            Self::Number { width: Width::U16, .. } => "u16",
            Self::Number { width: Width::I32, .. } => "i32",
            Self::Number { width: Width::U32, .. } => "u32",
            Self::Number { width: Width::I64, .. } => "i64",
            Self::Float { .. } => "f32",
            Self::Text { .. } => "text",
        }
    }

    /// How many registers of the virtual map it takes.
    pub fn words(&self) -> u16 {
        match self {
            Self::Bool | Self::Enum(_) => 1,
            Self::Number { width: Width::I16 | Width::U16, .. } => 1,
            Self::Number { width: Width::I32 | Width::U32, .. } | Self::Float { .. } => 2,
            Self::Number { width: Width::I64, .. } => 4,
            Self::Text { bytes } => bytes.div_ceil(2),
        }
    }

    pub fn scale(&self) -> Scale {
        match self {
            Self::Number { scale, .. } => *scale,
            _ => Scale::ONE,
        }
    }

    pub fn choices(&self) -> &[Choice] {
        match self {
            Self::Enum(choices) => choices,
            _ => &[],
        }
    }

    /// Appends the value as JSON, with exact decimals.
    #[inline(always)]
    pub fn write_json(&self, value: &Value, out: &mut Vec<u8>) {
        match (self, value) {
            (Self::Bool, Value::Int(bit)) => {
                out.extend_from_slice(if *bit == 0 { b"false" } else { b"true" });
            }
            (Self::Enum(choices), Value::Int(code)) => {
                // A choice's name has passed `check_name`, so it needs no escapes.
                out.push(b'"');
                match choices.iter().find(|choice| i64::from(choice.code) == *code) {
                    Some(choice) => out.extend_from_slice(choice.name.as_bytes()),
                    None => {
                        out.extend_from_slice(b"unknown_");
                        Scale::ONE.write(*code, out);
                    }
                }
                out.push(b'"');
            }
            (_, Value::Int(steps)) => self.scale().write(*steps, out),
            (Self::Float { double: false }, Value::Float(number)) => {
                out.extend_from_slice(ryu::Buffer::new().format(*number as f32).as_bytes());
            }
            (_, Value::Float(number)) => {
                out.extend_from_slice(ryu::Buffer::new().format(*number).as_bytes());
            }
            (_, Value::Text(text)) => {
                let _ = serde_json::to_writer(out, text); // a Vec takes every write
            }
        }
    }

    /// The value as JSON text, which is also safe to print and to log.
    pub fn json_text(&self, value: &Value) -> String {
        let mut out = Vec::new();
        self.write_json(value, &mut out);
        String::from_utf8_lossy(&out).into_owned()
    }

    pub fn json(&self, value: &Value) -> serde_json::Value {
        serde_json::from_str(&self.json_text(value)).unwrap_or_default()
    }

    /// The value as people read it: JSON, without quotes around an enum's name.
    pub fn show(&self, value: &Value) -> String {
        let text = self.json_text(value);
        match self {
            Self::Enum(_) => text.trim_matches('"').to_owned(),
            _ => text,
        }
    }

    /// The value as a number: an enum's code, a bool's 0 or 1. Text has none.
    pub fn to_f64(&self, value: &Value) -> Option<f64> {
        match value {
            Value::Int(steps) => Some(self.scale().to_f64(*steps)),
            Value::Float(number) => Some(*number),
            Value::Text(_) => None,
        }
    }
}

/// Checks that a name can stand in an MQTT topic, a URL, a JSON key and a file name as it is.
pub fn check_name(name: &str) -> Result<(), String> {
    let fits = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    match name.chars().find(|c| !fits(*c)) {
        Some(bad) => Err(format!(
            "the name {name:?} cannot go in a topic because of {bad:?}; use letters, digits, \"_\", \"-\" and \".\""
        )),
        None if name.is_empty() || name.len() > 100 || name.starts_with('.') => {
            Err(format!("the name {name:?} must have 1 to 100 bytes, and not start with a dot"))
        }
        None => Ok(()),
    }
}
