"""The embedded broker with outside clients. Where the standard decides, Mosquitto must agree."""

import json
import socket
import subprocess
import threading
from contextlib import ExitStack

import pytest
from harness import Bridge, Cloud, Mosquitto, free_port, listening, until
from paho.mqtt.client import Client, MQTTv5, MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCodes
from paho.mqtt.subscribeoptions import SubscribeOptions
from uplink import Gateway, Paho

SECRET = "correct-horse-007"
both_versions = pytest.mark.parametrize("version", [MQTTv311, MQTTv5])


@pytest.fixture(params=["mosquitto", "embedded"])
def port(request, lab):
    if request.param == "mosquitto":
        return Mosquitto(lab).port
    port = free_port()
    Bridge(lab, f'name = "plant"\nmqtt.url = "embedded://127.0.0.1:{port}"\n')
    until("the broker", lambda: listening(port))
    return port


def properties(packet, **values):
    made = Properties(packet)
    for name, value in values.items():
        setattr(made, name, value)
    return made


class Peer:
    """A client that does not come back by itself. With `stays`, its session outlasts it."""

    def __init__(self, port, name, version=MQTTv5, stays=False, will=None, keepalive=60):
        self.messages, self.name, self.ended = [], name, threading.Event()
        connected, options = threading.Event(), {}
        if version == MQTTv5:
            self.client = Client(name, protocol=version, reconnect_on_failure=False)
            expiry = properties(PacketTypes.CONNECT, SessionExpiryInterval=60 * stays)
            options = {"clean_start": not stays, "properties": expiry}
        else:
            self.client = Client(name, clean_session=not stays, reconnect_on_failure=False)

        def on_connect(_client, _data, flags, code, *_):
            self.code, self.is_present = code, bool(flags["session present"])
            connected.set()

        self.client.on_connect = on_connect
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.on_disconnect = lambda *_: self.ended.set()
        if will:
            self.client.will_set("t/will", name, 1, **will)
        self.client.connect("127.0.0.1", port, keepalive, **options)
        self.client.loop_start()
        assert connected.wait(15) and self.code == 0

    def subscribe(self, topic, *qos, **options):
        done = threading.Event()
        self.client.on_subscribe = lambda *_: done.set()
        self.client.subscribe(topic, *qos, **options)
        assert done.wait(15)
        return self

    def publish(self, topic, payload, qos=1, **options):
        sent = self.client.publish(topic, payload, qos, **options)
        sent.wait_for_publish(15)
        assert sent.is_published()

    def heard(self):
        """All that the broker has for it by now, which a message to itself comes after."""
        self.subscribe(f"end/{self.name}", 2).publish(f"end/{self.name}", "", 2)
        until("the end", lambda: any(m.topic.startswith("end/") for m in self.messages))
        heard, self.messages = self.messages, []
        return [message for message in heard if not message.topic.startswith("end/")]

    def payloads(self):
        return [message.payload.decode() for message in self.heard()]

    def vanish(self):
        self.client.socket().shutdown(socket.SHUT_RDWR)
        assert self.ended.wait(15)


@both_versions
def test_a_message_goes_at_the_lower_of_its_own_and_the_subscriptions_qos(port, version):
    readers = [Peer(port, f"r{qos}", version).subscribe("t/+", qos) for qos in range(3)]
    writer = Peer(port, "w", MQTTv311 if version == MQTTv5 else MQTTv5)
    for qos in range(3):
        writer.publish("t/x", str(qos), qos)
    for most, reader in enumerate(readers):
        heard = [(message.payload.decode(), message.qos) for message in reader.heard()]
        assert heard == [(str(qos), min(qos, most)) for qos in range(3)]


@both_versions
def test_retained_messages_are_replaced_cleared_and_flagged(port, version):
    writer, early = Peer(port, "w", version), Peer(port, "early", version).subscribe("t/#", 1)
    for topic, payload in [("t", "1"), ("t/a", "2"), ("t/a", "3"), ("t/b", "4"), ("t/b", "")]:
        writer.publish(topic, payload, retain=True)
    writer.publish("t/a", "not retained")
    assert [message.retain for message in early.heard()] == [False] * 6
    late = Peer(port, "late", version).subscribe("t/#", 1).heard()
    assert sorted((m.payload, m.retain) for m in late) == [(b"1", 1), (b"3", 1)]


@both_versions
def test_a_session_keeps_what_came_while_its_client_was_away(port, version):
    first, writer = Peer(port, "r", version, stays=True), Peer(port, "w")
    assert not first.is_present
    first.subscribe("t/#", 1).vanish()
    for number in range(150):
        writer.publish("t/x", str(number))
    back = Peer(port, "r", version, stays=True)
    assert back.is_present and back.payloads() == [str(number) for number in range(150)]
    clean = Peer(port, "r", version)
    assert back.ended.wait(15) and not clean.is_present
    writer.publish("t/x", "to nobody")
    assert clean.payloads() == []


