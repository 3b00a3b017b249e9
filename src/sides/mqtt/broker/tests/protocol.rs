//! What the two standards ask of a server.

use rumqttc5::{
    Disconnect, LastWillProperties, PubComp, PubRec, PubRel, PublishProperties, RetainForwardRule,
    SubscribeProperties, Unsubscribe,
};

use super::super::router::Credentials;
use super::super::subscriptions::matches;
use super::*;
use crate::sides::mqtt::Settings;

const NOTHING: [&str; 0] = [];

fn will(delay: u32) -> Option<LastWill> {
    let properties = LastWillProperties {
        delay_interval: Some(delay),
        payload_format_indicator: None,
        message_expiry_interval: Some(2),
        content_type: None,
        response_topic: None,
        correlation_data: None,
        user_properties: Vec::new(),
    };
    Some(LastWill::new("will", "gone", QoS::AtLeastOnce, false, Some(properties)))
}

fn with(properties: PublishProperties, message: Publish) -> Packet {
    Packet::Publish(Publish { properties: Some(properties), ..message })
}

#[test]
fn a_3_1_1_client_is_answered_byte_for_byte_in_any_pieces() {
    let talk: [(&[u8], &[u8]); 9] = [
        (b"\x10\x0d\0\x04MQTT\x04\x02\0\x3c\0\x01a", b"\x20\x02\0\0"),
        (b"\x31\x06\0\x03a/br", b""),
        (b"\x82\x0f\0\x07\0\x03a/+\x02\0\x04a/#b\0", b"\x90\x04\0\x07\x02\x80\x31\x06\0\x03a/br"),
        (b"\x34\x08\0\x03a/c\0\x09x", b"\x50\x02\0\x09"),
        (b"\x62\x02\0\x09", b"\x70\x02\0\x09\x34\x08\0\x03a/c\0\x01x"),
        (b"\x50\x02\0\x01", b"\x62\x02\0\x01"),
        (b"\x70\x02\0\x01\xc0\0", b"\xd0\0"),
        (b"\xa2\x07\0\x08\0\x03a/+\x32\x08\0\x03a/c\0\x02y", b"\xb0\x02\0\x08\x40\x02\0\x02"),
        (b"\xe0\0", b""),
    ];
    for size in [1, 3, 100] {
        let mut bench = Bench::new();
        let mut peer = bench.open();
        for (request, reply) in talk {
            assert!(peer.is_open);
            let pieces = request.chunks(size).flat_map(|piece| bench.bytes(&mut peer, piece));
            assert_eq!(pieces.collect::<Vec<u8>>(), reply, "{request:02X?}");
        }
        assert!(!peer.is_open);
    }
}

#[test]
fn a_bad_start_gets_the_answer_that_its_version_has() {
    let starts: [(&[u8], &[u8]); 9] = [
        (b"\x10\x0f\0\x06MQIsdp\x03\x02\0\x3c\0\x01a", b"\x20\x02\0\x01"),
        (b"\x10\x0d\0\x04MQTT\x84\x02\0\x3c\0\x01a", b"\x20\x02\0\x01"),
        (b"\x10\x0c\0\x04MQTT\x04\0\0\x3c\0\0", b"\x20\x02\0\x02"),
        (b"\x10\x0d\0\x04MQTT\x04\x03\0\x3c\0\x01a", b""),
        (b"\x10\x0e\0\x04MQTT\x05\x03\0\x3c\0\0\x01a", b"\x20\x03\0\x81\0"),
        (b"\x10\x12\0\x04MQTT\x05\x02\0\x3c\x04\x15\0\x01x\0\x01a", b"\x20\x03\0\x8c\0"),
        (b"\x10\x14\0\x04MQTT\x05\x06\0\x3c\0\0\x01a\0\0\x01#\0\0", b"\x20\x03\0\x90\0"),
        (b"\x10\xff\xff\x3f", b""),
        (b"G", b""),
    ];
    for (request, reply) in starts {
        let mut bench = Bench::new();
        let mut peer = bench.open();
        assert_eq!(bench.bytes(&mut peer, request), reply, "{request:02X?}");
        assert!(!peer.is_open);
    }
}

