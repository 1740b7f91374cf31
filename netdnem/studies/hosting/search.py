"""The last safe size of many candidates at once, each in one window."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.studies.hosting.limits import ROUNDING, LimitCheck
from netdnem.studies.hosting.loading import Addition, Candidates

PRECISION = 1e-5  # of the capacity
SMALLEST_KW = 1e-6
FIRST_KW = 1.0
SECANT_STEPS = 12  # about six are usual; after these, every other step halves the bracket or doubles the size
CEILING, DIVERGED = -1, -2  # in the place of a limit


class Found(NamedTuple):
    """By row."""

    kw: Floats
    limit: Ints  # what a little more would break


def last_safe(
    limit_check: LimitCheck, addition: Addition, candidates: Candidates, windows: Ints, ceiling_kw: Floats
) -> Found:
    """Grow each row from zero to the first limit that it meets.

    Safety is not monotone: under growing generation a voltage can leave the band and return, and bisection may settle
    on the far side. So each step goes to the nearest crossing of all limits' secants. A concave value lies below its
    secant's extension, so it is never stepped over; a convex one crosses once, and overshooting it gives a bracket.
    """
    distinct, place = np.unique(windows, return_inverse=True)
    before = limit_check.before(distinct)
    allowed = limit_check.allowed(before)
    base_margin = allowed - before
    solvable = ~np.isnan(base_margin[place, 0])
    found = Found(np.zeros(len(windows)), np.where(solvable, CEILING, DIVERGED))
    unsafe_kw = np.full(len(windows), np.inf)

    def margins(rows: Ints, kw: Floats) -> Floats:
        values = limit_check.after(windows[rows], addition, candidates.at(rows), kw)
        return np.subtract(allowed if len(distinct) == 1 else allowed[place[rows]], values, out=values)

    rows = np.flatnonzero(solvable)
    last_kw, last, kw, steps = np.zeros(len(rows)), base_margin[place[rows]], np.minimum(FIRST_KW, ceiling_kw[rows]), 0
    while len(rows):
        margin = margins(rows, kw)
        worst = margin.argmin(axis=1)
        least = margin[np.arange(len(rows)), worst]
        safe, diverged = least >= 0, np.isnan(least)
        found.kw[rows[safe]], unsafe_kw[rows[~safe]] = kw[safe], kw[~safe]
        found.limit[rows[~safe]] = np.where(diverged, DIVERGED, worst)[~safe]
        low, high, steps = found.kw[rows], unsafe_kw[rows], steps + 1
        guess = _nearest_crossing(last_kw, last, kw, margin)
        margin[diverged] = last[diverged]
        last_kw, last = np.where(diverged, last_kw, kw), margin
        kw = np.minimum(_within(guess, low, high, cautious=steps > SECANT_STEPS and steps % 2 == 1), ceiling_kw[rows])
        going = (high - low > PRECISION * low + SMALLEST_KW) & (low < ceiling_kw[rows])
        if not going.all():
            rows, kw, last_kw, last = rows[going], kw[going], last_kw[going], last[going]

    # A limit with no margin that worsens from the first kW leaves nothing: the size found only used up the rounding.
    tight = np.flatnonzero((found.limit >= 0) & (base_margin[place, np.maximum(found.limit, 0)] < 1.001 * ROUNDING))
    if len(tight):
        halfway = margins(tight, found.kw[tight] / 2)[np.arange(len(tight)), found.limit[tight]]
        found.kw[tight[halfway < 1.001 * ROUNDING]] = 0.0
    return found


def _nearest_crossing(last_kw: Floats, last: Floats, kw: Floats, margin: Floats) -> Floats:
    """Of the limits whose margin shrinks with size, where the first secant reaches zero. NaN after divergence."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = last - margin
        shrinkage *= (1 / (kw - last_kw))[:, np.newaxis]
        np.maximum(shrinkage, 1e-200, out=shrinkage)
        return kw + np.divide(margin, shrinkage, out=shrinkage).min(axis=1)


def _within(guess: Floats, low: Floats, high: Floats, *, cautious: bool) -> Floats:
    """The next size: inside the bracket, and far enough from its ends that a good guess closes it."""
    step = 0.9 * (PRECISION * low + SMALLEST_KW)
    middle = np.where(high > 4 * low, np.sqrt(np.maximum(low, SMALLEST_KW) * high), (low + high) / 2)
    fallback = np.where(np.isfinite(high), middle, 2 * low)
    usable = (guess > low - step) & (guess < high + step) & (not cautious)
    return np.where(usable, np.minimum(np.maximum(guess, low + step), high - step), fallback)
