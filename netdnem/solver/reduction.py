"""Reduce a congested interval to its working set, and expand the answer again.

The working set holds only the bounds that were seen violated, and the reduced tree only the nodes on the paths to
them. Any other node has the price of its nearest ancestor there. Pieces that face one price and reach their bounds
at the same prices become one variable, and each bound in the working set adds one for its dual (see `kkt`).
"""

from feeders.compiled import inner
from netdnem.solver.curves import HYPERBOLA, STEP
from netdnem.solver.offers import sum_by_node, taken
from netdnem.solver.sensitivity_rows import add_sensitivity_prices, list_working_set
from netdnem.solver.tree import prices_from_duals
from netdnem.solver.workspace import (
    FLOW,
    LOWER,
    POWER,
    SLOTS,
    UPPER,
    VOLTAGE,
    Nodes,
    Offers,
    Rows,
    Sensitivity,
    Variables,
    Workspace,
)


@inner
def count_flexible(offers: Offers, nodes: Nodes) -> None:
    for node in range(len(nodes.parent)):
        nodes.flexible[node] = 0
    for i in range(len(offers.kw)):
        nodes.flexible[offers.node[i]] += offers.max_kw[i] > offers.min_kw[i]
    for node in range(len(nodes.parent) - 1, 0, -1):
        nodes.flexible[nodes.parent[node]] += nodes.flexible[node]


@inner
def add_violated(nodes: Nodes, rows: Rows, tolerance_kw: float) -> None:
    """Add the violated bounds of the tree's rows to the working set.

    Twin rows depend on the same pieces in the same way, as across a closed switch or into an empty leaf. Only the
    worst of them is taken, and of equals the one nearest the root, which therefore gets the dual.
    """
    count = len(nodes.parent)
    for first in range(0, 2 * count, count):
        for node in range(1, count):
            parent, row = nodes.parent[node], first + node
            if first == 0:
                same = nodes.resistance[node] == 0 or nodes.flexible[node] == 0
            else:
                same = nodes.flexible[node] == nodes.flexible[parent]
            twin = nodes.twin[parent] if same and parent > 0 else node
            nodes.twin[node], nodes.worst[node] = twin, -1
            residual, worst = rows.residual[row], nodes.worst[twin]
            to_beat = tolerance_kw * rows.reach[row] + (abs(rows.residual[worst]) if worst >= 0 else 0.0)
            if abs(residual) > to_beat:
                nodes.worst[twin] = row
        for node in range(1, count):
            row = nodes.worst[node]
            if row >= 0:
                rows.working[row] |= UPPER if rows.residual[row] > 0 else LOWER


@inner
def reduce_tree(work: Workspace, sensitivity: Sensitivity | None) -> int:
    """Return the number of nodes with a row of the working set at or below them, and make them the reduced tree."""
    nodes, rows, reduced = work.nodes, work.rows, work.reduced
    if sensitivity is not None:
        return list_working_set(sensitivity, nodes, rows, reduced)
    count = len(nodes.parent)
    for node in range(count):
        nodes.place[node] = (rows.working[node] | rows.working[count + node]) > 0
    for node in range(count - 1, 0, -1):
        nodes.place[nodes.parent[node]] |= nodes.place[node]
    nodes.place[0], length = 0, 1
    for node in range(1, count):
        above = nodes.place[nodes.parent[node]]
        if nodes.place[node]:
            nodes.place[node], reduced.parent[length], reduced.resistance[length] = (
                length,
                above,
                nodes.resistance[node],
            )
            length += 1
        else:
            nodes.place[node] = above
    for slot in range(SLOTS * length):
        reduced.fixed_inputs[slot], reduced.last_variable[slot] = 0.0, -1
    return length


