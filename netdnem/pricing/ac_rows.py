"""The linear rows through which the solver sees a feeder's limits during the AC iteration.

Any rows lead to the same optimum, because the iteration corrects their bounds and the prices. The nearer they are to
the AC derivatives, the sooner it gets there. On a balanced feeder LinDistFlow is near enough, and clears in linear
time. An unbalanced feeder, or one with inverters that answer their voltage, gets exact rows for a working set of the
few limits that were seen violated.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats, Ints
from feeders.unbalanced.triangular import Triangular
from netdnem.pricing.grid import FIRST_BUS, VIOLATION_PU, Grid, Loads, OperatingPoint
from netdnem.pricing.prices import on_feeder
from netdnem.pricing.unbalanced_rows import LEAST_DROP, LEAST_FLOW
from netdnem.solver.clear import clear
from netdnem.solver.problem import Limits, Network, Problem, SensitivityRows, Solution, unlimited
from netdnem.solver.workspace import most_coupled_rows

FIRST_BUDGET = 6  # rows of one kind taken in at once, or as many as already bind
MOST_UNMET = 12  # of one kind; further rows would only add to prices that are at their cap
REFRESH_SHARE = 0.02  # rows are derived again once this share of the kW in play has moved
NEGLIGIBLE = 5e-3  # in per unit of voltage or of a rating


class Bounds(NamedTuple):
    limits: Limits  # on the solver's rows
    is_unreachable: Bools  # a limit is violated that members cannot mend
    is_incomplete: Bools  # a violated limit has no row yet


class TreeRows:
    """Every limit has its LinDistFlow row. Arguments by interval hold the intervals ``at``, where there is one."""

    patience = 80  # rounds in a row with a dual at its cap, after which the optimum is no longer sought

    def __init__(self, bare: Problem, grid: Grid, given: Loads, without_members: OperatingPoint) -> None:
        self.problem, self.is_unreachable = on_feeder(bare, grid, given)
        self.reach = grid.network.reach()

    def clear(self, problem: Problem, at: Ints) -> Solution:
        return clear(problem)

    def bounds(self, at: Ints, point: OperatingPoint, bus_kw: Floats, allowance: Limits | None) -> Bounds:
        """Those that leave each row the margin that its limit has at ``point``, where members take ``bus_kw``."""
        limits, is_unreachable = point.limits()
        return Bounds(_widened(limits, allowance), is_unreachable, np.zeros(len(at), bool))

    def by_limit(self, at: Ints, dual: Floats) -> Floats:
        """The duals in the order and units of the grid's own rows."""
        return dual

    def final_duals(self, dual: Floats, limits: Limits) -> tuple[Floats, Bools]:
        """`by_limit` for all intervals, and which of them are at their cap."""
        return dual, _is_capped(dual * self.reach, self.problem)

    def update(self, at: Ints, keep: Bools, dual: Floats, limits: Limits, price_correction: Floats) -> None:
        """Change the rows of the intervals that go on, and with them their bounds and price corrections, in place."""


