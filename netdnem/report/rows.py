"""A few intervals of a run's large tables, at a cost in memory that does not grow with the horizon."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from netdnem.results.result import Result, Tables
from netdnem.results.saved import SavedTables
from netdnem.results.table_files import read_table_file

_SMALL_TABLES = ("intervals", "bills", "buses", "branches")


def rows_at(result: Tables, name: str, times: pd.Index) -> pd.DataFrame:
    """Of a table of numbers. ``times`` are in rising order, each once."""
    tables = result.tables
    if not isinstance(tables, SavedTables) or name in tables.read:
        return tables[name].loc[times]
    layout = tables.layouts[name]
    if not layout["file"].endswith(".csv"):
        return result._at(name, times)
    with TemporaryDirectory() as scratch:
        rows = result.intervals.index.get_indexer(times)
        _copy_lines(tables.folder / layout["file"], Path(scratch, Path(layout["file"]).name), rows)
        return read_table_file(Path(scratch), layout).loc[times]


def excerpt(result: Tables, names: Iterable[str], times: pd.Index) -> Result:
    """The run with those of the named tables that it has cut down to ``times``, so that each is read only once."""
    small = {name: result.tables[name] for name in _SMALL_TABLES if name in result.tables}
    large = {name: rows_at(result, name, times) for name in names if name in result.tables}
    return Result(small | large, result.summary)


def _copy_lines(source: Path, target: Path, rows: np.ndarray) -> None:
    """Passing over a line is many times quicker than parsing it."""
    with source.open("rb", buffering=2**20) as lines, target.open("wb") as kept:
        quotes = 0
        for line in lines:  # a quoted name in the header may hold a line break
            kept.write(line)
            quotes += line.count(b'"')
            if quotes % 2 == 0:
                break
        for skipped in (np.diff(rows, prepend=-1) - 1).tolist():
            kept.writelines(islice(lines, skipped, skipped + 1))
