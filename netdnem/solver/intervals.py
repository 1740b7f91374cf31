"""The compiled loop over intervals. For each one:

1. Load the demand curves, and cut them to the batteries' charge and the owners' envelopes.
2. Find the one price between the sell and buy rates that comes closest to balancing the meter.
3. If that violates a limit, find the duals (`congestion`).
4. Record the answer, and carry the batteries' charge on.
"""

from feeders.compiled import inner, kernel, spliced
from netdnem.solver.congestion import find_duals
from netdnem.solver.offers import (
    confine,
    copy,
    gross,
    load_offers,
    price_for,
    row_for,
    shape_steps,
    sum_by_node,
    taken,
)
from netdnem.solver.optimality import TOLERANCE, satisfies_kkt
from netdnem.solver.problem import CONGESTED, ENVELOPE_UNMET, LIMIT_UNMET, STEP_WIDTH, Problem, Solution
from netdnem.solver.sensitivity_rows import evaluate_sensitivity_rows, load_weights
from netdnem.solver.tree import evaluate_rows
from netdnem.solver.workspace import Workspace

UNMET_TOLERANCE = 1e-7  # of the kW in play


@kernel("the price solver (about half a minute)")
def clear_intervals(problem: Problem, work: Workspace, solution: Solution, start: int, start_is_solved: bool) -> int:
    """Clear from ``start`` on. Return the first interval that fails its optimality check, or the number of them.

    The failed interval stays in ``work``. The caller solves it there, and resumes with ``start_is_solved``.
    """
    for t in range(start, len(problem.buy)):
        if not (start_is_solved and t == start):
            _prepare(problem, work, solution, t)
            if len(problem.meter_of_owner):
                _clear_alone(problem, work, solution, t)
            elif not _clear_together(problem, work, solution, t):
                return t
        _record(problem, work, solution, t)
    return len(problem.buy)


@spliced
def _prepare(problem: Problem, work: Workspace, solution: Solution, t: int) -> None:
    offers, envelopes = work.offers, problem.envelopes
    width = STEP_WIDTH * problem.price_scale
    load_offers(offers, problem.curves, t)
    _size_batteries(problem, work)
    shape_steps(offers, width)
    for owner in range(len(problem.node_of_owner) if len(problem.price_correction) else 0):
        low, high = _price_range(problem, t, owner)
        confine(offers, offers.first[owner], offers.first[owner + 1], low, high)
    if not len(envelopes.lower_kw):
        return
    # An envelope clips an owner's summed curve: its pieces stop at the price at which the envelope is met.
    for owner in range(len(problem.node_of_owner)):
        first, last = offers.first[owner], offers.first[owner + 1]
        lower_kw = envelopes.lower_kw[row_for(t, len(envelopes.lower_kw)), owner]
        upper_kw = envelopes.upper_kw[row_for(t, len(envelopes.upper_kw)), owner]
        least_kw = most_kw = 0.0
        for place in range(first, last):
            least_kw += offers.min_kw[offers.by_owner[place]]
            most_kw += offers.max_kw[offers.by_owner[place]]
        for is_upper in range(2):
            if most_kw > upper_kw if is_upper else least_kw < lower_kw:
                limit_kw, (low, high) = upper_kw if is_upper else lower_kw, _price_range(problem, t, owner)
                price, at_high_kw, at_low_kw = price_for(offers, first, last, limit_kw, low, high, width)
                confine(offers, first, last, price if is_upper else low, high if is_upper else price)
                if max(at_high_kw - upper_kw, lower_kw - at_low_kw) > UNMET_TOLERANCE * (abs(least_kw) + abs(most_kw)):
                    solution.status[t] |= ENVELOPE_UNMET
    shape_steps(offers, width)


@inner
def _price_range(problem: Problem, t: int, owner: int) -> tuple[float, float]:
    """The solver's prices at which an owner's announced price reaches the cap."""
    correction = problem.price_correction[t, owner] if len(problem.price_correction) else 0.0
    return -problem.price_cap - correction, problem.price_cap - correction


@inner
def _size_batteries(problem: Problem, work: Workspace) -> None:
    """The myopic policy: a battery offers what its state of charge allows (Alahmed and Tong, section V-B)."""
    storage, offers = problem.storage, work.offers
    hours = problem.hours * problem.netted  # its energy is spread evenly over a netting period
    for place in range(len(storage.piece)):
        i, battery = storage.piece[place], storage.battery[place]
        stored_kwh = work.stored_kwh[battery]
        max_charge_kw = (storage.capacity_kwh[battery] - stored_kwh) / (storage.charge_efficiency[battery] * hours)
        if offers.min_kw[i] == offers.max_kw[i]:  # scheduled in advance
            continue
        offers.max_kw[i] = min(offers.max_kw[i], max_charge_kw)
        offers.min_kw[i] = max(offers.min_kw[i], -stored_kwh * storage.discharge_efficiency[battery] / hours)


