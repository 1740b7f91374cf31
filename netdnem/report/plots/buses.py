"""A run's intervals, bus by bus."""

from collections.abc import Iterable
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from feeders.errors import InputError
from netdnem.report import moments
from netdnem.report.plots import style
from netdnem.report.plots.layout import Layout
from netdnem.results.result import Tables, rows_at

_SHOWS = {
    "price": ("prices", style.PRICE),
    "voltage": ("vm_pu", "AC voltage (pu)"),
    "demand": ("consumption_kw", "Demand (kW)"),
}
_PARTS = {"loss": style.GREEN, "voltage": style.BLUE, "congestion": style.ORANGE}


def plot_by_bus(
    result: Tables, ax: Axes | None = None, *, show: str = "price", times: Iterable[Any] | None = None
) -> Axes:
    """A run's ``price``, ``voltage`` or members' ``demand`` at each bus, with a series for each of a few intervals.

    ``times`` are their starts: by default all of up to four, or else the run's extremes.
    """
    style.check_kind(result, "run")
    style.check_table(result, "buses", "a feeder")
    style.check_choice("show", show, _SHOWS)
    at = _chosen_times(result, times)
    values = rows_at(result, _SHOWS[show][0], at)
    ax, layout = style.axes(ax), Layout(result.buses, result.branches)
    if show == "demand":
        values = (
            values.T.groupby(result.bills["bus"]).sum(min_count=1).T.reindex(columns=result.buses.index, fill_value=0)
        )
    values, places = _lay_out(ax, layout, values)
    many, width = len(places) > 2 * style.MOST_NAMES, 0.8 / len(at)
    dated = at[0].date() != at[-1].date()
    for rank, (time, colour, marker) in enumerate(zip(at, cycle(style.COLOURS), cycle(style.MARKERS))):
        row, label = values.loc[time], f"{moments.clock(time, dated=dated)}, {result.intervals.loc[time, 'zone']}"
        if show == "demand" and not many:
            ax.bar(places - 0.4 + (rank + 0.5) * width, row, width, color=colour, label=label)
        else:  # neighbours on the axis need not be neighbours on the feeder, so lines are only a guide
            look: dict[str, Any] = {"markersize": 2.5 if many else 4.5, "linewidth": 0 if many else 0.7}
            ax.plot(places, row, marker=marker, color=colour, label=label, markeredgewidth=0, rasterized=many, **look)
    if show == "voltage":
        style.draw_band(ax, result.summary["scenario"])
    for name in ("buy", "sell") if show == "price" else ():
        if (rates := result.intervals.loc[at, name]).nunique() == 1:
            style.draw_level(ax, rates.iloc[0], name)
    style.legend(ax, columns=2)
    return style.finish(ax, ax.get_xlabel(), _SHOWS[show][1])


def plot_price_parts(result: Tables, ax: Axes | None = None, *, time: Any = None) -> Axes:
    """What losses, voltage limits and ratings add to the community price at each bus.

    ``time`` is the start of an interval: by default, the one in which a bus's price is farthest from the community's.
    """
    style.check_kind(result, "run")
    style.check_table(result, "buses", "a feeder")
    at = moments.chosen_time(result, time, moments.price_times(result))
    names = {name: f"price_{name}" for name in _PARTS if f"price_{name}" in result.tables} | {"price": "prices"}
    ax, layout = style.axes(ax), Layout(result.buses, result.branches)
    parts, places = _lay_out(
        ax, layout, pd.DataFrame({key: rows_at(result, name, at).iloc[0] for key, name in names.items()}).T
    )
    energy, many = result.intervals.loc[at[0], "community_price"], len(places) > 2 * style.MOST_NAMES
    ax.axhline(energy, color=style.GREY, linewidth=1, label="energy")
    top, bottom = np.full((2, len(places)), energy)
    for name, row in parts.drop("price").iterrows():
        part = row.to_numpy()
        if np.nan_to_num(part).any():
            start, look = np.where(part > 0, top, bottom), {"color": _PARTS[name], "label": name, "linewidth": 0}
            if many:
                ax.fill_between(places, start, start + part, step="mid", rasterized=True, **look)
            else:
                ax.bar(places, part, 0.75, start, **look)
            top, bottom = top + part.clip(min=0), bottom + part.clip(max=0)
    dots: dict[str, Any] = {"color": "black", "markersize": 1.2 if many else 4, "markeredgewidth": 0}
    ax.plot(places, parts.loc["price"], "o", label="price", rasterized=many, **dots)
    ax.use_sticky_edges = False
    style.legend(ax, moments.clock(at[0]), columns=5)
    return style.finish(ax, ax.get_xlabel(), style.PRICE)


def _chosen_times(result: Tables, times: Any) -> pd.Index:
    if times is None:
        return moments.telling_times(result)
    listed = times if pd.api.types.is_list_like(times) else [times]
    chosen = [moments.chosen_time(result, time, {})[0] for time in listed]
    if not chosen:
        raise InputError("`times` is empty.")
    return result.intervals.index[result.intervals.index.isin(chosen)]


def _lay_out(ax: Axes, layout: Layout, values: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Label the x axis, and return the columns in its order, with their places. Phases stand apart, by a blank."""
    phases = layout.points(values.columns)[1]
    if not any(phases):
        style.name_places(ax, list(values.columns))
        ax.set_xlabel("Bus, depth first from the slack")
        return values, np.arange(values.shape[1])
    order: list[str | None] = []
    middles = {}
    for phase in sorted(set(phases), key=lambda phase: (len(phase), phase)):
        own = list(values.columns[phases == phase])
        middles[phase] = len(order) + (len(own) - 1) / 2
        order += [*own, *[None] * (len(phases) // 25 + 1)]
    ax.set_xticks(list(middles.values()), list(middles))
    ax.set_xlabel("Phase, each with its buses depth first from the slack")
    return values.reindex(columns=order), np.arange(len(order))
