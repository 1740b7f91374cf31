"""Prices on top of regulators and switched capacitors.

In each interval the controls act first, from where the last interval left them, on the flows that there would be
without network prices. Prices are then set for that state, the controls answer the priced flows, and so on until they
rest. If they return to a state that was tried before, they hunt, and the best safe state is kept.

Each interval thus depends on the one before. To clear many at once all the same, the states that they will need are
predicted, and a wrong prediction only costs another pass: the result is that of taking the intervals one by one.
"""

from collections.abc import Callable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.pricing.ac_iteration import clear_in_ac
from netdnem.pricing.grid import Grid, Loads, PriceParts, Settled
from netdnem.pricing.inverters import Plants
from netdnem.pricing.prices import Cleared, problem_at
from netdnem.solver.accounts import accounts_of
from netdnem.solver.clear import clear
from netdnem.solver.problem import Problem, Solution

MOST_STATES = 12  # that are priced in one interval


class _Trial(NamedTuple):
    """One netting period, priced in one state of the controls."""

    state: Floats
    after: Floats  # the state in which its flows leave the controls
    is_at_rest: bool
    loads: Loads
    cleared: Cleared  # of this and other trials
    rows: slice  # its own among those


def clear_on_controls(
    bare: Problem, grid: Grid, given: Loads, background: Loads, plants: Plants, start: Floats
) -> tuple[Cleared, Settled]:
    """As `clear_in_ac`, with the controls in the state ``start`` before the first interval."""
    intervals, netted = len(bare.buy), bare.netted
    given, background = given.for_each(intervals), background.for_each(intervals)
    span = netted if len(bare.storage.piece) else intervals  # a battery's charge cannot be predicted
    kept: list[tuple[_Trial, bool]] = []
    storage = bare.storage
    for first in range(0, intervals, span):
        at = np.arange(first, first + span)
        kept += _Periods(
            problem_at(bare._replace(storage=storage), at), grid, given.at(at), background.at(at), plants
        ).follow(start)
        last = kept[-1][0]
        stored_kwh = last.cleared.solution.stored_kwh[last.rows.stop - 1]
        start, storage = last.state[-1], storage._replace(initial_kwh=stored_kwh.copy())
    state = np.vstack([trial.state for trial, _ in kept])
    is_hunting = np.repeat([is_hunting for _, is_hunting in kept], netted)
    return _gathered(bare, plants, [trial for trial, _ in kept]), Settled(state, is_hunting)


