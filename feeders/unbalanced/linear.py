"""The unbalanced flow equations to first order around no load. On a balanced feeder that is LinDistFlow.

A port draws the current ``conj(S / U₀)``, which moves a squared voltage by ``2·Re(conj(U₀)·ΔU)`` and a conductor's
power by ``V₀·conj(ΔI)``. Neither depends on the source's voltage.

Taps and capacitors move the values at no load. The slopes stay those of the base solution.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Complexes, Floats, Ints
from feeders.unbalanced.controlled import Controlled
from feeders.unbalanced.points import Points, incidence
from feeders.unbalanced.powerflow import magnitudes, phase_flow
from feeders.unbalanced.triangular import Triangular, as_real, forward
from feeders.unbalanced.wires import Wires


class LinearModel(NamedTuple):
    """Power goes into the slots of the triangular factors, and quantities are read from them after substitution."""

    triangular: Triangular
    by_kw: sparse.csr_array  # slots × columns
    by_kvar: sparse.csr_array
    drop: sparse.csr_array  # points × slots: the fall in squared voltage
    flow_kw: sparse.csr_array  # rated conductors × slots
    flow_kvar: sparse.csr_array
    no_load_squared: Floats  # by point, for a source at 1 pu; or intervals × points
    no_load_kva: Complexes  # by rated conductor

    def slots(self, p_kw: Floats, q_kvar: Floats | None = None) -> Floats:
        """Slots × intervals, from intervals × columns."""
        values = self.by_kw @ p_kw.T
        if q_kvar is not None:
            values += self.by_kvar @ q_kvar.T
        return forward(self.triangular, values)

    def v_squared(self, slots: Floats, v_slack_pu: Floats) -> Floats:
        return v_slack_pu[:, np.newaxis] ** 2 * self.no_load_squared - (self.drop @ slots).T

    def flows(self, slots: Floats, v_slack_pu: Floats) -> tuple[Floats, Floats]:
        shunts = v_slack_pu[:, np.newaxis] ** 2 * self.no_load_kva
        return shunts.real + (self.flow_kw @ slots).T, shunts.imag + (self.flow_kvar @ slots).T


def linear_model(wires: Wires, points: Points) -> LinearModel:
    impedance, conductors, no_load = wires.impedance, wires.conductors, wires.no_load
    enters, leaves = (picking(slots, impedance.triangular.size) for slots in (impedance.enters, impedance.leaves))
    ports = incidence(points.ports.high, points.ports.low, len(no_load))
    injects = enters.T @ as_real(-ports.T @ sparse.diags_array(1 / (ports @ no_load).conj()) @ points.draws)
    at_points, at_conductors = points.across @ no_load, no_load[conductors.node]
    drop = as_real(sparse.diags_array(-2 * at_points.conj()) @ points.across)[::2] @ leaves
    flow = as_real(sparse.diags_array(at_conductors.conj()) @ conductors.current) @ leaves  # the power's conjugate
    by_kw, by_kvar, drop, flow_kw, flow_kvar = (
        sparse.csr_array(part) for part in (injects[:, ::2], -injects[:, 1::2], drop, flow[::2], -flow[1::2])
    )
    no_load_kva = at_conductors * (conductors.current @ no_load).conj()
    return LinearModel(
        impedance.triangular, by_kw, by_kvar, drop, flow_kw, flow_kvar, np.abs(at_points) ** 2, no_load_kva
    )


def in_state(model: LinearModel, wires: Wires, points: Points, controlled: Controlled, state: Floats) -> LinearModel:
    """The model for each row of a control state."""
    if not state.size:
        return model
    is_new = np.append(True, (state[1:] != state[:-1]).any(axis=1))
    distinct, place = state[is_new], np.cumsum(is_new) - 1
    nothing = np.zeros((len(distinct), len(points.columns)))
    flow = phase_flow(wires, points, nothing, nothing, np.ones(len(distinct)), controlled, distinct)
    squared, kva = (
        magnitudes(points.across @ flow.voltage) ** 2,
        flow.voltage[wires.conductors.node] * flow.current.conj(),
    )
    return model._replace(no_load_squared=squared[place], no_load_kva=kva.T[place])


def picking(slots: Ints, size: int) -> sparse.csr_array:
    """Interleaved real and imaginary parts, from the slots of the triangular factors."""
    columns = (slots[:, np.newaxis] + np.arange(2)).ravel()
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)), (len(columns), size))
