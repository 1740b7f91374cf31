"""Exact derivatives of an unbalanced AC solution with respect to active power, by the adjoint of its iteration.

For a real function ``L`` of the phasors, the gradient with respect to a phasor is ``∂L/∂re + j·∂L/∂im``. Each sweep
takes the gradient by node voltage back through the network to the currents drawn, and from each port's current back to
its own voltage. An inverter's gradient by its voltage is damped as its output is in the power flow.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Complexes, Floats, Ints
from feeders.compiled import inner, kernel
from feeders.unbalanced.inverter_ports import PATIENCE, caution_from
from feeders.unbalanced.load_models import just_inside, shares
from feeders.unbalanced.points import Points, incidence
from feeders.unbalanced.powerflow import RELAXATIONS, LoadedPorts, PhaseFlow, System, system_of
from feeders.unbalanced.refactoring import Reduced, reduced_for, refactor, stamp, substitute_transposed
from feeders.unbalanced.triangular import LANES
from feeders.unbalanced.wires import Wires

TOLERANCE = 1e-9  # of the largest gradient


class _Linearised(NamedTuple):
    """Loaded ports × intervals. A port's current, ``conj(S / U)``, changes by ``along·dU + mirrored·conj(dU)``."""

    along: Complexes
    mirrored: Complexes
    relaxation: Floats  # by interval
    scales: Floats  # intervals × controls


class _Responses(NamedTuple):
    """Intervals × the inverters' links, then intervals × units."""

    current: Complexes  # the conjugate of the change in the port's current for each per unit of the unit's voltage
    direction: Complexes  # the gradient of the unit's voltage by the port's
    gain: Floats  # the most by which the unit's voltage falls back, as a share of a rise
    kva_per_pu: Floats


class _Cases(NamedTuple):
    interval: Ints
    by_node: Complexes  # nodes × cases
    by_unit: Floats  # cases × inverter units: the gradient of L itself by their voltages


class _Lanes(NamedTuple):
    """Working arrays, with a lane for each case under way."""

    reduced: Reduced
    given: Floats  # by slot: the gradient of L itself
    values: Floats
    slopes: Floats  # loaded ports × 4: the real 2 × 2 matrix from the gradient by current to that by voltage
    by_voltage: Floats  # loaded ports × 2
    change: Floats
    largest: Floats
    step: Floats  # the relaxation until the lane is frozen, then 0
    by_unit: Floats  # lanes × inverter units, as are the next two: the gradient by their voltages
    wanted: Floats  # what the last sweep made of it
    moved: Floats


class Adjoint:
    """At one solution for each interval. An interval that has none is taken at no load."""

    def __init__(self, wires: Wires, points: Points, flow: PhaseFlow) -> None:
        self.wires, self.draws, ports = wires, points.draws[:, : len(points.names)], points.ports
        self.ports = incidence(ports.high, ports.low, len(wires.node))
        self.port_voltage = self.ports @ np.where(flow.converged, flow.voltage, wires.no_load[:, np.newaxis])
        self.system = system_of(wires, ports, flow.controlled, flow.port_kw, flow.port_kvar)
        rows = self.system.ports.row
        u, self.kw_slope = self.port_voltage[rows], flow.inverter_output[2].T
        p, q = flow.port_kw[rows] * flow.converged, flow.port_kvar[rows] * flow.converged
        along, current = np.zeros_like(u), (p - 1j * q) / u.conj()
        if len(varying := np.flatnonzero(~ports.is_constant[rows])):
            p, q, models = p[varying], q[varying], ports.models[rows[varying]]
            size, rated = np.abs(u[varying]), ports.rated_pu[rows[varying], np.newaxis]
            share, slope = shares(models, just_inside(models, size / rated))
            along[varying] = (p * slope[0] - 1j * q * slope[1]) / (2 * size * rated)
            current[varying] = (p * share[0] - 1j * q * share[1]) / u[varying].conj()
        mirrored = np.ascontiguousarray((along * u - current) / u.conj())
        self.linearised = _Linearised(np.ascontiguousarray(along), mirrored, flow.relaxation, flow.scales)
        self.responses = _responses(self.system, u, *flow.inverter_output[2:])

    def per_kw(
        self,
        gradient: Complexes,
        interval: Ints | None = None,
        tolerance: float = TOLERANCE,
        by_inverter_kw: Floats | None = None,
    ) -> Floats:
        """``dL/dp`` with the flow kept solved, as cases × points, from the gradient by node and case.

        ``interval`` says at which solution each case is taken. By default there is one case for each.
        ``by_inverter_kw`` is cases × units, where ``L`` also depends on what inverters inject.
        """
        system, units = self.system, self.kw_slope.shape[1]
        interval = np.arange(gradient.shape[1]) if interval is None else np.ascontiguousarray(interval, np.int64)
        width, ports, slots = min(LANES, len(interval)), len(system.ports.row), system.factors.inverse.triangular.size
        lanes = _Lanes(
            reduced_for(system.factors, width),
            np.zeros((slots + 4, width)),
            np.zeros((slots + 4, width)),
            np.empty((ports, 4, width)),
            np.empty((ports, 2, width)),
            *np.empty((3, width)),
            *np.empty((3, width, units)),
        )
        by_node, by_unit = np.array(gradient, complex, order="C"), np.zeros((len(interval), units))
        if by_inverter_kw is not None:
            by_unit[:] = by_inverter_kw * self.kw_slope[interval]
        sweeps = RELAXATIONS[self.linearised.relaxation.min(initial=1.0)] * (PATIENCE if units else 1)
        _solve(system, self.linearised, self.responses, _Cases(interval, by_node, by_unit), tolerance, sweeps, lanes)
        by_port = ((self.ports @ by_node) / self.port_voltage[:, interval]).real
        return np.ascontiguousarray((self.draws.T @ by_port).T)


