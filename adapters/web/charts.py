"""The geometry of the plots of load and of each unit's output. The templates draw it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from ssr.formulation.feeder.feeder import Feeder
from ssr.formulation.plan import Output

LEFT, RIGHT, TOP, BOTTOM = 52, 12, 14, 26
PHASES = {1: "a", 2: "b", 3: "c"}

Span = tuple[float, float]
Shares = list[tuple[str, float]]
"""A unit's output by phase, or its total."""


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
    """Round numbers within the range."""
    rough = (high - low or 1) / most
    power = 10 ** math.floor(math.log10(rough))
    size = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough)
    first, last = math.ceil(low / size - 1e-9), math.floor(high / size + 1e-9)
    return [round(count * size, 9) for count in range(first, last + 1)]


class Axes:
    """A plot's frame. Along it, places run from 0 to 1."""

    def __init__(self, width: int, height: int, values: Iterable[float]) -> None:
        spanned = list(values)
        self.width, self.height = width, height
        self.left, self.right, self.top, self.bottom = LEFT, width - RIGHT, TOP, height - BOTTOM
        low, high = min(spanned), max(spanned)
        pad = (high - low or 1) * 0.08
        self._low, self._high = low - pad if low else 0.0, high + pad
        self._ticks = ticks(self._low, self._high, height // 32)

    def x(self, share: float) -> float:
        return round(self.left + share * (self.right - self.left), 1)

    def y(self, value: float) -> float:
        low, high = self._low, self._high
        return round(self.bottom - (value - low) / (high - low) * (self.bottom - self.top), 1)

    @property
    def grid(self) -> list[Mark]:
        return [Mark(self.y(value), f"{value:,.10g}") for value in self._ticks]

    def bar(self, span: Span, values: tuple[float, float], style: str, text: str) -> Bar:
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


def _backdrop(axes: Axes, span: Span) -> Bar:
    left, right = map(axes.x, span)
    return Bar(left, axes.top, round(max(right - left, 2), 1), axes.bottom - axes.top, "backdrop", "")


def _along(axes: Axes, count: int, minutes: Sequence[float]) -> tuple[list[tuple[Span, Span]], list[Mark]]:
    """Each step's column and its bar, and the labels. Against time if each step's start is given."""
    if minutes:
        end = max(minutes[-1] * 1.05, 1e-3)
        spans = pairwise([minute / end for minute in minutes] + [1])
        marks = [Mark(axes.x(at / end), f"{at:g}") for at in ticks(0, end, axes.width // 60)]
        return [(span, span) for span in spans], marks
    every = math.ceil(count / (axes.width // 30))
    marks = [Mark(axes.x((step + 0.5) / count), str(step)) for step in range(0, count, every)]
    return [
        ((step / count, (step + 1) / count), ((step + 0.18) / count, (step + 0.82) / count))
        for step in range(count)
    ], marks


def load_chart(served_kw: Sequence[float], total_kw: float, minutes: Sequence[float] = ()) -> Chart:
    axes = Axes(520, 240, [0, total_kw, *served_kw])
    spans, labels = _along(axes, len(served_kw), minutes)
    columns = [
        [_backdrop(axes, column), axes.bar(bar, (0, kw), "served", f"{kw:,.0f} kW")]
        for (column, bar), kw in zip(spans, served_kw, strict=True)
    ]
    title = f"Load served, kW by {'minute' if minutes else 'step'}"
    return Chart(title, axes, columns, labels, [Mark(axes.y(total_kw), f"all load {total_kw:,.0f}")])


def _by_phase(feeder: Feeder, name: str, output: Output | None) -> Shares:
    if output is None:
        return []
    phases = [PHASES.get(phase, "total") for phase in feeder.network.node_phase[feeder.units[name].nodes]]
    if len(output.phase_kw) == len(phases):
        return list(zip(phases, output.phase_kw, strict=True))
    return [("total", output.kw)]


def _stack(axes: Axes, span: Span, shares: Shares) -> list[Bar]:
    """Output rises from zero, and intake hangs below it."""
    bars, reached = [], {True: 0.0, False: 0.0}
    for phase, kw in shares:
        start = reached[kw >= 0]
        reached[kw >= 0] += kw
        label = "in all" if phase == "total" else f"on phase {phase.upper()}"
        bars.append(axes.bar(span, (start, start + kw), f"phase-{phase}", f"{kw:,.0f} {label}"))
    return bars


def _output_chart(
    title: str, height: int, steps: Sequence[Shares], band: tuple[float, float], minutes: Sequence[float]
) -> Chart:
    extents = [sum(pick(value, 0) for _, value in shares) for shares in steps for pick in (min, max)]
    axes = Axes(300, height, [0, *band, *extents])
    spans, labels = _along(axes, len(steps), minutes)
    columns = [
        [_backdrop(axes, column), *_stack(axes, bar, shares)]
        for (column, bar), shares in zip(spans, steps, strict=True)
    ]
    limits = [
        Mark(axes.y(at), f"{word} {at:,.10g}") for word, at in zip(("min", "max"), band, strict=True) if at
    ]
    return Chart(title, axes, columns, labels, limits)


def unit_charts(
    feeder: Feeder, name: str, outputs: Sequence[Output | None], minutes: Sequence[float] = ()
) -> list[Chart]:
    """Active and reactive power. The phases are stacked, because a unit's limits are on their sum."""
    spec = feeder.units[name].spec
    active = [_by_phase(feeder, name, output) for output in outputs]
    reactive = [[("total", output.kvar)] if output else [] for output in outputs]
    charts = [_output_chart(f"{name}, kW", 190, active, spec.p_kw, minutes)]
    if any(spec.q_kvar):
        charts.append(_output_chart(f"{name}, kvar", 130, reactive, spec.q_kvar, minutes))
    return charts
