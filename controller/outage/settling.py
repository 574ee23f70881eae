"""Notice what moves without our command, wait until protection has finished, and then have it recorded."""

import math
from collections.abc import Set

from ssr.controller.outage.causes import RECLOSING_S
from ssr.controller.outage.disturbance import Disturbance, Finding, settled_tree, sources
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.indicators import Indicators
from ssr.controller.outage.openings import Openings
from ssr.controller.state.context import State
from ssr.controller.state.persistent import without
from ssr.controller.state.positions import Positions
from ssr.controller.switching.commands import Commands

BURST_S = 0.2
"""Reports that travel together may arrive this far apart."""


class Settling:
    def __init__(
        self,
        state: State,
        positions: Positions,
        indicators: Indicators,
        openings: Openings,
        faults: Faults,
        commands: Commands,
    ) -> None:
        self._state, self._memory, self._positions = state, state.memory, positions
        self._indicators, self._openings, self._faults, self._commands = (
            indicators,
            openings,
            faults,
            commands,
        )
        self._looked = -1
        self._changes: dict[str, str] = {}
        self._stirred_at: float | None = None
        self._moved_at = -math.inf
        """When the last switch or source moved, or else when the disturbance began."""
        self._on_since: dict[str, float] = {}
        self._judged: tuple[int, bool] = (-1, False)
        self.expected: Set[str] = frozenset()
        """The manual switches that the plan asks a crew to open."""

    @property
    def busy(self) -> bool:
        return self._stirred_at is not None

    def stir(self) -> None:
        if self._stirred_at is None:
            self._moved_at = self._state.now
        self._stirred_at = self._state.now

    def has_news_of_fault(self) -> bool:
        return not self._indicators.lit().keys() <= self._lit

    def look(self) -> None:
        """Compare the feeder's status with the feeder as it last settled."""
        state = self._state
        if self._looked == state.revision:
            return
        self._indicators.follow_resets()
        self._positions.follow_lockouts()
        self._accept_the_harmless()
        moves, lit = self._moves(), self._indicators.lit()
        changes = moves | {n: f"saw a fault and {moves[n]}" if n in moves else "saw a fault" for n in lit}
        if changes != self._changes:
            if news := dict(changes.items() - self._changes.items()):
                state.news += 1
                if not self.busy:
                    state.log("disturbance.seen", changes=dict(sorted(news.items())[:20]))
            self.stir()
            if any(moved not in self._changes.get(name, "") for name, moved in moves.items()):
                self._moved_at = state.now
        self._changes = changes
        self._time_openings()
        self._looked = state.revision

    def settle(self, *, awaiting_flows: bool) -> None:
        """Only to be called once enough devices have been heard."""
        state, memory = self._state, self._memory
        waits = (opening.ts + RECLOSING_S for opening in memory.openings if opening.cause == "reclosing")
        if self._stirred_at is None:
            if memory.settled_at is None or state.now >= min(waits, default=math.inf) + BURST_S:
                self.conclude()
            self._commands.trust_closings()
            self._faults.credit_fuses()
            self._openings.follow()
            return
        control = state.control
        switching = any(i.action.action in ("open", "close") for i in self._commands.in_flight())
        gathered = state.now >= max(
            self._moved_at + control.gather, self._stirred_at + min(BURST_S, control.settle)
        )
        if gathered and not (switching or awaiting_flows):
            if self._judged[0] != state.revision:
                self._judged = state.revision, Disturbance(state, self._indicators).is_over()
            if self._judged[1] or state.now >= self._stirred_at + control.settle:
                changes = dict(sorted(self._changes.items())[:20])
                state.log(
                    "disturbance.settled", by="lockout" if self._judged[1] else "quiet", changes=changes
                )
                self.conclude()

    def stop_waiting_for(self, switch: str) -> None:
        """An operator says that it will not reclose."""
        self.conclude(settled={switch})

    def conclude(self, settled: Set[str] = frozenset()) -> None:
        """What is behind a switch that may still reclose is left as it is, and the rest carries on."""
        state, positions = self._state, self._positions
        disturbance = Disturbance(state, self._indicators)
        findings = [each.out_of_time() if each.device in settled else each for each in disturbance.findings]
        waiting = [finding for finding in findings if finding.rule.cause == "reclosing"]
        area = {block for finding in waiting for block in disturbance.area_of(finding)}
        left = {name for name in self._changes if not area.isdisjoint(state.grid.ends(name))}
        left -= {*state.feeder.substations, *disturbance.lit.keys() - self._fed_into(disturbance, area)}
        left |= {finding.device for finding in waiting}
        findings = [finding for finding in findings if finding.device not in left]
        self._openings.record(disturbance, findings, waiting)
        self._count_unit_trips(findings, left)
        moved = {name: name in state.status.closed for name in self._moves().keys() - left}
        moved = {
            name: closed for name, closed in moved.items() if state.grid.kinds[name] in ("switch", "load")
        }
        darkening = {each.device for each in findings if each.dark} & moved.keys()
        positions.take({name: moved[name] for name in darkening})
        positions.take(without(moved, *darkening), by_others=True)
        positions.settle_sources()
        self._indicators.spend(disturbance.lit.keys() - left)
        self._commands.forget_closings(but=left)
        self._memory.opened_at = {name: at for name, at in self._memory.opened_at.items() if name in left}
        self._changes = {name: change for name, change in self._changes.items() if name in left}
        self._stirred_at = None
        self._faults.credit_fuses()
        self._openings.follow()
        self.look()

    def _fed_into(self, disturbance: Disturbance, area: Set[int]) -> set[str]:
        return {feed for feed, block in disturbance.tree.enters.items() if block in area}

    def _count_unit_trips(self, findings: list[Finding], left: Set[str]) -> None:
        status, causes = self._state.status, {each.device: each.rule.cause for each in findings}
        for unit in sorted(self._memory.running.keys() - status.running.keys() - status.unknown - left):
            if unit in causes or self._state.feeder.units[unit].block in status.energised:
                self._commands.count_trip(unit, on_fault=causes.get(unit) == "fault")
            self._positions.run(unit, None)

    def _time_openings(self) -> None:
        """Each gets the time at which its sequence began. After a silence nobody knows it, so none is given.

        A recloser's shots are one sequence, with whatever opens behind it between them.
        """
        state, status, opened_at = self._state, self._state.status, self._memory.opened_at
        on = {*status.closed, *status.substations, *status.forming()}
        fresh = {}
        for name in sorted(self._on_since.keys() & self._changes.keys() - on - status.unknown):
            reading = state.reading(name)
            since = reading.since if reading else state.now
            if name not in opened_at or since > self._on_since[name] + state.moment_s:
                fresh[name] = since
        if fresh:
            tree, off = settled_tree(state, sources(state)), opened_at.keys() - on - fresh.keys()
            reclosing = off & state.feeder.switches.keys() - status.lockouts
            began = {
                n: [opened_at[f] for f in tree.above(n) if f in reclosing] for n in fresh if n in self._lit
            }
            self._memory.opened_at = {
                **opened_at,
                **{n: min([at, *began.get(n, ())]) for n, at in fresh.items()},
            }
        self._on_since = {name: each.since if (each := state.reading(name)) else state.now for name in on}

    @property
    def _lit(self) -> Set[str]:
        return {name for name, change in self._changes.items() if change.startswith("saw a fault")}

    def _moves(self) -> dict[str, str]:
        state, memory, status = self._state, self._memory, self._state.status
        moves = {}
        for name, kind in state.grid.kinds.items():
            if name in status.unknown:
                continue
            if kind in ("switch", "load") and (name in status.closed) != state.was_closed(name):
                opened = "locked out" if name in status.lockouts else "opened"
                moves[name] = "closed" if name in status.closed else opened
            elif kind == "substation" and (name in status.substations) == (name in memory.lost):
                moves[name] = "came back" if name in memory.lost else "was lost"
            elif kind == "unit" and status.running.get(name) != memory.running.get(name):
                moves[name] = f"is {status.running.get(name, 'stopped')}"
        return moves

    def _accept_the_harmless(self) -> None:
        """Take in at once whatever can be neither a fault nor a crew making a section dead."""
        state, memory, status = self._state, self._memory, self._state.status
        by_hand = (state.grid.manual | memory.entered.keys()) - status.unknown
        moved = {
            name: closed
            for name in sorted((state.feeder.switchable - status.unknown) | by_hand)
            if (closed := name in status.closed) != state.was_closed(name) and self._is_harmless(name, closed)
        }
        if moved:
            state.news += not by_hand.isdisjoint(moved)
            self._positions.take(moved, by_others=True)
        for name in sorted(state.feeder.units.keys() - status.unknown):
            was, mode = memory.running.get(name), status.running.get(name)
            dark = state.feeder.units[name].block not in status.energised
            # In a disturbance, that a unit was running is evidence on the indicators.
            at_rest = (
                not self.busy
                and was == "following"
                and mode is None
                and self._moves().keys() <= memory.running.keys()
            )
            if (was is None and mode == "following") or (dark and at_rest):
                self._positions.run(name, mode)

    def _is_harmless(self, device: str, closed: bool) -> bool:
        state, memory = self._state, self._memory
        if device in state.feeder.switches:
            # An operator's word, or the plan's, accounts for a crew's move on a dead line.
            fed = settled_tree(state, sources(state)).enters
            return (device in memory.entered or device in self.expected) and (closed or device not in fed)
        if closed or state.grid.kinds[device] == "capacitor":
            return True
        # A load's breaker may drop out with its supply.
        dead_since, reading = (
            state.builder.dead_since.get(state.feeder.block_of[device]),
            state.reading(device),
        )
        if dead_since is None or reading is None or device in memory.opened_at or device in memory.tags:
            return False
        return reading.since <= dead_since + state.control.command_timeout
