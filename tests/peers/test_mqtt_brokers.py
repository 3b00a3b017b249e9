"""MQTT 5, WebSocket, a proxy, strict brokers and several at once, with Mosquitto and paho-mqtt."""

import base64
import json
import socket
import subprocess
import threading
import urllib.request

import pytest
from harness import Cloud, Mosquitto, free_port, listening, until
from paho.mqtt.client import MQTTv5, MQTTv311
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from uplink import Gateway, Link, Paho, Site, status

OPEN = "allow_anonymous true"
SET = "coldbridge/plant/chiller/set"


class Proxy(Link):
    """An HTTP proxy that asks for a password, and knows one name: broker.invalid."""

    def __init__(self, target: int) -> None:
        self.requests: list[str] = []
        super().__init__(target)

    def accept(self, target: int) -> None:
        while True:
            near, _ = self.server.accept()
            request = b""
            while not request.endswith(b"\r\n\r\n") and (byte := near.recv(1)):
                request += byte
            self.requests.append(request.decode().splitlines()[0])
            if base64.b64encode(b"gate:p@ss") not in request:
                near.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n")
                near.close()
                continue
            far = socket.create_connection(("127.0.0.1", target))
            near.sendall(b"HTTP/1.1 200 Connection established\r\n\r\n")
            for pair in ((near, far), (far, near)):
                threading.Thread(target=self.pump, args=pair, daemon=True).start()


def carries_commands(cloud):
    until("the status", lambda: status(cloud), "online")
    until("a reading", lambda: cloud.value("chiller", "power"))
    cloud.publish("chiller/set/temperature_setpoint", "4.5")
    until("the result", lambda: [result["ok"] for result in cloud.on("chiller/result")], [True])
    assert cloud.value("chiller", "temperature_setpoint") == 4.5


@pytest.mark.parametrize(("version", "scheme"), [("3.1.1", "ws"), ("5", "wss")])
def test_a_websocket_through_a_proxy_carries_states_and_commands(lab, version, scheme):
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=b -keyout b.key -out b.pem"
    subprocess.run(["openssl", *request.split()], cwd=lab.folder, check=True, capture_output=True)
    port, secure = free_port(), scheme == "wss"
    # This Mosquitto binds a WebSocket to an address only if it is told the family.
    listener = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
    broker = Mosquitto(lab, f"{OPEN}\n{listener}" + "certfile b.pem\nkeyfile b.key" * secure)
    until("the WebSocket listening", lambda: listening(port))
    cloud, proxy = Cloud(lab, broker.port), Proxy(port)
    address = proxy.url.removeprefix("mqtt://")
    lines = f'url = "{scheme}://broker.invalid/mqtt"\nversion = "{version}"\n'
    lines += 'ca_file = "b.pem"\n' * secure
    gateway = Gateway(lab, f'{lines}proxy = "http://{address}"').start()
    until("the cause", lambda: "answers 407" in gateway.log())
    gateway.mqtt = f'{lines}proxy = "http://gate:p%40ss@{address}"'
    gateway.reload()
    carries_commands(cloud)
    assert proxy.requests[-1] == f"CONNECT broker.invalid:{443 if secure else 80} HTTP/1.1"
    gateway.stop()
    until("the status", lambda: status(cloud), "offline")
    assert "p@ss" not in gateway.log() and "p%40ss" not in gateway.log()


def test_on_mqtt_5_a_command_is_answered_where_it_asks_and_a_retained_one_never_runs(lab):
    site = Site(lab, 'version = "5"').start()
    client = Paho(site.broker.port, MQTTv5)

    def ask(topic, value, **options):
        properties = Properties(PacketTypes.PUBLISH)
        properties.ResponseTopic, properties.CorrelationData = topic, b"\x00\xff"
        before = len(site.cloud.on("chiller/result"))
        client.publish(f"{SET}/temperature_setpoint", value, properties=properties, **options)
        until("the result", lambda: len(site.cloud.on("chiller/result")), before + 1)
        return site.cloud.on("chiller/result")[-1]

    result = ask("app/answers", "3")
    until("the answer", lambda: len(client.on("app/answers")), 1)
    [answer] = client.on("app/answers")
    assert json.loads(answer.payload) == result and result["ok"]
    assert answer.properties.CorrelationData == b"\x00\xff"
    assert ask(f"{SET}/power", "4")["ok"] and ask("coldbridge/plant/status", "5")["ok"]
    assert ask("homeassistant/switch/a/power/config", "5")["ok"]
    assert not client.on("homeassistant/switch/a/power/config")
    assert "retained" in ask("app/answers", "9", retain=True)["message"]
    assert site.cloud.value("chiller", "temperature_setpoint") == 5
    assert not client.on(f"{SET}/power") and status(site.cloud) == "online"


