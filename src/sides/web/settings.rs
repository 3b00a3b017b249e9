//! The site file's `[http]` table.

use std::fmt;
use std::net::SocketAddr;
use std::path::PathBuf;

use subtle::ConstantTimeEq;

use crate::input::{Document, FileError, text};
use crate::net;
use crate::sides::Context;

pub const DEFAULT_LISTEN: &str = "127.0.0.1:8080";
const DEFAULT_TREND_POINTS: usize = 2000;

/// The web page, the HTTP API, the health checks and the metrics.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "Http"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// The IP address and port to serve on; "127.0.0.1:8080" by default. Any address but
    /// loopback needs a token.
    listen: Option<String>,
    /// The secret that the page and the API ask for: 16 to 512 ASCII characters without spaces.
    token: Option<String>,
    /// A file that holds the token.
    token_file: Option<PathBuf>,
    /// Whether the page and the API may write to devices; true by default.
    allow_writes: Option<bool>,
    /// The host names that browsers reach the bridge by, such as a reverse proxy's. IP addresses
    /// and "localhost" always work.
    allow_hosts: Option<Vec<String>>,
    /// Whether /metrics holds every point's value and quality; false by default.
    point_metrics: Option<bool>,
    /// How many points have their last hour kept, at up to 9 kB each; 2000 by default.
    trend_points: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The site's name.
    pub name: String,
    pub listen: SocketAddr,
    pub token: Option<Token>,
    pub allow_writes: bool,
    /// In lower case, each with a port if it was given one.
    pub allow_hosts: Vec<String>,
    pub point_metrics: bool,
    pub trend_points: usize,
}

impl Settings {
    /// These settings, less the rights that `new` takes away.
    pub(super) fn narrowed_by(&self, new: &Self) -> Self {
        Self {
            token: new.token.clone().or_else(|| self.token.clone()),
            allow_writes: self.allow_writes && new.allow_writes,
            ..self.clone()
        }
    }
}

/// A secret that can be compared, and not shown.
#[derive(Clone, PartialEq)]
pub struct Token(String);

impl Token {
    pub fn new(text: &str) -> Result<Self, &'static str> {
        if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the token may hold only ASCII letters, digits and signs, without spaces");
        }
        if !(16..=512).contains(&text.len()) {
            return Err("the token needs 16 to 512 characters; `openssl rand -hex 16` makes one");
        }
        Ok(Self(text.to_owned()))
    }

    /// The time taken does not tell how much of `offered` is right.
    pub fn matches(&self, offered: &str) -> bool {
        self.0.as_bytes().ct_eq(offered.as_bytes()).into()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(secret)")
    }
}

impl Table {
    pub fn check(self, context: &Context) -> Result<Settings, FileError> {
        let listen = parse_listen(context.document, self.listen.as_deref())?;
        let token = self.token(context)?;
        if token.is_none() && !net::is_loopback(listen.ip()) {
            let message = format!(
                "other machines can reach {listen}, so [http] needs \"token\" or \"token_file\"; \
                 `openssl rand -hex 16` makes a token"
            );
            return Err(context.document.error(&["http", "listen"], message));
        }
        Ok(Settings {
            name: context.name.to_owned(),
            listen,
            token,
            allow_writes: self.allow_writes.unwrap_or(true),
            allow_hosts: self.hosts(context)?,
            point_metrics: self.point_metrics.unwrap_or(false),
            trend_points: self.trend_points.unwrap_or(DEFAULT_TREND_POINTS),
        })
    }

    fn token(&self, context: &Context) -> Result<Option<Token>, FileError> {
        let error = |key, message: &str| context.document.error(&["http", key], message);
        let (key, text) = match (&self.token, &self.token_file) {
            (None, None) => return Ok(None),
            (Some(_), Some(_)) => {
                return Err(error("token_file", "give \"token\" or \"token_file\", not both"));
            }
            (Some(token), None) => ("token", token.clone()),
            (None, Some(path)) => {
                let text = text::read(&context.folder.join(path));
                ("token_file", text.map_err(|cause| error("token_file", &cause.to_string()))?)
            }
        };
        Token::new(text.trim()).map(Some).map_err(|message| error(key, message))
    }

    fn hosts(&self, context: &Context) -> Result<Vec<String>, FileError> {
        let check = |(at, host): (usize, &String)| {
            let (name, port) = host.split_once(':').unwrap_or((host, "80"));
            let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
            if !name.is_empty() && name.bytes().all(fits) && port.parse::<u16>().is_ok() {
                return Ok(host.to_ascii_lowercase());
            }
            let message = format!(
                "{host:?} is not a host name; write it like \"plant.example.com\", without \
                 \"https://\", a path or a wildcard"
            );
            Err(context.document.error(&["http", "allow_hosts", &at.to_string()], message))
        };
        self.allow_hosts.iter().flatten().enumerate().map(check).collect()
    }
}

pub fn parse_listen(document: &Document, text: Option<&str>) -> Result<SocketAddr, FileError> {
    net::parse_listen(text.unwrap_or(DEFAULT_LISTEN), DEFAULT_LISTEN)
        .map_err(|message| document.error(&["http", "listen"], message))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    fn check(lines: &str) -> Result<Settings, String> {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        std::fs::write(folder.join("token"), "\u{FEFF}0123456789abcdef\r\n").unwrap();
        let text = format!("[http]\n{lines}");
        let document = &Document::parse("site.toml", &text).unwrap();
        let context = Context::of(document, folder, &[]);
        let tables = document.deserialize::<HashMap<String, Table>>();
        let settings = tables.and_then(|mut tables| tables.remove("http").unwrap().check(&context));
        settings.map_err(|error| error.to_string())
    }

    #[test]
    fn an_empty_table_serves_loopback_alone() {
        assert_eq!(check("").unwrap().listen.to_string(), "127.0.0.1:8080");
    }

    #[test]
    fn a_token_file_saved_on_windows_gives_its_token_which_is_never_shown() {
        let settings = check("listen = '[::]:80'\ntoken_file = 'token'").unwrap();
        assert!(!format!("{settings:?}").contains("0123"));
        let token = settings.token.unwrap();
        assert!(token.matches("0123456789abcdef"));
        assert!(!token.matches("0123456789abcde") && !token.matches(""));
    }

    #[test]
    fn mistakes_are_named_with_their_line_and_without_the_token() {
        for (lines, wanted) in [
            ("listen = '0.0.0.0:8080'", "site.toml:2: other machines can reach"),
            ("listen = '8080'", "site.toml:2: \"8080\" is not an IP address"),
            ("token = 'hunter2'", "site.toml:2: the token needs 16"),
            ("token = 'hunter2 hunter2 hunter2'", "site.toml:2: the token may hold only"),
            ("token = 'hunter2'\ntoken_file = 'token'", "site.toml:3: give"),
            ("token_file = 'missing'", "missing"),
            ("allow_hosts = ['a',\n'https://b']", "site.toml:3: \"https://b\" is not a host"),
            ("tokn = 'hunter2'", "did you mean \"token\"?"),
        ] {
            let error = check(lines).unwrap_err();
            assert!(error.contains(wanted) && !error.contains("hunter2"), "{error}");
        }
    }
}