#[test]
fn nothing_behind_a_wrong_password_is_passed_on() {
    let lines = "url = 'embedded://127.0.0.1:1'\nusername = 'u'\npassword = 'p'";
    let connection = Settings::of(lines, ".".as_ref()).unwrap().connection;
    let mut bench = Bench::new();
    let mut watcher = bench.subscriber("watcher", 0, "#");
    let (username, password) = (connection.username, connection.password);
    bench.router.credentials = Credentials { username, password };
    for (given, code) in [(b"u\0\x01q", 4), (b"v\0\x01p", 4), (b"u\0\x01p", 0)] {
        let start = b"\x10\x19\0\x04MQTT\x04\xc2\0\x3c\0\x07watcher\0\x01";
        assert_eq!(bench.heard(&mut watcher), NOTHING);
        assert!(watcher.is_open, "a stranger has taken its id");
        let bytes = [&start[..], given, b"\x30\x04\0\x01tx"].concat();
        assert_eq!(bench.bytes(&mut bench.open(), &bytes), [0x20, 2, 0, code][..]);
    }
}

#[test]
fn filters_match_as_in_the_standards_examples() {
    for (filter, topic, wanted) in [
        ("sport/tennis/player1/#", "sport/tennis/player1", true),
        ("sport/tennis/player1/#", "sport/tennis/player1/score/wimbledon", true),
        ("sport/#", "sports", false),
        ("sport/tennis/+", "sport/tennis/player1/ranking", false),
        ("sport/+", "sport", false),
        ("sport/+", "sport/", true),
        ("+/+", "/finance", true),
        ("/+", "/finance", true),
        ("+", "/finance", false),
        ("#", "$SYS/x", false),
        ("+/monitor/Clients", "$SYS/monitor/Clients", false),
        ("$SYS/monitor/+", "$SYS/monitor/Clients", true),
    ] {
        assert_eq!(matches(filter, topic), wanted, "{filter} {topic}");
        let mut bench = Bench::new();
        let mut peer = bench.client("a", 0);
        bench.send(&mut peer, [retain(topic, "r")]);
        let replayed = bench.drain(&mut peer, vec![subscribe(filter, QoS::AtLeastOnce)]);
        assert_eq!(replayed.len(), usize::from(wanted), "retained: {filter} {topic}");
    }
}

#[test]
fn a_command_comes_once_through_overlapping_filters_with_all_their_ids() {
    let mut bench = Bench::new();
    let mut peer = bench.client("a", 0);
    for (id, filter, qos) in [(1, "a/b", QoS::AtMostOnce), (2, "a/#", QoS::AtLeastOnce)] {
        let properties = Some(SubscribeProperties { id: Some(id), user_properties: Vec::new() });
        let filters = vec![SubscribeFilter::new(filter, qos)];
        bench.send(&mut peer, [Packet::Subscribe(Subscribe { pkid: 1, filters, properties })]);
    }
    let sent = bench.bytes(&mut peer, b"\x32\x09\0\x03a/b\0\x05\0x");
    assert_eq!(sent, b"\x40\x02\0\x05\x32\x0d\0\x03a/b\0\x01\x04\x0b\x01\x0b\x02x"[..]);
}

#[test]
fn a_command_at_qos_2_comes_once_whatever_is_sent_again() {
    let command = Publish { qos: QoS::ExactlyOnce, ..message("set", "on") };
    let again = || Packet::Publish(Publish { dup: true, ..command.clone() });
    let release = || Packet::PubRel(PubRel::new(1, None));
    for expiry in [0, 60] {
        let mut bench = Bench::new();
        let mut bridge = bench.subscriber(OWN, 0, "set");
        let mut scada = bench.client("scada", expiry);
        bench.send(&mut scada, [Packet::Publish(command.clone())]);
        let mut scada = bench.client("scada", expiry);
        bench.send(&mut scada, [again(), again(), release()]);
        let mut scada = bench.client("scada", expiry);
        assert!(matches!(bench.send(&mut scada, [release()])[..], [Packet::PubComp(_)]));
        assert_eq!(bench.heard(&mut bridge), ["on"]);
    }
}

