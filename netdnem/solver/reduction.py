"""Shrink a congested interval to what matters, and carry the answer back.

Only bounds that were seen broken are watched. Nodes that do not lead to one share their ancestor's price, and pieces
at one price that bend at the same prices move as one.
"""

from feeders.compiled import inner
from netdnem.solver.coupled import list_watched, spread_coupled
from netdnem.solver.curves import HYPERBOLA, STEP
from netdnem.solver.offers import sum_by_node, taken
from netdnem.solver.tree import FLOW, POWER, VOLTAGE, spread
from netdnem.solver.workspace import LOWER, UPPER, Coupled, Nodes, Offers, Rows, Variables, Workspace


@inner
def count_flexible(offers: Offers, nodes: Nodes) -> None:
    for node in range(len(nodes.parent)):
        nodes.flexible[node] = 0
    for i in range(len(offers.kw)):
        nodes.flexible[offers.node[i]] += offers.max_kw[i] > offers.min_kw[i]
    for node in range(len(nodes.parent) - 1, 0, -1):
        nodes.flexible[nodes.parent[node]] += nodes.flexible[node]


@inner
def watch_broken(nodes: Nodes, rows: Rows, tolerance_kw: float) -> None:
    """Watch the bounds that are broken.

    Twin rows answer to the same pieces in the same way, as across a closed switch or into an empty leaf. Only the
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
            gap, worst = rows.gap[row], nodes.worst[twin]
            to_beat = tolerance_kw * rows.reach[row] + (abs(rows.gap[worst]) if worst >= 0 else 0.0)
            if abs(gap) > to_beat:
                nodes.worst[twin] = row
        for node in range(1, count):
            row = nodes.worst[node]
            if row >= 0:
                rows.watched[row] |= UPPER if rows.gap[row] > 0 else LOWER


@inner
def trace_spine(work: Workspace, coupled: Coupled | None) -> int:
    """Number the nodes with a watched row at or below them, and return how many there are."""
    nodes, rows, spine = work.nodes, work.rows, work.spine
    if coupled is not None:
        return list_watched(coupled, nodes, rows, spine)
    count = len(nodes.parent)
    for node in range(count):
        nodes.place[node] = (rows.watched[node] | rows.watched[count + node]) > 0
    for node in range(count - 1, 0, -1):
        nodes.place[nodes.parent[node]] |= nodes.place[node]
    nodes.place[0], length = 0, 1
    for node in range(1, count):
        above = nodes.place[nodes.parent[node]]
        if nodes.place[node]:
            nodes.place[node], spine.parent[length], spine.resistance[length] = length, above, nodes.resistance[node]
            length += 1
        else:
            nodes.place[node] = above
    for slot in range(3 * length):
        spine.fixed_source[slot], spine.last_variable[slot] = 0.0, -1
    return length


@inner
def add_pieces(work: Workspace, price_scale: float, roughly: bool) -> int:
    """A variable for the kW that each group of pieces takes above its least. Return how many there are.

    A group is full below one price and empty above another. ``roughly`` also groups ramps that empty at different
    prices, as calibrated loads do, which is exact until the price is so high that one of them is empty.
    """
    offers, spine, variables = work.offers, work.spine, work.variables
    full_below, empty_above, slope = variables.offset, variables.force, variables.curvature  # for now
    used, same = 0, 1e-13 * price_scale
    for i in range(len(offers.kw)):
        slot, shape = 3 * work.nodes.place[offers.node[i]] + POWER, offers.shape[i]
        spine.fixed_source[slot] += offers.min_kw[i]
        offers.variable[i] = -1
        if offers.max_kw[i] <= offers.min_kw[i]:
            continue
        per_slope = 1.0 / offers.slope[i] if shape != HYPERBOLA else 0.0
        low = offers.edge[i] - (offers.max_kw[i] - offers.anchor_kw[i]) * per_slope
        high = offers.edge[i] - (offers.min_kw[i] - offers.anchor_kw[i]) * per_slope
        v = spine.last_variable[slot + shape]
        if v < 0 or shape == HYPERBOLA or abs(full_below[v] - low) + (not roughly) * abs(empty_above[v] - high) > same:
            v = spine.last_variable[slot + shape] = used
            variables.slot[v], variables.gain[v], full_below[v], empty_above[v] = slot, 1.0, low, high
            slope[v] = variables.x[v] = variables.room[v] = 0.0
            used += 1
        offers.variable[i] = v
        slope[v] += offers.slope[i]
        variables.room[v] += offers.max_kw[i] - offers.kw[i]
        variables.x[v] += offers.kw[i] - offers.min_kw[i]
    for v in range(used):
        variables.curvature[v] = 1.0 / slope[v]
        variables.offset[v] = full_below[v] + (variables.x[v] + variables.room[v]) * variables.curvature[v]
    return used


@inner
def add_rows(work: Workspace, coupled: Coupled | None, used: int) -> int:
    """A variable for the meter's price above the sell rate, then one for the price that each watched bound sets."""
    nodes, rows, variables = work.nodes, work.rows, work.variables
    count = len(nodes.parent)
    sell, buy = rows.dual_min[count], rows.dual_max[count]
    work.spine.fixed_source[FLOW] = sell
    if buy > sell:
        _add_row(variables, used, FLOW, count, 1.0, rows.upper[count], rows.dual[count] - sell, buy - sell)
        used += 1
    for row in range(len(rows.watched)):
        if rows.watched[row]:
            if coupled is None:
                slot = 3 * nodes.place[row] + VOLTAGE if row < count else 3 * nodes.place[row - count] + FLOW
            else:
                slot = 3 * coupled.place[row] + FLOW
            price, cap = rows.dual[row] * rows.reach[row], rows.dual_max[row] * rows.reach[row]
            for side in range(UPPER, LOWER + 1):
                if rows.watched[row] & side:
                    sign, bound = (1.0, rows.upper[row]) if side == UPPER else (-1.0, rows.lower[row])
                    _add_row(variables, used, slot, row, sign / rows.reach[row], bound, max(sign * price, 0.0), cap)
                    used += 1
    return used


@inner
def _add_row(
    variables: Variables, v: int, slot: int, row: int, gain: float, bound: float, x: float, size: float
) -> None:
    variables.slot[v], variables.origin[v], variables.gain[v] = slot, row, gain
    variables.offset[v], variables.curvature[v], variables.x[v], variables.room[v] = -gain * bound, 0.0, x, size - x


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
        row, force_kw = variables.origin[v], variables.force[v]
        if force_kw > 0.5 * tolerance_kw or variables.room[v] == 0:
            rows.dual[row] = rows.dual_max[row] if variables.gain[v] > 0 else rows.dual_min[row]
        elif force_kw >= -0.5 * tolerance_kw:
            rows.dual[row] += variables.gain[v] * variables.x[v]
    spread(nodes, rows)
    spread_coupled(work.coupled, nodes, rows)
    for i in range(len(offers.kw)):
        price, v = nodes.price[offers.node[i]], offers.variable[i]
        kw = taken(offers, i, price)[0]
        size_kw, below_edge = offers.max_kw[i] - offers.min_kw[i], offers.edge[i] - price
        on_step = -0.5 * width < below_edge and (below_edge - 0.5 * width) * offers.slope[i] < size_kw
        if v >= 0 and offers.shape[i] == STEP and on_step:
            kw = offers.min_kw[i] + size_kw * variables.x[v] / (variables.x[v] + variables.room[v])
        offers.kw[i] = kw
    sum_by_node(offers, nodes)
