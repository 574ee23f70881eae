"""Solving a problem with HiGHS, from the matrices that CVXPY compiles.

The relaxation leaves few decisions fractional, so it is first rounded by a dive, each step of which starts
from the last basis. CVXPY keeps no basis, which is why HiGHS is called directly.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Floats, Ints, Sparse

TOLERANCE = 1e-6
OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "threads": 1,
    "simplex_scale_strategy": 4,
    "presolve": "off",
    "mip_rel_gap": 0.0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
"""The relaxation is tight, so presolve's probing and these heuristics cost many times what they save."""

BRANCHING: dict[str, bool | int | float | str] = {
    "presolve": "on",
    "mip_pool_soft_limit": 1,
    "mip_lp_age_limit": 1,
    "mip_heuristic_effort": 0.0,
}
"""For a choice among routes, where dense rows make cuts dear and only branching closes the gap."""

SINGLE_DECISIONS = 20
"""After this many, a dive fixes the whole ones together, which ends a long chase among equal choices."""
CHEAP = 0.1
"""A dive rounds up without trying the other way if that costs less than this."""


@dataclass(frozen=True, eq=False)
class Outcome:
    values: Floats | None = None
    cost: float = np.inf
    bound: float = -np.inf
    """No solution costs less. It is infinite if there is none."""


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost @ x, with x and rows @ x each between their bounds."""

    cost: Floats
    rows: Sparse
    row_low: Floats
    row_high: Floats
    low: Floats
    high: Floats
    integer: Bools
    offsets: dict[int, int]
    """The first column of each variable, by its id."""

    @classmethod
    def of(cls, problem: cp.Problem) -> "Program":
        data, _, _ = problem.get_problem_data(cp.HIGHS, canon_backend="CPP")
        right, columns = data["b"], np.arange(len(data["c"]))
        left = np.where(np.arange(len(right)) < data["dims"].zero, right, -np.inf)
        bounds = data["lower_bounds"], data["upper_bounds"]
        integer = np.isin(columns, data["int_vars_idx"])
        return cls(
            data["c"], data["A"].tocsc(), left, right, *bounds, integer, data["param_prob"].var_id_to_col
        )

    def columns(self, variable: cp.Variable) -> Ints:
        first = self.offsets[variable.id]
        return np.arange(first, first + int(variable.size)).reshape(variable.shape, order="F")

    def within(self, columns: Ints, low: Floats | float, high: Floats | float) -> "Program":
        lows, highs = self.low.copy(), self.high.copy()
        lows[columns], highs[columns] = low, high
        return replace(self, low=lows, high=highs)

    def holding(self, sums: Sparse, columns: Ints, values: Floats) -> "Program":
        """With `sums @ x[columns]` held at what it is in `values`."""
        chosen = sp.eye_array(len(values), format="csr")[columns.ravel()]
        rows = sp.kron(sums, sp.eye_array(columns.shape[1])) @ chosen
        low, high = (np.append(bound, rows @ values) for bound in (self.row_low, self.row_high))
        return replace(self, rows=sp.vstack([self.rows, rows], format="csc"), row_low=low, row_high=high)

    @property
    def free(self) -> Bools:
        return self.low < self.high


class _Highs:
    """A program less its fixed columns and the rows that cannot bind."""

    def __init__(self, program: Program, whole: bool, **options: float | str) -> None:
        free = self.free = np.flatnonzero(program.free)
        self._fixed = np.where(program.free, 0.0, program.low)
        rows, given = program.rows[:, free].tocsr(), program.rows @ self._fixed
        rows.data[np.abs(rows.data) < 1e-9] = 0
        rows.eliminate_zeros()
        low, high, counts = program.row_low - given, program.row_high - given, np.diff(rows.indptr)
        most = rows.data * np.where(
            rows.data > 0, program.high[free][rows.indices], program.low[free][rows.indices]
        )
        most = np.bincount(np.repeat(np.arange(len(high)), counts), most, len(high))
        keep = np.where(counts, np.isfinite(low) | (most > high), (low > TOLERANCE) | (high < -TOLERANCE))
        rows, self._broken = rows[keep], (keep & (counts == 0)).any()
        self._constant = float(program.cost @ self._fixed)
        self.highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for name, value in (OPTIONS | options).items():
            self.highs.setOptionValue(name, value)
        self.highs.passModel(
            *(len(free), rows.shape[0], rows.nnz, int(highspy.MatrixFormat.kRowwise)),
            *(int(highspy.ObjSense.kMinimize), self._constant, program.cost[free]),
            *(program.low[free], program.high[free], low[keep], high[keep]),
            *(rows.indptr.astype(np.int32), rows.indices.astype(np.int32), rows.data),
            (program.integer[free] & whole).astype(np.int32),
        )

    def run(self) -> Outcome:
        if self._broken or not len(self.free):
            return (
                Outcome(bound=np.inf)
                if self._broken
                else Outcome(self._fixed, self._constant, self._constant)
            )
        highs = self.highs
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kIterationLimit:
            # Among many equal solutions the simplex can stall. Presolve gives it a different problem.
            highs.clearSolver()
            highs.setOptionValue("presolve", "on")
            highs.run()
        info, status = highs.getInfo(), highs.getModelStatus()
        bound = info.mip_dual_bound if info.mip_node_count >= 0 else -np.inf
        if status == highspy.HighsModelStatus.kInfeasible:
            return Outcome(bound=np.inf)
        # At a limit HiGHS hands back zeros, whether or not it has found a solution.
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return Outcome(bound=bound)
        values = self._fixed.copy()
        values[self.free] = highs.getSolution().col_value
        if status == highspy.HighsModelStatus.kOptimal and info.mip_node_count < 0:
            bound = info.objective_function_value
        return Outcome(values, info.objective_function_value, bound)

    def fix(self, column: int, value: float) -> None:
        self.highs.changeColBounds(int(np.searchsorted(self.free, column)), value, value)


def branch(
    program: Program, gap: float, seconds: float, nodes: int, below: float = np.inf, routing: bool = False
) -> Outcome:
    """Branch and cut, until within `gap` of the least cost. It seeks only costs under `below`."""
    limits = {"mip_abs_gap": gap, "mip_max_nodes": nodes, "time_limit": max(seconds, 1e-3)}
    if (program.integer & program.free).any():
        limits["objective_bound"] = below
    found = _Highs(program, True, **limits, **(BRANCHING if routing else {})).run()
    if found.values is None or found.cost >= below:
        return Outcome(bound=min(found.bound, below))
    return replace(found, values=np.where(program.integer, np.rint(found.values), found.values))


def dive(program: Program, chosen: Ints, seconds: float) -> Outcome:
    """A solution in which the `chosen` columns are whole, with the relaxation's cost as the bound.

    If the dive does not reach one, the rest are simply rounded, and the cost is infinite.
    """
    iterations = 500 + 2 * int(program.free.sum())
    relaxation = _Highs(program, False, time_limit=max(seconds, 1e-3), simplex_iteration_limit=iterations)
    found = root = relaxation.run()
    if (x := root.values) is None:
        return root
    chosen = chosen[program.free[chosen]]
    for made in range(3 * SINGLE_DECISIONS):
        share = np.where(np.abs(x - np.rint(x)) > TOLERANCE, x % 1, 0)[chosen]
        if not share.any():
            x[chosen] = np.rint(x[chosen])
            return Outcome(x, found.cost, root.bound)
        for column in chosen[(share == 0) & (x[chosen] > 0.5)] if made >= SINGLE_DECISIONS else ():
            relaxation.fix(column, round(x[column]))
        column = chosen[np.argmax(share)]
        relaxation.fix(column, up := float(np.ceil(x[column])))
        best = relaxation.run()
        if best.cost > found.cost + CHEAP:
            relaxation.fix(column, up - 1)
            if (down := relaxation.run()).cost <= best.cost:
                best = down
            else:
                relaxation.fix(column, up)
        if best.values is None:
            break
        found, x = best, best.values
    # Rounding at just over a half keeps every route behind its parent, and every block to one feed.
    x[chosen] = np.floor(x[chosen] + 0.5 - 1e-3)
    return Outcome(x, np.inf, root.bound)
