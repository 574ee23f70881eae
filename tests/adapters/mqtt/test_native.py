import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Decoded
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
            {"closed": False, "fault_seen": True, "lockout": True, "local": False, "soc": "not a switch's"},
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
    assert decode(codec, suffix, payload) == Decoded((event,))


@pytest.mark.parametrize(
    "ts",
    [
        1_800_000_000.25,
        1_800_000_000_250,
        1_800_000_000_250_000,
        1_800_000_000_250_000_000,
        "1800000000.25",
        " 1800000000250 ",
        "1800000000250000000",
        "1.80000000025e9",
        "2027-01-15T08:00:00.25Z",
        "2027-01-15T08:00:00.250+0000",
        "2027-01-15T03:00:00,25-05",
        "2027-01-15 09:00:00.25 +0100 CET",
        "2027-01-15 08:00:00.25 UTC",
        "2027-01-15t03:00:00.250000000-05:00",
        "2027-01-15 13:29:60.25+05:30",
    ],
)
def test_every_spelling_of_one_instant(codec, ts):
    assert decode(codec, "scada/line.cb1", {"ts": ts, "closed": True}).events[0].ts == NOW + 0.25


def test_what_a_relay_reports(codec):
    said = {"closed": False, "trip_cause": "Under-Frequency", "fault_direction": "REVERSE", "hot_line": True}
    flows = {"amps": 12, "kw": [1, -2, 3.5], "kvar": -4}
    assert decode(codec, "scada/line.cb1", said | flows).events == (
        Report(
            *("line.cb1", NOW, False),
            **{"trip_cause": "under_frequency", "fault_direction": "reverse", "hot_line": True},
            **{"amps": (12,), "kw": (1, -2, 3.5), "kvar": (-4,)},
        ),
    )


def test_what_a_substation_reports(codec):
    said = {"live": True, "load_shed": True, "amps": [1, 2, 3], "voltage_pu": [1.0, 1.03125, 1.0625]}
    assert decode(codec, "scada/vsource.source", said).events == (
        Report("vsource.source", NOW, live=True, load_shed=True, amps=(1, 2, 3), voltage_pu=1.03125),
    )


@pytest.mark.parametrize(
    ("poles", "closed"),
    [
        ([True, True, True], True),
        ([False], False),
        ([True, False, True], "some_phases"),
        ([True, None, True], "unknown"),
        ([1, 1, 1], "unknown"),
        ([True] * 4, "unknown"),
        ([], "unknown"),
    ],
)
def test_a_position_by_phase(codec, poles, closed):
    decoded = decode(codec, "scada/line.cb1", {"closed": poles, "lockout": True})
    assert decoded.events == (Report("line.cb1", NOW, closed, lockout=True),)
    assert reasons(decoded) == ["invalid"] * (closed == "unknown")


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *[(field, None) for field in ("trip_cause", "fault_direction", "hot_line", "amps", "kw", "kvar")],
        *[("trip_cause", "gremlins"), ("trip_cause", 3), ("fault_direction", True)],
        *[("hot_line", 0), ("hot_line", "false"), ("load_shed", "no"), ("load_shed", None)],
        *[("amps", -1), ("amps", 1e6), ("amps", [1, None, 3]), ("amps", float("nan")), ("amps", True)],
        *[("kw", "12"), ("kw", []), ("kvar", 10**400), ("voltage_pu", 120), ("voltage_pu", [1, 0, 1])],
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_spoiled_extra_is_dropped_alone(codec, field, value):
    at_source = field in ("load_shed", "voltage_pu")
    device, state = ("vsource.source", {"live": True}) if at_source else ("line.cb1", {"closed": True})
    decoded = decode(codec, f"scada/{device}", {**state, field: value})
    assert decoded.events == (Report(device, NOW, **state),)
    assert [(each.reason, f": {field}: " in each.detail) for each in decoded.drops] == [("invalid", True)]


def test_flows_sent_apart_say_nothing_of_the_position(codec):
    def heard(payload):
        return decode(codec, "scada/line.cb1", payload).events[0]

    assert heard({"amps": 5}) == Report("line.cb1", NOW, amps=(5,), partial=True)
    assert heard({"amps": 5, "quality": "bad"}).partial
    assert not heard({"closed": None, "amps": 5, "quality": "bad"}).partial


@pytest.mark.parametrize("kind", ["manual_switch", "capacitor"])
def test_a_device_that_takes_no_commands_may_report_its_position(kind):
    codec = NativeCodec("yard", {"x": kind})
    assert decode(codec, "scada/x", {"closed": False}).events == (Report("x", NOW, False),)
    assert reasons(decode(codec, "scada/x", {})) == ["invalid"]


def test_a_request_carries_its_operator_and_a_position(codec):
    asked = {"id": "a", "action": "Position", "element": "Line.M1", "closed": False, "by": " <b>\ncrew 4"}
    assert decode(codec, "operator", asked) == Decoded(
        (Request("a", NOW, "position", element="line.m1", closed=False, by="<b> crew 4"),)
    )


@pytest.mark.parametrize("spoiled", [{"by": None}, {"by": "x" * 999}, {"by": "\x1b[2J"}, {"closed": "false"}])
def test_a_request_outlives_a_spoiled_name_or_position(codec, spoiled):
    decoded = decode(codec, "operator", {"id": "a", "action": "accept-site", **spoiled})
    assert (decoded.events, reasons(decoded)) == ((Request("a", NOW, "accept_site"),), ["invalid"])


def nested(depth):
    return b'{"ts":1,"closed":true,"x":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (bytes(range(256)), "malformed"),
        (b'{"ts": 1, "closed": tr', "malformed"),
        (b'{"ts": NaN, "closed": true}', "invalid"),
        (b'{"ts": 1e999, "closed": true}', "invalid"),
        (b'{"closed": true}', "invalid"),
        (b"[]", "invalid"),
        (b"true", "invalid"),
        ({}, "invalid"),
        ({"closed": "false"}, "invalid"),
        ({"closed": 0}, "invalid"),
        ({"closed": True, "quality": "fine"}, "invalid"),
        ({"closed": True, "ts": True}, "invalid"),
        ({"closed": True, "ts": "-5"}, "invalid"),
        ({"closed": True, "ts": "nan"}, "invalid"),
        ({"closed": True, "ts": 1e20}, "invalid"),
        ({"closed": True, "ts": "2027-01-15 08:00:00 CET"}, "invalid"),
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


def test_commissioning_s_topic_places_and_lifts_no_tag(codec):
    assert decode(codec, "oms/_check", {"tagged": False}) == Decoded()


def test_a_probe_has_no_action_and_has_expired(codec):
    assert json.loads(codec.probe("ssr/yard/command/x")) == {"id": "probe", "step": 0, "ts": 0, "expires": 0}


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
def test_any_payload_gives_one_sound_event_or_a_drop(codec, suffix, payload):
    decoded = decode(codec, suffix, payload)
    assert len(decoded.events) == 1 or (decoded.drops and not decoded.events)
    assert_sound(decoded)