@both_versions
def test_a_will_is_sent_for_all_but_a_goodbye(port, version):
    watcher, will = Peer(port, "watcher").subscribe("t/will", 1), {"retain": True}
    polite = Peer(port, "polite", version, will=will)
    polite.client.disconnect()
    assert polite.ended.wait(15)
    Peer(port, "lost", version, will=will).vanish()
    until("a will", lambda: len(watcher.messages), 1)
    silent = Peer(port, "silent", version, will=will, keepalive=2)
    silent.client.loop_stop()
    until("the end of its keep-alive", lambda: len(watcher.messages), 2)
    assert watcher.payloads() == ["lost", "silent"]
    assert Peer(port, "late").subscribe("t/will", 1).payloads() == ["silent"]


def test_a_will_can_be_asked_for_and_delayed(port):
    watcher = Peer(port, "watcher").subscribe("t/will", 1)

    def delayed(name, seconds):
        will = {"properties": properties(PacketTypes.WILLMESSAGE, WillDelayInterval=seconds)}
        return Peer(port, name, stays=True, will=will)

    delayed("returns", 30).vanish()
    delayed("returns", 30)
    delayed("stays away", 1).vanish()
    until("the delayed will", lambda: len(watcher.messages), 1)
    reason = ReasonCodes(PacketTypes.DISCONNECT, "Disconnect with will message")
    delayed("asks", 0).client.disconnect(reason)
    until("the will that was asked for", lambda: len(watcher.messages), 2)
    assert watcher.payloads() == ["stays away", "asks"]


def test_properties_are_passed_on_and_aliases_resolved(port):
    number = properties(PacketTypes.SUBSCRIBE, SubscriptionIdentifier=300)
    reader, writer = Peer(port, "r").subscribe("t/#", 1, properties=number), Peer(port, "w")
    old = Peer(port, "old", MQTTv311).subscribe("t/#", 1)
    given = {
        "PayloadFormatIndicator": 1,
        "ContentType": "text/plain",
        "ResponseTopic": "back/here",
        "CorrelationData": b"\x00\xff",
        "UserProperty": [("k", "2"), ("k", "1"), ("温度", "")],
    }
    for topic in ("t/温度", ""):
        sent = properties(PacketTypes.PUBLISH, TopicAlias=3, MessageExpiryInterval=100, **given)
        writer.publish(topic, "x", properties=sent)
    heard = reader.heard()
    assert [message.topic for message in heard + old.heard()] == ["t/温度"] * 4
    for message in heard:
        assert {name: getattr(message.properties, name) for name in given} == given
        assert message.properties.SubscriptionIdentifier == [300]
        assert 90 <= message.properties.MessageExpiryInterval <= 100


def test_subscription_options_and_groups(port):
    writer = Peer(port, "w")
    group = [Peer(port, name).subscribe("$share/g/t/+", 1) for name in "ab"]
    writer.publish("t/x", "old", retain=True)
    options = SubscribeOptions(1, noLocal=True, retainAsPublished=True, retainHandling=2)
    picky = Peer(port, "picky").subscribe("t/x", options=options)
    picky.publish("t/x", "own")
    for payload in "123":
        writer.publish("t/x", payload, retain=True)
    assert [(m.payload, m.retain) for m in picky.heard()] == [(b"1", 1), (b"2", 1), (b"3", 1)]
    assert sorted(member.payloads() for member in group) == [["old", "1", "3"], ["own", "2"]]


def test_idle_sockets_and_a_stalled_subscriber_keep_no_command_from_the_machine(lab):
    port = free_port()
    gateway = Gateway(lab, f'url = "embedded://127.0.0.1:{port}"').start()
    until("connected", lambda: gateway.metric("connected"), 1)
    stalled, flood = Peer(port, "stalled").subscribe("t/#", 0), Peer(port, "flood")
    stalled.client.loop_stop()
    with ExitStack() as sockets:
        for _ in range(300):
            sockets.enter_context(socket.create_connection(("127.0.0.1", port)))
        for _ in range(60):
            flood.publish("t/x", bytes(1_000_000))
        cloud = Cloud(lab, port)
        cloud.publish("chiller/set", json.dumps({"values": {"temperature_setpoint": 7}}))
        until("the write", lambda: cloud.value("chiller", "temperature_setpoint"), 7)
    assert gateway.metric("connects_total") == 1
    assert gateway.log().count("dropped messages for a client") == 1
    assert 'client="stalled"' in gateway.log()


