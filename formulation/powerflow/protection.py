"""Whether each relay still sees a fault at the far end of what it protects, and does not trip on load."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssr.formulation.arrays import Bools, Floats, Ints
from ssr.formulation.feeder.circuit import Circuit
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.feeder.network import GROUND, Relay
from ssr.formulation.powerflow.faults import FaultCurrent, FaultStudy
from ssr.formulation.powerflow.loading import Loading
from ssr.formulation.powerflow.violation import Violation
from ssr.formulation.state.operating_point import OperatingPoint, Solved
from ssr.formulation.state.operating_state import State
from ssr.formulation.state.snapshot import Snapshot
from ssr.formulation.state.topology import normal_closed

ENDS_TRIED = 3
"""Of the far ends of a block, the number that are solved exactly for each kind of fault."""
SAME_SHARE = 0.01
"""A shortfall is made worse only by more than this: a tap moves the fault current by as much."""
SAME_LEVEL = 0.2
"""Voltage bases within this share of each other are one level."""


@dataclass(frozen=True, slots=True)
class Reach:
    """How well a relay sees the weakest fault that it is the first to protect against."""

    relay: str
    block: int
    bus: str
    fault: str
    """`ground` or `phase`."""
    fault_a: float
    pickup_a: float
    """For that kind of fault."""
    load_a: float
    """Through the relay, on its heaviest phase."""
    phase_pickup_a: float
    needed: float
    """The site's `limits.relay_reach`."""

    @property
    def ratio(self) -> float:
        return self.fault_a / self.pickup_a

    @property
    def short(self) -> bool:
        return self.ratio < self.needed

    def __str__(self) -> str:
        return (
            f"{self.relay} sees {self.fault_a:,.0f} A for a {self.fault} fault at {self.bus}, "
            f"{self.ratio:.2f} times its pickup of {self.pickup_a:,.0f} A; "
            f"its load is {self.load_a:,.0f} A against {self.phase_pickup_a:,.0f} A"
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "relay": self.relay,
            "bus": self.bus,
            "fault": self.fault,
            "fault_a": round(self.fault_a, 1),
            "pickup_a": self.pickup_a,
            "reach": round(self.ratio, 3),
            "load_a": round(self.load_a, 1),
            "phase_pickup_a": self.phase_pickup_a,
        }


