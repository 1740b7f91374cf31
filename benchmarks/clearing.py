"""Clearing, an interval, against the faster of PIQP and Clarabel. Both sides start from the same arrays."""

from collections.abc import Iterator

import numpy as np

from benchmarks.cases import DAY, YEAR, community
from benchmarks.qp_peers import with_clarabel, with_piqp
from benchmarks.timing import Line, best_of, require_equal
from feeders.arrays import Ints
from netdnem.pricing.balanced_grid import BalancedGrid
from netdnem.pricing.demand import demand_in
from netdnem.pricing.prices import on_feeder, pose
from netdnem.running.run import blocks_of
from netdnem.scenario.scenario import setup_of
from netdnem.solver.clear import clear
from netdnem.solver.curves import Curves
from netdnem.solver.problem import CONGESTED, GENERAL_SOLVER, UNSOLVED, Problem

# Buses, members, intervals, how many of them the peers solve, and the target.
SIZES = [
    (13, 23, YEAR, 1000, 100),
    (123, 300, 60 * DAY, 200, 50),
    (1000, 2000, 10 * DAY, 40, 50),
    (10_000, 20_000, 2 * DAY, 10, 15),
]


def lines() -> Iterator[Line]:
    for (buses, members, intervals, sampled, target), bushy in [*((size, False) for size in SIZES), (SIZES[-1], True)]:
        setup = setup_of(community(buses, members, intervals, bushy=bushy))
        grid, rows = BalancedGrid(setup.site), slice(None)
        given = grid.given_loads(setup.member_data.q_kvar.block(rows), rows)
        problem = on_feeder(pose(setup, setup.mechanism, demand_in(setup, rows), rows), grid, given)[0]
        solution = clear(problem)
        congested = solution.status & CONGESTED > 0
        fallbacks = np.count_nonzero(solution.status & (GENERAL_SOLVER | UNSOLVED))

        # The peers solve an even sample of each kind of interval, and the kinds are weighted as they occur.
        kinds = [np.flatnonzero(congested), np.flatnonzero(~congested)]
        chosen = np.concatenate([kind[np.linspace(0, len(kind) - 1, sampled // 2).astype(int)] for kind in kinds])
        peers = {"PIQP": with_piqp(problem, chosen), "Clarabel": with_clarabel(problem, chosen)}
        means, unsolved = {}, {}
        for name, timed in peers.items():
            solved = ~np.isnan(timed.price[:, 0])  # time spent on giving up is not held against a peer
            means[name] = [timed.seconds[solved & (congested[chosen] == kind)].mean() for kind in (True, False)]
            unsolved[name] = np.count_nonzero(~solved)
        overall = {name: np.average(pair, weights=[len(kind) for kind in kinds]) for name, pair in means.items()}
        peer = min(overall, key=overall.get)

        # The peers are timed at their default tolerances, which can leave prices 1e-4 off on the large feeders.
        # Only members' buses count: at an empty leaf whose limit coincides with its parent's, many prices are optimal.
        differences = with_piqp(problem, chosen, strict=True).price - solution.price[chosen]
        difference = np.nanmax(np.abs(differences[:, problem.node_of_owner]))
        check = f"{require_equal('prices', difference, 1e-5)}; {fallbacks} to the general solver"
        check += f"; {peer} gave up on {unsolved[peer]} of {len(chosen)}" if unsolved[peer] else ""
        length = blocks_of(setup, grid)[0].stop
        work = f"Clearing, {buses:,} buses / {members:,} members" + (", bushy" if bushy else "")
        yield Line(
            work,
            _seconds_each(problem, np.arange(intervals), length),
            peer,
            overall[peer],
            None if bushy else target,
            check,
        )
        alone = _seconds_each(problem, kinds[0], length)
        yield Line(
            f"… the {congested.mean():.0%} congested",
            alone,
            peer,
            means[peer][0],
            None,
            f"up to {np.count_nonzero(solution.dual, axis=1).max() - 1} limits bind",
        )


def _seconds_each(problem: Problem, intervals: Ints, block_length: int) -> float:
    """In blocks of the length that a run uses."""
    blocks = [_part(problem, rows) for rows in np.split(intervals, range(block_length, len(intervals), block_length))]
    return sum(best_of(3, lambda block=block: clear(block))[0] for block in blocks) / len(intervals)


def _part(problem: Problem, rows: Ints) -> Problem:
    curves = Curves(*(field[rows] if field.ndim == 2 and len(field) > 1 else field for field in problem.curves))
    return problem._replace(curves=curves, buy=problem.buy[rows], sell=problem.sell[rows])
