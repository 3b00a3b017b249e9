//! `/metrics`, in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use indexmap::IndexMap;

use super::Web;
use crate::point::{BusCounters, Device, Figure, LATENCY_BUCKETS, SideStatus};

pub async fn serve(State(web): State<Arc<Web>>) -> impl IntoResponse {
    let mut out = Metrics::default();
    let (settings, roster) = (web.settings(), web.plant.roster());
    out.gauge("info", "The site's name and the program's version.");
    out.add(&[("site", &settings.name), ("version", env!("CARGO_PKG_VERSION"))], 1);
    out.gauge("uptime_seconds", "Time since the bridge started.");
    out.add(&[], web.plant.started.elapsed().as_secs());
    out.gauge("healthy", "0 while a bus is stuck.");
    out.add(&[], u8::from(web.plant.stuck_bus(Instant::now()).is_none()));
    out.gauge("modbus_clients", "Connected Modbus TCP clients.");
    out.add(&[], web.plant.board.clients_of("modbus").len());
    buses(&mut out, &web);
    devices(&mut out, &roster.devices);
    sides(&mut out, &web.plant.board.statuses());
    if settings.point_metrics {
        points(&mut out, &roster.devices).await;
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.text)
}

fn buses(out: &mut Metrics, web: &Web) {
    let roster = web.plant.roster();
    let buses: Vec<_> = roster.buses.iter().map(|bus| (bus, bus.counters.lock().clone())).collect();
    let each = |out: &mut Metrics, value: fn(&BusCounters) -> f64| {
        buses.iter().for_each(|(bus, counters)| out.add(&[("bus", &bus.name)], value(counters)));
    };
    out.gauge("bus_open", "Whether the port is open.");
    each(out, |c| u8::from(c.open).into());
    out.counter("bus_exchanges_total", "Requests sent.");
    each(out, |c| c.exchanges as f64);
    out.counter("bus_refusals_total", "Requests that a device turned down.");
    each(out, |c| c.refusals as f64);
    out.counter("bus_poll_overruns_total", "Polls that began a whole period late or more.");
    each(out, |c| c.overruns as f64);
    out.counter("bus_busy_seconds_total", "Time that the bus was taken. Its rate is the load.");
    each(out, |c| c.busy.as_secs_f64());

    out.gauge("bus_load_ratio", "The share of about the last minute that the bus was taken.");
    for (bus, counters) in &buses {
        out.add(&[("bus", &bus.name)], web.rates.recent(bus, counters, Instant::now()).load);
    }
    out.counter("bus_errors_total", "Failed exchanges and port errors, by kind.");
    for (bus, counters) in &buses {
        for (kind, count) in [
            ("timeout", counters.timeouts),
            ("checksum", counters.bad_checksums),
            ("garbled", counters.garbled),
            ("port", counters.port_errors),
        ] {
            out.add(&[("bus", &bus.name), ("kind", kind)], count);
        }
    }
    out.family("bus_latency_seconds", "histogram", "Time from a request to its reply.");
    for (bus, counters) in &buses {
        let bus = ("bus", bus.name.as_str());
        let bounds = LATENCY_BUCKETS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut replies = 0;
        for (bound, count) in bounds.zip(counters.latency) {
            replies += count;
            out.add_part("_bucket", &[bus, ("le", &bound)], replies);
        }
        out.add_part("_sum", &[bus], counters.latency_sum.as_secs_f64());
        out.add_part("_count", &[bus], replies);
    }
}

fn devices(out: &mut Metrics, devices: &[Arc<Device>]) {
    let each = |out: &mut Metrics, value: fn(&Device) -> Option<f64>| {
        for device in devices {
            let labels = [("device", device.info.name.as_str()), ("bus", &device.info.bus)];
            value(device).into_iter().for_each(|value| out.add(&labels, value));
        }
    };
    out.gauge("device_online", "Whether the device answers.");
    each(out, |device| Some(u8::from(device.state().online()).into()));
    out.gauge("device_active_alarms", "Alarms that stand.");
    each(out, |device| Some(device.state().active_alarms.into()));
    out.gauge("device_last_reply_age_seconds", "Time since the device's last good reply.");
    each(out, |device| Some(device.state().last_reply?.elapsed().as_secs_f64()));
}

/// Several sides may keep the same figure, and a family's samples must stand together.
fn sides(out: &mut Metrics, sides: &[SideStatus]) {
    out.gauge("side_up", "Whether a side's server listens, or its connection stands.");
    sides.iter().for_each(|side| out.add(&[("side", &side.name)], u8::from(side.up)));
    out.gauge("side_problems", "How many problems the page shows for it.");
    sides.iter().for_each(|side| out.add(&[("side", &side.name)], side.problems.len()));
    let mut families: IndexMap<&str, Vec<(&Figure, &SideStatus, u64)>> = IndexMap::new();
    for side in sides {
        for (figure, value) in &side.figures {
            families.entry(figure.metric).or_default().push((figure, side, *value));
        }
    }
    for (name, samples) in families {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        out.family(name, kind, samples[0].0.help);
        for (_, side, value) in samples {
            let labels: Vec<_> = side.labels.iter().map(|(name, text)| (*name, &**text)).collect();
            out.add(&labels, value);
        }
    }
}

async fn points(out: &mut Metrics, devices: &[Arc<Device>]) {
    let mut qualities = Metrics::default();
    out.gauge("point_value", "A good point's value: 0 or 1 for a bool, the code for an enum.");
    qualities.gauge("point_quality", "0 good, 1 waiting, 2 stale, 3 fault, 4 absent.");
    for device in devices {
        for (def, sample) in device.model.points.iter().zip(&device.state().samples) {
            let unit = def.unit.as_deref().unwrap_or_default();
            let labels = [("device", &*device.info.name), ("point", &def.name), ("unit", unit)];
            if let Some(value) = sample.value().and_then(|value| def.kind.to_f64(value)) {
                out.add(&labels, value);
            }
            qualities.add(&labels[..2], sample.quality() as u8);
        }
        // A large site takes long to render, and the buses share this thread.
        tokio::task::yield_now().await;
    }
    out.text += &qualities.text;
}

/// The text so far, and the family that samples are being added to. Writing to a `String` cannot
/// fail.
#[derive(Default)]
struct Metrics {
    text: String,
    family: &'static str,
}

impl Metrics {
    fn gauge(&mut self, name: &'static str, help: &str) {
        self.family(name, "gauge", help);
    }

    fn counter(&mut self, name: &'static str, help: &str) {
        self.family(name, "counter", help);
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) {
        self.family = name;
        let _ = writeln!(self.text, "# HELP coldbridge_{name} {help}");
        let _ = writeln!(self.text, "# TYPE coldbridge_{name} {kind}");
    }

    fn add(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.add_part("", labels, value);
    }

    fn add_part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.text, "coldbridge_{}{suffix}", self.family);
        for (at, (name, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let _ = write!(self.text, "{}{name}=\"{text}\"", if at == 0 { '{' } else { ',' });
        }
        let _ = writeln!(self.text, "{} {value}", if labels.is_empty() { "" } else { "}" });
    }
}
