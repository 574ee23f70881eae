"""What has been heard from a site's gateways, against what the site file and the model expect."""

import math
from collections import Counter, defaultdict
from typing import Any

from ssr.adapters.mqtt.assembler import report_field
from ssr.adapters.mqtt.codec import Decoded
from ssr.adapters.mqtt.commissioning.findings import Findings
from ssr.adapters.mqtt.commissioning.transducers import Comparison, compare
from ssr.adapters.mqtt.devices import status_needs
from ssr.adapters.mqtt.mapcheck import checked_points
from ssr.adapters.mqtt.payloads import IS_NULL
from ssr.config.pointmap import FLAGS, NUMBERS, TARGETS, WORDS
from ssr.controller.events import Meter, Outage, Report
from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.state.snapshot import Flow

CLOCK_TOLERANCE_S = 2.0
MAX_KEPT = 10_000

_FLOW = ("amps", "kw", "kvar", "voltage_pu")
_ON_EVENTS = ("faulted", *TARGETS)
"""Points that may have nothing to say on a healthy feeder."""


class Survey:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._silent = _expected(feeder)
        self._messages = 0
        self._unknown: set[str] = set()
        self._dropped: Counter[str] = Counter()
        self._offsets_s: dict[str, float] = {}
        self._good: dict[str, dict[str, Any]] = defaultdict(dict)
        """By field, and then by device: the last value, unless that was of bad quality."""
        self._bad: set[tuple[str, str]] = set()

    def note(self, decoded: Decoded, now: float, messages: int = 0) -> None:
        self._messages += messages
        for reason, detail in decoded.drops:
            if reason == "unknown_point":
                self._stranger(detail)
            elif reason == "out_of_sequence" or detail.endswith(IS_NULL):
                # Data before the birth that we asked for is a matter of course, as is a cause with no trip.
                continue
            elif detail in self._dropped or len(self._dropped) < MAX_KEPT:
                self._dropped[detail] += 1
        for event in decoded.events:
            if isinstance(event, Report):
                self._report(event, now)
            elif isinstance(event, Meter):
                self._values(event.load, event)
            elif isinstance(event, Outage):
                self._values(event.element, event)

    def findings(self, broker: str, listened_s: float) -> Findings:
        words = {True: "closed", False: "open", "unknown": "unknown", "some_phases": "closed on some phases"}
        switches = self._feeder.switches
        return Findings(
            broker,
            listened_s,
            None,
            self._messages,
            [{"device": name, "field": of, "point": point} for (name, of), point in self._silent.items()],
            sorted(self._unknown),
            {name: round(s, 3) for name, s in sorted(self._offsets_s.items()) if abs(s) > CLOCK_TOLERANCE_S},
            [
                {"device": name, "reported": words[closed], "model": words[switches[name].normally_closed]}
                for name, closed in sorted(self._good["closed"].items())
                if name in switches and closed != switches[name].normally_closed
            ],
            [" ".join(point).strip() for point in sorted(self._bad)],
            dict(self._dropped.most_common()),
            self._compared() if self._feeder.site.demand.scada else [],
        )

    def _compared(self) -> list[Comparison]:
        feeder, good = self._feeder, self._good
        measured = {
            name: Flow(**figures)
            for name in (*feeder.substations, *feeder.switches)
            if (figures := {each: good[each][name] for each in _FLOW if name in good[each]})
        }
        return compare(feeder, measured, good["closed"] | good["live"] | good["running"]) if measured else []

    def _report(self, report: Report, now: float) -> None:
        self._values(report.device, report)
        if report.running is False:
            self._silent.pop((report.device, "mode"), None)
        for each in ("closed", "live", "running", *_FLOW):
            if (value := getattr(report, each)) is not None and report.quality == "good":
                self._good[each][report.device] = value
            elif value is not None:
                self._good[each].pop(report.device, None)
        if not report.retained:
            # Delay on the way only makes a clock look slow, so the quickest message is the truest.
            clock = report.gateway or report.device
            self._offsets_s[clock] = max(report.ts - now, self._offsets_s.get(clock, -math.inf))

    def _values(self, name: str, event: Report | Meter | Outage) -> None:
        if not isinstance(event, Report) and name not in self._feeder.block_of:
            return self._stranger(name)
        self._bad.discard((name, ""))
        carried = [each for each in (*FLAGS, *NUMBERS, *WORDS) if getattr(event, each, None) is not None]
        for each in carried or [""]:
            self._silent.pop((name, each), None)
            (self._bad.discard if event.quality == "good" or each in TARGETS else self._bad.add)((name, each))
        return None

    def _stranger(self, point: str) -> None:
        if len(self._unknown) < MAX_KEPT:
            self._unknown.add(point)


def _expected(feeder: Feeder) -> dict[tuple[str, str], str]:
    """Where each field that should be heard comes from."""
    if points := checked_points(feeder):
        status = (point for point in points if not point.command and point.field not in _ON_EVENTS)
        return {(point.device, report_field(point)): point.address for point in status}
    return {(name, of): f"ssr/{feeder.site.name}/scada/{name}" for name, of in status_needs(feeder).items()}
