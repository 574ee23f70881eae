import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.native import NativeCodec
from ssr.adapters.mqtt.payloads import MAX_DEPTH, MAX_JSON_BYTES
from ssr.controller.events import Forecast, Meter, Outage, Report, Request
from tests.adapters.mqtt.payloads import ANY_PAYLOAD, assert_sound
from tests.adapters.mqtt.yard import NOW, command, native_feeder, reasons


@pytest.fixture(scope="module")
def codec():
    return open_codec(native_feeder())


def decode(codec, suffix, payload, retained=False):
    data = payload if isinstance(payload, bytes) else json.dumps({"ts": NOW, **payload}).encode()
    return codec.decode(f"ssr/yard/{suffix}", data, retained, NOW)


@pytest.mark.parametrize(
    ("suffix", "payload", "event"),
    [
        (
            "scada/Line.CB1",
            {"closed": False, "fault_seen": True, "lockout": True, "local": False, "kw": "not a switch's"},
            Report("line.cb1", NOW, closed=False, fault_seen=True, lockout=True, local=False),
        ),
        (
            "scada/load.pump",
            {"closed": True, "quality": "STALE"},
            Report("load.pump", NOW, True, quality="stale"),
        ),
        ("scada/line.cb1", {"closed": None, "quality": "bad"}, Report("line.cb1", NOW, quality="bad")),
        (
            "scada/diesel",
            {
                "running": True,
                "available": True,
                "kw": [1, 2.5, 3],
                "kvar": 4,
                "mode": "Forming",
                "soc": 1.01,
            },
            Report(
                "diesel", NOW, running=True, available=True, kw=(1, 2.5, 3), kvar=(4,), mode="forming", soc=1
            ),
        ),
        (
            "scada/diesel",
            {"running": False, "mode": "off", "soc": None},
            Report("diesel", NOW, running=False),
        ),
        ("scada/vsource.source", {"live": False}, Report("vsource.source", NOW, live=False)),
        ("scada/transformer.reg", {"tap": -3.0}, Report("transformer.reg", NOW, tap=-3)),
        ("scada/bus.c", {"voltage_pu": 0.98}, Report("bus.c", NOW, voltage_pu=0.98)),
        ("ami/LOAD.mill", {"powered": False}, Meter("load.mill", NOW, False)),
        (
            "ami/load.mill/m7",
            {"powered": True, "kw": 2, "kvar": -1},
            Meter("load.mill", NOW, True, 2, -1, "m7"),
        ),
        ("oms/line.main", {"tagged": False}, Outage("line.main", NOW, tagged=False)),
        ("operator", {"id": 7, "action": "Mode", "mode": "OFF"}, Request("7", NOW, "mode", mode="off")),
        (
            "operator",
            {"id": "A", "action": "approve", "plan": "Ab-1"},
            Request("A", NOW, "approve", plan="Ab-1"),
        ),
        (
            "forecast",
            {"points": [[NOW, 0], [NOW * 1e3 + 6e4, 0.5]]},
            Forecast(NOW, ((NOW, 0), (NOW + 60, 0.5))),
        ),
    ],
)
def test_each_message_of_the_interface(codec, suffix, payload, event):
    assert decode(codec, suffix, payload) == ((event,), (), ())


@pytest.mark.parametrize(
    "ts",
    [
        1_800_000_000.25,
        1_800_000_000_250,
        "2027-01-15T08:00:00.25Z",
        "2027-01-15t03:00:00.250000000-05:00",
        "2027-01-15 13:29:60.25+05:30",
    ],
)
def test_every_spelling_of_one_instant(codec, ts):
    assert decode(codec, "scada/line.cb1", {"ts": ts, "closed": True}).events[0].ts == NOW + 0.25


