//! The side as a client sees it, over loopback, with a plant that has no bus.

use std::time::{Duration, Instant};

use serde_json::{Value as Json, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::*;
use crate::point::{
    Download, Failure, Figure, Quality, Report, Roster, SideStatus, Value, WriteError, fixture,
};
use crate::sides::Side as _;
use crate::sides::web::settings::Token;

const TOKEN: &str = "0123456789abcdef";
const BEARER: &str = "Authorization: Bearer 0123456789abcdef";
const JSON: &str = "Content-Type: application/json";
const POWER_ON: &str = r#"{"values": {"power": true}}"#;

fn open() -> Settings {
    Settings {
        name: "plant".into(),
        listen: ([127, 0, 0, 1], 0).into(),
        token: None,
        allow_writes: true,
        allow_hosts: Vec::new(),
        point_metrics: false,
        trend_points: 100,
    }
}

fn locked() -> Settings {
    Settings { token: Token::new(TOKEN).ok(), ..open() }
}

async fn start(settings: Settings) -> (Side, Client, fixture::Site) {
    let site = fixture::site(&["a", "b"]);
    let side = Side::start(&settings, site.plant.clone()).await.unwrap();
    let client = Client::of(&side);
    (side, client, site)
}

fn offer_register_map(site: &fixture::Site, bytes: usize) {
    site.plant.board.downloads.lock().push(Download {
        file: "register-map.csv",
        label: ["", ""],
        media_type: "text/csv",
        render: Arc::new(move || vec![b'x'; bytes]),
    });
}

/// Speaks HTTP/1.0, whose answers are not chunked and end with the connection.
#[derive(Clone, Copy)]
struct Client(SocketAddr);

struct Answer {
    status: u16,
    body: BufReader<TcpStream>,
}

impl Client {
    fn of(side: &Side) -> Self {
        Self(side.server.as_ref().unwrap().address)
    }

    async fn send(self, line: &str, headers: &[&str], body: &str) -> Answer {
        let mut head = format!("{line} HTTP/1.0\r\nContent-Length: {}\r\n", body.len());
        if !headers.iter().any(|header| header.starts_with("Host")) {
            head += &format!("Host: {}\r\n", self.0);
        }
        headers.iter().for_each(|header| head += &format!("{header}\r\n"));
        let mut socket = BufReader::new(TcpStream::connect(self.0).await.unwrap());
        socket.write_all(format!("{head}\r\n{body}").as_bytes()).await.unwrap();
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(socket.read_line(&mut head).await.unwrap(), 0);
        }
        Answer { status: head[9..12].parse().unwrap(), body: socket }
    }

    async fn get(self, path: &str, headers: &[&str]) -> Answer {
        self.send(&format!("GET {path}"), headers, "").await
    }

    async fn set(self, headers: &[&str], body: &str) -> Answer {
        self.send("POST /api/v1/devices/a/set", headers, body).await
    }
}

impl Answer {
    async fn text(mut self) -> String {
        let mut text = String::new();
        self.body.read_to_string(&mut text).await.unwrap();
        text
    }

    async fn json(self) -> Json {
        serde_json::from_str(&self.text().await).unwrap()
    }

    /// The data of the stream's next event of this name.
    async fn event(&mut self, name: &str) -> Json {
        let mut lines = (&mut self.body).lines();
        let find = async {
            while lines.next_line().await.unwrap().unwrap() != format!("event: {name}") {}
            lines.next_line().await.unwrap().unwrap()
        };
        let data = tokio::time::timeout(Duration::from_secs(20), find).await.unwrap();
        serde_json::from_str(data.strip_prefix("data: ").unwrap()).unwrap()
    }
}

