"""Tables and a summary, as a folder: the form in which every kind of result is saved."""

import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feeders.errors import InputError
from netdnem.results.folder import PathLike, finish_commit
from netdnem.results.table_files import Format, TableWriter, read_table_file
from netdnem.version import __version__

FORMAT_VERSION = 1
SUMMARY = "summary.json"


class SavedTables(Mapping[str, pd.DataFrame]):
    """A folder's tables, each read when it is first asked for."""

    def __init__(self, folder: Path, layouts: dict[str, dict[str, Any]]) -> None:
        self.folder, self.layouts = folder.absolute(), layouts
        self.stamps = {name: self._stamp(name) for name in layouts}
        self.read: dict[str, pd.DataFrame] = {}

    def _stamp(self, name: str) -> tuple[int, int]:
        path = self.folder / self.layouts[name]["file"]
        if not path.is_file():
            raise InputError(f"The saved table '{path}' is missing.")
        return path.stat().st_size, path.stat().st_mtime_ns

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.read:
            if self._stamp(name) != self.stamps[name]:
                raise InputError(
                    f"The results in '{self.folder}' were replaced after they were opened. Load them again."
                )
            self.read[name] = read_table_file(self.folder, self.layouts[name])
        return self.read[name]

    def rows(self, name: str, rows: np.ndarray) -> pd.DataFrame:
        """Some rows of a table that may be too large to hold."""
        if name in self.read:
            return self.read[name].iloc[rows]
        rising, place = np.unique(rows, return_inverse=True)
        return read_table_file(self.folder, self.layouts[name], rising).iloc[place]

    def __contains__(self, name: object) -> bool:
        return name in self.layouts

    def __iter__(self) -> Iterator[str]:
        return iter(self.layouts)

    def __len__(self) -> int:
        return len(self.layouts)


def write_tables(folder: Path, tables: Mapping[str, pd.DataFrame], file_format: Format) -> dict[str, dict[str, Any]]:
    """Write each table to its own file, and return their layouts."""
    layouts = {}
    for name, table in tables.items():
        with closing(TableWriter(folder, name, file_format)) as writer:
            writer.write(table)
        layouts[name] = writer.layout
    return layouts


def stamped(kind: str, summary: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "netdnem_version": __version__, "kind": kind} | dict(summary)


def write_summary(folder: Path, summary: Mapping[str, Any], layouts: Mapping[str, Any]) -> None:
    text = json.dumps({**summary, "tables": layouts}, indent=1, ensure_ascii=False, allow_nan=False)
    (folder / SUMMARY).write_text(text + "\n", encoding="utf-8")


def open_folder(source: PathLike) -> tuple[SavedTables, dict[str, Any]]:
    folder = Path(source)
    finish_commit(folder)
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        version = int(summary["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"'{folder}' holds no netdnem result: there is no readable {SUMMARY} in it.") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{folder}' has format version {version}; this netdnem reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return SavedTables(folder, summary.pop("tables")), summary
