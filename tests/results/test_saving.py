import errno
import json
import os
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


def hold_open(patch, path):
    """As Windows treats a file that is open in Excel: it cannot be replaced, renamed or deleted."""

    def refusing(call):
        def refuse(*paths, **options):
            if path in map(Path, paths):
                raise PermissionError(errno.EACCES, "The file is in use", str(paths[0]))
            return call(*paths, **options)

        return refuse

    for name in ("replace", "rename", "unlink", "remove"):
        patch.setattr(os, name, refusing(getattr(os, name)))


def test_a_file_that_is_open_leaves_the_old_result_whole_and_the_new_one_beside_it(result, other, tmp_path):
    result.save(out := tmp_path / "out", report=False)
    other.save(tmp_path / "expected", report=False)
    before, files = visible(out), sorted(out.iterdir())
    assert before.keys() - visible(tmp_path / "expected").keys()  # some are to be deleted, not replaced
    for number, file in enumerate(files, 1):
        with pytest.MonkeyPatch.context() as patch:
            hold_open(patch, file)
            with pytest.raises(netdnem.InputError, match=f"{file.name}.*Excel.*unchanged") as caught:
                other.save(out, report=False)
            assert netdnem.load_result(out).summary == result.summary
        assert visible(out) == before and sorted(out.iterdir()) == files
        kept = tmp_path / ("out-new" if number == 1 else f"out-new-{number}")
        assert f"'{kept}'" in str(caught.value) and visible(kept) == visible(tmp_path / "expected")
    assert netdnem.load_result(kept).net_kw.equals(other.net_kw)
    for folder in (out, kept):
        other.save(folder, report=False)
        assert visible(folder) == visible(tmp_path / "expected")


def test_new_results_stay_within_the_folder_if_they_cannot_go_beside_it(result, other, tmp_path, monkeypatch):
    result.save(out := tmp_path / "out", report=False)
    hold_open(monkeypatch, out / "prices.csv")
    hold_open(monkeypatch, tmp_path / "out-new")
    with pytest.raises(netdnem.InputError, match="unchanged"):
        other.save(out, report=False)
    assert netdnem.load_result(out).net_kw.equals(result.net_kw)
    assert netdnem.load_result(out / "new").net_kw.equals(other.net_kw)


def test_a_half_finished_commit_is_not_read_until_the_open_file_is_closed(result, other, tmp_path):
    result.save(out := tmp_path / "out", report=False)
    other.save(committed := out / ".netdnem-committed", report=False)
    new = visible(committed)
    (committed / "bills.csv").replace(out / "bills.csv")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(netdnem.InputError, match="new results are kept"):
        hold_open(patch, out / "net_kw.csv")
        netdnem.load_result(out)
    netdnem.load_result(out)
    assert visible(out) == new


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
