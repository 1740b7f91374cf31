"""Clear a block of intervals."""

import numpy as np

from netdnem.clearing.intervals import clear_intervals
from netdnem.clearing.netting import folded, unfolded
from netdnem.clearing.problem import GENERAL_SOLVER, UNSOLVED, Problem, Solution
from netdnem.clearing.workspace import workspace_for


def clear(problem: Problem) -> Solution:
    """Prices and quantities for every interval. Each starts afresh, so none depends on how time is cut into blocks.

    An interval that fails the optimality check goes to the general solver, and is flagged in its status.
    """
    if problem.netted > 1:
        return unfolded(problem, _clear(folded(problem)))
    return _clear(problem)


def _clear(problem: Problem) -> Solution:
    work, solution = workspace_for(problem), _empty_solution(problem)
    t = clear_intervals(problem, work, solution, 0, False)
    while t < len(problem.buy):
        from netdnem.clearing.general import solve_in_place  # seldom needed, and slow to import

        solution.status[t] |= GENERAL_SOLVER if solve_in_place(work, problem.price_scale) else UNSOLVED
        t = clear_intervals(problem, work, solution, t, True)
    return solution


def _empty_solution(problem: Problem) -> Solution:
    intervals, nodes = len(problem.buy), len(problem.network.parent)
    return Solution(
        kw=np.empty((intervals, len(problem.curves.owner))),
        price=np.empty((intervals, len(problem.meter_of_owner) or nodes)),
        dual=np.zeros((intervals, 2 * nodes)),
        net_at_buy_kw=np.zeros(intervals),
        net_at_sell_kw=np.zeros(intervals),
        stored_kwh=np.empty((intervals, len(problem.storage.capacity_kwh))),
        status=np.zeros(intervals, np.int64),
    )
