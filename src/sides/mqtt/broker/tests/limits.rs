//! No client can take the memory, or the bridge's place.

use rumqttc5::{PubAckReason, SubscribeReasonCode};

use super::super::router::{MAX_AWAY, MAX_BYTES, MAX_CLIENTS};
use super::super::subscriptions::MAX_SUBSCRIPTIONS;
use super::*;

fn is_taken(answer: &[Packet]) -> bool {
    match answer {
        [Packet::PubAck(PubAck { reason: PubAckReason::Success, .. })] => true,
        [Packet::PubAck(PubAck { reason: PubAckReason::QuotaExceeded, .. })] => false,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_full_broker_still_lets_in_the_bridge_and_a_client_that_comes_back() {
    let mut bench = Bench::new();
    let mut all: Vec<_> = (0..MAX_CLIENTS).map(|id| bench.client(&id.to_string(), 0)).collect();
    assert_eq!(bench.connect(hello("more", 0, None)).1.code, ConnectReturnCode::QuotaExceeded);
    let old = b"\x10\x0d\0\x04MQTT\x04\x02\0\x3c\0\x01a";
    assert_eq!(bench.bytes(&mut bench.open(), old), b"\x20\x02\0\x03"[..]);
    bench.client(OWN, 0);
    bench.client("0", 0);
    bench.hang_up(all.pop().unwrap());
    bench.client("more", 0);
}

#[test]
fn a_packet_past_a_mebibyte_is_refused_by_its_header() {
    let mut bench = Bench::new();
    let mut peer = bench.client("a", 0);
    assert!(is_taken(&bench.send(&mut peer, [publish("t", vec![0; (1 << 20) - 10])])));
    assert_eq!(bench.bytes(&mut peer, b"\x30\xfd\xff\x3f")[..3], *b"\xe0\x02\x95");
}

#[test]
fn full_retained_messages_refuse_more_but_not_the_bridges_and_none_goes_stale() {
    let mut bench = Bench::new();
    let (mut peer, mut bridge) = (bench.client("a", 0), bench.client(OWN, 0));
    let large = vec![0; 1_000_000];
    assert!(is_taken(&bench.send(&mut peer, [retain("small", "old")])));
    let mut offer = |at| is_taken(&bench.send(&mut peer, [retain(&format!("big/{at}"), &large)]));
    assert_eq!((0..40).filter(|at| offer(*at)).count(), 33);
    assert!(offer(0), "a topic may be replaced");
    assert!(is_taken(&bench.send(&mut bridge, [retain("state", &large)])));
    // QoS 0 cannot be refused, so it is passed on, and what it outdates goes.
    let mut watcher = bench.client("watcher", 0);
    bench.drain(&mut watcher, vec![subscribe("small", QoS::AtLeastOnce)]);
    let plain = Publish { retain: true, ..Publish::new("small", QoS::AtMostOnce, large, None) };
    bench.send(&mut peer, [Packet::Publish(plain)]);
    assert_eq!(bench.heard(&mut watcher).len(), 1);
    assert!(bench.drain(&mut watcher, vec![subscribe("small", QoS::AtLeastOnce)]).is_empty());
    bench.send(&mut peer, [retain("big/0", "")]);
    assert!(is_taken(&bench.send(&mut peer, [retain("more", vec![0; 1_000_000])])));
}

#[test]
fn a_new_subscriber_gets_more_retained_bytes_than_may_wait() {
    let mut bench = Bench::new();
    let (mut bridge, mut peer) = (bench.client(OWN, 0), bench.client("a", 0));
    let count = MAX_BYTES / 20_000 + 100;
    for at in 0..count {
        bench.send(&mut bridge, [retain(&format!("t/{at}"), vec![0; 20_000])]);
    }
    assert_eq!(bench.drain(&mut peer, vec![subscribe("#", QoS::AtLeastOnce)]).len(), count);
}

#[test]
fn clients_that_stall_or_leave_lose_their_oldest_and_the_others_lose_nothing() {
    let mut bench = Bench::new();
    let mut source = bench.client(OWN, 0);
    let [away, mut stalled, mut live] =
        ["away", "stalled", "live"].map(|id| bench.subscriber(id, 3600, "state"));
    let modest = bench.subscriber("modest", 3600, "event");
    bench.hang_up(away);
    bench.hang_up(modest);
    bench.send(&mut source, [publish("event", "alarm")]);
    let numbered = |at: u32| [&at.to_be_bytes()[..], &[0; 100_000]].concat();
    for at in 0..700 {
        bench.send(&mut source, [publish("state", numbered(at))]);
        assert!(bench.router.bytes_for_sessions() <= MAX_BYTES);
        assert_eq!(bench.drain(&mut live, Vec::new()).len(), 1);
    }
    let [mut away, mut modest] = ["away", "modest"].map(|id| bench.client(id, 0));
    for peer in [&mut away, &mut stalled] {
        let heard = bench.drain(peer, Vec::new());
        assert!((250..345).contains(&heard.len()), "{}", heard.len());
        assert!(heard.iter().rev().zip((0..700).rev()).all(|(it, at)| it.payload == numbered(at)));
    }
    assert_eq!(bench.heard(&mut modest), ["alarm"]);
}

#[test]
fn a_client_that_holds_the_memory_by_never_acknowledging_is_dropped() {
    let mut bench = Bench::new();
    let (mut source, mut mute) = (bench.client("source", 0), bench.subscriber("mute", 60, "t"));
    let (mut live, mut last) = (bench.subscriber("live", 0, "t"), None);
    for _ in 0..40 {
        assert!(is_taken(&bench.send(&mut source, [publish("t", vec![0; 1_000_000])])));
        last = last.or(farewell(&bench.send(&mut mute, [])));
        assert_eq!(bench.drain(&mut live, Vec::new()).len(), 1);
    }
    assert_eq!(last, Some(DisconnectReasonCode::QuotaExceeded));
    assert!(bench.router.bytes_for_sessions() < 10_000);
}

#[test]
fn a_client_that_takes_a_new_id_each_time_ends_the_oldest_sessions() {
    let mut bench = Bench::new();
    for id in 0..=MAX_AWAY {
        let peer = bench.client(&id.to_string(), 3600);
        bench.hang_up(peer);
        bench.now += Duration::from_millis(1);
    }
    let found = ["0", "1"].map(|id| bench.connect(hello(id, 0, None)).1.session_present);
    assert_eq!(found, [false, true]);
}

#[test]
fn a_subscription_past_the_limit_is_refused_and_an_old_one_can_still_change() {
    let mut bench = Bench::new();
    let mut peer = bench.client("a", 0);
    let names = (0..=MAX_SUBSCRIPTIONS).chain([0]).map(|at| at.to_string());
    let filters = names.map(|name| SubscribeFilter::new(name, QoS::AtMostOnce)).collect();
    let request = Packet::Subscribe(Subscribe { pkid: 1, filters, properties: None });
    let [Packet::SubAck(ack)] = &bench.send(&mut peer, [request])[..] else { panic!() };
    let granted = SubscribeReasonCode::Success(QoS::AtMostOnce);
    let wanted = [granted, SubscribeReasonCode::QuotaExceeded, granted];
    assert_eq!(ack.return_codes[MAX_SUBSCRIPTIONS - 1..], wanted);
}

#[test]
fn retained_messages_that_are_cleared_count_against_those_who_still_wait_for_them() {
    let mut bench = Bench::new();
    let (mut source, mut healthy) = (bench.client("source", 0), bench.subscriber("hmi", 0, "live"));
    for id in ["a", "b"] {
        let topics = (0..20).map(|at| format!("{id}/{at}"));
        bench.send(&mut source, topics.clone().map(|topic| retain(&topic, vec![0; 1_000_000])));
        let mut holder = bench.client(id, 3600);
        bench.send(&mut holder, [subscribe(&format!("{id}/#"), QoS::AtLeastOnce)]);
        bench.hang_up(holder);
        bench.send(&mut source, topics.map(|topic| retain(&topic, "")));
    }
    for _ in 0..10 {
        bench.send(&mut source, [publish("live", vec![0; 600_000])]);
        assert_eq!(bench.heard(&mut healthy).len(), 1);
    }
    assert!(bench.router.bytes_for_sessions() <= MAX_BYTES);
}

#[test]
fn a_flood_waits_for_a_subscriber_that_reads_but_not_for_one_that_stalls() {
    let mut bench = Bench::new();
    let [mut flood, mut scada, mut bridge] = ["flood", "scada", OWN].map(|id| bench.client(id, 0));
    let mut slow = bench.subscriber("slow", 0, "#");
    let burst = |count| vec![publish("t", vec![0; 100_000]); count];
    let mut taken = bench.send(&mut flood, burst(1)).len();
    let mut heard = messages(bench.send(&mut slow, []));
    taken += bench.send(&mut flood, burst(599)).len();
    assert!(taken < 50, "{taken}");
    assert!(is_taken(&bench.send(&mut scada, [publish("set", "1")])));
    assert_eq!(bench.send(&mut bridge, burst(60)).len(), 60);
    for at in 0..661 {
        bench.wait(1.0);
        let done = Packet::PubAck(PubAck::new(heard[at].pkid, None));
        heard.extend(messages(bench.send(&mut slow, [done])));
        taken += bench.send(&mut flood, []).len();
    }
    assert_eq!((taken, heard.len()), (600, 661));
    bench.send(&mut flood, burst(1));
    bench.send(&mut slow, []);
    let at_once = bench.send(&mut flood, burst(100)).len();
    bench.wait(2.0);
    assert!(at_once < 50 && at_once + bench.send(&mut flood, []).len() == 100);
}

#[test]
fn a_filter_that_one_packet_repeats_is_replayed_once() {
    let mut bench = Bench::new();
    let mut peer = bench.client("a", 0);
    bench.send(&mut peer, [retain("t", "x")]);
    let filters = vec![SubscribeFilter::new("#", QoS::AtMostOnce); 5000];
    let request = Packet::Subscribe(Subscribe { pkid: 1, filters, properties: None });
    assert_eq!(bench.drain(&mut peer, vec![request]).len(), 1);
}

#[test]
fn a_client_with_the_bridges_id_cannot_retain_without_end() {
    let mut bench = Bench::new();
    let (mut peer, large) = (bench.client(OWN, 0), vec![0; 1_000_000]);
    let mut offer = |at| is_taken(&bench.send(&mut peer, [retain(&format!("{at}"), &large)]));
    assert_eq!((0..140).filter(|at| offer(*at)).count(), 134);
}

#[test]
fn many_wildcards_on_many_retained_topics_let_a_command_pass_and_lose_nothing() {
    let mut bench = Bench::new();
    let mut bridge = bench.subscriber(OWN, 0, "fan/set");
    let [mut scada, mut greedy] = ["scada", "greedy"].map(|id| bench.client(id, 0));
    bench.send(&mut scada, (0..6000).map(|at| retain(&format!("t/{at}"), at.to_string())));
    let filters = (0..10).map(|at| SubscribeFilter::new(format!("+/{at}"), QoS::AtMostOnce));
    let subscribe = Subscribe { pkid: 7, filters: filters.collect(), properties: None };
    assert_eq!(bench.send(&mut greedy, [Packet::Subscribe(subscribe), Packet::PingReq]), []);
    assert_eq!(greedy.connection.deadline(), Some(bench.now));

    bench.send(&mut scada, [publish("fan/set", "stop")]);
    assert_eq!(bench.heard(&mut bridge), ["stop"]);

    let answers: Vec<_> = (0..4).flat_map(|_| bench.send(&mut greedy, [])).collect();
    let [Packet::SubAck(ack), Packet::PingResp, ..] = &answers[..] else { panic!("{answers:?}") };
    assert_eq!(ack.return_codes, [SubscribeReasonCode::Success(QoS::AtMostOnce); 10]);
    let payloads: Vec<_> = messages(answers).into_iter().map(|message| message.payload).collect();
    assert_eq!(payloads, ["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"]);
}
