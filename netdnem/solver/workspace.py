"""The solver's state for one interval. Python allocates it once for a block; the kernels fill it.

`Offers`, `Nodes` and `Rows` hold the whole problem. `ReducedTree` and `Variables` hold the reduced problem, in the
symbols of `kkt` and `tree`. `Sensitivity` is there only for a network with general sensitivity rows.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Floats, Indices, Ints
from netdnem.solver.curves import HYPERBOLA
from netdnem.solver.problem import Network, Problem

# The slots of a node of the reduced tree. Node k's start at ``SLOTS * k``.
SLOTS = 3
POWER, VOLTAGE, FLOW = range(SLOTS)
# Flags in `Rows.working`.
UPPER, LOWER = 1, 2
# Places in `Sensitivity.counts`: the size of the working set, the numbers of nodes and of rows with a positive
# diagonal, the place in `weights` last filled, and whether the interval is taken to be infeasible.
LISTED, FREE_NODES, FREE_ROWS, LAST_STORED, INFEASIBLE = range(5)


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
    weight: Floats  # in the one row that `one_limit` meets


class Nodes(NamedTuple):
    parent: Indices
    resistance: Floats
    place: Indices  # on the reduced tree, of the node or of its nearest ancestor there
    twin: Indices  # the node nearest the root whose row depends on the same pieces
    worst: Ints  # the most violated row among those twins
    flexible: Ints  # pieces in the subtree that can move
    price: Floats
    kw: Floats


class Rows(NamedTuple):
    reach: Floats  # a row's effect on itself, which turns its dual into a price and its value into kW
    dual_min: Floats
    dual_max: Floats
    working: Ints  # flags for the bounds that are in the working set
    lower: Floats
    upper: Floats
    value: Floats
    dual: Floats
    residual: Floats  # of the KKT conditions: by how much the value exceeds what its dual asks for


class ReducedTree(NamedTuple):
    """The nodes on the paths to the working set. Each has three slots: its power, its voltage row and its flow row.

    A slot's input is the sum of its variables: kW, or a dual. Its output is what the network makes of all the inputs:
    minus the price, or the row's value. A Newton step solves ``input_step = rhs + diagonal · output_step``.
    """

    parent: Indices
    dominant: Indices
    last_variable: Ints  # of each shape, to merge into
    resistance: Floats
    fixed_inputs: Floats
    inputs: Floats
    outputs: Floats
    diagonal: Floats
    rhs: Floats
    output_step: Floats
    dual_step: Floats  # in the slots of rows
    factors: Floats


class Variables(NamedTuple):
    """Each ``x`` lies between 0 and its size, and has the residual ``offset − curvature·x + gain·output``."""

    slot: Indices
    origin: Ints  # the row of a dual
    gain: Floats
    offset: Floats
    curvature: Floats
    x: Floats
    slack: Floats  # size − x, kept apart for its precision
    residual: Floats
    inverse_curvature: Floats  # of the Newton step, with any barrier terms; 0 for a variable kept at its bound
    rhs: Floats  # the right-hand side of the Newton step
    step: Floats
    # For grouping pieces: the prices at which a group reaches its bounds, and its summed slope.
    full_below: Floats
    empty_above: Floats
    slope: Floats
    # For pivoting.
    state: Ints
    inverse_curvature_if_free: Floats
    residual_step: Floats
    # For the interior-point method.
    weight: Floats
    per_x: Floats  # 1 / x
    per_slack: Floats
    z_lower: Floats  # the multipliers of the two bounds
    z_upper: Floats
    z_lower_step: Floats
    z_upper_step: Floats


class Sensitivity(NamedTuple):
    """A `SensitivityRows`, and the working arrays of `sensitivity_rows` and `least_squares`."""

    first: Ints
    source: Indices
    weight: Floats
    slot: Indices
    upstream: Ints
    values: Floats  # by slot
    history: Ints  # by sensitivity row
    mark: Ints
    place: Ints  # by row: its place in the working set
    store_of: Ints  # by row: its place in `weights`, if `row_of` agrees
    row_of: Ints
    weights: Floats  # stored rows × nodes
    counts: Ints  # see the places named at the top
    listed: Ints  # by row of the working set: its place in `weights`
    capped_price: Floats  # by node, as are the next four
    kw: Floats
    price: Floats
    free_node: Ints
    root: Floats  # of the diagonal
    free_row: Ints
    is_dominant: Ints
    dual: Floats
    basis: Floats
    triangle: Floats
    rest: Floats


class Workspace(NamedTuple):
    offers: Offers
    weighted: Offers  # see `one_limit`
    nodes: Nodes
    rows: Rows
    reduced: ReducedTree
    variables: Variables
    stored_kwh: Floats
    sensitivity: Sensitivity | None


FACTORS_PER_NODE = 16
MOST_STEP_WORK = 5e7  # (rows in the working set)² × nodes; past it, the general solver is quicker
MOST_SENSITIVITY_ROWS = 250
# Compiled loops turn scalar, and so add in another order, on arrays that happen to lie closer together than this.
_SPACING = 128
_LABELS = ("by_owner", "first", "hyperbolas", "shape")
_DTYPES: dict[Any, type] = {Floats: np.float64, Ints: np.int64, Indices: np.uint32}


def workspace_for(problem: Problem) -> Workspace:
    parent, resistance, _ = problem.network
    offers, sensitivity = _offers(problem), _sensitivity(problem.network)
    count, working = len(parent), len(sensitivity.listed) if sensitivity else 0
    return Workspace(
        offers,
        _allocate(Offers, len(offers.kw))._replace(**{name: getattr(offers, name) for name in _LABELS}),
        _allocate(Nodes, count, parent=parent.clip(0), resistance=resistance),
        _rows(problem),
        _allocate(ReducedTree, SLOTS * max(count, working))._replace(factors=np.zeros((count, FACTORS_PER_NODE))),
        _allocate(Variables, len(problem.curves.owner) + 4 * count + 2 * working),
        problem.storage.initial_kwh.copy(),
        sensitivity,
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
    """How many general sensitivity rows can bind at once before the general solver takes over."""
    return min(MOST_SENSITIVITY_ROWS, int((MOST_STEP_WORK / nodes) ** 0.5)) - 1


def _sensitivity(network: Network) -> Sensitivity | None:
    if (sensitivity_rows := network.sensitivity_rows) is None:
        return None
    nodes, rows, envelopes = len(network.parent), network.row_count(), int((network.parent == 0).sum())
    most = min(len(sensitivity_rows.slot), most_coupled_rows(nodes)) + envelopes + 2

    def floats(*shape: int) -> Floats:
        return np.zeros(np.prod(shape) + _SPACING)[:-_SPACING].reshape(shape)

    def ints(length: int) -> Ints:
        return np.zeros(length, np.int64)

    return Sensitivity(
        *sensitivity_rows.triangular,
        sensitivity_rows.slot,
        sensitivity_rows.upstream,
        values=floats(sensitivity_rows.triangular.size),
        history=ints(len(sensitivity_rows.slot)),
        mark=ints(len(sensitivity_rows.slot)),
        place=ints(rows),
        store_of=ints(rows),
        row_of=ints(most) - 1,
        weights=floats(most, nodes),
        counts=ints(5),
        listed=ints(most),
        capped_price=floats(nodes),
        kw=floats(nodes),
        price=floats(nodes),
        free_node=ints(nodes),
        root=floats(nodes),
        free_row=ints(most),
        is_dominant=ints(most),
        dual=floats(most),
        basis=floats(most, nodes + most),
        triangle=floats(most, most),
        rest=floats(nodes + most),
    )
