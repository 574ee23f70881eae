"""The end of an outage, and the return to the normal configuration."""

import math

from ssr.controller.state.context import State


class Return:
    def __init__(self, state: State) -> None:
        self._state, self._memory = state, state.memory
        self._upsets = state.upsets

    def obstacle(self) -> str | None:
        """Why a return may not begin now."""
        state, memory = self._state, self._memory
        if not self._is_abnormal():
            return "the feeder is already in its normal configuration"
        if not state.picture.substations:
            return "no substation is known to be live"
        for name, at in sorted(memory.back_at.items()):
            if (left_s := at + state.control.return_after - state.now) > 0:
                return f"{name} must stay live for another {math.ceil(left_s)} s"
        if not memory.return_due and (causes := sorted((*memory.faults, *memory.lost))):
            return f"{causes[0]} is still {'lost' if causes[0] in memory.lost else 'faulted'}"
        return None

    def begin(self, by: str) -> None:
        self._memory.returning = self._memory.outage = True
        self._upsets = self._state.upsets
        self._state.log("return.started", by=by)
        self._state.touch()

    def end(self, reason: str) -> None:
        if self._memory.returning:
            self._memory.returning = False
            self._state.log("return.ended", reason=reason)
            self._state.touch()

    def follow(self, may_begin: bool) -> bool:
        """Return whether the goal has changed."""
        state, memory = self._state, self._memory
        was = memory.returning
        if was and self._upsets != state.upsets:
            self.end("the feeder has been disturbed, faulted or tagged")
        elif (
            not was and memory.return_due and state.control.auto_return and may_begin and not self.obstacle()
        ):
            self.begin("auto_return")
        return memory.returning != was

    def nothing_left(self, reason: str) -> None:
        """The planner has found nothing to do, now or later."""
        state, memory = self._state, self._memory
        if memory.returning:
            self.end(
                f"it can go no further: {reason or 'see the plan'}" if self._is_abnormal() else "complete"
            )
            # What a tag or a stuck switch has left undone, an operator may ask for again.
            memory.return_due = memory.return_due and not state.control.auto_return and self._is_abnormal()
        if self._is_over():
            memory.outage = False
            memory.return_due &= self._is_abnormal()
            memory.unit_trips.clear()
            memory.demand.clear()
            state.log("outage.ended")
            state.touch()

    def _is_abnormal(self) -> bool:
        memory = self._memory
        ours = any(mode == "forming" or name in memory.started for name, mode in memory.running.items())
        return ours or not memory.abnormal.isdisjoint(self._state.feeder.switches)

    def _is_over(self) -> bool:
        state, memory, picture = self._state, self._memory, self._state.picture
        if memory.faults or memory.lost or picture.forming() or memory.started & memory.running.keys():
            return False
        grid = state.grid
        left = grid.blocks(name for hold in memory.holds.values() for name in hold.blocks) | grid.spare
        dark = (block for block in grid.normal.leaves if block not in picture.energised)
        shed = (name for name in memory.abnormal & grid.normally_closed if grid.kinds[name] == "load")
        return left.issuperset(dark) and all(
            name in memory.holds or grid.ends(name)[0] in left for name in shed
        )
