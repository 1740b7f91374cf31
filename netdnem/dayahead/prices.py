"""What energy costs: with a supplier (Gržanić et al., equation 1), and with a day-ahead position (equation 9)."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats


class Prices(NamedTuple):
    """By interval, per kWh. With ``up`` and ``down`` the buyer takes a position, and pays no balancing fee."""

    buy: Floats
    sell: Floats
    up: Floats | None
    down: Floats | None
    network_charge: Floats
    fee_on_import: Floats
    fee_on_export: Floats

    def with_supplier(self) -> "Prices":
        return self._replace(up=None, down=None)

    def for_community(self) -> "Prices":
        return self if self.up is None else self._replace(fee_on_import=0 * self.buy, fee_on_export=0 * self.buy)

    @property
    def import_rate(self) -> Floats:
        """What a kWh costs if it was foreseen."""
        return self.buy + self.network_charge + self.fee_on_import

    @property
    def export_rate(self) -> Floats:
        return self.sell - self.fee_on_export


def two_rates(kw: Floats, positive: Floats, negative: Floats) -> Floats:
    return kw * np.where(kw > 0, positive, negative)


def best_position_kw(prices: Prices, meter_kw: Floats, probability: Floats) -> Floats:
    """The position of least expected cost, by interval. Cost is piecewise linear in it, so a corner is best."""
    assert prices.up is not None and prices.down is not None
    corners = np.vstack([meter_kw, np.zeros(meter_kw.shape[1])])
    imbalance = probability @ two_rates(meter_kw - corners[:, np.newaxis], prices.up, prices.down)
    best = (two_rates(corners, prices.buy, prices.sell) + imbalance).argmin(axis=0)
    return corners[best, np.arange(len(best))]


class Account(NamedTuple):
    """Scenarios × intervals. The last four are money for the interval."""

    meter_kw: Floats
    position_kw: Floats  # without imbalance prices, the meter's reading
    energy_cost: Floats
    imbalance_cost: Floats
    balancing_fee: Floats
    network_charge: Floats

    @property
    def cost(self) -> Floats:
        return self.energy_cost + self.imbalance_cost + self.balancing_fee + self.network_charge


def account_of(prices: Prices, meter_kw: Floats, probability: Floats, hours: float) -> Account:
    """The bill of a meter. Without imbalance prices, ``meter_kw`` may have an axis of members before the last."""
    position_kw, imbalance = meter_kw, np.zeros_like(meter_kw)
    if prices.up is not None and prices.down is not None:
        position_kw = np.broadcast_to(best_position_kw(prices, meter_kw, probability), meter_kw.shape)
        imbalance = two_rates(meter_kw - position_kw, prices.up, prices.down)
    return Account(
        meter_kw,
        position_kw,
        hours * two_rates(position_kw, prices.buy, prices.sell),
        hours * imbalance,
        hours * two_rates(meter_kw, prices.fee_on_import, -prices.fee_on_export),
        hours * np.maximum(meter_kw, 0) * prices.network_charge,
    )
