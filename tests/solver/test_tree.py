"""The elimination on the tree against a dense solve of the system that docs/solver.md writes down."""

import numpy as np
import pytest

from netdnem.solver import tree
from netdnem.solver.workspace import FACTORS_PER_NODE, SLOTS, ReducedTree


def uncompiled(kernel):
    return getattr(kernel, "py_func", kernel)


@pytest.mark.parametrize("seed", range(10))
def test_the_elimination_solves_the_kkt_system(seed):
    random, count = np.random.default_rng(seed), 12
    parent = np.array([0, *(random.integers(node) for node in range(1, count))])
    resistance = np.append(0.0, random.random(count - 1))
    diagonal = random.random((count, SLOTS)) * (random.random((count, SLOTS)) < 0.7)
    rhs = random.normal(size=(count, SLOTS))

    subtree = np.eye(count)
    for node in range(1, count):
        subtree[:, node] += subtree[:, parent[node]]
    r = subtree.T @ np.diag(resistance) @ subtree
    (d, k, kappa), one, zero = map(np.diag, diagonal.T), np.eye(count), np.zeros((count, count))
    system = np.block([[one, d @ r, d @ subtree.T], [-k @ r, one, zero], [-kappa @ subtree, zero, one]])
    kw, voltage_dual, flow_dual = np.linalg.solve(system, rhs.T.ravel()).reshape(SLOTS, count)

    reduced = ReducedTree._make(np.zeros(SLOTS * count) for _ in ReducedTree._fields)._replace(
        parent=parent,
        dominant=np.zeros(count, int),
        resistance=resistance,
        diagonal=diagonal.flatten(),
        rhs=rhs.flatten(),
        factors=np.zeros((count, FACTORS_PER_NODE)),
    )
    uncompiled(tree.factor)(reduced, count)
    uncompiled(tree.solve)(reduced, count)

    price = r @ voltage_dual + subtree.T @ flow_dual
    np.testing.assert_allclose(reduced.output_step.reshape(count, SLOTS).T, [-price, r @ kw, subtree @ kw], atol=1e-11)
    np.testing.assert_allclose(reduced.dual_step.reshape(count, SLOTS).T[1:], [voltage_dual, flow_dual], atol=1e-11)
