//! The keys of a site file. Their comments are the JSON Schema's descriptions.

use std::path::PathBuf;

use indexmap::IndexMap;
use serde::Deserialize;

use crate::input::{Number, Span};
use crate::mapping::Options;
use crate::point::OnOffline;
use crate::protocol::CharFormat;
use crate::protocol::modbus::Framing;
use crate::sides;

/// The buses and devices of one site, and the sides that serve them.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(title = "coldbridge site"))]
#[serde(deny_unknown_fields)]
pub struct SiteFile {
    /// Used in MQTT topics. No two sites on one broker may share it.
    pub name: String,
    /// Where held values and undelivered messages are kept. The default is "state".
    pub state_dir: Option<PathBuf>,
    #[serde(default)]
    pub buses: IndexMap<String, BusEntry>,
    #[serde(default)]
    pub devices: IndexMap<String, DeviceEntry>,
    pub modbus: Option<sides::modbus::Table>,
    pub bacnet: Option<sides::bacnet::Table>,
    pub mqtt: Option<sides::mqtt::Table>,
    /// Further MQTT brokers, each with its own backlog.
    #[serde(default)]
    pub uplinks: IndexMap<String, sides::mqtt::Table>,
    pub http: Option<sides::web::Table>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct BusEntry {
    /// A serial port's path; "tcp://host:4001" or "udp://host:4001" for a serial device server;
    /// "listen://0.0.0.0:4001" for one that dials in; "modbus-tcp://host:502" or "modbus-udp://host:502".
    pub port: String,
    /// For "listen://": the addresses or networks that may dial in.
    pub allow_from: Option<Vec<String>>,
    /// For "listen://": the bytes with which its device server registers, as text or in hex.
    pub hello: Option<String>,
    /// The wait between opening or connecting and the first request. The default is "pause".
    pub connect_delay: Option<Span>,
    /// For its devices that give none. The default is each mapping's.
    pub baud: Option<u32>,
    /// Data bits, parity and stop bits, like "8N2".
    pub format: Option<CharFormat>,
    /// For its devices that give none.
    pub timeout: Option<Span>,
    /// For its devices that give none.
    pub retries: Option<u8>,
    /// Silence before each request, if 3.5 characters are too few.
    pub pause: Option<Span>,
    /// Let the kernel switch the transceiver by RTS.
    #[serde(default)]
    pub rs485: bool,
    /// RTS is low while sending, instead of high.
    #[serde(default)]
    pub rs485_invert: bool,
    /// From switching to the first byte, up to 100 ms.
    pub rs485_delay_before: Option<Span>,
    /// From the last byte to switching back, up to 100 ms.
    pub rs485_delay_after: Option<Span>,
}

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct DeviceEntry {
    pub bus: String,
    /// A built-in mapping's name, or the path of a .toml file.
    pub mapping: String,
    /// Its address on the bus. The mapping has a default.
    pub address: Option<u64>,
    /// Its unit in the virtual map, 1 to 254.
    pub unit_id: Option<u8>,
    /// The period of its live values. The default is "1s".
    pub poll: Option<Span>,
    /// From the end of a request to the reply's first byte. The default is its mapping's, or "500ms".
    pub timeout: Option<Span>,
    /// How often an unanswered read is repeated before it counts as failed, 0 (the default) to 5.
    pub retries: Option<u8>,
    pub baud: Option<u32>,
    /// Data bits, parity and stop bits, like "8N2".
    pub format: Option<CharFormat>,
    /// For a Modbus device, where it differs from the mapping's.
    pub framing: Option<Framing>,
    /// Choices that its mapping leaves open.
    #[serde(default)]
    pub options: Options,
    /// The held values that apply while none are saved.
    pub initial: Option<IndexMap<String, serde_json::Value>>,
    /// Allow writes to its service points.
    #[serde(default)]
    pub unlock: bool,
    /// What a Modbus read of its values gets while it is offline.
    #[serde(default)]
    pub on_offline: OnOffline,
    /// A value stops being good this long after its next read was due. The default is "30s".
    pub stale_after: Option<Span>,
    /// A write whose value a fresh read already shows is done without being sent.
    #[serde(default)]
    pub skip_unchanged: bool,
    /// With false it is neither polled nor offered, and no register moves.
    pub enabled: Option<bool>,
    #[serde(default)]
    pub points: IndexMap<String, PointChange>,
}

/// What this site says about one point instead of its mapping.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PointChange {
    /// What may be written.
    pub range: Option<[Number; 2]>,
    pub label: Option<String>,
    /// The period of this point's read.
    pub every: Option<Span>,
    /// With false it is neither polled nor offered, and no register moves.
    pub enabled: Option<bool>,
}
