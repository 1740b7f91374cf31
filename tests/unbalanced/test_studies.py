import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem.cli import main
from tests.shared_data import public_data
from tests.small_cases import quick
from tests.unbalanced.models import BASES, STREET, community, engine_after, engine_vm_pu, written

STIFF = "model=1 vminpu=0 vlowpu=0 vmaxpu=9"


def engine_breaks_a_limit(*additions):
    dss = engine_after(STREET + BASES, *additions)
    vm_pu = engine_vm_pu(dss).filter(regex="^(?!source)")
    amps = []
    for name in ("one", "two"):
        dss.Circuit.SetActiveElement(f"line.{name}")
        amps += list(dss.CktElement.CurrentsMagAng()[:6:2])
    return vm_pu.min() < 0.95 or vm_pu.max() > 1.05 or max(amps) > 120


@pytest.mark.parametrize("site", ["b1.a", "b2.b", "b3.c", "b4.b", "b2"])
def test_opendss_confirms_hosting_capacity(street, site):
    nodal = netdnem.hosting_capacity(street).nodal
    bus, _, phase = site.partition(".")
    where = f"bus1={bus}.{'abc'.index(phase) + 1} phases=1 kv=.23" if phase else f"bus1={bus} kv=.4"
    for kw in (-nodal["generation_kw"][site], nodal["load_kw"][site]):
        broken = [
            engine_breaks_a_limit(f"new load.x {where} kw={kw * share} kvar=0 {STIFF}") for share in (0.999, 1.001)
        ]
        assert broken == [False, True]


def test_opendss_confirms_a_voltage_impact(street):
    change = netdnem.voltage_impact(street, add_pv_kw={"b2.a": 12}).change
    before = engine_vm_pu(engine_after(STREET + BASES))
    after = engine_vm_pu(engine_after(STREET + BASES, f"new load.x bus1=b2.1 phases=1 kv=.23 kw=-12 kvar=0 {STIFF}"))
    assert change["rise_max_pu"]["b2.a"] == pytest.approx((after - before)["b2.a"], abs=1e-7)
    assert change["fall_max_pu"]["b2.b"] == pytest.approx((before - after)["b2.b"], abs=1e-7)


@pytest.mark.parametrize("method", ["equal", "proportional", "largest-total"])
def test_envelopes_keep_the_limits_when_all_use_them_and_no_larger_ones_do(street, method):
    scenario = community(street, intervals=2)
    found = netdnem.envelopes(scenario, method=method)
    for side, limit_kw in (("load", found.import_limit_kw), ("pv", found.export_limit_kw)):
        for share, is_broken in ((1.0, False), (1.01, True)):
            series = {"load": 0 * limit_kw, "pv": 0 * limit_kw} | {side: share * limit_kw}
            members = dataclasses.replace(scenario.members, **series)
            full = quick(dataclasses.replace(scenario, members=members, market=netdnem.Market(mechanism="passive")))
            assert (full.intervals["ac_violation"] == is_broken).all()


def test_mechanisms_are_compared_and_audited(street):
    scenario = community(street, grid_model="ac")
    table = netdnem.compare(scenario).table
    assert table["violation_hours"]["standalone"] > 0 == table["violation_hours"]["network"]
    assert netdnem.audit(quick(scenario), scenario).verdicts.loc["profit_neutrality"].iloc[0]


def test_prices_host_more_pv_than_standing_alone(street):
    scenario = community(street)
    members = dataclasses.replace(scenario.members, load=scenario.members.load / 5)
    found = netdnem.hosting_by_mechanism(dataclasses.replace(scenario, members=members), ["standalone", "network"])
    alone, priced = found.by_mechanism["pv_kw"]
    assert priced > alone > 0


def test_a_scenario_file_runs_is_saved_and_is_swept(tmp_path):
    written(tmp_path)
    (tmp_path / "members.csv").write_text("member,bus,phase,curtailable\nx,b2,a,true\ny,B3.c,,true\n")
    (tmp_path / "load.csv").write_text("time,x,y\n2025-06-02 11:00,1,2\n2025-06-02 12:00,1,2\n")
    (tmp_path / "pv.csv").write_text("time,x\n2025-06-02 11:00,3\n2025-06-02 12:00,40\n")
    (tmp_path / "s.toml").write_text(
        '[feeder]\nsource = "master.dss"\nexempt = ["b4"]\ntaps = {t = 1.01}\nswitches = {spur = true}\n'
        '[members]\ntable = "members.csv"\nload = "load.csv"\npv = "pv.csv"\nelasticity = 0.2\n'
        "[tariff]\nbuy = 0.3\nsell = 0.1\n"
    )
    result = netdnem.run(netdnem.load_scenario(tmp_path / "s.toml"), out=tmp_path / "out")
    assert result.vm_pu["lv.b"].min() > 1.015 and result.prices["b2.a"].iloc[1] == 0
    assert pd.read_csv(tmp_path / "out/bills.csv")["phase"].tolist() == ["a", "c"]
    swept = netdnem.sweep(tmp_path / "s.toml", {"feeder.v_max_pu": [1.04, 1.05]}, workers=1).table
    assert swept["welfare"].iloc[0] < swept["welfare"].iloc[1] == pytest.approx(result.intervals["welfare"].sum())


def test_the_feeder_command_lists_each_bus_and_phase(master, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        main(["feeder", str(master), "--out", str(tmp_path)])
    buses = pd.read_csv(tmp_path / "buses.csv")
    assert list(buses.columns[:3]) == ["bus", "phase", "vm_pu"]
    theirs = engine_vm_pu(engine_after(STREET + BASES))
    np.testing.assert_allclose(buses["vm_pu"], theirs[buses["bus"] + "." + buses["phase"]], atol=1e-7)


def test_on_the_european_lv_feeder_opendss_finds_violations_only_when_members_stand_alone(monkeypatch):
    monkeypatch.setattr("sys.argv", ["", str(public_data("opendss") / "european_lv/Master.dss")])
    rows = runpy.run_path(str(Path(__file__).parents[2] / "examples/pv_on_one_phase.py"))["rows"]
    assert rows["standalone"]["of those, outside the band"] > 10
    assert rows["network"]["of those, outside the band"] == 0
    assert rows["network"]["intervals that OpenDSS solved"] == 96
