//! RTU frames: the session by bytes and simulated time, and the servers on a pseudo-terminal and TCP.

use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::super::rtu::{Medium, Session};
use super::super::{Settings, Side};
use super::*;
use crate::serial::Pty;
use crate::sides::Side as _;
use crate::site::Site;

const READ: &str = "01 03 0065 0001";
const VALUE: &str = "01 03 02 0032";
const WRITE: &str = "01 06 0065 0046";
const LINE: Medium =
    Medium { char_time: Some(Duration::from_millis(1)), echoes: None, reply_within: None };

/// Frames between commas, each with its checksum, worked out bit by bit as the standard gives it.
fn rtu(bodies: &str) -> Vec<u8> {
    let frame = |body: Vec<u8>| {
        let shift = |sum: u16, _| if sum & 1 == 1 { sum >> 1 ^ 0xA001 } else { sum >> 1 };
        let sum = body.iter().fold(0xFFFF, |sum, byte| (0..8).fold(sum ^ u16::from(*byte), shift));
        [body, sum.to_le_bytes().to_vec()].concat()
    };
    bodies.split(',').map(hex).filter(|body| !body.is_empty()).flat_map(frame).collect()
}

struct Wire {
    bench: Bench,
    session: Session,
    now: Instant,
}

impl Wire {
    fn new(medium: Medium) -> Self {
        Self { bench: Bench::new(), session: Session::new(medium), now: Instant::now() }
    }

    /// Bytes between two silences, and what is sent after them.
    fn hear(&mut self, bytes: &[u8]) -> Vec<u8> {
        let caller =
            Caller { source: "test", may_write: self.bench.may_write, is_backed_up: false };
        let mut out = Vec::new();
        self.now += Duration::from_millis(20);
        self.session.on_bytes(bytes, true);
        self.session.answer(&mut self.bench.units, &caller, self.now, &mut out);
        out
    }

    #[track_caller]
    fn expect(&mut self, request: &str, reply: &str) {
        assert_eq!(self.hear(&rtu(request)), rtu(reply), "{request}");
    }

    /// The device confirms the one command that waits.
    #[track_caller]
    fn confirm(&mut self, reply: &str) {
        fixture::confirm(self.bench.site.commands.try_recv().expect("a command"));
        self.expect_no_command();
        let (written, mut out) = (self.session.written().now_or_never().unwrap(), Vec::new());
        self.session.on_written(written, &mut self.bench.units, self.now, &mut out);
        assert_eq!(out, rtu(reply));
    }

    #[track_caller]
    fn expect_no_command(&mut self) {
        assert!(self.bench.site.commands.try_recv().is_err(), "a command has reached the bus");
    }
}

#[test]
fn only_good_requests_for_our_units_are_answered() {
    assert_eq!(rtu("11 03 006B 0003"), hex("11 03 006B 0003 7687"), "the textbook frame");
    let mut wire = Wire::new(LINE);
    for (request, reply) in [
        (READ, VALUE),
        ("09 03 0065 0001", ""),
        ("09 03 02 0032", ""),
        ("09 83 02", ""),
        ("00 06 0065 0046", ""),
        ("00 03 0000 0001", ""),
        ("02 03 0065 0001", "02 83 0B"),
        ("01 11", "01 91 01"),
        ("01 41 0102", "01 C1 01"),
        ("01 10 0065 0002 02 0046", "01 90 03"),
    ] {
        wire.expect(request, reply);
    }
    for bit in 0..64 {
        let mut damaged = rtu(WRITE);
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(wire.hear(&damaged), rtu(""));
        assert_eq!(wire.hear(&rtu(READ)), rtu(VALUE), "after bit {bit}");
    }
    wire.bench.may_write = false;
    wire.expect(WRITE, "01 86 01");
    wire.expect_no_command();
}

