"""Which voltages the limits apply to, and against what base, worked out from the windings."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import combinations, groupby

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ssr.adapters.opendss.nodes import Nodes
from ssr.adapters.opendss.windings import Winding
from ssr.formulation.arrays import Bools, Floats, Ints
from ssr.formulation.feeder.network import GROUND, Branch, Probes, Source

ROOT_3 = math.sqrt(3)
_BASE_TOLERANCE = 0.12
"""A base this near to the nameplate is the modeller's choice, as 12.47 kV is on a 13.8 kV winding."""
_ENERGISED_PU = 0.3

Pair = tuple[int, int]
Nameplate = tuple[int, float]
"""A bus, and the rated voltage to neutral of something on it."""


class Wiring:
    def __init__(
        self,
        nodes: Nodes,
        branches: Sequence[Branch],
        windings: Mapping[str, Sequence[Winding]],
        sources: Sequence[Source],
        supplying: Collection[str],
    ) -> None:
        self._nodes, self._sources, self._branches = nodes, sources, branches
        self._supply_buses = [source.bus for source in sources if source.name in supplying]
        self._series = [branch for branch in branches if branch.name not in windings]
        self._transformers = [
            (branch, windings[branch.name]) for branch in branches if branch.name in windings
        ]
        now = [node for source in sources if source.name in supplying for node in source.nodes.tolist()]
        ever = [node for source in sources for node in source.nodes.tolist()]
        self._supplied_now = self._reached(self._supply_paths(closed_only=True), now)
        self._supplied_ever = self._reached(self._supply_paths(closed_only=False), ever)
        # Of a part that only a site's generator can supply, all we know is the model's node numbers.
        self._apart = ~np.isin(nodes.bus, nodes.bus[self._supplied_ever])
        self._bus_v = np.zeros(len(nodes.buses))
        np.maximum.at(self._bus_v, nodes.bus, np.abs(nodes.v) * self._supplied_now)

    def connected(self) -> Bools:
        """By bus: whether closed branches join it to a source. OpenDSS leaves noise on the others."""
        joins = ((b.buses[0], bus) for b in self._branches if b.closed for bus in b.buses[1:])
        part = _components(len(self._nodes.buses), joins)
        return np.isin(part, part[self._supply_buses])

    def bus_bases(self, given_v: Floats, rated: Sequence[Nameplate]) -> tuple[Floats, list[str]]:
        """Line to neutral. OpenDSS picks the nearest listed base, however far, and any for a dead bus."""
        level = (branch for branch in self._series if not branch.name.startswith("autotrans."))
        joins = ((branch.buses[0], bus) for branch in level for bus in branch.buses[1:])
        zone = _components(len(given_v), joins)
        nameplate = self._nameplates(zone, rated)[zone]
        live = self._bus_v > 0
        fits = np.abs(given_v - nameplate) <= _BASE_TOLERANCE * nameplate
        nearer = np.abs(given_v - self._bus_v) < np.abs(nameplate - self._bus_v)
        kept = live & (given_v > 0) & (fits | nearer)
        zone_base = np.zeros(len(given_v))
        zone_base[zone] = np.where(nameplate > 0, nameplate, given_v)
        zone_base[zone[kept]] = given_v[kept]
        base = np.where(kept, given_v, zone_base[zone])
        notes = [
            f"bus.{self._nodes.buses[bus]}: its voltage base of {given_v[bus] * ROOT_3 / 1e3:.4g} kV "
            f"does not fit its windings; {base[bus] * ROOT_3 / 1e3:.4g} kV is used"
            for bus in np.flatnonzero(live & ~kept)
        ]
        return np.where(base > 0, base, 1.0), notes

    def probes(self, base_v: Floats) -> Probes:
        nodes, earthed = self._nodes, self._earthed() | self._apart
        phases = np.flatnonzero(self._phase_conductors(base_v, earthed))
        phases = phases[np.lexsort((nodes.phase[phases], nodes.bus[phases]))]
        pairs = [(node, GROUND) for node in phases[earthed[phases]].tolist()]
        for _, on_bus in groupby(phases[~earthed[phases]].tolist(), key=lambda node: nodes.bus[node]):
            pairs += combinations(on_bus, 2)
        plus, minus = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        # The high leg of a four-wire delta, and a corner-earthed delta, stand √3 further from the earth.
        high_leg = np.abs(np.abs(nodes.v[plus]) / base_v[plus] / ROOT_3 - 1) < 0.15
        return Probes(plus, minus, base_v[plus] * np.where((minus != GROUND) | high_leg, ROOT_3, 1.0))

    def _phase_conductors(self, base_v: Floats, earthed: Bools) -> Bools:
        nodes = self._nodes
        numbered_as_phase = nodes.phase <= 3
        energised = np.where(earthed, np.abs(nodes.v) > _ENERGISED_PU * base_v, numbered_as_phase)
        could_be_supplied = self._supplied_ever | self._apart
        return np.where(
            self._bus_v[nodes.bus] > 0, self._supplied_now & energised, could_be_supplied & numbered_as_phase
        )

    def _nameplates(self, zone: Ints, rated: Sequence[Nameplate]) -> Floats:
        """By zone: the voltage in `rated`, or else that of the winding most likely to feed it."""
        ranked = [((2, 0.0), bus, volts) for bus, volts in rated]
        for branch, windings in self._transformers:
            for bus, winding in zip(branch.buses, windings, strict=True):
                lighting = winding.to_neutral and winding.kv < 1
                ranked.append(((lighting, winding.kva), bus, winding.line_kv * 1e3 / ROOT_3))
        nameplate = np.zeros(len(zone))
        for _, bus, volts in sorted(ranked):
            nameplate[zone[bus]] = volts
        return nameplate

    def _supply_paths(self, closed_only: bool) -> Iterator[Pair]:
        """Along each conductor, and from each coil to those on the same core. A star point is no supply."""
        for branch in self._series:
            if branch.closed or not closed_only:
                yield from _conductors(branch)
        for branch, windings in self._transformers:
            if branch.closed or not closed_only:
                ends = [_coil_ends(branch, index, winding) for index, winding in enumerate(windings)]
                for core in zip(*ends, strict=True):
                    live = [node for coil in core for node in coil if node != GROUND]
                    yield from ((live[0], node) for node in live[1:])

    def _earthed(self) -> Bools:
        """By node: whether something holds its system's neutral at earth potential."""
        joins = [pair for branch in self._series for pair in _conductors(branch)]
        earths = [a if b == GROUND else b for a, b in joins if (a == GROUND) != (b == GROUND)]
        earths += [node for source in self._sources for node in source.nodes[:3].tolist()]
        for branch, windings in self._transformers:
            held = []
            for terminal, winding in zip(
                branch.nodes.reshape(len(windings), -1).tolist(), windings, strict=True
            ):
                coils = [(terminal[a], terminal[b]) for a, b in winding.coils]
                joins += coils
                ends = {node for coil in coils for node in coil}
                if GROUND in ends or (winding.earthing_impedance and winding.to_neutral):
                    held.append(ends - {GROUND})
            nodes = [node for ends in held for node in ends]
            if len(held) == len(windings) == 2:
                # Wye-wye passes the neutral's potential through, and fixes none.
                joins += ((nodes[0], node) for node in nodes[1:])
            else:
                earths += nodes
        return self._reached(joins, earths)

    def _reached(self, joins: Iterable[Pair], starts: list[int]) -> Bools:
        part = _components(len(self._nodes.v), (pair for pair in joins if GROUND not in pair))
        return np.isin(part, part[[node for node in starts if node != GROUND]])


def _conductors(branch: Branch) -> Iterable[Pair]:
    first, *others = branch.nodes.reshape(len(branch.buses), -1).tolist()
    return (pair for other in others for pair in zip(first, other, strict=True))


def _coil_ends(branch: Branch, index: int, winding: Winding) -> list[list[int]]:
    width = len(winding.node_numbers)
    terminal = branch.nodes[index * width : (index + 1) * width].tolist()
    if not winding.to_neutral:
        return [[terminal[a], terminal[b]] for a, b in winding.coils]
    if winding.phases > 1:
        return [[terminal[a]] for a, _ in winding.coils]
    return [[node for node, number in zip(terminal, winding.node_numbers, strict=True) if number <= 3]]


def _components(size: int, joins: Iterable[Pair]) -> Ints:
    a, b = np.array(list(joins), dtype=np.int64).reshape(-1, 2).T
    _, labels = connected_components(coo_array((np.ones(len(a)), (a, b)), shape=(size, size)), directed=False)
    return np.asarray(labels, dtype=np.int64)
