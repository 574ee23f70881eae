import json
import threading
import time
from contextlib import contextmanager

import pytest

from ssr.adapters.mqtt import commissioning
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.commissioning import Survey, commission
from tests.adapters.mqtt.protowire import BOOLEAN, bd_seq, metric, payload
from tests.adapters.mqtt.yard import NOW, mapped_feeder, native_feeder, row
from tests.broker import Listener, Mosquitto, free_port, wait_for

HEALTHY = {
    "line.cb1": {"closed": True},
    "line.cb2": {"closed": True},
    "line.tie": {"closed": False},
    "load.pump": {"closed": True},
    "diesel": {"running": False},
    "vsource.source": {"live": True},
    "transformer.reg": {"tap": 0},
}


def surveyed(feeder, messages):
    codec, survey = open_codec(feeder, survey=True), Survey(feeder)
    for topic, message in messages:
        survey.note(codec.decode(topic, json.dumps({"ts": NOW, **message}).encode(), False, NOW), NOW, 1)
    return survey.findings("mqtt://broker:1883", 10)


def native(reports):
    return [(f"ssr/yard/scada/{name}", message) for name, message in reports.items()]


def test_a_healthy_site_passes():
    findings = surveyed(native_feeder(), native(HEALTHY))
    assert findings.ok and findings.lines()[0] == "Heard 7 messages in 10 s on mqtt://broker:1883."


def test_each_kind_of_finding():
    reports = HEALTHY | {
        "line.tie": {"closed": True},
        "line.cb2": {"closed": True, "ts": NOW - 3600},
        "load.pump": {"closed": True, "quality": "bad"},
        "diesel": {"running": "no"},
        "line.\x1b[2J": {"closed": True},
    }
    findings = surveyed(native_feeder(), [*native(reports), ("ssr/yard/ami/load.barn", {"powered": True})])
    assert not findings.ok
    assert findings.never_heard == [
        {"device": "diesel", "field": "running", "point": "ssr/yard/scada/diesel"}
    ]
    assert findings.positions == [{"device": "line.tie", "reported": "closed", "model": "open"}]
    assert findings.clock_offsets_s == {"line.cb2": -3600}
    assert findings.bad_quality == ["load.pump closed"]
    assert findings.unknown_points == ["load.barn", "ssr/yard/scada/line.\x1b[2J"]
    assert [detail.split(": ")[:2] for detail in findings.dropped] == [["ssr/yard/scada/diesel", "running"]]
    assert all(line.isprintable() for line in findings.lines())
    assert json.loads(json.dumps(findings.to_json()))["ok"] is False


def test_a_mapped_point_is_missed_even_when_its_topic_is_heard(tmp_path):
    messages = [("example/line.cb1/status", {"closed": True, "local": False}), ("example/spare/status", {})]
    findings = surveyed(mapped_feeder(tmp_path, "mapped"), messages)
    assert [each["field"] for each in findings.never_heard if each["device"] == "line.cb1"] == [
        "fault_seen",
        "lockout",
    ]
    assert findings.unknown_points == ["example/spare/status"]


def test_a_broker_that_is_down_is_a_finding(monkeypatch):
    monkeypatch.setattr(commissioning, "CONNECT_S", 0.3)
    findings = commission(native_feeder(), f"mqtt://127.0.0.1:{free_port()}", 1)
    assert not findings.ok and findings.lines()[0].startswith("Cannot reach mqtt://127.0.0.1:")


@contextmanager
def repeating(action):
    stop = threading.Event()

    def repeat():
        while not stop.wait(0.05):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@pytest.mark.parametrize("codec", ["mapped", "sparkplug"])
def test_on_a_broker_it_publishes_nothing_but_requests_for_rebirth(tmp_path, codec):
    point = ("example/gateway", "52a") if codec == "sparkplug" else ("example/cb1", "")
    feeder = mapped_feeder(tmp_path, codec, row("line.cb1", "closed", *point))
    source = "spBv1.0/example/NBIRTH/gateway" if codec == "sparkplug" else "example/cb1"

    def speak():
        metrics = bd_seq(0), metric("52a", False, datatype=BOOLEAN), metric("Spare", 1)
        if codec == "mapped":
            field.publish(source, b"0")
        elif any("NCMD" in each.topic for each in field.messages):
            field.publish(source, payload(0, *metrics, ts=round(time.time() * 1e3) + 90_000))

    with Mosquitto(tmp_path) as broker, Listener(broker.settings, "#") as field:
        with repeating(speak):
            findings = wait_for(lambda: (got := commission(feeder, broker.url, 0.5)).positions and got)
        field.publish("end", b"")
        wait_for(lambda: any(each.topic == "end" for each in field.messages))
    assert findings.positions == [{"device": "line.cb1", "reported": "open", "model": "closed"}]
    ours = [each for each in field.messages if each.topic not in (source, "end")]
    if codec == "mapped":
        assert ours == []
    else:
        assert {each.topic for each in ours} == {"spBv1.0/example/NCMD/gateway"}
        assert all(b"Node Control/Rebirth" in each.payload for each in ours)
        assert findings.unknown_points == ["example/gateway Spare"]
        assert findings.clock_offsets_s["example/gateway"] == pytest.approx(90, abs=5)
