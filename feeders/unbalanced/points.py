"""Where on an unbalanced feeder voltages are read and power is drawn.

A point is a phase of a bus (``671.a``) or a pair of its conductors (``671.ab``). Power flows through ports, which are
pairs of nodes. Tables of load have a column for each point, then for each bus with its phases in equal parts, and then
for each of the model's own devices.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError
from feeders.unbalanced.circuit import GROUND, Device, phase_name
from feeders.unbalanced.load_models import CONSTANT_POWER
from feeders.unbalanced.wires import Wires

_PAIRS = ((1, 2), (2, 3), (3, 1))
_TERM = re.compile(r"[abc]{1,3}|[abc]n")


class Point(NamedTuple):
    bus: str
    high: int
    low: int = GROUND

    @property
    def phase(self) -> str:
        return phase_name(self.high) + ("" if self.low == GROUND else "n" if self.low > 3 else phase_name(self.low))


class Ports(NamedTuple):
    high: Ints  # by node; −1 for ground
    low: Ints
    rated_pu: Floats
    models: Floats  # ports × active and reactive × the fields of a `Response`
    is_constant: Bools


class Points(NamedTuple):
    described: list[Point]
    names: pd.Index
    bus: Ints
    columns: pd.Index
    across: sparse.csr_array  # voltages, in per unit of their nominal, from the nodes'
    is_service: Bools  # whether customers see this voltage, so that limits apply to it
    upstream: Ints  # the like point of the bus above, or else the point itself
    ports: Ports
    draws: sparse.csr_array  # the ports' power from the columns'
    triples: Ints  # the nodes of each bus that has all three phases, in their order of rotation
    three_phase_buses: pd.Index


def service_points(wires: Wires, bus: str, is_grounded: bool) -> list[Point]:
    """Customers connect between a phase and the neutral or ground, and without those between phases."""
    phases = wires.live_phases(bus)
    if (is_grounded or bus in wires.neutral) and (high_leg := wires.high_leg(bus)):
        phases.remove(high_leg)
    if bus in wires.neutral:
        return [Point(bus, phase, wires.neutral[bus]) for phase in phases]
    if is_grounded or len(phases) < 2:
        return [Point(bus, phase) for phase in phases]
    return [Point(bus, *pair) for pair in _PAIRS if set(pair) <= set(phases)]


def connected_at(wires: Wires, bus: str, is_grounded: bool, phase: str) -> list[Point]:
    """The points that share a connection's power equally: ``a``, ``ab``, ``abc``, ``a+b``, or blank for all."""
    services, live = service_points(wires, bus, is_grounded), wires.live_phases(bus)
    text = re.sub(r"\.0$|[\s.,\-]|l(?=[123])", "", phase.casefold()).translate(str.maketrans("123", "abc"))
    terms = text.split("+") if text else []
    if not all(_TERM.fullmatch(term) and len(set(term)) == len(term) for term in terms):
        raise InputError(f"'{phase}' is no phase. Write a, b or c; a pair such as ab; or abc or nothing for all")
    numbers = [["abc".index(letter) + 1 for letter in term.removesuffix("n")] for term in terms]
    if not live or not {number for term in numbers for number in term} <= set(live):
        raise InputError(f"bus {bus} has phase {', '.join(map(phase_name, live)) or 'none'}, not '{phase}'")
    points = [] if terms else services
    for term in numbers:
        if len(term) == 2:
            points += [Point(bus, *pair) for pair in _PAIRS if set(pair) == set(term)]
        elif len(term) == 1 and services[0].low in live:
            raise InputError(f"bus {bus} has no neutral or ground. Connect to a pair such as ab, or to abc")
        elif (high_leg := wires.high_leg(bus)) in term and services[0].low not in live:
            if len(term) == 1:
                raise InputError(f"phase {phase_name(high_leg or 0)} of bus {bus} is a high leg. Connect to a pair")
            points += [Point(bus, *pair) for pair in _PAIRS]
        else:
            points += [point for point in services if point.high in term]
    return points


