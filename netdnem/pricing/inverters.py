"""Members' PV behind inverters that answer their voltage."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.pricing.demand import Demand
from netdnem.pricing.grid import Grid, Loads
from netdnem.solver.curves import GENERATION, Curves


class Plants(NamedTuple):
    """The pieces of PV that feed an inverter. A shared plant has one for each member where they stand alone."""

    piece: Ints
    unit: Ints

    def offering(self, given: Loads, kw: Floats) -> Loads:
        """``given``, with what the pieces generate on offer to their inverters."""
        if not len(self.piece):
            return given
        offered_kw = np.array(np.broadcast_to(given.offered_kw, (len(kw), given.offered_kw.shape[1])), order="C")
        offered_kw[:, self.unit] = 0.0
        np.add.at(offered_kw.T, self.unit, -kw[:, self.piece].T)
        return given._replace(offered_kw=offered_kw)

    def capped(self, curves: Curves, most_kw: Floats) -> Curves:
        """The curves, with each plant cut to what its inverter lets through."""
        if not len(self.piece):
            return curves
        min_kw, max_kw = (
            np.array(np.broadcast_to(kw, (len(most_kw), len(curves.owner))), order="C") for kw in curves[-2:]
        )
        min_kw[:, self.piece] = -most_kw
        return curves._replace(min_kw=min_kw, max_kw=np.maximum(min_kw, max_kw))

    def delivered(self, kw: Floats, offered_kw: Floats, inverter_kw: Floats) -> Floats:
        """``kw`` by piece, less what the inverters shed. Nothing is shed where the flow has no solution."""
        if not len(self.piece):
            return kw
        is_shed = (offered_kw > 0) & (inverter_kw < offered_kw)
        kw = kw.copy()
        kw[:, self.piece] *= np.divide(inverter_kw, offered_kw, out=np.ones(is_shed.shape), where=is_shed)[:, self.unit]
        return kw


def plants_of(grid: Grid, demand: Demand) -> Plants:
    connection = grid.site.inverters.connection
    unit_of = np.full(len(grid.site.bus_of_connection), -1)
    unit_of[connection[connection >= 0]] = np.flatnonzero(connection >= 0)
    piece = np.flatnonzero((demand.curves.role == GENERATION) & (unit_of[demand.connection] >= 0))
    return Plants(piece, unit_of[demand.connection[piece]])
