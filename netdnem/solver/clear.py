"""Clear a block of intervals: the solver's entry point.

1. Intervals that are netted together are folded into one (`netting`).
2. The compiled loop solves each interval and checks its KKT conditions (`intervals`).
3. An interval that fails the check is solved by Clarabel (`general`), and the loop resumes.
"""

import numpy as np
from scipy import sparse

from netdnem.solver.intervals import clear_intervals
from netdnem.solver.netting import folded, unfolded
from netdnem.solver.problem import CONGESTED, GENERAL_SOLVER, UNSOLVED, Problem, Solution
from netdnem.solver.workspace import workspace_for

TWIN_TOLERANCE = 1e-7  # of the kW in play


def clear(problem: Problem) -> Solution:
    """Prices and quantities for every interval. Each starts afresh, so none depends on how time is cut into blocks.

    An interval that fails the optimality check goes to the general solver, and is flagged in its status.
    """
    solution = unfolded(problem, _clear(folded(problem))) if problem.netted > 1 else _clear(problem)
    _share_among_twins(problem, solution)
    return solution


def _clear(problem: Problem) -> Solution:
    work, solution = workspace_for(problem), _empty_solution(problem)
    t = clear_intervals(problem, work, solution, 0, False)
    while t < len(problem.buy):
        from netdnem.solver.general import solve_in_place  # seldom needed, and slow to import

        solution.status[t] |= GENERAL_SOLVER if solve_in_place(work, problem) else UNSOLVED
        t = clear_intervals(problem, work, solution, t, True)
    return solution


def _share_among_twins(problem: Problem, solution: Solution) -> None:
    """Where the phases' limits coincide, as on a balanced feeder, any split of their dual is optimal: make it even."""
    sensitivity_rows, congested = problem.network.sensitivity_rows, np.flatnonzero(solution.status & CONGESTED)
    if sensitivity_rows is None or not len(congested):
        return
    first = problem.network.first_sensitivity_row()
    grouped = np.flatnonzero(np.bincount(sensitivity_rows.twin)[sensitivity_rows.twin] > 1)
    if not len(grouped):
        return
    rows, twins = first + grouped, first + sensitivity_rows.twin[grouped]
    margin = TWIN_TOLERANCE * np.outer(np.abs(solution.kw[congested]).sum(axis=1), problem.network.reach()[rows])
    alike = np.ones(margin.shape, bool)
    for bounds in problem.limits:
        bounds = np.nan_to_num(bounds[congested] if len(bounds) > 1 else bounds, posinf=1e100, neginf=-1e100)
        alike &= np.abs(bounds[:, rows] - bounds[:, twins]) <= margin
    member = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), twins)), (len(rows), solution.dual.shape[1]))
    together, dual = member @ member.T, solution.dual[np.ix_(congested, rows)]
    even = ((dual * alike) @ together) / np.maximum(alike.astype(float) @ together, 1)
    solution.dual[np.ix_(congested, rows)] = np.where(alike, even, dual)


def _empty_solution(problem: Problem) -> Solution:
    intervals, nodes = len(problem.buy), len(problem.network.parent)
    return Solution(
        kw=np.empty((intervals, len(problem.curves.owner))),
        price=np.empty((intervals, len(problem.meter_of_owner) or nodes)),
        dual=np.zeros((intervals, problem.network.row_count())),
        net_at_buy_kw=np.zeros(intervals),
        net_at_sell_kw=np.zeros(intervals),
        stored_kwh=np.empty((intervals, len(problem.storage.capacity_kwh))),
        status=np.zeros(intervals, np.int64),
    )
