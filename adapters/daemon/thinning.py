"""Keeps changing analog values from flooding the core and the journal.

The core is given only what is journalled, so a replay hears just what the run did.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ssr.config.site import Control
from ssr.controller.events import BrokerLink, Event, Lost, Outage, Report

REPORTS_PER_STEP = 4
ANALOG = ("amps", "kw", "kvar", "voltage_pu", "soc")
COLLAPSE = 4.0
"""A value that falls or grows by this factor is news: supply has gone or come."""
NOISE = {"amps": 1.0, "kw": 1.0, "voltage_pu": 0.1}
"""The values that can collapse, each with the size that is no different from zero."""
COLLAPSES_PER_SLOT = 2
"""There and back, so that a dip does not stand for the whole slot. More would let noise be a flood."""
_ENVELOPE = ("device", "ts", "quality", "retained", "partial", "standing", "gateway")
_STATUS = [each.name for each in fields(Report) if each.name not in (*ANALOG, *_ENVELOPE)]


@dataclass(slots=True)
class _Stream:
    """A device's reports that carry the same points."""

    passed: Report
    slot: int
    held: Report | None = None
    collapses: int = 0


@dataclass(slots=True)
class _Device:
    streams: dict[frozenset[str], _Stream] = field(default_factory=dict)
    status: dict[str, Any] = field(default_factory=dict)
    watched_until: float = -math.inf


class Thinning:
    """On a quiet feeder, a report whose only news is analog passes once in each slot of time.

    The latest is held meanwhile, and passes if no other follows. Nothing is thinned while the core is
    gathering evidence: after a change of status, an outage report or a command.
    """

    def __init__(self, control: Control, devices: Container[str]) -> None:
        self._control, self._known = control, devices
        self._slot_s = min(control.step_s, control.stale_after) / REPORTS_PER_STEP
        self._devices: dict[str, _Device] = defaultdict(_Device)
        self._holding: dict[str, _Device] = {}
        self._alert_until = -math.inf
        self._swept = 0

    def sift(self, events: Iterable[Event], now: float) -> Iterator[Event]:
        for event in events:
            if isinstance(event, Report) and event.device in self._known:
                yield from self._report(event, self._devices[event.device], now)
                continue
            if isinstance(event, BrokerLink | Lost | Outage):
                yield from self._alert(now)
            yield event
        # In mid-slot, by when most devices that report by the clock have replaced what was held.
        if (slot := self._slot(now - self._slot_s / 2)) != self._swept:
            self._swept = slot
            for device in self._holding.values():
                yield from self._release(device, now, before=slot)

    def commanded(self, device: str, now: float) -> None:
        """A unit's output is what confirms its command, and it may ramp for two steps."""
        control = self._control
        self._alert_until = now + control.settle + control.gather
        self._devices[device].watched_until = now + 3 * (control.step_s + control.command_timeout)

    def _report(self, report: Report, device: _Device, now: float) -> Iterator[Report]:
        status = {name: value for name in _STATUS if (value := getattr(report, name)) is not None}
        analog = [name for name in ANALOG if getattr(report, name) is not None]
        points, slot = frozenset((*status, *analog)), self._slot(now)
        # A whole report also speaks by what it leaves out, such as an indicator that has reset.
        whole = not report.partial and not status.keys().isdisjoint(("closed", "running", "live"))
        before, device.status = device.status, status if whole else device.status | status
        changed = {name for name, _ in before.items() ^ device.status.items()}
        stream = device.streams.get(points)
        # Taps move all day, and are no disturbance.
        if changed - {"tap"} or (stream and report.ts < stream.passed.ts):
            yield from self._alert(now)
        news = changed or not analog or report.quality != "good" or report.retained
        collapses = 0
        if stream and stream.slot == slot and not news and not self._is_awaited(stream, device, now):
            collapses = stream.collapses + 1
            if collapses > COLLAPSES_PER_SLOT or not _has_collapsed(stream.passed, report):
                stream.held, self._holding[report.device] = report, device
                return
        device.streams[points] = _Stream(report, slot, collapses=collapses)
        if not report.partial or report.quality != "good":
            # It may speak for the whole device, so nothing older may follow it.
            yield from self._release(device, now)
        if report.quality != "good":
            device.streams.clear()
        yield report

    def _is_awaited(self, stream: _Stream, device: _Device, now: float) -> bool:
        last = stream.passed
        ageing = not last.standing and abs(now - last.ts) > self._control.stale_after / 2
        return ageing or now < max(self._alert_until, device.watched_until)

    def _alert(self, now: float) -> Iterator[Report]:
        """What was held comes first: it is the feeder as it was just before."""
        self._alert_until = now + self._control.settle + self._control.gather
        holding, self._holding = self._holding, {}
        for device in holding.values():
            yield from self._release(device, now)

    def _release(self, device: _Device, now: float, before: float = math.inf) -> Iterator[Report]:
        due = [(each.held, each) for each in device.streams.values() if each.held and each.slot < before]
        for report, stream in sorted(due, key=lambda pair: pair[0].ts):
            stream.passed, stream.slot, stream.held = report, self._slot(now), None
            # Its age is our doing, and says nothing of the gateway's clock.
            old = now - report.ts > self._control.command_timeout / 2
            yield replace(report, retained=True) if old else report

    def _slot(self, now: float) -> int:
        """All devices share their slots, so that their reports reach the journal together and pack well."""
        return math.floor(now / self._slot_s)


def _has_collapsed(before: Report, after: Report) -> bool:
    for name, noise in NOISE.items():
        for pair in zip(_by_phase(getattr(before, name)), _by_phase(getattr(after, name)), strict=False):
            low, high = sorted(map(abs, pair))
            if high > COLLAPSE * low + noise:
                return True
    return False


def _by_phase(value: tuple[float, ...] | float | None) -> tuple[float, ...]:
    return value if isinstance(value, tuple) else (value or 0.0,)
