"""Demand curves: every resource is a sum of pieces, each a falling curve of kW against the price ``p``.

A piece has one of three shapes: a ramp (quadratic utility), a hyperbola (log utility) or a step (linear utility).
Consumption is positive, so generation is a piece with negative kW.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from feeders.arrays import Floats, Ints

# Shapes. Each is clipped to [min_kw, max_kw].
RAMP = 0  # slope · (price − p)
HYPERBOLA = 1  # price / (p + slope)
STEP = 2  # min_kw where p is above `price − slope · kW`, and max_kw where it is below
# The `slope` of a hyperbola or a step is 0, except in curves from `price_corrected`.

# Roles, for the accounts.
LOAD = 0
GENERATION = 1
STORAGE = 2

# Steps at one price are taken in falling rank as the price drops.
DISCHARGE_RANK = 1
SATURATION_RANK = -1


class Curves(NamedTuple):
    """Pieces side by side. The last four fields have a row an interval, or one row that holds for all."""

    owner: Ints
    shape: Ints
    role: Ints
    rank: Ints
    price: Floats
    slope: Floats
    min_kw: Floats
    max_kw: Floats


def pieces(
    owner: Ints,
    shape: int,
    *,
    price: ArrayLike,
    min_kw: ArrayLike,
    max_kw: ArrayLike,
    slope: ArrayLike = 0.0,
    role: int = LOAD,
    rank: int = 0,
) -> Curves:
    """One piece of the given shape for each entry of ``owner``."""

    def labels(value: int) -> Ints:
        return np.full(len(owner), value, dtype=np.int64)

    def rows(value: ArrayLike) -> Floats:
        table = np.atleast_2d(np.asarray(value, dtype=float))
        return np.broadcast_to(table, (len(table), len(owner)))

    values = (rows(price), rows(slope), rows(min_kw), rows(max_kw))
    return Curves(np.asarray(owner, dtype=np.int64), labels(shape), labels(role), labels(rank), *values)


def price_corrected(curves: Curves, surcharge: Floats, damping: Floats, around_kw: Floats) -> Curves:
    """Curves that answer ``p`` as the given ones answer ``p + surcharge``.

    Steps also get a proximal term: their marginal utility falls by ``damping`` for each kW above ``around_kw``.
    """
    is_step, is_hyperbola = curves.shape == STEP, curves.shape == HYPERBOLA
    price = curves.price - surcharge * ~is_hyperbola + damping * around_kw * is_step
    slope = np.where(is_hyperbola, surcharge, np.where(is_step, damping, curves.slope))
    return curves._replace(price=np.ascontiguousarray(price), slope=np.ascontiguousarray(slope))


def join(parts: Sequence[Curves]) -> Curves:
    """Set curves side by side, in arrays that the kernels accept."""
    return Curves(*(_side_by_side(field) for field in zip(*parts, strict=True)))


def _side_by_side(arrays: Sequence[np.ndarray]) -> np.ndarray:
    columns = sum(array.shape[-1] for array in arrays)
    rows = max(array.shape[:-1] for array in arrays)
    joined = np.empty((*rows, columns), dtype=arrays[0].dtype)
    return np.concatenate([np.broadcast_to(array, (*rows, array.shape[-1])) for array in arrays], axis=-1, out=joined)
