"""A criterion as a row of limits, each of the form ``value ≤ bound``, checked over windows of intervals."""

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.pricing.grid import VIOLATION_PU, Grid, Loads
from netdnem.studies.criteria import mean_length, voltage_means, weeks_of
from netdnem.studies.hosting.loading import Addition, BaseCase, Candidates, loads_with
from netdnem.studies.operation import at_rest, is_regulated, shed_kw

CELLS_PER_BATCH = 65_536  # of rows × buses, so that the working arrays stay in the processor's cache
ROWS_WITH_INVERTERS = 32
UNLIMITED = 1e6  # a finite bound keeps differences of margins finite
ROUNDING = VIOLATION_PU  # loading is checked as a fraction, so that one figure serves

# By criterion: what turns a checked value into the user's unit, and that unit.
UNITS = {
    "v_max": (1.0, "pu"),
    "v_min": (-1.0, "pu"),
    "v_min_weekly": (-1.0, "pu"),
    "loading": (100.0, "%"),
    "rise": (1.0, "pu"),
}


class LimitCheck:
    """The limits that hold at all times. A window is one interval, or those that make one of a standard's means."""

    def __init__(self, base: BaseCase, *, rise: bool, addition: Addition | None = None) -> None:
        self.base, self.rise = base, rise and base.no_generation_vm_pu is not None
        self.is_regulated = is_regulated(base.grid.site)
        adds_inverters = addition is not None and addition.inverter is not None
        self.limits_curtailment = (
            addition is not None and addition.generates and (adds_inverters or bool(base.grid.site.inverters.units))
        )
        self.curtailment_share = addition.curtailment_share if addition else 0.0
        self.mean_length = mean_length(base.bounds, base.timeline) if base.timeline else 1
        self.starts, self.lengths = self._windows()
        parts = self._limits()
        self.criteria = np.repeat(np.array(list(parts), object), [len(names) for names, _ in parts.values()])
        self.elements = np.concatenate([np.asarray(names, object) for names, _ in parts.values()])
        bounds = [np.broadcast_to(bound, len(names)) for names, bound in parts.values()]
        self.bound = np.minimum(np.concatenate(bounds), UNLIMITED)
        # The power flow solves 32 rows at a time.
        self.batch = max(max(CELLS_PER_BATCH // len(base.grid.columns) // 32, 1) * 32 // int(self.lengths[0]), 1)
        if adds_inverters:  # each row may bring units of its own, which all rows carry
            self.batch = min(self.batch, ROWS_WITH_INVERTERS)

    def _windows(self) -> tuple[Ints, Ints]:
        count = len(self.base.demand_kw)
        starts = np.arange(0, count, self.mean_length)
        return starts, np.diff(starts, append=count)

    def _limits(self) -> dict[str, tuple[np.ndarray, Floats | float]]:
        grid, bounds = self.base.grid, self.base.bounds
        buses = grid.buses.to_numpy(object)
        return {
            "v_max": (buses, bounds.v_max_pu),
            "v_min": (buses, -bounds.v_min_pu),
            "loading": (grid.rated_branches, bounds.loading_percent / 100),
            "rise": (buses if self.rise else buses[:0], bounds.rise_pu),
            "curtailment": (np.array([""] if self.limits_curtailment else [], object), 0.0),
        }

    def _values(self, grid: Grid, loads: Loads, intervals: Ints, lengths: Ints) -> Floats:
        state = grid.ac(loads)
        vm_pu, peaks = state.vm_pu, [state.loading_percent * 0.01]
        if self.rise and self.base.no_generation_vm_pu is not None:
            # Where the feeder collapses without its generation, there is no rise to check.
            peaks.append(np.nan_to_num(vm_pu - self.base.no_generation_vm_pu[intervals]))
        if self.limits_curtailment:
            peaks.append(shed_kw(loads, state).sum(axis=1, keepdims=True))
        if len(intervals) > len(lengths):
            firsts = np.cumsum(lengths) - lengths
            vm_pu = np.sqrt(np.add.reduceat(vm_pu**2, firsts) / lengths[:, np.newaxis])
            peaks = [np.maximum.reduceat(part, firsts) for part in peaks]
        return np.concatenate([vm_pu, -vm_pu, *peaks], axis=1)

    def _intervals(self, windows: Ints) -> tuple[Ints, Ints]:
        """The windows' intervals end to end, and for each the place of its window."""
        lengths = self.lengths[windows]
        place = np.repeat(np.arange(len(windows)), lengths)
        return (self.starts[windows] - np.cumsum(lengths) + lengths)[place] + np.arange(len(place)), place

    def batches(self) -> list[Ints]:
        return np.split(np.arange(len(self.starts)), np.arange(self.batch, len(self.starts), self.batch))

    def before(self, windows: Ints) -> Floats:
        """Windows × limits, in the base case. NaN where the power flow has no solution."""
        intervals, _ = self._intervals(windows)
        return self._values(self.base.grid, self.base.loads.at(intervals), intervals, self.lengths[windows])

    def after(
        self, windows: Ints, addition: Addition, candidates: Candidates, kw: Floats, state: Floats | None = None
    ) -> Floats:
        """As `before`, with a candidate and a size for each window.

        The controls are held in ``state``. Without one, they answer the whole addition at once.
        """
        intervals, place = self._intervals(windows)
        grid, loads = loads_with(self.base, addition, intervals, candidates.at(place), kw[place])
        if state is None:
            loads, _ = at_rest(grid, loads)
        else:
            loads = loads._replace(state=state[place, intervals - self.starts[windows][place]])
        values = self._values(grid, loads, intervals, self.lengths[windows])
        if self.limits_curtailment:
            values[:, -1] -= self.curtailment_share * kw
        return values

    def base_state(self, windows: Ints) -> Floats:
        """Windows × their intervals × the controls' state. A short window is filled up with any state."""
        intervals = self.starts[windows, np.newaxis] + np.arange(self.lengths[0])
        return self.base.loads.state.take(intervals, axis=0, mode="clip")

    def settled(self, windows: Ints, addition: Addition, candidates: Candidates, kw: Floats, state: Floats) -> Floats:
        """Where the controls come to rest from ``state``, which is laid out as `base_state`."""
        intervals, place = self._intervals(windows)
        grid, loads = loads_with(self.base, addition, intervals, candidates.at(place), kw[place])
        at, state = (place, intervals - self.starts[windows][place]), state.copy()
        state[at] = grid.settle(loads, state[at], in_sequence=False).state
        return state

    def allowed(self, before: Floats) -> Floats:
        """A limit that the base case already breaks may get no worse."""
        return np.maximum(self.bound, before + ROUNDING)


class WeeklyLimitCheck(LimitCheck):
    """The voltages that each bus must keep in most of a week's means. A window is a week."""

    def _windows(self) -> tuple[Ints, Ints]:
        weeks = weeks_of(self.base.timeline) if self.base.timeline else [slice(0, 1)]
        return np.array([week.start for week in weeks]), np.array([week.stop - week.start for week in weeks])

    def _limits(self) -> dict[str, tuple[np.ndarray, Floats | float]]:
        weekly, buses = self.base.bounds.weekly, self.base.grid.buses.to_numpy(object)
        assert weekly is not None
        self.share, self.capped = weekly.share, np.isfinite(weekly.v_max_pu)
        return {"v_min_weekly": (buses, -weekly.v_min_pu), "v_max": (buses[self.capped], weekly.v_max_pu[self.capped])}

    def _values(self, grid: Grid, loads: Loads, intervals: Ints, lengths: Ints) -> Floats:
        weeks = grid.ac(loads).vm_pu.reshape(len(lengths), lengths[0], -1)
        means = np.stack([voltage_means(week, self.mean_length)[:: self.mean_length] for week in weeks])
        excused, buses = ((1 - self.share) * means.shape[1] + 1e-9).astype(int), np.arange(means.shape[2])
        ranks = excused, means.shape[1] - 1 - excused
        ranked = np.partition(means, np.unique(ranks), axis=1)
        low, high = (np.where(np.isnan(means).any(axis=1), np.nan, ranked[:, rank, buses]) for rank in ranks)
        return np.concatenate([-low, high[:, self.capped]], axis=1)


def limit_checks_of(base: BaseCase, addition: Addition | None = None) -> list[LimitCheck]:
    always = LimitCheck(base, rise=addition is None or addition.generates, addition=addition)
    return [always, WeeklyLimitCheck(base, rise=False)] if base.bounds.weekly else [always]
