import dataclasses
import random
from types import SimpleNamespace

import numpy as np
import pytest

from ssr.adapters.opendss.compiling import new_engine
from ssr.adapters.sites import open_site
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.conditions import Conditions
from ssr.formulation.feeder.network import GROUND
from tests.adapters.opendss.models import KINDS, engine, opened, point, probes_pu, site_for
from tests.needs import ROOT, reference

UNIT = {"name": "dg", "bus": "c", "black_start": True, "p_kw": [0, 2000]}


@pytest.fixture(scope="module")
def plain():
    """Node voltages from OpenDSS alone: its own Compile, then these commands."""
    dss = new_engine()

    def solve(model, *commands):
        for command in (
            "clear",
            f'compile "{model}"',
            "set maxcontroliter=100 maxiterations=100",
            "solve",
            *commands,
        ):
            dss.Text.Command(command)
        dss.Text.Command("solve")
        assert dss.Solution.Converged()
        return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))

    return solve


def error_pu(network, solved, volts):
    nodes = network.probes.plus
    names = [f"{network.buses[network.node_bus[node]]}.{network.node_phase[node]}" for node in nodes]
    return np.max(
        np.abs(np.abs(solved.v[nodes]) - [volts[name] for name in names]) / network.node_base_v[nodes]
    )


def flat(network, v):
    return np.concatenate(list(probes_pu(network, v).values()))


@pytest.mark.parametrize("kind", KINDS)
def test_the_normal_state_is_the_healthy_one_before_and_after_an_outage(kind, tmp_path):
    feeder, flow = opened(tmp_path, KINDS[kind])
    network = feeder.network
    first = flow.solve(point(feeder))
    for switch in feeder.switches:
        assert np.isfinite(flow.solve(point(feeder, opening=[switch])).v).all()
    assert not flow.solve(point(feeder, grid=False)).v.any()
    again = flow.solve(point(feeder))
    assert flat(network, first.v) == pytest.approx(flat(network, network.healthy_v), abs=2e-5)
    assert flat(network, again.v) == pytest.approx(flat(network, first.v), abs=1e-7)


@pytest.mark.parametrize(
    "kind",
    [
        "regulator",
        "capacitors",
        "capacitor control",
        "generation",
        "centre tap",
        "load models",
        "all loads as admittances",
    ],
)
def test_a_transfer_matches_plain_opendss(kind, tmp_path, plain):
    feeder, flow = opened(tmp_path, KINDS[kind])
    solved = flow.solve(point(feeder, opening=["line.s1"], closing=["line.tie"], scale={"load.c": 9}))
    volts = plain(
        feeder.site.feeder.model, "open line.s1 1", "close line.tie 1", "edit load.c kw=1800 kvar=450"
    )
    assert error_pu(feeder.network, solved, volts) < 1e-4


def test_an_island_matches_plain_opendss(tmp_path, plain):
    units = [UNIT | {"bus": "b"}, UNIT | {"name": "helper"}]
    feeder, flow = opened(tmp_path, KINDS["delta-wye"], generator=units)
    solved = flow.solve(
        point(feeder, opening=["line.s1"], forming={"dg": 1.03}, following={"helper": 90 + 30j})
    )
    volts = plain(
        feeder.site.feeder.model,
        "open line.s1 1",
        "new vsource.dg bus1=b basekv=12.47 pu=1.03 r1=0 x1=0.001 r0=0 x0=0.001",
        "new generator.helper bus1=c kv=12.47 kw=90 kvar=30",
    )
    assert error_pu(feeder.network, solved, volts) < 1e-4
    assert solved.forming_kva["dg"].sum().real == pytest.approx(200 + 150 - 90, abs=2)
    assert solved.forming_kva["dg"][1].real > 200 - 30


