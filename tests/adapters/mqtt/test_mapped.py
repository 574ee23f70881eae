import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssr.adapters.mqtt.codec import Unsendable
from ssr.adapters.mqtt.payloads import MAX_GATEWAY_BYTES
from ssr.controller.events import Meter, Outage, Request
from tests.adapters.mqtt.payloads import ANY_PAYLOAD, assert_sound
from tests.adapters.mqtt.yard import NOW, command, mapped_codec, reasons, row, said


@pytest.fixture
def codec(tmp_path):
    keys = [("line.cb1", "local"), ("line.cb2", "local")]
    return lambda *rows, without=(): mapped_codec(tmp_path, "mapped", *rows, without=[*keys, *without])


def hear(codec, topic, payload, retained=False):
    return codec.decode(
        topic, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), retained, NOW
    )


def sent(codec, *arguments, **set_points):
    return [(each.topic, each.payload.decode()) for each in codec.encode(command(*arguments, **set_points))]


@pytest.mark.parametrize(
    ("how", "payload", "closed"),
    [
        ({}, b"1", True),
        ({}, b"FALSE\r\n", False),
        ({"invert": True}, b"1", False),
        ({"values": "Ein=closed; Aus=open"}, b"EIN", True),
        ({"values": "double"}, b"0", "unknown"),
        ({"values": "double"}, b"1", False),
        ({"values": "double"}, b'"2"', True),
        ({"values": "double"}, b"3.0", "unknown"),
        ({"path": "a.b[1]"}, {"a": {"b": [False, True]}}, True),
        ({"path": '$."XCBR1.Pos".stVal'}, {"XCBR1.Pos": {"stVal": 0}}, False),
        ({"path": "tags[id=Sub.CB1].v"}, {"tags": [{"id": "x", "v": 0}, 7, {"id": "Sub.CB1", "v": 1}]}, True),
        ({"path": "{point=17}.value"}, {"point": 17, "value": True}, True),
        ({"path": "v"}, {"v": None}, "unknown"),
        ({}, [1, 1, 1], True),
        ({"values": "Double"}, [2, 1, 2], "some_phases"),
        ({"values": "double"}, [2, 0, 2], "unknown"),
    ],
)
def test_a_position_in_each_spelling(codec, how, payload, closed):
    decoded = hear(codec(row("Line.CB1", "closed", "rtu/1") | how), "rtu/1", payload)
    assert (said(decoded), reasons(decoded)) == ([("line.cb1", {"closed": closed})], [])
    assert (decoded.events[0].ts, decoded.events[0].partial) == (NOW, True)


def test_a_value_outside_the_table_is_no_longer_the_last_one(codec):
    made = codec(row("line.cb1", "closed", "a"), row("line.cb1", "local", "b", values="L=local|R=remote"))
    position, local = hear(made, "a", b"2"), hear(made, "b", b"X")
    assert (said(position)[0], reasons(position)) == (("line.cb1", {"closed": "unknown"}), ["invalid"])
    assert (local.events[0].quality, reasons(local)) == ("bad", ["invalid"])


def test_two_contacts_make_a_double_point(codec):
    made = codec(row("line.cb1", "closed", "52a"), row("line.cb1", "open", "52b"))
    heard = [hear(made, *each) for each in [("52a", 1), ("52b", 0), ("52a", 0), ("52b", 1), ("52a", 1)]]
    positions = [[fields["closed"] for _, fields in said(decoded)] for decoded in heard]
    assert positions == [[], [True], ["unknown"], [False], ["unknown"]]


def test_watts_by_phase_become_kilowatts(codec):
    phases = [row("diesel", f"kw_{phase}", f"dg/{phase}", scale=0.001) for phase in "abc"]
    made = codec(*phases, row("diesel", "kvar", "dg/q", "q", scale=-0.001), without=[("diesel", "kw")])
    assert said(hear(made, "dg/c", 3000)) == said(hear(made, "dg/a", b'"1500"')) == []
    assert said(hear(made, "dg/b", 2100)) == [("diesel", {"kw": (1.5, 2.1, 3.0)})]
    assert said(hear(made, "dg/q", {"q": [1000, 2000, 0]})) == [("diesel", {"kvar": (-1.0, -2.0, 0.0)})]


