"""Unbalanced AC power flow: the loads' currents and the network's answer to them, in turn.

Voltages are kept as deviations from those at no load, which a switch's huge admittance cannot drown in rounding.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.balanced.powerflow import MAX_SWEEPS, TOLERANCE_PU
from feeders.compiled import inner, kernel
from feeders.unbalanced.load_models import share_at
from feeders.unbalanced.points import Points, Ports
from feeders.unbalanced.triangular import LANES, Triangular, add_up
from feeders.unbalanced.wires import Wires

# The share of each sweep's change that is taken, and the most sweeps. In a deep sag a load's current falls so steeply
# with its voltage that whole steps swing ever wider, so intervals that fail are tried again with shorter ones.
RELAXATIONS = {1.0: MAX_SWEEPS, 0.4: MAX_SWEEPS, 0.1: 3 * MAX_SWEEPS}

_TURN = np.exp(2j * np.pi / 3)


class PhaseFlow(NamedTuple):
    """Intervals are the last axis. One that did not converge is NaN."""

    voltage: Complexes  # by node
    current: Complexes  # by rated conductor
    loss_kw: Floats
    slack_kva: Complexes
    converged: Bools
    port_kw: Floats  # at rated voltage
    port_kvar: Floats
    relaxation: Floats  # the one with which the interval converged, or else 1


class LoadedPorts(NamedTuple):
    """The ports that draw something. Slots are the triangular factors'; ground has two spare pairs after them."""

    row: Ints
    enters_high: Ints
    enters_low: Ints
    leaves_high: Ints
    leaves_low: Ints
    no_load: Complexes
    rated_pu: Floats
    models: Floats
    is_constant: Bools


class _Lanes(NamedTuple):
    """Working arrays, with a lane for each interval under way."""

    values: Floats  # by slot
    p: Floats  # by loaded port, as are the next five
    q: Floats
    u_re: Floats
    u_im: Floats
    i_re: Floats
    i_im: Floats
    v_slack: Floats
    change: Floats
    last_change: Floats
    moving: Floats