#[test]
fn a_session_goes_on_where_it_stood_and_in_order() {
    let mut bench = Bench::new();
    let (mut away, mut source) = (bench.subscriber("a", 60, "t"), bench.client("b", 0));
    let exact = Packet::Publish(Publish { qos: QoS::ExactlyOnce, ..message("t", "1") });
    bench.send(&mut source, [exact, Packet::PubRel(PubRel::new(1, None)), publish("t", "2")]);
    assert_eq!(bench.send(&mut away, []).len(), 2);
    bench.send(&mut away, [Packet::PubRec(PubRec::new(1, None))]);
    bench.hang_up(away);
    let plain = Packet::Publish(Publish::new("t", QoS::AtMostOnce, "not kept", None));
    bench.send(&mut source, [plain, publish("t", "3")]);
    bench.wait(59.0);
    let (mut back, ack) = bench.connect(hello("a", 60, None));
    assert!(ack.session_present);
    let wanted = [
        Packet::PubRel(PubRel::new(1, None)),
        Packet::Publish(Publish { dup: true, pkid: 2, ..message("t", "2") }),
        Packet::Publish(Publish { pkid: 3, ..message("t", "3") }),
    ];
    assert_eq!(bench.send(&mut back, []), wanted);
    bench.send(&mut back, [Packet::PubComp(PubComp::new(1, None))]);
    bench.hang_up(back);
    bench.wait(60.0);
    assert!(!bench.connect(hello("a", 60, None)).1.session_present);
}

#[test]
fn a_session_lasts_an_hour_at_most_and_the_client_is_told() {
    let mut bench = Bench::new();
    for (seconds, is_present) in [(0.0, false), (3599.0, true), (3600.0, false)] {
        bench.wait(seconds);
        let (peer, ack) = bench.connect(hello("a", u32::MAX, None));
        assert_eq!(ack.session_present, is_present);
        assert_eq!(ack.properties.unwrap().session_expiry_interval, Some(3600));
        bench.hang_up(peer);
    }
}

#[test]
fn a_will_waits_for_its_delay_or_the_sessions_end_and_a_return_calls_it_off() {
    for (expiry, delay, due) in [(0, 10, 0), (60, 0, 0), (60, 10, 10), (5, u32::MAX, 5)] {
        let mut bench = Bench::new();
        let mut watcher = bench.subscriber("watcher", 0, "will");
        let (peer, _) = bench.connect(hello("a", expiry, will(delay)));
        bench.wait(100.0);
        bench.hang_up(peer);
        if due > 0 {
            let next = bench.router.expire(bench.now);
            assert_eq!(next, Some(bench.now + Duration::from_secs(due)));
            bench.wait(due as f64 - 0.5);
            let (peer, _) = bench.connect(hello("a", expiry, will(delay)));
            bench.wait(100.0);
            assert_eq!(bench.heard(&mut watcher), NOTHING);
            bench.hang_up(peer);
            bench.wait(due as f64);
        }
        assert_eq!(bench.heard(&mut watcher), ["gone"]);
        bench.wait(100.0);
        assert_eq!(bench.heard(&mut watcher), NOTHING);
    }
}

#[test]
fn only_a_normal_goodbye_drops_the_will() {
    let goodbyes: [(&[u8], bool); 5] = [
        (b"\xe0\0", false),
        (b"\xe0\x01\0", false),
        (b"\xe0\x01\x04", true),
        (b"\xe0\x07\0\x05\x11\0\0\0\x09", true),
        (b"\xe1\0", true),
    ];
    for (goodbye, is_sent) in goodbyes {
        let mut bench = Bench::new();
        let mut watcher = bench.subscriber("watcher", 0, "will");
        let (mut peer, _) = bench.connect(hello("a", 0, will(0)));
        bench.bytes(&mut peer, goodbye);
        assert!(!peer.is_open);
        assert_eq!(bench.heard(&mut watcher).len(), usize::from(is_sent), "{goodbye:02X?}");
    }
}

#[test]
fn an_old_connections_will_comes_before_the_new_ones_messages_and_it_can_do_no_more() {
    let mut bench = Bench::new();
    let mut watcher = bench.subscriber("watcher", 0, "will");
    let (mut old, _) = bench.connect(hello("a", 60, will(0)));
    let (mut new, _) = bench.connect(hello("a", 60, will(0)));
    bench.send(&mut new, [publish("will", "here")]);
    let last = bench.send(&mut old, [publish("will", "late")]);
    assert_eq!(farewell(&last), Some(DisconnectReasonCode::SessionTakenOver));
    bench.hang_up(old);
    assert_eq!(bench.heard(&mut watcher), ["gone", "here"]);
    assert_eq!(bench.send(&mut new, [Packet::PingReq]), [Packet::PingResp]);
}