def loss_gradient(wires: Wires, flow: PhaseFlow) -> Complexes:
    """Of the network's losses, by node and interval."""
    gradient, change = 2 * (wires.losses @ flow.voltage), flow.controlled.admittance_change
    for half in (change, change.adjoint()):
        half.add_product(flow.scales, flow.voltage, gradient)
    return gradient


def current_gradient(wires: Wires, flow: PhaseFlow, by_current: Complexes) -> Complexes:
    """The gradient by node and interval, from that by the rated conductors' currents."""
    gradient = wires.conductors.current.T.conj() @ by_current
    flow.controlled.current_change.adjoint().add_product(flow.scales, by_current, gradient)
    return gradient


def _responses(system: System, port_voltage: Complexes, kw_slope: Floats, kvar_slope: Floats) -> _Responses:
    inverters, kw_slope, kvar_slope = system.inverters, kw_slope.T, kvar_slope.T
    u, unit = port_voltage[inverters.port].T, np.repeat(np.arange(kw_slope.shape[1]), np.diff(inverters.first))
    parts = (
        -inverters.share * (kw_slope + 1j * kvar_slope)[:, unit] / u,
        inverters.weight * u / np.abs(u),
        np.maximum(-inverters.pu_per_kw * kw_slope - inverters.pu_per_kvar * kvar_slope, 0),
        np.abs(kw_slope) + np.abs(kvar_slope),
    )
    return _Responses._make(map(np.ascontiguousarray, parts))


@kernel("the three-phase sensitivities")
def _solve(
    system: System,
    linearised: _Linearised,
    responses: _Responses,
    cases: _Cases,
    tolerance: float,
    most_sweeps: int,
    lanes: _Lanes,
) -> None:
    """Replace the gradient by node voltage with that by the current drawn from each node. Lanes freeze one by one."""
    factors, ports, interval, by_node = system.factors, system.ports, cases.interval, cases.by_node
    enters, leaves = factors.inverse.enters, factors.inverse.leaves
    width = len(lanes.step)
    for first in range(0, len(interval), width):
        used = min(width, len(interval) - first)
        for node in range(len(leaves)):
            for lane in range(width):
                gradient = by_node[node, first + min(lane, used - 1)]
                lanes.given[leaves[node], lane], lanes.given[leaves[node] + 1, lane] = -gradient.real, -gradient.imag
        for lane in range(width):
            t = interval[first + min(lane, used - 1)]
            lanes.step[lane] = linearised.relaxation[t]
            stamp(factors, linearised.scales[t], lanes.reduced, lane)
            for unit in range(lanes.by_unit.shape[1]):
                lanes.by_unit[lane, unit] = lanes.wanted[lane, unit] = lanes.moved[lane, unit] = 0.0
            for port in range(len(ports.row)):
                a, m = linearised.along[port, t], linearised.mirrored[port, t]
                lanes.slopes[port, 0, lane], lanes.slopes[port, 1, lane] = a.real + m.real, a.imag + m.imag
                lanes.slopes[port, 2, lane], lanes.slopes[port, 3, lane] = m.imag - a.imag, a.real - m.real
                lanes.by_voltage[port, 0, lane] = lanes.by_voltage[port, 1, lane] = 0.0
        refactor(factors, lanes.reduced.lu, width)
        moving = 1
        for count in range(most_sweeps):
            _load_slots(ports, lanes)
            for lane in range(used):
                _load_units(system, responses.direction[interval[first + lane]], lanes, lane)
            substitute_transposed(factors, lanes.reduced.lu, lanes.values, width)
            if not moving:
                break
            _through_ports(ports, lanes)
            moving = 0
            for lane in range(used):
                if lanes.step[lane] > 0:
                    _through_units(system, responses, cases, first + lane, count, lanes, lane)
                lanes.step[lane] *= lanes.change[lane] > tolerance * lanes.largest[lane]
                moving += lanes.step[lane] > 0
        for node in range(len(enters)):
            for lane in range(used):
                slot = enters[node]
                by_node[node, first + lane] = complex(lanes.values[slot, lane], lanes.values[slot + 1, lane])


