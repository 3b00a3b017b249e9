//! One socket's bytes, from its CONNECT to its end.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use rumqttc5::{
    ConnAck, ConnAckProperties, Connect, ConnectAuth, ConnectReturnCode, Disconnect,
    DisconnectReasonCode as Reason, LastWill, Packet, Publish, has_wildcards,
};
use tokio::sync::Notify;

use super::message::Will;
use super::output::Output;
use super::packet::{self, Greeting, MAX_PACKET};
use super::router::Router;
use super::session::{Client, MAX_EXPIRY};
use super::subscribing::Subscribing;
use crate::sides::mqtt::settings::Version;

const CONNECT_WITHIN: Duration = Duration::from_secs(10);
/// What an overdue peer still gets. If the process has been standing still, its ping lies unread.
const LAST_CALL: Duration = Duration::from_millis(100);
/// How often a publisher that is held back asks again.
const ASK_AGAIN: Duration = Duration::from_millis(10);
/// Once a client's filters have been tried on so many retained topics, the others get a turn.
const TOPICS_A_TURN: usize = 10_000;
/// How much output is made ready at a time.
const BATCH: usize = 16 << 10;
const MAX_ALIASES: u16 = 1000;
/// For the topics of all of a client's aliases together.
const MAX_ALIAS_BYTES: usize = 1 << 20;
/// Each is copied for each subscriber.
const MAX_USER_PROPERTIES: usize = 1000;
/// How many messages may be unacknowledged, unless the client takes fewer.
const WINDOW: u16 = 64;

pub struct Connection {
    pub input: BytesMut,
    pub output: Output,
    /// Says that [`Self::advance`] has work that did not come from the socket.
    pub news: Rc<Notify>,
    peer: SocketAddr,
    version: Version,
    client: Option<Rc<Client>>,
    aliases: BTreeMap<u16, Bytes>,
    /// Until it is done, nothing else is read or sent, so its answer comes before its messages.
    subscribing: Option<Subscribing>,
    heard_at: Instant,
    /// How long it may be silent.
    patience: Option<Duration>,
    last_call: Option<Instant>,
    held_until: Option<Instant>,
}

impl Connection {
    pub fn new(peer: SocketAddr, now: Instant) -> Self {
        Self {
            input: BytesMut::new(),
            output: Output::default(),
            news: Rc::default(),
            peer,
            version: Version::V3,
            client: None,
            aliases: BTreeMap::new(),
            subscribing: None,
            heard_at: now,
            patience: Some(CONNECT_WITHIN),
            last_call: None,
            held_until: None,
        }
    }

    pub fn is_admitted(&self) -> bool {
        self.client.is_some()
    }

    /// False while it is held back, or leaves its acknowledgements unread. Messages alone never take
    /// up this much, so a slow subscriber's pings are still heard.
    pub fn has_room(&self) -> bool {
        self.held_until.is_none() && self.output.remaining() < MAX_PACKET as usize + 4 * BATCH
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held_until.or(self.last_call).or(self.patience.map(|time| self.heard_at + time))
    }

    pub fn on_input(&mut self, now: Instant) {
        // A stranger cannot gain time by sending its CONNECT slowly.
        if self.is_admitted() {
            self.heard_at = now;
            self.last_call = None;
        }
    }

    fn is_overdue(&mut self, now: Instant) -> bool {
        // Silence is not the fault of one that is not being read.
        if self.held_until.take().is_some() {
            self.on_input(now);
        }
        self.deadline().is_some_and(|deadline| deadline <= now)
            && self.last_call.replace(now + LAST_CALL).is_some()
    }

    pub fn on_hang_up(&mut self, router: &mut Router, now: Instant) {
        if let Some(client) = &self.client {
            router.disconnect(client, Reason::UnspecifiedError, now);
        }
    }

    /// Acts on the input and fills the output. False means that the output is the last.
    pub fn advance(&mut self, router: &mut Router, now: Instant) -> bool {
        let is_overdue = self.is_overdue(now);
        if !self.is_admitted() && (is_overdue || !self.greet(router, now)) {
            return false;
        }
        let Some(client) = self.client.clone() else { return true };
        let outcome = match is_overdue {
            true => Err(Reason::KeepAliveTimeout),
            false => self.receive(&client, router, now),
        };
        if let Err(reason) = outcome {
            router.disconnect(&client, reason, now);
        }
        if let Some(reason) = client.ended.get() {
            if reason != Reason::NormalDisconnection {
                self.send(Packet::Disconnect(Disconnect::new(reason)));
            }
            return false;
        }
        // Room that one large packet needed is not kept.
        if self.input.is_empty() && self.input.try_reclaim(4 * BATCH) {
            self.input = BytesMut::new();
        }
        self.input.reserve(BATCH / 4);
        while self.output.remaining() < BATCH
            && self.subscribing.is_none()
            && let Some(packet) = router.next_for(&client, now)
        {
            self.send(packet);
        }
        true
    }

    fn send(&mut self, packet: Packet) {
        packet::write(self.version, packet, &mut self.output);
    }

    /// Answers the CONNECT once it has come. False ends the connection.
    fn greet(&mut self, router: &mut Router, now: Instant) -> bool {
        let answer = match packet::greeting(&self.input) {
            Greeting::TooLittle => return true,
            Greeting::NoConnect => return false,
            Greeting::TooMuch => Err(ConnectReturnCode::PacketTooLarge),
            Greeting::OtherVersion => Err(ConnectReturnCode::UnsupportedProtocolVersion),
            Greeting::Connect(version) => {
                self.version = version;
                match packet::read(version, &mut self.input) {
                    Ok(Some(Packet::Connect(connect, will, auth))) => {
                        self.on_connect(connect, will, &auth, router, now)
                    }
                    _ => Err(ConnectReturnCode::MalformedPacket),
                }
            }
        };
        self.send(Packet::ConnAck(answer.unwrap_or_else(|code| {
            router.warnings.refused(self.peer, code);
            ConnAck { session_present: false, code, properties: None }
        })));
        self.is_admitted()
    }

