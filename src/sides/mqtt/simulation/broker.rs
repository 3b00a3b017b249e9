//! A broker at the end of a link that can be slow, cut or flapping.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::Mutex;
use rumqttc::{
    ConnAck, ConnectReturnCode, Packet, PubAck, Publish, QoS, SubAck, SubscribeReasonCode,
};
use serde_json::Value as Json;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, ReadHalf};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until};

use crate::sides::mqtt::link::{Connector, Socket};

/// What a modem and the network buffer. Nothing in there can be overtaken.
const BUFFER: usize = 1 << 20;

/// Packets for the bridge, each with its time of arrival.
type Answers = UnboundedSender<(Instant, Packet)>;

pub struct Arrival {
    pub at: Instant,
    /// Without the site's prefix.
    pub topic: String,
    /// Text for a payload that is not JSON.
    pub json: Json,
    pub connection: u32,
}

#[derive(Default)]
pub struct Broker {
    pub bytes_a_second: u32,
    pub round_trip: Duration,
    pub down: bool,
    /// Each connection breaks after a random number of bytes below this.
    pub breaks_within: Option<usize>,
    /// It hangs up on a topic that holds this, on a payload over this size, and on subscriptions.
    pub forbidden: Option<&'static str>,
    pub size_limit: Option<usize>,
    pub denies_subscriptions: bool,
    /// It drops a topic that holds this without a word.
    pub ignored: Option<&'static str>,
    pub arrivals: Vec<Arrival>,
    pub connections: u32,
    current: Option<(JoinHandle<()>, Answers)>,
}

pub type Shared = Arc<Mutex<Broker>>;

impl Broker {
    pub fn cut(&mut self) {
        self.current.take().inspect(|(task, _)| task.abort());
    }

    pub fn command(&self, topic: &str, payload: String) {
        let publish = Publish::new(format!("coldbridge/plant/{topic}"), QoS::AtMostOnce, payload);
        if let Some((_, answers)) = &self.current {
            let _ = answers.send((Instant::now(), Packet::Publish(publish)));
        }
    }

    /// The answer to a packet, or an error to hang up.
    fn take(&mut self, packet: Packet) -> Result<Option<Packet>, ()> {
        Ok(match packet {
            Packet::Connect(_) => {
                Some(Packet::ConnAck(ConnAck::new(ConnectReturnCode::Success, false)))
            }
            Packet::Subscribe(subscribe) if !self.denies_subscriptions => {
                let granted = vec![SubscribeReasonCode::Success(QoS::AtLeastOnce); 2];
                Some(Packet::SubAck(SubAck::new(subscribe.pkid, granted)))
            }
            Packet::PingReq => Some(Packet::PingResp),
            Packet::Publish(Publish { topic, payload, pkid, .. }) => {
                let topic = String::from_utf8_lossy(&topic).replace("coldbridge/plant/", "");
                if self.forbidden.is_some_and(|part| topic.contains(part))
                    || self.size_limit.is_some_and(|limit| payload.len() > limit)
                {
                    return Err(());
                }
                if self.ignored.is_some_and(|part| topic.contains(part)) {
                    return Ok(None);
                }
                let text = || String::from_utf8_lossy(&payload).into();
                let json = serde_json::from_slice(&payload).unwrap_or_else(|_| text());
                let (at, connection) = (Instant::now(), self.connections);
                self.arrivals.push(Arrival { at, topic, json, connection });
                (pkid != 0).then(|| Packet::PubAck(PubAck::new(pkid)))
            }
            _ => return Err(()),
        })
    }
}

pub fn connector(shared: &Shared) -> Connector {
    let shared = shared.clone();
    Arc::new(move |_| {
        let shared = shared.clone();
        Box::pin(async move { accept(&shared) })
    })
}

fn accept(shared: &Shared) -> io::Result<Socket> {
    let mut broker = shared.lock();
    if broker.down {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    broker.cut();
    broker.connections += 1;
    let (near, far) = tokio::io::duplex(BUFFER);
    let (input, mut output) = tokio::io::split(far);
    let (answers, mut due) = unbounded_channel::<(Instant, Packet)>();
    let write = async move {
        while let Some((at, packet)) = due.recv().await {
            sleep_until(at).await;
            let mut bytes = BytesMut::new();
            packet.write(&mut bytes, usize::MAX).unwrap();
            let _ = output.write_all(&bytes).await;
        }
    };
    let read = read(shared.clone(), input, answers.clone());
    // A hang-up takes with it the answers that are still on their way.
    let task = tokio::spawn(async {
        tokio::select! { biased; _ = read => {}, () = write => {} }
    });
    broker.current = Some((task, answers));
    Ok(Box::new(near))
}

async fn read(shared: Shared, mut socket: ReadHalf<DuplexStream>, answers: Answers) -> Option<()> {
    let mut left = shared.lock().breaks_within.map_or(usize::MAX, |most| fastrand::usize(..most));
    let mut input = BytesMut::new();
    loop {
        let before = input.len();
        let Ok(packet) = Packet::read(&mut input, usize::MAX) else {
            socket.read_buf(&mut input).await.ok().filter(|count| *count > 0)?;
            continue;
        };
        let (bytes, speed) = (before - input.len(), shared.lock().bytes_a_second);
        sleep(Duration::from_secs(bytes as u64) / speed).await;
        let mut broker = shared.lock();
        if broker.breaks_within.is_some() {
            left = left.checked_sub(bytes)?;
        }
        if let Some(answer) = broker.take(packet).ok()? {
            answers.send((Instant::now() + broker.round_trip, answer)).ok()?;
        }
    }
}
