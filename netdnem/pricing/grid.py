"""The feeder as the solver and the AC check see it, whether balanced or not."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from netdnem.scenario.site import Site
from netdnem.solver.problem import Limits, Network, Solution

FIRST_BUS = 1  # the solver's node 0 is the meter, so its bus k is node k + 1
VIOLATION_PU = 1e-6  # smaller excursions are rounding
VIOLATION_PERCENT = 1e-4

_NONE = np.empty((1, 0))


class Loads(NamedTuple):
    """Consumption by `Grid.columns`, and the slack's voltage: a row an interval, or one for all."""

    p_kw: Floats
    q_kvar: Floats
    v_slack_pu: Floats
    state: Floats = _NONE  # of the regulators and switched capacitors; without columns, that of the base solution
    offered_kw: Floats = _NONE  # by inverter; `p_kw` counts it already, as if all of it were injected
    hour: Floats = np.zeros(1)  # of the day

    def at(self, rows: Ints | Bools | slice) -> "Loads":
        """Some of the intervals. What holds for all stays a single row."""
        intervals = max(map(len, self))
        return Loads(*(values[rows] if len(values) == intervals else values for values in self))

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
    unbalance_percent: Floats | None = None  # by `Grid.three_phase_buses`
    inverter_kw: Floats = _NONE  # injected, by inverter
    inverter_kvar: Floats = _NONE


class AcState(NamedTuple):
    """An AC solution for each row of some `Loads`. One that diverged is NaN."""

    vm_pu: Floats
    loading_percent: Floats  # by rated branch
    loss_kw: Floats
    slack_kw: Floats
    converged: Bools
    inverter_kw: Floats = _NONE  # injected, by inverter
    inverter_kvar: Floats = _NONE


class Settled(NamedTuple):
    """Where regulators and switched capacitors come to rest, by interval."""

    state: Floats
    is_hunting: Bools  # they found no rest


class PriceParts(NamedTuple):
    """What is added to the community price: intervals × buses."""

    loss: Floats
    voltage: Floats
    congestion: Floats


class OperatingPoint(ABC):
    """The AC solution with members' consumption on top of the given loads, as corrections to the linear rows."""

    loss_kw: Floats
    converged: Bools
    inverter_kw: Floats = _NONE  # injected, by inverter
    inverter_kvar: Floats = _NONE

    @abstractmethod
    def limits(self) -> tuple[Limits, Bools]:
        """Bounds that leave each row the margin that its limit has in AC; and the infeasible intervals."""

    @abstractmethod
    def margins(self) -> tuple[Limits, Bools]:
        """As `limits`, but on each row's change from here."""

    def rows(self, interval: Ints, row: Ints) -> Floats:
        """The derivatives of some of the grid's rows, each in its own interval, by the kW at the solver's buses."""
        raise NotImplementedError

    @abstractmethod
    def price_parts(self, community_price: Floats, dual: Floats) -> PriceParts: ...

    @abstractmethod
    def added_price(self, community_price: Floats, dual: Floats) -> Floats:
        """The sum of `price_parts`, at a third of the work."""


