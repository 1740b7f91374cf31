"""A feeder's AC solution over time, assessed bus by bus and branch by branch."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Bools, Floats, Ints
from netdnem.pricing.grid import VIOLATION_PERCENT, VIOLATION_PU
from netdnem.scenario.timeline import Timeline
from netdnem.studies.criteria import Bounds, mean_length, voltage_means, weeks_of
from netdnem.studies.impact.states import Case, State

PERCENTILES = (1, 5, 50, 95, 99)
BUSES_AT_ONCE = 256


class Assessment(NamedTuple):
    buses: pd.DataFrame
    branches: pd.DataFrame
    intervals: pd.DataFrame
    totals: dict[str, float | bool]


def assess(case: Case, state: State, bounds: Bounds) -> Assessment:
    grid, hours = case.grid, case.timeline.hours
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where every interval diverged
        parts = [
            _by_bus(state, bounds, case.timeline, slice(first, first + BUSES_AT_ONCE))
            for first in range(0, len(grid.buses), BUSES_AT_ONCE)
        ]
    buses = pd.concat([table for table, _ in parts]).set_axis(grid.buses)
    outside = np.any([anywhere for _, anywhere in parts], axis=0)
    overloaded = state.loading_percent > bounds.loading_percent + VIOLATION_PERCENT
    branches = pd.DataFrame(
        {
            "loading_max_percent": np.fmax.reduce(state.loading_percent, axis=0).astype(float),
            "overload_hours": overloaded.sum(axis=0) * hours,
            "longest_overload_hours": longest_run(overloaded) * hours,
        },
        pd.Index(grid.rated_branches, name="branch"),
    )
    intervals = pd.DataFrame(
        {
            "vm_min_pu": 1 + state.off_nominal_pu[:, grid.judged].min(axis=1).astype(float),
            "vm_max_pu": 1 + state.off_nominal_pu[:, grid.judged].max(axis=1).astype(float),
            "loading_max_percent": np.fmax.reduce(state.loading_percent, axis=1, initial=np.nan).astype(float),
            "loss_kw": state.loss_kw,
            "slack_kw": state.slack_kw,
            "violation": outside | overloaded.any(axis=1),
        },
        case.timeline.times,
    )
    reverse_kw = np.nan_to_num(np.maximum(-state.slack_kw, 0))
    totals = {
        "passes": bool(buses["passes"].all() and not overloaded.any()),
        "failing_buses": int((~buses["passes"]).sum()),
        "vm_min_pu": buses["vm_min_pu"].iloc[grid.judged].min(),
        "vm_max_pu": buses["vm_max_pu"].iloc[grid.judged].max(),
        "generation_rise_pu": buses["generation_rise_pu"].iloc[grid.judged].max(),
        "hours_outside": outside.sum() * hours,
        "longest_outside_hours": longest_run(outside[:, np.newaxis])[0] * hours,
        "loading_max_percent": branches["loading_max_percent"].max(),
        "overload_hours": overloaded.any(axis=1).sum() * hours,
        "loss_kwh": np.nansum(state.loss_kw) * hours,
        "reverse_flow_kwh": reverse_kw.sum() * hours,
        "reverse_flow_hours": (reverse_kw > 1e-6).sum() * hours,
        "peak_reverse_flow_kw": reverse_kw.max(),
        "diverged_hours": (~state.converged).sum() * hours,
    }
    if grid.site.inverters.units:
        totals["inverter_curtailed_kwh"], intervals["inverter_curtailed_kw"] = (
            state.curtailed_kw.sum() * hours,
            state.curtailed_kw,
        )
    return Assessment(buses, branches, intervals, totals)


def _by_bus(state: State, bounds: Bounds, timeline: Timeline, buses: slice) -> tuple[pd.DataFrame, Bools]:
    """Also the intervals in which any of these buses is outside. A flow that diverged is outside at every bus."""
    vm_pu, rise_pu = 1 + state.off_nominal_pu[:, buses].astype(float), state.rise_pu[:, buses]
    means_pu, limited = voltage_means(vm_pu, mean_length(bounds, timeline)), np.isfinite(bounds.v_max_pu[buses])
    inside = (means_pu >= bounds.v_min_pu[buses] - VIOLATION_PU) & (means_pu <= bounds.v_max_pu[buses] + VIOLATION_PU)
    outside = (~inside | (rise_pu > bounds.rise_pu + VIOLATION_PU)) & limited
    solved_pu = vm_pu[state.converged] if state.converged.any() else vm_pu
    table = {
        "vm_min_pu": solved_pu.min(axis=0),
        **{f"vm_p{at}_pu": row for at, row in zip(PERCENTILES, np.percentile(solved_pu, PERCENTILES, 0), strict=True)},
        "vm_max_pu": solved_pu.max(axis=0),
        "generation_rise_pu": np.fmax.reduce(rise_pu, axis=0).astype(float),
        "hours_outside": outside.sum(axis=0) * timeline.hours,
        "longest_outside_hours": longest_run(outside) * timeline.hours,
    }
    passes = ~outside.any(axis=0)
    if bounds.weekly:
        low, high, needed = (part[buses] for part in bounds.weekly)
        sides = inside & (means_pu >= low - VIOLATION_PU), inside & (means_pu <= high + VIOLATION_PU)
        share: Floats = np.min([within[week].mean(axis=0) for within in sides for week in weeks_of(timeline)], axis=0)
        table["worst_week_within_percent"] = 100 * share
        passes &= (share >= needed - 1e-12) | ~limited
    return pd.DataFrame(table | {"passes": passes}), np.asarray(outside.any(axis=1))


def longest_run(flags: Bools) -> Ints:
    """The most consecutive rows that are set, in each column."""
    count = np.cumsum(flags, axis=0, dtype=np.int32)
    return (count - np.maximum.accumulate(np.where(flags, 0, count), axis=0)).max(axis=0, initial=0)
