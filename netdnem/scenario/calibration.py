"""A utility from a meter reading."""

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.solver.curves import RAMP, Curves, pieces


def calibrated(owner: Ints, load_kw: Floats, elasticity: Floats, reference_price: Floats) -> Curves:
    """The quadratic utility that consumes ``load_kw`` at ``reference_price`` and has ``elasticity`` there.

    ``beta = p / (e·L)`` and ``alpha = p·(1 + 1/e)``, between 0 and ``L·(1 + e)`` (Alahmed and Tong, 2022,
    appendix D). A load with no elasticity, or below 0, is fixed and counts no utility.

    Parameters
    ----------
    load_kw
        Intervals × members.
    elasticity
        A magnitude for each member.
    reference_price
        One for each interval, or one for all; above 0 wherever a member is elastic.
    """
    elastic = elasticity > 0
    price = np.where(reference_price > 0, reference_price, 1.0)[:, np.newaxis]
    alpha = price * np.where(elastic, 1 + 1 / np.where(elastic, elasticity, 1.0), 0.0)
    spare_kw = np.maximum(load_kw, 0) * elasticity
    min_kw = 0.0 if elastic.all() and load_kw.min(initial=0) >= 0 else np.where(spare_kw > 0, 0.0, load_kw)
    return pieces(owner, RAMP, price=alpha, slope=spare_kw / price, min_kw=min_kw, max_kw=load_kw + spare_kw)
