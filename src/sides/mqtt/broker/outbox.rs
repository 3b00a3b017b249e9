//! What waits to go to one session, in order, and what it has not acknowledged.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use rumqttc5::{Packet, PubRel, Publish, PublishProperties, QoS};

use super::message::Message;
use super::session::Client;

/// A message on its way to one session.
pub struct Parcel {
    pub message: Rc<Message>,
    pub qos: QoS,
    pub retain: bool,
    /// It is from the retained messages, which would hold it anyway.
    pub is_replay: bool,
    pub subscription_ids: Box<[usize]>,
}

impl Parcel {
    /// Both are of one message.
    pub fn merge(self, other: Self) -> Self {
        Self {
            qos: if self.qos > other.qos { self.qos } else { other.qos },
            retain: self.retain || other.retain,
            subscription_ids: [self.subscription_ids, other.subscription_ids].concat().into(),
            ..self
        }
    }

    fn size(&self) -> Size {
        Size {
            own: size_of::<Self>() + size_of_val(&*self.subscription_ids),
            shared: if self.is_replay { 0 } else { self.message.bytes },
        }
    }

    fn packet(&self, pkid: u16, dup: bool, now: Instant) -> Publish {
        let Self { message, qos, retain, .. } = self;
        let subscription_identifiers = self.subscription_ids.to_vec();
        Publish {
            dup,
            qos: *qos,
            retain: *retain,
            topic: Bytes::copy_from_slice(message.topic.as_bytes()),
            pkid,
            payload: message.payload.clone(),
            properties: Some(PublishProperties {
                subscription_identifiers,
                ..message.properties(now)
            }),
        }
    }
}

/// Memory in bytes.
#[derive(Clone, Copy, Default)]
pub struct Size {
    /// What one session alone takes.
    pub own: usize,
    /// The messages that it keeps alive, as others may too.
    pub shared: usize,
}

struct InFlight {
    id: u16,
    /// `None` once the client has it at QoS 2, and only the id is still to be released.
    parcel: Option<Parcel>,
    /// On the present connection.
    is_sent: bool,
}

#[derive(Default)]
pub struct Outbox {
    waiting: VecDeque<Parcel>,
    in_flight: Vec<InFlight>,
    last_id: u16,
    pub size: Size,
}

impl Outbox {
    pub fn push(&mut self, parcel: Parcel) {
        self.size.own += parcel.size().own;
        self.size.shared += parcel.size().shared;
        self.waiting.push_back(parcel);
    }

    fn forget(&mut self, parcel: Option<Parcel>) {
        let size = parcel.map(|parcel| parcel.size()).unwrap_or_default();
        self.size.own -= size.own;
        self.size.shared -= size.shared;
        if self.waiting.capacity() > 64 + 2 * self.waiting.len() {
            self.waiting.shrink_to(self.waiting.len() * 3 / 2);
        }
    }

    /// Drops the oldest eighth of what waits. False if nothing does.
    pub fn shed(&mut self) -> bool {
        let count = self.waiting.len().div_ceil(8);
        for _ in 0..count {
            let oldest = self.waiting.pop_front();
            self.forget(oldest);
        }
        count > 0
    }

    /// What is in flight goes again, first of all.
    pub fn on_connect(&mut self) {
        self.in_flight.iter_mut().for_each(|entry| entry.is_sent = false);
    }

    /// What is too large for the client, or has expired, is dropped.
    pub fn next(&mut self, client: &Client, now: Instant) -> Option<Packet> {
        let has_window =
            self.in_flight.iter().filter(|entry| entry.is_sent).count() < client.window;
        while let Some(at) = self.in_flight.iter().position(|entry| !entry.is_sent) {
            if !has_window {
                return None;
            }
            let InFlight { id, parcel, is_sent } = &mut self.in_flight[at];
            *is_sent = true;
            match parcel.as_ref().map(|parcel| parcel.packet(*id, true, now)) {
                None => return Some(Packet::PubRel(PubRel::new(*id, None))),
                Some(again) if again.size() <= client.max_packet => {
                    return Some(Packet::Publish(again));
                }
                Some(_) => self.land(at),
            }
        }
        loop {
            let is_acknowledged = self.waiting.front()?.qos != QoS::AtMostOnce;
            if is_acknowledged && !has_window {
                return None;
            }
            let parcel = self.waiting.pop_front()?;
            let id = if is_acknowledged { self.free_id() } else { 0 };
            let publish = parcel.packet(id, false, now);
            let goes = !parcel.message.has_expired(now) && publish.size() <= client.max_packet;
            if goes && is_acknowledged {
                self.in_flight.push(InFlight { id, parcel: Some(parcel), is_sent: true });
            } else {
                self.forget(Some(parcel));
            }
            if goes {
                return Some(Packet::Publish(publish));
            }
        }
    }

    fn free_id(&mut self) -> u16 {
        loop {
            self.last_id = self.last_id.checked_add(1).unwrap_or(1);
            if self.find(self.last_id).is_none() {
                return self.last_id;
            }
        }
    }

    fn find(&self, id: u16) -> Option<usize> {
        self.in_flight.iter().position(|entry| entry.id == id)
    }

    fn land(&mut self, at: usize) {
        let entry = self.in_flight.remove(at);
        self.forget(entry.parcel);
    }

    /// The client is done with this id.
    pub fn on_done(&mut self, id: u16) {
        if let Some(at) = self.find(id) {
            self.land(at);
        }
    }

    /// The client has this message of QoS 2, so it must not go again. False if the id is unknown.
    pub fn on_received(&mut self, id: u16) -> bool {
        let Some(at) = self.find(id) else { return false };
        let parcel = self.in_flight[at].parcel.take();
        self.forget(parcel);
        true
    }
}