class Grid(ABC):
    """On a balanced feeder, its buses are also the solver's buses and the columns of `Loads`."""

    buses: pd.Index  # where voltages and prices are given
    columns: pd.Index  # of `Loads`, which start with those
    rated_branches: np.ndarray
    rating_kva: Floats  # of those
    network: Network
    node_count: int  # of that, which on a large unbalanced feeder takes seconds to build
    row_count: int
    voltage_rows: slice  # the solver's, by bus
    voltage_scale: Floats | float  # the fall in squared voltage for each unit of those rows
    rating_rows: Ints
    upstream_row: Ints  # by row: the like row one bus nearer the source, or itself
    row_group: Ints  # by row: a number for its bus or branch
    row_unit: Floats  # by row: its units for 1 pu of voltage or of its rating
    judged: Ints | slice  # the buses among which the lowest and highest voltage are reported
    connectable: Bools  # the columns at which a study may add something
    usual_sites: Bools  # and those at which it does unless told otherwise
    three_phase_buses: pd.Index | None = None
    checked_by: str  # the independent program

    def __init__(self, site: Site) -> None:
        self.site, self.feeder, self.columns = site, site.feeder, site.columns
        self.node_of_owner = site.bus_of_connection + FIRST_BUS

    @abstractmethod
    def placement(self, bus: Ints) -> sparse.csc_matrix:
        """`columns` × these of the solver's buses: where a kW at each is drawn."""

    @abstractmethod
    def limits(self, given: Loads) -> tuple[Limits, Bools]:
        """Bounds on what members add to each row (Alahmed et al., equation 7), and the intervals beyond their reach."""

    @abstractmethod
    def linear_parts(self, solution: Solution) -> PriceParts: ...

    @abstractmethod
    def point(self, given: Loads, bus_kw: Floats) -> OperatingPoint: ...

    @abstractmethod
    def flows(self, given: Loads, connection_kw: Floats) -> Flows: ...

    @abstractmethod
    def ac(self, loads: Loads) -> AcState: ...

    def settle(self, loads: Loads, start: Floats, in_sequence: bool = True) -> Settled:
        """Let the regulators and switched capacitors act until they rest.

        In sequence, ``start`` is one state and each interval starts where the last ended. Otherwise it has a row for
        each interval.
        """
        raise NotImplementedError

    @abstractmethod
    def independent_vm_pu(self, loads: Loads) -> Floats | None:
        """None if the program is not installed."""

    @abstractmethod
    def background_generation_kw(self, rows: slice) -> Floats: ...

    def at_solver_buses(self, by_bus: Floats) -> Floats:
        return by_bus

    def onto_buses(self, by_solver_bus: Floats) -> Floats:
        return by_solver_bus

    def averaging_to(self, by_solver_bus: Floats, by_bus: Floats, price_cap: float) -> Floats:
        """``by_bus``, moved within the cap so that a member on several phases faces the mean of their prices.

        The cap cuts a mean and its terms differently. The price of a phase with a member of its own cannot move.
        """
        placement = self.placement(np.arange(by_solver_bus.shape[1]))[: len(self.buses)]
        shared = np.flatnonzero(np.diff(placement.indptr) > 1)
        weights, wanted = placement[:, shared], by_solver_bus[:, shared]
        is_off = np.abs(wanted - by_bus @ weights) > 1e-9 * price_cap
        at, is_free = np.flatnonzero(is_off.any(axis=1)), (placement == 1).sum(axis=1).A1 == 0
        for _ in range(30 if len(at) else 0):
            step = (wanted[at] - by_bus[at] @ weights) @ (weights > 0).T / np.maximum((weights > 0).sum(axis=1).A1, 1)
            by_bus[at] = np.clip(by_bus[at] + 1.5 * step * is_free, -price_cap, price_cap)
        return by_bus

    def sites_of(self, consumes: Bools) -> Ints:
        """The columns at which generation would join the consumption in these."""
        return np.flatnonzero(consumes)

    def to_solver_buses(self, bus: Ints) -> sparse.csr_array:
        """The matrix that adds up a table whose columns lie at these of the solver's buses."""
        return sparse.csr_array(
            (np.ones(len(bus)), bus, np.arange(len(bus) + 1)), (len(bus), self.node_count - FIRST_BUS)
        )

    def by_bus(self, table: Floats, connection: Ints | slice = slice(None)) -> Floats:
        """Add up the columns of a table, each where its connection is. By default there is a column for each."""
        return self.by_bus_of(self.site.bus_of_connection[connection], table)

    def by_bus_of(self, bus: Ints, table: Floats) -> Floats:
        return np.ascontiguousarray((self.placement(bus) @ table.T).T)

    def voltage_duals(self, dual: Floats) -> Floats:
        return dual[:, self.voltage_rows] / self.voltage_scale

    def background(self, rows: slice) -> Loads:
        v_slack_pu = self.site.v_slack_pu if len(self.site.v_slack_pu) == 1 else self.site.v_slack_pu[rows]
        p_kw, q_kvar = self.site.background_kw.block(rows), self.site.background_kvar.block(rows)
        return Loads(p_kw, q_kvar, v_slack_pu, offered_kw=self.site.own_offered_kw(rows))

    def given_loads(self, q_kvar: Floats, rows: slice) -> Loads:
        """All that prices do not move: the background, and the members' reactive power."""
        background = self.background(rows)
        return background._replace(q_kvar=background.q_kvar + self.by_bus(q_kvar))

    def bounds(
        self, v_squared: Floats, flow_kw: Floats, flow_kvar: Floats, rating_kva: Floats | None = None
    ) -> tuple[Limits, Bools]:
        """From the voltages and rated flows that there would be without the members' active power.

        With reactive power given, a rating is the box ``|P| ≤ sqrt(S² − Q²)``. Also returns where that is empty.
        """
        shape, site, drops = (len(v_squared), self.row_count), self.site, self.voltage_rows
        limits = Limits(np.full(shape, -np.inf), np.full(shape, np.inf))
        limits.lower[:, self.node_count] = limits.upper[:, self.node_count] = 0.0  # the meter, as in `unlimited`
        limits.upper[:, drops] = (v_squared - np.copysign(site.v_min_pu**2, site.v_min_pu)) / self.voltage_scale
        limits.lower[:, drops] = (v_squared - site.v_max_pu**2) / self.voltage_scale
        spare = (site.rating_share * (self.rating_kva if rating_kva is None else rating_kva)) ** 2 - flow_kvar**2
        most_kw = np.sqrt(np.maximum(spare, 0))
        limits.upper[:, self.rating_rows], limits.lower[:, self.rating_rows] = most_kw - flow_kw, -most_kw - flow_kw
        return limits, spare.min(axis=1, initial=0) < 0

    def current_weight(self, dual: Floats, active: Floats) -> Floats:
        """The price of each rated branch's squared current: on its limit, the active part changes by d|I|² / 2I."""
        return np.abs(dual[:, self.rating_rows]) / (2 * np.fmax(np.abs(active), 0.05 * self.rating_kva))

    def outside_band_pu(self, vm_pu: Floats) -> Floats:
        """How far the worst bus lies outside its band in each interval; negative inside."""
        return np.maximum(self.site.v_min_pu - vm_pu, vm_pu - self.site.v_max_pu).max(axis=1)

    def violations(self, state: AcState) -> Floats:
        """2 × intervals: the worst of voltage and of loading, in multiples of the least that counts as a violation."""
        overload_percent = state.loading_percent.max(axis=1, initial=0) - 100 * self.site.rating_share
        worst = [self.outside_band_pu(state.vm_pu) / VIOLATION_PU, overload_percent / VIOLATION_PERCENT]
        return np.where(state.converged, np.maximum(worst, 0), np.inf)

    def limit_names(self) -> tuple[np.ndarray, np.ndarray]:
        """What each of the solver's rows stands for when its dual is positive, and when it is negative."""
        names = np.full((2, self.row_count), "", dtype=object)
        names[:, self.voltage_rows] = [[f"{side} {bus}" for bus in self.buses] for side in ("v_min", "v_max")]
        names[:, self.rating_rows] = np.array([f"rating {name}" for name in self.rated_branches], dtype=object)
        names[:, self.node_count + FIRST_BUS] = "import limit", "export limit"
        return names[0], names[1]
