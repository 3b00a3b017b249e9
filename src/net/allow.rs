//! Allow-lists: the addresses that may connect, or write.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::input::{Document, FileError};

#[derive(Clone, Debug, PartialEq)]
pub struct Networks(pub Vec<IpNet>);

impl Networks {
    pub fn loopback() -> Self {
        let v4 = IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8).trunc();
        Self(vec![v4, IpAddr::from(Ipv6Addr::LOCALHOST).into()])
    }

    /// A listener on `[::]` sees an IPv4 client as `::ffff:a.b.c.d`; that counts as `a.b.c.d`.
    pub fn contain(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// The addresses that are in both. Two networks overlap only if one holds the other.
    fn within(&self, other: &Self) -> Self {
        let inside = |some: &Self, all: &Self| {
            let is_inside = |net: &IpNet| all.0.iter().any(|outer| outer.contains(net));
            some.0.iter().copied().filter(is_inside).collect::<Vec<_>>()
        };
        Self(IpNet::aggregate(&[inside(self, other), inside(other, self)].concat()))
    }

    /// Reads the list that stands at `path` in the document.
    pub fn parse(document: &Document, path: &[&str], items: &[String]) -> Result<Self, FileError> {
        let network = |(at, item): (usize, &String)| {
            parse_network(item.trim()).ok_or_else(|| {
                let message = format!(
                    "{item:?} is no IP address or network; write it like \"10.1.2.3\" or \"10.1.2.0/24\""
                );
                document.error(&[path, &[&at.to_string()]].concat(), message)
            })
        };
        items.iter().enumerate().map(network).collect::<Result<_, _>>().map(Self)
    }
}

/// Who may use a server: its `allow_from` and `allow_writes_from`.
#[derive(Clone, Debug, PartialEq)]
pub struct Rights {
    /// `None` lets everyone in.
    pub allow_from: Option<Networks>,
    pub allow_writes_from: Networks,
}

impl Default for Rights {
    fn default() -> Self {
        Self { allow_from: None, allow_writes_from: Networks::loopback() }
    }
}

impl Rights {
    /// Reads the two keys of the document's `table`.
    pub fn parse(
        document: &Document,
        table: &str,
        allow_from: Option<&[String]>,
        allow_writes_from: Option<&[String]>,
    ) -> Result<Self, FileError> {
        if allow_from.is_some_and(<[String]>::is_empty) {
            let message = "an empty \"allow_from\" lets nobody in; list the clients, or remove it to let all in";
            return Err(document.error(&[table, "allow_from"], message));
        }
        let networks = |key, items: Option<&[String]>| {
            items.map(|items| Networks::parse(document, &[table, key], items)).transpose()
        };
        Ok(Self {
            allow_from: networks("allow_from", allow_from)?,
            allow_writes_from: networks("allow_writes_from", allow_writes_from)?
                .unwrap_or_else(Networks::loopback),
        })
    }

    /// For a server that could not move: its old address may need a list where the new one does not,
    /// and nobody may write there who could not before.
    pub fn stay_closed(&mut self, old: &Self) {
        for limit in old.allow_from.iter().chain([&old.allow_writes_from]) {
            self.allow_writes_from = self.allow_writes_from.within(limit);
        }
        self.allow_from = self.allow_from.take().or_else(|| old.allow_from.clone());
    }

    pub fn admit(&self, client: impl Into<IpAddr>) -> bool {
        self.allow_from.as_ref().is_none_or(|networks| networks.contain(client.into()))
    }

    pub fn let_write(&self, client: impl Into<IpAddr>) -> bool {
        self.allow_writes_from.contain(client.into())
    }
}

/// Whether only this machine can reach the address.
pub fn is_loopback(address: IpAddr) -> bool {
    Networks::loopback().contain(address)
}

fn parse_network(text: &str) -> Option<IpNet> {
    // The standard parser refuses 010.0.0.1, which some programs read as octal.
    let address: IpAddr = text.split('/').next()?.parse().ok()?;
    let network = if text.contains('/') { text.parse().ok()? } else { IpNet::from(address) };
    match address.to_canonical() {
        same if same == address => Some(network),
        v4 => IpNet::new(v4, network.prefix_len().checked_sub(96)?).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_cannot_move_gains_no_writer() {
        let list = |text: &str| Networks(text.split(' ').filter_map(parse_network).collect());
        let rights = |clients: &str, writers| Rights {
            allow_from: (!clients.is_empty()).then(|| list(clients)),
            allow_writes_from: list(writers),
        };
        let writers = |old: Rights, mut new: Rights| {
            new.stay_closed(&old);
            let may_write = |host: &u8| {
                let client = Ipv4Addr::new(10, 0, 0, *host);
                new.admit(client) && new.let_write(client)
            };
            (0..8).filter(may_write).collect::<Vec<_>>()
        };
        let (all, low) = ("0.0.0.0/0", "10.0.0.0/31");
        assert_eq!(writers(rights("", ""), rights("", all)), [0; 0]);
        assert_eq!(writers(rights("", low), rights("", all)), [0, 1]);
        assert_eq!(writers(rights(low, all), rights(all, all)), [0, 1]);
        assert_eq!(writers(rights("", all), rights("", "10.0.0.5 ::1")), [5]);
        assert_eq!(writers(rights("", low), rights("", "10.0.0.1 10.0.0.5")), [1]);
    }
}
