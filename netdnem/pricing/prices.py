"""Pose a mechanism's clearing problem, and read the announced prices from its solution."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from netdnem.pricing.demand import Demand, without
from netdnem.pricing.grid import FIRST_BUS, Grid, Loads, PriceParts
from netdnem.scenario.mechanisms import Mechanism, Signal
from netdnem.scenario.scenario import Setup
from netdnem.solver.clear import clear
from netdnem.solver.curves import LOAD, STORAGE, Curves
from netdnem.solver.problem import (
    LIMIT_UNMET,
    STEP_WIDTH,
    Envelopes,
    Limits,
    Problem,
    Solution,
    single_bus,
    unlimited,
)

PRICE_TOLERANCE = 1e-6  # of the price scale: how closely prices follow the AC equations


class Prices(NamedTuple):
    """As announced. Tables by bus have a single column if the solver saw no feeder."""

    community: Floats
    by_solver_bus: Floats
    by_bus: Floats
    parts: PriceParts


class Cleared(NamedTuple):
    problem: Problem
    solution: Solution
    grid: Grid | None = None  # if the solver saw one
    ac_parts: PriceParts | None = None
    loss_without_members_kw: Floats | None = None  # where the meter reads losses
    is_capped: Bools | None = None  # by row, where its dual's own cap is not that of the problem's network


def pose(setup: Setup, mechanism: Mechanism, demand: Demand, rows: slice, stored_kwh: Floats | None = None) -> Problem:
    """The problem without a feeder."""
    rates, is_passive = setup.rates.block(rows), mechanism.signal is Signal.BUY_RATE
    limits = unlimited(single_bus())
    if mechanism.sees_meter_envelope:
        import_kw, export_kw = (limit if len(limit) == 1 else limit[rows] for limit in setup.meter_limits_kw)
        limits = unlimited(single_bus(), max(len(import_kw), len(export_kw)))
        envelope = single_bus().envelope_row()
        limits.upper[:, envelope], limits.lower[:, envelope] = import_kw, -export_kw
    return Problem(
        curves=_loads_only(demand.curves) if is_passive else demand.curves,
        node_of_owner=np.full(demand.owners, FIRST_BUS),
        meter_of_owner=np.arange(demand.owners if mechanism.own_meters else 0),
        envelopes=demand.envelopes if mechanism.sees_member_envelopes else without(demand.envelopes),
        network=single_bus(),
        limits=limits,
        storage=demand.storage if stored_kwh is None else demand.storage._replace(initial_kwh=stored_kwh),
        buy=rates.buy,
        sell=rates.buy if is_passive else rates.sell,
        hours=setup.timeline.hours,
        netted=setup.netted_in(rows),
        price_scale=setup.price_scale,
        price_cap=setup.price_cap,
    )


def problem_at(problem: Problem, at: Ints) -> Problem:
    """Some of a problem's intervals."""
    return problem._replace(
        curves=Curves._make(rows_at(field, at) if field.ndim == 2 else field for field in problem.curves),
        envelopes=Envelopes(*(rows_at(side, at) for side in problem.envelopes)),
        limits=Limits(*(rows_at(side, at) for side in problem.limits)),
        buy=problem.buy[at],
        sell=problem.sell[at],
    )


def rows_at(table: np.ndarray, at: Ints) -> np.ndarray:
    """Some rows of a table by interval. A single row holds for all, and stays single."""
    return table[at] if len(table) > 1 else table


def _loads_only(curves: Curves) -> Curves:
    """PV gives all that it has, and batteries stay idle."""
    min_kw = np.where(curves.role == STORAGE, 0.0, curves.min_kw)
    return curves._replace(min_kw=min_kw, max_kw=np.where(curves.role == LOAD, curves.max_kw, min_kw))


def on_feeder(problem: Problem, grid: Grid, given: Loads) -> tuple[Problem, np.ndarray]:
    """The problem with the linear model's limits, and the intervals in which reactive power alone breaks a rating."""
    limits, is_unreachable = grid.limits(given)
    if len(problem.limits.lower) > len(limits.lower):
        limits = Limits(*(np.repeat(bounds, len(problem.buy), axis=0) for bounds in limits))
    envelope = grid.node_count + FIRST_BUS
    for bounds, meter_bounds in zip(limits, problem.limits, strict=True):
        bounds[:, envelope] = meter_bounds[:, problem.network.envelope_row()]
    return problem._replace(network=grid.network, node_of_owner=grid.node_of_owner, limits=limits), is_unreachable


def solve(problem: Problem, grid: Grid | None = None, given: Loads | None = None) -> Cleared:
    """Clear the problem, within the feeder's limits if one is given."""
    if grid is None or given is None:
        return Cleared(problem, clear(problem))
    problem, is_unreachable = on_feeder(problem, grid, given)
    solution = clear(problem)
    solution.status[:] |= LIMIT_UNMET * is_unreachable
    return Cleared(problem, solution, grid)


def announce(cleared: Cleared) -> Prices:
    """Prices within the cap, and exactly 0 where they rest on PV's step. Their parts follow suit."""
    problem, solution, grid = cleared.problem, cleared.solution, cleared.grid
    no_parts = PriceParts(*np.zeros((3, 1, 1)))
    if len(problem.meter_of_owner):
        return Prices(problem.buy, problem.buy[:, np.newaxis], problem.buy[:, np.newaxis], no_parts)

    def rounded(raw: Floats) -> Floats:
        prices = np.clip(raw, -problem.price_cap, problem.price_cap)
        prices[np.abs(prices) < (PRICE_TOLERANCE if cleared.ac_parts else 3 * STEP_WIDTH) * problem.price_scale] = 0.0
        return prices

    raw, raw_community = solution.price[:, FIRST_BUS:], solution.price[:, FIRST_BUS, np.newaxis]
    by_solver_bus = by_bus = rounded(raw)
    community = by_solver_bus[:, :1]
    if grid is None:
        return Prices(community[:, 0].copy(), by_solver_bus, by_bus, no_parts)
    parts = cleared.ac_parts or grid.linear_parts(solution)
    if problem.network.sensitivity_rows is not None:
        raw = raw_community + parts.loss + parts.voltage + parts.congestion
        by_bus = grid.averaging_to(by_solver_bus, rounded(raw), problem.price_cap)
    moved = np.flatnonzero((by_bus != raw).any(axis=1) | (community != raw_community)[:, 0])
    added, raw_added = by_bus[moved] - community[moved], raw[moved] - raw_community[moved]
    share = np.divide(added, raw_added, out=np.ones_like(added), where=raw_added != 0)
    for part in parts if cleared.ac_parts else parts[1:]:
        part[moved] *= share
    return Prices(community[:, 0].copy(), by_solver_bus, by_bus, parts)


def price_of_owner(cleared: Cleared, prices: Prices) -> Floats:
    """The price that each owner faces. Behind a meter of its own, what a further kWh costs it under the tariff."""
    if len(cleared.problem.meter_of_owner):
        return cleared.solution.price
    return prices.by_solver_bus[:, bus_of_owner(cleared)]


def bus_of_owner(cleared: Cleared) -> Ints:
    """Each owner's column in `Prices.by_solver_bus`."""
    return cleared.problem.node_of_owner - FIRST_BUS
