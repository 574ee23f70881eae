"""The field's side against the controller's: whatever the dialect, the same facts and commands arrive."""

import json

import pytest
from paho.mqtt.client import topic_matches_sub

from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.simulator.dialects.choice import open_dialects
from ssr.controller.events import Lost, Meter, Outage
from tests.adapters.mqtt.yard import NOW, command, mapped_feeder, native_feeder, row, said

AWKWARD = [
    row("line.cb1", "closed", "events", "{tag=CB1}.v", invert=True),
    row("line.cb1", "lockout", "events", "{tag=86}.v", values="SET=true|RESET=false"),
    row("line.cb1", "command.action", "orders", "[id=CB1 trip].v", values="true=open"),
    row("line.cb1", "command.action", "orders", "[id=CB1 close].v", values="true=close"),
    row("diesel", "kw", "dg/p", scale=0.001),
    row("diesel", "command.action", "dg/run", values="ON=start|OFF=stop"),
    row("diesel", "command.kw", "dg/p/set", scale=0.001),
    row("load.mill", "powered", "meters/7", "on"),
    row("load.mill", "kw", "meters/7", "w", scale=0.001),
]
TWO_NODES = [
    row("line.cb1", "closed", "g/rtu", "52a", values="double"),
    row("line.cb1", "lockout", "g/rtu/relay", "86"),
    row("diesel", "kw", "example/gateway/diesel", "W", scale=0.001),
    row("load.mill", "powered", "g/rtu/meter", "on"),
    row("load.mill", "kw", "g/rtu/meter", "kW"),
]


class Bench:
    """A broker in a loop."""

    def __init__(self, feeder):
        self.codec, self.dialects = open_codec(feeder), open_dialects(feeder.site)
        self.wills = [dialect.will() for dialect in self.dialects]
        self.events = []
        for dialect in self.dialects:
            self.to_controller(dialect.connected(NOW))

    def to_controller(self, wires):
        for wire in wires:
            assert any(topic_matches_sub(each.topic, wire.topic) for each in self.codec.subscriptions)
            decoded = self.codec.decode(wire.topic, wire.payload, False, NOW)
            assert not decoded.drops
            self.events += decoded.events

    def to_field(self, publications):
        commands = []
        for sent in publications:
            for dialect in self.dialects:
                if any(topic_matches_sub(each, sent.topic) for each in dialect.subscriptions):
                    heard, replies = dialect.hear(sent.topic, sent.payload, NOW)
                    commands += heard
                    self.to_controller(replies)
        return commands

    def report(self, suffix, **message):
        self.events = []
        for dialect in self.dialects:
            self.to_controller(dialect.report(suffix, {"ts": NOW, **message}))
        return {
            key: value for _, fields in said(self) if "quality" not in fields for key, value in fields.items()
        }

    def order(self, device, action, **set_points):
        """What the device is left with, which may have taken more than one message."""
        suffix, last = self.to_field(self.codec.encode(command(device, action, **set_points)))[-1]
        assert suffix == f"command/{device}" and last["id"] and last["expires"] > NOW
        return {key: value for key, value in last.items() if key not in ("id", "step", "ts", "expires")}


def make(folder, dialect):
    if dialect == "native":
        return Bench(native_feeder())
    rows = AWKWARD if dialect == "mapped" else TWO_NODES
    return Bench(
        mapped_feeder(folder, dialect, *rows, without=[("line.cb1", "fault_seen"), ("line.cb1", "local")])
    )


@pytest.fixture(params=["native", "mapped", "sparkplug"])
def bench(request, tmp_path):
    return make(tmp_path, request.param)


def test_reports_mean_the_same_in_every_dialect(bench):
    assert bench.report("scada/line.cb1", closed=False, lockout=True) == {"closed": False, "lockout": True}
    unit = bench.report("scada/diesel", running=True, mode="forming", kw=120.5, kvar=-3.0, soc=0.5)
    assert unit == {"running": True, "mode": "forming", "kw": (120.5,), "kvar": (-3.0,), "soc": 0.5}
    assert bench.report("scada/transformer.reg", tap=-4) == {"tap": -4}
    bench.report("ami/load.mill", powered=True, kw=80.0)
    assert [(type(each), each.load, each.kw) for each in bench.events] == [(Meter, "load.mill", 80.0)]
    bench.report("oms/line.main", tagged=True)
    assert bench.events == [Outage("line.main", NOW, tagged=True)]


