"""Factors of an admittance matrix in which taps and capacitors change some entries.

The nodes of those entries are eliminated last. All before them is factored once, and leaves their small Kron-reduced
matrix, which is factored anew for each control state. That is exact, however small a regulator's impedance.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.compiled import inner, kernel
from feeders.unbalanced.triangular import Inverse, add_up_phasors, add_up_phasors_transposed, lu_of


class Terms(NamedTuple):
    """A sparse matrix that follows the control state: each weight is multiplied by two of the controls' scales.

    A regulator's scale is its ratio in the base solution over its present one, and a capacitor's is the count of steps
    closed since. Control −1 has the scale 1.
    """

    row: Ints
    column: Ints
    weight: Complexes
    one: Ints
    other: Ints

    @classmethod
    def of(cls, terms: list[tuple[int, int, complex, int, int]]) -> "Terms":
        kinds = np.int64, np.int64, complex, np.int64, np.int64
        return cls._make(np.array([term[k] for term in terms], kind) for k, kind in enumerate(kinds))

    def adjoint(self) -> "Terms":
        """The conjugate transpose."""
        return self._replace(row=self.column, column=self.row, weight=self.weight.conj())

    def add_product(self, scales: Floats, values: Complexes, total: Complexes) -> None:
        """Add the product with columns × cases to ``total``. ``scales`` is cases × controls."""
        if len(self.row):
            _add_product(self, np.ascontiguousarray(scales.T), np.ascontiguousarray(values), total)


class Factors(NamedTuple):
    """The forward substitution fills the first half of the slots and ends with the controlled nodes.

    The backward one starts with them. No weights link the two there: `substitute` does.
    """

    inverse: Inverse
    reduced: Complexes  # the Kron-reduced matrix in the base solution
    is_linked: Bools  # where its factors can be other than 0
    change: Terms  # of that matrix
    no_load: Complexes  # at the controlled nodes, in the base solution


class Reduced(NamedTuple):
    """Working arrays for the controlled nodes. They end in the real and imaginary part, and a lane for each case."""

    lu: Floats  # the diagonal holds reciprocals
    injected: Floats  # the currents that move the voltages at no load from the base solution's to the state's


NO_TERMS = Terms.of([])


def fixed_factors(inverse: Inverse) -> Factors:
    return Factors(inverse, np.empty((0, 0), complex), np.empty((0, 0), bool), NO_TERMS, np.empty(0, complex))


def factors_of(admittance: sparse.csr_array, no_load: Complexes, change: Terms) -> Factors:
    """``change`` is by node."""
    last = np.unique(change.row)[::-1]  # from the feeder's ends inwards, which adds few links
    rest = np.setdiff1d(np.arange(len(no_load)), last)
    count, size = len(last), len(no_load)
    enters, leaves = np.empty((2, size), np.int64)
    enters[last], leaves[last] = len(rest) + np.arange(count), size + np.arange(count)
    reduced = admittance[last][:, last].toarray()
    links = sparse.csr_array((2 * size, 2 * size), dtype=complex)
    if len(rest):
        lu = lu_of(admittance[rest][:, rest])
        enters[rest], leaves[rest] = lu.perm_r, 2 * size - 1 - lu.perm_c
        rows, columns = rest[np.argsort(lu.perm_r)], rest[np.argsort(lu.perm_c)]
        right = sparse.csr_array(spsolve_triangular(lu.L.tocsr(), admittance[rows][:, last].toarray()))
        below = sparse.csr_array(spsolve_triangular(lu.U.T, admittance[last][:, columns].T.toarray()).T)
        reduced -= (below @ right).toarray()
        flip, gap = sparse.eye_array(len(rest), format="csr")[::-1], sparse.csr_array((count, count))
        per_pivot = flip @ sparse.diags_array(1 / lu.U.diagonal())
        blocks = [
            [-sparse.tril(lu.L, -1), None, None, None],
            [-below, gap, None, None],
            [None, None, gap, None],
            [per_pivot, None, -per_pivot @ right, -per_pivot @ sparse.triu(lu.U, 1) @ flip],
        ]
        links = sparse.block_array(blocks)
    change = change._replace(row=leaves[change.row] - size, column=leaves[change.column] - size)
    is_linked = reduced != 0
    is_linked[change.row, change.column] = True
    for pivot in range(count):
        is_linked[pivot + 1 :, pivot + 1 :] |= np.outer(is_linked[pivot + 1 :, pivot], is_linked[pivot, pivot + 1 :])
    return Factors(Inverse.of(links, enters, leaves), np.ascontiguousarray(reduced), is_linked, change, no_load[last])


def reduced_for(factors: Factors, width: int) -> Reduced:
    count = len(factors.no_load)
    return Reduced(np.zeros((count, count, 2, width)), np.zeros((count, 2, width)))


@kernel("the controls' admittances")
def _add_product(terms: Terms, scales: Floats, values: Complexes, total: Complexes) -> None:
    for term in range(len(terms.row)):
        one, other = scales[terms.one[term]], scales[terms.other[term]]
        for case in range(total.shape[1]):
            weight = terms.weight[term] * (one[case] * other[case])
            total[terms.row[term], case] += weight * values[terms.column[term], case]


@inner
def stamp(factors: Factors, scales: Floats, reduced: Reduced, lane: int) -> None:
    """Write the reduced matrix for one control state into a lane."""
    lu, injected, change = reduced.lu, reduced.injected, factors.change
    for row in range(len(lu)):
        injected[row, 0, lane] = injected[row, 1, lane] = 0.0
        for column in range(len(lu)):
            if factors.is_linked[row, column]:
                entry = factors.reduced[row, column]
                lu[row, column, 0, lane], lu[row, column, 1, lane] = entry.real, entry.imag
    for term in range(len(change.row)):
        row, column = change.row[term], change.column[term]
        entry = change.weight[term] * (scales[change.one[term]] * scales[change.other[term]])
        current = entry * factors.no_load[column]
        lu[row, column, 0, lane] += entry.real
        lu[row, column, 1, lane] += entry.imag
        injected[row, 0, lane] -= current.real
        injected[row, 1, lane] -= current.imag


@inner
def refactor(factors: Factors, lu: Floats, width: int) -> None:
    """Replace each lane's matrix with its LU factors. A passive network's needs no pivoting."""
    for pivot in range(len(lu)):
        for lane in range(width):
            real, imaginary = lu[pivot, pivot, 0, lane], lu[pivot, pivot, 1, lane]
            inverse = 1 / max(real * real + imaginary * imaginary, 1e-100)  # an open capacitor's star point floats
            lu[pivot, pivot, 0, lane], lu[pivot, pivot, 1, lane] = real * inverse, -imaginary * inverse
        for row in range(pivot + 1, len(lu)):
            if factors.is_linked[row, pivot]:
                _multiply(lu[row, pivot], lu[pivot, pivot], 1.0, width)
                for column in range(pivot + 1, len(lu)):
                    if factors.is_linked[pivot, column]:
                        _subtract(lu[row, column], lu[row, pivot], 1.0, lu[pivot, column], width)


@inner
def substitute(factors: Factors, reduced: Reduced, v_slack_pu: Floats, values: Floats, width: int) -> None:
    """From injected currents to the voltages' deviations from those at no load in the base solution."""
    links, lu, count = factors.inverse.links, reduced.lu, len(reduced.lu)
    middle = len(links.first) - 1  # the slot at which the backward substitution starts
    add_up_phasors(links, values, 0, middle // 2, width)
    for row in range(count):
        own = values[middle + 2 * row :]
        for part in range(2):
            given = values[middle + 2 * (row - count) + part]
            for lane in range(width):
                own[part, lane] = given[lane] + v_slack_pu[lane] * reduced.injected[row, part, lane]
        for column in range(row):
            if factors.is_linked[row, column]:
                _subtract(own, lu[row, column], 1.0, values[middle + 2 * column :], width)
    for row in range(count - 1, -1, -1):
        own = values[middle + 2 * row :]
        for column in range(row + 1, count):
            if factors.is_linked[row, column]:
                _subtract(own, lu[row, column], 1.0, values[middle + 2 * column :], width)
        _multiply(own, lu[row, row], 1.0, width)
    add_up_phasors(links, values, middle // 2, middle, width)


@inner
def substitute_transposed(factors: Factors, lu: Floats, values: Floats, width: int) -> None:
    """The transpose of `substitute` as a real map, which conjugates the factors."""
    links, count = factors.inverse.links, len(lu)
    middle = len(links.first) - 1  # the slot at which the backward substitution starts
    add_up_phasors_transposed(links, values, middle // 2, middle, width)
    for column in range(count):
        own = values[middle + 2 * column :]
        for row in range(column):
            if factors.is_linked[row, column]:
                _subtract(own, lu[row, column], -1.0, values[middle + 2 * row :], width)
        _multiply(own, lu[column, column], -1.0, width)
    for column in range(count - 1, -1, -1):
        own = values[middle + 2 * column :]
        for row in range(column + 1, count):
            if factors.is_linked[row, column]:
                _subtract(own, lu[row, column], -1.0, values[middle + 2 * row :], width)
        for part in range(2):
            for lane in range(width):
                values[middle + 2 * (column - count) + part, lane] += own[part, lane]
    add_up_phasors_transposed(links, values, 0, middle // 2, width)


@inner
def _multiply(target: Floats, by: Floats, sign: float, width: int) -> None:
    """Rows 0 and 1 are real and imaginary parts. A sign of −1 conjugates ``by``."""
    for lane in range(width):
        real, imaginary, by_re, by_im = target[0, lane], target[1, lane], by[0, lane], sign * by[1, lane]
        target[0, lane], target[1, lane] = real * by_re - imaginary * by_im, real * by_im + imaginary * by_re


@inner
def _subtract(target: Floats, by: Floats, sign: float, source: Floats, width: int) -> None:
    """As `_multiply`, for ``target −= by · source``."""
    for lane in range(width):
        real, imaginary, by_re, by_im = source[0, lane], source[1, lane], by[0, lane], sign * by[1, lane]
        target[0, lane] -= real * by_re - imaginary * by_im
        target[1, lane] -= real * by_im + imaginary * by_re
