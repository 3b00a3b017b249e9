//! The site file's `[bacnet]` table.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use subtle::ConstantTimeEq;

use super::codec::{DEFAULT_PORT, WILDCARD};
use crate::input::FileError;
use crate::net::{self, Rights};
use crate::sides::Context;

/// Leaves room for every unit id above it.
const HIGHEST_INSTANCE: u32 = WILDCARD - 1 - 254;
/// The project has no vendor id. ASHRAE keeps this one back, so it names no other vendor.
const NO_VENDOR: u16 = 999;

/// The BACnet/IP server for building systems.
#[derive(serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "Bacnet"))]
#[serde(deny_unknown_fields)]
pub struct Table {
    /// The IPv4 address and UDP port to listen on, such as "0.0.0.0:47808". Default: "127.0.0.1:47808".
    listen: Option<String>,
    /// The bridge's own device instance. A device has this plus its unit_id. Default on loopback alone: 260000.
    #[cfg_attr(test, schemars(range(max = HIGHEST_INSTANCE)))]
    instance: Option<u32>,
    /// The number of the virtual network behind the bridge, unique on the site. Default on loopback alone: 2600.
    #[cfg_attr(test, schemars(range(min = 1, max = 65534)))]
    network: Option<u32>,
    /// The number of the BACnet/IP network that the bridge is on. Default: learned from another router.
    #[cfg_attr(test, schemars(range(min = 1, max = 65534)))]
    ip_network: Option<u32>,
    /// The addresses or networks that get answers, such as "10.1.2.0/24". Default: all.
    allow_from: Option<Vec<String>>,
    /// The addresses or networks that may write; `[]` for none. Default: loopback alone.
    allow_writes_from: Option<Vec<String>>,
    /// A BBMD to register with as a foreign device, such as "10.1.9.1:47808".
    bbmd: Option<String>,
    /// Your own vendor id from ASHRAE. Default: 999, which belongs to no vendor.
    vendor_id: Option<u16>,
    /// Turns DeviceCommunicationControl on. 1 to 20 characters.
    password: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The site's name, with which every device's name starts.
    pub site: String,
    pub listen: SocketAddrV4,
    pub instance: u32,
    pub network: u16,
    pub ip_network: Option<u16>,
    pub rights: Rights,
    pub bbmd: Option<SocketAddrV4>,
    pub vendor_id: u16,
    pub password: Option<Password>,
}

#[derive(Clone, PartialEq)]
pub struct Password(pub(super) String);

impl Password {
    pub fn is(&self, given: &str) -> bool {
        self.0.as_bytes().ct_eq(given.as_bytes()).into()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("(secret)")
    }
}

impl Settings {
    /// What an empty table gives.
    pub fn new(site: &str) -> Self {
        Self {
            site: site.to_owned(),
            listen: SocketAddrV4::new(Ipv4Addr::LOCALHOST, DEFAULT_PORT),
            instance: 260_000,
            network: 2600,
            ip_network: None,
            rights: Rights::default(),
            bbmd: None,
            vendor_id: NO_VENDOR,
            password: None,
        }
    }
}

impl Table {
    pub fn check(self, context: &Context) -> Result<Settings, FileError> {
        let error = |key, message: &str| context.document.error(&["bacnet", key], message);
        let mut settings = Settings::new(context.name);
        if let Some(listen) = &self.listen {
            settings.listen =
                parse_address(listen, "0.0.0.0:47808").map_err(|why| error("listen", &why))?;
        }
        self.check_numbers(context, &mut settings)?;
        let (clients, writers) = (self.allow_from.as_deref(), self.allow_writes_from.as_deref());
        settings.rights = Rights::parse(context.document, "bacnet", clients, writers)?;
        if let Some(bbmd) = &self.bbmd {
            let bbmd = parse_address(bbmd, "10.1.9.1:47808").map_err(|why| error("bbmd", &why))?;
            if !is_one_host(bbmd) || bbmd == settings.listen {
                return Err(error("bbmd", "\"bbmd\" must be the address of another BACnet device"));
            }
            if settings.listen.ip().is_loopback() && !bbmd.ip().is_loopback() {
                let message = "this BBMD cannot be reached from loopback; set \"listen\" to \"0.0.0.0:47808\"";
                return Err(error("bbmd", message));
            }
            settings.bbmd = Some(bbmd);
        }
        settings.vendor_id = self.vendor_id.unwrap_or(settings.vendor_id);
        if let Some(password) = self.password {
            if !(1..=20).contains(&password.chars().count()) {
                return Err(error("password", "a BACnet password has 1 to 20 characters"));
            }
            settings.password = Some(Password(password));
        }
        if let Some((info, _)) = context.devices.iter().find(|(info, _)| info.unit_id.is_none()) {
            let message = format!(
                "device {:?} needs a \"unit_id\" from 1 to 254, because [bacnet] makes its instance from that",
                info.name
            );
            return Err(context.document.error(&["devices", &info.name], message));
        }
        Ok(settings)
    }

    fn check_numbers(&self, context: &Context, settings: &mut Settings) -> Result<(), FileError> {
        let error = |key, message: &str| context.document.error(&["bacnet", key], message);
        // Two bridges with the same defaults would take each other's writes.
        if !settings.listen.ip().is_loopback()
            && (self.instance.is_none() || self.network.is_none())
        {
            let message = "[bacnet] on a network needs \"instance\" and \"network\", both unique on the site; ask whoever runs the building system for free ones";
            return Err(error("listen", message));
        }
        settings.instance = self.instance.unwrap_or(settings.instance);
        if settings.instance > HIGHEST_INSTANCE {
            let message = format!(
                "\"instance\" must be at most {HIGHEST_INSTANCE}, to leave room for the devices above it"
            );
            return Err(error("instance", &message));
        }
        let network = |key, number: Option<u32>| match number {
            None => Ok(None),
            Some(number @ 1..=65534) => Ok(Some(number as u16)),
            Some(_) => Err(error(key, &format!("{key:?} must be from 1 to 65534"))),
        };
        settings.network = network("network", self.network)?.unwrap_or(settings.network);
        settings.ip_network = network("ip_network", self.ip_network)?;
        if settings.ip_network == Some(settings.network) {
            let message = "\"network\" is a new network behind the bridge, so it must differ from \"ip_network\"";
            return Err(error("ip_network", message));
        }
        Ok(())
    }
}

/// Whether a datagram to this address goes to one receiver.
pub fn is_one_host(address: SocketAddrV4) -> bool {
    let ip = address.ip();
    address.port() != 0 && !ip.is_unspecified() && !ip.is_broadcast() && !ip.is_multicast()
}

/// The port may be left out, as BACnet tools do.
fn parse_address(text: &str, example: &str) -> Result<SocketAddrV4, String> {
    if let Ok(ip) = text.trim().parse() {
        return Ok(SocketAddrV4::new(ip, DEFAULT_PORT));
    }
    match net::parse_listen(text, example)? {
        SocketAddr::V4(address) => Ok(address),
        SocketAddr::V6(_) => Err(format!("BACnet/IP runs on IPv4; write it like {example:?}")),
    }
}
