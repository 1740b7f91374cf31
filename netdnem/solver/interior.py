"""A primal-dual interior-point method (Mehrotra's predictor and corrector) for an interval in which limits bind.

Pieces and duals are variables of one kind: each lies in a box, and the force on it must be 0 or press it to a side.
A step costs one elimination along the tree, however many limits bind.
"""

from feeders.compiled import called, inner, spliced, unordered
from netdnem.solver.coupled import starting_level
from netdnem.solver.forces import find_forces, stiffen, yield_to_drive
from netdnem.solver.optimality import TOLERANCE
from netdnem.solver.workspace import Variables, Workspace

MAX_STEPS = 100

# The starting point. Prices are fractions of the price scale.
START_SLACK = 0.05
START_LIMIT_PRICE = 0.15  # shared among the watched limits
START_MARGIN = 0.2  # of each box

CLOSE = 1e-9  # the slack from which the answer may be good enough


@called
def follow_central_path(
    work: Workspace, length: int, pieces: int, used: int, gross_kw: float, price_scale: float
) -> None:
    """Bring the variables to the optimum, or as near as the allowed steps get."""
    variables = work.variables
    _move_inside(work, pieces, used, gross_kw, starting_level(work.coupled, work.nodes, price_scale))
    for _ in range(MAX_STEPS):
        find_forces(work, work.coupled, length, pieces, used)
        slack, weight = _linearise(variables, used)
        if slack < CLOSE * price_scale * weight and _is_decided(variables, pieces, used, gross_kw, price_scale):
            return
        _take_step(work, length, used, slack, weight)


@inner
def _move_inside(work: Workspace, pieces: int, used: int, gross_kw: float, price_scale: float) -> None:
    """Start on the central path: each distance to a bound, times its force, is in proportion to a weight."""
    variables, rows = work.variables, work.rows
    limit_price, worst_kw = START_LIMIT_PRICE * price_scale / (used - pieces), 0.01 * gross_kw
    for v in range(pieces, used):
        worst_kw = max(worst_kw, abs(rows.gap[variables.origin[v]] * variables.gain[v]))
    for v in range(used):
        size = variables.x[v] + variables.room[v]
        x, weight = min(max(variables.x[v], START_MARGIN * size), (1 - START_MARGIN) * size), size
        if v >= pieces and variables.origin[v] == len(work.nodes.parent):
            weight = 0.1 * gross_kw
        elif v >= pieces:
            x = min(limit_price, 0.5 * size)
            weight = worst_kw * x / (START_SLACK * price_scale)
        variables.x[v], variables.room[v], variables.weight[v] = x, size - x, weight
        variables.floor_force[v] = START_SLACK * price_scale * weight / x
        variables.ceiling_force[v] = START_SLACK * price_scale * weight / (size - x)


@inner
def _is_decided(variables: Variables, pieces: int, used: int, gross_kw: float, price_scale: float) -> bool:
    """Whether every row either sits on its bound or has a dual too near a limit of its own to matter."""
    doubt = 0.0
    for v in range(pieces, used):
        if abs(variables.force[v]) > 0.25 * TOLERANCE * gross_kw:
            doubt += variables.room[v] if variables.force[v] > 0 else variables.x[v]
    return doubt < 1e-10 * price_scale


@unordered
def _linearise(variables: Variables, used: int) -> tuple[float, float]:
    """How far each variable gives way to a force. Also the summed products of distance and force, and their weight."""
    slack = weight = 0.0
    for v in range(used):
        x, room, floor, ceiling = (
            variables.x[v],
            variables.room[v],
            variables.floor_force[v],
            variables.ceiling_force[v],
        )
        per_both = 1.0 / (x * room)
        variables.per_x[v], variables.per_room[v] = room * per_both, x * per_both
        variables.compliance[v] = 1.0 / (variables.curvature[v] + (floor * room + ceiling * x) * per_both)
        variables.drive[v] = variables.force[v]
        slack += x * floor + room * ceiling
        weight += 2.0 * variables.weight[v]
    return slack, weight


@spliced
def _take_step(work: Workspace, length: int, used: int, slack: float, weight: float) -> None:
    spine, coupled, variables = work.spine, work.coupled, work.variables
    stiffen(spine, coupled, variables, length, used)
    yield_to_drive(spine, coupled, variables, length, used)
    overshoot, cross = _predict(variables, used)
    fraction = 1.0 / overshoot
    remaining = max(1.0 - fraction + fraction * fraction * cross / slack, 0.0)
    _aim(variables, used, remaining**3 * slack / weight, fraction)
    yield_to_drive(spine, coupled, variables, length, used)
    overshoot = _correct(variables, used)
    _advance(variables, used, min(1.0, (1.0 - min(max(remaining, 1e-4), 0.02)) / overshoot))


@unordered
def _predict(variables: Variables, used: int) -> tuple[float, float]:
    """For the step straight to the optimum: how many times too long it is for the boxes, and its second-order terms."""
    overshoot, cross = 1.0, 0.0
    for v in range(used):
        step = variables.step[v]
        rise, fall = step * variables.per_x[v], step * variables.per_room[v]
        overshoot = max(overshoot, max(max(-rise, 1.0 + rise), max(fall, 1.0 - fall)))
        variables.floor_step[v] = -step * variables.floor_force[v] * (1.0 + rise)
        variables.ceiling_step[v] = step * variables.ceiling_force[v] * (1.0 - fall)
        cross += variables.floor_step[v] + variables.ceiling_step[v]
    return overshoot, cross


@unordered
def _aim(variables: Variables, used: int, centring: float, trust: float) -> None:
    """Aim at the central path instead, and allow for the second-order terms as far as they can be trusted."""
    for v in range(used):
        target = centring * variables.weight[v]
        floor = (target - trust * variables.floor_step[v]) * variables.per_x[v]
        ceiling = (target - trust * variables.ceiling_step[v]) * variables.per_room[v]
        variables.floor_step[v], variables.ceiling_step[v] = floor, ceiling
        variables.drive[v] = variables.force[v] + floor - ceiling


@unordered
def _correct(variables: Variables, used: int) -> float:
    """The steps of the bounds' forces, and how many times too long the whole step is."""
    overshoot = 1e-9
    for v in range(used):
        floor, ceiling = variables.floor_force[v], variables.ceiling_force[v]
        rise, fall = variables.step[v] * variables.per_x[v], variables.step[v] * variables.per_room[v]
        floor_step = variables.floor_step[v] - floor * (1.0 + rise)
        ceiling_step = variables.ceiling_step[v] - ceiling * (1.0 - fall)
        variables.floor_step[v], variables.ceiling_step[v] = floor_step, ceiling_step
        overshoot = max(
            overshoot, max(max(-rise, fall), max(-floor_step * ceiling, -ceiling_step * floor) / (floor * ceiling))
        )
    return overshoot


@unordered
def _advance(variables: Variables, used: int, fraction: float) -> None:
    for v in range(used):
        variables.x[v] += fraction * variables.step[v]
        variables.room[v] -= fraction * variables.step[v]
        variables.floor_force[v] += fraction * variables.floor_step[v]
        variables.ceiling_force[v] += fraction * variables.ceiling_step[v]
