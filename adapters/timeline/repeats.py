"""The core plans again at every step, mostly to the same end. A timeline tells each thing once."""

from ssr.adapters.timeline.entries import STARTED, Fields

_GIST = {
    "plan.ready": ("actions",),
    "plan.withheld": ("reason",),
    "plan.failed": ("reason",),
    "supply.changed": ("served_kw", "dark_kw"),
}


class Repeats:
    def __init__(self) -> None:
        self._said: dict[str, list[object]] = {}

    def is_news(self, event: str, fields: Fields) -> bool:
        if event in (STARTED, "step.started", "disturbance.seen"):
            self._forget_plan()
        if event not in _GIST:
            return True
        gist = [fields.get(key) for key in _GIST[event]]
        if self._said.get(event) == gist:
            return False
        if event == "plan.ready":
            self._forget_plan()
        self._said[event] = gist
        # That a plan with no actions must wait is no news either.
        return event != "plan.withheld" or any(self._said.get("plan.ready", ()))

    def _forget_plan(self) -> None:
        self._said = {event: gist for event, gist in self._said.items() if not event.startswith("plan.")}
