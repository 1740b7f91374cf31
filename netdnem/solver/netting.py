"""Netting over several intervals: they hang side by side under one meter, and clear as one.

`folded` makes one interval of each netting period, with a copy of the feeder for each interval in it. The copies
share only node 0, and so the meter's row and its dual. `unfolded` sorts the solution back into intervals.
"""

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.unbalanced.triangular import Triangular
from netdnem.solver.curves import Curves
from netdnem.solver.problem import Envelopes, Limits, Network, Problem, SensitivityRows, Solution


def folded(problem: Problem) -> Problem:
    """A row for each netting period. Each owner, piece and node but the meter is repeated for each interval in it."""
    copies, intervals = problem.netted, len(problem.buy)
    copy, storage = np.arange(copies), problem.storage
    parent, resistance, sensitivity_rows = problem.network
    nodes, pieces = len(parent), len(problem.curves.owner)

    def side_by_side(table: Floats) -> Floats:
        shape = intervals // copies, copies * table.shape[1]
        return np.tile(table, copies) if len(table) == 1 else table.reshape(shape)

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
        drops, flows = side_by_side(bounds[:, 1:nodes]), side_by_side(bounds[:, nodes + 1 : 2 * nodes])
        meter = side_by_side(bounds[:, [nodes]]).sum(axis=1, keepdims=True)
        return np.hstack(
            [side_by_side(bounds[:, :1])[:, :1], drops, meter, flows, side_by_side(bounds[:, 2 * nodes :])]
        )

    owner = (copies * problem.curves.owner + copy[:, np.newaxis]).ravel()
    labels = (np.tile(field, copies) for field in problem.curves[1:4])
    has_envelopes = len(problem.envelopes.lower_kw) > 0
    return problem._replace(
        curves=Curves._make([owner, *labels, *(side_by_side(field) for field in problem.curves[4:])]),
        node_of_owner=in_copies(problem.node_of_owner).T.ravel(),
        meter_of_owner=np.repeat(problem.meter_of_owner, copies),
        envelopes=Envelopes(*map(by_owner, problem.envelopes)) if has_envelopes else problem.envelopes,
        price_correction=by_owner(correction) if len(correction := problem.price_correction) else correction,
        network=Network(
            np.append(-1, in_copies(parent[1:])),
            np.append(0.0, np.tile(resistance[1:], copies)),
            sensitivity_rows and _repeated(sensitivity_rows, nodes, copies),
        ),
        limits=Limits(*map(rows, problem.limits)),
        storage=storage._replace(
            piece=(storage.piece + pieces * copy[:, np.newaxis]).ravel(), battery=np.tile(storage.battery, copies)
        ),
        buy=problem.buy[::copies].copy(),
        sell=problem.sell[::copies].copy(),
    )


def _repeated(sensitivity_rows: SensitivityRows, nodes: int, copies: int) -> SensitivityRows:
    """All the copies' nodes come first, and then each copy's other slots."""
    triangular, copy, rows = sensitivity_rows.triangular, np.arange(copies)[:, np.newaxis], len(sensitivity_rows.slot)
    all_nodes, others = 1 + (nodes - 1) * copies, triangular.size - nodes

    def in_copies(slot: np.ndarray) -> np.ndarray:
        own = slot.astype(np.int64)
        moved = np.where(own < nodes, own + (nodes - 1) * copy, own - nodes + all_nodes + others * copy)
        return moved.ravel().astype(np.uint32)

    links = np.concatenate([np.zeros(all_nodes + 1, np.int64), np.tile(np.diff(triangular.first)[nodes:], copies)])
    return SensitivityRows(
        Triangular(np.cumsum(links), in_copies(triangular.source), np.tile(triangular.weight, copies)),
        np.concatenate([np.ones(all_nodes), np.tile(sensitivity_rows.reach[nodes:], copies)]),
        in_copies(sensitivity_rows.slot),
        (sensitivity_rows.upstream + rows * copy).ravel(),
        (sensitivity_rows.twin + rows * copy).ravel(),
        sensitivity_rows.weight_by_interval.reshape(-1, max(copies * len(triangular.weight), 1)),
    )


def unfolded(problem: Problem, whole: Solution) -> Solution:
    """The solution of `folded`, by interval again. Thresholds are averages over the period."""
    copies, intervals = problem.netted, len(problem.buy)

    def each(values: np.ndarray) -> np.ndarray:
        return np.repeat(values, copies, axis=0)

    def by_node(values: Floats) -> Floats:
        return np.hstack([each(values[:, :1]), values[:, 1:].reshape(intervals, -1)])

    kw, nodes = whole.kw.reshape(intervals, -1), 1 + (len(problem.network.parent) - 1) * copies
    drops, flows, general = np.hsplit(whole.dual, [nodes, 2 * nodes])
    return Solution(
        kw=kw,
        price=each(whole.price[:, ::copies]) if len(problem.meter_of_owner) else by_node(whole.price),
        dual=np.hstack([by_node(drops), by_node(flows), general.reshape(intervals, general.shape[1] // copies)]),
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
