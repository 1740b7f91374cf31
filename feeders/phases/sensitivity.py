"""Exact derivatives of an unbalanced AC solution with respect to active power, by the adjoint of its iteration.

For a real function ``L`` of the phasors, the gradient with respect to a phasor is ``∂L/∂re + j·∂L/∂im``.
"""

import numpy as np

from feeders.arrays import Complexes, Floats
from feeders.phases.chain import backward
from feeders.phases.load_models import just_inside, shares
from feeders.phases.points import Points, incidence
from feeders.phases.powerflow import RELAXATIONS, PhaseFlow
from feeders.phases.wires import Wires

TOLERANCE = 1e-10  # of the largest gradient


class Adjoint:
    """At one solution. An interval that has none is taken at no load."""

    def __init__(self, wires: Wires, points: Points, flow: PhaseFlow) -> None:
        self.wires, self.draws, ports = wires, points.draws[:, : len(points.names)], points.ports
        self.relaxation = flow.relaxation
        self.voltage = np.where(flow.converged, flow.voltage, wires.no_load[:, np.newaxis])
        self.ports = incidence(ports.high, ports.low, len(wires.node))
        rows = np.flatnonzero(flow.port_kw.any(axis=1) | flow.port_kvar.any(axis=1))
        self.loaded = self.ports[rows]
        u, p, q = self.loaded @ self.voltage, flow.port_kw[rows] * flow.converged, flow.port_kvar[rows] * flow.converged
        size, rated = np.abs(u), ports.rated_pu[rows, np.newaxis]
        share, slope = shares(ports.models[rows], just_inside(ports.models[rows], size / rated))
        # A port's current, conj(S / U), changes by `along`·dU + `mirrored`·conj(dU).
        self.along = (p * slope[0] - 1j * q * slope[1]) / (2 * size * rated)
        self.mirrored = (self.along * u - (p * share[0] - 1j * q * share[1]) / u.conj()) / u.conj()

    def per_kw(self, gradient: Complexes) -> Floats:
        """``dL/dp``, intervals × points, with the flow kept solved, from the gradient by node and interval."""
        pull, moving = np.zeros_like(self.along), np.ones(gradient.shape[1], bool)
        for _ in range(RELAXATIONS[self.relaxation.min(initial=1.0)]):
            by_node = self._through_network(gradient + self.loaded.T @ pull)
            if not moving.any():
                break
            drawn = self.loaded @ by_node
            change = (self.along.conj() * drawn + self.mirrored * drawn.conj() - pull) * moving
            pull += self.relaxation * change
            moving &= np.abs(change).max(axis=0, initial=0) > TOLERANCE * np.abs(pull).max(axis=0, initial=0)
        return np.ascontiguousarray((self.draws.T @ ((self.ports @ by_node) / (self.ports @ self.voltage)).real).T)

    def _through_network(self, gradient: Complexes) -> Complexes:
        """The gradient with respect to the current drawn from each node."""
        chain, enters, leaves = self.wires.impedance
        values = np.zeros((chain.size, gradient.shape[1]))
        values[leaves], values[leaves + 1] = -gradient.real, -gradient.imag
        backward(chain, values)
        return values[enters] + 1j * values[enters + 1]
