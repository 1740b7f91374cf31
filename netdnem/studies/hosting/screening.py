"""Capacity over all intervals: search the likeliest few, then check every one and search those that object."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.studies.hosting.limits import Judge, judges_of
from netdnem.studies.hosting.loading import Addition, BaseCase, Candidates
from netdnem.studies.hosting.search import CEILING, DIVERGED, last_safe

SCREENED = 48  # intervals, or the windows that hold about as many
OBJECTORS = 16  # searched at a time, for one candidate


class Capacities(NamedTuple):
    """By candidate: its last safe size, and what stops it. At the ceiling the names are blank and the interval -1."""

    kw: Floats
    criterion: np.ndarray
    element: np.ndarray
    interval: Ints


class Study:
    """One direction, generation or load, on one tree."""

    def __init__(self, base: BaseCase, addition: Addition, ceiling_kw: float) -> None:
        self.addition, self.ceiling_kw = addition, ceiling_kw
        self.judges = judges_of(base, rise=addition.generates)
        self.likeliest = [_likeliest(judge, addition) for judge in self.judges]
        self.cells = base.loads.p_kw.size + 8 * len(self.likeliest[0]) * len(base.grid.columns)  # solved a candidate

    def capacities(self, candidates: Candidates) -> Capacities:
        count = len(candidates.bus)
        blank = np.full(count, "", object)
        best = Capacities(np.full(count, float(self.ceiling_kw)), blank, blank.copy(), np.full(count, -1))
        for judge, windows in zip(self.judges, self.likeliest, strict=True):
            self._lower(best, judge, candidates, np.repeat(np.arange(count), len(windows)), np.tile(windows, count))
        checks = [
            (judge, batch)
            for judge, searched in zip(self.judges, self.likeliest, strict=True)
            if len(searched) < len(judge.starts)
            for batch in sorted(judge.batches(), key=lambda batch: not np.isin(batch, searched).any())
        ]
        # A size is final once every window has passed at that very size.
        passed_kw = np.zeros((len(checks), count))
        while ((passed_kw != best.kw) & (best.kw > 0)).any():
            for (judge, batch), passed in zip(checks, passed_kw, strict=True):
                due = np.flatnonzero((passed != best.kw) & (best.kw > 0))
                self._check(best, judge, candidates, due, batch)
                passed[:] = best.kw
        return best

    def _check(self, best: Capacities, judge: Judge, candidates: Candidates, due: Ints, windows: Ints) -> None:
        """Lower each of the candidates that are due until all the windows pass."""
        if not len(due):
            return
        allowed = judge.allowed(judge.before(windows))
        for candidate in due:
            while (kw := best.kw[candidate]) > 0:
                rows = np.full(len(windows), candidate)
                values = judge.after(windows, self.addition, candidates.at(rows), best.kw[rows])
                if (values <= allowed).all():
                    break
                excess = np.nan_to_num((values - allowed).max(axis=1), nan=np.inf)
                worst = np.argsort(-excess, kind="stable")[: min(OBJECTORS, np.count_nonzero(excess > 0))]
                self._lower(best, judge, candidates, rows[worst], windows[worst])
                if best.kw[candidate] == kw:  # the same limit, but for the power flow's own error
                    break

    def _lower(self, best: Capacities, judge: Judge, candidates: Candidates, rows: Ints, windows: Ints) -> None:
        """Search pairs of a candidate and a window, and keep each candidate's least."""
        for first in range(0, len(rows), judge.batch):
            row, window = rows[first : first + judge.batch], windows[first : first + judge.batch]
            found = last_safe(judge, self.addition, candidates.at(row), window, best.kw[row])
            order = np.lexsort((window, found.kw, row))
            least = order[np.diff(row[order], prepend=-1) != 0]
            least = least[(found.limit[least] != CEILING) & (found.kw[least] < best.kw[row[least]])]
            lowered, limit = row[least], found.limit[least]
            best.kw[lowered], best.interval[lowered] = found.kw[least], judge.starts[window[least]]
            best.criterion[lowered] = np.where(limit == DIVERGED, "convergence", judge.criteria[limit])
            best.element[lowered] = np.where(limit == DIVERGED, "", judge.elements[limit])


def _likeliest(judge: Judge, addition: Addition) -> Ints:
    """The windows that would give out first if the addition were spread evenly. A poor choice costs only time."""
    wanted, sites = max(SCREENED // int(judge.lengths[0]), 2), np.flatnonzero(judge.base.grid.connectable)
    if len(judge.starts) <= wanted:
        return np.arange(len(judge.starts))
    evenly = Candidates(sites[np.newaxis], np.full((1, len(sites)), 1 / len(sites)))
    probe_kw = max(0.1 * np.abs(judge.base.loads.p_kw.sum(axis=1)).max(), 1.0)
    most_used, window_of = np.zeros(len(judge.bound)), np.zeros(len(judge.bound), int)
    used_by_window = np.empty(len(judge.starts))
    for windows in judge.batches():
        before, rows = judge.before(windows), np.zeros(len(windows), int)
        after = judge.after(windows, addition, evenly.at(rows), np.full(len(windows), probe_kw))
        used = np.nan_to_num((after - before) / (judge.allowed(before) - before), nan=np.inf)
        used_by_window[windows], here = used.max(axis=1), used.max(axis=0)
        window_of = np.where(here > most_used, windows[used.argmax(axis=0)], window_of)
        most_used = np.maximum(most_used, here)
    # Each limit's own worst window, the tightest limits first; then the worst windows of all.
    by_limit = list(dict.fromkeys(window_of[np.argsort(-most_used, kind="stable")]))[: wanted * 3 // 4]
    overall = np.argsort(-used_by_window, kind="stable")[:wanted]
    return np.sort(list(dict.fromkeys([*by_limit, *overall]))[:wanted])
