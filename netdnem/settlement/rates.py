"""Buy and sell rates over time, and the net-metering bill."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats


class Rates(NamedTuple):
    """Currency per kWh, one for each interval."""

    buy: Floats
    sell: Floats

    def block(self, rows: slice) -> "Rates":
        return Rates(self.buy[rows], self.sell[rows])

    def span(self) -> tuple[float, float]:
        return float(self.sell.min()), float(self.buy.max())


def nem_cost(net_kw: Floats, rates: Rates) -> Floats:
    """The NEM bill for an hour at ``net_kw``, whose first axis is time (Alahmed et al., equation 10)."""
    return (net_kw.T * np.where(net_kw.T >= 0, rates.buy, rates.sell)).T
