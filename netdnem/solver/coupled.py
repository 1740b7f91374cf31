"""Kernels on coupled rows: their values, the prices that their duals set, and which of them to watch.

Each does nothing where ``coupled`` is None, and numba then compiles nothing of it.
"""

from feeders.compiled import called, inner
from netdnem.solver.problem import SensitivityRows
from netdnem.solver.workspace import HOPELESS, LAST_STORED, LISTED, LOWER, UPPER, Coupled, Nodes, Rows, Spine

# `Coupled.standing`. A pinned row has its dual at the cap, and is not watched.
LOOSE, DROPPED, PINNED = range(3)
# `Coupled.mark`, within a round.
KEPT, BROKEN, OUTDONE = range(3)

FIRST_BUDGET = 8  # rows taken in at once; it doubles with each round, up to the next
FEW_ROWS = 32  # beyond this, rows that have gone slack are dropped, once each
HEADROOM = 10  # the central path is found far sooner from above the prices than from below


@inner
def load_weights(coupled: Coupled | None, sensitivity_rows: SensitivityRows | None, t: int) -> None:
    if coupled is not None and sensitivity_rows is not None and len(sensitivity_rows.weight_by_interval):
        for link in range(len(coupled.weight)):
            coupled.weight[link] = sensitivity_rows.weight_by_interval[t, link]
        for store in range(len(coupled.row_of)):
            coupled.row_of[store] = -1


@inner
def measure_coupled(coupled: Coupled | None, nodes: Nodes, rows: Rows) -> None:
    if coupled is not None:
        _run_forward(coupled, nodes, rows)


@inner
def spread_coupled(coupled: Coupled | None, nodes: Nodes, rows: Rows) -> None:
    """Add to the prices, by the stored weights: the chain rounds differently, which could move a piece off its step."""
    if coupled is not None:
        count = len(nodes.kw)
        for node in range(count):
            nodes.price[node] += coupled.pinned_price[node]
        for row in range(2 * count, len(rows.dual)):
            if rows.watched[row]:
                weights = coupled.weights[coupled.listed[coupled.place[row]]]
                for node in range(count):
                    nodes.price[node] += rows.dual[row] * weights[node]


@inner
def starting_level(coupled: Coupled | None, nodes: Nodes, price_scale: float) -> float:
    """The size of the prices from which the interior-point method sets out."""
    level = price_scale
    if coupled is not None:
        for node in range(len(nodes.price)):
            level = max(level, HEADROOM * abs(nodes.price[node]))
    return level


@inner
def is_full(coupled: Coupled | None) -> bool:
    if coupled is None:
        return False
    return coupled.counts[LISTED] == len(coupled.listed)


@called
def _run_forward(coupled: Coupled, nodes: Nodes, rows: Rows) -> None:
    values, count = coupled.values, len(nodes.kw)
    for node in range(count):
        values[node] = nodes.kw[node]
    for slot in range(count, len(values)):
        total = 0.0
        for link in range(coupled.first[slot], coupled.first[slot + 1]):
            total += coupled.weight[link] * values[coupled.source[link]]
        values[slot] = total
    for row in range(len(coupled.slot)):
        rows.value[2 * count + row] = values[coupled.slot[row]]


@called
def _run_backward(coupled: Coupled) -> None:
    values = coupled.values
    for slot in range(len(values) - 1, -1, -1):
        value = values[slot]
        if value != 0:
            for link in range(coupled.first[slot], coupled.first[slot + 1]):
                values[coupled.source[link]] += coupled.weight[link] * value


@inner
def _clear(coupled: Coupled) -> None:
    for slot in range(len(coupled.values)):
        coupled.values[slot] = 0.0


@inner
def watch_coupled(coupled: Coupled | None, rows: Rows, tolerance_kw: float, attempt: int) -> bool:
    """Watch the worst of the rows that fail the check. Return whether the watched rows have changed.

    The others keep their duals, at 0 or at the cap. Each round is thus a step of ascent on the dual problem.
    """
    if coupled is None:
        return False
    first = len(rows.gap) - len(coupled.slot)
    watched, changed = _sort_out(coupled, rows, tolerance_kw, attempt)
    for row in range(0 if coupled.counts[HOPELESS] else len(coupled.slot)):
        above, gap = coupled.upstream[row], rows.gap[first + row]
        if above != row and coupled.mark[row] and coupled.mark[above] and gap * rows.gap[first + above] > 0:
            is_worse = abs(gap) > abs(rows.gap[first + above]) + tolerance_kw * rows.reach[first + row]
            coupled.mark[above if is_worse else row] = OUTDONE  # of equals, the one nearest the root stays
    for turn in range(min(FIRST_BUDGET << min(attempt, 8), FEW_ROWS, len(coupled.listed) - 1 - watched)):
        worst, worst_kw = -1, 0.0
        for row in range(len(coupled.slot)):
            if coupled.mark[row] == BROKEN:
                # Pinned rows and others by turns: a dual can often fall only as another rises.
                is_due = (coupled.standing[row] == PINNED) == (turn % 2 == 0)
                kw = abs(rows.gap[first + row]) / rows.reach[first + row] * (1.0 if is_due else 1e-12)
                if kw > worst_kw:
                    worst, worst_kw = row, kw
        if worst < 0:
            break
        coupled.mark[worst], changed, side = KEPT, True, rows.gap[first + worst]
        if coupled.standing[worst] == PINNED:
            coupled.standing[worst], side = DROPPED, rows.dual[first + worst]
        rows.watched[first + worst] = UPPER if side > 0 else LOWER
    return changed


