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

    /// Without its message.
    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.subscription_ids)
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
    /// Of the parcels, without their messages.
    pub bytes: usize,
    /// Of the messages that wait.
    pub backlog: usize,
    /// When its client last took something.
    pub moved_at: Option<Instant>,
}

impl Outbox {
    pub fn push(&mut self, parcel: Parcel) {
        self.bytes += parcel.bytes();
        self.backlog += parcel.message.bytes;
        self.waiting.push_back(parcel);
    }

    fn pop(&mut self) -> Option<Parcel> {
        if self.waiting.capacity() > 64 + 2 * self.waiting.len() {
            self.waiting.shrink_to(self.waiting.len() * 3 / 2);
        }
        self.waiting.pop_front().inspect(|parcel| self.backlog -= parcel.message.bytes)
    }

    fn forget(&mut self, parcel: Option<Parcel>) {
        self.bytes -= parcel.map_or(0, |parcel| parcel.bytes());
    }

    /// Oldest first.
    pub fn messages(&self) -> impl Iterator<Item = &Rc<Message>> {
        let in_flight = self.in_flight.iter().filter_map(|entry| entry.parcel.as_ref());
        in_flight.chain(&self.waiting).map(|parcel| &parcel.message)
    }

    /// Drops the oldest eighth of what waits. False if nothing does.
    pub fn shed(&mut self) -> bool {
        let count = self.waiting.len().div_ceil(8);
        for _ in 0..count {
            let oldest = self.pop();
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
            let parcel = self.pop()?;
            self.moved_at = Some(now);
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
