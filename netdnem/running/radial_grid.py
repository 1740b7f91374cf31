"""The AC equations around an operating point, as corrections to the solver's linear rows."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from feeders import sensitivity
from feeders.arrays import Bools, Floats
from feeders.lindistflow import linear_flow
from feeders.powerflow import Phasors, ac_phasors
from netdnem.clearing.problem import Limits, unlimited

if TYPE_CHECKING:
    from netdnem.running.grid import Loads, RadialGrid


class PriceParts(NamedTuple):
    """What is added to the community price: intervals × buses."""

    loss: Floats
    voltage: Floats
    congestion: Floats


class RadialPoint:
    """The AC solution with ``bus_kw`` of members' consumption on top of the given loads."""

    def __init__(self, grid: "RadialGrid", given: "Loads", bus_kw: Floats) -> None:
        self.grid, self.bus_kw = grid, bus_kw
        self.loads = given.plus(bus_kw)
        flow, self.phasors = ac_phasors(grid.feeder, *self.loads)
        self.v_squared, self.loss_kw, self.converged = flow.vm_pu**2, flow.loss_kw, flow.converged
        self.currents = sensitivity.branch_currents(grid.feeder.tree, self.phasors, grid.rated)

    def limits(self) -> tuple[Limits, Bools]:
        """Bounds that leave each row the room that its limit has in AC; and where reactive current leaves none."""
        grid, nodes = self.grid, len(self.grid.network.parent)
        nothing, none = np.zeros_like(self.bus_kw), np.zeros(len(self.bus_kw))
        ours, shunts = (
            linear_flow(grid.feeder, self.bus_kw, nothing, none),
            linear_flow(grid.feeder, nothing[:1], nothing[:1], none[:1]),
        )
        v_squared = self.v_squared - (ours.v_squared - shunts.v_squared)  # as if members took nothing
        active = self.currents.active - (ours.p_kw - shunts.p_kw)[:, grid.rated]
        limits = unlimited(nodes, len(v_squared))
        grid.bound_rows(limits, v_squared, active, np.nan_to_num(self.currents.most_active))
        return limits, np.isnan(self.currents.most_active).any(axis=1) & self.converged

    def price_parts(self, community_price: Floats, dual: Floats) -> PriceParts:
        return PriceParts(*map(self._per_kw, self._gradients(community_price, dual)))

    def added_price(self, community_price: Floats, dual: Floats) -> Floats:
        """The sum of `price_parts`, at a third of the work."""
        loss, voltage, current = self._gradients(community_price, dual)
        return self._per_kw(Phasors(*(a + b + c for a, b, c in zip(loss, voltage, current, strict=True))))

    def _gradients(self, community_price: Floats, dual: Floats) -> tuple[Phasors, Phasors, Phasors]:
        grid, tree = self.grid, self.grid.feeder.tree
        voltage_dual, rating_dual = grid.voltage_duals(dual), dual[:, grid.rating_rows]
        loss = Phasors(
            *(community_price[:, np.newaxis] * part for part in sensitivity.loss_gradient(tree, self.phasors))
        )
        # On its limit, the active current changes by d|I|² over twice itself.
        active = np.maximum(np.abs(self.currents.active), 0.05 * grid.rating_kva[grid.rated])
        current = sensitivity.current_gradient(tree, self.currents, np.abs(rating_dual) / (2 * active))
        return loss, sensitivity.voltage_gradient(self.phasors, -voltage_dual), current

    def _per_kw(self, gradient: Phasors) -> Floats:
        return sensitivity.per_kw(self.grid.feeder.tree, self.loads.p_kw, self.loads.q_kvar, self.phasors, gradient)