def test_the_limits_of_an_mqtt_5_broker_are_kept(lab):
    limits = "max_qos 0\nretain_available false\nmax_packet_size 400\nmax_keepalive 10"
    broker = Mosquitto(lab, f"{OPEN}\n{limits}")
    client = Paho(broker.port, MQTTv5, keepalive=10)
    gateway = Gateway(lab, f'url = "{broker.url}"\nversion = "5"').start()
    until("a state", lambda: bool(client.on("coldbridge/plant/chiller/state")))
    until("meta set aside", lambda: gateway.metric("refused_total"), 1)
    until("the cause", lambda: "up to 400 bytes" in gateway.log())
    client.publish(f"{SET}/power", "off", qos=0)
    until("the result", lambda: len(client.on("coldbridge/plant/chiller/result")), 1)
    assert gateway.metric("connects_total") == 1


def test_what_an_access_list_refuses_on_mqtt_5_arrives_once_it_is_allowed(lab):
    rules = "topic read #\ntopic write coldbridge/plant/+\ntopic write coldbridge/plant/+/state\n"
    (lab.folder / "acl").write_text(rules)
    broker = Mosquitto(lab, f"{OPEN}\nacl_file acl")
    cloud = Cloud(lab, broker.port)
    gateway = Gateway(lab, f'url = "{broker.url}"\nversion = "5"').start()
    until("the event and meta set aside", lambda: gateway.metric("refused_total"), 2)
    until("the cause", lambda: 'chiller/event": not authorized' in gateway.log())
    (lab.folder / "acl").write_text("topic readwrite #\n")
    broker.process.send_signal(1)
    until("the new list", lambda: cloud.publish("a/b", "1") or bool(cloud.on("a/b")))
    gateway.reload()
    until("both", lambda: (len(cloud.on("chiller/event")), len(cloud.on("chiller/meta"))), (1, 1))
    assert gateway.metric("connects_total") == 1


@pytest.mark.parametrize(
    ("limit", "version"), [("max_packet_size", "3.1.1"), ("message_size_limit", "5")]
)
def test_a_packet_that_is_too_large_for_mosquitto_is_named_and_set_aside(lab, limit, version):
    broker = Mosquitto(lab, f"{OPEN}\n{limit} 400")
    cloud = Cloud(lab, broker.port)
    gateway = Gateway(lab, f'url = "{broker.url}"\nversion = "{version}"').start()
    until("meta set aside", lambda: gateway.metric("refused_total"), 1, 60)
    until("the cause", lambda: 'bytes on "coldbridge/plant/chiller/meta": ' in gateway.log())
    until("connected", lambda: gateway.metric("connected"), 1)
    carries_commands(cloud)


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_the_log_suggests_a_duplicate_client_id(lab, version):
    site = Site(lab, f'version = "{version}"').start()
    twin = ["-h", "127.0.0.1", "-p", site.broker.port, "-i", "coldbridge-plant", "-t", "a", "-n"]
    lab.spawn("mosquitto_pub", *twin)
    until("the cause", lambda: '"client_id"' in site.gateway.log())


def test_the_log_suggests_that_a_broker_has_no_retain(lab):
    broker = Mosquitto(lab, f"{OPEN}\nretain_available false")
    gateway = Gateway(lab, f'url = "{broker.url}"').start()
    until("the cause", lambda: "retain = false" in gateway.log())


def test_the_will_follows_qos(lab):
    site = Site(lab, "qos = 0").start()
    client = Paho(site.broker.port, MQTTv311)
    site.gateway.bridge.kill()

    def wills():
        return [m.qos for m in client.on("coldbridge/plant/status") if m.payload == b"offline"]

    until("the will", wills, [0])


def test_each_uplink_has_its_own_backlog_and_an_id_runs_once_across_them(lab):
    other = Mosquitto(lab)
    far, link = Cloud(lab, other.port), Link(other.port)
    site = Site(lab, f'[uplinks.far]\nurl = "{link.url}"').start()
    until("the other broker", lambda: status(far), "online")
    command = json.dumps({"id": "a1", "values": {"temperature_setpoint": 3}})
    for cloud in (site.cloud, far):
        cloud.publish("chiller/set", command)
        until("the result", lambda cloud=cloud: len(cloud.on("chiller/result")), 1)
    assert site.gateway.log().count("temperature_setpoint=3") == 1
    link.cut()
    site.gateway.take_readings(range(10, 13))
    site.delivers(range(10, 13))
    with urllib.request.urlopen(f"http://127.0.0.1:{site.gateway.http}/metrics") as page:
        assert 'coldbridge_uplink_connected{uplink="far"} 0' in page.read().decode()
    site.gateway.stop()
    link.up = True
    site.gateway.start()

    def history():
        return {state["values"]["temperature"] for state in far.on("chiller/history")}

    until("its backlog", lambda: history() >= {10, 11, 12})
    assert (site.gateway.state / "mqtt-plant@far.db").exists()
