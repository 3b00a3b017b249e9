//! The broker without sockets, in simulated time. `tests/peers/test_embedded_broker.py` holds it
//! against Mosquitto.

mod limits;
mod protocol;

use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, BytesMut};
use rumqttc5::{
    ConnAck, Connect, ConnectAuth, ConnectProperties, ConnectReturnCode, DisconnectReasonCode,
    LastWill, Packet, PubAck, Publish, QoS, Subscribe, SubscribeFilter,
};

use super::connection::Connection;
use super::router::Router;

const OWN: &str = "the-bridge";

struct Bench {
    router: Router,
    now: Instant,
}

struct Peer {
    connection: Connection,
    is_open: bool,
}

impl Bench {
    fn new() -> Self {
        let own_id = parking_lot::Mutex::new(OWN.to_owned()).into();
        Self { router: Router::new(Default::default(), own_id), now: Instant::now() }
    }

    fn wait(&mut self, seconds: f64) {
        self.now += Duration::from_secs_f64(seconds);
        self.router.expire(self.now);
    }

    fn open(&self) -> Peer {
        Peer { connection: Connection::new(([127, 0, 0, 1], 1).into(), self.now), is_open: true }
    }

    /// Gives the peer's bytes to the broker, and takes all that the broker then has for it.
    fn bytes(&mut self, peer: &mut Peer, bytes: &[u8]) -> BytesMut {
        let (connection, mut sent) = (&mut peer.connection, BytesMut::new());
        if !bytes.is_empty() {
            connection.input.extend_from_slice(bytes);
            connection.on_input(self.now);
        }
        while peer.is_open {
            peer.is_open = connection.advance(&mut self.router, self.now);
            if !connection.output.has_remaining() {
                break;
            }
            sent.put(&mut connection.output);
        }
        sent
    }

    /// The same in MQTT 5's packets.
    fn send(&mut self, peer: &mut Peer, packets: impl IntoIterator<Item = Packet>) -> Vec<Packet> {
        let mut sent = self.bytes(peer, &encode(packets));
        std::iter::from_fn(|| (!sent.is_empty()).then(|| Packet::read(&mut sent, None).unwrap()))
            .collect()
    }

    fn connect(&mut self, hello: Packet) -> (Peer, ConnAck) {
        let mut peer = self.open();
        // Only the CONNACK is taken, so that a test sees what follows it.
        peer.connection.input.extend_from_slice(&encode([hello]));
        peer.is_open = peer.connection.advance(&mut self.router, self.now);
        let length = 2 + usize::from(peer.connection.output.chunk()[1]);
        let mut first = peer.connection.output.copy_to_bytes(length).into();
        let Ok(Packet::ConnAck(ack)) = Packet::read(&mut first, None) else {
            panic!("no CONNACK");
        };
        (peer, ack)
    }

    /// A client without a keep-alive, whose session lasts `expiry` seconds.
    fn client(&mut self, id: &str, expiry: u32) -> Peer {
        let (peer, ack) = self.connect(hello(id, expiry, None));
        assert_eq!(ack.code, ConnectReturnCode::Success);
        peer
    }

    fn subscriber(&mut self, id: &str, expiry: u32, filter: &str) -> Peer {
        let mut peer = self.client(id, expiry);
        let answer = self.send(&mut peer, [subscribe(filter, QoS::ExactlyOnce)]);
        assert!(matches!(answer[..], [Packet::SubAck(_)]), "{answer:?}");
        peer
    }

    /// Acknowledges at QoS 1 until nothing more comes.
    fn drain(&mut self, peer: &mut Peer, mut packets: Vec<Packet>) -> Vec<Publish> {
        let mut all = Vec::new();
        loop {
            let new = messages(self.send(peer, packets));
            if new.is_empty() {
                return all;
            }
            let ids = new.iter().map(|message| message.pkid).filter(|id| *id != 0);
            packets = ids.map(|id| Packet::PubAck(PubAck::new(id, None))).collect();
            all.extend(new);
        }
    }

    /// The payloads of all that waits for the peer.
    fn heard(&mut self, peer: &mut Peer) -> Vec<String> {
        let all = self.drain(peer, Vec::new());
        all.iter().map(|message| String::from_utf8_lossy(&message.payload).into()).collect()
    }

    fn hang_up(&mut self, mut peer: Peer) {
        peer.connection.on_hang_up(&mut self.router, self.now);
    }
}

fn encode(packets: impl IntoIterator<Item = Packet>) -> BytesMut {
    let mut bytes = BytesMut::new();
    for packet in packets {
        packet.write(&mut bytes, None).unwrap();
    }
    bytes
}

fn hello(id: &str, expiry: u32, will: Option<LastWill>) -> Packet {
    let session_expiry_interval = Some(expiry);
    hello_with(id, ConnectProperties { session_expiry_interval, ..Default::default() }, will)
}

fn hello_with(id: &str, properties: ConnectProperties, will: Option<LastWill>) -> Packet {
    let (client_id, properties) = (id.to_owned(), Some(properties));
    let connect = Connect { keep_alive: 0, client_id, clean_start: false, properties };
    Packet::Connect(connect, will, ConnectAuth::None)
}

fn subscribe(filter: &str, qos: QoS) -> Packet {
    let filters = vec![SubscribeFilter::new(filter, qos)];
    Packet::Subscribe(Subscribe { pkid: 1, filters, properties: None })
}

/// At QoS 1.
fn message(topic: &str, payload: impl AsRef<[u8]>) -> Publish {
    Publish { pkid: 1, ..Publish::new(topic, QoS::AtLeastOnce, payload.as_ref().to_vec(), None) }
}

fn publish(topic: &str, payload: impl AsRef<[u8]>) -> Packet {
    Packet::Publish(message(topic, payload))
}

fn retain(topic: &str, payload: impl AsRef<[u8]>) -> Packet {
    Packet::Publish(Publish { retain: true, ..message(topic, payload) })
}

fn messages(packets: Vec<Packet>) -> Vec<Publish> {
    let message = |packet| if let Packet::Publish(message) = packet { Some(message) } else { None };
    packets.into_iter().filter_map(message).collect()
}

fn farewell(packets: &[Packet]) -> Option<DisconnectReasonCode> {
    match packets.last() {
        Some(Packet::Disconnect(farewell)) => Some(farewell.reason_code),
        _ => None,
    }
}
