"""What a settlement rule is given."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from netdnem.community.tariff import Rates


class Ledger(NamedTuple):
    """A block of intervals. A rule returns each member's cost for an hour of each, intervals × members."""

    net_kw: Floats  # intervals × members
    announced_cost: Floats  # the same energy at the prices announced in advance
    community_price: Floats
    rates: Rates
    meter_kw: Floats  # exactly 0 in the net-zero zone

    @property
    def nem_rate(self) -> Floats:
        """The rate at the meter; the buy rate at net zero (Alahmed et al., equation 10)."""
        return np.where(self.meter_kw < 0, self.rates.sell, self.rates.buy)

    @property
    def meter_cost(self) -> Floats:
        return self.nem_rate * self.meter_kw


def with_rent_per_head(cost: Floats, ledger: Ledger) -> Floats:
    """Hand back in equal parts whatever ``cost`` collects beyond the meter's bill."""
    rent = cost.sum(axis=1) - ledger.meter_cost
    return cost - rent[:, np.newaxis] / cost.shape[1]
