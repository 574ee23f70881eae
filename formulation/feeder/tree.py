"""The way that power takes from the sources to each bus, and sums along it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ssr.formulation.arrays import Bools, Floats, Ints
from ssr.formulation.feeder.circuit import Circuit


class Tree:
    """Where the network is meshed, one branch of each loop is left out of the tree."""

    def __init__(self, circuit: Circuit, conducting: Bools, source_buses: list[int]) -> None:
        self._circuit = circuit
        top = self._top = len(circuit.network.buses)
        self._links = np.flatnonzero(conducting[circuit.link_branch])
        self._ends = circuit.link_buses[self._links].T.copy()
        ends = np.vstack([circuit.link_buses[self._links], *([top, bus] for bus in source_buses)])
        graph = sp.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(top + 1, top + 1))
        before = breadth_first_order(graph, top, directed=False)[1][:top].astype(np.int64)
        self.live: Bools = before >= 0
        self.parent: Ints = np.where(self.live, before, top)
        """By bus. That of a source's bus, or of a dead one, is the number of buses."""

    @cached_property
    def far_bus(self) -> Ints:
        """By branch: the bus that it feeds. For one that is not in the tree, its last."""
        near, far = self._ends
        found = self._circuit.last_bus.copy()
        backwards = self.parent[near] == far
        found[self._circuit.link_branch[self._links[backwards]]] = near[backwards]
        return found

    @cached_property
    def _loops(self) -> list[list[int]]:
        """The buses round each loop."""
        near, far = self._ends
        chords = self.live[near] & (self.parent[near] != far) & (self.parent[far] != near)
        return [
            list(set(self.path(one)) ^ set(self.path(other)))
            for one, other in zip(near[chords].tolist(), far[chords].tolist(), strict=True)
        ]

    @cached_property
    def looped(self) -> Bools:
        """By bus: whether it has a second way to a source that avoids its parent's branch."""
        looped = np.zeros(self._top, bool)
        looped[[bus for loop in self._loops for bus in loop]] = True
        return looped

    def ways_in(self, bus: int) -> list[int]:
        """The branches between it and its parent."""
        near, far = self._ends
        joined = ((far == bus) & (near == self.parent[bus])) | ((near == bus) & (far == self.parent[bus]))
        return list(self._circuit.link_branch[self._links[joined]].tolist())

    def path(self, bus: int) -> list[int]:
        """From this bus up to its source's."""
        buses = []
        while bus != self._top:
            buses.append(bus)
            bus = int(self.parent[bus])
        return buses

    def _leaps(self, cut: Bools | None) -> list[Ints]:
        """Each bus's ancestor 1, 2, 4, … buses up, which lets a sum over any depth take few array steps."""
        leap = np.append(self.parent if cut is None else np.where(cut, self._top, self.parent), self._top)
        leaps = []
        while (leap != self._top).any():
            leaps.append(leap)
            leap = leap[leap]
        return leaps

    def below(self, values: Floats | Bools, cut: Bools | None = None) -> Floats:
        """By bus: the sum over it and all that it feeds. Nothing passes up from a bus in `cut`."""
        total = np.append(values, 0).astype(float)
        for leap in self._leaps(cut):
            total = total + np.bincount(leap, total, len(total))
        return total[:-1]

    def above(self, values: Floats | Bools, cut: Bools | None = None) -> Floats:
        """By bus: the sum over it and all that feed it, as far up as the first bus in `cut`."""
        total = np.append(values, 0).astype(float)
        for leap in self._leaps(cut):
            total = total + total[leap]
        return total[:-1]

    def nearest(self, marked: Bools, values: Floats) -> Floats:
        """By bus: the value at the first marked bus on the way up, itself included; 0 if there is none."""
        return self.above(np.where(marked, values, 0), marked)

    def supplying(self, marked: Bools) -> Bools:
        """By bus: whether power passes it on the way to a marked bus."""
        return self._with_loops(self.below(marked) > 0)

    def detours(self, other: "Tree") -> Bools:
        """By bus: whether power passes it on the way to a bus that it does not feed in `other`."""
        passed = self.rerouted(other)
        for entry in np.flatnonzero(passed & ~np.append(passed, False)[self.parent]).tolist():
            passed[list(set(self.path(entry)) - set(other.path(entry)))] = True
        return self._with_loops(passed)

    def _with_loops(self, passed: Bools) -> Bools:
        """Both sides of a loop carry some of what enters it."""
        for loop in self._loops:
            passed[loop] |= passed[loop].any()
        return passed

    def rerouted(self, other: "Tree") -> Bools:
        """By bus: whether it is live, and is fed from another neighbour than in `other`, or is dead there."""
        changed: Bools = self.live & (~other.live | (self.parent != other.parent))
        return changed

    def by_conductor(self, by_bus: Floats | Bools) -> Floats:
        """The value at the bus that each conductor's branch feeds."""
        return by_bus[self.far_bus[self._circuit.conductor_branch]].astype(float)
