"""A circuit's passive network in per unit of 1 kVA and each bus's nominal line-to-neutral voltage."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.errors import InputError
from feeders.unbalanced.circuit import GROUND, Circuit, Element, phase_name
from feeders.unbalanced.triangular import LANES, Inverse, forward, inverse_of

LIVE_PU = 0.3  # a neutral, or a phase that nothing feeds, stays below this at no load
USUAL_NEUTRAL = 4
UNGROUNDED = 30  # the impedance to ground, over that between phases, from which a bus has no fixed ground


class Conductors(NamedTuple):
    """Those with a rating. Currents are in kVA at nominal voltage, and flow from the node into the element."""

    names: np.ndarray
    element: np.ndarray
    node: Ints
    current: sparse.csr_array  # from the nodes' voltages
    rating_kva: Floats


class Wires(NamedTuple):
    """Buses run depth first from the source, and nodes bus by bus. Voltages are for a source at 1 pu."""

    buses: list[str]
    parent: Ints  # by bus
    base_kv: Floats  # by bus, line to neutral
    grounded: Bools  # by bus
    neutral: dict[str, int]  # the node's number, by each bus that has one
    node: dict[tuple[str, int], int]  # by bus and number
    no_load: Complexes
    admittance: sparse.csr_array  # with the sources'
    impedance: Inverse  # voltages from injected currents
    losses: sparse.csr_array  # H, where the network loses Vᴴ·H·V
    source_nodes: Ints
    source_admittance: Complexes  # among those
    source_current: Complexes  # into the network, at no load
    conductors: Conductors

    def live_phases(self, bus: str) -> list[int]:
        nodes = ((number, self.node.get((bus, number))) for number in (1, 2, 3))
        return [number for number, node in nodes if node is not None and abs(self.no_load[node]) > LIVE_PU]

    def high_leg(self, bus: str) -> int | None:
        """The phase of a four-wire delta that lies opposite the centre tap, at √3 times the others' voltage."""
        if len(self.live_phases(bus)) < 3:
            return None
        (low, _), (middle, _), (high, phase) = sorted((abs(self.no_load[self.node[bus, k]]), k) for k in (1, 2, 3))
        return phase if middle < 1.1 * low and 1.6 < high / middle < 1.9 else None

    def unrated(self, names: Sequence[str]) -> "Wires":
        """Without the ratings of some elements, or of single conductors."""
        rated = self.conductors
        kept = np.flatnonzero(~np.isin(rated.element, names) & ~np.isin(rated.names, names))
        return self._replace(conductors=Conductors._make(field[kept] for field in rated))


def wires_of(circuit: Circuit) -> Wires:
    """Only what the sources feed."""
    if not circuit.v_source_pu > 0:
        raise InputError(f"The source of {circuit.name} is set to {circuit.v_source_pu:g} pu, so it feeds nothing.")
    impedances = [source.impedance for source in circuit.sources]
    node, buses, parent = _fed(impedances, circuit.elements)
    base_kv = np.array([circuit.vn_kv[bus] for bus in buses]) / np.sqrt(3)
    node_kv = np.array([circuit.vn_kv[bus] for bus, _ in node]) / np.sqrt(3)
    network, sources = (_admittance(part, node, node_kv) for part in (circuit.elements, impedances))
    injected = np.zeros(len(node) + 1, complex)
    for source in circuit.sources:
        np.add.at(injected, _nodes_of(source.impedance, node), source.amps / circuit.v_source_pu)
    try:
        impedance = inverse_of(network + sources)
    except RuntimeError:
        raise InputError(
            f"Part of {circuit.name} has no path to ground at all, so its voltages are not defined. "
            "Leave its transformers' ppm_antifloat above 0."
        ) from None
    no_load = voltages_from(impedance, (injected[:-1] * node_kv)[:, np.newaxis])[:, 0]
    at_source = np.unique(sources.nonzero()[0])
    wires = Wires(
        buses,
        parent,
        base_kv,
        np.ones(len(buses), bool),
        {},
        node,
        no_load,
        sparse.csr_array(network + sources),
        impedance,
        sparse.csr_array((network + network.conj().T) / 2),
        at_source,
        sources[at_source][:, at_source].toarray(),
        (network @ no_load)[at_source],
        _conductors(circuit.elements, node, node_kv),
    )
    if not wires.live_phases(buses[0]):
        raise InputError(
            f"No phase of source bus {buses[0]} reaches {LIVE_PU} pu of its base, {circuit.vn_kv[buses[0]]:g} kV. "
            "Check the source's `basekv` and nodes, and the voltage bases."
        )
    return wires._replace(grounded=_grounded(wires, circuit.elements), neutral=_neutrals(wires, circuit))