#[test]
fn silence_ends_a_client_after_one_and_a_half_keep_alives_and_a_stranger_after_ten_seconds() {
    let mut bench = Bench::new();
    let (mut client, mut stranger) = (bench.open(), bench.open());
    bench.bytes(&mut client, b"\x10\x0e\0\x04MQTT\x05\x02\0\x04\0\0\x01a");
    for byte in [0x10, 100] {
        bench.wait(4.9);
        bench.bytes(&mut stranger, &[byte]);
        assert!(stranger.is_open);
        assert_eq!(bench.send(&mut client, [Packet::PingReq]), [Packet::PingResp]);
    }
    // After a standstill of the process, a ping that was there all along still counts.
    bench.wait(60.0);
    bench.bytes(&mut stranger, &[0]);
    assert_eq!(bench.send(&mut client, []), []);
    assert_eq!(bench.send(&mut client, [Packet::PingReq]), [Packet::PingResp]);
    for seconds in [5.9, 0.1] {
        bench.wait(seconds);
        assert_eq!(bench.send(&mut client, []), []);
    }
    bench.wait(0.1);
    bench.bytes(&mut stranger, &[0]);
    assert!(!stranger.is_open);
    let last = bench.send(&mut client, []);
    assert_eq!(farewell(&last), Some(DisconnectReasonCode::KeepAliveTimeout));
}

#[test]
fn a_message_loses_the_time_that_it_waits_and_then_expires() {
    let mut bench = Bench::new();
    let (away, mut source) = (bench.subscriber("a", 60, "t"), bench.client("b", 0));
    bench.hang_up(away);
    for (topic, seconds) in [("t", 3), ("t", 10), ("r/1", 3), ("r/2", 10)] {
        let properties =
            PublishProperties { message_expiry_interval: Some(seconds), ..Default::default() };
        bench
            .send(&mut source, [with(properties, Publish { retain: true, ..message(topic, "x") })]);
    }
    bench.wait(3.0);
    let mut back = bench.client("a", 60);
    let heard = bench.drain(&mut back, vec![subscribe("r/+", QoS::AtLeastOnce)]);
    let left = heard.into_iter().map(|it| it.properties.unwrap().message_expiry_interval);
    assert_eq!(left.collect::<Vec<_>>(), [Some(7); 2]);
}

#[test]
fn the_retain_flag_tells_a_replay_unless_a_subscription_asks_otherwise() {
    let mut bench = Bench::new();
    let (mut peer, mut source) = (bench.client("a", 0), bench.client("b", 0));
    bench.send(&mut source, [retain("t", "old"), retain("cleared", "x"), retain("cleared", "")]);
    let plain = SubscribeFilter::new("+", QoS::AtLeastOnce);
    let rule = |retain_forward_rule| SubscribeFilter { retain_forward_rule, ..plain.clone() };
    for (filter, wanted) in [
        (rule(RetainForwardRule::OnNewSubscribe), &[true, false][..]),
        (rule(RetainForwardRule::OnNewSubscribe), &[false]),
        (rule(RetainForwardRule::OnEverySubscribe), &[true, false]),
        (SubscribeFilter { preserve_retain: true, ..rule(RetainForwardRule::Never) }, &[true]),
        (SubscribeFilter { nolocal: true, ..plain.clone() }, &[true]),
    ] {
        let subscribe = Subscribe { pkid: 1, filters: vec![filter], properties: None };
        let heard = bench.drain(&mut peer, vec![Packet::Subscribe(subscribe), retain("t", "new")]);
        assert_eq!(heard.iter().map(|message| message.retain).collect::<Vec<_>>(), wanted);
    }
}

#[test]
fn a_group_takes_turns_and_passes_over_a_member_that_is_away() {
    let mut bench = Bench::new();
    let mut source = bench.client("source", 0);
    bench.send(&mut source, [retain("t", "not for groups")]);
    let [mut a, mut b, c] = ["a", "b", "c"].map(|id| bench.subscriber(id, 60, "$share/g/t"));
    let mut other = bench.subscriber("other", 0, "$share/h/+");
    bench.hang_up(c);
    bench.send(&mut source, ["1", "2", "3", "4"].map(|payload| publish("t", payload)));
    assert_eq!([bench.heard(&mut a), bench.heard(&mut b)], [["1", "3"], ["2", "4"]]);
    assert_eq!(bench.heard(&mut other).len(), 4);
    let leave = Unsubscribe { pkid: 1, ..Unsubscribe::new("$share/g/t", None) };
    bench.send(&mut a, [Packet::Unsubscribe(leave), publish("t", "5")]);
    assert_eq!(bench.heard(&mut b), ["5"]);
}

