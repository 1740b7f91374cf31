"""Netting over several intervals: they hang side by side under one meter, and clear as one."""

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.clearing.curves import Curves
from netdnem.clearing.problem import Envelopes, Limits, Network, Problem, Solution


def folded(problem: Problem) -> Problem:
    """A row for each netting period. Each owner, piece and node but the meter is repeated for each interval in it."""
    copies, intervals = problem.netted, len(problem.buy)
    copy, storage = np.arange(copies), problem.storage
    parent, resistance = problem.network
    nodes, pieces = len(parent), len(problem.curves.owner)

    def side_by_side(table: Floats) -> Floats:
        return np.tile(table, copies) if len(table) == 1 else table.reshape(intervals // copies, -1)

    def by_owner(table: Floats) -> Floats:
        """An owner's copies lie together, so that they can share a meter of their own."""
        return (
            side_by_side(table)
            .reshape(-1, copies, table.shape[1])
            .transpose(0, 2, 1)
            .reshape(-1, copies * table.shape[1])
            .copy()
        )

    def in_copies(node: Ints) -> Ints:
        return np.where(node > 0, node + (nodes - 1) * copy[:, np.newaxis], node)

    def rows(bounds: Floats) -> Floats:
        drops, flows = side_by_side(bounds[:, 1:nodes]), side_by_side(bounds[:, nodes + 1 :])
        meter = side_by_side(bounds[:, [nodes]]).sum(axis=1, keepdims=True)
        return np.hstack([side_by_side(bounds[:, :1])[:, :1], drops, meter, flows])

    owner = (copies * problem.curves.owner + copy[:, np.newaxis]).ravel()
    labels = (np.tile(field, copies) for field in problem.curves[1:4])
    has_envelopes = len(problem.envelopes.lower_kw) > 0
    return problem._replace(
        curves=Curves._make([owner, *labels, *(side_by_side(field) for field in problem.curves[4:])]),
        node_of_owner=in_copies(problem.node_of_owner).T.ravel(),
        meter_of_owner=np.repeat(problem.meter_of_owner, copies),
        envelopes=Envelopes(*map(by_owner, problem.envelopes)) if has_envelopes else problem.envelopes,
        network=Network(np.append(-1, in_copies(parent[1:])), np.append(0.0, np.tile(resistance[1:], copies))),
        limits=Limits(*map(rows, problem.limits)),
        storage=storage._replace(
            piece=(storage.piece + pieces * copy[:, np.newaxis]).ravel(), battery=np.tile(storage.battery, copies)
        ),
        buy=problem.buy[::copies].copy(),
        sell=problem.sell[::copies].copy(),
    )


def unfolded(problem: Problem, whole: Solution) -> Solution:
    """The solution of `folded`, by interval again. Thresholds are averages over the period."""
    copies, intervals = problem.netted, len(problem.buy)

    def each(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, copies, axis=0)

    def by_node(values: Floats) -> Floats:
        return np.hstack([each(values[:, :1]), values[:, 1:].reshape(intervals, -1)])

    kw = whole.kw.reshape(intervals, -1)
    return Solution(
        kw=kw,
        price=each(whole.price[:, ::copies]) if len(problem.meter_of_owner) else by_node(whole.price),
        dual=np.hstack([by_node(half) for half in np.hsplit(whole.dual, 2)]),
        net_at_buy_kw=each(whole.net_at_buy_kw / copies),
        net_at_sell_kw=each(whole.net_at_sell_kw / copies),
        stored_kwh=_stored_kwh(problem, kw, whole.stored_kwh),
        status=each(whole.status),
    )


def _stored_kwh(problem: Problem, kw: Floats, at_period_ends_kwh: Floats) -> Floats:
    storage = problem.storage
    taken_kw, gain_kwh = kw[:, storage.piece], np.zeros((len(kw), len(storage.capacity_kwh)))
    per_kw = np.where(
        taken_kw > 0, storage.charge_efficiency[storage.battery], 1 / storage.discharge_efficiency[storage.battery]
    )
    np.add.at(gain_kwh.T, storage.battery, (taken_kw * per_kw * problem.hours).T)
    stored_kwh = np.clip(storage.initial_kwh + gain_kwh.cumsum(axis=0), 0, storage.capacity_kwh)
    stored_kwh[problem.netted - 1 :: problem.netted] = at_period_ends_kwh
    return stored_kwh


def period_means(values: Floats, netted: int) -> Floats:
    """Each row replaced by the mean over its netting period."""
    if netted == 1 or len(values) == 1:
        return values
    return np.repeat(values.reshape(-1, netted, *values.shape[1:]).mean(axis=1), netted, axis=0)
