"""Give a cause to each change that we did not command. What has none is held: a crew may be on it."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ssr.controller.outage.faults import Faults
from ssr.controller.outage.location import Evidence, locate
from ssr.controller.state.context import State
from ssr.controller.state.persistent import Fault, Hold
from ssr.controller.switching.commands import give_up

BLACKOUT_SHARE = 0.8
BLACKOUT_DEVICES = 3
"""No crew opens this share of an area's switches, and this many devices, at one moment."""
OUT_OF_ORDER_S = 1.0
"""The reports of one moment may be this far apart, in any order."""
SAME_SCAN_S = 0.1
"""The time stamps of one moment may be this far apart."""
LATE_REPORT_S = 60.0
"""How long the outage reports of a blackout may still be on their way."""


class Inquest:
    """One comparison of the feeder as it is with the feeder as it last settled."""

    def __init__(self, state: State, faults: Faults) -> None:
        self._state, self._faults, self._memory, self._grid = state, faults, state.memory, state.grid
        feeder, memory, picture = state.feeder, state.memory, state.picture
        self._picture = picture
        before = {name for name in feeder.switches if state.was_closed(name)}
        starting = [name for name, intent in memory.intents.items() if intent.action.mode == "forming"]
        sources = sorted(feeder.substations.keys() - (memory.lost - picture.substations))
        sources += [name for name, mode in sorted(memory.running.items()) if mode == "forming"]
        self._opened = sorted(filter(picture.is_open, before))
        # An opening that we took for our own was a trip, if its indicator has lit since.
        lit = faults.evidence(filter(picture.is_open, memory.explained), state.now).seen
        relit = [n for n in sorted(lit - before) if not picture.energised.keys() >= set(self._grid.ends(n))]
        on = {*picture.substations, *picture.running, *picture.unknown}
        self._failed = [name for name in sources if name not in on]
        self._tree = self._grid.tree(
            {name: feeder.block_of[name] for name in (*sources, *starting)},
            {*before, *picture.closed, *relit},
        )
        self._cuts = [
            feed
            for feed in (*self._failed, *self._opened, *relit, *starting)
            if feed in self._tree.enters and self._tree.enters[feed] not in picture.energised
        ]
        nested = {feed for cut in self._cuts for feed in list(self._tree.feeds_from(cut))[1:]}
        self._heads = [cut for cut in self._cuts if cut not in nested]
        self._tripped: set[str] = set()
        """The feeds through which a fault is known to have drawn current."""

    def locked_out(self) -> bool:
        """Whether protection has said that it is finished, wherever there is a sign of a fault."""
        if not self._heads or not self._picture.lockouts.issuperset(self._heads):
            return False
        lit = self._faults.evidence(self._tree.enters, self._state.now).seen
        for head in self._heads:
            lit -= {feed for feed in lit if head in self._tree.feeds_from(feed)} | {
                *self._tree.feeds_from(head)
            }
        return not lit

    def conclude(self) -> None:
        state, memory = self._state, self._memory
        lit = self._faults.evidence(state.feeder.switches, state.now).seen
        for head in self._heads:
            self._seek_fault(head)
        self._seek_fault_behind_lost_supply()
        caused = [name for name in self._opened if self._has_cause(name)]
        if caused or self._failed or not state.feeder.substations:
            memory.outage = True
        blackout = self._blacked_out()
        for name in self._opened:
            if name not in caused and (name in self._heads or not blackout.issuperset(self._grid.ends(name))):
                self._explain_or_hold(name, blackout, lit)
        self._settle_loads(blackout)
        self._settle_sources()
        self._settle_switches(blackout)
        memory.spent |= lit
        memory.closings.clear()
        memory.opened_at.clear()
        memory.surveyed = True
        state.touch()

    def _seek_fault(self, head: str) -> None:
        tree, reading = self._tree, self._state.status(head)
        ts = reading.since if reading else self._state.now
        feeds = list(tree.feeds_from(head))
        evidence = self._faults.evidence(feeds, ts)
        # A recloser that is opened by hand may show lockout too, but its indicator then says no.
        denied = {*evidence.clear, *evidence.silent}
        lockouts = self._picture.lockouts.intersection(self._opened, feeds) - denied
        closings = [name for name in feeds if name not in denied and self._closed_before(name, head)]
        if seen := {*evidence.seen, *lockouts}:
            evidence = replace(evidence, seen=seen)
            zones = {block for zone in locate(tree, head, evidence) for block in zone.blocks}
            suspects = {name for name in closings if tree.enters[name] in zones}
            self._place(head, replace(evidence, seen=seen | suspects), ts)
        elif self._faults.reported_blocks().isdisjoint(tree.below(head)):
            # A trip just after a closing condemns all that it energised, unless indicators clear a part.
            for name in closings:
                if name not in self._state.feeder.switches or not (head == name or head in self._failed):
                    continue
                if denied.intersection(tree.feeds_from(name)):
                    self._place(head, replace(evidence, seen={name}), ts)
                else:
                    self._faults.mark(tree.below(name), Fault(how="tripped", ts=ts), entered_by=name)
                    self._tripped |= {head, *tree.feeds_from(name)}

    def _closed_before(self, device: str, head: str) -> bool:
        """Whether we had just closed it. A closing that took effect after the trip did not cause that."""
        reading, tripped_at = self._state.status(device), self._memory.opened_at.get(head, math.inf)
        after = reading is not None and reading.value and reading.since > tripped_at + SAME_SCAN_S
        return device in self._memory.closings and not after

    def _place(self, head: str, evidence: Evidence, ts: float) -> None:
        self._faults.place(self._tree, head, evidence, ts)
        cuts = set(self._tree.feeds_from(head)).intersection(self._cuts)
        behind = {cut: set(self._tree.feeds_from(cut)) for cut in cuts}
        passed = {cut for cut in cuts if not evidence.seen.isdisjoint(behind[cut])}
        # One that denies the fault did not clear it, if another further on did.
        self._tripped |= {c for c in passed if c not in evidence.clear or passed & behind[c] == {c}}

    def _seek_fault_behind_lost_supply(self) -> None:
        """A supply that comes back onto a fault may trip again before it is ever reported live."""
        state, picture = self._state, self._picture
        known = {*self._tree.enters.values(), *picture.energised}
        lost = {name: state.feeder.block_of[name] for name in sorted(self._memory.lost)}
        lost = {name: block for name, block in lost.items() if block not in known}
        tree = self._grid.tree(lost, {*picture.closed, *self._opened})
        for name in filter(tree.enters.__contains__, lost):
            feeds = [feed for feed in tree.feeds_from(name) if tree.enters[feed] not in known]
            seen = self._faults.evidence(feeds, state.now).seen
            if lit := [reading for feed in seen if (reading := state.telemetry.reading(feed, "fault_seen"))]:
                ts = min(reading.since for reading in lit)
                self._faults.place(tree, name, self._faults.evidence(feeds, ts), ts)

    def _has_cause(self, switch: str) -> bool:
        """It cleared a fault, or it lets go of one, or of a source that has just failed."""
        if switch in self._tripped or switch in self._memory.excused:
            return True
        state, grid = self._state, self._grid
        opened_at = self._memory.opened_at
        by = opened_at.get(switch, math.inf) + max(state.control.settle, 1.0)
        faults = grid.blocks(name for name, fault in self._memory.faults.items() if fault.ts <= by)
        # An outage report may trail its fault, but a trip cannot be the cause of what came before it.
        first_trip = min((opened_at.get(name, -math.inf) for name in self._tripped), default=-math.inf)
        if opened_at.get(switch, math.inf) < first_trip - OUT_OF_ORDER_S:
            faults &= self._faults.reported_blocks()
        failed = (name for name in self._failed if not (now := state.status(name)) or now.since <= by)
        beside = (state.picture.faulted & faults) | grid.blocks(failed)
        behind = self._still_fed_by(switch) & faults if switch in self._cuts else set()
        return not (
            beside.isdisjoint(grid.ends(switch)) and behind.isdisjoint(self._faults.reported_blocks())
        )

    def _still_fed_by(self, switch: str) -> set[int]:
        """The blocks behind it, less those that another opening had already cut off."""
        opened_at, tree = self._memory.opened_at, self._tree
        before = opened_at.get(switch, -math.inf) - OUT_OF_ORDER_S
        earlier = (name for name in tree.feeds_from(switch) if opened_at.get(name, math.inf) < before)
        return tree.below(switch).difference(*(tree.below(name) for name in earlier if name in self._opened))

    def _blacked_out(self) -> set[int]:
        """The blocks of each area in which nearly everything has let go at once."""
        areas = [self._tree.below(head) for head in self._heads]
        # One opening is no blackout, even if it was the only switch that was closed.
        if len(self._opened) > 1 or not self._memory.surveyed:
            areas.append(set(range(len(self._state.feeder.blocks))))
        return set().union(*filter(self._has_let_go, areas))

    def _has_let_go(self, area: set[int]) -> bool:
        state, picture, grid = self._state, self._picture, self._grid
        inside = [
            name
            for name in state.feeder.switches
            if state.was_closed(name) and name not in picture.unknown and area.issuperset(grid.ends(name))
        ]
        opened = [reading for name in inside if picture.is_open(name) and (reading := state.status(name))]
        if len(opened) < max(BLACKOUT_SHARE * len(inside), 1):
            return False
        began = min(reading.since for reading in opened) - state.control.command_timeout
        shed = sum(
            state.was_closed(name) or self._memory.moved_at.get(name, -math.inf) >= began
            for name in self._loads()
            if picture.is_open(name) and grid.ends(name)[0] in area
        )
        return len(opened) + shed >= (BLACKOUT_DEVICES if self._memory.surveyed else 1)

    def _explain_or_hold(self, device: str, blackout: set[int], lit: Iterable[str]) -> None:
        state, memory = self._state, self._memory
        general = blackout.issuperset(self._grid.ends(device))
        if general and memory.outage:
            return
        dead = self._cut_off_by(device, tripped=device in self._picture.lockouts or device in lit)
        if not dead and device in state.feeder.switches:
            return
        # At a first start the outage reports may be on their way, unless we saw the switch open.
        found_open = not memory.surveyed and device not in memory.opened_at
        grace_s = LATE_REPORT_S if general else state.control.stale_after if found_open else 0.0
        memory.holds[device] = hold = Hold(
            blocks=self._grid.names(dead),
            ts=state.now,
            explain_by=state.now + grace_s,
            blackout=general,
            seen={name for name in lit if not dead.isdisjoint(self._grid.ends(name))},
        )
        state.log("hold.placed", device=device, blocks=hold.blocks)

    def _cut_off_by(self, device: str, tripped: bool) -> set[int]:
        grid, picture = self._grid, self._picture
        if device not in self._state.feeder.switches:
            return set()
        if device in self._tree.enters:
            return self._tree.below(device).difference(picture.energised)
        # It was dead already. The side that it would have fed is where a crew would work.
        # If it tripped, on a source that has since been stopped, the fault may be on either side.
        dead_ends = [end for end in grid.ends(device) if end not in picture.energised]
        if grid.normal.enters.get(device) in dead_ends and not tripped:
            dead_ends = [grid.normal.enters[device]]
        return grid.reach(dead_ends, picture.closed).difference(picture.energised)

    def _loads(self) -> list[str]:
        return [name for name in sorted(self._grid.normally_closed) if self._grid.kinds[name] == "load"]

    def _settle_loads(self, blackout: set[int]) -> None:
        state = self._state
        for name in (name for name, kind in self._grid.kinds.items() if kind == "load"):
            if state.was_closed(name) and self._picture.is_open(name):
                if name not in self._memory.faults:
                    self._explain_or_hold(name, blackout, ())
                state.accept_position(name, False)

    def _settle_sources(self) -> None:
        state, memory, picture = self._state, self._memory, self._picture
        for name in sorted(state.feeder.substations.keys() - picture.unknown):
            if name not in picture.substations and name not in memory.lost:
                memory.lost.add(name)
                memory.back_at.pop(name, None)
                memory.return_due = False
            elif name in picture.substations and name in memory.lost:
                memory.lost.remove(name)
                reading = state.status(name)
                memory.back_at[name], memory.return_due = reading.since if reading else state.now, True
        for name in sorted(state.feeder.units.keys() - picture.unknown):
            if name in picture.running:
                memory.running[name] = picture.running[name]
            elif memory.running.pop(name, None):
                self._count_trip(name)
                state.note_move(name)

    def _count_trip(self, unit: str) -> None:
        """A unit that cleared a fault did its job. Any other is started once more, and no more than once."""
        memory = self._memory
        fed = self._tree.below(unit) if unit in self._tree.enters else set()
        blameless = unit in self._tripped or not fed.isdisjoint(self._faults.reported_blocks())
        self._state.log("unit.tripped", unit=unit, on_fault=blameless)
        if not blameless:
            memory.unit_trips[unit] = memory.unit_trips.get(unit, 0) + 1
            if unit in memory.closings:
                give_up(self._state, unit, "It tripped as it started")
            elif memory.unit_trips[unit] > 1:
                give_up(self._state, unit, "It has tripped twice")

    def _settle_switches(self, blackout: set[int]) -> None:
        state, memory, picture = self._state, self._memory, self._picture
        for name in sorted(state.feeder.switches):
            closed = name in picture.closed
            if name not in picture.unknown and closed != state.was_closed(name):
                by_hand = closed or not (name in self._cuts or name in memory.holds or memory.outage)
                state.accept_position(name, closed)
                if by_hand and name in memory.abnormal:
                    memory.by_others.add(name)
                if not closed and (name not in memory.holds or name in picture.lockouts):
                    memory.explained.add(name)
        unheard = picture.unknown & self._grid.normally_closed
        memory.excused |= {name for name in unheard if blackout.issuperset(self._grid.ends(name))}
