"""Share the feeder's capacity among members, on one side and for one block of intervals."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from netdnem.pricing.grid import FIRST_BUS, VIOLATION_PU, AcState, Loads
from netdnem.pricing.prices import solve
from netdnem.running.block import given_loads
from netdnem.scenario.scenario import Setup
from netdnem.solver.curves import STEP, Curves, join, pieces
from netdnem.solver.problem import NO_STORAGE, Envelopes, Limits, Problem, single_bus, unlimited
from netdnem.studies.envelopes.margins import Margins
from netdnem.studies.envelopes.search import highest_safe
from netdnem.studies.envelopes.sizes import IMPORT, extremes_kw

CORRECTIONS = 3
MOST_STRETCH = 1e3  # of the solver's answer, to meet the limit that binds in AC
PROBES = (0.75, 0.5, 0.25)  # of the limits
PARTS_PER_KW = 1e6  # limits are rounded down to a milliwatt


class Rule(NamedTuple):
    """How one side is shared."""

    side: int
    weight_kw: Floats | None  # by member: limits are one multiple of these. None: the largest total
    most_kw: Floats  # by member


class Shared(NamedTuple):
    """A row an interval."""

    limit_kw: Floats
    state: AcState  # with all members at their limits
    stopped_by: np.ndarray  # blank where every member has the most that it may
    broken: Bools  # with all members at 0 kW


def share(setup: Setup, margins: Margins, rows: slice, rule: Rule) -> Shared:
    corner = _Corner(setup, margins, rows, rule.side)
    everywhen = np.arange(rows.stop - rows.start)
    at_rest = corner.excess(everywhen, np.zeros((len(everywhen), len(rule.most_kw))))
    if rule.weight_kw is None:
        weight_kw, ceiling = corner.largest_total_kw(rule.most_kw), MOST_STRETCH
    else:
        weight_kw = np.broadcast_to(rule.weight_kw, (len(everywhen), len(rule.most_kw)))
        sharing = rule.weight_kw > 0
        ceiling = (rule.most_kw[sharing] / rule.weight_kw[sharing]).max(initial=0.0)

    def limits_kw(at: Ints, level: Floats) -> Floats:
        return np.minimum(level[:, np.newaxis] * weight_kw[at], rule.most_kw)

    def excess(at: Ints, level: Floats) -> Floats:
        return corner.excess(at, limits_kw(at, level))

    def search(among: Ints, start: Floats, top: Floats | float = ceiling) -> tuple[Floats, Ints]:
        return highest_safe(lambda at, level: excess(among[at], level), start, np.resize(top, len(among)))

    level, stopped_by = search(everywhen, np.zeros(len(everywhen)))
    broken = at_rest.max(axis=1) > VIOLATION_PU
    if len(again := np.flatnonzero(broken & (level > 0))):
        # An overload that members relieve must not come back the other way: half-way, that flow is least.
        level[again], stopped_by[again] = search(again, level[again] / 2)
    for probe in PROBES:
        # Behind a high reactance, voltage rises with export and then falls again: a safe end may lie past a hump.
        worse = excess(everywhen, probe * level) > np.maximum(at_rest, 0) + VIOLATION_PU
        if len(again := np.flatnonzero(worse.any(axis=1))):
            level[again], stopped_by[again] = search(again, np.zeros(len(again)), probe * level[again])
    collapsed = at_rest[:, -1] > 0
    level[collapsed], stopped_by[collapsed] = 0.0, len(margins.names) - 1

    limit_kw = limits_kw(everywhen, level)
    limit_kw = np.where(limit_kw == rule.most_kw, limit_kw, np.floor(limit_kw * PARTS_PER_KW) / PARTS_PER_KW)
    state = corner.state(everywhen, limit_kw)
    if rule.weight_kw is None:
        held_back = (stopped_by < 0) & (limit_kw < rule.most_kw).any(axis=1)
        stopped_by[held_back] = margins.excess(state, corner.without_generation_pu)[held_back].argmax(axis=1)
    return Shared(limit_kw, state, np.where(stopped_by < 0, "", margins.names[stopped_by]), broken)


class _Corner:
    """The feeder with every member on one side. Central assets have no envelope, so they do their utmost on it."""

    def __init__(self, setup: Setup, margins: Margins, rows: slice, side: int) -> None:
        self.setup, self.margins, self.grid, self.side = setup, margins, margins.grid, side
        self.members, intervals = len(setup.member_data.names), rows.stop - rows.start
        given, self.without_generation_pu = given_loads(setup, self.grid, rows).for_each(intervals), None
        if margins.limits_rise:
            self.without_generation_pu = self.grid.ac(given.plus(self.grid.background_generation_kw(rows))).vm_pu
        if len(setup.central):
            central = slice(self.members, None)
            given = given.plus(self.grid.by_bus(side * extremes_kw(setup, rows)[side][:, central], central))
        self.given = given

    def state(self, at: Ints, limit_kw: Floats) -> AcState:
        given = Loads(*(part[at] for part in self.given))
        return self.grid.ac(given.plus(self.grid.by_bus(self.side * limit_kw, slice(self.members))))

    def excess(self, at: Ints, limit_kw: Floats) -> Floats:
        reference_pu = None if self.without_generation_pu is None else self.without_generation_pu[at]
        return self.margins.excess(self.state(at, limit_kw), reference_pu)

    def largest_total_kw(self, most_kw: Floats) -> Floats:
        """Each member bids 1 for a kW of limit, and energy is free, so the most welfare is the largest total.

        The solver's rows are then given the margin that they have in AC. Their slopes stay those of the linear model:
        exact ones would favour whoever burns the most of an export in the lines.
        """
        connections, free = self.members + len(self.setup.central), np.zeros(len(self.given.p_kw))
        problem = Problem(
            curves=self._bids(most_kw),
            node_of_owner=np.full(connections, FIRST_BUS),
            meter_of_owner=np.arange(0),
            envelopes=Envelopes(*np.empty((2, 0, connections))),
            network=single_bus(),
            limits=unlimited(single_bus()),
            storage=NO_STORAGE,
            buy=free,
            sell=free,
            hours=1.0,
            netted=1,
            price_scale=1.0,
            price_cap=1e4,
        )
        cleared = solve(problem, self.grid, self.given)
        # Ties share pro rata, so a bid for far more than the feeder takes would crowd out the rest.
        bids = self._bids(np.minimum(most_kw, 2 * np.abs(cleared.solution.kw).sum(axis=1, keepdims=True) + 1))
        for _ in range(CORRECTIONS):
            point = self.grid.point(self.given, self.grid.by_bus(cleared.solution.kw, slice(self.members)))
            solved = point.converged[:, np.newaxis]
            sides = zip(point.limits()[0], cleared.problem.limits, strict=True)
            limits = Limits(*(np.where(solved, exact, before) for exact, before in sides))
            cleared = solve(cleared.problem._replace(curves=bids, limits=limits))
        allotted_kw = self.side * cleared.solution.kw
        return np.where(allotted_kw * PARTS_PER_KW > 1, allotted_kw, 0.0)

    def _bids(self, most_kw: Floats) -> Curves:
        min_kw, max_kw = (0 * most_kw, most_kw) if self.side == IMPORT else (-most_kw, 0 * most_kw)
        return join([pieces(np.arange(self.members), STEP, price=self.side, min_kw=min_kw, max_kw=max_kw)])
