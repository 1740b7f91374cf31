"""How customers and plants sit on the phases of an unbalanced feeder."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Ints
from feeders.unbalanced.points import Point, Points


class Phases(NamedTuple):
    """The points at which power is drawn, and the share of each in a kW at each of the solver's buses."""

    points: Points
    placement: sparse.csc_matrix  # `Points.columns` × the solver's buses, of which the first is the feeder's head

    def places(self) -> np.ndarray:
        """For each of the solver's buses: the feeder's bus, and the phases as in "a", "ab" or "a+b+c"."""
        by_bus = np.split(self.placement.indices, self.placement.indptr[1:-1])
        ways = ([self.points.described[column] for column in sorted(columns)] for columns in by_bus)
        return np.array([[way[0].bus if way else "", "+".join(one.phase for one in way)] for way in ways], object)


def phases_of(points: Points, drawn: Sequence[tuple[Point, ...]]) -> tuple[Phases, Ints]:
    """The placement, and the solver's bus for each connection, from the points that it draws from in equal shares.

    Connections that draw from the same points are one bus to the solver.
    """
    column = {point: k for k, point in enumerate(points.described)}
    ways = sorted(set(drawn) - {()}, key=lambda some: [column[point] for point in some])
    placement = sparse.dok_matrix((len(points.columns), len(ways) + 1))
    for bus, some in enumerate(ways, 1):
        for point in some:
            placement[column[point], bus] += 1 / len(some)
    bus_of_way = {some: bus for bus, some in enumerate(ways, 1)}
    return Phases(points, placement.tocsc()), np.array([bus_of_way.get(some, 0) for some in drawn], np.int64)
