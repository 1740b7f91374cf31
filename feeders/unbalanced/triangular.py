"""Sparse triangular factors as a linear map: each value gains a weighted sum of earlier ones.

Solving with the LU factors of a feeder's admittance matrix is such a substitution, and on a tree it is the usual
backward and forward sweep. Run in reverse, it gives the transposed map. Both cost a few operations a node.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.arrays import Complexes, Floats, Indices, Ints
from feeders.compiled import inner, kernel

LANES = 32  # intervals side by side, so that loops over them become vector instructions


class Triangular(NamedTuple):
    """A strictly lower triangular matrix, by rows."""

    first: Ints
    source: Indices
    weight: Floats

    @classmethod
    def of(cls, matrix: sparse.sparray) -> "Triangular":
        rows = sparse.csr_array(matrix)
        rows.eliminate_zeros()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data.astype(float))

    @property
    def size(self) -> int:
        return len(self.first) - 1

    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.weight, self.source.astype(np.int64), self.first), (self.size, self.size))


class PhasorLinks(NamedTuple):
    """As `Triangular`, with complex weights between pairs of slots. It takes a quarter of the steps."""

    first: Indices
    source: Indices  # the slot of the real part
    weight: Complexes


class Inverse(NamedTuple):
    """Solves a complex system. A real part has an even slot, and its imaginary part the next."""

    triangular: Triangular
    enters: Ints  # the slot for each entry of the right-hand side
    leaves: Ints  # where each entry of the solution is found
    links: PhasorLinks  # the same map as the triangular

    @classmethod
    def of(cls, matrix: sparse.sparray, enters: Ints, leaves: Ints) -> "Inverse":
        """From a strictly lower triangular complex matrix, and places among its rows."""
        rows = sparse.csr_array(matrix, dtype=complex)
        rows.eliminate_zeros()
        links = PhasorLinks(rows.indptr.astype(np.uint32), 2 * rows.indices.astype(np.uint32), rows.data)
        return cls(Triangular.of(as_real(rows)), 2 * enters.astype(np.int64), 2 * leaves.astype(np.int64), links)


def lu_of(matrix: sparse.sparray) -> SuperLU:
    """Raises RuntimeError if the matrix is singular."""
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
    return splu(sparse.csc_array(matrix), **options)


def inverse_of(matrix: sparse.sparray) -> Inverse:
    size, factors = matrix.shape[0], lu_of(matrix)
    per_pivot, flip = sparse.diags_array(1 / factors.U.diagonal()), sparse.eye_array(size, format="csr")[::-1]
    blocks = [
        [-sparse.tril(factors.L, -1), None],
        [flip @ per_pivot, -(flip @ per_pivot @ sparse.triu(factors.U, 1) @ flip)],
    ]
    return Inverse.of(sparse.block_array(blocks), factors.perm_r, 2 * size - 1 - factors.perm_c)


def as_real(matrix: sparse.sparray) -> sparse.csr_array:
    """The same map on interleaved real and imaginary parts."""
    matrix = sparse.csr_array(matrix, dtype=complex)
    turn = sparse.csr_array([[0.0, -1.0], [1.0, 0.0]])
    return sparse.csr_array(
        sparse.kron(matrix.real, sparse.eye_array(2), "csr") + sparse.kron(matrix.imag, turn, "csr")
    )


def aligned(*shape: int) -> Floats:
    """An empty array that starts on a cache line, so that no vector of lanes straddles two."""
    size = math.prod(shape)
    spare = np.empty(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size].reshape(shape)


def forward(triangular: Triangular, values: Floats) -> Floats:
    """Slots × cases, in C order; overwritten."""
    _run(triangular, values, False)
    return values


def backward(triangular: Triangular, values: Floats) -> Floats:
    """The transpose of `forward`."""
    _run(triangular, values, True)
    return values


@kernel("the three-phase sweeps")
def _run(triangular: Triangular, values: Floats, in_reverse: bool) -> None:
    if in_reverse:
        add_up_transposed(triangular, values)
    else:
        add_up(triangular, values)


@inner
def add_up_transposed(triangular: Triangular, values: Floats) -> None:
    for slot in range(len(triangular.first) - 2, -1, -1):
        for link in range(triangular.first[slot], triangular.first[slot + 1]):
            weight, source = triangular.weight[link], triangular.source[link]
            for lane in range(values.shape[1]):
                values[source, lane] += weight * values[slot, lane]


@inner
def add_up(triangular: Triangular, values: Floats) -> None:
    for slot in range(len(triangular.first) - 1):
        link, last = triangular.first[slot], triangular.first[slot + 1]
        while link < last:  # two at a time, as real and imaginary parts come
            other = min(link + 1, last - 1)
            one, two = triangular.source[link], triangular.source[other]
            by_one, by_two = triangular.weight[link], triangular.weight[other] * (other > link)
            for lane in range(values.shape[1]):
                values[slot, lane] += by_one * values[one, lane] + by_two * values[two, lane]
            link += 2


@inner
def add_up_phasors(links: PhasorLinks, values: Floats, start: int, stop: int, width: int) -> None:
    """`add_up` for a range of the phasors. A single lane keeps its sums in registers."""
    one = np.uint32(1)
    for row in range(np.uint32(start), np.uint32(stop)):
        slot, own = np.uint32(2 * row), range(links.first[row], links.first[row + one])
        if width == 1:
            real, imaginary = values[slot, 0], values[slot + one, 0]
            for link in own:
                weight, x, y = links.weight[link], values[links.source[link], 0], values[links.source[link] + one, 0]
                real += weight.real * x - weight.imag * y
                imaginary += weight.real * y + weight.imag * x
            values[slot, 0], values[slot + one, 0] = real, imaginary
        else:
            for link in own:
                _add_multiple(values, slot, links.weight[link], links.source[link], width)


@inner
def add_up_phasors_transposed(links: PhasorLinks, values: Floats, start: int, stop: int, width: int) -> None:
    for row in range(stop - 1, start - 1, -1):
        for link in range(links.first[row], links.first[row + 1]):
            _add_multiple(values, links.source[link], links.weight[link].conjugate(), np.uint32(2 * row), width)


@inner
def _add_multiple(values: Floats, slot: np.uint32, weight: complex, source: np.uint32, width: int) -> None:
    one = np.uint32(1)
    for lane in range(width):
        x, y = values[source, lane], values[source + one, lane]
        values[slot, lane] += weight.real * x - weight.imag * y
        values[slot + one, lane] += weight.real * y + weight.imag * x
