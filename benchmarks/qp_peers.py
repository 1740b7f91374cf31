"""PIQP and Clarabel, called directly on the sparse branch-flow form of a clearing problem.

Variables: each piece's kW, each node's flow and voltage drop, and the meter's import and export. All vectors are
built before the clock starts, and both solvers reuse their set-up from interval to interval.
"""

import time
from typing import NamedTuple

import clarabel
import numpy as np
import piqp
from scipy import sparse

from feeders.arrays import Floats, Ints
from netdnem.solver.curves import RAMP
from netdnem.solver.problem import Problem


class Interval(NamedTuple):
    hessian: sparse.csc_matrix
    cost: Floats
    lower: Floats
    upper: Floats


class Timed(NamedTuple):
    seconds: Floats  # for each interval
    price: Floats  # intervals × nodes; NaN where the peer gave up
    kw: Floats


def _equalities(problem: Problem) -> sparse.csc_matrix:
    parent, resistance, _ = problem.network
    nodes, pieces = len(parent), len(problem.curves.owner)
    to_parent = sparse.csr_matrix((np.ones(nodes - 1), (np.arange(1, nodes), parent[1:])), (nodes, nodes))
    difference = sparse.identity(nodes) - to_parent
    node = problem.node_of_owner[problem.curves.owner]
    at_node = sparse.csr_matrix((np.ones(pieces), (node, np.arange(pieces))), (nodes, pieces))
    root = sparse.csr_matrix(([1.0], ([0], [0])), (1, nodes))
    return sparse.bmat(
        [
            [at_node, None, -difference.T, None],
            [None, difference, -sparse.diags(resistance * _volt_scale(problem)), None],
            [None, None, root, sparse.csr_matrix([[-1.0, 1.0]])],
        ],
        "csc",
    )


def _volt_scale(problem: Problem) -> float:
    """Drops are measured so that a typical branch has a resistance of 1, which saves both solvers iterations."""
    return 1 / problem.network.resistance.mean()


def _interval(problem: Problem, t: int) -> Interval:
    def at(table: Floats) -> Floats:
        return table[min(t, len(table) - 1)]

    curves, nodes = problem.curves, len(problem.network.parent)
    slope = at(curves.slope)
    curvature = np.divide(1, slope, out=np.zeros(len(slope)), where=(curves.shape == RAMP) & (slope > 0))
    ramps = np.flatnonzero(curves.shape == RAMP)
    size = len(slope) + 2 * nodes + 2
    unit = np.repeat([_volt_scale(problem), 1.0], nodes)
    row_lower, row_upper = at(problem.limits.lower) * unit, at(problem.limits.upper) * unit
    row_lower[nodes], row_upper[nodes] = -np.inf, np.inf
    return Interval(
        sparse.csc_matrix((curvature[ramps], (ramps, ramps)), (size, size)),
        np.concatenate([-at(curves.price), np.zeros(2 * nodes), [problem.buy[t], -problem.sell[t]]]),
        np.concatenate([at(curves.min_kw), row_lower, [0, 0]]),
        np.concatenate([at(curves.max_kw), row_upper, [np.inf, np.inf]]),
    )


def with_piqp(problem: Problem, chosen: Ints, *, strict: bool = False) -> Timed:
    """At its default tolerances, unless ``strict``."""
    equalities, intervals = _equalities(problem), [_interval(problem, t) for t in chosen]
    timed, solver, first = _empty(problem, chosen), piqp.SparseSolver(), intervals[0]
    if strict:
        solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = 1e-12
    solver.setup(first.hessian, first.cost, equalities, np.zeros(equalities.shape[0]), x_l=first.lower, x_u=first.upper)
    for place, interval in enumerate(intervals):
        start = time.perf_counter()
        solver.update(P=interval.hessian, c=interval.cost, x_l=interval.lower, x_u=interval.upper)
        status = solver.solve()
        timed.seconds[place] = time.perf_counter() - start
        if status == piqp.PIQP_SOLVED:
            _keep(timed, place, solver.result.x, solver.result.y)
    return timed


def with_clarabel(problem: Problem, chosen: Ints) -> Timed:
    equalities, intervals = _equalities(problem), [_interval(problem, t) for t in chosen]
    timed, first = _empty(problem, chosen), intervals[0]
    has_upper, has_lower = np.isfinite(first.upper), np.isfinite(first.lower)
    identity = sparse.identity(len(first.cost), format="csr")
    matrix = sparse.vstack([equalities, identity[has_upper], -identity[has_lower]], "csc")
    zeros = np.zeros(equalities.shape[0])
    bounds = [np.concatenate([zeros, each.upper[has_upper], -each.lower[has_lower]]) for each in intervals]
    cones = [clarabel.ZeroConeT(len(zeros)), clarabel.NonnegativeConeT(matrix.shape[0] - len(zeros))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.presolve_enable = False, 1, False
    solver = clarabel.DefaultSolver(first.hessian, first.cost, matrix, bounds[0], cones, settings)
    for place, interval in enumerate(intervals):
        start = time.perf_counter()
        solver.update(P=interval.hessian.data, q=interval.cost, b=bounds[place])
        answer = solver.solve()
        timed.seconds[place] = time.perf_counter() - start
        if answer.status == clarabel.SolverStatus.Solved:
            _keep(timed, place, np.array(answer.x), np.array(answer.z))
    return timed


def _empty(problem: Problem, chosen: Ints) -> Timed:
    widths = len(problem.network.parent), len(problem.curves.owner)
    return Timed(np.zeros(len(chosen)), *(np.full((len(chosen), width), np.nan) for width in widths))


def _keep(timed: Timed, place: int, primal: Floats, dual: Floats) -> None:
    timed.price[place], timed.kw[place] = dual[: timed.price.shape[1]], primal[: timed.kw.shape[1]]
