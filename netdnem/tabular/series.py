"""Reading one time series on its own."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd

from netdnem.tabular.alignment import find_horizon, fit
from netdnem.tabular.layouts import Wanted
from netdnem.tabular.options import SeriesFile, TimeSection
from netdnem.tabular.readings import read_readings
from netdnem.tabular.reporting import noting
from netdnem.tabular.units import QUANTITIES
from netdnem.tabular.validation import validated


def read_series(
    source: str | os.PathLike[str] | Mapping[str, object] | SeriesFile,
    quantity: Literal["power", "price"] = "power",
    *,
    columns: Sequence[str] = (),
    time: Mapping[str, object] | None = None,
    notes: list[str] | None = None,
) -> pd.DataFrame:
    """Read a time series from CSV, xlsx or Parquet: wide, long, or with a row a day.

    Parameters
    ----------
    source
        A path, or a mapping with ``file`` and the keys of a series in a scenario file, such as ``unit`` or ``gaps``.
    quantity
        Power is returned in kW, and prices per kWh.
    columns
        The columns to read, such as ``("buy", "sell")``. By default, all.
    time
        The keys of a scenario file's ``[time]`` section: ``timezone``, ``interval_minutes``, ``start``, ``end``.
    notes
        Receives a sentence for all that was skipped, filled or assumed. Without it, these are warnings.

    Returns
    -------
    pandas.DataFrame
        Time × name, without gaps. Rows are evenly spaced, and labelled by their interval's start.
    """
    source, settings = validated(SeriesFile, source), validated(TimeSection, time or {})
    wanted = Wanted(QUANTITIES[quantity], role=columns[0] if len(columns) == 1 else "", columns=columns)
    with noting(notes) as notes:
        readings = read_readings(source, wanted, settings.zone, notes)
        return fit(readings, find_horizon([readings], [], settings), notes)
