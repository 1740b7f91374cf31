"""Prices under the AC equations: clear, correct the problem at the AC solution, and clear again until nothing moves.

The solver sees linear rows (`ac_rows`). Their bounds are shifted so that each has the margin that its limit has in AC,
and every curve is shifted by a price correction: what the exact AC price at its bus differs from the rows' own. Where
neither changes any more, the KKT conditions of the AC problem hold.

What an inverter sheds, by volt-watt or for its reactive power, lowers the PV that the solver may plan on.
"""

from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from netdnem.pricing.ac_rows import rows_for
from netdnem.pricing.grid import (
    FIRST_BUS,
    AcState,
    Grid,
    Loads,
    OperatingPoint,
    PriceParts,
)
from netdnem.pricing.inverters import Plants
from netdnem.pricing.prices import PRICE_TOLERANCE, Cleared, problem_at, rows_at
from netdnem.solver.clear import clear
from netdnem.solver.curves import STEP, price_corrected
from netdnem.solver.netting import period_means
from netdnem.solver.problem import AC_UNSETTLED, LIMIT_UNMET, Limits, Network, Problem, Solution, unlimited

MAX_ROUNDS = 80
SAFETY_ROUNDS = 40  # then, with the price correction frozen, to end within the limits at least
BOUND_TOLERANCE = 2e-9  # of the kW in play
BACK_OFFS = 6
EARLY = 1e-3  # of the kW in play: an iteration whose bounds move by more is far from its end
RETREATS = (0.5, 1.0)  # shares of the way back to the unpriced violations, where prices would do harm


class _Correction(NamedTuple):
    """A row an interval."""

    lower: Floats
    upper: Floats
    price: Floats  # by the solver's bus
    damping: Floats  # price per kW by which a step leans towards its last answer
    around_kw: Floats  # that answer, by piece
    loss_kw: Floats  # that members cause
    is_unreachable: Bools
    most_pv_kw: Floats  # by plant behind an inverter


def clear_in_ac(bare: Problem, grid: Grid, given: Loads, background: Loads, plants: Plants) -> Cleared:
    """``bare`` is the problem without its feeder. ``background`` is ``given`` without the members' reactive power."""
    search = _Search(bare, grid, given, background, plants)
    search.iterate(np.arange(len(bare.buy)))
    search.fall_back()
    search.undo_harm()
    return search.outcome()


