"""Rules that start from announced prices and hand back the operator's surplus or deficit."""

import numpy as np

from feeders.arrays import Floats
from netdnem.settlement.ledger import Ledger, with_rent_per_head


def proportional(ledger: Ledger) -> Floats:
    """Allocate ``(bus price − NEM rate) × energy``, so all pay the meter's rate (Alahmed et al., equation 20)."""
    return ledger.net_kw * ledger.nem_rate[:, np.newaxis]


def community_price(ledger: Ledger) -> Floats:
    """As `proportional`, but at net zero all pay the price that balances the community."""
    balancing_price = np.clip(ledger.community_price, ledger.rates.sell, ledger.rates.buy)
    return ledger.net_kw * np.where(ledger.meter_kw == 0, balancing_price, ledger.nem_rate)[:, np.newaxis]


def equal_rebate(ledger: Ledger) -> Floats:
    """Bus prices stand, and the congestion rent goes back per head."""
    return with_rent_per_head(ledger.announced_cost, ledger)