class Protection:
    def __init__(self, circuit: Circuit, model: Loading) -> None:
        self._circuit, self._model, self._study = circuit, model, FaultStudy(circuit)
        self.relays = circuit.feeder.relays
        self._conductors = [self._phase_conductors(relay) for relay in self.relays]

    def _phase_conductors(self, relay: Relay) -> Ints:
        circuit, branch = self._circuit, self._circuit.network.branches[relay.monitored]
        own = np.arange(len(branch.nodes)).reshape(len(branch.buses), -1)[relay.terminal]
        nodes = branch.nodes[own]
        own = own[(nodes != GROUND) & (circuit.network.node_phase[nodes] <= 3)]
        return np.asarray(circuit.first_conductor[relay.monitored] + own)

    def trips(self, now: Loading, loaded: Bools, spare_a: Floats | None, *before: Loading) -> list[Violation]:
        """The relays that the load added through the buses in `loaded` would trip.

        One that is over its pickup in a state `before` has a wrong setting in the model, and is held to that.
        """
        found = []
        for relay, conductors in zip(self.relays, self._conductors, strict=True):
            if not loaded[now.tree.far_bus[relay.monitored]]:
                continue
            heaviest = int(conductors[now.amps[conductors].argmax()])
            grown = 1 if spare_a is None else 1 + spare_a[heaviest] / max(now.amps[heaviest], 1e-9)
            known = np.max([_carried(state, conductors) for state in before], axis=0)
            pickups = np.array([relay.pickup_a, relay.ground_pickup_a or np.inf])
            limits = np.where(known > pickups, known * (1 + SAME_SHARE), pickups / grown)
            block = int(self._circuit.branch_block[relay.monitored])
            found += [
                Violation("pickup", relay.name, float(amps), float(limit), block, heaviest)
                for amps, limit in zip(_carried(now, conductors), limits, strict=True)
                if amps > limit
            ]
        return found

    def blind(self, point: OperatingPoint, solved: Solved, now: Loading, buses: Bools) -> list[Violation]:
        """The blocks among these buses that are out of reach, and more so than on the healthy feeder."""
        found = []
        for reach in self.reaches(point, solved, now, buses):
            if reach.short:
                needed = min(reach.needed, self._healthy_ratio.get(reach.block, np.inf) * (1 - SAME_SHARE))
                if reach.ratio < needed:
                    amps = needed * reach.pickup_a
                    found.append(Violation("reach", reach.relay, reach.fault_a, amps, reach.block))
        return found

    def reaches(self, point: OperatingPoint, solved: Solved, now: Loading, buses: Bools) -> list[Reach]:
        """For each relay, and each block that it protects among these buses."""
        ends = self._far_ends(now, buses)
        currents = self._study.currents(point, solved, now, list(ends)) if ends else []
        found = [
            max((self._reach(number, bus, current, now) for number in numbers), key=lambda reach: reach.ratio)
            for (bus, numbers), current in zip(ends.items(), currents, strict=True)
        ]
        weakest = {(r.relay, r.block): r for r in sorted(found, key=lambda reach: -reach.ratio)}
        return [reach for reach in weakest.values() if np.isfinite(reach.fault_a)]

    def _far_ends(self, now: Loading, buses: Bools) -> dict[int, list[int]]:
        """The buses where a fault may be weakest, each with the relays nearest above it.

        The weakest bus moves with the direction of feed. What lies behind a transformer to another voltage is
        left to that transformer's own protection.
        """
        circuit, tree = self._circuit, now.tree
        feeding: dict[int, list[int]] = {}
        for number, relay in enumerate(self.relays):
            if now.conducting[relay.branch]:
                feeding.setdefault(int(tree.far_bus[relay.branch]), []).append(number)
        heads = now.at_buses(feeding)
        head = tree.nearest(heads, np.arange(1, len(heads) + 1, dtype=float)).astype(np.int64) - 1
        base_v = np.zeros(len(heads))
        base_v[circuit.network.node_bus] = circuit.network.node_base_v
        stepped = np.abs(np.append(base_v, 0)[tree.parent] - base_v) > SAME_LEVEL * base_v
        covered = (
            buses & (head >= 0) & (tree.above(stepped & ~heads, heads) == 0) & np.isfinite(now.lowest_pu)
        )
        to_ground, between = self._study.distances(now)
        several = np.bincount(circuit.probe_bus, minlength=len(heads)) > 1
        several[circuit.probe_bus[circuit.network.probes.minus != GROUND]] = True
        zone = head * len(circuit.feeder.blocks) + circuit.feeder.bus_block
        ends = [*_furthest(now, zone, covered, to_ground), *_furthest(now, zone, covered & several, between)]
        return {bus: feeding[head[bus]] for bus in ends}

    def _reach(self, number: int, bus: int, current: FaultCurrent, now: Loading) -> Reach:
        relay, feeder = self.relays[number], self._circuit.feeder
        ground_pickup_a = min(relay.pickup_a, relay.ground_pickup_a or np.inf)
        faults = (("ground", current.ground_a, ground_pickup_a), ("phase", current.phase_a, relay.pickup_a))
        kind, fault_a, pickup_a = min(faults, key=lambda fault: fault[1] / fault[2])
        return Reach(
            relay=relay.name,
            block=int(feeder.bus_block[bus]),
            bus=f"bus.{feeder.network.buses[bus]}",
            fault=kind,
            fault_a=fault_a,
            pickup_a=pickup_a,
            load_a=float(now.amps[self._conductors[number]].max()),
            phase_pickup_a=relay.pickup_a,
            needed=feeder.site.limits.relay_reach,
        )

    @cached_property
    def healthy(self) -> list[Reach]:
        circuit, feeder = self._circuit, self._circuit.feeder
        normal = Snapshot(frozenset(), frozenset(feeder.substations))
        point = State(circuit, Snapshot(normal_closed(feeder, normal), normal.live_substations)).point
        solved = Solved(self._model.v, circuit.healthy_taps, point.scale * circuit.normally_on, {})
        return self.reaches(point, solved, self._model, self._model.on_grid)

    @cached_property
    def _healthy_ratio(self) -> dict[int, float]:
        return {reach.block: reach.ratio for reach in sorted(self.healthy, key=lambda reach: -reach.ratio)}


def _furthest(now: Loading, zone: Ints, among: Bools, distance: Floats) -> list[int]:
    """The few furthest ends of each zone."""
    parent = now.tree.parent
    inner = parent[among & (np.append(zone, -1)[parent] == zone)]
    ends = np.setdiff1d(np.flatnonzero(among), inner)
    chosen: dict[int, list[int]] = {}
    for bus in ends[np.argsort(-distance[ends], kind="stable")].tolist():
        chosen.setdefault(zone[bus], []).append(bus)
    return [bus for buses in chosen.values() for bus in buses[:ENDS_TRIED]]


def _carried(state: Loading, conductors: Ints) -> tuple[float, float]:
    """What the phase elements see, and the ground element. On fewer than three phases it sees no load."""
    currents = state.currents[conductors]
    return float(np.abs(currents).max()), float(abs(currents.sum())) * (len(conductors) == 3)


def by_relay(reaches: list[Reach]) -> tuple[Reach, ...]:
    """The weakest of each relay, the weakest first."""
    weakest = {reach.relay: reach for reach in sorted(reaches, key=lambda reach: -reach.ratio)}
    return tuple(sorted(weakest.values(), key=lambda reach: reach.ratio))


def healthy_reach(feeder: Feeder) -> list[Reach]:
    """Each relay's reach on the healthy feeder."""
    if not feeder.relays:
        return []
    circuit = Circuit(feeder)
    return list(by_relay(Protection(circuit, Loading.of_model(circuit)).healthy))
