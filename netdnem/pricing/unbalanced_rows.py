"""The linear model of an unbalanced feeder as rows for the solver."""

import numpy as np
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.unbalanced.linear import LinearModel
from feeders.unbalanced.points import Points
from feeders.unbalanced.triangular import LANES, Triangular, forward
from feeders.unbalanced.wires import Conductors
from netdnem.solver.problem import Network, SensitivityRows

# A row that a kW moves by less is beyond the members' reach: a megawatt shifts such a voltage by under 1e-6 pu.
LEAST_DROP = 1e-9
LEAST_FLOW = 1e-3


def sensitivity_network(model: LinearModel, placement: sparse.csc_matrix, points: Points, rated: Conductors) -> Network:
    """The meter, the feeder's head, and below it a node for each further column of ``placement``."""
    nodes, inner, voltages = placement.shape[1] + 1, model.triangular.size, len(points.names)
    reads = sparse.vstack([model.drop, model.flow_kw])
    blocks = [
        [sparse.csr_array((nodes, nodes)), None, None],
        [sparse.hstack([sparse.csr_array((inner, 1)), model.by_kw @ placement]), model.triangular.matrix(), None],
        [None, reads, sparse.csr_array((reads.shape[0],) * 2)],
    ]
    links = sparse.block_array(blocks, format="csr")
    whole, rows = Triangular.of(links), np.arange(nodes + inner, links.shape[0])
    reach, is_flow = _reach(whole, nodes), np.arange(len(rows)) >= voltages
    movable = reach[rows] > np.where(is_flow, LEAST_FLOW, LEAST_DROP)
    reach[rows] = np.where(is_flow, 1.0, reach[rows]) * movable
    # A real part that is only rounding takes the size of its imaginary part.
    sizes = reach[nodes : nodes + inner].reshape(-1, 2)
    sizes[:] = np.where(sizes > 0, sizes.max(axis=1, keepdims=True), 0)
    is_used = sparse.diags_array((reach > 0) * 1.0)
    triangular = Triangular.of(is_used @ links @ is_used)

    upstream = np.concatenate([points.upstream, voltages + np.arange(len(rated.names))])
    group = np.concatenate([points.bus, -1 - np.unique(rated.element, return_inverse=True)[1]])
    sensitivity_rows = SensitivityRows(
        triangular, reach, rows.astype(np.uint32), upstream, _twins(triangular, nodes, rows, reach, group)
    )
    return Network(np.minimum(np.arange(nodes) - 1, 1), np.zeros(nodes), sensitivity_rows)


def _reach(triangular: Triangular, nodes: int) -> Floats:
    """By slot: the most that a kW at any one node moves it."""
    reach = np.zeros(triangular.size)
    for first in range(0, nodes, LANES):
        values = forward(triangular, np.eye(triangular.size, min(LANES, nodes - first), -first))
        reach = np.maximum(reach, np.abs(values, out=values).max(axis=1))
    return reach


def _twins(triangular: Triangular, nodes: int, rows: Ints, reach: Floats, group: Ints) -> Ints:
    """Rows of one group, which lie side by side, are twins if they answer a few random loads alike."""
    values = np.zeros((triangular.size, 3))
    values[:nodes] = np.random.default_rng(0).normal(size=(nodes, 3))
    answers, twin = forward(triangular, values)[rows], np.arange(len(rows))
    for gap in (1, 2):
        alike = np.abs(answers[gap:] - answers[:-gap]).max(axis=1, initial=0) < 1e-7 * reach[rows[gap:]]
        later = np.flatnonzero(alike & (group[gap:] == group[:-gap])) + gap
        twin[later] = twin[later - gap]
    return twin
