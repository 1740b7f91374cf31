"""Where to try next, in a search for the first of many limits that a growing size meets."""

import numpy as np

from feeders.arrays import Floats

PRECISION = 1e-5  # of the size
SMALLEST = 1e-6
CEILING, DIVERGED = -1, -2  # in the place of a limit


def resolution(size: Floats) -> Floats:
    return PRECISION * size + SMALLEST


def nearest_crossing(last_size: Floats, last: Floats, size: Floats, margin: Floats) -> Floats:
    """Of the limits whose margin shrinks with size, where the first secant reaches zero. NaN after divergence."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shrinkage = last - margin
        shrinkage *= (1 / (size - last_size))[:, np.newaxis]
        np.maximum(shrinkage, 1e-200, out=shrinkage)
        return size + np.divide(margin, shrinkage, out=shrinkage).min(axis=1)


def within(guess: Floats, low: Floats, high: Floats, *, cautious: bool) -> Floats:
    """The next size: inside the bracket, and far enough from its ends that a good guess closes it."""
    step = 0.9 * resolution(low)
    middle = np.where(high > 4 * low, np.sqrt(np.maximum(low, SMALLEST) * high), (low + high) / 2)
    fallback = np.where(np.isfinite(high), middle, 2 * low)
    usable = (guess > low - step) & (guess < high + step) & (not cautious)
    return np.where(usable, np.minimum(np.maximum(guess, low + step), high - step), fallback)
