"""Members who gain from the community make good those who lose (Gržanić et al., equations 33 to 37)."""

from numbers import Real
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any

ROUNDING = 1e-11  # of the money in play


class SecondStage(NamedTuple):
    final: Floats  # by member; the first stage's costs, if there is a refusal
    bound: float  # the part of its gain that each winner gave up: 0 if nothing moved
    smallest_bound: float  # losses over gains: above 1, or infinite, where no second stage exists
    refusal: str | None  # why some members still pay more than alone


def bound_faults(bound: object) -> list[str]:
    if bound is None or (isinstance(bound, Real) and not isinstance(bound, bool) and 0 <= float(bound) <= 1):
        return []
    return [f"The second stage's `bound` is the part of a gain that is given up, from 0 to 1, not {bound!r:.60}."]


def second_stage(alone: Floats, first: Floats, bound: float | None = None) -> SecondStage:
    """Winners give up ``bound`` of their gain, and losers share that in proportion to their loss.

    By default the bound is the smallest that leaves nobody paying more than ``alone``. If nobody loses, nothing moves.
    """
    raise_if_any(bound_faults(bound))
    alone, first = np.array(alone, dtype=float), np.array(first, dtype=float)
    if alone.shape != first.shape or not np.isfinite([alone, first]).all():
        raise InputError("The second stage needs a cost alone and a first-stage cost for every member.")
    rounding = ROUNDING * float(np.abs(alone).sum() + np.abs(first).sum())
    gain, loss = np.maximum(alone - first, 0), np.maximum(first - alone, 0)
    gains, losses = float(gain.sum()), float(loss.sum())
    if losses <= rounding:
        return SecondStage(first, 0.0, 0.0, None)
    if losses > gains + rounding:
        refusal = (
            f"No second stage exists: some members lose {losses:,.6g} and the others gain {gains:,.6g}, "
            f"so the community pays {losses - gains:,.6g} more than its members would alone."
        )
        return SecondStage(first, 0.0, losses / gains if gains else np.inf, refusal)
    smallest = min(losses / gains, 1.0)
    if bound is not None and bound * gains < losses - rounding:
        enough = np.ceil(smallest * 1e4 - 1e-9) / 1e4
        refusal = f"A bound of {bound:g} is too small to make good the members who lose: it takes {enough:g} or more."
        return SecondStage(first, 0.0, smallest, refusal)
    bound = smallest if bound is None else float(bound)
    return SecondStage(first + bound * (gain - loss * gains / losses), bound, smallest, None)
