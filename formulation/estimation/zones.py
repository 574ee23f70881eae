"""The zones into which reported flows divide a live feeder, and how a zone's balance is put right."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssr.formulation.arrays import Complexes, Floats, Ints
from ssr.formulation.feeder.circuit import DIRECTIONS, direction, summed
from ssr.formulation.powerflow.gauges import Gauges, gauge_at
from ssr.formulation.powerflow.loading import Loading

NO_ZONE = -1
READING_ERROR, MODEL_ERROR = 0.008, 0.5
"""As shares of a flow, and of a zone's load. A zone that is lost in the readings' error follows the model."""
LIGHT_PHASE = 0.01
"""A phase with less than this share of a zone's load is too light to take all that it lacks."""

_BORNE = np.array([1, np.exp(-1j * np.pi / 6) / np.sqrt(3), 0, 0, 0, np.exp(1j * np.pi / 6) / np.sqrt(3)])
"""The share of a leg's power that a phase carries, by the 30° steps from the phase's voltage to the leg's."""


class Zones:
    """Each is what one gauge feeds, or a bank of single-phase ones, as far as the next gauges."""

    def __init__(self, now: Loading, names: Iterable[str]) -> None:
        circuit, tree = now.circuit, now.tree
        inlets = _inlets(now, names)
        self.inlets = list(inlets.values())
        self.gauges = gauges = Gauges(circuit, [name for names in self.inlets for name in names])
        heads, numbers = now.at_buses(inlets), np.zeros(len(tree.parent))
        numbers[list(inlets)] = np.arange(len(inlets)) + 1
        of_bus = np.append(tree.nearest(heads, numbers).astype(np.int64) - 1, NO_ZONE)
        self.of_shunt: Ints = of_bus[circuit.shunt_bus]
        self.above: Ints = of_bus[tree.parent[list(inlets)]]
        """By zone: the one that feeds it."""
        zone_of_gauge = np.repeat(np.arange(len(inlets)), [len(names) for names in self.inlets])
        self.fed: Ints = zone_of_gauge[gauges.owner]
        """By gauge and phase: the zone that it feeds."""
        head_bus = np.array(list(inlets), np.int64)[self.fed]
        backwards = (circuit.network.node_bus[gauges.nodes] == head_bus) & gauges.at_switch
        self.inwards: Floats = np.where(backwards, -1.0, 1.0)
        """By gauge and phase: the sign of a reading of power that enters its zone."""
        self._direction = direction(circuit.no_load_v[gauges.nodes])
        self._leg_direction, self._leg_zone = circuit.leg_direction, self.of_shunt[circuit.leg_shunt]
        leaves_by = self.above[self.fed][None, :] == self.fed[:, None]
        leaving = leaves_by * _BORNE[(self._direction[None, :] - self._direction[:, None]) % DIRECTIONS]
        self.balance = sp.csr_array(np.eye(len(self.fed)) - leaving)
        """From what enters each zone, on each phase, to what stays there."""

    def __len__(self) -> int:
        return len(self.inlets)

    def by_cell(self, by_leg: Complexes) -> Complexes:
        """By zone and direction."""
        inside = self._leg_zone != NO_ZONE
        cell = (self._leg_zone * DIRECTIONS + self._leg_direction)[inside]
        return summed(by_leg[inside], cell, len(self) * DIRECTIONS).reshape(-1, DIRECTIONS)

    def by_leg(self, by_cell: Floats) -> Floats:
        return np.where(self._leg_zone != NO_ZONE, by_cell[self._leg_zone, self._leg_direction], 0)

    def by_phase(self, by_cell: Complexes) -> Complexes:
        """What the phases of each zone's inlet carry for this load in it."""
        return np.asarray((self.bearing * by_cell[self.fed]).sum(axis=1))

    @property
    def bearing(self) -> Complexes:
        return _BORNE[(np.arange(DIRECTIONS) - self._direction[:, None]) % DIRECTIONS]

    def with_all_beyond(self, by_zone: Complexes) -> Complexes:
        total, passing = by_zone.copy(), by_zone
        while passing.any():
            inner = self.above != NO_ZONE
            passing = summed(passing[inner], self.above[inner], len(self))
            total += passing
        return total


class Balance:
    """Turns the gaps between readings and modelled flows into changes of load, by zone and direction."""

    def __init__(self, zones: Zones, weights: Floats, load_kva: Floats, flow_kva: Floats) -> None:
        """`weights` share a change among a zone's directions; `load_kva` is by zone, `flow_kva` by phase."""
        self._zones, fed = zones, zones.fed
        phases, mean_kva = np.bincount(fed)[fed], (np.bincount(fed, flow_kva) / np.bincount(fed))[fed]
        self._trust = 1 / (READING_ERROR * mean_kva + 0.01) ** 2
        self._model_trust = 1 / (MODEL_ERROR * load_kva[fed] / phases + READING_ERROR * mean_kva + 0.01) ** 2
        balance = zones.balance
        normal = sp.diags_array(self._trust) + balance.conj().T @ sp.diags_array(self._model_trust) @ balance
        self._reconcile = splu(normal.tocsc())
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-12)
        self._slot = np.arange(len(fed)) - np.searchsorted(fed, fed)
        bearing = np.zeros((len(zones), 3, DIRECTIONS), complex)
        bearing[fed, self._slot] = zones.bearing
        spread = shares[:, :, None] * bearing.conj().transpose(0, 2, 1)
        spread = spread @ np.linalg.inv(bearing @ spread + LIGHT_PHASE * np.eye(3))
        # All share what no load on that phase can take, as where the model has a lateral's phase wrong.
        self._spread = spread + shares[:, :, None] * (1 - spread.sum(axis=1, keepdims=True))

    def changes(self, gap_kva: Complexes, departure_kva: Complexes) -> Complexes:
        """`gap_kva` is by gauge and phase, inwards; `departure_kva` is each cell's from the model."""
        zones = self._zones
        pull = zones.balance.conj().T @ (self._model_trust * zones.by_phase(departure_kva))
        lacking = np.zeros((len(zones), 3, 1), complex)
        lacking[zones.fed, self._slot, 0] = zones.balance @ self._reconcile.solve(
            self._trust * gap_kva - pull
        )
        return np.asarray((self._spread @ lacking)[:, :, 0])


def _inlets(now: Loading, names: Iterable[str]) -> dict[int, list[str]]:
    """By bus: the gauges that carry all its supply. One in a loop, or beside a line, tells too little."""
    circuit, tree, switches = now.circuit, now.tree, now.circuit.feeder.switches
    found = defaultdict(list)
    for name in sorted(names):
        if name in switches and now.conducting[switches[name].branch]:
            found[int(tree.far_bus[switches[name].branch])].append(name)
        elif name in now.source_bus:
            found[now.source_bus[name]].append(name)
    inlets = {}
    for bus, gauges in found.items():
        ways_in = {circuit.network.branches[branch].name for branch in tree.ways_in(bus)}
        ways_in |= {name for name, at in now.source_bus.items() if at == bus}
        gauges = [name for name in gauges if name in ways_in]
        phases = [phase for name in gauges for phase in gauge_at(circuit, name).phases]
        if ways_in == set(gauges) and 0 < len(phases) == len(set(phases)) and not tree.looped[bus]:
            inlets[bus] = gauges
    return inlets
