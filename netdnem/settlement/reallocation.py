"""Rules that start from announced prices and hand back the operator's surplus or deficit."""

import numpy as np

from feeders.arrays import Floats
from netdnem.settlement.ledger import Ledger, with_rent_per_head
from netdnem.settlement.rates import nem_cost


def proportional(ledger: Ledger) -> Floats:
    """Allocate ``(bus price − NEM rate) × energy``, so all pay the meter's rate (Alahmed et al., equation 20)."""
    return ledger.net_kw * ledger.nem_rate[:, np.newaxis]


def community_price(ledger: Ledger) -> Floats:
    """As `proportional`, but at net zero all pay the price that balances the community."""
    return ledger.net_kw * ledger.balancing_rate[:, np.newaxis]


def equal_rebate(ledger: Ledger) -> Floats:
    """Bus prices stand, and the congestion rent goes back per head."""
    return with_rent_per_head(ledger.announced_cost, ledger)


def own_bill(ledger: Ledger) -> Floats:
    """No community: each member pays the tariff on its own reading."""
    return nem_cost(ledger.net_kw, ledger.rates)


def fixed_reward(ledger: Ledger) -> Floats:
    """Announced prices stand. A binding envelope's rent goes back by members' own envelopes, and the rest per head.

    Alahmed, Cavraro, Bernstein and Tong (operating envelopes), equation 27. A member without an envelope counts 0.
    """
    premium = ledger.community_price - np.clip(ledger.community_price, ledger.rates.sell, ledger.rates.buy)
    own_kw = np.where(premium[:, np.newaxis] > 0, ledger.import_limit_kw, -ledger.export_limit_kw)
    reward = premium[:, np.newaxis] * np.nan_to_num(own_kw, posinf=0, neginf=0)
    return with_rent_per_head(ledger.announced_cost - reward, ledger)