def levels_of(buses: Sequence[str], elements: Sequence[Element]) -> Ints:
    """By bus, a number that all buses share which are joined without a transformer."""
    place = {bus: k for k, bus in enumerate(buses)}
    lines = (one.buses for one in elements if not one.is_transformer and not one.name.startswith("autotrans."))
    ties = [(place[ends[0]], place[ends[-1]]) for ends in lines if ends[0] in place and ends[-1] in place]
    return csgraph.connected_components(_joined(ties, len(place)), directed=False)[1]


def voltages_from(impedance: Inverse, injected: Complexes) -> Complexes:
    """Nodes × cases."""
    values = np.zeros((impedance.triangular.size, injected.shape[1]))
    values[impedance.enters], values[impedance.enters + 1] = injected.real, injected.imag
    forward(impedance.triangular, values)
    return values[impedance.leaves] + 1j * values[impedance.leaves + 1]


def conductors_of(element: Element) -> list[tuple[str, int]]:
    return [(bus, number) for bus, numbers in zip(element.buses, element.nodes, strict=True) for number in numbers]


def _nodes_of(element: Element, node: dict[tuple[str, int], int]) -> Ints:
    """−1 for ground, and for what is not fed."""
    return np.array([node.get(conductor, -1) for conductor in conductors_of(element)])


def _joined(pairs: Iterable[tuple[int, int]], count: int) -> sparse.csr_array:
    ends = np.array(list(pairs), int).reshape(-1, 2).T
    return sparse.csr_array((np.ones(ends.shape[1]), (ends[0], ends[1])), (count, count))


def _fed(sources: Sequence[Element], elements: Sequence[Element]) -> tuple[dict[tuple[str, int], int], list[str], Ints]:
    """Number the nodes that admittances tie to a source, and order their buses."""
    number: dict[tuple[str, int], int] = defaultdict(lambda: len(number) + 1)  # 0 stands for the sources
    ties = [(0, number[end]) for source in sources for end in conductors_of(source) if end[1] != GROUND]
    for element in elements:
        ends = [number[end] if end[1] != GROUND else -1 for end in conductors_of(element)]
        pairs = zip(*np.nonzero(np.triu(np.abs(element.admittance) > 1e-11, 1)), strict=True)
        ties += [(ends[one], ends[other]) for one, other in pairs if min(ends[one], ends[other]) > 0]
    group = csgraph.connected_components(_joined(ties, len(number) + 1), directed=False)[1]
    fed = [end for end, place in number.items() if group[place] == group[0]]

    names = list(dict.fromkeys(bus for bus, _ in fed))
    place_of = {bus: place for place, bus in enumerate(names)}
    bus_of = {number[end]: place_of[end[0]] for end in fed} | {0: 0}
    graph = _joined(((bus_of[one], bus_of[other]) for one, other in ties if one in bus_of), len(names))
    # Breadth first, so that in a mesh each bus hangs on its shortest path.
    above = csgraph.breadth_first_order(graph, 0, directed=False)[1]
    order = csgraph.depth_first_order(_joined(zip(above[1:], range(1, len(names)), strict=True), len(names)), 0)[0]
    rank = np.argsort(order)
    fed.sort(key=lambda end: (rank[place_of[end[0]]], end[1]))
    parent = np.append(-1, rank[above[order[1:]]])
    return {end: node for node, end in enumerate(fed)}, [names[place] for place in order], parent


def _admittance(elements: Sequence[Element], node: dict[tuple[str, int], int], node_kv: Floats) -> sparse.csr_array:
    ends = [_nodes_of(element, node) for element in elements]
    rows = np.concatenate([np.empty(0, int), *(np.repeat(nodes, len(nodes)) for nodes in ends)])
    columns = np.concatenate([np.empty(0, int), *(np.tile(nodes, len(nodes)) for nodes in ends)])
    siemens = np.concatenate([np.empty(0, complex), *(element.admittance.ravel() for element in elements)])
    kept = (rows >= 0) & (columns >= 0) & (siemens != 0)
    rows, columns = rows[kept], columns[kept]
    return sparse.csr_array((1e3 * siemens[kept] * node_kv[rows] * node_kv[columns], (rows, columns)), (len(node),) * 2)


