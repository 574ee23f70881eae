"""Wait until protection has finished with a disturbance, and then have its openings recorded."""

import math
from collections.abc import Set

from ssr.controller.outage.causes import RECLOSING_S
from ssr.controller.outage.changes import Changes
from ssr.controller.outage.disturbance import Disturbance
from ssr.controller.outage.evidence import Finding, gather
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
        commands: Commands,
    ) -> None:
        self._state, self._memory, self._positions = state, state.memory, positions
        self._indicators, self._openings, self._commands = indicators, openings, commands
        self.changes = Changes(state, positions)
        self._looked = -1
        self._moves: dict[str, str] = {}
        self._lit: Set[str] = frozenset()
        self._stirred_at: float | None = None
        self._moved_at = -math.inf
        """When the last switch or source moved, or else when the disturbance began."""
        self._locked_out: tuple[int, bool] = (-1, False)

    @property
    def busy(self) -> bool:
        return self._stirred_at is not None

    def stir(self) -> None:
        if self._stirred_at is None:
            self._moved_at = self._state.now
        self._stirred_at = self._state.now

    def has_news_of_fault(self) -> bool:
        return not self._memory.lit.keys() <= self._lit

    def look(self) -> None:
        state = self._state
        if self._looked == state.revision:
            return
        self._positions.follow_lockouts()
        self.changes.accept_the_harmless(in_disturbance=self.busy)
        moves, lit = self.changes.moves(), self._memory.lit.keys()
        # A move stands while its device is unknown, or a link that flaps would never let the feeder settle.
        moves |= {name: move for name, move in self._moves.items() if name in state.status.unknown}
        self.changes.time_openings({*moves, *self._moves}, lit)
        if (moves, lit) != (self._moves, self._lit):
            moved, newly_lit = dict(moves.items() - self._moves.items()), lit - self._lit
            if (moved or newly_lit) and not self.busy:
                state.log("disturbance.seen", changes=_in_words(moved, newly_lit))
            state.news += bool(moved or newly_lit)
            self.stir()
            self._moved_at = state.now if moved else self._moved_at
            self._moves, self._lit = moves, lit
        self._looked = state.revision

    def settle(self) -> None:
        """Only to be called once enough has been heard."""
        state, control = self._state, self._state.control
        if self._stirred_at is None:
            reclosing = [each.ts for each in self._memory.openings if each.cause == "reclosing"]
            if self._memory.settled_at is None or state.now > min(reclosing, default=math.inf) + RECLOSING_S:
                self.conclude()
            self._commands.trust_closings()
            self._openings.follow()
            return
        quiet_s = state.now - self._stirred_at
        switching = any(intent.action.action in ("open", "close") for intent in self._commands.in_flight())
        if switching or state.now < self._moved_at + control.gather or quiet_s < min(BURST_S, control.settle):
            return
        if self._locked_out[0] != state.revision:
            self._locked_out = state.revision, self._protection_has_finished()
        if self._locked_out[1] or quiet_s >= control.settle:
            by = "lockout" if self._locked_out[1] else "quiet"
            state.log("disturbance.settled", by=by, changes=_in_words(self._moves, self._lit))
            self.conclude()

    def conclude(self, finished: Set[str] = frozenset()) -> None:
        """What is behind a switch that may still reclose is left as it is, and the rest carries on.

        `finished` names those that an operator says will not.
        """
        state, positions = self._state, self._positions
        disturbance, findings = self._examine()
        findings = [each.out_of_time() if each.device in finished else each for each in findings]
        waiting = {
            each: disturbance.area_around(each.device) for each in findings if each.rule.cause == "reclosing"
        }
        left = self._within(disturbance, {block for area in waiting.values() for block in area})
        findings = [finding for finding in findings if finding.device not in left]
        self._openings.record(findings, waiting, disturbance.late)
        self._count_unit_trips(findings, left)
        switched = (
            name
            for name in self.changes.moves().keys() - left
            if state.grid.kinds[name] in ("switch", "load")
        )
        moved = {name: name in state.status.closed for name in switched}
        darkening = {each.device for each in findings if each.dark} & moved.keys()
        positions.take(dict.fromkeys(darkening, False))
        positions.take(without(moved, *darkening), by_others=True)
        positions.settle_sources()
        self._indicators.spend(self._lit - left)
        self._commands.forget_closings(but=left)
        self.changes.forget_openings(but=left)
        self._moves = {name: move for name, move in self._moves.items() if name in left}
        self._lit, self._stirred_at = self._lit & left, None
        self._openings.follow()
        self.look()

    def _examine(self) -> tuple[Disturbance, list[Finding]]:
        disturbance = Disturbance(self._state)
        return disturbance, gather(self._state, disturbance, self._indicators)

    def _protection_has_finished(self) -> bool:
        """Whether it has said so, by a lockout, wherever there is a sign of a fault."""
        disturbance, findings = self._examine()
        heads, tree = [each for each in findings if each.device in disturbance.heads], disturbance.tree
        if not all(head.evidence.lockout and head.rule.cause != "unknown" for head in heads):
            return False
        accounted = {name for lit in disturbance.late.values() for name in lit}
        accounted.update(*map(tree.above, disturbance.heads), *map(tree.feeds_from, disturbance.heads))
        strays = (name for name in disturbance.lit.keys() - accounted)
        return bool(accounted) and all(self._indicators.points_back(tree, name) for name in strays)

    def _within(self, disturbance: Disturbance, area: Set[int]) -> set[str]:
        """The devices and indicators that lie in it, or lead into it."""
        state, enters = self._state, disturbance.tree.enters
        changed = {*self._moves, *self._lit} - state.feeder.substations.keys()
        return {n for n in changed if (enters[n] if n in enters else state.grid.ends(n)[-1]) in area}

    def _count_unit_trips(self, findings: list[Finding], left: Set[str]) -> None:
        status, causes = self._state.status, {each.device: each.rule.cause for each in findings}
        for unit in sorted(self._memory.running.keys() - status.running.keys() - status.unknown - left):
            if unit in causes or self._state.feeder.units[unit].block in status.energised:
                self._commands.count_trip(unit, on_fault=causes.get(unit) == "fault")
            self._positions.run(unit, None)


def _in_words(moves: dict[str, str], lit: Set[str]) -> dict[str, str]:
    seen = {name: f"saw a fault and {moves[name]}" if name in moves else "saw a fault" for name in lit}
    return dict(sorted((moves | seen).items())[:20])
