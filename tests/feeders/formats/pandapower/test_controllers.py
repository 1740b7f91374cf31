"""pandapower's controllers, against its own time series over a synthetic day with PV."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower import control
from pandapower.control.controller.DERController import (
    PQAreaSTATCOM,
    QModelConstQ,
    QModelCosphiP,
    QModelCosphiPCurve,
    QModelCosphiPQ,
    QModelQVCurve,
)
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import netdnem
from feeders.interface import model_of
from netdnem.pricing.balanced_grid import BalancedGrid
from netdnem.scenario.site import bare_site

HOURS = np.arange(0, 24, 2)
TIMES = pd.date_range("2025-06-02", periods=12, freq="2h")
LOAD_MW = 2.5 + 2 * np.sin((HOURS - 13) * np.pi / 12) ** 3 + 2 * np.cos(HOURS * np.pi / 12)
PV_MW = 9 * np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0).round(9)
QV = {"vm_points_pu": (0.94, 0.99, 1.01, 1.06), "q_points_pu": (0.4, 0.0, 0.0, -0.4)}


def mv_net(tap_side="hv", transformers=1, **taps):
    """Synthetic: a substation, a line, a booster, and a line to load and PV at bus 4."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 20])
    pp.create_ext_grid(net, 0, 1.01)
    taps = {"tap_neutral": 3, "tap_min": -4, "tap_max": 10, "tap_pos": 4, "tap_step_percent": 1.0} | taps
    taps |= {"tap_side": tap_side, "tap_changer_type": "Ratio"}
    for _ in range(transformers):
        pp.create_transformer_from_parameters(net, 0, 1, 10 / transformers, 110, 20.5, 2, 14, 15, 0.5, **taps)
    pp.create_transformer_from_parameters(net, 2, 3, 12, 20, 20, 0.3, 2, 5, 0.2, **taps | {"tap_max": 5})
    for ends in ((1, 2), (3, 4)):
        pp.create_line_from_parameters(net, *ends, 6, 0.3, 0.35, 200, 0.6)
    pp.create_load(net, 4, 3, 1.5)
    pp.create_sgen(net, 4, 2, sn_mva=9, type="PV")
    return net


def with_taps(net, continuous=False):
    main = list(net.trafo.index[:-1])
    if continuous:
        control.ContinuousTapControl(net, main, 1.02, tol=1e-4)
    else:
        control.DiscreteTapControl(net, main, 1.01, 1.025)
    control.DiscreteTapControl(net, net.trafo.index[-1], 0.99, 1.01)
    return net


def with_der(q_model, **keys):
    net = mv_net()
    net.sgen["q_mvar"] = 0.7  # left by an earlier run of the controller
    control.DERController(net, 0, q_model=q_model, **keys)
    return net


def with_bank():
    net = mv_net()
    control.DiscreteShuntController(net, pp.create_shunt(net, 4, -0.5, 0.002, step=1, max_step=4), 0.99, tol=0.012)
    return net


NETS = {
    "hv taps": lambda: with_taps(mv_net()),
    "lv taps": lambda: with_taps(mv_net("lv")),
    "parallel, negative steps": lambda: with_taps(mv_net(transformers=2, tap_step_percent=-1.0)),
    "continuous": lambda: with_taps(mv_net("lv"), continuous=True),
    "bank": with_bank,
    "Q(V), saturating": lambda: with_der(QModelQVCurve(QV), saturate_sn_mva=8.5),
    "constant Q": lambda: with_der(QModelConstQ(-0.1)),
    "sin phi": lambda: with_der(QModelCosphiP(-0.95)),
    "cos phi": lambda: with_der(QModelCosphiPQ(-0.95)),
    "cos phi(P)": lambda: with_der(QModelCosphiPCurve({"p_points_pu": (0, 0.5, 1), "cosphi_points": (0.98, 1, -0.9)})),
}


def their_day(net):
    net, profiles = copy.deepcopy(net), DFData(pd.DataFrame({"load": LOAD_MW, "pv": PV_MW}))
    control.ConstControl(net, "load", "p_mw", 0, "load", profiles)
    if isinstance(der := net.controller["object"].iloc[0], control.DERController):
        der.damping_coef = 2 if isinstance(der.q_model, QModelQVCurve) else 1
        der.time_step = lambda net, step: setattr(der, "p_series_mw", pd.Series([PV_MW[step]]))
    else:
        control.ConstControl(net, "sgen", "p_mw", 0, "pv", profiles)
    logged = [("res_bus", "vm_pu"), ("trafo", "tap_pos"), ("res_sgen", "q_mvar"), ("res_sgen", "p_mw")]
    writer = OutputWriter(net, output_path=None, log_variables=logged)
    run_timeseries(net, range(12), verbose=False, numba=False)
    return writer.output


def our_day(net, **keys):
    scenario = netdnem.scenario_from_network(netdnem.load_feeder(net, **keys), netdnem.Tariff(0.3, 0.1), elasticity=0)
    day = {key: pd.DataFrame({"load 0": 1e3 * mw}, TIMES) for key, mw in (("load", LOAD_MW), ("pv", PV_MW))}
    members = netdnem.Members(
        scenario.members.table.assign(q_kvar=scenario.members.q_kvar.iloc[0, 0]), elasticity=0, **day
    )
    return netdnem.Scenario(members, scenario.tariff, scenario.feeder, market=netdnem.Market(mechanism="passive"))


