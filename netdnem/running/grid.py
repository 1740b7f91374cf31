"""The feeder as the solver and the AC check see it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from feeders.lindistflow import linear_flow, rating_kva, referred_resistance, voltage_scale
from feeders.powerflow import ac_flow
from feeders.tree import along_paths
from netdnem.clearing.problem import Limits, Network, unlimited
from netdnem.running.linearisation import RadialPoint
from netdnem.site import Site

FIRST_BUS = 1  # the solver's node 0 is the meter, so bus k is node k + 1
VIOLATION_PU = 1e-6  # smaller excursions are rounding
VIOLATION_PERCENT = 1e-4


class Loads(NamedTuple):
    """Consumption by bus, and the slack's voltage: a row an interval, or one for all."""

    p_kw: Floats
    q_kvar: Floats
    v_slack_pu: Floats

    def for_each(self, intervals: int) -> "Loads":
        intervals = max(intervals, *(len(values) for values in self))
        return Loads(*(np.broadcast_to(values, (intervals, *values.shape[1:])) for values in self))

    def plus(self, bus_kw: Floats) -> "Loads":
        """With members' consumption, and a row for each interval."""
        whole = self._replace(p_kw=np.add(bus_kw, self.p_kw, order="C")).for_each(1)
        return Loads(*(np.require(part, requirements=["C", "W"]) for part in whole))


class Flows(NamedTuple):
    """The AC check of a block. An interval that diverged is NaN."""

    loads: Loads
    vm_pu: Floats
    vm_linear_pu: Floats
    loading_percent: Floats  # by rated branch
    loss_kw: Floats
    converged: Bools


class AcState(NamedTuple):
    """An AC solution for each row of some `Loads`. One that diverged is NaN."""

    vm_pu: Floats
    loading_percent: Floats  # by rated branch
    loss_kw: Floats
    slack_kw: Floats
    converged: Bools


