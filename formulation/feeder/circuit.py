"""A feeder's elements as flat arrays, computed once, on which the flow and the limits work."""

from copy import copy

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ssr.formulation.arrays import Bools, Complexes, Floats, Ints, Sparse
from ssr.formulation.feeder.conditions import AS_MODELLED, Conditions
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.network import GROUND

DIRECTIONS = 6
"""Leg voltages lie along six lines 30° apart: three to ground and three between phases."""


def incidence(plus: Ints, minus: Ints, nodes: int) -> Sparse:
    """The matrix that gives v[plus] − v[minus]."""
    rows = np.tile(np.arange(len(plus)), 2)
    columns = np.concatenate([plus, minus])
    signs = np.repeat([1.0, -1.0], len(plus))
    keep = columns != GROUND
    return sp.csr_array((signs[keep], (rows[keep], columns[keep])), shape=(len(plus), nodes))


def direction(voltage: Complexes) -> Ints:
    return np.rint(np.angle(voltage) / (np.pi / DIRECTIONS)).astype(np.int64) % DIRECTIONS


def totals(values: Floats, group: Ints, groups: int) -> Floats:
    return np.bincount(group, values, groups).astype(float)


def summed(values: Complexes, group: Ints, groups: int) -> Complexes:
    return np.bincount(group, values.real, groups) + 1j * np.bincount(group, values.imag, groups)


def leaky(y: Sparse) -> Sparse:
    """Give every node a negligible path to earth, so that a floating conductor leaves `y` regular."""
    return y + sp.diags_array(1e-13 * np.abs(y.diagonal()) + 1e-10)


def _joined(parts: list[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *parts])


