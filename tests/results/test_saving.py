import json
from pathlib import Path

import pandas as pd
import pytest

import netdnem
from netdnem.results import saved
from netdnem.results.folder import replacing
from tests.small_cases import hours, line, metered, quick

NAMES = ["=1+1", "007", "NA", "'quoted", 'a,"b"', "two\nlines", "Zoë", "-3"]


@pytest.fixture(scope="module")
def result():
    times = hours(4, "2025-10-26 01:00", tz="Europe/Berlin")  # the clocks go back
    load = {name: [1.0, 2.0, 3.0, 1 / 3] for name in NAMES}
    return quick(metered(load, feeder=line(0.25, 0.25, max_kva=[50, None]), table={"bus": "2"}, times=times))


@pytest.fixture(scope="module")
def other():
    return quick(metered({"a": [1.0]}))


def visible(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if not file.name.startswith(".")}


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_a_saved_result_opens_whole_and_exact(result, file_format, tmp_path):
    result.save(tmp_path, format=file_format, report=False)
    loaded = netdnem.load_result(tmp_path)
    assert loaded.summary == result.summary
    assert list(loaded.tables) == list(result.tables)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True, check_freq=False)
    loaded.save(tmp_path, format=file_format, report=False)
    assert netdnem.load_result(tmp_path).prices.equals(result.prices)


def test_names_stay_text_in_a_spreadsheet(result, tmp_path):
    result.save(tmp_path, report=False)
    assert (tmp_path / "net_kw.csv").read_text(encoding="utf-8").startswith("time,'=1+1,007,")
    assert pd.read_csv(tmp_path / "bills.csv")["member"][0] == "'=1+1"


def test_a_new_result_replaces_the_old_and_leaves_other_files(result, other, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    result.save(tmp_path, report=False)
    other.save(tmp_path, format="parquet", report=False)
    assert set(visible(tmp_path)) == {"notes.csv", "summary.json", *(f"{name}.parquet" for name in other.tables)}


def test_a_file_of_the_user_s_is_never_overwritten(result, tmp_path):
    (tmp_path / "prices.csv").write_text("my tariff")
    with pytest.raises(netdnem.InputError, match=r"prices\.csv, which netdnem did not write"):
        result.save(tmp_path, report=False)
    assert [file.name for file in tmp_path.iterdir()] == ["prices.csv"]
    assert (tmp_path / "prices.csv").read_text() == "my tariff"


def test_a_failed_save_leaves_earlier_results_whole(result, other, tmp_path, monkeypatch):
    result.save(tmp_path, report=False)
    before = visible(tmp_path)
    monkeypatch.setattr(saved.json, "dumps", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        other.save(tmp_path, report=False)
    assert visible(tmp_path) == before


def test_a_save_that_stops_after_its_commit_is_finished_by_the_next_reader(result, other, tmp_path, monkeypatch):
    result.save(tmp_path, report=False)
    replace = Path.replace

    def stop_halfway(self, target):
        if self.name == "net_kw.csv":
            raise KeyboardInterrupt
        return replace(self, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", stop_halfway)
        other.save(tmp_path, report=False)
    assert netdnem.load_result(tmp_path).net_kw.equals(other.net_kw)
    assert "vm_pu.csv" not in visible(tmp_path)


def test_tables_of_two_results_are_never_mixed(result, other, tmp_path):
    result.save(tmp_path, report=False)
    opened = netdnem.load_result(tmp_path)
    other.save(tmp_path, report=False)
    with pytest.raises(netdnem.InputError, match="replaced after they were opened"):
        _ = opened.prices


def test_other_folders_and_newer_formats_are_refused(other, tmp_path):
    with pytest.raises(netdnem.InputError, match="holds no netdnem result"):
        netdnem.load_result(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(other.summary | {"format_version": 99}))
    with pytest.raises(netdnem.InputError, match="format version 99"):
        netdnem.load_result(tmp_path)


def test_another_kind_of_result_does_not_replace_a_run(other, tmp_path):
    other.save(tmp_path, report=False)
    with pytest.raises(netdnem.InputError, match="result of `netdnem run`"), replacing(tmp_path, "feeder") as staging:
        (staging / "summary.json").write_text("{}")
    assert netdnem.load_result(tmp_path).summary == other.summary
