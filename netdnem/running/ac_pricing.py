"""Prices under the AC equations: clear, correct the problem at the AC solution, and clear again until nothing moves.

The solver keeps its linear rows. Their bounds are shifted so that each has the room that it has in AC, and every
curve is tilted by what the exact AC price at its bus differs from the linear one. Where neither changes any more, the
optimality conditions of the AC problem hold.
"""

from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from netdnem.clearing.curves import STEP, Curves, tilted
from netdnem.clearing.problem import AC_UNSETTLED, LIMIT_UNMET, Envelopes, Limits, Problem
from netdnem.clearing.solver import clear
from netdnem.running.grid import FIRST_BUS, Grid, Loads, OperatingPoint, PriceParts
from netdnem.running.pricing import PRICE_TOLERANCE, Cleared, on_feeder

MAX_ROUNDS = 80
SAFETY_ROUNDS = 40  # then, with the tilt frozen, to end within the limits at least
ROOM_TOLERANCE = 2e-9  # of the kW in play
BACK_OFFS = 6
EARLY = 1e-3  # of the kW in play: a search whose bounds move by more is far from its end
_FAR = 1e30  # finite, so that the move to the true bound is seen


class _Correction(NamedTuple):
    """A row an interval."""

    lower: Floats
    upper: Floats
    tilt: Floats  # by the solver's bus
    damping: Floats  # price per kW by which a step leans towards its last answer
    around_kw: Floats  # that answer, by piece
    loss_kw: Floats  # that members cause
    hopeless: Bools


def clear_in_ac(bare: Problem, grid: Grid, given: Loads, background: Loads) -> Cleared:
    """``bare`` is the problem without its feeder. ``background`` is ``given`` without the members' reactive power."""
    search = _Search(bare, grid, given, background)
    moving = np.arange(len(bare.buy))
    for done in range(MAX_ROUNDS + SAFETY_ROUNDS):
        moving = search.correct(moving, done)
        if not len(moving) or done == MAX_ROUNDS + SAFETY_ROUNDS - 1:
            break
        search.clear_again(moving)
    search.fall_back()
    return search.outcome()


