"""Pictures of a run. Each function draws on the matplotlib axes that it is given, and returns them."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from netdnem.report.wording import time_labels
from netdnem.results.result import Tables

# Okabe and Ito's colours, which colour-blind readers can tell apart. The markers do the same in greyscale.
COLOURS = ("#0072B2", "#009E73", "#E69F00", "#CC79A7")
MARKERS = ("o", "s", "^", "D")
GREY = "#555555"

MOST_NAMED_BUSES = 40
_LONGEST_NAME = 18


def telling_times(result: Tables) -> pd.Index:
    """Every interval if there are at most four; else up to four extremes of voltage, price and flow, in time order."""
    intervals = result.intervals
    if len(intervals) <= len(COLOURS):
        return intervals.index
    stresses = [intervals["meter_kw"], -intervals["meter_kw"]]
    if result.summary["grid"]:
        spread = intervals["price_max"] - intervals["price_min"]
        voltages = -intervals["vm_min_pu"], intervals["vm_max_pu"]
        stresses = [*voltages, spread.where(spread > 0), intervals["loading_max_percent"], *stresses]
    extremes = dict.fromkeys(stress.idxmax() for stress in stresses if stress.notna().any())
    return intervals.index[intervals.index.isin(list(extremes)[: len(COLOURS)])]


def plot_demand(result: Tables, ax: Axes, times: pd.Index | None = None) -> Axes:
    """The members' consumption at each bus of the feeder, at ``times`` or else in the most telling intervals."""
    by_member = _at(result, "consumption_kw", times)
    by_bus = by_member.T.groupby(result.bills["bus"]).sum().T.reindex(columns=result.buses.index)
    _draw_by_bus(result, ax, by_bus, "Demand (kW)", bars=True)
    return ax


def plot_voltage(result: Tables, ax: Axes, times: pd.Index | None = None) -> Axes:
    """The AC voltage at each bus against the band, at ``times`` or else in the most telling intervals."""
    _draw_by_bus(result, ax, _at(result, "vm_pu", times), "AC voltage (pu)")
    for name, key in (("lower limit", "v_min_pu"), ("upper limit", "v_max_pu")):
        _draw_level(ax, result.summary["scenario"][key], name)
    return ax


def plot_price(result: Tables, ax: Axes, times: pd.Index | None = None) -> Axes:
    """The price at each bus, at ``times`` or else in the most telling intervals, with each rate that they share."""
    prices = _at(result, "prices", times)
    _draw_by_bus(result, ax, prices, "Price (currency/kWh)")
    for name in ("buy", "sell"):
        rates = result.intervals.loc[prices.index, name]
        if rates.nunique() == 1:
            _draw_level(ax, rates.iloc[0], f"{name} rate")
    return ax


def plot_community_price(result: Tables, ax: Axes) -> Axes:
    """The community price over time, with the buy and sell rates."""
    intervals = result.intervals
    end = intervals.index[-1] + pd.Timedelta(minutes=result.summary["scenario"]["interval_minutes"])
    edges = intervals.index.insert(len(intervals), end).to_pydatetime()
    lines = {"community_price": ("community price", "-"), "buy": ("buy rate", "--"), "sell": ("sell rate", ":")}
    for (column, (label, dashes)), colour in zip(lines.items(), COLOURS, strict=False):
        held = np.append(intervals[column], intervals[column].iloc[-1])
        ax.step(edges, held, dashes, where="post", color=colour, label=label, rasterized=len(intervals) > 2000)
    locator = AutoDateLocator(tz=intervals.index.tz)
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=intervals.index.tz))
    ax.set_xlabel("Time")
    _finish(ax, "Price (currency/kWh)")
    return ax


def _at(result: Tables, name: str, times: pd.Index | None) -> pd.DataFrame:
    return result._at(name, telling_times(result) if times is None else times)


def _draw_by_bus(result: Tables, ax: Axes, values: pd.DataFrame, quantity: str, *, bars: bool = False) -> None:
    """A series an interval. Neighbours on the axis need not be neighbours on the feeder, so lines are only a guide."""
    places, width = np.arange(values.shape[1]), 0.8 / len(values)
    zones = result.intervals.loc[values.index, "zone"]
    labels = [f"{time}, {zone}" for time, zone in zip(time_labels(result, values.index), zones, strict=True)]
    for rank, (row, label, colour, marker) in enumerate(zip(values.to_numpy(), labels, cycle(COLOURS), cycle(MARKERS))):
        if len(places) > MOST_NAMED_BUSES:
            ax.plot(places, row, marker, markersize=2.5, markeredgewidth=0, color=colour, label=label, rasterized=True)
        elif bars:
            ax.bar(places - 0.4 + (rank + 0.5) * width, np.nan_to_num(row), width, color=colour, label=label)
        else:
            ax.plot(places, row, marker=marker, markersize=5, linewidth=0.8, color=colour, label=label)
    _name_buses(ax, values.columns)
    _finish(ax, quantity)


def _name_buses(ax: Axes, buses: pd.Index) -> None:
    places = np.unique(np.linspace(0, len(buses) - 1, len(buses) if len(buses) <= MOST_NAMED_BUSES else 15).round())
    names = [_shortened(buses[int(place)]) for place in places]
    crowded = len(names) * (max(map(len, names)) + 1) > 90
    ax.set_xticks(places, names, rotation=90 if crowded else 0, parse_math=False)
    ax.set_xlabel("Bus, depth first from the slack")


def _shortened(name: str) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def _draw_level(ax: Axes, level: float, name: str) -> None:
    ax.axhline(level, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
    ax.annotate(name, (1, level), (4, 0), ax.get_yaxis_transform(), "offset points", va="center", color=GREY, size=9)


def _finish(ax: Axes, quantity: str) -> None:
    ax.set_ylabel(quantity)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.grid(axis="y", color="#E5E5E5")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
