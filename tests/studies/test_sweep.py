import shutil
import subprocess
import sys
from dataclasses import replace
from importlib import import_module
from itertools import product

import numpy as np
import pandas as pd
import pytest

from netdnem import InputError, load_result, load_scenario, run
from netdnem.parallel.journal import JOURNAL
from netdnem.starter import write_starter
from netdnem.studies.compare.study import headline_figures
from netdnem.studies.sweep.study import Sweep, sweep

GRID = {"members.pv_scale": [0.5, 1, 1.5], "market.mechanism": ["dnem", "network"]}
BATTERY = {"battery": [{"capacity_kwh": 20, "charge_kw": 5, "discharge_kw": 5, "salvage_value": 0.15}]}


@pytest.fixture
def study(tmp_path):
    write_starter(tmp_path / "study")
    return tmp_path / "study" / "scenario.toml"


@pytest.fixture
def runs(monkeypatch):
    """Grows by one with each point that is solved."""
    calls = []
    monkeypatch.setattr(import_module(sweep.__module__), "run", lambda *a, **k: calls.append(1) or run(*a, **k))
    return calls


@pytest.mark.parametrize(
    "grid",
    [
        {"members.pv_scale": np.array([2, 0.5]), "members.load_scale": [1.5, 1], "members.elasticity": [0.1, 0.3]},
        {"tariff.sell": [0.1, 0.02], "tariff.fixed_charge": [30, 0], "feeder.v_max_pu": [1.04, 1.06]},
        {"market.export_limit_kw": [10, None], "battery.0.capacity_kwh": [5, 40], "feeder.v_slack_pu": [1, 1.03]},
    ],
)
def test_each_row_is_the_run_of_its_point(study, grid):
    table = sweep(study, grid, overrides=BATTERY, workers=2).table
    for point, values in enumerate(product(*grid.values())):
        alone = run(load_scenario(study, BATTERY | dict(zip(grid, values, strict=True))), cross_check="none")
        expected = headline_figures(alone)
        pd.testing.assert_series_equal(
            table.loc[point, list(expected)], pd.Series(expected, name=point), check_exact=True
        )
    assert table[["welfare", "payments"]].drop_duplicates().shape[0] > 4
    pd.testing.assert_frame_equal(sweep(load_scenario(study, BATTERY), grid).table, table)


def test_scales_equal_scaled_files(study):
    scaled = run(load_scenario(study, {"members.pv_scale": 2, "members.load_scale": 1.25}), cross_check="none")
    for name, scale in (("pv.csv", 2), ("load.csv", 1.25)):
        (pd.read_csv(study.parent / name, index_col=0) * scale).to_csv(study.parent / name)
    edited = run(load_scenario(study), cross_check="none")
    pd.testing.assert_frame_equal(scaled.net_kw, edited.net_kw)
    pd.testing.assert_frame_equal(scaled.vm_pu, edited.vm_pu)


def test_load_grows_at_its_power_factor_and_absent_pv_cannot_scale():
    base, grown = load_scenario("ieee13"), load_scenario("ieee13", {"members.load_scale": 0.5})
    assert base.members.q_kvar.abs().to_numpy().sum() > 0
    pd.testing.assert_frame_equal(grown.members.q_kvar, base.members.q_kvar / 2)
    with pytest.raises(InputError, match="they have none"):
        load_scenario("ieee13", {"members.pv_scale": 2})


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_failed_points_are_recorded_and_the_table_reopens(study, tmp_path, file_format):
    grid = {"members.load": ["load.csv", "=absent.csv"], "market.price_cap": [-1, 5, None]}
    result = sweep(study, grid, out=tmp_path / "out", format=file_format)
    assert result.table["status"].tolist() == ["failed", "ok", "ok", "failed", "failed", "failed"]
    assert "price_cap" in result.table["error"][0] and "absent.csv" in result.table["error"][4]
    assert result.table["welfare"].notna().equals(result.table["status"] == "ok")
    saved = load_result(tmp_path / "out")
    assert isinstance(saved, Sweep)
    pd.testing.assert_frame_equal(saved.table, result.table)


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ({"members.pv_scal": [1]}, "Did you mean 'pv_scale'"),
        ({"market.mechanism": ["dnem"], "tariff.sel": [None, 1]}, "unknown key"),
        ({"battery.3.charge_kw": [1]}, "Cannot set"),
        ({"members.pv_scale": [-1, -2]}, "pv_scale"),
        ({"market.mechanism": "dnem"}, "needs a list"),
        ({"tariff.sell": []}, "needs a list"),
        ({}, "one key or more"),
        ({"tariff.sell": range(1000), "tariff.buy": range(1000)}, "1,000,000 points"),
    ],
)
def test_a_bad_grid_fails_before_any_work(study, tmp_path, runs, grid, words):
    with pytest.raises(InputError, match=words):
        sweep(study, grid, out=tmp_path / "out")
    assert not runs and not (tmp_path / "out").exists()


