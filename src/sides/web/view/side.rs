//! A side's status, whichever side it is.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use indexmap::IndexMap;
use serde::Serialize;

use super::age;
use crate::point::{self, SideStatus};

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Side {
    /// Its table in the site file.
    name: String,
    title: &'static str,
    title_zh: &'static str,
    /// Where it listens or connects to.
    address: String,
    /// Whether it is connected or listening.
    up: bool,
    /// Its state in words, unless that is "connected" or "disconnected".
    state: Option<&'static str>,
    state_zh: Option<&'static str>,
    /// What is wrong.
    problems: IndexMap<&'static str, String>,
    figures: Vec<Figure>,
    /// Null unless clients stay connected to it.
    clients: Option<Vec<Client>>,
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Figure {
    name: &'static str,
    value: u64,
    /// Null for a figure that the page leaves out.
    label: Option<&'static str>,
    label_zh: Option<&'static str>,
}

impl Side {
    pub fn of(status: SideStatus) -> Self {
        let figure = |(figure, value): (&point::Figure, u64)| Figure {
            name: figure.key,
            value,
            label: figure.label.map(|words| words[0]),
            label_zh: figure.label.map(|words| words[1]),
        };
        Self {
            name: status.name,
            title: status.title[0],
            title_zh: status.title[1],
            address: status.address,
            up: status.up,
            state: status.state.map(|words| words[0]),
            state_zh: status.state.map(|words| words[1]),
            problems: status.problems.into_iter().collect(),
            figures: status.figures.into_iter().map(figure).collect(),
            clients: status.clients.map(|clients| clients.iter().map(Client::of).collect()),
        }
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Client {
    address: String,
    /// Seconds since it connected.
    age: f64,
    may_write: bool,
    requests: u64,
}

impl Client {
    pub fn of(client: &Arc<point::Client>) -> Self {
        Self {
            address: client.peer.to_string(),
            age: age(client.since),
            may_write: client.may_write,
            requests: client.requests.load(Ordering::Relaxed),
        }
    }
}

#[derive(Serialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
pub struct Uplink {
    broker: String,
    connected: bool,
    /// Why it is not connected.
    error: Option<String>,
    /// Why the store on disk cannot be used.
    store_error: Option<String>,
    /// States and events that wait for the broker.
    backlog: u64,
    /// States and events given up at the store's cap.
    dropped: u64,
    published: u64,
}

impl Uplink {
    pub fn of(status: &SideStatus) -> Self {
        let problem = |wanted| {
            status.problems.iter().find(|(key, _)| *key == wanted).map(|(_, text)| text.clone())
        };
        let figure = |wanted| {
            status
                .figures
                .iter()
                .find(|(figure, _)| figure.key == wanted)
                .map_or(0, |(_, value)| *value)
        };
        Self {
            broker: status.address.clone(),
            connected: status.up,
            error: problem("error"),
            store_error: problem("store_error"),
            backlog: figure("backlog"),
            dropped: figure("dropped"),
            published: figure("published"),
        }
    }
}
