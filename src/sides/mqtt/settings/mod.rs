//! The site file's `[mqtt]` and `[uplinks.NAME]` tables.

mod connection;
mod formats;
mod pace;
#[cfg(test)]
mod tests;
mod tls;
mod trust;
mod url;

use std::fmt;
use std::path::PathBuf;

use indexmap::IndexMap;

pub use self::connection::{Connection, Secret, Version};
pub use self::pace::{Pace, Rule};
pub use self::url::Proxy;
use super::format;
use crate::input::{FileError, Size, Span};
use crate::point::check_name;
use crate::sides;

/// The smallest `store_limit`.
const LEAST_STORE: u64 = 256 << 10;

/// The uplink to an MQTT broker.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "Mqtt"))]
#[serde(deny_unknown_fields, expecting = "a table for each broker ([mqtt], then [uplinks.NAME])")]
pub struct Table {
    /// `mqtt://host:1883`, `mqtts://host:8883`, `ws://host/mqtt`, `wss://host/mqtt`, or
    /// `embedded://127.0.0.1:1883` to be the broker.
    url: String,
    /// The version of MQTT. Default: `"3.1.1"`.
    #[serde(default)]
    version: Version,
    /// An HTTP proxy that takes CONNECT, such as `http://proxy:3128` or `http://user:password@proxy:3128`.
    proxy: Option<String>,
    /// The topics and payloads. Default: `state`.
    #[serde(default)]
    format: format::Name,
    /// For the format `template`.
    template: Option<format::template::Table>,
    /// For the format `sparkplug`: the group id. Default: `coldbridge`.
    group: Option<String>,
    /// For the format `sparkplug`: the id of the host application to wait for. Default: none.
    primary_host: Option<String>,
    /// The user name for the broker. The embedded broker asks its clients for it.
    username: Option<String>,
    /// The password for the broker. The embedded broker asks its clients for it.
    password: Option<String>,
    /// A file that holds the password, in place of `password`.
    password_file: Option<PathBuf>,
    /// A PEM file of the authorities to trust, or of the broker's own certificate. Default: those of the system.
    ca_file: Option<PathBuf>,
    /// A PEM file with the client certificate, and after it any intermediate ones.
    cert_file: Option<PathBuf>,
    /// A PEM file with the client certificate's key, not encrypted.
    key_file: Option<PathBuf>,
    /// The protocol name to give in the TLS handshake, for a broker on port 443.
    alpn: Option<String>,
    /// Default: `coldbridge-<name>`.
    client_id: Option<String>,
    /// What every topic starts with. Default: `coldbridge/<name>`.
    prefix: Option<String>,
    /// Whether commands are carried out. Default: true.
    allow_writes: Option<bool>,
    /// Whether a command without `expires` is refused, so that a replay cannot run. Default: false.
    #[serde(default)]
    require_expires: bool,
    /// 0 or 1. Default: 1.
    #[cfg_attr(test, schemars(range(max = 1)))]
    qos: Option<u8>,
    /// Whether status, meta and state are retained. Default: true.
    retain: Option<bool>,
    /// How long the link may be silent before it is tested. Default: `30s`.
    keep_alive: Option<Span>,
    /// How many messages may wait for their acknowledgement. Default: 100.
    #[cfg_attr(test, schemars(range(min = 1, max = 10_000)))]
    max_in_flight: Option<u16>,
    /// How many messages may be sent in a second. Default: no limit.
    #[cfg_attr(test, schemars(range(min = 1, max = 1000)))]
    max_rate: Option<u16>,
    /// How often a state is sent while nothing changes. Default: `1min`.
    heartbeat: Option<Span>,
    /// The least time from a device's state to the next one that only a changed value causes.
    min_interval: Option<Span>,
    /// Deadbands and least intervals, by device (or `"*"` for all) and point.
    #[serde(default)]
    points: IndexMap<String, IndexMap<String, pace::Table>>,
    /// The most disk space that undelivered states and events take. Default: `64MiB`.
    store_limit: Option<Size>,
    /// Whether the devices are announced to Home Assistant. Default: false.
    #[serde(default)]
    home_assistant: bool,
    /// Home Assistant's discovery prefix. Default: `homeassistant`.
    home_assistant_prefix: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The site's name.
    pub name: String,
    /// Its name under `uplinks`, or `None` for `[mqtt]`.
    pub uplink: Option<String>,
    pub connection: Connection,
    pub format: format::Settings,
    pub require_expires: bool,
    pub allow_writes: bool,
    pub pace: Pace,
    pub state_dir: PathBuf,
    pub store_limit: u64,
    /// The discovery prefix, if discovery is on.
    pub home_assistant: Option<String>,
}