@pytest.mark.parametrize(
    ("kind", "bus"),
    [("delta-delta", "lv"), ("centre tap", "house"), ("phases out of order", "e"), ("plain", "c.2")],
)
def test_units_on_three_wire_and_one_or_two_phase_buses(kind, bus, tmp_path):
    feeder, flow = opened(tmp_path, KINDS[kind], generator=[UNIT | {"bus": bus}])
    network = feeder.network
    (source,) = network.sources

    def grid_kw(solved):
        v = solved.v[source.nodes]
        return -(v @ np.conj(source.y @ (v - source.emf))).real / 1e3

    relief = grid_kw(flow.solve(point(feeder))) - grid_kw(flow.solve(point(feeder, following={"dg": 10})))
    assert relief == pytest.approx(10, abs=0.3)
    island = flow.solve(point(feeder, opening=["line.s1"], forming={"dg": 1.02}, scale={"load.c": 0}))
    at_unit = np.isin(network.probes.plus, feeder.units["dg"].nodes)
    v = np.append(island.v, 0)
    pu = np.abs(v[network.probes.plus] - v[network.probes.minus]) / network.probes.base_v
    assert pu[at_unit] == pytest.approx(1.02, abs=1e-4)
    beyond = sum(s.kva.real for s in network.shunts if s.name not in ("load.a", "load.c"))
    assert island.forming_kva["dg"].sum().real == pytest.approx(beyond, abs=1)


def test_a_unit_replaces_its_element(tmp_path):
    body = "new generator.g bus1=c kv=12.47 kw=400"
    without = opened(tmp_path)[0].network.healthy_v
    feeder, flow = opened(
        tmp_path, body, generator=[{"name": "dg", "element": "Generator.G", "p_kw": [0, 400]}]
    )
    assert "generator.g" not in feeder.shunts
    assert flow.solve(point(feeder)).v == pytest.approx(without, rel=1e-6)


def test_generation_scales_and_stops(tmp_path, plain):
    feeder, flow = opened(tmp_path, KINDS["generation"])
    solved = flow.solve(
        point(feeder, scale={"pvsystem.roof": 0.5, "storage.battery": 0, "generator.plain": 0})
    )
    commands = ("pvsystem.roof.irradiance=0.35", "disable storage.battery", "disable generator.plain")
    assert error_pu(feeder.network, solved, plain(feeder.site.feeder.model, *commands)) < 1e-5


def test_a_remote_tap_stays_where_it_is_put(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["regulator"], feeder={"remote_taps": ["transformer.reg"]})
    solved = flow.solve(point(feeder, taps={"transformer.reg": -8}))
    pu = probes_pu(feeder.network, solved.v)
    assert solved.taps.tolist() == [-8]
    assert np.divide(pu["r"], pu["c"]) == pytest.approx(0.95, abs=1e-3)


def test_an_automatic_regulator_settles_from_where_it_was_measured(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["regulator"])
    solved = flow.solve(point(feeder, taps={"transformer.reg": -16}))
    assert probes_pu(feeder.network, solved.v)["r"][0] == pytest.approx(125 / 120, abs=1 / 120)


def test_a_capacitor_follows_its_control_unless_it_is_ours(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["capacitor control"])
    bank = feeder.shunts["capacitor.bank"]
    assert not feeder.network.shunts[bank].closed
    assert feeder.network.shunts[bank].kva == pytest.approx(-600j)
    assert [flow.solve(point(feeder, scale={"load.a": load})).scale[bank] for load in (1, 40, 1)] == [0, 1, 0]
    feeder, flow = opened(tmp_path, KINDS["capacitor control"], feeder={"switchable_loads": ["capacitor.*"]})
    on, off = (flow.solve(point(feeder, scale={"capacitor.bank": scale})) for scale in (1, 0))
    assert (on.scale[bank], off.scale[bank]) == (1, 0)
    assert min(flat(feeder.network, on.v) - flat(feeder.network, off.v)) > 0.002


def test_a_regulator_forgets_reverse_flow(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["reversible regulator"])
    heavy = point(feeder, scale={"load.a": 20})
    before = flow.solve(heavy)
    backwards = flow.solve(point(feeder, opening=["line.s1"], closing=["line.back"]))
    assert backwards.taps[0] < 0 < before.taps[0]
    assert flow.solve(heavy).taps == before.taps


