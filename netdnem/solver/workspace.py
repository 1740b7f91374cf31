"""The solver's state for one interval. Python allocates it once for a block; the kernels fill it."""

import functools
from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Floats, Indices, Ints
from netdnem.solver.curves import HYPERBOLA
from netdnem.solver.problem import Network, Problem

# Flags in `Rows.watched`.
UPPER, LOWER = 1, 2
# Places in `Coupled.counts`.
LISTED, SPRUNG_NODES, SPRUNG_ROWS, LAST_STORED, HOPELESS = range(5)


class Offers(NamedTuple):
    """The pieces. A ramp or a step takes ``anchor_kw + slope · (edge − p)``, clipped."""

    by_owner: Indices
    first: Ints  # each owner's place in `by_owner`, and one past the last
    hyperbolas: Indices
    node: Indices
    shape: Ints
    rank: Floats
    variable: Ints  # that stands for the piece while limits bind
    price: Floats
    given_slope: Floats
    edge: Floats
    slope: Floats
    anchor_kw: Floats
    min_kw: Floats
    max_kw: Floats
    kw: Floats


class Nodes(NamedTuple):
    parent: Indices
    resistance: Floats
    place: Indices  # on the spine, of the node or of its nearest ancestor there
    twin: Indices
    worst: Ints
    flexible: Ints  # pieces in the subtree that can move
    price: Floats
    kw: Floats


class Rows(NamedTuple):
    reach: Floats  # a row's effect on itself, which turns its dual into a price and its value into kW
    dual_min: Floats
    dual_max: Floats
    watched: Ints  # flags for the bounds that were seen broken
    lower: Floats
    upper: Floats
    value: Floats
    dual: Floats
    gap: Floats  # by how much the value exceeds what its dual asks for


class Spine(NamedTuple):
    """The nodes on the way to a watched row. Each has three slots: its power, its voltage row and its flow row.

    A slot's ``source`` is what variables put in (kW, or a dual), and its ``signal`` is what they get back (minus the
    price, or the row's value).
    """

    parent: Indices
    stiffest: Indices
    last_variable: Ints  # of each shape, to merge into
    resistance: Floats
    fixed_source: Floats
    source: Floats
    signal: Floats
    spring: Floats
    push: Floats
    signal_step: Floats
    factors: Floats


class Variables(NamedTuple):
    """Each lies between 0 and its size, and is drawn up by the force ``offset − curvature·x + gain·signal``."""

    slot: Indices
    origin: Ints  # the row of a dual
    gain: Floats
    offset: Floats
    curvature: Floats
    x: Floats
    room: Floats  # size − x, kept apart for its precision
    force: Floats
    compliance: Floats
    drive: Floats
    step: Floats
    # For pivoting.
    state: Ints
    free_compliance: Floats
    force_step: Floats
    # For the interior-point method.
    weight: Floats
    per_x: Floats
    per_room: Floats
    floor_force: Floats
    ceiling_force: Floats
    floor_step: Floats
    ceiling_step: Floats


class Coupled(NamedTuple):
    """A `SensitivityRows`, and the working arrays of `coupled` and `least_squares`."""

    first: Ints
    source: Indices
    weight: Floats
    slot: Indices
    upstream: Ints
    values: Floats  # by slot
    standing: Ints  # by coupled row
    mark: Ints
    place: Ints  # by row: its place among the watched
    store_of: Ints  # by row: its place in `weights`, if `row_of` agrees
    row_of: Ints
    weights: Floats  # stored rows × nodes
    counts: Ints  # of watched rows, and of nodes and rows that give way; the place in `weights` last filled; a flag
    listed: Ints  # by watched row: its place in `weights`
    pinned_price: Floats  # by node, as are the next four
    kw: Floats
    price: Floats
    sprung_node: Ints
    root: Floats
    sprung_row: Ints
    is_stiff: Ints
    dual: Floats
    basis: Floats
    triangle: Floats
    rest: Floats


class Workspace(NamedTuple):
    offers: Offers
    weighted: Offers  # see `one_limit`
    nodes: Nodes
    rows: Rows
    spine: Spine
    variables: Variables
    stored_kwh: Floats
    coupled: Coupled | None