@pytest.mark.parametrize("case", NETS)
def test_a_day_is_that_of_run_timeseries(case):
    net = NETS[case]()
    theirs, ours = their_day(net), netdnem.run(our_day(net))
    assert_allclose(ours.vm_pu[list("01234")], theirs["res_bus.vm_pu"], atol=2e-5, rtol=0)
    assert ours.summary["grid"]["cross_check"]["max_difference_pu"] < 2e-5
    assert not ours.summary["grid"]["cross_check"]["not_converged"]
    locked = netdnem.run(our_day(net, controls="locked"), cross_check="none")
    assert np.abs(locked.vm_pu - ours.vm_pu).max(axis=None) > 0.01
    if "taps" in case:
        assert_allclose(ours.taps, 1 + 0.01 * (theirs["trafo.tap_pos"] - 3))
        assert (theirs["trafo.tap_pos"].nunique() > 2).all()
    if isinstance(net.controller["object"].iloc[0], control.DERController):
        assert_allclose(ours.inverter_kvar, 1e3 * theirs["res_sgen.q_mvar"], atol=2)
        assert_allclose(ours.curtailed_kw["load 0"], 1e3 * (PV_MW - theirs["res_sgen.p_mw"][0]), atol=1)


@pytest.mark.parametrize("case", ["hv taps", "continuous", "bank", "Q(V), saturating"])
def test_the_snapshot_and_the_export_follow_the_controllers_unless_locked(case):
    net = NETS[case]()
    net.load["p_mw"] = 7.0
    for controls in ("locked", "acting"):
        feeder, solved = netdnem.load_feeder(net, controls=controls), copy.deepcopy(net)
        exported, ours = feeder.to_pandapower(), feeder.power_flow()["vm_pu"]
        pp.runpp(solved, run_control=controls == "acting", numba=False)
        pp.runpp(exported, run_control=True, numba=False)
        assert_allclose(ours, solved.res_bus["vm_pu"], atol=1e-5)
        assert_allclose(ours, exported.res_bus["vm_pu"][:5], atol=1e-5)
        assert model_of(feeder).needs_ac == (controls == "acting")


ADDED = {
    "regulators": [
        {"branch": "line 0", "r_ohm": 1.0, "x_ohm": 1.5, "reversible": True, "reverse_mode": "cogeneration"}
    ],
    "capacitors": [{"bus": "4", "kvar": 1500, "steps": 3, "mode": "kvar", "on": 400, "off": -400}],
}


@pytest.mark.parametrize("keys", [{}, ADDED], ids=["own", "added"])
@pytest.mark.parametrize("has_origin", [True, False])
def test_the_cross_check_catches_a_state_that_is_not_at_rest(keys, has_origin):
    feeder = netdnem.load_feeder(mv_net() if keys else with_taps(mv_net()), **keys)
    feeder._model = model_of(feeder).replace(differs_from_origin=not has_origin)
    grid = BalancedGrid(bare_site(feeder))
    loads = grid.background(slice(0, 1)).plus(np.outer([-8e3, 0, 5e3], np.eye(5)[4]))
    base = grid.site.controls.base_state()
    at_rest, unmoved = loads._replace(state=grid.settle(loads, base).state), loads._replace(state=base[None])
    assert_allclose(grid.independent_vm_pu(at_rest), grid.ac(at_rest).vm_pu, atol=1e-8)
    assert np.abs(grid.independent_vm_pu(unmoved) - grid.ac(unmoved).vm_pu)[[0, 2]].max(axis=1).min() > 0.004


def test_the_cross_check_follows_the_feeders_own_der_controller():
    grid = BalancedGrid(bare_site(netdnem.load_feeder(with_der(QModelQVCurve(QV)))))
    loads = grid.background(slice(0, 1)).plus(np.outer([-8e3, 5e3], np.eye(5)[4]))
    assert_allclose(grid.independent_vm_pu(loads), grid.ac(loads).vm_pu, atol=1e-8)
    model_of(grid.feeder).origin.net.controller["object"].iloc[0].q_model = QModelConstQ(0.0)
    assert np.abs(grid.independent_vm_pu(loads) - grid.ac(loads).vm_pu).max() > 0.01


def test_whatever_is_not_followed_is_named():
    net = with_der(QModelQVCurve(QV), pqv_area=PQAreaSTATCOM(-0.3, 0.3))
    pp.create_transformer_from_parameters(net, 0, 1, 10, 110, 20.5, 2, 14, 15, 0.5)
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.DiscreteTapControl(net, 1, 0.99, 1.01)
    net.trafo.loc[1, "tap_changer_type"] = "Ideal"
    control.ConstControl(net, "load", "p_mw", 0)
    control.DiscreteShuntController(net, pp.create_shunt(net, 4, 0.5), 1.0)
    feeder = netdnem.load_feeder(net)
    notes, controls = " ".join(feeder.notes), model_of(feeder).controls
    for named in ("pqv_area", "trafo 0 + trafo 2", "controller 2 (trafo 1)", "3 (ConstControl)", "4 (shunt 0)"):
        assert named in notes
    assert not controls.regulators + controls.capacitors