@pytest.mark.parametrize("dialect", ["native", "mapped", "sparkplug"])
def test_what_relays_and_transducers_say_arrives_in_every_dialect(tmp_path, dialect):
    poles = [row("line.cb2", f"closed_{phase}", "example/gateway/cb2", phase) for phase in "abc"]
    mapped = dialect != "native" and mapped_feeder(
        tmp_path, dialect, *poles, without=[("line.cb2", "closed")], extras=True
    )
    bench = Bench(mapped or native_feeder())
    relay = {
        "trip_cause": "under_frequency",
        "fault_seen": True,
        "fault_direction": "reverse",
        "hot_line": True,
    }
    flows = {"amps": 12.5, "kw": -250.0, "kvar": 20.0}
    heard = bench.report("scada/line.cb1", closed=False, **relay, **flows)
    assert heard == {"closed": False, **relay, **{key: (value,) for key, value in flows.items()}}
    assert (
        bench.report("scada/line.cb2", closed=[True, False, True], **relay, **flows)["closed"]
        == "some_phases"
    )
    station = bench.report("scada/vsource.source", live=True, load_shed=True, voltage_pu=1.02, **flows)
    assert station.items() >= {"live": True, "load_shed": True, "voltage_pu": 1.02}.items()


def test_bad_quality_never_arrives_as_a_good_position(bench):
    assert bench.report("scada/line.cb2", closed=True, quality="bad").get("closed", "unknown") == "unknown"
    assert bench.events


def test_commands_mean_the_same_in_every_dialect(bench):
    for suffix, state in [
        ("line.cb1", {"closed": True}),
        ("transformer.reg", {"tap": 0}),
        ("diesel", {"running": False}),
    ]:
        bench.report(f"scada/{suffix}", **state)
    orders = [
        ("line.cb1", {"action": "open"}),
        ("line.cb1", {"action": "close"}),
        ("transformer.reg", {"action": "tap", "tap": -2}),
        ("diesel", {"action": "start", "mode": "forming", "voltage_pu": 1.02}),
        ("diesel", {"action": "dispatch", "voltage_pu": 1.03}),
        ("diesel", {"action": "stop"}),
        ("diesel", {"action": "start", "mode": "following", "kw": 50.5, "kvar": -10}),
        ("diesel", {"action": "dispatch", "kw": 75, "kvar": 0}),
    ]
    for device, order in orders:
        assert bench.order(device, **order) == order
        if order["action"] in ("start", "stop"):
            bench.report("scada/diesel", running=order["action"] == "start")


def test_the_mapped_field_really_speaks_the_gateways_words(tmp_path):
    [dialect] = make(tmp_path, "mapped").dialects
    wires = dialect.report("scada/line.cb1", {"ts": NOW, "closed": True, "lockout": False})
    assert [json.loads(wire.payload) for wire in wires] == [
        {"tag": "CB1", "v": False},
        {"tag": 86, "v": "RESET"},
    ]
    [watts] = dialect.report("scada/diesel", {"ts": NOW, "kw": [10.0, 20.0, 30.5]})
    assert watts[:2] == ("dg/p", b"60500")


def test_a_sparkplug_node_reports_by_exception_dies_and_is_born_on_request(tmp_path):
    bench = make(tmp_path, "sparkplug")
    assert bench.report("scada/line.cb2", closed=True)["closed"] is True
    assert bench.report("scada/line.cb2", closed=True) == {}
    bench.to_controller(filter(None, bench.wills))
    assert any("line.cb2" in each.devices for each in bench.events if isinstance(each, Lost))
    assert bench.to_field(bench.codec.connected(NOW).replies) == []
    assert ("line.cb2", {"closed": True}) in said(bench)


def test_the_field_ignores_what_it_cannot_read(bench):
    for dialect in bench.dialects:
        for topic in dialect.subscriptions:
            assert dialect.hear(topic.replace("#", "diesel").replace("+", "diesel"), b"\xff{", NOW) == (
                [],
                [],
            )
