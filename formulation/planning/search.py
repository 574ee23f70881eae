"""Solve, check, learn, and solve again, until a plan holds or time runs out."""

from dataclasses import dataclass, field, replace

import numpy as np

from ssr.formulation.arrays import Floats
from ssr.formulation.milp import problem
from ssr.formulation.milp.objective import step_weights
from ssr.formulation.milp.program import ONE, TOLERANCE
from ssr.formulation.milp.readout import states
from ssr.formulation.milp.routes import Routes
from ssr.formulation.milp.solver import Outcome
from ssr.formulation.milp.stages import Stages
from ssr.formulation.milp.variables import Horizon, Model
from ssr.formulation.plan import Status
from ssr.formulation.planning.cuts import Feedback
from ssr.formulation.planning.partial_step import largest_verified_part
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import NETWORK_KINDS
from ssr.formulation.state.operating_state import State

MOST_ROUNDS = 16
LOOK_AHEAD_ROUNDS = 8
"""After this many rounds, a plan whose commanded steps hold is taken even if its terminal step does not."""
STANDING_ROUNDS = 3
"""How many rounds may go on clearing a limit that was already broken."""
MOST_PROOFS = 2
DARING = 0.04
"""The share by which a second try overstates the forming units' limits."""
DARING_ROUNDS = 4
DARING_LOADS = 30
"""Where islands reach more loads than this, each is a small share, and a second try gains little."""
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
    sound: bool = False
    """Whether it held in every check made, that of its terminal step too."""

    @property
    def worth(self) -> float:
        """Its weighted energy."""
        model = self.model
        kw = (model.feeder.weights * model.circuit.load_kw)[model.slot_shunt]
        return float(kw @ self.values[model.powered] @ step_weights(model))


def _better(found: Found, held: Found | None) -> Found:
    """Margins grow with each failure, so a later round can end below a plan that has already held."""
    return held if held is not None and held.sound and held.worth > found.worth + TOLERANCE else found


def _whole_worth(found: Found) -> float:
    """The weighted energy of the steps that are checked: a forecast's gains are not worth a second try."""
    model = found.model
    kw = (model.feeder.weights * model.circuit.load_kw)[model.slot_shunt]
    return float(kw @ found.values[model.powered[:, 1 : model.horizon.checked_steps + 1]].sum(axis=1))


def _held_up(found: Found) -> bool:
    """Whether a load that a forming unit could have reached in a checked step is still dark then."""
    model, steps = found.model, slice(1, found.model.horizon.checked_steps + 1)
    served = np.zeros((len(model.circuit.kva), model.horizon.checked_steps))
    np.add.at(served, model.slot_shunt, found.values[model.powered[:, steps]])
    islanded = model.slot_is_load & (model.route_former[model.slot_route] >= 0)
    waiting = (model.powered[:, steps] > ONE) & (served[model.slot_shunt] < 0.5)
    few = len(np.unique(model.slot_shunt[islanded])) <= DARING_LOADS
    return few and not model.horizon.shedding and bool(waiting[islanded].any())


