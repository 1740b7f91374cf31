"""Exact derivatives of an AC solution with respect to active power, by running the sweeps backwards.

For a real function ``L`` of the phasors, the gradient with respect to a phasor is ``∂L/∂re + j·∂L/∂im``. The functions
that give gradients also take a tree whose fields have a row for each interval.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Complexes, Floats
from feeders.balanced.powerflow import MAX_SWEEPS, Phasors
from feeders.balanced.tree import Tree
from feeders.compiled import kernel

TOLERANCE = 1e-11  # of the largest gradient


class BranchCurrents(NamedTuple):
    """At the more loaded end of some branches, in kVA at nominal voltage: intervals × branches."""

    branches: np.ndarray  # by the bus that each feeds
    at_from: np.ndarray
    current: Complexes  # away from the slack
    active: Floats  # its part in phase with the voltage there
    reactive: Floats
    rating_kva: Floats  # at that end


def branch_currents(tree: Tree, phasors: Phasors, branches: np.ndarray) -> BranchCurrents:
    step, series = 1 / tree.ratio[..., branches], phasors.current[:, branches]
    v_from, v_to = phasors.voltage[:, tree.parent[branches]], phasors.voltage[:, branches]
    i_from = step * (series + (tree.g_from_pu + 1j * tree.b_from_pu)[..., branches] * step * v_from)
    i_to = series - (tree.g_to_pu + 1j * tree.b_to_pu)[..., branches] * v_to
    most_from, most_to = tree.max_from_kva[branches], tree.max_to_kva[branches]
    at_from = np.abs(i_from) / most_from > np.abs(i_to) / most_to * (1 + 1e-12)
    current, voltage = np.where(at_from, i_from, i_to), np.where(at_from, v_from, v_to)
    along = current * np.conj(voltage) / np.abs(voltage)
    return BranchCurrents(branches, at_from, current, along.real, along.imag, np.where(at_from, most_from, most_to))


def loss_gradient(tree: Tree, phasors: Phasors) -> Phasors:
    """Of the branches' series and shunt losses."""
    behind_ratio, lossy = np.zeros(tree.ratio.shape), np.flatnonzero(np.atleast_2d(tree.g_from_pu)[:1].any(axis=0))
    np.add.at(behind_ratio.T, tree.parent[lossy], (tree.g_from_pu[..., lossy] / tree.ratio[..., lossy] ** 2).T)
    return Phasors(2 * (tree.g_to_pu + behind_ratio) * phasors.voltage, 2 * tree.r_pu * phasors.current)


def voltage_gradient(phasors: Phasors, weight: Floats) -> Phasors:
    """Of ``Σ weight · |V|²``."""
    return Phasors(2 * weight * phasors.voltage, np.zeros_like(phasors.current))


def current_gradient(tree: Tree, currents: BranchCurrents, weight: Floats) -> Phasors:
    """Of ``Σ weight · |I|²`` over the branches of ``currents``."""
    branches, pull = currents.branches, 2 * weight * currents.current
    step, from_pull = 1 / tree.ratio[..., branches], pull * currents.at_from
    voltage, current = np.zeros((2, len(pull), len(tree.parent)), dtype=complex)
    current[:, branches] = np.where(currents.at_from, step * pull, pull)
    voltage[:, branches] = -(tree.g_to_pu - 1j * tree.b_to_pu)[..., branches] * (pull - from_pull)
    if tree.g_from_pu.any() or tree.b_from_pu.any():
        np.add.at(
            voltage.T,
            tree.parent[branches],
            ((tree.g_from_pu - 1j * tree.b_from_pu)[..., branches] * step**2 * from_pull).T,
        )
    return Phasors(voltage, current)


def per_kw(tree: Tree, p_kw: Floats, q_kvar: Floats, phasors: Phasors, gradient: Phasors) -> Floats:
    """``dL/dp`` by bus, with the power flow kept solved, for the ``L`` that has this gradient."""
    derivative = np.empty(p_kw.shape)
    power, scratch = np.ascontiguousarray(p_kw + 1j * q_kvar), np.empty((3, len(tree.parent)), dtype=complex)
    gradient = Phasors(*(np.ascontiguousarray(part) for part in gradient))
    _adjoint_sweeps(tree, power, np.ascontiguousarray(phasors.voltage), gradient, scratch, derivative)
    return derivative


@kernel("the AC sensitivities")
def _adjoint_sweeps(
    tree: Tree, power: Complexes, voltage: Complexes, gradient: Phasors, scratch: Complexes, derivative: Floats
) -> None:
    """``drawn`` is the gradient with respect to the current that each bus draws, ``conj(S / V) + Y·V``."""
    drawn, pulled, bend, buses = scratch[0], scratch[1], scratch[2], len(tree.parent)
    for t in range(len(power)):
        for bus in range(buses):
            per_voltage = voltage[t, bus] * (1 / (voltage[t, bus].real ** 2 + voltage[t, bus].imag ** 2))
            drawn[bus], bend[bus] = 0, -power[t, bus].conjugate() * per_voltage * per_voltage
        for _ in range(MAX_SWEEPS):
            for bus in range(buses):
                shunt = complex(tree.g_bus_pu[bus], -tree.b_bus_pu[bus])
                pulled[bus] = gradient.voltage[t, bus] + shunt * drawn[bus] + bend[bus] * drawn[bus].conjugate()
            for bus in range(buses - 1, 0, -1):
                pulled[tree.parent[bus]] += pulled[bus] * (1 / tree.ratio[bus])
            change = largest = 0.0
            for bus in range(1, buses):
                own = gradient.current[t, bus] - complex(tree.r_pu[bus], -tree.x_pu[bus]) * pulled[bus]
                new = own + drawn[tree.parent[bus]] * (1 / tree.ratio[bus])
                change = max(change, abs(new.real - drawn[bus].real) + abs(new.imag - drawn[bus].imag))
                drawn[bus], largest = new, max(largest, abs(new.real) + abs(new.imag))
            if change <= TOLERANCE * largest:
                break
        for bus in range(buses):
            v = voltage[t, bus]
            derivative[t, bus] = (drawn[bus].real * v.real + drawn[bus].imag * v.imag) / (v.real**2 + v.imag**2)
