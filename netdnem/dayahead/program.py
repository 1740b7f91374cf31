"""A mixed-integer linear program, built from whole arrays of columns and rows at a time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from feeders.arrays import Floats, Ints


class Choices(NamedTuple):
    """Binary columns, of which exactly one in each row is 1."""

    columns: Ints
    evidence: Ints  # the column whose value in a relaxed solution speaks for each


class Program:
    """Minimise ``cost @ x``. Columns and rows are handed out as arrays of their numbers, in any shape."""

    def __init__(self) -> None:
        self.cost, self.lower, self.upper, self.row_lower, self.row_upper = np.empty((5, 0))
        self.choices: list[Choices] = []
        self._entries: list[list[np.ndarray]] = []

    def columns(
        self, shape: tuple[int, ...], lower: ArrayLike = 0.0, upper: ArrayLike = np.inf, cost: ArrayLike = 0.0
    ) -> Ints:
        first = len(self.cost)
        self.cost, self.lower = _longer(self.cost, cost, shape), _longer(self.lower, lower, shape)
        self.upper = _longer(self.upper, upper, shape)
        return np.arange(first, len(self.cost)).reshape(shape)

    def rows(self, shape: tuple[int, ...], lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Ints:
        first = len(self.row_lower)
        self.row_lower, self.row_upper = _longer(self.row_lower, lower, shape), _longer(self.row_upper, upper, shape)
        return np.arange(first, len(self.row_lower)).reshape(shape)

    def add(self, rows: Ints, columns: Ints, coefficient: ArrayLike = 1.0) -> None:
        """Add a term to each row. The three are broadcast against each other."""
        self._entries.append([part.ravel() for part in np.broadcast_arrays(rows, columns, coefficient)])

    def choose_one(self, columns: Ints, evidence: Ints | None = None) -> None:
        """Make the columns binary, with a single 1 along the last axis."""
        self.add(self.rows(columns.shape[:-1], 1, 1)[..., np.newaxis], columns)
        options = columns.shape[-1]
        evidence = columns if evidence is None else evidence
        self.choices.append(Choices(columns.reshape(-1, options), evidence.reshape(-1, options)))

    def soften(self, columns: Ints, weight: ArrayLike = 1.0) -> tuple[Ints, Ints]:
        """Let columns pass their bounds at a cost, and return the columns of how far below and above they are."""
        rows = self.rows(columns.shape, self.lower[columns], self.upper[columns])
        self.lower[columns], self.upper[columns] = -np.inf, np.inf
        below, above = self.columns(columns.shape, cost=weight), self.columns(columns.shape, cost=weight)
        for terms, sign in ((columns, 1), (below, 1), (above, -1)):
            self.add(rows, terms, sign)
        return below, above

    def matrix(self) -> sparse.csc_matrix:
        rows, columns, values = (np.concatenate(parts) for parts in zip(*self._entries, strict=True))
        kept = (values != 0) & ((self.lower != 0) | (self.upper != 0))[columns]
        return sparse.csc_matrix((values[kept], (rows[kept], columns[kept])), (len(self.row_lower), len(self.cost)))


def _longer(values: Floats, more: ArrayLike, shape: tuple[int, ...]) -> Floats:
    longer = np.empty(len(values) + int(np.prod(shape)))
    longer[: len(values)] = values
    longer[len(values) :].reshape(shape)[...] = more
    return longer
