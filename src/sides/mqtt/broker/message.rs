//! A message while the broker holds it, and the count of the memory that all of them take.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rumqttc5::{ConnectReturnCode, LastWill, Publish, PublishProperties, QoS, has_wildcards};

/// About what a message takes besides its text: itself, its allocations and its place in a map.
const OVERHEAD: usize = 256;

/// The bytes of the messages that are alive only because some session has not done with them.
/// Each counts once, however many wait for it.
#[derive(Clone, Default)]
pub struct Memory {
    all: Rc<Cell<usize>>,
    /// Of those that one client has published.
    part: Rc<Cell<usize>>,
}

impl Memory {
    pub fn for_a_client(&self) -> Self {
        Self { all: self.all.clone(), part: Rc::default() }
    }

    pub fn all(&self) -> usize {
        self.all.get()
    }

    pub fn part(&self) -> usize {
        self.part.get()
    }
}

pub struct Message {
    pub topic: Rc<str>,
    pub payload: Bytes,
    pub qos: QoS,
    pub retain: bool,
    pub bytes: usize,
    properties: Option<Box<PublishProperties>>,
    since: Instant,
    memory: Memory,
    is_counted: Cell<bool>,
}

impl Message {
    /// Takes copies, because a slice would keep all of its connection's buffer alive.
    pub fn new(publish: Publish, memory: &Memory, now: Instant) -> Rc<Self> {
        let bytes = weigh(&publish);
        let properties = publish.properties.map(|given| {
            let correlation_data = given.correlation_data.as_deref().map(Bytes::copy_from_slice);
            Box::new(PublishProperties { correlation_data, ..given })
        });
        let message = Self {
            topic: String::from_utf8_lossy(&publish.topic).into(),
            payload: Bytes::copy_from_slice(&publish.payload),
            qos: publish.qos,
            retain: publish.retain,
            bytes,
            properties,
            since: now,
            memory: memory.clone(),
            is_counted: Cell::new(false),
        };
        message.set_counted(true);
        Rc::new(message)
    }

    /// It does not count while it is retained, since it would be held anyway.
    pub fn set_counted(&self, counts: bool) {
        let before = self.counted_bytes();
        self.is_counted.set(counts);
        for sum in [&self.memory.all, &self.memory.part] {
            sum.update(|sum| sum - before + self.counted_bytes());
        }
    }

    pub fn counted_bytes(&self) -> usize {
        if self.is_counted.get() { self.bytes } else { 0 }
    }

    pub fn is_from(&self, client: &Memory) -> bool {
        Rc::ptr_eq(&self.memory.part, &client.part)
    }

    fn seconds_left(&self, now: Instant) -> Option<u32> {
        let waited = now.duration_since(self.since).as_secs().try_into().unwrap_or(u32::MAX);
        Some(self.properties.as_ref()?.message_expiry_interval?.saturating_sub(waited))
    }

    /// One with an interval of 0 still reaches those who can take it at once.
    pub fn has_expired(&self, now: Instant) -> bool {
        self.seconds_left(now) == Some(0) && now - self.since >= Duration::from_secs(1)
    }

    /// As they are passed on, with what is left of the expiry interval.
    pub fn properties(&self, now: Instant) -> PublishProperties {
        let given = self.properties.as_deref().cloned().unwrap_or_default();
        PublishProperties { message_expiry_interval: self.seconds_left(now), ..given }
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        self.set_counted(false);
    }
}

fn weigh(publish: &Publish) -> usize {
    // A pair of strings takes far more room in memory than in a packet.
    let pairs = publish.properties.as_ref().map_or(0, |given| 1 + given.user_properties.len());
    publish.size() + OVERHEAD + pairs * OVERHEAD / 2
}

pub struct Will {
    pub publish: Publish,
    pub delay: Duration,
    pub bytes: usize,
}

impl Will {
    pub fn new(will: LastWill) -> Result<Self, ConnectReturnCode> {
        let LastWill { topic, message, qos, retain, properties } = will;
        let response_topic = properties.as_ref().and_then(|it| it.response_topic.as_deref());
        if topic.is_empty()
            || has_wildcards(&String::from_utf8_lossy(&topic))
            || response_topic.is_some_and(has_wildcards)
        {
            return Err(ConnectReturnCode::TopicNameInvalid);
        }
        let delay = properties.as_ref().and_then(|given| given.delay_interval).unwrap_or(0);
        let properties = properties.map(|given| PublishProperties {
            payload_format_indicator: given.payload_format_indicator,
            message_expiry_interval: given.message_expiry_interval,
            response_topic: given.response_topic,
            correlation_data: given.correlation_data.as_deref().map(Bytes::copy_from_slice),
            user_properties: given.user_properties,
            content_type: given.content_type,
            ..PublishProperties::default()
        });
        let (topic, payload) = (Bytes::copy_from_slice(&topic), Bytes::copy_from_slice(&message));
        let publish = Publish { dup: false, qos, retain, topic, pkid: 0, payload, properties };
        Ok(Self { bytes: weigh(&publish), publish, delay: Duration::from_secs(delay.into()) })
    }
}