#[test]
fn frames_are_found_however_an_adapter_splits_and_joins_them() {
    let traffic = rtu(&format!("09 03 0000 0002, 09 03 04 00010002, 09 10 0000 0001, {READ}"));
    for cut in 1..traffic.len() {
        let mut wire = Wire::new(LINE);
        assert_eq!(wire.hear(&traffic[..cut]), rtu(""));
        assert_eq!(wire.hear(&traffic[cut..]), rtu(VALUE), "cut at {cut}");
    }
    let (mut wire, mut random) = (Wire::new(LINE), fastrand::Rng::with_seed(3));
    for _ in 0..300 {
        for _ in 0..random.usize(..8) {
            wire.hear(&(0..random.usize(1..300)).map(|_| random.u8(..)).collect::<Vec<_>>());
        }
        wire.expect(READ, VALUE);
    }
}

#[test]
fn a_request_inside_another_frame_or_across_a_long_silence_is_none() {
    let mut wire = Wire::new(LINE);
    let inner: String = rtu(WRITE).iter().map(|byte| format!("{byte:02X}")).collect();
    let outer = rtu(&format!("09 03 08 {inner}"));
    assert_eq!(wire.hear(&outer), rtu(""));
    assert_eq!(wire.hear(&outer[..outer.len() - 2]), rtu(""));
    wire.session.on_long_silence();
    wire.hear(&rtu(WRITE)[..4]);
    wire.session.on_long_silence();
    wire.hear(&rtu(WRITE)[4..]);
    wire.expect(&format!("{WRITE}, 09 03 0000 0001"), "");
    wire.expect_no_command();
}

#[test]
fn our_echo_of_a_write_is_never_a_second_write() {
    // Not known yet, as the very first exchange.
    let mut wire = Wire::new(LINE);
    wire.expect(WRITE, "");
    wire.confirm(WRITE);
    wire.expect(WRITE, "");
    wire.expect_no_command();
    // Known from a read, and then also when the echo is late, or comes joined to a true repeat.
    wire.expect(READ, "01 03 02 0046");
    wire.expect("01 03 02 0046", "");
    wire.expect(WRITE, "");
    wire.confirm(WRITE);
    wire.now += Duration::from_secs(1);
    wire.expect(WRITE, "");
    wire.expect_no_command();
    wire.expect(WRITE, "");
    wire.confirm(WRITE);
    wire.expect(&format!("{WRITE}, {WRITE}"), "");
    wire.confirm(WRITE);
}

#[test]
fn a_line_without_echo_takes_the_same_write_again() {
    let mut wire = Wire::new(LINE);
    wire.expect(WRITE, "");
    wire.confirm(WRITE);
    wire.now += Duration::from_millis(200);
    wire.expect(WRITE, "");
    wire.confirm(WRITE);
    wire.expect(READ, "01 03 02 0046");
    for _ in 0..2 {
        wire.expect(WRITE, "");
        wire.confirm(WRITE);
    }
}

#[test]
fn a_reply_is_not_sent_once_the_master_has_moved_on() {
    for next in [rtu("09 03 0000 0001"), rtu(READ), vec![0x09]] {
        let mut wire = Wire::new(LINE);
        wire.expect(WRITE, "");
        wire.hear(&next);
        wire.confirm("");
        assert_eq!(wire.session.counts.withheld, 1);
    }
    let mut wire = Wire::new(Medium { reply_within: Some(Duration::from_secs(1)), ..LINE });
    wire.expect(WRITE, "");
    wire.now += Duration::from_millis(1001);
    wire.confirm("");
}

#[test]
fn a_repeated_slow_write_runs_once_and_is_answered_once() {
    let mut wire = Wire::new(Medium { reply_within: Some(Duration::from_secs(1)), ..LINE });
    for _ in 0..3 {
        wire.now += Duration::from_secs(1);
        wire.expect(READ, VALUE);
        wire.expect(WRITE, "");
    }
    wire.confirm(WRITE);
}

fn settings(lines: &str) -> Result<Settings, String> {
    let site = Site::from_text("site.toml", &format!("name = 's'\n[modbus]\n{lines}"));
    site.map(|site| site.sides.of::<crate::sides::modbus::Side>().unwrap().clone())
        .map_err(|error| error.to_string())
}

