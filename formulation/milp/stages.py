"""One problem, solved in stages: the topology, then the loads on it, then the proof, then the operations."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Floats, Ints
from ssr.formulation.milp.constraints.islands import shunt_powered
from ssr.formulation.milp.dive import dive
from ssr.formulation.milp.matrices import Matrices
from ssr.formulation.milp.objective import OPERATION, plain_worth
from ssr.formulation.milp.program import ONE, TOLERANCE, Rows
from ssr.formulation.milp.readout import WHOLE
from ssr.formulation.milp.solver import Outcome, solve
from ssr.formulation.milp.variables import Model
from ssr.formulation.planning.stopwatch import Stopwatch

LOAD_GAP = 0.45
"""Under half of the smallest load for one step, whatever the weights of the others."""
SMALL_GAP, LARGE_GAP = 2e-4, 1e-3
"""Of the energy at stake in a small and a large problem; unweighted, so that priorities hide no load."""
PACKING_NODES = 60
PROOF_NODES = 300
SMALL_COLUMNS = 600
"""Branch and cut on a larger problem takes longer than a control cycle should."""
WIDE_GAP, WIDE_OFFLINE_GAP = 0.1, 0.01
"""With more than this share of the bound unaccounted for, a proof is tried whatever the size."""
FEW_DECISIONS, NARROW_GAP = 100, 0.003
"""In a control cycle with more whole decisions than this, a gap so narrow is left unproved."""


class Stages:
    def __init__(self, model: Model, problem: Matrices, watch: Stopwatch) -> None:
        self.model, self._problem, self._watch = model, problem, watch
        self.small = bool(problem.free.sum() <= SMALL_COLUMNS)
        worth = plain_worth(model)
        # Where loads are few and large, two choices of them can differ by much less than the smallest.
        self._fine = min(max(LARGE_GAP * worth, 2 * OPERATION), LOAD_GAP)
        self.tolerance = max(self._fine, (SMALL_GAP if self.small else LARGE_GAP) * worth)
        # These columns come first in every model of one search, so their values carry from round to round.
        switching = np.unique(np.concatenate([model.live.ravel(), model.on.ravel()]))
        self._topology: Ints = switching[problem.free[switching]]

    def gap(self, found: Outcome) -> float:
        """The share of the best possible objective that may have been missed."""
        return min(found.slack / max(abs(found.bound), 1.0), 1.0) if np.isfinite(found.bound) else 1.0

    def quick(self, earlier: Outcome | None) -> Outcome:
        """`earlier` solved this problem before a failed check amended it. Its topology often still serves."""
        if earlier is not None and earlier.values is not None:
            again = self._packed(earlier.values, earlier.cost + self._fine)
            if again.cost <= earlier.cost + self._fine:
                return self._judged(again, min(earlier.bound, again.cost))
        chosen = np.zeros_like(self._problem.integer)
        chosen[self._topology] = True
        found = relaxed = dive(self._problem, chosen, self._watch.left_s / 2)
        if relaxed.values is not None:
            fractions = np.abs(relaxed.values - np.rint(relaxed.values))[self._problem.integer]
            if fractions.max(initial=0) > TOLERANCE or not np.isfinite(relaxed.cost):
                found = self._packed(relaxed.values)
        if found.values is None and relaxed.status != "infeasible":
            return solve(self._problem, self.tolerance, self._watch.left_s / 2, PROOF_NODES)
        if found.values is not None and relaxed.relaxed is not None:
            found = self._unstranded(found, found.values, relaxed.relaxed)
        return self._judged(found, relaxed.bound)

    def _unstranded(self, found: Outcome, values: Floats, relaxed: Floats) -> Outcome:
        """If rounding strands a load though the relaxation serves all, search between the two."""
        model = self.model
        final = shunt_powered(model, np.unique(model.slot_shunt[model.slot_is_load]))
        if self.small or final.at(relaxed)[:, -1].min(initial=1) < WHOLE:
            return found
        if final.at(values)[:, -1].min(initial=1) > WHOLE:
            return found
        agreed = self._topology[np.abs(values - relaxed)[self._topology] < TOLERANCE]
        between = self._problem.with_fixed(agreed, values[agreed])
        if (between.free & between.integer).sum() > SMALL_COLUMNS / 2:
            return found  # The next cycles are smaller, and mostly still in time.
        better = solve(
            between, self.tolerance, self._watch.left_s / 4, PACKING_NODES, found.cost - self._fine
        )
        return better if better.cost < found.cost else found

    def _packed(self, values: Floats, below: float = np.inf) -> Outcome:
        """The best whole loads, taps and dispatch on a given topology."""
        fixed = self._problem.with_fixed(self._topology, values[self._topology])
        return solve(fixed, max(self._fine, self.tolerance / 4), self._watch.left_s / 4, PACKING_NODES, below)

    def _judged(self, found: Outcome, bound: float) -> Outcome:
        if found.values is None:
            return found
        return replace(
            found, bound=bound, status="optimal" if found.cost - bound <= self.tolerance else "feasible"
        )

    def worth_proving(self, found: Outcome) -> bool:
        if self.model.horizon.checked_steps > 1:
            allowed = 0.0 if self.small else WIDE_OFFLINE_GAP
        elif self.small:
            allowed = NARROW_GAP * ((self._problem.free & self._problem.integer).sum() > FEW_DECISIONS)
        else:
            allowed = WIDE_GAP
        return found.status == "feasible" and self.gap(found) >= allowed

    def proved(self, found: Outcome) -> Outcome:
        """Branch and cut on the whole problem: a better solution, or the same one with a closer bound."""
        below = found.cost - self.tolerance
        better = solve(self._problem, self.tolerance, self._watch.left_s / 3, PROOF_NODES, below)
        if better.cost < below:
            return self._judged(better, max(better.bound, found.bound))
        if better.status in ("infeasible", "optimal"):
            return replace(found, status="optimal", bound=below)
        return replace(found, bound=max(found.bound, better.bound))

    def tidied(self, found: Outcome) -> Outcome:
        """Serve the same loads at the same steps, with the fewest operations and the smallest moves."""
        model, problem = self.model, self._problem
        if found.values is None or found.slack < OPERATION / 10:
            return found
        served = shunt_powered(model, np.flatnonzero(model.circuit.is_load))
        level = served.at(found.values)
        same = (served - Rows.of(np.full(served.shape, ONE), level)).matrix(len(problem.low))
        fixed = replace(problem, equalities=sp.vstack([problem.equalities, same], format="csr"))
        if not self.small:
            # In a large problem the loads keep their routes, and operations may only be dropped or put off.
            unused = self._topology[found.values[self._topology] == model.program.rest[self._topology]]
            settled = np.concatenate([model.powered[model.slot_is_load].ravel(), unused])
            fixed = problem.with_fixed(settled, found.values[settled])
        better = dive(fixed, problem.integer, self._watch.left_s / 4)
        if better.slack > OPERATION / 10 and fixed.free.sum() <= SMALL_COLUMNS:
            exact = solve(fixed, OPERATION / 10, self._watch.left_s / 4, PACKING_NODES)
            better = exact if exact.cost < better.cost else better
        if better.cost < found.cost - TOLERANCE:
            return replace(found, values=better.values, cost=better.cost)
        return found
