"""The general solver behind the fast path: Clarabel on the sparse branch-flow form.

The variables are the pieces' kW and the rows' values, tied by one sparse equation for each row (`equations`). Bounds
on rows are soft, at the price of the dual's cap. A log utility takes an exponential cone.
`Program` names the symbols.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from feeders.arrays import Bools, Floats
from netdnem.solver.curves import HYPERBOLA
from netdnem.solver.problem import Network, Problem
from netdnem.solver.workspace import Workspace

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
_REGULARISATIONS = (1e-8, 1e-7, 1e-6)  # Clarabel's own is too little to factor the long paths of a large feeder


class Program(NamedTuple):
    """Maximise utility, less what rows pay for lying beyond their bounds, where ``uses @ kw = defines @ rows + rest``.

    A piece's marginal utility is ``marginal − curvature · kW``, or ``marginal / kW`` for a log, less ``surcharge``.
    Rows are in kW.
    """

    is_log: Bools
    marginal: Floats
    surcharge: Floats
    curvature: Floats
    min_kw: Floats
    max_kw: Floats
    uses: sparse.csr_matrix
    defines: sparse.csr_matrix
    rest: Floats
    lower: Floats
    upper: Floats
    price_below: Floats  # for each kW under the lower bound; the meter's is the sell rate
    price_above: Floats


class Optimum(NamedTuple):
    kw: Floats
    value: Floats  # by row
    dual: Floats
    price: Floats  # by equation


def solve_in_place(work: Workspace, problem: Problem) -> bool:
    """Solve the interval that is loaded in ``work``, and leave quantities, prices and duals there."""
    offers, nodes, rows = work.offers, work.nodes, work.rows
    is_log = offers.shape == HYPERBOLA
    # A step keeps its narrow ramp, which settles ties.
    curvature = np.divide(1.0, offers.slope, out=np.zeros(len(is_log)), where=(offers.slope > 0) & ~is_log)
    marginal = offers.edge + curvature * offers.anchor_kw
    uses, defines, unit = equations(problem.network, offers.node)
    bounds = rows.lower / unit, rows.upper / unit, rows.dual_min * unit, rows.dual_max * unit
    utility = is_log, marginal, is_log * offers.slope, curvature, offers.min_kw, offers.max_kw
    count = defines.shape[0]
    program = Program(*utility, uses, defines, np.zeros(count), *(widened(side, count) for side in bounds))
    if (optimum := solve(program, problem.price_scale)) is None:
        return False
    value, dual = optimum.value[: len(unit)], optimum.dual[: len(unit)]
    offers.kw[:], rows.value[:], rows.dual[:] = optimum.kw, value * unit, dual / unit
    nodes.price[:] = optimum.price[: len(nodes.price)]
    return True


def equations(network: Network, node_of_piece: np.ndarray) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Floats]:
    """`Program.uses` and `Program.defines`, and each row's unit. After the rows come the triangular's other slots.

    A node's pieces take its flow less its children's; its drop is its parent's plus its branch's.
    """
    (parent, resistance, sensitivity_rows), reach = network, network.reach()
    count, pieces, child = len(parent), len(node_of_piece), np.flatnonzero(parent >= 0)
    unit = np.where(reach > 0, reach, 1.0)
    to_parent = sparse.csr_matrix((np.ones(len(child)), (child, parent[child])), (count, count))
    difference, per_unit = sparse.identity(count) - to_parent, sparse.diags(1 / unit[:count])
    fall = [per_unit @ difference @ sparse.diags(unit[:count]), -per_unit @ sparse.diags(resistance)]
    defines = sparse.bmat([[None, difference.T], fall], "csr")
    if sensitivity_rows is not None:
        others = np.setdiff1d(np.flatnonzero(sensitivity_rows.reach[count:] > 0) + count, sensitivity_rows.slot)
        order = np.concatenate([np.arange(count), sensitivity_rows.slot, others])
        # Where a sum's terms cancel, as zero-sequence current does in a delta winding, it takes their size.
        matrix = sensitivity_rows.triangular.matrix()
        largest_term = (abs(matrix) @ sparse.diags(sensitivity_rows.reach)).max(axis=1).toarray().ravel()
        size = np.concatenate([unit[count:], np.maximum(sensitivity_rows.reach, largest_term)[others]])
        links = sparse.diags(1 / size) @ matrix[order][:, order] @ sparse.diags(size)
        sums = sparse.csr_matrix(sparse.identity(len(order)) - links)[count:]
        from_flows = sparse.hstack([sparse.csr_matrix((sums.shape[0], count)), sums[:, :count]])
        defines = sparse.bmat([[defines, None], [from_flows, sums[:, count:]]], "csr")
    uses = sparse.csr_matrix((np.ones(pieces), (node_of_piece, np.arange(pieces))), (defines.shape[0], pieces))
    return uses, defines, unit


def widened(by_row: Floats, count: int) -> Floats:
    """With zeros for the slots that are no rows: having no price, they have no bound."""
    return np.pad(by_row, [*[(0, 0)] * (by_row.ndim - 1), (0, count - by_row.shape[-1])])


def solve(program: Program, price_scale: float, tolerance: float = 1e-11) -> Optimum | None:
    """Variables: flexible pieces' kW, rows' values, how far bounded rows lie above and below, and logs of kW."""
    is_free = program.max_kw > program.min_kw
    free, fixed_kw = np.flatnonzero(is_free), np.where(is_free, 0.0, program.min_kw)
    unit_kw = float(np.median((program.max_kw - program.min_kw)[free])) if len(free) else 1.0
    logs = np.flatnonzero(program.is_log[free])
    # A row whose two prices are equal, as at a meter with one rate, is still charged; one without any is not.
    priced = (program.price_above != 0) | (program.price_below != 0)
    capped, floored = (np.flatnonzero(priced & np.isfinite(bound)) for bound in (program.upper, program.lower))
    charged = np.union1d(capped, floored)

    kw, value, above, below, log_kw = _variables(len(free), len(priced), len(charged), len(charged), len(logs))
    hessian = kw.T @ sparse.diags(program.curvature[free] * unit_kw) @ kw
    cost = program.price_above[charged] @ above - program.price_below[charged] @ below
    per_kw = (program.marginal * ~program.is_log - program.surcharge)[free]
    per_log_kw = program.marginal[free][logs] / unit_kw
    cost -= per_kw @ kw + per_log_kw @ log_kw
    within = value[charged] - above + below
    blocks = [
        (program.uses[:, free] @ kw - program.defines @ value, program.rest - program.uses @ fixed_kw),
        (within[np.searchsorted(charged, capped)], program.upper[capped]),
        (-within[np.searchsorted(charged, floored)], -program.lower[floored]),
        (kw, program.max_kw[free]),
        (-kw, -program.min_kw[free]),
        (-sparse.vstack([above, below]), np.zeros(2 * len(charged))),
    ]
    equalities, inequalities = len(program.rest), sum(len(side) for _, side in blocks[1:])
    triples = sparse.vstack([log_kw, 0 * log_kw, kw[logs]], "csr")[np.arange(3 * len(logs)).reshape(3, -1).T.ravel()]
    blocks.append((-triples, np.tile([0.0, unit_kw, 0.0], len(logs))))
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(inequalities)]
    matrix, bound = sparse.vstack([block for block, _ in blocks], "csc"), np.concatenate([side for _, side in blocks])

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    cones += [clarabel.ExponentialConeT()] * len(logs)
    objective = hessian.tocsc() / price_scale, cost / price_scale
    for settings.static_regularization_constant in _REGULARISATIONS:
        answer = clarabel.DefaultSolver(*objective, matrix, bound / unit_kw, cones, settings).solve()
        if answer.status in _SOLVED:
            break
    else:
        return None

    x, z = np.array(answer.x) * unit_kw, np.array(answer.z) * price_scale
    fixed_kw[free] = np.clip(kw @ x, program.min_kw[free], program.max_kw[free])
    values, dual = value @ x, np.zeros(len(priced))
    dual[capped] += z[equalities : equalities + len(capped)]
    dual[floored] -= z[equalities + len(capped) :][: len(floored)]
    dual[np.minimum(program.upper - values, values - program.lower) > 1e-5 * unit_kw] = 0.0
    return Optimum(fixed_kw, values, np.clip(dual, program.price_below, program.price_above), z[:equalities])


def _variables(*sizes: int) -> list[sparse.csr_matrix]:
    """For each group of variables, the matrix that picks it out of the whole vector."""
    identity, ends = sparse.identity(sum(sizes), format="csr"), np.cumsum(sizes)
    return [identity[end - size : end] for size, end in zip(sizes, ends, strict=True)]
