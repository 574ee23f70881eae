"""The places that report flows, and what the model has flowing at each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from ssr.formulation.arrays import Complexes, Floats, Ints
from ssr.formulation.feeder.circuit import Circuit, totals
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.network import GROUND
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.state.snapshot import Flow


@dataclass(frozen=True, eq=False)
class Gauge:
    """At a switch's first terminal, or at a substation's. Its phases are in the order A, B, C."""

    name: str
    phases: tuple[int, ...]
    nodes: tuple[int, ...]
    conductors: tuple[int, ...] | None
    """None at a substation."""


def gauge_at(circuit: Circuit, name: str) -> Gauge:
    network = circuit.network
    if switch := circuit.feeder.switches.get(name):
        terminal = network.branches[switch.branch].nodes.reshape(2, -1)[0]
    else:
        terminal = next(source.nodes for source in network.sources if source.name == name)[:3]
    first = int(circuit.first_conductor[switch.branch]) if switch else 0
    wires = zip(network.node_phase[terminal].tolist(), terminal.tolist(), count(first))
    kept = sorted(wire for wire in wires if wire[1] != GROUND and wire[0] <= 3)
    phases, nodes, conductors = (tuple(wire[column] for wire in kept) for column in range(3))
    return Gauge(name, phases, nodes, conductors if switch else None)


class Gauges:
    """Arrays here have an entry for each phase of each gauge."""

    def __init__(self, circuit: Circuit, names: Sequence[str]) -> None:
        self._circuit = circuit
        self.all = [gauge_at(circuit, name) for name in names]
        sizes = [len(gauge.nodes) for gauge in self.all]
        self.owner: Ints = np.repeat(np.arange(len(sizes)), sizes)
        self.nodes: Ints = np.array([node for gauge in self.all for node in gauge.nodes], np.int64)
        self.at_switch = np.array([gauge.conductors is not None for gauge in self.all], bool)[self.owner]
        self._conductors = [
            at for gauge in self.all if gauge.conductors is not None for at in gauge.conductors
        ]

    def kva(self, v: Complexes, currents: Complexes, source_scale: Mapping[str, float]) -> Complexes:
        """From a switch's first bus to its second, or out of a substation."""
        amps = np.zeros(len(self.nodes), complex)
        amps[self.at_switch] = currents[self._conductors]
        if not self.at_switch.all():
            amps[~self.at_switch] = self._given_by_sources(v, source_scale)[self.nodes[~self.at_switch]]
        return np.asarray(v[self.nodes] * np.conj(amps) / 1e3)

    def _given_by_sources(self, v: Complexes, scale: Mapping[str, float]) -> Complexes:
        circuit = self._circuit
        given, earthed_v = np.zeros(circuit.nodes + 1, complex), np.append(v, 0)
        for source in circuit.network.sources:
            emf = source.emf * scale.get(source.name, 1)
            given[source.nodes] += source.y @ (emf - earthed_v[source.nodes])
        return given

    def total(self, values: Floats) -> Floats:
        """The sum over its gauge's phases, for each phase."""
        return totals(values, self.owner, len(self.all))[self.owner]


def healthy_flows(feeder: Feeder) -> dict[str, Flow]:
    """What the healthy model has at each live substation and closed switch, for each phase that it has."""
    circuit = Circuit(feeder)
    now = Loading.of_model(circuit)
    names = [
        *feeder.substations,
        *(name for name, switch in feeder.switches.items() if switch.normally_closed),
    ]
    gauges, flows = Gauges(circuit, names), {}
    every_kva = gauges.kva(now.v, now.currents, {})
    for number, gauge in enumerate(gauges.all):
        kva, volts = every_kva[gauges.owner == number], np.abs(now.v[gauge.nodes,])
        if volts.any():
            pu = float(np.mean(volts / feeder.network.node_base_v[gauge.nodes,]))
            amps = 1e3 * np.abs(kva) / np.maximum(volts, 1)
            flows[gauge.name] = Flow(
                tuple(amps.tolist()),
                tuple(kva.real.tolist()),
                tuple(kva.imag.tolist()),
                pu if gauge.conductors is None else None,
            )
    return flows
