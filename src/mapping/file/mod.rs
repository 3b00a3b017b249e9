//! The keys of a mapping file. Their comments are the JSON Schema's descriptions.

mod exchanges;
mod point;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value as Literal;

use crate::input::{Span, TextOr};
use crate::protocol::CharFormat;
use crate::protocol::wire::Order;
pub use exchanges::*;
pub use point::*;

/// One text, or a list of them.
pub type Texts = TextOr<Vec<String>>;

impl Texts {
    pub fn list(&self) -> &[String] {
        match self {
            Self::Text(text) => std::slice::from_ref(text),
            Self::Other(texts) => texts,
        }
    }
}

/// How coldbridge talks to one model of device.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(title = "coldbridge mapping"))]
#[serde(deny_unknown_fields)]
pub struct MappingFile {
    /// The model's name for people.
    pub title: String,
    pub title_zh: Option<String>,
    pub vendor: Option<String>,
    pub protocol: Protocol,
    /// The line settings that the device comes with. The default is 9600 baud, 8N1.
    #[serde(default)]
    pub serial: Serial,
    /// The address that the device comes with. The default is 1.
    pub address: Option<u64>,
    /// The lowest and the highest address that it can have.
    pub addresses: Option<[u64; 2]>,
    /// The byte order of numbers. The default is big-endian.
    pub order: Option<Order>,
    /// The silence that the device needs before a request.
    pub pause: Option<Span>,
    /// How long its reply may take to begin, unless the site gives a `timeout`.
    pub timeout: Option<Span>,
    /// The time without a frame after which the device acts by itself.
    pub fail_safe: Option<Span>,
    /// How long no device of this mapping is asked on a bus after one has missed a reply.
    pub pause_after_timeout: Option<Span>,
    /// How long the device may take to show a value that it has acknowledged. The default is 1 s.
    pub settle: Option<Span>,
    /// The `exchanges` that come before the first request, and again after the device was silent.
    pub handshake: Option<Texts>,
    /// The handshake is also repeated after so long without a reply, for a device that dozes off.
    pub handshake_after: Option<Span>,
    /// The `exchanges` that come before every write, such as an unlock.
    pub before_write: Option<Texts>,
    /// The `exchanges` that follow every write, such as a save.
    pub after_write: Option<Texts>,
    /// The one of `exchanges` that acknowledges each reply that came in a frame.
    pub after_reply: Option<String>,
    /// What a site may choose. "$name" anywhere in the file stands for the choice.
    #[serde(default)]
    pub options: IndexMap<String, OptionEntry>,
    /// Keys that several points share, which they take with `use`.
    #[serde(default)]
    #[expect(dead_code, reason = "merged into the points before this is read; here to be checked")]
    pub templates: IndexMap<String, PointEntry>,
    pub frame: Option<FrameEntry>,
    pub modbus: Option<ModbusEntry>,
    pub ydt1363: Option<YdtEntry>,
    /// What the codes in refusals mean, by their hex digits; `other` stands for the rest.
    #[serde(default)]
    pub refusals: IndexMap<String, RefusalEntry>,
    #[serde(default)]
    pub reads: IndexMap<String, ReadEntry>,
    /// Writes that several points share.
    #[serde(default)]
    pub writes: IndexMap<String, WriteEntry>,
    /// Requests that never change, and give no value.
    #[serde(default)]
    pub exchanges: IndexMap<String, ExchangeEntry>,
    pub points: IndexMap<String, PointEntry>,
    /// Like points, but not offered: the parts of a value, and what a write only carries.
    #[serde(default)]
    pub fields: IndexMap<String, PointEntry>,
    /// The vendor's own frames, which `check` replays.
    #[serde(default)]
    pub examples: Vec<Example>,
    /// How points behave in the simulator: a value, or a table that says how it moves.
    #[serde(default)]
    pub simulation: IndexMap<String, Literal>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Modbus,
    Ydt1363,
    Framed,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Modbus => "modbus",
            Self::Ydt1363 => "ydt1363",
            Self::Framed => "framed",
        }
    }
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Serial {
    pub baud: Option<u32>,
    /// Data bits, parity and stop bits, like "8N1".
    pub format: Option<CharFormat>,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct OptionEntry {
    pub about: String,
    pub default: Literal,
    /// A list of the values allowed, or a table from their names to what each stands for.
    pub choices: Option<Literal>,
}

#[derive(Clone, Debug, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct Example {
    /// The whole frame, in hex.
    pub request: String,
    pub reply: Option<String>,
    /// What the request carries: the value that it writes, or held values.
    #[serde(default)]
    pub write: IndexMap<String, Literal>,
    /// What the reply gives. "absent" and "fault" stand for those qualities.
    #[serde(default)]
    pub values: IndexMap<String, Literal>,
    /// What other replies have given, for a value that is made of several fields.
    #[serde(default)]
    pub given: IndexMap<String, Literal>,
    /// The reply is a refusal with this code.
    pub refused: Option<u64>,
    /// The request must be understood, but coldbridge would send other bytes.
    #[serde(default)]
    pub decode_only: bool,
    #[serde(default)]
    pub options: std::collections::BTreeMap<String, Literal>,
}

/// How a point moves in the simulator.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Motion {
    pub value: Option<Literal>,
    pub follows: Option<String>,
    pub when: Option<String>,
    #[serde(default)]
    pub cases: IndexMap<String, Literal>,
    #[serde(default)]
    pub wander: f64,
    #[serde(default)]
    pub per_second: f64,
}