class _Search:
    def __init__(self, bare: Problem, grid: Grid, given: Loads, background: Loads) -> None:
        intervals, buses = len(bare.buy), len(grid.network.parent) - FIRST_BUS
        self.problem, hopeless = on_feeder(bare, grid, given)
        self.grid, self.given = grid, given.for_each(intervals)
        self.meter, self.envelope = len(grid.network.parent), len(grid.network.parent) + FIRST_BUS
        self.bus_of_piece = grid.node_of_owner[bare.curves.owner] - FIRST_BUS
        self.reach = grid.reach()
        start = _without_coupled_limits(self.problem)
        self.solution = clear(self.problem._replace(limits=start))
        self.solvable_kw = np.zeros((intervals, len(grid.columns)))  # the last at which the AC flow had a solution
        self.loss_without_kw = np.nan_to_num(grid.point(background, self.solvable_kw[:1]).loss_kw)
        lower, upper = (np.repeat(side, intervals // len(side), axis=0) for side in start)
        zeros = np.zeros(intervals)
        self.used = _Correction(
            lower,
            upper,
            np.zeros((intervals, buses)),
            zeros.copy(),
            self.solution.kw.copy(),
            zeros,
            np.resize(hopeless, intervals),
        )
        self.settled, self.error = np.zeros(intervals, dtype=bool), np.full(intervals, np.inf)
        self.has_failed, self.last_safe = np.zeros(intervals, dtype=bool), dict[int, _Correction]()
        self.trust, self.stride, self.last_moves_kw = np.ones(intervals), np.ones(intervals), np.zeros(lower.shape)

    def correct(self, at: Ints, done: int) -> Ints:
        """Update the corrections of the intervals that have not settled, and return those to be cleared again."""
        solution, used = _rows(self.solution, at), _rows(self.used, at)
        point, exact = self._operating_point(at, solution.kw)
        limits, hopeless = point.limits()
        loss_kw = point.loss_kw - _pick(self.loss_without_kw, at)
        for bounds, linear in zip(limits, self.problem.limits, strict=True):
            bounds[:, self.meter], bounds[:, self.envelope] = -loss_kw, _pick(linear, at)[:, self.envelope] - loss_kw
        moves_kw = self._moves_kw(limits, used)
        room_error = np.abs(moves_kw).max(axis=1) / (ROOM_TOLERANCE * (np.abs(solution.kw).sum(axis=1) + 1e-3))
        community_price = solution.price[:, FIRST_BUS]
        tilt = (
            community_price[:, np.newaxis]
            + self.grid.at_solver_buses(point.added_price(community_price, solution.dual))
            - solution.price[:, FIRST_BUS:]
        )
        # Duals from bounds that were far out say nothing of the answer, least of all those at their cap.
        is_early, is_unmet = room_error * ROOM_TOLERANCE > EARLY, solution.status & LIMIT_UNMET > 0
        tilt[is_early & is_unmet] = used.tilt[is_early & is_unmet]
        self.has_failed[at] = ~exact | is_unmet
        self._keep_if_safe(at[is_early & ~self.has_failed[at]])

        moved_kw = (solution.kw - used.around_kw) * (self.problem.curves.shape == STEP)
        price_error = np.abs(tilt - used.tilt).max(axis=1) + used.damping * np.abs(moved_kw).max(axis=1, initial=0)
        price_error /= PRICE_TOLERANCE * np.maximum(self.problem.price_scale, np.abs(solution.price).max(axis=1))
        self.settled[at] = exact & (np.maximum(price_error, room_error) <= 1)
        finished = self.settled[at] | ~point.converged | (exact & (room_error <= 1) & (done >= MAX_ROUNDS))
        if done >= MAX_ROUNDS:
            tilt, price_error = used.tilt, np.zeros(len(at))
        damping = (
            self._damping(
                moved_kw, tilt - used.tilt, used.damping, price_error <= 1, np.abs(solution.kw).max(axis=1) + 1e-3
            )
            if done
            else used.damping
        )
        self._trust_less_if_stuck(at, np.where(damping > 0, 0, np.maximum(price_error, room_error)), done)

        fresh = _Correction(*limits, tilt, damping, solution.kw, loss_kw, hopeless)
        trust = np.minimum(self.trust[at], self._stride(at, moves_kw, done))[:, np.newaxis]
        for name in ("lower", "upper", "tilt"):
            old, new = getattr(used, name), getattr(fresh, name)
            finite = np.isfinite(old) & np.isfinite(new)
            new += (trust - 1) * np.subtract(new, old, out=np.zeros_like(new), where=finite)
        _set_rows(self.used, at[~finished], _rows(fresh, np.flatnonzero(~finished)))
        return self._tied_to(at[~finished])

    def _operating_point(self, at: Ints, kw: Floats) -> tuple[OperatingPoint, Bools]:
        """The AC solution, and whether it is at ``kw``. Where there is none, it is nearer to the last that had one."""
        given, bus_kw = _rows(self.given, at), self.grid.by_bus_of(self.bus_of_piece, kw)
        point = self.grid.point(given, bus_kw)
        exact = point.converged
        for _ in range(BACK_OFFS):
            if point.converged.all():
                break
            bus_kw = np.where(point.converged[:, np.newaxis], bus_kw, (bus_kw + self.solvable_kw[at]) / 2)
            point = self.grid.point(given, bus_kw)
        self.solvable_kw[at[point.converged]] = bus_kw[point.converged]
        return point, exact

    def _moves_kw(self, limits: Limits, used: _Correction) -> Floats:
        """For each row, the larger move of its two bounds."""
        with np.errstate(invalid="ignore", divide="ignore"):
            lower, upper = (limits.lower - used.lower) / self.reach, (limits.upper - used.upper) / self.reach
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
        self, moved_kw: Floats, tilt_change: Floats, before: Floats, well_priced: Bools, size_kw: Floats
    ) -> Floats:
        """Steps have no curvature of their own, so ties among them would flip to and fro.

        They are lent the AC problem's, as measured along their last move (Barzilai and Borwein). Once a further move
        would gain nothing, they are held ever more firmly, so that the limits can settle.
        """
        squared, scale = (moved_kw**2).sum(axis=1), self.problem.price_scale
        rise = (moved_kw * tilt_change[:, self.bus_of_piece]).sum(axis=1)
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
        problem, used = self.problem, _rows(self.used, at)
        curves = Curves._make(_pick(field, at) if field.ndim == 2 else field for field in problem.curves)
        corrected = problem._replace(
            curves=tilted(curves, used.tilt[:, self.bus_of_piece], used.damping[:, np.newaxis], used.around_kw),
            envelopes=Envelopes(*(_pick(side, at) for side in problem.envelopes)),
            limits=Limits(used.lower, used.upper),
            buy=problem.buy[at],
            sell=problem.sell[at],
        )
        _set_rows(self.solution, at, clear(corrected))

    def _keep_if_safe(self, at: Ints) -> None:
        if not len(at) or len(self._tied_to(at[:1])) > 1:
            return
        grid, kw = self.grid, self.solution.kw[at]
        state = grid.ac(_rows(self.given, at).plus(grid.by_bus_of(self.bus_of_piece, kw)))
        meter_kw = kw.sum(axis=1) + state.loss_kw - _pick(self.loss_without_kw, at)
        least_kw, most_kw = (_pick(side, at)[:, self.envelope] for side in self.problem.limits)
        is_safe = (grid.outside_band_pu(state.vm_pu) <= 0) & (least_kw <= meter_kw) & (meter_kw <= most_kw)
        for t in at[is_safe & (state.loading_percent.max(axis=1, initial=0) <= 100 * grid.site.rating_share)]:
            self.last_safe[t] = _rows(self.used, np.array([t]))

    def fall_back(self) -> None:
        """Near collapse more export lowers the voltage, which no linear row can follow. Return to safe ground then."""
        if len(at := np.array([t for t in self.last_safe if self.has_failed[t]], int)):
            for t in at:
                _set_rows(self.used, np.array([t]), self.last_safe[t])
            self.settled[at] = False
            self.clear_again(at)

    def outcome(self) -> Cleared:
        """Prices are those that members answered, so where a search did not settle, the loss part takes up the rest."""
        solution, used = self.solution, self.used
        point = self.grid.point(self.given, self.grid.by_bus_of(self.bus_of_piece, solution.kw))
        community_price = solution.price[:, FIRST_BUS].copy()
        parts = PriceParts(*np.nan_to_num(point.price_parts(community_price, solution.dual)))
        answered = solution.price[:, FIRST_BUS:] + used.tilt - community_price[:, np.newaxis]
        exact = self.grid.at_solver_buses(parts.loss + parts.voltage + parts.congestion)
        rest = np.where(self.settled[:, np.newaxis], 0, answered - exact)
        parts.loss[:] += self.grid.onto_buses(rest)
        solution.price[:, FIRST_BUS:] = community_price[:, np.newaxis] + exact + rest
        solution.status[:] |= AC_UNSETTLED * ~self.settled | LIMIT_UNMET * used.hopeless
        for threshold_kw in (solution.net_at_buy_kw, solution.net_at_sell_kw):
            threshold_kw += used.loss_kw
        return Cleared(self.problem, solution, self.grid, parts, np.resize(self.loss_without_kw, len(community_price)))


def _without_coupled_limits(problem: Problem) -> Limits:
    """Behind regulators, the linear model can be so far off that it has no feasible point: a slow and useless start."""
    (lower, upper), first = (side.copy() for side in problem.limits), 2 * len(problem.network.parent)
    lower[:, first:], upper[:, first:] = -_FAR, _FAR
    return Limits(lower, upper)


def _pick(table: np.ndarray, at: Ints) -> np.ndarray:
    return table[at] if len(table) > 1 else table


def _rows(bundle: Any, at: Ints) -> Any:
    return bundle._make(field[at] for field in bundle)


def _set_rows(bundle: Any, at: Ints, values: Any) -> None:
    for field, value in zip(bundle, values, strict=True):
        field[at] = value
