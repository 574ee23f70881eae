"""The last check on each single command, against the latest status. It shares no code with the planner.

Each rule returns its objection, or None. A device that is unknown, or has a command in flight, is taken
to be in whichever state is the more dangerous.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property

from ssr.controller.state.feeder_status import FeederStatus
from ssr.controller.state.topology import Grid
from ssr.formulation.plan import Action


@dataclass(frozen=True)
class Permit:
    """What a step was planned on, and what it may do."""

    basis: FeederStatus
    expires: float
    verified: bool
    may_drop_load: bool = False
    """It clears a broken limit, or is part of an approved transfer."""
    resting: Set[str] = frozenset()
    waiting: Set[str] = frozenset()
    """The substations that have come back, and are not to take load in this step."""
    moves: Set[int] = frozenset()
    closes: Set[str] = frozenset()
    """The live blocks that it transfers, and all that it means to close."""
    commanded: Set[str] = frozenset()
    """The devices that it has operated so far."""


@dataclass(frozen=True)
class Case:
    """One command, and everything that it is judged by."""

    grid: Grid
    status: FeederStatus
    in_flight: Mapping[str, Action]
    permit: Permit
    action: Action
    now: float

    def __contains__(self, switch: object) -> bool:
        """Whether another switch may be conducting."""
        may = switch in self.status.closed or switch in self.status.unknown or switch in self.in_flight
        return may and switch != self.action.device

    @cached_property
    def sides(self) -> list[set[int]]:
        """What may be joined to each end of the device, the device itself apart."""
        return [self.grid.reach([end], self) for end in self.grid.ends(self.action.device)]

    @property
    def closes_switch(self) -> bool:
        return self.action.action == "close" and self.action.device in self.grid.feeder.switches

    def starts(self, mode: str) -> bool:
        return self.action.action == "start" and self.action.mode == mode

    def sources(self, side: Set[int]) -> list[str]:
        """Whatever may be holding voltage there. A following unit may run on for a while with no other."""
        feeder, status = self.grid.feeder, self.status
        on = {*status.substations, *status.running, *self.in_flight}
        return [
            name
            for name in (*feeder.substations, *feeder.units)
            if (name in on or name in status.unknown)
            and name != self.action.device
            and feeder.block_of[name] in side
        ] + self.grid.names(status.backfed & side)

    def lost_substations(self, side: Set[int]) -> list[str]:
        substations = self.grid.feeder.substations
        return [
            name
            for name, block in substations.items()
            if block in side and name not in self.status.substations
        ]

    def energises(self) -> set[int]:
        """The blocks that it may bring to life."""
        if self.starts("forming"):
            return self.sides[0]
        if not self.closes_switch:
            return set()
        near, far = self.sides
        blocks = (far if self.sources(near) else set()) | (near if self.sources(far) else set())
        return blocks.difference(self.status.energised)

    def surely_fed(self) -> set[int]:
        """The blocks that stay live whatever becomes of this command and of those in flight."""
        busy = {self.action.device, *self.in_flight}
        sources = {*self.status.substations, *self.status.forming()} - busy
        return self.grid.reach(self.grid.blocks(sources), self.status.closed - busy)


def keeps_faults_dead(case: Case) -> str | None:
    device = case.action.device
    if (
        case.action.action in ("close", "start")
        and device in case.status.faults - case.grid.feeder.switches.keys()
    ):
        return f"{device} is faulted"
    if blocks := case.energises() & case.status.faulted:
        return f"it could energise the faulted block {case.grid.names(blocks)[0]}"
    live = case.status.faulted.intersection(case.grid.ends(device), case.status.energised)
    if case.closes_switch and live:
        return f"it would draw on the faulted block {case.grid.names(live)[0]}"
    return None


def keeps_held_blocks_dead(case: Case) -> str | None:
    if blocks := case.energises() & case.status.held.keys():
        return f"it could energise {case.grid.names([min(blocks)])[0]}: {case.status.held[min(blocks)].text}"
    return None


def closes_no_loop(case: Case) -> str | None:
    if case.closes_switch and case.sides[0] == case.sides[1]:
        return "its two ends may already be joined"
    return None


def joins_no_sources(case: Case) -> str | None:
    if case.closes_switch and all(sources := [case.sources(side) for side in case.sides]):
        return f"it could join {sources[0][0]} to {sources[1][0]}"
    return None


def feeds_no_lost_substation(case: Case) -> str | None:
    """That would feed the grid backwards, and be out of step with it when it returns."""
    if lost := case.lost_substations(case.energises()):
        return f"it could feed {lost[0]} backwards"
    return None


def forms_on_a_dead_bus(case: Case) -> str | None:
    if case.starts("forming") and (sources := case.sources(case.sides[0])):
        return f"its bus may be live from {sources[0]}"
    return None


def follows_on_a_live_bus(case: Case) -> str | None:
    if case.starts("following") and case.grid.ends(case.action.device)[0] not in case.surely_fed():
        return "its bus is not known to be live"
    return None


def operates_only_free_devices(case: Case) -> str | None:
    device = case.action.device
    if device in case.status.locked:
        return f"it is {case.status.locked[device].text}"
    if device in case.grid.manual:
        return "only a crew can work it"
    if case.action.action == "start" and device in case.status.unavailable:
        return "it is not available"
    return None


def respects_lockout(case: Case) -> str | None:
    """It holds even with both sides dead. The fault on its supply side, if any, is another's to isolate."""
    if case.closes_switch and case.action.device in case.status.lockouts:
        dead = (side for side in case.sides if side.isdisjoint(case.status.energised))
        if blocks := set().union(*dead) & case.status.faulted:
            return f"it is locked out, and not yet isolated from the fault in {case.grid.names(blocks)[0]}"
    return None


