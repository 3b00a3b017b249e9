//! Who is in, and who gets which message.
//!
//! All sessions share one budget of memory. Past it, the one that holds the most loses its oldest
//! messages, so a client that has stalled or gone costs the others nothing. Before that, a
//! publisher that floods a subscriber which is still reading is made to wait for it.

use std::collections::{BTreeMap, BinaryHeap};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rumqttc5::{
    ConnectAuth, ConnectReturnCode, DisconnectReasonCode as Reason, Packet, PubAck, PubAckReason,
    PubComp, PubCompReason, PubRec, PubRecReason, PubRel, PubRelReason, Publish, QoS,
    SubscribeFilter, SubscribeReasonCode, UnsubAck,
};
use subtle::ConstantTimeEq;

use super::message::{Memory, Message, Will};
use super::outbox::Parcel;
use super::retained::Retained;
use super::session::{Client, Session};
use super::subscriptions::{Subscription, matches};
use super::warnings::Warnings;
use crate::sides::mqtt::settings::Secret;

/// Besides the bridge itself.
pub const MAX_CLIENTS: usize = 100;
/// Sessions whose client is away. One more ends the one that has been away longest.
pub const MAX_AWAY: usize = 1000;
/// For all sessions together, with the messages that wait for them.
pub const MAX_BYTES: usize = 32 << 20;

/// Whoever knows them may use every topic.
#[derive(Clone, Default, PartialEq)]
pub struct Credentials {
    pub username: Option<String>,
    pub password: Option<Secret>,
}

impl Credentials {
    pub fn admit(&self, auth: &ConnectAuth) -> bool {
        let Some(wanted) = &self.password else { return true };
        let (username, password) = match auth {
            ConnectAuth::UsernamePassword { username, password } => (Some(username), password),
            ConnectAuth::Password { password } => (None, password),
            _ => return false,
        };
        let is_named = self.username.is_none() || self.username.as_ref() == username;
        is_named & bool::from(password.ct_eq(wanted.reveal().as_bytes()))
    }
}

pub struct Router {
    pub credentials: Credentials,
    pub warnings: Warnings,
    pub memory: Memory,
    own_id: Arc<Mutex<String>>,
    sessions: BTreeMap<String, Session>,
    retained: Retained,
    /// How many messages have gone to a shared subscription.
    turns: u64,
}

impl Router {
    pub fn new(credentials: Credentials, own_id: Arc<Mutex<String>>) -> Self {
        Self {
            credentials,
            warnings: Warnings::default(),
            own_id,
            sessions: BTreeMap::new(),
            retained: Retained::default(),
            memory: Memory::default(),
            turns: 0,
        }
    }

    /// Tells whether the client has found its session again.
    pub fn connect(
        &mut self,
        client: &Rc<Client>,
        starts_clean: bool,
        expiry: u32,
        will: Option<Will>,
        now: Instant,
    ) -> Result<bool, ConnectReturnCode> {
        let is_own = *self.own_id.lock() == client.id;
        let others = self.sessions.values().filter(|session| {
            session.left_at.is_none() && !session.is_own && session.client.id != client.id
        });
        if !is_own && others.count() >= MAX_CLIENTS {
            return Err(ConnectReturnCode::QuotaExceeded);
        }
        if let Some(earlier) = self.sessions.get(&client.id).map(|it| it.client.clone()) {
            self.leave(&earlier, Reason::SessionTakenOver, now);
        }
        self.expire(now);
        if starts_clean {
            self.end_session(&client.id, now);
        }
        let is_present = self.sessions.contains_key(&client.id);
        let session =
            self.sessions.entry(client.id.clone()).or_insert_with(|| Session::new(client.clone()));
        session.is_own = is_own;
        session.on_connect(client.clone(), expiry, will);
        self.make_room(now);
        Ok(is_present)
    }

    pub fn disconnect(&mut self, client: &Client, reason: Reason, now: Instant) {
        self.leave(client, reason, now);
        self.expire(now);
    }

    /// It does nothing for a connection that has already ended.
    fn leave(&mut self, client: &Client, reason: Reason, now: Instant) {
        if let Some(session) = self.session_of(client) {
            session.left_at = Some(now);
            client.end(reason);
            self.warnings.dropped(client, reason);
        }
    }

    fn session_of(&mut self, client: &Client) -> Option<&mut Session> {
        self.sessions.get_mut(&client.id).filter(|_| client.ended.get().is_none())
    }

