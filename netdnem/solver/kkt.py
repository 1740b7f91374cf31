"""The KKT conditions of the reduced problem, and the Newton step on them that `pivoting` and `interior` share.

Groups of pieces and the duals of the working set are variables of one kind. Each ``x`` lies in ``[0, size]``, adds
``gain · x`` to the input of one slot of the `ReducedTree`, and has

    residual = offset − curvature · x + gain · output

At the optimum the residual is 0, or negative with ``x = 0``, or positive with ``x = size``. A Newton step solves

    step = inverse_curvature · (rhs + gain · output_step)

for all variables at once. Summed over the variables of a slot, that is ``input_step = rhs + diagonal · output_step``,
which `tree` solves, or `least_squares` where there are general sensitivity rows.
"""

from feeders.compiled import inner
from netdnem.solver.least_squares import factor_dense, propagate_dense, solve_dense
from netdnem.solver.tree import factor, propagate, solve
from netdnem.solver.workspace import SLOTS, ReducedTree, Sensitivity, Variables, Workspace


@inner
def find_residuals(work: Workspace, sensitivity: Sensitivity | None, length: int, pieces: int, used: int) -> None:
    """For a piece: marginal utility less price. For a dual: how far its row lies beyond its bound, in kW."""
    offers, reduced, variables = work.offers, work.reduced, work.variables
    for slot in range(SLOTS * length):
        reduced.inputs[slot] = reduced.fixed_inputs[slot]
    for v in range(used):
        reduced.inputs[variables.slot[v]] += variables.gain[v] * variables.x[v]
    if sensitivity is None:
        propagate(reduced, length)
    else:
        propagate_dense(sensitivity, reduced)
    for i in offers.hyperbolas:
        v = offers.variable[i]
        if v >= 0:
            # The tangent, steepened to a secant where it would overshoot the demand at the present price.
            kw = offers.min_kw[i] + variables.x[v]
            marginal, price = offers.edge[i] / kw, offers.slope[i] - reduced.outputs[variables.slot[v]]
            variables.curvature[v] = max(marginal, price * (variables.x[v] > 0)) / kw
            variables.offset[v] = marginal - offers.slope[i] + variables.curvature[v] * variables.x[v]
    for v in range(used):
        coupling = variables.gain[v] * reduced.outputs[variables.slot[v]]
        variables.residual[v] = variables.offset[v] - variables.curvature[v] * variables.x[v] + coupling


@inner
def factor_kkt(
    reduced: ReducedTree, sensitivity: Sensitivity | None, variables: Variables, length: int, used: int
) -> None:
    """Factor the KKT system for the variables' present inverse curvatures."""
    for slot in range(SLOTS * length):
        reduced.diagonal[slot] = 0.0
    for v in range(used):
        reduced.diagonal[variables.slot[v]] += variables.gain[v] ** 2 * variables.inverse_curvature[v]
    if sensitivity is None:
        factor(reduced, length)
    else:
        factor_dense(sensitivity, reduced)


@inner
def solve_kkt(
    reduced: ReducedTree, sensitivity: Sensitivity | None, variables: Variables, length: int, used: int
) -> None:
    """Set each variable's Newton step for its right-hand side, from the factors of `factor_kkt`."""
    for slot in range(SLOTS * length):
        reduced.rhs[slot] = 0.0
    for v in range(used):
        reduced.rhs[variables.slot[v]] += variables.gain[v] * variables.inverse_curvature[v] * variables.rhs[v]
    if sensitivity is None:
        solve(reduced, length)
    else:
        solve_dense(sensitivity, reduced)
    for v in range(used):
        coupling = variables.gain[v] * reduced.output_step[variables.slot[v]]
        variables.step[v] = variables.inverse_curvature[v] * (variables.rhs[v] + coupling)