def closes_only_when_verified(case: Case) -> str | None:
    if case.action.action not in ("open", "stop") and not case.permit.verified:
        return "its step has not passed the nonlinear check"
    return None


def snapshot_still_holds(case: Case) -> str | None:
    then, now = case.permit.basis, case.status
    if inhibits := now.no_pickup.keys() - then.no_pickup.keys():
        return f"{now.no_pickup[min(inhibits)].text} since the snapshot"
    if news := (now.faults - then.faults) | (now.tags - then.tags):
        return f"{min(news)} has been faulted or tagged since the snapshot"
    units = {name for name, _ in now.running.items() ^ then.running.items()}
    moved = (now.closed ^ then.closed) | (now.substations ^ then.substations) | units
    if moved := moved - now.unknown - case.permit.commanded:
        return f"{min(moved)} has changed since the snapshot"
    # Doubt holds only its own neighbourhood, and a load that has fallen silent endangers nobody.
    for name in sorted(now.unknown - then.unknown - case.grid.feeder.switchable):
        if any(end in side for end in case.grid.ends(name) for side in case.sides):
            return f"{name} has become unknown since the snapshot"
    return None


def snapshot_has_not_expired(case: Case) -> str | None:
    return "its snapshot has expired" if case.now > case.permit.expires else None


def drops_no_served_load(case: Case) -> str | None:
    grid, status, device = case.grid, case.status, case.action.device
    if case.action.action not in ("open", "stop") or case.permit.may_drop_load or device in status.faults:
        return None
    section = set().union(*case.sides)
    troubled = section & (status.faulted | grid.blocks(status.faults))
    supplied = {block for block in section if block in status.energised or block in status.presumed_live}
    if grid.kinds[device] == "load":
        return "it is being served" if supplied and not troubled else None
    if grid.kinds[device] != "switch" and status.running.get(device) != "forming":
        return None
    # An island that feeds a lost substation backwards must let go of it, as it would of a fault.
    lost = [name for name in case.lost_substations(section) if name not in status.unknown]
    if troubled or lost:
        return None
    dropped = supplied - _still_supplied(case) - case.permit.moves
    served = (name for name in status.closed if name in grid.load_kw)
    if loaded := {block for block in dropped if grid.fixed_kw[block] > 0} | (grid.blocks(served) & dropped):
        return f"it would drop the load in {grid.names(loaded)[0]}"
    return None


def _still_supplied(case: Case) -> set[int]:
    """As `surely_fed`, but a doubtful block whose possible supply this leaves alone loses nothing by it."""
    status, feeder = case.status, case.grid.feeder
    busy = {case.action.device, *case.in_flight}
    possible = status.unknown & {
        *feeder.substations,
        *(n for n, u in feeder.units.items() if u.spec.black_start),
    }
    sources = {*status.substations, *status.forming(), *possible} - busy
    reached = case.grid.reach(case.grid.blocks(sources), (status.closed | status.unknown) - busy)
    return case.surely_fed() | (reached & status.presumed_live)


def _cuts_off(case: Case) -> set[int]:
    """The blocks whose supply this opening may take away."""
    supplied = {block for side in case.sides for block in side if not case.status.is_dark(block)}
    return supplied - _still_supplied(case)


