"""One problem, solved in stages: the topology and the loads on it; then the proof and the least effort."""

from dataclasses import replace

import numpy as np

from ssr.formulation.milp.objective import load_values, step_weights
from ssr.formulation.milp.problem import Problem
from ssr.formulation.milp.solver import TOLERANCE, Outcome, Program, branch, dive
from ssr.formulation.milp.variables import Solution
from ssr.formulation.state.operating_state import State
from ssr.formulation.tuning import GAP, NARROW_GAP, NODES, OPERATION, SMALL_COLUMNS, WIDE_GAP


class Stages:
    """With `within`, no route or unit is used that this solution leaves off."""

    def __init__(self, problem: Problem, within: Solution | None = None) -> None:
        self._problem, d = problem, problem.model.decisions
        program = Program.of(problem.cvxpy)
        self._status = program.columns(problem.model.status)
        rows = np.union1d(np.arange(len(d.routes)), d.machine_row)
        self._topology = self._status[rows].ravel()
        if within:
            high = np.maximum(within.status, d.rest)[rows].ravel()
            program = program.within(self._topology, program.low[self._topology], high)
        self._program, self._found = program, Outcome()
        self.small = d.free.sum() <= SMALL_COLUMNS
        # The gap is a share of the load at stake at its lowest weight, so that priorities hide no load.
        loads = np.unique(d.slot_shunt[d.slot_is_load & d.free[d.slot_row, -1]])
        weights = d.feeder.weights[loads]
        stake = (load_values(d)[loads] * weights.min(initial=np.inf) / weights).sum() * step_weights(d).sum()
        stake *= not d.scope.shedding
        self._stake = max(stake, 1.0)
        # Where loads are few and large, two choices of them can differ by much less than the smallest.
        self._fine = float(np.clip(GAP * stake, 2 * OPERATION, 0.45))
        self._tolerance = max(self._fine, GAP * stake / (5 if self.small else 1))

    @property
    def gap(self) -> float:
        """The share of the load at stake that the last solution may have missed."""
        return float(np.clip((self._found.cost - self._found.bound) / self._stake, 0, 1))

    @property
    def optimal(self) -> bool:
        return self._found.cost - self._found.bound <= self._tolerance + TOLERANCE

    def quick(self, seconds: float, held: State | None = None) -> Solution | None:
        """Round the relaxation's topology, and find the best whole loads, taps and dispatch on that.

        A small problem of one step goes on from the topology that has `held` instead, which is seldom worse.
        """
        program, d = self._program, self._problem.model.decisions
        if held and self.small and len(d.step) == 1:
            live = d.routes.used_in(held).astype(float)
            found = branch(
                program.within(self._status[: len(live), 0], live, live), self._fine, seconds / 4, NODES // 5
            )
            if found.values is not None:
                self._found = replace(found, bound=-np.inf)
                return self._solution()
        found = relaxed = dive(program, self._topology, seconds / 2)
        if (x := relaxed.values) is not None and (
            np.isinf(relaxed.cost) or (np.abs(x - np.rint(x))[program.integer] > TOLERANCE).any()
        ):
            fixed = program.within(self._topology, x[self._topology], x[self._topology])
            found = branch(fixed, max(self._fine, self._tolerance / 4), seconds / 4, NODES // 5)
        if found.values is None and relaxed.bound < np.inf:
            found = branch(program, self._tolerance, seconds / 2, NODES)
        self._found = replace(found, bound=relaxed.bound)
        return self._solution()

    def proved(self, seconds: float) -> Solution | None:
        """Better the quick solution by branch and cut, or show that none is much better."""
        found, d = self._found, self._problem.model.decisions
        few = d.integer.sum() <= SMALL_COLUMNS / 6
        if d.scope.checked_steps > 1:
            unproved = 0 if self.small else WIDE_GAP / 10
        else:
            unproved = NARROW_GAP * (not few and len(d.step) > 1) if self.small else WIDE_GAP
        if not self.optimal and self.gap >= unproved:
            better = branch(
                self._program,
                self._tolerance,
                seconds / 3,
                NODES * (4 if len(d.step) == 1 or few else 1),
                found.cost - self._tolerance,
                len(d.step) == 1,
            )
            found = replace(
                better if better.values is not None else found, bound=max(better.bound, found.bound)
            )
        self._found = found
        return self._solution()

    def tidied(self, seconds: float) -> Solution | None:
        """Serve the same loads at the same steps, with the least effort."""
        self._found = self._tidied(self._found, seconds / 4)
        return self._solution()

    def _tidied(self, found: Outcome, seconds: float) -> Outcome:
        program, d = self._program, self._problem.model.decisions
        if found.values is None or found.cost - found.bound < TOLERANCE:
            return found
        x = found.values
        loads = d.slot_is_load & d.free[d.slot_row].any(axis=1)
        if self.small:
            served = d.serving()[np.unique(d.slot_shunt[loads])]
            program = program.holding(served, self._status, x)
        else:
            # In a large problem the loads keep their routes, and switching may only be dropped or put off.
            routes = self._status[: len(d.routes)]
            settled = np.append(self._status[d.slot_row[loads]], routes[x[routes] == d.rest[: len(routes)]])
            program = program.within(settled, x[settled], x[settled])
        cost = program.cost / OPERATION
        cost[self._status] += d.serving().T @ self._problem.gain / OPERATION  # What is left is the effort.
        program = replace(program, cost=cost)
        better = dive(program, np.flatnonzero(program.integer), seconds)
        below = min(better.cost, float(cost @ x)) - 1e-4
        if better.bound < below and (program.free & program.integer).sum() <= SMALL_COLUMNS / 2:
            exact = branch(program, 1e-4, seconds, NODES, below, len(d.step) == 1)
            better = better if exact.values is None else exact
        if better.values is None or better.cost > cost @ x - TOLERANCE:
            return found
        return replace(found, values=better.values, cost=float(self._program.cost @ better.values))

    def _solution(self) -> Solution | None:
        if (values := self._found.values) is None:
            return None
        problem, program = self._problem, self._program
        problem.model.load(problem.rest)
        for variable in (*problem.model.variables, *(unresolved for _, unresolved in problem.unresolved)):
            if variable.id in program.offsets:
                variable.save_value(values[program.columns(variable)])
        return problem.model.solution()
