"""Names for where on its price curve the community stands."""

import numpy as np

from netdnem.pricing.grid import FIRST_BUS
from netdnem.pricing.prices import PRICE_TOLERANCE
from netdnem.running.block import Block

_ZONES = np.array(["export", "net-zero", "import"], dtype=object)


def zones(block: Block) -> np.ndarray:
    return _ZONES[np.sign(block.ledger.meter_kw).astype(int) + 1]


def price_zones(block: Block) -> np.ndarray:
    """The envelope paper's five zones, with net zero split into the five that a battery makes of it."""
    problem, solution = block.cleared.problem, block.cleared.solution
    names = zones(block)
    if len(problem.meter_of_owner):
        return names
    piece = problem.storage.piece
    if len(piece):
        kw, price = solution.kw[:, piece], solution.price[:, problem.node_of_owner[problem.curves.owner[piece]]]
        on_step = np.abs(price - problem.curves.price[:, piece]) <= 2 * PRICE_TOLERANCE * problem.price_scale
        sets_price, direction = (on_step & (kw != 0)).any(axis=1), np.sign(kw.sum(axis=1)).astype(int)
        states = np.array(
            [["discharging fully", "idle", "charging fully"], ["discharging", "idle", "charging"]], object
        )
        names = np.where(names == "net-zero", "net-zero, " + states[sets_price.astype(int), direction + 1], names)
    envelope_dual = solution.dual[:, len(problem.network.parent) + FIRST_BUS]
    names[envelope_dual > 0], names[envelope_dual < 0] = "import limit", "export limit"
    return names
