"""Demand from reported flows, against a feeder whose true load is solved in plain OpenDSS."""

import dataclasses
import random

import numpy as np
import pytest

from ssr.formulation.estimation.estimate import Estimator
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.powerflow.gauges import healthy_flows
from ssr.formulation.state.snapshot import Flow, Measurement, Snapshot, UnitState
from tests.adapters.opendss.models import KINDS, SHARED, opened
from tests.formulation import truth
from tests.formulation.pair import REGULATOR, TRANSFER, Pair
from tests.needs import reference


def with_flow(measured, name, **fields):
    flows = {**measured.flows, name: dataclasses.replace(measured.flows[name], **fields)}
    return dataclasses.replace(measured, flows=flows)


def scaled(measured, name, factor):
    flow = measured.flows[name]
    power = {key: tuple(factor * value for value in getattr(flow, key)) for key in ("kw", "kvar")}
    return with_flow(measured, name, amps=tuple(abs(factor) * amps for amps in flow.amps), **power)


@pytest.mark.parametrize("level", [0.55, 1.45])
@pytest.mark.parametrize(
    "form",
    [
        {},
        {"totals": True},
        {"points": ["amps"]},
        {"points": ["amps"], "totals": True},
        {"points": ["kw"]},
        {"points": ["kw", "amps"]},
    ],
    ids=str,
)
def test_each_form_of_reading_gives_each_zones_true_demand(tmp_path, level, form):
    pair = Pair(tmp_path, "new capacitor.c bus1=a2 kv=12.47 kvar=300")
    commands, scales = truth.uneven(pair.feeder, level)
    estimate = pair.estimate(pair.measure(*commands, **form))
    assert estimate.state.snapshot.demand == pytest.approx(scales, rel=0.015)
    assert (estimate.demand["scada"], estimate.demand["model"], estimate.set_aside) == (6, 0, {})


def test_a_transfer_is_checked_at_the_phases_and_power_factor_measured_before_the_fault(tmp_path):
    pair = Pair(tmp_path)
    true = [
        "new load.x bus1=a3.1 phases=1 kv=7.2 kw=300 kvar=250",
        "load.b1.kvar=900",
        "vsource.source.pu=1.01",
    ]
    estimate = pair.estimate(before=(pair.measure(*true),), moved=TRANSFER[:2])
    checked, flows = pair.check(estimate, TRANSFER), pair.measure(*true, moved=TRANSFER).flows
    for line in ("line.b1", "line.tie"):
        assert pair.amps(checked, line) == pytest.approx(flows[line].amps, rel=0.005)
    assert checked.voltage_pu[:3].mean() == pytest.approx(flows["vsource.source"].voltage_pu, abs=2e-4)


def test_with_the_head_alone_the_feeder_is_one_zone_shared_by_its_meters(tmp_path):
    pair = Pair(tmp_path)
    measured = pair.measure("load.b1.kw=600 kvar=200", "load.b2.kw=2400 kvar=800", names=["line.b1"])
    plain = pair.estimate(measured)
    assert plain.state.snapshot.demand == pytest.approx({"load.b1": 1.25, "load.b2": 1.25}, rel=0.01)
    assert (plain.demand["scada"], plain.demand["model"]) == (2, 4)
    metered = pair.estimate(measured, demand={"load.b1": 0.5}, demand_from={"load.b1": "meter"})
    assert metered.state.snapshot.demand == pytest.approx({"load.b1": 0.5, "load.b2": 2}, abs=0.06)


def test_a_dark_zone_keeps_its_demand_while_the_live_ones_follow_the_readings(tmp_path):
    pair = Pair(tmp_path)
    before, now = pair.measure("set loadmult=1.3"), pair.measure("set loadmult=0.7", moved=["line.a3"])
    demand = pair.estimate(now, (before,)).state.snapshot.demand
    assert (demand["load.a3"], demand["load.a1"]) == pytest.approx((1.3, 0.7), rel=0.01)


