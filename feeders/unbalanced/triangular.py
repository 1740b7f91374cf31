"""Sparse triangular factors as a linear map: each value gains a weighted sum of earlier ones.

Solving with the LU factors of a feeder's admittance matrix is such a substitution, and on a tree it is the usual
backward and forward sweep. Run in reverse, it gives the transposed map. Both cost a few operations a node.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from feeders.arrays import Floats, Indices, Ints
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


class Inverse(NamedTuple):
    """Solves a complex system. A real part has an even slot, and its imaginary part the next."""

    triangular: Triangular
    enters: Ints  # the slot for each entry of the right-hand side
    leaves: Ints  # where each entry of the solution is found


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
    triangular = Triangular.of(as_real(sparse.block_array(blocks)))
    return Inverse(
        triangular, 2 * factors.perm_r.astype(np.int64), 2 * (2 * size - 1 - factors.perm_c.astype(np.int64))
    )


def as_real(matrix: sparse.sparray) -> sparse.csr_array:
    """The same map on interleaved real and imaginary parts."""
    matrix = sparse.csr_array(matrix, dtype=complex)
    turn = sparse.csr_array([[0.0, -1.0], [1.0, 0.0]])
    return sparse.csr_array(
        sparse.kron(matrix.real, sparse.eye_array(2), "csr") + sparse.kron(matrix.imag, turn, "csr")
    )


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
        add_up_transposed(triangular, values, 0, len(triangular.first) - 1)
    else:
        add_up(triangular, values, 0, len(triangular.first) - 1, values.shape[1])


@inner
def add_up_transposed(triangular: Triangular, values: Floats, start: int, stop: int) -> None:
    for slot in range(stop - 1, start - 1, -1):
        for link in range(triangular.first[slot], triangular.first[slot + 1]):
            weight, source = triangular.weight[link], triangular.source[link]
            for lane in range(values.shape[1]):
                values[source, lane] += weight * values[slot, lane]


@inner
def add_up(triangular: Triangular, values: Floats, start: int, stop: int, width: int) -> None:
    for slot in range(np.uint32(start), np.uint32(stop)):
        link, last = triangular.first[slot], triangular.first[slot + 1]
        while link < last:  # two at a time, as real and imaginary parts come
            other = min(link + 1, last - 1)
            one, two = triangular.source[link], triangular.source[other]
            by_one, by_two = triangular.weight[link], triangular.weight[other] * (other > link)
            for lane in range(width):
                values[slot, lane] += by_one * values[one, lane] + by_two * values[two, lane]
            link += 2
