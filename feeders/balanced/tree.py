"""A feeder as per-unit arrays, for kernels."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from feeders.arrays import Floats, Ints


class Tree(NamedTuple):
    """Arrays by bus, parents first, in per unit of 1 kVA and the bus's nominal voltage: kW are per unit.

    Entry k describes bus k and the branch that feeds it; the slack's branch is a neutral one::

        parent --[ratio : 1]--+--[r + jx]--+-- k
                              |            |
                       g_from + j b_from   g_to + j b_to

    A shunt admittance g + jb consumes (g − jb)·|V|², so a capacitor's b is positive.
    """

    parent: Ints  # -1 for the slack, else below k
    r_pu: Floats
    x_pu: Floats
    ratio: Floats
    g_from_pu: Floats
    b_from_pu: Floats
    g_to_pu: Floats
    b_to_pu: Floats
    g_bus_pu: Floats  # every shunt that the bus's voltage drives: its own, and those of the branch ends at it
    b_bus_pu: Floats
    max_from_kva: Floats  # current limits, as kVA at that end's nominal voltage; inf for none
    max_to_kva: Floats


def per_unit_tree(branches: pd.DataFrame, buses: pd.DataFrame) -> Tree:
    """Convert ordered, oriented tables."""

    def by_bus(column: str, at_slack: float = 0.0) -> Floats:
        return np.concatenate([[at_slack], branches[column].to_numpy()])

    parent = np.concatenate([[-1], buses.index.get_indexer(branches["from_bus"])]).astype(np.int64)
    base_ohm = 1e3 * buses["vn_kv"].to_numpy() ** 2
    ratio = by_bus("ratio", 1.0)
    g_from, b_from, g_to, b_to = (
        by_bus(column) * 1e-6 * base_ohm for column in ("g_from_us", "b_from_us", "g_to_us", "b_to_us")
    )

    def at_parent(admittance: Floats) -> Floats:
        return np.bincount(parent[1:], (admittance / ratio**2)[1:], minlength=len(parent)).astype(float)

    max_from_kva = by_bus("max_kva", np.inf)
    max_from_kva[np.isnan(max_from_kva)] = np.inf
    max_to_kva = by_bus("max_to_kva", np.inf)
    return Tree(
        parent=parent,
        r_pu=by_bus("r_ohm") / base_ohm,
        x_pu=by_bus("x_ohm") / base_ohm,
        ratio=ratio,
        g_from_pu=g_from,
        b_from_pu=b_from,
        g_to_pu=g_to,
        b_to_pu=b_to,
        g_bus_pu=g_to + at_parent(g_from) + buses["shunt_kw"].to_numpy(),
        b_bus_pu=b_to + at_parent(b_from) - buses["shunt_kvar"].to_numpy(),
        max_from_kva=max_from_kva,
        max_to_kva=np.where(np.isnan(max_to_kva), max_from_kva, max_to_kva),
    )


def along_paths(operation: np.ufunc, parent: Ints, values: Floats) -> Floats:
    """The sum or product of ``values`` over each bus's path from the slack, whose own value must be neutral.

    Each round doubles the stretch of path that an entry covers, so there are only log(depth) rounds.
    """
    totals, ancestor = values.copy(), np.maximum(parent, 0)
    while ancestor.any():
        totals, ancestor = operation(totals, totals[ancestor]), ancestor[ancestor]
    return totals


def flow_inputs(tree: Tree, p_kw: ArrayLike, q_kvar: ArrayLike, v_slack_pu: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The inputs of a power flow in the one layout that kernels are compiled for. Kernels check no bounds."""
    p, q, v = (np.require(values, np.float64, ["C", "A", "W", "E"]) for values in (p_kw, q_kvar, v_slack_pu))
    buses = len(tree.parent)
    if v.ndim != 1 or not p.shape == q.shape == (len(v), buses):
        raise ValueError(
            f"p_kw and q_kvar must have the shape (intervals, {buses}) and v_slack_pu (intervals,), "
            f"not {p.shape}, {q.shape} and {v.shape}."
        )
    return p, q, v
