import gzip
import json
import os
import struct
import subprocess
import sys
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssr.adapters.mqtt.client import Message
from ssr.adapters.mqtt.codec import Decoded, Unsendable
from ssr.adapters.mqtt.payloads import MAX_GATEWAY_BYTES
from ssr.adapters.mqtt.sparkplug.host import MAX_METRICS, MAX_NAME_BYTES
from ssr.controller.events import Lost, Outage
from tests.adapters.mqtt import protowire as wire
from tests.adapters.mqtt.payloads import assert_sound
from tests.adapters.mqtt.protowire import BOOLEAN, bd_seq, field, metric, payload
from tests.adapters.mqtt.yard import NOW, command, mapped_codec, reasons, row, said
from tests.needs import ROOT

MS = int(NOW * 1e3)
ROWS = [
    row("line.cb1", "closed", "sub/rtu/CB1", "Pos"),
    row("line.cb1", "local", "sub/rtu", "Local"),
    row("line.cb1", "command.action", "sub/rtu/CB1", "Pos", values="false=open|true=close"),
    row("line.cb2", "closed", "sub/rtu/CB2", "Bay/Pos", values="double"),
    row("line.cb2", "command.action", "sub/rtu/CB2", "Bay/Set", values="1=open|2=close"),
    row("transformer.reg", "tap", "sub/rtu", "Tap"),
    row("transformer.reg", "command.tap", "sub/rtu", "Tap"),
]
ALL = ("line.cb1", "line.cb2", "transformer.reg")


def rebirth(ms=MS):
    request = metric("Node Control/Rebirth", True, datatype=BOOLEAN, ts=ms)
    return Message("spBv1.0/sub/NCMD/rtu", payload(None, request, ts=ms), qos=0, retain=False)


class Host:
    def __init__(self, folder, *more):
        without = [(name, flag) for name in ALL for flag in ("fault_seen", "lockout", "local")]
        self.codec = mapped_codec(folder, "sparkplug", *ROWS, *more, without=without)
        self.now = NOW

    def hear(self, kind, device, data, retained=False):
        return self.codec.decode(f"spBv1.0/sub/{kind}/rtu{device and '/'}{device}", data, retained, self.now)

    def node_birth(self, session=3, seq=0):
        tap, local = metric("Tap", 253, datatype=wire.INT8), metric("Local", False, alias=2, datatype=BOOLEAN)
        return self.hear("NBIRTH", "", payload(seq, bd_seq(session), tap, local))

    def births(self, session=3, alias=0):
        bay = [metric("Pos", 1, datatype=wire.UINT8), metric("Set", 0, datatype=wire.UINT8)]
        return [
            self.node_birth(session),
            self.hear("DBIRTH", "CB1", payload(1, metric("Pos", True, alias=alias, datatype=BOOLEAN))),
            self.hear("DBIRTH", "CB2", payload(2, metric("Bay", bay, alias=9, datatype=wire.TEMPLATE))),
        ]

    def cb1(self, seq, closed, **more):
        return self.hear("DDATA", "CB1", payload(seq, metric(None, closed, alias=0, **more)))

    def wait(self, seconds):
        self.now += seconds
        return self.codec.tick(self.now)


@pytest.fixture
def host(tmp_path):
    made = Host(tmp_path)
    made.births()
    return made


def lost(decoded):
    return [event.devices for event in decoded.events if isinstance(event, Lost)]


def asked(decoded):
    return [reply for reply in decoded.replies if "/sub/" in reply.topic]


def test_sparkplug_state_and_will_share_a_timestamp_that_rises(host):
    first, second = host.codec.presence(NOW), host.codec.presence(NOW - 60)
    for state in (first.will, first.birth):
        assert (state.topic, state.qos, state.retain) == ("spBv1.0/STATE/ssr-yard", 1, True)
    assert json.loads(first.birth.payload) == {"online": True, "timestamp": MS}
    assert json.loads(first.will.payload) == {"online": False, "timestamp": MS}
    assert json.loads(second.will.payload)["timestamp"] > MS


def test_sparkplug_host_contradicts_a_report_of_its_own_death(host):
    old, new = host.codec.presence(NOW), host.codec.presence(NOW + 9)
    hear = lambda state, retained=False: host.codec.decode(state.topic, state.payload, retained, NOW)  # noqa: E731
    assert hear(old.will).replies == (new.birth,)
    assert hear(new.birth).replies == hear(old.will, retained=True).replies == ()


