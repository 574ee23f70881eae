"""The MILP's variables, and the sums of them that the constraint families share.

Each has a row for each thing and a column for each step. Until a solution is loaded it holds its resting
value: what it would be if nothing were operated.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ssr.config.site import Generator
from ssr.formulation.arrays import Bools, Complexes, Floats, Ints, Sparse
from ssr.formulation.milp.decisions import Decisions, grouping
from ssr.formulation.state.topology import operable

ANY_KW = 1e7
"""CVXPY cannot carry an infinite bound through a product."""
LATER = 10**6
"""Stands for the terminal step, whatever the horizon."""

IfBroken = Literal["clear", "prefer", "hold"]
"""Whether a breach that is there at rest is cleared at any cost in load, at none, or only not worsened."""


@dataclass(frozen=True, eq=False)
class Limit:
    """A physical limit, with a row for each of `elements`. Unlike other constraints it may be broken now."""

    kind: str
    elements: list[str]
    constraint: cp.Constraint
    margin: Floats | float = 0.0
    """How far inside the true limit the constraint lies, at rest."""
    if_broken: IfBroken = "clear"


Family = Iterator[cp.Constraint | Limit]


@dataclass
class Correction:
    """What the nonlinear check has taught about one forming unit."""

    error: dict[int, Complexes] = field(default_factory=dict)
    """From each step on: what losses and voltage add to its output, and to its negative sequence."""
    angles: dict[int, Floats] = field(default_factory=dict)
    """From each step on: the true angles of those two."""
    margin: float = 0.0
    start_pu: float = 1.0
    """The voltage at which to start it."""


@dataclass(frozen=True, eq=False)
class Solution:
    decisions: Decisions
    status: Floats
    p: Floats
    q: Floats
    setpoint: Floats
    taps: Floats
    start_pu: Floats
    """By machine: the set-point at which one that is slow to start comes up."""

    @property
    def live(self) -> Bools:
        return self.status[: len(self.decisions.routes)] > 0.5

    def same_as(self, other: "Solution") -> bool:
        return all(
            np.allclose(getattr(self, a), getattr(other, a)) for a in ("status", "p", "q", "setpoint", "taps")
        )

    @cached_property
    def served(self) -> Floats:
        """By shunt and step."""
        return np.asarray(self.decisions.serving() @ self.status)


def variable(low: ArrayLike, high: ArrayLike, rest: ArrayLike, integer: ArrayLike = False) -> cp.Variable:
    low, high, rest, integer = (
        np.array(part, float) for part in np.broadcast_arrays(low, high, rest, integer)
    )
    made = cp.Variable(low.shape, bounds=[low, high], integer=np.nonzero(integer) if integer.any() else False)
    made.save_value(rest)
    return made


def _setting(
    now: ArrayLike, low: ArrayLike, high: ArrayLike, free: Bools, whole: Bools | bool = False
) -> cp.Variable:
    bounds = np.where(free, np.minimum(low, now), now), np.where(free, np.maximum(high, now), now)
    return variable(*bounds, now, free & whole)


class Model:
    """With `controls`, taps and voltage set-points may move: nothing gains by it without network rows.

    `optimism` is the share by which the forming units' limits are overstated, in a second look for more load.
    """

    def __init__(
        self,
        decisions: Decisions,
        output_now: Mapping[str, complex],
        corrections: Mapping[str, Correction],
        controls: bool = False,
        optimism: float | None = None,
    ) -> None:
        d = self.decisions = decisions
        self.state, self.site, self.scope, self.controls = d.state, d.site, d.scope, controls
        self.corrections, self.optimism = corrections, optimism
        self.status = variable(np.where(d.free, 0, d.rest), np.where(d.free, 1, d.rest), d.rest, d.integer)
        self.flat = cp.vec(self.status, order="F")
        self.derived: list[tuple[cp.Variable, Ints | slice, cp.Expression]] = []
        """Rows of variables that follow from the others."""
        self.names = [machine.name for machine in d.machines]
        now = np.array([output_now.get(name, 0j) for name in self.names], complex) * d.now[d.machine_row]
        self.p_now, self.q_now = now.real, now.imag
        self._add_settings()
        if d.machines:
            self.on = variable(0, 1, d.rest[d.machine_row])

    def _add_settings(self) -> None:
        d, snapshot = self.decisions, self.state.snapshot
        ours = self.each([operable(snapshot, name) for name in self.names]) > 0
        forming = self.each(d.forming) > 0
        may_run = (d.free | (d.rest > 0))[d.machine_row]

        def output(now: Floats, span: Callable[[Generator], tuple[float, float]]) -> cp.Variable:
            low = np.where(forming, -ANY_KW, self.rated(lambda spec: min(span(spec)[0], 0)))
            high = np.where(forming, ANY_KW, self.rated(lambda spec: max(span(spec)[1], 0)))
            return _setting(self.each(now), low, high, forming | (ours & may_run))

        self.p = output(self.p_now, lambda spec: spec.p_kw)
        self.q = output(self.q_now, lambda spec: spec.q_kvar)
        low = self.rated(lambda spec: (spec.voltage_pu or self.site.limits.voltage_pu)[0])
        high = self.rated(lambda spec: (spec.voltage_pu or self.site.limits.voltage_pu)[1])
        told = self.each(
            [self.state.unit(n).voltage_pu if self.state.unit(n).mode else 0 for n in self.names]
        )
        start = np.clip(self.each([self.correction(name).start_pu for name in self.names]), low, high)
        self.setpoint = _setting(np.where(told, told, start), low, high, forming & ours & self.controls)
        regulators = {name: d.feeder.network.regulators[i] for name, i in d.feeder.remote_taps.items()}
        self.taps_now = np.array([snapshot.taps.get(n, round(r.healthy_tap)) for n, r in regulators.items()])
        low, high = (self.each([r.tap_range[end] for r in regulators.values()]) for end in (0, 1))
        free = self.each([self.controls and operable(snapshot, name) for name in regulators]) > 0
        self.taps = _setting(self.each(self.taps_now), low, high, free, d.whole)
        self.setpoint_now = self.setpoint.value[:, 0]

    def each(self, values: ArrayLike) -> Floats:
        """One figure for each row, repeated for every step."""
        return np.repeat(np.array(values, float).reshape(-1, 1), len(self.decisions.step), axis=1)

    def rated(self, figure: Callable[[Generator], float]) -> Floats:
        """By machine and step."""
        return self.each([figure(machine.spec) for machine in self.decisions.machines])

    def named(self, machines: Iterable[int]) -> list[str]:
        return [self.names[m] for m in machines]

    def correction(self, unit: str) -> Correction:
        return self.corrections.get(unit) or Correction()

    def learnt(
        self, by_step: Iterable[Mapping[int, Complexes | Floats]], which: int, default: float
    ) -> Complexes:
        """By unit and step: entry `which` of what was last learnt at that step or an earlier one."""
        steps = np.where(self.decisions.timed, self.decisions.step, LATER).tolist()
        rows = [
            [known[max(at)][which] if (at := [s for s in known if s <= step]) else default for step in steps]
            for known in by_step
        ]
        return np.array(rows, complex).reshape(-1, len(steps))

    @cached_property
    def margin(self) -> Floats:
        """By machine and step: the share of a limit left unused. A follower gives what it is told."""
        d = self.decisions
        share = self.site.unit_margin - (self.optimism or 0) * (d.step <= self.scope.checked_steps)
        return np.asarray(
            (share + self.each([self.correction(n).margin for n in self.names])) * d.forming[:, None]
        )

    def earlier(self, rows: Ints, lag: Ints | int) -> cp.Expression:
        """These rows' status `lag` steps before. The terminal step has all the time that it needs."""
        d = self.decisions
        step = np.maximum(d.step - np.reshape(lag, (-1, 1)) * d.timed, 0)
        if (step == d.step).all():
            return self.status[rows]
        return cp.hstack([d.now[:, None] * 1.0, self.status])[rows[:, None], step]

    def change(self, setting: cp.Expression, now: Floats) -> cp.Expression:
        """By row and step: its rise since the step before."""
        steps = len(self.decisions.step)
        return setting @ (np.eye(steps) - np.eye(steps, k=1)) - np.outer(now, np.eye(1, steps))

    def total(self, by_step: Sparse) -> cp.Expression:
        """By sum and step, for a matrix from `Decisions.by_step`."""
        steps = len(self.decisions.step)
        return cp.reshape(by_step @ self.flat, (by_step.shape[0] // steps, steps), order="F")

    def island_total(self, by_shunt: Floats, wait_s: float = 0.0) -> cp.Expression:
        """By forming unit and step: the sum of a quantity over what its island draws, `wait_s` later."""
        d = self.decisions
        return self.total(
            d.by_step(grouping(d.island[d.slot_route], len(d.formers), by_shunt[d.slot_shunt]), wait_s)
        )

    @cached_property
    def following(self) -> Sparse:
        """From machines to forming units: it sums the followers in each island."""
        d = self.decisions
        return grouping(np.where(d.forming, -1, d.island[d.machine_route]), len(d.formers))

    def derive(
        self, target: cp.Variable, value: cp.Expression, rows: Ints | slice = slice(None)
    ) -> cp.Constraint:
        """Define rows of a variable, so that a long sum enters the problem once."""
        target.value[rows] = value.value
        self.derived.append((target, rows, value))
        return (target if value.shape == target.shape else target[rows]) == value

    @property
    def variables(self) -> tuple[cp.Variable, ...]:
        return self.status, self.p, self.q, self.setpoint, self.taps

    def solution(self) -> Solution:
        status, p, q, setpoint, taps = (np.array(part.value) for part in self.variables)
        return Solution(self.decisions, status, p, q, setpoint, taps, self.setpoint_now)

    def load(self, solution: Solution) -> None:
        """Give the variables these values, and work out afresh those that follow from them."""
        values = solution.status, solution.p, solution.q, solution.setpoint, solution.taps
        for part, value in zip(self.variables, values, strict=True):
            part.save_value(value.copy())
        for target, rows, formula in self.derived:
            target.value[rows] = formula.value
