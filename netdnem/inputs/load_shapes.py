"""An OpenDSS model's load shapes, which have no dates, laid over a run's intervals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from feeders.phases.circuit import Shape

SHAPES_START = pd.Timestamp("2001-01-01")  # a Monday, in a year of 8,760 hours
SHAPES_NOTE = "Load shapes have no dates: they start at midnight on 1 January, and repeat after their end."


def own_span(shapes: Mapping[str, Shape]) -> tuple[pd.Timedelta, pd.Timedelta]:
    """The finest step, and the longest duration."""
    step_hours = min(shape.step_hours for shape in shapes.values())
    hours = max(shape.step_hours * len(shape.values) for shape in shapes.values())
    return pd.Timedelta(seconds=max(round(3600 * step_hours), 1)), pd.Timedelta(seconds=max(round(3600 * hours), 1))


def shapes_over(shapes: Mapping[str, Shape], times: pd.DatetimeIndex, step: pd.Timedelta) -> pd.DataFrame:
    """Each shape's mean over each interval, by the local clock. As in OpenDSS, a point ends its step."""
    clock = times.tz_localize(None)
    starts_s = (clock - pd.Timestamp(clock[0].year, 1, 1)).total_seconds().to_numpy()
    columns = {}
    for name, (step_hours, values) in shapes.items():
        own_s = round(3600 * step_hours, 6)
        first, steps, total = (
            (starts_s / own_s) % len(values),
            step.total_seconds() / own_s,
            np.append(0, values.cumsum()),
        )
        laps, last = np.divmod(first + steps, len(values))
        to_first, to_last = (np.interp(place, np.arange(len(total)), total) for place in (first, last))
        columns[name] = (laps * total[-1] + to_last - to_first) / steps
    return pd.DataFrame(columns, times)
