"""What a feeder carries in every interval, and what a hosting study adds to it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.pricing.grid import Grid, Loads
from netdnem.scenario.timeline import Timeline
from netdnem.studies.criteria import Bounds
from netdnem.studies.operation import Operation


class BaseCase(NamedTuple):
    """One tree before anything is added."""

    grid: Grid
    bounds: Bounds
    timeline: Timeline | None  # None: a bare feeder, which is a single interval
    loads: Loads
    no_generation_vm_pu: Floats | None  # only where the rise is limited
    consuming: Ints  # the buses that ever consume
    demand_kw: Floats  # by interval: all consumption, before generation


class Addition(NamedTuple):
    """What each kW of added generation or load draws."""

    p_kw: Floats  # by interval; negative for generation
    q_kvar: Floats
    generates: bool


class Candidates(NamedTuple):
    """Candidates × sites: the buses over which each spreads its kW, and their shares."""

    bus: Ints
    share: Floats

    def at(self, rows: Ints | slice) -> "Candidates":
        return Candidates(self.bus[rows], self.share[rows])


def base_case(grid: Grid, bounds: Bounds, timeline: Timeline | None, blocks: Iterable[Operation]) -> BaseCase:
    shape = (len(timeline.times) if timeline else 1, len(grid.columns))
    loads, demand_kw = Loads(np.empty(shape), np.empty(shape), np.empty(shape[0])), np.empty(shape[0])
    no_generation_vm_pu = np.empty((shape[0], len(grid.buses))) if np.isfinite(bounds.rise_pu) else None
    consumes = np.zeros(shape[1], bool)
    for block in blocks:
        for whole, part in zip(loads[:3], block.loads[:3], strict=True):
            whole[block.rows] = part
        consumption = block.loads.plus(block.generation_kw)
        demand_kw[block.rows] = consumption.p_kw.sum(axis=1)
        consumes |= (consumption.p_kw > 1e-9).any(axis=0)
        if no_generation_vm_pu is not None:
            no_generation_vm_pu[block.rows] = grid.ac(consumption).vm_pu
    return BaseCase(grid, bounds, timeline, loads, no_generation_vm_pu, grid.sites_of(consumes), demand_kw)


def addition_of(output: Floats, power_factor: float, *, generates: bool) -> Addition:
    """A positive power factor absorbs reactive power, whichever way the active power flows."""
    return Addition(-output if generates else output, output * np.tan(np.arccos(power_factor)), generates)


def loads_with(base: BaseCase, addition: Addition, intervals: Ints, candidates: Candidates, kw: Floats) -> Loads:
    """A row for each of ``intervals``, with that row's candidate at that row's size."""
    loads = base.loads.for_each(1).at(intervals)
    cells = (candidates.bus + len(base.grid.columns) * np.arange(len(intervals))[:, np.newaxis]).ravel()
    for table, each in ((loads.p_kw, addition.p_kw), (loads.q_kvar, addition.q_kvar)):
        np.add.at(table.reshape(-1), cells, (candidates.share * (kw * each[intervals])[:, np.newaxis]).ravel())
    return loads
