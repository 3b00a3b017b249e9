//! MQTT 5: the same packets, with the broker's limits and its reasons.

use std::fmt::Debug;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rumqttc5::mqttbytes::Error;
use rumqttc5::{
    ConnAck, Connect, ConnectAuth, ConnectReturnCode, Disconnect, DisconnectReasonCode, LastWill,
    Packet, PubAck, PubAckReason, Publish, PublishProperties, QoS, RetainForwardRule, SubAck,
    Subscribe, SubscribeFilter, SubscribeReasonCode,
};

use super::v3::{self, BAD_CLIENT_ID, NOT_AUTHORIZED, WRONG_VERSION};
use super::{Blame, Delivery, Found, Garbled, Limits, MAX_PACKET, Received, Refusal, Sent};
use crate::sides::mqtt::message::{Filter, Outgoing};
use crate::sides::mqtt::settings::Connection;

pub fn write(packet: Sent, output: &mut BytesMut) -> Result<(), String> {
    let packet = match packet {
        Sent::Connect(connection, will) => hello(connection, will),
        Sent::Subscribe(filters, pkid) => {
            let filters = filters.iter().map(filter).collect();
            Packet::Subscribe(Subscribe { pkid, filters, properties: None })
        }
        Sent::Publish(Outgoing { topic, payload, retain, correlation, .. }, pkid) => {
            let properties = correlation.map(|data| PublishProperties {
                correlation_data: Some(data),
                ..PublishProperties::default()
            });
            let qos = qos(pkid != 0);
            Packet::Publish(Publish { dup: false, qos, retain, topic, pkid, payload, properties })
        }
        Sent::Acknowledge(pkid) => Packet::PubAck(PubAck::new(pkid, None)),
        Sent::Ping => Packet::PingReq,
        Sent::Disconnect { with_will } => Packet::Disconnect(Disconnect::new(if with_will {
            DisconnectReasonCode::DisconnectWithWillMessage
        } else {
            DisconnectReasonCode::NormalDisconnection
        })),
    };
    packet.write(output, None).map(drop).map_err(|error| error.to_string())
}

fn qos(acknowledged: bool) -> QoS {
    if acknowledged { QoS::AtLeastOnce } else { QoS::AtMostOnce }
}

fn filter(filter: &Filter) -> SubscribeFilter {
    SubscribeFilter {
        path: filter.path.clone(),
        qos: QoS::AtLeastOnce,
        nolocal: true,
        // Without the flag as it was published, a retained command that a bridge between two
        // brokers fetches again looks like a new one.
        preserve_retain: true,
        retain_forward_rule: if filter.wants_retained {
            RetainForwardRule::OnEverySubscribe
        } else {
            RetainForwardRule::Never
        },
    }
}

fn hello(connection: &Connection, will: Option<Outgoing>) -> Packet {
    let connect = Connect {
        keep_alive: connection.keep_alive.as_secs().try_into().unwrap_or(u16::MAX),
        client_id: connection.client_id.clone(),
        clean_start: true,
        properties: None,
    };
    let will = will.map(|will| LastWill {
        topic: will.topic,
        message: will.payload,
        qos: qos(will.acknowledged),
        retain: will.retain,
        properties: None,
    });
    let auth = match super::credentials(connection) {
        (Some(username), Some(password)) => ConnectAuth::UsernamePassword { username, password },
        (Some(username), None) => ConnectAuth::Username { username },
        (None, _) => ConnectAuth::None,
    };
    Packet::Connect(connect, will, auth)
}