@inner
def add_pieces(work: Workspace, price_scale: float, roughly: bool) -> int:
    """A variable for the kW that each group of pieces takes above its least. Return how many there are.

    A group is full below one price and empty above another. ``roughly`` also groups ramps that empty at different
    prices, as calibrated loads do, which is exact until the price is so high that one of them is empty.
    """
    offers, reduced, variables = work.offers, work.reduced, work.variables
    full_below, empty_above, slope = variables.full_below, variables.empty_above, variables.slope
    used, same = 0, 1e-13 * price_scale
    for i in range(len(offers.kw)):
        slot, shape = SLOTS * work.nodes.place[offers.node[i]] + POWER, offers.shape[i]
        reduced.fixed_inputs[slot] += offers.min_kw[i]
        offers.variable[i] = -1
        if offers.max_kw[i] <= offers.min_kw[i]:
            continue
        per_slope = 1.0 / offers.slope[i] if shape != HYPERBOLA else 0.0
        low = offers.edge[i] - (offers.max_kw[i] - offers.anchor_kw[i]) * per_slope
        high = offers.edge[i] - (offers.min_kw[i] - offers.anchor_kw[i]) * per_slope
        v = reduced.last_variable[slot + shape]  # a node has as many slots as there are shapes
        if v < 0 or shape == HYPERBOLA or abs(full_below[v] - low) + (not roughly) * abs(empty_above[v] - high) > same:
            v = reduced.last_variable[slot + shape] = used
            variables.slot[v], variables.gain[v], full_below[v], empty_above[v] = slot, 1.0, low, high
            slope[v] = variables.x[v] = variables.slack[v] = 0.0
            used += 1
        offers.variable[i] = v
        slope[v] += offers.slope[i]
        variables.slack[v] += offers.max_kw[i] - offers.kw[i]
        variables.x[v] += offers.kw[i] - offers.min_kw[i]
    for v in range(used):
        variables.curvature[v] = 1.0 / slope[v]
        variables.offset[v] = full_below[v] + (variables.x[v] + variables.slack[v]) * variables.curvature[v]
    return used


@inner
def add_rows(work: Workspace, sensitivity: Sensitivity | None, used: int) -> int:
    """Add a variable for the meter's price above the sell rate, and one for each bound in the working set.

    Return the number of variables. A dual is scaled to the price that it sets at its own node.
    """
    nodes, rows, variables = work.nodes, work.rows, work.variables
    count = len(nodes.parent)
    sell, buy = rows.dual_min[count], rows.dual_max[count]
    work.reduced.fixed_inputs[FLOW] = sell
    if buy > sell:
        _add_row(variables, used, FLOW, count, 1.0, rows.upper[count], rows.dual[count] - sell, buy - sell)
        used += 1
    for row in range(len(rows.working)):
        if rows.working[row]:
            if sensitivity is None:
                slot = SLOTS * nodes.place[row] + VOLTAGE if row < count else SLOTS * nodes.place[row - count] + FLOW
            else:
                slot = SLOTS * sensitivity.place[row] + FLOW
            price, cap = rows.dual[row] * rows.reach[row], rows.dual_max[row] * rows.reach[row]
            for side in range(UPPER, LOWER + 1):
                if rows.working[row] & side:
                    sign, bound = (1.0, rows.upper[row]) if side == UPPER else (-1.0, rows.lower[row])
                    _add_row(variables, used, slot, row, sign / rows.reach[row], bound, max(sign * price, 0.0), cap)
                    used += 1
    return used


@inner
def _add_row(
    variables: Variables, v: int, slot: int, row: int, gain: float, bound: float, x: float, size: float
) -> None:
    variables.slot[v], variables.origin[v], variables.gain[v] = slot, row, gain
    variables.offset[v], variables.curvature[v], variables.x[v], variables.slack[v] = -gain * bound, 0.0, x, size - x


@inner
def expand(work: Workspace, pieces: int, used: int, tolerance_kw: float, width: float) -> None:
    """Duals, prices and quantities from the variables.

    A dual whose row is clear of its bound is set exactly to its own limit. Every piece then answers its price, but
    on a step, where the price says too little, it takes its share of the variable.
    """
    offers, nodes, rows, variables = work.offers, work.nodes, work.rows, work.variables
    meter = len(nodes.parent)
    for v in range(pieces, used):
        rows.dual[variables.origin[v]] = 0.0
    rows.dual[meter] = rows.dual_min[meter]
    for v in range(pieces, used):
        row, residual_kw = variables.origin[v], variables.residual[v]
        if residual_kw > 0.5 * tolerance_kw or variables.slack[v] == 0:
            rows.dual[row] = rows.dual_max[row] if variables.gain[v] > 0 else rows.dual_min[row]
        elif residual_kw >= -0.5 * tolerance_kw:
            rows.dual[row] += variables.gain[v] * variables.x[v]
    prices_from_duals(nodes, rows)
    add_sensitivity_prices(work.sensitivity, nodes, rows)
    for i in range(len(offers.kw)):
        price, v = nodes.price[offers.node[i]], offers.variable[i]
        kw = taken(offers, i, price)[0]
        size_kw, below_edge = offers.max_kw[i] - offers.min_kw[i], offers.edge[i] - price
        on_step = -0.5 * width < below_edge and (below_edge - 0.5 * width) * offers.slope[i] < size_kw
        if v >= 0 and offers.shape[i] == STEP and on_step:
            kw = offers.min_kw[i] + size_kw * variables.x[v] / (variables.x[v] + variables.slack[v])
        offers.kw[i] = kw
    sum_by_node(offers, nodes)