def points_of(wires: Wires, devices: Sequence[Device], wanted: Iterable[Point] = ()) -> Points:
    """Every live phase, the pairs between which customers connect where they are not phases, and the ``wanted``."""
    more: dict[str, set[Point]] = {}
    for point in wanted:
        more.setdefault(point.bus, set()).add(point)
    described, is_service, shared, whole = [], [], [], []
    for name, is_grounded in zip(wires.buses, wires.grounded, strict=True):
        services = service_points(wires, name, is_grounded)
        whole.append(services)
        listed = {*(services if name != wires.buses[0] else ()), *more.get(name, ())}
        phases = [Point(name, phase) for phase in wires.live_phases(name)]
        for point in [*phases, *sorted(listed.difference(phases))]:
            described.append(point)
            is_service.append(point in services and name != wires.buses[0])
            # Power at a phase that customers cannot reach by itself goes through the services on it.
            through = [one for one in services if point.high in one[1:]]
            shared.append(through if through and point.low == GROUND else [point])

    names = pd.Index([f"{point.bus}.{point.phase}" for point in described], dtype=object, name="bus")
    place, above = {point: k for k, point in enumerate(described)}, dict(zip(wires.buses, wires.parent, strict=True))
    upstream = [place.get(point._replace(bus=wires.buses[max(above[point.bus], 0)]), k) for point, k in place.items()]
    bus = pd.Index(wires.buses).get_indexer([point.bus for point in described])
    ports, draws = _ports(wires, shared + whole, devices)
    return Points(
        described,
        names,
        bus,
        pd.Index([*names, *wires.buses, *(device.name for device in devices)], dtype=object, name="bus"),
        _across(wires, described),
        np.array(is_service),
        np.array(upstream),
        ports,
        draws,
        *_triples(wires),
    )


def _ends(wires: Wires, points: Sequence[Point]) -> tuple[Ints, Ints]:
    nodes = np.array([[wires.node.get((point.bus, number), -1) for number in point[1:]] for point in points], np.int64)
    return nodes[:, 0].copy(), nodes[:, 1].copy()


def incidence(high: Ints, low: Ints, nodes: int) -> sparse.csr_array:
    """Voltages between pairs of nodes, from the nodes'."""
    rows, columns = np.tile(np.arange(len(high)), 2), np.concatenate([high, low])
    signs, kept = np.repeat([1.0, -1.0], len(high)), columns >= 0
    return sparse.csr_array((signs[kept], (rows[kept], columns[kept])), (len(high), nodes))


def nominal_pu(wires: Wires, points: Sequence[Point]) -> Floats:
    """Each point's nominal voltage over its bus's base.

    That is 1 to the neutral or ground, √3 between phases, and 2 across a centre-tapped winding or the delta around it.
    """
    is_grounded = dict(zip(wires.buses, wires.grounded, strict=True))
    nominal = np.ones(len(points))
    for k, (bus, *numbers) in enumerate(points):
        if set(numbers) <= {1, 2, 3} and wires.neutral.get(bus) not in numbers:
            one, other = (wires.no_load[wires.node[bus, number]] for number in numbers)
            is_split = abs(np.angle(one * other.conjugate(), deg=True)) > 170 or wires.high_leg(bus)
            nominal[k] = 2.0 if is_split and (is_grounded[bus] or bus in wires.neutral) else np.sqrt(3)
    return nominal


def _across(wires: Wires, points: Sequence[Point]) -> sparse.csr_array:
    per_nominal = sparse.diags_array(1 / nominal_pu(wires, points))
    return sparse.csr_array(per_nominal @ incidence(*_ends(wires, points), len(wires.node)))


def _ports(wires: Wires, shared: list[list[Point]], devices: Sequence[Device]) -> tuple[Ports, sparse.csr_array]:
    constant = {point: k for k, point in enumerate(dict.fromkeys(point for some in shared for point in some))}
    links = [(constant[point], column, 1 / len(some)) for column, some in enumerate(shared) for point in some]
    between, rated_pu, models = list(constant), [1.0] * len(constant), [CONSTANT_POWER] * len(constant)
    base_kv = dict(zip(wires.buses, wires.base_kv, strict=True))
    for column, device in enumerate(devices, len(shared)):
        for port in device.ports:
            links.append((len(between), column, 1 / len(device.ports)))
            between.append(Point(device.bus, *port))
            rated_pu.append(device.rated_kv / base_kv[device.bus])
            models.append(device.model)
    is_constant = np.array([model == CONSTANT_POWER for model in models])
    table = np.tile(np.array(CONSTANT_POWER), (len(models), 1, 1))
    table[len(constant) :] = np.reshape(models[len(constant) :], (-1, *table.shape[1:]))
    rows, columns, weights = zip(*links, strict=True)
    draws = sparse.csr_array((weights, (rows, columns)), (len(between), len(shared) + len(devices)))
    return Ports(*_ends(wires, between), np.array(rated_pu), table, is_constant), draws


def _triples(wires: Wires) -> tuple[Ints, pd.Index]:
    buses = [bus for bus in wires.buses if len(wires.live_phases(bus)) == 3]
    nodes = np.array([[wires.node[bus, phase] for phase in (1, 2, 3)] for bus in buses], np.int64).reshape(-1, 3)
    a, b, c = wires.no_load[nodes.T]
    is_reversed = ((b - a) * (c - a).conj()).imag < 0
    return np.where(is_reversed[:, np.newaxis], nodes[:, ::-1], nodes), pd.Index(buses, dtype=object, name="bus")
