"""Notice what moves without our command, and wait until protection has finished with it."""

from ssr.controller.outage.causes import Inquest
from ssr.controller.outage.faults import Faults
from ssr.controller.outage.integrity_poll import Listening
from ssr.controller.state.context import State

BURST_S = 0.2
"""Even after a lockout: the reports of the other indicators travel with it, in any order."""
CLOSING_S = 2.0
"""A trip within this time of a closing is put down to that closing."""


class Watch:
    def __init__(self, state: State, faults: Faults, listening: Listening) -> None:
        self._state, self._faults, self._memory = state, faults, state.memory
        self._listening = listening
        self._looked = -1
        self._changes: dict[str, str] = {}
        self._stirred_at: float | None = None
        self._locked_out = False
        self._closed: frozenset[str] = frozenset()

    @property
    def settling(self) -> bool:
        return self._stirred_at is not None

    def stir(self) -> None:
        self._stirred_at = self._state.now

    def look(self) -> None:
        """Compare the picture with the feeder as it last settled."""
        state = self._state
        state.refresh()
        if self._looked == state.revision and not self._memory.trips:
            return
        if self._listening.done:  # Until then, an indicator that is unheard is not yet missing.
            self._faults.review()
        if self._looked == state.revision:
            return
        self._accept_the_harmless()
        self._review_holds()
        changes = self._differences()
        if changes != self._changes and (changes or self.settling):
            if news := dict(changes.items() - self._changes.items()):
                state.upsets += 1
                if not self.settling:
                    state.log("disturbance.seen", changes=dict(sorted(news.items())[:20]))
            self.stir()
        self._changes = changes
        self._time_openings()
        self._locked_out = self.settling and Inquest(state, self._faults).locked_out()
        self._looked = state.revision

    def settle(self) -> None:
        """Once all is quiet, find the causes. Only to be called when enough devices have been heard."""
        state, memory = self._state, self._memory
        if self._stirred_at is None:
            if not memory.surveyed:
                Inquest(state, self._faults).conclude()
            if memory.closings and state.now > max(memory.closings.values()) + CLOSING_S:
                memory.closings.clear()
                state.touch()
            return
        quiet_s = min(BURST_S, state.control.settle) if self._locked_out else state.control.settle
        switching = any(
            i.state == "in_flight" and i.action.action in ("open", "close") for i in memory.intents.values()
        )
        if state.now >= self._stirred_at + quiet_s and not switching:
            changes = dict(sorted(self._changes.items())[:20])
            state.log("disturbance.settled", by="lockout" if self._locked_out else "quiet", changes=changes)
            Inquest(state, self._faults).conclude()
            self._stirred_at, self._changes = None, {}
            self.look()

    def explain_holds(self, element: str) -> None:
        """A fault report that was slow to come may be the cause of an opening that we took for a crew's."""
        memory, block = self._memory, self._state.feeder.block_of[element]
        for device, hold in list(memory.holds.items()):
            behind = hold.blackout or block in self._state.grid.blocks(hold.blocks)
            if behind and memory.faults[element].ts <= hold.explain_by:
                self.lift(device, f"the report on {element}")

    def lift(self, device: str, by: str) -> None:
        hold = self._memory.holds.pop(device)
        self._memory.explained.add(device)
        self._state.log("hold.lifted", device=device, blocks=hold.blocks, by=by)
        self._state.touch()

    def _time_openings(self) -> None:
        """A recloser's first opening counts. After a silence nobody knows the time, so none is given."""
        state, opened_at = self._state, self._memory.opened_at
        for name in self._closed & self._changes.keys() & state.feeder.switches.keys():
            if state.picture.is_open(name):
                opened_at.setdefault(name, state.now)
        self._closed = state.picture.closed

    def _differences(self) -> dict[str, str]:
        state, memory, picture = self._state, self._memory, self._state.picture
        changes = dict.fromkeys(self._faults.evidence(state.feeder.switches, state.now).seen, "saw a fault")
        for name, kind in state.grid.kinds.items():
            if name in picture.unknown:
                continue
            if kind in ("switch", "load") and (name in picture.closed) != state.was_closed(name):
                moved = (
                    "closed"
                    if name in picture.closed
                    else "locked out"
                    if name in picture.lockouts
                    else "opened"
                )
                changes[name] = f"{changes[name]} and {moved}" if name in changes else moved
            elif kind == "substation" and (name in picture.substations) == (name in memory.lost):
                changes[name] = "came back" if name in memory.lost else "was lost"
            elif kind == "unit" and picture.running.get(name) != memory.running.get(name):
                changes[name] = f"is {picture.running.get(name, 'stopped')}"
        return changes

    def _accept_the_harmless(self) -> None:
        """Take in at once whatever can be neither a fault nor a crew making a section dead."""
        state, memory, picture = self._state, self._memory, self._state.picture
        for name in sorted(memory.spent - picture.unknown):
            if "fault_seen" in state.telemetry.points[name] and not state.telemetry.last(name, "fault_seen"):
                memory.spent.remove(name)
                state.touch()
        if heard := memory.excused & picture.closed:
            memory.excused -= heard
            state.touch()
        for name in sorted(state.feeder.switchable - picture.unknown):
            closed = name in picture.closed
            if closed != state.was_closed(name) and (closed or self._may_let_go(name)):
                state.accept_position(name, closed)
        for name in sorted(state.feeder.units.keys() - picture.unknown):
            was, mode = memory.running.get(name), picture.running.get(name)
            if was is None and mode == "following":
                memory.running[name] = mode
                memory.started.discard(name)
                memory.set_points.pop(name, None)
                state.note_move(name)
            elif (
                was == "following"
                and mode is None
                and state.feeder.units[name].block not in picture.energised
            ):
                del memory.running[name]
                state.note_move(name)

    def _may_let_go(self, name: str) -> bool:
        """A capacitor may have its own control, and a load's breaker may drop out with its supply."""
        state = self._state
        if state.grid.kinds[name] == "capacitor" or name in self._memory.excused:
            return True
        dead_since, reading = state.painter.dead_since.get(state.feeder.block_of[name]), state.status(name)
        if dead_since is None or reading is None:
            return False
        return reading.since <= dead_since + state.control.command_timeout

    def _review_holds(self) -> None:
        state, memory, picture = self._state, self._memory, self._state.picture
        for device, hold in list(memory.holds.items()):
            if device in picture.closed:
                if state.grid.blocks(hold.blocks) <= picture.energised.keys():
                    self.lift(device, "its closing by hand")
            elif device in state.feeder.switches and picture.is_open(device) and self._shows_trip(device):
                # It was protection after all: go back and look at the opening again.
                self.lift(device, "its own report of a trip")
                memory.spent -= hold.seen
                state.accept_position(device, True)

    def _shows_trip(self, switch: str) -> bool:
        seen = self._state.telemetry.value(switch, "fault_seen")
        lockout = switch in self._state.picture.lockouts and switch not in self._memory.explained
        return (seen and switch not in self._memory.spent) or (lockout and seen is not False)
