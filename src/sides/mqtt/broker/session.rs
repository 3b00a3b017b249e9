//! What the broker keeps for one client id, from one connection to the next.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use rumqttc5::{Disconnect, DisconnectReasonCode as Reason, QoS};
use tokio::sync::Notify;

use super::message::{Memory, Message, Will};
use super::outbox::{Outbox, Parcel};
use super::subscriptions::Subscriptions;

/// The seconds for which a session may outlast its connection.
pub const MAX_EXPIRY: u32 = 3600;
/// About what a session takes while it holds nothing.
const OVERHEAD: usize = 1024;
/// A subscriber is behind once this much waits for it, and a publisher is ahead with this much.
const FAR: usize = 4 << 20;
/// A subscriber that has taken nothing for this long holds no publisher back.
const STALLED_AFTER: Duration = Duration::from_secs(2);

/// A connection that has been admitted.
pub struct Client {
    pub id: String,
    pub peer: SocketAddr,
    /// Only MQTT 5 can say no to one message.
    pub can_be_refused: bool,
    /// How many messages it may have unacknowledged.
    pub window: usize,
    pub max_packet: usize,
    pub memory: Memory,
    pub news: Rc<Notify>,
    /// Once this is set, the session is no longer its own.
    pub ended: Cell<Option<Reason>>,
}

impl Client {
    /// One that publishes little, such as commands, never is, and so never waits for anyone.
    pub fn is_far_ahead(&self) -> bool {
        self.memory.part() > FAR
    }

    pub fn end(&self, reason: Reason) {
        self.ended.set(Some(reason));
        self.news.notify_one();
    }
}

pub struct Session {
    /// The latest connection.
    pub client: Rc<Client>,
    /// It is the bridge's.
    pub is_own: bool,
    pub left_at: Option<Instant>,
    pub will: Option<Will>,
    pub subscriptions: Subscriptions,
    pub outbox: Outbox,
    expiry: u32,
    /// Messages of QoS 2 wait here for their release. Passed on sooner, one would go twice if its
    /// client lost the connection and then sent it again in a clean session.
    pub unreleased: BTreeMap<u16, Rc<Message>>,
}

impl Session {
    pub fn new(client: Rc<Client>) -> Self {
        Self {
            client,
            is_own: false,
            left_at: None,
            will: None,
            subscriptions: Subscriptions::default(),
            outbox: Outbox::default(),
            expiry: 0,
            unreleased: BTreeMap::new(),
        }
    }

    /// A will that was still waiting for its delay is dropped.
    pub fn on_connect(&mut self, client: Rc<Client>, expiry: u32, will: Option<Will>) {
        self.client = client;
        self.left_at = None;
        self.expiry = expiry.min(MAX_EXPIRY);
        self.will = will;
        self.outbox.on_connect();
    }

    /// Takes a client's goodbye, and gives the reason with which its connection ends.
    pub fn on_disconnect(&mut self, goodbye: &Disconnect) -> Reason {
        match goodbye.properties.as_ref().and_then(|given| given.session_expiry_interval) {
            Some(1..) if self.expiry == 0 => return Reason::ProtocolError,
            Some(expiry) => self.expiry = expiry.min(MAX_EXPIRY),
            None => {}
        }
        if goodbye.reason_code == Reason::NormalDisconnection {
            self.will = None;
        }
        Reason::NormalDisconnection
    }

    pub fn ends_at(&self) -> Option<Instant> {
        Some(self.left_at? + Duration::from_secs(self.expiry.into()))
    }

    /// The end of the session sends the will too, if that comes first.
    pub fn will_is_due_at(&self) -> Option<Instant> {
        self.left_at?.checked_add(self.will.as_ref()?.delay)
    }

    pub fn send(&mut self, parcel: Parcel) {
        if self.left_at.is_none() {
            self.outbox.push(parcel);
            self.client.news.notify_one();
        } else if parcel.qos != QoS::AtMostOnce {
            self.outbox.push(parcel);
        }
    }

    /// Whether it is steadily working off a flood of this publisher's.
    pub fn lags_behind(&self, publisher: &Client, now: Instant) -> bool {
        self.outbox.backlog > FAR
            && self.left_at.is_none()
            && self.client.id != publisher.id
            && self.outbox.moved_at.is_some_and(|at| now - at < STALLED_AFTER)
            && self.outbox.messages().take(128).any(|message| message.is_from(&publisher.memory))
    }

    /// Without its messages.
    pub fn bytes(&self) -> usize {
        let will = self.will.as_ref().map_or(0, |will| will.bytes);
        OVERHEAD + 2 * self.client.id.len() + self.subscriptions.bytes + will + self.outbox.bytes
    }

    /// With the messages that it keeps alive, alone or with others.
    pub fn weight(&self) -> usize {
        let messages = self.outbox.messages().chain(self.unreleased.values());
        self.bytes() + messages.map(|message| message.counted_bytes()).sum::<usize>()
    }
}
