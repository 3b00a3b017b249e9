//! The keys of a point.

use indexmap::IndexMap;
use serde::Deserialize;

use super::{Texts, WriteEntry};
use crate::input::{Number, Span, TextOr};
use crate::point::{Access, Width};
use crate::protocol::modbus::Table;
use crate::protocol::wire::Order;

/// A number, or a fraction in quotes, like "50/4096".
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "expected a number or a fraction in quotes")]
pub enum Factor {
    Number(Number),
    Fraction(String),
}

#[derive(Clone, Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PointEntry {
    /// Templates to take keys from. The point's own keys win.
    #[serde(rename = "use")]
    #[expect(dead_code, reason = "applied before this is read; here to be checked")]
    pub templates: Option<Texts>,
    /// The default is made from the name.
    pub label: Option<String>,
    pub label_zh: Option<String>,
    /// The heading that it stands under on the web page.
    pub group: Option<String>,
    /// Show it in the overview.
    #[serde(default)]
    pub main: bool,
    /// Its place in the virtual map, 100 to 1999, for good.
    pub register: Option<u16>,
    /// Its type there, where a smaller one than the default holds every real value.
    pub register_type: Option<Width>,
    /// How the device sends it: bool, u16, i32, sm16, f32, bcd4, sbcd6, dec5.1, hex4, text9 and the like.
    #[serde(rename = "type")]
    pub wire: Option<String>,
    pub order: Option<Order>,
    /// It is a bool in this bit; 0 is the least significant.
    pub bit: Option<u8>,
    /// It is a number in these bits, the lowest first.
    pub bits: Option<[u8; 2]>,
    /// value = raw × scale + offset
    pub scale: Option<Factor>,
    pub offset: Option<Number>,
    /// The point or field that chooses its scale, with `scales` or `powers_of_ten`.
    pub scale_by: Option<String>,
    /// The scale for each code of `scale_by`. With another code the point is a fault.
    #[serde(default)]
    pub scales: IndexMap<String, Number>,
    /// `scale_by` is a power of ten, from the first of these to the second.
    pub powers_of_ten: Option<[i8; 2]>,
    /// It is the sum of these points or fields.
    #[serde(default)]
    pub sum: Vec<String>,
    /// It is the first of these points or fields that reads as good.
    #[serde(default)]
    pub first_good: Vec<String>,
    pub unit: Option<String>,
    /// Names for its codes, which make it an enum.
    pub choices: Option<IndexMap<String, u16>>,
    #[serde(default)]
    pub choices_zh: IndexMap<String, String>,
    /// The code for true, which makes it a bool.
    pub on: Option<i64>,
    /// The code for false, which makes it a bool.
    pub off: Option<i64>,
    /// Show the number as text, like "{u16}-{u8:2}-{u8:2}".
    pub format: Option<String>,
    /// Raw values that mean "this device does not have it".
    #[serde(default)]
    pub absent: Vec<i64>,
    /// Raw values that mean "the sensor has failed".
    #[serde(default)]
    pub fault: Vec<i64>,
    /// A reading outside this is a fault.
    pub valid: Option<[Number; 2]>,
    /// What to do when it is a fault; goes into the log and into refusals.
    pub hint: Option<String>,
    /// A reply in which it has another value is about something else, and is not used.
    pub require: Option<Number>,
    /// The default is true for a bool whose name ends in _alarm.
    pub alarm: Option<bool>,
    /// The default is write for a point that is held or has `write`, and read for any other.
    pub access: Option<Access>,
    /// What may be written.
    pub range: Option<[Number; 2]>,
    /// Single values that may be written besides the range.
    #[serde(default)]
    pub allow: Vec<Number>,
    /// Whether a write is confirmed by reading the point. The default is true for one that is read.
    pub read_back: Option<bool>,
    /// It is written only while this point reads as good.
    pub guard: Option<String>,
    /// The `exchanges` that come before its write, in place of the mapping's.
    pub before_write: Option<Texts>,
    /// The `exchanges` that follow its write, in place of the mapping's.
    pub after_write: Option<Texts>,
    /// Its period, if it is not one of the live values.
    pub every: Option<Span>,
    /// modbus: its zero-based address.
    pub address: Option<u16>,
    /// modbus: the address at which it is written, if that is another.
    pub write_address: Option<u16>,
    /// modbus: the device does not acknowledge its write.
    #[serde(default)]
    pub no_reply: bool,
    /// modbus: the default is holding.
    pub table: Option<Table>,
    /// modbus: never read it.
    #[serde(default)]
    pub write_only: bool,
    /// What <id> stands for in its read and write.
    pub id: Option<i64>,
    /// The name of a read with {} in its reply.
    pub read: Option<String>,
    /// The name of one of `writes`, or a write of its own.
    pub write: Option<TextOr<WriteEntry>>,
    /// It is a command that is repeated, and that is kept across restarts.
    #[serde(default)]
    pub held: bool,
    /// For a held enum: the held point that each choice needs a value for.
    #[serde(default)]
    pub needs: IndexMap<String, String>,
}

impl PointEntry {
    /// Whether it has no bytes of its own.
    pub fn is_made_of_others(&self) -> bool {
        !self.sum.is_empty() || !self.first_good.is_empty()
    }

    pub fn access(&self) -> Access {
        let written = self.held || self.write.is_some();
        self.access.unwrap_or(if written { Access::Write } else { Access::Read })
    }
}
