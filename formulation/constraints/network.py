"""Voltage (20) and capacity (19), as rows of the linear flow, added only where they bind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from formulation.arrays import Bools, Complexes, Floats, Ints
from formulation.model import Model
from formulation.program import ONE, Limit, Rows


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
    for m in range(len(model.machines)):
        output = np.array([[s.output[m]] for s in slopes])
        if model.forming[m]:
            rows += Rows.of(model.setpoint[m], [[s.setpoint[m]] for s in slopes])
        elif output.any():
            rows += Rows.of(model.p[m], output.real) + Rows.of(model.q[m], output.imag)
    for name, columns in model.taps.items():
        rows += Rows.of(columns, [[s.taps[name]] for s in slopes])
    return rows


def _most_while_dead(model: Model, row: NetworkRow) -> float:
    """The big-M: the most that a row can be with its route dead, and so everything beyond it."""
    routes, slopes, program = model.routes, row.slopes, model.program
    elsewhere = ~routes.beyond(np.arange(len(routes)) == row.route)
    by_route = np.bincount(model.slot_route, np.maximum(slopes.draw * model.peak_draw, 0), len(routes))
    by_block = np.zeros(len(model.feeder.blocks))
    np.maximum.at(by_block, routes.block, by_route * elsewhere)

    def most(columns: Ints, slope: float) -> float:
        return float(max(slope * program.low[columns].min(), slope * program.high[columns].max()))

    total = row.offset + row.margin + float(by_block.sum())
    for m, machine in enumerate(model.machines):
        if machine.forming:
            total += most(model.setpoint[m], slopes.setpoint[m])
        elif elsewhere[machine.route]:
            total += most(model.p[m], slopes.output[m].real) + most(model.q[m], slopes.output[m].imag)
    return total + sum(most(columns, slopes.taps[name]) for name, columns in model.taps.items())


def _add(model: Model, rows: Sequence[NetworkRow], kind: str) -> None:
    for standing in (False, True):
        chosen = [row for row in rows if row.kind == kind and row.standing == standing]
        if not chosen:
            continue
        live = model.live[[row.route for row in chosen]]
        offset, margin, big = np.array([[r.offset, r.margin, _most_while_dead(model, r)] for r in chosen]).T[
            ..., None
        ]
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
