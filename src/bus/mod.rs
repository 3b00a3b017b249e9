//! One task owns one port, and polls and commands the devices on it.
//!
//! All the deciding is done by [`master`], plain logic that is handed the time and the bytes.
//! The task only moves those between it and the port.

mod master;
mod plan;
mod port;
mod task;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use master::slack;
pub use plan::{DEFAULT_STALE_AFTER, Tuning, plan};
#[cfg(test)]
pub use port::piped;
pub use port::{Endpoint, Hello};
pub use task::Bus;

use crate::held::Owner;
use crate::mapping::Adapter;
use crate::point::{Device, Value};
use crate::protocol::{Envelope, Line};
use crate::serial::Rs485;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);

/// Held values by their point.
pub type Held = BTreeMap<usize, Value>;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub name: String,
    pub endpoint: Endpoint,
    pub timing: Timing,
    pub rs485: Option<Rs485>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    /// Silence before each request, where the usual gap between frames is too short.
    pub pause: Duration,
    /// From opening the port to the first request.
    pub connect_delay: Duration,
    /// From handing a request to the port to its first byte.
    pub before_sending: Duration,
}

impl Timing {
    pub fn silence_before(&self, station: &Station) -> Duration {
        self.silence_for(&station.adapter, &station.envelope, station.line)
    }

    /// How long the line must have been silent before a request to such a device.
    pub fn silence_for(&self, adapter: &Adapter, envelope: &Envelope, line: Line) -> Duration {
        let gap = if envelope.on_a_line() { line.frame_gap() } else { Duration::ZERO };
        gap.max(self.pause).max(adapter.pause)
    }
}

/// A device as its bus sees it.
#[derive(Clone)]
pub struct Station {
    pub device: Arc<Device>,
    pub adapter: Arc<Adapter>,
    pub envelope: Arc<Envelope>,
    pub line: Line,
    pub timeout: Duration,
    /// How often an unanswered read is repeated before it counts as failed.
    pub retries: u8,
    pub tuning: Tuning,
    /// The held values that apply until one is written.
    pub initial: Held,
    /// Who keeps the held values that have been written. Without one they last as long as the bus.
    pub owner: Option<Arc<Owner>>,
}

impl Station {
    /// With its mapping's settings.
    pub fn new(device: Arc<Device>, adapter: Arc<Adapter>) -> Self {
        Self {
            device,
            envelope: adapter.envelope.clone(),
            line: adapter.line,
            timeout: adapter.timeout.unwrap_or(DEFAULT_TIMEOUT),
            adapter,
            retries: 0,
            tuning: Tuning::default(),
            initial: Held::new(),
            owner: None,
        }
    }
}