def test_cold_load_is_not_demand(tmp_path):
    pair = Pair(tmp_path, cold_load={"factor": 2, "hold_min": 10})
    measured = pair.measure("load.b2.kw=2400 kvar=800", back_s={"load.b2": 60})
    assert pair.estimate(measured).state.snapshot.demand["load.b2"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("sun", [None, 0.5])
def test_load_that_solar_hid_is_added_back_and_must_be_carried(tmp_path, sun):
    pair = Pair(tmp_path, "new pvsystem.p bus1=a3 kv=12.47 kva=1500 pmpp=1500\nline.b1.emergamps=245")
    before = pair.measure("set loadmult=1.2", f"pvsystem.p.irradiance={sun or 1}", sun=sun)
    estimate = pair.estimate(before=(before,), moved=TRANSFER[:2])
    assert estimate.state.snapshot.demand["load.a3"] == pytest.approx(1.2, rel=0.01)
    checked = pair.check(estimate, TRANSFER)
    assert max(pair.amps(checked, "line.b1")) < 245 / 1.1
    assert {v.element for v in checked.worse} == {"line.b1"}


@pytest.mark.parametrize(("load_margin", "passes"), [(0, True), (0.04, True), (0.06, False)])
def test_a_transfer_leaves_the_margin_on_measured_demand_only(tmp_path, load_margin, passes):
    amps = max(Pair(tmp_path).measure(moved=TRANSFER).flows["line.b1"].amps)
    pair = Pair(tmp_path, f"line.b1.emergamps={1.05 * amps}", limits={"load_margin": load_margin})
    assert pair.check(pair.estimate(before=(pair.measure(),), moved=TRANSFER[:2]), TRANSFER).passed == passes
    assert pair.check(pair.estimate(moved=TRANSFER[:2]), TRANSFER).passed


@pytest.mark.parametrize("name", ["line.a1", "line.a2", "line.a3", "line.b2", "vsource.source"])
@pytest.mark.parametrize("factor", [-1, 0, 10])
def test_a_reading_that_its_neighbours_contradict_is_set_aside_and_the_rest_carry_on(tmp_path, name, factor):
    pair = Pair(tmp_path)
    estimate = pair.estimate(scaled(pair.measure("set loadmult=1.3"), name, factor))
    assert list(estimate.set_aside) == [name]
    assert list(estimate.state.snapshot.demand.values()) == pytest.approx([1.3] * 6, rel=0.01)
    assert not estimate.overloads


@pytest.mark.parametrize(
    ("name", "fields", "words"),
    [
        ("line.b2", {"kw": (4e5,) * 3}, "its amps give"),
        ("line.b2", {"amps": (900.0,)}, "its amps give"),
        ("line.b2", {"amps": (1.0, 2.0)}, "for 2 phases"),
        ("line.b2", {"kvar": (np.nan,)}, "cannot be true"),
        ("vsource.source", {"voltage_pu": 0.58}, "0.58 pu"),
    ],
)
def test_a_reading_that_cannot_be_true_is_set_aside(tmp_path, name, fields, words):
    pair = Pair(tmp_path)
    estimate = pair.estimate(with_flow(pair.measure(), name, **fields))
    assert list(estimate.set_aside) == [name] and words in estimate.set_aside[name]
    assert list(estimate.state.snapshot.demand.values()) == pytest.approx([1] * 6, rel=0.01)


def test_only_an_overload_that_measurement_bears_out_is_one(tmp_path):
    shop = (
        "new transformer.shop buses=[b2 shop] kvs=[12.47 4.16] kvas=[75 75] xhl=2\n"
        "new load.shop bus1=shop kv=4.16 kw=300\nline.b1.emergamps=110"
    )
    pair = Pair(tmp_path, shop)
    assert not pair.estimate().overloads
    assert not pair.estimate(pair.measure("set loadmult=0.7")).overloads
    heavy = pair.measure()
    assert not pair.estimate(before=(heavy,)).overloads
    estimate = pair.estimate(heavy)
    ((key, sentence),) = estimate.overloads.items()
    assert "rating at line.b1" in sentence
    assert not (checker := pair.checker(estimate)).must_relieve(checker.present)
    assert "transformer.shop" in " ".join(checker.notes(checker.present))
    lasted = pair.estimate(heavy, relieve=frozenset([key]))
    checker = pair.checker(lasted)
    assert {v.element for v in checker.must_relieve(checker.present)} == {"line.b1"}
    assert not checker.must_relieve(pair.check(lasted, ["line.b2"]))


def test_load_shed_for_an_overload_comes_back_only_when_there_is_room(tmp_path):
    pair = Pair(tmp_path, "line.b1.emergamps=100")
    before = (pair.measure(),)
    full, eased = (pair.measure(f"load.b1.kw={kw} kvar=0", moved=["line.b2"]) for kw in (1200, 600))
    assert [pair.check(pair.estimate(now, before), []).passed for now in (full, eased)] == [False, True]


def test_a_low_voltage_counts_where_the_readings_give_it(tmp_path):
    pair = Pair(tmp_path, "line.b2.length=12")
    heavy = pair.measure("load.b2.kw=3600 kvar=1200")
    assert list(pair.estimate(heavy).overloads) == ["undervoltage bus.b2"]
    assert not pair.estimate(pair.measure()).overloads


def test_a_regulator_that_is_not_where_its_control_would_put_it_stays_there(tmp_path):
    pair = Pair(tmp_path, REGULATOR)
    stuck = pair.measure(
        "disable regcontrol.reg", "transformer.reg.taps=[1 0.94375]", taps={"transformer.reg": -9}
    )
    checked = pair.check(pair.estimate(before=(stuck,), moved=TRANSFER[:2]), TRANSFER)
    assert checked.solved.taps.tolist() == [-9] and checked.worse[0].kind == "undervoltage"
    free = pair.measure(taps={"transformer.reg": pair.circuit.healthy_taps[0]})
    assert pair.check(pair.estimate(before=(free,), moved=TRANSFER[:2]), TRANSFER).passed


def test_a_step_must_hold_until_the_regulators_have_moved_from_their_measured_taps(tmp_path):
    pair = Pair(
        tmp_path, REGULATOR + "line.tie.length=9\nline.b2.length=4", limits={"voltage_pu": [0.9, 1.1]}
    )
    assert pair.check(pair.estimate(moved=TRANSFER[:2]), TRANSFER).passed
    checked = pair.check(pair.estimate(moved=TRANSFER[:2], taps={"transformer.reg": -14}), TRANSFER)
    assert min(v.value for v in checked.worse) < 0.88


def test_with_no_flows_or_with_scada_off_the_model_stands(tmp_path):
    pair = Pair(tmp_path, demand={"scada": False})
    estimate = pair.estimate(pair.measure("set loadmult=1.3"))
    assert estimate.state.circuit is pair.circuit and not estimate.state.snapshot.demand


def test_the_models_own_flows_are_those_of_plain_opendss(tmp_path):
    pair = Pair(tmp_path, "line.a3.bus1=a2.3.1.2 bus2=a3.3.1.2")
    true = pair.measure().flows
    for name, flow in healthy_flows(pair.feeder).items():
        read = true[name]
        assert flow.amps + flow.kw + flow.kvar == pytest.approx(read.amps + read.kw + read.kvar, rel=1e-3)
        assert flow.voltage_pu == (read.voltage_pu and pytest.approx(read.voltage_pu))


@pytest.mark.parametrize(
    ("model", "switches"),
    [
        ("ieee13", ["line.650632", "line.632645", "line.671692", "line.684611"]),
        ("ieee34", ["line.l3", "line.l8", "line.l14", "line.l23"]),
        ("ieee37", ["line.l1", "line.l4", "line.l14"]),
        ("ieee123", ["line.sw?", "line.l9"]),
    ],
)
def test_on_a_public_feeder_the_check_gives_the_currents_that_were_read(tmp_path, model, switches):
    pair = Pair(tmp_path, model=reference(SHARED[model]), switches=switches)
    measured = pair.measure(*truth.uneven(pair.feeder, 1.2)[0])
    estimate = pair.estimate(measured)
    present = pair.checker(estimate).present
    assert not estimate.set_aside
    for name in pair.normal:
        conductors = pair.circuit.conductor_branch == pair.feeder.switches[name].branch
        assert present.amps[conductors].max() == pytest.approx(
            max(measured.flows[name].amps), rel=0.02, abs=0.1
        )


def test_a_frozen_measurement_starts_from_where_the_controls_were_then(tmp_path):
    bank = "new capacitor.c bus1=b2 kv=12.47 kvar=900\n"
    bank += "new capcontrol.c capacitor=c element=line.b1 type=kvar ptratio=1 ctratio=1 on=1000 off=-300"
    pair = Pair(tmp_path, REGULATOR + bank)
    light = pair.measure("solve", "set loadmult=0.5", points=["amps"])
    controls = pair.checker(pair.estimate(light)).present.controls
    frozen = pair.estimate(before=(dataclasses.replace(light, controls=controls),), moved=["line.a1"])
    assert list(frozen.state.snapshot.demand.values()) == pytest.approx([0.5] * 6, rel=0.02)
    assert frozen.state.snapshot.controls == controls


def test_flows_in_an_island_give_its_demand(tmp_path):
    unit = {"name": "g", "bus": "a1", "black_start": True, "p_kw": [0, 5000], "q_kvar": [-3000, 3000]}
    pair = Pair(tmp_path, generator=[unit])
    source = "new vsource.g bus1=a1 basekv=12.47 pu=1.01 r1=0 x1=0.001 r0=0 x0=0.001"
    measured = pair.measure(
        source,
        "set loadmult=0.7",
        moved=["line.a1"],
        names=["line.a2"],
        units={"g": UnitState("forming", voltage_pu=1.01)},
    )
    demand = pair.estimate(measured, units=measured.units).state.snapshot.demand
    assert demand == pytest.approx(dict.fromkeys(["load.a2", "load.a3", "load.one"], 0.7), rel=0.01)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_any_readings_on_any_model_give_a_demand_that_can_be_planned_on(tmp_path, kind):
    feeder, flow = opened(tmp_path, KINDS[kind], feeder={"switches": ["line.*"]})
    circuit, chance = Circuit(feeder), random.Random(kind)
    normal = frozenset(name for name, switch in feeder.switches.items() if switch.normally_closed)

    def figures(size):
        return tuple(size * chance.uniform(-0.3, 1) for _ in range(chance.choice([0, 1, 1, 2, 3, 3])))

    for _ in range(3):
        size = chance.choice([0, 1, 30, 30, 300, 1e5, 1e300])
        flows = {
            name: Flow(
                tuple(map(abs, figures(size / 7))),
                figures(size),
                figures(size / 3),
                chance.choice([None, 0, 0.85, 1.15]),
            )
            for name in [*feeder.switches, *feeder.substations]
            if chance.random() < 0.7
        }
        closed = normal ^ {name for name in feeder.switches if chance.random() < 0.15}
        measured = Measurement(flows, closed, frozenset(feeder.substations))
        snapshot = Snapshot(closed, measured.live_substations, measured=measured, measured_before=(measured,))
        state = Estimator(circuit, flow).estimate(snapshot).state
        assert all(0 < level < 10.01 for level in state.snapshot.demand.values())
        assert np.isfinite(state.circuit.kva).all()
