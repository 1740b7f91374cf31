"""A parametric active-set method for the reduced problem of `kkt`. It is exact, and quick where few limits bind.

Relax the limits until the present point is optimal, then tighten them back as a parameter runs from 0 to 1. The
optimum is piecewise linear in that parameter. A pivot changes the active set, when a variable reaches a bound or
the residual that kept it there reaches 0. Each pivot costs one `factor_kkt` and one `solve_kkt`.
"""

from feeders.compiled import inner, unordered
from netdnem.solver.kkt import factor_kkt, find_residuals, solve_kkt
from netdnem.solver.problem import STEP_WIDTH
from netdnem.solver.workspace import Variables, Workspace

# `Variables.state`: the sign of the residual that keeps a variable at its bound.
AT_LOWER, FREE, AT_UPPER = -1, 0, 1

PENALTY = 1e13  # on a binding limit, in price scales per kW in play; finite, so that limits may coincide


@unordered
def pivot(work: Workspace, length: int, pieces: int, used: int, gross_kw: float, price_scale: float, most: int) -> bool:
    """Return whether the variables reached the optimum. Give up if that looks like taking more than ``most`` pivots."""
    reduced, variables = work.reduced, work.variables
    find_residuals(work, work.sensitivity, length, pieces, used)
    _relax(work, pieces, used)
    penalty = PENALTY * price_scale / gross_kw
    for v in range(used):
        variables.inverse_curvature_if_free[v] = 1.0 / variables.curvature[v] if v < pieces else penalty
        variables.inverse_curvature[v] = variables.inverse_curvature_if_free[v] if variables.state[v] == FREE else 0.0
    remaining, tie = 1.0, 1e-7 * STEP_WIDTH * price_scale
    for _ in range(most):
        factor_kkt(reduced, work.sensitivity, variables, length, used)
        solve_kkt(reduced, work.sensitivity, variables, length, used)
        for v in range(pieces, used):
            if variables.state[v] == FREE:
                variables.step[v] = reduced.dual_step[variables.slot[v]] / variables.gain[v]
        fraction, blocking, ahead = remaining, -1, 0
        for v in range(used):
            state, step, x, slack = variables.state[v], variables.step[v], variables.x[v], variables.slack[v]
            residual_step = variables.rhs[v] + variables.gain[v] * reduced.output_step[variables.slot[v]]
            variables.residual_step[v] = residual_step
            # Ratio test: a free variable nears a bound, and the residual of one at its bound nears 0.
            speed = abs(step) - state * residual_step
            distance = state * variables.residual[v] + (state == FREE) * (slack if step > 0 else x)
            ahead += (speed > 0) & (distance < remaining * speed)
            if (speed > 0) & (distance < fraction * speed):
                fraction, blocking = max(distance / speed, 0.0), v
        if ahead > most:
            break
        for v in range(used):
            variables.x[v] += fraction * variables.step[v]
            variables.slack[v] -= fraction * variables.step[v]
            variables.residual[v] += fraction * variables.residual_step[v]
        if blocking < 0:
            return True
        remaining -= fraction
        _pivot_on(variables, blocking)
        if blocking < pieces:
            _pivot_on_ties(variables, blocking, pieces, tie)
    return False


@inner
def _relax(work: Workspace, pieces: int, used: int) -> None:
    """Split each residual into a part that suits the variable's state, and the right-hand side, to be phased in.

    Violated limits of one kind are all relaxed by the same amount, so that only the worst binds at first. Flows are
    told from voltages by their gain of ±1.
    """
    variables, meter = work.variables, len(work.nodes.parent)
    worst_drop = worst_flow = 0.0
    for v in range(pieces, used):
        if variables.x[v] <= 0 and variables.origin[v] != meter:
            excess = variables.residual[v] / abs(variables.gain[v])
            if abs(variables.gain[v]) != 1:
                worst_drop = max(worst_drop, excess)
            else:
                worst_flow = max(worst_flow, excess)
    for v in range(used):
        residual = variables.residual[v]
        state = AT_LOWER if variables.x[v] <= 0 else AT_UPPER if variables.slack[v] <= 0 else FREE
        rhs = 0.0 if state * residual > 0 else residual
        if v >= pieces and state == AT_LOWER and variables.origin[v] != meter:
            worst = worst_drop if abs(variables.gain[v]) != 1 else worst_flow
            rhs = max(worst * abs(variables.gain[v]), residual) if residual > 0 else 0.0
        if rhs == residual and residual * state < 0:
            state = FREE
        variables.state[v], variables.rhs[v], variables.residual[v] = state, rhs, residual - rhs


@inner
def _pivot_on(variables: Variables, v: int) -> None:
    """Free a variable that is at a bound, or fix a free one at the bound that it has reached."""
    size = variables.x[v] + variables.slack[v]
    variables.residual[v] = 0.0
    if variables.state[v] != FREE:
        variables.state[v], variables.inverse_curvature[v] = FREE, variables.inverse_curvature_if_free[v]
    elif variables.step[v] > 0:
        variables.state[v], variables.inverse_curvature[v], variables.x[v], variables.slack[v] = (
            AT_UPPER,
            0.0,
            size,
            0.0,
        )
    else:
        variables.state[v], variables.inverse_curvature[v], variables.x[v], variables.slack[v] = (
            AT_LOWER,
            0.0,
            0.0,
            size,
        )


@inner
def _pivot_on_ties(variables: Variables, pivoted: int, pieces: int, tie: float) -> None:
    """Pivot on tied pieces too: a load often saturates at the very price at which the PV beside it is curtailed."""
    for v in range(pieces):
        if variables.slot[v] == variables.slot[pivoted] and v != pivoted:
            if variables.state[v] == FREE:
                price_left = variables.curvature[v] * (variables.slack[v] if variables.step[v] > 0 else variables.x[v])
                is_due = variables.step[v] != 0 and price_left < tie and variables.state[pivoted] == FREE
            else:
                is_due = variables.state[v] * variables.residual_step[v] < 0 and abs(variables.residual[v]) < tie
                is_due = is_due and variables.state[pivoted] != FREE
            if is_due:
                _pivot_on(variables, v)
