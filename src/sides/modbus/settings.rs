//! The site file's `[modbus]` table.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{CustomMap, rtu};
use crate::input::table::{Hints, Notation};
use crate::input::{FileError, Span};
use crate::net::{self, Rights};
use crate::sides::Context;

const MOST_CLIENTS: usize = 10_000;

/// The Modbus server for SCADA.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "Modbus"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// The IP address and port to listen on, such as "0.0.0.0:502". Default: "127.0.0.1:502", or none beside "listen_rtu" or "serial".
    listen: Option<String>,
    /// Where RTU frames are served over TCP, such as "0.0.0.0:5021".
    listen_rtu: Option<String>,
    serial: Option<rtu::settings::Table>,
    /// The addresses or networks that may connect, such as "10.1.2.0/24". Default: all.
    allow_from: Option<Vec<String>>,
    /// The addresses or networks that may write; `[]` for none. Default: loopback alone.
    allow_writes_from: Option<Vec<String>>,
    /// How many clients may be connected. One more replaces the least active. Default: 128.
    #[cfg_attr(test, schemars(range(min = 1, max = MOST_CLIENTS)))]
    max_clients: Option<usize>,
    /// A client that sends no request for this long is disconnected; "0s" for never. Default: "10min".
    idle_timeout: Option<Span>,
    /// A CSV or xlsx file that places points at units and addresses of your choice.
    map: Option<PathBuf>,
    /// How that file writes addresses. Default: "zero-based", where they can be read only one way.
    map_addresses: Option<Notation>,
    /// Which of its columns has a role, such as { divisor = "Factor" }.
    map_columns: Option<BTreeMap<String, String>>,
    /// The headings of its columns that change nothing.
    map_ignore: Option<Vec<String>>,
    /// What its type words mean, such as { Analog = "i16" }.
    map_types: Option<BTreeMap<String, String>>,
    /// What its other cells mean, by role, such as { table = { 3 = "input" } }.
    map_cells: Option<BTreeMap<String, BTreeMap<String, String>>>,
    /// Its encoding, such as "windows-1251". Default: detected.
    map_encoding: Option<String>,
    /// Its sheet, if several hold a table.
    map_sheet: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub listen: Option<SocketAddr>,
    pub listen_rtu: Option<SocketAddr>,
    pub serial: Option<rtu::settings::Settings>,
    pub rights: Rights,
    pub max_clients: usize,
    pub idle_timeout: Option<Duration>,
    pub map: Option<Arc<CustomMap>>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Some((Ipv4Addr::LOCALHOST, 502).into()),
            listen_rtu: None,
            serial: None,
            rights: Rights::default(),
            max_clients: 128,
            idle_timeout: Some(Duration::from_secs(600)),
            map: None,
        }
    }
}

impl Table {
    pub fn check(self, context: &Context) -> Result<Settings, FileError> {
        let error = |key, message: &str| context.document.error(&["modbus", key], message);
        let mut settings = Settings::default();
        let address = |key, text: &Option<String>, example| {
            let parse = |text| net::parse_listen(text, example).map_err(|why| error(key, &why));
            text.as_deref().map(parse).transpose()
        };
        // A site that asks for RTU alone gets no port 502, which it may have no right to open.
        if self.listen.is_some() || self.listen_rtu.is_some() || self.serial.is_some() {
            settings.listen = address("listen", &self.listen, "0.0.0.0:502")?;
        }
        settings.listen_rtu = address("listen_rtu", &self.listen_rtu, "0.0.0.0:5021")?;
        if settings.listen_rtu.is_some_and(|rtu| Some(rtu) == settings.listen && rtu.port() != 0) {
            return Err(error(
                "listen_rtu",
                "\"listen_rtu\" needs a port of its own, not that of \"listen\"",
            ));
        }
        settings.serial = self.serial.as_ref().map(|serial| serial.check(context)).transpose()?;
        let (clients, writers) = (self.allow_from.as_deref(), self.allow_writes_from.as_deref());
        settings.rights = Rights::parse(context.document, "modbus", clients, writers)?;
        settings.max_clients = self.max_clients.unwrap_or(settings.max_clients);
        if !(1..=MOST_CLIENTS).contains(&settings.max_clients) {
            let message = format!("\"max_clients\" must be from 1 to {MOST_CLIENTS}");
            return Err(error("max_clients", &message));
        }
        if let Some(Span(time)) = self.idle_timeout {
            settings.idle_timeout = Some(time).filter(|time| !time.is_zero());
        }
        if let Some(path) = &self.map {
            let path = context.folder.join(path);
            if !path.is_file() {
                let message =
                    format!("there is no file {path:?}; paths start at this file's folder");
                return Err(error("map", &message));
            }
            let hints = self.map_hints(context)?;
            // The site is refused anyway, and rows about those devices would pass for mistakes.
            if context.left_out.is_empty() {
                settings.map = Some(CustomMap::read(&path, &hints, context.devices)?.into());
            }
        } else if let Some(key) = self.first_map_key() {
            return Err(error(key, &format!("{key:?} needs \"map\"; add that, or remove this")));
        } else if let Some((info, _)) =
            context.devices.iter().find(|(info, _)| info.unit_id.is_none())
        {
            let message = format!(
                "device {:?} needs a \"unit_id\" from 1 to 254, because [modbus] is on and has no \"map\"",
                info.name
            );
            return Err(context.document.error(&["devices", &info.name], message));
        }
        Ok(settings)
    }

