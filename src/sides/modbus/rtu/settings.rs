//! The `serial` key of the site file's `[modbus]` table.

use std::path::PathBuf;
use std::time::Duration;

use crate::input::{FileError, Span};
use crate::serial::{CharFormat, Line, Parity, Rs485};
use crate::sides::Context;

/// The default of the Modbus serial line specification.
const DEFAULT_LINE: Line =
    Line { baud: 19_200, format: CharFormat { data_bits: 8, parity: Parity::Even, stop_bits: 1 } };

/// A serial port on which the register map is served as Modbus RTU.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "ModbusSerial"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// The port's path. No bus may use it.
    port: PathBuf,
    /// Default: 19200.
    baud: Option<u32>,
    /// Data bits, parity and stop bits. Default: "8E1".
    format: Option<CharFormat>,
    /// Let the line's master write.
    #[serde(default)]
    allow_writes: bool,
    /// The master's time-out. A write's reply that is later is not sent. Default: no limit.
    reply_within: Option<Span>,
    /// Whether the adapter hears its own bytes. Default: learned from the first replies.
    echo: Option<bool>,
    /// Let the kernel switch the transceiver by RTS.
    #[serde(default)]
    rs485: bool,
    /// RTS is low while sending, instead of high.
    #[serde(default)]
    rs485_invert: bool,
    /// From switching to the first byte, up to 100 ms.
    rs485_delay_before: Option<Span>,
    /// From the last byte to switching back, up to 100 ms.
    rs485_delay_after: Option<Span>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub port: PathBuf,
    pub line: Line,
    pub rs485: Option<Rs485>,
    pub allow_writes: bool,
    pub reply_within: Option<Duration>,
    pub echo: Option<bool>,
}

impl Table {
    pub fn check(&self, context: &Context) -> Result<Settings, FileError> {
        let error =
            |key, message: &str| context.document.error(&["modbus", "serial", key], message);
        let port = self.port.to_string_lossy();
        if port.trim().is_empty() || port.contains("://") {
            let message = "\"port\" is a serial port's path, such as \"/dev/ttyS1\"; for RTU frames over TCP, set \"listen_rtu\"";
            return Err(error("port", message));
        }
        let port = context.folder.join(&self.port);
        let place = crate::serial::place_of(&port);
        if let Some((bus, _)) = context.serial_ports.iter().find(|(_, taken)| *taken == place) {
            let message = format!(
                "bus {bus:?} has this port too; serving Modbus RTU needs a port of its own"
            );
            return Err(error("port", &message));
        }
        let baud = Line::check_baud(self.baud.unwrap_or(DEFAULT_LINE.baud));
        let line = Line {
            baud: baud.map_err(|why| error("baud", &why))?,
            format: self.format.unwrap_or(DEFAULT_LINE.format),
        };
        if line.format.data_bits != 8 {
            return Err(error("format", "Modbus RTU needs 8 data bits, as in \"8E1\""));
        }
        let delays = [self.rs485_delay_before, self.rs485_delay_after].map(|delay| Some(delay?.0));
        let rs485 = Rs485::from_keys(self.rs485, self.rs485_invert, delays);
        Ok(Settings {
            port,
            line,
            rs485: rs485.map_err(|(key, why)| error(key, &why))?,
            allow_writes: self.allow_writes,
            reply_within: self.reply_within.map(|span| span.0).filter(|time| !time.is_zero()),
            echo: self.echo,
        })
    }
}
