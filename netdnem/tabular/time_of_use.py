"""Rates that follow the local clock and calendar."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationInfo, field_validator

from feeders.errors import InputError, raise_if_any
from netdnem.tabular.alignment import Horizon
from netdnem.tabular.options import Section

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_DAY_MINUTES = 1440


class Period(Section):
    """A rate, and when it applies. Each condition is a range or a list of ranges; one that is absent always holds."""

    rate: float
    hours: list[str] | None = None
    weekdays: list[str] | None = None
    months: list[str] | None = None

    @field_validator("hours", "weekdays", "months", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return str(value).split(",") if isinstance(value, str | int) else value

    @field_validator("hours", "weekdays", "months")
    @classmethod
    def _readable(cls, ranges: list[str] | None, info: ValidationInfo) -> list[str] | None:
        {"hours": _minutes, "weekdays": _weekdays, "months": _months}[str(info.field_name)](ranges)
        return ranges

    def applies(self) -> np.ndarray:
        """True by month × weekday × minute of the day."""
        return _months(self.months)[:, None, None] & _weekdays(self.weekdays)[:, None] & _minutes(self.hours)


def _minutes(ranges: list[str] | None) -> np.ndarray:
    chosen = np.full(_DAY_MINUTES, ranges is None)
    for text in ranges or ():
        found = re.fullmatch(r"(\d\d?)(?::([0-5]\d))? *[-–] *(\d\d?)(?::([0-5]\d))?", text.strip())
        parts = [int(part) for part in found.groups(default="0")] if found else [0] * 4
        start, end = 60 * parts[0] + parts[1], 60 * parts[2] + parts[3]
        if start == end or max(start, end) > _DAY_MINUTES:
            raise ValueError(f'\'{text}\' is not a range of hours such as "17:00-21:00" or "22-6"')
        chosen[np.arange(start, end if end > start else end + _DAY_MINUTES) % _DAY_MINUTES] = True
    return chosen


def _weekdays(ranges: list[str] | None) -> np.ndarray:
    # Numbers are refused because conventions differ on the day that is 0 or 1.
    return _named_ranges(ranges, _WEEKDAYS, {}, 'a weekday such as "sat" or a range such as "mon-fri"')


def _months(ranges: list[str] | None) -> np.ndarray:
    numbers = {spelling: month - 1 for month in range(1, 13) for spelling in (f"{month}", f"{month:02}")}
    return _named_ranges(ranges, _MONTHS, numbers, 'a month such as 7 or "jul" or a range such as "nov-mar"')


def _named_ranges(ranges: list[str] | None, names: Sequence[str], numbers: dict[str, int], example: str) -> np.ndarray:
    known = numbers | {name[:length]: at for at, name in enumerate(names) for length in range(3, len(name) + 1)}
    chosen = np.full(len(names), ranges is None)
    for text in ranges or ():
        ends = [end.strip() for end in re.split("[-–]", text.casefold(), maxsplit=1)]
        if not known.keys() >= set(ends):
            raise ValueError(f"'{text}' is not {example}")
        first, last = known[ends[0]], known[ends[-1]]
        chosen[(first + np.arange((last - first) % len(names) + 1)) % len(names)] = True
    return chosen


def rates_by_period(periods: Sequence[Period], horizon: Horizon, notes: list[str]) -> pd.Series:
    """Each interval's rate. Where the rate changes within an interval, its mean over time."""
    calendar = _calendar(periods)
    changes_s = 60 * (1 + np.flatnonzero(np.diff(np.nan_to_num(calendar, nan=np.inf).view(np.int64)).any(axis=(0, 1))))
    first, step_s = horizon.times[0], int(horizon.step.total_seconds())
    # No rate changes within a slice of this length.
    slice_s = int(np.gcd.reduce([3600, step_s, 60 * first.minute + first.second, *changes_s]))
    lowest, highest, total = np.inf, -np.inf, np.zeros(len(horizon.times))
    for offset_s in range(0, step_s, slice_s):
        clock = (horizon.times + pd.Timedelta(seconds=offset_s)).tz_localize(None)
        rates = calendar[clock.month - 1, clock.dayofweek, 60 * clock.hour + clock.minute]
        if np.isnan(rates).any():
            uncovered = f"{clock[np.isnan(rates)][0]:%A %Y-%m-%d %H:%M}"
            raise InputError(f"no period covers {uncovered}. A period with only a `rate` covers all other times.")
        lowest, highest, total = np.minimum(lowest, rates), np.maximum(highest, rates), total + rates
    if mixed := np.count_nonzero(lowest != highest):
        notes.append(f"the rate changes within {mixed:,} intervals, which take its mean over time.")
    return pd.Series(np.where(lowest == highest, lowest, total * slice_s / step_s), index=horizon.times)


def _calendar(periods: Sequence[Period]) -> np.ndarray:
    """The rate by month × weekday × minute. The first period that applies wins; one without conditions comes last."""
    calendar, faults = np.full((12, 7, _DAY_MINUTES), np.nan), []
    masks = [period.applies() for period in periods]
    for number in sorted(range(len(periods)), key=lambda number: bool(masks[number].all())):
        vacant = masks[number] & np.isnan(calendar)
        if not vacant.any() and (not masks[number].all() or any(mask.all() for mask in masks[:number])):
            faults.append(f"the period with rate {periods[number].rate:g} never applies, as earlier ones come first.")
        calendar[vacant] = periods[number].rate
    raise_if_any(faults)
    return calendar