def _conductors(elements: Sequence[Element], node: dict[tuple[str, int], int], node_kv: Floats) -> Conductors:
    described: list[tuple[str, str, int, float]] = []
    rows, columns, weights = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0, complex)]
    for element in (element for element in elements if 0 < element.max_amps < np.inf):
        nodes = _nodes_of(element, node)
        fed = nodes >= 0
        for conductor in np.flatnonzero(fed[: element.rated_conductors]):
            own, phase = nodes[conductor], phase_name(element.nodes[0][conductor])
            rows.append(np.full(fed.sum(), len(described)))
            columns.append(nodes[fed])
            weights.append(1e3 * element.admittance[conductor, fed] * node_kv[own] * node_kv[nodes[fed]])
            described.append((f"{element.name}.{phase}", element.name, own, element.max_amps * node_kv[own]))
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    names, owners, own_nodes, rating_kva = np.array(described, object).reshape(-1, 4).T
    current = sparse.csr_array(entries, (len(described), len(node)))
    return Conductors(names, owners, own_nodes.astype(np.int64), current, rating_kva.astype(float))


def _neutrals(wires: Wires, circuit: Circuit) -> dict[str, int]:
    """A neutral has no voltage at no load, and is node 4, or a conductor that serves loads or leaves a star point."""
    is_dead = np.append(np.abs(wires.no_load) < LIVE_PU, False)  # the last is for ground
    if not is_dead.any():
        return {}
    ties, at_windings = [], set()
    for element in circuit.elements:
        nodes = _nodes_of(element, wires.node)
        if element.is_transformer:
            at_windings.update(nodes[is_dead[nodes]])
        elif len(set(element.buses)) == 2:
            ties += [(one, other) for one, other in nodes.reshape(2, -1).T if is_dead[one] and is_dead[other]]
    conductor = csgraph.connected_components(_joined(ties, len(wires.node)), directed=False)[1]
    returns: Counter[int] = Counter()
    for device in circuit.devices:
        for port in device.ports:
            nodes = np.array([wires.node.get((device.bus, number), -1) for number in port])
            if nodes.min() >= 0 and is_dead[nodes].sum() == 1:
                returns[nodes[is_dead[nodes]][0]] += 1
    serving = {conductor[node] for node in returns}
    from_star = {conductor[node] for node in at_windings} & {conductor[node] for node, _ in ties}
    ranked = []
    for (bus, number), node in wires.node.items():
        serves = conductor[node] in serving
        if number > 3:
            is_neutral = is_dead[node] and (number == USUAL_NEUTRAL or serves or conductor[node] in from_star)
        else:  # a phase that is switched off has no voltage either
            is_neutral = serves and conductor[node] in from_star
        if is_neutral:
            ranked.append((returns[node], serves, number > 3, -number, bus))
    return {bus: -number for *_, number, bus in sorted(ranked)}


def _grounded(wires: Wires, elements: Sequence[Element]) -> Bools:
    """All buses that lines join are alike, so one of each such island is probed."""
    island = levels_of(wires.buses, elements)
    probes: dict[int, list[int]] = {}
    for bus, its_island in zip(wires.buses, island, strict=True):
        if its_island not in probes and len(phases := wires.live_phases(bus)) > 1:
            probes[its_island] = [wires.node[bus, number] for number in phases[:2]]
    grounded, islands = np.ones(island.max() + 1, bool), list(probes)
    for first in range(0, len(islands), LANES):
        some = islands[first : first + LANES]
        (one, other), case = np.array([probes[key] for key in some]).T, np.arange(len(some))
        injected = np.zeros((len(wires.node), len(some)), complex)
        injected[one, case] = 1.0
        to_ground = voltages_from(wires.impedance, injected)[one, case]
        injected[other, case] = -1.0
        between = voltages_from(wires.impedance, injected)
        grounded[some] = np.abs(to_ground) < UNGROUNDED * np.abs(between[one, case] - between[other, case])
    return grounded[island]
