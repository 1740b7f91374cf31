"""The ``foresight`` battery policy: fix the batteries' schedule in advance, then price as usual."""

import logging

from feeders.errors import InputError
from netdnem.pricing.demand import demand_in
from netdnem.pricing.grid import Grid
from netdnem.pricing.prices import on_feeder, pose
from netdnem.running.block import given_loads
from netdnem.scenario.scenario import Setup
from netdnem.solver.foresight import best_schedule_kw
from netdnem.solver.problem import Problem

MAX_VARIABLES = 5_000_000
SLOW_VARIABLES = 100_000


def with_schedule(setup: Setup, grid: Grid | None, blocks: list[slice]) -> Setup:
    if setup.mechanism.own_meters:
        raise InputError(f"`battery_policy` foresight needs a community price, which {setup.mechanism.name} has not.")
    problems: list[Problem] = []
    variables = 0
    for rows in blocks:
        problem = pose(setup, setup.mechanism, demand_in(setup, rows), rows)
        if grid and setup.mechanism.sees_feeder:
            problem = on_feeder(problem, grid, given_loads(setup, grid, rows))[0]
        problems.append(problem)
        variables += len(problem.buy) * (len(problem.curves.owner) + 2 * problem.network.row_count())
        variables += len(problem.buy) * (
            sensitivity_rows.triangular.size if (sensitivity_rows := problem.network.sensitivity_rows) else 0
        )
        if variables > MAX_VARIABLES:
            raise InputError(f"Foresight here needs over {MAX_VARIABLES:,} variables. Choose a shorter span in [time].")
    if variables > SLOW_VARIABLES:
        logging.getLogger("netdnem").warning(
            f"Scheduling the batteries with foresight: {variables:,} variables at once."
        )
    schedule_kw = best_schedule_kw(problems)
    if schedule_kw is None:
        raise RuntimeError("The general solver found no battery schedule.")
    return setup._replace(battery_schedule_kw=schedule_kw)
