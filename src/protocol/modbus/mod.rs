//! Modbus as a master speaks it: reads and writes of the four tables, in RTU, ASCII or TCP frames.

mod framing;
mod read;
mod request;
mod write;

pub use framing::{Framing, Ignore, Quirks};
pub use read::{Read, Slot};
pub use request::Request;
pub use write::Write;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
pub enum Table {
    Coil,
    #[serde(alias = "discrete_input")]
    Discrete,
    Holding,
    Input,
}

impl Table {
    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }

    pub fn read_function(self) -> u8 {
        self as u8 + 1
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Coil => "coil",
            Self::Discrete => "discrete",
            Self::Holding => "holding",
            Self::Input => "input",
        }
    }
}

/// The specification's words for an exception code.
pub fn exception(code: u64) -> Option<&'static str> {
    Some(match code {
        0x01 => "illegal function",
        0x02 => "illegal data address",
        0x03 => "illegal data value",
        0x04 => "device failure",
        0x05 => "accepted, but not done yet",
        0x06 => "device busy",
        0x08 => "memory parity error",
        0x0A => "gateway path unavailable",
        0x0B => "the gateway's target did not respond",
        _ => return None,
    })
}

/// The code, if the PDU is an exception reply to this function.
pub(super) fn exception_in(pdu: &[u8], function: u8) -> Option<u64> {
    match *pdu {
        [flagged, code] if flagged == function | 0x80 => Some(code.into()),
        _ => None,
    }
}
