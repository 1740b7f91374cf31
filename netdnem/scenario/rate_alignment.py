"""Rates given in Python, brought onto the run's intervals as those from a file are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from netdnem.scenario.tariff import Tariff
from netdnem.scenario.timeline import Timeline
from netdnem.tabular.alignment import Horizon, fit
from netdnem.tabular.options import SeriesFile
from netdnem.tabular.readings import Readings


def aligned_tariff(tariff: Tariff, timeline: Timeline, notes: list[str]) -> Tariff:
    """Hold the rates that cover the run in equal or longer steps over its intervals. Others stay as they are."""
    horizon = Horizon(timeline.times.as_unit("ns"), pd.Timedelta(hours=timeline.hours).round("us"))
    buy, sell = (_aligned(key, getattr(tariff, key), horizon, notes) for key in ("buy", "sell"))
    return replace(tariff, buy=buy, sell=sell)


def _aligned(key: str, rate: float | pd.Series, horizon: Horizon, notes: list[str]) -> float | pd.Series:
    if not isinstance(rate, pd.Series) or (step := _covering_step(rate.index, horizon)) is None:
        return rate
    values = rate.to_numpy(float, copy=True)[:, np.newaxis]
    readings = Readings(SeriesFile(file=Path(key)), rate.index, [key], values, np.zeros(1, bool), step, False)
    return fit(readings, horizon, notes)[key]


def _covering_step(times: pd.Index, horizon: Horizon) -> pd.Timedelta | None:
    if not isinstance(times, pd.DatetimeIndex) or (times.tz is None) != (horizon.times.tz is None):
        return None
    steps = (times[1:] - times[:-1]).unique()
    if len(steps) != 1 or not steps[0] >= horizon.step:
        return None
    return steps[0] if times[0] <= horizon.times[0] and times[-1] + steps[0] >= horizon.end else None
