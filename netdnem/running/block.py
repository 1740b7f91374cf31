"""One block of intervals, from demand curves to bills."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from netdnem.clearing.accounts import Accounts, accounts_of
from netdnem.clearing.netting import period_means
from netdnem.community.tariff import nem_cost
from netdnem.mechanisms import PASSIVE, STANDALONE, Mechanism
from netdnem.running.ac_pricing import clear_in_ac
from netdnem.running.behaviour import best_use, partly_responding
from netdnem.running.demand import Demand, demand_in, own_curves
from netdnem.running.grid import Flows, Grid, Loads
from netdnem.running.pricing import Cleared, Prices, announce, bus_of_owner, pose, solve
from netdnem.scenario import Setup
from netdnem.settlement import find_rule
from netdnem.settlement.ledger import Ledger, meter_reading
from netdnem.settlement.losses import with_losses


class Charge(NamedTuple):
    """The kWh in each battery, and in each member's share of one in the benchmark. None at the start of a run."""

    actual_kwh: Floats | None = None
    standalone_kwh: Floats | None = None


class Losses(NamedTuple):
    """What members add to the feeder's losses, where the meter reads it."""

    kw: Floats
    cost: Floats  # by member


class Block(NamedTuple):
    """Tables are by member, with shares of central assets. Money is for an hour, and before the fixed charge."""

    rows: slice
    demand: Demand
    cleared: Cleared
    kw: Floats  # by piece, as members responded
    prices: Prices
    accounts: Accounts
    planned_net_kw: Floats | None  # where members may deviate
    announced_cost: Floats
    flows: Flows | None
    losses: Losses | None
    ledger: Ledger
    cost: Floats
    standalone_surplus: Floats
    charge: Charge


def solve_block(setup: Setup, grid: Grid | None, rows: slice, charge: Charge) -> Block:
    mechanism, roster, netted = setup.mechanism, setup.roster, setup.netted_in(rows)
    own = own_curves(setup, rows)
    alone = demand_in(setup, rows, alone=True, own=own)
    demand = alone if mechanism.own_meters or not len(setup.shares) else demand_in(setup, rows, own=own)

    given = given_loads(setup, grid, rows, alone) if grid else None
    passive_kw = _passive_kw(setup, rows, alone) if (roster.responsive < 1).any() else None

    def respond(to: Mechanism, curves: Demand, stored_kwh: Floats | None) -> tuple[Cleared, Floats]:
        problem = pose(setup, to, curves, rows, stored_kwh)
        if grid and given and to.sees_feeder and setup.market.grid_model == "ac":
            cleared = clear_in_ac(problem, grid, given, grid.background(rows))
        else:
            cleared = solve(problem, grid if to.sees_feeder else None, given)
        if passive_kw is None:
            return cleared, cleared.solution.kw
        return cleared, partly_responding(cleared.solution.kw, passive_kw, curves, roster.responsive)

    cleared, kw = respond(mechanism, demand, charge.actual_kwh)
    benchmark, benchmark_kw = (
        (cleared, kw) if mechanism.responds_like(STANDALONE) else respond(STANDALONE, alone, charge.standalone_kwh)
    )
    by_owner, connection_kw = _what_flowed(setup, rows, demand, cleared, kw)
    accounts = Accounts(*(_by_member(setup, table) for table in by_owner))
    prices, rates = announce(cleared), setup.rates.block(rows)

    netted_kw = period_means(accounts.net_kw, netted)
    if mechanism.own_meters:
        announced_cost = nem_cost(netted_kw, rates)
    else:
        announced_cost = _by_member(setup, by_owner.net_kw * prices.by_solver_bus[:, bus_of_owner(cleared)])
    ledger = Ledger(
        net_kw=netted_kw,
        announced_cost=period_means(announced_cost, netted),
        community_price=period_means(prices.community, netted),
        rates=rates,
        meter_kw=meter_reading(netted_kw, period_means(accounts.gross_kw, netted)),
        import_limit_kw=period_means(roster.import_limit_kw.block(rows), netted),
        export_limit_kw=period_means(roster.export_limit_kw.block(rows), netted),
    )
    flows, losses = grid.flows(given, connection_kw) if grid and given else None, None
    if flows and cleared.loss_without_members_kw is not None:
        loss_kw = np.nan_to_num(flows.loss_kw - cleared.loss_without_members_kw)  # none where the flow diverged
        ledger, loss_cost = with_losses(ledger, period_means(loss_kw, netted), period_means(accounts.gross_kw, netted))
        losses = Losses(loss_kw, loss_cost)
    standalone = accounts_of(alone.curves, benchmark_kw, alone.owners)
    planned = accounts_of(demand.curves, cleared.solution.kw, demand.owners) if roster.may_deviate else None
    return Block(
        rows=rows,
        demand=demand,
        cleared=cleared,
        kw=kw,
        prices=at_meter_rate(prices, ledger) if mechanism.own_meters else prices,
        accounts=accounts,
        planned_net_kw=_by_member(setup, planned.net_kw) if planned else None,
        announced_cost=announced_cost,
        flows=flows,
        losses=losses,
        ledger=ledger,
        cost=find_rule(setup.settlement)(ledger.under(setup.market, rows, netted)),
        standalone_surplus=standalone.utility - nem_cost(period_means(standalone.net_kw, netted), rates),
        charge=Charge(cleared.solution.stored_kwh[-1], benchmark.solution.stored_kwh[-1]),
    )


