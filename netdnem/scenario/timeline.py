"""The intervals of a scenario, and the calendar periods that they fall in."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.errors import InputError, raise_if_any

_PERIOD_CODES = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}


class Periods(NamedTuple):
    """Calendar periods on the local clock."""

    labels: pd.Index
    of_interval: Ints
    fraction: Floats  # of its period, for each interval


class Timeline(NamedTuple):
    """Evenly spaced intervals, each named by its start."""

    times: pd.DatetimeIndex
    hours: float

    def periods(self, length: str) -> Periods:
        codes, periods = pd.factorize(self.times.tz_localize(None).to_period(_PERIOD_CODES[length]))
        starts, ends = (self._on_local_clock(edges.start_time) for edges in (periods, periods + 1))
        period_hours = ((ends - starts) / pd.Timedelta(hours=1)).to_numpy()
        return Periods(pd.Index(periods.astype(str), name="period"), codes, self.hours / period_hours[codes])

    def netting_starts(self, period: str | float | None) -> Ints:
        """The first interval of each netting period. Periods given in minutes are counted from local midnight."""
        if period is None:
            return np.arange(len(self.times))
        if isinstance(period, str) and period != "hour":
            return np.flatnonzero(np.diff(self.periods(period).of_interval, prepend=-1))
        minutes, step = 60.0 if period == "hour" else float(period), self.hours * 60
        if not np.isclose(minutes / step, max(round(minutes / step), 1)):
            raise InputError(
                f"`netting_period` is {minutes:g} minutes, which is no whole number of {step:g}-minute intervals."
            )
        local = self.times.tz_localize(None)
        clock_minutes = ((local - local[0].normalize()) / pd.Timedelta(minutes=1)).to_numpy()
        turned_back = (np.diff(clock_minutes, prepend=-np.inf) <= 0) & (minutes <= 60)  # the repeated hour nets apart
        return np.flatnonzero((np.diff(clock_minutes // minutes, prepend=-1) != 0) | turned_back)

    def _on_local_clock(self, midnights: pd.DatetimeIndex) -> pd.DatetimeIndex:
        earlier = np.ones(len(midnights), dtype=bool)
        return midnights.tz_localize(self.times.tz, ambiguous=earlier, nonexistent="shift_forward")


def common_timeline(indexes: Mapping[str, pd.Index], interval_minutes: float | None, notes: list[str]) -> Timeline:
    """The one timeline that all the named series share."""
    if not indexes:
        raise InputError("Nothing in the scenario has timestamps: give `pv`, `load` or a rate as a series over time.")
    raise_if_any(
        [
            f"{title} needs timestamps as its index (a DatetimeIndex), but has {index.dtype} labels."
            for title, index in indexes.items()
            if not isinstance(index, pd.DatetimeIndex)
        ]
    )
    (first, times), *others = indexes.items()
    if times.empty or times.hasnans:
        raise InputError(f"{first} has no rows, or a row without a timestamp.")
    raise_if_any([_mismatch(first, times, title, index) for title, index in others if not _same(times, index)])
    return Timeline(times.rename("time"), _interval_hours(first, times, interval_minutes, notes))


def _same(times: pd.DatetimeIndex, other: pd.DatetimeIndex) -> bool:
    return len(times) == len(other) and (times.tz is None) == (other.tz is None) and bool((times == other).all())


def _mismatch(first: str, times: pd.DatetimeIndex, title: str, other: pd.DatetimeIndex) -> str:
    def span(index: pd.DatetimeIndex) -> str:
        return f"{len(index):,} rows from {index.min()} to {index.max()}"

    return f"{title} ({span(other)}) and {first} ({span(times)}) must have the same timestamps."


def _interval_hours(title: str, times: pd.DatetimeIndex, stated_minutes: float | None, notes: list[str]) -> float:
    if stated_minutes is not None and not 0 < stated_minutes < np.inf:
        raise InputError(f"`interval_minutes` must be above 0, not {stated_minutes}.")
    if len(times) == 1:
        if stated_minutes is None:
            notes.append("The single interval is taken to last an hour; `interval_minutes` sets another length.")
        return (stated_minutes or 60) / 60
    minutes = ((times[1:] - times[:-1]) / pd.Timedelta(minutes=1)).to_numpy()
    step = stated_minutes or float(np.median(minutes))
    uneven = (minutes <= 0) | ~np.isclose(minutes, step)
    if uneven.any():
        at = int(uneven.argmax())
        raise InputError(
            f"{title} goes from {times[at]} to {times[at + 1]}, but must rise in steps of {step:g} minutes."
        )
    return step / 60
