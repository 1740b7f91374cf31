"""A network's own loads and PV as members, against pandapower and SimBench."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import netdnem
from netdnem import InputError, Market, Tariff, scenario_from_network
from netdnem.cli import main

TARIFF = Tariff(0.30, 0.08)
RURAL = "1-LV-rural1--0-sw"
AUTUMN = [f"30.10.2016 {hour:02}:00" for hour in (1, 2, 2, 3)]
HOME, REACTIVE, SUN, STORE = np.array([[1, 0.5, 0.2, 0.8], [0.3, 1, 0.6, 0.1], [0, 0.4, 1, 0.2], [1, -1, 0, 0.5]])


@pytest.fixture(scope="module")
def street():
    """A synthetic street with profiles over the repeated autumn hour."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1, 2], [1, 2, 3], 0.1, "NAYY 4x50 SE")
    pp.create_load(net, 1, 0.006, 0.002, name="bakery", profile="home")
    pp.create_load(net, 2, 0.008, 0.001, scaling=0.5, profile="home")
    pp.create_load(net, 2, 0.003, 0.001)
    pp.create_load(net, 2, 0.5, in_service=False)
    pp.create_sgen(net, 2, 0.009, type="PV", profile="sun")
    pp.create_sgen(net, 3, 0.005, 0.001, profile="sun")
    pp.create_sgen(net, 1, 0.002, type="Wind")
    pp.create_storage(net, 1, 0.002, 0.01, profile="store")
    net["profiles"] = {
        "load": pd.DataFrame({"time": AUTUMN, "home_pload": HOME, "home_qload": REACTIVE}),
        "renewables": pd.DataFrame({"time": AUTUMN, "sun": SUN}),
        "storage": pd.DataFrame({"time": AUTUMN, "store": STORE}),
    }
    return net


@pytest.fixture(scope="module")
def street_vm_pu(street):
    voltages = []
    for row in range(len(AUTUMN)):
        net = copy.deepcopy(street)
        net.load.loc[[0, 1], "p_mw"] *= HOME[row]
        net.load.loc[[0, 1], "q_mvar"] *= REACTIVE[row]
        net.sgen.loc[[0, 1], "p_mw"] *= SUN[row]
        net.storage["p_mw"] *= STORE[row]
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        voltages.append(net.res_bus["vm_pu"].to_numpy())
    return np.array(voltages)


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
@pytest.mark.parametrize("members", [None, 0.5, [2], ["bakery", "3"]])
def test_fixed_loads_give_pandapowers_voltages_whoever_is_a_member(street, street_vm_pu, members, grid_model):
    scenario = scenario_from_network(
        street, TARIFF, members=members, elasticity=0, market=Market(grid_model=grid_model)
    )
    result = netdnem.run(scenario, cross_check="none")
    np.testing.assert_allclose(result.vm_pu[list("0123")], street_vm_pu, atol=1e-7, rtol=0)


def test_pv_joins_the_member_at_its_bus_or_stands_alone(street):
    scenario = scenario_from_network(street, TARIFF)
    assert scenario.members.table["member"].tolist() == ["load 0", "load 1", "load 2", "sgen 1"]
    np.testing.assert_allclose(scenario.members.pv[["load 1", "sgen 1"]], np.outer(SUN, [9, 5]))
    np.testing.assert_allclose(scenario.background_kw["1"], 2 * STORE - 2)


def test_a_saved_net_in_a_scenario_file_with_a_varying_slack_and_background(street, tmp_path):
    pp.to_json(street, str(tmp_path / "street.json"))
    (tmp_path / "slack.csv").write_text("time,v_slack_pu\n" + "".join(f"{t},1.0{k}\n" for k, t in enumerate(AUTUMN)))
    (tmp_path / "others.csv").write_text("time,3\n" + "".join(f"{t},{k}\n" for k, t in enumerate(AUTUMN)))
    (tmp_path / "s.toml").write_text(
        '[feeder]\nsource = "street.json"\nv_slack_pu = "slack.csv"\nbackground_kw = "others.csv"\n'
        '[members]\nfrom_network = [0, "2"]\n[tariff]\nbuy = 0.3\nsell = 0.1\n'
    )
    scenario = netdnem.load_scenario(tmp_path / "s.toml")
    np.testing.assert_allclose(scenario.background_kw[["1", "3"]], np.column_stack([2 * STORE - 2, range(4)]))
    np.testing.assert_allclose(netdnem.run(scenario, cross_check="none").vm_pu["0"], [1, 1.01, 1.02, 1.03])


def test_studies_take_a_varying_background(street):
    scenario = scenario_from_network(street, TARIFF, members=[1])
    result = netdnem.run(scenario, cross_check="none")
    assert netdnem.price_curve(scenario, result.intervals.index[2]).summary
    assert netdnem.audit(result, scenario).summary


