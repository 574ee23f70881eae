"""Loads, capacitors and uncontrolled generation, each as a share of constant impedance, current and power."""

import math
from collections.abc import Iterator

import numpy as np

from ssr.adapters.opendss.compiling import GENERATION, each
from ssr.adapters.opendss.nodes import Nodes, conductor_kva, primitive_admittance
from ssr.adapters.opendss.script import Engine
from ssr.adapters.opendss.windings import legs
from ssr.formulation.arrays import Ints
from ssr.formulation.feeder.network import Shunt

Zip = tuple[float, float, float]
IMPEDANCE: Zip = (1.0, 0.0, 0.0)
CURRENT: Zip = (0.0, 1.0, 0.0)
POWER: Zip = (0.0, 0.0, 1.0)
_LOAD_MODELS = {
    1: (POWER, POWER),
    2: (IMPEDANCE, IMPEDANCE),
    3: (POWER, IMPEDANCE),
    5: (CURRENT, CURRENT),
    6: (POWER, POWER),
    7: (POWER, IMPEDANCE),
}
_EXPONENTIAL, _ZIPV = 4, 8
OTHER_INJECTIONS = ("isource", "indmach012", "vccs")
DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")


def read_loads(engine: Engine, nodes: Nodes, notes: list[str]) -> Iterator[Shunt]:
    for load in engine.Loads:
        name = f"load.{load.Name().lower()}"
        zip_p, zip_q = _load_shares(engine)
        if load.Model() == _EXPONENTIAL:
            notes.append(f"{name}: its exponential model is planned as the nearest ZIP load")
        kva = complex(load.kW(), load.kvar()) * (1 if load.Status() else engine.Solution.LoadMult())
        phases, delta = load.Phases(), load.IsDelta()
        yield Shunt(
            name,
            "load" if kva.real >= 0 else "generation",
            nodes.buses_of_element()[0],
            nodes.of_element()[legs(phases, delta),],
            kva,
            _leg_v(load.kV(), phases, delta),
            zip_p,
            zip_q,
            (load.Vminpu(), load.Vmaxpu()),
        )


def _load_shares(engine: Engine) -> tuple[Zip, Zip]:
    load = engine.Loads
    if load.Model() == _EXPONENTIAL:
        return _nearest_zip(load.CVRwatts()), _nearest_zip(load.CVRvars())
    if load.Model() == _ZIPV:
        shares = load.ZipV()
        return (shares[0], shares[1], shares[2]), (shares[3], shares[4], shares[5])
    return _LOAD_MODELS[load.Model()]


def _nearest_zip(exponent: float) -> Zip:
    """The parabola with the value, slope and curvature of v ** exponent at 1 pu."""
    impedance = exponent * (exponent - 1) / 2
    current = exponent - 2 * impedance
    return impedance, current, 1 - impedance - current


def _leg_v(kv: float, phases: int, delta: bool) -> float:
    return kv * 1e3 / (1 if delta or phases == 1 else math.sqrt(3))


def read_capacitor(engine: Engine, nodes: Nodes, name: str, closed: bool) -> Shunt:
    """The active one, which must be switched in. Its admittance covers steps, filters and losses alike."""
    capacitor, y, conductors = engine.Capacitors, primitive_admittance(engine), nodes.of_element()
    phases, delta = engine.CktElement.NumPhases(), capacitor.IsDelta()
    pairs = legs(phases, delta) if delta else [(phase, phase + phases) for phase in range(phases)]
    rated_v = _leg_v(capacitor.kV(), phases, delta)
    kva = complex(sum(-y[pair] for pair in pairs)).conjugate() * rated_v**2 / 1e3
    bus = nodes.buses_of_element()[0]
    return Shunt(
        name, "capacitor", bus, conductors[pairs,], kva, rated_v, IMPEDANCE, IMPEDANCE, (0.0, 2.0), closed
    )


def read_generation(engine: Engine, nodes: Nodes, notes: list[str]) -> Iterator[Shunt]:
    """Each is constant power at the output that it gives in the healthy state."""
    for kind in GENERATION + OTHER_INJECTIONS:
        for name in each(engine, kind):
            if not engine.CktElement.Enabled():
                continue
            if kind in OTHER_INJECTIONS or (
                kind == "generator" and engine.Properties.Value("model") in "2345"
            ):
                notes.append(f"{name}: taken as constant power at its healthy output, whatever the voltage")
            yield _generation(engine, nodes, name, kind)


def _generation(engine: Engine, nodes: Nodes, name: str, kind: str) -> Shunt:
    value, phases, conductors = engine.Properties.Value, engine.CktElement.NumPhases(), nodes.of_element()
    pairs: Ints
    if kind in GENERATION:
        delta = value("conn").lower().startswith(("d", "ll"))
        pairs = conductors[legs(phases, delta),]
        rated_v, band = (
            _leg_v(float(value("kv")), phases, delta),
            (float(value("vminpu")), float(value("vmaxpu"))),
        )
    else:
        pairs = np.column_stack([conductors[:phases], np.full(phases, -1)])
        rated_v, band = float(np.abs(nodes.v[conductors[:phases]]).mean()) or 1.0, (0.5, 1.5)
    v = np.append(nodes.v, 0)
    leg_pu = np.abs(v[pairs[:, 0]] - v[pairs[:, 1]]) / rated_v
    if leg_pu.min() > 0.01:
        as_impedance = float(np.mean((leg_pu / np.clip(leg_pu, *band)) ** 2))
        kva = complex(conductor_kva(engine).sum()) / as_impedance
    else:
        kva = -complex(float(value("kw")), float(value("kvar"))) if kind in ("generator", "storage") else 0j
        if kind == "pvsystem":
            kva = -complex(engine.PVsystems.kW(), engine.PVsystems.kvar())
    bus = nodes.buses_of_element()[0]
    return Shunt(
        name, "solar" if kind == "pvsystem" else "generation", bus, pairs, kva, rated_v, POWER, POWER, band
    )
