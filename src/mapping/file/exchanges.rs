//! The keys that describe frames, and what is sent in them.

use indexmap::IndexMap;
use serde::Deserialize;

use super::Texts;
use crate::input::{Span, TextOr};
use crate::mapping::Means;
use crate::protocol::checksum::Crc;
use crate::protocol::modbus::{Framing, Ignore};
use crate::protocol::wire::Order;

/// The frames of the `framed` protocol.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct FrameEntry {
    /// Like "C0 <length> <address> <body> <checksum> 01".
    pub request: String,
    /// The default is the same as `request`.
    pub reply: Option<String>,
    /// The messages with which the device turns a request down, like "04 <code>".
    pub refusal: Option<Texts>,
    pub address: Option<AddressEntry>,
    pub length: Option<LengthEntry>,
    pub code: Option<CodeEntry>,
    pub checksum: Option<ChecksumEntry>,
    pub lead_in: Option<LeadIn>,
    /// Added to every byte of the body on the line.
    #[serde(default)]
    pub add: u8,
    /// Bytes that are sent as two others, like { 7E = "7D 5E", 7D = "7D 5D" }.
    #[serde(default)]
    pub escapes: IndexMap<String, String>,
    /// The parts that are escaped. The default is all between the fixed bytes at either end.
    pub escaped: Option<String>,
    /// Replies that break the rules yet count, each with the valid frame that it stands for.
    #[serde(default)]
    pub exceptions: IndexMap<String, String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct AddressEntry {
    /// The default is u8.
    #[serde(rename = "type")]
    pub wire: Option<String>,
    pub order: Option<Order>,
}

/// The <code> in a reply's header, which says whether the request was turned down.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct CodeEntry {
    /// The codes that are no refusal. The default is [0].
    pub ok: Option<Vec<u64>>,
    /// The default is u8.
    #[serde(rename = "type")]
    pub wire: Option<String>,
    pub order: Option<Order>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct LengthEntry {
    /// The parts whose bytes it counts, like "body" or "length..end".
    pub counts: String,
    /// The default is u8.
    #[serde(rename = "type")]
    pub wire: Option<String>,
    pub order: Option<Order>,
    /// Added to the count.
    #[serde(default)]
    pub add: i16,
    /// What a reply with an empty body may give instead.
    pub when_empty: Option<u16>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ChecksumEntry {
    /// A name such as "sum8", "xor8", "lrc8" or "crc-16/modbus", or a CRC's parameters.
    pub algorithm: TextOr<Crc>,
    /// The parts that it covers, like "address..body".
    pub over: String,
    pub order: Option<Order>,
    /// A constant that is added to the result. It may be negative.
    #[serde(default)]
    pub add: i32,
    /// Whether it is sent as ASCII hex digits.
    #[serde(default)]
    pub ascii: bool,
    /// Bytes that it avoids, each with the one that is sent in its place, like { 7C = "7E" }.
    #[serde(default)]
    pub replace: IndexMap<String, String>,
}

/// A byte that may be repeated ahead of any frame.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct LeadIn {
    pub byte: u8,
    /// How many go ahead of each request.
    #[serde(default)]
    #[cfg_attr(test, schemars(with = "crate::input::Number"))]
    pub send: u8,
}

#[derive(Default, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ModbusEntry {
    /// The default is rtu. A modbus-tcp:// bus always uses tcp.
    pub framing: Option<Framing>,
    /// The most registers in one read. The default is 125.
    pub max_read: Option<u16>,
    /// The most unlisted registers that a read may span between two points. The default is 10.
    pub max_gap: Option<u16>,
    /// Use functions 15 and 16 even for one coil or register.
    #[serde(default)]
    pub write_multiple: bool,
    /// Whether to try function 22 for some bits of a register. The default is true.
    pub mask_write: Option<bool>,
    /// Lists of points that lie side by side, and must go out in one request.
    #[serde(default)]
    pub write_together: Vec<Vec<String>>,
    /// What function 05 sends for "on". The default is 0xFF00.
    pub coil_on: Option<u16>,
    /// The ranges of addresses, each [first, last], at which one register has four bytes.
    #[serde(default)]
    pub four_byte_registers: Vec<[u16; 2]>,
    /// The CRC's high byte comes first, in requests and in replies.
    #[serde(default)]
    pub swapped_crc: bool,
    /// What the device gets wrong in its replies.
    #[serde(default)]
    pub ignore: Vec<Ignore>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct YdtEntry {
    /// VER in requests.
    #[cfg_attr(test, schemars(with = "crate::input::Number"))]
    pub version: u8,
    /// The kind of device, such as 0x60 for air conditioners.
    #[cfg_attr(test, schemars(with = "crate::input::Number"))]
    pub cid1: u8,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct RefusalEntry {
    pub text: Option<String>,
    /// What follows for the points of a read that gets it.
    #[serde(default)]
    pub means: Means,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ReadEntry {
    pub send: String,
    /// The reply, or a list of the forms that it may take.
    pub expect: Texts,
    /// Where several frames answer: those that come ahead of the last, which is `expect`.
    pub earlier: Option<Texts>,
    /// Its period, if it is not one of the live values.
    pub every: Option<Span>,
    /// The longest period, whatever the site's `poll` says.
    pub at_least_every: Option<Span>,
    /// Send it only where the device is the only one on its bus.
    #[serde(default)]
    pub alone: bool,
    /// Some devices ignore it. Its points are then absent, and it is tried only once an hour.
    #[serde(default)]
    pub optional: bool,
    /// It asks about one part of the device, so a refusal that means "stale" is for its points alone.
    #[serde(default)]
    pub separate: bool,
    /// ydt1363: a CID1 other than the mapping's.
    pub cid1: Option<u8>,
    /// ydt1363: the point that takes the reply's VER.
    pub version: Option<String>,
    /// ydt1363: the point that takes the reply's ADR.
    pub address: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ExchangeEntry {
    /// The message; for modbus, the function and its data.
    pub send: String,
    /// The reply. A Modbus write needs none: it has the usual one.
    pub expect: Option<Texts>,
    /// Where several frames answer: those that come ahead of the last, which is `expect`.
    pub earlier: Option<Texts>,
    /// The device does not answer it.
    #[serde(default)]
    pub no_reply: bool,
    /// ydt1363: a CID1 other than the mapping's.
    pub cid1: Option<u8>,
}

#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct WriteEntry {
    /// {} stands for the value, and other points keep theirs. Without the point itself, that is a
    /// bool that starts an action.
    pub send: String,
    /// The acknowledgement.
    pub expect: Option<Texts>,
    /// Where several frames answer: those that come ahead of the last, which is `expect`.
    pub earlier: Option<Texts>,
    /// The device does not acknowledge it.
    #[serde(default)]
    pub no_reply: bool,
    /// The code that leaves a point as it is. Without one, the other points are read first.
    pub unchanged: Option<u64>,
    /// The code that switches a bool on, if it differs from the one that is read.
    pub on: Option<i64>,
    pub off: Option<i64>,
    /// Send it to this address, at which every device listens and none answers.
    pub broadcast: Option<u64>,
    /// ydt1363: a CID1 other than the mapping's.
    pub cid1: Option<u8>,
}
