"""The nonlinear check: OpenDSS solves the user's own model in a state that the planner proposes."""

import cmath
import math

import numpy as np
from dss import SparseSolverOptions

from ssr.adapters.opendss.compiling import WHOLE_MATRIX, set_closed
from ssr.adapters.opendss.controls import Controls
from ssr.adapters.opendss.injections import Injections
from ssr.adapters.opendss.nodes import as_complex, conductor_kva, node_names
from ssr.adapters.opendss.script import Engine, quoted
from ssr.adapters.opendss.settling import preview, settle
from ssr.formulation.arrays import Complexes, Floats
from ssr.formulation.feeder.feeder import Feeder, Unit
from ssr.formulation.feeder.network import Network
from ssr.formulation.state.operating_point import OperatingPoint, Solved

_STIFF_PU = 1e-5
"""A forming unit's reactance, on a base of 1 MVA."""
_TOLERANCE_PU = 1e-4


class OpenDssFlow:
    """Takes the engine over. Only what differs from the last call is changed, and each solve starts cold."""

    def __init__(self, engine: Engine, feeder: Feeder) -> None:
        self._engine, self._feeder = engine, feeder
        network = feeder.network
        self._injections = Injections(engine, feeder)
        self._grid_pu = {f"vsource.{source.Name().lower()}": source.PU() for source in engine.Vsources}
        self._set_points = dict(self._grid_pu)
        self._forming = {name: self._add_sources(unit) for name, unit in feeder.units.items()}
        engine.Solution.Convergence(_TOLERANCE_PU)
        # A tap's move then patches the matrix, in place of building it again.
        engine.YMatrix.SolverOptions(SparseSolverOptions.ReuseSymbolicFactorization)
        engine.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        order = {name: index for index, name in enumerate(node_names(engine))}
        self._order = np.array([order[_node_name(network, node)] for node in range(len(network.node_bus))])
        self._node_block = feeder.bus_block[network.node_bus]
        self._controls = Controls(engine, feeder, self._order)
        self._conducting = frozenset(
            [name for name, switch in feeder.switches.items() if switch.normally_closed]
            + [source.name for source in network.sources]
            + [source for sources in self._forming.values() for source in sources]
        )

    def solve(self, point: OperatingPoint) -> Solved | None:
        acting = self._controls.prepare(point)
        self._switch(point)
        self._injections.set_power(point)
        # The iteration starts from each load's admittance, which follows its power only in a new matrix.
        self._engine.YMatrix.SystemYChanged(True)
        watch = point.watch if acting else None

        def ends() -> bool:
            return watch is not None and watch.ends(self._voltages(point))

        if point.standing and self._controls.may_be_reversed(point):
            settle(self._engine, lambda: True)
            self._controls.face_the_flow(point)
        outcome = settle(self._engine, ends)
        if watch and watch.wants_preview:
            self._controls.face_the_flow(point)
            outcome = preview(self._engine, ends)
        taps, scale = self._controls.settled(point)
        v = self._voltages(point)
        # OpenDSS may call NaN converged.
        if outcome == "diverged" or not np.isfinite(v).all():
            return None
        output = {name: self._output_of(name) for name in point.forming}
        return Solved(v, taps, scale, output, hunting=outcome == "unsettled")

    def _voltages(self, point: OperatingPoint) -> Complexes:
        v = as_complex(self._engine.Circuit.YNodeVArray())[self._order]
        return np.where(point.live[self._node_block], v, 0)

    def _switch(self, point: OperatingPoint) -> None:
        engine, scale = self._engine, point.conditions.source_scale
        islands = {source: pu for name, pu in point.forming.items() for source in self._forming[name]}
        grid = {name: self._grid_pu[name] * scale.get(name, 1.0) for name in point.substations}
        for source, pu in (grid | islands).items():
            if self._set_points.get(source) != pu:
                engine.Vsources.Name(source.partition(".")[2])
                engine.Vsources.PU(pu)
                self._set_points[source] = pu
        conducting = point.closed.union(grid, islands)
        for name in conducting ^ self._conducting:
            engine.Circuit.SetActiveElement(name)
            set_closed(engine, name in conducting)
        self._conducting = conducting

    def _output_of(self, unit: str) -> Complexes:
        output = []
        for source in self._forming[unit]:
            self._engine.Circuit.SetActiveElement(source)
            output.append(-conductor_kva(self._engine)[0])
        return np.array(output)

    def _add_sources(self, unit: Unit) -> list[str]:
        """One for each phase, so that a bus of one or two phases is no special case."""
        engine, network, sources = self._engine, self._feeder.network, []
        for node, angle in zip(unit.nodes.tolist(), _angles_deg(network, unit), strict=True):
            kv = network.node_base_v[node] / 1e3
            ohms = _STIFF_PU * 3 * kv**2
            sources.append(f"vsource.ssr__{engine.Vsources.Count() + 1}")
            engine.Text.Command(
                f"new {sources[-1]} phases=1 bus1={quoted(_node_name(network, node))} basekv={kv} "
                f"angle={angle} r1=0 x1={ohms} r0=0 x0={ohms} frequency={engine.Solution.Frequency()}"
            )
        return sources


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
