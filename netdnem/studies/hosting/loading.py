"""What a feeder carries in every interval, and what a hosting study adds to it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from feeders.controls.inverters import OFF_KW
from netdnem.pricing.grid import Grid, Loads
from netdnem.pricing.grids import grid_of
from netdnem.scenario.inverter_settings import Setting
from netdnem.scenario.timeline import Timeline
from netdnem.studies.added_pv import with_added_inverters
from netdnem.studies.criteria import Bounds
from netdnem.studies.operation import Operation, without_generation


class BaseCase(NamedTuple):
    """One tree before anything is added."""

    grid: Grid
    bounds: Bounds
    timeline: Timeline | None  # None: a bare feeder, which is a single interval
    loads: Loads
    no_generation_vm_pu: Floats | None  # only where the rise is limited
    consuming: Ints  # the buses that ever consume
    demand_kw: Floats  # by interval: all consumption, before generation
    hunting: int  # the intervals in which the controls find no rest


class Addition(NamedTuple):
    """What each kW of added generation or load draws."""

    p_kw: Floats  # by interval; negative for generation
    q_kvar: Floats
    generates: bool
    inverter: Setting | None = None
    curtailment_share: float = 1.0  # of its size: the most that inverters may shed on its account


class Candidates(NamedTuple):
    """Candidates × sites: the buses over which each spreads its kW, and their shares."""

    bus: Ints
    share: Floats

    def at(self, rows: Ints | slice) -> "Candidates":
        return Candidates(self.bus[rows], self.share[rows])


def base_case(grid: Grid, bounds: Bounds, timeline: Timeline | None, blocks: Iterable[Operation]) -> BaseCase:
    shape = (len(timeline.times) if timeline else 1, len(grid.columns))
    widths = len(grid.site.controls.base_state()), len(grid.site.inverters.units)
    state, offered_kw = (np.empty((shape[0], width)) for width in widths)
    loads = Loads(np.empty(shape), np.empty(shape), np.empty(shape[0]), state, offered_kw, np.empty(shape[0]))
    demand_kw, hunting = np.empty(shape[0]), 0
    no_generation_vm_pu = np.empty((shape[0], len(grid.buses))) if np.isfinite(bounds.rise_pu) else None
    consumes = np.zeros(shape[1], bool)
    for block in blocks:
        for whole, part in zip(loads, block.loads, strict=True):
            whole[block.rows] = part
        consumption, hunting = block.loads.plus(block.generation_kw), hunting + block.hunting
        demand_kw[block.rows] = consumption.p_kw.sum(axis=1)
        consumes |= (consumption.p_kw > 1e-9).any(axis=0)
        if no_generation_vm_pu is not None:
            no_generation_vm_pu[block.rows] = grid.ac(without_generation(grid, block.loads, block.generation_kw)).vm_pu
    return BaseCase(grid, bounds, timeline, loads, no_generation_vm_pu, grid.sites_of(consumes), demand_kw, hunting)


def addition_of(output: Floats, power_factor: float, *, generates: bool) -> Addition:
    """A positive power factor absorbs reactive power, whichever way the active power flows."""
    return Addition(-output if generates else output, output * np.tan(np.arccos(power_factor)), generates)


def loads_with(
    base: BaseCase, addition: Addition, intervals: Ints, candidates: Candidates, kw: Floats
) -> tuple[Grid, Loads]:
    """A row for each of ``intervals``, with that row's candidate at that row's size; and the grid that solves them."""
    loads = base.loads.at(intervals)
    cells = (candidates.bus + len(base.grid.columns) * np.arange(len(intervals))[:, np.newaxis]).ravel()
    for table, each in ((loads.p_kw, addition.p_kw), (loads.q_kvar, addition.q_kvar)):
        np.add.at(table.reshape(-1), cells, (candidates.share * (kw * each[intervals])[:, np.newaxis]).ravel())
    if addition.inverter is None:
        return base.grid, loads
    # An inverter's rating grows with its plant, so each plant is a unit of its own, which is off in the other rows.
    peak_kw = candidates.share * kw[:, np.newaxis]
    plants, unit = np.unique(np.stack([candidates.bus.ravel(), peak_kw.ravel()]), axis=1, return_inverse=True)
    grid = grid_of(with_added_inverters(base.grid.site, addition.inverter, plants[0].astype(int), plants[1]))
    offered_kw, at = np.full((len(kw), plants.shape[1]), OFF_KW), np.arange(len(kw))[:, np.newaxis]
    offered_kw[at, unit.reshape(peak_kw.shape)] = -addition.p_kw[intervals, np.newaxis] * peak_kw
    return grid, loads._replace(offered_kw=np.hstack([loads.offered_kw, offered_kw]))
