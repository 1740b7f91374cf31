"""Shapley values of the game in which a coalition costs what it imports: ``max(sum of its readings, 0)``.

The meter's bill is ``sell × sum + (buy − sell) × max(sum, 0)``. The value is linear in the game, so the rates can wait.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.compiled import inner, kernel

EXACT_UP_TO = 16  # members, who form 65,536 coalitions
FEWEST_SAMPLES = 16
ARRIVALS_PER_ROW = 2**14  # sets the samples of a community small enough to afford more than the fewest
SAME_READING = 1e-9  # of the largest in the row


class Imports(NamedTuple):
    """Rows × members."""

    kw: Floats  # each member's share of the community's import
    variance: Floats  # of that share's estimate


def default_samples(members: int) -> int:
    return max(FEWEST_SAMPLES, ARRIVALS_PER_ROW // members)


def shares_of_import(net_kw: Floats, draws: Ints, seed: int = 0, samples: int | None = None) -> Imports:
    """Exact for a small community, else the mean over random orders of arrival, each taken forwards and backwards.

    A row's orders depend only on ``seed`` and its number in ``draws``, so that rows err independently. They are
    orders of the sorted readings, so that the members' own order has no effect.
    """
    kw, variance = np.maximum(net_kw, 0.0), np.zeros(net_kw.shape)
    mixed = np.flatnonzero((net_kw.min(axis=1) < 0) & (net_kw.max(axis=1) > 0))  # in other rows nothing is shared
    members, order = net_kw.shape[1], np.argsort(net_kw[mixed], axis=1)
    rising_kw = np.ascontiguousarray(np.take_along_axis(net_kw[mixed], order, axis=1), dtype=float)
    found, place = Imports(*np.zeros((2, *rising_kw.shape))), (mixed[:, np.newaxis], order)
    if members <= EXACT_UP_TO:
        _enumerate(rising_kw, *_coalition_weights(members), np.empty(2**members), found.kw)
    else:
        streams = np.asarray(draws)[mixed].astype(np.uint64) + np.random.SeedSequence(seed).generate_state(1, np.uint64)
        scratch = np.empty((2, members), dtype=np.int64), np.empty((4, members))
        _sample(rising_kw, streams, samples or default_samples(members), *scratch, found)
        variance[place] = found.variance
    # The clip only removes rounding, so that a reading of 0 costs exactly 0.
    kw[place] = np.clip(found.kw, np.minimum(rising_kw, 0), np.maximum(rising_kw, 0))
    return Imports(kw, variance)


def _coalition_weights(members: int) -> tuple[Floats, Floats]:
    """By coalition, as a bit mask: the chance that it is the one that a given member completes, and that it joins."""
    chance = np.array([1 / (members * comb(members - 1, size)) for size in range(members)])
    size = np.zeros(1, dtype=int)
    for _ in range(members):
        size = np.append(size, size + 1)
    return np.append(0.0, chance)[size], np.append(chance, 0.0)[size]


@kernel("exact Shapley values")
def _enumerate(net_kw: Floats, completes: Floats, joins: Floats, table: Floats, shares_kw: Floats) -> None:
    """A member's value is the sum of ``(completes + joins) × cost`` over its coalitions, less ``joins × cost`` of all.

    Those with the last member are the upper half of the table. Folding it onto the lower half bares the next member.
    """
    members = net_kw.shape[1]
    for t in range(len(net_kw)):
        table[0] = 0.0
        for member in range(members):
            half = 1 << member
            lower, upper, reading = table[:half], table[half : 2 * half], net_kw[t, member]
            for others in range(half):
                upper[others] = lower[others] + reading
        common = 0.0
        for coalition in range(len(table)):
            imported = max(table[coalition], 0.0)
            common += joins[coalition] * imported
            table[coalition] = (completes[coalition] + joins[coalition]) * imported
        for member in range(members - 1, -1, -1):
            half, own = 1 << member, 0.0
            lower, upper = table[:half], table[half : 2 * half]
            for others in range(half):
                own += upper[others]
                lower[others] += upper[others]
            shares_kw[t, member] = own - common


@kernel("sampled Shapley values")
def _sample(rising_kw: Floats, streams: np.ndarray, samples: int, places: Ints, sums: Floats, found: Imports) -> None:
    """Members with the same reading form a tie, and split what it adds. Sums are kept at the tie's first member."""
    members, waiting, tie = rising_kw.shape[1], places[0], places[1]
    size, added, total, squares = sums[0], sums[1], sums[2], sums[3]
    for t in range(len(rising_kw)):
        readings, state, meter_kw = rising_kw[t], _scrambled(streams[t]), 0.0
        same_kw = SAME_READING * max(-readings[0], readings[members - 1])
        for i in range(members):
            waiting[i], size[i], added[i], total[i], squares[i] = i, 0.0, 0.0, 0.0, 0.0
            tie[i] = tie[i - 1] if i and readings[i] - readings[i - 1] <= same_kw else i
            size[tie[i]] += 1
            meter_kw += readings[i]
        for _ in range(samples):
            state = _arrive_in_random_order(readings, meter_kw, state, waiting, tie, added)
            for i in range(members):
                total[i] += added[i]
                squares[i] += added[i] * added[i]
                added[i] = 0.0
        for i in range(members):
            mean, tied = total[tie[i]] / samples, size[tie[i]]
            found.kw[t, i] = mean / tied
            found.variance[t, i] = max(squares[tie[i]] / samples - mean * mean, 0.0) / (samples - 1) / tied**2


@inner
def _arrive_in_random_order(
    readings: Floats, meter_kw: float, state: np.uint64, waiting: Ints, tie: Ints, added: Floats
) -> np.uint64:
    """A Fisher–Yates shuffle. Each arrival is charged the mean of what it adds in this order and its reverse."""
    arrived_kw, before = 0.0, -max(meter_kw, 0.0)
    for left in range(len(readings), 0, -1):
        state += np.uint64(0x9E3779B97F4A7C15)
        pick = ((_scrambled(state) >> np.uint64(32)) * np.uint64(left)) >> np.uint64(32)
        member, last = np.uint64(waiting[pick]), np.uint64(left - 1)  # unsigned, which spares checks for wraparound
        waiting[pick], waiting[last] = waiting[last], member
        arrived_kw += readings[member]
        after = max(arrived_kw, 0.0) - max(meter_kw - arrived_kw, 0.0)
        added[np.uint64(tie[member])] += 0.5 * (after - before)
        before = after
    return state


@inner
def _scrambled(state: np.uint64) -> np.uint64:
    """SplitMix64's output function. A numpy generator for each row would cost more than a small row's samples."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))
