"""The last check on each single command, against the latest picture. It shares no code with the planner.

Each rule returns its objection, or None. A device that is unknown, or has a command in flight, is taken
to be in whichever state is the more dangerous.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from functools import cached_property

from ssr.controller.state.feeder_status import Picture
from ssr.controller.state.topology import Grid
from ssr.formulation.plan import Action


@dataclass(frozen=True)
class Permit:
    """What a step was planned on, and what it may do."""

    basis: Picture
    expires: float
    verified: bool
    may_drop_load: bool = False
    """It clears a broken limit, or is part of an approved transfer."""
    resting: Set[str] = frozenset()
    commanded: Set[str] = frozenset()
    """The devices that it has operated so far."""


@dataclass(frozen=True)
class Case:
    """One command, and everything that it is judged by."""

    grid: Grid
    picture: Picture
    in_flight: Mapping[str, Action]
    permit: Permit
    action: Action
    now: float

    def __contains__(self, switch: object) -> bool:
        """Whether another switch may be conducting."""
        may = switch in self.picture.closed or switch in self.picture.unknown or switch in self.in_flight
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
        feeder, picture = self.grid.feeder, self.picture
        on = {*picture.substations, *picture.running, *self.in_flight}
        return [
            name
            for name in (*feeder.substations, *feeder.units)
            if (name in on or name in picture.unknown)
            and name != self.action.device
            and feeder.block_of[name] in side
        ] + self.grid.names(picture.backfed & side)

    def lost_substations(self, side: Set[int]) -> list[str]:
        substations = self.grid.feeder.substations
        return [
            name
            for name, block in substations.items()
            if block in side and name not in self.picture.substations
        ]

    def energises(self) -> set[int]:
        """The blocks that it may bring to life."""
        if self.starts("forming"):
            return self.sides[0]
        if not self.closes_switch:
            return set()
        near, far = self.sides
        blocks = (far if self.sources(near) else set()) | (near if self.sources(far) else set())
        return blocks.difference(self.picture.energised)

    def surely_fed(self) -> set[int]:
        """The blocks that stay live whatever becomes of this command and of those in flight."""
        busy = {self.action.device, *self.in_flight}
        sources = {*self.picture.substations, *self.picture.forming()} - busy
        return self.grid.reach(self.grid.blocks(sources), self.picture.closed - busy)


def keeps_faults_dead(case: Case) -> str | None:
    device = case.action.device
    if (
        case.action.action in ("close", "start")
        and device in case.picture.faults - case.grid.feeder.switches.keys()
    ):
        return f"{device} is faulted"
    if blocks := case.energises() & case.picture.faulted:
        return f"it could energise the faulted block {case.grid.names(blocks)[0]}"
    live = case.picture.faulted.intersection(case.grid.ends(device), case.picture.energised)
    if case.closes_switch and live:
        return f"it would draw on the faulted block {case.grid.names(live)[0]}"
    return None


def keeps_held_blocks_dead(case: Case) -> str | None:
    if blocks := case.energises() & case.picture.held.keys():
        return f"it could energise {case.grid.names([min(blocks)])[0]}: {case.picture.held[min(blocks)]}"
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
    if device in case.picture.locked:
        return f"it is {case.picture.locked[device]}"
    if case.action.action == "start" and device in case.picture.unavailable:
        return "it is not available"
    return None


def respects_lockout(case: Case) -> str | None:
    """It holds even with both sides dead. The fault on its supply side, if any, is another's to isolate."""
    if case.closes_switch and case.action.device in case.picture.lockouts:
        dead = (side for side in case.sides if side.isdisjoint(case.picture.energised))
        if blocks := set().union(*dead) & case.picture.faulted:
            return f"it is locked out, and not yet isolated from the fault in {case.grid.names(blocks)[0]}"
    return None


def closes_only_when_verified(case: Case) -> str | None:
    if case.action.action not in ("open", "stop") and not case.permit.verified:
        return "its step has not passed the nonlinear check"
    return None


def snapshot_still_holds(case: Case) -> str | None:
    then, now = case.permit.basis, case.picture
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
    grid, picture, device = case.grid, case.picture, case.action.device
    if case.action.action not in ("open", "stop") or case.permit.may_drop_load or device in picture.faults:
        return None
    section = set().union(*case.sides)
    troubled = section & (picture.faulted | grid.blocks(picture.faults))
    supplied = {block for block in section if block in picture.energised or block in picture.doubtful}
    if grid.kinds[device] == "load":
        return "it is being served" if supplied and not troubled else None
    if grid.kinds[device] != "switch" and picture.running.get(device) != "forming":
        return None
    # An island that feeds a lost substation backwards must let go of it, as it would of a fault.
    lost = [name for name in case.lost_substations(section) if name not in picture.unknown]
    if troubled or lost:
        return None
    dropped = supplied - _still_supplied(case)
    served = (name for name in picture.closed if name in grid.load_kw)
    if loaded := {block for block in dropped if grid.fixed_kw[block] > 0} | (grid.blocks(served) & dropped):
        return f"it would drop the load in {grid.names(loaded)[0]}"
    return None


def _still_supplied(case: Case) -> set[int]:
    """As `surely_fed`, but a doubtful block whose possible supply this leaves alone loses nothing by it."""
    picture, feeder = case.picture, case.grid.feeder
    busy = {case.action.device, *case.in_flight}
    possible = picture.unknown & {
        *feeder.substations,
        *(n for n, u in feeder.units.items() if u.spec.black_start),
    }
    sources = {*picture.substations, *picture.forming(), *possible} - busy
    reached = case.grid.reach(case.grid.blocks(sources), (picture.closed | picture.unknown) - busy)
    return case.surely_fed() | (reached & picture.doubtful)


def spaces_pickups(case: Case) -> str | None:
    if case.action.action != "close" or case.grid.kinds[case.action.device] == "capacitor":
        return None
    for end in case.grid.ends(case.action.device):
        if (source := case.picture.energised.get(end)) in case.permit.resting:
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
    closes_no_loop,
    joins_no_sources,
    feeds_no_lost_substation,
    forms_on_a_dead_bus,
    follows_on_a_live_bus,
    closes_only_when_verified,
    drops_no_served_load,
    spaces_pickups,
)


def objection(case: Case) -> tuple[Rule, str] | None:
    for rule in RULES:
        if reason := rule(case):
            return rule, reason
    return None
