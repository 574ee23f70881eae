"""Solve, check, learn, and solve again, until a plan holds or time runs out."""

from dataclasses import dataclass, field, replace

import numpy as np

from formulation import problem
from formulation.arrays import Floats
from formulation.check import Checked, Checker
from formulation.feedback import Feedback
from formulation.limits import NETWORK_KINDS
from formulation.model import Horizon, Model
from formulation.plan import Status
from formulation.readout import states
from formulation.routes import Routes
from formulation.salvage import largest_verified_part
from formulation.state import State
from formulation.stopwatch import Stopwatch

MOST_ROUNDS = 16
LOOK_AHEAD_ROUNDS = 8
"""After this many rounds, a plan whose commanded steps hold is taken even if its terminal step does not."""
STANDING_ROUNDS = 3
"""How many rounds may go on clearing a limit that was already broken."""
SALVAGE_SHARE = 0.2
"""Of the deadline, kept for finding the part of a failed step that holds."""


@dataclass(frozen=True, eq=False)
class Found:
    model: Model
    values: Floats
    status: Status
    gap: float = 0.0
    checks: list[Checked] = field(default_factory=list)
    """Of the first steps, all passed. The rest are a forecast."""
    reason: str = ""


class Search:
    def __init__(
        self, checker: Checker, routes: Routes, horizon: Horizon, watch: Stopwatch, checked_steps: int
    ):
        self._checker, self._horizon, self._watch = checker, horizon, watch
        self._checked_steps = checked_steps
        self._feedback = Feedback(checker.present, routes, horizon)

    def run(self) -> Found:
        watch = self._watch
        held: Found | None = None
        failed: tuple[Found, Checked] | None = None
        for round_ in range(MOST_ROUNDS):
            found = self._solve()
            if found.status in ("infeasible", "failed"):
                break
            found, failures = self._check(found)
            if len(found.checks) == self._checked_steps:
                held = found
                patience = LOOK_AHEAD_ROUNDS if any(not c.passed for _, c in failures) else STANDING_ROUNDS
                if not failures or round_ + 1 >= patience:
                    return found
            else:
                failed = found, next(checked for _, checked in failures if not checked.passed)
            if watch.left_s < SALVAGE_SHARE * watch.deadline_s:
                break
            for step, checked in failures:
                self._feedback.learn(found.model, found.values, step, checked)
        if held:
            return replace(held, status="feasible")
        return self._salvage(*failed) if failed else found

    def _solve(self) -> Found:
        model, feedback, watch = self._feedback.model(), self._feedback, self._watch
        matrices, worth = problem.build(model, feedback.rows, feedback.cuts)
        with watch.stage("solve"):
            outcome = problem.most_load(matrices, watch.left_s / 2)
            outcome = problem.tidied(model, matrices, outcome, watch.left_s / 4)
        if outcome.values is None:
            return Found(model, model.program.rest, outcome.status, reason=outcome.detail)
        exact = outcome.status == "optimal" and model.routes.complete and not feedback.cuts
        return Found(
            model, outcome.values, "optimal" if exact else "feasible", min(outcome.slack / worth, 1.0)
        )

    def _check(self, found: Found) -> tuple[Found, list[tuple[int, Checked]]]:
        """Return the plan with the checks of its first good steps, and each step that has something to teach."""
        horizon, checker = self._horizon, self._checker
        pairs = states(found.model, found.values, horizon.last)
        passed: list[Checked] = []
        failures: list[tuple[int, Checked]] = []
        before = checker.present
        for step, (_, state) in enumerate(pairs[: self._checked_steps], 1):
            with self._watch.stage("check"):
                checked = checker.check(state, before)
                verdict = checker.aftermath(checked, before) if checked.passed else checked
            if checked.solved is None:
                return replace(found, checks=passed), [*failures, (step, checked)]
            self._feedback.recentre(checked, slice(step, step + 1 if step < self._checked_steps else None))
            if not verdict.passed or self._unfinished(found, checked):
                failures.append((step, verdict))
            if verdict.passed and len(passed) == step - 1:
                passed.append(checked)
            before = checked
        if horizon.terminal and (ahead := self._look_ahead(pairs[-1][1])):
            failures.append((horizon.last, ahead))
        return replace(found, checks=passed), failures

    def _unfinished(self, found: Found, checked: Checked) -> bool:
        """Whether a limit that the plan meant to clear is still broken."""
        if not checked.broken:
            return False
        excused = {
            kind for kind, columns in found.model.program.excuses if found.values[columns].max() > 1e-6
        }
        pressed = {kind for kind, _ in found.model.program.excuses} - excused
        return any(violation.kind in pressed for violation in checked.broken)

    def _look_ahead(self, state: State) -> Checked | None:
        """The terminal step's check, if the network would not bear it: the route is chosen now, for then."""
        with self._watch.stage("check"):
            checked = self._checker.check(state, None)
        if checked.solved is None:
            return checked
        self._feedback.recentre(checked, slice(self._horizon.last, None))
        network = [violation for violation in checked.worse if violation.kind in NETWORK_KINDS]
        return replace(checked, worse=network) if network else None

    def _salvage(self, found: Found, failure: Checked) -> Found:
        why = str(failure.worse[0]) if failure.solved else "the power flow does not converge"
        with self._watch.stage("check"):
            values, checks = largest_verified_part(
                found.model, found.values, found.checks, self._checker, self._watch
            )
        acted = not np.array_equal(values, found.model.program.rest)
        reason = f"{'only part of the plan' if acted else 'no plan'} passed the nonlinear check: {why}"
        return Found(found.model, values, "feasible" if acted else "failed", 1.0, checks, reason)
