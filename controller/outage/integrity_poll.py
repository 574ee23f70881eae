"""After a start or a loss of the broker: hear from the field before deciding anything."""

from ssr.controller.state.context import State


class IntegrityPoll:
    def __init__(self, state: State) -> None:
        self._state = state
        self.linked = False
        self.link_fault: str | None = None
        """Why the link is down, unless it is only starting."""
        self.done = False
        self._since = state.now
        self._first_heard: float | None = None

    @property
    def deaf(self) -> bool:
        waited = self._state.now > self._since + self._state.control.stale_after
        return self.linked and self._first_heard is None and waited

    def link(self, up: bool, reason: str) -> None:
        """Reports sent while the broker was lost have been missed, so every device must be heard anew."""
        state = self._state
        lost = "the broker has been lost" if self.linked else self.link_fault
        self.link_fault = None if up else reason or lost
        if up == self.linked:
            return
        self.linked, self.done = up, False
        self._since, self._first_heard = state.now, None
        if not up:
            state.telemetry.lose(state.telemetry.points, "it has not been heard since the broker was lost")

    def hear(self) -> None:
        if self._first_heard is None:
            self._first_heard = self._state.now

    def follow(self) -> None:
        state = self._state
        if self.done or not self.linked or self._first_heard is None:
            return
        waited_s = state.now - self._first_heard
        # Outage reports may trail the first SCADA reports, so a moment is allowed for them in any case.
        if waited_s >= min(max(state.control.settle, 1.0), 5.0):
            unheard = [name for name in sorted(state.status.unknown) if state.reading(name) is None]
            if not unheard or waited_s >= state.control.stale_after:
                self.done = True
                state.log("listening.finished", unheard=unheard[:50], after_s=round(waited_s, 3))
