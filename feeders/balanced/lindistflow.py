"""LinDistFlow: the branch flow equations without losses, linear in squared voltage.

Along the branch that feeds bus k, ``v_k = v_parent / ratio_k² − 2 (r_k P_k + x_k Q_k)``, where ``P_k + j Q_k`` is all
that the subtree of k consumes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.balanced.tree import Tree, along_paths, flow_inputs
from feeders.compiled import kernel
from feeders.errors import InputError

MAX_MATRIX_BUSES = 10_000  # 800 MB


class LinearFlow(NamedTuple):
    """Intervals × buses. Entry k of a flow is what enters the subtree of bus k; entry 0 is the whole feeder's."""

    v_squared: Floats
    p_kw: Floats
    q_kvar: Floats


def linear_flow(tree: Tree, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> LinearFlow:
    """Solve LinDistFlow for each interval.

    Parameters
    ----------
    tree : Tree
        Its shunts are added, as constant power at 1 pu. The feeder's own loads are not.
    p_kw, q_kvar : ndarray, intervals × buses
        Total consumption.
    v_slack_pu : ndarray, intervals
    """
    p_kw, q_kvar, v_slack_pu = flow_inputs(tree, p_kw, q_kvar, v_slack_pu)
    flow = LinearFlow(np.empty_like(p_kw), np.empty_like(p_kw), np.empty_like(p_kw))
    _two_passes(tree, tree.ratio**-2, p_kw, q_kvar, v_slack_pu, flow)
    return flow


def voltage_scale(tree: Tree) -> Floats:
    """``s_k``, the product of 1 / ratio² on the path to bus k: its squared voltage at no load and a slack of 1 pu."""
    return along_paths(np.multiply, tree.parent, tree.ratio**-2)


def referred_resistance(tree: Tree) -> Floats:
    """``2 r_k / s_k``. Flows ``P`` lower ``v_k`` by ``s_k`` times the sum of this × ``P`` over the path to bus k."""
    return 2 * tree.r_pu / voltage_scale(tree)


def rating_kva(tree: Tree) -> Floats:
    """The rating of the branch that feeds each bus, at its weaker end; inf for none, and for the slack."""
    return np.minimum(tree.max_from_kva, tree.max_to_kva)


def sensitivity_matrix(tree: Tree, names: pd.Index, impedance_pu: Floats) -> pd.DataFrame:
    """The dense R or X matrix, from the branches' resistance or reactance."""
    parent = tree.parent
    buses = len(parent)
    if buses > MAX_MATRIX_BUSES:
        raise InputError(
            f"A dense matrix for {buses:,} buses would take {8e-9 * buses**2:,.1f} GB; "
            f"the limit is {MAX_MATRIX_BUSES:,} buses. Power flows and prices do not need it."
        )
    scale = voltage_scale(tree)
    subtree_end = np.arange(1, buses + 1)  # in depth-first order a subtree is a run of buses
    for bus in range(buses - 1, 0, -1):
        subtree_end[parent[bus]] = max(subtree_end[parent[bus]], subtree_end[bus])
    shared = np.zeros((buses, buses))
    for bus in range(1, buses):
        shared[bus] = shared[parent[bus]]
        shared[bus, bus : subtree_end[bus]] += 2 * impedance_pu[bus] / scale[bus]
    shared *= scale[:, None]
    return pd.DataFrame(shared[1:, 1:], index=names[1:], columns=names[1:], copy=False)


@kernel("the linear power flow")
def _two_passes(tree: Tree, step: Floats, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats, flow: LinearFlow) -> None:
    """Sum the flows towards the slack, then drop the voltages away from it. ``step`` is 1 / ratio²."""
    parent = tree.parent
    for interval in range(len(v_slack_pu)):
        v, p, q = flow.v_squared[interval], flow.p_kw[interval], flow.q_kvar[interval]
        for bus in range(len(parent)):
            p[bus] = p_kw[interval, bus] + tree.g_bus_pu[bus]
            q[bus] = q_kvar[interval, bus] - tree.b_bus_pu[bus]
        for bus in range(len(parent) - 1, 0, -1):
            p[parent[bus]] += p[bus]
            q[parent[bus]] += q[bus]
        v[0] = v_slack_pu[interval] * v_slack_pu[interval]
        for bus in range(1, len(parent)):
            v[bus] = v[parent[bus]] * step[bus] - 2 * (tree.r_pu[bus] * p[bus] + tree.x_pu[bus] * q[bus])
