"""Meet the worst limit alone. That is a search along one line, and most often no other limit then binds.

With the common price ``μ`` fixed and a price ``q`` on the one row, a piece with weight ``w`` in that row faces
``μ + w·q``. The row's value ``Σ w · kW`` falls with ``q``, so one root search finds where it meets its bound.
"""

from feeders.compiled import inner, unordered
from netdnem.solver.offers import price_for, sum_by_node
from netdnem.solver.sensitivity_rows import evaluate_sensitivity_rows
from netdnem.solver.tree import evaluate_rows, prices_from_duals
from netdnem.solver.workspace import Offers, Rows, Workspace


@inner
def meet_worst_limit(work: Workspace, tolerance_kw: float, width: float) -> None:
    """Each kW counts towards the row by a weight, and the row's own price reaches it by that same weight.

    So the weighted pieces are again ramps, now in the row's price, and `price_for` finds where they meet the bound.
    """
    offers, weighted, nodes, rows = work.offers, work.weighted, work.nodes, work.rows
    meter, row = len(nodes.parent), _worst_row(rows, len(nodes.parent), tolerance_kw)
    if row < 0 or len(offers.hyperbolas):
        return
    common_price, reach = rows.dual[meter], rows.reach[row]
    rows.dual[meter], rows.dual[row] = 0.0, 1.0 / reach
    prices_from_duals(nodes, rows)  # the prices that a unit of the row's price sets are the nodes' weights
    _weigh(offers, weighted, work, common_price)
    cap = rows.dual_max[row] * reach
    bound, low, high = (rows.upper[row], 0.0, cap) if rows.residual[row] > 0 else (rows.lower[row], -cap, 0.0)
    price = price_for(weighted, offers.first[0], len(offers.kw), bound / reach, low, high, width)[0]

    rows.dual[meter], rows.dual[row] = common_price, price / reach
    if abs(price) == cap:
        rows.dual[row] = rows.dual_max[row] if price > 0 else rows.dual_min[row]
    for i in range(len(offers.kw)):
        if weighted.weight[i] > 0:
            offers.kw[i] = min(max(weighted.kw[i] / weighted.weight[i], offers.min_kw[i]), offers.max_kw[i])
            offers.kw[i] = offers.min_kw[i] if weighted.kw[i] == weighted.min_kw[i] else offers.kw[i]
            offers.kw[i] = offers.max_kw[i] if weighted.kw[i] == weighted.max_kw[i] else offers.kw[i]
    for node in range(meter):
        nodes.price[node] = common_price + price * nodes.price[node]
    sum_by_node(offers, nodes)
    evaluate_rows(nodes, rows)
    evaluate_sensitivity_rows(work.sensitivity, nodes, rows)


@inner
def _worst_row(rows: Rows, count: int, tolerance_kw: float) -> int:
    """The worst voltage, or else the worst flow; of equals, the one nearest the root."""
    worst, worst_residual = -1, 0.0
    for row in range(2 * count):
        if row == count and worst >= 0:
            break
        if rows.working[row] and abs(rows.residual[row]) > worst_residual + tolerance_kw * rows.reach[row]:
            worst, worst_residual = row, abs(rows.residual[row])
    return worst


@unordered
def _weigh(offers: Offers, weighted: Offers, work: Workspace, common_price: float) -> None:
    """Fill ``weighted`` with each piece's contribution to the row, as a curve in the row's price."""
    for i in range(len(offers.kw)):
        weighted.weight[i] = work.nodes.price[offers.node[i]]
    for i in range(len(offers.kw)):
        weight = weighted.weight[i]
        weighted.edge[i] = (offers.edge[i] - common_price) / max(weight, 1e-100)
        weighted.slope[i], weighted.anchor_kw[i] = offers.slope[i] * weight * weight, offers.anchor_kw[i] * weight
        weighted.min_kw[i], weighted.max_kw[i] = offers.min_kw[i] * weight, offers.max_kw[i] * weight
