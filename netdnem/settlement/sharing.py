"""Rules that share the meter's bill from readings alone.

Equations are those of Gržanić, Morales, Pineda and Capuder, IEEE Access 9, 2021. Its three rules differ only in the
price of the energy that members pass to each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, suggestion
from netdnem.settlement.ledger import Ledger, Terms, ledger_of_readings
from netdnem.settlement.rates import Rates
from netdnem.settlement.shapley import shares_of_import


class Estimate(NamedTuple):
    cost: Floats
    variance: Floats  # adds up over rows, to that of the cost added up over whole netting periods


def bill_sharing(ledger: Ledger) -> Floats:
    """Energy passed between members is free. Buyers share an import's cost, sellers an export's worth (17, 18)."""
    return _at_local_price(ledger, lambda _: np.zeros(1))


def mid_market(ledger: Ledger) -> Floats:
    """Members pass energy to each other halfway between the buy and sell rates (19 to 24)."""
    return _at_local_price(ledger, lambda _: (ledger.rates.buy + ledger.rates.sell) / 2)


def supply_demand_ratio(ledger: Ledger) -> Floats:
    """As supply nears demand, the local price falls from the buy rate to sell plus compensation (25 to 32)."""
    buy, sell = ledger.rates
    compensation = (buy - sell) / 2 if ledger.terms.compensation is None else ledger.terms.compensation
    floor = np.minimum(sell + compensation, buy)

    def price(covered: Floats) -> Floats:
        # Equation 31 is a harmonic mean, which has a pole if its two ends differ in sign.
        return np.divide(buy * floor, buy * covered + floor * (1 - covered), out=floor.copy(), where=buy * floor > 0)

    return _at_local_price(ledger, price)


def _at_local_price(ledger: Ledger, price: Callable[[Floats], Floats]) -> Floats:
    """Each side trades what it can at the local price, and the rest at the meter's, pro rata.

    ``price`` is given the part of the buyers' demand that the sellers cover.
    """
    bought_kw, sold_kw = np.maximum(ledger.net_kw, 0), np.maximum(-ledger.net_kw, 0)
    demand_kw, supply_kw = bought_kw.sum(axis=1), sold_kw.sum(axis=1)
    local_kw = np.minimum(demand_kw, supply_kw)
    covered, taken = (local_kw / np.where(kw > 0, kw, 1) for kw in (demand_kw, supply_kw))
    local = price(covered)
    buyers_pay = local * covered + ledger.rates.buy * (1 - covered)
    sellers_get = local * taken + ledger.rates.sell * (1 - taken)
    return bought_kw * buyers_pay[:, np.newaxis] - sold_kw * sellers_get[:, np.newaxis]


def shapley(ledger: Ledger) -> Floats:
    """Each member pays what it adds to the meter's bill, on average over the orders in which members might join."""
    return shapley_estimate(ledger).cost


def shapley_estimate(ledger: Ledger) -> Estimate:
    terms, netted = ledger.terms, ledger.terms.netted
    net_kw, (buy, sell) = ledger.net_kw[::netted], (rate[::netted, np.newaxis] for rate in ledger.rates)
    imports = shares_of_import(net_kw, terms.first_row + netted * np.arange(len(net_kw)), terms.seed, terms.samples)
    by_period = sell * net_kw + (buy - sell) * imports.kw, (buy - sell) ** 2 * netted * imports.variance
    return Estimate(*(table if netted == 1 else table.repeat(netted, axis=0) for table in by_period))


SHARING_RULES = {
    "bill-sharing": bill_sharing,
    "mid-market": mid_market,
    "supply-demand-ratio": supply_demand_ratio,
    "shapley": shapley,
}


def share(
    rule: str, net_kw: Floats, buy: Floats, sell: Floats, *, compensation: float | Floats | None = None, seed: int = 0
) -> Floats:
    """Each member's cost for an hour, rows × members. A row sums to the meter's bill at its ``buy`` and ``sell``.

    ``compensation`` is per kWh, and counts up to the gap between the rates. By default it is half that gap.
    """
    if rule not in SHARING_RULES:
        raise InputError(f"Unknown sharing rule '{rule}'.{suggestion(rule, SHARING_RULES)}")
    net_kw = np.asarray(net_kw, dtype=float)
    rates = Rates(*(np.full(len(net_kw), rate, dtype=float) for rate in (buy, sell)))
    return SHARING_RULES[rule](ledger_of_readings(net_kw, rates)._replace(terms=Terms(compensation, seed)))
