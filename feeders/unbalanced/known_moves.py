"""How a model's controls moved under its own loads, before those became members.

A member's power is fixed at what its load draws once the controls rest. On the way there the load draws a little more
or less, and a cascade of regulators can end a tap apart. Both ends are at rest, but only this one is the model's.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from feeders.controls.discrete import Controls

SAME = 1e-5  # in kW, kvar, per unit and hours


def marks_of(controls: Controls, total_kw: Floats, total_kvar: Floats, v_slack_pu: Floats, hour: Floats) -> Floats:
    """A row by which each interval is recognised. The hour counts only where a control reads it."""
    has_clock = any(one.mode == "time" for one in controls.capacitors)
    return np.column_stack([total_kw, total_kvar, v_slack_pu, hour * has_clock])


class KnownMoves(NamedTuple):
    """A row for each interval in which something moved, by rising kW."""

    marks: Floats  # as `marks_of` gives them
    start: Floats
    state: Floats

    @classmethod
    def of(cls, marks: Floats, first: Floats, state: Floats) -> Self:
        """From the states of successive intervals, and that before the first."""
        start = np.vstack([first, state[:-1]])
        moved = np.flatnonzero((start != state).any(axis=1))
        moved = moved[marks[moved, 0].argsort(kind="stable")]
        return cls(marks[moved], start[moved], state[moved])

    def settled(
        self, settle: Callable[[slice, Floats], tuple[Floats, Bools]], marks: Floats, start: Floats, in_sequence: bool
    ) -> tuple[Floats, Bools]:
        """What ``settle`` gives for some intervals and their start, if each known move is made before it is asked."""
        first, last = (self.marks[:, 0].searchsorted(marks[:, 0] + margin) for margin in (-SAME, SAME))
        likely = np.flatnonzero(last > first).tolist()
        if not in_sequence:
            start = np.array(np.broadcast_to(start, (len(marks), self.state.shape[1])))
            for t in likely:
                start[t] = self._after(np.arange(first[t], last[t]), marks[t], start[t])
            return settle(slice(None), start)
        parts, start, breaks = [], np.ravel(start), sorted({0, *likely, len(marks)})
        for t, end in pairwise(breaks):
            parts.append(settle(slice(t, end), self._after(np.arange(first[t], last[t]), marks[t], start)))
            start = parts[-1][0][-1]
        return np.vstack([state for state, _ in parts]), np.concatenate([hunting for _, hunting in parts])

    def _after(self, rows: Ints, mark: Floats, start: Floats) -> Floats:
        differences = np.hstack([self.marks[rows] - mark, self.start[rows] - start])
        matching = rows[(np.abs(differences) < SAME).all(axis=1)]
        return self.state[matching[0]] if len(matching) else start
