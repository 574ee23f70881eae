"""The nonlinear check: OpenDSS solves the user's own model in a state that the planner proposes."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from dss import SparseSolverOptions

from ssr.adapters.opendss.compiling import GENERATION, WHOLE_MATRIX, converges, each, hunts, set_closed
from ssr.adapters.opendss.controls import Controls
from ssr.adapters.opendss.nodes import as_complex, conductor_kva, node_names
from ssr.adapters.opendss.script import Engine, quoted
from ssr.adapters.opendss.shunts import DISPATCHERS, OTHER_INJECTIONS
from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.feeder import Feeder, Unit
from ssr.formulation.feeder.network import GROUND, Network, Shunt
from ssr.formulation.state.operating_point import OperatingPoint, Solved

_UNIT_BAND_PU = (0.6, 1.5)
_STIFF_PU = 1e-5
"""A forming unit's reactance, on a base of 1 MVA."""
_TOLERANCE_PU = 1e-4

Draw = Sequence[tuple[int, complex]]
"""Loads of the engine, by number, each with the kVA that it is set to for a multiple of 1."""


class OpenDssFlow:
    """Takes the engine over. Only what differs from the last call is changed, and each solve starts cold.

    Opening a generator's terminal does not stop its current, and disabling it renumbers the nodes. So all
    generation is replaced, once, by loads of negative power, which can be set freely.
    """

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        self._engine, self._feeder = engine, feeder
        network = feeder.network
        self._added = 0
        self._numbers = {name.lower(): number for number, name in enumerate(each(engine, "load"), start=1)}
        self._draws = [self._draw(shunt) for shunt in network.shunts]
        self._following = {name: self._following_draw(unit) for name, unit in feeder.units.items()}
        self._forming = {name: self._add_sources(unit) for name, unit in feeder.units.items()}
        self._retire_generation()
        engine.Solution.Convergence(_TOLERANCE_PU)
        # A tap's move then patches the matrix, in place of building it again.
        engine.YMatrix.SolverOptions(SparseSolverOptions.ReuseSymbolicFactorization)
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        order = {name: index for index, name in enumerate(node_names(engine))}
        self._order = np.array([order[_node_name(network, node)] for node in range(len(network.node_bus))])
        self._controls = Controls(engine, feeder, self._order)
        self._shunt_block = feeder.bus_block[[shunt.bus for shunt in network.shunts]]
        self._scale = np.full(len(network.shunts), np.nan)
        self._output: dict[str, complex] = {}
        self._set_points: dict[str, float] = {}
        self._conducting = frozenset(
            [name for name, switch in feeder.switches.items() if switch.normally_closed]
            + [source.name for source in network.sources]
            + [source for sources in self._forming.values() for source in sources]
        )

    def solve(self, point: OperatingPoint) -> Solved | None:
        self._controls.prepare(point)
        self._switch(point)
        self._set_power(point)
        # The iteration starts from each load's admittance, which follows its power only in a new matrix.
        self._engine.YMatrix.SystemYChanged(True)
        converged = converges(self._engine)
        hunting = not converged and hunts(self._engine)
        taps, scale = self._controls.settled(point)
        if not (converged or hunting):
            return None
        v = as_complex(self._engine.Circuit.YNodeVArray())[self._order]
        v[~point.live[self._feeder.bus_block[self._feeder.network.node_bus]]] = 0
        return Solved(v, taps, scale, {name: self._output_of(name) for name in point.forming}, hunting)

    def _switch(self, point: OperatingPoint) -> None:
        engine = self._engine
        for name, pu in point.forming.items():
            if self._set_points.get(name) != pu:
                for source in self._forming[name]:
                    engine.Vsources.Name(source.partition(".")[2])
                    engine.Vsources.PU(pu)
                self._set_points[name] = pu
        islands = {source for name in point.forming for source in self._forming[name]}
        conducting = point.closed | point.substations | islands
        for name in conducting ^ self._conducting:
            engine.Circuit.SetActiveElement(name)
            set_closed(engine, name in conducting)
        self._conducting = conducting

    def _set_power(self, point: OperatingPoint) -> None:
        # A dead load draws nothing whatever it is set to, and its admittance keeps the section earthed.
        changed = np.flatnonzero((point.scale != self._scale) & point.live[self._shunt_block])
        for index in changed.tolist():
            self._set_draw(self._draws[index], point.scale[index])
        self._scale[changed] = point.scale[changed]
        for name, draw in self._following.items():
            output = point.following.get(name, 0j)
            if self._output.get(name) != output:
                self._set_draw(draw, -output)
                self._output[name] = output

    def _set_draw(self, draw: Draw, multiple: complex) -> None:
        loads = self._engine.Loads
        for number, kva in draw:
            loads.Idx(number)
            loads.kW((kva * multiple).real)
            loads.kvar((kva * multiple).imag)

    def _output_of(self, unit: str) -> Complexes:
        output = []
        for source in self._forming[unit]:
            self._engine.Circuit.SetActiveElement(source)
            output.append(-conductor_kva(self._engine)[0])
        return np.array(output)

    def _draw(self, shunt: Shunt) -> Draw:
        if shunt.kind == "capacitor":
            return ()
        if (number := self._numbers.get(shunt.name)) is None:
            return self._add_loads(shunt.legs.tolist(), shunt.kva, shunt.rated_v, shunt.band_pu)
        self._engine.Loads.Idx(number)
        return [(number, complex(self._engine.Loads.kW(), self._engine.Loads.kvar()))]

    def _following_draw(self, unit: Unit) -> Draw:
        probes = self._feeder.network.probes
        own = np.isin(probes.plus, unit.nodes) & np.isin(probes.minus, [GROUND, *unit.nodes])
        legs = np.column_stack([probes.plus[own], probes.minus[own]]).tolist()
        return self._add_loads(legs, 1, float(probes.base_v[own].mean()), _UNIT_BAND_PU)

    def _add_loads(
        self, legs: list[list[int]], kva: complex, rated_v: float, band: tuple[float, float]
    ) -> Draw:
        network, draw = self._feeder.network, []
        for leg in legs:
            numbers = ".".join("0" if node == GROUND else str(network.node_phase[node]) for node in leg)
            bus = quoted(f"{network.buses[network.node_bus[max(leg)]]}.{numbers}")
            self._add(
                "load",
                f"phases=1 bus1={bus} kv={rated_v / 1e3} kw=1e-6 kvar=0 status=fixed "
                f"vminpu={band[0]} vmaxpu={band[1]} vlowpu={min(band[0], 0.5)}",
            )
            draw.append((self._engine.Loads.Count(), kva / len(legs)))
        return draw

    def _add_sources(self, unit: Unit) -> list[str]:
        """One for each phase, so that a bus of one or two phases is no special case."""
        network, sources = self._feeder.network, []
        for node, angle in zip(unit.nodes.tolist(), _angles_deg(network, unit), strict=True):
            kv = network.node_base_v[node] / 1e3
            ohms = _STIFF_PU * 3 * kv**2
            name = self._add(
                "vsource",
                f"phases=1 bus1={quoted(_node_name(network, node))} basekv={kv} angle={angle} "
                f"r1=0 x1={ohms} r0=0 x0={ohms} frequency={self._engine.Solution.Frequency()}",
            )
            sources.append(f"vsource.{name}")
        return sources

    def _add(self, kind: str, properties: str) -> str:
        self._added += 1
        name = f"ssr__{self._added}"
        self._engine.Text.Command(f"new {kind}.{name} {properties}")
        return name

    def _retire_generation(self) -> None:
        for kind in (*DISPATCHERS, *GENERATION, *OTHER_INJECTIONS, "energymeter", "monitor"):
            for _ in each(self._engine, kind):
                self._engine.CktElement.Enabled(False)


def _node_name(network: Network, node: int) -> str:
    return f"{network.buses[network.node_bus[node]]}.{network.node_phase[node]}"


def _angles_deg(network: Network, unit: Unit) -> Floats:
    """The rotation that the bus has when healthy, which also gives the 180° of a centre-tapped service."""
    v = network.healthy_v[unit.nodes]
    usual = -120.0 * (network.node_phase[unit.nodes] - 1).astype(np.float64)
    if len(v) == 1 or not v.all():
        return usual
    if len(v) == 3:
        turn = cmath.phase((v[1] - v[2]) / (v[0] - v[1]))
        return usual if turn < 0 else -usual
    apart = math.degrees(cmath.phase(v[1] / v[0]))
    return np.array([usual[0], usual[0] + (180.0 if abs(apart) > 150 else math.copysign(120, apart))])