#[test]
fn rtu_alone_opens_no_modbus_tcp_port_and_mistakes_name_their_line() {
    assert_eq!(settings("serial.port = 'tty'").unwrap().listen, None);
    for (lines, wanted) in [
        ("serial = { port = 'tcp://a:1' }", "site.toml:3: \"port\" is a serial port's path"),
        ("serial = { port = 'tty', format = '7E1' }", "site.toml:3: Modbus RTU needs 8 data bits"),
        ("serial = { port = 'tty', rs485_invert = true }", "site.toml:3: its rs485_ keys need"),
        (
            "serial.port = 'tty'\n[buses.b]\nport = 'tty'",
            "site.toml:3: bus \"b\" has this port too",
        ),
        (
            "serial.port = '/dev/null'\n[buses.b]\nport = '/proc/self/root/dev/null'",
            "site.toml:3: bus \"b\" has this port too",
        ),
        (
            "listen = '[::1]:502'\nlisten_rtu = '[::1]:502'",
            "site.toml:4: \"listen_rtu\" needs a port",
        ),
    ] {
        let error = settings(lines).unwrap_err();
        assert!(error.starts_with(wanted), "{error}");
    }
}

async fn exchange(stream: &mut (impl AsyncRead + AsyncWrite + Unpin), request: &str, reply: &str) {
    stream.write_all(&rtu(request)).await.unwrap();
    let mut got = rtu(reply);
    let read = tokio::time::timeout(Duration::from_secs(20), stream.read_exact(&mut got));
    read.await.expect("a reply").unwrap();
    assert_eq!(got, rtu(reply));
}

#[tokio::test]
async fn the_serial_server_waits_for_its_port_and_keeps_the_frame_gap() {
    let (site, folder) = (Bench::new().site, tempfile::tempdir().unwrap());
    let link = folder.path().join("tty");
    let settings = settings(&format!("serial = {{ port = {link:?}, baud = 1200 }}")).unwrap();
    let side = Side::start(&settings, site.plant.clone()).await.unwrap();
    let until = async |is_up| {
        for _ in 0..2000 {
            let [status] = &site.plant.board.statuses()[..] else { panic!("one status") };
            if status.up == is_up && status.problems.is_empty() == is_up {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("the port is not as expected");
    };
    for _ in 0..2 {
        until(false).await;
        let mut pty = Pty::open().unwrap();
        std::os::unix::fs::symlink(&pty.path, &link).unwrap();
        until(true).await;
        let asked = Instant::now();
        exchange(&mut pty.stream, READ, VALUE).await;
        assert!(asked.elapsed() >= Duration::from_millis(32), "3.5 characters at 1200 baud");
        exchange(&mut pty.stream, WRITE, "01 86 01").await;
        std::fs::remove_file(&link).unwrap();
    }
    side.stop().await;
}

#[tokio::test]
async fn over_tcp_joined_requests_are_all_answered_and_a_write_outlasts_a_half_close() {
    let mut site = Bench::new().site;
    let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let settings = settings(&format!("listen_rtu = '{address}'")).unwrap();
    let side = Side::start(&settings, site.plant.clone()).await.unwrap();
    let mut client = tokio::net::TcpStream::connect(address).await.unwrap();
    let requests = format!("{READ}, 09 03 0000 0001, {READ}");
    exchange(&mut client, &requests, &format!("{VALUE}, {VALUE}")).await;
    assert_eq!(site.plant.board.clients_of("modbus").len(), 1);
    client.write_all(&rtu(WRITE)).await.unwrap();
    client.shutdown().await.unwrap();
    fixture::confirm(site.commands.recv().await.unwrap());
    let mut rest = Vec::new();
    client.read_to_end(&mut rest).await.unwrap();
    assert_eq!(rest, rtu(WRITE));
    side.stop().await;
}
