"""What all pictures share: colours, labels, and the checks of their arguments."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Normalize
from matplotlib.ticker import Formatter

from feeders.errors import InputError, suggestion
from netdnem.results.result import Tables

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers do the same in greyscale.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GREY, LIGHT_GREY = "#555555", "#BBBBBB"

PRICE = "Price (currency/kWh)"
MOST_NAMES = 30  # on one axis
MOST_VECTORS = 300  # beyond, marks are drawn as pixels, which bounds a page's size
_LONGEST_NAME = 16


def check_kind(result: object, *kinds: str) -> str:
    kind = result.summary["kind"] if isinstance(result, Tables) else None
    if kind not in kinds:
        given = f"one of kind '{kind}'" if kind else type(result).__name__
        raise InputError(f"This picture needs a result of kind {' or '.join(map(repr, kinds))}, not {given}.")
    return str(kind)


def check_table(result: Tables, name: str, needs: str) -> None:
    if name not in result.tables:
        raise InputError(f"This picture needs {needs}, and the result has none.")


def check_choice(keyword: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"`{keyword}` cannot be {value!r} here.{suggestion(value, known)}")


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def finish(ax: Axes, xlabel: str, ylabel: str, grid: Any = "y") -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.grid(axis=grid, color="#E8E8E8")
    ax.spines[["top", "right"]].set_visible(False)
    (ax.xaxis if grid == "x" else ax.yaxis).set_major_formatter(PlainNumbers())
    return ax


class PlainNumbers(Formatter):
    """With like decimals, and no offset or power of ten beside the axis, where it is easily missed."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: Any) -> list[str]:
        decimals = max((len(f"{value:.10f}".rstrip("0").partition(".")[2]) for value in values), default=0)
        return [f"{value:z,.{decimals}f}".replace("-", "−") for value in values]


def scale(low: float, high: float) -> Normalize:
    """Widened where the values are all but equal, so that rounding does not pass for a pattern."""
    low, high = np.nan_to_num([low, high])
    margin = 0.0 if high - low > 1e-4 * abs(high) + 1e-9 else max(0.1 * abs(high), 0.01)
    return Normalize(low - margin, high + margin)


def legend(ax: Axes, title: str = "", columns: int = 3, marker_scale: float = 1) -> None:
    """Above the axes, where it hides nothing."""
    handles, labels = ax.get_legend_handles_labels()
    box = ax.legend(
        handles,
        labels,
        title=title or None,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        markerscale=marker_scale,
        alignment="left",
        fontsize="small",
        borderaxespad=0.2,
        borderpad=0.2,
        columnspacing=1.0,
        handlelength=1.7,
        handletextpad=0.5,
    )
    for text in box.get_texts():
        text.set_parse_math(False)


def colour_bar(ax: Axes, colours: ScalarMappable, label: str, below: bool, above: bool) -> Colorbar:
    """An end is pointed if some values lie beyond it."""
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    bar = ax.figure.colorbar(colours, ax=ax, label=label, extend=extend, fraction=0.05, pad=0.03, format=PlainNumbers())
    bar.ax.spines["outline"].set_visible(False)
    return bar


def draw_level(ax: Axes, level: float, name: str) -> None:
    ax.axhline(level, color=GREY, linestyle="--", linewidth=0.8, zorder=1)
    place = ax.get_yaxis_transform()
    ax.annotate(name, (1, level), (3, 0), place, "offset points", va="center", color=GREY, size="small")


def draw_band(ax: Axes, limits: dict[str, Any]) -> None:
    """Where limits differ by bus, each is named by where it applies. Of many, the outermost and innermost are drawn."""
    for side in ("v_min_pu", "v_max_pu"):
        places: dict[float, list[str]] = {}
        for band in limits.get("bands", [limits]):
            places.setdefault(round(band[side], 3), []).append(band.get("at", ""))
        exact = {round(band[side], 3): band[side] for band in limits.get("bands", [limits])}
        for level in places if len(places) <= 3 else (min(places), max(places)):
            where = shortened(", ".join(places[level]))
            draw_level(ax, exact[level], "limit" if len(places) == 1 else f"limit, {where}")


def name_places(ax: Axes, names: Sequence[str]) -> None:
    """Along the x axis, at 0, 1, 2 and so on. Of many, a few are named."""
    places = np.unique(np.linspace(0, len(names) - 1, len(names) if len(names) <= MOST_NAMES else 8).round())
    shown = [shortened(names[int(place)]) for place in places]
    crowded = len(shown) * (max(map(len, shown)) + 1) > 56
    ax.set_xticks(places, shown, rotation=90 if crowded else 0, size="small", parse_math=False)


def shortened(name: object, longest: int = _LONGEST_NAME) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= longest else f"{text[: longest // 2 - 1]}…{text[-(longest // 2) :]}"