pub fn read(input: &mut BytesMut) -> Result<Found, Garbled> {
    // A broker that has only 3.1.1 turns us down in its own form of CONNACK.
    if let [0x20, 2, 0, 1..=5, ..] = input[..] {
        return v3::read(input);
    }
    super::lengthen_disconnect(input);
    let before = input.len();
    let mut head = [0; 7];
    head.iter_mut().zip(&input[..]).for_each(|(copy, byte)| *copy = *byte);
    Ok(Found::Packet(match Packet::read(input, Some(MAX_PACKET as u32)) {
        Ok(Packet::PubAck(ack)) => acknowledgement(ack),
        Ok(Packet::Publish(publish)) => delivery(publish),
        Ok(Packet::ConnAck(ack)) => answer(ack),
        Ok(Packet::SubAck(ack)) => subscription(ack),
        Ok(Packet::Disconnect(disconnect)) => Received::Refused(farewell(disconnect)),
        Ok(Packet::PingResp) => Received::Pong,
        Ok(_) => return Err(Garbled::unexpected()),
        Err(Error::InsufficientBytes(_)) if input.len() == before => return Ok(Found::TooLittle),
        Err(Error::PayloadSizeLimitExceeded { .. }) => {
            return Ok(Found::TooMuch(body_length(input)));
        }
        Err(
            Error::InvalidConnectReturnCode(code)
            | Error::InvalidSubscribeReasonCode(code)
            | Error::InvalidReason(code),
        ) => unlisted(head, code),
        Err(error) => return Err(Garbled(error.to_string())),
    }))
}

/// A packet whose reason code the specification does not list for it, from its first bytes.
/// Mosquitto answers a message over its `message_size_limit` so.
fn unlisted(head: [u8; 7], code: u8) -> Received {
    let refusal = match code {
        0x95 => Refusal::new(Blame::Size, "packet too large"),
        _ => Refusal::new(Blame::Moment, format!("reason code 0x{code:02X}")),
    };
    let body = 2 + head[1..4].iter().take_while(|byte| *byte & 0x80 != 0).count();
    let packet_id = u16::from_be_bytes([head[body], head[body + 1]]);
    match head[0] {
        0x40 | 0x90 if code < 0x80 => Received::Answer(packet_id, Ok(())),
        0x40 | 0x90 => Received::Answer(packet_id, Err(refusal)),
        _ => Received::Refused(refusal),
    }
}

/// The remaining length in a fixed header that has come in full.
fn body_length(packet: &[u8]) -> usize {
    let digits = 1 + packet[1..].iter().take_while(|byte| *byte & 0x80 != 0).count();
    packet[1..].iter().take(digits).rfold(0, |length, byte| length << 7 | usize::from(byte & 0x7F))
}

fn delivery(publish: Publish) -> Received {
    let properties = publish.properties.unwrap_or_default();
    let delivery = Delivery {
        response_topic: properties.response_topic,
        // A copy, so that a result that waits does not keep the whole read buffer.
        correlation: properties.correlation_data.as_deref().map(Bytes::copy_from_slice),
        lifetime: properties.message_expiry_interval.map(|left| Duration::from_secs(left.into())),
        ..Delivery::new(&publish.topic, Some(publish.payload), publish.retain)
    };
    Received::Delivery(delivery, publish.pkid)
}

/// A reason code in words, from its name: `QuotaExceeded` is "quota exceeded".
fn words(code: impl Debug) -> String {
    let name = format!("{code:?}").replace("QoS", "Qos");
    let spaced = name.chars().flat_map(|c| c.is_uppercase().then_some(' ').into_iter().chain([c]));
    spaced.collect::<String>().trim().to_lowercase()
}

fn refusal(blame: Blame, why: impl Into<String>, brokers_text: Option<String>) -> Refusal {
    let mut refusal = Refusal::new(blame, why);
    if let Some(text) = brokers_text {
        refusal.why += &format!(" ({:?})", &text[..text.floor_char_boundary(200)]);
    }
    refusal
}

