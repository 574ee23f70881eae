"""A program in the form that a solver takes."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ssr.formulation.arrays import Bools, Floats, Ints, Sparse
from ssr.formulation.milp.program import TOLERANCE, Program, Rows


@dataclass(frozen=True, eq=False)
class Reduced:
    """Over the free columns alone: `rows @ x ≤ right`, with equality where `equal`."""

    columns: Ints
    fixed: Floats
    """By original column; zero where free."""
    rows: Sparse
    right: Floats
    equal: Bools

    def expanded(self, x: Floats) -> Floats:
        values = self.fixed.copy()
        values[self.columns] = x
        return values


@dataclass(frozen=True, eq=False)
class Matrices:
    """Minimise cost @ x, with inequalities @ x ≤ 0, equalities @ x = 0 and x between its bounds."""

    cost: Floats
    inequalities: Sparse
    equalities: Sparse
    low: Floats
    high: Floats
    integer: Bools

    @property
    def free(self) -> Bools:
        return self.low < self.high

    def with_fixed(self, columns: Ints, values: Floats) -> "Matrices":
        low, high = self.low.copy(), self.high.copy()
        low[columns] = high[columns] = values
        return replace(self, low=low, high=high)

    def reduced(self) -> Reduced | None:
        """Less fixed columns and rows that cannot bind, whole columns first. None if plainly infeasible."""
        free = self.free
        fixed = np.where(free, 0.0, self.low)
        columns = np.concatenate([np.flatnonzero(free & self.integer), np.flatnonzero(free & ~self.integer)])
        matrix = sp.vstack([self.inequalities, self.equalities], format="csr")
        equal = np.arange(matrix.shape[0]) >= self.inequalities.shape[0]
        right, rows = -(matrix @ fixed), matrix[:, columns]
        counts = np.diff(rows.indptr)
        if np.where(equal, np.abs(right), -right)[counts == 0].max(initial=0) > TOLERANCE:
            return None
        bound = np.where(rows.data > 0, self.high[columns][rows.indices], self.low[columns][rows.indices])
        most = np.bincount(np.repeat(np.arange(len(right)), counts), rows.data * bound, len(right))
        keep = (counts > 0) & (equal | (most > right))
        return Reduced(columns, fixed, rows[keep], right[keep], equal[keep])


def _stacked(blocks: list[Rows], columns: int) -> Sparse:
    starts = np.cumsum([0, *(rows.size for rows in blocks)])
    empty = np.zeros(0, np.int64)
    row = np.concatenate([empty, *(rows.row + start for rows, start in zip(blocks, starts, strict=False))])
    column = np.concatenate([empty, *(rows.column for rows in blocks)])
    value = np.concatenate([empty, *(rows.value for rows in blocks)])
    matrix = sp.csr_array((value, (row, column)), shape=(starts[-1], columns))
    matrix.data[np.abs(matrix.data) < 1e-9] = 0
    matrix.eliminate_zeros()
    return matrix


def assemble(program: Program) -> Matrices:
    columns = len(program.low)
    return Matrices(
        cost=_stacked(program.costs, columns).sum(axis=0),
        inequalities=_stacked(program.inequalities, columns),
        equalities=_stacked(program.equalities, columns),
        low=program.low,
        high=program.high,
        integer=program.integer,
    )
