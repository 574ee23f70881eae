"""Blocks, and a site's names against a model's."""

import pytest

from ssr.config.errors import InputError
from ssr.formulation.feeder.ratings import ratings_a
from ssr.formulation.feeder.site_binding import resolve_faults
from tests.adapters.opendss.models import KINDS, opened

UNIT = {"name": "dg", "p_kw": [0, 100]}


def test_blocks_are_what_no_remote_switch_parts(tmp_path):
    feeder, _ = opened(tmp_path, KINDS["parallel lines and a loop"])
    buses = feeder.network.buses
    assert [(b.name, {buses[bus] for bus in b.buses}, b.load_kw) for b in feeder.blocks] == [
        ("bus.src", {"src", "a"}, 300),
        ("bus.b", {"b", "c", "d"}, 300),
    ]
    assert {name: s.blocks for name, s in feeder.switches.items()} == {
        "line.s1": (0, 1),
        "line.tie": (0, 1),
        "line.round2": (1, 1),
    }


def test_a_fault_on_a_switch_is_in_the_block_of_its_second_bus(tmp_path):
    feeder, _ = opened(tmp_path, "new recloser.r monitoredobj=line.s1", generator=[UNIT | {"bus": "a"}])
    faults = resolve_faults(feeder, ["Line.S1", " BUS.a", "recloser.r", "DG"])
    assert {name: feeder.block_of[name] for name in faults} == {
        "line.s1": 1,
        "bus.a": 0,
        "recloser.r": 1,
        "dg": 0,
    }
    with pytest.raises(InputError, match=r"(?s)'trunk'.*did you mean line\.trunk.*'line\.s9'"):
        resolve_faults(feeder, ["trunk", "line.s1", "line.s9"])


@pytest.mark.parametrize(
    ("body", "feeds"),
    [
        ("new line.x phases=1 bus1=a.2 bus2=c.2 switch=yes", (False, False)),
        ("new line.x phases=1 bus1=c.2 bus2=d.2 switch=yes", (False, True)),
        (KINDS["a switch in one phase"] + "\nnew line.x bus1=a bus2=d switch=yes", (True, True)),
        ("new line.x bus1=c bus2=d.3.1.2 switch=yes", (True, True)),
        (KINDS["delta-wye"] + "new line.x bus1=lv bus2=d switch=yes", (True, True)),
        (KINDS["centre tap"] + "new line.x phases=2 bus1=house bus2=d switch=yes", (False, True)),
    ],
)
def test_a_switch_feeds_a_block_only_with_all_its_phases(body, feeds, tmp_path):
    assert opened(tmp_path, body)[0].switches["line.x"].feeds == feeds


def test_globs_weights_and_names_with_brackets(tmp_path):
    feeder, _ = opened(
        tmp_path,
        "new line.x[1] bus1=c bus2=d",
        feeder={"switches": ["LINE.T*", "line.x[1]"], "switchable_loads": ["load.?"]},
        priority=[{"loads": ["load.*"], "weight": 2}, {"loads": ["load.c"], "weight": 5}],
    )
    assert list(feeder.switches) == ["line.trunk", "line.tie", "line.x[1]"]
    assert feeder.switchable == {"load.a", "load.c"}
    assert feeder.weights.tolist() == [2, 5]


def test_every_mismatch_is_reported_at_once(tmp_path):
    body = KINDS["centre tap"] + "new recloser.r monitoredobj=line.trunk\nnew line.a\u200bb bus1=c bus2=d"
    with pytest.raises(InputError) as caught:
        opened(
            tmp_path,
            body,
            feeder={
                "substations": ["source"],
                "switches": ["line.trunck", "recloser.r", "load.a", "line.a\u200bb"],
                "remote_taps": ["line.s1"],
            },
            generator=[
                UNIT | {"bus": "nowhere"},
                UNIT | {"bus": "house.3"},
                UNIT | {"name": "g2", "element": "generator.none"},
            ],
            priority=[{"loads": ["load.z*"], "weight": 2}],
        )
    expected = [
        "did you mean vsource.source?",
        "did you mean line.trunk?",
        "recloser.r is a control; name what it acts on, line.trunk",
        "load.a is not a line",
        "2 have the name 'dg'",
        "generator[dg].bus: the model has no bus 'nowhere'",
        "bus house lacks the phases",
        "generator[g2].element: the model has no",
        "line.s1 is not a transformer with taps",
        "a remote device's name goes in MQTT topics",
        "priority[1].loads: 'load.z*' matches nothing",
    ]
    for problem, words in zip(caught.value.problems, expected, strict=True):
        assert words in problem


def test_a_manual_switch_bounds_blocks_and_is_manual_whatever_else_lists_it(tmp_path):
    duties = {"manual_switches": ["line.t*"], "dead_break_switches": ["line.s1"]}
    feeder, _ = opened(tmp_path, feeder=duties)
    assert [block.name for block in feeder.blocks] == ["bus.src", "bus.b", "bus.c"]
    assert {name: (s.manual, s.dead_break) for name, s in feeder.switches.items()} == {
        "line.s1": (False, True),
        "line.trunk": (True, False),
        "line.tie": (True, False),
    }


def test_a_relay_may_be_on_any_line_and_the_last_entry_holds(tmp_path):
    entries = [
        {"switch": "line.*", "pickup_a": 400},
        {"switch": "Line.Head", "pickup_a": 600, "ground_pickup_a": 200},
    ]
    feeder, _ = opened(tmp_path, relay=entries)
    settings = {relay.name: (relay.pickup_a, relay.ground_pickup_a) for relay in feeder.relays}
    assert (settings["line.head"], settings["line.s1"]) == ((600, 200), (400, None))


def test_a_misnamed_switch_or_relay_is_refused_with_its_key(tmp_path):
    duties = {"manual_switches": ["load.a"], "dead_break_switches": ["line.trunk"]}
    with pytest.raises(InputError) as caught:
        opened(tmp_path, feeder=duties, relay=[{"switch": "line.haed", "pickup_a": 400}])
    manual, dead_break, relay = caught.value.problems
    assert "feeder.manual_switches: load.a is not a line" in manual
    assert "feeder.dead_break_switches: line.trunk is not a switch of this site" in dead_break
    assert "relay[1].switch" in relay and "did you mean line.head?" in relay


def test_a_substation_is_rated_as_what_leaves_its_bus(tmp_path):
    body = "line.head.emergamps=300\nline.s1.emergamps=250\nnew line.other bus1=src bus2=z emergamps=100"
    ratings = ratings_a(opened(tmp_path, body)[0])
    assert (ratings["vsource.source"], ratings["line.s1"]) == (400, 250)


def test_a_unit_on_a_bus_with_six_nodes_takes_the_first_three(tmp_path):
    body = "new line.x bus1=c bus2=c.4.5.6 switch=yes"
    feeder, _ = opened(tmp_path, body, generator=[UNIT | {"bus": "c"}])
    assert feeder.network.node_phase[feeder.units["dg"].nodes].tolist() == [1, 2, 3]
