"""A feeder's controls in terms of its nodes and ports: what they change, and what they measure.

A tap scales its terminal's conductors on both sides of its element's admittance matrix, ``Y = D·Y₀·D``.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.controls.discrete import Controls
from feeders.controls.inverters import InverterUnit
from feeders.controls.rules import Rules, Sensors, rules_of
from feeders.errors import InputError
from feeders.unbalanced.circuit import Circuit, Element, phase_name
from feeders.unbalanced.inverter_ports import NO_INVERTERS, InverterPorts, inverter_ports
from feeders.unbalanced.points import Points
from feeders.unbalanced.refactoring import NO_TERMS, Factors, Terms, factors_of, fixed_factors
from feeders.unbalanced.wires import Wires, conductors_of

_Term = tuple[int, int, complex, int, int]


class Meters(NamedTuple):
    """What `Sensors` lists, from the nodes' voltages: its volts, its amperes, then both for each power's conductors."""

    readings: Terms
    volts: int  # how many there are
    amps: int
    powers: int
    power: Ints  # by conductor, whose volts and amperes follow each other: the power to which it adds


class Discrete(NamedTuple):
    rules: Rules
    meters: Meters
    base_state: Floats


class Controlled(NamedTuple):
    """All that the power flow needs of a feeder's controls."""

    factors: Factors
    inverters: InverterPorts = NO_INVERTERS
    discrete: Discrete | None = None
    admittance_change: Terms = NO_TERMS  # by node
    current_change: Terms = NO_TERMS  # by rated conductor

    def scales(self, state: Floats | None, intervals: int) -> Floats:
        """Intervals × controls, then a column of ones. A state without columns is that of the base solution."""
        if self.discrete is None:
            return np.ones((intervals, 1))
        base, regulators = self.discrete.base_state, len(self.discrete.rules.regulators)
        state, controls = state if state is not None and state.shape[1] else base[np.newaxis], len(base) - regulators
        scales = np.ones((intervals, controls + 1))
        scales[:, :regulators] = base[:regulators] / state[:, :regulators]
        scales[:, regulators:controls] = (state - base)[:, regulators:controls]
        return scales


def controlled_of(
    circuit: Circuit,
    wires: Wires,
    points: Points,
    controls: Controls,
    units: Sequence[InverterUnit] = (),
    placement: sparse.sparray | sparse.spmatrix | None = None,
) -> Controlled:
    """``placement`` is `Points.columns` × inverter units."""
    inverters = NO_INVERTERS if placement is None or not units else inverter_ports(wires, points, units, placement)
    if not controls.regulators and not controls.capacitors:
        return Controlled(fixed_factors(wires.impedance), inverters)
    network, rated = _Network(circuit, wires, controls), {name: k for k, name in enumerate(wires.conductors.names)}
    by_node, by_rated = list[_Term](), list[_Term]()
    for element in network.changing():
        ends = conductors_of(element)
        for conductor, column, amps, one, other in network.changes(element):
            if (node := wires.node.get(ends[conductor])) is not None:
                term = column, amps * network.node_kv[node], one, other
                by_node.append((node, *term))
                name = f"{element.name}.{phase_name(ends[conductor][1])}"
                if conductor < element.rated_conductors and name in rated:
                    by_rated.append((rated[name], *term))
    change, (rules, sensors) = Terms.of(by_node), rules_of(controls)
    factors = factors_of(wires.admittance, wires.no_load, change) if by_node else fixed_factors(wires.impedance)
    discrete = Discrete(rules, network.meters(sensors), controls.base_state())
    return Controlled(factors, inverters, discrete, change, Terms.of(by_rated))


class _Network:
    """Terms that give volts and amperes from the nodes' voltages in per unit."""

    def __init__(self, circuit: Circuit, wires: Wires, controls: Controls) -> None:
        self.node, self.controls = wires.node, controls
        self.node_kv = np.array([circuit.vn_kv[bus] for bus, _ in wires.node]) / np.sqrt(3)
        self.elements = {one.name: one for one in (*circuit.elements, *(one.impedance for one in circuit.sources))}

    def changing(self) -> list[Element]:
        regulators, capacitors = self.controls.regulators, self.controls.capacitors
        names = dict.fromkeys([*(one.branch for one in regulators), *(one.capacitor for one in capacitors)])
        return [self._element(name) for name in names]

    def changes(self, element: Element) -> Iterator[_Term]:
        """Of the current into each conductor, from the base solution's."""
        tap = self._taps(element)
        for conductor, other, column, amps in self._currents(element, element.admittance):
            if max(tap[conductor], tap[other]) >= 0:
                yield conductor, column, amps, tap[conductor], tap[other]
                yield conductor, column, -amps, -1, -1
        for control, capacitor in enumerate(self.controls.capacitors, len(self.controls.regulators)):
            if capacitor.capacitor == element.name and capacitor.step_admittance is not None:
                for conductor, _, column, amps in self._currents(element, capacitor.step_admittance):
                    yield conductor, column, amps, control, -1

    def meters(self, sensors: Sensors) -> Meters:
        readings = [self._volts(bus, high, 1.0) + self._volts(bus, low, -1.0) for bus, high, low in sensors.volts]
        readings += [self._amps(*sensor) for sensor in sensors.amps]
        power = []
        for place, (branch, bus) in enumerate(sensors.kva):
            for number in sorted({number for at, number in conductors_of(self._element(branch)) if at == bus}):
                readings += [self._volts(bus, number, 1.0), self._amps(branch, bus, number)]
                power.append(place)
        terms = Terms.of([(row, *term) for row, reading in enumerate(readings) for term in reading])
        return Meters(terms, len(sensors.volts), len(sensors.amps), len(sensors.kva), np.array(power, np.int64))

    def _element(self, name: str) -> Element:
        if name not in self.elements:
            raise InputError(f"A control names {name}, which is no line, transformer or capacitor in service.")
        return self.elements[name]

    def _taps(self, element: Element) -> list[int]:
        """By conductor: its regulator, or −1."""
        ends, regulators = conductors_of(element), self.controls.regulators
        tap = [-1] * len(ends)
        for control, one in enumerate(regulators):
            for conductor, (bus, number) in enumerate(ends if one.branch == element.name else ()):
                if bus == one.bus and (bus, number) in self.node and number in (one.phases or (number,)):
                    if tap[conductor] >= 0:
                        both = f"{regulators[tap[conductor]].name} and {one.name}"
                        raise InputError(f"Regulators {both} move the same taps of {element.name}. Keep one of them.")
                    tap[conductor] = control
        return tap

    def _currents(self, element: Element, siemens: np.ndarray) -> Iterator[tuple[int, int, int, complex]]:
        """A conductor, another, that one's node, and the first one's amperes for each per unit there."""
        ends = conductors_of(element)
        for conductor, other in zip(*np.nonzero(siemens), strict=True):
            if (column := self.node.get(ends[other])) is not None:
                yield conductor, other, column, 1e3 * self.node_kv[column] * siemens[conductor, other]

    def _volts(self, bus: str, number: int, sign: float) -> list[tuple[int, complex, int, int]]:
        node = self.node.get((bus, number))
        return [] if node is None else [(node, sign * 1e3 * self.node_kv[node], -1, -1)]

    def _amps(self, branch: str, bus: str, number: int) -> list[tuple[int, complex, int, int]]:
        element = self._element(branch)
        ends, currents = conductors_of(element), self._currents(element, element.admittance)
        terms = [
            *((conductor, column, amps, -1, -1) for conductor, _, column, amps in currents),
            *self.changes(element),
        ]
        return [term[1:] for term in terms if ends[term[0]] == (bus, number)]
