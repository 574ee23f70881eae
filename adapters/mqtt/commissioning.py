"""Listen to a site's gateways for a while, and say what does not match the site file.

It sets no will and publishes nothing but a Sparkplug node's request for a rebirth, so it can run beside
the daemon.
"""

import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from ssr.adapters.mqtt.assembler import report_field
from ssr.adapters.mqtt.client import Connection
from ssr.adapters.mqtt.codec import Decoded
from ssr.adapters.mqtt.codecs import open_codec
from ssr.adapters.mqtt.devices import status_needs
from ssr.adapters.mqtt.mapcheck import checked_points
from ssr.config.pointmap import FLAGS, NUMBERS
from ssr.controller.events import Meter, Outage, Report
from ssr.formulation.feeder.feeder import Feeder

CONNECT_S = 8.0
MAX_LISTEN_S = 60.0
CLOCK_TOLERANCE_S = 2.0
MAX_KEPT = 10_000
MAX_SHOWN = 20


@dataclass(frozen=True)
class Findings:
    broker: str
    listened_s: float
    error: str | None = None
    messages: int = 0
    never_heard: list[dict[str, str]] = field(default_factory=list)
    unknown_points: list[str] = field(default_factory=list)
    clock_offsets_s: dict[str, float] = field(default_factory=dict)
    """Those beyond the tolerance. Positive when the sender's clock is ahead of this machine's."""
    positions: list[dict[str, str]] = field(default_factory=list)
    bad_quality: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        """A gateway may well carry points that are none of our business."""
        faults = (self.never_heard, self.clock_offsets_s, self.positions, self.bad_quality, self.dropped)
        return self.error is None and not any(faults)

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}

    def lines(self) -> list[str]:
        lines = [f"Heard {self.messages} messages in {self.listened_s:g} s on {self.broker}."]
        if self.error:
            lines = [*lines * bool(self.listened_s), self.error]
        elif not self.messages:
            lines.append("Check the topics and this user's right to read them, or give --listen longer.")
        sections = {
            "Never heard": ["{device} {field}, at {point}".format_map(each) for each in self.never_heard],
            "Position differs from the model's": [
                "{device}: {reported}, but {model} in the model".format_map(each) for each in self.positions
            ],
            "Clock offsets": [
                f"{name}: {offset_s:+.1f} s" for name, offset_s in self.clock_offsets_s.items()
            ],
            "Bad quality": self.bad_quality,
            "Dropped": [f"{detail} (×{count})" for detail, count in self.dropped.items()],
            "Unknown points": self.unknown_points,
        }
        for title, items in sections.items():
            if items:
                lines += [
                    f"{title} ({len(items)}):",
                    *(f"  {_printable(item)}" for item in items[:MAX_SHOWN]),
                ]
            if len(items) > MAX_SHOWN:
                lines.append(f"  and {len(items) - MAX_SHOWN} more, which --json lists")
        return lines + ["Every point was heard, on time and as the model has it."] * self.ok


