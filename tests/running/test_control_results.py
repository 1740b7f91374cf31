"""What a run and a stepper say about regulators, capacitors and inverters."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem import InputError, load_feeder
from netdnem.cosim import Stepper
from netdnem.report import wording
from tests.cosim.cases import assert_as_run, stepped
from tests.small_cases import line, metered, quick

REGULATOR = {"branch": "s-1", "name": "oltc", "sensed_bus": "2", "band_pu": 0.02}
BANK = {"bus": "2", "kvar": 4, "steps": 2, "mode": "time", "on": 1.5, "off": 4.5, "name": "bank"}
LOAD_KW, PV_KW = [20, 5, 2, 2, 10, 24], [0, 10, 40, 45, 10, 0]


def street(inverter=None, regulator=REGULATOR, controls=None, **market):
    added = {"regulators": [regulator], "capacitors": [BANK]} if regulator else {}
    feeder = load_feeder(line(0.15, 0.2, x_ohm=0.1), controls=controls, **added)
    table = {"bus": ["1", "2"], "curtailable": True, "inverter": [None, inverter]}
    return metered({"a": [2] * 6, "b": LOAD_KW}, {"b": PV_KW}, feeder=feeder, table=table, **market)


def test_taps_hold_the_band_and_their_steps_are_counted(tmp_path):
    netdnem.run(street(mechanism="passive"), cross_check="none", out=tmp_path)
    result = netdnem.load_result(tmp_path)
    assert (result.vm_pu["2"] - 1).abs().max() <= 0.01
    assert result.capacitor_steps["bank"].tolist() == [0, 2, 2, 2, 0, 0]
    steps = round(result.taps["oltc"].diff().abs().sum() / 0.00625)
    figures = result.summary["grid"]["controls"]
    assert steps > 20 and (figures["tap_operations"], figures["capacitor_operations"]) == ({"oltc": steps}, {"bank": 4})
    assert f"{steps} operations of 1 regulator" in dict(wording.findings(result))["Controls"]
    assert "Ratio (pu)" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_line_drop_compensation_holds_the_far_bus():
    scenario = street(regulator={"branch": "s-1", "r_ohm": 0.2, "x_ohm": 0.1, "band_pu": 0.01}, mechanism="passive")
    result = quick(scenario)
    assert (result.vm_pu["2"] - 1).abs().max() <= 0.005 + 1e-6 < (result.vm_pu["1"] - 1).abs().max()


@pytest.mark.parametrize(("mode", "low", "high"), [("neutral", 1, 1), ("cogeneration", 0.9, 0.97)])
def test_a_reversible_regulator_changes_its_aim_under_reverse_flow(mode, low, high):
    reversible = REGULATOR | {"reversible": True, "reverse_mode": mode, "reverse_kw": 10, "reverse_set_pu": 1.03}
    taps = quick(street(regulator=reversible, mechanism="passive")).taps["oltc"]
    assert low - 1e-9 <= taps.iloc[3] <= high + 1e-9
    assert taps.iloc[3] > quick(street(mechanism="passive")).taps["oltc"].iloc[3] + 0.015


def test_inverters_report_their_vars_and_what_they_curtail():
    result = quick(street("ieee1547-b-volt-watt", None, mechanism="passive"))
    vm_pu = result.vm_pu["2"]
    kvar = 50 * np.interp(vm_pu, [0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44])
    shed_kw = np.maximum(PV_KW - 50 * np.interp(vm_pu, [1.06, 1.1], [1, 0.2]), 0)
    assert result.inverter_kvar.to_numpy() == pytest.approx(np.column_stack([0 * kvar, kvar]), abs=1e-5)
    assert result.inverter_curtailed_kw["b"].to_numpy() == pytest.approx(shed_kw, abs=1e-5)
    assert result.summary["grid"]["controls"]["inverter_curtailed_kwh"] == pytest.approx(shed_kw.sum(), abs=1e-4)


def test_shared_pv_credits_its_vars_by_shares():
    scenario = street(regulator=None, mechanism="passive")
    pv = pd.Series(4.0, scenario.members.load.index)
    plant = netdnem.SharedPV(pv, bus="1", shares=[0.25, 0.75], inverter={"power_factor": 0.8}, inverter_kva=6)
    assert quick(replace(scenario, shared_pv=[plant])).inverter_kvar.iloc[0].tolist() == pytest.approx([-0.75, -2.25])


def test_locked_controls_give_the_results_of_a_feeder_without_any():
    locked, plain = quick(street("ieee1547-b", controls="locked")), quick(street(regulator=None))
    assert locked.tables.keys() == plain.tables.keys() and locked.summary["grid"] == plain.summary["grid"]
    for name, table in plain.tables.items():
        pd.testing.assert_frame_equal(locked.tables[name], table, check_exact=True)


def test_linear_prices_ignore_the_controls_and_say_so():
    result = quick(street("ieee1547-b", grid_model="linear"))
    pd.testing.assert_frame_equal(result.prices, quick(street(regulator=None)).prices)
    assert any("prices ignore the controls" in warning for warning in result.warnings)
    assert any("1 regulator (oltc); 1 switched capacitor (bank); 1 inverter (b)" in one for one in result.warnings)


def test_hunting_is_warned_of():
    bank = {"bus": "2", "kvar": 60, "on": 0.99, "off": 1.0}
    scenario = street(regulator=None, mechanism="passive")
    result = quick(replace(scenario, feeder=load_feeder(scenario.feeder, capacitors=[bank])))
    assert result.summary["grid"]["controls"]["hunting_intervals"] > 0
    assert any(warning.startswith("The controls hunt") for warning in result.warnings)


def test_stepping_with_a_pause_gives_the_run(tmp_path):
    scenario = street("ieee1547-b-volt-watt")
    first = Stepper(scenario)
    intervals = stepped(first, 3)
    first.save(tmp_path / "state.json")
    second = Stepper.resume(scenario, tmp_path / "state.json")
    assert_as_run(second, intervals + stepped(second, 3), quick(scenario), atol=1e-6)

    with pytest.raises(InputError, match="They differ in: controls"):
        Stepper.resume(street("ieee1547-a"), tmp_path / "state.json")
    saved = json.loads((tmp_path / "state.json").read_text())
    (tmp_path / "state.json").write_text(json.dumps(saved | {"control_state": [7.0, 0.0, 0.0]}))
    with pytest.raises(InputError, match="do not fit the feeder's controls"):
        Stepper.resume(scenario, tmp_path / "state.json")


def test_a_stepper_refuses_pv_that_an_assumed_rating_would_cut():
    with pytest.raises(InputError, match="State `inverter_kva`: member b"):
        Stepper(street("ieee1547-b")).price(pv_kw={"b": 60})