def test_a_point_for_each_pole(codec):
    poles = [row("line.cb1", f"closed_{pole}", pole) for pole in "abc"]
    made = codec(*poles, without=[("line.cb1", "closed")])
    heard = [said(hear(made, *each)) for each in [("a", 1), ("b", 1), ("c", 1), ("b", 0), ("a", 0), ("c", 0)]]
    positions = [fields["closed"] for reports in heard for _, fields in reports]
    assert positions == [True, "some_phases", "some_phases", False]
    assert said(made.decode("a", b"0", False, NOW + 3600)) == [
        ("line.cb1", {"closed": False, "quality": "stale"})
    ]


def test_flows_at_a_switch_and_a_substation(codec):
    made = codec(
        *(row("line.cb1", f"Amps {phase}", "cb1", f"i{phase}", scale=0.1) for phase in "abc"),
        row("line.cb1", "kw", "cb1", "p", scale=-1000),
        *(row("vsource.source", f"voltage_pu_{p}", "bus", f"v{p}", scale=1 / 120) for p in "abc"),
        row("vsource.source", "load_shed", "bus", "ufls"),
    )
    assert said(hear(made, "cb1", {"ia": 15, "ib": "20", "ic": 0, "p": 0.25})) == [
        ("line.cb1", {"amps": (1.5, 2, 0), "kw": (-250,)})
    ]
    assert said(hear(made, "bus", {"va": 117, "vb": 120, "vc": 123, "ufls": 1})) == [
        ("vsource.source", {"voltage_pu": pytest.approx(1), "load_shed": True})
    ]
    assert hear(made, "bus", {"vb": 0}).events[0].quality == "bad"


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("amps", -4),
        ("amps", float("nan")),
        ("kw", None),
        ("hot_line", "?"),
        ("hot_line", None),
        ("trip_cause", 9),
    ],
)
def test_a_spoiled_point_is_bad_alone(codec, field, value):
    made = codec(row("line.cb1", "closed", "rtu", "pos"), row("line.cb1", field, "rtu", "x"))
    decoded = hear(made, "rtu", {"pos": 1, "x": value})
    (_, sound), (_, spoiled) = said(decoded)
    assert (sound, spoiled.keys(), spoiled["quality"]) == ({"closed": True}, {field, "quality"}, "bad")
    assert reasons(decoded) == ["invalid"]


@pytest.mark.parametrize(
    ("values", "raw", "cause"),
    [
        ("", "Under-Frequency", "under_frequency"),
        ("", "", "unknown"),
        ("0=none|50=overcurrent|51=Overcurrent|87=differential", 51, "overcurrent"),
        ("0=none|50=overcurrent", 0, "unknown"),
        ("AG T=overcurrent|OPER=manual", "oper", "manual"),
    ],
)
def test_a_gateway_s_own_words_for_a_trip(codec, values, raw, cause):
    decoded = hear(codec(row("line.cb1", "trip_cause", "rtu", "v", values=values)), "rtu", {"v": raw})
    assert (decoded.events[0].trip_cause, reasons(decoded)) == (cause, [])


def test_of_a_relay_s_targets_the_one_that_holds_the_section_wins(codec):
    made = codec(
        row("line.cb1", "trip_cause", "rtu", "t51", values="1=overcurrent|0=none"),
        row("line.cb1", "trip_cause", "rtu", "t81", values="1=under_frequency|0=none"),
        row("line.cb1", "fault_direction", "dir", "f", values="1=forward|0=none"),
        row("line.cb1", "fault_direction", "dir", "r", values="1=reverse|0=none"),
    )
    lit = [(1, 0), (1, 1), (0, 0)]
    causes = [hear(made, "rtu", {"t51": one, "t81": other}).events[0].trip_cause for one, other in lit]
    assert causes == ["overcurrent", "under_frequency", "unknown"]
    directions = [hear(made, "dir", {"f": one, "r": other}).events[0].fault_direction for one, other in lit]
    assert directions == ["forward", "unknown", "unknown"]


def test_a_probe_is_the_envelope_alone_and_needs_an_expiry(codec):
    made = codec(row("line.cb1", "command.expires", "example/line.cb1/set", "until"))
    assert [made.probe(f"example/line.cb{n}/set") for n in (1, 2)] == [b'{"until": 0}', None]


