//! The bridge itself: its buses and its sides.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use serde::Serialize;

use super::side::{Client, Side, Uplink};
use super::{age, timestamp};
use crate::point::{self, BusCounters, BusStatus};
use crate::sides::web::Web;
use crate::sides::web::rates::{Counts, Hint, Recent};

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Status {
    /// The site's name.
    name: String,
    version: &'static str,
    /// The bridge's clock.
    #[cfg_attr(test, schemars(extend("format" = "date-time")))]
    time: String,
    /// Seconds since the bridge started.
    uptime: f64,
    /// False while a bus is stuck, as at /healthz.
    healthy: bool,
    /// Whether this API takes writes.
    allow_writes: bool,
    buses: Vec<Bus>,
    /// The servers and uplinks that are on.
    sides: Vec<Side>,
    /// The files under /api/v1/downloads/.
    downloads: Vec<Download>,
    /// The side `mqtt` in short, or null while it is off.
    uplink: Option<Uplink>,
    /// The connected Modbus TCP clients.
    clients: Vec<Client>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Bus {
    name: String,
    port: String,
    open: bool,
    /// Why the port is not open.
    port_error: Option<String>,
    recent: Recent,
    /// Since the bus started.
    total: Counts,
    hints: Vec<Hint>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Download {
    file: &'static str,
    label: &'static str,
    label_zh: &'static str,
}

impl Status {
    pub(in crate::sides::web) fn of(web: &Web) -> Self {
        let (plant, settings, now) = (&web.plant, web.settings(), Instant::now());
        let bus = |bus: &Arc<BusStatus>| {
            let counters = bus.counters.lock().clone();
            let recent = web.rates.recent(bus, &counters, now);
            Bus {
                name: bus.name.clone(),
                port: bus.port.clone(),
                total: Counts::between(&BusCounters::default(), &counters),
                hints: recent.hints(&counters),
                recent,
                open: counters.open,
                port_error: counters.port_error,
            }
        };
        let download = |download: &point::Download| Download {
            file: download.file,
            label: download.label[0],
            label_zh: download.label[1],
        };
        let sides = plant.board.statuses();
        Self {
            name: settings.name.clone(),
            version: env!("CARGO_PKG_VERSION"),
            time: timestamp(SystemTime::now()),
            uptime: age(plant.started),
            healthy: plant.stuck_bus(now).is_none(),
            allow_writes: settings.allow_writes,
            buses: plant.roster().buses.iter().map(bus).collect(),
            uplink: sides.iter().find(|side| side.name == "mqtt").map(Uplink::of),
            clients: plant.board.clients_of("modbus").iter().map(Client::of).collect(),
            sides: sides.into_iter().map(Side::of).collect(),
            downloads: plant.board.downloads.lock().iter().map(download).collect(),
        }
    }
}
