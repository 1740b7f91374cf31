"""A primal-dual interior-point method (Mehrotra's predictor and corrector) for the reduced problem of `kkt`.

Each variable has ``x > 0`` and ``slack = size − x > 0``, with multipliers ``z_lower`` and ``z_upper``.
The central path is

    residual + z_lower − z_upper = 0,    x · z_lower = slack · z_upper = τ · weight

and it ends at the optimum as ``τ`` falls to 0. Eliminating the multipliers adds ``z_lower / x + z_upper / slack`` to
each variable's curvature. A step then costs one `factor_kkt` and two `solve_kkt`, however many limits bind.
"""

from feeders.compiled import called, inner, spliced, unordered
from netdnem.solver.kkt import factor_kkt, find_residuals, solve_kkt
from netdnem.solver.optimality import TOLERANCE
from netdnem.solver.sensitivity_rows import starting_level
from netdnem.solver.workspace import Variables, Workspace

MAX_STEPS = 100

# The starting point. Prices are fractions of the price scale.
START_COMPLEMENTARITY = 0.05
START_LIMIT_PRICE = 0.15  # shared among the limits in the working set
START_MARGIN = 0.2  # of each box

CLOSE = 1e-9  # the complementarity from which the answer may be good enough


@called
def follow_central_path(
    work: Workspace, length: int, pieces: int, used: int, gross_kw: float, price_scale: float
) -> None:
    """Bring the variables to the optimum, or as near as the allowed steps get."""
    variables = work.variables
    _move_inside(work, pieces, used, gross_kw, starting_level(work.sensitivity, work.nodes, price_scale))
    for _ in range(MAX_STEPS):
        find_residuals(work, work.sensitivity, length, pieces, used)
        complementarity, weight = _linearise(variables, used)
        if complementarity < CLOSE * price_scale * weight and _is_decided(
            variables, pieces, used, gross_kw, price_scale
        ):
            return
        _take_step(work, length, used, complementarity, weight)


@inner
def _move_inside(work: Workspace, pieces: int, used: int, gross_kw: float, price_scale: float) -> None:
    """Choose a starting point: each distance to a bound, times its multiplier, is in proportion to a weight."""
    variables, rows = work.variables, work.rows
    limit_price, worst_kw = START_LIMIT_PRICE * price_scale / (used - pieces), 0.01 * gross_kw
    for v in range(pieces, used):
        worst_kw = max(worst_kw, abs(rows.residual[variables.origin[v]] * variables.gain[v]))
    for v in range(used):
        size = variables.x[v] + variables.slack[v]
        x, weight = min(max(variables.x[v], START_MARGIN * size), (1 - START_MARGIN) * size), size
        if v >= pieces and variables.origin[v] == len(work.nodes.parent):
            weight = 0.1 * gross_kw
        elif v >= pieces:
            x = min(limit_price, 0.5 * size)
            weight = worst_kw * x / (START_COMPLEMENTARITY * price_scale)
        variables.x[v], variables.slack[v], variables.weight[v] = x, size - x, weight
        variables.z_lower[v] = START_COMPLEMENTARITY * price_scale * weight / x
        variables.z_upper[v] = START_COMPLEMENTARITY * price_scale * weight / (size - x)


@inner
def _is_decided(variables: Variables, pieces: int, used: int, gross_kw: float, price_scale: float) -> bool:
    """Whether every row either sits on its bound or has a dual too near a limit of its own to matter."""
    undecided = 0.0
    for v in range(pieces, used):
        if abs(variables.residual[v]) > 0.25 * TOLERANCE * gross_kw:
            undecided += variables.slack[v] if variables.residual[v] > 0 else variables.x[v]
    return undecided < 1e-10 * price_scale


