"""Files of format version 1, with synthetic data. They are never edited: every later release must open them whole."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem import report
from netdnem.cosim import Stepper

FORMAT_1 = Path(__file__).with_name("format-1")
SAVED = {"run": netdnem.Result, "run-parquet": netdnem.Result, "compare": netdnem.Comparison}
SAVED |= {"hosting": netdnem.HostingCapacity, "impact": netdnem.VoltageImpact}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_result_opens_whole(name, tmp_path):
    result, summary = netdnem.load_result(FORMAT_1 / name), json.loads((FORMAT_1 / name / "summary.json").read_text())
    assert summary["format_version"] == 1 and isinstance(result, SAVED[name])
    for table, layout in summary.pop("tables").items():
        file = FORMAT_1 / name / layout["file"]
        plain = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file)
        plain = plain.rename(columns=lambda name: name.removeprefix("'"))
        ours, numbers = result.tables[table].reset_index(), plain.dropna(axis=1, how="all").select_dtypes("number")
        assert len(ours) == len(plain) and set(plain) <= set(ours)
        np.testing.assert_allclose(ours[numbers.columns].astype(float), numbers, rtol=1e-12)
    assert result.summary["warnings"] == summary["warnings"] and summary.keys() <= result.summary.keys()
    report.write_report(result, tmp_path / "report.html")


def test_the_scenario_gives_the_result_that_was_saved_from_it():
    then = netdnem.load_result(FORMAT_1 / "run")
    now = netdnem.run(netdnem.load_scenario(FORMAT_1 / "scenario.toml"), cross_check="none")
    assert (then.intervals["binding_limits"] != "").any() and str(then.prices.index.tz) == "Europe/Berlin"
    for name in ("prices", "net_kw", "payments", "vm_pu", "stored_kwh"):
        pd.testing.assert_frame_equal(
            now.tables[name], then.tables[name], check_freq=False, check_index_type=False, atol=1e-5
        )
    assert netdnem.audit(then).verdicts.loc["profit_neutrality", "verdict"] == "holds"


def test_a_steppers_state_opens_although_its_feeder_now_has_acting_controls():
    pytest.importorskip("opendssdirect")
    folder = FORMAT_1 / "regulated"
    stepper = Stepper.resume(netdnem.load_scenario(folder / "scenario.toml"), folder / "state.json")
    assert stepper.number == 1 and stepper.bills["import_kwh"].sum() == pytest.approx(2)
    assert len(stepper.price().taps) == 1
    other = netdnem.load_scenario(folder / "scenario.toml", {"feeder.load_scale": 2})
    with pytest.raises(netdnem.InputError, match="They differ in: feeder"):
        Stepper.resume(other, folder / "state.json")


def test_a_stepper_s_state_opens_although_its_opendss_model_is_now_read_more_exactly(caplog):
    pytest.importorskip("opendssdirect")
    scenario = netdnem.load_scenario(FORMAT_1 / "sagging.dss", {"market.grid_model": "linear"})
    stepper = Stepper.resume(scenario, FORMAT_1 / "sagging-state.json")
    assert (stepper.number, stepper.bills["net_kwh"].item()) == (1, pytest.approx(15.0))
    assert "cannot be checked" in caplog.text and stepper.price().status == "ok"
    with pytest.raises(netdnem.InputError, match="tariff"):
        Stepper.resume(
            netdnem.load_scenario(FORMAT_1 / "sagging.dss", {"tariff.buy": 0.4}), FORMAT_1 / "sagging-state.json"
        )
