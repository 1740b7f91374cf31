"""Kernels on general sensitivity rows: their values, the prices that their duals set, and their working set.

The rows are ``W·kW``, where ``W`` is given as sparse triangular factors and never formed whole. Forward substitution
gives all rows' values, and backward substitution ``Wᵀ·duals`` or one row's weights. Weights are stored only for the
working set, for `least_squares`.

Each kernel does nothing where ``sensitivity`` is None, and numba then compiles nothing of it.
"""

from feeders.compiled import called, inner
from netdnem.solver.problem import SensitivityRows
from netdnem.solver.workspace import (
    INFEASIBLE,
    LAST_STORED,
    LISTED,
    LOWER,
    SLOTS,
    UPPER,
    Nodes,
    ReducedTree,
    Rows,
    Sensitivity,
)

# `Sensitivity.history`. A dropped row has left the working set before. One at its cap keeps that dual outside it.
NEVER_DROPPED, DROPPED, AT_CAP = range(3)
# `Sensitivity.mark`, within a round.
KEPT, VIOLATED, DOMINATED = range(3)

FIRST_BUDGET = 8  # rows taken in at once; it doubles with each round, up to the next
FEW_ROWS = 32  # beyond this, rows that have gone slack are dropped, once each
START_PRICE_FACTOR = 10  # the central path is found far sooner from above the prices than from below


@inner
def load_weights(sensitivity: Sensitivity | None, sensitivity_rows: SensitivityRows | None, t: int) -> None:
    if sensitivity is not None and sensitivity_rows is not None and len(sensitivity_rows.weight_by_interval):
        for link in range(len(sensitivity.weight)):
            sensitivity.weight[link] = sensitivity_rows.weight_by_interval[t, link]
        for store in range(len(sensitivity.row_of)):
            sensitivity.row_of[store] = -1


@inner
def evaluate_sensitivity_rows(sensitivity: Sensitivity | None, nodes: Nodes, rows: Rows) -> None:
    if sensitivity is not None:
        _substitute_forward(sensitivity, nodes, rows)


@inner
def add_sensitivity_prices(sensitivity: Sensitivity | None, nodes: Nodes, rows: Rows) -> None:
    """Add to the prices by the stored weights: the factors round differently, which could move a piece off its step."""
    if sensitivity is not None:
        count = len(nodes.kw)
        for node in range(count):
            nodes.price[node] += sensitivity.capped_price[node]
        for row in range(2 * count, len(rows.dual)):
            if rows.working[row]:
                weights = sensitivity.weights[sensitivity.listed[sensitivity.place[row]]]
                for node in range(count):
                    nodes.price[node] += rows.dual[row] * weights[node]


@inner
def starting_level(sensitivity: Sensitivity | None, nodes: Nodes, price_scale: float) -> float:
    """The size of the prices from which the interior-point method sets out."""
    level = price_scale
    if sensitivity is not None:
        for node in range(len(nodes.price)):
            level = max(level, START_PRICE_FACTOR * abs(nodes.price[node]))
    return level


@inner
def is_full(sensitivity: Sensitivity | None) -> bool:
    if sensitivity is None:
        return False
    return sensitivity.counts[LISTED] == len(sensitivity.listed)


@called
def _substitute_forward(sensitivity: Sensitivity, nodes: Nodes, rows: Rows) -> None:
    values, count = sensitivity.values, len(nodes.kw)
    for node in range(count):
        values[node] = nodes.kw[node]
    for slot in range(count, len(values)):
        total = 0.0
        for link in range(sensitivity.first[slot], sensitivity.first[slot + 1]):
            total += sensitivity.weight[link] * values[sensitivity.source[link]]
        values[slot] = total
    for row in range(len(sensitivity.slot)):
        rows.value[2 * count + row] = values[sensitivity.slot[row]]


@called
def _substitute_backward(sensitivity: Sensitivity) -> None:
    values = sensitivity.values
    for slot in range(len(values) - 1, -1, -1):
        value = values[slot]
        if value != 0:
            for link in range(sensitivity.first[slot], sensitivity.first[slot + 1]):
                values[sensitivity.source[link]] += sensitivity.weight[link] * value


@inner
def _clear(sensitivity: Sensitivity) -> None:
    for slot in range(len(sensitivity.values)):
        sensitivity.values[slot] = 0.0


@inner
def update_working_set(sensitivity: Sensitivity | None, rows: Rows, tolerance_kw: float, attempt: int) -> bool:
    """Return whether the working set has changed, after adding the worst of the rows that fail the KKT check.

    The others keep their duals, at 0 or at the cap. Each round is thus a block coordinate step on the dual problem.
    """
    if sensitivity is None:
        return False
    first = len(rows.residual) - len(sensitivity.slot)
    working, changed = _classify_rows(sensitivity, rows, tolerance_kw, attempt)
    for row in range(0 if sensitivity.counts[INFEASIBLE] else len(sensitivity.slot)):
        above, residual = sensitivity.upstream[row], rows.residual[first + row]
        if (
            above != row
            and sensitivity.mark[row]
            and sensitivity.mark[above]
            and residual * rows.residual[first + above] > 0
        ):
            is_worse = abs(residual) > abs(rows.residual[first + above]) + tolerance_kw * rows.reach[first + row]
            sensitivity.mark[above if is_worse else row] = DOMINATED  # of equals, the one nearest the root stays
    for pick in range(min(FIRST_BUDGET << min(attempt, 8), FEW_ROWS, len(sensitivity.listed) - 1 - working)):
        worst, worst_kw = -1, 0.0
        for row in range(len(sensitivity.slot)):
            if sensitivity.mark[row] == VIOLATED:
                # Alternate between rows at their cap and others: a dual can often fall only as another rises.
                is_due = (sensitivity.history[row] == AT_CAP) == (pick % 2 == 0)
                kw = abs(rows.residual[first + row]) / rows.reach[first + row] * (1.0 if is_due else 1e-12)
                if kw > worst_kw:
                    worst, worst_kw = row, kw
        if worst < 0:
            break
        sensitivity.mark[worst], changed, side = KEPT, True, rows.residual[first + worst]
        if sensitivity.history[worst] == AT_CAP:
            sensitivity.history[worst], side = DROPPED, rows.dual[first + worst]
        rows.working[first + worst] = UPPER if side > 0 else LOWER
    return changed


