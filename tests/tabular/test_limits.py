"""Files past the real limits are refused by a process that has too little memory to read them."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from netdnem.tabular import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")

READER = """
import json, pathlib, resource, sys
from feeders.errors import InputError
from netdnem.scenario.feeder_source import load_feeder
from netdnem.loading.scenario_file import load_scenario
from netdnem.tabular.series import read_series
from netdnem.tabular.tables import read_table

readers = {
    "series": lambda path: read_series({"file": path, "gaps": "zero"}, notes=[]),
    "members": lambda path: read_table(path, {"member": str}, notes=[]),
    "branches": lambda path: load_feeder(path, vn_kv=0.4),
    "scenario": load_scenario,
}
cap = 4096 * int(pathlib.Path("/proc/self/statm").read_text().split()[5]) + 600 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
answers = {}
for path in pathlib.Path(sys.argv[1]).iterdir():
    try:
        readers[path.name.split("-")[0]](path)
    except (InputError, MemoryError) as error:
        answers[path.name] = repr(error)
print(json.dumps(answers))
"""


def sparse(size):
    def write(path):
        with path.open("wb") as file:
            file.truncate(size)

    return write


def text(start, repeated, count):
    return lambda path: path.write_text(start + repeated * count)


def mistyped(year, members):
    times = ["2024-06-03 00:00", "2024-06-03 00:15", "2024-06-03 00:30", f"{year}-06-03 00:45"]
    lines = [",".join(["time", *(f"m{n}" for n in range(members))]), *(time + ",1" * members for time in times)]
    return lambda path: path.write_text("\n".join(lines))


def packed_workbook(path):
    archive = zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/sharedStrings.xml", "w") as part:
        for _ in range(limits.WORKBOOK_BYTES // 10**6 + 1):
            part.write(b" " * 10**6)


def far_cells(rows):
    def write(path):
        book = openpyxl.Workbook()
        book.active["A1"] = "member"
        for row in rows:
            book.active.cell(row, 16384, "x")
        book.save(path)

    return write


def parquet(column, groups=1):
    def write(path):
        table = pa.table({"member": column()})
        with pyarrow.parquet.ParquetWriter(path, table.schema, compression="zstd", store_schema=False) as writer:
            for _ in range(groups):
                writer.write_table(table, row_group_size=len(table))

    return write


def one_long_name_repeated():
    return pa.DictionaryArray.from_arrays(np.repeat(np.int32([0, 1]), 100_000), ["a", "x" * 100_000])


CASES = {
    "series-size.csv": (sparse(limits.FILE_BYTES + 1), "8,000,000,001 bytes"),
    "scenario-size.toml": (sparse(limits.SCENARIO_BYTES + 1), "10,000,001 bytes"),
    "members-rows.csv": (text("member\n", "a\n", limits.TABLE_ROWS + 1), "rows are more than the limit of 2,000,000"),
    "branches-rows.csv": (text("from_bus,to_bus\n", "a,b\n", limits.TABLE_ROWS + 1), "limit of 2,000,000"),
    "series-columns.csv": (text("time", ",a", limits.COLUMNS), "500,001 columns"),
    "series-line.csv": (text("time,", "a", limits.LINE_CHARACTERS + 2**21), "characters in one line"),
    "series-values.csv": (text("time" + ",a" * 1000 + "\n2024-06-03,1", "\n", 10**6 + 1), "values are more"),
    "series-intervals.csv": (mistyped(2199, 2), "intervals are more than the limit"),
    "series-year.csv": (mistyped(2124, 200), "Is a year mistyped"),
    "members-packed.xlsx": (packed_workbook, "unpacked bytes"),
    "members-corner.xlsx": (far_cells([100_000]), "cells, with the blank ones"),
    "members-edge.xlsx": (far_cells(range(2, 10_000)), "cells, with the blank ones"),
    "series-rows.parquet": (parquet(lambda: pa.nulls(10**7, pa.int8()), 21), "210,000,000 rows"),
    "members-cell.parquet": (parquet(lambda: ["x" * 2 * limits.LINE_CHARACTERS]), "bytes in one row"),
    "members-repeats.parquet": (parquet(one_long_name_repeated), "bytes of text"),
}


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    for name, (write, _) in CASES.items():
        write(folder / name)
    done = subprocess.run([sys.executable, "-c", READER, folder], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", CASES)
def test_a_file_past_a_limit_is_refused(answers, name):
    assert CASES[name][1] in answers[name]
