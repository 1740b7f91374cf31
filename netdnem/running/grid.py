"""The feeder as the solver and the AC check see it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats
from feeders.lindistflow import linear_flow, rating_kva, referred_resistance, voltage_scale
from feeders.powerflow import ac_flow
from netdnem.clearing.problem import Limits, Network, unlimited
from netdnem.scenario import Site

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


class Flows(NamedTuple):
    """The AC check of a block. An interval that diverged is NaN."""

    loads: Loads
    vm_pu: Floats
    vm_linear_pu: Floats
    loading_percent: Floats  # by rated branch
    loss_kw: Floats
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
        owners = np.arange(len(site.bus_of_connection))
        self._placement = sparse.csr_matrix(
            (np.ones(len(owners)), (site.bus_of_connection, owners)), shape=(len(self.buses), len(owners))
        )

    def by_bus(self, by_owner: Floats) -> Floats:
        return (self._placement @ by_owner.T).T

    def given_loads(self, q_kvar: Floats, rows: slice) -> Loads:
        """All that prices do not move: the background, and the members' reactive power."""
        v_slack_pu = self.site.v_slack_pu if len(self.site.v_slack_pu) == 1 else self.site.v_slack_pu[rows]
        return Loads(
            self.feeder.background_kw[np.newaxis], self.feeder.background_kvar + self.by_bus(q_kvar), v_slack_pu
        )

    def limits(self, given: Loads) -> tuple[Limits, Bools]:
        """Bounds on what members add to each row (Alahmed et al., equation 7), and the intervals beyond their reach.

        With reactive power given, a rating is the box ``|P| ≤ sqrt(S² − Q²)``.
        """
        base = linear_flow(self.feeder, *given.for_each(1))
        nodes = len(self.network.parent)
        limits = unlimited(nodes, len(base.p_kw))
        drops, flows = slice(FIRST_BUS, nodes), nodes + FIRST_BUS + self.rated
        limits.upper[:, drops] = (base.v_squared - np.copysign(self.site.v_min_pu**2, self.site.v_min_pu)) / self.scale
        limits.lower[:, drops] = (base.v_squared - self.site.v_max_pu**2) / self.scale
        spare = self.rating_kva[self.rated] ** 2 - base.q_kvar[:, self.rated] ** 2
        most_kw = np.sqrt(np.maximum(spare, 0))
        limits.upper[:, flows] = most_kw - base.p_kw[:, self.rated]
        limits.lower[:, flows] = -most_kw - base.p_kw[:, self.rated]
        return limits, spare.min(axis=1, initial=0) < 0

    def flows(self, given: Loads, net_kw: Floats) -> Flows:
        p_kw = np.add(self.by_bus(net_kw), given.p_kw, order="C")
        loads = Loads(*(np.require(part, requirements=["C", "W"]) for part in given._replace(p_kw=p_kw).for_each(1)))
        exact = ac_flow(self.feeder, *loads)
        with np.errstate(invalid="ignore"):  # far past collapse, the linear model's squared voltage is negative
            vm_linear_pu = np.sqrt(linear_flow(self.feeder, *loads).v_squared)
        loading_percent = exact.loading_percent[:, self.rated]
        return Flows(loads, exact.vm_pu, vm_linear_pu, loading_percent, exact.loss_kw, exact.converged)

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
