"""The linear flow's slopes, against small changes solved in OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest

from ssr.formulation.powerflow.accuracy import linear_error
from ssr.formulation.powerflow.linear import LinearFlow
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import UnitState
from tests.formulation.strip import Strip, load, unit


@pytest.fixture
def strip(tmp_path):
    return Strip(
        tmp_path,
        "line.ab.length=1",
        "line.bc.length=1",
        "new transformer.reg buses=[c d] kvs=[4.16 4.16] kvas=[5000 5000] xhl=1",
        load("b", 150, 60, phase=2) + " model=2",
        load("c", 300, 100) + " conn=delta model=5",
        "new load.d bus1=d.1.2 phases=1 conn=delta kv=4.16 kw=120 kvar=50 model=8 zipv=[.3 .3 .4 .5 .2 .3 0]",
        "new capacitor.c bus1=c kv=4.16 kvar=150",
        tie=True,
        generator=[unit()],
        feeder={"remote_taps": ["transformer.reg"]},
    )


def island(strip):
    """The operating point, its linear flow, and the response of every voltage."""
    circuit = strip.planner.circuit
    point = State(circuit, strip.snapshot(start="normal", units={"g": UnitState("forming")})).point
    live = point.live.copy()
    live[strip.feeder.block_of["bus.sub"]] = False
    point = replace(point, closed=point.closed - {"line.main"}, live=live)
    solved = strip.flow.solve(point)
    flow = LinearFlow(circuit, point, solved.taps, solved.scale, solved.v)
    return point, flow, flow.response(circuit.probes / circuit.network.probes.base_v[:, None])


def change(strip, point, **changes):
    circuit = strip.planner.circuit
    before, after = (strip.flow.solve(p).v for p in (point, replace(point, **changes)))
    return circuit.voltage_pu(after) - circuit.voltage_pu(before)


def test_linear_flow(strip):
    accuracy = linear_error(strip.feeder, strip.flow)
    assert accuracy.healthy_pu < 1e-5
    assert 1e-7 < accuracy.transfer_pu < 0.002


@pytest.mark.parametrize("name", ["load.b", "load.c", "load.d", "capacitor.c"])
def test_zip_loads(strip, name):
    point, flow, response = island(strip)
    scale, shunt = point.scale.copy(), strip.feeder.shunts[name]
    scale[shunt] = 0
    true = change(strip, point, scale=scale)
    assert -flow.per_shunt(response)[shunt] == pytest.approx(true, abs=0.05 * np.abs(true).max())


def test_per_setpoint(strip):
    point, flow, response = island(strip)
    true = change(strip, point, forming={"g": 1.01})
    assert 0.01 * flow.per_setpoint(response, "g") == pytest.approx(true, abs=1e-4)


def test_per_tap(strip):
    point, flow, response = island(strip)
    true = change(strip, point, taps={"transformer.reg": 1})
    assert true.max() == pytest.approx(0.00625, rel=0.1)
    assert flow.per_tap(response, 0) == pytest.approx(true, abs=1e-4)