@unordered
def _linearise(variables: Variables, used: int) -> tuple[float, float]:
    """Return the summed complementarity and its weight. Set the predictor's inverse curvatures and right-hand side."""
    complementarity = weight = 0.0
    for v in range(used):
        x, slack, z_lower, z_upper = (
            variables.x[v],
            variables.slack[v],
            variables.z_lower[v],
            variables.z_upper[v],
        )
        per_both = 1.0 / (x * slack)
        variables.per_x[v], variables.per_slack[v] = slack * per_both, x * per_both
        variables.inverse_curvature[v] = 1.0 / (variables.curvature[v] + (z_lower * slack + z_upper * x) * per_both)
        variables.rhs[v] = variables.residual[v]
        complementarity += x * z_lower + slack * z_upper
        weight += 2.0 * variables.weight[v]
    return complementarity, weight


@spliced
def _take_step(work: Workspace, length: int, used: int, complementarity: float, weight: float) -> None:
    reduced, sensitivity, variables = work.reduced, work.sensitivity, work.variables
    factor_kkt(reduced, sensitivity, variables, length, used)
    solve_kkt(reduced, sensitivity, variables, length, used)
    overshoot, cross = _predict(variables, used)
    fraction = 1.0 / overshoot
    remaining = max(1.0 - fraction + fraction * fraction * cross / complementarity, 0.0)
    _aim(variables, used, remaining**3 * complementarity / weight, fraction)
    solve_kkt(reduced, sensitivity, variables, length, used)
    overshoot = _correct(variables, used)
    _advance(variables, used, min(1.0, (1.0 - min(max(remaining, 1e-4), 0.02)) / overshoot))


@unordered
def _predict(variables: Variables, used: int) -> tuple[float, float]:
    """Return how many times too long the predictor step is for the bounds, and the sum of its second-order terms."""
    overshoot, cross = 1.0, 0.0
    for v in range(used):
        step = variables.step[v]
        rise, fall = step * variables.per_x[v], step * variables.per_slack[v]
        overshoot = max(overshoot, max(max(-rise, 1.0 + rise), max(fall, 1.0 - fall)))
        variables.z_lower_step[v] = -step * variables.z_lower[v] * (1.0 + rise)
        variables.z_upper_step[v] = step * variables.z_upper[v] * (1.0 - fall)
        cross += variables.z_lower_step[v] + variables.z_upper_step[v]
    return overshoot, cross


@unordered
def _aim(variables: Variables, used: int, centring: float, trust: float) -> None:
    """Set the corrector's right-hand side: the centring term, and the share ``trust`` of the second-order terms."""
    for v in range(used):
        target = centring * variables.weight[v]
        z_lower = (target - trust * variables.z_lower_step[v]) * variables.per_x[v]
        z_upper = (target - trust * variables.z_upper_step[v]) * variables.per_slack[v]
        variables.z_lower_step[v], variables.z_upper_step[v] = z_lower, z_upper
        variables.rhs[v] = variables.residual[v] + z_lower - z_upper


@unordered
def _correct(variables: Variables, used: int) -> float:
    """Return how many times too long the corrector step is for the bounds. Set the multipliers' steps."""
    overshoot = 1e-9
    for v in range(used):
        z_lower, z_upper = variables.z_lower[v], variables.z_upper[v]
        rise, fall = variables.step[v] * variables.per_x[v], variables.step[v] * variables.per_slack[v]
        z_lower_step = variables.z_lower_step[v] - z_lower * (1.0 + rise)
        z_upper_step = variables.z_upper_step[v] - z_upper * (1.0 - fall)
        variables.z_lower_step[v], variables.z_upper_step[v] = z_lower_step, z_upper_step
        overshoot = max(
            overshoot,
            max(max(-rise, fall), max(-z_lower_step * z_upper, -z_upper_step * z_lower) / (z_lower * z_upper)),
        )
    return overshoot


@unordered
def _advance(variables: Variables, used: int, fraction: float) -> None:
    for v in range(used):
        variables.x[v] += fraction * variables.step[v]
        variables.slack[v] -= fraction * variables.step[v]
        variables.z_lower[v] += fraction * variables.z_lower_step[v]
        variables.z_upper[v] += fraction * variables.z_upper_step[v]
