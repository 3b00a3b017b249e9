//! MQTT packets to bytes and back. The rest of the link does not know rumqttc's.
//!
//! It uses rumqttc's packets without its event loop. That loop ends the connection on a packet
//! over its limit, which for a retained one means every connection; here the payload is skipped.

mod v3;
mod v5;

use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};

use crate::sides::mqtt::message::{Filter, Outgoing};
use crate::sides::mqtt::request::MAX_PAYLOAD;
use crate::sides::mqtt::settings::{Connection, Version};

/// The largest packet that is kept whole: a command under the longest of topics.
const MAX_PACKET: usize = MAX_PAYLOAD + 2 + 0xFFFF + 2;
/// The high half of a PUBLISH's first byte.
const PUBLISH: u8 = 3;

/// What is wrong with bytes that are no packet.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Garbled(String);

impl Garbled {
    pub fn unexpected() -> Self {
        Self("a packet that has no place here".to_owned())
    }
}

/// A message from the broker.
#[derive(Debug, Default, PartialEq)]
pub struct Delivery {
    pub topic: String,
    /// None if it was too large to keep.
    pub payload: Option<Bytes>,
    /// On 3.1.1, whether it is replayed from the broker's retained store. On MQTT 5, whether it
    /// was published to be retained.
    pub retained: bool,
    pub response_topic: Option<String>,
    pub correlation: Option<Bytes>,
    /// What is left of MQTT 5's message expiry interval.
    pub lifetime: Option<Duration>,
}

impl Delivery {
    pub fn new(topic: &[u8], payload: Option<Bytes>, retained: bool) -> Self {
        let topic = String::from_utf8_lossy(topic).into_owned();
        Self { topic, payload, retained, ..Self::default() }
    }
}

/// What a broker takes. Only MQTT 5 can say so.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub in_flight: usize,
    pub packet_size: usize,
    pub acknowledges: bool,
    pub retains: bool,
    pub wildcards: bool,
    pub keep_alive: Option<Duration>,
}

impl Limits {
    pub const NONE: Self = Self {
        in_flight: usize::MAX,
        packet_size: usize::MAX,
        acknowledges: true,
        retains: true,
        wildcards: true,
        keep_alive: None,
    };
}

/// What a broker's "no" is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blame {
    Topic,
    Size,
    /// The retain flag, or QoS 1.
    Retain,
    Qos,
    /// The broker's own state, such as a full quota. The same may be taken later.
    Moment,
    /// The client or its connection, whatever it sends.
    Connection,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{why}")]
pub struct Refusal {
    pub why: String,
    pub blame: Blame,
}

impl Refusal {
    pub fn new(blame: Blame, why: impl Into<String>) -> Self {
        Self { why: why.into(), blame }
    }
}

