"""What a study counts as acceptable voltage and loading."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any, suggestion
from netdnem.scenario.band import Band, check_volts
from netdnem.scenario.timeline import Timeline
from netdnem.studies.standards import STANDARDS

MEAN_MINUTES = 10

_RANGES = {
    "v_min_pu": (2.0, " and below 2, in per unit (95 % is 0.95)"),
    "v_max_pu": (2.0, " and below 2, in per unit (110 % is 1.1)"),
    "rise_pu": (1.0, " and below 1, in per unit (3 % is 0.03)"),
    "loading_percent": (np.inf, ""),
}


@dataclass(frozen=True)
class Criterion:
    """The limits by which a study assesses a feeder. Wherever one is asked for, a standard's name will do.

    Parameters
    ----------
    standard
        ``band``: a plain band. ``ansi``: ANSI C84.1 range A. ``en50160``: EN 50160, on each week's 10-minute means.
        A standard's limits depend on each bus's voltage level, and at low voltage they are in volts.
    v_min_pu, v_max_pu
        The plain band, at every bus. By default the scenario's own. A bare feeder has 0.95–1.05 pu, or its file's
        limits if it was loaded with ``file_limits``.
    v_min_volts, v_max_volts
        The plain band in volts, such as 207 and 253, at the buses of that voltage level.
    loading_percent
        The highest loading of a rated branch. None ignores ratings.
    rise_pu
        The most by which generation may raise a bus's voltage over what it would be with no generation at all.
    """

    standard: str = "band"
    _: KW_ONLY
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    v_min_volts: float | None = None
    v_max_volts: float | None = None
    loading_percent: float | None = 100.0
    rise_pu: float | None = None

    def __post_init__(self) -> None:
        standard = str(self.standard).lower().replace(" ", "")
        if standard not in (known := ["band", *STANDARDS]):
            raise InputError(f"There is no criterion '{self.standard}'.{suggestion(standard, known)}")
        object.__setattr__(self, "standard", standard)
        faults = [
            f"`{key}` must be a number above 0{words}, not {value!r}."
            for key, (top, words) in _RANGES.items()
            if (value := getattr(self, key)) is not None and not (isinstance(value, Real) and 0 < float(value) < top)
        ]
        if self.standard != "band" and (self.v_min_pu, self.v_max_pu) != (None, None):
            faults.append(f"'{self.standard}' has a band of its own. Use 'band' to set v_min_pu and v_max_pu.")
        if self.standard != "band" and (self.v_min_volts, self.v_max_volts) != (None, None):
            faults.append(f"'{self.standard}' has a band of its own. Use 'band' to set v_min_volts and v_max_volts.")
        raise_if_any(faults)
        check_volts(self.v_min_volts, self.v_max_volts)


class Weekly(NamedTuple):
    """By bus: the limits that a share of each week's `voltage_means` must keep, each by itself."""

    v_min_pu: Floats
    v_max_pu: Floats
    share: Floats


class Bounds(NamedTuple):
    """A criterion on one feeder. What is not limited is infinite."""

    words: str
    v_min_pu: Floats  # by bus
    v_max_pu: Floats
    loading_percent: float
    rise_pu: float
    weekly: Weekly | None  # where set, voltages are checked as `voltage_means`


def bounds_of(criterion: Criterion | str | None, band: Band) -> Bounds:
    """The criterion's limits at each place where a site's own ``band`` has any."""
    if not isinstance(criterion, Criterion):
        criterion = Criterion("band" if criterion is None else criterion)
    weekly = None
    if standard := STANDARDS.get(criterion.standard):
        levels, level = np.unique(band.vn_kv, return_inverse=True)
        low, high, weekly_low, weekly_high, share = np.array([standard.limits(kv) for kv in levels])[level].T
        band = band.with_limits(low, high)
        parts = [f"{standard.title}, {band.words('–', in_volts=True)}"]
        if (share < 1).any():
            usual = band.with_limits(weekly_low, weekly_high)
            weekly = Weekly(usual.v_min_pu, usual.v_max_pu, share)
            parts += _weekly_words(usual._replace(v_max_pu=np.minimum(usual.v_max_pu, band.v_max_pu)), share)
    else:
        band = band.with_limits(criterion.v_min_pu, criterion.v_max_pu)
        band = band.with_volts(criterion.v_min_volts, criterion.v_max_volts).checked()
        parts = [f"a plain band, {band.words('–')}"]
    if criterion.loading_percent:
        parts.append(f"loading up to {criterion.loading_percent:g} %")
    if criterion.rise_pu:
        parts.append(f"a rise from generation of up to {criterion.rise_pu:g} pu")
    loading_percent, rise_pu = criterion.loading_percent or np.inf, criterion.rise_pu or np.inf
    return Bounds("; ".join(parts), band.v_min_pu, band.v_max_pu, loading_percent, rise_pu, weekly)


def _weekly_words(band: Band, share: Floats) -> list[str]:
    parts, shares = [], np.unique(share[np.isfinite(band.v_max_pu)])
    for one in shares:
        own = band._replace(v_max_pu=np.where(share == one, band.v_max_pu, np.inf))
        where = f" at {own.groups()[0][2]}" if len(shares) > 1 and len(own.groups()) == 1 else ""
        parts.append(f"{100 * one:g} % of each week within {own.words('–', in_volts=True)}{where}")
    return parts


def mean_length(bounds: Bounds, timeline: Timeline) -> int:
    """How many intervals make one assessed mean: 1, unless the standard takes 10-minute means of finer data."""
    return max(round(MEAN_MINUTES / (timeline.hours * 60)), 1) if bounds.weekly else 1


def voltage_means(vm_pu: Floats, length: int) -> Floats:
    """Each interval's voltage replaced by the r.m.s. over its run of ``length`` intervals, counted from the first."""
    if length == 1:
        return vm_pu
    starts = np.arange(0, len(vm_pu), length)
    counts = np.diff(starts, append=len(vm_pu))
    return np.repeat(np.sqrt(np.add.reduceat(vm_pu**2, starts) / counts[:, np.newaxis]), counts, axis=0)


def weeks_of(timeline: Timeline) -> list[slice]:
    """Seven days at a time from the first interval. A shorter rest is assessed as the last seven days."""
    count, week = len(timeline.times), max(round(7 * 24 / timeline.hours), 1)
    return [slice(max(min(start, count - week), 0), min(start + week, count)) for start in range(0, count, week)]


def notes_on(bounds: Bounds, timeline: Timeline) -> list[str]:
    """Where the data cannot show what the standard asks."""
    if not bounds.weekly:
        return []
    notes, minutes = [], timeline.hours * 60
    if not np.isclose(mean_length(bounds, timeline) * minutes, MEAN_MINUTES):
        notes.append(f"EN 50160 assesses 10-minute means, which {minutes:g}-minute data only approximates.")
    if len(timeline.times) * timeline.hours < 7 * 24 - 1e-9:
        notes.append("EN 50160 assesses whole weeks, and the data cover less than one.")
    return notes