def test_sparkplug_host_asks_for_births_until_they_come_ever_less_often(tmp_path):
    host = Host(tmp_path)
    assert asked(host.codec.connected(NOW)) == [rebirth()]
    assert [second for second in range(1, 100) if asked(host.wait(1))] == [2, 6, 14, 30, 60, 90]
    host.births()
    assert not any(asked(host.wait(1)) for _ in range(99))


def test_sparkplug_births_give_standing_values(tmp_path):
    node, cb1, cb2 = Host(tmp_path).births()
    assert dict(said(node)) == {"transformer.reg": {"tap": -3}, "line.cb1": {"local": False}}
    assert ("line.cb1", {"closed": True}) in said(cb1)
    assert said(cb2) == [("line.cb2", {"closed": False})]
    assert all(each.standing and each.gateway == "sub/rtu" for each in [*node.events, *cb1.events])


def test_sparkplug_data_by_alias_name_and_template(host):
    assert said(host.cb1(3, False)) == [("line.cb1", {"closed": False})]
    sign_extended = host.hear("NDATA", "", payload(4, metric("Tap", 2**32 - 5)))
    assert said(sign_extended) == [("transformer.reg", {"tap": -5})]
    in_transit = host.hear("DDATA", "CB2", payload(5, metric(None, [metric("Pos", 0)], alias=9)))
    assert said(in_transit) == [("line.cb2", {"closed": "unknown"})]


def test_sparkplug_silence_is_not_staleness(host):
    assert not lost(host.wait(86_400))


def test_sparkplug_sequence_wraps_and_counts_devices_outside_the_map(host):
    for seq in range(3, 256):
        assert host.hear("DDATA", "Other", payload(seq, metric("x", 1))) == Decoded([], [], [])
    assert said(host.cb1(0, False)) == [("line.cb1", {"closed": False})]


def test_sparkplug_quality_and_null(host):
    assert said(host.cb1(3, False, quality=500)) == [("line.cb1", {"closed": False, "quality": "stale"})]
    assert said(host.cb1(4, False, quality=0)) == [("line.cb1", {"closed": False, "quality": "bad"})]
    assert said(host.cb1(5, False, quality=192)) == [("line.cb1", {"closed": False})]
    assert said(host.cb1(6, None)) == [("line.cb1", {"closed": "unknown"})]


def test_sparkplug_history_makes_a_node_unknown_until_a_live_value(host):
    first, second = host.cb1(3, False, historical=1), host.cb1(4, True, historical=1)
    assert (lost(first), said(first), second.events) == ([ALL], [], [])
    with pytest.raises(Unsendable, match="history"):
        host.codec.encode(command("line.cb2", "open"))
    live = dict(said(host.hear("NDATA", "", payload(5, metric("Tap", 1)))))
    assert live == {
        "line.cb1": {"closed": "unknown", "local": False},
        "line.cb2": {"closed": False},
        "transformer.reg": {"tap": 1},
    }
    assert said(host.cb1(6, False)) == [("line.cb1", {"closed": False})]
    assert not asked(host.wait(5))


def test_sparkplug_history_is_followed_by_a_rebirth_once_it_pauses(host):
    for seq in range(3, 9):
        host.hear("DDATA", "Other", payload(seq, metric("x", 1, historical=1)))
        assert not asked(host.wait(0.5))
    assert host.hear("NDATA", "", payload(9, metric("Uptime", 1))).events == []
    assert asked(host.wait(0.5))
    assert said(host.births()[2]) == [("line.cb2", {"closed": False})]
    assert not asked(host.wait(99))


def test_sparkplug_gap_that_heals_does_not_end_the_doubt_of_history(host):
    host.cb1(4, True, historical=1)
    assert said(host.cb1(3, False, historical=1)) == []


def test_sparkplug_history_may_place_a_tag_and_never_lifts_one(tmp_path):
    rows = [row("line.main", flag, "sub/rtu/OMS", flag) for flag in ("tagged", "faulted")]
    host = Host(tmp_path, *rows)
    host.births()
    down = [metric(flag, False, datatype=BOOLEAN) for flag in ("tagged", "faulted")]
    host.hear("DBIRTH", "OMS", payload(3, *down))

    def outages(seq, name, value, **more):
        decoded = host.hear("DDATA", "OMS", payload(seq, metric(name, value, **more)))
        return [getattr(event, name) for event in decoded.events if isinstance(event, Outage)]

    assert outages(4, "tagged", True, historical=1, ts=MS - 5000) == [True]
    assert outages(5, "tagged", False, historical=1) == []
    assert outages(6, "faulted", True, historical=1, ts=MS - 5000) == []
    assert outages(7, "faulted", True, historical=1, ts=MS + 5000) == [True]
    assert not any(isinstance(event, Outage) for event in host.cb1(8, True).events)
    assert outages(9, "tagged", False) == [False]


