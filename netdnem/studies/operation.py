"""What a feeder carries, as the studies start from it: under a scenario, or at its own loads."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError
from netdnem.pricing.grid import Grid, Loads
from netdnem.pricing.grids import grid_of
from netdnem.running.block import Carry, solve_block
from netdnem.running.run import blocks_of, scheduled
from netdnem.scenario.scenario import Scenario, setup_of
from netdnem.solver.curves import GENERATION


class Operation(NamedTuple):
    """A block of intervals."""

    rows: slice
    loads: Loads  # all that is drawn, by bus
    generation_kw: Floats  # by bus, members' and others'; `loads` plus this is the feeder without generation


def grid_under(scenario: Scenario, study: str) -> Grid:
    if not isinstance(scenario, Scenario):
        raise InputError(f"{study} takes a Scenario, not {type(scenario).__name__}; load_scenario reads one.")
    site = setup_of(scenario).site
    if site is None:
        raise InputError(f"{study} needs a feeder, and the scenario has none.")
    return grid_of(site)


def operations(scenario: Scenario, grid: Grid) -> Iterator[Operation]:
    """Under the scenario's own mechanism, in order."""
    setup, charge = scheduled(setup_of(scenario), grid), Carry()
    for rows in blocks_of(setup, grid):
        block = solve_block(setup, grid, rows, charge)
        assert block.flows is not None
        charge, generating = block.carry, block.demand.curves.role == GENERATION
        members_kw = grid.by_bus(np.maximum(-block.kw[:, generating], 0), block.demand.connection[generating])
        yield Operation(rows, block.flows.loads, members_kw + grid.background_generation_kw(rows))


def at_own_loads(grid: Grid) -> Operation:
    """A bare feeder, as a single interval."""
    rows = slice(0, 1)
    return Operation(rows, grid.background(rows).plus(np.zeros(1)), grid.background_generation_kw(rows))