def phase_flow(wires: Wires, points: Points, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> PhaseFlow:
    """Solve for tables of intervals × `Points.columns` of consumption, and the source's voltage in each interval."""
    port_kw, port_kvar, v_slack_pu = points.draws @ p_kw.T, points.draws @ q_kvar.T, np.array(v_slack_pu, float)
    loaded = loaded_ports(wires, points.ports, np.flatnonzero(port_kw.any(axis=1) | port_kvar.any(axis=1)))
    triangular, intervals = wires.impedance.triangular, len(v_slack_pu)
    lanes = _Lanes(
        np.empty((triangular.size + 4, LANES)), *np.empty((6, len(loaded.row), LANES)), *np.empty((4, LANES))
    )
    deviation, consumed_kw = np.empty((len(wires.node), intervals), complex), np.empty(intervals)
    solve = partial(_solve, triangular, wires.impedance.leaves, loaded, lanes)
    solve(1.0, RELAXATIONS[1.0], port_kw, port_kvar, v_slack_pu, deviation, consumed_kw)
    relaxation = np.ones(intervals)
    for step, sweeps in list(RELAXATIONS.items())[1:]:
        failed = np.flatnonzero(~np.isfinite(consumed_kw))
        if not len(failed) or loaded.is_constant.all():
            break
        kw, kvar, source_pu = (np.ascontiguousarray(part[..., failed]) for part in (port_kw, port_kvar, v_slack_pu))
        outputs = np.empty((len(wires.node), len(failed)), complex), np.empty(len(failed))
        solve(step, sweeps, kw, kvar, source_pu, *outputs)
        deviation[:, failed], consumed_kw[failed] = outputs
        relaxation[failed[np.isfinite(outputs[1])]] = step

    converged = np.isfinite(consumed_kw)
    deviation[:, ~converged] = np.nan
    at_source, conductors = deviation[wires.source_nodes], wires.conductors.current
    supplied = np.outer(wires.source_current, v_slack_pu) - np.einsum("ij,jt->it", wires.source_admittance, at_source)
    current = np.outer(conductors @ wires.no_load, v_slack_pu) + conductors @ deviation
    voltage = np.add(deviation, np.outer(wires.no_load, v_slack_pu), out=deviation)
    slack_kva = (voltage[wires.source_nodes] * supplied.conj()).sum(axis=0)
    loss_kw = slack_kva.real - consumed_kw
    return PhaseFlow(voltage, current, loss_kw, slack_kva, converged, port_kw, port_kvar, relaxation)


def magnitudes(phasors: Complexes) -> Floats:
    """With intervals as the first axis again."""
    return np.sqrt((phasors.real**2 + phasors.imag**2).T, order="C")


def unbalance_percent(points: Points, voltage: Complexes) -> Floats:
    """Intervals × three-phase buses: the negative sequence over the positive, as IEC 61000-4-30 defines it."""
    a, b, c = voltage[points.triples.T]
    return 100 * magnitudes(a + _TURN**2 * b + _TURN * c) / magnitudes(a + _TURN * b + _TURN**2 * c)


def loaded_ports(wires: Wires, ports: Ports, rows: Ints) -> LoadedPorts:
    high, low, size = ports.high[rows], ports.low[rows], wires.impedance.triangular.size
    enters, leaves = np.append(wires.impedance.enters, size), np.append(wires.impedance.leaves, size + 2)
    no_load = np.append(wires.no_load, 0)
    slots = enters[high], enters[low], leaves[high], leaves[low]
    models = ports.rated_pu[rows], ports.models[rows], ports.is_constant[rows]
    return LoadedPorts(rows, *slots, no_load[high] - no_load[low], *models)


@kernel("the three-phase power flow")
def _solve(
    triangular: Triangular,
    leaves: Ints,
    ports: LoadedPorts,
    lanes: _Lanes,
    relaxation: float,
    most_sweeps: int,
    port_kw: Floats,
    port_kvar: Floats,
    v_slack_pu: Floats,
    deviation: Complexes,
    consumed_kw: Floats,
) -> None:
    """A lane is frozen once it has converged, so no result depends on the other lanes."""
    for first in range(0, len(v_slack_pu), LANES):
        used = min(LANES, len(v_slack_pu) - first)
        _fill(ports, port_kw, port_kvar, v_slack_pu, first, used, lanes)
        moving = 1
        for _ in range(most_sweeps):
            _draw_currents(ports, lanes)
            add_up(triangular, lanes.values)
            if not moving:
                break
            moving = _move_voltages(ports, lanes, relaxation)
        for node in range(len(leaves)):
            for lane in range(used):
                slot = leaves[node]
                deviation[node, first + lane] = complex(lanes.values[slot, lane], lanes.values[slot + 1, lane])
        for lane in range(used):
            consumed_kw[first + lane] = math.nan if lanes.moving[lane] else 0.0
        for port in range(len(ports.row)):
            for lane in range(used):
                u_re, u_im = _voltage(ports, lanes, port, lane)
                consumed_kw[first + lane] += u_re * lanes.i_re[port, lane] + u_im * lanes.i_im[port, lane]


@inner
def _fill(
    ports: LoadedPorts, port_kw: Floats, port_kvar: Floats, v_slack_pu: Floats, first: int, used: int, lanes: _Lanes
) -> None:
    """Spare lanes repeat the last interval."""
    for lane in range(len(lanes.moving)):
        lanes.v_slack[lane] = v_slack_pu[first + min(lane, used - 1)]
        lanes.moving[lane], lanes.last_change[lane] = 1.0, 0.0
    for port in range(len(ports.row)):
        row, no_load = ports.row[port], ports.no_load[port]
        for lane in range(len(lanes.moving)):
            interval = first + min(lane, used - 1)
            lanes.p[port, lane], lanes.q[port, lane] = port_kw[row, interval], port_kvar[row, interval]
            lanes.u_re[port, lane] = no_load.real * lanes.v_slack[lane]
            lanes.u_im[port, lane] = no_load.imag * lanes.v_slack[lane]


@inner
def _voltage(ports: LoadedPorts, lanes: _Lanes, port: int, lane: int) -> tuple[float, float]:
    high, low, values = np.uint32(ports.leaves_high[port]), np.uint32(ports.leaves_low[port]), lanes.values
    one, no_load, v_slack = np.uint32(1), ports.no_load[port], lanes.v_slack[lane]
    return (
        no_load.real * v_slack + (values[high, lane] - values[low, lane]),
        no_load.imag * v_slack + (values[high + one, lane] - values[low + one, lane]),
    )


@inner
def _draw_currents(ports: LoadedPorts, lanes: _Lanes) -> None:
    """``I = conj(S / U)`` leaves each port's high node and returns at its low one."""
    values, count = lanes.values, len(lanes.moving)
    for slot in range(len(values)):
        for lane in range(count):
            values[slot, lane] = 0.0
    for port in range(len(ports.row)):
        p, q, u_re, u_im = lanes.i_re[port], lanes.i_im[port], lanes.u_re[port], lanes.u_im[port]
        for lane in range(count):
            p[lane], q[lane] = lanes.p[port, lane], lanes.q[port, lane]
        if not ports.is_constant[port]:
            active, reactive, per_rated = ports.models[port, 0], ports.models[port, 1], 1 / ports.rated_pu[port]
            for lane in range(count):
                v = math.sqrt(u_re[lane] ** 2 + u_im[lane] ** 2) * per_rated
                p[lane] *= share_at(active, v)[0]
                q[lane] *= share_at(reactive, v)[0]
        for lane in range(count):
            inverse = 1 / (u_re[lane] ** 2 + u_im[lane] ** 2)
            g, b = p[lane] * inverse, q[lane] * inverse
            p[lane], q[lane] = g * u_re[lane] + b * u_im[lane], g * u_im[lane] - b * u_re[lane]
        for slot, sign in ((ports.enters_high[port], -1.0), (ports.enters_low[port], 1.0)):
            real, imaginary = values[slot], values[slot + 1]
            for lane in range(count):
                real[lane] += sign * p[lane]
                imaginary[lane] += sign * q[lane]


@inner
def _move_voltages(ports: LoadedPorts, lanes: _Lanes, relaxation: float) -> int:
    """Freeze the lanes that settled or failed, and return how many have not."""
    for lane in range(len(lanes.moving)):
        lanes.change[lane] = 0.0
    for port in range(len(ports.row)):
        for lane in range(len(lanes.moving)):
            u_re, u_im = _voltage(ports, lanes, port, lane)
            move_re = lanes.moving[lane] * (u_re - lanes.u_re[port, lane])
            move_im = lanes.moving[lane] * (u_im - lanes.u_im[port, lane])
            lanes.u_re[port, lane] += relaxation * move_re
            lanes.u_im[port, lane] += relaxation * move_im
            moved = move_re * move_re + move_im * move_im
            lanes.change[lane] = lanes.change[lane] if lanes.change[lane] > moved else moved
    moving = 0
    for lane in range(len(lanes.moving)):
        # Changes shrink geometrically, so those still to come add up to change² / (last − change).
        change = math.sqrt(lanes.change[lane])
        shrinkage = max(lanes.last_change[lane] - change, 0.01 * change)
        lanes.moving[lane] = 1.0 if change * change > TOLERANCE_PU * shrinkage else 0.0
        lanes.last_change[lane] = change
        moving += lanes.moving[lane] > 0
    return moving
