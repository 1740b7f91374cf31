"""A balanced feeder with the members on it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from feeders.balanced import sensitivity
from feeders.balanced.controlled import ControlledFeeder
from feeders.balanced.feeder import Feeder
from feeders.balanced.lindistflow import linear_flow, rating_kva, referred_resistance, voltage_scale
from feeders.balanced.powerflow import Phasors, ac_flow, ac_phasors
from feeders.balanced.tree import Tree
from feeders.interface import model_of
from netdnem.pricing.grid import FIRST_BUS, AcState, Flows, Grid, Loads, OperatingPoint, PriceParts, Settled
from netdnem.scenario.site import Site
from netdnem.solver.accounts import limit_prices
from netdnem.solver.problem import Limits, Network, Solution

ROWS_AT_ONCE = 256  # bounds the memory that their gradients take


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
        self.row_group = np.arange(self.row_count)  # no two rows belong to one bus or branch
        self.upstream_row, self.row_unit = self.row_group.copy(), np.ones(self.row_count)
        self.upstream_row[self.voltage_rows] = np.maximum(parent, 0) + FIRST_BUS
        self.row_unit[self.voltage_rows], self.row_unit[self.rating_rows] = 2 / self.voltage_scale, self.rating_kva

    @cached_property
    def controlled(self) -> ControlledFeeder:
        inverters = self.site.inverters
        assert inverters.placement.nnz == len(inverters.units), "each inverter is at one bus"
        return ControlledFeeder(model_of(self.feeder), inverters.units, inverters.placement.tocsc().indices)

    def placement(self, bus: Ints) -> sparse.csc_matrix:
        return sparse.csc_matrix((np.ones(len(bus)), bus, np.arange(len(bus) + 1)), (len(self.buses), len(bus)))

    def limits(self, given: Loads) -> tuple[Limits, Bools]:
        base = linear_flow(self.feeder.tree, *given.for_each(1)[:3])
        return self.bounds(base.v_squared, base.p_kw[:, self.rated], base.q_kvar[:, self.rated])

    def linear_parts(self, solution: Solution) -> PriceParts:
        voltage, congestion = limit_prices(self.network, solution)
        return PriceParts(np.zeros((len(voltage), 1)), voltage[:, FIRST_BUS:], congestion[:, FIRST_BUS:])

    def point(self, given: Loads, bus_kw: Floats) -> OperatingPoint:
        return BalancedPoint(self, given, bus_kw)

    def flows(self, given: Loads, connection_kw: Floats) -> Flows:
        loads = given.plus(self.by_bus(connection_kw))
        exact = self.ac(loads)
        with np.errstate(invalid="ignore"):  # far past collapse, the linear model's squared voltage is negative
            vm_linear_pu = np.sqrt(linear_flow(self.feeder.tree, *loads[:3]).v_squared)
        flows = Flows(loads, exact.vm_pu, vm_linear_pu, exact.loading_percent, exact.loss_kw, exact.converged)
        return flows._replace(inverter_kw=exact.inverter_kw, inverter_kvar=exact.inverter_kvar)

    def ac(self, loads: Loads) -> AcState:
        if _has_controls(loads):
            flow, _, response = self.controlled.flow(self.controlled.cases(*loads.for_each(0)))
            injected: tuple[Floats, ...] = response[:2]
        else:
            flow, injected = ac_flow(self.feeder.tree, *loads[:3]), ()
        loading_percent = flow.loading_percent[:, self.rated]
        return AcState(flow.vm_pu, loading_percent, flow.loss_kw, flow.slack_kw, flow.converged, *injected)

    def settle(self, loads: Loads, start: Floats, in_sequence: bool = True) -> Settled:
        cases = self.controlled.cases(*loads._replace(state=np.atleast_2d(start)).for_each(0))
        return Settled(*self.controlled.settle(cases, in_sequence))

    def independent_vm_pu(self, loads: Loads) -> Floats:
        from feeders.formats.pandapower import crosscheck  # pandapower takes seconds to import

        if _has_controls(loads):
            return crosscheck.controlled_vm_pu(self.feeder, self.controlled, self.controlled.cases(*loads.for_each(0)))
        return crosscheck.pandapower_vm_pu(self.feeder, *loads[:3])

    def background_generation_kw(self, rows: slice) -> Floats:
        """Where the background is a series of net consumption, only its exports are known to be generation."""
        profile = self.site.background_kw
        generation_kw = np.maximum(-profile.block(rows), 0)
        steady = np.delete(np.arange(len(self.buses)), profile.positions)
        generation_kw[:, steady] = self.feeder.buses["generation_kw"].to_numpy()[steady]
        return generation_kw


class BalancedPoint(OperatingPoint):
    def __init__(self, grid: BalancedGrid, given: Loads, bus_kw: Floats) -> None:
        self.grid, self.bus_kw = grid, bus_kw
        self.loads, self.tree = given.plus(bus_kw), grid.feeder.tree
        self.cases = grid.controlled.cases(*self.loads) if _has_controls(self.loads) else None
        if self.cases is None:
            flow, self.phasors = ac_phasors(self.tree, *self.loads[:3])
        else:
            flow, self.phasors, self.response = grid.controlled.flow(self.cases, with_phasors=True)
            self.inverter_kw, self.inverter_kvar = self.response.kw, self.response.kvar
            self.tree = grid.controlled.trees(self.cases.state)
        self.v_squared, self.loss_kw, self.converged = flow.vm_pu**2, flow.loss_kw, flow.converged
        self.currents = sensitivity.branch_currents(self.tree, self.phasors, grid.rated)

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

    def rows(self, interval: Ints, row: Ints) -> Floats:
        """The derivatives of some of the grid's rows, each in its own interval, by the kW at each bus.

        A rating's row counts the change in reactive current too, by the room that it takes from the active one.
        """
        parts = [slice(first, first + ROWS_AT_ONCE) for first in range(0, max(len(row), 1), ROWS_AT_ONCE)]
        return np.vstack([self._per_kw(self._row_gradient(interval[at], row[at]), interval[at]) for at in parts])

    def _row_gradient(self, interval: Ints, row: Ints) -> Phasors:
        grid, phasors = self.grid, Phasors(*(part[interval] for part in self.phasors))
        is_row = row[:, np.newaxis] == np.arange(grid.row_count)
        gradient = sensitivity.voltage_gradient(phasors, -grid.voltage_duals(is_row.astype(float)))
        if len(rated := np.flatnonzero(is_row[:, grid.rating_rows].any(axis=0))):
            tree = Tree._make(field[interval] if field.ndim == 2 else field for field in self.tree)
            currents = sensitivity.branch_currents(tree, phasors, grid.rated[rated])
            room = (grid.site.rating_share * currents.rating_kva) ** 2 - currents.reactive**2
            size = np.sqrt(np.maximum(np.maximum(room, currents.active**2), (0.05 * currents.rating_kva) ** 2))
            voltage = np.where(
                currents.at_from,
                *phasors.voltage[:, [tree.parent[currents.branches], currents.branches]].swapaxes(0, 1),
            )
            along = voltage / np.abs(voltage) * (1 + 1j * currents.reactive / np.copysign(size, currents.active))
            flows = sensitivity.current_gradient(
                tree, currents._replace(current=along), is_row[:, grid.rating_rows[rated]] / 2
            )
            gradient = Phasors(gradient.voltage + flows.voltage, flows.current)
        return gradient

    def _gradients(self, community_price: Floats, dual: Floats) -> tuple[Phasors, Phasors, Phasors]:
        grid, tree = self.grid, self.tree
        loss = Phasors(*(community_price[:, np.newaxis] * part for part in self._metered_loss_gradient()))
        current = sensitivity.current_gradient(tree, self.currents, grid.current_weight(dual, self.currents.active))
        return loss, sensitivity.voltage_gradient(self.phasors, -grid.voltage_duals(dual)), current

    def _metered_loss_gradient(self) -> Phasors:
        """Of the network's losses and the power that the connections' inverters shed: the meter reads both."""
        gradient = sensitivity.loss_gradient(self.tree, self.phasors)
        if self.inverter_kw.size:
            inverters, voltage = self.grid.site.inverters, self.phasors.voltage
            shed_per_pu = np.nan_to_num(-self.response.kw_per_pu) * (inverters.connection >= 0)
            gradient.voltage[:] += (inverters.placement @ shed_per_pu.T).T * voltage / np.abs(voltage)
        return gradient

    def _per_kw(self, gradient: Phasors, interval: Ints | slice = slice(None)) -> Floats:
        if self.cases is not None:
            at = np.arange(len(self.converged))[interval]
            return self.grid.controlled.per_kw(self.cases, self.phasors, gradient, at)
        phasors = Phasors(*(part[interval] for part in self.phasors))
        return sensitivity.per_kw(self.tree, self.loads.p_kw[interval], self.loads.q_kvar[interval], phasors, gradient)


def _has_controls(loads: Loads) -> bool:
    return loads.state.shape[1] + loads.offered_kw.shape[1] > 0