def test_a_feeder_without_a_net_holds_its_snapshot_over_the_tariffs_times():
    buy = pd.Series([0.2, 0.3], pd.date_range("2025-01-01", periods=2, freq="h"))
    scenario = scenario_from_network("ieee13", Tariff(buy, 0.1), members=0.5, elasticity=0)
    alone = netdnem.load_feeder("ieee13")
    assert scenario.members.load.sum(axis=1).to_numpy() + scenario.feeder.background_kw.sum() == pytest.approx(
        [alone.background_kw.sum()] * 2
    )


def test_hourly_rates_in_another_zone_are_held_over_quarter_hours():
    times = pd.date_range("2025-06-02 12:00", periods=8, freq="15min", tz="Europe/Berlin")
    buy = pd.Series([0.1, 0.2, 0.3, 0.4], pd.date_range("2025-06-02 09:00", periods=4, freq="h", tz="UTC"))
    table = pd.DataFrame({"member": ["a"], "bus": ["652"]})
    members = netdnem.Members(table, load=pd.DataFrame({"a": 1.0}, times), elasticity=0)
    scenario = netdnem.Scenario(members, Tariff(buy, 0.0), "ieee13", background=False)
    assert netdnem.run(scenario, cross_check="none").bills["payment"].sum() == pytest.approx(0.2 + 0.3)
    with pytest.raises(InputError, match="same timestamps"):
        netdnem.Scenario(members, Tariff(buy[:2], 0.0))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"members": ["bakry"]}, "Did you mean 'bakery'"),
        ({"members": 3}, "fraction"),
        ({"timezone": "UTC"}, "do not rise evenly after 30.10.2016 02:00"),
    ],
)
def test_faults_name_their_cause(street, keys, cause):
    with pytest.raises(InputError, match=cause):
        scenario_from_network(street, TARIFF, **keys)


def test_loads_are_not_taken_twice(street):
    with pytest.raises(InputError, match="already taken"):
        scenario_from_network(scenario_from_network(street, TARIFF).feeder, TARIFF)


def test_check_announces_the_assumed_rate_and_writes_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit) as stopped:
        main(["run", "ieee13", "--check", "--set", "tariff.buy=0.4"])
    said = capsys.readouterr().out
    assert stopped.value.code == 0
    assert "buy at 0.4 and sell at 0.08" in said
    assert "assumption: `tariff.sell` = 0.08" in said
    assert not list(tmp_path.iterdir())


def test_a_simbench_year_is_priced_checked_and_settled():
    simbench = pytest.importorskip("simbench", reason="needs the simbench extra")
    scenario = scenario_from_network(RURAL, TARIFF)
    absolute = simbench.get_absolute_values(copy.deepcopy(scenario.feeder.origin.net), True)
    members = scenario.members
    np.testing.assert_allclose(members.load, 1e3 * absolute["load", "p_mw"], atol=1e-12)
    np.testing.assert_allclose(members.q_kvar, 1e3 * absolute["load", "q_mvar"], atol=1e-12)
    np.testing.assert_allclose(members.pv.sum(axis=1), 1e3 * absolute["sgen", "p_mw"].sum(axis=1), atol=1e-12)

    result = netdnem.run(scenario)
    steps_a_day = result.intervals.groupby(result.intervals.index.strftime("%m-%d")).size()
    assert (steps_a_day.sum(), steps_a_day["03-27"], steps_a_day["10-30"]) == (35_136, 92, 100)
    assert result.summary["market"]["statuses"] == {"ok": 35_136}
    assert result.summary["grid"]["cross_check"]["max_difference_pu"] < 1e-6
    assert result.bills["payment"].sum() == pytest.approx(result.summary["market"]["meter_bill"])


def test_asymmetric_loads_and_pv_become_members():
    import pandapower.networks

    net = pandapower.networks.ieee_european_lv_asymmetric()
    pandapower.create_asymmetric_sgen(net, net.asymmetric_load["bus"][0], p_a_mw=0.004, type="PV")
    market = netdnem.Market(mechanism="passive")
    result = netdnem.run(
        netdnem.scenario_from_network(net, netdnem.Tariff(0.3, 0.1), market=market), cross_check="none"
    )
    pandapower.runpp(net, numba=False)
    assert len(result.bills) == 55 and result.bills["generation_kwh"]["asymmetric_load 0"] == pytest.approx(4)
    np.testing.assert_allclose(result.vm_pu.iloc[0][net.bus.index.astype(str)], net.res_bus["vm_pu"], atol=1e-6)
    assert any("summed over their phases" in warning for warning in result.warnings)


def test_a_net_without_loads_is_refused_in_words():
    import pandapower.networks

    net = pandapower.networks.case33bw()
    net.load = net.load.iloc[:0]
    with pytest.raises(netdnem.InputError, match="no loads or PV"):
        netdnem.scenario_from_network(net, netdnem.Tariff(0.3, 0.1))