class WorkingSet(TreeRows):
    """The solver's rows are the meter, its envelope, and then the working set, each scaled to a largest weight of 1."""

    patience = 12

    def __init__(self, bare: Problem, grid: Grid, given: Loads, without_members: OperatingPoint) -> None:
        self.grid, intervals, nodes = grid, len(bare.buy), grid.node_count
        self.first, self.meter_rows = 2 * nodes, slice(nodes, nodes + FIRST_BUS + 1)
        capacity = max(
            min(len(grid.buses) + len(grid.rated_branches), most_coupled_rows(nodes * bare.netted) // bare.netted), 1
        )
        self.limit = np.zeros((intervals, capacity), np.int64)  # the grid's row, or 0 for none
        self.scale = np.ones((intervals, capacity))  # its units for each of the solver's; infinite if nothing moves it
        self.weights = np.zeros((intervals, 1, nodes - FIRST_BUS))
        self.derived_at_kw = np.zeros((intervals, nodes - FIRST_BUS))
        self.is_held = np.zeros((intervals, capacity), bool)
        self.is_unmet = np.zeros((intervals, capacity), bool)
        self.is_binding = np.zeros((intervals, capacity), bool)
        self.unpriced: Limits | None = None
        lower, upper = without_members.margins()[0]
        is_broken = np.stack([lower > 0, upper < 0]) & (np.arange(grid.row_count) < grid.voltage_rows.stop)
        self.is_broken_anyway = np.broadcast_to(is_broken, (2, intervals, grid.row_count))  # by side of a voltage row
        self.is_given_up = np.zeros((2, intervals), bool)
        self.is_unreachable, self.reach = np.zeros(intervals, bool), np.ones(self.first + capacity)

        network = self._network(np.zeros((1, capacity, nodes - FIRST_BUS)))
        limits = unlimited(network, intervals)
        for bounds, meter_bounds in zip(limits, bare.limits, strict=True):
            bounds[:, nodes + FIRST_BUS] = meter_bounds[:, bare.network.envelope_row()]
        self.problem = bare._replace(network=network, node_of_owner=grid.node_of_owner, limits=limits)
        by_bus = grid.to_solver_buses(grid.node_of_owner[bare.curves.owner] - FIRST_BUS)
        self.least_kw, self.most_kw = (
            np.broadcast_to(np.minimum(kw, 1e12) @ by_bus, self.derived_at_kw.shape) for kw in bare.curves[-2:]
        )

    def clear(self, problem: Problem, at: Ints) -> Solution:
        count = max(int((self.limit[at] > 0).sum(axis=1).max()), 1)
        limits = Limits(*(np.ascontiguousarray(side[:, : self.first + count]) for side in problem.limits))
        solution = clear(problem._replace(network=self._network(self.weights[at, :count]), limits=limits))
        dual = np.pad(solution.dual, [(0, 0), (0, self.limit.shape[1] - count)])
        self.is_binding[at], self.is_unmet[at] = dual[:, self.first :] != 0, _is_capped(dual[:, self.first :], problem)
        return solution._replace(dual=dual)

    def bounds(self, at: Ints, point: OperatingPoint, bus_kw: Floats, allowance: Limits | None) -> Bounds:
        margins, is_unreachable = point.margins()
        if self.unpriced is None:
            self.unpriced, self.unpriced_kw = Limits(np.fmax(margins.lower, 0), np.fmin(margins.upper, 0)), bus_kw
        self.point, self.bus_kw, self.margins = point, bus_kw, self._given_up(at, margins, allowance)
        self.entering = self._most_violated(at)
        is_incomplete = np.bincount(self.entering[0], minlength=len(at)) > 0
        is_unreachable = is_unreachable | self.is_held[at].any(axis=1) | self.is_given_up[:, at].any(axis=0)
        return Bounds(self._limits(at), is_unreachable, is_incomplete)

    def _given_up(self, at: Ints, margins: Limits, allowance: Limits | None) -> Limits:
        """The margins, widened where a voltage limit is broken all over the feeder even without the members.

        Once several such rows cannot be met, all of them need only stay within the worst violation without prices.
        """
        assert self.unpriced is not None
        rows, unit, limit = self.grid.voltage_rows, self.grid.row_unit, self.limit[at]
        widened = _widened(margins, allowance)
        for side, (sign, wider) in enumerate([(-1, np.minimum), (1, np.maximum)]):
            is_broken = self.is_broken_anyway[side, at[:, np.newaxis], limit]
            is_lost = is_broken & (self.is_unmet[at] | self.is_held[at])
            self.is_given_up[side, at] |= is_lost.sum(axis=1) >= FIRST_BUDGET
            if len(t := at[case := np.flatnonzero(self.is_given_up[side, at])]):
                self.is_held[t] &= ~is_broken[case]
                worst_pu = (-sign * self.unpriced[side][t, rows] / unit[rows]).max(axis=1, keepdims=True)
                given_up = margins[side][case] + sign * worst_pu * unit * self.is_broken_anyway[side, t]
                widened[side][case] = wider(widened[side][case], given_up)
        return widened

    def by_limit(self, at: Ints, dual: Floats) -> Floats:
        by_limit = np.zeros((len(at), self.grid.row_count))
        np.put_along_axis(by_limit, self.limit[at], dual[:, self.first :] / self.scale[at], axis=1)
        by_limit[:, self.meter_rows] = dual[:, self.meter_rows]
        return by_limit

    def final_duals(self, dual: Floats, limits: Limits) -> tuple[Floats, Bools]:
        """Where the phases' limits coincide, as on a balanced feeder, their dual is split evenly."""
        everywhere, dual, count = np.arange(len(dual)), dual.copy(), self.weights.shape[1]
        is_capped = self.by_limit(everywhere, _is_capped(dual, self.problem).astype(float)) > 0
        rows, probe = slice(self.first, self.first + count), np.random.default_rng(0).normal(size=self.weights.shape[2])
        for t in np.flatnonzero(self.is_binding.any(axis=1)):
            group, size_kw = self.grid.row_group[self.limit[t, :count]], np.abs(self.unpriced_kw[t]).sum() + 1e-3
            alike = group[:, np.newaxis] == group
            for values in (self.weights[t] @ probe, *(np.nan_to_num(side[t, rows] / size_kw) for side in limits)):
                alike &= np.abs(values[:, np.newaxis] / 2 - values / 2) < 1e-6
            dual[t, rows] = (alike / alike.sum(axis=0)) @ dual[t, rows]
        return self.by_limit(everywhere, dual), is_capped

    def update(self, at: Ints, keep: Bools, dual: Floats, limits: Limits, price_correction: Floats) -> None:
        moved_kw = np.abs(self.bus_kw - self.derived_at_kw[at]).sum(axis=1)
        is_stale = keep & (moved_kw > REFRESH_SHARE * np.abs(self.bus_kw).sum(axis=1))
        self.derived_at_kw[at[is_stale]] = self.bus_kw[is_stale]
        case, place = np.nonzero(is_stale[:, np.newaxis] & (self.limit[at] > 0) & np.isfinite(self.scale[at]))
        if len(case):
            t, row = at[case], self.first + place
            old, old_scale = self.weights[t, place], self.scale[t, place]
            new = self._derive(t, case, place)
            ratio = old_scale / self.scale[t, place]
            old_kw, new_kw = ((weights * self.bus_kw[case]).sum(axis=1) for weights in (old, new))
            for side in limits:
                side[case, row] = (side[case, row] - old_kw) * ratio + new_kw
            by_case = sparse.csr_array((dual[case, row], (case, np.arange(len(case)))), (len(at), len(case)))
            price_correction -= by_case @ (new / ratio[:, np.newaxis] - old)
        case, row = self.entering
        self._admit(at, case[keep[case]], row[keep[case]], limits)

    def _admit(self, at: Ints, case: Ints, row: Ints, limits: Limits) -> None:
        """A violation that members can neither mend nor much lessen is not pursued, but held where it was unpriced."""
        if not len(case):
            return
        t, order = at[case], np.arange(len(case)) - np.searchsorted(case, case)
        is_free = (self.limit[at] == 0) | self._is_spare(at)
        place = np.argsort(2 * ~is_free + (self.limit[at] > 0), axis=1, kind="stable")[case, order]
        self.limit[t, place] = row
        self.weights = np.pad(self.weights, [(0, 0), (0, max(place.max() + 1 - self.weights.shape[1], 0)), (0, 0)])
        weights, scale = self._derive(t, case, place), self.scale[t, place]
        assert self.unpriced is not None
        excess = self.unpriced.lower[t, row] - self.unpriced.upper[t, row]
        excess *= ~(self.is_given_up[:, t] & self.is_broken_anyway[:, t, row]).any(axis=0)
        helps = weights * np.where(self.unpriced.lower[t, row] > 0, 1, -1)[:, np.newaxis]
        utmost_kw = np.where(helps > 0, self.most_kw[t], self.least_kw[t])
        movable = (helps * (utmost_kw - self.unpriced_kw[t])).sum(axis=1) * scale
        is_fixed = scale < np.where(row < self.grid.voltage_rows.stop, LEAST_DROP, LEAST_FLOW)
        self.is_held[t, place] = is_fixed | (
            (excess > 0) & (movable < np.minimum(excess, NEGLIGIBLE * self.grid.row_unit[row]))
        )
        self.scale[t[is_fixed], place[is_fixed]] = np.inf
        for side, fresh in zip(limits, self._limits(at), strict=True):
            side[case, self.first + place] = fresh[case, self.first + place]

    def _derive(self, t: Ints, case: Ints, place: Ints) -> Floats:
        weights = np.ascontiguousarray(self.point.rows(case, self.limit[t, place]))
        self.scale[t, place] = np.maximum(np.abs(weights).max(axis=1), 1e-30)
        self.weights[t, place] = weights = weights / self.scale[t, place, np.newaxis]
        return weights

    def _own_margins(self, at: Ints) -> Limits:
        assert self.unpriced is not None
        limit, is_held = self.limit[at], self.is_held[at]
        return Limits(
            *(
                np.take_along_axis(margin, limit, axis=1) - unpriced[at[:, np.newaxis], limit] * is_held
                for margin, unpriced in zip(self.margins, self.unpriced, strict=True)
            )
        )

    def _limits(self, at: Ints) -> Limits:
        value_kw = np.zeros((len(at), self.limit.shape[1]))
        value_kw[:, : self.weights.shape[1]] = (self.weights[at] * self.bus_kw[:, np.newaxis]).sum(axis=2)
        scale = self.scale[at]
        is_row = np.isfinite(scale)
        limits = Limits(*(np.full((len(at), len(self.reach)), none) for none in (-np.inf, np.inf)))
        for side, margin in zip(limits, self._own_margins(at), strict=True):
            np.divide(margin, scale, out=side[:, self.first :], where=is_row)
            side[:, self.first :] += value_kw
        return limits

    def _is_spare(self, at: Ints) -> Bools:
        """Rows that may give up their place, if there is no other."""
        lower, upper = self._own_margins(at)
        return ~self.is_binding[at] & ~self.is_held[at] & (lower < 0) & (upper > 0)

    def _most_violated(self, at: Ints) -> tuple[Ints, Ints]:
        """Cases, in order, and rows: the worst few of each kind that are worse than their neighbours on the feeder."""
        grid, limit = self.grid, self.limit[at]
        excess = np.fmax(self.margins.lower, -self.margins.upper)
        excess /= grid.row_unit
        case, row = np.nonzero(excess > 1e-3 * VIOLATION_PU)
        size, above = excess[case, row], grid.upstream_row[row]
        is_upper = self.margins.upper[case, row] < 0
        is_alike = (above != row) & (excess[case, above] > 0) & (is_upper == (self.margins.upper[case, above] < 0))
        is_worse = size > excess[case, above] + 1e-10  # of equals, the one nearest the source stays
        is_out = np.zeros(excess.shape, bool)
        is_out[case[is_alike], np.where(is_worse, above, row)[is_alike]] = True
        np.put_along_axis(is_out, limit, True, axis=1)
        case, row, size = (part[~is_out[case, row]] for part in (case, row, size))

        def kind_of(case: Ints, row: Ints) -> Ints:
            """Undervoltage, overvoltage or overload, numbered apart for each case."""
            is_high = self.margins.upper[case, row] > -self.margins.lower[case, row]
            return 3 * case + np.where(row < grid.voltage_rows.stop, is_high, 2)

        def count(is_counted: Bools) -> Ints:
            case, place = np.nonzero(is_counted)
            return np.bincount(kind_of(case, limit[case, place]), minlength=3 * len(at))

        is_lost = self.is_unmet[at] | self.is_held[at]
        budget = np.maximum(count(self.is_binding[at] & ~is_lost), FIRST_BUDGET) * (count(is_lost) < MOST_UNMET)
        kind = kind_of(case, row)
        order = np.lexsort((-size, kind))
        case, row, kind = case[order], row[order], kind[order]
        rank = np.arange(len(kind)) - np.searchsorted(kind, kind)
        order = np.lexsort((rank, case))
        case, row = (part[order][(rank < budget[kind])[order]] for part in (case, row))
        places = ((limit == 0) | self._is_spare(at)).sum(axis=1)
        fits = np.arange(len(case)) - np.searchsorted(case, case) < places[case]
        return case[fits], row[fits]

    def _network(self, weights: Floats) -> Network:
        """A star of the solver's buses, with a row for each of intervals × rows × buses of weights."""
        nodes, count, buses = self.grid.node_count, weights.shape[1], weights.shape[2]
        first = np.concatenate([np.zeros(nodes, np.int64), buses * np.arange(count + 1)])
        triangular = Triangular(
            first, np.tile(np.arange(FIRST_BUS, nodes, dtype=np.uint32), count), np.zeros(count * buses)
        )
        slot, own = np.arange(nodes, nodes + count, dtype=np.uint32), np.arange(count)
        by_interval = np.ascontiguousarray(weights.reshape(len(weights), -1))
        sensitivity_rows = SensitivityRows(triangular, np.ones(triangular.size), slot, own, own, by_interval)
        return Network(np.minimum(np.arange(nodes) - 1, 1), np.zeros(nodes), sensitivity_rows)


def rows_for(bare: Problem, grid: Grid, given: Loads, without_members: OperatingPoint) -> TreeRows:
    return (TreeRows if grid.site.phases is None and not grid.site.inverters.units else WorkingSet)(
        bare, grid, given, without_members
    )


def _widened(limits: Limits, allowance: Limits | None) -> Limits:
    return limits if allowance is None else Limits(limits.lower + allowance.lower, limits.upper + allowance.upper)


def _is_capped(price: Floats, problem: Problem) -> Bools:
    return np.abs(price) >= (1 - 1e-9) * problem.price_cap