    /// A key that is about the file `map`, if one is given.
    fn first_map_key(&self) -> Option<&'static str> {
        let keys = [
            ("map_addresses", self.map_addresses.is_some()),
            ("map_columns", self.map_columns.is_some()),
            ("map_ignore", self.map_ignore.is_some()),
            ("map_types", self.map_types.is_some()),
            ("map_cells", self.map_cells.is_some()),
            ("map_encoding", self.map_encoding.is_some()),
            ("map_sheet", self.map_sheet.is_some()),
        ];
        keys.into_iter().find(|(_, is_given)| *is_given).map(|(key, _)| key)
    }

    fn map_hints(&self, context: &Context) -> Result<Hints, FileError> {
        let error = |key| move |why: String| context.document.error(&["modbus", key], why);
        let mut hints = Hints {
            addresses: self.map_addresses,
            columns: self.map_columns.clone().into_iter().flatten().collect(),
            ignored: self.map_ignore.clone().unwrap_or_default(),
            sheet: self.map_sheet.clone(),
            ..Hints::default()
        };
        for (word, ty) in self.map_types.iter().flatten() {
            hints.add_cell("type", word, ty).map_err(error("map_types"))?;
        }
        for (role, cells) in self.map_cells.iter().flatten() {
            for (text, meaning) in cells {
                hints.add_cell(role, text, meaning).map_err(error("map_cells"))?;
            }
        }
        if let Some(name) = &self.map_encoding {
            hints.add("encoding", name).map_err(error("map_encoding"))?;
        }
        Ok(hints)
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::input::Document;
    use crate::point::{DeviceInfo, fixture};

    fn check(lines: &str, unit_id: Option<u8>) -> Result<Settings, String> {
        #[derive(serde::Deserialize)]
        struct File {
            modbus: Table,
        }
        let text = format!("[devices.a]\n[modbus]\n{lines}");
        let document = Document::parse("site.toml", &text).unwrap();
        let devices = [(DeviceInfo { unit_id, ..fixture::info("a", 1) }, fixture::model())];
        let context = Context::of(&document, Path::new("."), &devices);
        let file = document.deserialize::<File>();
        file.and_then(|file| file.modbus.check(&context)).map_err(|error| error.to_string())
    }

    #[test]
    fn only_loopback_may_write_by_default() {
        let writers = check("", Some(1)).unwrap().rights.allow_writes_from;
        for (peer, may) in
            [("127.0.0.9", true), ("::1", true), ("::ffff:127.0.0.1", true), ("10.0.0.1", false)]
        {
            assert_eq!(writers.contain(peer.parse().unwrap()), may, "{peer}");
        }
    }

    #[test]
    fn ipv4_matches_in_both_of_its_spellings() {
        let lines = r#"allow_writes_from = ["10.1.2.0/24", "::ffff:10.9.9.0/120", "10.7.7.7"]"#;
        let writers = check(lines, Some(1)).unwrap().rights.allow_writes_from;
        for (peer, may) in [
            ("::ffff:10.1.2.3", true),
            ("10.9.9.9", true),
            ("10.7.7.7", true),
            ("10.7.7.8", false),
            ("127.0.0.1", false),
        ] {
            assert_eq!(writers.contain(peer.parse().unwrap()), may, "{peer}");
        }
    }

    #[test]
    fn the_map_can_be_told_what_it_leaves_open() {
        let map = |text: &[u8], keys: &str| {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, text).unwrap();
            check(&format!("map = {:?}\n{keys}", file.path()), None).map(|settings| settings.map)
        };
        let odd = b"slave,\xC0\xE4\xF0,device,point,type,table,Factor,Gain\n7,5,a,temperature,Analog,3,100,2\n7,6,,Reserved";
        let keys = r#"
            map_encoding = "cp1251"
            map_columns = { address = "Адр", divisor = "Factor" }
            map_ignore = ["Gain"]
            map_types.Analog = "i16"
            map_cells.table.3 = "input"
        "#;
        let plain =
            b"unit_id,address,device,point,type,table,scale\n7,5,a,temperature,i16,input,0.01";
        assert_eq!(map(odd, keys).unwrap(), map(plain, "").unwrap());
        assert!(check("map_ignore = []", Some(1)).unwrap_err().contains("needs \"map\""));
    }

    #[test]
    fn mistakes_name_their_line_and_remedy() {
        for (lines, unit_id, wanted) in [
            ("listen = \"502\"", Some(1), "site.toml:3: \"502\" is not an IP address and port"),
            ("allow_from = [\n\"::1\",\n\"scada\"]", Some(1), "site.toml:5: \"scada\" is no IP"),
            ("allow_from = []", Some(1), "site.toml:3: an empty"),
            ("max_clients = 0", Some(1), "site.toml:3: \"max_clients\" must be from 1"),
            ("max_client = 1", Some(1), "did you mean \"max_clients\""),
            ("map = \"none.csv\"", Some(1), "site.toml:3: there is no file"),
            ("", None, "site.toml:1: device \"a\" needs a \"unit_id\""),
        ] {
            let error = check(lines, unit_id).unwrap_err();
            assert!(error.contains(wanted), "{error}");
        }
    }
}