def test_a_site_that_grows_keeps_the_brokers_clients(lab):
    port = free_port()
    gateway = Gateway(lab, f'url = "embedded://127.0.0.1:{port}"\nhome_assistant = true').start()
    until("connected", lambda: gateway.metric("connected"), 1)
    watcher = Peer(port, "watcher").subscribe("coldbridge/plant/d24/meta", 1)
    gateway.mqtt += f'\n[buses.more]\nport = "tcp://127.0.0.1:{free_port()}"'
    for number in range(1, 25):
        gateway.mqtt += f'\n[devices.d{number}]\nbus = "more"\nmapping = "east-ec-dx"'
        gateway.mqtt += f"\naddress = {number}"
    gateway.reload()
    until("the new device", lambda: len(watcher.messages), 1, seconds=60)
    assert not watcher.ended.is_set() and gateway.metric("connects_total") == 1


def test_the_embedded_broker_gives_a_new_subscriber_every_retained_topic(lab):
    port, http = free_port(), free_port()
    device = 'devices.d{0} = {{ bus = "b", mapping = "east-ec-dx", address = {0} }}\n'
    site = f'name = "plant"\nbuses.b.port = "tcp://127.0.0.1:{free_port()}"\n'
    site += f'http.listen = "127.0.0.1:{http}"\n' + "".join(map(device.format, range(1, 25)))
    Bridge(lab, f'{site}[mqtt]\nurl = "embedded://127.0.0.1:{port}"\nhome_assistant = true\n')
    until("the broker", lambda: listening(port))

    def retained(qos):
        client = Paho(port, MQTTv311, qos=qos)
        client.publish("end", "", qos=qos)
        until("the end of the retained topics", lambda: bool(client.on("end")), seconds=30)
        client.close()
        return {message.topic for message in client.messages if message.retain}

    last = "homeassistant/climate/coldbridge--plant--d24/climate/config"
    watcher = Paho(port, MQTTv311, topic=last)
    until("the last discovery topic", lambda: bool(watcher.on(last)), seconds=60)
    everything = retained(1)
    assert len(everything) > 2048 and retained(0) == everything


def test_the_embedded_broker_asks_for_its_password_and_takes_a_new_one_on_reload(lab):
    port = free_port()
    (lab.folder / "secret").write_text(f"{SECRET}\n")
    lines = f'url = "embedded://127.0.0.1:{port}"\nusername = "scada"\npassword_file = "secret"'
    gateway = Gateway(lab, lines).start()

    def admitted(*flags):
        words = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(port), *flags, "-C", "1", "-W", "5"]
        words += ["-t", "coldbridge/plant/chiller/meta"]
        return subprocess.run(words, capture_output=True).returncode == 0

    assert admitted("-u", "scada", "-P", SECRET)
    assert admitted("-u", "scada", "-P", SECRET, "-V", "mqttv5")
    for wrong in ([], ["-u", "scada"], ["-u", "scada", "-P", "wrong"], ["-u", "x", "-P", SECRET]):
        assert not admitted(*wrong)
    (lab.folder / "secret").write_text(f"{SECRET}-2\n")
    gateway.reload()
    until("the new password", lambda: admitted("-u", "scada", "-P", f"{SECRET}-2"))
    assert not admitted("-u", "scada", "-P", SECRET)
    assert "wrong user name or password" in gateway.log() and SECRET not in gateway.log()


def test_a_reload_onto_ports_in_use_names_them_all_and_still_takes_rights_away(lab):
    port = free_port()
    gateway = Gateway(lab, f'url = "embedded://127.0.0.1:{port}"').start()
    until("connected", lambda: gateway.metric("connected"), 1)

    def admitted(*flags):
        words = ["mosquitto_pub", "-h", "127.0.0.1", "-p", str(port), *flags, "-t", "t", "-n"]
        return subprocess.run(words, capture_output=True).returncode == 0

    def reload(times, lines):
        gateway.mqtt = f'url = "embedded://127.0.0.1:{taken[0]}"\n{lines}'
        http, gateway.http = gateway.http, taken[1]
        gateway.reload()
        gateway.http = http
        until("the reload", lambda: gateway.log().count("the reload is not complete"), times)

    anywhere = ("127.0.0.1", 0)
    with socket.create_server(anywhere) as first, socket.create_server(anywhere) as second:
        taken = [each.getsockname()[1] for each in (first, second)]
        cloud = Cloud(lab, port)
        reload(1, "allow_writes = false")
        assert all(f"cannot listen on 127.0.0.1:{each}" in gateway.log() for each in taken)
        cloud.publish("chiller/set/temperature_setpoint", "9")
        until("a result", lambda: "chiller/result" in dict(cloud.messages))
        assert json.loads(dict(cloud.messages)["chiller/result"])["error"] == "forbidden"

        for times, lines in [(2, f'username = "scada"\npassword = "{SECRET}"'), (3, "")]:
            reload(times, lines)
            assert admitted("-u", "scada", "-P", SECRET) and not admitted()
        until("connected again", lambda: gateway.metric("connected"), 1)
