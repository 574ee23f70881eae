"""Rounding the linear relaxation one decision at a time.

The relaxation leaves few decisions fractional, and HiGHS solves it again from its last basis in a few
iterations. CVXPY cannot keep a basis, so this one step speaks to HiGHS itself.
"""

import highspy
import numpy as np

from ssr.formulation.arrays import Bools, Floats
from ssr.formulation.milp.matrices import Matrices, Reduced
from ssr.formulation.milp.program import TOLERANCE
from ssr.formulation.milp.solver import INFEASIBLE, OUT_OF_TIME, Outcome

SINGLE_DECISIONS = 20
"""After this many, the whole ones are fixed together, which ends a long chase among equal choices."""
MOST_DECISIONS = 60
CHEAP = 0.1
"""Rounding up is taken without trying the other way if it costs less than this."""
MAX_VALUE_SCALING = 4


class _Relaxation:
    def __init__(self, problem: Matrices, reduced: Reduced, seconds: float) -> None:
        columns, rows = reduced.columns, reduced.rows.tocsc()
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in (
            ("output_flag", False),
            ("threads", 1),
            ("presolve", "off"),
            ("simplex_scale_strategy", MAX_VALUE_SCALING),
            ("simplex_iteration_limit", 500 + 2 * len(columns)),
            ("time_limit", max(seconds, 1e-3)),  # It counts every run of this instance.
        ):
            self._highs.setOptionValue(name, value)
        self._highs.passModel(
            len(columns),
            rows.shape[0],
            rows.nnz,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMinimize),
            float(problem.cost @ reduced.fixed),
            problem.cost[columns],
            problem.low[columns],
            problem.high[columns],
            np.where(reduced.equal, reduced.right, -np.inf),
            reduced.right,
            rows.indptr.astype(np.int32),
            rows.indices.astype(np.int32),
            rows.data,
            np.zeros(len(columns), np.int32),
        )

    def solve(self) -> tuple[float, Floats]:
        """The cost, infinite if there is no solution, and the values."""
        self._highs.run()
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
            # Among many equal solutions the simplex can stall. Presolve gives it a different problem.
            self._highs.clearSolver()
            self._highs.setOptionValue("presolve", "on")
            self._highs.run()
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return np.inf, np.zeros(0)
        return self._highs.getInfo().objective_function_value, np.array(self._highs.getSolution().col_value)

    def fix(self, column: int, value: float) -> None:
        self._highs.changeColBounds(column, value, value)

    @property
    def infeasible(self) -> bool:
        return self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible


def dive(problem: Matrices, chosen: Bools, seconds: float) -> Outcome:
    """A solution in which the `chosen` columns are whole, with the relaxation's cost as the bound.

    If the dive does not reach one, the rest are simply rounded, and the cost is infinite.
    """
    reduced = problem.reduced()
    if reduced is None:
        return INFEASIBLE
    if not len(reduced.columns):
        cost = float(problem.cost @ reduced.fixed)
        return Outcome("optimal", reduced.fixed, cost, cost)
    relaxation = _Relaxation(problem, reduced, seconds)
    cost, x = relaxation.solve()
    if not len(x):
        return INFEASIBLE if relaxation.infeasible else OUT_OF_TIME
    root = reduced.expanded(x)
    bound, decisions = cost, np.flatnonzero(chosen[reduced.columns])
    for made in range(MOST_DECISIONS):
        share = np.where(np.abs(x - np.rint(x)) > TOLERANCE, x % 1, 0)[decisions]
        if not share.any():
            x[decisions] = np.rint(x[decisions])
            return Outcome("feasible", reduced.expanded(x), cost, bound, relaxed=root)
        if made >= SINGLE_DECISIONS:
            for column in decisions[(share == 0) & (x[decisions] > 0.5)].tolist():
                relaxation.fix(column, round(x[column]))
        column = int(decisions[np.argmax(share)])
        value = float(np.ceil(x[column]))
        relaxation.fix(column, value)
        best = relaxation.solve()
        if best[0] > cost + CHEAP:
            relaxation.fix(column, value - 1)
            if (down := relaxation.solve())[0] <= best[0]:
                best = down
            else:
                relaxation.fix(column, value)
        if not len(best[1]):
            break
        cost, x = best
    # Rounding at just over a half keeps every route behind its parent, and every block to one feed.
    x[decisions] = np.floor(x[decisions] + 0.5 - 1e-3)
    return Outcome("feasible", reduced.expanded(x), np.inf, bound, relaxed=root)