@inner
def _load_slots(ports: LoadedPorts, lanes: _Lanes) -> None:
    values, width = lanes.values, len(lanes.step)
    for slot in range(len(values)):
        for lane in range(width):
            values[slot, lane] = lanes.given[slot, lane]
    for port in range(len(ports.row)):
        for slot, sign in ((ports.leaves_high[port], -1.0), (ports.leaves_low[port], 1.0)):
            for part in range(2):
                target, source = values[slot + part], lanes.by_voltage[port, part]
                for lane in range(width):
                    target[lane] += sign * source[lane]


@inner
def _through_ports(ports: LoadedPorts, lanes: _Lanes) -> None:
    """Update the gradient by port voltage."""
    values, width = lanes.values, len(lanes.step)
    for lane in range(width):
        lanes.change[lane] = lanes.largest[lane] = 0.0
    for port in range(len(ports.row)):
        high, low = ports.enters_high[port], ports.enters_low[port]
        high_re, high_im, low_re, low_im = values[high], values[high + 1], values[low], values[low + 1]
        for part in range(2):
            by_re, by_im, own = (
                lanes.slopes[port, 2 * part],
                lanes.slopes[port, 2 * part + 1],
                lanes.by_voltage[port, part],
            )
            for lane in range(width):
                new = by_re[lane] * (high_re[lane] - low_re[lane]) + by_im[lane] * (high_im[lane] - low_im[lane])
                change, size = abs(new - own[lane]), abs(new)
                own[lane] += lanes.step[lane] * (new - own[lane])
                lanes.change[lane] = lanes.change[lane] if lanes.change[lane] > change else change
                lanes.largest[lane] = lanes.largest[lane] if lanes.largest[lane] > size else size


@inner
def _load_units(system: System, direction: Complexes, lanes: _Lanes, lane: int) -> None:
    inverters, ports = system.inverters, system.ports
    for unit in range(lanes.by_unit.shape[1]):
        for link in range(inverters.first[unit], inverters.first[unit + 1]):
            port, gradient = inverters.port[link], lanes.by_unit[lane, unit] * direction[link]
            for slot, sign in ((ports.leaves_high[port], -1.0), (ports.leaves_low[port], 1.0)):
                lanes.values[slot, lane] += sign * gradient.real
                lanes.values[slot + 1, lane] += sign * gradient.imag


@inner
def _through_units(
    system: System, responses: _Responses, cases: _Cases, case: int, count: int, lanes: _Lanes, lane: int
) -> None:
    """Update the gradient by each inverter's voltage."""
    inverters, ports, values, t = system.inverters, system.ports, lanes.values, cases.interval[case]
    by_unit, wanted, moved = lanes.by_unit[lane], lanes.wanted[lane], lanes.moved[lane]
    found = expected = 0.0
    for unit in range(len(by_unit)):
        if responses.kva_per_pu[t, unit] > 0:
            new = cases.by_unit[case, unit]
            for link in range(inverters.first[unit], inverters.first[unit + 1]):
                high, low = ports.enters_high[inverters.port[link]], ports.enters_low[inverters.port[link]]
                new += responses.current[t, link].real * (values[high, lane] - values[low, lane])
                new -= responses.current[t, link].imag * (values[high + 1, lane] - values[low + 1, lane])
            weight = moved[unit] / responses.kva_per_pu[t, unit]
            found += weight * (wanted[unit] - new)
            expected += weight * moved[unit] * responses.gain[t, unit]
            wanted[unit] = new
    caution = caution_from(found, expected, count, lanes.step[lane])
    for unit in range(len(by_unit)):
        change = wanted[unit] - by_unit[unit]
        moved[unit] = change / (1 / lanes.step[lane] + caution * responses.gain[t, unit])
        by_unit[unit] += moved[unit]
        lanes.change[lane] = max(lanes.change[lane], abs(change))
        lanes.largest[lane] = max(lanes.largest[lane], abs(by_unit[unit]))
