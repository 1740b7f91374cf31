"""The intervals of a run that are worth a picture, and how times are put in words."""

from calendar import month_name
from typing import Any

import numpy as np
import pandas as pd

from feeders.errors import InputError
from netdnem.results.result import Tables
from netdnem.scenario.band import limits_at

FEW_INTERVALS = 4
USUAL_SHARE = 0.9


def voltage_times(result: Tables) -> dict[pd.Timestamp, str]:
    """The intervals of the lowest and the highest AC voltage, the nearer to its limit first, with those words."""
    intervals, settings = result.intervals, result.summary["scenario"]
    excess = {
        "the lowest voltage": -(intervals["vm_min_pu"] - limits_at(settings, intervals["vm_min_bus"])[0]),
        "the highest voltage": intervals["vm_max_pu"] - limits_at(settings, intervals["vm_max_bus"])[1],
    }
    if intervals["outside_band_pu"].max() > max(0, *(pu.max() for pu in excess.values())) + 1e-6:
        excess["the largest violation"] = intervals["outside_band_pu"]  # at a bus whose band is narrower
    varying = {words: pu for words, pu in excess.items() if pu.max() - pu.min() > 1e-9}  # else it is the slack's own
    return _peaks(varying or excess)


def price_times(result: Tables) -> dict[pd.Timestamp, str]:
    """Where a bus's price is farthest above and below the community price, the farther first.

    The price cap would outdo every other interval, so one whose status is not ``ok`` is a last resort.
    """
    intervals = result.intervals
    community, is_ok = intervals["community_price"], intervals["status"] == "ok"
    gaps = {
        "the largest rise in price": intervals["price_max"] - community,
        "the largest fall in price": community - intervals["price_min"],
    }
    gaps = {words: gap.where(gap > 1e-6 * intervals["buy"].abs().max()) for words, gap in gaps.items()}
    return _peaks({words: gap.where(is_ok) for words, gap in gaps.items()}) or _peaks(gaps)


def _peaks(series: dict[str, pd.Series]) -> dict[pd.Timestamp, str]:
    known = [(values.max(), values.idxmax(), words) for words, values in series.items() if values.notna().any()]
    peaks: dict[pd.Timestamp, str] = {}
    for _, time, words in sorted(known, key=lambda peak: -peak[0]):
        peaks[time] = f"{peaks[time]} and {words}" if time in peaks else words
    return peaks


def telling_times(result: Tables) -> pd.Index:
    """Every interval if there are few; else the extremes of voltage, price and flow, in time order."""
    intervals = result.intervals
    if len(intervals) <= FEW_INTERVALS:
        return intervals.index
    extremes = [*_peaks({"import": intervals["meter_kw"], "export": -intervals["meter_kw"]}), *price_times(result)]
    if result.summary["grid"]:
        extremes += [*voltage_times(result), *_peaks({"loading": intervals["loading_max_percent"]})]
    return intervals.index[intervals.index.isin(extremes or intervals.index[:1])]


def chosen_time(result: Tables, time: Any, preferred: dict[pd.Timestamp, str]) -> pd.Index:
    """One interval, as an index: the user's, read on the run's own clock; else the first of those preferred."""
    index = result.intervals.index
    if time is None:
        time = next(iter(preferred), index[0])
    try:
        stamp = pd.Timestamp(time)
        if stamp.tz is None and index.tz is not None:
            stamp = stamp.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    except (ValueError, TypeError):
        raise InputError(f"`time` must be a timestamp, not {time!r}.") from None
    if pd.isna(stamp):
        raise InputError(f"{time} is not one moment on the run's clock, which changes then. Add the offset from UTC.")
    if (stamp.tz is None) != (index.tz is None) or stamp not in index:
        raise InputError(f"No interval starts at {time}. They run from {index[0]} to {index[-1]}.")
    return index[index == stamp]


def clock(time: Any, *, dated: bool = True) -> str:
    """On the local clock. The hour that comes twice in autumn gets its offset from UTC."""
    if pd.isna(time) or time == "":
        return ""
    time = pd.Timestamp(time)
    comes_twice = time.tz is not None and pd.isna(time.tz_localize(None).tz_localize(time.tz, ambiguous="NaT"))
    pattern = "%Y-%m-%d %H:%M" if dated else "%H:%M"
    if time.second:
        pattern += ":%S"
    if comes_twice:
        pattern += " %z"
    return time.strftime(pattern)


def when(times: pd.DatetimeIndex, horizon: pd.DatetimeIndex) -> str:
    """Such as "mostly between 10:00 and 15:00, from April to August", for some of the horizon's intervals."""
    if len(times) <= 2:
        return "at " + " and ".join(clock(time) for time in times)
    if len(times) == len(horizon):
        return "throughout"
    step, parts, exact = horizon[1] - horizon[0], [], True
    first, length, share = _usual_span(times.hour.to_numpy(), 24)
    if step <= pd.Timedelta(hours=1) and length <= 14:
        parts.append(f"between {first:02}:00 and {(first + length - 1) % 24 + 1:02}:00")
        exact = share == 1
    first, length, share = _usual_span(times.month.to_numpy() - 1, 12)
    if length > 9:
        parts.append("through the year")
    elif horizon[-1] - horizon[0] < pd.Timedelta(days=90):
        days = dict.fromkeys(times[[0, -1]].strftime("%Y-%m-%d"))
        parts.append(f"{'on' if len(days) == 1 else 'from'} {' to '.join(days)}")
    else:
        months = dict.fromkeys(month_name[month % 12 + 1] for month in (first, first + length - 1))
        parts.append(f"{'in' if len(months) == 1 else 'from'} {' to '.join(months)}")
        exact &= share == 1
    return ("" if exact else "mostly ") + ", ".join(parts)


def _usual_span(places: np.ndarray, around: int) -> tuple[int, int, float]:
    """The shortest stretch of a cycle that holds `USUAL_SHARE` of the places: its start, length and share."""
    running = np.cumsum([0, *np.tile(np.bincount(places, minlength=around), 2)])
    for length in range(1, around + 1):
        held = running[length : length + around] - running[:around]
        if held.max() >= USUAL_SHARE * len(places):
            break
    return int(held.argmax()), length, held.max() / len(places)
