"""Newton's method for one interval of a tree whose loads follow their voltage.

Plain sweeps diverge where a steep inverter curve meets a weak feeder. Here each step is an elimination from the leaves
to the slack, which takes linear time too. A current changes with its voltage as ``dI = a·dV + b·conj(dV)``.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.arrays import Complexes, Floats, Ints
from feeders.balanced.powerflow import TOLERANCE_PU
from feeders.balanced.tree import Tree
from feeders.compiled import called, inner
from feeders.controls.inverter_response import Inverters, respond

MAX_STEPS = 200  # about four are usual; steps that cross the corners of many steep curves are short
MAX_HALVINGS = 10  # a step that is this short is taken anyway, to get past a corner


class Demand(NamedTuple):
    """What is drawn in one interval."""

    p_kw: Floats  # by bus, less all that is on offer
    q_kvar: Floats
    inverters: Inverters
    bus: Ints  # by inverter
    offered_kw: Floats


class Work(NamedTuple):
    """Working arrays by bus."""

    voltage: Complexes
    current: Complexes  # in the series impedance that feeds the bus; at the slack, all that it supplies
    a: Complexes
    b: Complexes
    added_current: Complexes  # the two sources of `solve_linear`
    added_voltage: Complexes
    change: Complexes  # and its solution
    inverse_a: Complexes
    inverse_b: Complexes
    start: Complexes


def work_for(tree: Tree) -> Work:
    return Work(*np.zeros((len(Work._fields), len(tree.parent)), complex))


@called
def solve(tree: Tree, demand: Demand, v_slack_pu: float, work: Work) -> bool:
    """Whether it converged. It always starts at no load, so that no result depends on an earlier one."""
    voltage, buses = work.voltage, len(tree.parent)
    voltage[0] = v_slack_pu
    for bus in range(1, buses):
        voltage[bus] = voltage[tree.parent[bus]] * (1 / tree.ratio[bus])
    error = _mismatch(tree, demand, work)
    for _ in range(MAX_STEPS):
        if not math.isfinite(error):
            return False
        is_stable, largest = solve_linear(tree, work), 0.0
        for bus in range(buses):
            work.start[bus], largest = voltage[bus], max(largest, squared(work.change[bus]))
        before, share = error, 1.0
        for _ in range(MAX_HALVINGS + 1):
            for bus in range(buses):
                voltage[bus] = work.start[bus] + share * work.change[bus]
            error = _mismatch(tree, demand, work)
            if largest < TOLERANCE_PU**2:
                return is_stable and math.isfinite(error)
            if error < before * (1 - share / 2):
                break
            share /= 2
    return False


@called
def _mismatch(tree: Tree, demand: Demand, work: Work) -> float:
    """The sum of squares of what a sweep would move each voltage by. It also poses Newton's step."""
    draw(tree, demand, work)
    for bus in range(len(tree.parent) - 1, 0, -1):
        work.current[tree.parent[bus]] += work.current[bus] * (1 / tree.ratio[bus])
    moved, error = work.inverse_a, 0.0  # free until the next elimination
    moved[0] = 0
    for bus in range(1, len(tree.parent)):
        parent, step = tree.parent[bus], 1 / tree.ratio[bus]
        drop = complex(tree.r_pu[bus], tree.x_pu[bus]) * work.current[bus]
        work.added_current[bus], work.added_voltage[bus] = 0, work.voltage[parent] * step - drop - work.voltage[bus]
        moved[bus] = moved[parent] * step + work.added_voltage[bus]
        error += squared(moved[bus])
    return error


@called
def draw(tree: Tree, demand: Demand, work: Work) -> None:
    """Set the current that each bus itself draws at its voltage, and that current's ``a`` and ``b``."""
    for bus in range(len(tree.parent)):
        voltage, shunt = work.voltage[bus], complex(tree.g_bus_pu[bus], tree.b_bus_pu[bus])
        per_voltage = voltage * (1 / squared(voltage))  # 1 / conj(V)
        current = complex(demand.p_kw[bus], -demand.q_kvar[bus]) * per_voltage
        work.current[bus], work.a[bus], work.b[bus] = current + shunt * voltage, shunt, -current * per_voltage
    for unit in range(len(demand.offered_kw)):
        bus, offered_kw = demand.bus[unit], demand.offered_kw[unit]
        vm_pu = math.sqrt(squared(work.voltage[bus]))
        kw, kvar, kw_slope, kvar_slope = respond(demand.inverters, unit, offered_kw, vm_pu)
        per_voltage = work.voltage[bus] * (1 / (vm_pu * vm_pu))
        current, slope = complex(offered_kw - kw, kvar) * per_voltage, complex(-kw_slope, kvar_slope) * (0.5 / vm_pu)
        work.current[bus] += current
        work.a[bus] += slope
        work.b[bus] += (slope * work.voltage[bus] - current) * per_voltage


@called
def solve_linear(tree: Tree, work: Work) -> bool:
    """Set ``change`` to the voltages of the linearised tree, with the slack's at 0. It uses up all other inputs.

    Each bus draws ``added_current`` more, and its branch raises it by ``added_voltage``. Returns whether every pivot is
    positive, as on the upper half of the nose curve.
    """
    is_stable = True
    for bus in range(len(tree.parent) - 1, 0, -1):
        parent, step, z = tree.parent[bus], 1 / tree.ratio[bus], complex(tree.r_pu[bus], tree.x_pu[bus])
        a, b = work.a[bus], work.b[bus]
        pivot = squared(1 + z * a) - squared(z * b)
        is_stable = is_stable and pivot > 0
        inverse_a, inverse_b = (1 + z * a).conjugate() * (1 / pivot), -z * b * (1 / pivot)
        seen_a, seen_b = a * inverse_a + b * inverse_b.conjugate(), a * inverse_b + b * inverse_a.conjugate()
        source = work.added_voltage[bus] - z * work.added_current[bus]
        work.inverse_a[bus], work.inverse_b[bus], work.added_voltage[bus] = inverse_a, inverse_b, source
        work.a[parent] += seen_a * (step * step)
        work.b[parent] += seen_b * (step * step)
        work.added_current[parent] += (seen_a * source + seen_b * source.conjugate() + work.added_current[bus]) * step
    work.change[0] = 0
    for bus in range(1, len(tree.parent)):
        source = work.change[tree.parent[bus]] * (1 / tree.ratio[bus]) + work.added_voltage[bus]
        work.change[bus] = work.inverse_a[bus] * source + work.inverse_b[bus] * source.conjugate()
    return is_stable


@inner
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