@inner
def _classify_rows(sensitivity: Sensitivity, rows: Rows, tolerance_kw: float, attempt: int) -> tuple[int, bool]:
    """Return the size of the working set, and whether all violated rows have just had their duals set to the cap.

    Mark the rows that may enter the set, and drop those that are settled. Where most limits in the set cannot be met,
    often thousands cannot. The interval is then taken to be infeasible, and all violated rows are capped at once.
    """
    first, working, capped = len(rows.residual) - len(sensitivity.slot), 0, 0
    for row in range(len(rows.residual)):
        working += rows.working[row] > 0
        capped += rows.working[row] > 0 and abs(rows.dual[row]) >= rows.dual_max[row]
    was_infeasible = attempt > 0 and sensitivity.counts[INFEASIBLE] > 0
    is_infeasible = was_infeasible or capped > max(0.5 * working, FEW_ROWS / 2)
    sensitivity.counts[INFEASIBLE], is_crowded, caps_all = (
        is_infeasible,
        working > FEW_ROWS,
        is_infeasible and not was_infeasible,
    )
    for own in range(len(sensitivity.slot)):
        row, history = first + own, sensitivity.history[own] if attempt else NEVER_DROPPED
        residual, sensitivity.mark[own] = rows.residual[row], KEPT
        if abs(residual) <= tolerance_kw * rows.reach[row]:
            if (
                rows.working[row]
                and rows.dual[row] == 0
                and (is_infeasible or (is_crowded and history == NEVER_DROPPED))
            ):
                rows.working[row], history, working = 0, DROPPED, working - 1
            elif rows.working[row] and is_infeasible and abs(rows.dual[row]) >= rows.dual_max[row]:
                rows.working[row], history, working = 0, AT_CAP, working - 1
        elif rows.working[row]:
            if rows.value[row] > rows.upper[row]:
                rows.working[row] |= UPPER
            elif rows.value[row] < rows.lower[row]:
                rows.working[row] |= LOWER
        elif caps_all:
            rows.dual[row], history = rows.dual_max[row] if residual > 0 else rows.dual_min[row], AT_CAP
        else:
            sensitivity.mark[own] = VIOLATED
        sensitivity.history[own] = history
    return working, caps_all


@inner
def list_working_set(sensitivity: Sensitivity, nodes: Nodes, rows: Rows, reduced: ReducedTree) -> int:
    """Return the length of a reduced tree in which every node keeps its own price.

    The k-th row of the working set takes node k's flow slot.
    """
    count, listed = len(nodes.kw), 0
    for row in range(len(rows.working)):
        if (rows.working[row] or row == count) and listed < len(sensitivity.listed):
            sensitivity.place[row], sensitivity.listed[listed] = listed, _stored(sensitivity, nodes, rows, row)
            listed += 1
    sensitivity.counts[LISTED] = listed
    _clear(sensitivity)
    for own in range(len(sensitivity.slot)):
        if sensitivity.history[own] == AT_CAP:
            sensitivity.values[sensitivity.slot[own]] = rows.dual[2 * count + own]
    _substitute_backward(sensitivity)
    for node in range(count):
        nodes.place[node], sensitivity.capped_price[node] = node, sensitivity.values[node]
    for slot in range(SLOTS * max(count, listed)):
        reduced.fixed_inputs[slot], reduced.last_variable[slot] = 0.0, -1
    return max(count, listed)


@inner
def _stored(sensitivity: Sensitivity, nodes: Nodes, rows: Rows, row: int) -> int:
    """Where in ``weights`` a row's weights are. They are worked out when first needed, and kept until displaced."""
    count, store = len(nodes.kw), sensitivity.store_of[row]
    if sensitivity.row_of[store] == row:
        return store
    for _ in range(len(sensitivity.row_of)):
        store = sensitivity.counts[LAST_STORED] = (sensitivity.counts[LAST_STORED] + 1) % len(sensitivity.row_of)
        if sensitivity.row_of[store] < 0 or not (
            rows.working[sensitivity.row_of[store]] or sensitivity.row_of[store] == count
        ):
            break
    sensitivity.store_of[row], sensitivity.row_of[store] = store, row
    _clear(sensitivity)
    if row >= 2 * count:
        sensitivity.values[sensitivity.slot[row - 2 * count]] = 1.0
        _substitute_backward(sensitivity)
    else:  # the meter or its envelope, which count all that lies below them
        for node in range(count):
            sensitivity.values[node] = node == row - count or (node > 0 and sensitivity.values[nodes.parent[node]] > 0)
    for node in range(count):
        sensitivity.weights[store, node] = sensitivity.values[node]
    return store
