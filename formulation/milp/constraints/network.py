"""Voltage (20), current (19) and protection, each added only where a check has found that it binds."""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Floats, Ints, Sparse
from ssr.formulation.milp.variables import Family, IfBroken, Limit, Model, Solution


@dataclass(frozen=True, eq=False)
class Tangent:
    """The linear flow's figure for how far one limit is broken, in per cent of it."""

    kind: str
    element: str
    if_broken: IfBroken
    by_step: Sparse
    """Its slopes on the on-or-off decisions, from `Decisions.by_step`."""
    settings: Sequence[Floats]
    """Its slopes on each machine's P, Q and set-point, and on each tap."""
    offset: float = 0.0
    margin: float = 0.0
    route: int = 0
    """It applies while this is live."""
    when_dead: float = 0.0
    """The big-M: what the figure is allowed otherwise."""


@dataclass(frozen=True, eq=False)
class Cut:
    """While all of `routes` are live, the load picked up in `slots` stays within `kw`, at these steps.

    With `kw` negative it forbids the routes.
    """

    kind: str
    element: str
    routes: Ints
    slots: Bools
    kw: float
    steps: Bools


def slopes_times(row: Tangent, solution: Solution) -> Floats:
    """By step: a tangent's figure at a solution, less its offset."""
    values = solution.p, solution.q, solution.setpoint, solution.taps
    by_settings = sum(slope @ value for slope, value in zip(row.settings, values, strict=True))
    return np.asarray(row.by_step @ solution.status.ravel("F") + by_settings)


def _kept(model: Model, tangents: Sequence[Tangent]) -> Family:
    """offset + slopes·decisions + margin ≤ M·(1 − x), where x is the limit's own route."""
    for kind, if_broken in sorted({(row.kind, row.if_broken) for row in tangents}):
        rows = [row for row in tangents if (row.kind, row.if_broken) == (kind, if_broken)]
        slopes = sp.vstack([row.by_step for row in rows], format="csr")
        excess = cp.reshape(slopes @ model.flat, (len(rows), len(model.decisions.step)), order="C")
        for i, setting in enumerate(model.variables[1:]):
            if (slope := np.array([row.settings[i] for row in rows])).any():
                excess += slope @ setting
        offset, margin = model.each([row.offset for row in rows]), model.each([row.margin for row in rows])
        big_m, live = (
            model.each([row.when_dead for row in rows]),
            model.status[np.array([row.route for row in rows])],
        )
        within = excess + (offset + margin) <= (cp.multiply(big_m, 1 - live) if big_m.any() else 0)
        yield Limit(kind, [row.element for row in rows], within, margin, if_broken)


def voltage(model: Model, tangents: Sequence[Tangent], cuts: Sequence[Cut]) -> Family:
    """(20): V_min ≤ |V| ≤ V_max."""
    yield from _kept(model, [row for row in tangents if row.kind.endswith("voltage")])


def capacity(model: Model, tangents: Sequence[Tangent], cuts: Sequence[Cut]) -> Family:
    """(19): |I| ≤ a rating, or a relay's pickup. Each row is one side of a polygon round that circle."""
    yield from _kept(model, [row for row in tangents if not row.kind.endswith("voltage")])


def back_off(model: Model, tangents: Sequence[Tangent], cuts: Sequence[Cut]) -> Family:
    """For a failure that no slope explains: a block beyond a relay's reach, or a flow with no solution."""
    d = model.decisions
    for kind in sorted({cut.kind for cut in cuts}):
        chosen = [cut for cut in cuts if cut.kind == kind]
        load, routes = np.zeros((2, len(chosen), len(d.now)))
        for i, cut in enumerate(chosen):
            np.add.at(load[i], d.slot_row, d.circuit.load_kw[d.slot_shunt].clip(0) * cut.slots)
            routes[i, cut.routes] = 1
        kw, steps = model.each([cut.kw for cut in chosen]), np.array([cut.steps for cut in chosen])
        dead = model.each(routes.sum(axis=1)) + ~steps - sp.csr_array(routes) @ model.status
        big_m = model.each(load.sum(axis=1)) - kw
        within = sp.csr_array(load) @ model.status <= kw + cp.multiply(big_m, dead)
        yield Limit(kind, [cut.element for cut in chosen], within, if_broken="hold")
