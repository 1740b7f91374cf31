"""The solver's state for one interval. Python allocates it once for a block; the kernels fill it."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Indices, Ints
from feeders.tree import along_paths
from netdnem.clearing.curves import HYPERBOLA
from netdnem.clearing.problem import Problem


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


class Workspace(NamedTuple):
    offers: Offers
    nodes: Nodes
    rows: Rows
    spine: Spine
    variables: Variables
    stored_kwh: Floats


FACTORS_PER_NODE = 10


def workspace_for(problem: Problem) -> Workspace:
    count, parent = len(problem.network.parent), problem.network.parent.clip(0).astype(np.uint32)
    slots, variables = 3 * count, len(problem.curves.owner) + 4 * count
    return Workspace(
        _offers(problem),
        Nodes(parent, problem.network.resistance, *_indices(2, count), *_integers(2, count), *_reals(2, count)),
        _rows(problem),
        Spine(*_indices(1, slots), *_integers(1, slots), *_reals(7, slots), np.zeros((count, FACTORS_PER_NODE))),
        Variables(
            *_indices(1, variables),
            *_integers(1, variables),
            *_reals(9, variables),
            *_integers(1, variables),
            *_reals(9, variables),
        ),
        problem.storage.initial_kwh.copy(),
    )


def _indices(arrays: int, length: int) -> list[Indices]:
    return [np.zeros(length, np.uint32) for _ in range(arrays)]


def _integers(arrays: int, length: int) -> list[Ints]:
    return [np.zeros(length, np.int64) for _ in range(arrays)]


def _reals(arrays: int, length: int) -> list[Floats]:
    return [np.zeros(length) for _ in range(arrays)]


def _offers(problem: Problem) -> Offers:
    curves = problem.curves
    by_owner = np.argsort(curves.owner, kind="stable").astype(np.uint32)
    first = np.searchsorted(curves.owner[by_owner], np.arange(len(problem.node_of_owner) + 1))
    hyperbolas = np.flatnonzero(curves.shape == HYPERBOLA).astype(np.uint32)
    labels = (problem.node_of_owner[curves.owner].astype(np.uint32), curves.shape, curves.rank.astype(float))
    return Offers(by_owner, first, hyperbolas, *labels, *_integers(1, len(by_owner)), *_reals(7, len(by_owner)))


def _rows(problem: Problem) -> Rows:
    parent, resistance = problem.network
    reach = np.concatenate([along_paths(np.add, parent, resistance), np.ones(len(parent))])
    # Nobody can move a voltage that no resistance separates from the root, so its dual stays 0.
    dual_max = np.divide(problem.price_cap, reach, out=np.zeros_like(reach), where=reach > 0)
    return Rows(reach, -dual_max, dual_max, *_integers(1, len(reach)), *_reals(5, len(reach)))