    pub fn next_for(&mut self, client: &Client, now: Instant) -> Option<Packet> {
        self.session_of(client)?.outbox.next(client, now)
    }

    /// Whether its next packet has to wait. The bridge's never does, since it may be an alarm.
    pub fn holds_back(&self, client: &Client, now: Instant) -> bool {
        client.is_far_ahead()
            && self.sessions.get(&client.id).is_some_and(|session| !session.is_own)
            && self.sessions.values().any(|session| session.lags_behind(client, now))
    }

    /// Gives the reply to a packet, or the reason to end its connection.
    pub fn receive(
        &mut self,
        client: &Client,
        packet: Packet,
        now: Instant,
    ) -> Result<Option<Packet>, Reason> {
        let Some(session) = self.session_of(client) else { return Ok(None) };
        Ok(match packet {
            Packet::Publish(publish) => self.on_publish(client, publish, now),
            Packet::PubRel(PubRel { pkid, .. }) => Some(self.on_release(client, pkid, now)),
            Packet::PubRec(PubRec { pkid, reason, .. }) if (reason as u8) < 0x80 => {
                let reason = match session.outbox.on_received(pkid) {
                    true => PubRelReason::Success,
                    false => PubRelReason::PacketIdentifierNotFound,
                };
                Some(Packet::PubRel(PubRel { pkid, reason, properties: None }))
            }
            Packet::PubAck(PubAck { pkid, .. })
            | Packet::PubRec(PubRec { pkid, .. })
            | Packet::PubComp(PubComp { pkid, .. }) => {
                session.outbox.on_done(pkid);
                None
            }
            Packet::Unsubscribe(packet) if !packet.filters.is_empty() => {
                let reasons = packet.filters.iter().map(|path| session.subscriptions.remove(path));
                let (pkid, reasons) = (packet.pkid, reasons.collect());
                Some(Packet::UnsubAck(UnsubAck { pkid, reasons, properties: None }))
            }
            Packet::PingReq => Some(Packet::PingResp),
            Packet::Disconnect(goodbye) => return Err(session.on_disconnect(&goodbye)),
            _ => return Err(Reason::ProtocolError),
        })
    }

    fn on_publish(&mut self, client: &Client, publish: Publish, now: Instant) -> Option<Packet> {
        let (pkid, qos) = (publish.pkid, publish.qos);
        let message = Message::new(publish, &client.memory, now);
        let session = self.sessions.get_mut(&client.id)?;
        let is_own = session.is_own;
        let is_refused = client.can_be_refused
            && qos != QoS::AtMostOnce
            && !self.retained.has_room_for(&message, is_own, now);
        if is_refused {
            self.warnings.not_retained(&client.id);
        } else if qos == QoS::ExactlyOnce {
            session.unreleased.insert(pkid, message);
        } else {
            self.route(message, &client.id, is_own, now);
        }
        self.make_room(now);
        match (qos, is_refused) {
            (QoS::AtMostOnce, _) => None,
            (QoS::AtLeastOnce, false) => Some(Packet::PubAck(PubAck::new(pkid, None))),
            (QoS::ExactlyOnce, false) => Some(Packet::PubRec(PubRec::new(pkid, None))),
            (QoS::AtLeastOnce, true) => {
                let reason = PubAckReason::QuotaExceeded;
                Some(Packet::PubAck(PubAck { pkid, reason, properties: None }))
            }
            (QoS::ExactlyOnce, true) => {
                let reason = PubRecReason::QuotaExceeded;
                Some(Packet::PubRec(PubRec { pkid, reason, properties: None }))
            }
        }
    }

    fn on_release(&mut self, client: &Client, pkid: u16, now: Instant) -> Packet {
        let held = (self.session_of(client))
            .and_then(|session| Some((session.unreleased.remove(&pkid)?, session.is_own)));
        let mut reason = PubCompReason::PacketIdentifierNotFound;
        if let Some((message, is_own)) = held {
            self.route(message, &client.id, is_own, now);
            self.make_room(now);
            reason = PubCompReason::Success;
        }
        Packet::PubComp(PubComp { pkid, reason, properties: None })
    }

    /// Gives the subscription if it is to get the retained messages.
    pub fn subscribe(
        &mut self,
        client: &Client,
        filter: &SubscribeFilter,
        id: Option<usize>,
    ) -> Result<Option<Subscription>, SubscribeReasonCode> {
        let session = self.session_of(client).ok_or(SubscribeReasonCode::Unspecified)?;
        let added = session.subscriptions.add(filter, id);
        if matches!(added, Err(SubscribeReasonCode::QuotaExceeded)) {
            self.warnings.too_many_subscriptions(&client.id);
        }
        added
    }

