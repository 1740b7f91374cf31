"""Where a run's large tables go as blocks arrive: into memory, or straight to disk."""

from contextlib import ExitStack, closing
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np
import pandas as pd

from netdnem.results.table_files import CELLS_PER_WRITE, Format, TableWriter
from netdnem.running.tables import Columns


class InMemory:
    def __init__(self, times: pd.DatetimeIndex) -> None:
        self.times = times
        self.whole: dict[str, Columns] = {}

    def add(self, rows: slice, tables: dict[str, Columns]) -> None:
        for name, (labels, values) in tables.items():
            if name not in self.whole:
                self.whole[name] = Columns(labels, np.zeros((len(self.times), len(labels))))
            if values.size and (any(values.strides) or values.flat[0]):  # one 0 for all cells needs no memory
                self.whole[name].values[rows] = values

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.DataFrame(values, self.times, labels, copy=False) for name, (labels, values) in self.whole.items()
        }


class OnDisk:
    """Holds no more than a few blocks. ``files`` closes the files if the run fails.

    An open Parquet file keeps an index that grows with its rows, so those tables wait in scratch files and are written
    one at a time at the end.
    """

    def __init__(self, times: pd.DatetimeIndex, folder: Path, file_format: Format, files: ExitStack) -> None:
        self.times, self.folder, self.file_format, self.files = times, folder, file_format, files
        self.writers: dict[str, TableWriter] = {}
        self.waiting: dict[str, tuple[pd.Index, IO[bytes]]] = {}
        self.written = 0

    def add(self, rows: slice, tables: dict[str, Columns]) -> None:
        for name, (labels, values) in tables.items():
            if name not in self.writers:
                self.writers[name] = self.files.enter_context(closing(TableWriter(self.folder, name, self.file_format)))
                self.waiting[name] = labels, self.files.enter_context(self._scratch())
            self.waiting[name][1].write(np.ascontiguousarray(values, dtype=float).reshape(-1).data)
        widest = max(len(labels) for labels, _ in tables.values())
        if self.file_format == "csv" and (rows.stop - self.written) * widest >= CELLS_PER_WRITE["csv"]:
            for name in tables:
                self._write(name, rows.stop)
            self.written = rows.stop

    def _scratch(self) -> IO[bytes]:
        return BytesIO() if self.file_format == "csv" else TemporaryFile(dir=self.folder)

    def _write(self, name: str, stop: int) -> None:
        labels, scratch = self.waiting[name]
        length = max(CELLS_PER_WRITE[self.file_format] // max(len(labels), 1), 1)
        scratch.seek(0)
        for start in range(self.written, stop, length):
            times = self.times[start : min(start + length, stop)]
            values = np.frombuffer(scratch.read(8 * len(times) * len(labels))).reshape(len(times), len(labels))
            self.writers[name].write(pd.DataFrame(values, times, labels, copy=False))
        scratch.seek(0)

    def layouts(self) -> dict[str, dict[str, Any]]:
        """Finish the files."""
        layouts = {}
        for name, writer in self.writers.items():
            self._write(name, len(self.times))
            layouts[name] = writer.close()
            self.waiting[name][1].close()
        return layouts
