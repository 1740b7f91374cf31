"""The forces on the variables of a reduced interval, and how the variables give way to them."""

from feeders.compiled import inner
from netdnem.solver.least_squares import factor_coupled, propagate_coupled, solve_coupled
from netdnem.solver.tree import factor, propagate, solve
from netdnem.solver.workspace import Coupled, Spine, Variables, Workspace


@inner
def find_forces(work: Workspace, coupled: Coupled | None, length: int, pieces: int, used: int) -> None:
    """For a piece: marginal utility less price. For a dual: how far its row lies beyond its bound, in kW."""
    offers, spine, variables = work.offers, work.spine, work.variables
    for slot in range(3 * length):
        spine.source[slot] = spine.fixed_source[slot]
    for v in range(used):
        spine.source[variables.slot[v]] += variables.gain[v] * variables.x[v]
    if coupled is None:
        propagate(spine, length)
    else:
        propagate_coupled(coupled, spine)
    for i in offers.hyperbolas:
        v = offers.variable[i]
        if v >= 0:
            # The tangent, steepened to a secant where it would overshoot the demand at the present price.
            kw = offers.min_kw[i] + variables.x[v]
            marginal, price = offers.edge[i] / kw, offers.slope[i] - spine.signal[variables.slot[v]]
            variables.curvature[v] = max(marginal, price * (variables.x[v] > 0)) / kw
            variables.offset[v] = marginal - offers.slope[i] + variables.curvature[v] * variables.x[v]
    for v in range(used):
        pull = variables.gain[v] * spine.signal[variables.slot[v]]
        variables.force[v] = variables.offset[v] - variables.curvature[v] * variables.x[v] + pull


@inner
def stiffen(spine: Spine, coupled: Coupled | None, variables: Variables, length: int, used: int) -> None:
    """Prepare `yield_to_drive` for the variables' present compliance."""
    for slot in range(3 * length):
        spine.spring[slot] = 0.0
    for v in range(used):
        spine.spring[variables.slot[v]] += variables.gain[v] ** 2 * variables.compliance[v]
    if coupled is None:
        factor(spine, length)
    else:
        factor_coupled(coupled, spine)


@inner
def yield_to_drive(spine: Spine, coupled: Coupled | None, variables: Variables, length: int, used: int) -> None:
    """Newton's step: each variable gives way to its drive, and to what all the steps together do to its signal."""
    for slot in range(3 * length):
        spine.push[slot] = 0.0
    for v in range(used):
        spine.push[variables.slot[v]] += variables.gain[v] * variables.compliance[v] * variables.drive[v]
    if coupled is None:
        solve(spine, length)
    else:
        solve_coupled(coupled, spine)
    for v in range(used):
        pull = variables.gain[v] * spine.signal_step[variables.slot[v]]
        variables.step[v] = variables.compliance[v] * (variables.drive[v] + pull)
