"""Limits in volts, standards by voltage level, and the limits that a file states. All networks are synthetic."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import netdnem
from netdnem import Criterion, InputError, hosting_capacity, load_feeder
from netdnem.cli import main
from netdnem.report import plot_feeder, plot_voltage_profile
from tests.shared_data import public_data
from tests.unbalanced.models import engine_after, written

BASE_433 = """\
Set DefaultBaseFrequency=50
New Circuit.au basekv=11
New Transformer.t buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.433] kvas=[315 315] xhl=4 %loadloss=1
New Line.a bus1=lv bus2=end r1=0.3 x1=0.08 r0=0.9 x0=0.2 length=0.3 units=km normamps=250
New Load.h bus1=end.1 phases=1 kv=0.23 kw=1 pf=0.95 vmaxpu=1.2
"""
TIMES = pd.date_range("2025-06-21 11:00", periods=2, freq="h")


def one_line(vn_kv):
    return load_feeder(pd.DataFrame({"from_bus": ["0"], "to_bus": ["1"], "r_ohm": vn_kv**2, "x_ohm": 0.0}), vn_kv=vn_kv)


def two_levels():
    """11 kV to bus 1, and a 433 V base at buses 2 and 3."""
    net = pp.create_empty_network()
    for vn_kv in (11, 11, 0.433, 0.433):
        pp.create_bus(net, vn_kv)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 6.0, 0.4, 0, 0.3)
    pp.create_transformer_from_parameters(net, 1, 2, 0.4, 11, 0.433, 1, 4, 0, 0)
    pp.create_line_from_parameters(net, 2, 3, 0.3, 0.3, 0.08, 0, 0.25)
    return net


def solved(net, bus, generation_kw):
    net = pp.from_json_string(pp.to_json(net))
    pp.create_sgen(net, bus, generation_kw / 1e3)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


def with_pv(feeder, bus, kw, mechanism="network", **keys):
    table = pd.DataFrame({"member": ["m"], "bus": [bus], "curtailable": [True]})
    members = netdnem.Members(
        table, load=pd.DataFrame({"m": 1.0}, TIMES), pv=pd.DataFrame({"m": kw}, TIMES), elasticity=0
    )
    market = netdnem.Market(mechanism=mechanism, grid_model="ac")
    return netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), feeder, market=market, **keys)


def engine_volts(generation_kw):
    dss = engine_after(BASE_433, f"new load.pv bus1=end.1 phases=1 kv=.23 kw={-generation_kw} kvar=0 vmaxpu=9")
    dss.Circuit.SetActiveBus("end")
    return dss.Bus.VMagAngle()[0]


@pytest.mark.parametrize(
    "criterion", ["en50160", Criterion(v_max_volts=253), Criterion(v_min_volts=207, v_max_volts=253)]
)
def test_a_433_volt_base_reaches_253_volts_at_6_kw(tmp_path, criterion):
    study = hosting_capacity(written(tmp_path, BASE_433), criterion=criterion, at=["end.a"])
    kw = study.nodal.loc["end.a", "generation_kw"]
    assert kw == pytest.approx(6, abs=0.5) and engine_volts(kw) == pytest.approx(253, abs=0.01)
    assert "253 V" in study.summary["criterion"]


def test_the_european_lv_feeder_under_en50160():
    study = hosting_capacity(public_data("opendss") / "european_lv/Master.dss", criterion="en50160", at=["34.a"])
    assert study.nodal.loc["34.a", "generation_kw"] == pytest.approx(18.9, abs=0.05)


@pytest.mark.parametrize(
    ("standard", "vn_kv", "low_v", "high_v"),  # between phases
    [
        *(("en50160", kv, 207 * 3**0.5, 253 * 3**0.5) for kv in (0.38, 0.4, 0.416, 0.433)),
        ("en50160", 0.24, 207, 253),
        ("en50160", 0.69, 621, 759),
        ("en50160", 20, 18_000, 22_000),
        ("ansi", 0.208, 114 * 3**0.5, 126 * 3**0.5),
        ("ansi", 0.24, 228, 252),
        ("ansi", 0.48, 456, 504),
        ("ansi", 0.49, 456, 504),
        ("ansi", 0.6, 570, 630),
        ("ansi", 4.16, 4056, 4368),
    ],
)
def test_a_standard_depends_on_the_level(standard, vn_kv, low_v, high_v):
    row = hosting_capacity(one_line(vn_kv), criterion=standard).nodal.loc["1"]
    # Through a resistance of 1 pu on 1 MVA, a load of v(1 − v) MW leaves v pu.
    low, high = low_v / 1e3 / vn_kv, high_v / 1e3 / vn_kv
    assert row["load_kw"] == pytest.approx(1e3 * low * (1 - low), rel=1e-3)
    assert row["generation_kw"] == pytest.approx(1e3 * high * (high - 1), rel=1e-3)


@pytest.mark.parametrize(
    ("count", "vm_pu", "passes"), [(10, 1.12, True), (11, 1.12, False), (1, 1.16, False), (11, 0.88, False)]
)
def test_en50160_excuses_a_hundredth_of_the_week_at_medium_voltage(count, vm_pu, passes):
    times = pd.date_range("2025-01-06", periods=1008, freq="10min")
    members = netdnem.Members(
        pd.DataFrame({"member": ["m"], "bus": ["1"]}), load=pd.DataFrame({"m": 0.0}, times), elasticity=0
    )
    slack = pd.Series(np.where(np.arange(1008) < count, vm_pu, 1.0), times)
    market = netdnem.Market(mechanism="passive")
    scenario = netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), one_line(20), market=market, v_slack_pu=slack)
    assert netdnem.voltage_impact(scenario, scenario, criterion="en50160").summary["passes_after"] is passes
    study = hosting_capacity(scenario, criterion="en50160")
    assert study.base_violations.empty is passes
    if passes:  # 1.15 pu in the excused intervals comes before 1.10 pu in the rest
        assert study.nodal.loc["1", "generation_kw"] == pytest.approx(1e3 * 1.15 * 0.03, rel=1e-3)


def test_prices_keep_a_band_in_volts(tmp_path):
    result = netdnem.run(with_pv(written(tmp_path, BASE_433), "end.a", 20.0, v_min_volts=216, v_max_volts=253))
    assert engine_volts(-result.net_kw["m"].iloc[0]) == pytest.approx(253, abs=0.01)
    result = netdnem.run(with_pv(two_levels(), "3", 100.0, v_max_volts=253))
    vm_pu = solved(two_levels(), 3, -result.net_kw["m"].iloc[0]).res_bus["vm_pu"]
    assert vm_pu[3] * 433 / 3**0.5 == pytest.approx(253, abs=0.01)
    assert (
        result.summary["scenario"]["band"]
        == "0.95 to 1.012 pu (237.5 to 253 V) at 0.433 kV, and 0.95 to 1.05 pu at 11 kV"
    )


def test_envelopes_and_impact_keep_a_band_in_volts():
    scenario = with_pv(two_levels(), "3", 100.0, "passive")
    for found in (
        netdnem.envelopes(scenario, criterion="en50160"),
        netdnem.envelopes(replace(scenario, v_max_volts=253)),
    ):
        vm_pu = solved(two_levels(), 3, found.export_limit_kw["m"].iloc[0]).res_bus["vm_pu"]
        assert vm_pu[3] * 433 / 3**0.5 == pytest.approx(253, abs=0.05)
    study = netdnem.voltage_impact(two_levels(), add_pv_kw={"1": 400}, criterion="en50160")
    assert study.after["passes"].tolist() == [True, True, False, False]  # all three are at 1.019 pu


def test_a_violation_is_named_where_it_is_not_the_highest_voltage(tmp_path):
    net = two_levels()
    net.bus["max_vm_pu"] = [1.0, 1.002, 1.1, 1.1]
    scenario = with_pv(load_feeder(net, file_limits=True), "3", 100.0, "passive")
    result = netdnem.run(scenario, out=tmp_path / "run")
    vm_pu = solved(net, 3, 99).res_bus["vm_pu"]
    assert f"up to {vm_pu[1] - 1.002:.4f} pu outside" in result.warnings[0] and "bus 3" not in result.warnings[0]
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert f"with {vm_pu[1]:.4f} pu at bus 1" in page and "too high" not in page
    (rings,) = (
        dots for dots in plot_feeder(result, show="voltage").collections if dots.get_label() == "outside the band"
    )
    assert len(rings.get_offsets()) == 1
    levels = {line.get_ydata()[0] for line in plot_voltage_profile(result).lines if len(line.get_ydata()) == 2}
    assert levels == {0.95, 1.002, 1.1}
    netdnem.compare(scenario, ["passive", "network"]).save(tmp_path / "compare")
    assert "Voltage is outside the band" in (tmp_path / "compare/report.html").read_text(encoding="utf-8")


def test_pandapowers_limits_apply_only_when_asked_for():
    net = two_levels()
    net.bus["max_vm_pu"], net.bus["min_vm_pu"] = [1.0, 1.02, 1.1, 1.1], [1.0, 0.0, np.nan, 0.9]
    net.line["max_loading_percent"] = [np.nan, 40.0]
    (note,) = (note for note in load_feeder(net).notes if "file_limits" in note)
    assert "0.9 pu at 1 bus" in note and "1.02 to 1.1 pu at 3 buses" in note and "40 % on 1 branch" in note
    assert solved(net, 1, hosting_capacity(net).nodal["generation_kw"]["1"]).res_bus["vm_pu"][1] == pytest.approx(
        1.05, abs=1e-5
    )
    feeder = load_feeder(load_feeder(net, file_limits=True), file_limits=True)
    kw = hosting_capacity(feeder).nodal["generation_kw"]
    assert solved(net, 1, kw["1"]).res_bus["vm_pu"][1] == pytest.approx(1.02, abs=1e-5)
    assert solved(net, 3, kw["3"]).res_line["loading_percent"][1] == pytest.approx(40, abs=0.01)
    priced_kw = -netdnem.run(with_pv(feeder, "3", 200.0)).net_kw["m"].iloc[0]
    assert priced_kw == pytest.approx(kw["3"], rel=1e-3)
    assert not any("only with" in note for note in feeder.notes)


def test_parallel_lines_are_full_when_the_first_reaches_its_own_limit():
    net = two_levels()
    pp.create_line_from_parameters(net, 2, 3, 0.6, 0.3, 0.08, 0, 0.25, max_loading_percent=10)
    kw = hosting_capacity(load_feeder(net, file_limits=True)).nodal["generation_kw"]["3"]
    assert solved(net, 3, kw).res_line["loading_percent"][2] == pytest.approx(10, abs=0.01)


def test_matpowers_limits_and_a_default_rating(tmp_path):
    case = public_data("matpower") / "case33bw.m"
    assert len(hosting_capacity(case, at=["2"]).base_violations) > 0
    with pytest.raises(SystemExit, match="0"):
        main(
            ["hosting", str(case), "--file-limits", "--default-line-amps", "300", "--out", str(tmp_path), "--no-report"]
        )
    study = netdnem.load_result(tmp_path)
    assert study.base_violations.empty and "0.9–1.1 pu" in study.summary["criterion"]
    np.testing.assert_allclose(study.branches["max_kva"], 3**0.5 * 12.66 * 300)


def test_opendss_limits_and_ratings(tmp_path):
    model = BASE_433.replace(" normamps=250", "") + "Set normvmaxpu=1.02\n"
    master = written(tmp_path, model)
    notes = " ".join(load_feeder(master).notes)
    assert (
        "1.02 pu at 2 buses" in notes
        and "110 % of the nameplate: transformer.t" in notes
        and "default_line_amps" in notes
    )
    kw = hosting_capacity(load_feeder(master, file_limits=True)).nodal["generation_kw"]["end.a"]
    assert engine_volts(kw) == pytest.approx(1.02 * 433 / 3**0.5, abs=0.01)
    rated = load_feeder(master, default_line_amps=20)
    assert not any("unrated" in note for note in rated.notes) and rated.branches["max_amps"]["line.a"] == 20
    kw = hosting_capacity(rated).nodal["generation_kw"]["end.a"]
    dss = engine_after(model, f"new load.pv bus1=end.1 phases=1 kv=.23 kw={-kw} kvar=0 vmaxpu=9")
    dss.Circuit.SetActiveElement("line.a")
    assert dss.CktElement.CurrentsMagAng()[0] == pytest.approx(20, abs=0.01)
    stated = written(tmp_path, BASE_433.replace("xhl=4", "xhl=4\n~ normhkva=315"))
    assert "110 %" not in " ".join(load_feeder(stated).notes)


def test_the_keys_of_a_scenario_file(tmp_path, capsys):
    master = written(tmp_path, BASE_433.replace(" normamps=250", "") + "Set normvminpu=0.9\n")
    keys = ["v_max_volts=253", "file_limits=true", "default_line_amps=100"]
    with pytest.raises(SystemExit, match="0"):
        main(["run", str(master), "--check", *(f"--set=feeder.{key}" for key in keys)])
    said = " ".join(capsys.readouterr().out.split())
    assert "0.9 to 1.012 pu (225 to 253 V)" in said and "rated at 100 A" in said


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"v_max_volts": 1.1}, "number of volts"),
        ({"v_min_volts": 253, "v_max_volts": 207}, "must be below"),
        ({"v_min_volts": 114, "v_max_volts": 126}, "fits no voltage level"),
        ({"v_max_volts": 240, "v_min_pu": 0.99}, "is not at bus 2, 3"),
    ],
)
def test_a_band_that_cannot_be_meant_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        with_pv(two_levels(), "3", 1.0, **keys)
    with pytest.raises(InputError, match=words):
        hosting_capacity(two_levels(), criterion=Criterion(**keys))