@inner
def _sort_out(coupled: Coupled, rows: Rows, tolerance_kw: float, attempt: int) -> tuple[int, bool]:
    """Mark the rows that may be taken in, and let go of those that are settled. Return how many stay watched.

    Where most watched limits are beyond the members' reach, often thousands are. The interval is then hopeless, and all
    that are still broken are pinned at once, which is also returned.
    """
    first, watched, capped = len(rows.gap) - len(coupled.slot), 0, 0
    for row in range(len(rows.gap)):
        watched += rows.watched[row] > 0
        capped += rows.watched[row] > 0 and abs(rows.dual[row]) >= rows.dual_max[row]
    was_hopeless = attempt > 0 and coupled.counts[HOPELESS] > 0
    is_hopeless = was_hopeless or capped > max(0.5 * watched, FEW_ROWS / 2)
    coupled.counts[HOPELESS], is_crowded, pins_all = is_hopeless, watched > FEW_ROWS, is_hopeless and not was_hopeless
    for own in range(len(coupled.slot)):
        row, standing = first + own, coupled.standing[own] if attempt else LOOSE
        gap, coupled.mark[own] = rows.gap[row], KEPT
        if abs(gap) <= tolerance_kw * rows.reach[row]:
            if rows.watched[row] and rows.dual[row] == 0 and (is_hopeless or (is_crowded and standing == LOOSE)):
                rows.watched[row], standing, watched = 0, DROPPED, watched - 1
            elif rows.watched[row] and is_hopeless and abs(rows.dual[row]) >= rows.dual_max[row]:
                rows.watched[row], standing, watched = 0, PINNED, watched - 1
        elif rows.watched[row]:
            rows.watched[row] |= (
                UPPER if rows.value[row] > rows.upper[row] else LOWER * (rows.value[row] < rows.lower[row])
            )
        elif pins_all:
            rows.dual[row], standing = rows.dual_max[row] if gap > 0 else rows.dual_min[row], PINNED
        else:
            coupled.mark[own] = BROKEN
        coupled.standing[own] = standing
    return watched, pins_all


@inner
def list_watched(coupled: Coupled, nodes: Nodes, rows: Rows, spine: Spine) -> int:
    """In place of a spine: every node keeps its own price, and the k-th watched row takes node k's flow slot."""
    count, listed = len(nodes.kw), 0
    for row in range(len(rows.watched)):
        if (rows.watched[row] or row == count) and listed < len(coupled.listed):
            coupled.place[row], coupled.listed[listed] = listed, _stored(coupled, nodes, rows, row)
            listed += 1
    coupled.counts[LISTED] = listed
    _clear(coupled)
    for own in range(len(coupled.slot)):
        if coupled.standing[own] == PINNED:
            coupled.values[coupled.slot[own]] = rows.dual[2 * count + own]
    _run_backward(coupled)
    for node in range(count):
        nodes.place[node], coupled.pinned_price[node] = node, coupled.values[node]
    for slot in range(3 * max(count, listed)):
        spine.fixed_source[slot], spine.last_variable[slot] = 0.0, -1
    return max(count, listed)


@inner
def _stored(coupled: Coupled, nodes: Nodes, rows: Rows, row: int) -> int:
    """Where in ``weights`` a row's weights are. They are worked out when first needed, and kept while there is room."""
    count, store = len(nodes.kw), coupled.store_of[row]
    if coupled.row_of[store] == row:
        return store
    for _ in range(len(coupled.row_of)):
        store = coupled.counts[LAST_STORED] = (coupled.counts[LAST_STORED] + 1) % len(coupled.row_of)
        if coupled.row_of[store] < 0 or not (rows.watched[coupled.row_of[store]] or coupled.row_of[store] == count):
            break
    coupled.store_of[row], coupled.row_of[store] = store, row
    _clear(coupled)
    if row >= 2 * count:
        coupled.values[coupled.slot[row - 2 * count]] = 1.0
        _run_backward(coupled)
    else:  # the meter or its envelope, which count all that lies below them
        for node in range(count):
            coupled.values[node] = node == row - count or (node > 0 and coupled.values[nodes.parent[node]] > 0)
    for node in range(count):
        coupled.weights[store, node] = coupled.values[node]
    return store
