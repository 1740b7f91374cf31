"""Regulators and capacitors come to rest: a power flow, their readings and one round of their rules, in turn."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.balanced.powerflow import TOLERANCE_PU
from feeders.compiled import inner, kernel
from feeders.controls.rules import MOST_ROUNDS, act
from feeders.unbalanced.controlled import Controlled, Discrete, Meters
from feeders.unbalanced.inverter_ports import PATIENCE
from feeders.unbalanced.points import Points
from feeders.unbalanced.powerflow import RELAXATIONS, Given, Lanes, System, fill, lanes_for, posed, sweep
from feeders.unbalanced.refactoring import refactor, stamp
from feeders.unbalanced.wires import Wires

STEPPED_TOLERANCE_PU = 1e-7  # far below any band; continuous taps get the power flow's own

_STEPS, _SWEEPS = tuple(RELAXATIONS), tuple(RELAXATIONS.values())


class _Scratch(NamedTuple):
    scales: Floats  # of the state for which the reduced matrix is factored
    readings: Complexes
    kva: Complexes


def settle(
    wires: Wires,
    points: Points,
    controlled: Controlled,
    p_kw: Floats,
    q_kvar: Floats,
    v_slack_pu: Floats,
    offered_kw: Floats | None,
    hour: Floats,
    start: Floats,
    in_sequence: bool = True,
) -> tuple[Floats, Bools]:
    """The control state at rest in each interval, and where it still moved after `MOST_ROUNDS`.

    In sequence, each interval starts where the last ended. Otherwise ``start`` has a row for each. Controls stay where
    they are once a flow does not converge. Every interval's voltages start from no load, so that no result depends on
    how intervals are batched.
    """
    intervals, discrete = len(v_slack_pu), controlled.discrete
    hunting = np.zeros(intervals, bool)
    if discrete is None:
        return np.empty((intervals, 0)), hunting
    state, meters = np.empty((intervals, len(discrete.base_state))), discrete.meters
    state[:] = start if np.size(start) else discrete.base_state
    system, given = posed(wires, points, controlled, p_kw, q_kvar, v_slack_pu, offered_kw)
    readings = np.empty(meters.volts + meters.amps + 2 * len(meters.power), complex)
    scratch = _Scratch(np.full(controlled.scales(None, 1).size, np.nan), readings, np.empty(meters.powers, complex))
    tolerance_pu = STEPPED_TOLERANCE_PU if discrete.rules.regulators["step_pu"].all() else TOLERANCE_PU
    hours, lanes = np.full(intervals, hour, float), lanes_for(system, 1)
    _settle(
        system, given, discrete, wires.no_load, hours, bool(in_sequence), tolerance_pu, lanes, scratch, state, hunting
    )
    return state, hunting


@kernel("the three-phase controls")
def _settle(
    system: System,
    given: Given,
    discrete: Discrete,
    no_load: Complexes,
    hour: Floats,
    in_sequence: bool,
    tolerance_pu: float,
    lanes: Lanes,
    scratch: _Scratch,
    state: Floats,
    hunting: Bools,
) -> None:
    meters = discrete.meters
    volts, amps = scratch.readings[: meters.volts], scratch.readings[meters.volts :]
    for t in range(len(state)):
        if in_sequence and t > 0:
            for k in range(state.shape[1]):
                state[t, k] = state[t - 1, k]
        rounds, attempt, starts_anew = 0, 0, True
        while attempt < len(_STEPS):
            if starts_anew:
                fill(system, given, t, 1, lanes, 1)
            _follow(system, discrete, state[t], scratch.scales, lanes)
            starts_anew = not _has_converged(system, lanes, _STEPS[attempt], _SWEEPS[attempt], tolerance_pu)
            if starts_anew:
                attempt += 1
                continue
            if rounds == MOST_ROUNDS:
                hunting[t] = True
                break
            _read(meters, system.factors.inverse.leaves, no_load, lanes, scratch)
            if not act(discrete.rules, volts, amps, scratch.kva, hour[t], state[t]):
                break
            rounds += 1


@inner
def _follow(system: System, discrete: Discrete, state: Floats, scales: Floats, lanes: Lanes) -> None:
    """Factor the reduced matrix anew if the state has changed."""
    has_changed, scales[-1] = False, 1.0
    for control in range(len(scales) - 1):
        base = discrete.base_state[control]
        scale = base / state[control] if control < len(discrete.rules.regulators) else state[control] - base
        has_changed |= scale != scales[control]
        scales[control] = scale
    if has_changed:
        stamp(system.factors, scales, lanes.reduced, 0)
        refactor(system.factors, lanes.reduced.lu, 1)


@inner
def _has_converged(system: System, lanes: Lanes, relaxation: float, most_sweeps: int, tolerance_pu: float) -> bool:
    lanes.moving[0], lanes.last_change[0] = 1.0, 0.0
    for count in range(most_sweeps * (PATIENCE if len(system.inverters.port) else 1)):
        if not sweep(system, lanes, count, relaxation, tolerance_pu, 1):
            return np.isfinite(lanes.values[-5, 0] + lanes.last_change[0])
    return False


@inner
def _read(meters: Meters, leaves: Ints, no_load: Complexes, lanes: Lanes, scratch: _Scratch) -> None:
    terms, scales, readings, kva = meters.readings, scratch.scales, scratch.readings, scratch.kva
    for row in range(len(readings)):
        readings[row] = 0
    for term in range(len(terms.row)):
        node = terms.column[term]
        deviation = complex(lanes.values[leaves[node], 0], lanes.values[leaves[node] + 1, 0])
        weight = terms.weight[term] * (scales[terms.one[term]] * scales[terms.other[term]])
        readings[terms.row[term]] += weight * (no_load[node] * lanes.v_slack[0] + deviation)
    for power in range(len(kva)):
        kva[power] = 0
    for conductor in range(len(meters.power)):
        row = meters.volts + meters.amps + 2 * conductor
        kva[meters.power[conductor]] += 1e-3 * readings[row] * readings[row + 1].conjugate()