def test_each_point_has_its_own_time_and_quality(codec):
    rows = [
        row("line.cb1", field, "rtu", f"{field}.v", time=f"{field}.t", quality=f"{field}.q")
        for field in ("closed", "lockout", "fault_seen")
    ]
    payload = {
        "closed": {"v": 1, "t": "2027-01-15T08:00:00Z", "q": 192},
        "lockout": {"v": 0, "t": NOW * 1e3 - 500, "q": False},
        "fault_seen": {"v": 0, "q": True},
    }
    decoded = hear(codec(*rows), "rtu", payload)
    assert said(decoded) == [
        ("line.cb1", {"lockout": False, "quality": "bad"}),
        ("line.cb1", {"closed": True}),
    ]
    assert ([event.ts for event in decoded.events], reasons(decoded)) == ([NOW - 0.5, NOW], ["invalid"])


def test_a_retained_value_needs_a_time_unless_it_is_a_tag(codec):
    made = codec(
        row("line.cb1", "closed", "bare"),
        row("line.cb2", "closed", "timed", "v", time="t"),
        row("line.main", "tagged", "tag"),
    )
    assert (
        reasons(hear(made, "bare", 1, retained=True)) == reasons(hear(made, "tag", 0, True)) == ["retained"]
    )
    [report] = hear(made, "timed", {"v": 1, "t": NOW - 99}, retained=True).events
    assert (report.ts, report.retained) == (NOW - 99, True)
    assert hear(made, "tag", 1, retained=True).events == [
        Outage("line.main", NOW, tagged=True, retained=True)
    ]


def test_a_key_that_is_mapped_and_not_yet_heard_is_in_doubt(codec):
    made = codec(row("line.cb1", "closed", "position"), row("line.cb1", "local", "key"))
    closed = ("line.cb1", {"closed": True})
    assert said(hear(made, "position", 1)) == [closed, ("line.cb1", {"local": False, "quality": "bad"})]
    assert said(hear(made, "key", 0)) == [("line.cb1", {"local": False})]
    assert said(hear(made, "position", 1)) == [closed]


@pytest.mark.parametrize("field", ["local", "hot_line"])
def test_a_retained_key_in_local_or_hot_line_tag_counts_however_old(codec, field):
    made = codec(row("line.cb1", field, "bare"), row("line.cb2", field, "timed", "v", time="t"))
    assert reasons(hear(made, "bare", 0, retained=True)) == ["retained"]
    for topic, payload in (("bare", 1), ("timed", {"v": 1, "t": NOW - 86_400})):
        [report] = hear(made, topic, payload, retained=True).events
        assert (getattr(report, field), report.ts) == (True, NOW)


def test_points_on_one_topic_are_told_apart_by_their_tags(codec):
    made = codec(
        row("line.cb1", "closed", "rtu", "d{bay=1}{point=pos}.v"),
        row("line.cb1", "local", "rtu", "d{bay=1}{point=key}.v"),
        row("line.cb2", "closed", "rtu", "d{bay=2}{point=pos}.v"),
    )
    assert said(hear(made, "rtu", {"d": {"bay": "2", "point": "POS", "v": 1}})) == [
        ("line.cb2", {"closed": True})
    ]
    assert said(hear(made, "rtu", {"d": {"bay": 1, "point": "key", "v": 1}})) == [
        ("line.cb1", {"local": True})
    ]
    assert reasons(hear(made, "rtu", {"d": {"bay": [1], "point": "pos", "v": 1}})) == ["unknown_point"]


def test_a_fault_point_clears_only_the_fault_that_it_raised(codec):
    made = codec(row("line.main", "faulted", "f"))
    heard = [[event.faulted for event in hear(made, "f", value).events] for value in (0, 1, 1, 0, 0)]
    assert heard == [[], [True], [True], [False], []]


def test_meters_are_bulk_and_a_zero_alone_says_nothing(codec):
    made = codec(row("load.mill", "kw", "m/1", scale=0.001), row("load.mill", "kw", "m/2"))
    assert {"m/1", "m/2"} <= {each.topic for each in made.subscriptions if each.bulk}
    assert made.is_bulk("m/1") and not made.is_bulk("example/load.pump/status")
    assert hear(made, "m/1", 2500).events == [Meter("load.mill", NOW, True, 2.5, None, "m/1")]
    assert hear(made, "m/2", 0).events == []