def test_a_regulator_that_has_long_been_fed_backwards_stays_at_its_tap(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["reversible regulator"])
    backwards = point(feeder, opening=["line.s1"], closing=["line.back"])
    taps, seen = {feeder.network.regulators[0].name: flow.solve(backwards).taps[0]}, []
    watch = SimpleNamespace(ends=seen.append, wants_preview=False)
    standing = flow.solve(dataclasses.replace(backwards, taps=taps, standing=True, watch=watch))
    assert standing.taps.tolist() == list(taps.values())
    assert all(v == pytest.approx(standing.v, rel=1e-3) for v in seen)


def test_a_capacitor_that_was_off_leaves_no_trace_where_a_load_has_two_solutions(tmp_path):
    """Just above `vminpu` an exponential load draws less than just below, so both sides can be a solution."""
    body = (
        "new capacitor.c bus1=c kv=12.47 kvar=1200\n"
        "new transformer.t buses=[c x] kvs=[12.47 0.48] kvas=[75 75] xhl=4 %r=1\n"
        "new load.x bus1=x kv=0.48 kw=200 pf=0.9 model=4 vminpu="
    )
    body += str(min(probes_pu(opened(tmp_path, body + "0.8")[0].network)["x"]) - 0.0005)
    feeder, flow = opened(tmp_path, body, feeder={"switchable_loads": ["capacitor.c"]})
    first = flow.solve(point(feeder))
    for other in (point(feeder, opening=["line.s1"]), point(feeder, scale={"capacitor.c": 0})):
        flow.solve(other)
        assert flow.solve(point(feeder)).v == pytest.approx(first.v)


def test_hunting_is_told_and_leaves_no_trace(tmp_path):
    # Switched in, the bank lifts the voltage past its own off setting.
    body = KINDS["capacitor control"].replace("kvar=600", "kvar=6000")
    feeder, flow = opened(tmp_path, body)
    normal = flow.solve(point(feeder))
    assert flow.solve(point(feeder, scale={"load.a": 30})).hunting and not normal.hunting
    assert flow.solve(point(feeder)).v == pytest.approx(normal.v)


def test_collapse_is_no_solution_and_leaves_no_trace(tmp_path):
    feeder, flow = opened(tmp_path, "edit load.c vminpu=0 vlowpu=0")
    normal = flow.solve(point(feeder))
    assert flow.solve(point(feeder, scale={"load.c": 500})) is None
    assert flow.solve(point(feeder, scale={"load.c": np.nan})) is None
    assert flow.solve(point(feeder)).v == pytest.approx(normal.v)


def test_a_source_that_is_no_substation_is_off(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["second source"], feeder={"substations": ["vsource.source"]})
    assert max(probes_pu(feeder.network)["d"]) == 0
    pu = probes_pu(feeder.network, flow.solve(point(feeder, closing=["line.between"])).v)
    assert pu["east"] == pytest.approx(pu["c"], abs=1e-4)


def test_a_microgrid_whose_source_is_its_generator(tmp_path):
    unit = {"name": "dg", "element": "vsource.source", "black_start": True, "p_kw": [0, 900]}
    feeder, flow = opened(tmp_path, generator=[unit])
    assert not feeder.substations
    assert flow.solve(point(feeder, forming={"dg": 1.0})).forming_kva["dg"].sum().real == pytest.approx(
        500, abs=2
    )


def test_a_positive_sequence_model_is_taken_phase_for_phase(tmp_path):
    (tmp_path / "one.dss").write_text(
        "new circuit.one phases=1 basekv=7.2\nset cktmodel=positive\n"
        "new line.s phases=1 bus1=sourcebus bus2=c switch=yes\nnew load.c phases=1 bus1=c kv=7.2 kw=100\n"
        "new generator.g phases=1 bus1=c kv=7.2 kw=30"
    )
    feeder, flow = open_site(site_for(tmp_path / "one.dss", generator=[UNIT]), engine())
    island = flow.solve(point(feeder, opening=["line.s"], forming={"dg": 1.0}))
    assert island.forming_kva["dg"].real == pytest.approx([70], abs=0.01)
    assert "one phase" in feeder.network.notes[0]