    fn on_connect(
        &mut self,
        connect: Connect,
        will: Option<LastWill>,
        auth: &ConnectAuth,
        router: &mut Router,
        now: Instant,
    ) -> Result<ConnAck, ConnectReturnCode> {
        let asked = connect.properties.unwrap_or_default();
        if asked.authentication_method.is_some() {
            return Err(ConnectReturnCode::BadAuthenticationMethod);
        }
        if !router.credentials.admit(auth) {
            return Err(ConnectReturnCode::BadUserNamePassword);
        }
        if asked.max_packet_size == Some(0) {
            return Err(ConnectReturnCode::ProtocolError);
        }
        let is_nameless = connect.client_id.is_empty();
        // 3.1.1 cannot tell a client its id, so it could never come back to its session.
        if is_nameless && !connect.clean_start && self.version == Version::V3 {
            return Err(ConnectReturnCode::ClientIdentifierNotValid);
        }
        let assigned = is_nameless.then(|| format!("auto-{:032x}", fastrand::u128(..)));
        let will = will.map(Will::new).transpose()?;
        let client = Rc::new(Client {
            id: assigned.clone().unwrap_or(connect.client_id),
            peer: self.peer,
            can_be_refused: self.version == Version::V5,
            window: asked.receive_maximum.unwrap_or(WINDOW).min(WINDOW).into(),
            max_packet: asked.max_packet_size.map_or(usize::MAX, |most| most as usize),
            memory: router.memory.for_a_client(),
            news: self.news.clone(),
            ended: None.into(),
        });
        let expiry = asked.session_expiry_interval.unwrap_or(0);
        let session_present = router.connect(&client, connect.clean_start, expiry, will, now)?;
        self.client = Some(client);
        self.on_input(now);
        // The standard allows one and a half keep-alives.
        self.patience = Some(Duration::from_millis(1500) * connect.keep_alive.into())
            .filter(|patience| !patience.is_zero());
        let properties = ConnAckProperties {
            session_expiry_interval: (expiry > MAX_EXPIRY).then_some(MAX_EXPIRY),
            assigned_client_identifier: assigned,
            max_packet_size: Some(MAX_PACKET),
            topic_alias_max: Some(MAX_ALIASES),
            retain_available: Some(1),
            wildcard_subscription_available: Some(1),
            subscription_identifiers_available: Some(1),
            shared_subscription_available: Some(1),
            receive_max: None,
            max_qos: None,
            reason_string: None,
            user_properties: Vec::new(),
            server_keep_alive: None,
            response_information: None,
            server_reference: None,
            authentication_method: None,
            authentication_data: None,
        };
        let code = ConnectReturnCode::Success;
        Ok(ConnAck { session_present, code, properties: Some(properties) })
    }

    fn receive(
        &mut self,
        client: &Client,
        router: &mut Router,
        now: Instant,
    ) -> Result<(), Reason> {
        let mut topics_tried = 0;
        while client.ended.get().is_none() {
            if let Some(done) = self.subscribing.take_if(|subscribing| subscribing.is_done()) {
                self.send(done.finish(router, now));
            } else if let Some(subscribing) = &mut self.subscribing {
                if topics_tried >= TOPICS_A_TURN {
                    self.held_until = Some(now);
                    break;
                }
                topics_tried += subscribing.go_on(client, router, now);
            } else if !self.input.is_empty() && router.holds_back(client, now) {
                self.held_until = Some(now + ASK_AGAIN);
                break;
            } else if let Some(packet) = packet::read(self.version, &mut self.input)? {
                self.on_packet(packet, client, router, now)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    fn on_packet(
        &mut self,
        mut packet: Packet,
        client: &Client,
        router: &mut Router,
        now: Instant,
    ) -> Result<(), Reason> {
        if let Packet::Publish(publish) = &mut packet {
            self.resolve(publish)?;
        }
        if let Packet::Subscribe(subscribe) = packet {
            self.subscribing = Some(Subscribing::new(subscribe)?);
        } else if let Some(reply) = router.receive(client, packet, now)? {
            self.send(reply);
        }
        Ok(())
    }

    /// Gives a message its whole topic, and refuses what a client may not publish.
    fn resolve(&mut self, publish: &mut Publish) -> Result<(), Reason> {
        if let Some(properties) = &mut publish.properties {
            if !properties.subscription_identifiers.is_empty()
                || properties.response_topic.as_deref().is_some_and(has_wildcards)
            {
                return Err(Reason::ProtocolError);
            }
            if properties.user_properties.len() > MAX_USER_PROPERTIES {
                return Err(Reason::QuotaExceeded);
            }
            match properties.topic_alias.take() {
                Some(alias) if alias > MAX_ALIASES => return Err(Reason::TopicAliasInvalid),
                Some(alias) if publish.topic.is_empty() => {
                    publish.topic = self.aliases.get(&alias).cloned().unwrap_or_default();
                }
                Some(alias) => {
                    self.aliases.insert(alias, Bytes::copy_from_slice(&publish.topic));
                    if self.aliases.values().map(Bytes::len).sum::<usize>() > MAX_ALIAS_BYTES {
                        return Err(Reason::QuotaExceeded);
                    }
                }
                None => {}
            }
        }
        if publish.topic.is_empty() { Err(Reason::ProtocolError) } else { Ok(()) }
    }
}
