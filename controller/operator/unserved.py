"""Why each dark load is dark, and what an operator can do about it."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import networkx as nx

from ssr.controller.demand.history import SupplyHistory
from ssr.controller.state.context import State
from ssr.controller.state.restrictions import Restriction
from ssr.formulation.plan import Plan, Unserved

REMEDIES = {
    "fault": "Repair it. An all-clear, or `reset {}`, then lets it be restored.",
    "hold": "Make sure that nobody is working there, then `release {}`.",
    "tag": "When the crew is clear, lift the tag or `release {}`.",
    "load_shed": "Wait for leave to restore. Then `release {}`, unless its own report has lifted this.",
    "hot_line": "Have the hot-line tag on {} taken off.",
    "local_control": "Have {} put back in remote control.",
    "unknown_device": "Mend the telemetry of {}, or enter a switch's position with `position`.",
    "given_up": "Have {0} looked at, then `reset {0}`.",
    "lockout": "Have {0} looked at, then `reset {0}`.",
    "reclosing": "Wait up to a minute for {} to close or lock out.",
    "indicator": "Wait for the next report of {}. If none comes, check its telemetry.",
    "spare": "To have it energised, `release {}`.",
    "crew": "Send a crew, and enter each move with `position`.",
    "no_path": "Wait for a source to come back, or switch by hand.",
    "rating": "Wait for load to fall, or move other load off that path.",
    "voltage": "Wait for load to fall, or support the voltage on that path.",
    "protection": "Change the relay's settings and the site file's, or switch by hand.",
    "capacity": "Make more generation or stored energy available, or wait for the grid.",
    "awaiting_approval": "Read the plan, then `approve {}`.",
    "rejected": "Switch by hand. The plan is offered again when something changes.",
    "mode_off": "Set the mode to advisory or automatic.",
    "halted": "See the alarms.",
    "in_progress": "Wait.",
}
"""By kind of reason. Each names the element that an operator would."""

_OF_UNITS = [
    "capacity",
    "energy",
    "reactive",
    "unbalance",
    "load_step",
    "ramp",
    "minimum",
    "reserve",
    "precedence",
]
_LIMITS = {
    "rating": ("rating", "A rating would be passed"),
    "voltage": ("voltage", "The voltage would be out of limits"),
    "protection": ("protection", "Protection would not cover it"),
    **dict.fromkeys(_OF_UNITS, ("capacity", "The sources lack the capacity")),
    "manual": ("crew", "It needs a crew"),
    "no_path": ("no_path", "No source can reach it"),
    "check": ("no_path", "No step to it passes the power flow"),
}
_LEADS = {
    "hold": "On hold",
    "tag": "Under a tag",
    "load_shed": "Held for load shed",
    "unknown_device": "A device is unknown",
}
_GRAVITY = {"fault": 1000, "no_path": 100, "crew": 5}
"""Of the obstacles on a path; any other is 10. The path of least gravity is the one to tell of."""
_SOURCE = -1


class Reason(NamedTuple):
    kind: str
    element: str
    text: str


@dataclass(frozen=True)
class Group:
    kind: str
    reason: str
    remedy: str
    kw: float
    blocks: tuple[str, ...]

    def to_json(self) -> dict[str, Any]:
        words = {"kind": self.kind, "reason": self.reason, "remedy": self.remedy}
        return {**words, "kw": round(self.kw, 3), "blocks": list(self.blocks)}


def unserved(
    state: State, supply: SupplyHistory, plan: Plan | None, otherwise: Reason, heard: bool
) -> tuple[Group, ...]:
    """`otherwise` is the reason for load that nothing bars, and that the plan does not leave out.

    Until the field has been `heard`, it is the reason for all.
    """
    explainer = _Explainer(state, supply.fuse_of, {left.load: left for left in plan.unserved} if plan else {})
    loads: dict[tuple[str, str], list[tuple[float, str, str]]] = defaultdict(list)
    for load, kw in supply.unserved():
        kind, element, text = (explainer.reason(load) if heard else None) or otherwise
        loads[kind, element].append((kw, text, load))
    groups = [
        Group(
            kind,
            f"{max(each)[1]}.",
            REMEDIES[kind].format(element),
            sum(kw for kw, _, _ in each),
            tuple(state.grid.names(state.grid.blocks(load for _, _, load in each))),
        )
        for (kind, element), each in loads.items()
    ]
    return tuple(
        sorted((group for group in groups if group.kw > 0), key=lambda group: (-group.kw, group.reason))
    )


def _of_block(why: Restriction) -> Reason:
    return Reason(why.kind, why.element, f"{_LEADS.get(why.kind, 'Held')}: {why.text}")


def _of_device(why: Restriction) -> Reason:
    lead = f"{_LEADS[why.kind]}: " if why.kind in _LEADS else ""
    return Reason(why.kind, why.element, f"{lead}{why.element} is {why.text}")


class _Explainer:
    def __init__(self, state: State, fuse_of: Mapping[str, str], left_out: Mapping[str, Unserved]) -> None:
        self._state, self._grid, self._status = state, state.grid, state.status
        self._fuse_of, self._left_out = fuse_of, left_out

    def reason(self, load: str) -> Reason | None:
        status, block = self._status, self._state.feeder.block_of[load]
        if load in self._fuse_of:
            return Reason(
                "fault", self._fuse_of[load], f"A fuse has cleared the fault at {self._fuse_of[load]}"
            )
        if load in status.faults:
            return Reason("fault", load, f"A fault is reported at {load}")
        if block not in status.energised and block in self._bars:
            return self._bars[block]
        if load in status.locked and load not in status.closed:
            return _of_device(status.locked[load])
        if obstacle := self._obstacles.get(block):
            return obstacle
        if (left := self._left_out.get(load)) and left.limit in _LIMITS:
            kind, lead = _LIMITS[left.limit]
            said = (
                left.reason[:1].upper() + left.reason[1:] if kind in left.reason else f"{lead}: {left.reason}"
            )
            return Reason(kind, left.device, said)
        return None

    @cached_property
    def _bars(self) -> dict[int, Reason]:
        """The blocks that are themselves kept dead. Where there are several reasons, the last is kept."""
        grid, status, memory = self._grid, self._status, self._state.memory
        bars: dict[int, Reason] = {}
        for name in sorted(status.unknown - self._state.feeder.switchable):
            beside = grid.reach(grid.ends(name), status.closed) & status.presumed_live | set(grid.ends(name))
            bars |= dict.fromkeys(beside, Reason("unknown_device", name, f"The state of {name} is unknown"))
        for block in sorted(status.backfed):
            name = grid.names([block])[0]
            why = Reason("no_path", name, f"{name} has voltage from no known source")
            bars |= dict.fromkeys(grid.reach([block], status.closed), why)
        for name in sorted(status.closed & status.locked.keys() & self._state.feeder.switches.keys()):
            if not status.faulted.isdisjoint(grid.ends(name)):
                why = _of_device(status.locked[name])
                why = why._replace(text=f"{why.text}, so it cannot be opened to isolate the fault")
                bars |= dict.fromkeys(grid.ends(name), why)
        bars |= {block: _of_block(why) for block, why in status.held.items()}
        for zone in memory.zones:
            name = min(grid.names(grid.covered(zone.buses)), default="")
            why = Reason("fault", name, f"A fault is located in the section of {name}")
            bars |= dict.fromkeys(grid.covered(zone.buses), why)
        for name, report in memory.reported.items():
            why = Reason("fault", name, f"A fault is reported at {name}")
            bars |= dict.fromkeys(grid.covered(report.buses) & status.faulted, why)
        return {
            block: why
            for block, why in bars.items()
            if block not in status.energised or block in status.faulted
        }

    @cached_property
    def _obstacles(self) -> dict[int, Reason | None]:
        """By block: the gravest obstacle on the easiest path from a source."""
        feeder, status = self._state.feeder, self._status
        graph = nx.DiGraph()
        graph.add_node(_SOURCE)

        def add(start: int, end: int, *found: Reason | None) -> None:
            reasons = [reason for reason in (*found, self._bars.get(end)) if reason]
            weight = sum(_GRAVITY.get(reason.kind, 10) for reason in reasons)
            if weight < graph.get_edge_data(start, end, {"weight": weight + 1})["weight"]:
                graph.add_edge(start, end, weight=weight, reasons=reasons)

        for name, block in feeder.substations.items():
            lost = name not in status.substations and name not in status.unknown
            add(_SOURCE, block, Reason("no_path", name, f"{name} is lost") if lost else self._inhibit(name))
        for name, unit in feeder.units.items():
            if unit.spec.black_start and name not in status.unavailable and name not in status.faults:
                add(_SOURCE, unit.block, None if name in status.running else self._lock(name))
        for name, switch in feeder.switches.items():
            shut = None if name in status.closed else self._lock(name)
            for start, end in (switch.blocks, switch.blocks[::-1]):
                # What is live already needs no second feed.
                if end not in status.energised or name in status.closed:
                    add(start, end, shut, self._inhibit(name))
        found: dict[int, Reason | None] = {
            block: Reason("no_path", "", "No source can reach it") for block in range(len(feeder.blocks))
        }
        for block, path in nx.single_source_dijkstra_path(graph, _SOURCE).items():
            reasons = [reason for edge in pairwise(path) for reason in graph.edges[edge]["reasons"]]
            worst = max(reasons, key=lambda reason: _GRAVITY.get(reason.kind, 10), default=None)
            found[block] = worst and worst._replace(
                text=f"{worst.text}, and there is no other way to feed this"
            )
        return found

    def _inhibit(self, device: str) -> Reason | None:
        why = self._status.no_pickup.get(device)
        return why and Reason(*why)

    def _lock(self, device: str) -> Reason | None:
        if device in self._status.locked:
            return _of_device(self._status.locked[device])
        return (
            Reason("crew", device, f"Only a crew can close {device}") if device in self._grid.manual else None
        )
