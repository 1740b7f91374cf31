"""A few intervals of a run's large tables, at a cost in memory that does not grow with the horizon."""

from collections.abc import Iterable

import pandas as pd

from netdnem.results.result import Result, Tables, rows_at

_SMALL_TABLES = ("intervals", "bills", "buses", "branches")


def excerpt(result: Tables, names: Iterable[str], times: pd.Index) -> Result:
    """The run with those of the named tables that it has cut down to ``times``, so that each is read only once."""
    small = {name: result.tables[name] for name in _SMALL_TABLES if name in result.tables}
    large = {name: rows_at(result, name, times) for name in names if name in result.tables}
    return Result(small | large, result.summary)
