"""Solving a program with CVXPY and HiGHS."""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from formulation.arrays import Bools, Floats, Sparse
from formulation.plan import Status
from formulation.program import TOLERANCE, Program, Rows

FEASIBLE_SOLUTION = 2
"""HiGHS's `primal_solution_status`. At the time limit CVXPY reports zeros as if they were a solution."""

OPTIONS: dict[str, object] = {
    "mip_rel_gap": 0.0,
    "threads": 1,
    "presolve": "off",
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


@dataclass(frozen=True, eq=False)
class Outcome:
    status: Status
    values: Floats | None = None
    slack: float = 0.0
    """How far the cost may be above the least, in the objective's units."""
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost @ x, with inequalities @ x ≤ 0, equalities @ x = 0 and x between its bounds."""

    cost: Floats
    inequalities: Sparse
    equalities: Sparse
    low: Floats
    high: Floats
    integer: Bools


def stacked(blocks: list[Rows], columns: int) -> Sparse:
    starts = np.cumsum([0, *(rows.size for rows in blocks)])
    empty = np.zeros(0, np.int64)
    row = np.concatenate([empty, *(rows.row + start for rows, start in zip(blocks, starts, strict=False))])
    column = np.concatenate([empty, *(rows.column for rows in blocks)])
    value = np.concatenate([empty, *(rows.value for rows in blocks)])
    matrix = sp.csr_array((value, (row, column)), shape=(starts[-1], columns))
    matrix.eliminate_zeros()
    return matrix


def assemble(program: Program) -> Matrices:
    columns = len(program.low)
    return Matrices(
        cost=stacked(program.costs, columns).sum(axis=0),
        inequalities=stacked(program.inequalities, columns),
        equalities=stacked(program.equalities, columns),
        low=program.low,
        high=program.high,
        integer=program.integer,
    )


def solve(problem: Matrices, gap: float, seconds: float) -> Outcome:
    """Stop within `gap` of the least cost, or after `seconds`. Fixed columns never reach the solver."""
    free = problem.low < problem.high
    values = np.where(free, 0.0, problem.low)
    order = np.concatenate([np.flatnonzero(free & problem.integer), np.flatnonzero(free & ~problem.integer)])
    whole = int((free & problem.integer).sum())
    parts = [
        cp.Variable(len(columns), integer=integer, bounds=[problem.low[columns], problem.high[columns]])
        for columns, integer in ((order[:whole], True), (order[whole:], False))
        if len(columns)
    ]
    constraints = []
    x = cp.hstack(parts) if parts else None
    for matrix, equal in ((problem.inequalities, False), (problem.equalities, True)):
        right, left = -(matrix @ values), matrix[:, order]
        used = np.diff(left.indptr) > 0
        if (np.abs(right[~used]) if equal else -right[~used]).max(initial=0) > TOLERANCE:
            return Outcome("infeasible", detail="the fixed decisions break a constraint")
        if used.any():
            rows = cp.Constant(left[used]) @ x
            constraints.append(rows == right[used] if equal else rows <= right[used])
    if x is None:
        return Outcome("optimal", values)
    model = cp.Problem(cp.Minimize(problem.cost[order] @ x), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY warns at the time limit, which the outcome reports.
            model.solve(solver=cp.HIGHS, mip_abs_gap=gap, time_limit=max(seconds, 1e-3), **OPTIONS)
    except cp.SolverError as error:
        return Outcome("failed", detail=str(error))
    if model.status in cp.settings.INF_OR_UNB:
        return Outcome("infeasible", detail="no plan keeps every constraint")
    info = model.solver_stats.extra_stats
    if info.primal_solution_status != FEASIBLE_SOLUTION:
        return Outcome("failed", detail="the solver found no plan before the deadline")
    values[order] = x.value
    values[problem.integer] = np.rint(values[problem.integer])
    slack = max(info.objective_function_value - info.mip_dual_bound, 0.0) if whole else 0.0
    return Outcome("optimal" if model.status == cp.OPTIMAL else "feasible", values, slack)
