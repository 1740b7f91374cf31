"""What `tree` does along a spine, for watched rows that are coupled and so have a weight at every node.

With weights ``W``, springs ``D`` at the nodes and ``K`` at the rows, and pushes ``a`` and ``b``, the changes of power
and of the duals are ``p = a − D·Wᵀy`` and ``y = b + K·W·p``. That ``y`` minimises
``|√D·Wᵀy − a/√D|² + |y/√K − b/√K|²``. Neighbouring rows are nearly alike, so it is found by orthogonalisation, where
the normal equations would lose it.
"""

import math

from feeders.arrays import Floats
from feeders.compiled import called, unordered
from netdnem.solver.tree import FLOW, POWER
from netdnem.solver.workspace import LISTED, SPRUNG_NODES, SPRUNG_ROWS, Coupled, Spine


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
def propagate_coupled(coupled: Coupled, spine: Spine) -> None:
    count, kw, price = len(coupled.kw), coupled.kw, coupled.price
    for node in range(count):
        kw[node], price[node] = spine.source[3 * node + POWER], coupled.pinned_price[node]
    for k in range(coupled.counts[LISTED]):
        weights = coupled.weights[coupled.listed[k]]
        spine.signal[3 * k + FLOW] = _dot(weights, kw, count)
        _add(price, spine.source[3 * k + FLOW], weights, count)
    for node in range(count):
        spine.signal[3 * node + POWER] = -price[node]


@called
def factor_coupled(coupled: Coupled, spine: Spine) -> None:
    """Modified Gram-Schmidt, over the nodes and rows that give way at all."""
    nodes = sprung = 0
    for node in range(len(coupled.kw)):
        if spine.spring[3 * node + POWER] > 0:
            coupled.sprung_node[nodes], coupled.root[nodes] = node, math.sqrt(spine.spring[3 * node + POWER])
            nodes += 1
    for k in range(coupled.counts[LISTED]):
        spring = spine.spring[3 * k + FLOW]
        if spring > 0:
            column, weights = coupled.basis[sprung], coupled.weights[coupled.listed[k]]
            for i in range(nodes):
                column[i] = coupled.root[i] * weights[coupled.sprung_node[i]]
            for i in range(nodes, nodes + sprung):
                column[i] = 0.0
            column[nodes + sprung] = 1 / math.sqrt(spring)
            coupled.sprung_row[sprung], coupled.is_stiff[sprung] = k, spring * _dot(column, column, nodes) > 1
            for earlier in range(sprung):
                along = coupled.triangle[sprung, earlier] = _dot(coupled.basis[earlier], column, nodes + earlier + 1)
                _add(column, -along, coupled.basis[earlier], nodes + earlier + 1)
            size = coupled.triangle[sprung, sprung] = math.sqrt(_dot(column, column, nodes + sprung + 1))
            for i in range(nodes + sprung + 1):
                column[i] /= size
            sprung += 1
    coupled.counts[SPRUNG_NODES], coupled.counts[SPRUNG_ROWS] = nodes, sprung


@called
def solve_coupled(coupled: Coupled, spine: Spine) -> None:
    """The change of every signal under the pushes. A row's push is replaced by the change of its dual."""
    count, nodes, sprung = len(coupled.kw), coupled.counts[SPRUNG_NODES], coupled.counts[SPRUNG_ROWS]
    rest, dual, push, step = coupled.rest, coupled.dual, spine.push, spine.signal_step
    for i in range(nodes):
        rest[i] = push[3 * coupled.sprung_node[i] + POWER] / coupled.root[i]
    for j in range(sprung):
        slot = 3 * coupled.sprung_row[j] + FLOW
        rest[nodes + j] = push[slot] / math.sqrt(spine.spring[slot])
    for j in range(sprung):
        dual[j] = _dot(coupled.basis[j], rest, nodes + j + 1)
        _add(rest, -dual[j], coupled.basis[j], nodes + j + 1)
    for node in range(count):
        coupled.kw[node] = coupled.price[node] = 0.0
    for j in range(sprung - 1, -1, -1):
        _add(rest, -_dot(coupled.basis[j], rest, nodes + j + 1), coupled.basis[j], nodes + j + 1)  # mends rounding
        dual[j] /= coupled.triangle[j, j]
        _add(dual, -dual[j], coupled.triangle[j], j)
        _add(coupled.price, dual[j], coupled.weights[coupled.listed[coupled.sprung_row[j]]], count)
    for i in range(nodes):
        coupled.kw[coupled.sprung_node[i]] = coupled.root[i] * rest[i]
    for node in range(count):
        step[3 * node + POWER] = -coupled.price[node]
    for k in range(coupled.counts[LISTED]):
        step[3 * k + FLOW] = _dot(coupled.weights[coupled.listed[k]], coupled.kw, count)
    for j in range(sprung):
        slot = 3 * coupled.sprung_row[j] + FLOW
        push[slot] = dual[j]
        if coupled.is_stiff[j]:  # it hardly moves, which the sum above would show only as rounding
            step[slot] = -rest[nodes + j] / math.sqrt(spine.spring[slot])