/// What the bridge sends. A packet id of 0 stands for QoS 0.
pub enum Sent<'a> {
    /// A clean session, and its last will.
    Connect(&'a Connection, Option<Outgoing>),
    Subscribe(&'a [Filter], u16),
    Publish(Outgoing, u16),
    Acknowledge(u16),
    Ping,
    /// Only MQTT 5 can ask for the will to be published all the same.
    Disconnect {
        with_will: bool,
    },
}

#[derive(Debug, PartialEq)]
pub enum Received {
    Accepted(Limits),
    /// The connection is refused, or ended.
    Refused(Refusal),
    /// To a message or a subscription.
    Answer(u16, Result<(), Refusal>),
    Delivery(Delivery, u16),
    Pong,
}

pub fn write(version: Version, packet: Sent, output: &mut BytesMut) {
    let before = output.len();
    let outcome = match version {
        Version::V3 => v3::write(packet, output),
        Version::V5 => v5::write(packet, output),
    };
    if let Err(error) = outcome {
        output.truncate(before);
        tracing::error!("cannot encode an MQTT packet: {error}");
    }
}

/// The size of a message's MQTT 5 packet, which is what a broker's limit counts.
pub fn packet_size(message: &Outgoing) -> usize {
    let length_bytes = |length: usize| length.max(1).ilog2() as usize / 7 + 1;
    let properties = message.correlation.as_ref().map_or(0, |data| 3 + data.len());
    let packet_id = if message.acknowledged { 2 } else { 0 };
    let header = 2 + message.topic.len() + packet_id + length_bytes(properties) + properties;
    let body = header + message.payload.len();
    1 + length_bytes(body) + body
}

/// MQTT 5's DISCONNECT may end after its reason code, as Mosquitto's does. rumqttc cannot read that.
pub fn lengthen_disconnect(input: &mut BytesMut) {
    if let [0xE0, 1, code, ..] = input[..] {
        *input = BytesMut::from(&[0xE0, 2, code, 0][..]);
    }
}

/// The user name and the password to give.
fn credentials(connection: &Connection) -> (Option<String>, Option<Bytes>) {
    let password = connection.password.as_ref().map(|secret| secret.reveal().to_owned().into());
    // Only the embedded broker has a password without a name, and it takes any name.
    let anyone = password.as_ref().map(|_| "coldbridge".to_owned());
    (connection.username.clone().or(anyone), password)
}

/// What the start of the input holds.
enum Found {
    Packet(Received),
    TooLittle,
    /// A packet with a body of this length, which is over [`MAX_PACKET`].
    TooMuch(usize),
}

pub struct Reader {
    version: Version,
    /// What has come from the socket.
    pub input: BytesMut,
    /// How much of an oversized packet is still to come.
    skip: usize,
}

impl Reader {
    pub fn new(version: Version) -> Self {
        Self { version, input: BytesMut::new(), skip: 0 }
    }

    pub fn is_skipping(&self) -> bool {
        self.skip > 0
    }

    /// The next packet, if it has come in full.
    pub fn next(&mut self) -> Result<Option<Received>, Garbled> {
        let skipped = self.skip.min(self.input.len());
        self.input.advance(skipped);
        self.skip -= skipped;
        let found = match self.version {
            Version::V3 => v3::read(&mut self.input)?,
            Version::V5 => v5::read(&mut self.input)?,
        };
        match found {
            Found::Packet(packet) => Ok(Some(packet)),
            Found::TooLittle => Ok(None),
            Found::TooMuch(length) if self.input[0] >> 4 == PUBLISH => {
                Ok(self.skip_publish(length))
            }
            Found::TooMuch(length) => Err(Garbled(format!("a packet of {length} bytes"))),
        }
    }

    /// Reads an oversized PUBLISH up to its payload, if that much has come, and skips the rest.
    fn skip_publish(&mut self, length: usize) -> Option<Received> {
        let flags = self.input[0];
        let header = 2 + self.input[1..].iter().position(|byte| byte & 0x80 == 0)?;
        let mut rest = &self.input[header..];
        let topic_length = rest.try_get_u16().ok()?;
        let (topic, mut rest) = rest.split_at_checked(topic_length.into())?;
        let packet_id = if flags & 0b110 == 0 { 0 } else { rest.try_get_u16().ok()? };
        self.skip = header + length;
        Some(Received::Delivery(Delivery::new(topic, None, flags & 1 == 1), packet_id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_oversized_message_is_skipped_in_any_pieces_and_never_held() {
        // Retained at QoS 1, with a remaining length of 200,000.
        let mut bytes = b"\x33\xC0\x9A\x0C\x00\x03a/b\x00\x07".to_vec();
        bytes.resize(4 + 200_000, 0xD0);
        bytes.extend(b"\x40\x02\x01\x02\xD0\x00");
        for size in [1, 5, 4096] {
            let (mut reader, mut received) = (Reader::new(Version::V3), Vec::new());
            for piece in bytes.chunks(size) {
                reader.input.extend_from_slice(piece);
                received.extend(std::iter::from_fn(|| reader.next().unwrap()));
                assert!(reader.input.len() < 16);
            }
            let wanted = [
                Received::Delivery(Delivery::new(b"a/b", None, true), 7),
                Received::Answer(0x102, Ok(())),
                Received::Pong,
            ];
            assert_eq!(received, wanted);
        }
    }

    #[test]
    fn no_bytes_from_a_broker_cause_a_panic() {
        let (mut random, mut errors) = (fastrand::Rng::with_seed(1), 0);
        for version in [Version::V3, Version::V5].repeat(10_000) {
            let mut reader = Reader::new(version);
            reader.input.extend([random.u8(..), random.u8(..) >> random.u8(..8)]);
            reader.input.extend((0..random.u8(..12)).map(|_| random.u8(..) >> random.u8(..8)));
            errors += std::iter::from_fn(|| reader.next().transpose())
                .take(20)
                .filter(Result::is_err)
                .count();
        }
        assert!(errors > 1000, "{errors}");
    }

    #[test]
    fn an_oversized_message_is_skipped_on_mqtt_5_too() {
        let mut reader = Reader::new(Version::V5);
        reader.input.extend(b"\x32\xC0\x9A\x0C\x00\x03a/b\x00\x07");
        reader.input.resize(4 + 200_000, 0);
        reader.input.extend(b"\xD0\x00");
        let received: Vec<_> = std::iter::from_fn(|| reader.next().unwrap()).collect();
        let skipped = Received::Delivery(Delivery::new(b"a/b", None, false), 7);
        assert_eq!(received, [skipped, Received::Pong]);
    }

    #[test]
    fn the_size_held_against_a_brokers_limit_is_that_of_the_packet() {
        for (bytes, correlation) in (100..140).chain(16_360..16_390).zip([0, 5, 130].repeat(30)) {
            let mut message = Outgoing::new("a/b".into(), vec![0; bytes]);
            message.correlation = (correlation > 0).then(|| vec![1; correlation].into());
            let (size, mut output) = (packet_size(&message), BytesMut::new());
            write(Version::V5, Sent::Publish(message, 1), &mut output);
            assert_eq!(size, output.len());
        }
    }
}