@inner
def _clear_alone(problem: Problem, work: Workspace, solution: Solution, t: int) -> None:
    """Each meter faces the tariff by itself, so each has its own price between the sell and buy rates."""
    offers, owners = work.offers, len(problem.meter_of_owner)
    width = STEP_WIDTH * problem.price_scale
    first_owner = 0
    for owner in range(owners):
        if owner + 1 < owners and problem.meter_of_owner[owner + 1] == problem.meter_of_owner[owner]:
            continue
        first, last = offers.first[first_owner], offers.first[owner + 1]
        price, at_buy_kw, at_sell_kw = price_for(offers, first, last, 0.0, problem.sell[t], problem.buy[t], width)
        for sharer in range(first_owner, owner + 1):
            solution.price[t, sharer] = price
        solution.net_at_buy_kw[t] += at_buy_kw
        solution.net_at_sell_kw[t] += at_sell_kw
        first_owner = owner + 1


@spliced
def _clear_together(problem: Problem, work: Workspace, solution: Solution, t: int) -> bool:
    """Return whether the KKT conditions were met: by one price for all (Dynamic NEM), or else with duals."""
    offers, nodes, rows, limits = work.offers, work.nodes, work.rows, problem.limits
    meter, pieces = len(nodes.parent), len(offers.kw)
    buy, sell, width = problem.buy[t], problem.sell[t], STEP_WIDTH * problem.price_scale
    copy(limits.lower[row_for(t, len(limits.lower))], rows.lower)
    copy(limits.upper[row_for(t, len(limits.upper))], rows.upper)
    for row in range(len(rows.dual)):
        rows.dual[row] = 0.0
    price, at_buy_kw, at_sell_kw = price_for(offers, offers.first[0], pieces, rows.lower[meter], sell, buy, width)
    solution.net_at_buy_kw[t], solution.net_at_sell_kw[t] = at_buy_kw, at_sell_kw
    rows.dual[meter], rows.dual_min[meter], rows.dual_max[meter] = price, sell, buy
    for node in range(meter):
        nodes.price[node] = price
    gross_kw = gross(offers)
    sum_by_node(offers, nodes)
    evaluate_rows(nodes, rows)
    load_weights(work.sensitivity, problem.network.sensitivity_rows, t)
    evaluate_sensitivity_rows(work.sensitivity, nodes, rows)
    if satisfies_kkt(rows, TOLERANCE * gross_kw):
        return True
    if not len(problem.price_correction):
        confine(offers, offers.first[0], pieces, -problem.price_cap, problem.price_cap)
    solution.status[t] |= CONGESTED
    return find_duals(work, gross_kw, problem.price_scale)


@inner
def _record(problem: Problem, work: Workspace, solution: Solution, t: int) -> None:
    offers, nodes, storage = work.offers, work.nodes, problem.storage
    copy(offers.kw, solution.kw[t])
    for place in range(len(storage.piece)):
        kw, battery = solution.kw[t, storage.piece[place]], storage.battery[place]
        gain_kw = kw * storage.charge_efficiency[battery] if kw > 0 else kw / storage.discharge_efficiency[battery]
        stored_kwh = work.stored_kwh[battery] + gain_kw * problem.hours
        work.stored_kwh[battery] = min(max(stored_kwh, 0.0), storage.capacity_kwh[battery])
    copy(work.stored_kwh, solution.stored_kwh[t])
    if len(problem.meter_of_owner):
        return
    copy(nodes.price, solution.price[t])
    solution.dual[t, len(nodes.price)] = nodes.price[0]
    if solution.status[t] & CONGESTED:
        _record_congestion(problem, work, solution, t)


@inner
def _record_congestion(problem: Problem, work: Workspace, solution: Solution, t: int) -> None:
    """Duals, limits that stay violated, and the thresholds, which depend on the duals (equation 13)."""
    offers, nodes, rows = work.offers, work.nodes, work.rows
    meter, unmet_kw = len(nodes.price), UNMET_TOLERANCE * gross(offers)
    for row in range(len(rows.dual)):
        solution.dual[t, row] = rows.dual[row]
        excess = max(rows.value[row] - rows.upper[row], rows.lower[row] - rows.value[row])
        if row != meter and rows.dual[row] != 0 and excess > unmet_kw * rows.reach[row]:
            solution.status[t] |= LIMIT_UNMET
    community_price = nodes.price[1 if problem.netted == 1 else 0]  # node 1 lies behind the meter's envelope
    at_buy_kw = at_sell_kw = 0.0
    for i in range(len(offers.kw)):
        price = nodes.price[offers.node[i]]
        at_buy_kw += taken(offers, i, price + (problem.buy[t] - community_price))[0]
        at_sell_kw += taken(offers, i, price + (problem.sell[t] - community_price))[0]
    solution.net_at_buy_kw[t], solution.net_at_sell_kw[t] = at_buy_kw, at_sell_kw
