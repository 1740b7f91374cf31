"""One block of intervals, from demand curves to bills."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from netdnem.pricing.ac_iteration import clear_in_ac
from netdnem.pricing.behaviour import best_use, partly_responding
from netdnem.pricing.demand import Demand, demand_in, own_curves
from netdnem.pricing.grid import Flows, Grid, Loads
from netdnem.pricing.prices import Cleared, Prices, announce, bus_of_owner, pose, solve
from netdnem.scenario.mechanisms import PASSIVE, STANDALONE, Mechanism
from netdnem.scenario.scenario import Setup
from netdnem.scenario.tariff import nem_cost
from netdnem.settlement import find_rule
from netdnem.settlement.ledger import Ledger, meter_reading
from netdnem.settlement.losses import with_losses
from netdnem.settlement.sharing import shapley_estimate
from netdnem.solver.accounts import Accounts, accounts_of
from netdnem.solver.netting import period_means


class Charge(NamedTuple):
    """The kWh in each battery, and in each member's share of one in the benchmark. None at the start of a run."""

    actual_kwh: Floats | None = None
    standalone_kwh: Floats | None = None


class Losses(NamedTuple):
    """What members add to the feeder's losses, where the meter reads it."""

    kw: Floats
    cost: Floats  # by member


class Plan(NamedTuple):
    """A block before any meter is read: the clearing, and how members are expected to respond."""

    rows: slice
    demand: Demand
    given: Loads | None
    cleared: Cleared
    kw: Floats  # by piece
    prices: Prices
    standalone: Accounts
    charge: Charge  # at the block's end


class Block(NamedTuple):
    """Tables are by member, with shares of central assets. Money is for an hour, and before the fixed charge."""

    rows: slice
    demand: Demand
    cleared: Cleared
    kw: Floats  # by piece, as members responded
    prices: Prices
    accounts: Accounts
    by_connection: Accounts  # as the feeder sees them: members without their shares, then central assets
    planned_net_kw: Floats | None  # where members may deviate
    announced_cost: Floats
    flows: Flows | None
    losses: Losses | None
    ledger: Ledger
    cost: Floats
    cost_variance: Floats | None  # under the Shapley rule
    standalone_surplus: Floats
    charge: Charge


def solve_block(setup: Setup, grid: Grid | None, rows: slice, charge: Charge) -> Block:
    return settle_block(setup, grid, plan_block(setup, grid, rows, charge))


def plan_block(setup: Setup, grid: Grid | None, rows: slice, charge: Charge) -> Plan:
    mechanism, member_data = setup.mechanism, setup.member_data
    own = own_curves(setup, rows)
    alone = demand_in(setup, rows, alone=True, own=own)
    demand = alone if mechanism.own_meters or not len(setup.shares) else demand_in(setup, rows, own=own)

    given = given_loads(setup, grid, rows, alone) if grid else None
    passive_kw = _passive_kw(setup, rows, alone) if (member_data.responsive < 1).any() else None

    def respond(to: Mechanism, curves: Demand, stored_kwh: Floats | None) -> tuple[Cleared, Floats]:
        problem = pose(setup, to, curves, rows, stored_kwh)
        if grid and given and to.sees_feeder and setup.grid_model == "ac":
            cleared = clear_in_ac(problem, grid, given, grid.background(rows))
        else:
            cleared = solve(problem, grid if to.sees_feeder else None, given)
        if passive_kw is None:
            return cleared, cleared.solution.kw
        return cleared, partly_responding(cleared.solution.kw, passive_kw, curves, member_data.responsive)

    cleared, kw = respond(mechanism, demand, charge.actual_kwh)
    benchmark, benchmark_kw = (
        (cleared, kw) if mechanism.responds_like(STANDALONE) else respond(STANDALONE, alone, charge.standalone_kwh)
    )
    left = Charge(cleared.solution.stored_kwh[-1], benchmark.solution.stored_kwh[-1])
    standalone = accounts_of(alone.curves, benchmark_kw, alone.owners)
    return Plan(rows, demand, given, cleared, kw, announce(cleared), standalone, left)


