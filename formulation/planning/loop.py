"""The planning loop: propose a plan, check it, learn from its failure, and repeat until none is better."""

from dataclasses import dataclass
from functools import partial

from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.problem import Problem
from ssr.formulation.milp.stages import Stages
from ssr.formulation.milp.variables import LATER, Solution
from ssr.formulation.plan import Status
from ssr.formulation.planning.candidates import Candidate, at_rest, examine, worth_of
from ssr.formulation.planning.lessons import NO_SOLUTION, Lessons
from ssr.formulation.planning.scopes import first_scope, wider, worth_a_second_look
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.powerflow.check import Checker
from ssr.formulation.tuning import OPTIMISM, ROUNDS


@dataclass(frozen=True, eq=False)
class Found:
    best: Candidate
    problem: Problem
    """Its problem, with all that was learnt: that tells why the rest stays dark."""
    status: Status
    gap: float
    reason: str
    relief: tuple[str, ...]


class Loop:
    def __init__(
        self, checker: Checker, horizon: int, whole: bool, watch: Stopwatch, transfers: bool
    ) -> None:
        self._checker, self._watch, self._horizon, self._transfers = checker, watch, horizon, transfers
        present = checker.present
        self._lessons = lessons = Lessons(checker)
        self._decisions = Decisions(present.state, first_scope(present.state, horizon, whole))
        lessons.press(lessons.model(self._decisions).solution(), present)
        self._problem = lessons.problem(self._decisions)
        self._rest = self._best = at_rest(self._problem, checker)
        self._tried: Solution | None = None
        self._tried_held = False
        self._failure, self._longest_check_s = "", 0.0
        self._optimal, self._gap = True, 0.0

    def run(self) -> Found:
        watch = self._watch
        for round_ in range(ROUNDS):
            # A power flow near collapse can take seconds, and cannot be interrupted.
            if watch.left_s <= self._longest_check_s:
                return self._found("; a longer control.deadline_s may find more")
            # With nothing in hand by half time, the last plan is cut back until it holds.
            late = min(watch.left_s / watch.deadline_s, 1 - round_ / ROUNDS) <= 0.5
            within = self._tried if late and self._best.worth == 0 else None
            if self._round(within):
                self._tried = None
                if not within and not self._widen():
                    return self._found(None)
            self._problem = self._lessons.problem(self._decisions)
        return self._found("")

    def _round(self, within: Solution | None) -> bool:
        """Return whether the problem has no more to give, rather than a lesson."""
        problem, d = self._problem, self._decisions
        if problem.trivial:
            return d.scope.checked_steps == 1 or self._holds(problem.rest)
        stages = Stages(problem, within)
        held = self._best.checks[0].state if self._best.worth > 0 and not within else None
        for solve in (partial(stages.quick, held=held), stages.proved, stages.tidied):
            with self._watch.stage("solve"):
                solution = solve(self._watch.left_s)
            if solution and self._promising(solution) and not self._holds(solution):
                return False
        if not self._lessons.optimism:
            self._optimal, self._gap = stages.optimal, stages.gap
        return True

    def _promising(self, solution: Solution) -> bool:
        best, d = self._best, solution.decisions
        if self._tried and self._tried_held and solution.same_as(self._tried):
            return False
        if best.unrelieved:
            return True
        if self._lessons.optimism:
            now = slice(d.scope.checked_steps)
            gained = self._problem.gain[:, now] * (solution.served[:, now] - best.solution.served[:, now])
            return bool(gained.sum() > 1e-4)
        gain = round(worth_of(self._problem, solution.served), 4) - best.score[1]
        return gain > 0 or (gain == 0 and best.solution.decisions is d)

    def _holds(self, solution: Solution) -> bool:
        """Check it, keep it if it is the best so far, and learn what it has to teach."""
        lessons, d, left_s = self._lessons, solution.decisions, self._watch.left_s
        cleared, self._tried = self._problem.cleared(), solution
        with self._watch.stage("check"):
            candidate, solved, failed = examine(self._problem, solution, self._checker)
        self._longest_check_s = max(self._longest_check_s, left_s - self._watch.left_s)
        overstated, best = bool(lessons.optimism), self._best
        ties = candidate.score == best.score and best.solution.decisions is d
        if candidate.checks and not overstated and (candidate.score > best.score or ties):
            self._best = candidate
        for step, checked in solved.items():
            lessons.recentre(checked, step + 1 if d.timed[step] else LATER)
        for step, checked in failed.items():
            self._failure = str(checked.worse[0]) if checked.solved else NO_SOLUTION
            lessons.learn(solution, step, checked)
        if overstated:
            lessons.optimism = 0.0
        self._tried_held = not (failed or overstated or lessons.press(solution, solved[0], cleared))
        return self._tried_held

    def _widen(self) -> bool:
        if scope := wider(self._decisions.scope, self._best, self._lessons, self._horizon, self._transfers):
            self._decisions = Decisions(self._decisions.state, scope)
        elif self._lessons.optimism is None and worth_a_second_look(self._best):
            self._decisions = self._best.solution.decisions
            self._lessons.look_again(OPTIMISM)
        else:
            return False
        return True

    def _found(self, cut_short: str | None) -> Found:
        """`cut_short` is None if the loop ran its course, and else what to add to the reason."""
        best, lessons, d = self._best, self._lessons, self._best.solution.decisions
        if self._problem.model.decisions is not d or lessons.optimism is not None:
            lessons.optimism = None
            self._problem = lessons.problem(d)
        guessed = {cut.kind for cut in lessons.cuts[d]} - {"reach"}
        stopped = cut_short is not None and bool(
            (best.solution.served[d.slot_shunt[d.slot_is_load], -1] < 0.5).any()
        )
        status: Status = (
            "optimal"
            if self._optimal and d.routes.complete and not guessed and cut_short is None
            else "feasible"
        )
        reason = f"passed the nonlinear check: {self._failure or 'none was found in time'}{cut_short or ''}"
        if best.worth == 0 and not best.acts and (stopped or "check" in guessed):
            status, reason = "failed", f"no plan {reason}"
        else:
            reason = f"only part of the plan {reason}" if stopped and self._failure else ""
        cleared = [text for key, (text, _) in self._rest.unrelieved.items() if key not in best.unrelieved]
        relief = tuple(cleared[:3]) if d.scope.shedding or d.state.snapshot.relieve else ()
        if relief:
            means = (
                "shedding load" if best.worth < 0 else "moving load" if d.scope.shedding else "using controls"
            )
            reason = f"{means} to clear {'; '.join(relief)}"
        return Found(best, self._problem, status, 1.0 if stopped else self._gap, reason, relief)
