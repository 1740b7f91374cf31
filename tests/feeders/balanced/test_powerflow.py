import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from feeders import Feeder, InputError, generated, ieee13
from feeders.balanced import powerflow
from feeders.balanced.powerflow import ac_flow
from feeders.formats.pandapower.crosscheck import pandapower_vm_pu


@pytest.mark.parametrize("seed", range(25))
def test_voltages_agree_with_pandapower(awkward_feeder, scaled_loads, seed):
    feeder = awkward_feeder(seed)
    inputs = scaled_loads(feeder, [1, -1.5, 0, 1.3])
    assert np.abs(ac_flow(feeder.tree, *inputs).vm_pu - pandapower_vm_pu(feeder, *inputs)).max() < 2e-9


@pytest.mark.parametrize("fed_from", ["hv", "lv"])
@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_all_results_agree_with_a_net_built_in_pandapower(tap_side, fed_from):
    """A tapped transformer, rated 21/0.4 kV between buses of 20 and 0.4 kV, behind a charged cable."""
    slack, far = (0, 2) if fed_from == "hv" else (2, 0)
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 20, 0.4])
    pp.create_ext_grid(net, slack, vm_pu=1.02)
    pp.create_line_from_parameters(net, 0, 1, 1, 4, 3, c_nf_per_km=900, max_i_ka=0.05, g_us_per_km=4)
    tap = {"tap_side": tap_side, "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 1, 2, 0.5, 21, 0.4, 3, 5, pfe_kw=1.5, i0_percent=0.5, **tap)
    pp.create_load(net, far, 0.3, 0.1)
    pp.create_shunt(net, 1, q_mvar=-0.05, p_mw=0.002)
    pp.runpp(net, trafo_model="pi", tolerance_mva=1e-12, numba=False)

    hv_kv, lv_kv = (21 * 1.04, 0.4) if tap_side == "hv" else (21, 0.4 * 1.04)
    base_ohm = lv_kv**2 / 0.5
    half_us = np.array([4 + 2j * np.pi * 50 * 0.9, 1e3 * (1.5 - 2j) / lv_kv**2]) / 2
    branches = pd.DataFrame(
        {
            "from_bus": [0, 1],
            "to_bus": [1, 2],
            "r_ohm": [4, 0.03 * base_ohm],
            "x_ohm": [3, 0.04 * base_ohm],
            "ratio": [1, hv_kv / lv_kv / 50],
            "max_kva": [np.sqrt(3) * 20 * 50, 500 * 20 / 21],
            "max_to_kva": [None, 500],
            **dict.fromkeys(["g_from_us", "g_to_us"], half_us.real),
            **dict.fromkeys(["b_from_us", "b_to_us"], half_us.imag),
        }
    )
    buses = pd.DataFrame({"vn_kv": [20, 20, 0.4], "shunt_kw": [0, 2, 0], "shunt_kvar": [0, -50, 0]})
    buses.loc[far, ["load_kw", "load_kvar"]] = 300, 100
    flow = Feeder(branches, buses, slack_bus=slack, v_slack_pu=1.02).power_flow()

    assert_allclose(flow["vm_pu"].sort_index(), net.res_bus["vm_pu"], rtol=0, atol=1e-9)
    results = pd.concat([net.res_line, net.res_trafo])[:: 1 if fed_from == "hv" else -1]
    assert_allclose(flow["loading_percent"], [np.nan, *results["loading_percent"]], rtol=1e-8)
    totals = [results["pl_mw"].sum(), *net.res_ext_grid.loc[0, ["p_mw", "q_mvar"]]]
    assert_allclose([flow.attrs[key] / 1e3 for key in ("loss_kw", "slack_kw", "slack_kvar")], totals, rtol=1e-8)


def test_power_balances_and_unrated_branches_have_no_loading(awkward_feeder, scaled_loads):
    feeder = awkward_feeder(3)
    p_kw, q_kvar, v_slack_pu = scaled_loads(feeder, [1, -1])
    flow = ac_flow(feeder.tree, p_kw, q_kvar, v_slack_pu)
    shunt_kw = flow.vm_pu**2 @ feeder.buses["shunt_kw"].to_numpy()
    assert_allclose(flow.slack_kw, p_kw.sum(axis=1) + shunt_kw + flow.loss_kw, rtol=1e-8)
    unrated = feeder.branches[["max_kva", "max_to_kva"]].isna().all(axis=1)
    assert np.isnan(flow.loading_percent[0]).tolist() == [True, *unrated]


def test_an_interval_never_depends_on_its_neighbours(scaled_loads):
    feeder = generated(40)
    factors = np.random.default_rng(0).uniform(-3, 4, 70)
    factors[[5, 33, 69]] = 100, np.nan, np.inf
    with np.errstate(invalid="ignore"):
        inputs = scaled_loads(feeder, factors)
    together = ac_flow(feeder.tree, *inputs)
    assert np.flatnonzero(~together.converged).tolist() == [5, 33, 69]
    assert all(np.isnan(values[~together.converged]).all() for values in together[:-1])
    for interval in range(70):
        alone = ac_flow(feeder.tree, *(values[[interval]] for values in inputs))
        for one, many in zip(alone, together, strict=True):
            assert_array_equal(one[0], many[interval])


def test_accuracy_holds_near_voltage_collapse():
    feeder = Feeder(pd.DataFrame({"from_bus": [0], "to_bus": [1], "r_ohm": [1], "x_ohm": [0]}), vn_kv=1)
    flow = ac_flow(feeder.tree, [[0, 249], [0, 251]], np.zeros((2, 2)), [1, 1])  # the line can deliver 250 kW
    assert flow.converged.tolist() == [True, False]
    assert flow.vm_pu[0, 1] == pytest.approx((1 + np.sqrt(1 - 4 * 0.249)) / 2, abs=2e-9)


def test_any_array_layout_uses_the_one_compiled_kernel(scaled_loads):
    feeder = ieee13()
    p_kw, q_kvar, _ = scaled_loads(feeder, [1, 2])
    usual = ac_flow(feeder.tree, p_kw, q_kvar, np.ones(2))
    odd = ac_flow(feeder.tree, np.asfortranarray(p_kw), q_kvar.astype(int), np.broadcast_to(1.0, 2))
    assert_array_equal(odd.vm_pu, usual.vm_pu)
    assert len(powerflow._solve_blocks.signatures) == 1
    assert ac_flow(feeder.tree, p_kw[:0], q_kvar[:0], np.ones(0)).vm_pu.shape == (0, 13)
    with pytest.raises(ValueError, match="shape"):
        ac_flow(feeder.tree, p_kw[:, 1:], q_kvar[:, 1:], np.ones(2))


def test_loads_in_the_wrong_unit_get_a_message():
    buses = ieee13().buses
    with pytest.raises(InputError, match="does not converge"):
        Feeder(ieee13().branches, buses.assign(load_kw=buses["load_kw"] * 1e3)).power_flow()
