"""Where a run's large tables go as blocks arrive: into memory, or straight to disk."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from netdnem.results.table_files import Format, TableWriter
from netdnem.running.tables import Columns

CELLS_PER_WRITE = 2**20  # for each table; a write costs much the same for few rows of a wide table as for many


class InMemory:
    def __init__(self, times: pd.DatetimeIndex) -> None:
        self.times = times
        self.whole: dict[str, Columns] = {}

    def add(self, rows: slice, tables: dict[str, Columns]) -> None:
        for name, (labels, values) in tables.items():
            if name not in self.whole:
                self.whole[name] = Columns(labels, np.empty((len(self.times), len(labels))))
            self.whole[name].values[rows] = values

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.DataFrame(values, self.times, labels, copy=False) for name, (labels, values) in self.whole.items()
        }


class OnDisk:
    """Holds only the rows that wait to be written. ``files`` closes the files if the run fails."""

    def __init__(self, times: pd.DatetimeIndex, folder: Path, file_format: Format, files: ExitStack) -> None:
        self.times, self.folder, self.file_format, self.files = times, folder, file_format, files
        self.writers: dict[str, TableWriter] = {}
        self.waiting: list[dict[str, Columns]] = []
        self.written = 0

    def add(self, rows: slice, tables: dict[str, Columns]) -> None:
        self.waiting.append(tables)
        widest = max(len(labels) for labels, _ in tables.values())
        if (rows.stop - self.written) * widest < CELLS_PER_WRITE and rows.stop < len(self.times):
            return
        times = self.times[self.written : rows.stop]
        for name, (labels, _) in tables.items():
            if name not in self.writers:
                self.writers[name] = self.files.enter_context(closing(TableWriter(self.folder, name, self.file_format)))
            values = np.concatenate([block[name].values for block in self.waiting])
            self.writers[name].write(pd.DataFrame(values, times, labels, copy=False))
        self.waiting, self.written = [], rows.stop

    def layouts(self) -> dict[str, dict[str, Any]]:
        """Finish the files."""
        self.files.close()
        return {name: writer.layout for name, writer in self.writers.items()}
