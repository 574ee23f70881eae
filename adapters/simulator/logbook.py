"""The log of `ssr simulate`."""

import structlog

from ssr.adapters.logs import Throttle
from ssr.adapters.simulator.field import Field
from ssr.config.scenario import Scenario
from ssr.config.site import Site

log = structlog.get_logger()


class Logbook:
    def __init__(self, field: Field, site: Site, scenario: Scenario) -> None:
        self._field = field
        self._violations = 0
        self._served_kw: float | None = None
        self._throttle = Throttle()
        log.info(
            "field.started",
            site=site.name,
            broker=str(site.broker.address),
            scenario=scenario.description or scenario.source,
            events=len(scenario.event),
        )

    def write(self) -> None:
        """Log what is new."""
        field = self._field
        while field.happenings:
            entry = field.happenings.popleft()
            if entry.kind == "dropped":
                self._throttle.warning("field.dropped", element=entry.element[:200], text=entry.text)
            elif entry.step is None:
                log.info("field.event", element=entry.element, text=entry.text)
            else:
                log.info("field.obeyed", element=entry.element, text=entry.text, step=entry.step)
        self._throttle.turn()
        for entry in field.violations[self._violations :]:
            fields = {"kind": entry.kind, "element": entry.element, "text": entry.text}
            log.error("field.violation", **fields, commanded=entry.device is not None)
        self._violations = len(field.violations)
        if (served_kw := round(field.truth.served_kw, 3)) != self._served_kw:
            self._served_kw = served_kw
            log.info("field.served", served_kw=served_kw, total_kw=round(field.truth.total_kw, 3))

    def close(self) -> None:
        commands = dict(self._field.outcomes)
        log.info("field.stopped", served_kw=self._served_kw, violations=self._violations, commands=commands)
