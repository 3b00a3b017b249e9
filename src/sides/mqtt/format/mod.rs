//! The formats: what the records become on the wire, and how commands are read.
//!
//! A format words a record only when its turn has come, so all share one outbox and one store.

mod catalog;
mod fields;
pub mod sparkplug;
mod state;
pub mod template;

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::commands::{Command, Origin, Reply, Retained};
use super::feed::Detail;
use super::link::{Delivery, Will};
use super::message::{Note, Outgoing, Record};
use super::request::Request;
use super::settings::{self, Version};
use crate::point::Roster;

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(rename = "MqttFormat"))]
#[serde(rename_all = "lowercase")]
pub enum Name {
    /// Every point of a device at each change, as JSON.
    #[default]
    State,
    /// As `state`, but a change holds only the points that differ.
    Changes,
    /// The topics and payloads under `template`.
    Template,
    /// Sparkplug B 3.0.
    Sparkplug,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Settings {
    State,
    Changes,
    Template(Arc<template::Rules>),
    Sparkplug(sparkplug::Settings),
}

impl Settings {
    /// Whether its topics are ours, under `prefix`.
    pub fn has_prefix(&self) -> bool {
        matches!(self, Self::State | Self::Changes)
    }
}

pub fn new(settings: &settings::Settings) -> Box<dyn Format> {
    let version = settings.connection.version;
    match &settings.format {
        Settings::State => Box::new(state::Topics::new(settings, Detail::Whole)),
        Settings::Changes => Box::new(state::Topics::new(settings, Detail::Changes)),
        Settings::Template(rules) => Box::new(template::Templates::new(rules.clone(), version)),
        Settings::Sparkplug(node) => Box::new(sparkplug::Node::new(node, version)),
    }
}

/// What a format asks of the feed and the outbox.
#[derive(Clone, Copy)]
pub struct Needs {
    pub detail: Detail,
    /// Whether a state that could not go out live is kept for later.
    pub history: bool,
    /// Whether its messages must go in the order in which it makes them, with every device's first
    /// state ahead of all else.
    pub in_order: bool,
    /// Whether a ban that an event has met may have held up states too.
    pub shared_topics: bool,
}

/// How a state stands to the others of its device.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Age {
    Live,
    /// Live and whole, in place of changes that the link had no time for.
    CatchingUp,
    /// From the backlog. Newer ones have gone before it.
    Old,
}

/// What a message from the broker asks for.
pub enum Heard {
    Nothing,
    Command(Box<Command>),
    /// The greeting is to be sent, or sent again.
    Greet,
    /// The connection is to be closed and made anew.
    Leave,
}

/// One for each uplink. It outlasts connections, and a reload that leaves its settings alone.
pub trait Format: Send {
    fn needs(&self) -> Needs;

    fn will(&self) -> Will;

    /// Starts the connection whose will was made for this number. Gives its subscriptions.
    fn on_connect(&mut self, number: u64) -> Vec<Note>;

    /// Whether anyone is there to send to. Until then, records go to the store.
    fn is_heard(&self) -> bool {
        true
    }

    /// Takes the site's devices. Says whether the greeting has to be sent again.
    fn follow(&mut self, _roster: &Roster) -> bool {
        false
    }

    /// What goes with a whole state of each device.
    fn greeting(&mut self) -> Vec<Note>;

    /// The descriptions that this connection has not had.
    fn describe(&mut self, _roster: &Roster, _settings: &settings::Settings) -> Vec<Note> {
        Vec::new()
    }

    /// All retained topics that should exist, if earlier ones are to be cleared.
    fn retained(
        &self,
        _roster: &Roster,
        _settings: &settings::Settings,
    ) -> Option<BTreeSet<String>> {
        None
    }

    fn state(&mut self, record: &Record, age: Age, out: &mut Vec<Outgoing>);

    fn event(&mut self, record: &Record, out: &mut Vec<Outgoing>);

    /// Called whenever no more of the backlog is at hand.
    fn after_history(&mut self, _out: &mut Vec<Outgoing>) {}

    /// The broker has not taken a message of this device's states or events.
    fn on_refused(&mut self, _device: &str) {}

    fn read(&mut self, delivery: Delivery) -> Heard;

    /// The places that a result goes to: each gets a copy.
    fn copies(&self, reply: Reply) -> Vec<Reply> {
        vec![reply]
    }

    fn result(&mut self, reply: &Reply) -> Option<Outgoing>;

    /// Puts the last touch to a message as it leaves.
    fn seal(&mut self, _outgoing: &mut Outgoing) {}

    fn goodbye(&mut self) -> Option<Outgoing>;

    /// Whether the will is to be published after a goodbye too, where MQTT can ask for that.
    fn wants_will(&self) -> bool {
        false
    }

    /// What keeps it from sending, for the status.
    fn problem(&self) -> Option<&str> {
        None
    }
}

/// Makes a command of a message that a format has read.
fn command(
    delivery: Delivery,
    version: Version,
    device: String,
    request: Request,
    origin: Origin,
) -> Heard {
    let retained = match version {
        _ if !delivery.retained => Retained::No,
        // This is how a retained command is cleared.
        Version::V5 if delivery.payload.as_ref().is_some_and(Bytes::is_empty) => {
            return Heard::Nothing;
        }
        Version::V5 => Retained::AsPublished,
        Version::V3 => Retained::Replayed,
    };
    let Delivery { response_topic, correlation, lifetime, .. } = delivery;
    let origin = Origin { response_topic, correlation, ..origin };
    Heard::Command(Box::new(Command { device, request, origin, retained, lifetime }))
}

/// A result for the format's own topic, and one for the command's response topic if it has one.
/// The sender chooses that, so it must not make the bridge publish a command or a reading.
fn with_response(reply: Reply, is_ours: impl Fn(&str) -> bool) -> Vec<Reply> {
    let mut own = reply.clone();
    match own.origin.response_topic.take() {
        Some(topic) if super::message::is_topic(&topic) && !is_ours(&topic) => vec![reply, own],
        _ => vec![own],
    }
}
