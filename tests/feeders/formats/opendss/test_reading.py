import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netdnem
from feeders.interface import model_of
from tests.shared_data import public_data
from tests.small_cases import quick
from tests.unbalanced.models import BASES, STREET, engine_after, engine_vm_pu, our_vm_pu, written

REGULATED = STREET + (
    "new transformer.reg phases=1 buses=[b2.3 r.3] kvs=[.23 .23] kvas=[50 50] xhl=.1\n"
    "new regcontrol.reg transformer=reg winding=2 vreg=124 band=1 ptratio=1.92\n"
    "new line.tie bus1=lv bus2=b2 linecode=cable length=0.3 units=km\n"
    "new capacitor.bank bus1=b1 kv=0.4 kvar=20\n"
    f"open line.tie 1\n{BASES}"
)


def test_reading_shows_nothing_writes_nothing_and_stays_in_its_folder(street, tmp_path, monkeypatch):
    (model := tmp_path / "model").mkdir()
    (model / "Parts").mkdir()
    written(model / "Parts", STREET, "Street.DSS")
    showing = "set editor=nothing tracecontrol=yes\nsolve\nshow voltages\nplot profile\nexport currents\nsave circuit"
    master = written(model, f"clear\n/* old\nshow x\n*/\nredirect parts\\street.dss ! wires\n{BASES}{showing}", "m.txt")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    feeder = netdnem.load_feeder(master)
    assert set(tmp_path.rglob("*")) == before and Path(os.getcwd()) == tmp_path  # noqa: PTH109
    pd.testing.assert_series_equal(our_vm_pu(feeder), our_vm_pu(street))
    assert any("skipped: show, plot, export" in note for note in feeder.notes)


def test_voltage_bases_are_found_where_the_model_sets_none(street, tmp_path):
    feeder = netdnem.load_feeder(written(tmp_path, STREET))
    pd.testing.assert_series_equal(our_vm_pu(feeder), our_vm_pu(street))
    assert any("sets no voltage bases" in note for note in feeder.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("! nothing", "defines no circuit"),
        (STREET + "redirect gone.dss", "line 10: there is no file 'gone.dss'"),
        ("redirect master.dss", "redirects to itself"),
        (STREET + "frobnicate", "no command 'frobnicate'"),
        (STREET + "new line.x bus1=b1 bus2=y linecode=unknown", "line 10: OpenDSS says"),
        (STREET + "new generator.g bus1=b1 usermodel=mine.dll", "is not run"),
        (STREET + "new isource.i bus1=b1 amps=1", "isource.i"),
        (STREET + "new load.big bus1=b2 kv=.4 kw=5000 vminpu=0 vlowpu=0", "does not converge"),
    ],
)
def test_a_faulty_model_is_refused_with_the_cause(text, words, tmp_path):
    with pytest.raises(netdnem.InputError, match=words):
        netdnem.load_feeder(written(tmp_path, text))


@pytest.mark.parametrize(
    ("held", "commands"),
    [
        ({}, "solve"),
        ({"taps": {"Reg": 0.95}}, "transformer.reg.taps=[1 0.95]"),
        ({"switches": {"tie": True, "capacitor.bank": False}}, "close line.tie 1\nopen capacitor.bank 1\nsolve"),
    ],
)
def test_taps_and_switches_stay_as_solved_or_as_set(held, commands, tmp_path):
    feeder = netdnem.load_feeder(written(tmp_path, REGULATED), **held)
    ours = our_vm_pu(feeder)
    np.testing.assert_allclose(ours, engine_vm_pu(engine_after(REGULATED, commands))[ours.index], atol=1e-6)
    assert ("taps" in held) != bool(model_of(feeder).controls.regulators)


def test_unknown_taps_and_switches_are_all_named(master):
    with pytest.raises(netdnem.InputError) as error:
        netdnem.load_feeder(master, taps={"tt": 1.0, "t": 12}, switches={"onee": True})
    assert len(error.value.faults) == 3 and "'onee'" in str(error.value)


def test_a_model_s_loads_and_pv_become_members_that_follow_their_shapes(tmp_path):
    written(tmp_path, "0.5\n1\n2\n", "Home.csv")
    text = STREET + (
        "new loadshape.home npts=3 interval=1 mult=(file=home.csv)\nnew loadshape.sun npts=3 interval=1 mult=[0 1 .5]\n"
        "load.home.daily=home\nbatchedit load..* vminpu=.5 vmaxpu=2\n"
        f"new pvsystem.roof bus1=b4.2 phases=1 kv=.23 kva=7 pmpp=6 daily=sun vmaxpu=2\n{BASES}"
    )
    passive = netdnem.Market(mechanism="passive")
    result = quick(netdnem.scenario_from_network(written(tmp_path, text), netdnem.Tariff(0.3, 0.1), market=passive))
    np.testing.assert_allclose(result.net_kw[["load.shop", "load.home"]].T, [[9, 9, 9], [1.5, -3, 3]], atol=1e-6)
    assert result.bills["phase"].to_dict() == {"load.shop": "a+b+c", "load.home": "b"}
    dss = engine_after(text.replace("file=home.csv", "0.5 1 2"))
    dss.Text.Command("set mode=daily number=1 stepsize=1h")
    for _, ours in result.vm_pu.iterrows():
        dss.Solution.Solve()
        np.testing.assert_allclose(ours, engine_vm_pu(dss)[ours.index], atol=1e-6)


def test_the_european_lv_feeder_s_peak_minute_is_the_engine_s():
    """The engine's 09:25 is the minute that ends then."""
    rates = pd.Series(0.3, pd.date_range("2001-01-01 09:24", periods=2, freq="min"))
    master, passive = public_data("opendss") / "european_lv/Master.dss", netdnem.Market(mechanism="passive")
    scenario = netdnem.scenario_from_network(master, netdnem.Tariff(rates, 0.1), members=["load.load1"], market=passive)
    assert quick(scenario).intervals["vm_min_pu"].min() == pytest.approx(0.9927, abs=2e-4)
