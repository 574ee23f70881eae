"""A mixed-integer linear program, assembled from arrays of columns into one sparse matrix."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ssr.formulation.arrays import Floats, Ints, Sparse

ZERO, ONE = 0, 1
"""Columns fixed at these values, which stand in for a decision already made."""

TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Rows:
    """An array of linear expressions, as the triplets of a sparse matrix with one row for each."""

    shape: tuple[int, ...]
    row: Ints
    column: Ints
    value: Floats

    @classmethod
    def of(cls, columns: ArrayLike, factor: ArrayLike = 1.0) -> Self:
        """`factor` × `columns`, element by element."""
        column, value = np.broadcast_arrays(np.asarray(columns, np.int64), np.asarray(factor, float))
        return cls(column.shape, np.arange(column.size), column.ravel(), value.ravel())

    @classmethod
    def from_matrix(cls, matrix: Sparse, shape: tuple[int, ...]) -> Self:
        entries = matrix.tocoo()
        return cls(shape, entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __add__(self, other: "Rows") -> "Rows":
        if self.shape != other.shape:
            raise ValueError(f"cannot add rows of shapes {self.shape} and {other.shape}")
        row, column = np.concatenate([self.row, other.row]), np.concatenate([self.column, other.column])
        return Rows(self.shape, row, column, np.concatenate([self.value, other.value]))

    def __mul__(self, factor: ArrayLike) -> "Rows":
        by_row = np.broadcast_to(np.asarray(factor, float), self.shape).ravel()
        return Rows(self.shape, self.row, self.column, self.value * by_row[self.row])

    def __sub__(self, other: "Rows") -> "Rows":
        return self + other * -1.0

    def summed(self, group: Ints, groups: int) -> "Rows":
        """Sum along the first axis, entry i going to `group[i]`, or nowhere if that is negative."""
        width = math.prod(self.shape[1:])
        target = group[self.row // max(width, 1)]
        keep = target >= 0
        row = target * width + self.row % max(width, 1)
        return Rows((groups, *self.shape[1:]), row[keep], self.column[keep], self.value[keep])

    def at(self, values: Floats) -> Floats:
        total = np.bincount(self.row, self.value * values[self.column], self.size)
        return total.astype(float).reshape(self.shape)

    def matrix(self, columns: int) -> Sparse:
        return sp.csr_array((self.value, (self.row, self.column)), shape=(self.size, columns))


@dataclass(frozen=True, eq=False)
class Limit:
    """Rows that a physical limit keeps at or below zero. The first axis is `elements`, the last is time."""

    kind: str
    elements: list[str]
    rows: Rows


class Program:
    """Each column has a resting value: what it is if nothing is ever operated."""

    def __init__(self) -> None:
        self.low = np.array([0.0, 1.0])
        self.high = np.array([0.0, 1.0])
        self.rest = np.array([0.0, 1.0])
        self.integer = np.zeros(2, bool)
        self.inequalities: list[Rows] = []
        self.equalities: list[Rows] = []
        self.costs: list[Rows] = []
        self.kept: list[tuple[Limit, Rows]] = []
        """Each limit, with the rows by which it is kept."""
        self.excuses: list[tuple[str, Ints]] = []
        """By kind of limit: columns that are 1 while a breach already there lasts, and then 0."""
        self._definitions: list[tuple[Ints, tuple[Rows, ...]]] = []

    def variables(
        self, low: ArrayLike, high: ArrayLike, rest: ArrayLike = 0.0, integer: ArrayLike = False
    ) -> Ints:
        parts = np.broadcast_arrays(low, high, rest, integer)
        first = len(self.low)
        self.low = np.append(self.low, parts[0])
        self.high = np.append(self.high, parts[1])
        self.rest = np.append(self.rest, parts[2])
        self.integer = np.append(self.integer, parts[3].astype(bool))
        return np.arange(first, len(self.low)).reshape(parts[0].shape)

    def define(self, rows: Rows) -> Ints:
        """Columns equal to `rows`, so that a long sum enters the matrix once."""
        columns = self.variables(-np.inf, np.inf, rows.at(self.rest))
        self.equalities.append(rows - Rows.of(columns))
        self._definitions.append((columns, (rows,)))
        return columns

    def greatest(self, *options: Rows) -> Ints:
        """Columns at or above every option. A cost or a limit on them makes each the greatest."""
        rest = np.max([option.at(self.rest) for option in options], axis=0)
        columns = self.variables(-np.inf, np.inf, rest)
        self.inequalities += [option - Rows.of(columns) for option in options]
        self._definitions.append((columns, options))
        return columns

    def require(self, rows: Rows) -> None:
        """rows ≤ 0."""
        self.inequalities.append(rows)

    def limit(self, limit: Limit, margin: Rows | None = None, excuse: bool = True) -> None:
        """Keep a limit with a margin, yet never forbid doing nothing.

        A row whose margin is already used up is held to no worse. So is one already broken; with `excuse`
        it also gets a column that the objective can press to clear it.
        """
        rows = limit.rows if margin is None else limit.rows + margin
        over = np.maximum(rows.at(self.rest), 0)
        columns = np.full(rows.shape, ONE)
        broken = (limit.rows.at(self.rest) > TOLERANCE) & excuse
        if broken.any():
            columns[broken] = self.variables(np.zeros(broken.sum()), 1.0, 1.0)
            self.excuses.append((limit.kind, columns[broken]))
        rows -= Rows.of(columns, over)
        self.kept.append((limit, rows))
        self.require(rows)

    def completed(self, values: Floats) -> Floats:
        """`values` with every defined column worked out afresh."""
        values = values.copy()
        for columns, options in self._definitions:
            values[columns] = np.max([option.at(values) for option in options], axis=0)
        return values
