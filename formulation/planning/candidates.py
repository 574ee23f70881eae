"""A solution of the MILP once the nonlinear check has been through it, and its score."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp.problem import TOLERANCE, Problem
from ssr.formulation.milp.readout import WHOLE, states
from ssr.formulation.milp.variables import Solution
from ssr.formulation.planning.sensitivities import severity
from ssr.formulation.planning.switching_order import actions_between
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import KW_TOLERANCE, NETWORK_KINDS
from ssr.formulation.state.operating_state import State
from ssr.formulation.tuning import DEADBAND, TRIM

Breached = Mapping[tuple[str, str], tuple[str, str]]
"""By kind and element: a description, and the source whose load bears on it."""


@dataclass(frozen=True, eq=False)
class Candidate:
    solution: Solution
    states: list[tuple[State, State]]
    """Before and after each step that can be shown."""
    checks: list[Checked]
    """Of the first steps, all passed. The rest are a forecast."""
    worth: float = 0.0
    """The weighted energy that it gains, as far as the checks bear that out."""
    unrelieved: Breached = field(default_factory=dict)
    """The limits that call for shedding and that it leaves broken."""
    acts: bool = False
    stalled: bool = False
    """It promises load yet does nothing, with nothing to wait for. A forecast could put that off for ever."""

    @property
    def score(self) -> tuple[int, float]:
        """Among equal scores the MILP's own order holds: the least effort."""
        return -len(self.unrelieved), round(self.worth, 4)


def worth_of(problem: Problem, served: Floats) -> float:
    return float((problem.gain * (served - problem.rest.served)).sum())


def at_rest(problem: Problem, checker: Checker) -> Candidate:
    present = checker.present
    unrelieved = _unrelieved(problem, problem.rest, checker, present)
    return Candidate(problem.rest, [(present.state, present.state)], [present], unrelieved=unrelieved)


def examine(
    problem: Problem, solution: Solution, checker: Checker
) -> tuple[Candidate, dict[int, Checked], dict[int, Checked]]:
    """The candidate; and by column, the check of each state that was solved, and each that failed."""
    d, pairs = solution.decisions, states(solution)
    solved: dict[int, Checked] = {}
    failed: dict[int, Checked] = {}
    before = checker.present
    for step, (_, state) in enumerate(pairs[: d.scope.checked_steps]):
        checked = checker.check(state, before)
        if not (verdict := checker.aftermath(checked, before) if checked.passed else checked).passed:
            failed[step] = verdict
        if checked.solved is None:
            break
        before = solved[step] = checked
    checks = [solved[step] for step in range(min(failed, default=len(solved)))]
    if d.scope.terminal and solved:
        # The route is chosen now, for then; what the units will bear by then is for later cycles to find.
        final = solved[len(pairs) - 1] = checker.check(pairs[-1][1], None)
        worse = [v for v in final.worse if v.kind in NETWORK_KINDS and severity(v) > TRIM * bool(d.machines)]
        final = replace(final, worse=worse + [v for v in final.worse if v.kind == "reach"])
        failed |= {} if final.passed else {len(pairs) - 1: final}
    if not checks:
        return Candidate(solution, [], []), solved, failed
    acts = bool(actions_between(d.state, checks[0].state))
    promises = bool((solution.served[:, -1] > WHOLE)[d.circuit.is_load & ~d.state.served].any())
    waits = d.state.snapshot.resting or any(u.ready_in_s is not None for u in d.state.snapshot.units.values())
    stalled = promises and not acts and not waits and d.scope.checked_steps == 1
    if not failed and not promises and _only_nudges(problem, checker.present, checks[0]):
        return at_rest(problem, checker), solved, failed
    borne_out = np.minimum(d.step, len(checks) if failed or stalled else len(d.step)) - 1
    shown = pairs[: len(checks) if min(failed, default=len(pairs)) < d.scope.steps else d.scope.steps]
    worth, unrelieved = (
        worth_of(problem, solution.served[:, borne_out]),
        _unrelieved(problem, solution, checker, checks[0]),
    )
    return Candidate(solution, shown, checks, worth, unrelieved, acts, stalled), solved, failed


def _unrelieved(problem: Problem, solution: Solution, checker: Checker, after: Checked) -> Breached:
    state = checker.present.state
    worst = {(v.kind, v.element): v for v in sorted(checker.must_relieve(after), key=lambda v: v.excess)}
    found = {key: (str(v), state.source_of(v.block)) for key, v in reversed(worst.items())}
    # The check sees one moment. Only the MILP knows of the sun that an island is about to lose.
    for limit, excess in problem.breaches(solution, ["energy"], anew=False) if state.snapshot.solar else ():
        for name in np.array(limit.elements)[excess[:, 0] > 2 * KW_TOLERANCE].tolist():
            running = name in state.forming or name in state.following
            if running and (source := state.source_of(state.feeder.units[name].block)) in state.forming:
                found.setdefault(
                    ("energy", name), (f"energy at {name}: too little for the sun that is forecast", source)
                )
    return found


def _only_nudges(problem: Problem, present: Checked, after: Checked) -> bool:
    """Whether a step only moves followers' set-points a little, with no limit to clear."""
    state = present.state
    nudges = [
        action.action == "dispatch"
        and action.device in state.following
        and abs(after.state.following[action.device] - state.following[action.device])
        < DEADBAND * state.feeder.units[action.device].spec.p_kw[1]
        for action in actions_between(state, after.state)
    ]
    if not nudges or not all(nudges) or present.broken or problem.model.scope.checked_steps > 1:
        return False
    breaches = problem.breaches(problem.rest, sorted({limit.kind for limit in problem.limits}), anew=False)
    return not any((excess[:, :2] > TOLERANCE).any() for _, excess in breaches)
