"""Inverters within the unbalanced power flow.

If each simply answered the last sweep's voltage, steep curves would swing ever wider. So each answers the voltage that
its own move will bring, were all the others to move alike: a proximal step. That is exact for one unit, but too
cautious where many pull apart or rest. A share of it is used, which each sweep measures from the last, as in Barzilai
and Borwein's method.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.compiled import inner
from feeders.controls.inverter_response import Inverters, inverters_of, respond
from feeders.controls.inverters import InverterUnit
from feeders.unbalanced.points import Point, Points, incidence, nominal_pu
from feeders.unbalanced.wires import Wires, voltages_from

LEAST_CAUTION = 1e-3
MOST_CAUTION = 5.0
PATIENCE = 20  # times the sweeps that a flow without inverters may take


class InverterPorts(NamedTuple):
    """Each unit has links to the ports that share its power."""

    curves: Inverters
    first: Ints  # by unit, its first link; then the count of links
    port: Ints  # by link, as are the next two
    share: Floats
    weight: Floats  # of the port's voltage in the unit's, which is in per unit of nominal
    pu_per_kw: Floats  # by unit: the most that its voltage rises if all units inject the same share of their rating
    pu_per_kvar: Floats

    def shares(self, ports: int) -> sparse.csc_array:
        """Ports × units."""
        return sparse.csc_array((self.share, self.port, self.first), (ports, len(self.first) - 1))


class InverterLanes(NamedTuple):
    """Working arrays: units × lanes, but for the last three."""

    output: Floats  # kW, kvar and their slopes, along a further first axis
    offered_kw: Floats
    vm_pu: Floats
    answered_pu: Floats  # the voltage to which the output belongs
    moved_kva: Floats  # in the last sweep; positive if that raises the voltage
    expected: Floats  # by lane: the sum of those moves times the rise that they would bring at most
    found: Floats  # and times the rise that they brought
    residual_pu: Floats


NO_INVERTERS = InverterPorts(inverters_of([]), np.zeros(1, np.int64), np.empty(0, np.int64), *np.empty((4, 0)))


def inverter_ports(
    wires: Wires, points: Points, units: Sequence[InverterUnit], placement: sparse.sparray | sparse.spmatrix
) -> InverterPorts:
    """``placement`` is `Points.columns` × units."""
    shares, curves, nodes = sparse.csc_array(points.draws @ placement), inverters_of(units), [*wires.node, ("", 0)]
    first, port = shares.indptr.astype(np.int64), shares.indices.astype(np.int64)
    high, low = points.ports.high[port], points.ports.low[port]
    ends = [(nodes[one], nodes[other]) for one, other in zip(high, low, strict=True)]
    weight = shares.data / nominal_pu(wires, [Point(one[0] or other[0], one[1], other[1]) for one, other in ends])
    across, unit = incidence(high, low, len(wires.node)), np.repeat(np.arange(len(units)), np.diff(first))
    no_load = across @ wires.no_load

    # Units on different phases move each other's voltages either way, so each set of phases is probed by itself.
    sector = np.rint(np.angle(no_load, deg=True) / 30).astype(int) % 6
    phases = np.unique(np.bincount(unit, 2**sector, len(units)), return_inverse=True)[1]
    kva = curves.kva * [bool(one.function.volt_var or one.function.volt_watt) for one in units]
    injected = np.zeros((len(port), phases.max(initial=0) + 1), complex)
    injected[np.arange(len(port)), phases[unit]] = shares.data * kva[unit] / no_load.conj()
    rise = across @ voltages_from(wires.impedance, across.T @ injected)
    rise = sparse.csr_array((weight * no_load.conj() / np.abs(no_load), np.arange(len(port)), first)) @ rise
    per_kva = np.divide(1, kva, out=np.zeros(len(kva)), where=kva > 0)
    per_kw, per_kvar = (np.abs(part).sum(axis=1) * per_kva for part in (rise.real, rise.imag))
    return InverterPorts(curves, first, port, shares.data.astype(float), weight, per_kw, per_kvar)


def inverter_lanes(inverters: InverterPorts, width: int) -> InverterLanes:
    units = len(inverters.first) - 1
    return InverterLanes(np.zeros((4, units, width)), *np.zeros((4, units, width)), *np.zeros((3, width)))


@inner
def switch_off(inverters: InverterPorts, offered_kw: Floats, lanes: InverterLanes, p: Floats, lane: int) -> None:
    """Start a lane with no output. ``p``, by port, counts what is on offer until now."""
    for unit in range(len(offered_kw)):
        lanes.offered_kw[unit, lane] = offered_kw[unit]
        lanes.vm_pu[unit, lane] = lanes.answered_pu[unit, lane] = lanes.moved_kva[unit, lane] = 0.0
        for part in range(4):
            lanes.output[part, unit, lane] = 0.0
        for link in range(inverters.first[unit], inverters.first[unit + 1]):
            p[inverters.port[link], lane] += inverters.share[link] * offered_kw[unit]


@inner
def caution_from(found: float, expected: float, sweeps: int, relaxation: float) -> float:
    """The multiple of its greatest effect on the voltages that the next move is taken to have.

    In the first sweeps the loads move the voltages most, so nothing can be measured. Units on different phases can
    chase each other in circles, which only short steps end.
    """
    if sweeps >= 200 or relaxation < 1:
        return MOST_CAUTION
    return max(found / expected, LEAST_CAUTION) if 2 <= sweeps < 100 and 0 < found < expected else 1.0


@inner
def measure(inverters: InverterPorts, u_re: Floats, u_im: Floats, lanes: InverterLanes, width: int) -> None:
    for lane in range(width):
        lanes.found[lane] = 0.0
    for unit in range(len(lanes.vm_pu)):
        vm_pu, moved_kva = lanes.vm_pu[unit], lanes.moved_kva[unit]
        for lane in range(width):
            lanes.found[lane] -= moved_kva[lane] * vm_pu[lane]
            vm_pu[lane] = 0.0
        for link in range(inverters.first[unit], inverters.first[unit + 1]):
            real, imaginary, weight = u_re[inverters.port[link]], u_im[inverters.port[link]], inverters.weight[link]
            for lane in range(width):
                vm_pu[lane] += weight * math.sqrt(real[lane] ** 2 + imaginary[lane] ** 2)
        for lane in range(width):
            lanes.found[lane] += moved_kva[lane] * vm_pu[lane]


@inner
def answer(inverters: InverterPorts, lanes: InverterLanes, caution: float, p: Floats, q: Floats, lane: int) -> None:
    """Move a lane's outputs, and with them the ports' consumption ``p`` and ``q``."""
    output = lanes.output
    expected = residual_pu = 0.0
    for unit in range(len(lanes.vm_pu)):
        per_kw, per_kvar, vm_pu = inverters.pu_per_kw[unit], inverters.pu_per_kvar[unit], lanes.vm_pu[unit, lane]
        last_kw, last_kvar = output[0, unit, lane], output[1, unit, lane]
        kw, kvar, kw_slope, kvar_slope = last_kw, last_kvar, output[2, unit, lane], output[3, unit, lane]
        # Newton's method for the voltage that is the measured one plus the move's effect; bisection if it strays.
        at_pu, low_pu, high_pu, rise_pu = lanes.answered_pu[unit, lane], -math.inf, math.inf, 0.0
        excess_pu = at_pu - vm_pu
        for _ in range(40):
            at_pu -= excess_pu / (1 + caution * max(-per_kw * kw_slope - per_kvar * kvar_slope, 0.0))
            if not low_pu < at_pu < high_pu:
                at_pu = (low_pu + high_pu) / 2
            kw, kvar, kw_slope, kvar_slope = respond(inverters.curves, unit, lanes.offered_kw[unit, lane], at_pu)
            rise_pu = per_kw * (kw - last_kw) + per_kvar * (kvar - last_kvar)
            excess_pu = at_pu - vm_pu - caution * rise_pu
            if not abs(excess_pu) > 1e-3 * abs(at_pu - vm_pu) + 1e-13:
                break
            low_pu, high_pu = (low_pu, at_pu) if excess_pu > 0 else (at_pu, high_pu)
        output[0, unit, lane], output[1, unit, lane] = kw, kvar
        output[2, unit, lane], output[3, unit, lane] = kw_slope, kvar_slope
        moved_kva = math.copysign(abs(kw - last_kw) + abs(kvar - last_kvar), rise_pu)
        lanes.answered_pu[unit, lane], lanes.moved_kva[unit, lane] = at_pu, moved_kva
        expected, residual_pu = expected + moved_kva * rise_pu, max(residual_pu, abs(at_pu - vm_pu))
        for link in range(inverters.first[unit], inverters.first[unit + 1]):
            p[inverters.port[link], lane] -= inverters.share[link] * (kw - last_kw)
            q[inverters.port[link], lane] -= inverters.share[link] * (kvar - last_kvar)
    lanes.expected[lane], lanes.residual_pu[lane] = expected, residual_pu
