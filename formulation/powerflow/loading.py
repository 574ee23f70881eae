"""The voltages and currents of a solved state, in the terms that limits are set in."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ssr.formulation.arrays import Bools, Complexes, Floats
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.tree import Tree
from ssr.formulation.state.operating_point import OperatingPoint, Solved

PRIMARY_V = 600.0
"""Below this is a customer's service."""
LIVE_PU = 0.3
"""A conductor of the healthy model below this is taken to have no supply."""


class Loading:
    def __init__(
        self,
        circuit: Circuit,
        v: Complexes,
        taps: Floats,
        conducting: Bools,
        sources: Iterable[str],
        live: Bools,
    ) -> None:
        """`live` is by probe."""
        self.circuit, self.v, self.taps = circuit, v, taps
        self.conducting, self._sources = conducting, sorted(sources)
        self.voltage_pu: Floats = np.where(live, circuit.voltage_pu(v), np.nan)
        """By probe; NaN where dead."""
        self.currents = circuit.currents(circuit.gain(conducting, taps), v)
        self.amps: Floats = np.abs(self.currents)

    @classmethod
    def of(cls, circuit: Circuit, point: OperatingPoint, solved: Solved) -> "Loading":
        conducting, sources = (
            circuit.conducting(point.closed, point.live),
            point.substations.union(point.forming),
        )
        return cls(circuit, solved.v, solved.taps, conducting, sources, point.live[circuit.probe_block])

    @classmethod
    def of_model(cls, circuit: Circuit) -> "Loading":
        """The healthy feeder, as the model gives it."""
        v, sources = circuit.network.healthy_v, [source.name for source in circuit.network.sources]
        live = circuit.voltage_pu(v) > LIVE_PU
        return cls(circuit, v, circuit.healthy_taps, circuit.branch_closed, sources, live)

    @cached_property
    def source_bus(self) -> dict[str, int]:
        buses = {name: unit.bus for name, unit in self.circuit.feeder.units.items()}
        buses |= {source.name: source.bus for source in self.circuit.network.sources}
        return {name: buses[name] for name in self._sources}

    @cached_property
    def tree(self) -> Tree:
        return Tree(self.circuit, self.conducting, list(self.source_bus.values()))

    @cached_property
    def on_grid(self) -> Bools:
        """By bus."""
        substations = self.circuit.feeder.substations
        return self.tree.above(self.at_buses(b for n, b in self.source_bus.items() if n in substations)) > 0

    @cached_property
    def primary(self) -> Bools:
        """By bus: whether it is above service voltage."""
        circuit = self.circuit
        return self.at_buses(circuit.probe_bus[circuit.network.probes.base_v > PRIMARY_V].tolist())

    @cached_property
    def lowest_pu(self) -> Floats:
        """By bus; NaN where dead."""
        lowest = np.full(len(self.circuit.network.buses), np.nan)
        np.fmin.at(lowest, self.circuit.probe_bus, self.voltage_pu)
        return lowest

    def at_buses(self, buses: Iterable[int]) -> Bools:
        marked = np.zeros(len(self.circuit.network.buses), bool)
        marked[list(buses)] = True
        return marked

    def boost_left_pu(self) -> Floats:
        """By bus: how much more the automatic regulator that feeds it directly could raise it."""
        circuit = self.circuit
        left = np.zeros(len(circuit.network.buses))
        for regulator, tap in zip(circuit.network.regulators, self.taps.tolist(), strict=True):
            if regulator.automatic and regulator.name not in circuit.conditions.held:
                bus, (lowest, highest) = self.tree.far_bus[regulator.branch], regulator.tap_range
                tapped = circuit.conductor_node[circuit.first_conductor[regulator.branch] + regulator.winding]
                forwards = circuit.network.node_bus[tapped.max()] == bus
                left[bus] = max(left[bus], (highest - tap if forwards else tap - lowest) * regulator.step_pu)
        return left
