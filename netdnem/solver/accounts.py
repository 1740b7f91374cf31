"""A solution added up: kW and utility by owner, and prices by cause.

A piece's utility is the area under its demand curve. A node's price ``π = R·η + Aᵀ·λ`` (see `tree`) splits into the
part that the voltage duals ``η`` set and the part that the ratings' duals ``λ`` set.
"""

import math
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.compiled import kernel
from netdnem.solver.curves import GENERATION, HYPERBOLA, LOAD, RAMP, STORAGE, Curves
from netdnem.solver.offers import row_for
from netdnem.solver.problem import CONGESTED, Network, Solution


class Accounts(NamedTuple):
    """Intervals × owners. The first three follow the pieces' roles, and count consumption as positive."""

    load_kw: Floats
    generation_kw: Floats
    storage_kw: Floats
    utility: Floats  # for an hour, with the salvage value of what is stored

    @property
    def net_kw(self) -> Floats:
        return self.load_kw + self.generation_kw + self.storage_kw

    @property
    def gross_kw(self) -> Floats:
        """The power in play in each interval."""
        return np.abs([part.sum(axis=1) for part in (self.load_kw, self.generation_kw, self.storage_kw)]).sum(axis=0)


def accounts_of(curves: Curves, kw: Floats, owners: int) -> Accounts:
    kw_by_role, utility = np.zeros((3, len(kw), owners)), np.zeros((len(kw), owners))
    _add_up(curves, kw, kw_by_role, utility)
    return Accounts(kw_by_role[LOAD], kw_by_role[GENERATION], kw_by_role[STORAGE], utility)


@kernel("the members' accounts")
def _add_up(curves: Curves, kw: Floats, kw_by_role: Floats, total_utility: Floats) -> None:
    """Utility is the area under a piece's curve (Alahmed et al., equation 21, for a ramp)."""
    for t in range(len(kw)):
        price, slope = curves.price[row_for(t, len(curves.price))], curves.slope[row_for(t, len(curves.slope))]
        for i in range(len(curves.owner)):
            taken_kw = kw[t, i]
            utility = price[i] * taken_kw
            if curves.shape[i] == RAMP and slope[i] > 0:
                utility -= 0.5 * taken_kw * taken_kw / slope[i]
            elif curves.shape[i] == HYPERBOLA:
                utility = price[i] * math.log(taken_kw)
            kw_by_role[curves.role[i], t, curves.owner[i]] += taken_kw
            total_utility[t, curves.owner[i]] += utility


def limit_prices(network: Network, solution: Solution) -> tuple[Floats, Floats]:
    """What voltage limits, and what ratings, add to each node's price. The meter's envelope belongs to neither."""
    voltage, congestion = np.zeros((2, *solution.price.shape))
    _split(network, solution.status, solution.dual, voltage, congestion)
    return voltage, congestion


@kernel("the parts of the price")
def _split(network: Network, status: Ints, dual: Floats, voltage: Floats, congestion: Floats) -> None:
    parent, count = network.parent, len(network.parent)
    for t in range(len(status)):
        if status[t] & CONGESTED:
            for node in range(count - 1, 0, -1):
                voltage[t, node] += dual[t, node]
                voltage[t, parent[node]] += voltage[t, node]
            voltage[t, 0] = 0.0
            for node in range(1, count):
                voltage[t, node] = voltage[t, parent[node]] + network.resistance[node] * voltage[t, node]
                if parent[node] > 0:
                    congestion[t, node] = congestion[t, parent[node]] + dual[t, count + node]
