"""The geometry of the plots of load and of each unit's output. The templates draw it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from formulation.feeder import Feeder
from formulation.plan import Output

LEFT, RIGHT, TOP, BOTTOM = 52, 12, 14, 26
PHASES = {1: "a", 2: "b", 3: "c"}


class Mark(NamedTuple):
    """A tick or a limit: its place along an axis, and its label."""

    at: float
    label: str


class Bar(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    style: str
    text: str


def ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Round numbers that span the range."""
    rough = (high - low or 1) / most
    power = 10 ** math.floor(math.log10(rough))
    size = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first = math.floor(low / size + 1e-9)
    last = max(math.ceil(high / size - 1e-9), first + 1)
    return [round(count * size, 9) for count in range(first, last + 1)]


class Axes:
    """A plot's frame. Along it, places run from 0 to 1."""

    def __init__(self, width: int, height: int, values: Iterable[float]) -> None:
        spanned = list(values)
        self.width, self.height = width, height
        self.left, self.right, self.top, self.bottom = LEFT, width - RIGHT, TOP, height - BOTTOM
        self._ticks = ticks(min(spanned), max(spanned), height // 40)

    def x(self, share: float) -> float:
        return round(self.left + share * (self.right - self.left), 1)

    def y(self, value: float) -> float:
        low, high = self._ticks[0], self._ticks[-1]
        return round(self.bottom - (value - low) / (high - low) * (self.bottom - self.top), 1)

    @property
    def grid(self) -> list[Mark]:
        return [Mark(self.y(value), f"{value:,.10g}") for value in self._ticks]

    def bar(self, span: tuple[float, float], values: tuple[float, float], style: str, text: str) -> Bar:
        (left, right), (top, bottom) = map(self.x, span), sorted(map(self.y, values))
        return Bar(left, top, round(max(right - left, 1), 1), round(bottom - top, 1), style, text)


@dataclass(frozen=True)
class Chart:
    title: str
    axes: Axes
    columns: list[list[Bar]]
    """One for each step. The first bar is the backdrop that shows which step is in view."""
    labels: list[Mark]
    limits: list[Mark]


def _backdrop(axes: Axes, span: tuple[float, float]) -> Bar:
    left, right = map(axes.x, span)
    return Bar(left, axes.top, round(max(right - left, 2), 1), axes.bottom - axes.top, "backdrop", "")


def _numbered(axes: Axes, count: int) -> list[Mark]:
    every = math.ceil(count / (axes.width // 30))
    return [Mark(axes.x((step + 0.5) / count), str(step)) for step in range(0, count, every)]


def _inset(step: int, count: int) -> tuple[float, float]:
    return (step + 0.18) / count, (step + 0.82) / count


def load_chart(served_kw: Sequence[float], total_kw: float, minutes: Sequence[float] = ()) -> Chart:
    """By step, or against time if each step's start is given."""
    axes = Axes(520, 240, [0, total_kw, *served_kw])
    count = len(served_kw)
    if minutes:
        end = max(minutes[-1] * 1.05, 1e-3)
        spans = bars = list(pairwise([minute / end for minute in minutes] + [1]))
        labels = [Mark(axes.x(minute / end), f"{minute:g}") for minute in ticks(0, end, 8) if minute <= end]
    else:
        spans = [(step / count, (step + 1) / count) for step in range(count)]
        bars = [_inset(step, count) for step in range(count)]
        labels = _numbered(axes, count)
    columns = [
        [_backdrop(axes, span), axes.bar(bar, (0, kw), "served", f"{kw:,.0f} kW")]
        for span, bar, kw in zip(spans, bars, served_kw, strict=True)
    ]
    title = f"Load served, kW by {'minute' if minutes else 'step'}"
    return Chart(title, axes, columns, labels, [Mark(axes.y(total_kw), f"all load {total_kw:,.0f}")])


def _by_phase(feeder: Feeder, name: str, output: Output | None) -> list[tuple[str, float]]:
    if output is None:
        return []
    phases = [PHASES.get(phase, "total") for phase in feeder.network.node_phase[feeder.units[name].nodes]]
    if len(output.phase_kw) == len(phases):
        return list(zip(phases, output.phase_kw, strict=True))
    return [("total", output.kw)]


def _stack(axes: Axes, span: tuple[float, float], shares: list[tuple[str, float]]) -> list[Bar]:
    """Output rises from zero, and intake hangs below it."""
    bars, reached = [], {True: 0.0, False: 0.0}
    for phase, kw in shares:
        start = reached[kw >= 0]
        reached[kw >= 0] += kw
        label = "in all" if phase == "total" else f"on phase {phase.upper()}"
        bars.append(axes.bar(span, (start, start + kw), f"phase-{phase}", f"{kw:,.0f} kW {label}"))
    return bars


def unit_chart(feeder: Feeder, name: str, outputs: Sequence[Output | None]) -> Chart:
    """The phases are stacked, because a unit's limits are on their sum."""
    low, high = feeder.units[name].spec.p_kw
    steps = [_by_phase(feeder, name, output) for output in outputs]
    extents = [sum(pick(kw, 0) for _, kw in shares) for shares in steps for pick in (min, max)]
    axes = Axes(340, 190, [0, low, high * 1.05, *extents])
    count = len(steps)
    columns = [
        [_backdrop(axes, (step / count, (step + 1) / count)), *_stack(axes, _inset(step, count), shares)]
        for step, shares in enumerate(steps)
    ]
    limits = [Mark(axes.y(kw), f"{word} {kw:,.10g}") for word, kw in (("max", high), ("min", low)) if kw]
    return Chart(name, axes, columns, _numbered(axes, count), limits)