#[test]
fn a_clients_own_limits_hold() {
    let mut bench = Bench::new();
    let limits = ConnectProperties {
        receive_maximum: Some(2),
        max_packet_size: Some(50),
        ..Default::default()
    };
    let ((mut peer, _), mut source) =
        (bench.connect(hello_with("a", limits, None)), bench.client("b", 0));
    bench.send(&mut peer, [subscribe("t", QoS::AtLeastOnce)]);
    let (fits, too_large) = ("x".repeat(42), "x".repeat(43));
    bench.send(&mut source, ["1", &too_large, &fits, "3"].map(|payload| publish("t", payload)));
    let first = messages(bench.send(&mut peer, []));
    assert_eq!(first.iter().map(Publish::size).collect::<Vec<_>>(), [9, 50]);
    let next = messages(bench.send(&mut peer, [Packet::PubAck(PubAck::new(first[1].pkid, None))]));
    assert_eq!(next[0].payload, "3");
}

#[test]
fn an_alias_stands_for_its_topic_on_its_own_connection_alone() {
    let mut bench = Bench::new();
    let mut watcher = bench.subscriber("watcher", 0, "#");
    let alias = |number, topic| {
        let properties = PublishProperties { topic_alias: Some(number), ..Default::default() };
        with(properties, message(topic, "x"))
    };
    let mut peer = bench.client("a", 60);
    bench.send(&mut peer, [alias(1, "a"), alias(1, ""), alias(1, "b"), alias(1, "")]);
    let heard = bench.drain(&mut watcher, Vec::new());
    assert_eq!(heard.iter().map(|it| &it.topic).collect::<Vec<_>>(), ["a", "a", "b", "b"]);
    assert!(heard.iter().all(|it| it.properties.is_none()));
    for (packet, wanted) in [
        (alias(1, ""), DisconnectReasonCode::ProtocolError),
        (alias(1001, "a"), DisconnectReasonCode::TopicAliasInvalid),
        (hello("a", 0, None), DisconnectReasonCode::ProtocolError),
    ] {
        let mut peer = bench.client("a", 60);
        assert_eq!(farewell(&bench.send(&mut peer, [packet])), Some(wanted));
    }
    assert_eq!(bench.heard(&mut watcher), NOTHING);
}

#[test]
fn damaged_conversations_cause_no_panic_and_leave_nothing_behind() {
    let (mut random, mut deliveries) = (fastrand::Rng::with_seed(1), 0);
    let properties = PublishProperties {
        topic_alias: Some(1),
        message_expiry_interval: Some(5),
        user_properties: vec![("k".into(), "v".into())],
        ..Default::default()
    };
    let packets = [
        subscribe("#", QoS::ExactlyOnce),
        subscribe("$share/g/+", QoS::AtLeastOnce),
        retain("t", "x"),
        with(properties, Publish { qos: QoS::ExactlyOnce, ..message("u", "y") }),
        Packet::PubAck(PubAck::new(1, None)),
        Packet::PubRec(PubRec::new(2, None)),
        Packet::PubRel(PubRel::new(1, None)),
        Packet::PubComp(PubComp::new(2, None)),
        Packet::Unsubscribe(Unsubscribe { pkid: 1, ..Unsubscribe::new("#", None) }),
        Packet::Disconnect(Disconnect::new(DisconnectReasonCode::DisconnectWithWillMessage)),
    ];
    for _ in 0..500 {
        let mut script = Vec::new();
        for step in 0..60 {
            let mut bytes = match random.u8(..if step < 8 { 3 } else { 16 }) {
                0 => b"\x10\x13\0\x04MQTT\x04\x04\0\x05\0\x01b\0\x01w\0\x01x"[..].into(),
                1 | 2 => {
                    encode([hello(["a", "b", ""][random.usize(..3)], random.u32(..9), will(3))])
                }
                3 => BytesMut::new(),
                _ => encode(random.choice(&packets).cloned()),
            };
            if !bytes.is_empty() && random.u8(..8) == 0 {
                let at = random.usize(..bytes.len());
                bytes[at] = random.u8(..) >> random.u8(..8);
            }
            script.extend([random.u8(..32), bytes.len() as u8]);
            script.extend(bytes);
        }
        let sent = super::super::answer_streams(&script).concat();
        deliveries += sent.windows(3).filter(|bytes| bytes == b"\0\x01t").count();
    }
    assert!(deliveries > 100, "{deliveries}");
}
