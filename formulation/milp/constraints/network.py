"""Voltage (20) and capacity (19), as rows of the linear flow, added only where they bind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Complexes, Floats, Ints
from ssr.formulation.milp.program import ONE, Limit, Rows
from ssr.formulation.milp.variables import Model


@dataclass(frozen=True, eq=False)
class Slopes:
    """How one measure of the network changes with each decision."""

    draw: Floats
    """By slot."""
    output: Complexes
    """By machine: for a follower's kW (real) and kvar (imaginary)."""
    setpoint: Floats
    """By machine."""
    taps: dict[str, float]


@dataclass(frozen=True, eq=False)
class NetworkRow:
    """offset + slopes · decisions ≤ −margin, whenever `route` is live."""

    kind: str
    element: str
    route: int
    slopes: Slopes
    offset: float
    margin: float
    standing: bool
    """The present state breaks this limit, so the plan is pressed to clear it."""


@dataclass(frozen=True, eq=False)
class BackOff:
    """While all of `routes` are live, the load picked up in `slots` stays within `kw`, at these steps.

    The cut of last resort, for a failure that no slope explains. With `kw` negative it forbids the routes.
    """

    routes: Ints
    slots: Bools
    kw: float
    steps: Bools


def measured(model: Model, slopes: Sequence[Slopes]) -> Rows:
    """By measure and step: slopes · decisions."""
    steps, width = len(model.step), len(model.program.low)
    by_slot = sp.kron(sp.csr_array(np.array([s.draw for s in slopes])), sp.eye_array(steps))
    rows = Rows.from_matrix(by_slot @ model.draw.matrix(width), (len(slopes), steps))
    columns, factors = _settings(model, slopes)
    each = Rows.of(np.tile(columns, (len(slopes), 1)), factors.reshape(-1, 1))
    return rows + each.summed(np.repeat(np.arange(len(slopes)), len(columns)), len(slopes))


def _settings(model: Model, slopes: Sequence[Slopes]) -> tuple[Ints, Floats]:
    """The columns of set-points, followers' kW and kvar, and taps; and by measure, the slope on each."""
    forming, follows = model.forming, ~model.forming
    columns = np.vstack([model.setpoint[forming], model.p[follows], model.q[follows], *model.taps.values()])
    factors = [
        np.r_[s.setpoint[forming], s.output[follows].real, s.output[follows].imag, list(s.taps.values())]
        for s in slopes
    ]
    return columns, np.array(factors)


def _most_while_dead(model: Model, rows: Sequence[NetworkRow]) -> Floats:
    """The big-M: the most that each row can be with its route dead, and so everything beyond it."""
    routes, program = model.routes, model.program
    columns, factors = _settings(model, [row.slopes for row in rows])
    settings = np.maximum(factors * program.low[columns].min(1), factors * program.high[columns].max(1))
    followers = np.tile(model.machine_route[~model.forming], 2)
    dispatch = slice(len(model.formers), len(model.formers) + len(followers))
    outside = {k: ~routes.beyond(np.arange(len(routes)) == k) for k in {row.route for row in rows}}
    most = np.array([row.offset + row.margin for row in rows])
    for i, row in enumerate(rows):
        drawn = np.maximum(row.slopes.draw * model.peak_draw, 0)
        by_block = np.zeros(len(model.feeder.blocks))
        by_route = np.bincount(model.slot_route, drawn, len(routes))
        np.maximum.at(by_block, routes.block, by_route * outside[row.route])
        settings[i, dispatch] *= outside[row.route][followers]
        most[i] += by_block.sum() + settings[i].sum()
    return most


def _add(model: Model, rows: Sequence[NetworkRow], kind: str) -> None:
    for standing in (False, True):
        chosen = [row for row in rows if row.kind == kind and row.standing == standing]
        if not chosen:
            continue
        live = model.live[[row.route for row in chosen]]
        offset, margin = np.array([[row.offset, row.margin] for row in chosen]).T[..., None]
        big = _most_while_dead(model, chosen)[:, None]
        excess = measured(model, [row.slopes for row in chosen]) + Rows.of(
            np.full(live.shape, ONE), offset - big
        )
        planned = model.step > 0
        limit = Limit(kind, [row.element for row in chosen], (excess + Rows.of(live, big)) * planned)
        model.program.limit(limit, Rows.of(np.full(live.shape, ONE), margin * planned), excuse=standing)


def voltage(model: Model, rows: Sequence[NetworkRow]) -> None:
    """(20)."""
    _add(model, rows, "undervoltage")
    _add(model, rows, "overvoltage")


def capacity(model: Model, rows: Sequence[NetworkRow]) -> None:
    """(19), on the current's magnitude: each row is one side of a polygon round the rating's circle."""
    _add(model, rows, "rating")


def back_off(model: Model, cuts: Sequence[BackOff]) -> None:
    for cut in cuts:
        kw = model.circuit.load_kw[model.slot_shunt] * cut.slots
        big = float(np.maximum(kw, 0).sum()) - cut.kw
        taken = Rows.of(model.powered, kw[:, None]).summed(np.where(cut.slots, 0, -1), 1)
        live = Rows.of(model.live[cut.routes], big).summed(np.zeros_like(cut.routes), 1)
        rows = taken + live - Rows.of(np.full(taken.shape, ONE), cut.kw + big * len(cut.routes))
        model.program.limit(Limit("check", ["the nonlinear check"], rows * cut.steps), excuse=False)