class Survey:
    """What has been heard so far."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._silent = _expected(feeder)
        self._messages = 0
        self._unknown: set[str] = set()
        self._dropped: Counter[str] = Counter()
        self._offsets_s: dict[str, float] = {}
        self._positions: dict[str, bool | str] = {}
        self._bad: set[tuple[str, str]] = set()

    def note(self, decoded: Decoded, now: float, messages: int = 0) -> None:
        self._messages += messages
        for reason, detail in decoded.drops:
            if reason == "unknown_point":
                self._stranger(detail)
            # Sparkplug data before the birth that we asked for is a matter of course.
            elif reason != "out_of_sequence" and (detail in self._dropped or len(self._dropped) < MAX_KEPT):
                self._dropped[detail] += 1
        for event in decoded.events:
            if isinstance(event, Report):
                self._report(event, now)
            elif isinstance(event, Meter):
                self._values(event.load, event)
            elif isinstance(event, Outage):
                self._values(event.element, event)

    def findings(self, broker: str, listened_s: float, error: str | None = None) -> Findings:
        words = {True: "closed", False: "open", "unknown": "unknown"}
        switches = self._feeder.switches
        return Findings(
            broker,
            listened_s,
            error,
            self._messages,
            [{"device": name, "field": of, "point": point} for (name, of), point in self._silent.items()],
            sorted(self._unknown),
            {name: round(s, 3) for name, s in sorted(self._offsets_s.items()) if abs(s) > CLOCK_TOLERANCE_S},
            [
                {"device": name, "reported": words[closed], "model": words[switches[name].normally_closed]}
                for name, closed in sorted(self._positions.items())
                if closed != switches[name].normally_closed
            ],
            [" ".join(point).strip() for point in sorted(self._bad)],
            dict(self._dropped.most_common()),
        )

    def _report(self, report: Report, now: float) -> None:
        self._values(report.device, report)
        if report.running is False:
            self._silent.pop((report.device, "mode"), None)
        if report.device in self._feeder.switches and report.closed is not None and report.quality == "good":
            self._positions[report.device] = report.closed
        if not report.retained:
            # Delay on the way only makes a clock look slow, so the quickest message is the truest.
            clock = report.gateway or report.device
            self._offsets_s[clock] = max(report.ts - now, self._offsets_s.get(clock, -math.inf))

    def _values(self, name: str, event: Report | Meter | Outage) -> None:
        if not isinstance(event, Report) and name not in self._feeder.block_of:
            return self._stranger(name)
        self._bad.discard((name, ""))
        carried = [each for each in (*FLAGS, *NUMBERS, "mode") if getattr(event, each, None) is not None]
        for each in carried or [""]:
            self._silent.pop((name, each), None)
            (self._bad.discard if event.quality == "good" else self._bad.add)((name, each))
        return None

    def _stranger(self, point: str) -> None:
        if len(self._unknown) < MAX_KEPT:
            self._unknown.add(point)


def commission(feeder: Feeder, url: str | None, listen_s: float | None = None) -> Findings:
    """By default listen for as long as the daemon would wait before calling a device stale."""
    listen_s = min(feeder.site.control.stale_after, MAX_LISTEN_S) if listen_s is None else listen_s
    codec, survey, lock = open_codec(feeder, survey=True), Survey(feeder), threading.Lock()
    troubles: list[str] = []

    def run(step: Callable[[float], Decoded], messages: int = 0) -> None:
        with lock:
            now = time.time()
            decoded = step(now)
            survey.note(decoded, now, messages)
        for reply in decoded.replies:
            connection.publish(reply)

    connection = Connection(
        feeder.site.broker.at(url),
        "check",
        [(subscription.topic, subscription.qos) for subscription in codec.subscriptions],
        on_message=lambda got: run(lambda now: codec.decode(got.topic, got.payload, got.retain, now), 1),
        on_up=lambda: run(codec.connected),
        on_denied=lambda what: troubles.append(f"The broker denied a {what}"),
    )
    with connection:
        if not connection.wait_up(CONNECT_S):
            return Findings(
                str(connection.address), 0, f"Cannot reach {connection.address}: {connection.problem}"
            )
        for wait_s in _waits(listen_s):
            time.sleep(wait_s)
            run(codec.tick)
        if not connection.connected:
            troubles.append(f"The broker was lost: {connection.problem}")
    with lock:
        return survey.findings(str(connection.address), listen_s, next(iter(troubles), None))


def _waits(total_s: float) -> Iterable[float]:
    count = max(math.ceil(total_s), 1)
    return (total_s / count for _ in range(count))


def _expected(feeder: Feeder) -> dict[tuple[str, str], str]:
    """Where each field that should be heard comes from."""
    if points := checked_points(feeder):
        # A fault point that is down gives no event, so it cannot be told from a silent one.
        status = (point for point in points if not point.command and point.field != "faulted")
        return {(point.device, report_field(point)): point.address for point in status}
    return {(name, of): f"ssr/{feeder.site.name}/scada/{name}" for name, of in status_needs(feeder).items()}


def _printable(text: str) -> str:
    """Topics and names come from the network, and must not steer the terminal."""
    return text if text.isprintable() else repr(text)