def at_meter_rate(prices: Prices, ledger: Ledger) -> Prices:
    """Where each member faces the tariff itself, no price is announced; the rate at a common meter stands in."""
    return prices._replace(community=ledger.nem_rate, by_bus=ledger.nem_rate[:, np.newaxis])


def _what_flowed(setup: Setup, rows: slice, demand: Demand, cleared: Cleared, kw: Floats) -> tuple[Accounts, Floats]:
    """The owners' accounts, and the kW at each connection, with meter readings in place of the plan where given."""
    members, connections = len(setup.roster.names), len(setup.roster.names) + len(setup.central)
    readings_kw = None
    if setup.roster.readings.times is not None:
        readings_kw = np.pad(
            setup.roster.readings.block(rows), [(0, 0), (0, connections - members)], constant_values=np.nan
        )
        kw = best_use(cleared.problem, demand, kw, readings_kw)
    by_owner = accounts_of(demand.curves, kw, demand.owners)
    physical = by_owner
    if demand.owners < connections:
        physical = accounts_of(demand.curves._replace(owner=demand.connection), kw, connections)
    connection_kw = physical.net_kw
    if readings_kw is not None:
        unexplained_kw = np.nan_to_num(readings_kw - connection_kw)  # beyond what the member's curves allow
        by_owner.load_kw[:, :members] += unexplained_kw[:, :members]
        connection_kw += unexplained_kw
    return by_owner, connection_kw


def _by_member(setup: Setup, by_owner: Floats) -> Floats:
    """Credit central assets to members by their shares."""
    members = len(setup.roster.names)
    if by_owner.shape[1] == members:
        return by_owner
    return by_owner[:, :members] + by_owner[:, members:] @ setup.shares[setup.central]


def _passive_kw(setup: Setup, rows: slice, alone: Demand) -> Floats:
    return solve(pose(setup, PASSIVE, alone, rows)).solution.kw


def given_loads(setup: Setup, grid: Grid, rows: slice, alone: Demand | None = None) -> Loads:
    """Reactive power is given, so a power factor applies to what the member would consume at the buy rate."""
    q_kvar = setup.roster.q_kvar.block(rows)
    if setup.roster.kvar_per_kw.any():
        alone = alone or demand_in(setup, rows, alone=True)
        passive = accounts_of(alone.curves, _passive_kw(setup, rows, alone), alone.owners)
        q_kvar = q_kvar + setup.roster.kvar_per_kw * passive.load_kw
    return grid.given_loads(np.pad(q_kvar, [(0, 0), (0, len(setup.central))]), rows)