class _Periods:
    def __init__(self, bare: Problem, grid: Grid, given: Loads, background: Loads, plants: Plants) -> None:
        self.bare, self.grid, self.given, self.background, self.plants = bare, grid, given, background, plants
        self.unpriced = self._loads(given, clear(bare).kw)
        self.trials: list[dict[bytes, _Trial]] = [{} for _ in range(len(bare.buy) // bare.netted)]
        self.first_states: dict[tuple[int, bytes], Floats] = {}

    def follow(self, start: Floats) -> list[tuple[_Trial, bool]]:
        """For each netting period, the trial that is kept and whether the controls hunt."""
        kept: list[tuple[_Trial, bool]] = []
        while len(kept) < len(self.trials):
            wanted: list[tuple[int, Floats]] = []
            state = kept[-1][0].state[-1] if kept else start
            for period in range(len(kept), len(self.trials)):
                visited, untried = self._visit(period, state)
                if untried is not None:
                    predicted = self._predicted(period, untried)
                    wanted += [(period, one) for one in predicted if one.tobytes() not in self.trials[period]]
                    state = predicted[-1][-1]
                    continue
                trial = visited[-1] if visited[-1].is_at_rest else min(visited, key=self._merit)
                state = trial.state[-1]
                if not wanted:
                    kept.append((trial, not trial.is_at_rest))
            if wanted:
                self._price(wanted)
        return kept

    def _visit(self, period: int, start: Floats) -> tuple[list[_Trial], Floats | None]:
        """The trials that the controls pass through, and the state to be priced next if they have not ended."""
        if (key := (period, start.tobytes())) not in self.first_states:
            self.first_states[key] = self.grid.settle(self.unpriced.at(self._rows(period)), start).state
        state, visited = self.first_states[key], dict[bytes, _Trial]()
        while state.tobytes() not in visited and len(visited) < MOST_STATES:
            if (trial := self.trials[period].get(state.tobytes())) is None:
                return [], state
            visited[state.tobytes()], state = trial, trial.after
        return list(visited.values()), None

    def _predicted(self, period: int, state: Floats) -> list[Floats]:
        """``state``, and where the controls would go from there under the period's latest prices."""
        if not self.trials[period]:
            return [state]
        latest = next(reversed(self.trials[period].values()))
        after = self.grid.settle(latest.loads, state, in_sequence=False).state
        return [state] if np.array_equal(after, state) else [state, after]

    def _price(self, wanted: list[tuple[int, Floats]]) -> None:
        netted, state = self.bare.netted, np.vstack([state for _, state in wanted])
        at = np.concatenate([self._rows(period) for period, _ in wanted])
        given, background = (loads.at(at)._replace(state=state) for loads in (self.given, self.background))
        cleared = clear_in_ac(problem_at(self.bare, at), self.grid, given, background, self.plants)
        loads = self._loads(given, cleared.solution.kw)
        after, is_hunting = self.grid.settle(loads, state, in_sequence=False)
        is_at_rest = (after == state).all(axis=1) & ~is_hunting
        for place, (period, own) in enumerate(wanted):
            rows = slice(place * netted, (place + 1) * netted)
            trial = _Trial(own, after[rows], bool(is_at_rest[rows].all()), loads.at(rows), cleared, rows)
            self.trials[period][own.tobytes()] = trial

    def _merit(self, trial: _Trial) -> tuple[float, float]:
        """The least violation, and then the most welfare."""
        problem, kw = problem_at(trial.cleared.problem, np.r_[trial.rows]), trial.cleared.solution.kw[trial.rows]
        flow, loss_without_kw = self.grid.ac(trial.loads), trial.cleared.loss_without_members_kw
        assert loss_without_kw is not None
        meter_kw = np.nan_to_num(kw.sum(axis=1) + flow.loss_kw - loss_without_kw[trial.rows]).sum()
        utility = accounts_of(problem.curves, np.ascontiguousarray(kw), len(problem.node_of_owner)).utility.sum()
        violations = self.grid.violations(flow)
        return violations[violations > 1].sum(), max(problem.buy[0] * meter_kw, problem.sell[0] * meter_kw) - utility

    def _loads(self, given: Loads, kw: Floats) -> Loads:
        bus = self.grid.site.bus_of_connection[self.bare.curves.owner]
        return self.plants.offering(given, kw).plus(self.grid.by_bus_of(bus, kw))

    def _rows(self, period: int) -> Ints:
        return np.arange(period * self.bare.netted, (period + 1) * self.bare.netted)


def _gathered(bare: Problem, plants: Plants, trials: list[_Trial]) -> Cleared:
    """The trials' rows, as if they had been cleared together."""

    def stacked(pick: Callable[[Any], np.ndarray]) -> np.ndarray:
        return np.concatenate([pick(trial.cleared)[trial.rows] for trial in trials])

    first, curves = trials[0].cleared, bare.curves
    if len(plants.piece):
        curves = plants.capped(curves, -stacked(attrgetter("problem.curves.min_kw"))[:, plants.piece])
    return Cleared(
        bare._replace(curves=curves, network=first.problem.network, node_of_owner=first.problem.node_of_owner),
        Solution._make(stacked(attrgetter(f"solution.{name}")) for name in Solution._fields),
        first.grid,
        PriceParts._make(stacked(attrgetter(f"ac_parts.{name}")) for name in PriceParts._fields),
        stacked(attrgetter("loss_without_members_kw")),
        stacked(attrgetter("is_capped")),
    )