def test_sparkplug_flows_by_phase_and_their_meter_s_death_spares_the_position(tmp_path):
    host = Host(tmp_path, row("line.cb1", "amps", "sub/rtu/PM", "I"))
    host.births()
    amps = field(1, "I") + field(4, 30) + field(16, struct.pack("<3f", 1.5, 2, 3))
    assert said(host.hear("DBIRTH", "PM", payload(3, amps)))[0] == ("line.cb1", {"amps": (1.5, 2, 3)})
    death = host.hear("DDEATH", "PM", payload(4))
    assert (lost(death), said(death)) == ([], [("line.cb1", {"amps": (0,), "quality": "bad"})])


@pytest.mark.parametrize(
    ("packed", "closed"),
    [(b"\3\0\0\0\xe0", True), (b"\3\0\0\0\xa0", "some_phases"), (b"\2\0\0\0\x3f", False), (b"\3", "unknown")],
)
def test_sparkplug_poles_in_a_boolean_array(host, packed, closed):
    born = host.hear("DBIRTH", "CB1", payload(3, field(1, "Pos") + field(4, 32) + field(16, packed)))
    assert said(born)[0] == ("line.cb1", {"closed": closed})


@pytest.mark.parametrize("death", [b"", payload(None), payload(None, metric("Other", 1)), b"OFFLINE"])
def test_sparkplug_death_with_no_bdseq_counts(host, death):
    assert lost(host.hear("NDEATH", "", death)) == [ALL]


def test_sparkplug_device_death_counts_even_with_no_sequence_number(host):
    assert lost(host.hear("DDEATH", "CB1", payload(None))) == [("line.cb1",)]


@pytest.mark.parametrize(("online", "retained"), [(False, False), (False, True), (True, True)])
def test_sparkplug_later_state_of_another_host_calls_for_a_new_will(host, online, retained):
    topic = host.codec.presence(NOW).birth.topic
    theirs = json.dumps({"online": online, "timestamp": MS + 60_000}).encode()
    assert host.codec.decode(topic, theirs, retained, NOW) == Decoded(renew=True)
    again = host.codec.presence(NOW + 1)
    assert [json.loads(each.payload)["timestamp"] for each in (again.will, again.birth)] == [MS + 60_001] * 2
    assert host.codec.decode(topic, theirs, True, NOW) == Decoded()


def test_sparkplug_host_does_not_fight_a_running_host_with_its_id(host):
    topic = host.codec.presence(NOW).birth.topic
    decoded = host.codec.decode(topic, b'{"online": true, "timestamp": %d}' % (MS + 9), False, NOW)
    assert (decoded.renew, decoded.replies, reasons(decoded)) == (False, (), ["invalid"])


def test_sparkplug_state_that_is_wiped_is_published_again(host):
    birth = host.codec.presence(NOW).birth
    assert host.codec.decode(birth.topic, b"", False, NOW).replies == (birth,)


def test_sparkplug_closing_and_trip_in_one_message_are_both_seen(host):
    decoded = host.hear("DDATA", "CB1", payload(3, *(metric(None, each, alias=0) for each in (True, False))))
    assert [fields["closed"] for _, fields in said(decoded)] == [True, False]


def test_sparkplug_gap_holds_at_once_and_heals_in_order(host):
    early = host.cb1(4, True)
    assert (lost(early), said(early), asked(early)) == ([ALL], [], [])
    with pytest.raises(Unsendable):
        host.codec.encode(command("line.cb1", "open"))
    healed = dict(said(host.cb1(3, False)))
    assert healed == {
        "line.cb1": {"closed": True, "local": False},
        "line.cb2": {"closed": False},
        "transformer.reg": {"tap": -3},
    }
    assert not asked(host.wait(5))


def test_sparkplug_lasting_gap_calls_for_a_rebirth(host):
    host.cb1(4, False)
    assert not asked(host.wait(1))
    assert asked(host.wait(1)) == [rebirth(MS + 2000)]
    assert said(host.cb1(3, False)) == []
    assert said(host.births()[2]) == [("line.cb2", {"closed": False})]


