"""The KKT system for general sensitivity rows, which have a weight at every node: the dense counterpart of `tree`.

``W`` holds the weights of the working set. With diagonals ``D`` at the nodes and ``K`` at the rows, and right-hand
sides ``a`` and ``b``, the steps of power and of the duals are ``p = a − D·Wᵀy`` and ``y = b + K·W·p``. That ``y``
minimises ``|√D·Wᵀy − a/√D|² + |y/√K − b/√K|²``. Neighbouring rows are nearly alike, so it is found by a QR
factorisation, where the normal equations would lose it. A node or row is free if its diagonal is positive.
"""

import math

from feeders.arrays import Floats
from feeders.compiled import called, unordered
from netdnem.solver.workspace import FLOW, FREE_NODES, FREE_ROWS, LISTED, POWER, SLOTS, ReducedTree, Sensitivity


@unordered
def _dot(one: Floats, other: Floats, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total


@unordered
def _add(target: Floats, factor: float, source: Floats, length: int) -> None:
    for i in range(length):
        target[i] += factor * source[i]


@called
def propagate_dense(sensitivity: Sensitivity, reduced: ReducedTree) -> None:
    """Set the outputs from the inputs: row values ``W·kW``, and minus the prices ``Wᵀ·duals``."""
    count, kw, price = len(sensitivity.kw), sensitivity.kw, sensitivity.price
    for node in range(count):
        kw[node], price[node] = reduced.inputs[SLOTS * node + POWER], sensitivity.capped_price[node]
    for k in range(sensitivity.counts[LISTED]):
        weights = sensitivity.weights[sensitivity.listed[k]]
        reduced.outputs[SLOTS * k + FLOW] = _dot(weights, kw, count)
        _add(price, reduced.inputs[SLOTS * k + FLOW], weights, count)
    for node in range(count):
        reduced.outputs[SLOTS * node + POWER] = -price[node]


@called
def factor_dense(sensitivity: Sensitivity, reduced: ReducedTree) -> None:
    """QR by modified Gram-Schmidt, over the free nodes and rows. Q is ``basis``, and R is ``triangle`` transposed."""
    nodes = free_rows = 0
    for node in range(len(sensitivity.kw)):
        if reduced.diagonal[SLOTS * node + POWER] > 0:
            sensitivity.free_node[nodes], sensitivity.root[nodes] = (
                node,
                math.sqrt(reduced.diagonal[SLOTS * node + POWER]),
            )
            nodes += 1
    for k in range(sensitivity.counts[LISTED]):
        diagonal = reduced.diagonal[SLOTS * k + FLOW]
        if diagonal > 0:
            column, weights = sensitivity.basis[free_rows], sensitivity.weights[sensitivity.listed[k]]
            for i in range(nodes):
                column[i] = sensitivity.root[i] * weights[sensitivity.free_node[i]]
            for i in range(nodes, nodes + free_rows):
                column[i] = 0.0
            column[nodes + free_rows] = 1 / math.sqrt(diagonal)
            sensitivity.free_row[free_rows], sensitivity.is_dominant[free_rows] = (
                k,
                diagonal * _dot(column, column, nodes) > 1,
            )
            for earlier in range(free_rows):
                along = sensitivity.triangle[free_rows, earlier] = _dot(
                    sensitivity.basis[earlier], column, nodes + earlier + 1
                )
                _add(column, -along, sensitivity.basis[earlier], nodes + earlier + 1)
            size = sensitivity.triangle[free_rows, free_rows] = math.sqrt(_dot(column, column, nodes + free_rows + 1))
            for i in range(nodes + free_rows + 1):
                column[i] /= size
            free_rows += 1
    sensitivity.counts[FREE_NODES], sensitivity.counts[FREE_ROWS] = nodes, free_rows


@called
def solve_dense(sensitivity: Sensitivity, reduced: ReducedTree) -> None:
    """Set ``output_step``, and ``dual_step`` of the free rows, for the right-hand side ``rhs``."""
    count, nodes, free_rows = len(sensitivity.kw), sensitivity.counts[FREE_NODES], sensitivity.counts[FREE_ROWS]
    rest, dual, rhs, step = sensitivity.rest, sensitivity.dual, reduced.rhs, reduced.output_step
    for i in range(nodes):
        rest[i] = rhs[SLOTS * sensitivity.free_node[i] + POWER] / sensitivity.root[i]
    for j in range(free_rows):
        slot = SLOTS * sensitivity.free_row[j] + FLOW
        rest[nodes + j] = rhs[slot] / math.sqrt(reduced.diagonal[slot])
    for j in range(free_rows):
        dual[j] = _dot(sensitivity.basis[j], rest, nodes + j + 1)
        _add(rest, -dual[j], sensitivity.basis[j], nodes + j + 1)
    for node in range(count):
        sensitivity.kw[node] = sensitivity.price[node] = 0.0
    for j in range(free_rows - 1, -1, -1):
        # Orthogonalise once more, to mend rounding.
        _add(rest, -_dot(sensitivity.basis[j], rest, nodes + j + 1), sensitivity.basis[j], nodes + j + 1)
        dual[j] /= sensitivity.triangle[j, j]
        _add(dual, -dual[j], sensitivity.triangle[j], j)
        _add(sensitivity.price, dual[j], sensitivity.weights[sensitivity.listed[sensitivity.free_row[j]]], count)
    for i in range(nodes):
        sensitivity.kw[sensitivity.free_node[i]] = sensitivity.root[i] * rest[i]
    for node in range(count):
        step[SLOTS * node + POWER] = -sensitivity.price[node]
    for k in range(sensitivity.counts[LISTED]):
        step[SLOTS * k + FLOW] = _dot(sensitivity.weights[sensitivity.listed[k]], sensitivity.kw, count)
    for j in range(free_rows):
        slot = SLOTS * sensitivity.free_row[j] + FLOW
        reduced.dual_step[slot] = dual[j]
        if sensitivity.is_dominant[j]:  # the row hardly moves, which the sum above would show only as rounding
            step[slot] = -rest[nodes + j] / math.sqrt(reduced.diagonal[slot])
