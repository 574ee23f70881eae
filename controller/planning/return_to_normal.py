"""The beginning and end of an outage, and the return to the normal configuration."""

import math

from ssr.controller.state.context import State
from ssr.controller.state.positions import Positions
from ssr.controller.switching.commands import Commands


class Return:
    def __init__(self, state: State, positions: Positions, commands: Commands) -> None:
        self._state, self._memory, self._positions, self._commands = state, state.memory, positions, commands
        self._news, self._followed = state.news, -1
        self._causes = self._standing()
        self.asked = False
        """Whether an operator asked for this return, which then does not wait for a substation."""

    def obstacle(self) -> str | None:
        """Why a return may not begin now."""
        self._follow_causes()
        if not self._is_abnormal():
            return "the feeder is already in its normal configuration"
        if not self._state.status.substations:
            return "no substation is known to be live"
        if not self._memory.return_due and self._causes:
            cause = min(self._causes)
            return f"{cause} is still {'lost' if cause in self._memory.lost else 'faulted'}"
        return None

    def proving(self) -> dict[str, float]:
        """The substations that have come back and may take no load yet, each with when it may."""
        state = self._state
        ends = ((name, at + state.control.return_after) for name, at in self._memory.back_at.items())
        return {name: end for name, end in ends if end > state.now and not self.asked}

    def begin(self, by: str) -> None:
        self._memory.returning = self._memory.outage = True
        self._news, self.asked = self._state.news, by == "operator"
        self._state.log("return.started", by=by)

    def end(self, reason: str) -> None:
        if self._memory.returning:
            self._memory.returning = self.asked = False
            self._state.log("return.ended", reason=reason)

    def give_up(self, reason: str) -> None:
        """It does not begin again by itself."""
        if self._memory.returning and self._state.control.auto_return:
            self._memory.return_due = False
        self.end(reason)

    def follow(self, *, at_rest: bool, may_begin: bool) -> bool:
        """Return whether the goal has changed."""
        state, memory = self._state, self._memory
        was = memory.returning
        if at_rest and self._followed != state.revision:
            self._follow_causes()
            if not memory.outage and (self._causes or not state.feeder.substations or self._left_dark()):
                self._positions.adopt()
                memory.outage = True
            self._followed = state.revision
        if was and self._news != state.news:
            self.end("the feeder has been disturbed, faulted or tagged")
        due = memory.return_due and state.control.auto_return and may_begin and not was
        if due and not self.proving() and not self.obstacle():
            self.begin("auto_return")
        return memory.returning != was

    def step_taken(self) -> None:
        """Relief of an overload begins an outage too, which lasts until the load is back."""
        if not self._memory.outage:
            self._positions.adopt()
            self._memory.outage = True

    def nothing_left(self, reason: str) -> None:
        """The planner has found nothing to do, now or later."""
        state, memory = self._state, self._memory
        if memory.returning:
            if self._is_abnormal():
                # What a tag or a stuck switch has left undone, an operator may ask for again.
                self.give_up(f"it can go no further: {reason or 'see the plan'}")
            else:
                self.end("complete")
                memory.return_due = False
                self._positions.forget_comebacks(before=math.inf)
        ours = state.status.forming() or memory.started & memory.running.keys()
        if memory.outage and not (self._causes or ours or self._left_dark()):
            memory.outage = not state.feeder.substations
            memory.return_due &= self._is_abnormal()
            if not self._is_abnormal():
                self._positions.forget_comebacks(before=state.now - state.control.return_after)
            self._commands.forget_trips(*memory.unit_trips)
            state.log("outage.ended")

    def _standing(self) -> frozenset[str]:
        return self._state.status.faults | (self._memory.lost - self._state.status.substations)

    def _follow_causes(self) -> None:
        """A return is due once a cause has gone, and until another comes."""
        causes, before = self._standing(), self._causes
        if causes != before:
            self._causes, self._memory.return_due = causes, causes < before

    def _is_abnormal(self) -> bool:
        state, memory = self._state, self._memory
        ours = any(mode == "forming" or name in memory.started for name, mode in memory.running.items())
        moved = self._positions.normal() ^ state.grid.normally_closed ^ memory.abnormal
        return ours or not moved.isdisjoint(state.feeder.switches)

    def _left_dark(self) -> bool:
        """Whether any load is without supply that is not waiting for the release of a hold."""
        state, memory, grid = self._state, self._memory, self._state.grid
        holds = [opening for opening in memory.openings if opening.held]
        left = {block for opening in holds for block in grid.covered(opening.dark)}
        wanted = (grid.normal.leaves.keys() | grid.blocks(memory.released)) - left
        shed = (memory.abnormal & grid.normally_closed).difference(opening.device for opening in holds)
        loads = (name for name in shed if grid.kinds[name] == "load")
        return any(map(state.status.is_dark, wanted)) or not wanted.isdisjoint(grid.blocks(loads))