@pytest.mark.slow
def test_the_large_feeder_gives_the_same_in_any_order_and_agrees_with_plain_opendss(plain):
    feeder, flow = open_site(reference("cases/ieee9500.toml"), engine())
    moves = [
        ("line.ln5710794-3", "line.a333_48332_sw"),
        ("line.ln6048634-1", "line.a8645_48332_sw"),
        ("line.ln5563942-5", "line.v7173_48332_sw"),
    ]
    isolate = [feeder.blocks[feeder.block_of[fault]].switches for fault, _ in moves]
    points = [
        point(feeder, opening=edge, closing=[tie]) for edge, (_, tie) in zip(isolate, moves, strict=True)
    ]
    first = [flow.solve(state) for state in points]
    for index in random.Random(1).choices(range(3), k=3):
        again = flow.solve(points[index])
        assert flat(feeder.network, again.v) == pytest.approx(flat(feeder.network, first[index].v), abs=1e-6)
    commands = [f"open {name} 1" for name in isolate[1]] + [
        f"close {moves[1][1]}",
        "batchedit generator..* model=1",
    ]
    volts = plain(feeder.site.feeder.model, *commands)
    earthed = feeder.network.probes.minus == GROUND
    probes = dataclasses.replace(feeder.network.probes, plus=feeder.network.probes.plus[earthed])
    assert error_pu(dataclasses.replace(feeder.network, probes=probes), first[1], volts) < 1e-3


@pytest.mark.parametrize("model", ["model=1", "model=2 conn=delta", "model=4 cvrwatts=0.7 cvrvars=2.5"])
def test_a_measured_split_between_phases_and_source_voltage_match_plain_opendss(model, tmp_path, plain):
    body = f"new load.big bus1=c kv=12.47 kw=3000 kvar=900 {model}\nset loadmult=0.5"
    feeder, flow = opened(tmp_path, body)
    circuit, normal = Circuit(feeder), flow.solve(point(feeder))
    leg_va, split = circuit.leg_va.copy(), [900 + 100j, 400 + 300j, 200 + 50j]
    leg_va[circuit.leg_shunt == feeder.shunts["load.big"]] = np.multiply(split, 1e3)
    measured = Conditions(leg_va, {"vsource.source": 0.99})
    solved = flow.solve(dataclasses.replace(point(feeder), conditions=measured))
    legs = ["c.1.2 kv=12.47", "c.2.3 kv=12.47", "c.3.1 kv=12.47"]
    if "delta" not in model:
        legs = [f"c.{phase} kv=7.19956" for phase in (1, 2, 3)]
    commands = [
        f"new load.leg{n} phases=1 bus1={leg} kw={kva.real} kvar={kva.imag} status=fixed {model}"
        for n, (leg, kva) in enumerate(zip(legs, split, strict=True))
    ]
    volts = plain(feeder.site.feeder.model, "disable load.big", "vsource.source.pu=1.0098", *commands)
    assert error_pu(feeder.network, solved, volts) < 2e-5
    assert flow.solve(point(feeder)).v == pytest.approx(normal.v)


def test_a_held_regulator_or_capacitor_stays_where_it_was_measured(tmp_path):
    feeder, flow = opened(tmp_path, KINDS["regulator"] + KINDS["capacitor control"])
    start = dataclasses.replace(
        point(feeder, taps={"transformer.reg": -9}), capacitors={"capacitor.bank": True}
    )
    held = Conditions(held=frozenset({"transformer.reg", "capacitor.bank"}))
    solved, bank = flow.solve(dataclasses.replace(start, conditions=held)), feeder.shunts["capacitor.bank"]
    assert (solved.taps[0], solved.scale[bank]) == (-9, 1)
    assert flow.solve(start).taps[0] > 0


def test_a_load_that_sits_on_the_step_in_its_model_is_solved_and_leaves_no_trace():
    feeder, flow = open_site(ROOT / "tests/cases/small/band-edge.toml", engine())
    light = point(feeder, scale={"load.a1": 0, "load.a2": 0, "load.b1": 2.5})
    before = flow.solve(light)
    assert probes_pu(feeder.network, before.v)["b1"][0] > 1.051
    solved = flow.solve(point(feeder, opening=["line.a1"]))
    assert probes_pu(feeder.network, solved.v)["b1"] == pytest.approx([1.05] * 3, abs=0.003)
    assert flow.solve(light).v == pytest.approx(before.v)
