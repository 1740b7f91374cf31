"""One block of intervals, from demand curves to bills."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from netdnem.clearing.accounts import Accounts, accounts_of
from netdnem.community.tariff import nem_cost
from netdnem.mechanisms import PASSIVE, STANDALONE, Mechanism
from netdnem.running.demand import Demand, demand_in
from netdnem.running.grid import Flows, RadialGrid
from netdnem.running.pricing import Cleared, Prices, announce, bus_of_owner, pose, solve
from netdnem.scenario import Setup
from netdnem.settlement import find_rule
from netdnem.settlement.ledger import Ledger

NET_ZERO = 1e-8  # of the kW in play; a smaller reading is the solver's rounding


class Block(NamedTuple):
    """Money is for an hour of each interval, and before the fixed charge."""

    rows: slice
    demand: Demand
    cleared: Cleared
    prices: Prices
    accounts: Accounts
    flows: Flows | None
    ledger: Ledger
    cost: Floats
    standalone_surplus: Floats


def solve_block(setup: Setup, grid: RadialGrid | None, rows: slice) -> Block:
    demand, rates = demand_in(setup, rows), setup.rates.block(rows)
    given = grid.given_loads(_reactive_kvar(setup, demand, rows), rows) if grid else None
    cleared = solve(pose(setup, setup.mechanism, demand, rows), grid if setup.mechanism.sees_feeder else None, given)
    prices, accounts = announce(cleared), _accounts(cleared)
    net_kw = accounts.net_kw
    ledger = Ledger(
        net_kw=net_kw,
        announced_cost=net_kw * prices.by_bus[:, bus_of_owner(cleared)],
        community_price=prices.community,
        rates=rates,
        meter_kw=_meter_reading(accounts),
    )
    alone = _under(STANDALONE, setup, demand, rows)
    return Block(
        rows=rows,
        demand=demand,
        cleared=cleared,
        prices=prices,
        accounts=accounts,
        flows=grid.flows(given, net_kw) if grid and given else None,
        ledger=ledger,
        cost=find_rule(setup.settlement)(ledger),
        standalone_surplus=alone.utility - nem_cost(alone.net_kw, rates),
    )


def _accounts(cleared: Cleared) -> Accounts:
    return accounts_of(cleared.problem.curves, cleared.solution.kw, len(cleared.problem.node_of_owner))


def _under(mechanism: Mechanism, setup: Setup, demand: Demand, rows: slice) -> Accounts:
    return _accounts(solve(pose(setup, mechanism, demand, rows)))


def _reactive_kvar(setup: Setup, demand: Demand, rows: slice) -> Floats:
    """Reactive power is given, so a power factor applies to what the member would consume at the buy rate."""
    roster = setup.roster
    q_kvar = roster.q_kvar.block(rows)
    if roster.kvar_per_kw.any():
        return q_kvar + roster.kvar_per_kw * _under(PASSIVE, setup, demand, rows).load_kw
    return q_kvar


def _meter_reading(accounts: Accounts) -> Floats:
    load_kw, generation_kw, storage_kw = (part.sum(axis=1) for part in accounts[:3])
    meter_kw = load_kw + generation_kw + storage_kw
    gross_kw = np.abs(load_kw) + np.abs(generation_kw) + np.abs(storage_kw) + 1e-3
    return np.where(np.abs(meter_kw) <= NET_ZERO * gross_kw, 0.0, meter_kw)
