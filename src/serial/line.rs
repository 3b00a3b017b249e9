//! A serial line's settings, and how long bytes take on it.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    pub baud: u32,
    pub format: CharFormat,
}

/// Data bits, parity and stop bits, written like `8N1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(with = "String"))]
#[serde(try_from = "String")]
pub struct CharFormat {
    pub data_bits: u8,
    pub parity: Parity,
    pub stop_bits: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

impl Line {
    pub const DEFAULT: Self = Self {
        baud: 9600,
        format: CharFormat { data_bits: 8, parity: Parity::None, stop_bits: 1 },
    };

    pub fn check_baud(baud: u32) -> Result<u32, String> {
        match baud {
            50..=4_000_000 => Ok(baud),
            _ => Err(format!("{baud} is no baud rate; use 50 to 4000000, such as 9600")),
        }
    }

    pub fn time_for(self, bytes: usize) -> Duration {
        let CharFormat { data_bits, parity, stop_bits } = self.format;
        let bits = 1 + data_bits + u8::from(parity != Parity::None) + stop_bits;
        Duration::from_nanos(bytes as u64 * u64::from(bits) * 1_000_000_000 / u64::from(self.baud))
    }

    /// The silence between frames: Modbus RTU's 3.5 characters, and at least its 1.75 ms.
    pub fn frame_gap(self) -> Duration {
        (self.time_for(7) / 2).max(Duration::from_micros(1750))
    }
}

impl FromStr for CharFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (data, parity, stop) = match *text.to_ascii_uppercase().as_bytes() {
            [data @ b'7'..=b'8', b'N', stop @ b'1'..=b'2'] => (data, Parity::None, stop),
            [data @ b'7'..=b'8', b'E', stop @ b'1'..=b'2'] => (data, Parity::Even, stop),
            [data @ b'7'..=b'8', b'O', stop @ b'1'..=b'2'] => (data, Parity::Odd, stop),
            _ => {
                return Err(format!(
                    "{text:?} is no format; write 7 or 8 data bits, parity N, E or O, and 1 or 2 stop bits, like \"8N1\""
                ));
            }
        };
        Ok(Self { data_bits: data - b'0', parity, stop_bits: stop - b'0' })
    }
}

impl TryFrom<String> for CharFormat {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for CharFormat {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parity = match self.parity {
            Parity::None => 'N',
            Parity::Even => 'E',
            Parity::Odd => 'O',
        };
        write!(out, "{}{parity}{}", self.data_bits, self.stop_bits)
    }
}
