//! The server on loopback, with tokio-modbus and bare sockets as its clients.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_modbus::prelude::{ExceptionCode, Reader, Slave, Writer, tcp};

use super::{framed, hex, int};
use crate::net::Networks;
use crate::point::{Roster, fixture};
use crate::sides::Side as _;
use crate::sides::modbus::Side;
use crate::sides::modbus::settings::Settings;

const PATIENCE: Duration = Duration::from_secs(20);

fn free_address() -> SocketAddr {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

fn only(network: &str) -> Networks {
    Networks(vec![network.parse().unwrap()])
}

struct Rig {
    site: fixture::Site,
    side: Side,
    settings: Settings,
}

impl Rig {
    async fn start(settings: Settings) -> Self {
        let site = fixture::site(&["a"]);
        fixture::reply(&site.devices[0], &[("setpoint", int(50)), ("power", int(1))]);
        let settings = Settings { listen: Some(free_address()), ..settings };
        Self { side: Side::start(&settings, site.plant.clone()).await.unwrap(), site, settings }
    }

    async fn connect_from(&self, source: &str) -> Peer {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(format!("{source}:0").parse().unwrap()).unwrap();
        socket.set_recv_buffer_size(8192).unwrap();
        let port = self.settings.listen.unwrap().port();
        Peer(socket.connect(([127, 0, 0, 1], port).into()).await.unwrap())
    }

    async fn connect(&self) -> Peer {
        self.connect_from("127.0.0.1").await
    }

    async fn until_clients(&self, count: usize) {
        let wait = async {
            while self.site.plant.board.clients_of("modbus").len() != count {
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(PATIENCE, wait).await.expect("the number of clients");
    }
}

struct Peer(TcpStream);

impl Peer {
    async fn send(&mut self, transaction: u16, pdu: &str) {
        let _ = self.0.write_all(&framed(transaction, 1, &hex(pdu))).await;
    }

    /// The next reply's transaction id and PDU, or `None` once the server has closed.
    async fn receive(&mut self) -> Option<(u16, Vec<u8>)> {
        let mut head = [0; 7];
        timeout(PATIENCE, self.0.read_exact(&mut head)).await.expect("a reply or a close").ok()?;
        let mut pdu = vec![0; usize::from(head[5]) - 1];
        self.0.read_exact(&mut pdu).await.ok()?;
        Some((u16::from_be_bytes([head[0], head[1]]), pdu))
    }

    async fn is_served(&mut self) -> bool {
        self.send(9, "03 0065 0001").await;
        self.receive().await == Some((9, hex("03 02 0032")))
    }
}

#[tokio::test]
async fn tokio_modbus_reads_and_writes() {
    let Rig { mut site, side: _side, settings } = Rig::start(Settings::default()).await;
    tokio::spawn(async move {
        while let Some(command) = site.commands.recv().await {
            fixture::confirm(command);
        }
    });
    let mut client = tcp::connect_slave(settings.listen.unwrap(), Slave(1)).await.unwrap();
    assert_eq!(client.read_input_registers(100, 2).await.unwrap(), Ok(vec![0x8000, 50]));
    assert_eq!(client.read_discrete_inputs(101, 2).await.unwrap(), Ok(vec![false, true]));
    assert_eq!(client.write_multiple_coils(102, &[false]).await.unwrap(), Ok(()));
    assert_eq!(client.write_multiple_registers(104, &[1, 2]).await.unwrap(), Ok(()));
    let both = client.read_write_multiple_registers(101, 5, 103, &[4]).await.unwrap();
    assert_eq!(both, Ok(vec![50, 0, 4, 1, 2]));
    let refused = client.write_single_register(101, 151).await.unwrap();
    assert_eq!(refused, Err(ExceptionCode::IllegalDataValue));
    let clients = site.plant.board.clients_of("modbus");
    assert_eq!(clients[0].requests.load(std::sync::atomic::Ordering::Relaxed), 6);
}

#[tokio::test]
async fn split_pipelined_and_foreign_frames_are_told_apart() {
    let rig = Rig::start(Settings::default()).await;
    let mut peer = rig.connect().await;
    peer.0.set_nodelay(true).unwrap();
    for byte in [hex("0001 0007 0006 01 06 0065 0001"), framed(2, 1, &hex("03 0065 0001"))].concat()
    {
        peer.0.write_all(&[byte]).await.unwrap();
        sleep(Duration::from_millis(1)).await;
    }
    assert_eq!(peer.receive().await, Some((2, hex("03 02 0032"))));
    let many: Vec<_> = (0..500).flat_map(|id| framed(id, 1, &hex("03 0065 0001"))).collect();
    peer.0.write_all(&[&many[..], b"GET / HTTP"].concat()).await.unwrap();
    for id in 0..500 {
        assert_eq!(peer.receive().await, Some((id, hex("03 02 0032"))));
    }
    assert_eq!(peer.receive().await, None);
    rig.until_clients(0).await;
    assert_eq!(rig.site.plant.hub.journal.count(), 1, "only the device's coming online");
}

#[tokio::test]
async fn reads_overtake_waiting_writes_which_keep_their_order_and_have_a_bound() {
    let mut rig = Rig::start(Settings::default()).await;
    let mut peer = rig.connect().await;
    for id in 0..=64 {
        peer.send(id, &format!("06 0065 {id:04X}")).await;
    }
    assert_eq!(peer.receive().await, Some((64, hex("86 06"))));
    assert!(peer.is_served().await);
    for id in 0..64 {
        let command = rig.site.commands.try_recv().unwrap();
        assert_eq!(Ok(command.values[0].1.clone()), int(id.into()));
        fixture::confirm(command);
        assert_eq!(peer.receive().await, Some((id, hex(&format!("06 0065 {id:04X}")))));
    }
}

#[tokio::test]
async fn a_whole_write_outlasts_its_client_and_half_of_one_does_nothing() {
    let mut rig = Rig::start(Settings::default()).await;
    let (mut gone, mut half_closed) = (rig.connect().await, rig.connect().await);
    let write = framed(1, 1, &hex("06 0065 0007"));
    gone.0.write_all(&[&write[..], &write[..11]].concat()).await.unwrap();
    drop(gone);
    fixture::confirm(rig.site.commands.recv().await.unwrap());
    half_closed.send(2, "05 0066 0000").await;
    half_closed.0.shutdown().await.unwrap();
    let command = rig.site.commands.recv().await.unwrap();
    sleep(Duration::from_millis(50)).await;
    fixture::confirm(command);
    assert_eq!(half_closed.receive().await, Some((2, hex("05 0066 0000"))));
    rig.until_clients(0).await;
    assert!(rig.site.commands.try_recv().is_err());
}

#[tokio::test]
async fn at_the_limit_the_oldest_silent_client_goes_and_then_the_longest_idle() {
    let rig = Rig::start(Settings { max_clients: 3, ..Settings::default() }).await;
    let mut first = rig.connect().await;
    assert!(first.is_served().await);
    let (mut silent, mut second) = (rig.connect().await, rig.connect().await);
    let mut third = rig.connect().await;
    assert_eq!(silent.receive().await, None);
    assert!(second.is_served().await && third.is_served().await && first.is_served().await);
    let mut fourth = rig.connect().await;
    assert_eq!(second.receive().await, None);
    assert!(first.is_served().await && third.is_served().await && fourth.is_served().await);
    rig.until_clients(3).await;
}

#[tokio::test]
async fn an_idle_client_is_closed_but_not_one_that_waits_for_a_write() {
    let idle_timeout = Some(Duration::from_millis(500));
    let mut rig = Rig::start(Settings { idle_timeout, ..Settings::default() }).await;
    let mut writer = rig.connect().await;
    writer.send(1, "05 0066 FF00").await;
    let command = rig.site.commands.recv().await.unwrap();
    let mut idle = rig.connect().await;
    idle.0.write_all(&[0, 1, 0]).await.unwrap();
    assert_eq!(idle.receive().await, None);
    sleep(Duration::from_millis(200)).await;
    fixture::confirm(command);
    assert_eq!(writer.receive().await, Some((1, hex("05 0066 FF00"))));
    assert_eq!(writer.receive().await, None);
}

#[tokio::test]
async fn a_client_that_never_reads_is_held_back_and_the_others_are_served() {
    let rig = Rig::start(Settings::default()).await;
    let mut deaf = rig.connect().await;
    let requests = framed(1, 1, &hex("03 0064 007D")).repeat(20_000);
    let _ = timeout(Duration::from_millis(300), deaf.0.write_all(&requests)).await;
    sleep(Duration::from_millis(200)).await;
    assert!(rig.connect().await.is_served().await);
    let taken = rig.site.plant.board.clients_of("modbus")[0]
        .requests
        .load(std::sync::atomic::Ordering::Relaxed);
    assert!((1..5000).contains(&taken), "{taken}");
}

#[tokio::test]
async fn a_reload_keeps_the_connections_that_are_still_allowed_and_changes_their_rights() {
    let mut rig = Rig::start(Settings::default()).await;
    let (mut kept, mut barred) = (rig.connect().await, rig.connect_from("127.0.0.2").await);
    assert!(kept.is_served().await && barred.is_served().await);
    rig.settings.rights.allow_from = Some(only("127.0.0.1/32"));
    rig.settings.rights.allow_writes_from = only("10.0.0.0/8");
    rig.side.reload(&rig.settings).await.unwrap();
    assert_eq!(barred.receive().await, None);
    assert!(!rig.connect_from("127.0.0.2").await.is_served().await);
    kept.send(1, "05 0066 FF00").await;
    assert_eq!(kept.receive().await, Some((1, hex("85 01"))));
    let rights: Vec<_> =
        rig.site.plant.board.clients_of("modbus").iter().map(|each| each.may_write).collect();
    assert_eq!(rights, [false]);
    rig.site.plant.set_roster(Roster::default());
    tokio::task::yield_now().await;
    kept.send(2, "03 0000 0001").await;
    assert_eq!(kept.receive().await, Some((2, hex("83 0A"))));
}

#[tokio::test]
async fn the_listener_moves_only_if_the_new_address_is_free() {
    let mut rig = Rig::start(Settings::default()).await;
    let (mut peer, old) = (rig.connect().await, rig.settings.listen.unwrap());
    let elsewhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let same_port = std::net::TcpListener::bind(("127.0.0.3", old.port())).unwrap();
    assert!(peer.is_served().await);
    for taken in [&elsewhere, &same_port] {
        let settings = Settings { listen: taken.local_addr().ok(), ..Settings::default() };
        assert!(rig.side.reload(&settings).await.is_err());
        assert!(rig.connect().await.is_served().await);
    }
    rig.settings.listen = Some(free_address());
    rig.side.reload(&rig.settings).await.unwrap();
    assert!(peer.is_served().await && rig.connect().await.is_served().await);
    assert!(TcpStream::connect(old).await.is_err());
    rig.side.stop().await;
    assert_eq!(peer.receive().await, None);
    assert!(rig.site.plant.board.clients_of("modbus").is_empty());
    assert!(TcpStream::connect(rig.settings.listen.unwrap()).await.is_err());
}

#[tokio::test]
async fn a_listener_that_cannot_move_keeps_its_allow_list() {
    let mut rig = Rig::start(Settings::default()).await;
    rig.settings.rights.allow_from = Some(only("127.0.0.1/32"));
    rig.side.reload(&rig.settings).await.unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let open = Settings { listen: taken.local_addr().ok(), ..Settings::default() };
    rig.side.reload(&open).await.unwrap_err();
    assert!(rig.connect().await.is_served().await);
    assert!(!rig.connect_from("127.0.0.2").await.is_served().await);
}