    /// Sends a new subscription its retained messages, and tells how many topics were tried.
    pub fn replay(
        &mut self,
        client: &Client,
        filter: &str,
        subscription: &Subscription,
        now: Instant,
    ) -> usize {
        let Some(session) = self.sessions.get_mut(&client.id) else { return 0 };
        let mut tried = 0;
        for message in self.retained.near(filter) {
            tried += 1;
            if matches(filter, &message.topic) {
                session.send(Parcel { retain: true, ..subscription.parcel(message) });
            }
        }
        self.make_room(now);
        tried
    }

    fn route(&mut self, message: Rc<Message>, from: &str, is_own: bool, now: Instant) {
        if message.retain && !self.retained.keep(&message, is_own, now) {
            self.warnings.not_retained(from);
        }
        // In each group, the member that is here and has waited longest.
        let mut chosen: BTreeMap<String, (bool, u64, String)> = BTreeMap::new();
        for (id, session) in &mut self.sessions {
            if let Some(parcel) = session.subscriptions.parcel(&message, id == from) {
                session.send(parcel);
            }
            for (group, subscription) in session.subscriptions.groups(&message.topic) {
                let member = (session.left_at.is_some(), subscription.turn, id.clone());
                if chosen.get(group).is_none_or(|best| member < *best) {
                    chosen.insert(group.clone(), member);
                }
            }
        }
        for (group, (.., id)) in chosen {
            if let Some(session) = self.sessions.get_mut(&id)
                && let Some(subscription) = session.subscriptions.in_group(&group)
            {
                self.turns += 1;
                subscription.turn = self.turns;
                let parcel = subscription.parcel(&message);
                session.send(parcel);
            }
        }
    }

    /// Sends the wills and ends the sessions that are due, and tells when the next one is.
    pub fn expire(&mut self, now: Instant) -> Option<Instant> {
        let is_due = |time: Option<Instant>| time.is_some_and(|time| time <= now);
        while let Some(id) = self.find(|session| is_due(session.ends_at())) {
            self.end_session(&id, now);
        }
        while let Some(id) = self.find(|session| is_due(session.will_is_due_at())) {
            self.send_will(&id, now);
        }
        let away = || self.sessions.values().filter(|session| session.left_at.is_some());
        if away().count() > MAX_AWAY
            && let Some(longest) = away().min_by_key(|session| session.left_at)
        {
            let id = longest.client.id.clone();
            self.warnings.too_many_away(&id);
            self.end_session(&id, now);
        }
        self.make_room(now);
        self.sessions.values().flat_map(|it| [it.ends_at(), it.will_is_due_at()]).flatten().min()
    }

    fn find(&self, is_wanted: impl Fn(&Session) -> bool) -> Option<String> {
        self.sessions.iter().find(|(_, session)| is_wanted(session)).map(|(id, _)| id.clone())
    }

    fn send_will(&mut self, id: &str, now: Instant) {
        if let Some(session) = self.sessions.get_mut(id)
            && let Some(will) = session.will.take()
        {
            let is_own = session.is_own;
            self.route(Message::new(will.publish, &self.memory, now), id, is_own, now);
        }
    }

    fn end_session(&mut self, id: &str, now: Instant) {
        self.send_will(id, now);
        if let Some(Session { client, left_at: None, .. }) = self.sessions.remove(id) {
            client.end(Reason::QuotaExceeded);
        }
    }

    pub fn bytes_for_sessions(&self) -> usize {
        self.memory.all() + self.sessions.values().map(Session::bytes).sum::<usize>()
    }

    /// It frees an eighth more than it must, because weighing takes a look at every message.
    pub fn make_room(&mut self, now: Instant) {
        if self.bytes_for_sessions() <= MAX_BYTES {
            return;
        }
        let mut by_weight: BinaryHeap<_> =
            self.sessions.iter().map(|(id, session)| (session.weight(), id.clone())).collect();
        while self.bytes_for_sessions() > MAX_BYTES / 8 * 7
            && let Some((_, id)) = by_weight.pop()
            && let Some(heaviest) = self.sessions.get_mut(&id)
        {
            self.warnings.out_of_memory(&id);
            if heaviest.outbox.shed() {
                by_weight.push((heaviest.weight(), id));
            } else {
                self.end_session(&id, now);
            }
        }
    }
}
