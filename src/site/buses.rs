//! Checks the site file's buses.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use super::file::{BusEntry, SiteFile};
use super::findings::Findings;
use crate::bus::{Endpoint, Hello, Settings, Timing};
use crate::input::{Document, FileError, Span};
use crate::net::{self, Networks};
use crate::point::check_name;
use crate::protocol::Line;
use crate::serial::Rs485;
use crate::serial::place_of;

const MAX_BUSES: usize = 2000;

pub struct SiteBus {
    pub settings: Settings,
    /// Where its port leads, with links followed.
    pub place: String,
}

impl SiteBus {
    /// Its name and where its port leads, if that is a serial port.
    pub(super) fn serial_port(&self) -> Option<(&str, &Path)> {
        match &self.settings.endpoint {
            Endpoint::Serial(_) => Some((&self.settings.name, self.place.as_ref())),
            _ => None,
        }
    }
}

pub fn check(
    document: &Document,
    folder: &Path,
    file: &SiteFile,
    findings: &mut Findings,
) -> Result<Vec<SiteBus>, FileError> {
    if file.buses.len() > MAX_BUSES {
        return Err(document.error(&["buses"], format!("a site has at most {MAX_BUSES} buses")));
    }
    let mut buses: Vec<SiteBus> = Vec::new();
    let mut places: HashMap<String, &str> = HashMap::new();
    for (name, entry) in &file.buses {
        let table = Table { document, name, entry };
        if findings.is_spoiled(&["buses", name]) {
            continue;
        }
        let Some(settings) = table.check(folder, findings) else { continue };
        if let Some(why) = buses.iter().find_map(|other| clash(&settings.endpoint, &other.settings))
        {
            findings.add(table.error("port", why));
            continue;
        }
        let place = match &settings.endpoint {
            Endpoint::Serial(path) => place_of(path).display().to_string(),
            other => other.identity(),
        };
        if let Some(other) =
            places.insert(place.clone(), name).filter(|_| settings.endpoint.is_line())
        {
            let why = format!(
                "its port and that of bus {other:?} both lead to {place}, so only one of them can open it; put all its devices on one bus"
            );
            findings.warnings.push(table.error("port", why).to_string());
        }
        buses.push(SiteBus { settings, place });
    }
    Ok(buses)
}

/// A Modbus TCP device takes several connections; a line has one master.
fn clash(endpoint: &Endpoint, other: &Settings) -> Option<String> {
    let name = &other.name;
    match (endpoint, &other.endpoint) {
        (Endpoint::Listen(own), Endpoint::Listen(its))
            if own.listen.port() == its.listen.port() =>
        {
            let is_distinct = own
                .hello
                .as_ref()
                .zip(its.hello.as_ref())
                .is_some_and(|(own, its)| !own.overlaps(its));
            if own.listen == its.listen {
                (!is_distinct).then(|| format!("bus {name:?} listens here too; give each its own \"hello\", neither being the start of the other"))
            } else {
                (own.listen.ip().is_unspecified() || its.listen.ip().is_unspecified())
                    .then(|| format!("bus {name:?} listens on this port too; give both the same address, or another port"))
            }
        }
        (own, its) => (own.is_line() && own == its)
            .then(|| format!("bus {name:?} has this port too; put all its devices on one bus")),
    }
}

struct Table<'a> {
    document: &'a Document<'a>,
    name: &'a str,
    entry: &'a BusEntry,
}

impl Table<'_> {
    fn error(&self, key: &str, message: impl AsRef<str>) -> FileError {
        self.document
            .error(&["buses", self.name, key], format!("bus {:?}: {}", self.name, message.as_ref()))
    }

    fn time(
        &self,
        key: &str,
        span: Option<Span>,
        most: Duration,
        in_words: &str,
    ) -> Result<Option<Duration>, FileError> {
        match span.map(|span| span.0) {
            Some(time) if time > most => {
                Err(self.error(key, format!("{key:?} is at most {in_words}")))
            }
            time => Ok(time),
        }
    }

    fn check(&self, folder: &Path, findings: &mut Findings) -> Option<Settings> {
        let entry = self.entry;
        findings.note(check_name(self.name).map_err(|message| self.error("", message)));
        let endpoint = findings.note(self.endpoint(folder));
        let baud = entry.baud.map(Line::check_baud).transpose();
        let baud = findings.note(baud.map_err(|message| self.error("baud", message)));
        let pause = findings.note(self.time("pause", entry.pause, Duration::from_secs(2), "2 s"));
        let connect_delay = findings.note(self.time(
            "connect_delay",
            entry.connect_delay,
            Duration::from_secs(30),
            "30 s",
        ));
        let delays = [entry.rs485_delay_before, entry.rs485_delay_after].map(|span| Some(span?.0));
        let rs485 = Rs485::from_keys(entry.rs485, entry.rs485_invert, delays);
        let rs485 = findings.note(rs485.map_err(|(key, message)| self.error(key, message)));
        let endpoint = endpoint?;
        if entry.rs485 && !matches!(endpoint, Endpoint::Serial(_)) {
            findings.add(self.error("rs485", "\"rs485\" is for a serial port; remove it"));
        }
        let (_, pause, connect_delay, rs485) =
            (baud?, pause?.unwrap_or_default(), connect_delay?, rs485?);
        let timing = Timing {
            pause,
            connect_delay: connect_delay.unwrap_or(pause),
            before_sending: Duration::from_millis(rs485.unwrap_or_default().delay_before_ms.into()),
        };
        Some(Settings { name: self.name.to_owned(), endpoint, timing, rs485 })
    }

    fn endpoint(&self, folder: &Path) -> Result<Endpoint, FileError> {
        let BusEntry { port, allow_from, hello, .. } = self.entry;
        let mut endpoint =
            Endpoint::parse(port, folder).map_err(|message| self.error("port", message))?;
        let Endpoint::Listen(caller) = &mut endpoint else {
            return match hello
                .as_ref()
                .map(|_| "hello")
                .or(allow_from.as_ref().map(|_| "allow_from"))
            {
                Some(key) => {
                    Err(self.error(key, format!("{key:?} is for a listen:// port; remove it")))
                }
                None => Ok(endpoint),
            };
        };
        if allow_from.as_ref().is_some_and(Vec::is_empty) {
            return Err(self.error(
                "allow_from",
                "an empty \"allow_from\" lets nobody in; list its device server",
            ));
        }
        let networks = |items: &Vec<String>| {
            Networks::parse(self.document, &["buses", self.name, "allow_from"], items)
        };
        caller.allow_from = allow_from.as_ref().map(networks).transpose()?;
        caller.hello = hello
            .as_deref()
            .map(Hello::parse)
            .transpose()
            .map_err(|why| self.error("hello", why))?;
        if hello.is_none() && allow_from.is_none() && !net::is_loopback(caller.listen.ip()) {
            let why = "whoever reaches this port could pass for its devices; add \"allow_from\", \"hello\" or both";
            return Err(self.error("port", why));
        }
        Ok(endpoint)
    }
}
