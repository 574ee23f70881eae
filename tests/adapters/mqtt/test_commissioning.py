import json
import threading
import time
from contextlib import contextmanager

import pytest

from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.commissioning import commission, listening
from ssr.adapters.mqtt.commissioning.survey import Survey
from tests.adapters.mqtt.protowire import BOOLEAN, bd_seq, metric, payload
from tests.adapters.mqtt.yard import NOW, feeder_with, mapped_feeder, native_feeder, row
from tests.broker import GuardedMosquitto, Listener, Mosquitto, free_port, wait_for
from tests.needs import ROOT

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


def test_a_relay_with_nothing_to_say_is_no_finding(tmp_path):
    quiet = HEALTHY | {"line.cb1": {"closed": True, "trip_cause": None}}
    assert surveyed(native_feeder(), native(quiet)).ok
    rows = [row("line.cb1", field, "relay", field) for field in ("trip_cause", "fault_direction")]
    findings = surveyed(mapped_feeder(tmp_path, "mapped", *rows), [("relay", {"trip_cause": "none"})])
    assert not findings.bad_quality and "relay" not in str(findings.never_heard)


def test_a_broker_that_is_down_is_a_finding(monkeypatch):
    monkeypatch.setattr(listening, "CONNECT_S", 0.3)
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
def test_on_a_broker_it_publishes_nothing_but_its_test_and_requests_for_rebirth(tmp_path, codec):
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
    tests = [each for each in field.messages if each.topic == "ssr/yard/oms/_check"]
    assert tests and all(json.loads(each.payload).keys() == {"ts", "test"} for each in tests)
    ours = [each for each in field.messages if each.topic not in (source, "end") and each not in tests]
    if codec == "mapped":
        assert ours == []
    else:
        assert {each.topic for each in ours} == {"spBv1.0/example/NCMD/gateway"}
        assert all(b"Node Control/Rebirth" in each.payload for each in ours)
        assert findings.unknown_points == ["example/gateway Spare"]
        assert findings.clock_offsets_s["example/gateway"] == pytest.approx(90, abs=5)


def guarded(folder, rules):
    """A broker whose `acl_file` gives the controller these rules, and the outage system its own."""
    users = f"user controller\n{rules}\nuser oms\ntopic readwrite #\n"
    (folder / "acl").write_text(users)
    return Mosquitto(folder, f"allow_anonymous true\nacl_file {folder / 'acl'}")


def shipped_rules():
    text = (ROOT / "config" / "mosquitto" / "ssr.acl").read_text()
    return text.partition("user controller\n")[2].partition("\nuser ")[0]


@pytest.mark.parametrize(
    ("left_out", "protocol", "why"),
    [
        (None, "5", None),
        ("read ssr/+/oms/#", "5", "did not arrive"),
        ("write ssr/+/oms/_check", "5", "was refused"),
        ("write ssr/+/oms/_check", "3.1.1", "did not arrive"),
    ],
)
def test_tags_must_be_seen_to_arrive(tmp_path, monkeypatch, left_out, protocol, why):
    monkeypatch.setattr(listening, "DELIVERY_S", 1.0 if why else 30.0)
    feeder = feeder_with(tmp_path, f'[broker]\nusername = "controller"\nprotocol = "{protocol}"\n')
    with guarded(tmp_path, shipped_rules().replace(f"topic {left_out}\n", "")) as broker:
        findings = commission(feeder, broker.url, 0)
    assert findings.tags_arrive == (why is None)
    assert [(topic, why in text) for topic, text in findings.unheard_topics.items()] == [
        ("ssr/yard/oms/#", True)
    ] * bool(why)


def test_a_standing_tag_is_proof_enough_and_is_left_alone(tmp_path):
    feeder = feeder_with(tmp_path, '[broker]\nusername = "controller"\n')
    tag = {"ts": NOW, "tagged": True}
    with guarded(tmp_path, "topic read ssr/#") as broker:
        settings = broker.settings.model_copy(update={"username": "oms"})
        with Listener(settings, "#") as oms:
            oms.publish("ssr/yard/oms/line.main", tag, retain=True)
            wait_for(lambda: oms.messages)
            assert commission(feeder, broker.url, 0.2).tags_arrive
        with Listener(settings, "#") as later:
            assert wait_for(lambda: later.json("ssr/")) == [tag]


def test_a_refused_subscription_fails_the_check_and_is_named(tmp_path):
    allowed = [f"ssr/yard/{topic}" for topic in ("scada/#", "ami/#", "operator", "forecast")]
    with GuardedMosquitto(tmp_path, subscribe=allowed) as broker, pytest.MonkeyPatch.context() as patch:
        patch.setattr(listening, "DELIVERY_S", 0.2)
        findings = commission(native_feeder(), broker.url, 0)
    assert not findings.ok
    assert any(
        line.startswith("  ssr/yard/oms/#: the broker refused the subscription") for line in findings.lines()
    )
