"""The demo's timeline: what happened in the field, a line to each event or step."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from itertools import compress
from typing import Literal

from ssr.adapters.simulator.agenda import Entry
from ssr.adapters.simulator.field import Field

NAMED = 4
"""More devices than this under one verb are only counted."""


@dataclass(frozen=True, slots=True)
class Line:
    at_s: float
    label: str
    text: str
    served_kw: float
    tone: Literal["step", "event", "alarm", "violation"]


class Story:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._start = self._metered_at = field.now
        self._step: list[Entry] = []
        self._served_before: set[str] = set()
        """The loads that had supply when this step began."""
        self._served = field.truth.supplied
        self._served_kw = field.truth.served_kw
        self._violations = 0
        self._lines: list[Line] = []
        self.steps = 0
        self.last_change = field.now
        """When the field last did anything but follow a new set-point."""
        self.unserved_kwh = 0.0

    @property
    def elapsed_s(self) -> float:
        return self._field.now - self._start

    def follow(self) -> None:
        field = self._field
        self.unserved_kwh += (field.truth.total_kw - self._served_kw) * (field.now - self._metered_at) / 3600
        self._metered_at = field.now
        while field.happenings:
            entry = field.happenings.popleft()
            if entry.kind != "dispatch":
                self.last_change = entry.at
            if entry.step is None:
                self._add(entry.at, "field", f"{entry.element} {entry.text}".lstrip("* "), "event")
                continue
            if self._step and entry.step != self._step[0].step:
                self.end_step()
            if not self._step:
                self._served_before = set(compress(field.truth.model.loads, self._served))
            self._step.append(entry)
        for entry in field.violations[self._violations :]:
            text = f"{entry.kind} at {entry.element}: {entry.text}"
            if entry in field.caused:
                self._add(entry.at, "BROKEN", text, "violation")
            else:
                self._add(entry.at, "limit", f"{text}, which no command caused", "alarm")
        self._violations = len(field.violations)
        self._served, self._served_kw = field.truth.supplied, field.truth.served_kw

    def take_lines(self) -> list[Line]:
        """What is new, in order of time. So whatever happens during a step waits for that step's line."""
        until_s = self._step[0].at - self._start if self._step else math.inf
        ready = sorted((line for line in self._lines if line.at_s <= until_s), key=lambda line: line.at_s)
        self._lines = [line for line in self._lines if line.at_s > until_s]
        return ready

    def hear(self, label: str, text: str) -> None:
        """From the controller."""
        self._add(self._field.now, label, text, "alarm")

    def end_step_after(self, pause_s: float, *, working: bool) -> None:
        if self._step and not working and self._field.now - self._step[-1].at >= pause_s:
            self.end_step()

    def end_step(self) -> None:
        """A step that only trims set-points gets no line: an island has one every interval."""
        if any(entry.kind != "dispatch" for entry in self._step):
            self.steps += 1
            at_s = self._step[0].at - self._start
            text = _tell(self._step, self._served_before)
            self._lines.append(Line(at_s, f"step {self.steps}", text, self._served_kw, "step"))
        self._step = []

    def _add(self, at: float, label: str, text: str, tone: Literal["event", "alarm", "violation"]) -> None:
        self._lines.append(Line(at - self._start, label, text, self._field.truth.served_kw, tone))


def _tell(step: list[Entry], served: set[str]) -> str:
    by_verb: dict[str, dict[str, None]] = defaultdict(dict)
    for entry in step:
        verb = entry.kind
        if entry.element.startswith("load."):
            verb = "pick up" if verb == "close" else "shed" if entry.element in served else "hold back"
        by_verb[verb][entry.element] = None  # A second try is not a second device.
    return "; ".join(f"{verb} {_names(list(devices))}" for verb, devices in by_verb.items())


def _names(devices: list[str]) -> str:
    if len(devices) <= NAMED:
        return ", ".join(device.removeprefix("line.").removeprefix("load.") for device in devices)
    plural = {"line": "switches", "load": "loads", "capacitor": "capacitors", "transformer": "regulators"}
    kinds = Counter(plural.get(device.partition(".")[0], "units") for device in devices)
    return ", ".join(f"{count} {kind if count > 1 else _singular(kind)}" for kind, count in kinds.items())


def _singular(kind: str) -> str:
    return "switch" if kind == "switches" else kind.removesuffix("s")