impl Settings {
    /// What its files in `state_dir` are called. No name holds an `@`.
    pub fn store_name(&self) -> String {
        match &self.uplink {
            Some(uplink) => format!("mqtt-{}@{uplink}", self.name),
            None => format!("mqtt-{}", self.name),
        }
    }

    /// These settings, less the rights that `new` takes away.
    #[cfg(feature = "embedded-broker")]
    pub fn narrowed_by(&self, new: &Self) -> Self {
        let mut narrowed = self.clone();
        narrowed.allow_writes &= new.allow_writes;
        narrowed.require_expires |= new.require_expires;
        if self.connection.embedded.is_some() && new.connection.password.is_some() {
            narrowed.connection.username.clone_from(&new.connection.username);
            narrowed.connection.password.clone_from(&new.connection.password);
        }
        narrowed
    }

    /// The key in which it would get in the way of another uplink, and why.
    fn clash(&self, other: &Self) -> Option<(&'static str, &'static str)> {
        let (ours, theirs) = (&self.connection, &other.connection);
        if (&ours.host, ours.port) != (&theirs.host, theirs.port) {
            None
        } else if ours.embedded.is_some() && theirs.embedded.is_some() {
            Some(("url", "is an embedded broker on this port too; choose another port"))
        } else if (&ours.client_id, &ours.username) == (&theirs.client_id, &theirs.username) {
            Some((
                "client_id",
                "has the same one on this broker, and they would push each other off",
            ))
        } else if ours.username == theirs.username
            && ours.prefix == theirs.prefix
            && self.format.has_prefix()
            && other.format.has_prefix()
        {
            Some(("prefix", "has the same one on this broker, and each command would run twice"))
        } else if ours.username == theirs.username
            && !self.format.has_prefix()
            && self.format == other.format
        {
            Some(("format", "sends the same to this broker, and each command would run twice"))
        } else {
            None
        }
    }
}

/// The site, and the place in its file of the table that is being checked.
pub struct Context<'a> {
    site: &'a sides::Context<'a>,
    uplink: Option<&'a str>,
}

impl<'a> std::ops::Deref for Context<'a> {
    type Target = sides::Context<'a>;

    fn deref(&self) -> &Self::Target {
        self.site
    }
}

impl<'a> Context<'a> {
    /// The way from the top of the file to these keys of the table.
    pub fn path<'k>(&self, keys: &[&'k str]) -> Vec<&'k str>
    where
        'a: 'k,
    {
        let table = self.uplink.map_or(vec!["mqtt"], |name| vec!["uplinks", name]);
        [&table[..], keys].concat()
    }

    pub fn error(&self, keys: &[&str], message: impl Into<String>) -> FileError {
        self.document.error(&self.path(keys), message)
    }
}

/// `[mqtt]`, which has no name, and every `[uplinks.NAME]`.
pub struct Tables(Vec<(Option<String>, Table)>);

impl Tables {
    /// Gives `None` if the site has none of them.
    pub fn of(mqtt: Option<Table>, uplinks: IndexMap<String, Table>) -> Option<Self> {
        let named = uplinks.into_iter().map(|(name, table)| (Some(name), table));
        let all: Vec<_> = mqtt.into_iter().map(|table| (None, table)).chain(named).collect();
        (!all.is_empty()).then_some(Self(all))
    }

    /// Names the first mistake of each.
    pub fn check(self, site: &sides::Context) -> Result<Vec<Settings>, Vec<FileError>> {
        let (mut all, mut mistakes) = (Vec::new(), Vec::new());
        for (name, table) in &self.0 {
            match table.check_beside(&all, &Context { site, uplink: name.as_deref() }) {
                Ok(settings) => all.push(settings),
                Err(mistake) => mistakes.push(mistake),
            }
        }
        if mistakes.is_empty() { Ok(all) } else { Err(mistakes) }
    }
}