class Search:
    def __init__(self, checker: Checker, routes: Routes, horizon: Horizon, watch: Stopwatch) -> None:
        self._checker, self._horizon, self._watch = checker, horizon, watch
        self._checked_steps = horizon.checked_steps
        self._feedback = Feedback(checker.present, routes, horizon)
        self._small = False

    def run(self) -> Found:
        found = self._cautious()
        return self._daring(found) if found.sound and self._small and _held_up(found) else found

    def _daring(self, held: Found) -> Found:
        """Loads draw less than nominal at low voltage, and the polygons lie inside their circles.

        So a plan that the MILP just refuses may hold. Ask for one, correct the MILP by its check, and solve
        again within the true limits.
        """
        watch, feedback = self._watch, self._feedback
        feedback.dare(DARING)
        for _ in range(DARING_ROUNDS):
            if watch.left_s < watch.deadline_s / 2:
                break
            model = feedback.model()
            stages = Stages(model, problem.build(model, feedback.rows, feedback.cuts), watch)
            with watch.stage("solve"):
                outcome = stages.quick(None)
                if outcome.values is not None and stages.worth_proving(outcome):
                    outcome = stages.proved(outcome)
            found = self._found(stages, outcome)
            if outcome.values is None or _whole_worth(found) < _whole_worth(held) + TOLERANCE:
                break
            if found.worth < held.worth or found.model.program.excuses:
                break
            found, failures = self._check(found)
            if not failures and not feedback.daring:
                return self._tidied(stages, outcome, found)
            feedback.daring = 0.0
            for step, checked in failures:
                feedback.learn(found.model, found.values, step, checked)
        return held

    def _cautious(self) -> Found:
        """Only a plan that holds is worth proving. If the proof finds a better one, the rounds go on."""
        watch, feedback = self._watch, self._feedback
        held: Found | None = None
        failed: tuple[Found, Checked] | None = None
        outcome: Outcome | None = None
        proofs, longest_s, late = 0, 0.0, False
        for round_ in range(MOST_ROUNDS):
            checked_s = watch.timing().check_s
            model = feedback.model()
            stages = Stages(model, problem.build(model, feedback.rows, feedback.cuts), watch)
            self._small = stages.small
            with watch.stage("solve"):
                outcome = stages.quick(outcome)
            found = self._found(stages, outcome)
            if outcome.values is None:
                break
            found, failures = self._check(found)
            if self._settled(found, failures, round_):
                proved = outcome
                if proofs < MOST_PROOFS and stages.worth_proving(outcome):
                    proofs += 1
                    with watch.stage("solve"):
                        proved = stages.proved(outcome)
                held = _better(
                    self._tidied(stages, proved if proved.values is outcome.values else outcome, found), held
                )
                if proved.values is outcome.values:
                    return held
                outcome = proved
                found, failures = self._check(self._found(stages, outcome))
                if self._settled(found, failures, round_):
                    return self._tidied(stages, outcome, found)
            if len(found.checks) < self._checked_steps:
                failed = found, next(checked for _, checked in failures if not checked.passed)
            elif not proofs:
                held = found
            # A power flow near collapse can take seconds, and cannot be interrupted.
            longest_s = max(longest_s, watch.timing().check_s - checked_s)
            if late := watch.left_s - longest_s < SALVAGE_SHARE * watch.deadline_s:
                break
            for step, checked in failures:
                feedback.learn(found.model, found.values, step, checked)
        if held:
            return replace(held, status="feasible")
        return self._salvage(*failed, late) if failed else found

    def _tidied(self, stages: Stages, outcome: Outcome, checked: Found) -> Found:
        """The plan with the fewest operations, if that holds as well as the one that was `checked`."""
        with self._watch.stage("solve"):
            tidy = stages.tidied(outcome)
        if tidy is not outcome:
            found, _ = self._check(self._found(stages, tidy))
            if len(found.checks) == self._checked_steps and found.sound >= checked.sound:
                return found
        return replace(self._found(stages, outcome), checks=checked.checks, sound=checked.sound)

    def _settled(self, found: Found, failures: list[tuple[int, Checked]], round_: int) -> bool:
        if len(found.checks) < self._checked_steps:
            return False
        patience = LOOK_AHEAD_ROUNDS if any(not c.passed for _, c in failures) else STANDING_ROUNDS
        return not failures or round_ + 1 >= patience

    def _found(self, stages: Stages, outcome: Outcome) -> Found:
        model = stages.model
        if outcome.values is None:
            return Found(model, model.program.rest, outcome.status, reason=outcome.detail)
        exact = outcome.status == "optimal" and model.routes.complete and not self._feedback.cuts
        return Found(model, outcome.values, "optimal" if exact else "feasible", stages.gap(outcome))

    def _check(self, found: Found) -> tuple[Found, list[tuple[int, Checked]]]:
        """Return the plan with the checks of its first good steps, and each step that has a lesson."""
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
        return replace(found, checks=passed, sound=not failures), failures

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

    def _salvage(self, found: Found, failure: Checked, late: bool) -> Found:
        why = str(failure.worse[0]) if failure.solved else "the power flow does not converge"
        with self._watch.stage("check"):
            values, checks = largest_verified_part(
                found.model, found.values, found.checks, self._checker, self._watch
            )
        acted = not np.array_equal(values, found.model.program.rest)
        reason = f"{'only part of the plan' if acted else 'no plan'} passed the nonlinear check: {why}"
        reason += "; a longer control.deadline_s may find more" * late
        return Found(found.model, values, "feasible" if acted else "failed", 1.0, checks, reason)
