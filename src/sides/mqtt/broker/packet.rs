//! A client's bytes to packets and back. The rest of the broker knows MQTT 5's packets alone, and
//! those of 3.1.1 are translated here.

use bytes::{Bytes, BytesMut};
use rumqttc as v3;
use rumqttc5::mqttbytes::{self, Error};
use rumqttc5::{
    Connect, ConnectAuth, ConnectProperties, ConnectReturnCode, Disconnect, DisconnectReasonCode,
    LastWill, Packet, PubAck, PubComp, PubRec, PubRel, Publish, Subscribe, SubscribeFilter,
    SubscribeReasonCode, Unsubscribe,
};

use super::output::Output;
use crate::sides::mqtt::link::packet::lengthen_disconnect;
use crate::sides::mqtt::settings::Version;

pub const MAX_PACKET: u32 = 1 << 20;
/// Room for the largest will, and all that a stranger can make the broker hold.
const MAX_CONNECT: u32 = 1 << 17;
const CONNECT: u8 = 0x10;

/// What the first bytes of a connection are.
pub enum Greeting {
    TooLittle,
    Connect(Version),
    /// Such as MQTT 3.1.
    OtherVersion,
    TooMuch,
    NoConnect,
}

pub fn greeting(input: &[u8]) -> Greeting {
    if input.first().is_some_and(|first| *first != CONNECT) {
        return Greeting::NoConnect;
    }
    let packet = match mqttbytes::check(input.iter(), Some(MAX_CONNECT)) {
        Ok(header) => &input[1..header.frame_length()],
        Err(Error::InsufficientBytes(_)) => return Greeting::TooLittle,
        Err(Error::PayloadSizeLimitExceeded { .. }) => return Greeting::TooMuch,
        Err(_) => return Greeting::NoConnect,
    };
    let length_bytes = 1 + packet.iter().take_while(|byte| *byte & 0x80 != 0).count();
    match packet.get(length_bytes..).unwrap_or_default() {
        [0, 4, b'M', b'Q', b'T', b'T', 4, ..] => Greeting::Connect(Version::V3),
        [0, 4, b'M', b'Q', b'T', b'T', 5, ..] => Greeting::Connect(Version::V5),
        [0, _, b'M', b'Q', ..] => Greeting::OtherVersion,
        _ => Greeting::NoConnect,
    }
}

/// The next packet, if it has come in full.
pub fn read(
    version: Version,
    input: &mut BytesMut,
) -> Result<Option<Packet>, DisconnectReasonCode> {
    let reason = |error| match error {
        Error::PayloadSizeLimitExceeded { .. } => DisconnectReasonCode::PacketTooLarge,
        Error::ProtocolViolation(reason) => reason,
        Error::ProtocolError => DisconnectReasonCode::ProtocolError,
        _ => DisconnectReasonCode::MalformedPacket,
    };
    match mqttbytes::check(input.iter(), Some(MAX_PACKET)) {
        Ok(_) => {}
        Err(Error::InsufficientBytes(_)) => return Ok(None),
        Err(error) => return Err(reason(error)),
    }
    match version {
        Version::V5 => {
            lengthen_disconnect(input);
            Packet::read(input, None).map(Some).map_err(reason)
        }
        Version::V3 => match v3::Packet::read(input, usize::MAX) {
            Ok(packet) => from_v3(packet).map(Some).ok_or(DisconnectReasonCode::ProtocolError),
            Err(_) => Err(DisconnectReasonCode::MalformedPacket),
        },
    }
}

/// Leaves out what the version has no packet for.
pub fn write(version: Version, packet: Packet, output: &mut Output) {
    let mut bytes = BytesMut::with_capacity(packet.size());
    let payload = if let Packet::Publish(it) = &packet { it.payload.clone() } else { Bytes::new() };
    let is_written = match version {
        Version::V5 => packet.write(&mut bytes, None).is_ok(),
        Version::V3 => to_v3(packet).is_none_or(|it| it.write(&mut bytes, usize::MAX).is_ok()),
    };
    if is_written {
        output.push(&bytes, payload);
    } else {
        tracing::error!("the embedded broker cannot encode a packet");
    }
}

