"""Relay reach and pickup, against an OpenDSS Fault element."""

import dataclasses

import numpy as np
import pytest

from ssr.formulation.powerflow.check import Checker
from ssr.formulation.powerflow.limits import NetworkLimits
from ssr.formulation.powerflow.protection import healthy_reach
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot, UnitState
from tests.adapters.opendss.models import SHARED
from tests.formulation import truth
from tests.formulation.pair import TRANSFER, Pair
from tests.needs import reference

SPURS = """
new line.near bus1=a2.1 bus2=near.1 phases=1 r1=0.8 x1=0.5 r0=0.8 x0=0.5 units=km length=1
new line.main bus1=a2 bus2=far linecode=w length=3
new transformer.shop buses=[a2 shop] kvs=[12.47 0.48] kvas=[75 75] xhl=2
"""


def fault_a(model, bus, kind, *commands):
    """The least current of a Fault element there, with the loads off and the controls where they settle."""
    dss = truth.solved(model, *commands)
    dss.Circuit.SetActiveBus(bus)
    nodes, found = [node for node in dss.Bus.Nodes() if node <= 3], []
    dss("set controlmode=off\nnew fault.f phases=1 r=1e-4 bus1=" + bus)
    for element in ("load", "generator", "pvsystem", "storage"):
        dss(f"batchedit {element}..* enabled=no")
    for one in nodes:
        for other in [0] if kind == "ground" else [node for node in nodes if node > one]:
            dss(f"edit fault.f bus1={bus}.{one} bus2={bus}.{other}\nsolve")
            dss.Circuit.SetActiveElement("fault.f")
            found.append(dss.CktElement.CurrentsMagAng()[0])
    return min(found)


def transfer(pair):
    estimate = pair.estimate(moved=TRANSFER[:2])
    checked = pair.check(estimate, TRANSFER)
    return checked, pair.checker(estimate).protection(checked)


SWITCHING = ("open line.a1 1", "open line.a2 1", "close line.tie 1")


@pytest.mark.parametrize(("ground", "kind"), [({}, "ground"), ({"ground_pickup_a": 100}, "phase")])
def test_a_relay_that_reaches_the_far_end_of_a_transfer(tmp_path, ground, kind):
    pair = Pair(tmp_path, SPURS, relay=[{"switch": "line.b1", "pickup_a": 400, **ground}])
    checked, (reach,) = transfer(pair)
    assert checked.passed
    assert (reach.relay, reach.bus, reach.fault) == ("line.b1", "bus.far", kind)
    assert reach.fault_a == pytest.approx(fault_a(pair.model, "far", kind, *SWITCHING), rel=0.002)


def test_a_relay_that_would_be_blind_bars_the_transfer_unless_a_nearer_one_sees(tmp_path):
    amps = fault_a(Pair(tmp_path, SPURS).model, "far", "ground", *SWITCHING)
    head = {"switch": "line.b1", "pickup_a": amps / 1.5 * 1.01}
    pair = Pair(tmp_path, SPURS, relay=[head])
    (blind,) = transfer(pair)[0].worse
    assert (blind.kind, blind.element, blind.block) == ("reach", "line.b1", pair.feeder.block_of["bus.far"])
    assert transfer(Pair(tmp_path, SPURS, relay=[head | {"pickup_a": amps / 1.5 * 0.99}]))[0].passed
    assert transfer(Pair(tmp_path, SPURS, relay=[head, {"switch": "line.a3", "pickup_a": 300}]))[0].passed


@pytest.mark.parametrize(
    ("setting", "trips"),
    [
        ({"pickup_a": 240}, False),
        ({"pickup_a": 225}, True),
        ({"pickup_a": 240, "ground_pickup_a": 20}, True),
    ],
)
def test_a_relay_that_the_load_would_trip(tmp_path, setting, trips):
    """The heaviest phase carries 233 A, and the single-phase load leaves 29 A in the neutral."""
    checked, _ = transfer(Pair(tmp_path, relay=[{"switch": "line.b1", **setting}]))
    assert [(v.kind, v.element) for v in checked.worse] == [("pickup", "line.b1")] * trips


def test_cold_load_counts_against_the_pickup_of_the_models_own_recloser(tmp_path):
    recloser = "new recloser.r monitoredobj=line.b1 phasetrip=260"
    assert transfer(Pair(tmp_path, recloser))[0].passed
    pair = Pair(tmp_path, recloser, cold_load={"factor": 1.5})
    state = pair.estimate(moved=TRANSFER[:2]).state
    checker = Checker(NetworkLimits(pair.circuit), pair.flow, state)
    after = state.moved_to(dataclasses.replace(state.snapshot, closed=pair.normal ^ set(TRANSFER)))
    assert [(v.kind, v.element) for v in checker.check(after, checker.present).worse] == [
        ("pickup", "recloser.r")
    ]


@pytest.mark.parametrize(("pickup_a", "passes"), [(700, True), (1400, False)])
def test_a_block_that_is_out_of_reach_when_healthy_bars_only_a_step_that_worsens_it(
    tmp_path, pickup_a, passes
):
    relays = [{"switch": "line.a1", "pickup_a": 1400}, {"switch": "line.b1", "pickup_a": pickup_a}]
    pair = Pair(tmp_path, SPURS + "line.main.length=6", relay=relays)
    weakest = healthy_reach(pair.feeder)[0]
    assert weakest.short and weakest.fault_a == pytest.approx(fault_a(pair.model, "far", "ground"), rel=0.002)
    assert transfer(pair)[0].passed == passes
    assert pair.check(pair.estimate(moved=["line.a1"]), []).passed


@pytest.mark.parametrize(("kind", "multiple"), [("storage", 1), ("engine", 4 * np.sqrt(3) / 2)])
def test_in_an_island_an_inverter_gives_its_limit_and_a_machine_several_times_more(tmp_path, kind, multiple):
    unit = {"name": "g", "bus": "a2", "kind": kind, "black_start": True, "p_kw": [0, 2500], "kva": 2500}
    unit |= {"q_kvar": [-2000, 2000], "energy_kwh": 9000}
    pair = Pair(tmp_path, generator=[unit], relay=[{"switch": "line.a3", "pickup_a": 100}])
    island = Snapshot(frozenset(), frozenset(), units={"g": UnitState("forming")})
    checker = Checker(NetworkLimits(pair.circuit), pair.flow, State(pair.circuit, island))
    after = State(pair.circuit, dataclasses.replace(island, closed=frozenset(["line.a3"])))
    checked = checker.check(after, checker.present)
    (reach,) = checker.protection(checked)
    assert reach.fault_a == pytest.approx(multiple * 2500 / 12.47 / np.sqrt(3), rel=0.03)
    assert [v.kind for v in checked.worse] == ["reach"] * (kind == "storage")


@pytest.mark.parametrize(
    ("model", "line"),
    [
        ("ieee34", "line.l1"),
        ("ieee37", "line.l35"),
        ("ieee123", "line.sw1"),
        pytest.param("ieee9500", "line.ln5710794-3", marks=pytest.mark.slow),
    ],
)
def test_on_a_public_feeder_the_fault_current_is_that_of_a_fault_element(tmp_path, model, line):
    pair = Pair(
        tmp_path, model=reference(SHARED[model]), switches=[line], relay=[{"switch": line, "pickup_a": 900}]
    )
    (reach,) = healthy_reach(pair.feeder)
    assert reach.fault_a == pytest.approx(fault_a(pair.model, reach.bus[4:], reach.fault), rel=0.003)