class RadialGrid:
    """A balanced feeder with the members on it."""

    def __init__(self, site: Site) -> None:
        self.site, self.feeder = site, site.feeder
        self.buses = self.feeder.buses.index
        self.scale = voltage_scale(self.feeder)
        self.rating_kva = rating_kva(self.feeder)
        self.rated = np.flatnonzero(np.isfinite(self.rating_kva))
        self.branch_into = np.array(["", *self.feeder.branches.index], dtype=object)
        self.rated_branches = self.branch_into[self.rated]
        parent, resistance = self.feeder.tree.parent, referred_resistance(self.feeder)
        self.network = Network(np.concatenate([[-1], parent + FIRST_BUS]), np.concatenate([[0.0], resistance]))
        self.node_of_owner = site.bus_of_connection + FIRST_BUS
        self.rating_rows = len(self.network.parent) + FIRST_BUS + self.rated

    def by_bus(self, table: Floats, connection: Ints | slice = slice(None)) -> Floats:
        """Add up the columns of a table, each where its connection is. By default there is a column for each."""
        return self.by_bus_of(self.site.bus_of_connection[connection], table)

    def by_bus_of(self, bus: Ints, table: Floats) -> Floats:
        placement = sparse.csc_matrix((np.ones(len(bus)), bus, np.arange(len(bus) + 1)), (len(self.buses), len(bus)))
        return np.ascontiguousarray((placement @ table.T).T)

    def reach(self) -> Floats:
        """Each row's effect on itself, by which its value becomes kW."""
        return np.concatenate([along_paths(np.add, *self.network), np.ones(len(self.network.parent))])

    def voltage_duals(self, dual: Floats) -> Floats:
        return dual[:, FIRST_BUS : len(self.network.parent)] / self.scale

    def point(self, given: Loads, bus_kw: Floats) -> RadialPoint:
        return RadialPoint(self, given, bus_kw)

    def background(self, rows: slice) -> Loads:
        v_slack_pu = self.site.v_slack_pu if len(self.site.v_slack_pu) == 1 else self.site.v_slack_pu[rows]
        return Loads(self.site.background_kw.block(rows), self.site.background_kvar.block(rows), v_slack_pu)

    def background_generation_kw(self, rows: slice) -> Floats:
        """Where the background is a series of net consumption, only its exports are known to be generation."""
        profile = self.site.background_kw
        generation_kw = np.maximum(-profile.block(rows), 0)
        steady = np.delete(np.arange(len(self.buses)), profile.positions)
        generation_kw[:, steady] = self.feeder.buses["generation_kw"].to_numpy()[steady]
        return generation_kw

    def given_loads(self, q_kvar: Floats, rows: slice) -> Loads:
        """All that prices do not move: the background, and the members' reactive power."""
        background = self.background(rows)
        return background._replace(q_kvar=background.q_kvar + self.by_bus(q_kvar))

    def limits(self, given: Loads) -> tuple[Limits, Bools]:
        """Bounds on what members add to each row (Alahmed et al., equation 7), and the intervals beyond their reach.

        With reactive power given, a rating is the box ``|P| ≤ sqrt(S² − Q²)``.
        """
        base = linear_flow(self.feeder, *given.for_each(1))
        limits = unlimited(len(self.network.parent), len(base.p_kw))
        spare = self.rating_kva[self.rated] ** 2 - base.q_kvar[:, self.rated] ** 2
        self.bound_rows(limits, base.v_squared, base.p_kw[:, self.rated], np.sqrt(np.maximum(spare, 0)))
        return limits, spare.min(axis=1, initial=0) < 0

    def bound_rows(self, limits: Limits, v_squared: Floats, flow_kw: Floats, most_kw: Floats) -> None:
        """From the voltages and rated flows that there would be without the members' active power."""
        drops = slice(FIRST_BUS, len(self.network.parent))
        limits.upper[:, drops] = (v_squared - np.copysign(self.site.v_min_pu**2, self.site.v_min_pu)) / self.scale
        limits.lower[:, drops] = (v_squared - self.site.v_max_pu**2) / self.scale
        limits.upper[:, self.rating_rows], limits.lower[:, self.rating_rows] = most_kw - flow_kw, -most_kw - flow_kw

    def flows(self, given: Loads, connection_kw: Floats) -> Flows:
        loads = given.plus(self.by_bus(connection_kw))
        exact = self.ac(loads)
        with np.errstate(invalid="ignore"):  # far past collapse, the linear model's squared voltage is negative
            vm_linear_pu = np.sqrt(linear_flow(self.feeder, *loads).v_squared)
        return Flows(loads, exact.vm_pu, vm_linear_pu, exact.loading_percent, exact.loss_kw, exact.converged)

    def ac(self, loads: Loads) -> AcState:
        flow = ac_flow(self.feeder, *loads)
        return AcState(flow.vm_pu, flow.loading_percent[:, self.rated], flow.loss_kw, flow.slack_kw, flow.converged)

    def outside_band_pu(self, vm_pu: Floats) -> Floats:
        """How far the worst bus lies outside its band in each interval; negative inside."""
        return np.maximum(self.site.v_min_pu - vm_pu, vm_pu - self.site.v_max_pu).max(axis=1)

    def limit_names(self) -> tuple[np.ndarray, np.ndarray]:
        """What each of the solver's rows stands for when its dual is positive, and when it is negative."""
        ratings = [f"rating {name}" for name in self.branch_into[1:]]
        return (
            np.array(["", *(f"v_min {bus}" for bus in self.buses), "", "import limit", *ratings], dtype=object),
            np.array(["", *(f"v_max {bus}" for bus in self.buses), "", "export limit", *ratings], dtype=object),
        )

    def independent_vm_pu(self, loads: Loads) -> Floats:
        from feeders.crosscheck import pandapower_vm_pu  # pandapower takes seconds to import

        return pandapower_vm_pu(self.feeder, *loads)


Grid = RadialGrid


def grid_of(site: Site) -> Grid:
    return RadialGrid(site)