FACTORS_PER_NODE = 16
MOST_STEP_WORK = 5e7  # watched rows² × nodes; past it, the general solver is quicker
MOST_COUPLED_ROWS = 250
# Compiled loops turn scalar, and so add in another order, on arrays that happen to lie closer together than this.
_SPACING = 128
_LABELS = ("by_owner", "first", "hyperbolas", "shape")
_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Indices: np.uint32}


def workspace_for(problem: Problem) -> Workspace:
    parent, resistance, _ = problem.network
    offers, coupled = _offers(problem), _coupled(problem.network)
    count, watched = len(parent), len(coupled.listed) if coupled else 0
    return Workspace(
        offers,
        _allocate(Offers, len(offers.kw))._replace(**{name: getattr(offers, name) for name in _LABELS}),
        _allocate(Nodes, count, parent=parent.clip(0), resistance=resistance),
        _rows(problem),
        _allocate(Spine, 3 * max(count, watched))._replace(factors=np.zeros((count, FACTORS_PER_NODE))),
        _allocate(Variables, len(problem.curves.owner) + 4 * count + 2 * watched),
        problem.storage.initial_kwh.copy(),
        coupled,
    )


def _allocate(bundle: Any, length: int, **given: np.ndarray) -> Any:
    """Fill a named tuple of arrays with the given ones and with zeros, each of the type that it is declared to have."""
    stride = max([length, *(values.size for values in given.values())]) + _SPACING
    memory, arrays = np.zeros((len(bundle._fields), stride)), []
    for row, (name, dtype) in zip(memory, _field_types(bundle), strict=True):
        if name in given:
            array: np.ndarray = row.view(dtype)[: len(given[name])]
            array[...] = given[name]
        else:
            array = row.view(dtype)[:length]
        arrays.append(array)
    return bundle._make(arrays)


@functools.cache
def _field_types(bundle: Any) -> list[tuple[str, type]]:
    return [(name, _DTYPES[declared]) for name, declared in bundle.__annotations__.items()]


def _offers(problem: Problem) -> Offers:
    curves = problem.curves
    by_owner = np.argsort(curves.owner, kind="stable")
    return _allocate(
        Offers,
        len(by_owner),
        by_owner=by_owner,
        first=np.searchsorted(curves.owner[by_owner], np.arange(len(problem.node_of_owner) + 1)),
        hyperbolas=np.flatnonzero(curves.shape == HYPERBOLA),
        node=problem.node_of_owner[curves.owner],
        shape=curves.shape,
        rank=curves.rank,
    )


def _rows(problem: Problem) -> Rows:
    reach = problem.network.reach()
    # Nobody can move a voltage that no resistance separates from the root, so its dual stays 0.
    dual_max = np.divide(problem.price_cap, reach, out=np.zeros_like(reach), where=reach > 0)
    return _allocate(Rows, len(reach), reach=reach, dual_min=-dual_max, dual_max=dual_max)


def most_coupled_rows(nodes: int) -> int:
    """How many can bind at once before the general solver takes over."""
    return min(MOST_COUPLED_ROWS, int((MOST_STEP_WORK / nodes) ** 0.5)) - 1


def _coupled(network: Network) -> Coupled | None:
    if (sensitivity_rows := network.sensitivity_rows) is None:
        return None
    nodes, rows, envelopes = len(network.parent), network.row_count(), int((network.parent == 0).sum())
    most = min(len(sensitivity_rows.slot), most_coupled_rows(nodes)) + envelopes + 2

    def floats(*shape: int) -> Floats:
        return np.zeros(np.prod(shape) + _SPACING)[:-_SPACING].reshape(shape)

    def ints(length: int) -> Ints:
        return np.zeros(length, np.int64)

    return Coupled(
        *sensitivity_rows.triangular,
        sensitivity_rows.slot,
        sensitivity_rows.upstream,
        values=floats(sensitivity_rows.triangular.size),
        standing=ints(len(sensitivity_rows.slot)),
        mark=ints(len(sensitivity_rows.slot)),
        place=ints(rows),
        store_of=ints(rows),
        row_of=ints(most) - 1,
        weights=floats(most, nodes),
        counts=ints(5),
        listed=ints(most),
        pinned_price=floats(nodes),
        kw=floats(nodes),
        price=floats(nodes),
        sprung_node=ints(nodes),
        root=floats(nodes),
        sprung_row=ints(most),
        is_stiff=ints(most),
        dual=floats(most),
        basis=floats(most, nodes + most),
        triangle=floats(most, most),
        rest=floats(nodes + most),
    )
