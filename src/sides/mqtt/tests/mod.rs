//! The whole side against a broker that the test plays, packet by packet.

mod version5;

use bytes::BytesMut;
use rumqttc::{
    ConnAck, ConnectReturnCode, Packet, PubAck, Publish, QoS, SubAck, SubscribeReasonCode,
};
use serde_json::Value as Json;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::*;
use crate::point::{Roster, Value, fixture};
use crate::sides::Side as _;

const PATIENCE: Duration = Duration::from_secs(20);

struct Rig {
    listener: TcpListener,
    folder: TempDir,
    site: fixture::Site,
}

impl Rig {
    async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self { listener, folder: tempfile::tempdir().unwrap(), site: fixture::site(&["a", "b"]) }
    }

    fn settings(&self, lines: &str) -> Vec<Settings> {
        let lines = format!("url = \"mqtt://{}\"\n{lines}", self.listener.local_addr().unwrap());
        vec![Settings::of(&lines, self.folder.path()).unwrap()]
    }

    async fn start(&self, lines: &str) -> Side {
        Side::start(&self.settings(lines), self.site.plant.clone()).await.unwrap()
    }

    /// Takes a connection and its subscription.
    async fn accept(&self) -> Session {
        let (socket, _) = timeout(PATIENCE, self.listener.accept()).await.unwrap().unwrap();
        let mut session = Session { socket, input: BytesMut::new(), acknowledges: true };
        assert!(matches!(session.packet().await, Packet::Connect(hello) if hello.clean_session));
        session.send(Packet::ConnAck(ConnAck::new(ConnectReturnCode::Success, false))).await;
        let Packet::Subscribe(subscribe) = session.packet().await else {
            panic!("no subscription")
        };
        let granted = vec![SubscribeReasonCode::Success(QoS::AtLeastOnce); 2];
        session.send(Packet::SubAck(SubAck::new(subscribe.pkid, granted))).await;
        session
    }

    fn read(&self, steps: i64) {
        fixture::reply(&self.site.devices[0], &[("temperature", Ok(Value::Int(steps)))]);
    }

    fn keep_devices(&self, count: usize) {
        self.site
            .plant
            .set_roster(Roster { devices: self.site.devices[..count].into(), buses: vec![] });
    }
}

struct Session {
    socket: TcpStream,
    input: BytesMut,
    acknowledges: bool,
}

impl Session {
    async fn packet(&mut self) -> Packet {
        loop {
            if let Ok(packet) = Packet::read(&mut self.input, usize::MAX) {
                return packet;
            }
            let read = timeout(PATIENCE, self.socket.read_buf(&mut self.input)).await;
            assert_ne!(read.unwrap().unwrap(), 0, "the bridge hung up");
        }
    }

    async fn send(&mut self, packet: Packet) {
        let mut bytes = BytesMut::new();
        packet.write(&mut bytes, usize::MAX).unwrap();
        self.socket.write_all(&bytes).await.unwrap();
    }

    async fn command(&mut self, topic: &str, payload: &str) {
        let publish = Publish::new(format!("coldbridge/plant/{topic}"), QoS::AtLeastOnce, payload);
        self.send(Packet::Publish(Publish { pkid: 1, ..publish })).await;
    }

    /// The messages up to one whose topic ends so.
    async fn through(&mut self, end: &str) -> Vec<Publish> {
        let mut messages: Vec<Publish> = Vec::new();
        while !messages.last().is_some_and(|last| last.topic.ends_with(end.as_bytes())) {
            let packet = self.packet().await;
            if self.acknowledges && packet == Packet::PingReq {
                self.send(Packet::PingResp).await;
            }
            if let Packet::Publish(publish) = packet {
                if self.acknowledges && publish.pkid != 0 {
                    self.send(Packet::PubAck(PubAck::new(publish.pkid))).await;
                }
                messages.push(publish);
            }
        }
        messages
    }

    async fn next_on(&mut self, end: &str) -> Json {
        serde_json::from_slice(&self.through(end).await.pop().unwrap().payload).unwrap_or_default()
    }
}

fn topics(messages: &[Publish]) -> Vec<&str> {
    messages
        .iter()
        .map(|m| str::from_utf8(&m.topic).unwrap().trim_start_matches("coldbridge/plant/"))
        .collect()
}

#[tokio::test]
async fn online_follows_the_present_states_and_offline_ends_the_session() {
    let rig = Rig::new().await;
    let side = rig.start("").await;
    let mut session = rig.accept().await;
    let greeting = session.through("status").await;
    assert_eq!(topics(&greeting), ["a/state", "b/state", "status"]);
    assert_eq!(topics(&session.through("b/meta").await), ["a/meta", "b/meta"]);
    assert!(greeting.iter().all(|message| message.retain));
    assert!(rig.site.plant.board.statuses()[0].up);
    let last_words =
        async { (session.through("status").await.pop().unwrap().payload, session.packet().await) };
    assert_eq!(tokio::join!(side.stop(), last_words).1, ("offline".into(), Packet::Disconnect));
    assert!(rig.site.plant.board.statuses().is_empty());
}

