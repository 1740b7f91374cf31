"""The four plans: each household alone or the community as one, flexible or not."""

from collections.abc import Callable
from itertools import product
from time import monotonic
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any
from netdnem.dayahead.case import Day
from netdnem.dayahead.dispatch import Dispatch, empty_dispatch, net_kw_of, solve
from netdnem.dayahead.model import Scope
from netdnem.dayahead.prices import Account, account_of
from netdnem.dayahead.search import ABSOLUTE_GAP, Infeasible
from netdnem.dayahead.unmet import heating_fault, limit_fault

SHARE_OF_TIME_ALONE = 0.4
SHARE_OF_TIME_BASELINE = 0.2
BASELINE = "-inflexible"


class Plan(NamedTuple):
    dispatch: Dispatch
    net_kw: Floats  # scenarios × members × intervals
    account: Account  # of the community's meter; alone, with an axis of members
    cost: float  # expected
    bound: float  # no schedule's expected cost is lower
    gap: float  # infinite where there is no bound


def make_plans(
    day: Day, gap: float, time_limit_s: float, baseline: bool, progress: Callable[[int, int], None]
) -> dict[str, Plan]:
    started, households = monotonic(), len(day.members)
    total = households * (3 if baseline else 2)  # a community's program counts as much as all its members' own
    own_deadline = started + SHARE_OF_TIME_ALONE * time_limit_s
    alone, *alone_fixed = _alone(day, gap, own_deadline, baseline, lambda done: progress(done, total))
    community = _together(day, True, gap, started + time_limit_s * (1 - SHARE_OF_TIME_BASELINE * baseline), [alone])
    progress(2 * households, total)
    plans = {"community": community, "alone": alone}
    if baseline:
        fixed = _together(day, False, gap, started + time_limit_s, alone_fixed)
        if not holds_limits(day) and fixed.cost < community.cost:  # as can happen within the gap
            plans["community"] = _community_plan(day, fixed.dispatch, community.bound)
        plans |= {f"community{BASELINE}": fixed, f"alone{BASELINE}": alone_fixed[0]}
        progress(total, total)
    return plans


def holds_limits(day: Day) -> bool:
    return day.wires is not None and day.wires.held is not None


def _alone(day: Day, gap: float, deadline: float, baseline: bool, progress: Callable[[int], None]) -> list[Plan]:
    """With a supplier nothing ties scenarios together, so each household solves each by itself."""
    ways, prices = [True, False] if baseline else [True], day.prices.with_supplier()
    dispatches = [empty_dispatch(day) for _ in ways]
    bounds = np.zeros((len(ways), len(day.scenarios), len(day.members)))
    faults: dict[int, str] = {}
    for done, (member, scenario) in enumerate(product(range(len(day.members)), range(len(day.scenarios)))):
        if member in faults:
            continue
        scopes = [Scope(np.array([member]), np.array([scenario]), prices, is_flexible) for is_flexible in ways]
        own_deadline = monotonic() + (deadline - monotonic()) / np.sqrt(bounds[0].size - done)  # few need to branch
        try:
            solved = [solve(day, scope, gap, own_deadline, must_find=True) for scope in scopes]
        except Infeasible:
            faults[member] = heating_fault(day, scopes[0])
            continue
        bounds[:, scenario, member] = [one.bound for one in solved]
        for way, dispatch in enumerate(dispatches):  # the baseline is a flexible schedule too
            min(solved[way:], key=lambda one: one.cost).write_into(dispatch)
        if scenario == len(day.scenarios) - 1:
            progress(member + 1)
    raise_if_any(list(faults.values()))
    return [_alone_plan(day, dispatch, bound) for dispatch, bound in zip(dispatches, bounds, strict=True)]


def _alone_plan(day: Day, dispatch: Dispatch, bounds: Floats) -> Plan:
    net_kw = net_kw_of(day, dispatch)
    account = account_of(day.prices.with_supplier(), net_kw, day.probability, day.timeline.hours)
    costs = account.cost.sum(axis=2)
    cost, bound, size = (float(day.probability @ values.sum(axis=1)) for values in (costs, bounds, np.abs(costs)))
    return Plan(dispatch, net_kw, account, cost, bound, _gap(cost - bound, size))


def _together(day: Day, is_flexible: bool, gap: float, deadline: float, known: list[Plan]) -> Plan:
    """The households' own schedules stand in if the search finds nothing better."""
    held = is_flexible and holds_limits(day)
    scope = Scope(
        np.arange(len(day.members)), np.arange(len(day.scenarios)), day.prices.for_community(), is_flexible, held
    )
    try:
        solved = solve(day, scope, gap, deadline)
    except Infeasible:
        raise InputError(limit_fault(day, scope)) from None
    dispatches = [] if held else [plan.dispatch for plan in known]
    if solved.x is not None:
        dispatches.insert(0, empty_dispatch(day))
        solved.write_into(dispatches[0])
    if not dispatches:
        raise InputError("Time ran out before a schedule within the feeder's limits was found. Raise `time_limit_s`.")
    return min((_community_plan(day, dispatch, solved.bound) for dispatch in dispatches), key=lambda plan: plan.cost)


def _community_plan(day: Day, dispatch: Dispatch, bound: float) -> Plan:
    net_kw = net_kw_of(day, dispatch)
    account = account_of(day.prices.for_community(), net_kw.sum(axis=1), day.probability, day.timeline.hours)
    cost = float(day.probability @ account.cost.sum(axis=1))
    return Plan(dispatch, net_kw, account, cost, bound, _gap(cost - bound, abs(cost)))


def _gap(excess: float, size: float) -> float:
    return 0.0 if excess <= 10 * ABSOLUTE_GAP else excess / size if size else np.inf