def moves_live_load_only_with_a_way_back(case: Case) -> str | None:
    """Once dark, a section that is tagged, held or being worked live could not be brought back."""
    grid, status = case.grid, case.status
    if case.action.action != "open" or not (
        moved := case.permit.moves and case.permit.moves & _cuts_off(case)
    ):
        return None
    if not (grid.feeder.site.control.live_transfers or case.permit.may_drop_load):
        return "the site does not allow live transfers"
    if held := moved & status.held.keys():
        return f"it would interrupt {grid.names([min(held)])[0]}: {status.held[min(held)].text}"
    tree = grid.tree({name: grid.ends(name)[0] for name in sorted(status.substations)}, status.closed)
    for name in sorted(status.no_pickup.keys() & tree.enters.keys()):
        if not moved.isdisjoint(tree.below(name)):
            return f"it would interrupt a section, and {status.no_pickup[name].text}"
    free = case.permit.closes - status.locked.keys() - status.no_pickup.keys()
    if not any(end in moved for name in free & grid.feeder.switches.keys() for end in grid.ends(name)):
        return "no switch is free to feed again what it would interrupt"
    return None


def breaks_no_current_with_a_dead_break(case: Case) -> str | None:
    grid, status, switch = case.grid, case.status, case.grid.feeder.switches.get(case.action.device)
    if switch is None or not switch.dead_break:
        return None
    if case.closes_switch:
        beyond = case.energises()
    else:
        # A closed loop carries current too, and so may a section that an unknown switch feeds.
        near, far = (bool(case.sources(side)) for side in case.sides)
        if near and far:
            return "it may carry current between its two live sides"
        beyond = case.sides[1] if near else case.sides[0] if far else set()
    shunts = (
        grid.feeder.network.shunts[i].name for block in beyond for i in grid.feeder.blocks[block].shunts
    )
    if drawing := [name for name in shunts if name not in grid.feeder.switchable or not status.is_open(name)]:
        return f"it may move only with no current, and would carry that of {min(drawing)}"
    return None


def adds_no_inhibited_load(case: Case) -> str | None:
    grid, status, device = case.grid, case.status, case.action.device
    inhibits = {name: why.text for name, why in status.no_pickup.items()}
    inhibits |= {name: f"{name} has only just come back" for name in case.permit.waiting}
    if not inhibits or grid.kinds[device] == "capacitor":
        return None
    added = case.energises()
    if case.action.action == "close" and grid.kinds[device] == "load":
        added = set(grid.ends(device))
    section = set().union(*case.sides)
    sources = {name: grid.ends(name)[0] for name in case.sources(section) if name in grid.kinds}
    sources = dict(sorted(sources.items(), key=lambda each: status.running.get(each[0]) == "following"))
    root = {device: grid.ends(device)[0]} if case.starts("forming") else sources
    tree = grid.tree(root, status.closed | status.unknown | {device, *case.in_flight})
    for name in sorted(inhibits.keys() & tree.enters.keys()):
        if not added.isdisjoint(tree.below(name)):
            return f"it would add load, and {inhibits[name]}"
    return None


def spaces_pickups(case: Case) -> str | None:
    if case.action.action != "close" or case.grid.kinds[case.action.device] == "capacitor":
        return None
    for end in case.grid.ends(case.action.device):
        if (source := case.status.energised.get(end)) in case.permit.resting:
            return f"{source} took a pickup less than a step ago"
    return None


Rule = Callable[[Case], str | None]

FRESHNESS: tuple[Rule, ...] = (snapshot_still_holds, snapshot_has_not_expired)
"""An objection from these is no mark against the plan: a new snapshot answers it."""

RULES: tuple[Rule, ...] = (
    *FRESHNESS,
    operates_only_free_devices,
    respects_lockout,
    keeps_faults_dead,
    keeps_held_blocks_dead,
    adds_no_inhibited_load,
    closes_no_loop,
    joins_no_sources,
    feeds_no_lost_substation,
    forms_on_a_dead_bus,
    follows_on_a_live_bus,
    closes_only_when_verified,
    drops_no_served_load,
    moves_live_load_only_with_a_way_back,
    breaks_no_current_with_a_dead_break,
    spaces_pickups,
)


def objection(case: Case) -> tuple[Rule, str] | None:
    for rule in RULES:
        if reason := rule(case):
            return rule, reason
    return None
