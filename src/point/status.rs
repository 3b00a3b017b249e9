//! How the buses are doing.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::broadcast;

/// The upper bounds of the latency histogram, in seconds.
pub const LATENCY_BUCKETS: [f64; 10] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5];

pub struct BusStatus {
    pub name: String,
    pub port: String,
    pub counters: Mutex<BusCounters>,
    /// Live traffic. Frames are explained only while someone subscribes.
    pub frames: broadcast::Sender<Arc<Frame>>,
}

impl BusStatus {
    pub fn new(name: String, port: String) -> Arc<Self> {
        let frames = broadcast::Sender::new(64);
        Arc::new(Self { name, port, counters: Mutex::default(), frames })
    }
}

/// Totals since the bus started. Take the difference of two copies for a rate.
#[derive(Clone, Debug, Default)]
pub struct BusCounters {
    pub open: bool,
    /// Why the port is not open.
    pub port_error: Option<String>,
    pub exchanges: u64,
    /// Exchanges that got nothing but, at most, their own echo.
    pub timeouts: u64,
    pub bad_checksums: u64,
    /// Exchanges that got bytes, but no whole reply that fits the request.
    pub garbled: u64,
    /// Requests that the device turned down. These are replies, not failures.
    pub refusals: u64,
    /// Times that the port was lost or could not be opened.
    pub port_errors: u64,
    /// Polls that began a whole period late or more.
    pub overruns: u64,
    /// How long the bus was taken, with time-outs and the quiet after them.
    pub busy: Duration,
    /// Replies by the first of [`LATENCY_BUCKETS`] that holds them; the last entry is the rest.
    pub latency: [u64; LATENCY_BUCKETS.len() + 1],
    pub latency_sum: Duration,
    /// By when the bus's task must have run again. A time long past means that it is stuck.
    pub due_by: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    Sent,
    Received,
}

/// A request, or all that came in answer to it.
#[derive(Clone, Debug)]
pub struct Frame {
    pub time: SystemTime,
    pub direction: Direction,
    pub device: String,
    /// Empty after a time-out.
    pub bytes: Vec<u8>,
    /// What it is, such as `read status`, or what was wrong with it.
    pub summary: String,
    pub ok: bool,
    /// Its parts and values, each as a name and a text.
    pub fields: Vec<(String, String)>,
}