def test_sparkplug_death_counts_only_for_its_own_session(host):
    assert not lost(host.hear("NDEATH", "", payload(None, bd_seq(2))))
    assert lost(host.hear("NDEATH", "", payload(None, bd_seq(3)))) == [ALL]
    late = host.cb1(3, False)
    assert (said(late), reasons(late)) == ([], ["out_of_sequence"])
    with pytest.raises(Unsendable, match="offline"):
        host.codec.encode(command("line.cb1", "open"))


def test_sparkplug_device_death_spares_the_others_and_its_birth_restores_every_point(host):
    assert lost(host.hear("DDEATH", "CB1", payload(3))) == [("line.cb1",)]
    assert host.codec.encode(command("line.cb2", "open"))
    born = host.hear("DBIRTH", "CB1", payload(4, metric("Pos", False, datatype=BOOLEAN)))
    assert said(born) == [("line.cb1", {"closed": False}), ("line.cb1", {"local": False})]


def test_sparkplug_rebirth_for_another_host_disturbs_nothing_and_may_change_aliases(host):
    assert not any(lost(decoded) for decoded in [*host.births(alias=77), host.wait(5)])
    old_alias = host.cb1(3, False)
    assert (said(old_alias), len(asked(old_alias))) == ([], 1)


def test_sparkplug_device_left_out_of_a_rebirth_is_lost(host):
    host.node_birth()
    assert lost(host.wait(2)) == [("line.cb1",), ("line.cb2",)]


def test_sparkplug_point_left_out_of_a_birth_is_unknown_and_named(host):
    born = host.hear("DBIRTH", "CB1", payload(3, metric("Renamed", True)))
    assert said(born)[0] == ("line.cb1", {"closed": "unknown"})
    assert born.drops == [("invalid", "sub/rtu/CB1: its birth has no metric Pos")]
    no_key = host.hear("NBIRTH", "", payload(0, bd_seq(3), metric("Tap", 0, datatype=wire.INT8)))
    assert ("line.cb1", {"local": False, "quality": "bad"}) in said(no_key)


def test_sparkplug_command_that_a_birth_cannot_take_is_named_at_the_birth(host):
    bay = [metric("Pos", 1, datatype=wire.UINT8), metric("Set", False, datatype=BOOLEAN)]
    born = host.hear("DBIRTH", "CB2", payload(3, metric("Bay", bay, datatype=wire.TEMPLATE)))
    assert born.drops == [("invalid", "sub/rtu/CB2: cannot write Bay/Set: its data type, 11, cannot hold 2")]


def test_sparkplug_uint32_is_written_in_the_field_that_the_birth_used(host):
    head = field(1, "Pos") + field(4, wire.UINT32)
    for seq, number in enumerate((10, 11), 3):
        host.hear("DBIRTH", "CB1", payload(seq, head + field(number, 0)))
        assert host.codec.encode(command("line.cb1", "close"))[0].payload.endswith(field(number, 1))
    host.hear("DBIRTH", "CB1", payload(5, head + field(7, 1)))
    with pytest.raises(Unsendable, match="needs a value in its birth"):
        host.codec.encode(command("line.cb1", "close"))


def test_sparkplug_node_that_misnumbers_its_will_is_lost_once_it_fails_to_answer(host):
    assert asked(host.hear("NDEATH", "", payload(None, bd_seq(2)))) == [rebirth()]
    assert lost(host.wait(10)) == [ALL]


def test_sparkplug_new_session_or_lost_broker_ends_the_old_values(host):
    assert lost(host.births(session=4)[0]) == [ALL]
    assert lost(host.codec.disconnected(NOW)) == [ALL]


def test_sparkplug_retained_birth_is_no_sign_of_life(tmp_path):
    decoded = Host(tmp_path).hear("NBIRTH", "", payload(0, bd_seq(0), metric("Tap", 1)), retained=True)
    assert (said(decoded), reasons(decoded)) == ([], ["retained"])


