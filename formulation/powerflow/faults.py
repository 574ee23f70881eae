"""The current of a bolted fault, from the network's impedance at the faulted bus."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from ssr.formulation.arrays import Complexes, Floats, Ints
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Unit
from ssr.formulation.feeder.network import GROUND, Branch
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.nodal import Nodal
from ssr.formulation.state.operating_point import OperatingPoint, Solved

MACHINE_REACTANCE_PU = 0.25
"""A generator's transient reactance, which governs for as long as a timed relay takes. A typical figure."""


@dataclass(frozen=True, slots=True)
class FaultCurrent:
    """The least at one bus. Infinite where no such fault can be: on one phase, or with no earth return."""

    ground_a: float
    phase_a: float


class FaultStudy:
    """Loads and following units are off, which gives the least current at a relay."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit

    @cached_property
    def _branch_ohms(self) -> Floats:
        """By branch: the loop impedance of a fault to ground, and of one between phases."""
        return np.array([_loop_ohms(branch) for branch in self._circuit.network.branches]).reshape(-1, 2)

    def distances(self, now: Loading) -> list[Floats]:
        """By bus, for each kind of fault: a rough impedance from the source, to find the far ends by."""
        circuit, far_bus = self._circuit, now.tree.far_bus
        buses, distances = len(circuit.network.buses), []
        for ohms in self._branch_ohms.T:
            into = np.zeros(buses)
            np.maximum.at(into, far_bus[now.conducting], ohms[now.conducting])
            distances.append(now.tree.above(into))
        return distances

    def currents(
        self, point: OperatingPoint, solved: Solved, now: Loading, buses: Sequence[int]
    ) -> list[FaultCurrent]:
        circuit, units = self._circuit, self._circuit.feeder.units
        ohms = {name: _unit_ohms(circuit, units[name]) for name in point.forming}
        unloaded = solved.scale * circuit.is_capacitor
        nodal = Nodal(circuit, replace(point, following={}), solved.taps, unloaded, ohms)
        before, found = nodal.first_guess(), []
        for bus in buses:
            nodes, earthed = self._phases(bus)
            injected = np.zeros((circuit.nodes, len(nodes)), complex)
            injected[nodes, np.arange(len(nodes))] = 1
            ground_a, phase_a = _least(before[nodes], nodal.response(injected)[nodes], earthed)
            most_a = self._inverter_limit(point, now, bus, nodes)
            found.append(FaultCurrent(*(a if np.isinf(a) else min(a, most_a) for a in (ground_a, phase_a))))
        return found

    def _phases(self, bus: int) -> tuple[Ints, bool]:
        probes, here = self._circuit.network.probes, self._circuit.probe_bus == bus
        nodes = np.union1d(probes.plus[here], probes.minus[here])
        return nodes[nodes != GROUND], bool((nodes == GROUND).any())

    def _inverter_limit(self, point: OperatingPoint, now: Loading, bus: int, nodes: Ints) -> float:
        """An inverter gives no more than its rated current, here at the faulted bus's voltage."""
        circuit = self._circuit
        for name in point.forming:
            unit = circuit.feeder.units[name]
            if unit.spec.kind != "engine" and now.tree.path(bus)[-1] == unit.bus:
                return _rated_va(unit) / len(unit.nodes) / float(circuit.network.node_base_v[nodes[0]])
        return np.inf


def _least(v: Complexes, z: Complexes, earthed: bool) -> tuple[float, float]:
    to_ground = np.abs(v / np.diag(z)).tolist() if earthed else []
    between = [
        abs((v[a] - v[b]) / (z[a, a] + z[b, b] - z[a, b] - z[b, a]))
        for a, b in combinations(range(len(v)), 2)
    ]
    return float(min(to_ground, default=np.inf)), float(min(between, default=np.inf))


def _rated_va(unit: Unit) -> float:
    return 1e3 * (unit.spec.kva or unit.spec.p_kw[1])


def _unit_ohms(circuit: Circuit, unit: Unit) -> complex:
    """An inverter holds its voltage until it reaches its limit."""
    base_ohms = float(circuit.network.node_base_v[unit.nodes[0]]) ** 2 * len(unit.nodes) / _rated_va(unit)
    return 1j * base_ohms * (MACHINE_REACTANCE_PU if unit.spec.kind == "engine" else 1e-5)


def _loop_ohms(branch: Branch) -> tuple[float, float]:
    if len(set(branch.buses)) != 2 or not branch.name.startswith(("line.", "reactor.")):
        return 0.0, 0.0
    count = len(branch.nodes) // 2
    z = np.linalg.pinv(-branch.y[:count, count:]) if count > 1 else -1 / branch.y[:1, 1:]
    own = np.trace(z) / count
    mutual = (z.sum() - own * count) / max(count * (count - 1), 1)
    return abs(own), abs(own - mutual)
