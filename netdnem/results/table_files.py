"""Result tables as CSV or Parquet files, written block by block and read back exactly."""

import csv
import io
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from feeders.errors import InputError

Format = Literal["csv", "parquet"]

# A spreadsheet takes a cell that starts like this for a formula. An apostrophe in front keeps it text.
_FORMULA = r"^([=+\-@\t\r'])"
CELLS_PER_WRITE = {"csv": 2**20, "parquet": 2**22}
_TYPES = {"f": "number", "i": "integer", "u": "integer", "b": "flag", "M": "time"}
_ARROW_TYPES = {
    "number": pa.float64(),
    "integer": pa.int64(),
    "flag": pa.bool_(),
    "text": pa.string(),
    "time": pa.string(),
}


class TableWriter:
    """One table's file. `close` returns the layout that `read_table_file` needs."""

    def __init__(self, folder: Path, name: str, file_format: Format) -> None:
        if file_format not in ("csv", "parquet"):
            raise InputError(f"The format is 'csv' or 'parquet', not {file_format!r}.")
        self.path, self.is_csv = folder / f"{name}.{file_format}", file_format == "csv"
        self.file = self.path.open("wb")
        self.layout: dict[str, Any] = {}
        self.parquet: parquet.ParquetWriter | None = None

    def write(self, frame: pd.DataFrame) -> None:
        rows = max(2 * CELLS_PER_WRITE[self.path.suffix[1:]] // max(frame.shape[1], 1), 1)
        for start in range(0, max(len(frame), 1), rows):
            self._write_part(frame.iloc[start : start + rows])

    def _write_part(self, frame: pd.DataFrame) -> None:
        labels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        names = [str(name) for name in (*frame.index.names, *frame.columns)]
        if all(dtype == np.float64 for dtype in frame.dtypes):
            columns = list(np.add(frame.to_numpy(float).T, 0.0, order="C"))  # adding 0 turns -0 into 0
        else:
            columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
        if not self.layout:
            self.layout = _layout(self.path.name, frame, names, [*labels, *columns])
            if self.is_csv:
                self.file.write(_header(names))
        table = pa.table([self._array(values) for values in (*labels, *columns)], names=names)
        if self.is_csv:
            arrow_csv.write_csv(table, self.file, arrow_csv.WriteOptions(include_header=False))
        else:
            self.parquet = self.parquet or parquet.ParquetWriter(
                self.file, table.schema, use_dictionary=False, write_statistics=False
            )
            self.parquet.write_table(table)

    def _array(self, values: Any) -> pa.Array:
        kind = _type_of(values)
        if kind == "time" and self.is_csv:
            return pa.array(_time_texts(pd.DatetimeIndex(values)), pa.string())
        if kind != "text":
            return pa.array(values, from_pandas=True)
        texts = pa.array([None if pd.isna(cell) else str(cell) for cell in values], pa.string())
        return _escaped(texts) if self.is_csv else texts

    def close(self) -> dict[str, Any]:
        parquet_writer, self.parquet = self.parquet, None
        with closing(self.file):
            if parquet_writer:
                parquet_writer.close()
        return self.layout


def _type_of(values: Any) -> str:
    return _TYPES.get(values.dtype.kind, "text")


def _layout(file: str, frame: pd.DataFrame, names: list[str], columns: list[Any]) -> dict[str, Any]:
    """Columns that ``types`` leaves out are numbers."""
    types = {name: _type_of(values) for name, values in zip(names, columns, strict=True)}
    zones = [getattr(values.dtype, "tz", None) for values in columns]
    return {
        "file": file,
        "index": names[: frame.index.nlevels],
        "columns": frame.columns.name,
        "types": {name: kind for name, kind in types.items() if kind != "number"},
        "timezone": next((_zone_name(zone) for zone in zones if zone is not None), None),
    }


def _zone_name(zone: Any) -> str:
    return pa.lib.tzinfo_to_string(zone)


def _escaped(texts: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(texts, _FORMULA, r"'\1")


def _header(names: list[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line, lineterminator="\r\n").writerow(_escaped(pa.array(names)).to_pylist())
    return (line.getvalue().removesuffix("\r\n") + "\n").encode()


def _time_texts(times: pd.DatetimeIndex) -> list[str | None]:
    """ISO 8601 on the local clock, with the offset from UTC if the zone is known."""
    local = times.tz_localize(None)
    whole_seconds = (times.dropna().microsecond == 0).all()
    texts = np.datetime_as_string(local.to_numpy(), unit="s" if whole_seconds else "us").astype(object)
    if times.tz is not None:
        minutes = ((local - times.tz_convert(None)) / pd.Timedelta(minutes=1)).fillna(0).astype(int)
        texts += [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
    texts[times.isna()] = None
    return texts.tolist()


def read_table_file(folder: Path, layout: dict[str, Any], rows: np.ndarray | None = None) -> pd.DataFrame:
    """The whole table; or only the numbered ``rows``, in rising order, without ever holding the rest."""
    path = folder / layout["file"]
    try:
        table = _read_csv(path, layout["types"], rows) if path.suffix == ".csv" else _read_parquet(path, rows)
    except (OSError, pa.ArrowInvalid, StopIteration) as error:
        raise InputError(f"The saved table '{path}' is missing or damaged: {error}") from None
    frame = table.to_pandas()
    zone = layout["timezone"]
    for name in (name for name, kind in layout["types"].items() if kind == "time"):
        times = pd.to_datetime(frame[name], format="ISO8601", utc=bool(zone))
        frame[name] = times.dt.tz_convert(zone) if zone else times
    return frame.set_index(layout["index"]).rename_axis(columns=layout["columns"])


def _read_parquet(path: Path, rows: np.ndarray | None) -> pa.Table:
    with parquet.ParquetFile(path) as file:
        if rows is None:
            return file.read()
        starts = np.cumsum([0, *(file.metadata.row_group(group).num_rows for group in range(file.num_row_groups))])
        group_of = np.searchsorted(starts, rows, side="right") - 1
        parts = [file.read_row_group(k).take(rows[group_of == k] - starts[k]) for k in np.unique(group_of).tolist()]
        return pa.concat_tables([file.schema_arrow.empty_table(), *parts])


def _records(path: Path, rows: np.ndarray, has_text: bool) -> pa.Buffer:
    """The header and some rows of a CSV file. Passing over a line is many times quicker than parsing it."""
    with path.open("rb", buffering=2**20) as lines:
        kept, records = [next(_joined(lines))], _joined(lines) if has_text else lines
        for skipped in (np.diff(rows, prepend=-1) - 1).tolist():
            kept += islice(records, skipped, skipped + 1)
    return pa.py_buffer(b"".join(kept))


def _joined(lines: Iterator[bytes]) -> Iterator[bytes]:
    """Quoted text may hold a line break."""
    record = b""
    for line in lines:
        record += line
        if record.count(b'"') % 2 == 0:
            yield record
            record = b""


def _read_csv(path: Path, types: dict[str, str], rows: np.ndarray | None) -> pa.Table:
    with path.open(encoding="utf-8", newline="") as file:
        names = [name.removeprefix("'") for name in next(csv.reader(file))]
    # Columns are numbered, because a quoted name may hold a line break.
    places = [str(place) for place in range(len(names))]
    column_types = {place: _ARROW_TYPES[types.get(name, "number")] for place, name in zip(places, names, strict=True)}
    table = arrow_csv.read_csv(
        path if rows is None else pa.BufferReader(_records(path, rows, "text" in types.values())),
        arrow_csv.ReadOptions(column_names=places, skip_rows_after_names=1, block_size=max(2**20, 256 * len(names))),
        arrow_csv.ParseOptions(newlines_in_values=True),
        arrow_csv.ConvertOptions(
            column_types=column_types, null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
        ),
    )
    columns = [
        pc.replace_substring_regex(column, "^'", "", max_replacements=1) if column.type == pa.string() else column
        for column in table.columns
    ]
    return pa.table(columns, names=names)