def test_operators_and_outage_reports_stay_native_but_scada_does_not(codec):
    made = codec()
    assert hear(made, "ssr/yard/operator", {"id": "a", "ts": NOW, "action": "return"}).events == (
        Request("a", NOW, "return"),
    )
    assert hear(made, "ssr/yard/oms/line.main", {"ts": NOW, "faulted": True}).events
    assert not hear(made, "ssr/yard/scada/line.cb1", {"ts": NOW, "closed": True}).events


def test_a_payload_that_holds_no_point_changes_nothing(codec):
    made = codec(row("line.cb1", "closed", "a", "v"))
    for payload, reason in [
        (b"", "malformed"),
        (b"\xff\x00", "malformed"),
        (b'{"v": tr', "malformed"),
        (b"[" * 999, "too_deep"),
        (b'{"v": 1}' + b" " * MAX_GATEWAY_BYTES, "too_large"),
        (b'{"w": 1}', "unknown_point"),
    ]:
        decoded = hear(made, "a", payload)
        assert (len(decoded.events), reasons(decoded)) == (0, [reason])


@pytest.mark.parametrize(
    ("how", "payload"),
    [
        ({}, "close"),
        ({"values": "TRIP=open|CLOSE=close"}, "CLOSE"),
        ({"path": "v", "values": '"1"=close|"0"=open'}, '{"v": "1"}'),
        ({"path": "[id=Sub.CB1].v", "values": "true=close|false=open"}, '[{"id": "Sub.CB1", "v": true}]'),
        ({"path": "{point=17}.op.code", "values": "65=close|129=open"}, '{"point": 17, "op": {"code": 65}}'),
        ({"path": "v", "values": '"a\\,}=x"=close|b=open'}, '{"v": "a\\\\,}=x"}'),
    ],
)
def test_a_command_in_each_spelling(codec, how, payload):
    assert sent(codec(row("line.cb1", "command.action", "set") | how), "line.cb1", "close") == [
        ("set", payload)
    ]


def test_trip_and_close_coils_get_only_their_own_command(codec):
    made = codec(
        row("line.cb1", "command.action", "trip", "v", values="1=open"),
        row("line.cb1", "command.action", "close", "v", values="1=close"),
        row("line.cb1", "command.id", "close", "id"),
    )
    assert sent(made, "line.cb1", "open") == [("trip", '{"v": 1}')]
    assert sent(made, "line.cb1", "close") == [("close", '{"id": "c-1", "v": 1}')]
    with pytest.raises(Unsendable, match="no command point for stop"):
        sent(made, "line.cb1", "stop")


def test_set_points_go_before_the_start_and_in_the_gateways_units(codec):
    made = codec(
        row("diesel", "command.action", "run", values="1=start|0=stop"),
        row("diesel", "command.kw", "p", scale=0.001),
        row("diesel", "command.kvar", "q", scale=0.001),
        row("diesel", "command.mode", "mode", values="ISO=forming|PQ=following"),
    )
    start = sent(made, "diesel", "start", mode="following", kw=120.1, kvar=-3.0)
    assert start == [("p", "120100"), ("q", "-3000"), ("mode", "PQ"), ("run", "1")]
    assert sent(made, "diesel", "dispatch", kw=0.0, kvar=0.0005) == [("p", "0"), ("q", "0.5")]


def test_only_a_command_that_can_expire_may_wait_at_the_broker(codec):
    made = codec(row("line.cb1", "command.expires", "example/line.cb1/set", "until", scale=0.001))
    [expiring], [plain] = made.encode(command("line.cb1", "open")), made.encode(command("line.cb2", "open"))
    assert json.loads(expiring.payload) == {"until": 1_800_000_005_000, "action": 0}
    assert [(each.qos, each.retain) for each in (expiring, plain)] == [(1, False), (0, False)]


def test_any_payload_gives_sound_events(codec):
    bare = [row("line.tie", "closed", "0", values="double"), row("diesel", "soc", "1", scale=0.01)]
    made = codec(*bare, row("load.mill", "kw", "2", "kw"), row("line.main", "faulted", "2", "faulted"))
    topics = [
        "0",
        "1",
        "2",
        *(f"example/{name}/status" for name in ("line.cb1", "diesel", "transformer.reg")),
    ]

    @settings(max_examples=250, derandomize=True, deadline=None, database=None)
    @given(topic=st.sampled_from(topics), payload=ANY_PAYLOAD, retained=st.booleans())
    def check(topic, payload, retained):
        assert_sound(hear(made, topic, payload, retained))

    check()