/// An error at one key of the table.
pub fn mistake(context: &Context, key: &str, message: impl fmt::Display) -> FileError {
    context.error(&[key], format!("{key:?}: {message}"))
}

impl Table {
    fn check_beside(&self, others: &[Settings], context: &Context) -> Result<Settings, FileError> {
        context.uplink.map(check_name).transpose().map_err(|why| context.error(&[], why))?;
        let settings = self.check(context)?;
        for other in others {
            if let Some((key, why)) = settings.clash(other) {
                let table =
                    other.uplink.as_ref().map_or("mqtt".into(), |name| format!("uplinks.{name}"));
                return Err(mistake(context, key, format!("[{table}] {why}")));
            }
        }
        Ok(settings)
    }

    fn check(&self, context: &Context) -> Result<Settings, FileError> {
        let connection = self.connection(context)?;
        let store_limit = self.store_limit.map_or(64 << 20, |size| size.0);
        if store_limit < LEAST_STORE {
            return Err(mistake(context, "store_limit", "give at least \"256KiB\""));
        }
        let discovery = self.home_assistant_prefix.as_deref().unwrap_or("homeassistant");
        let discovery = prefix(context, "home_assistant_prefix", discovery)?;
        if self.home_assistant && !connection.retain {
            let message = "Home Assistant needs retained topics; remove \"retain = false\"";
            return Err(mistake(context, "home_assistant", message));
        }
        let format = self.format(context)?;
        if self.home_assistant && format != format::Settings::State {
            let message = "Home Assistant needs the format \"state\"; give it an uplink of its own";
            return Err(mistake(context, "home_assistant", message));
        }
        Ok(Settings {
            uplink: context.uplink.map(str::to_owned),
            format,
            require_expires: self.require_expires,
            name: context.name.to_owned(),
            connection,
            allow_writes: self.allow_writes.unwrap_or(true),
            pace: Pace::check(self, context)?,
            state_dir: context.state_dir.to_owned(),
            store_limit,
            home_assistant: self.home_assistant.then_some(discovery),
        })
    }
}

/// Checks text for which a broker would otherwise drop the connection.
fn plain(context: &Context, key: &str, text: &str) -> Result<(), FileError> {
    if text.is_empty() || text.len() > 1024 || text.contains(char::is_control) {
        return Err(mistake(context, key, "give 1 to 1024 bytes without control characters"));
    }
    Ok(())
}

fn prefix(context: &Context, key: &str, text: &str) -> Result<String, FileError> {
    let text = text.trim_end_matches('/');
    plain(context, key, text)?;
    if text.contains(['+', '#']) {
        return Err(mistake(context, key, "a topic cannot hold \"+\" or \"#\"; remove it"));
    }
    Ok(text.to_owned())
}

#[cfg(test)]
impl Settings {
    /// Checks the lines of an `[mqtt]` table for a site "plant" with the fixture's devices a and b.
    pub fn of(lines: &str, folder: &std::path::Path) -> Result<Self, FileError> {
        Ok(Self::all_of(&format!("[mqtt]\n{lines}"), folder)?.remove(0))
    }

    /// The same for whole tables.
    pub fn all_of(text: &str, folder: &std::path::Path) -> Result<Vec<Self>, FileError> {
        use crate::point::fixture;

        #[derive(serde::Deserialize)]
        struct File {
            mqtt: Option<Table>,
            #[serde(default)]
            uplinks: IndexMap<String, Table>,
        }
        let document = crate::input::Document::parse("site.toml", text)?;
        let devices =
            [("a", 1), ("b", 2)].map(|(n, unit)| (fixture::info(n, unit), fixture::model()));
        let file = document.deserialize::<File>()?;
        let Some(tables) = Tables::of(file.mqtt, file.uplinks) else { return Ok(Vec::new()) };
        let context = sides::Context::of(&document, folder, &devices);
        tables.check(&context).map_err(|mut mistakes| mistakes.remove(0))
    }
}