class Circuit:
    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        network = self.network = feeder.network
        self.nodes = len(network.node_bus)
        self.node_block = feeder.bus_block[network.node_bus]
        self.probes = incidence(network.probes.plus, network.probes.minus, self.nodes)
        self.probe_block = self.node_block[network.probes.plus]
        self.probe_bus = network.node_bus[network.probes.plus]
        self.conditions = AS_MODELLED
        self._read_branches()
        self._read_shunts()
        self._read_directions()
        self._sort_power()

    def under(self, conditions: Conditions) -> "Circuit":
        """A copy with the loads' phases and power factors, and the sources' voltages, as measured."""
        measured = copy(self)
        measured.conditions = conditions
        if conditions.leg_va is not None:
            measured.leg_va = conditions.leg_va
            measured._sort_power()
        return measured

    def _read_branches(self) -> None:
        branches = self.network.branches
        sizes = np.array([len(branch.nodes) for branch in branches], np.int64)
        self.first_conductor = np.cumsum(sizes) - sizes
        self.conductor_branch = np.repeat(np.arange(len(branches)), sizes)
        nodes = _joined([branch.nodes for branch in branches])
        self.conductor_node = nodes
        self.conductors = incidence(nodes, np.full_like(nodes, GROUND), self.nodes)
        widths = sizes[self.conductor_branch]
        starts = np.concatenate([[0], np.cumsum(widths)])
        columns = np.arange(starts[-1]) - np.repeat(
            starts[:-1] - self.first_conductor[self.conductor_branch], widths
        )
        values = np.concatenate([np.zeros(0, complex), *(branch.y.ravel() for branch in branches)])
        self.primitive_y = sp.csr_array((values, columns, starts), shape=(len(nodes), len(nodes)))
        self.rating_a = np.concatenate([np.zeros(0), *(branch.rating_a for branch in branches)])
        self.branch_closed = np.array([branch.closed for branch in branches], bool)
        self.last_bus = np.array([branch.buses[-1] for branch in branches], np.int64)
        self.branch_block = self.feeder.bus_block[self.last_bus]
        links = [(i, b.buses[0], bus) for i, b in enumerate(branches) for bus in {*b.buses} - {b.buses[0]}]
        table = np.array(links, np.int64).reshape(-1, 3)
        self.link_branch, self.link_buses = table[:, 0], table[:, 1:]
        """Each pair of buses that a branch joins."""
        self._switch_branch = {name: switch.branch for name, switch in self.feeder.switches.items()}
        self._fixed = self.branch_closed.copy()
        self._fixed[list(self._switch_branch.values())] = False
        self.healthy_taps = np.array([regulator.healthy_tap for regulator in self.network.regulators], float)

    def _read_shunts(self) -> None:
        shunts = self.network.shunts
        kinds = np.array([shunt.kind for shunt in shunts], str)
        self.shunt_names = np.array([shunt.name for shunt in shunts], object)
        self.is_load: Bools = kinds == "load"
        self.is_capacitor: Bools = kinds == "capacitor"
        self.is_solar: Bools = kinds == "solar"
        self.is_generation = ~self.is_load & ~self.is_capacitor
        self.is_switchable = self.mask(self.feeder.switchable)
        self.shunt_bus = np.array([shunt.bus for shunt in shunts], np.int64)
        self.shunt_block = self.feeder.bus_block[self.shunt_bus]
        self.normally_on = np.array([shunt.closed for shunt in shunts], bool)
        kva = np.array([shunt.kva for shunt in shunts], complex)
        self.load_kw = kva.real * self.is_load
        counts = np.array([len(shunt.legs) for shunt in shunts], np.int64)
        leg = self.leg_shunt = np.repeat(np.arange(len(shunts)), counts)
        ends = _joined([shunt.legs.ravel() for shunt in shunts]).reshape(-1, 2)
        self.legs = incidence(ends[:, 0], ends[:, 1], self.nodes)
        self.leg_va = 1e3 * kva[leg] / counts[leg]
        self.leg_rated_v = np.array([shunt.rated_v for shunt in shunts], float)[leg]
        self.leg_zip_p = np.array([shunt.zip_p for shunt in shunts], float).reshape(-1, 3)[leg]
        self.leg_zip_q = np.array([shunt.zip_q for shunt in shunts], float).reshape(-1, 3)[leg]
        self.leg_band_pu = np.array([shunt.band_pu for shunt in shunts], float).reshape(-1, 2)[leg]

    def _read_directions(self) -> None:
        """Find the direction of each leg's voltage at no load.

        The direction tells which of a source's phases bear it, through any transformer between them.
        """
        network = self.network
        y = self.admittance(self.gain(self.branch_closed, self.healthy_taps))
        source_y, injected = self.source_terms({source.name for source in network.sources})
        v = splu(leaky(y + source_y).tocsc()).solve(injected)
        if network.sources:
            v *= np.exp(-1j * np.angle(network.sources[0].emf[0]))
        usual = network.node_base_v * np.exp(-2j * np.pi / 3 * (network.node_phase - 1))
        dead = np.bincount(network.node_bus, np.abs(v) > 0.5 * network.node_base_v)[network.node_bus] == 0
        self.no_load_v: Complexes = np.where(dead & (network.node_phase <= 3), usual, v)
        self.probe_direction = direction(self.probes @ self.no_load_v)
        self.leg_direction = direction(self.legs @ self.no_load_v)

    def _sort_power(self) -> None:
        shunts, on = len(self.shunt_names), (self.normally_on | self.is_switchable)[self.leg_shunt]
        cells = self.leg_shunt * DIRECTIONS + self.leg_direction
        self.kva_by_direction = summed(self.leg_va / 1e3 * on, cells, shunts * DIRECTIONS).reshape(
            -1, DIRECTIONS
        )
        self.kva: Complexes = self.kva_by_direction.sum(axis=1)
        # Power S across a voltage at angle θ adds S·exp(−2jθ) to Sa + α²Sb + αSc, for wye and delta alike.
        self.negative_kva = self.kva_by_direction @ np.exp(-2j * np.pi / DIRECTIONS * np.arange(DIRECTIONS))

    def mask(self, names: frozenset[str]) -> Bools:
        """By shunt: whether it is among `names`."""
        index = self.feeder.shunts
        chosen = np.zeros(len(self.network.shunts), bool)
        chosen[[index[name] for name in names if name in index]] = True
        return chosen

    def conducting(self, closed: frozenset[str], live: Bools) -> Bools:
        """By branch, given the switches that conduct."""
        on: Bools = self._fixed & live[self.branch_block]
        on[[self._switch_branch[name] for name in closed if name in self._switch_branch]] = True
        return on

    def gain(self, conducting: Bools, taps: Floats) -> Floats:
        """By conductor: what scales its row and column of the primitive admittance, for switch and tap."""
        gain = conducting[self.conductor_branch].astype(float)
        for regulator, tap in zip(self.network.regulators, taps, strict=True):
            ratio = (1 + regulator.step_pu * regulator.healthy_tap) / (1 + regulator.step_pu * tap)
            gain[self.first_conductor[regulator.branch] + regulator.winding] *= ratio
        return gain

    def admittance(self, gain: Floats) -> Sparse:
        ends = sp.diags_array(gain) @ self.conductors
        return ends.T @ (self.primitive_y @ ends)

    def currents(self, gain: Floats, v: Complexes) -> Complexes:
        """By conductor, into its branch."""
        amps: Complexes = gain * (self.primitive_y @ (gain * (self.conductors @ v)))
        return amps

    def source_terms(self, names: set[str] | frozenset[str]) -> tuple[Sparse, Complexes]:
        """The Norton equivalent of these of the model's sources."""
        y = sp.csr_array((self.nodes, self.nodes), dtype=complex)
        injected = np.zeros(self.nodes, complex)
        for source in self.network.sources:
            if source.name in names:
                ends = incidence(source.nodes, np.full_like(source.nodes, GROUND), self.nodes)
                y = y + ends.T @ sp.csr_array(source.y) @ ends
                injected += (
                    ends.T @ (source.y @ source.emf) * self.conditions.source_scale.get(source.name, 1)
                )
        return y, injected

    def voltage_pu(self, v: Complexes) -> Floats:
        """By probe."""
        magnitude: Floats = np.abs(self.probes @ v) / self.network.probes.base_v
        return magnitude