def nested(depth):
    return b'{"ts":1,"closed":true,"x":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (bytes(range(256)), "malformed"),
        (b'{"ts": 1, "closed": tr', "malformed"),
        (b'{"ts": NaN, "closed": true}', "malformed"),
        (b'{"ts": 1e999, "closed": true}', "invalid"),
        (b'{"closed": true}', "invalid"),
        (b"[]", "invalid"),
        (b"true", "invalid"),
        ({}, "invalid"),
        ({"closed": "false"}, "invalid"),
        ({"closed": 0}, "invalid"),
        ({"closed": True, "quality": "fine"}, "invalid"),
        ({"closed": True, "ts": True}, "invalid"),
        ({"closed": True, "ts": "2027-01-15T08:00:00"}, "invalid"),
        ({"closed": True, "ts": "2027-02-30T08:00:00Z"}, "invalid"),
        ({"closed": True, "pad": "x" * MAX_JSON_BYTES}, "too_large"),
        (nested(MAX_DEPTH + 1), "too_deep"),
        (nested(50_000), "too_deep"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_payload_is_dropped_with_its_reason(codec, payload, reason):
    decoded = decode(codec, "scada/line.cb1", payload)
    assert (decoded.events, reasons(decoded)) == ((), [reason])


def test_nesting_at_the_limit_and_brackets_in_text_pass(codec):
    assert decode(codec, "scada/line.cb1", nested(MAX_DEPTH)).events
    assert decode(codec, "scada/line.cb1", {"closed": True, "note": "[" * 99}).events
    assert decode(codec, "scada/line.cb1", b'\xef\xbb\xbf{"ts":1,"closed":true}').events


@pytest.mark.parametrize(
    ("suffix", "payload"),
    [
        ("scada/diesel", {"running": True, "kw": 1e300}),
        ("scada/diesel", {"running": True, "kw": [1, 2, 3, 4]}),
        ("scada/diesel", {"running": True, "soc": 55}),
        ("ami/load.mill", {"powered": True, "kw": True}),
        ("oms/line.main", {}),
        ("forecast", {"points": [[2, 0.1], [1, 0.2]]}),
        ("operator", {"action": "return"}),
    ],
)
def test_values_out_of_reason_are_dropped(codec, suffix, payload):
    assert reasons(decode(codec, suffix, payload)) == ["invalid"]


@pytest.mark.parametrize("suffix", ["scada/line.nowhere", "scada/line.main", "scada", "ami/", "status"])
def test_a_topic_that_names_no_device_is_an_unknown_point(codec, suffix):
    assert reasons(decode(codec, suffix, {"closed": True})) == ["unknown_point"]


def test_a_request_that_cannot_be_taken_still_reaches_the_core_to_be_refused(codec):
    decoded = decode(codec, "operator", b'{"id": "x", "action": ["mode"]}', retained=True)
    assert decoded.events == (Request("x", 0.0, "", retained=True),)


def test_only_meters_are_bulk(codec):
    assert [each.topic for each in codec.subscriptions if each.bulk] == ["ssr/yard/ami/#"]
    assert codec.is_bulk("ssr/yard/ami/load.mill")
    assert not codec.is_bulk("ssr/yard/scada/load.pump")


def test_a_command_is_qos_1_and_never_retained(codec):
    [sent] = codec.encode(command("diesel", "start", mode="forming", voltage_pu=1.02))
    assert sent == Message("ssr/yard/command/diesel", sent.payload, qos=1, retain=False)
    envelope = {"id": "c-1", "step": 7, "ts": NOW, "expires": NOW + 5}
    assert json.loads(sent.payload) == {**envelope, "action": "start", "mode": "forming", "voltage_pu": 1.02}


@pytest.mark.parametrize(
    ("name", "written"), [("a#1", "a%231"), ("a+b", "a%2Bb"), ("a/b", "a/b"), ("5%", "5%"), ("%23", "%2523")]
)
def test_any_name_goes_into_a_topic_and_comes_back(name, written):
    codec = NativeCodec("yard", {f"line.{name}": "switch"})
    [sent] = codec.encode(command(f"line.{name}", "open"))
    assert sent.topic == f"ssr/yard/command/line.{written}"

    def heard(suffix):
        payload = json.dumps({"ts": NOW, "closed": True, "tagged": True, "powered": True}).encode()
        return codec.decode(f"ssr/yard/{suffix}", payload, False, NOW).events[0]

    assert heard(f"scada/line.{written}").device == heard(f"oms/line.{written}").element == f"line.{name}"
    assert heard(f"ami/load.{written.replace('/', '%2F')}/m1").load == f"load.{name}"


SUFFIXES = [
    "scada/line.cb1",
    "scada/diesel",
    "scada/transformer.reg",
    "ami/x",
    "oms/x",
    "operator",
    "forecast",
]


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(suffix=st.sampled_from(SUFFIXES), payload=ANY_PAYLOAD)
def test_any_payload_gives_one_sound_event_or_one_drop(codec, suffix, payload):
    decoded = decode(codec, suffix, payload)
    assert len(decoded.events) + len(decoded.drops) == 1
    assert_sound(decoded)
