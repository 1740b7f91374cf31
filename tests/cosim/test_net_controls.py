"""Each control acts once in pandapower's time series, and prices foresee it."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import QModelQVCurve
from pandapower.timeseries import DFData

import netdnem
from netdnem.cosim import PandapowerController, Stepper
from tests.cosim.test_controller import simulate
from tests.feeders.formats.pandapower.test_controllers import ADDED, QV, mv_net, with_der, with_taps

TIMES = pd.date_range("2025-06-02", periods=3, freq="h")
PV_MW = pd.DataFrame({"pv": [2.0, 8.0, 0.5]})


def home_on(feeder, **keys):
    table, pv = pd.DataFrame({"member": ["home"], "bus": ["4"]}), pd.DataFrame({"home": [0, 3e3, 500]}, TIMES)
    members = netdnem.Members(table, load=0 * pv + 100, pv=pv, elasticity=0, **keys)
    return netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), feeder, market=netdnem.Market(mechanism="passive"))


def assert_foreseen(net, scenario):
    controller = PandapowerController(net, Stepper(scenario))
    vm_pu = simulate(net, range(3), max_iter=100).to_numpy()[:, :5]
    assert vm_pu == pytest.approx(np.array([interval.vm_pu for interval in controller.history]), abs=1e-5)


def test_the_nets_own_der_controller_acts_once():
    net = with_der(QModelQVCurve(QV), saturate_sn_mva=8.1)
    scenario, der = home_on(netdnem.load_feeder(net)), net.controller["object"].iloc[0]
    der.data_source, der.p_profile = DFData(PV_MW), ["pv"]
    assert_foreseen(net, scenario)


def test_prices_start_from_the_nets_taps():
    net = with_taps(mv_net())
    scenario = home_on(netdnem.load_feeder(net))
    net.trafo["tap_pos"] = -3.0
    assert_foreseen(net, scenario)


@pytest.mark.parametrize("exported", [True, False])
def test_a_scenarios_inverters_reach_the_net(exported):
    net = mv_net()
    feeder = netdnem.load_feeder(net, background_inverter="ieee1547-b-volt-watt")
    net = feeder.to_pandapower() if exported else net
    ConstControl(net, "sgen", "p_mw", 0, "pv", DFData(PV_MW))
    assert_foreseen(net, home_on(feeder, inverter="ieee1547-b-volt-watt"))


def test_added_controls_act_in_the_exported_net_and_are_missed_in_the_original():
    net = mv_net()
    scenario = home_on(netdnem.load_feeder(net, **ADDED))
    assert_foreseen(scenario.feeder.to_pandapower(), scenario)
    PandapowerController(net, Stepper(scenario))
    with pytest.warns(UserWarning, match="no controller: line 0, capacitor 4"):
        simulate(net, [0])


def test_an_exported_net_can_be_saved_with_its_controllers():
    net = netdnem.load_feeder(mv_net(), background_inverter="ieee1547-b", **ADDED).to_pandapower()
    again = pp.from_json_string(pp.to_json(net))
    for one in (net, again):
        pp.runpp(one, run_control=True, numba=False)
    assert again.res_bus["vm_pu"].to_numpy() == pytest.approx(net.res_bus["vm_pu"].to_numpy())
