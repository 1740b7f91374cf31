"""An exact method for an interval in which few limits bind.

Relax the limits until the present prices are optimal, then tighten them back. The optimum moves along straight lines,
and turns whenever a variable reaches or leaves a side of its box. Each turn costs one elimination along the tree.
"""

from feeders.compiled import inner, unordered
from netdnem.solver.forces import find_forces, stiffen, yield_to_drive
from netdnem.solver.problem import STEP_WIDTH
from netdnem.solver.workspace import Variables, Workspace

# `Variables.state`: the sign of the force that holds a variable to its side.
AT_FLOOR, FREE, AT_CEILING = -1, 0, 1

STIFFNESS = 1e13  # of a binding limit, over that of the whole community; finite, so that limits may coincide


@unordered
def pivot(work: Workspace, length: int, pieces: int, used: int, gross_kw: float, price_scale: float, most: int) -> bool:
    """Bring the variables to the optimum, unless that looks like taking more than ``most`` turns."""
    spine, variables = work.spine, work.variables
    find_forces(work, work.coupled, length, pieces, used)
    _relax(work, pieces, used)
    stiffness = STIFFNESS * price_scale / gross_kw
    for v in range(used):
        variables.free_compliance[v] = 1.0 / variables.curvature[v] if v < pieces else stiffness
        variables.compliance[v] = variables.free_compliance[v] if variables.state[v] == FREE else 0.0
    remaining, tie = 1.0, 1e-7 * STEP_WIDTH * price_scale
    for _ in range(most):
        stiffen(spine, work.coupled, variables, length, used)
        yield_to_drive(spine, work.coupled, variables, length, used)
        for v in range(pieces, used):
            if variables.state[v] == FREE:
                variables.step[v] = spine.push[variables.slot[v]] / variables.gain[v]
        fraction, turning, ahead = remaining, -1, 0
        for v in range(used):
            state, step, x, room = variables.state[v], variables.step[v], variables.x[v], variables.room[v]
            force_step = variables.drive[v] + variables.gain[v] * spine.signal_step[variables.slot[v]]
            variables.force_step[v] = force_step
            # A free variable nears a side of its box; for a held one, it is the holding force that nears 0.
            speed = abs(step) - state * force_step
            distance = state * variables.force[v] + (state == FREE) * (room if step > 0 else x)
            ahead += (speed > 0) & (distance < remaining * speed)
            if (speed > 0) & (distance < fraction * speed):
                fraction, turning = max(distance / speed, 0.0), v
        if ahead > most:
            break
        for v in range(used):
            variables.x[v] += fraction * variables.step[v]
            variables.room[v] -= fraction * variables.step[v]
            variables.force[v] += fraction * variables.force_step[v]
        if turning < 0:
            return True
        remaining -= fraction
        _turn(variables, turning)
        if turning < pieces:
            _turn_neighbour(variables, turning, pieces, tie)
    return False


@inner
def _relax(work: Workspace, pieces: int, used: int) -> None:
    """Split each force into a part that suits the variable's state, and the rest: the drive, to be phased in.

    Broken limits of one kind are all relaxed by the same amount, so that only the worst binds at first. Flows are
    told from voltages by their gain of ±1.
    """
    variables, meter = work.variables, len(work.nodes.parent)
    worst_drop = worst_flow = 0.0
    for v in range(pieces, used):
        if variables.x[v] <= 0 and variables.origin[v] != meter:
            excess = variables.force[v] / abs(variables.gain[v])
            if abs(variables.gain[v]) != 1:
                worst_drop = max(worst_drop, excess)
            else:
                worst_flow = max(worst_flow, excess)
    for v in range(used):
        force = variables.force[v]
        state = AT_FLOOR if variables.x[v] <= 0 else AT_CEILING if variables.room[v] <= 0 else FREE
        drive = 0.0 if state * force > 0 else force
        if v >= pieces and state == AT_FLOOR and variables.origin[v] != meter:
            worst = worst_drop if abs(variables.gain[v]) != 1 else worst_flow
            drive = max(worst * abs(variables.gain[v]), force) if force > 0 else 0.0
        if drive == force and force * state < 0:
            state = FREE
        variables.state[v], variables.drive[v], variables.force[v] = state, drive, force - drive


@inner
def _turn(variables: Variables, v: int) -> None:
    size = variables.x[v] + variables.room[v]
    variables.force[v] = 0.0
    if variables.state[v] != FREE:
        variables.state[v], variables.compliance[v] = FREE, variables.free_compliance[v]
    elif variables.step[v] > 0:
        variables.state[v], variables.compliance[v], variables.x[v], variables.room[v] = AT_CEILING, 0.0, size, 0.0
    else:
        variables.state[v], variables.compliance[v], variables.x[v], variables.room[v] = AT_FLOOR, 0.0, 0.0, size


@inner
def _turn_neighbour(variables: Variables, turned: int, pieces: int, tie: float) -> None:
    """A load is often sated at the very price at which the PV beside it starts to give way: that is one turn."""
    for v in range(pieces):
        if variables.slot[v] == variables.slot[turned] and v != turned:
            if variables.state[v] == FREE:
                price_left = variables.curvature[v] * (variables.room[v] if variables.step[v] > 0 else variables.x[v])
                is_due = variables.step[v] != 0 and price_left < tie and variables.state[turned] == FREE
            else:
                is_due = variables.state[v] * variables.force_step[v] < 0 and abs(variables.force[v]) < tie
                is_due = is_due and variables.state[turned] != FREE
            if is_due:
                _turn(variables, v)