#[tokio::test]
async fn a_value_that_is_not_good_is_shown_nowhere() {
    let (_side, client, site) = start(Settings { point_metrics: true, ..open() }).await;
    let readings = [("temperature", Ok(Value::Int(231))), ("fire_alarm", Ok(Value::Int(1)))];
    fixture::reply(&site.devices[0], &readings);
    let paths = ["/api/v1/devices", "/api/v1/devices/a/state", "/metrics"];
    for path in paths {
        assert!(client.get(path, &[]).await.text().await.contains("23.1"), "{path}");
    }
    site.devices[0].update(Instant::now(), |update| update.lost());
    let state = client.get(paths[1], &[]).await.json().await;
    assert_eq!(state["samples"]["temperature"]["value"], Json::Null);
    assert_eq!(state["samples"]["temperature"]["quality"], "stale");
    let summary = &client.get(paths[0], &[]).await.json().await[0];
    assert_eq!(summary["main"][0]["sample"]["value"], Json::Null);
    assert_eq!(summary["alarms"][0]["point"]["name"], "fire_alarm");
    assert!(!client.get(paths[2], &[]).await.text().await.contains("point_value{"));
    let trend = client.get("/api/v1/devices/a/points/temperature/trend", &[]).await.json().await;
    assert_eq!(trend["steps"].as_array().unwrap().last(), Some(&Json::Null));
}

#[tokio::test]
async fn a_write_answers_with_what_the_device_did() {
    let (_side, client, mut site) = start(open()).await;
    let body = r#"{"values": {"setpoint": 5.14}}"#;
    let bus = async { fixture::confirm(site.commands.recv().await.unwrap()) };
    let (answer, ()) = tokio::join!(client.set(&[JSON], body), bus);
    assert_eq!(answer.json().await, json!({ "ok": true, "values": { "setpoint": 5.1 } }));

    let refusal = Some(Failure::new(WriteError::Refused, "not now"));
    let bus = async { site.commands.recv().await.unwrap().finish(refusal) };
    let (answer, ()) = tokio::join!(client.set(&[JSON], body), bus);
    assert_eq!((answer.status, &answer.json().await["message"]), (409, &json!("not now")));
}

