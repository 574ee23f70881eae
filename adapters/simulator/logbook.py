"""The log of `ssr simulate`."""

import structlog

from adapters.logs import Throttle
from adapters.simulator.field import Field

log = structlog.get_logger()


class Logbook:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._violations = 0
        self._served_kw: float | None = None
        self._throttle = Throttle()

    def write(self) -> None:
        """Log what is new."""
        field = self._field
        while field.happenings:
            entry = field.happenings.popleft()
            if entry.kind == "dropped":
                self._throttle.warning("field_dropped", element=entry.element[:200], text=entry.text)
            elif entry.step is None:
                log.info("field_event", element=entry.element, text=entry.text)
            else:
                log.info("field_obeyed", element=entry.element, text=entry.text, step=entry.step)
        self._throttle.turn()
        for entry in field.violations[self._violations :]:
            log.error("field_violation", kind=entry.kind, element=entry.element, text=entry.text)
        self._violations = len(field.violations)
        if (served_kw := round(field.truth.served_kw, 3)) != self._served_kw:
            self._served_kw = served_kw
            log.info("field_served", served_kw=served_kw, total_kw=round(field.truth.total_kw, 3))

    def close(self) -> None:
        commands = dict(self._field.outcomes)
        log.info("field_stopped", served_kw=self._served_kw, violations=self._violations, commands=commands)
