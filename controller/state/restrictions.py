"""What faults, openings, tags and inhibits forbid: blocks to energise, devices to operate, load to add."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ssr.controller.state.persistent import Cause, Memory
from ssr.controller.state.telemetry import Telemetry
from ssr.controller.state.topology import Grid

Kind = Literal[
    "fault",
    "hold",
    "tag",
    "load_shed",
    "hot_line",
    "local_control",
    "unknown_device",
    "given_up",
    "lockout",
    "reclosing",
    "indicator",
    "spare",
]


class Restriction(NamedTuple):
    kind: Kind
    element: str
    """What an operator would name, to lift it."""
    text: str


def hold_of(cause: Cause, device: str) -> Restriction:
    if cause == "load_shed":
        return Restriction("load_shed", device, f"{device} opened for load shed")
    if cause == "reclosing":
        return Restriction("reclosing", device, f"{device} may still reclose")
    return Restriction("hold", device, f"someone opened {device}")


@dataclass(frozen=True)
class Restrictions:
    grid: Grid
    telemetry: Telemetry
    memory: Memory
    closed: Set[str]
    unknown: Set[str]
    energised: Mapping[int, str]
    open_phase: Set[str]

    def faults(self) -> tuple[frozenset[str], frozenset[int]]:
        """Their names for the planner, and the blocks that they cover."""
        grid, feeder = self.grid, self.grid.feeder
        elements, faulted, named = set[str](), set[int](), set[int]()
        for element, report in self.memory.reported.items():
            covered = self._at_risk(element, report.buses)
            faulted |= covered
            if report.buses and element in feeder.block_of:
                elements.add(element)
                covered -= {feeder.block_of[element]}
            named |= set() if element in feeder.switchable else covered
        for zone in self.memory.zones:
            named |= grid.covered(zone.buses)
        return frozenset((*elements, *grid.names(named))), frozenset(faulted | named)

    def held(self, fed_by: Iterable[Mapping[int, str]]) -> dict[int, Restriction]:
        """Of several reasons, the last is kept. `fed_by` gives the substations that blocks have had."""
        grid, memory = self.grid, self.memory
        held: dict[int, Restriction] = {}

        def hold(blocks: Iterable[int], why: Restriction) -> None:
            held.update(dict.fromkeys(sorted(blocks), why))

        for block in grid.spare - grid.blocks(memory.released):
            held[block] = Restriction("spare", grid.feeder.blocks[block].name, "dead in the model")
        for switch in sorted(self.open_phase):
            hold(self._beyond(switch), Restriction("lockout", switch, f"{switch} has a phase open"))
        # A crew working live may be what tripped the supply, so its section is not fed again from any side.
        for name in sorted(memory.inhibits.keys() & grid.normal.enters.keys() & grid.feeder.switches.keys()):
            hold([grid.normal.enters[name]], Restriction("hot_line", name, f"{name} has a hot-line tag"))
        for name in sorted(name for name, inhibit in memory.inhibits.items() if inhibit == "load_shed"):
            fed = {block for each in fed_by for block, source in each.items() if source == name}
            fed = fed.union(*(grid.covered(each.dark) for each in memory.openings if each.source == name))
            hold(fed, Restriction("load_shed", name, f"{name} reports load shed"))
        for opening in memory.openings:
            for switch, buses in opening.awaited.items():
                why = Restriction("indicator", switch, f"awaiting the fault indicator of {switch}")
                hold(grid.covered(buses), why)
        for opening in (opening for opening in memory.openings if opening.held):
            hold(grid.covered(opening.dark), hold_of(opening.cause, opening.device))
        for name, tag in sorted(memory.tags.items()):
            hold(self._at_risk(name, tag.buses), Restriction("tag", name, f"tagged at {name}"))
        return held

    def no_pickup(self) -> dict[str, Restriction]:
        found = {
            name: Restriction("lockout", name, f"{name} has a phase open") for name in sorted(self.open_phase)
        }
        for name, inhibit in sorted(self.memory.inhibits.items()):
            what = "has a hot-line tag" if inhibit == "hot_line" else "reports load shed"
            found[name] = Restriction(inhibit, name, f"{name} {what}")
        return found

    def locked(self, lockouts: Set[str]) -> dict[str, Restriction]:
        grid, memory, telemetry = self.grid, self.memory, self.telemetry
        opened = {each.device: hold_of(each.cause, each.device) for each in memory.openings if each.held}
        reclosing = {
            block: each.device
            for each in memory.openings
            if each.cause == "reclosing"
            for block in grid.covered(each.dark)
        }
        locked = {}
        for name, kind in grid.kinds.items():
            why: tuple[Kind, str]
            if name in memory.tags:
                why = "tag", "tagged"
            elif name in memory.given_up:
                why = "given_up", "given up"
            elif telemetry.last(name, "local"):
                why = "local_control", "in local control"
            elif telemetry.is_bad(name, "local"):
                why = "local_control", "perhaps in local control"
            elif reclosing and not reclosing.keys().isdisjoint(grid.ends(name)):
                why = "reclosing", "behind a switch that may still reclose"
            elif name in opened and kind in ("switch", "load"):
                why = opened[name].kind, "opened by someone"
            elif name in self.unknown:
                why = "unknown_device", "of unknown state"
            elif name in memory.entered and name not in grid.manual:
                why = "unknown_device", "not reporting"
            elif name in lockouts and name not in memory.explained:
                why = "lockout", "locked out for no known fault"
            elif name in grid.feeder.remote_taps and telemetry.value(name, "tap") is None:
                why = "unknown_device", "not reporting its tap"
            elif kind == "load" and name not in grid.normally_closed and name not in memory.abnormal:
                why = "spare", "off in the model"
            else:
                continue
            locked[name] = Restriction(why[0], name, why[1])
        return locked

    def _at_risk(self, element: str, buses: frozenset[str]) -> frozenset[int]:
        """A unit has its own breaker, and so has a switchable load: open, it leaves its block clear."""
        feeder = self.grid.feeder
        apart = element in feeder.switchable and element not in self.closed and element not in self.unknown
        return frozenset() if apart or element in feeder.units else self.grid.covered(buses)

    def _beyond(self, switch: str) -> set[int]:
        """The sides of a closed switch that have no supply but through it."""
        grid, others = self.grid, self.closed - {switch}
        sources = grid.blocks({*grid.feeder.substations, *self.energised.values()})
        sides = [grid.reach([end], others) for end in grid.ends(switch)]
        unfed = [side for side in sides if sources.isdisjoint(side)]
        if len(unfed) == 2 and switch in grid.normal.enters:
            return grid.reach([grid.normal.enters[switch]], others)
        return set().union(*unfed)