def settle_block(setup: Setup, grid: Grid | None, plan: Plan, earlier: int = 0) -> Block:
    """``earlier`` counts the intervals of the run before those of ``setup``, which pick the rule's random draws."""
    rows, demand, given, cleared, kw, prices, standalone, charge = plan
    mechanism, member_data, netted = setup.mechanism, setup.member_data, setup.netted_in(rows)
    by_owner, by_connection = _what_flowed(setup, rows, demand, cleared, kw)
    accounts = Accounts(*(_by_member(setup, table) for table in by_owner))
    rates = setup.rates.block(rows)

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
        import_limit_kw=period_means(member_data.import_limit_kw.block(rows), netted),
        export_limit_kw=period_means(member_data.export_limit_kw.block(rows), netted),
    )
    flows, losses = grid.flows(given, by_connection.net_kw) if grid and given else None, None
    if flows and cleared.loss_without_members_kw is not None:
        loss_kw = np.nan_to_num(flows.loss_kw - cleared.loss_without_members_kw)  # none where the flow diverged
        ledger, loss_cost = with_losses(ledger, period_means(loss_kw, netted), period_means(accounts.gross_kw, netted))
        losses = Losses(loss_kw, loss_cost)
    place = slice(earlier + (rows.start or 0), None)
    cost, cost_variance = _shared(setup.settlement, ledger.under(setup.market, place, netted))
    planned = accounts_of(demand.curves, cleared.solution.kw, demand.owners) if member_data.may_deviate else None
    return Block(
        rows=rows,
        demand=demand,
        cleared=cleared,
        kw=kw,
        prices=at_meter_rate(prices, ledger) if mechanism.own_meters else prices,
        accounts=accounts,
        by_connection=by_connection,
        planned_net_kw=_by_member(setup, planned.net_kw) if planned else None,
        announced_cost=announced_cost,
        flows=flows,
        losses=losses,
        ledger=ledger,
        cost=cost,
        cost_variance=cost_variance,
        standalone_surplus=standalone.utility - nem_cost(period_means(standalone.net_kw, netted), rates),
        charge=charge,
    )


def _shared(rule: str, ledger: Ledger) -> tuple[Floats, Floats | None]:
    """Members' costs, and their variance where the rule may be sampled."""
    return shapley_estimate(ledger) if rule == "shapley" else (find_rule(rule)(ledger), None)


def at_meter_rate(prices: Prices, ledger: Ledger) -> Prices:
    """Where each member faces the tariff itself, no price is announced; the rate at a common meter stands in."""
    return prices._replace(community=ledger.nem_rate, by_bus=ledger.nem_rate[:, np.newaxis])


def _what_flowed(setup: Setup, rows: slice, demand: Demand, cleared: Cleared, kw: Floats) -> tuple[Accounts, Accounts]:
    """The accounts by owner and by connection, with meter readings in place of the plan where given."""
    members, connections = len(setup.member_data.names), len(setup.member_data.names) + len(setup.central)
    readings_kw = None
    if setup.member_data.readings.times is not None:
        readings_kw = np.pad(
            setup.member_data.readings.block(rows), [(0, 0), (0, connections - members)], constant_values=np.nan
        )
        kw = best_use(cleared.problem, demand, kw, readings_kw)
    by_owner = accounts_of(demand.curves, kw, demand.owners)
    by_connection = by_owner
    if demand.owners < connections:
        by_connection = accounts_of(demand.curves._replace(owner=demand.connection), kw, connections)
    if readings_kw is not None:
        unexplained_kw = np.nan_to_num(readings_kw - by_connection.net_kw)  # beyond what the member's curves allow
        by_owner.load_kw[:, :members] += unexplained_kw[:, :members]
        if by_connection is not by_owner:
            by_connection.load_kw[:] += unexplained_kw
    return by_owner, by_connection


def _by_member(setup: Setup, by_owner: Floats) -> Floats:
    """Credit central assets to members by their shares."""
    members = len(setup.member_data.names)
    if by_owner.shape[1] == members:
        return by_owner
    return by_owner[:, :members] + by_owner[:, members:] @ setup.shares[setup.central]


def _passive_kw(setup: Setup, rows: slice, alone: Demand) -> Floats:
    return solve(pose(setup, PASSIVE, alone, rows)).solution.kw


def given_loads(setup: Setup, grid: Grid, rows: slice, alone: Demand | None = None) -> Loads:
    return grid.given_loads(np.pad(members_kvar(setup, rows, alone), [(0, 0), (0, len(setup.central))]), rows)


def members_kvar(setup: Setup, rows: slice, alone: Demand | None = None) -> Floats:
    """Reactive power is given, so a power factor applies to what the member would consume at the buy rate."""
    q_kvar = setup.member_data.q_kvar.block(rows)
    if setup.member_data.kvar_per_kw.any():
        alone = alone or demand_in(setup, rows, alone=True)
        passive = accounts_of(alone.curves, _passive_kw(setup, rows, alone), alone.owners)
        q_kvar = q_kvar + setup.member_data.kvar_per_kw * passive.load_kw
    return q_kvar
