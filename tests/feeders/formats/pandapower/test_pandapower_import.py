import copy
import pickle
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from feeders.errors import InputError
from feeders.formats.pandapower import branches as pandapower_branches
from feeders.formats.pandapower.crosscheck import pandapower_vm_pu
from netdnem.cli.survey import show_survey, survey
from netdnem.scenario.feeder_source import load_feeder, load_feeders

KERBER = ["kerber_landnetz_freileitung_1", "kb_extrem_landnetz_kabel"]
SIMBENCH_LV = "1-LV-rural1--0-sw"


def checked_vm_pu(feeder):
    loads = np.tile(feeder.background_kw, (2, 1)), np.tile(feeder.background_kvar, (2, 1))
    return pandapower_vm_pu(feeder, *loads, np.full(2, feeder.v_slack_pu))


def assert_matches_runpp(feeders):
    net = copy.deepcopy(feeders[0].origin.net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    for feeder in feeders:
        flow = feeder.power_flow()
        expected = net.res_bus.loc[flow.index.astype(int), "vm_pu"].to_numpy()
        assert flow["vm_pu"].to_numpy() == pytest.approx(expected, abs=1e-6)
        for name, percent in flow.set_index("branch")["loading_percent"].dropna().items():
            parts = map(str.split, name.split(" + "))
            worst = max(net[f"res_{table}"].loc[int(index), "loading_percent"] for table, index in parts)
            assert percent == pytest.approx(worst, abs=1e-4), name
    return net


@pytest.fixture(scope="module")
def awkward_net():
    """Synthetic: one of everything that is modelled."""
    net = pp.create_empty_network(sn_mva=7, f_hz=60)
    for bus, vn_kv in {10: 20, 11: 20, 3: 20, 4: 0.4, 5: 0.4, 6: 0.4, 7: 0.4, 8: 20, 9: 20, 12: 0.4, 13: 20}.items():
        pp.create_bus(net, vn_kv, index=bus, in_service=bus != 9, geodata=(bus, -bus))
    pp.create_ext_grid(net, 10, vm_pu=1.02)
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    pp.create_line(net, 11, 10, 3, cable, parallel=2, df=0.8)
    pp.create_line(net, 10, 11, 3, cable)
    pp.create_line(net, 11, 9, 4, cable)
    pp.create_line(net, 10, 3, 1, cable, in_service=False)
    pp.create_switch(net, 10, pp.create_line(net, 10, 8, 9, cable), "l", closed=False)
    pp.create_switch(net, 11, 3, "b")
    pp.create_switch(net, 3, 11, "b")
    pp.create_switch(net, 4, 5, "b", z_ohm=0.01, in_ka=0.4)
    pp.create_switch(net, 3, 13, "b", closed=False)
    pp.create_impedance(net, 3, 8, 0.01, 0.02, 2, bf_pu=0.01, bt_pu=0.03)
    pp.create_line(net, 5, 6, 0.1, "NAYY 4x50 SE")
    plate = {"sn_mva": 0.4, "vn_hv_kv": 20.5, "vn_lv_kv": 0.41, "vkr_percent": 1.2, "vk_percent": 5, "pfe_kw": 2}
    plate |= {"i0_percent": 2, "shift_degree": 150, "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1.5}
    for hv, lv, side, kind in [
        (3, 4, "hv", "Ratio"),
        (11, 4, "hv", "Ratio"),
        (8, 7, "lv", "Ratio"),
        (8, 12, "hv", None),
    ]:
        pp.create_transformer_from_parameters(
            net, hv, lv, tap_side=side, tap_changer_type=kind, parallel=1 + (lv == 7), df=0.9, **plate
        )
    pp.create_switch(net, 7, pp.create_transformer_from_parameters(net, 3, 7, **plate), "t", closed=False)
    pp.create_loads(net, [6, 7, 12, 13], 0.08, 0.02, scaling=0.7)
    pp.create_load(net, 6, 5, in_service=False)
    pp.create_sgen(net, 5, 0.03, -0.01, scaling=0.5)
    pp.create_storage(net, 7, -0.02, 1, q_mvar=0.01)
    pp.create_ward(net, 8, 0.1, 0.05, 0.2, -0.1)
    pp.create_shunt(net, 6, -0.01, 0.001, vn_kv=0.42, step=2, max_step=2)
    pp.create_motor(net, 12, 0.03, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_asymmetric_load(net, 12, p_a_mw=0.01, q_b_mvar=0.004)
    return net


@pytest.fixture
def net(awkward_net):
    return copy.deepcopy(awkward_net)


def test_every_modelled_element_matches_runpp(net):
    feeder = load_feeder(net)
    assert not len(net.res_bus) and feeder.origin.net is not net
    solved = assert_matches_runpp([feeder])
    assert set(feeder.buses.index) == set(solved.res_bus.dropna().index.astype(str))
    assert list(feeder.buses.loc["7", ["x", "y"]]) == [7, -7]
    for words in (
        "tap_pos is ignored",
        "+3 %",
        "trafo 0 + trafo 1",
        "open at one end",
        "56.0 kW of load: 13",
        "line 3",
    ):
        assert words in " ".join(feeder.notes)


def test_the_check_solves_the_original_net_at_other_loads(net):
    feeder = load_feeder(net)
    assert np.abs(checked_vm_pu(feeder) - feeder.power_flow()["vm_pu"].to_numpy()).max() < 1e-8
    bare = pickle.loads(pickle.dumps(load_feeder(feeder, v_slack_pu=0.98).without_background()))
    assert bare.origin is not None and load_feeder("ieee13").origin is None
    assert np.abs(checked_vm_pu(bare) - bare.power_flow()["vm_pu"].to_numpy()).max() < 1e-8
    p_kw = np.outer([1, 1e4], feeder.background_kw)
    assert list(np.isnan(pandapower_vm_pu(feeder, p_kw, 0 * p_kw, np.ones(2))).all(axis=1)) == [False, True]


def test_the_check_shows_a_spoiled_import(net, monkeypatch):
    right = load_feeder(net).power_flow()["vm_pu"].to_numpy()
    monkeypatch.setattr(pandapower_branches, "_taps", lambda row, side: (1.0, 0.0))
    spoiled = load_feeder(net)
    assert np.abs(checked_vm_pu(spoiled) - right).max() < 1e-8
    assert np.abs(spoiled.power_flow()["vm_pu"].to_numpy() - right).max() > 0.02


def test_a_phase_shift_changes_nothing(net):
    shifted = load_feeder(net)
    net.trafo["shift_degree"] = 0.0
    pd.testing.assert_frame_equal(load_feeder(net).branches, shifted.branches)


@pytest.mark.parametrize(("name", "write"), [("net.json", pp.to_json), ("net.xlsx", pp.to_excel)])
def test_files(net, tmp_path, name, write):
    if write is pp.to_excel:
        pytest.importorskip("xlsxwriter")
    write(net, str(tmp_path / name))
    pd.testing.assert_frame_equal(load_feeder(tmp_path / name).power_flow(), load_feeder(net).power_flow())


@pytest.mark.parametrize("text", ["{", "[1]", '{"a": 1}'])
def test_json_that_is_no_net(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"net\.json"):
        load_feeder(tmp_path / "net.json")


def test_what_is_not_modelled_is_named(net):
    net.load.loc[0, "const_z_p_percent"] = 50
    assert any("constant power" in note and "load 0" in note for note in load_feeder(net).notes)
    pp.create_gen(net, 8, 0.1)
    pp.create_dcline(net, 10, 8, 0.1, 0, 0, 1, 1)
    pp.create_ext_grid(net, 7)
    net.line.loc[5, "r_ohm_per_km"] = np.nan
    net.trafo.loc[0, "shift_degree"] = 0
    with pytest.raises(InputError) as error:
        load_feeder(net)
    for words in ("gen 0", "dcline 0", "several slacks", "line 5", "form a loop"):
        assert words in str(error.value)


@pytest.mark.parametrize("name", [*KERBER, "dickert_lv_network", "cigre_network_mv", "cigre_network_lv", "case33bw"])
def test_shipped_nets(name):
    assert_matches_runpp([load_feeder(name)])


def test_a_name_always_means_one_net():
    first, second = load_feeder("kerber_landnetz_kabel_1"), load_feeder("pandapower:create_kerber_landnetz_kabel_1")
    pd.testing.assert_frame_equal(first.branches, second.branches)
    with pytest.raises(InputError, match="Did you mean 'mv_oberrhein'"):
        load_feeder("pandapower:mv_oberhein")


def test_oberrhein_has_two_trees():
    feeders = load_feeders("mv_oberrhein")
    net = assert_matches_runpp(feeders)
    assert sum(len(feeder.buses) for feeder in feeders) == len(net.bus)
    with pytest.raises(InputError, match=r"slack_bus.*'58'.*'318'"):
        load_feeder(net)
    with pytest.raises(InputError, match="fed at bus 58, 318"):
        load_feeder(net, slack_bus=1)
    feeder = load_feeder(net, slack_bus=318)
    assert np.abs(checked_vm_pu(feeder) - net.res_bus["vm_pu"][feeder.buses.index.astype(int)].to_numpy()).max() < 1e-8


def test_schutterwald_keeps_the_trees_without_a_loop(tmp_path, capsys):
    feeders = load_feeders("lv_schutterwald")
    assert_matches_runpp(feeders)
    assert len(feeders) == 13 and all("form a loop" in feeder.notes[0] for feeder in feeders)
    result = survey(feeders)
    result.save(tmp_path)
    show_survey(result)
    buses = pd.read_csv(tmp_path / "buses.csv")
    assert list(buses.columns[[0, 1, -1]]) == ["bus", "vm_pu", "slack_bus"] and buses["slack_bus"].nunique() == 13
    assert "form a loop" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("code", [SIMBENCH_LV, "simbench:1-MV-rural--0-sw"])
def test_simbench(code):
    pytest.importorskip("simbench")
    feeder = load_feeder(code)
    assert_matches_runpp([feeder])
    assert len(feeder.origin.net.profiles["load"]) == 35_136
    assert np.abs(checked_vm_pu(feeder) - feeder.power_flow()["vm_pu"].to_numpy()).max() < 1e-8


def test_simbench_is_an_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "simbench", None)
    with pytest.raises(InputError, match=r"\.\[simbench\]"):
        load_feeder(SIMBENCH_LV)
