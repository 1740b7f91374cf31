"""The papers' axioms, as the money by which each is missed. Tables are netting periods × members."""

import numpy as np

from feeders.arrays import Floats

SAME_ENERGY = 1e-9  # of the largest reading in the period


def unequal_and_unordered(net_kwh: Floats, charge: Floats, rounding: Floats) -> tuple[Floats, Floats]:
    """What each member pays above the cheapest with the same reading, and above the cheapest with a higher one."""
    unequal, unordered = np.zeros((2, *charge.shape))
    rows = np.flatnonzero(~_at_one_price(net_kwh, charge, rounding))
    if len(rows):
        order = np.argsort(net_kwh[rows], axis=1)
        excess = _excess_in_order(*(np.take_along_axis(table[rows], order, axis=1) for table in (net_kwh, charge)))
        unequal[rows[:, np.newaxis], order], unordered[rows[:, np.newaxis], order] = excess
    return unequal, unordered


def _at_one_price(net_kwh: Floats, charge: Floats, rounding: Floats) -> np.ndarray:
    """One price of 0 or more for all meets both axioms, which saves sorting most periods."""
    weight = np.einsum("ij,ij->i", net_kwh, net_kwh)
    price = np.einsum("ij,ij->i", net_kwh, charge) / np.where(weight > 0, weight, 1)
    return (price >= 0) & (np.abs(charge - price[:, np.newaxis] * net_kwh) <= rounding / 2).all(axis=1)


def _excess_in_order(net_kwh: Floats, charge: Floats) -> tuple[Floats, Floats]:
    members = charge.shape[1]
    opens_tie = (np.diff(net_kwh, axis=1, prepend=-np.inf) > _same_kwh(net_kwh)).ravel()
    starts, tie = np.flatnonzero(opens_tie), np.cumsum(opens_tie).reshape(charge.shape) - 1
    cheapest_equal = np.minimum.reduceat(charge.ravel(), starts)[tie]
    cheapest_onward = np.minimum.accumulate(charge[:, ::-1], axis=1)[:, ::-1].ravel()
    following = np.append(starts[1:], 0)
    cheapest_higher = np.where(following % members == 0, np.inf, cheapest_onward[following])[tie]
    return charge - cheapest_equal, np.maximum(charge - cheapest_higher, 0)


def uncaused(net_kwh: Floats, charge: Floats) -> Floats:
    """What an importer is paid, an exporter pays, or either way changes hands on a reading of 0."""
    return np.where(np.abs(net_kwh) <= _same_kwh(net_kwh), np.abs(charge), np.maximum(-np.sign(net_kwh) * charge, 0))


def _same_kwh(net_kwh: Floats) -> Floats:
    return SAME_ENERGY * (np.abs(net_kwh).max(axis=1, keepdims=True) + 1e-3)


def nem_bill(net_kwh: Floats, buy: Floats, sell: Floats) -> Floats:
    """Written apart from the settlement's own, so that the audit shares no fault with it."""
    return buy * np.maximum(net_kwh, 0) - sell * np.maximum(-net_kwh, 0)