class _Search:
    def __init__(self, bare: Problem, grid: Grid, given: Loads, background: Loads, plants: Plants) -> None:
        intervals, buses = len(bare.buy), grid.node_count - FIRST_BUS
        without_members = grid.point(background, np.zeros((1, len(grid.columns))))
        self.rows, self.bare, self.plants = rows_for(bare, grid, given, without_members), bare, plants
        self.problem, self.grid, self.given = self.rows.problem, grid, given.for_each(intervals)
        self.meter, self.envelope = grid.node_count, grid.node_count + FIRST_BUS
        self.bus_of_piece = grid.node_of_owner[bare.curves.owner] - FIRST_BUS
        self.to_buses, self.placement = grid.to_solver_buses(self.bus_of_piece), grid.placement(np.arange(buses))
        self.solution = self.rows.clear(self.problem, np.arange(intervals))
        self.solvable_kw = np.zeros((intervals, buses))  # the last at which the AC flow had a solution
        self.loss_without_kw = np.nan_to_num(without_members.loss_kw)
        lower, upper = (np.repeat(side, intervals // len(side), axis=0) for side in self.problem.limits)
        self.used = _Correction(
            lower,
            upper,
            price=np.zeros((intervals, buses)),
            damping=np.zeros(intervals),
            around_kw=self.solution.kw.copy(),
            loss_kw=np.zeros(intervals),
            is_unreachable=np.resize(self.rows.is_unreachable, intervals),
            most_pv_kw=-np.broadcast_to(bare.curves.min_kw[:, plants.piece], (intervals, len(plants.piece))),
        )
        self.allowance: Limits | None = None  # by which the grid's limits are widened
        self.settled, self.error = np.zeros(intervals, dtype=bool), np.full(intervals, np.inf)
        self.unmet_rounds = np.zeros(intervals, int)
        self.has_failed, self.last_safe = np.zeros(intervals, dtype=bool), dict[int, tuple[Solution, _Correction]]()
        self.trust, self.stride, self.last_moves_kw = np.ones(intervals), np.ones(intervals), np.zeros(lower.shape)

    def iterate(self, at: Ints) -> None:
        self.trust[at], self.stride[at], self.error[at], self.unmet_rounds[at] = 1.0, 1.0, np.inf, 0
        for done in range(MAX_ROUNDS + SAFETY_ROUNDS):
            at = self.correct(at, done)
            if not len(at) or done == MAX_ROUNDS + SAFETY_ROUNDS - 1:
                break
            self.clear_again(at)

    def correct(self, at: Ints, done: int) -> Ints:
        """Update the corrections of the intervals that have not settled, and return those to be cleared again."""
        solution, used = _rows(self.solution, at), _rows(self.used, at)
        point, bus_kw, exact = self._operating_point(at, solution.kw)
        most_pv_kw = self._most_pv_kw(at, solution.kw, point)
        allowance = None if self.allowance is None else _rows(self.allowance, at)
        limits, is_unreachable, is_incomplete = self.rows.bounds(at, point, bus_kw, allowance)
        loss_kw = point.loss_kw - rows_at(self.loss_without_kw, at)
        for bounds, linear in zip(limits, self.problem.limits, strict=True):
            bounds[:, self.meter], bounds[:, self.envelope] = -loss_kw, rows_at(linear, at)[:, self.envelope] - loss_kw
        moves_kw = self._moves_kw(limits, used)
        bound_error = np.abs(moves_kw).max(axis=1) + np.abs(most_pv_kw - used.most_pv_kw).max(axis=1, initial=0)
        bound_error /= BOUND_TOLERANCE * (np.abs(solution.kw).sum(axis=1) + 1e-3)
        community_price = solution.price[:, FIRST_BUS]
        added_price = self.grid.at_solver_buses(
            point.added_price(community_price, self.rows.by_limit(at, solution.dual))
        )
        price = community_price[:, np.newaxis] + added_price - solution.price[:, FIRST_BUS:]
        # Duals from bounds that were far out say nothing of the answer, least of all those at their cap.
        is_early, is_unmet = bound_error * BOUND_TOLERANCE > EARLY, solution.status & LIMIT_UNMET > 0
        price[is_early & is_unmet] = used.price[is_early & is_unmet]
        self.has_failed[at] = ~exact | is_unmet
        self.unmet_rounds[at] = (self.unmet_rounds[at] + 1) * (is_unmet | (self.unmet_rounds[at] >= self.rows.patience))
        is_last_resort = (done >= MAX_ROUNDS) | (self.unmet_rounds[at] > self.rows.patience)
        self._keep_if_safe(at[is_early & ~self.has_failed[at] & ~is_incomplete])

        moved_kw = (solution.kw - used.around_kw) * (self.problem.curves.shape == STEP)
        cap = self.problem.price_cap
        answered, exact_price = (np.clip(solution.price[:, FIRST_BUS:] + one, -cap, cap) for one in (used.price, price))
        price_error = (np.abs(exact_price - answered) / np.maximum(self.problem.price_scale, np.abs(answered))).max(
            axis=1
        )
        price_error += used.damping * np.abs(moved_kw).max(axis=1, initial=0) / self.problem.price_scale
        price_error /= PRICE_TOLERANCE
        keeps_limits = exact & ~is_incomplete & (bound_error <= 1)
        self.settled[at] = keeps_limits & (price_error <= 1)
        # A damped step does not quite answer its price, so an interval that has not settled must end undamped.
        finished = self.settled[at] | ((~point.converged | (keeps_limits & is_last_resort)) & (used.damping == 0))
        damping = np.zeros(len(at))
        price[is_last_resort], price_error[is_last_resort] = used.price[is_last_resort], 0.0
        if done:
            size_kw = np.abs(solution.kw).max(axis=1) + 1e-3
            damping = self._damping(moved_kw, price - used.price, used.damping, price_error <= 1, size_kw)
            damping[is_last_resort] = 0.0
        self._trust_less_if_stuck(at, np.where(damping > 0, 0, np.maximum(price_error, bound_error)), done)

        fresh = _Correction(*limits, price, damping, solution.kw, loss_kw, is_unreachable, most_pv_kw)
        trust = np.minimum(self.trust[at], self._stride(at, moves_kw, done))[:, np.newaxis]
        for old, new in zip(used[:3], fresh[:3], strict=True):
            finite = np.isfinite(old) & np.isfinite(new)
            new += (trust - 1) * np.subtract(new, old, out=np.zeros_like(new), where=finite)
        is_frozen = is_last_resort | (is_early & is_unmet)
        self.rows.update(at, ~finished & point.converged, solution.dual * ~is_frozen[:, np.newaxis], limits, price)
        self.used.damping[at[~point.converged]] = 0.0
        _set_rows(self.used, at[~finished & point.converged], _rows(fresh, ~finished & point.converged))
        return self._tied_to(at[~finished])

    def _by_column(self, bus_kw: Floats) -> Floats:
        return np.ascontiguousarray((self.placement @ bus_kw.T).T)

    def _operating_point(self, at: Ints, kw: Floats) -> tuple[OperatingPoint, Floats, Bools]:
        """The AC solution, its kW by bus, and whether that is ``kw``: where that has none, it is nearer to the last."""
        kw = self._offered(at, kw)
        given, bus_kw = self._given(at, kw), np.ascontiguousarray(kw @ self.to_buses)
        point = self.grid.point(given, self._by_column(bus_kw))
        exact = point.converged
        for _ in range(BACK_OFFS):
            if point.converged.all():
                break
            bus_kw = np.where(point.converged[:, np.newaxis], bus_kw, (bus_kw + self.solvable_kw[at]) / 2)
            point = self.grid.point(given, self._by_column(bus_kw))
        self.solvable_kw[at[point.converged]] = bus_kw[point.converged]
        if len(self.plants.piece):
            bus_kw = bus_kw + (self.plants.delivered(kw, given.offered_kw, point.inverter_kw) - kw) @ self.to_buses
        return point, bus_kw, exact

    def _moves_kw(self, limits: Limits, used: _Correction) -> Floats:
        """For each row, the larger move of its two bounds."""
        with np.errstate(invalid="ignore", divide="ignore"):
            lower, upper = (limits.lower - used.lower) / self.rows.reach, (limits.upper - used.upper) / self.rows.reach
        lower[~np.isfinite(lower)] = upper[~np.isfinite(upper)] = 0.0
        return np.where(np.abs(lower) > np.abs(upper), lower, upper)

    def _stride(self, at: Ints, moves_kw: Floats, done: int) -> Floats:
        """Where AC answers more strongly than the linear rows, the bounds swing. A secant damps that (Aitken)."""
        if done > 1:
            last = self.last_moves_kw[at]
            ratio = np.einsum("tr,tr->t", moves_kw, last) / (np.einsum("tr,tr->t", last, last) + 1e-100)
            self.stride[at] = np.clip(self.stride[at] / np.maximum(1 - ratio, 0.5), 0.2, 1)
        self.last_moves_kw[at] = moves_kw
        return self.stride[at]

    def _damping(
        self, moved_kw: Floats, price_change: Floats, before: Floats, well_priced: Bools, size_kw: Floats
    ) -> Floats:
        """Steps have no curvature of their own, so ties among them would flip to and fro.

        They are lent the AC problem's, as measured along their last move (Barzilai and Borwein). Once a further move
        would gain nothing, they are held ever more firmly, so that the limits can settle.
        """
        squared, scale = (moved_kw**2).sum(axis=1), self.problem.price_scale
        rise = (moved_kw * price_change[:, self.bus_of_piece]).sum(axis=1)
        measured = np.divide(rise, squared, out=np.zeros_like(rise), where=squared > 1e-16)
        least = np.where(well_priced & (squared > 1e-16), 3 * before + PRICE_TOLERANCE * scale / size_kw, 0.3 * before)
        return np.minimum(np.maximum(measured, least), np.where(well_priced, 10, 0.3) * scale / size_kw)

    def _trust_less_if_stuck(self, at: Ints, error: Floats, done: int) -> None:
        if done % 6 == 5:
            self.trust[at] *= np.where((error > 0.7 * self.error[at] + 1) & (self.trust[at] > 0.2), 0.5, 1.0)
            self.error[at] = error

    def _tied_to(self, at: Ints) -> Ints:
        """A battery ties an interval to all the others, and netting to those of its period."""
        problem = self.problem
        if len(at) and len(problem.storage.piece):
            return np.arange(len(problem.buy))
        return (np.unique(at // problem.netted)[:, np.newaxis] * problem.netted + np.arange(problem.netted)).ravel()

    def clear_again(self, at: Ints) -> None:
        _set_rows(self.solution, at, self.rows.clear(self._corrected(at), at))

    def _corrected(self, at: Ints) -> Problem:
        problem, used = problem_at(self.problem._replace(limits=self.bare.limits), at), _rows(self.used, at)
        curves = self.plants.capped(problem.curves, used.most_pv_kw)
        return problem._replace(
            curves=price_corrected(
                curves, used.price[:, self.bus_of_piece], used.damping[:, np.newaxis], used.around_kw
            ),
            limits=Limits(used.lower, used.upper),
            price_correction=np.ascontiguousarray(used.price[:, self.grid.node_of_owner - FIRST_BUS]),
        )

    def _given(self, at: Ints, kw: Floats) -> Loads:
        return self.plants.offering(self.given.at(at), kw)

    def _offered(self, at: Ints, kw: Floats) -> Floats:
        """By piece. PV that gives as much as its inverter last let through offers all that it has."""
        if not len(piece := self.plants.piece):
            return kw
        kw, is_limited = kw.copy(), -kw[:, piece] >= self.used.most_pv_kw[at] * (1 - 1e-9)
        kw[:, piece] = np.where(is_limited, rows_at(self.problem.curves.min_kw, at)[:, piece], kw[:, piece])
        return kw

    def _most_pv_kw(self, at: Ints, kw: Floats, point: OperatingPoint) -> Floats:
        """What each plant's inverter lets through, as far as ``point`` shows it."""
        offered_kw, most_kw = -self._offered(at, kw)[:, self.plants.piece], self.used.most_pv_kw[at]
        if not len(self.plants.piece):
            return most_kw
        injected_kw = point.inverter_kw[:, self.plants.unit]
        return np.where(injected_kw < offered_kw, injected_kw, np.fmax(most_kw, injected_kw))

    def _state(self, at: Ints, kw: Floats) -> AcState:
        return self.grid.ac(self._given(at, kw).plus(self._by_column(kw @ self.to_buses)))

    def _keep_if_safe(self, at: Ints) -> None:
        if not len(at) or len(self._tied_to(at[:1])) > 1:
            return
        state = self._state(at, kw := self.solution.kw[at])
        meter_kw = kw.sum(axis=1) + state.loss_kw - rows_at(self.loss_without_kw, at)
        least_kw, most_kw = (rows_at(side, at)[:, self.envelope] for side in self.problem.limits)
        for t in at[~self.grid.violations(state).any(axis=0) & (least_kw <= meter_kw) & (meter_kw <= most_kw)]:
            self.last_safe[t] = _rows(self.solution, np.array([t])), _rows(self.used, np.array([t]))

    def fall_back(self) -> None:
        """Near collapse more export lowers the voltage, which no linear row can follow. Return to safe ground then.

        That round's steps may have been damped. Each bus keeps its kW, at the nearest price that calls for them.
        """
        at = np.array([t for t in self.last_safe if self.has_failed[t]], int)
        if not len(at):
            return
        for t in at:
            _set_rows(self.solution, np.array([t]), self.last_safe[t][0])
            _set_rows(self.used, np.array([t]), self.last_safe[t][1])
        solution, nodes = _rows(self.solution, at), self.grid.node_count
        community_price, bus_kw = solution.price[:, FIRST_BUS].copy(), solution.kw @ self.to_buses
        self.used.price[at] += solution.price[:, FIRST_BUS:] - community_price[:, np.newaxis]
        self.used.damping[at], self.settled[at], self.has_failed[at] = 0.0, False, False
        star = Network(np.minimum(np.arange(nodes) - 1, 0), np.zeros(nodes))
        pinned = unlimited(star, len(at))
        pinned.lower[:, self.envelope :] = pinned.upper[:, self.envelope :] = bus_kw
        again = clear(
            self._corrected(at)._replace(network=star, limits=pinned, buy=community_price, sell=community_price)
        )
        self.used.price[at] += again.price[:, FIRST_BUS:] - solution.price[:, FIRST_BUS:]
        self.solution.kw[at], self.solution.dual[at, self.envelope + 1 :], self.solution.dual[at, : self.meter] = (
            again.kw,
            0,
            0,
        )

    def undo_harm(self) -> None:
        """Limits that cannot be met may pull against others, until the feeder is worse off than without prices.

        Violated limits are then widened towards where they stand without prices, and in the end all the way.
        """
        at = np.flatnonzero(self.has_failed | ~self.settled)
        if not len(at):
            return
        unpriced_kw = clear(self.bare).kw
        allowed = self.grid.violations(self._state(np.arange(len(unpriced_kw)), unpriced_kw)) + 1
        for share in RETREATS:
            at = at[(self.grid.violations(self._state(at, self.solution.kw[at])) > allowed[:, at]).any(axis=0)]
            if not len(at):
                return
            before, now = (self._excess(at, kw[at]) for kw in (unpriced_kw, self.solution.kw))
            if self.allowance is None:
                self.allowance = Limits(*np.zeros((2, len(unpriced_kw), self.grid.row_count)))
            for side, sign, first, last in zip(self.allowance, (-1, 1), before, now, strict=True):
                first_worst, last_worst = self._worst_of_kind(first), self._worst_of_kind(last)
                side[at] = sign * (share * first_worst + (1 - share) * np.fmin(first_worst, last_worst)) * (first > 0)
            self.used.price[at], self.used.damping[at] = 0.0, 0.0
            self.iterate(self._tied_to(at))

    def _worst_of_kind(self, excess: Floats) -> Floats:
        """For each voltage row the worst of all voltage rows, in its own units. A rating keeps its own excess."""
        rows, unit, worst = self.grid.voltage_rows, self.grid.row_unit, excess.copy()
        worst[:, rows] = (excess[:, rows] / unit[rows]).max(axis=1, keepdims=True) * unit[rows]
        return worst

    def _excess(self, at: Ints, kw: Floats) -> tuple[Floats, Floats]:
        """How far each of the grid's rows lies below its lower bound, and above its upper."""
        margins = self.grid.point(self._given(at, kw), self._by_column(kw @ self.to_buses)).margins()[0]
        return np.fmax(margins.lower, 0), np.fmax(-margins.upper, 0)

    def outcome(self) -> Cleared:
        """Prices are those that members answered, so where a search did not settle, the loss part takes up the rest."""
        solution, used = self.solution, self.used
        dual, is_capped = self.rows.final_duals(solution.dual, Limits(used.lower, used.upper))
        everywhere = np.arange(len(dual))
        kw = self._offered(everywhere, solution.kw)
        point = self.grid.point(self._given(everywhere, kw), self._by_column(kw @ self.to_buses))
        community_price = solution.price[:, FIRST_BUS].copy()
        parts = PriceParts(*np.nan_to_num(point.price_parts(community_price, dual)))
        answered = solution.price[:, FIRST_BUS:] + used.price - community_price[:, np.newaxis]
        exact = self.grid.at_solver_buses(parts.loss + parts.voltage + parts.congestion)
        rest = np.where(self.settled[:, np.newaxis], 0, answered - exact)
        parts.loss[:] += self.grid.onto_buses(rest)
        solution.price[:, FIRST_BUS:] = community_price[:, np.newaxis] + exact + rest
        solution.status[:] |= AC_UNSETTLED * ~self.settled | LIMIT_UNMET * used.is_unreachable
        if self.allowance is not None:
            solution.status[(self.allowance.upper > self.allowance.lower).any(axis=1)] |= LIMIT_UNMET
        net_kw = period_means(solution.kw.sum(axis=1), self.problem.netted)
        for threshold_kw, rate in (
            (solution.net_at_buy_kw, self.problem.buy),
            (solution.net_at_sell_kw, self.problem.sell),
        ):
            # At the rate itself the reading is known, while a price on a step gives it only roughly.
            threshold_kw[community_price == rate] = net_kw[community_price == rate]
            threshold_kw += used.loss_kw
        loss_without_kw = np.resize(self.loss_without_kw, len(community_price))
        problem = self.problem._replace(curves=self.plants.capped(self.problem.curves, used.most_pv_kw))
        return Cleared(problem, solution._replace(dual=dual), self.grid, parts, loss_without_kw, is_capped)


def _rows(bundle: Any, at: Ints | Bools) -> Any:
    return bundle._make(field[at] for field in bundle)


def _set_rows(bundle: Any, at: Ints, values: Any) -> None:
    for field, value in zip(bundle, values, strict=True):
        field[at] = value
