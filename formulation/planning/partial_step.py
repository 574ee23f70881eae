"""The largest part of a failed step that passes the nonlinear check."""

import numpy as np

from ssr.formulation.arrays import Bools, Floats, Ints
from ssr.formulation.milp.program import ONE
from ssr.formulation.milp.readout import states
from ssr.formulation.milp.variables import Model
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.powerflow.check import Checked, Checker


def _held_from(model: Model, values: Floats, step: int) -> Floats:
    """`values`, with nothing changing after `step`."""
    values = values.copy()
    for columns in (
        model.live,
        model.powered,
        model.on,
        model.p,
        model.q,
        model.setpoint,
        *model.taps.values(),
    ):
        later = columns[..., step + 1 :]
        same = np.broadcast_to(values[columns[..., step : step + 1]], later.shape)
        values[later[later > ONE]] = same[later > ONE]
    return model.program.completed(values)


def _pieces(model: Model, values: Floats, step: int, mine: Bools) -> list[Ints]:
    """One source's changes, in an order of which every beginning is a sound step.

    Each route comes after its parent, and is followed by its loads, most important first.
    """
    value = (model.feeder.weights * model.circuit.load_kw)[model.slot_shunt]
    changed = values[model.powered[:, step]] != values[model.powered[:, step - 1]]
    pieces = []
    for k in np.flatnonzero(mine):
        if values[model.live[k, step]] != values[model.live[k, step - 1]]:
            pieces.append(model.live[k, step : step + 1])
        slots = np.flatnonzero(changed & model.slot_movable & (model.slot_route == k))
        pieces += [model.powered[s, step : step + 1] for s in slots[np.argsort(-value[slots], kind="stable")]]
    return pieces


def largest_verified_part(
    model: Model, values: Floats, passed: list[Checked], checker: Checker, watch: Stopwatch
) -> tuple[Floats, list[Checked]]:
    """Keep the steps that passed, and of the next one, as much for each source as bisection finds to hold."""
    step = len(passed) + 1
    before = passed[-1] if passed else checker.present
    kept = _held_from(model, values, step - 1) if passed else model.program.rest
    best: list[Checked] = []

    def attempt(base: Floats, columns: list[Ints]) -> tuple[Floats, Checked] | None:
        trial = base.copy()
        for piece in columns:
            trial[piece] = values[piece]
        trial = _held_from(model, trial, step)
        checked = checker.check(states(model, trial, step)[-1][1], before)
        # With no later step planned, a unit left below its minimum would have no way to reach it.
        lasting = checked.passed and checker.check(checked.state, None).passed
        return (trial, checked) if lasting and checker.aftermath(checked, before).passed else None

    for root in model.routes.roots.values():
        mine = model.routes.root == root
        pieces, base = _pieces(model, values, step, mine), kept
        machines = mine[model.machine_route]
        settings = [model.setpoint[machines, step], *(taps[step : step + 1] for taps in model.taps.values())]
        dispatch = [columns[machines & ~model.forming, step] for columns in (model.on, model.p, model.q)]
        good, bad, size = -1, len(pieces) + 1, len(pieces)
        while bad - good > 1 and watch.left_s > 0:
            found = attempt(base, pieces[:size] + settings + dispatch) or attempt(base, pieces[:size])
            if found:
                good, kept, best = size, found[0], [found[1]]
            else:
                bad = size
            # Light states are quick to solve and likely to hold, so something is in hand early.
            size = (good + bad) // 2 if good >= 0 else bad // 4
    return kept, passed + best
