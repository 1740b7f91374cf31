"""The general solver behind the fast path: Clarabel on the sparse branch-flow form of one interval."""

import clarabel
import numpy as np
from scipy import sparse

from feeders.arrays import Floats
from netdnem.clearing.curves import HYPERBOLA, RAMP, STEP
from netdnem.clearing.workspace import Offers, Workspace

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def solve_in_place(work: Workspace, price_scale: float) -> bool:
    """Solve the interval that is loaded in ``work``, and leave quantities, prices and duals there.

    Variables: each flexible piece's kW; each row's value; how far each bounded row lies above and below its bounds,
    charged at the limits of its dual (for the meter: the tariff); and the logarithm of each hyperbola's kW.
    """
    offers, nodes, rows = work.offers, work.nodes, work.rows
    count = len(nodes.parent)
    unit_kw = max(float(np.median(offers.max_kw - offers.min_kw)) * len(offers.kw) / count, 1e-2)
    unit = unit_kw * np.where(rows.reach > 0, rows.reach, 1.0)
    free = np.flatnonzero(offers.max_kw > offers.min_kw)
    logs = np.flatnonzero(offers.shape[free] == HYPERBOLA)
    priced = (rows.dual_max > rows.dual_min) | (np.arange(2 * count) == count)
    bounded = np.flatnonzero(priced & (np.isfinite(rows.lower) | np.isfinite(rows.upper)))
    fixed_kw = np.where(offers.max_kw > offers.min_kw, 0.0, offers.min_kw)

    kw, value, above, below, log_kw = _variables(len(free), 2 * count, len(bounded), len(bounded), len(logs))
    curvature, marginal = _marginal_utility(offers, free)
    hessian = kw.T @ sparse.diags(curvature * unit_kw) @ kw
    penalty = unit[bounded] / unit_kw
    cost = (rows.dual_max[bounded] * penalty) @ above - (rows.dual_min[bounded] * penalty) @ below - marginal @ kw
    cost -= (offers.price[free][logs] / unit_kw) @ log_kw

    balance, fall = _network_rows(work, unit / unit_kw, value)
    at_node = sparse.csr_matrix((np.ones(len(free)), (offers.node[free], np.arange(len(free)))), (count, len(free)))
    within = value[bounded] - above + below
    blocks = [
        (at_node @ kw - balance, -np.bincount(offers.node, fixed_kw, count) / unit_kw),
        (fall, np.zeros(count)),
        (within, rows.upper[bounded] / unit[bounded]),
        (-within, -rows.lower[bounded] / unit[bounded]),
        (kw, offers.max_kw[free] / unit_kw),
        (-kw, -offers.min_kw[free] / unit_kw),
        (-sparse.vstack([above, below]), np.zeros(2 * len(bounded))),
    ]
    cones = [clarabel.ZeroConeT(2 * count), clarabel.NonnegativeConeT(4 * len(bounded) + 2 * len(free))]
    for place, piece in enumerate(logs):
        blocks.append((-sparse.vstack([log_kw[place], 0 * kw[piece], kw[piece]]), np.array([0.0, 1.0, 0.0])))
        cones.append(clarabel.ExponentialConeT())
    matrix, bound = sparse.vstack([block for block, _ in blocks], "csc"), np.concatenate([side for _, side in blocks])
    answer = clarabel.DefaultSolver(
        hessian.tocsc() / price_scale, cost / price_scale, matrix, bound, cones, _settings()
    ).solve()
    if answer.status not in _SOLVED:
        return False

    x, z = np.array(answer.x), np.array(answer.z) * price_scale
    offers.kw[:] = fixed_kw
    offers.kw[free] = np.clip(kw @ x * unit_kw, offers.min_kw[free], offers.max_kw[free])
    rows.value[:] = value @ x * unit
    upper_dual, lower_dual = z[2 * count : 2 * count + 2 * len(bounded)].reshape(2, -1)
    rows.dual[:] = 0.0
    rows.dual[bounded] = (upper_dual - lower_dual) / penalty
    clear_of_bounds = np.minimum(rows.upper - rows.value, rows.value - rows.lower) > 1e-5 * unit
    rows.dual[clear_of_bounds] = 0.0
    np.clip(rows.dual, rows.dual_min, rows.dual_max, out=rows.dual)
    nodes.price[:] = z[:count]
    return True


def _variables(*sizes: int) -> list[sparse.csr_matrix]:
    """For each group of variables, the matrix that picks it out of the whole vector."""
    identity, ends = sparse.identity(sum(sizes), format="csr"), np.cumsum(sizes)
    return [identity[end - size : end] for size, end in zip(sizes, ends, strict=True)]


def _marginal_utility(offers: Offers, free: np.ndarray) -> tuple[Floats, Floats]:
    """Marginal utility is ``marginal − curvature · kW``. A step keeps its narrow ramp, which settles ties."""
    linear = np.isin(offers.shape[free], (RAMP, STEP))
    curvature = np.divide(1.0, offers.slope[free], out=np.zeros(len(free)), where=linear)
    return curvature, np.where(linear, offers.edge[free] + curvature * offers.anchor_kw[free], 0.0)


def _network_rows(work: Workspace, unit: Floats, value: sparse.csr_matrix) -> tuple[sparse.csr_matrix, ...]:
    """Flow into a node less the flows out; and a node's drop less its parent's and its branch's."""
    parent, count = work.nodes.parent, len(work.nodes.parent)
    to_parent = sparse.csr_matrix((np.ones(count - 1), (np.arange(1, count), parent[1:])), (count, count))
    difference = sparse.identity(count) - to_parent
    drop, flow = sparse.diags(unit[:count]) @ value[:count], value[count:]
    fall = difference @ drop - sparse.diags(work.nodes.resistance) @ flow
    return difference.T @ flow, sparse.diags(1 / unit[:count]) @ fall


def _settings() -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    return settings
