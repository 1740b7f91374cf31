"""Prices, voltages and taps over time, on the local clock."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DayLocator, date2num
from matplotlib.ticker import MaxNLocator

from netdnem.report.plots import style
from netdnem.results.result import Tables

MOST_STEPS = 400
MOST_SLOTS_A_DAY = 288

_PRICES = {
    "community": ("community_price", "Community price"),
    "highest": ("price_max", "Highest bus price"),
    "lowest": ("price_min", "Lowest bus price"),
}


def plot_price_by_day(result: Tables, ax: Axes | None = None, *, show: str = "community") -> Axes:
    """A run's ``community`` price, or its ``highest`` or ``lowest`` bus price, by day and hour.

    Grey is no price, as in the hour that the clocks skip. The hour that comes twice shows its mean. The colours span
    the intervals whose status is ``ok``, less the outer 0.1 % at each end, so that a spike does not hide the rest.
    """
    style.check_kind(result, "run")
    style.check_choice("show", show, _PRICES)
    intervals, (column, label) = result.intervals, _PRICES[show]
    prices, local = intervals[column], intervals.index.tz_localize(None)
    slots = int(np.clip(24 * 60 // result.summary["scenario"]["interval_minutes"], 1, MOST_SLOTS_A_DAY))
    first = local.min().normalize()
    cell = np.floor((local - first).total_seconds().to_numpy() * slots / 86_400 + 1e-6).astype(int)
    days = int(cell.max()) // slots + 1
    grid = prices.groupby(cell).mean().reindex(range(days * slots)).to_numpy().reshape(days, slots).T
    usual = prices[intervals["status"] == "ok"].dropna()
    usual = usual if len(usual) else prices.dropna()
    scale = style.scale(usual.quantile(0.001, "lower"), usual.quantile(0.999, "higher"))
    ax, start = style.axes(ax), date2num(first)
    image = ax.imshow(
        grid,
        colormaps["viridis"].with_extremes(bad="#DDDDDD"),
        scale,
        aspect="auto",
        origin="lower",
        extent=(start, start + days, 0, 24),
        interpolation="nearest",
    )
    beyond = bool(prices.min() < scale.vmin), bool(prices.max() > scale.vmax)
    style.colour_bar(ax, image, f"{label} (currency/kWh)", *beyond)
    _date_axis(ax, DayLocator(tz="UTC") if days <= 5 else AutoDateLocator("UTC", 3, 8), "UTC")
    ax.set_yticks(range(0, 25, 6), [f"{hour:02}:00" for hour in range(0, 25, 6)])
    ax.set(xlabel="Day", ylabel=_clock_label("Time of day", intervals.index))
    return ax


def plot_price_over_time(result: Tables, ax: Axes | None = None) -> Axes:
    """A run's community price between the buy and sell rates, and the range of its bus prices.

    A long run is drawn in steps of several intervals: the mean of each line, and the whole of the range.
    """
    style.check_kind(result, "run")
    ax, intervals = style.axes(ax), result.intervals
    steps = _Steps(intervals.index, result.summary["scenario"]["interval_minutes"])
    if (intervals["price_max"] > intervals["price_min"]).any():
        steps.band(ax, intervals["price_min"], intervals["price_max"], color=style.SKY, alpha=0.5, label="bus prices")
    steps.line(ax, intervals["community_price"], color=style.BLUE, linewidth=2, label="community price")
    steps.line(ax, intervals["buy"], color=style.RED, linestyle="--", linewidth=1, label="buy rate")
    steps.line(ax, intervals["sell"], color="black", linestyle=":", linewidth=1, label="sell rate")
    ranges = intervals[["price_min", "price_max", "buy", "sell"]]
    usual = ranges[intervals["status"] == "ok"]
    low, high = usual.min(axis=None), usual.max(axis=None)
    if 0 < 5 * (high - low) < ranges.max(axis=None) - ranges.min(axis=None):
        ax.set_ylim(low - 0.15 * (high - low), high + 0.15 * (high - low))
        return steps.finish(ax, style.PRICE, "Some prices are off the scale, where the status is not ok")
    return steps.finish(ax, style.PRICE)


def plot_voltage_over_time(result: Tables, ax: Axes | None = None) -> Axes:
    """The range of AC voltage over the feeder, of a run or of a voltage-impact study of scenarios.

    A long horizon is drawn in steps of several intervals, each with its extremes. A gap has no AC solution.
    """
    kind = style.check_kind(result, "run", "impact")
    style.check_table(result, "buses", "a feeder")
    style.check_table(result, "intervals", "intervals")
    ax, intervals, limits = style.axes(ax), result.intervals, result.summary.get("scenario", result.summary)
    steps, prefix = _Steps(intervals.index, limits.get("interval_minutes")), ("after_" if kind == "impact" else "")
    label = "after" if prefix else "lowest to highest bus"
    steps.band(
        ax, intervals[f"{prefix}vm_min_pu"], intervals[f"{prefix}vm_max_pu"], color=style.BLUE, alpha=0.6, label=label
    )
    if prefix:
        steps.line(ax, intervals["before_vm_min_pu"], "min", color=style.ORANGE, linewidth=1, label="before")
        steps.line(ax, intervals["before_vm_max_pu"], "max", color=style.ORANGE, linewidth=1)
    style.draw_band(ax, limits)
    return steps.finish(ax, "AC voltage (pu)")


def plot_steps_over_time(result: Tables, ax: Axes | None = None, *, table: str = "taps") -> Axes:
    """A run's ``taps`` or ``capacitor_steps``. Of many controls, those that move most are drawn.

    A long run is drawn in steps of several intervals: the mean of each control, within its range.
    """
    ax, positions = style.axes(ax), result.tables[table]
    steps = _Steps(result.intervals.index, result.summary["scenario"]["interval_minutes"])
    busiest = positions.diff().abs().sum().nlargest(len(style.COLOURS)).index
    shown = positions.columns[positions.columns.isin(busiest)]
    for k, (name, colour) in enumerate(zip(shown, style.COLOURS, strict=False)):
        if steps.length > 1:
            steps.band(ax, positions[name], positions[name], color=colour, alpha=0.15)
        # Lines differ in width and dashes, since equal taps would hide each other.
        look: dict[str, Any] = {"linewidth": 2.2 - 0.2 * k, "linestyle": ("-", "--", ":")[k % 3]}
        steps.line(ax, positions[name], color=colour, label=style.shortened(name), **look)
    if table != "taps":
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    note = f"The {len(shown)} of {positions.shape[1]:,} that move most" if len(shown) < positions.shape[1] else ""
    return steps.finish(ax, "Ratio (pu)" if table == "taps" else "Closed steps", note)


class _Steps:
    """At most `MOST_STEPS` steps of equal length, which is whole days where that is near."""

    def __init__(self, times: pd.DatetimeIndex, minutes: float | None) -> None:
        minutes = minutes or ((times[1] - times[0]).total_seconds() / 60 if len(times) > 1 else 60)
        self.times, self.length, day = times, -(-len(times) // MOST_STEPS), max(round(24 * 60 / minutes), 1)
        if self.length > day / 8:
            self.length = -(-self.length // day) * day
        self.hours = self.length * minutes / 60
        edges = times[:: self.length].append(times[-1:] + pd.Timedelta(minutes=minutes))
        self.x = np.repeat(date2num(edges.to_pydatetime()), 2)[1:-1]

    def _held(self, values: pd.Series, how: str) -> np.ndarray:
        return np.repeat(values.groupby(np.arange(len(values)) // self.length).agg(how).to_numpy(), 2)

    def line(self, ax: Axes, values: pd.Series, how: str = "mean", **look: Any) -> None:
        ax.plot(self.x, self._held(values, how), **look)

    def band(self, ax: Axes, low: pd.Series, high: pd.Series, **look: Any) -> None:
        ax.fill_between(self.x, self._held(low, "min"), self._held(high, "max"), linewidth=0.5, **look)

    def finish(self, ax: Axes, quantity: str, note: str = "") -> Axes:
        zone = self.times.tz or "UTC"  # a clock with no zone is drawn as it reads, whatever matplotlib's own zone
        ax.set_xlim(self.x[0], self.x[-1])
        _date_axis(ax, AutoDateLocator(zone, 3, 8), zone)
        style.legend(ax, note, columns=4)
        steps = f", in steps of {self.hours:.3g} h" if self.length > 1 else ""
        return style.finish(ax, _clock_label("Time", self.times) + steps, quantity)


def _date_axis(ax: Axes, locator: Any, zone: Any) -> None:
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, zone, show_offset=False))


def _clock_label(words: str, times: pd.DatetimeIndex) -> str:
    return f"{words} ({times.tz})" if times.tz is not None and len(str(times.tz)) <= 32 else words
