import codecs
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from feeders.errors import InputError
from netdnem.tabular import limits
from netdnem.tabular.tables import read_table

COLUMNS = {"member": str, "bus": str, "q_kvar": float, "import_limit_kw": float, "curtailable": bool}
CLEAN = """member,bus,q_kvar,import_limit_kw,curtailable
Müller,007,0.25,1500.5,true
NA,650.0,-0.5,,false
=1+1,<b>,0.125,3,
"""
EXPECTED = pd.DataFrame(
    {
        "member": ["Müller", "NA", "=1+1"],
        "bus": ["007", "650.0", "<b>"],
        "q_kvar": [0.25, -0.5, 0.125],
        "import_limit_kw": [1500.5, np.nan, 3],
        "curtailable": [True, False, None],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("650,0", "650.0")


def read(tmp_path, content, notes=None, **keys):
    path = tmp_path / "members.csv"
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table({"file": path, **keys}, COLUMNS, required=["member"], notes=[] if notes is None else notes)


def assert_expected(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), EXPECTED, check_dtype=False)


SPELLINGS = {
    "clean": CLEAN,
    "bom": codecs.BOM_UTF8 + CLEAN.encode(),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1500,5", "1.500,5"),
    "quoted thousands": CLEAN.replace("1500.5", '"1,500.5"'),
    "typeset minus": CLEAN.replace("-0.5", "−0.5"),
    "title and empty rows": "sep=,\nOur members, June\n\n" + CLEAN.replace("\nNA", "\n\n,,,,\n  \nNA") + "\n\n",
    "header spelling": CLEAN.replace("member,bus,q_kvar,import_limit_kw", " MEMBER,Bus ,Q (kvar),Import Limit [kW]"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "short last row": CLEAN.removesuffix(",\n"),
    "other flags": CLEAN.replace("true", "YES").replace("false", "0"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(tmp_path, spelling):
    assert_expected(read(tmp_path, SPELLINGS[spelling]))


def save_workbook(path, **pages):
    book = openpyxl.Workbook()
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)


ROWS = [list(EXPECTED), *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()]


def test_workbook_and_parquet_are_known_by_content(tmp_path):
    save_workbook(tmp_path / "members.csv", about=[["Synthetic data"]], homes=[["Our members"], [], *ROWS])
    notes = []
    assert_expected(read(tmp_path, None, notes))
    assert "read sheet 'homes'" in notes[0]
    assert_expected(read(tmp_path, EXPECTED.to_parquet()))


def test_a_key_chooses_between_sheets(tmp_path):
    save_workbook(tmp_path / "members.csv", old=ROWS[:2], new=ROWS)
    with pytest.raises(InputError, match="set `sheet` to one of 'old', 'new'"):
        read(tmp_path, None)
    with pytest.raises(InputError, match="Did you mean 'new'"):
        read(tmp_path, None, sheet="New ")
    assert_expected(read(tmp_path, None, sheet="new"))


def test_a_formula_without_a_result_is_not_a_blank(tmp_path):
    save_workbook(tmp_path / "members.csv", homes=[["member", "import_limit_kw"], ["a", "=2*3"]])
    with pytest.raises(InputError, match=r"'=2\*3' in row 2"):
        read(tmp_path, None)


def test_what_is_skipped_or_assumed_is_noted(tmp_path):
    notes = []
    table = read(tmp_path, "Title\n\nmember,colour\nJosé,red\n\nb,blue\n".encode("cp1252"), notes)
    assert table.index.tolist() == [4, 6]
    assert all(word in note for word, note in zip(["Windows-1252", "'Title'", "'colour'"], notes, strict=True))
    with pytest.warns(UserWarning, match="members.csv"):
        read_table(tmp_path / "members.csv", COLUMNS)


def test_a_stated_encoding_is_used(tmp_path):
    assert read(tmp_path, "member\nЮлия\n".encode("cp1251"), encoding="cp1251")["member"].tolist() == ["Юлия"]


@pytest.mark.parametrize("content", ["member;q_kvar\na;1.234\n", "member\tq_kvar\na\t1,234\n"])
def test_a_doubtful_decimal_mark_needs_the_key(tmp_path, content):
    with pytest.raises(InputError, match="Set `decimal`"):
        read(tmp_path, content)
    assert {read(tmp_path, content, decimal=mark)["q_kvar"].item() for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n\n", "no table"),
        ("member\n", "no rows"),
        ("bus\nb1\n", "no column 'member'"),
        ("member,import_limit\na,1\n", "Did you mean 'import_limit_kw'"),
        ("member,Bus,bus\na,1,2\n", "more than once"),
        ("member,q_kvar\na,1\n\nb,NaN\n", "'NaN' in row 4"),
        ("member,q_kvar\na,0,5\n", "row 2: more cells"),
        ("member;q_kvar\na;0,5\nb;0,7\nc;1.5\n", "'1.5' in row 4"),
        ("member,curtailable\na,maybe\n", "'maybe' in row 2"),
        ('member,bus\n"a,1\nb,2\n', "unclosed quote"),
        (b"\x89PNG\r\n\x00\x00\x00", "not a text file"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"PAR1broken", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
        (None, "no file"),
    ],
)
def test_faults_name_the_file_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as caught:
        read(tmp_path, content)
    assert "members.csv" in str(caught.value)


def test_uneven_rows_far_down_lose_and_repeat_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("netdnem.tabular.formats._BLOCK_BYTES", 1)
    rows = [f"m{number},{number}" for number in range(3000)]
    rows[1000], rows[2500] = "", "short"
    table = read(tmp_path, "\n".join(["member,q_kvar", *rows]))
    assert table["member"].to_dict() == {at + 2: row.split(",")[0] for at, row in enumerate(rows) if row}


@pytest.mark.parametrize("limit", ["FILE_BYTES", "TABLE_ROWS", "COLUMNS", "VALUES"])
def test_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="more than the limit of 2"):
        read(tmp_path, CLEAN)


def test_a_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WORKBOOK_BYTES", 10**5)
    with zipfile.ZipFile(tmp_path / "members.csv", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 10**6)
    with pytest.raises(InputError, match="1,000,000 unpacked bytes"):
        read(tmp_path, None)