#[tokio::test]
async fn a_write_sent_twice_with_one_id_runs_once() {
    let (_side, client, mut site) = start(open()).await;
    let send = || client.set(&[JSON], r#"{"id": "a1", "values": {"power": true}}"#);
    let bus = async { fixture::confirm(site.commands.recv().await.unwrap()) };
    let (first, second, ()) = tokio::join!(send(), send(), bus);
    for answer in [first, second, send().await] {
        let wanted = json!({ "id": "a1", "ok": true, "values": { "power": true } });
        assert_eq!(answer.json().await, wanted);
    }
    assert!(site.commands.try_recv().is_err());
}

#[tokio::test]
async fn a_repeat_is_known_however_its_number_is_spelt() {
    let (_side, client, mut site) = start(open()).await;
    let body = |number| format!(r#"{{"id": "a1", "values": {{"run_time": {number}}}}}"#);
    let first = body("20");
    let answered = async { assert_eq!(client.set(&[JSON], &first).await.status, 200) };
    tokio::join!(answered, async { fixture::confirm(site.commands.recv().await.unwrap()) });
    for again in ["20.0", "2e1"].map(body) {
        tokio::select! {
            answer = client.set(&[JSON], &again) => assert_eq!(answer.status, 200),
            _ = site.commands.recv() => panic!("{again} ran again"),
        }
    }
}

#[tokio::test]
async fn refused_writes_reach_the_journal_and_never_the_bus() {
    let (mut side, client, mut site) = start(locked()).await;
    let long = " ".repeat(write::MAX_BODY_BYTES + 1);
    let deep = format!(r#"{{"values": {{"power": {}"#, "[".repeat(10_000));
    let cases: [(&[&str], &str, u16); 10] = [
        (&[JSON], POWER_ON, 401),
        (&[BEARER, JSON, "Origin: https://other.example"], POWER_ON, 403),
        (&[BEARER, "Content-Type: text/plain"], POWER_ON, 415),
        (&[BEARER, JSON], &long, 413),
        (&[BEARER, JSON], &deep, 400),
        (&[BEARER, JSON], r#"{"power": true}"#, 400),
        (&[BEARER, JSON], r#"{"values": {"power": true, "power": false}}"#, 400),
        (&[BEARER, JSON], r#"{"values": {"power": true, "setpoint": 16}}"#, 422),
        (&[BEARER, JSON], r#"{"values": {"temperature": 1}}"#, 422),
        (&[BEARER, JSON], r#"{"values": {"reset": true}}"#, 403),
    ];
    for (headers, body, status) in cases {
        assert_eq!(client.set(headers, body).await.status, status, "{headers:?} {body:.60}");
    }
    side.reload(&Settings { allow_writes: false, ..locked() }).await.unwrap();
    assert_eq!(client.set(&[BEARER, JSON], POWER_ON).await.status, 403);

    assert!(site.commands.try_recv().is_err());
    let journal = client.get("/api/v1/journal", &[BEARER]).await.json().await;
    assert_eq!(journal.as_array().unwrap().len(), cases.len() + 1);
    assert_eq!(journal[0]["error"], "forbidden");
    assert_eq!(journal[0]["points"][0]["value"], "true");
    assert!(journal[0]["source"].as_str().unwrap().starts_with("http 127.0.0.1:"));
}

#[tokio::test]
async fn every_path_that_tells_of_the_plant_needs_the_token() {
    let (_side, client, site) = start(locked()).await;
    offer_register_map(&site, 1);
    let description = client.get("/api/v1/openapi.json", &[]).await.json().await;
    for (path, methods) in description["paths"].as_object().unwrap() {
        let Some(operation) = methods.get("get") else { continue };
        let path =
            path.replace("{device}", "a").replace("{point}", "mode").replace("{bus}", "line");
        let path = path.replace("{file}", "register-map.csv");
        let open = operation["security"] == json!([]);
        assert_eq!(open, path == "/healthz" || path == "/readyz");
        for headers in [&[][..], &["Authorization: Bearer 0123456789abcdeF"]] {
            assert_eq!(client.get(&path, headers).await.status != 401, open, "{path}");
        }
        assert!(open || client.get(&path, &[BEARER]).await.status == 200, "{path}");
    }
    assert_eq!(client.get("/", &[]).await.status, 200);
}

#[tokio::test]
async fn other_sites_pages_are_turned_away() {
    let proxied = Settings { allow_hosts: vec!["plant.example".into()], ..open() };
    let (mut side, client, _site) = start(proxied).await;
    let cases: [(&[&str], u16); 10] = [
        (&["Host: LocalHost:8080", "Origin: http://localhost:8080"], 200),
        (&["Host: [::1]:8080", "Sec-Fetch-Site: none"], 200),
        (&["Host: plant.example", "Sec-Fetch-Site: same-origin"], 200),
        (&["Origin: https://plant.example"], 200),
        (&["Host: other.example", "Origin: http://other.example"], 403),
        (&["Host: 127.0.0.1.other.example"], 403),
        (&["Host: localhost:8080", "Origin: http://localhost:3000"], 403),
        (&["Origin: https://plant.example.other.example"], 403),
        (&["Origin: null"], 403),
        (&["Sec-Fetch-Site: cross-site"], 403),
    ];
    for (headers, status) in cases {
        assert_eq!(client.get("/api/v1/status", headers).await.status, status, "{headers:?}");
    }
    side.reload(&locked()).await.unwrap();
    let by_name = Client::of(&side).get("/api/v1/status", &["Host: gateway.local", BEARER]).await;
    assert_eq!(by_name.status, 200);
}

#[tokio::test]
async fn health_follows_the_buses_and_not_the_devices() {
    let (_side, client, site) = start(open()).await;
    let checks = async || {
        (client.get("/healthz", &[]).await.status, client.get("/readyz", &[]).await.status)
    };
    assert_eq!(checks().await, (200, 503));
    site.devices.iter().for_each(|device| device.update(Instant::now(), |update| update.lost()));
    let bus = &site.plant.roster().buses[0];
    bus.counters.lock().due_by = Some(Instant::now() - Duration::from_secs(1));
    assert_eq!(checks().await, (200, 200));
    bus.counters.lock().due_by = Some(Instant::now() - Duration::from_secs(16));
    assert_eq!(checks().await, (503, 503));
}

#[tokio::test]
async fn a_stream_follows_changes_and_outlasts_a_reload_but_not_a_new_token() {
    let (mut side, client, site) = start(open()).await;
    let mut stream = client.get("/api/v1/stream?device=b", &[]).await;
    assert_eq!(stream.event("roster").await, json!(["a", "b"]));
    assert_eq!(stream.event("description").await["name"], "b");
    assert_eq!(stream.event("journal").await, json!([]));
    fixture::reply(&site.devices[1], &[("temperature", Err(Quality::Fault))]);
    assert_eq!(stream.event("summary").await["presence"], "online");
    assert_eq!(stream.event("state").await["samples"]["temperature"]["quality"], "fault");
    assert_eq!(stream.event("journal").await[0]["event"], "online");

    side.reload(&Settings { allow_writes: false, ..open() }).await.unwrap();
    site.plant.set_roster(Roster { devices: site.devices[1..].to_vec(), buses: vec![] });
    assert_eq!(stream.event("roster").await, json!(["b"]));
    assert_eq!(stream.event("status").await["allow_writes"], false);

    side.reload(&Settings { listen: client.0, ..locked() }).await.unwrap();
    tokio::time::timeout(Duration::from_secs(20), stream.text()).await.unwrap();
    assert_eq!(client.get("/api/v1/status", &[]).await.status, 401);
}

#[tokio::test]
async fn a_reload_onto_a_port_in_use_keeps_the_old_address_and_token() {
    let (mut side, client, _site) = start(locked()).await;
    side.reload(&Settings { listen: client.0, ..locked() }).await.unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let moved = Settings { listen: taken.local_addr().unwrap(), ..open() };
    assert!(matches!(side.reload(&moved).await, Err(StartError::Listen { .. })));
    assert_eq!(client.get("/api/v1/status", &[]).await.status, 401);
}

#[tokio::test]
async fn a_reload_onto_a_port_in_use_still_takes_rights_away() {
    let (mut side, client, mut site) = start(open()).await;
    side.reload(&Settings { listen: client.0, ..open() }).await.unwrap();
    let mut stream = client.get("/api/v1/stream", &[]).await;
    stream.event("roster").await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = taken.local_addr().unwrap();

    side.reload(&Settings { listen, allow_writes: false, ..open() }).await.unwrap_err();
    assert_eq!(client.set(&[JSON], POWER_ON).await.status, 403);
    assert!(site.commands.try_recv().is_err());
    site.plant.set_roster(Roster { devices: site.devices[..1].to_vec(), buses: vec![] });
    assert_eq!(stream.event("roster").await, json!(["a"]));

    side.reload(&Settings { listen, ..locked() }).await.unwrap_err();
    assert_eq!(client.get("/api/v1/status", &[]).await.status, 401);
    assert_eq!(client.get("/api/v1/status", &[BEARER]).await.status, 200);
    assert_eq!(client.set(&[BEARER, JSON], POWER_ON).await.status, 403);
}

#[tokio::test]
async fn frames_are_asked_for_only_while_someone_watches() {
    let (_side, client, site) = start(open()).await;
    let frames = &site.plant.roster().buses[0].frames;
    assert_eq!(frames.receiver_count(), 0);
    let mut stream = client.get("/api/v1/buses/line/frames", &[]).await;
    let frame = Arc::new(crate::point::Frame {
        time: std::time::UNIX_EPOCH - Duration::from_secs(1),
        direction: crate::point::Direction::Sent,
        device: "a".into(),
        bytes: vec![0xC0, 0x01],
        summary: "two\n\nlines".into(),
        ok: true,
        fields: vec![],
    });
    (0..70).for_each(|_| drop(frames.send(frame.clone())));
    assert_eq!(stream.event("skipped").await, 6);
    let first = stream.event("frame").await;
    assert_eq!((&first["hex"], &first["summary"]), (&json!("C0 01"), &json!("two\n\nlines")));
    drop(stream);
    tokio::time::timeout(Duration::from_secs(20), frames.closed()).await.unwrap();
}

#[tokio::test]
async fn idle_sockets_and_spare_streams_shut_nobody_out() {
    let (_side, client, _site) = start(open()).await;
    let mut streams = Vec::new();
    for _ in 0..stream::MAX_STREAMS {
        streams.push(client.get("/api/v1/stream", &[]).await);
    }
    assert_eq!(client.get("/api/v1/stream", &[]).await.status, 503);
    let mut idle = Vec::new();
    for _ in 0..server::MAX_CONNECTIONS {
        idle.push(TcpStream::connect(client.0).await.unwrap());
    }
    assert_eq!(client.get("/healthz", &[]).await.status, 200);
    assert_eq!(idle[0].read(&mut [0]).await.unwrap(), 0);
    for _ in 0..2 {
        assert_eq!(streams[0].event("status").await["name"], "plant");
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_that_never_ends_is_cut_off() {
    let (_side, client, _site) = start(open()).await;
    let head = "POST /api/v1/devices/a/set HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n";
    for request in [head.to_owned(), format!("{head}{JSON}\r\n\r\n{{")] {
        let mut socket = TcpStream::connect(client.0).await.unwrap();
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut answer = String::new();
        let _ = socket.read_to_string(&mut answer).await;
        assert!(answer.is_empty() || answer.starts_with("HTTP/1.1 408"), "{answer}");
    }
}

#[tokio::test]
async fn a_client_that_stops_reading_is_dropped() {
    // Far more than the kernel's buffers hold.
    const BYTES: usize = 32 << 20;
    let (_side, client, site) = start(open()).await;
    offer_register_map(&site, BYTES);
    let mut answer = client.get("/api/v1/register-map.csv", &[]).await;
    tokio::time::pause();
    tokio::time::sleep(Duration::from_secs(300)).await;
    tokio::time::resume();
    let mut received = Vec::new();
    let _ = answer.body.read_to_end(&mut received).await;
    assert!(received.len() < BYTES);
}

#[tokio::test]
async fn an_unknown_side_reaches_the_status_and_the_metrics_for_as_long_as_it_is_posted() {
    const CALLS: Figure =
        Figure { key: "calls", metric: "pager_calls_total", help: "Calls.", label: None };
    struct Pager(&'static str);
    impl Report for Pager {
        fn status(&self) -> SideStatus {
            let (figures, labels) = (vec![(&CALLS, 7)], vec![("pager", self.0.to_owned())]);
            let (name, problems) = (self.0.to_owned(), vec![("error", "flat".to_owned())]);
            let peer = ([127, 0, 0, 1], 1).into();
            let since = std::time::Instant::now();
            let client = crate::point::Client { peer, since, may_write: true, requests: 0.into() };
            let clients = Some(vec![Arc::new(client)]);
            SideStatus { name, figures, labels, problems, clients, ..SideStatus::default() }
        }
    }
    let (_side, client, site) = start(open()).await;
    let text = async |path| {
        let mut text = String::new();
        client.get(path, &[]).await.body.read_to_string(&mut text).await.unwrap();
        text
    };
    let posted = ["a", "b"].map(|name| site.plant.board.post(Arc::new(Pager(name))));
    let status: Json = serde_json::from_str(&text("/api/v1/status").await).unwrap();
    assert_eq!(status["sides"][1]["figures"][0]["value"], 7);
    let family = "# TYPE coldbridge_pager_calls_total counter\n\
        coldbridge_pager_calls_total{pager=\"a\"} 7\ncoldbridge_pager_calls_total{pager=\"b\"} 7\n";
    let metrics = text("/metrics").await;
    for wanted in
        [family, "side_up{side=\"a\"} 0", "side_problems{side=\"b\"} 1", "modbus_clients 0"]
    {
        assert!(metrics.contains(wanted), "{wanted}");
    }
    drop(posted);
    assert!(!text("/metrics").await.contains("pager"));
}

#[tokio::test]
async fn a_head_past_the_limit_is_refused() {
    let (_side, client, _site) = start(open()).await;
    for (bytes, status) in [(31_000, 200), (33_000, 431)] {
        let header = format!("Cookie: {}", "a".repeat(bytes));
        assert_eq!(client.get("/healthz", &[&header]).await.status, status);
    }
}
