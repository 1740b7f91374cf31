"""What members really do, where that is not what the operator planned on."""

import numpy as np

from feeders.arrays import Floats
from netdnem.pricing.demand import Demand
from netdnem.pricing.grid import FIRST_BUS
from netdnem.solver.clear import clear
from netdnem.solver.curves import LOAD
from netdnem.solver.problem import NO_STORAGE, Envelopes, Problem, single_bus, unlimited


def partly_responding(planned_kw: Floats, passive_kw: Floats, demand: Demand, responsive: Floats) -> Floats:
    """By piece. The rest of each member's load and PV stays passive; batteries and shared PV follow the plan."""
    own = slice(demand.own_pieces)
    kw = planned_kw.copy()
    kw[:, own] += (1 - responsive[demand.curves.owner[own]]) * (passive_kw[:, own] - planned_kw[:, own])
    return kw


def best_use(problem: Problem, demand: Demand, planned_kw: Floats, readings_kw: Floats) -> Floats:
    """By piece: each member that has a reading makes the best use of it, with its PV and battery as planned.

    ``readings_kw`` is by connection, and NaN where there is none. A load comes only as close as its bounds allow.
    """
    curves = problem.curves
    moves = (curves.role == LOAD) & ~np.isnan(readings_kw[0, demand.connection])
    min_kw, max_kw = (np.where(moves, bound_kw, planned_kw) for bound_kw in (curves.min_kw, curves.max_kw))
    connections = readings_kw.shape[1]
    pinned = problem._replace(
        curves=curves._replace(owner=demand.connection, min_kw=min_kw, max_kw=max_kw),
        node_of_owner=np.full(connections, FIRST_BUS),
        meter_of_owner=np.arange(connections),
        envelopes=Envelopes(np.nan_to_num(readings_kw, nan=-np.inf), np.nan_to_num(readings_kw, nan=np.inf)),
        network=single_bus(),
        limits=unlimited(single_bus()),
        storage=NO_STORAGE,
        netted=1,
    )
    return clear(pinned).kw
