"""AC power flow by backward/forward sweeps.

Intervals are solved in blocks. Each has a lane, the last axis of every working array, so the loops over lanes become
vector instructions. A lane is frozen once it has converged, so no result depends on the rest of its block.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats
from feeders.balanced.tree import Tree, flow_inputs
from feeders.compiled import inner, kernel

LANES = 32
TOLERANCE_PU = 1e-10  # on the error left, as estimated from how fast the sweeps' changes shrink
MAX_SWEEPS = 200  # about ten are usual; they multiply near voltage collapse


class AcFlow(NamedTuple):
    """The solution of each interval; NaN throughout one that did not converge."""

    vm_pu: Floats  # intervals × buses
    loading_percent: Floats  # of the branch that feeds each bus, by current at its worse end; NaN where unrated
    loss_kw: Floats  # in the branches, series and shunt
    slack_kw: Floats
    slack_kvar: Floats
    converged: Bools


class Phasors(NamedTuple):
    """Intervals × buses."""

    voltage: Complexes
    current: Complexes  # in the series impedance that feeds the bus


class Block(NamedTuple):
    """Working arrays: buses × lanes, then four by lane."""

    p: Floats
    q: Floats
    v_re: Floats
    v_im: Floats
    i_re: Floats  # the current in the series impedance that feeds the bus; at the slack, all that it supplies
    i_im: Floats
    change: Floats  # the square of the last sweep's largest change in voltage
    last_change: Floats
    moving: Floats  # 1 until the lane is frozen, then 0
    loss: Floats


def ac_flow(tree: Tree, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> AcFlow:
    """Solve the AC power flow for each interval.

    Parameters
    ----------
    tree : Tree
        Its shunts are added, as constant impedances. The feeder's own loads are not.
    p_kw, q_kvar : ndarray, intervals × buses
        Total consumption, at constant power.
    v_slack_pu : ndarray, intervals
    """
    return _solved(tree, p_kw, q_kvar, v_slack_pu, 0)[0]


def ac_phasors(tree: Tree, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> tuple[AcFlow, Phasors]:
    """As `ac_flow`, with the complex voltages and currents."""
    return _solved(tree, p_kw, q_kvar, v_slack_pu, len(p_kw))


def _solved(tree: Tree, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats, kept: int) -> tuple[AcFlow, Phasors]:
    p_kw, q_kvar, v_slack_pu = flow_inputs(tree, p_kw, q_kvar, v_slack_pu)
    intervals, buses = p_kw.shape
    flow = AcFlow(
        vm_pu=np.empty_like(p_kw),
        loading_percent=np.empty_like(p_kw),
        loss_kw=np.empty(intervals),
        slack_kw=np.empty(intervals),
        slack_kvar=np.empty(intervals),
        converged=np.empty(intervals, dtype=np.bool_),
    )
    block = Block(*_aligned(6, buses + 1, LANES)[:, :buses], *_aligned(4, LANES))
    phasors = Phasors(*np.empty((2, kept, buses), dtype=complex))
    _solve_blocks(tree, p_kw, q_kvar, v_slack_pu, block, flow, phasors)
    for values in flow[:-1]:
        values[~flow.converged] = np.nan
    for part in phasors:
        part[~flow.converged[:kept]] = 1.0  # any finite stand-in
    return flow, phasors


def _aligned(*shape: int) -> Floats:
    """On a cache line, so that no vector of lanes straddles two."""
    memory = np.empty(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


@kernel("the AC power flow")
def _solve_blocks(
    tree: Tree, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats, block: Block, flow: AcFlow, phasors: Phasors
) -> None:
    for first in range(0, len(v_slack_pu), LANES):
        used = min(LANES, len(v_slack_pu) - first)
        _fill_lanes(p_kw, q_kvar, v_slack_pu, first, used, block)
        _start_at_no_load(tree, block)
        # End on a backward sweep, so that in every lane the currents are those of the final voltages.
        for sweep in range(MAX_SWEEPS + 1):
            _sweep_currents(tree, block)
            if sweep == MAX_SWEEPS or not _any_moving(block):
                break
            _sweep_voltages(tree, block)
        _measure(tree, block)
        _empty_lanes(block, first, used, flow)
        for lane in range(used if len(phasors.voltage) else 0):
            for bus in range(len(block.p)):
                phasors.voltage[first + lane, bus] = complex(block.v_re[bus, lane], block.v_im[bus, lane])
                phasors.current[first + lane, bus] = complex(block.i_re[bus, lane], block.i_im[bus, lane])


@inner
def _fill_lanes(p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats, first: int, used: int, block: Block) -> None:
    """Spare lanes repeat the last interval, so that every interval goes through the same instructions."""
    for bus in range(len(block.p)):
        for lane in range(len(block.moving)):
            interval = first + min(lane, used - 1)
            block.p[bus, lane], block.q[bus, lane] = p_kw[interval, bus], q_kvar[interval, bus]
    for lane in range(len(block.moving)):
        block.v_re[0, lane], block.v_im[0, lane] = v_slack_pu[first + min(lane, used - 1)], 0.0
        block.moving[lane], block.last_change[lane] = 1.0, 0.0


@inner
def _start_at_no_load(tree: Tree, block: Block) -> None:
    for bus in range(1, len(tree.parent)):
        step, above = 1 / tree.ratio[bus], block.v_re[np.uint32(tree.parent[bus])]
        for lane in range(len(block.moving)):
            block.v_re[bus, lane] = above[lane] * step
            block.v_im[bus, lane] = 0.0


@inner
def _sweep_currents(tree: Tree, block: Block) -> None:
    """Backward: ``I_k = conj(S_k / V_k) + Y_k V_k + Σ I_child / ratio_child``."""
    for bus in range(len(tree.parent)):
        g, b = tree.g_bus_pu[bus], tree.b_bus_pu[bus]
        for lane in range(len(block.moving)):
            v_re, v_im = block.v_re[bus, lane], block.v_im[bus, lane]
            inverse = 1 / (v_re * v_re + v_im * v_im)
            y_re, y_im = g + block.p[bus, lane] * inverse, b - block.q[bus, lane] * inverse
            block.i_re[bus, lane] = y_re * v_re - y_im * v_im
            block.i_im[bus, lane] = y_re * v_im + y_im * v_re
    for bus in range(len(tree.parent) - 1, 0, -1):
        step, parent = 1 / tree.ratio[bus], np.uint32(tree.parent[bus])
        for lane in range(len(block.moving)):
            block.i_re[parent, lane] += block.i_re[bus, lane] * step
            block.i_im[parent, lane] += block.i_im[bus, lane] * step


@inner
def _sweep_voltages(tree: Tree, block: Block) -> None:
    """Forward: ``V_k = V_parent / ratio_k − Z_k I_k`` in the moving lanes; then freeze those that settled or failed."""
    for lane in range(len(block.moving)):
        block.change[lane] = 0.0
    for bus in range(1, len(tree.parent)):
        r, x, step, parent = tree.r_pu[bus], tree.x_pu[bus], 1 / tree.ratio[bus], np.uint32(tree.parent[bus])
        for lane in range(len(block.moving)):
            i_re, i_im, moving = block.i_re[bus, lane], block.i_im[bus, lane], block.moving[lane]
            v_re, v_im = block.v_re[bus, lane], block.v_im[bus, lane]
            move_re = moving * (block.v_re[parent, lane] * step - r * i_re + x * i_im - v_re)
            move_im = moving * (block.v_im[parent, lane] * step - r * i_im - x * i_re - v_im)
            block.v_re[bus, lane] = v_re + move_re
            block.v_im[bus, lane] = v_im + move_im
            moved = move_re * move_re + move_im * move_im
            block.change[lane] = block.change[lane] if block.change[lane] > moved else moved
    for lane in range(len(block.moving)):
        # Changes shrink geometrically, so those still to come add up to change² / (last − change).
        change = math.sqrt(block.change[lane])
        shrinkage = max(block.last_change[lane] - change, 0.01 * change)
        block.moving[lane] = 1.0 if change * change > TOLERANCE_PU * shrinkage else 0.0
        block.last_change[lane] = change


@inner
def _any_moving(block: Block) -> bool:
    moving = 0.0
    for lane in range(len(block.moving)):
        moving += block.moving[lane]
    return moving > 0


@inner
def _measure(tree: Tree, block: Block) -> None:
    """Sum the branches' losses, and overwrite ``p`` with voltage magnitudes and ``q`` with loadings."""
    for lane in range(len(block.moving)):
        block.loss[lane] = 0.0
        block.p[0, lane] = block.v_re[0, lane]
        block.q[0, lane] = math.nan
    for bus in range(1, len(tree.parent)):
        r, step, parent = tree.r_pu[bus], 1 / tree.ratio[bus], np.uint32(tree.parent[bus])
        g_from, b_from, g_to, b_to = tree.g_from_pu[bus], tree.b_from_pu[bus], tree.g_to_pu[bus], tree.b_to_pu[bus]
        per_from, per_to = step / tree.max_from_kva[bus], 1 / tree.max_to_kva[bus]
        percent = 100.0 if per_from + per_to > 0 else math.nan
        for lane in range(len(block.moving)):
            i_re, i_im = block.i_re[bus, lane], block.i_im[bus, lane]
            v_re, v_im = block.v_re[bus, lane], block.v_im[bus, lane]
            u_re, u_im = block.v_re[parent, lane] * step, block.v_im[parent, lane] * step  # behind the ideal ratio
            at_from = _squared(i_re + g_from * u_re - b_from * u_im, i_im + g_from * u_im + b_from * u_re)
            at_to = _squared(i_re - g_to * v_re + b_to * v_im, i_im - g_to * v_im - b_to * v_re)
            v_squared = _squared(v_re, v_im)
            block.loss[lane] += r * _squared(i_re, i_im) + g_from * _squared(u_re, u_im) + g_to * v_squared
            block.p[bus, lane] = math.sqrt(v_squared)
            block.q[bus, lane] = percent * math.sqrt(max(at_from * per_from * per_from, at_to * per_to * per_to))


@inner
def _squared(re: float, im: float) -> float:
    return re * re + im * im


@inner
def _empty_lanes(block: Block, first: int, used: int, flow: AcFlow) -> None:
    for lane in range(used):
        interval = first + lane
        for bus in range(len(block.p)):
            flow.vm_pu[interval, bus] = block.p[bus, lane]
            flow.loading_percent[interval, bus] = block.q[bus, lane]
        flow.loss_kw[interval] = block.loss[lane]
        flow.slack_kw[interval] = block.v_re[0, lane] * block.i_re[0, lane]
        flow.slack_kvar[interval] = -block.v_re[0, lane] * block.i_im[0, lane]
        # A NaN anywhere in the lane freezes it too, and reaches the slack's current.
        flow.converged[interval] = block.moving[lane] == 0 and math.isfinite(flow.slack_kw[interval])
