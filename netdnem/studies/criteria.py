"""What a study counts as acceptable voltage and loading."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any, suggestion
from netdnem.timeline import Timeline

MEAN_MINUTES = 10
WEEKLY_SHARE = 0.95


class _Standard(NamedTuple):
    title: str
    band_pu: tuple[float, float] | None  # None: the scenario's own
    weekly_min_pu: float | None = None


_STANDARDS = {
    "band": _Standard("a plain band", None),
    "ansi": _Standard("ANSI C84.1 range A", (0.95, 1.05)),
    "en50160": _Standard("EN 50160", (0.85, 1.10), weekly_min_pu=0.90),
}
_RANGES = {
    "v_min_pu": (2.0, " and below 2, in per unit (95 % is 0.95)"),
    "v_max_pu": (2.0, " and below 2, in per unit (110 % is 1.1)"),
    "rise_pu": (1.0, " and below 1, in per unit (3 % is 0.03)"),
    "loading_percent": (np.inf, ""),
}


@dataclass(frozen=True)
class Criterion:
    """The limits by which a study judges a feeder. Wherever one is asked for, a standard's name will do.

    Parameters
    ----------
    standard
        ``band``: a plain band. ``ansi``: ANSI C84.1 range A, 0.95–1.05 pu. ``en50160``: of each week's 10-minute means,
        95 % within ±10 % and all within +10/−15 %.
    v_min_pu, v_max_pu
        The plain band. By default the scenario's own, or 0.95–1.05 pu for a bare feeder.
    loading_percent
        The highest loading of a rated branch. None ignores ratings.
    rise_pu
        The most by which generation may raise a bus's voltage over what it would be with no generation at all.
    """

    standard: str = "band"
    _: KW_ONLY
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    loading_percent: float | None = 100.0
    rise_pu: float | None = None

    def __post_init__(self) -> None:
        standard = str(self.standard).lower().replace(" ", "")
        if standard not in _STANDARDS:
            raise InputError(f"There is no criterion '{self.standard}'.{suggestion(standard, _STANDARDS)}")
        object.__setattr__(self, "standard", standard)
        faults = [
            f"`{key}` must be a number above 0{words}, not {value!r}."
            for key, (top, words) in _RANGES.items()
            if (value := getattr(self, key)) is not None and not (isinstance(value, Real) and 0 < float(value) < top)
        ]
        if self.standard != "band" and (self.v_min_pu, self.v_max_pu) != (None, None):
            faults.append(f"'{self.standard}' has a band of its own. Use 'band' to set v_min_pu and v_max_pu.")
        raise_if_any(faults)


class Bounds(NamedTuple):
    """A criterion on one feeder. What is not limited is infinite."""

    words: str
    v_min_pu: Floats  # by bus
    v_max_pu: Floats
    loading_percent: float
    rise_pu: float
    weekly_min_pu: float | None  # where set, voltages are judged by `judged_means`, and 95 % a week must reach this


def bounds_of(criterion: Criterion | str | None, v_min_pu: Floats, v_max_pu: Floats) -> Bounds:
    """From a site's own band by bus, which is infinite at the buses that are exempt."""
    if not isinstance(criterion, Criterion):
        criterion = Criterion("band" if criterion is None else criterion)
    standard, limited = _STANDARDS[criterion.standard], np.isfinite(v_max_pu)
    own = (v_min_pu[limited].max(initial=0.0), v_max_pu[limited].min(initial=2.0))
    low, high = standard.band_pu or (criterion.v_min_pu or own[0], criterion.v_max_pu or own[1])
    if low >= high:
        raise InputError(f"v_min_pu ({low:g}) must be below v_max_pu ({high:g}).")
    parts = [f"{standard.title}, {low:g}–{high:g} pu"]
    if standard.weekly_min_pu:
        parts.append(f"{WEEKLY_SHARE:.0%} of each week at {standard.weekly_min_pu:g} pu or above")
    if criterion.loading_percent:
        parts.append(f"loading up to {criterion.loading_percent:g} %")
    if criterion.rise_pu:
        parts.append(f"a rise from generation of up to {criterion.rise_pu:g} pu")
    return Bounds(
        "; ".join(parts),
        np.where(limited, low, -np.inf),
        np.where(limited, high, np.inf),
        criterion.loading_percent or np.inf,
        criterion.rise_pu or np.inf,
        standard.weekly_min_pu,
    )


def mean_length(bounds: Bounds, timeline: Timeline) -> int:
    """How many intervals make one judged mean: 1, unless the standard takes 10-minute means of finer data."""
    return max(round(MEAN_MINUTES / (timeline.hours * 60)), 1) if bounds.weekly_min_pu else 1


def judged_means(vm_pu: Floats, length: int) -> Floats:
    """Each interval's voltage replaced by the r.m.s. over its run of ``length`` intervals, counted from the first."""
    if length == 1:
        return vm_pu
    starts = np.arange(0, len(vm_pu), length)
    counts = np.diff(starts, append=len(vm_pu))
    return np.repeat(np.sqrt(np.add.reduceat(vm_pu**2, starts) / counts[:, np.newaxis]), counts, axis=0)


def weeks_of(timeline: Timeline) -> list[slice]:
    """Seven days at a time from the first interval. A shorter rest is judged as the last seven days."""
    count, week = len(timeline.times), max(round(7 * 24 / timeline.hours), 1)
    return [slice(max(min(start, count - week), 0), min(start + week, count)) for start in range(0, count, week)]


def notes_on(bounds: Bounds, timeline: Timeline) -> list[str]:
    """Where the data cannot show what the standard asks."""
    if not bounds.weekly_min_pu:
        return []
    notes, minutes = [], timeline.hours * 60
    if not np.isclose(mean_length(bounds, timeline) * minutes, MEAN_MINUTES):
        notes.append(f"EN 50160 judges 10-minute means, which {minutes:g}-minute data only approximates.")
    if len(timeline.times) * timeline.hours < 7 * 24 - 1e-9:
        notes.append("EN 50160 judges whole weeks, and the data cover less than one.")
    return notes
