"""A feeder whose true load differs from its model's, solved in plain OpenDSS, and what its devices report."""

import random
from functools import cache

import numpy as np

from ssr.adapters.opendss.compiling import new_engine
from ssr.formulation.state.snapshot import Flow, Measurement

engine = cache(new_engine)


def solved(model, *commands):
    dss = engine()
    dss(f'clear\ncompile "{model}"\nset maxiterations=200 maxcontroliter=200\nbatchedit generator..* model=1')
    for command in commands:
        dss(command)
    dss("solve")
    assert dss.Solution.Converged()
    return dss


def uneven(feeder, level, seed=0):
    """Commands that set each block's loads within 30 % of `level`, and each load's multiple."""
    chance = random.Random(seed)
    by_block = [level * chance.uniform(0.7, 1.3) for _ in feeder.blocks]
    loads = [shunt for shunt in feeder.network.shunts if shunt.kind == "load"]
    scales = {load.name: by_block[feeder.bus_block[load.bus]] for load in loads}
    kva = {load.name: load.kva * scales[load.name] for load in loads}
    return [f"edit {name} kw={power.real} kvar={power.imag}" for name, power in kva.items()], scales


def reading(dss, name, points=("amps", "kw", "kvar"), *, totals=False):
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    order = np.argsort(element.NodeOrder()[: element.NumPhases()])
    kva = np.array(element.Powers()).view(complex)[order] * (-1 if name.startswith("vsource.") else 1)
    amps = np.abs(np.array(element.Currents()).view(complex)[order])
    values = {"amps": amps, "kw": kva.real, "kvar": kva.imag}
    if totals:
        values = {"amps": [amps.mean()], "kw": [kva.real.sum()], "kvar": [kva.imag.sum()]}
    fields = {point: tuple(map(float, values[point])) for point in points}
    if name.startswith("vsource."):
        dss.Circuit.SetActiveBus(element.BusNames()[0])
        fields["voltage_pu"] = float(np.mean(dss.Bus.puVmagAngle()[::2]))
    return Flow(**fields)


def measurement(feeder, dss, names=None, points=("amps", "kw", "kvar"), *, totals=False, moved=(), **rest):
    """`moved` names the switches that are not in their normal position."""
    closed = frozenset(
        {name for name, switch in feeder.switches.items() if switch.normally_closed} ^ set(moved)
    )
    names = [*feeder.substations, *closed] if names is None else names
    flows = {name: reading(dss, name, points, totals=totals) for name in names}
    return Measurement(flows, closed, frozenset(feeder.substations), **rest)