#[tokio::test]
async fn what_a_silent_broker_never_acknowledged_is_history_in_the_next_run() {
    let rig = Rig::new().await;
    let side = rig.start("").await;
    let mut silent = rig.accept().await;
    silent.through("status").await;
    silent.acknowledges = false;
    rig.read(11);
    let first = silent.next_on("a/state").await;
    side.stop().await;
    let _side = rig.start("qos = 0").await;
    let mut session = rig.accept().await;
    let messages = session.through("a/history").await;
    let on = |topic| {
        let at = topics(&messages).iter().position(|other| *other == topic).unwrap();
        serde_json::from_slice::<Json>(&messages[at].payload).unwrap()
    };
    assert!(on("a/state")["seq"].as_u64() > first["seq"].as_u64());
    assert_eq!(on("a/event")["event"], "online");
    assert_eq!(on("a/history"), first);
}

#[tokio::test]
async fn a_message_that_the_link_swallowed_is_sent_again_though_later_ones_got_through() {
    let rig = Rig::new().await;
    let _side = rig.start("keep_alive = \"1s\"").await;
    let mut session = rig.accept().await;
    rig.read(0);
    session.through("a/event").await;
    session.acknowledges = false;
    rig.read(1);
    while session.next_on("a/state").await["values"]["temperature"] != 0.1 {}
    session.acknowledges = true;
    rig.read(2);
    session.through("a/state").await;
    let mut session = rig.accept().await;
    while session.next_on("a/history").await["values"]["temperature"] != 0.1 {}
}

#[tokio::test]
async fn an_oversized_command_is_refused_and_the_next_one_runs() {
    let mut rig = Rig::new().await;
    let _side = rig.start("").await;
    let mut session = rig.accept().await;
    session.command("a/set", &" ".repeat(3 << 20)).await;
    session.command("a/set/setpoint", "5").await;
    assert_eq!(session.next_on("a/result").await["error"], "bad_request");
    fixture::confirm(rig.site.commands.recv().await.unwrap());
    assert_eq!(session.next_on("a/state").await["values"]["setpoint"], 5.0);
    assert_eq!(session.next_on("a/result").await["ok"], true);
}

#[tokio::test]
async fn a_result_outlasts_the_connection_that_its_command_came_on() {
    let mut rig = Rig::new().await;
    let mut side = rig.start("").await;
    let mut session = rig.accept().await;
    session.command("a/set", r#"{"id":"a1","values":{"power":true}}"#).await;
    let command = rig.site.commands.recv().await.unwrap();
    drop(session);
    fixture::confirm(command);
    side.reload(&rig.settings("client_id = \"other\"")).await.unwrap();
    assert_eq!(rig.accept().await.next_on("a/result").await["id"], "a1");
}

#[tokio::test]
async fn a_reload_keeps_the_connection_and_a_removed_device_is_cleared() {
    let rig = Rig::new().await;
    rig.keep_devices(1);
    let mut side = rig.start("").await;
    let mut session = rig.accept().await;
    session.through("a/meta").await;
    let added = fixture::site(&["c"]).devices.remove(0);
    rig.site.plant.set_roster(Roster { devices: vec![added], buses: vec![] });
    let news = session.through("a/state").await;
    assert_eq!(topics(&news), ["c/state", "c/meta", "a/meta", "a/state"]);
    assert!(news[2..].iter().all(|message| message.retain && message.payload.is_empty()));
    side.reload(&rig.settings("allow_writes = false")).await.unwrap();
    session.command("c/set/power", "ON").await;
    assert_eq!(session.next_on("c/result").await["error"], "forbidden");
}

#[cfg(feature = "embedded-broker")]
#[tokio::test]
async fn an_outside_broker_gains_no_rights_from_a_move_that_fails() {
    let rig = Rig::new().await;
    let mut side = rig.start("allow_writes = false").await;
    let mut session = rig.accept().await;
    session.through("status").await;
    let taken = rig.listener.local_addr().unwrap();
    let lines = format!("url = \"embedded://{taken}\"\nprefix = \"other\"");
    side.reload(&vec![Settings::of(&lines, rig.folder.path()).unwrap()]).await.unwrap_err();
    session.command("a/set/power", "ON").await;
    assert_eq!(session.next_on("plant/a/result").await["error"], "forbidden");
}

#[tokio::test]
async fn without_retain_nothing_is_retained() {
    let rig = Rig::new().await;
    let _side = rig.start("retain = false").await;
    assert!(rig.accept().await.through("status").await.iter().all(|message| !message.retain));
}

#[tokio::test]
async fn max_rate_spaces_the_messages() {
    let (rig, began) = (Rig::new().await, std::time::Instant::now());
    let _side = rig.start("max_rate = 20").await;
    let gaps = rig.accept().await.through("status").await.len() as u32 - 1;
    assert!(began.elapsed() >= gaps * Duration::from_millis(50));
}

#[cfg(feature = "embedded-broker")]
#[tokio::test]
async fn the_embedded_broker_reports_a_port_in_use_and_frees_its_own() {
    let Rig { listener, folder, site } = Rig::new().await;
    let address = listener.local_addr().unwrap();
    let settings =
        vec![Settings::of(&format!("url = \"embedded://{address}\""), folder.path()).unwrap()];
    let start = || Side::start(&settings, site.plant.clone());
    assert!(matches!(start().await, Err(StartError::Listen { .. })));
    drop(listener);
    start().await.unwrap().stop().await;
    start().await.unwrap().stop().await;
}
