"""Topics, commands and reloads, against Mosquitto and against the embedded broker."""

import json
from datetime import datetime, timedelta, timezone

import pytest
from harness import Cloud, Mosquitto, free_port, until
from uplink import CHILLER, Gateway, Site, retained, status


def command(cloud, **members):
    before = len(cloud.on("chiller/result"))
    cloud.publish("chiller/set", json.dumps(members))
    until("a result", lambda: len(cloud.on("chiller/result")) > before)
    return cloud.on("chiller/result")[before]


@pytest.fixture(params=["mosquitto", "embedded"])
def either(request, lab):
    """A running gateway, its broker's port and a subscriber."""
    port = Mosquitto(lab).port if request.param == "mosquitto" else free_port()
    scheme = "mqtt" if request.param == "mosquitto" else "embedded"
    gateway = Gateway(lab, f'url = "{scheme}://127.0.0.1:{port}"').start()
    until("connected", lambda: gateway.metric("connected"), 1)
    cloud = Cloud(lab, port)
    until("a reading", lambda: cloud.value("chiller", "power"))
    until("meta", lambda: bool(cloud.on("chiller/meta")))
    return gateway, port, cloud


def test_both_forms_of_command_are_carried_out_and_a_stop_says_offline(lab, either):
    gateway, port, cloud = either
    assert set(retained(lab, port, cloud.prefix)) == {"status", "chiller/meta", "chiller/state"}
    assert cloud.on("chiller/meta")[0]["points"]["temperature_setpoint"]["range"] == [-5, 15]
    result = command(cloud, id="a1", values={"temperature_setpoint": 5.14})
    assert result == {"id": "a1", "ok": True, "values": {"temperature_setpoint": 5.1}}
    assert cloud.value("chiller", "temperature_setpoint") == 5.1
    cloud.publish("chiller/set/power", "OFF")
    until("a bare value", lambda: cloud.value("chiller", "power"), False)
    gateway.stop()
    until("the status", lambda: status(cloud), "offline")


def test_retained_commands_are_not_replayed_and_an_oversized_one_breaks_nothing(either):
    gateway, _, cloud = either
    cloud.publish("chiller/set/temperature_setpoint", "3", "-r")
    cloud.publish("chiller/set/power", "x" * 500_000, "-r")
    until("both, while they are new", lambda: len(cloud.on("chiller/result")), 2)
    assert command(cloud, values={"temperature_setpoint": 9})["ok"]
    gateway.mqtt += '\nclient_id = "again"'
    gateway.reload()
    until("both refused", lambda: gateway.log().count("retained command"), 2)
    assert command(cloud, values={"power": False})["ok"]
    assert cloud.value("chiller", "temperature_setpoint") == 9
    assert (gateway.metric("connects_total"), len(cloud.on("chiller/result"))) == (2, 4)


def test_a_repeated_id_runs_once_and_refusals_are_logged(lab):
    site = Site(lab).start()
    first = command(site.cloud, id="a1", values={"temperature_setpoint": 3})
    assert command(site.cloud, id="a2", values={"temperature_setpoint": 4})["ok"]
    assert command(site.cloud, id="a1", values={"temperature_setpoint": 3}) == first
    now, five = datetime.now(timezone(timedelta(hours=8))), {"temperature_setpoint": 5}
    late = command(site.cloud, values=five, expires=(now - timedelta(seconds=1)).isoformat())
    assert late["error"] == "expired"
    assert command(site.cloud, values=five, expiry="soon")["error"] == "bad_request"
    soon = (now + timedelta(minutes=1)).isoformat()
    assert command(site.cloud, values={"power": False}, expires=soon)["ok"]
    assert site.cloud.value("chiller", "temperature_setpoint") == 4
    until("logged writes", lambda: site.gateway.log().count("temperature_setpoint="), 4)


def test_a_restarted_broker_gets_the_retained_topics_and_commands_work_again(lab):
    broker = Mosquitto(lab)
    gateway = Gateway(lab, f'url = "{broker.url}"').start()
    until("connected", lambda: gateway.metric("connected"), 1)
    broker.stop()
    broker.start()
    cloud = Cloud(lab, broker.port)
    until("the status", lambda: status(cloud), "online", 20)
    until("meta", lambda: bool(cloud.on("chiller/meta")))
    assert set(retained(lab, broker.port, cloud.prefix)) >= {"chiller/meta", "chiller/state"}
    assert command(cloud, values={"power": False})["ok"]
    gateway.bridge.kill()
    until("the last will", lambda: status(cloud), "offline")


def test_a_removed_device_leaves_nothing_retained_even_if_removed_while_stopped(lab):
    site = Site(
        lab, "home_assistant = true", chiller=CHILLER, second=CHILLER, third=CHILLER
    ).start()

    def described():
        topics = retained(lab, site.broker.port, "coldbridge/plant")
        configs = retained(lab, site.broker.port, "homeassistant").values()
        names = {json.loads(config)["device"]["name"] for config in configs}
        return {topic.split("/")[0] for topic in topics} - {"status"}, names, len(configs)

    def only(*names):
        return set(names), {f"plant {name}" for name in names}, 5 * len(names)

    until("all three", described, only("chiller", "second", "third"))
    del site.gateway.devices["third"]
    site.gateway.reload()
    until("after a reload", described, only("chiller", "second"))
    assert site.gateway.metric("connects_total") == 1
    site.gateway.stop()
    del site.gateway.devices["second"]
    site.start()
    until("after a restart", described, only("chiller"))
