"""Exact derivatives of an unbalanced AC solution with respect to active power, by the adjoint of its iteration.

For a real function ``L`` of the phasors, the gradient with respect to a phasor is ``∂L/∂re + j·∂L/∂im``. Each sweep
takes the gradient by node voltage back through the network to the currents drawn, and from each port's current back to
its own voltage.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Complexes, Floats, Ints
from feeders.compiled import inner, kernel
from feeders.unbalanced.load_models import just_inside, shares
from feeders.unbalanced.points import Points, incidence
from feeders.unbalanced.powerflow import RELAXATIONS, LoadedPorts, PhaseFlow, loaded_ports
from feeders.unbalanced.triangular import LANES, Triangular, add_up_transposed
from feeders.unbalanced.wires import Wires

TOLERANCE = 1e-9  # of the largest gradient


class _Linearised(NamedTuple):
    """Loaded ports × intervals. A port's current, ``conj(S / U)``, changes by ``along·dU + mirrored·conj(dU)``."""

    along: Complexes
    mirrored: Complexes
    relaxation: Floats  # by interval


class _Lanes(NamedTuple):
    """Working arrays, with a lane for each case under way."""

    given: Floats  # by slot: the gradient of L itself
    values: Floats
    slopes: Floats  # loaded ports × 4: the real 2 × 2 matrix from the gradient by current to that by voltage
    by_voltage: Floats  # loaded ports × 2
    change: Floats
    largest: Floats
    step: Floats  # the relaxation until the lane is frozen, then 0


class Adjoint:
    """At one solution for each interval. An interval that has none is taken at no load."""

    def __init__(self, wires: Wires, points: Points, flow: PhaseFlow) -> None:
        self.wires, self.draws, ports = wires, points.draws[:, : len(points.names)], points.ports
        self.ports = incidence(ports.high, ports.low, len(wires.node))
        self.port_voltage = self.ports @ np.where(flow.converged, flow.voltage, wires.no_load[:, np.newaxis])
        rows = np.flatnonzero(flow.port_kw.any(axis=1) | flow.port_kvar.any(axis=1))
        self.loaded, u = loaded_ports(wires, ports, rows), self.port_voltage[rows]
        p, q = flow.port_kw[rows] * flow.converged, flow.port_kvar[rows] * flow.converged
        along, current = np.zeros_like(u), (p - 1j * q) / u.conj()
        if len(varying := np.flatnonzero(~ports.is_constant[rows])):
            p, q, models = p[varying], q[varying], ports.models[rows[varying]]
            size, rated = np.abs(u[varying]), ports.rated_pu[rows[varying], np.newaxis]
            share, slope = shares(models, just_inside(models, size / rated))
            along[varying] = (p * slope[0] - 1j * q * slope[1]) / (2 * size * rated)
            current[varying] = (p * share[0] - 1j * q * share[1]) / u[varying].conj()
        mirrored = np.ascontiguousarray((along * u - current) / u.conj())
        self.linearised = _Linearised(np.ascontiguousarray(along), mirrored, flow.relaxation)

    def per_kw(self, gradient: Complexes, interval: Ints | None = None, tolerance: float = TOLERANCE) -> Floats:
        """``dL/dp`` with the flow kept solved, as cases × points, from the gradient by node and case.

        ``interval`` says at which solution each case is taken. By default there is one case for each.
        """
        triangular, enters, leaves = self.wires.impedance
        interval = np.arange(gradient.shape[1]) if interval is None else np.ascontiguousarray(interval, np.int64)
        width, ports = min(LANES, len(interval)), len(self.loaded.row)
        lanes = _Lanes(
            np.zeros((triangular.size + 4, width)),
            np.zeros((triangular.size + 4, width)),
            np.empty((ports, 4, width)),
            np.empty((ports, 2, width)),
            *np.empty((3, width)),
        )
        by_node = np.array(gradient, complex, order="C")
        sweeps = RELAXATIONS[self.linearised.relaxation.min(initial=1.0)]
        _solve(triangular, enters, leaves, self.loaded, self.linearised, interval, tolerance, sweeps, lanes, by_node)
        by_port = ((self.ports @ by_node) / self.port_voltage[:, interval]).real
        return np.ascontiguousarray((self.draws.T @ by_port).T)


@kernel("the three-phase sensitivities")
def _solve(
    triangular: Triangular,
    enters: Ints,
    leaves: Ints,
    ports: LoadedPorts,
    linearised: _Linearised,
    interval: Ints,
    tolerance: float,
    most_sweeps: int,
    lanes: _Lanes,
    by_node: Complexes,
) -> None:
    """Replace the gradient by node voltage with that by the current drawn from each node. Lanes freeze one by one."""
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
            for port in range(len(ports.row)):
                a, m = linearised.along[port, t], linearised.mirrored[port, t]
                lanes.slopes[port, 0, lane], lanes.slopes[port, 1, lane] = a.real + m.real, a.imag + m.imag
                lanes.slopes[port, 2, lane], lanes.slopes[port, 3, lane] = m.imag - a.imag, a.real - m.real
                lanes.by_voltage[port, 0, lane] = lanes.by_voltage[port, 1, lane] = 0.0
        moving = 1
        for _ in range(most_sweeps):
            _load_slots(ports, lanes)
            add_up_transposed(triangular, lanes.values)
            if not moving:
                break
            moving = _through_ports(ports, lanes, tolerance)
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
def _through_ports(ports: LoadedPorts, lanes: _Lanes, tolerance: float) -> int:
    """Update the gradient by port voltage, and return how many lanes have not settled."""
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
    moving = 0
    for lane in range(width):
        lanes.step[lane] *= lanes.change[lane] > tolerance * lanes.largest[lane]
        moving += lanes.step[lane] > 0
    return moving