fn answer(ConnAck { code, properties, .. }: ConnAck) -> Received {
    use ConnectReturnCode as Code;
    let (blame, why) = match code {
        Code::Success => {
            return Received::Accepted(properties.map_or(Limits::NONE, |given| {
                Limits {
                    in_flight: given.receive_max.map_or(usize::MAX, |most| most.max(1).into()),
                    packet_size: given.max_packet_size.map_or(usize::MAX, |most| most as usize),
                    acknowledges: given.max_qos != Some(0),
                    retains: given.retain_available != Some(0),
                    wildcards: given.wildcard_subscription_available != Some(0),
                    keep_alive: (given.server_keep_alive.filter(|seconds| *seconds > 0))
                        .map(|seconds| Duration::from_secs(seconds.into())),
                }
            }));
        }
        Code::RetainNotSupported => (Blame::Retain, words(code)),
        Code::QoSNotSupported => (Blame::Qos, words(code)),
        Code::UnsupportedProtocolVersion => (Blame::Connection, WRONG_VERSION.to_owned()),
        Code::ClientIdentifierNotValid => (Blame::Connection, BAD_CLIENT_ID.to_owned()),
        Code::BadUserNamePassword | Code::NotAuthorized => {
            (Blame::Connection, NOT_AUTHORIZED.into())
        }
        _ => (Blame::Connection, words(code)),
    };
    let text = properties.and_then(|given| given.server_reference.or(given.reason_string));
    Received::Refused(refusal(blame, why, text))
}

fn acknowledgement(PubAck { pkid, reason, properties }: PubAck) -> Received {
    use PubAckReason as Code;
    let blame = match reason {
        Code::Success | Code::NoMatchingSubscribers => return Received::Answer(pkid, Ok(())),
        Code::NotAuthorized | Code::TopicNameInvalid | Code::PayloadFormatInvalid => Blame::Topic,
        _ => Blame::Moment,
    };
    let text = properties.and_then(|given| given.reason_string);
    Received::Answer(pkid, Err(refusal(blame, words(reason), text)))
}

fn subscription(SubAck { pkid, return_codes, properties }: SubAck) -> Received {
    use SubscribeReasonCode as Code;
    let Some(code) = return_codes.iter().find(|code| !matches!(code, Code::Success(_))) else {
        return Received::Answer(pkid, Ok(()));
    };
    let blame = match code {
        Code::QuotaExceeded | Code::PkidInUse => Blame::Moment,
        _ => Blame::Topic,
    };
    let text = properties.and_then(|given| given.reason_string);
    Received::Answer(pkid, Err(refusal(blame, words(code), text)))
}

fn farewell(Disconnect { reason_code, properties }: Disconnect) -> Refusal {
    use DisconnectReasonCode as Code;
    let (blame, remedy) = match reason_code {
        Code::SessionTakenOver => {
            (Blame::Connection, "; another client uses this \"client_id\", so give each its own")
        }
        Code::MessageRateTooHigh => (Blame::Connection, "; lower \"max_rate\""),
        // A quota may be of the rate, or of something that one message exceeds.
        Code::QuotaExceeded => (Blame::Moment, ""),
        Code::RetainNotSupported => (Blame::Retain, "; set \"retain = false\""),
        Code::QoSNotSupported => (Blame::Qos, "; set \"qos = 0\""),
        Code::PacketTooLarge => (Blame::Size, ""),
        Code::NotAuthorized
        | Code::TopicNameInvalid
        | Code::TopicFilterInvalid
        | Code::PayloadFormatInvalid
        | Code::WildcardSubscriptionsNotSupported => (Blame::Topic, ""),
        // These say no more than a closed socket does.
        Code::UnspecifiedError
        | Code::ImplementationSpecificError
        | Code::MalformedPacket
        | Code::ProtocolError => (Blame::Moment, ""),
        _ => (Blame::Connection, ""),
    };
    let text = properties.and_then(|given| given.server_reference.or(given.reason_string));
    refusal(blame, words(reason_code) + remedy, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reason_code_is_an_answer_whether_it_is_listed_or_not() {
        for code in 0x80..=0xFF {
            let blame = |bytes: &[u8]| match read(&mut bytes.into()) {
                Ok(Found::Packet(Received::Answer(0x102, Err(no)) | Received::Refused(no))) => {
                    no.blame
                }
                _ => panic!("{bytes:02X?}"),
            };
            let packets = [
                &[0x40, 3, 1, 2, code][..],
                &[0x90, 4, 1, 2, 0, code],
                &[0xE0, 1, code],
                &[0x20, 3, 0, code, 0],
            ];
            let [message, _, farewell, _] = packets.map(blame);
            assert_eq!(message == Blame::Size, code == 0x95);
            assert!(code != 0x97 || farewell == Blame::Moment);
        }
    }
}