def test_sparkplug_commands_byte_for_byte(host):
    def sent(*arguments, **set_points):
        [one] = host.codec.encode(command(*arguments, **set_points))
        assert (one.qos, one.retain) == (0, False)
        return one.topic, one.payload

    by_alias = metric(None, False, alias=0, datatype=BOOLEAN, ts=MS)
    assert sent("line.cb1", "open") == ("spBv1.0/sub/DCMD/rtu/CB1", payload(None, by_alias))
    member = metric(
        None, [metric("Set", 2, datatype=wire.UINT8, ts=MS)], alias=9, datatype=wire.TEMPLATE, ts=MS
    )
    assert sent("line.cb2", "close") == ("spBv1.0/sub/DCMD/rtu/CB2", payload(None, member))
    by_name = metric("Tap", 2**32 - 2, datatype=wire.INT8, ts=MS)
    assert sent("transformer.reg", "tap", tap=-2) == ("spBv1.0/sub/NCMD/rtu", payload(None, by_name))
    with pytest.raises(Unsendable, match="cannot hold 128"):
        sent("transformer.reg", "tap", tap=128)


def test_sparkplug_every_truncation_is_counted_and_dropped(host):
    whole = payload(3, metric(None, False, alias=0, quality=192))
    for length in range(len(whole)):
        decoded = host.hear("DDATA", "CB1", whole[:length])
        assert (decoded.events, reasons(decoded)) == ([], ["malformed"])
    assert said(host.hear("DDATA", "CB1", whole)) == [("line.cb1", {"closed": False})]


def test_sparkplug_unreadable_message_is_doubt_until_the_node_answers(host):
    assert asked(host.hear("DDATA", "CB1", b"\xff\xff")) == [rebirth()]
    assert not lost(host.wait(9))
    assert lost(host.wait(1)) == [ALL]


def test_sparkplug_size_nesting_and_compression(host):
    def packed(body):
        return field(4, "SPBV1.0_COMPRESSED") + field(5, body)

    deep = metric("x", 1)
    for _ in range(200):
        deep = metric("x", [deep])
    huge = bytes(MAX_GATEWAY_BYTES + 1)
    bad = [huge, packed(zlib.compress(huge)), packed(b"junk"), payload(3, deep), payload(256)]
    assert [reasons(host.hear("DDATA", "CB1", data)) for data in bad] == [["too_large"]] * 2 + [
        ["malformed"]
    ] * 3
    for seq, squeeze in enumerate((zlib.compress, gzip.compress), 3):
        assert said(host.hear("DDATA", "CB1", packed(squeeze(payload(seq, metric("Pos", False))))))


def test_sparkplug_small_message_cannot_ask_for_much_work(host):
    many = [b""] * (MAX_METRICS // 2)
    long = metric("x" * MAX_NAME_BYTES, [metric("y", 1)])
    for metrics in ([metric("a", many), metric("b", many)], [long]):
        decoded = host.hear("DBIRTH", "CB1", payload(3, *metrics))
        assert (decoded.events, reasons(decoded)) == ([], ["too_large"])


def test_sparkplug_on_the_pure_python_protobuf_runtime():
    script = "from ssr.adapters.mqtt.sparkplug.schema import Payload; import sys"
    script += "; print(Payload.FromString(sys.stdin.buffer.read()).metrics[0].float_value)"
    run = subprocess.run(
        [sys.executable, "-c", script],
        input=payload(0, metric(b"\xff", 1.5, datatype=wire.FLOAT)),
        env=os.environ | {"PROTOCOL_BUFFERS_PYTHON_IMPLEMENTATION": "python"},
        cwd=ROOT,
        capture_output=True,
    )
    assert run.stdout.strip() == b"1.5", run.stderr


VALUES = st.none() | st.booleans() | st.integers(0, 2**32 - 1) | st.floats() | st.text(max_size=3)
NAMES = st.sampled_from([None, "Pos", "Tap", "Local", "Bay", "bdSeq"])
LEAF = st.builds(metric, NAMES, VALUES, alias=st.sampled_from([None, 0, 2, 9]), datatype=st.integers(0, 20))
METRICS = st.lists(LEAF | st.builds(metric, NAMES, st.lists(LEAF, max_size=2)), max_size=3)
MESSAGES = st.tuples(
    st.sampled_from(["NBIRTH", "NDATA", "NDEATH", "DBIRTH", "DDATA", "DDEATH"]),
    st.sampled_from(["", "CB1", "CB2"]),
    st.binary(max_size=20) | st.builds(lambda seq, some: payload(seq, *some), st.integers(2, 5), METRICS),
)


def test_sparkplug_any_traffic_gives_sound_events_and_births_mend_it(host):
    @settings(max_examples=100, derandomize=True, deadline=None, database=None)
    @given(st.lists(MESSAGES, max_size=5))
    def check(messages):
        for message in messages:
            assert_sound(host.hear(*message))
        host.wait(1)
        assert said(host.births()[2]) == [("line.cb2", {"closed": False})]

    check()
