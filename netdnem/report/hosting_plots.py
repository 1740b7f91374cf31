"""Pictures of hosting capacity by mechanism. Each function draws on the axes that it is given, and returns them."""

from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from netdnem.report.plots import GREY, _draw_level, _finish
from netdnem.results.result import Tables

# Okabe and Ito's colours. Markers and dashes tell the mechanisms apart in greyscale, and where their curves coincide.
_STYLES = {
    "passive": ("#000000", "v", ":"),
    "standalone": ("#E69F00", "^", "--"),
    "dnem": ("#56B4E9", "s", "-"),
    "fixed-limits": ("#009E73", "D", "-"),
    "envelopes": ("#CC79A7", "P", "--"),
    "network": ("#0072B2", "o", "-"),
}
_PV = "PV (kW of peak output)"


def plot_hosted_pv(result: Tables, ax: Axes) -> Axes:
    """A bar for each mechanism's capacity, with what stops it."""
    table = result.by_mechanism
    bars = ax.barh(table.index, table["pv_kw"], 0.65, color=[_STYLES[name][0] for name in table.index])
    labels = [
        f"{'at least ' * row.ceiling_reached}{row.pv_kw:,.0f} kW, {row.pv_multiple:.2f} × today\n{row.stopped_by}"
        for row in table.itertuples()
    ]
    ax.bar_label(bars, labels, padding=4, size=8, color=GREY, parse_math=False)
    ax.set(xlabel=f"Hosted {_PV}", xlim=(0, 1.5 * table["pv_kw"].max() or 1), ylim=(len(table) - 0.5, -0.5))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plot_welfare(result: Tables, ax: Axes) -> Axes:
    """Welfare over PV. Beyond its marker, a mechanism exceeds a budget, and its curve is faint."""
    return _draw_curves(result, ax, "welfare", "Welfare (currency)")


def plot_curtailment(result: Tables, ax: Axes) -> Axes:
    """The share of the available energy that is curtailed, over PV, against its budget."""
    _draw_budget(result, ax, "curtailment_percent")
    return _draw_curves(result, ax, "curtailed_percent", "Curtailed (% of available energy)")


def plot_violations(result: Tables, ax: Axes) -> Axes:
    """The hours in which PV breaks a limit in AC, over PV, against their budget."""
    _draw_budget(result, ax, "violation_hours")
    return _draw_curves(result, ax, "violation_hours", "Limits broken by PV (hours)")


def _draw_budget(result: Tables, ax: Axes, key: str) -> None:
    settings = result.summary.get("by_mechanism", result.summary)  # nested, where other studies share the result
    if settings[key]:
        _draw_level(ax, settings[key], "budget")


def _draw_curves(result: Tables, ax: Axes, column: str, quantity: str) -> Axes:
    for name, curve in result.curves.groupby("mechanism", sort=False):
        colour, marker, dashes = _STYLES[name]
        hosted = curve[curve["pv_kw"] <= result.by_mechanism.loc[name, "pv_kw"]]
        ax.plot(curve["pv_kw"], curve[column], dashes, color=colour, alpha=0.45, linewidth=1)
        ax.plot(hosted["pv_kw"], hosted[column], dashes, color=colour, marker=marker, markevery=[-1], label=name)
    ax.set_xlabel(_PV)
    _finish(ax, quantity)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    return ax
