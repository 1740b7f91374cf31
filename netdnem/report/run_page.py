"""The report of a run."""

from functools import partial

import pandas as pd
from matplotlib.figure import Figure

from netdnem.report import plots, wording
from netdnem.report.rendering import picture, render
from netdnem.results.result import Tables

MOST_BILLS = 100


def page(result: Tables) -> str:
    times, has_feeder = plots.telling_times(result), result.summary["grid"] is not None
    if has_feeder:
        svg = picture(partial(_draw_three_panels, result, times), height_inches=8.5)
    else:
        svg = picture(partial(_draw_community_price, result), height_inches=3.5)
    return render(
        "run.html",
        summary=result.summary,
        has_feeder=has_feeder,
        verdict=wording.verdict(result),
        findings=wording.findings(result),
        picture=svg,
        intervals=wording.intervals(result, times),
        bills=wording.bills(result, MOST_BILLS),
    )


def _draw_three_panels(result: Tables, times: pd.Index, figure: Figure) -> None:
    panels = figure.subplots(3, sharex=True)
    for plot, ax in zip((plots.plot_demand, plots.plot_voltage, plots.plot_price), panels, strict=True):
        plot(result, ax, times).label_outer()
    figure.align_ylabels()
    handles, labels = panels[-1].get_legend_handles_labels()
    scale = 1 if result.summary["scenario"].get("buses", 1) <= plots.MOST_NAMED_BUSES else 3
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=9, markerscale=scale)


def _draw_community_price(result: Tables, figure: Figure) -> None:
    plots.plot_community_price(result, figure.subplots())
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
