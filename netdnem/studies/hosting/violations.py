"""The limits that a feeder breaks before anything is added."""

from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Ints
from netdnem.scenario.timeline import Timeline
from netdnem.studies.hosting.limits import ROUNDING, UNITS, Judge, judges_of
from netdnem.studies.hosting.loading import BaseCase


def times_at(timeline: Timeline | None, intervals: Ints) -> pd.DatetimeIndex:
    """The start of each interval. NaT for -1, and for a bare feeder."""
    if timeline is None:
        return pd.DatetimeIndex(np.full(len(intervals), "NaT", "datetime64[ns]"))
    return timeline.times[intervals].where(intervals >= 0)


def base_violations(bases: list[BaseCase]) -> pd.DataFrame:
    """A row for each limit that is ever broken: its worst value, when, and for how long in all."""
    rows = [row for base in bases for judge in judges_of(base, rise=True) for row in _broken(judge)]
    criterion, element, worst, limit, unit, interval, count = zip(*rows, strict=True) if rows else [()] * 7
    timeline = bases[0].timeline
    columns = {
        "element": np.array(element, str),
        "worst": np.array(worst, float),
        "limit": np.array(limit, float),
        "unit": np.array(unit, str),
        "time": times_at(timeline, np.array(interval, int)),
        "hours": np.array(count, float) * (timeline.hours if timeline else np.nan),
    }
    return pd.DataFrame(columns, pd.Index(criterion, str, name="criterion"))


def _broken(judge: Judge) -> list[tuple[Any, ...]]:
    worst = np.full(len(judge.bound), -np.inf)
    interval, count = np.zeros((2, len(worst)), int)
    unsolved: list[int] = []
    for windows in judge.batches():
        values = judge.before(windows)
        failed = np.isnan(values[:, 0])
        unsolved.extend(windows[failed])
        values[failed] = -np.inf
        count += judge.lengths[windows] @ (values > judge.bound + ROUNDING)
        here = values.max(axis=0)
        interval = np.where(here > worst, judge.starts[windows[values.argmax(axis=0)]], interval)
        worst = np.maximum(worst, here)
    rows: list[tuple[Any, ...]] = []
    if unsolved and type(judge) is Judge:  # a week has no solution only because one of its intervals has none
        rows.append(("convergence", "", np.nan, np.nan, "", judge.starts[unsolved[0]], judge.lengths[unsolved].sum()))
    for limit in np.flatnonzero(count):
        name, element = judge.criteria[limit], judge.elements[limit]
        scale, unit = UNITS[name]
        figures = scale * worst[limit], scale * judge.bound[limit]
        rows.append((name, element, *figures, unit, interval[limit], count[limit]))
    return rows
