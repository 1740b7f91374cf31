"""Pose a mechanism's clearing problem, and read the announced prices from its solution."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.clearing.accounts import limit_prices
from netdnem.clearing.problem import (
    CONGESTED,
    LIMIT_UNMET,
    NO_STORAGE,
    STEP_WIDTH,
    Problem,
    Solution,
    single_bus,
    unlimited,
)
from netdnem.clearing.solver import clear
from netdnem.mechanisms import Mechanism, Signal
from netdnem.running.demand import Demand, without
from netdnem.running.grid import FIRST_BUS, Loads, RadialGrid
from netdnem.scenario import Setup


class Prices(NamedTuple):
    """As announced. The tables have a column for each of the solver's buses: a single one if it saw no feeder."""

    community: Floats
    by_bus: Floats
    voltage: Floats
    congestion: Floats


class Cleared(NamedTuple):
    problem: Problem
    solution: Solution


def pose(setup: Setup, mechanism: Mechanism, demand: Demand, rows: slice) -> Problem:
    """The problem without a feeder."""
    owners, rates, market = len(setup.roster.names), setup.rates.block(rows), setup.market
    problem = Problem(
        curves=demand.curves,
        node_of_owner=np.full(owners, FIRST_BUS),
        meter_of_owner=np.arange(0 if mechanism.signal is Signal.COMMUNITY else owners),
        envelopes=demand.envelopes if mechanism.sees_member_envelopes else without(demand.envelopes),
        network=single_bus(),
        limits=unlimited(2),
        storage=NO_STORAGE,
        buy=rates.buy,
        sell=rates.buy if mechanism.signal is Signal.BUY_RATE else rates.sell,
        hours=setup.timeline.hours,
        price_scale=setup.price_scale,
        price_cap=setup.price_cap,
    )
    if mechanism.sees_meter_envelope and market.import_limit_kw is not None:
        problem.limits.upper[:, 2 + FIRST_BUS] = market.import_limit_kw
    if mechanism.sees_meter_envelope and market.export_limit_kw is not None:
        problem.limits.lower[:, 2 + FIRST_BUS] = -market.export_limit_kw
    return problem


def on_feeder(problem: Problem, grid: RadialGrid, given: Loads) -> tuple[Problem, np.ndarray]:
    """The problem with the linear model's limits, and the intervals in which reactive power alone breaks a rating."""
    limits, hopeless = grid.limits(given)
    envelope = len(grid.network.parent) + FIRST_BUS
    for bounds, meter_bounds in zip(limits, problem.limits, strict=True):
        bounds[:, envelope] = meter_bounds[:, 2 + FIRST_BUS]
    return problem._replace(network=grid.network, node_of_owner=grid.node_of_owner, limits=limits), hopeless


def solve(problem: Problem, grid: RadialGrid | None = None, given: Loads | None = None) -> Cleared:
    """Clear the problem, within the feeder's limits if one is given."""
    if grid is None or given is None:
        return Cleared(problem, clear(problem))
    problem, hopeless = on_feeder(problem, grid, given)
    solution = clear(problem)
    solution.status[:] |= LIMIT_UNMET * hopeless
    return Cleared(problem, solution)


def announce(cleared: Cleared) -> Prices:
    """Prices within the cap, and exactly 0 where they rest on PV's step. Their parts follow suit."""
    problem, solution = cleared
    voltage, congestion = (part[:, FIRST_BUS:] for part in limit_prices(problem.network, solution))
    raw = solution.price[:, FIRST_BUS:]
    by_bus = np.clip(raw, -problem.price_cap, problem.price_cap)
    by_bus[np.abs(by_bus) < 3 * STEP_WIDTH * problem.price_scale] = 0.0
    community = by_bus[:, 0].copy()
    moved = np.flatnonzero((solution.status & CONGESTED > 0) & (by_bus != raw).any(axis=1))
    both = voltage[moved] + congestion[moved]
    share = np.divide(by_bus[moved] - community[moved, np.newaxis], both, out=np.ones_like(both), where=both != 0)
    share[by_bus[moved] - community[moved, np.newaxis] == raw[moved] - raw[moved, :1]] = 1.0
    voltage[moved] *= share
    congestion[moved] *= share
    return Prices(community, by_bus, voltage, congestion)


def bus_of_owner(cleared: Cleared) -> Ints:
    """Each owner's column in `Prices`."""
    return cleared.problem.node_of_owner - FIRST_BUS