/// Gives `None` for what only a broker sends.
fn from_v3(packet: v3::Packet) -> Option<Packet> {
    Some(match packet {
        v3::Packet::Connect(connect) => connect_from_v3(connect),
        v3::Packet::Publish(v3::Publish { dup, qos, retain, topic, pkid, payload }) => {
            Packet::Publish(Publish { dup, qos, retain, topic, pkid, payload, properties: None })
        }
        v3::Packet::PubAck(ack) => Packet::PubAck(PubAck::new(ack.pkid, None)),
        v3::Packet::PubRec(ack) => Packet::PubRec(PubRec::new(ack.pkid, None)),
        v3::Packet::PubRel(ack) => Packet::PubRel(PubRel::new(ack.pkid, None)),
        v3::Packet::PubComp(ack) => Packet::PubComp(PubComp::new(ack.pkid, None)),
        v3::Packet::Subscribe(v3::Subscribe { pkid, filters }) => {
            let filters = filters.into_iter().map(|it| SubscribeFilter::new(it.path, it.qos));
            Packet::Subscribe(Subscribe { pkid, filters: filters.collect(), properties: None })
        }
        v3::Packet::Unsubscribe(v3::Unsubscribe { pkid, topics }) => {
            Packet::Unsubscribe(Unsubscribe { pkid, filters: topics, properties: None })
        }
        v3::Packet::PingReq => Packet::PingReq,
        v3::Packet::Disconnect => {
            Packet::Disconnect(Disconnect::new(DisconnectReasonCode::NormalDisconnection))
        }
        _ => return None,
    })
}

fn connect_from_v3(connect: v3::Connect) -> Packet {
    let v3::Connect { keep_alive, client_id, clean_session, last_will, auth } = connect;
    // A session that is not clean has no end in 3.1.1.
    let session_expiry_interval = (!clean_session).then_some(u32::MAX);
    let properties = Some(ConnectProperties { session_expiry_interval, ..Default::default() });
    let will = last_will.map(|it| LastWill::new(it.topic, it.message, it.qos, it.retain, None));
    let auth = match auth {
        v3::ConnectAuth::None => ConnectAuth::None,
        v3::ConnectAuth::Username { username } => ConnectAuth::Username { username },
        v3::ConnectAuth::UsernamePassword { username, password } => {
            ConnectAuth::UsernamePassword { username, password }
        }
    };
    let connect = Connect { keep_alive, client_id, clean_start: clean_session, properties };
    Packet::Connect(connect, will, auth)
}

fn to_v3(packet: Packet) -> Option<v3::Packet> {
    Some(match packet {
        Packet::ConnAck(ack) => {
            use v3::ConnectReturnCode as Code;
            let code = match ack.code {
                ConnectReturnCode::Success => Code::Success,
                ConnectReturnCode::UnsupportedProtocolVersion => Code::RefusedProtocolVersion,
                ConnectReturnCode::ClientIdentifierNotValid => Code::BadClientId,
                ConnectReturnCode::QuotaExceeded => Code::ServiceUnavailable,
                ConnectReturnCode::BadUserNamePassword => Code::BadUserNamePassword,
                _ => return None,
            };
            v3::Packet::ConnAck(v3::ConnAck::new(code, ack.session_present))
        }
        Packet::Publish(Publish { dup, qos, retain, topic, pkid, payload, .. }) => {
            v3::Packet::Publish(v3::Publish { dup, qos, retain, topic, pkid, payload })
        }
        Packet::PubAck(ack) => v3::Packet::PubAck(v3::PubAck::new(ack.pkid)),
        Packet::PubRec(ack) => v3::Packet::PubRec(v3::PubRec::new(ack.pkid)),
        Packet::PubRel(ack) => v3::Packet::PubRel(v3::PubRel::new(ack.pkid)),
        Packet::PubComp(ack) => v3::Packet::PubComp(v3::PubComp::new(ack.pkid)),
        Packet::SubAck(ack) => {
            let codes = ack.return_codes.into_iter().map(|code| match code {
                SubscribeReasonCode::Success(qos) => v3::SubscribeReasonCode::Success(qos),
                _ => v3::SubscribeReasonCode::Failure,
            });
            v3::Packet::SubAck(v3::SubAck::new(ack.pkid, codes.collect()))
        }
        Packet::UnsubAck(ack) => v3::Packet::UnsubAck(v3::UnsubAck::new(ack.pkid)),
        Packet::PingResp => v3::Packet::PingResp,
        _ => return None,
    })
}
