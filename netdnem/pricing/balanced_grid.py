"""A balanced feeder with the members on it."""

import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from feeders.balanced import sensitivity
from feeders.balanced.feeder import Feeder
from feeders.balanced.lindistflow import linear_flow, rating_kva, referred_resistance, voltage_scale
from feeders.balanced.powerflow import Phasors, ac_flow, ac_phasors
from netdnem.pricing.grid import FIRST_BUS, AcState, Flows, Grid, Loads, OperatingPoint, PriceParts
from netdnem.scenario.site import Site
from netdnem.solver.accounts import limit_prices
from netdnem.solver.problem import Limits, Network, Solution


class BalancedGrid(Grid):
    feeder: Feeder
    checked_by = "pandapower"

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.buses, limited = site.columns, np.isfinite(site.v_max_pu)
        parent, resistance = self.feeder.tree.parent, referred_resistance(self.feeder.tree)
        self.network = Network(np.concatenate([[-1], parent + FIRST_BUS]), np.concatenate([[0.0], resistance]))
        self.node_count, self.row_count = len(self.network.parent), self.network.row_count()
        self.voltage_rows, self.voltage_scale = (
            slice(FIRST_BUS, len(parent) + FIRST_BUS),
            voltage_scale(self.feeder.tree),
        )
        branch_into, ratings = np.array(["", *self.feeder.branches.index], dtype=object), rating_kva(self.feeder.tree)
        self.rated = np.flatnonzero(np.isfinite(ratings) & ~np.isin(branch_into, self.feeder.exempt))
        self.rated_branches, self.rating_kva = branch_into[self.rated], ratings[self.rated]
        self.rating_rows = len(self.network.parent) + FIRST_BUS + self.rated
        self.connectable, self.usual_sites = parent >= 0, limited
        self.judged = slice(None) if limited[1:].all() else np.flatnonzero(limited | (parent < 0))

    def placement(self, bus: Ints) -> sparse.csc_matrix:
        return sparse.csc_matrix((np.ones(len(bus)), bus, np.arange(len(bus) + 1)), (len(self.buses), len(bus)))

    def limits(self, given: Loads) -> tuple[Limits, Bools]:
        base = linear_flow(self.feeder.tree, *given.for_each(1)[:3])
        return self.bounds(base.v_squared, base.p_kw[:, self.rated], base.q_kvar[:, self.rated])

    def linear_parts(self, solution: Solution) -> PriceParts:
        voltage, congestion = limit_prices(self.network, solution)
        return PriceParts(np.zeros((len(voltage), 1)), voltage[:, FIRST_BUS:], congestion[:, FIRST_BUS:])

    def point(self, given: Loads, bus_kw: Floats) -> OperatingPoint:
        return _Point(self, given, bus_kw)

    def flows(self, given: Loads, connection_kw: Floats) -> Flows:
        loads = given.plus(self.by_bus(connection_kw))
        exact = self.ac(loads)
        with np.errstate(invalid="ignore"):  # far past collapse, the linear model's squared voltage is negative
            vm_linear_pu = np.sqrt(linear_flow(self.feeder.tree, *loads[:3]).v_squared)
        return Flows(loads, exact.vm_pu, vm_linear_pu, exact.loading_percent, exact.loss_kw, exact.converged)

    def ac(self, loads: Loads) -> AcState:
        flow = ac_flow(self.feeder.tree, *loads[:3])
        return AcState(flow.vm_pu, flow.loading_percent[:, self.rated], flow.loss_kw, flow.slack_kw, flow.converged)

    def independent_vm_pu(self, loads: Loads) -> Floats:
        from feeders.formats.pandapower.crosscheck import pandapower_vm_pu  # pandapower takes seconds to import

        return pandapower_vm_pu(self.feeder, *loads[:3])

    def background_generation_kw(self, rows: slice) -> Floats:
        """Where the background is a series of net consumption, only its exports are known to be generation."""
        profile = self.site.background_kw
        generation_kw = np.maximum(-profile.block(rows), 0)
        steady = np.delete(np.arange(len(self.buses)), profile.positions)
        generation_kw[:, steady] = self.feeder.buses["generation_kw"].to_numpy()[steady]
        return generation_kw


class _Point(OperatingPoint):
    def __init__(self, grid: BalancedGrid, given: Loads, bus_kw: Floats) -> None:
        self.grid, self.bus_kw = grid, bus_kw
        self.loads = given.plus(bus_kw)
        flow, self.phasors = ac_phasors(grid.feeder.tree, *self.loads[:3])
        self.v_squared, self.loss_kw, self.converged = flow.vm_pu**2, flow.loss_kw, flow.converged
        self.currents = sensitivity.branch_currents(grid.feeder.tree, self.phasors, grid.rated)

    def limits(self) -> tuple[Limits, Bools]:
        grid, currents = self.grid, self.currents
        nothing, none = np.zeros_like(self.bus_kw), np.zeros(len(self.bus_kw))
        ours, shunts = (
            linear_flow(grid.feeder.tree, self.bus_kw, nothing, none),
            linear_flow(grid.feeder.tree, nothing[:1], nothing[:1], none[:1]),
        )
        v_squared = self.v_squared - (ours.v_squared - shunts.v_squared)  # as if members took nothing
        active = currents.active - (ours.p_kw - shunts.p_kw)[:, grid.rated]
        limits, infeasible = grid.bounds(v_squared, active, currents.reactive, currents.rating_kva)
        return limits, infeasible & self.converged

    def margins(self) -> tuple[Limits, Bools]:
        return self.grid.bounds(self.v_squared, self.currents.active, self.currents.reactive, self.currents.rating_kva)

    def price_parts(self, community_price: Floats, dual: Floats) -> PriceParts:
        return PriceParts(*map(self._per_kw, self._gradients(community_price, dual)))

    def added_price(self, community_price: Floats, dual: Floats) -> Floats:
        loss, voltage, current = self._gradients(community_price, dual)
        return self._per_kw(Phasors(*(a + b + c for a, b, c in zip(loss, voltage, current, strict=True))))

    def _gradients(self, community_price: Floats, dual: Floats) -> tuple[Phasors, Phasors, Phasors]:
        grid, tree = self.grid, self.grid.feeder.tree
        loss = Phasors(
            *(community_price[:, np.newaxis] * part for part in sensitivity.loss_gradient(tree, self.phasors))
        )
        current = sensitivity.current_gradient(tree, self.currents, grid.current_weight(dual, self.currents.active))
        return loss, sensitivity.voltage_gradient(self.phasors, -grid.voltage_duals(dual)), current

    def _per_kw(self, gradient: Phasors) -> Floats:
        return sensitivity.per_kw(self.grid.feeder.tree, self.loads.p_kw, self.loads.q_kvar, self.phasors, gradient)
