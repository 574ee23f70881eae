"""Which problems a cycle solves: the quick one first, and a stricter one only where that misleads."""

from dataclasses import replace

import numpy as np

from ssr.formulation.milp import problem
from ssr.formulation.milp.program import ONE, TOLERANCE
from ssr.formulation.milp.readout import WHOLE
from ssr.formulation.milp.routes import Routes
from ssr.formulation.milp.solver import solve
from ssr.formulation.milp.stages import PROOF_NODES
from ssr.formulation.milp.variables import Horizon
from ssr.formulation.planning.cuts import Feedback
from ssr.formulation.planning.search import Found, Search
from ssr.formulation.planning.sizing import (
    CYCLE_COLUMNS,
    WHOLE_COLUMNS,
    fitting_routes,
    slow_to_start,
    smallest_search,
)
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.planning.switching_order import actions_between
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.state.operating_state import State

DEADBAND = 0.02
"""The share of its rating by which a unit is not worth dispatching."""

LONGEST_SEQUENCE = 12
"""The most steps that are planned whole to get past a stall."""


def _timeless(state: State) -> bool:
    """Whether nothing links one step to the next, so that the first does all there is to do."""
    site = state.feeder.site
    return not (site.generator or site.control.one_block_per_step or site.cold_load or site.solar)


def restore(checker: Checker, steps: int, whole: bool, watch: Stopwatch) -> Found:
    state = checker.present.state
    if _timeless(state):
        return Search(checker, Routes(state, 0), Horizon(1, 1, terminal=False), watch).run()
    if whole:
        horizon = Horizon(steps, steps, terminal=False, checked_steps=steps)
        return Search(checker, fitting_routes(state, steps, WHOLE_COLUMNS, whole=True), horizon, watch).run()
    if slow_to_start(state):
        steps = max(steps, 2)
    found = smallest_search(checker, steps, watch)
    routes, steps = found.model.routes, found.model.horizon.steps

    def search(horizon: Horizon) -> Found:
        return Search(checker, routes, horizon, watch).run()

    if not found.checks and watch.left_s > 0:
        quick = search(Horizon(min(steps, 2), 2, terminal=False))
        return replace(quick, status="feasible", gap=1.0) if quick.checks else found
    if not _reaches_minimum(found, checker, watch):
        found = search(Horizon(max(steps, 2), 2, terminal=True))
    if _stalled(found, state):
        length = min(max(steps, int(routes.earliest.max()) + 1), max(steps, LONGEST_SEQUENCE))
        routes = fitting_routes(state, length, CYCLE_COLUMNS)
        patient = search(Horizon(length, length, terminal=False))
        return patient if patient.checks else found
    return _at_rest(found, checker) if _needless(found, checker) else found


def _needless(found: Found, checker: Checker) -> bool:
    """Whether the step only nudges set-points, with no limit to clear and no more load to prepare for."""
    model, present = found.model, checker.present
    if not found.checks or present.broken or _promises_load(found):
        return False
    actions = actions_between(present.state, found.checks[0].state)
    nudges = [
        abs(complex(action.kw, action.kvar or 0) - present.state.following[action.device])
        < DEADBAND * model.feeder.units[action.device].spec.p_kw[1]
        for action in actions
        if action.action == "dispatch" and action.kw is not None and action.device in present.state.following
    ]
    if not actions or len(nudges) < len(actions) or not all(nudges):
        return False
    rest = model.program.rest
    return not any((limit.rows.at(rest)[..., 1:3] > TOLERANCE).any() for limit, _ in model.program.kept)


def _at_rest(found: Found, checker: Checker) -> Found:
    return replace(found, values=found.model.program.rest, checks=[checker.present])


def _promises_load(found: Found) -> bool:
    model = found.model
    return bool((found.values[model.powered[:, -1]] > WHOLE)[model.slot_is_load & ~model.slot_served].any())


def _reaches_minimum(found: Found, checker: Checker, watch: Stopwatch) -> bool:
    """Whether whole loads can bring each unit that starts below its minimum up to it in its second step."""
    model, values = found.model, found.values
    low = np.array([machine.spec.p_kw[0] for machine in model.machines])
    started = values[model.on[:, 1]] > values[model.on[:, 0]]
    short = started & (values[model.p[:, 1]] < low - TOLERANCE)
    if not short.any():
        return True
    if model.horizon.steps < 2:
        return False
    theirs = np.isin(model.routes.root[model.slot_route], model.routes.root[model.machine_route[short]])
    second = values[model.powered[theirs, 2]]
    if ((second < 1 - WHOLE) | (second > WHOLE)).all():
        return True
    trial = Feedback(checker.present, model.routes, Horizon(2, 1, terminal=False)).model()
    matrices = problem.build(trial)
    for ours, planned in ((trial.live, model.live), (trial.powered, model.powered), (trial.on, model.on)):
        free = ours[:, 1] > ONE
        matrices.low[ours[free, 1]] = matrices.high[ours[free, 1]] = values[planned[free, 1]]
    matrices.integer[trial.powered[:, 2]] = True
    with watch.stage("solve"):
        any_solution = replace(matrices, cost=0 * matrices.cost)
        return solve(any_solution, np.inf, watch.left_s / 4, PROOF_NODES).values is not None


def _stalled(found: Found, state: State) -> bool:
    """Whether the plan promises more load yet does nothing now, with nothing to wait for.

    Fractions of loads, or a terminal step that no sequence can reach, could put the next action off for ever.
    """
    snapshot = state.snapshot
    if not found.checks or actions_between(state, found.checks[0].state):
        return False
    if snapshot.resting or any(unit.ready_in_s is not None for unit in snapshot.units.values()):
        return False
    return _promises_load(found)