def test_a_scenario_in_memory_refuses_keys_about_files(study):
    with pytest.raises(InputError, match="give the scenario file's path"):
        sweep(load_scenario(study), {"time.interval_minutes": [30]})


def test_a_killed_sweep_resumes(study, tmp_path, runs):
    script = (
        "import sys, time; from netdnem.studies.sweep.study import sweep\n"
        "def stall(done, total):\n"
        "    if done == 2: print(flush=True); time.sleep(3600)\n"
        f"sweep(sys.argv[1], {GRID}, out=sys.argv[2], progress=stall)"
    )
    with subprocess.Popen([sys.executable, "-c", script, study, tmp_path / "out"], stdout=subprocess.PIPE) as process:
        stalled = process.stdout.readline()
        process.kill()
    assert stalled and not (tmp_path / "out" / "sweep.csv").exists()
    with (tmp_path / "out" / JOURNAL).open("a") as journal:
        journal.write('\n["cut sho')
    counts = []
    resumed = sweep(study, GRID, out=tmp_path / "out", progress=lambda done, total: counts.append(done))
    assert (resumed.summary["resumed"], len(runs), counts) == (2, 4, [2, 3, 4, 5, 6])
    assert sweep(study, GRID, out=tmp_path / "out").summary["resumed"] == 6
    pd.testing.assert_frame_equal(resumed.table, sweep(study, GRID).table, check_exact=True)


@pytest.mark.parametrize("in_memory", [False, True])
def test_only_points_with_the_same_inputs_resume(study, tmp_path, in_memory):
    def resumed(path, scales=(1,)):
        scenario = load_scenario(path) if in_memory else path
        return sweep(scenario, {"members.pv_scale": scales}, out=tmp_path / "out").summary["resumed"]

    assert (resumed(study), resumed(study, [2, 1])) == (0, 1)
    assert resumed(shutil.copytree(study.parent, tmp_path / "moved") / study.name) == (0 if in_memory else 1)
    study.write_text(study.read_text().replace("sell = 0.06", "sell = 0.07"))
    assert resumed(study) == 0
    for name, column in (("load.csv", "farm"), ("pv.csv", "farm"), ("branches.csv", "r_ohm")):
        table = pd.read_csv(study.parent / name)
        table.assign(**{column: table[column] * 1.01}).to_csv(study.parent / name, index=False)
        assert (resumed(study), resumed(study)) == (0, 1)


def test_members_who_answer_by_function_never_resume(study, tmp_path):
    scenario = load_scenario(study)
    scenario = replace(scenario, members=replace(scenario.members, responses={"farm": lambda price: 1.0}))
    summaries = [sweep(scenario, {"tariff.sell": [0.05]}, out=tmp_path / "out").summary for _ in range(2)]
    assert [(one["failed"], one["resumed"]) for one in summaries] == [(0, 0), (0, 0)]


def test_a_file_that_changes_midway_fails_the_points_that_read_it(study):
    def edit(done, total):
        with (study.parent / "pv.csv").open("a") as file:
            file.write("\n")

    table = sweep(study, {"members.elasticity": [0.1, 0.2]}, workers=1, progress=edit).table
    assert table["error"].tolist() == ["", "pv.csv changed while the sweep ran. Run the sweep again."]


@pytest.mark.parametrize("name", ["sweep.csv", "summary.json", JOURNAL])
def test_a_file_of_the_users_is_left_alone(study, tmp_path, runs, name):
    (out := tmp_path / "out").mkdir()
    (out / name).write_text("mine")
    with pytest.raises(InputError, match="did not write"):
        sweep(study, GRID, out=out)
    assert not runs and [(file.name, file.read_text()) for file in out.iterdir()] == [(name, "mine")]
