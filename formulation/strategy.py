"""Which problems a cycle solves: the quick one first, and a stricter one only where that misleads."""

from dataclasses import replace

import numpy as np

from formulation import problem
from formulation.check import Checker
from formulation.feedback import Feedback
from formulation.limits import SHED_KINDS
from formulation.model import Horizon
from formulation.program import ONE, TOLERANCE
from formulation.readout import WHOLE
from formulation.routes import PATHS_PER_BLOCK, Routes
from formulation.search import Found, Search
from formulation.solver import solve
from formulation.stages import PROOF_NODES
from formulation.state import State
from formulation.steps import actions_between
from formulation.stopwatch import Stopwatch

SHORT_HORIZON = 2
CYCLE_COLUMNS = 1800
WHOLE_COLUMNS = 5000
DEADBAND = 0.02
"""The share of its rating by which a unit is not worth dispatching."""

LONGEST_SEQUENCE = 12
"""The most steps that are planned whole to get past a stall."""

UNDERVOLTAGE_BEFORE_SHEDDING_PU = 0.001
"""No customer is cut off for a shortfall smaller than the model's own error."""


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
        return Search(checker, _fitting(state, steps, steps, WHOLE_COLUMNS), horizon, watch).run()
    if any(unit.spec.start_s or _starting(state, name) for name, unit in state.feeder.units.items()):
        steps = max(steps, 2)
    found = _rolling(checker, steps, watch)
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
        routes = _fitting(state, length - 1, length, CYCLE_COLUMNS)
        patient = search(Horizon(length, length, terminal=False))
        return patient if patient.checks else found
    return _at_rest(found, checker) if _needless(found, checker) else found


def _starting(state: State, unit: str) -> bool:
    return state.unit(unit).ready_in_s is not None


def _columns(state: State, routes: Routes, steps: int) -> int:
    """About how many decisions these routes bring."""
    circuit, feeder = state.circuit, state.feeder
    by_block = 1 + np.bincount(circuit.shunt_block, circuit.is_switchable, len(feeder.blocks))
    np.add.at(by_block, [unit.block for unit in feeder.units.values()], 3)
    return int((by_block[routes.block] * np.maximum(steps + 2 - routes.earliest, 1))[~routes.live].sum())


def _fitting(state: State, longest_lag: int, steps: int, columns: int) -> Routes:
    """As many of the paths to each block as keep the problem small."""
    for paths, lean in ((PATHS_PER_BLOCK, False), (2, False), (2, True), (1, True)):
        routes = Routes(state, longest_lag, paths, lean)
        if _columns(state, routes, steps) <= columns:
            break
    return routes


def _rolling(checker: Checker, steps: int, watch: Stopwatch) -> Found:
    """Try a short horizon and few paths first. Grow either only if the plan shows that it was too little."""
    state = checker.present.state

    def search(routes: Routes, length: int) -> Found:
        return Search(checker, routes, Horizon(length, 1, terminal=True), watch).run()

    site, units = state.feeder.site, state.feeder.units
    slow = any(unit.spec.start_s or _starting(state, name) for name, unit in units.items())
    lengths = [steps]
    if steps > SHORT_HORIZON and not (site.control.one_block_per_step or site.cold_load or slow):
        lengths.insert(0, SHORT_HORIZON)
    found = None
    for length in lengths:
        longer = search(_fitting(state, length - 1, length, CYCLE_COLUMNS), length)
        found = longer if longer.checks or found is None else found
        powered = longer.values[longer.model.powered[longer.model.slot_is_load]]
        if not longer.checks or powered[:, -2].sum() > powered[:, -1].sum() - TOLERANCE:
            break
    assert found is not None
    hemmed = found.checks and (found.model.controls or not actions_between(state, found.checks[0].state))
    if hemmed and not found.model.routes.complete and _left_kw(found) > 0:
        length = min(found.model.horizon.steps, SHORT_HORIZON)
        routes = _fitting(state, length - 1, length, WHOLE_COLUMNS)
        if len(routes) > len(found.model.routes) and watch.left_s > watch.deadline_s / 2:
            wider = search(routes, length)
            if wider.sound and _left_kw(wider) < _left_kw(found) - TOLERANCE:
                return wider
    return found


def _left_kw(found: Found) -> float:
    """The weighted load that some route reaches, and that the plan never serves."""
    model = found.model
    kw = model.feeder.weights * model.circuit.load_kw
    served = kw[model.slot_shunt] @ found.values[model.powered[:, -1]]
    return round(float(kw[np.unique(model.slot_shunt)].sum() - served), 6)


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


def relieve(checker: Checker, found: Found, watch: Stopwatch) -> tuple[Found, tuple[str, ...]] | None:
    """The last resort: a step that sheds load, with the limits that it clears, if `found` leaves any broken."""
    present = checker.present
    after = found.checks[0] if found.checks else present
    standing = {(v.kind, v.element) for v in present.broken}
    broken = {
        (v.kind, v.element): v
        for v in sorted(after.broken, key=lambda v: v.excess)
        if v.kind in SHED_KINDS
        and (v.kind, v.element) in standing
        and (v.kind != "undervoltage" or v.excess > UNDERVOLTAGE_BEFORE_SHEDDING_PU)
    }
    sources = {present.state.source_of(v.block) for v in broken.values()}
    failing = _running_out(found)
    sources |= {present.state.source_of(present.state.feeder.units[name].block) for name in failing}
    if not sources:
        return None
    routes = Routes(present.state, 1, paths=0)
    shed = Search(checker, routes, Horizon(1, 1, terminal=False, shedding=frozenset(sources)), watch).run()
    if not shed.checks or not actions_between(present.state, shed.checks[0].state):
        return None
    left = {(v.kind, v.element) for v in shed.checks[0].broken}
    cleared = [str(v) for key, v in reversed(broken.items()) if key not in left][:3]
    cleared += [
        f"energy at {name}: too little for the sun that is forecast"
        for name in failing
        if ("energy", name) not in broken
    ]
    return (shed, tuple(cleared)) if cleared else None


def _running_out(found: Found) -> list[str]:
    """The running units whose energy the plan's first step cannot sustain, given the fading sun."""
    model = found.model
    values = model.program.completed(found.values)
    running = model.state.forming | model.state.following
    return sorted(
        {
            name
            for limit, _ in model.program.kept
            if limit.kind == "energy"
            for name, excess in zip(limit.elements, limit.rows.at(values)[:, 1], strict=True)
            if excess > 0.05 and name in running
        }
    )
