//! The keys that say how the broker is reached and spoken to.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use super::tls::Tls;
use super::url::{Proxy, Scheme, Url};
use super::{Context, Table, mistake, plain, prefix};
use crate::input::{FileError, text};

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttVersion"))]
pub enum Version {
    #[default]
    #[serde(rename = "3.1.1")]
    V3,
    #[serde(rename = "5", alias = "5.0")]
    V5,
}

/// All that cannot change without connecting anew.
#[derive(Clone, Debug, PartialEq)]
pub struct Connection {
    /// As it is shown to people. It never holds credentials.
    pub url: String,
    pub host: String,
    pub port: u16,
    /// Where the embedded broker listens.
    pub embedded: Option<SocketAddr>,
    pub tls: Option<Tls>,
    /// The whole address of a WebSocket, whose query may hold a token.
    pub websocket: Option<Secret>,
    pub proxy: Option<Proxy>,
    pub version: Version,
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub client_id: String,
    /// Without a slash at its end.
    pub prefix: String,
    /// QoS 1 rather than 0.
    pub acknowledged: bool,
    pub retain: bool,
    pub keep_alive: Duration,
    pub max_in_flight: usize,
    /// The least time between two messages.
    pub spacing: Option<Duration>,
}

/// Text that no log may show.
#[derive(Clone, PartialEq)]
pub struct Secret(pub(super) String);

impl Secret {
    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(secret)")
    }
}

impl Table {
    pub(super) fn connection(&self, context: &Context) -> Result<Connection, FileError> {
        let url = Url::parse(&self.url).map_err(|why| mistake(context, "url", why))?;
        let password = self.password(context)?;
        let embedded = match url.scheme {
            Scheme::Embedded => {
                Some(url.listen(password.is_some()).map_err(|why| mistake(context, "url", why))?)
            }
            _ => None,
        };
        let proxy = match (&self.proxy, embedded) {
            (Some(_), Some(_)) => Err("the embedded broker is reached without one; remove it"),
            (proxy, _) => proxy.as_deref().map(Proxy::parse).transpose(),
        };
        let proxy = proxy.map_err(|why| mistake(context, "proxy", why))?;
        match (&self.username, &password, embedded) {
            (None, Some(_), None) => {
                let key = if self.password.is_some() { "password" } else { "password_file" };
                return Err(mistake(
                    context,
                    key,
                    "MQTT sends none without a \"username\"; add one",
                ));
            }
            (Some(_), None, Some(_)) => {
                let message = "the embedded broker needs a \"password\" with it; add one";
                return Err(mistake(context, "username", message));
            }
            (Some(username), ..) => plain(context, "username", username)?,
            _ => {}
        }
        let client_id = self.client_id.clone();
        let client_id = client_id.unwrap_or_else(|| format!("coldbridge-{}", context.name));
        plain(context, "client_id", &client_id)?;
        let keep_alive = self.keep_alive.map_or(Duration::from_secs(30), |span| span.0);
        if !(1..=0xFFFF).contains(&keep_alive.as_secs()) || keep_alive.subsec_nanos() != 0 {
            return Err(mistake(
                context,
                "keep_alive",
                "give whole seconds, from \"1s\" to \"18h\"",
            ));
        }
        let max_in_flight = self.max_in_flight.unwrap_or(100).into();
        if !(1..=10_000).contains(&max_in_flight) {
            return Err(mistake(context, "max_in_flight", "give 1 to 10000"));
        }
        if self.max_rate.is_some_and(|rate| !(1..=1000).contains(&rate)) {
            return Err(mistake(context, "max_rate", "give 1 to 1000, or leave it out"));
        }
        if self.qos > Some(1) {
            return Err(mistake(
                context,
                "qos",
                "give 0 or 1; \"seq\" shows up a repeated message",
            ));
        }
        let topics = self.prefix.clone().unwrap_or_else(|| format!("coldbridge/{}", context.name));
        Ok(Connection {
            url: url.to_string(),
            tls: Tls::check(self, &url, context)?,
            host: url.host_to_dial(),
            port: url.port,
            embedded,
            websocket: url.websocket().map(Secret),
            proxy,
            version: self.version,
            username: self.username.clone(),
            password,
            client_id,
            prefix: prefix(context, "prefix", &topics)?,
            acknowledged: self.qos != Some(0),
            retain: self.retain.unwrap_or(true),
            keep_alive,
            max_in_flight,
            spacing: self.max_rate.map(|rate| Duration::from_secs(1) / rate.into()),
        })
    }

    fn password(&self, context: &Context) -> Result<Option<Secret>, FileError> {
        let (key, password) = match (&self.password, &self.password_file) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(mistake(context, "password", "give it or \"password_file\", not both"));
            }
            (Some(password), None) => ("password", password.clone()),
            (None, Some(path)) => {
                let content = text::read(&context.folder.join(path))
                    .map_err(|error| mistake(context, "password_file", error))?;
                ("password_file", content.trim_end_matches('\n').to_owned())
            }
        };
        if password.is_empty() || password.len() > 0xFFFF || password.contains('\n') {
            return Err(mistake(context, key, "a password is one line of 1 to 65535 bytes"));
        }
        Ok(Some(Secret(password)))
    }
}
