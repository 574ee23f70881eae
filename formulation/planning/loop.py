"""The planning loop: propose a plan, check it, learn from its failure, and repeat until none is better."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ssr.formulation.milp.decisions import Decisions
from ssr.formulation.milp.problem import Problem
from ssr.formulation.milp.stages import Stages
from ssr.formulation.milp.variables import LATER, Solution
from ssr.formulation.plan import Status
from ssr.formulation.planning.candidates import Candidate, at_rest, examine, worth_of
from ssr.formulation.planning.lessons import Lessons
from ssr.formulation.planning.scopes import first_scope, wider, worth_a_second_look
from ssr.formulation.planning.stopwatch import Stopwatch
from ssr.formulation.powerflow.check import Checked, Checker
from ssr.formulation.powerflow.limits import NETWORK_KINDS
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
        self, checker: Checker, horizon: int, whole: bool, watch: Stopwatch, transfers: bool = True
    ) -> None:
        self._checker, self._watch, present = checker, watch, checker.present
        self._transfers = transfers and present.state.feeder.site.control.live_transfers
        self._horizon = horizon
        self._lessons = Lessons(present)
        self._decisions = Decisions(present.state, first_scope(present.state, horizon, whole))
        self._learn_standing(self._lessons.model(self._decisions).solution(), present)
        self._problem = self._lessons.problem(self._decisions)
        self._rest = self._best = at_rest(self._problem, checker)
        self._tried: Solution | None = None
        self._held: Solution | None = None
        self._failure, self._longest_check_s, self._optimal, self._gap = "", 0.0, True, 0.0

    def run(self) -> Found:
        watch = self._watch
        for round_ in range(ROUNDS):
            # A power flow near collapse can take seconds, and cannot be interrupted.
            if watch.left_s <= self._longest_check_s:
                return self._found("; a longer control.deadline_s may find more")
            # With nothing in hand by half time, the last plan is cut back until it holds.
            hurried = (
                self._best.worth == 0 and min(watch.left_s / watch.deadline_s, 1 - round_ / ROUNDS) <= 0.5
            )
            within = (
                self._tried if hurried and self._tried and self._tried.decisions is self._decisions else None
            )
            if self._round(within):
                if within:
                    self._tried = None
                elif not self._widen():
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
        if self._held and self._held.decisions is d and solution.same_as(self._held):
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
            self._failure = str(checked.worse[0]) if checked.solved else "the power flow does not converge"
            lessons.learn(solution, step, checked)
        if overstated:
            lessons.optimism = 0.0
        first = solved.get(0)
        unfinished = not failed and first and self._learn_standing(solution, first, cleared)
        self._held = None if failed or overstated or unfinished else solution
        return self._held is not None

    def _learn_standing(self, solution: Solution, checked: Checked, kinds: set[str] | None = None) -> bool:
        """Press the MILP to clear the limits that are broken already. Return whether there are any.

        After a check, `kinds` are those that it believed it had cleared.
        """
        feeder, circuit, state = checked.state.feeder, checked.state.circuit, checked.state
        urgent = self._checker.must_relieve(checked)
        levers = feeder.units or feeder.remote_taps or (circuit.is_capacitor & circuit.is_switchable).any()
        broken = [
            v
            for v in dict.fromkeys(urgent + checked.broken * bool(levers))
            if kinds is None or v.kind in kinds
        ]
        network = [v for v in broken if v.kind in NETWORK_KINDS]
        pressing = {v for v in network if v in urgent or state.source_of(v.block) in state.forming}
        self._lessons.linearise(solution, 0, checked, [v for v in network if v in pressing], "clear")
        self._lessons.linearise(solution, 0, checked, [v for v in network if v not in pressing], "prefer")
        if kinds:
            self._lessons.give_room({v.element for v in broken}, 0)
        return bool(broken)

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
        best, lessons, d = self._best, self._lessons, self._best.solution.decisions
        problem, reason = self._problem, ""
        if problem.model.decisions is not d or lessons.optimism is not None:
            lessons.optimism = None
            problem = lessons.problem(d)
        guessed = [cut.element for cut in lessons.cuts[d] if cut.kind == "check"]
        exact = self._optimal and d.routes.complete and not guessed and cut_short is None
        status: Status = "optimal" if exact else "feasible"
        dark = np.any(best.solution.served[d.slot_shunt[d.slot_is_load], -1] < 0.5)
        if dark and best.worth == 0 and not best.acts and (cut_short is not None or guessed):
            status, reason = (
                "failed",
                f"no plan passed the nonlinear check: {self._failure or 'none was found in time'}",
            )
        elif dark and cut_short is not None and self._failure:
            reason = f"only part of the plan passed the nonlinear check: {self._failure}"
        reason += (cut_short or "") if reason else ""
        left = {text.partition(":")[0] for text in best.unrelieved}
        cleared = [text for text in self._rest.unrelieved if text.partition(":")[0] not in left]
        relief = tuple(cleared[:3]) if d.scope.shedding else ()
        if relief:
            reason = f"{'shedding' if best.worth < 0 else 'moving'} load to clear " + "; ".join(relief)
        return Found(
            best, problem, status, self._gap if cut_short is None else 1.0 * bool(dark), reason, relief
        )
