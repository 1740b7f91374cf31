import dataclasses

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import feeders
import netdnem
from feeders.balanced.powerflow import ac_flow
from netdnem.running import run as run_module
from tests.random_cases import random_scenario
from tests.shared_data import REFERENCE
from tests.small_cases import hours, line, metered, quick


@pytest.fixture(scope="module")
def paper():
    return netdnem.load_scenario(REFERENCE / "ieee13-four-scenarios" / "scenario.toml")


@pytest.mark.parametrize("seed", range(6))
def test_results_do_not_depend_on_block_size_or_threads(seed, monkeypatch):
    scenario = random_scenario(seed, intervals=150)
    whole = quick(scenario, threads=1)
    monkeypatch.setattr(run_module, "CELLS_PER_BLOCK", 1)
    seen = []
    pieces = quick(scenario, threads=3, progress=lambda done, total: seen.append((done, total)))
    assert seen == [(32, 150), (64, 150), (96, 150), (128, 150), (150, 150)]
    for name, table in whole.tables.items():
        pd.testing.assert_frame_equal(pieces.tables[name], table, check_exact=name not in ("bills", "statements"))


@pytest.mark.parametrize("seed", range(20))
def test_results_do_not_depend_on_member_order(seed):
    scenario = random_scenario(seed, intervals=12)
    members = scenario.members
    shuffled = dataclasses.replace(members, table=members.table.iloc[::-1], devices=members.devices.iloc[::-1])
    one, other = quick(scenario), quick(dataclasses.replace(scenario, members=shuffled))
    np.testing.assert_allclose(other.prices, one.prices, atol=1e-7)
    np.testing.assert_allclose(other.net_kw[one.net_kw.columns], one.net_kw, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_parts_thresholds_and_duals_explain_the_prices(seed):
    scenario = random_scenario(seed, intervals=24)
    result = quick(scenario)
    intervals = result.intervals
    parts = result.price_energy + result.price_loss + result.price_voltage + result.price_congestion
    np.testing.assert_allclose(parts, result.prices, atol=1e-12)
    r_matrix, ok = scenario.feeder.r_matrix(), intervals["status"] == "ok"
    from_duals = result.voltage_duals[r_matrix.index] @ r_matrix
    np.testing.assert_allclose(from_duals[ok], result.price_voltage[r_matrix.index][ok], atol=1e-6)
    short_kw = intervals["import_threshold_kw"] - intervals["generation_kw"]
    long_kw = intervals["export_threshold_kw"] - intervals["generation_kw"]
    np.testing.assert_allclose(intervals["meter_kw"], short_kw.clip(lower=0) + long_kw.clip(upper=0), atol=1e-4)
    np.testing.assert_allclose(result.net_kw.sum(axis=1), intervals["meter_kw"], atol=1e-6)


def test_inputs_are_not_changed():
    scenario = random_scenario(1)
    frames = [scenario.members.table, scenario.members.pv, scenario.members.devices]
    before = [frame.copy() for frame in frames]
    quick(scenario)
    assert all(frame.equals(copy) for frame, copy in zip(frames, before, strict=True))


def test_money_scales_with_the_interval_and_prices_do_not():
    hourly, short = (quick(metered({"a": [2.0, 1.0]}, times=hours(2, freq=freq))) for freq in ("h", "90s"))
    np.testing.assert_allclose(short.payments * 40, hourly.payments)
    np.testing.assert_allclose(short.intervals["welfare"] * 40, hourly.intervals["welfare"])
    np.testing.assert_allclose(short.prices, hourly.prices)


def test_ac_voltages_losses_and_loading_are_pandapower_s():
    table = {"bus": ["675", "634"], "power_factor": [0.8, -0.8]}
    feeder = feeders.ieee13()
    result = quick(metered({"a": [100.0], "b": [4.0]}, {"a": [0.0], "b": [50.0]}, feeder=feeder, table=table))
    net = feeder.to_pandapower()
    pp.create_loads(net, feeder.position(table["bus"]), result.net_kw.iloc[0].to_numpy() / 1e3, [0.075, -0.003])
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    np.testing.assert_allclose(result.vm_pu.iloc[0], net.res_bus["vm_pu"][:13], atol=1e-8)
    assert result.intervals["loss_kw"].item() == pytest.approx(
        1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())
    )
    assert result.loading_percent["633-634"].item() == pytest.approx(net.res_trafo["loading_percent"].item())
    assert result.intervals["meter_kw"].item() == pytest.approx(54)


def test_background_can_go():
    scenario = metered({"a": [0.0]}, feeder=feeders.ieee13(), table={"bus": "675"})
    assert (
        quick(scenario).intervals["loss_kw"].item()
        > 10 * quick(dataclasses.replace(scenario, background=False)).intervals["loss_kw"].item()
    )


def test_limits_hold_behind_an_off_nominal_tap():
    result = quick(metered({"a": [30.0]}, feeder=line(0.25, 0.25, ratio=[1, 0.98]), table={"bus": "2"}))
    assert result.vm_linear_pu["2"].item() == pytest.approx(0.95, abs=1e-9)


def test_the_user_is_told_when_linear_prices_break_a_limit_in_ac(paper):
    result = quick(paper)
    assert result.intervals["ac_violation"].tolist() == [True, False, False, False]
    assert "safe in the linear model break a limit in AC in 1 of 4 intervals: down to 0.9479 pu" in result.warnings[0]


@pytest.mark.parametrize(("choice", "intervals"), [("stressed", 2), ("all", 4)])
def test_pandapower_solves_the_chosen_intervals_again(paper, choice, intervals):
    check = netdnem.run(paper, cross_check=choice).summary["grid"]["cross_check"]
    assert check["intervals"] == intervals
    assert check["max_difference_pu"] < 1e-8


def test_the_cross_check_would_show_a_wrong_flow(paper, monkeypatch):
    monkeypatch.setattr(
        "netdnem.pricing.balanced_grid.ac_flow", lambda tree, p_kw, *rest: ac_flow(tree, p_kw * 1.01, *rest)
    )
    assert any("differ from pandapower" in warning for warning in netdnem.run(paper).warnings)


@pytest.mark.parametrize(("load_kw", "is_poor"), [(20.0, False), (140.0, True)])
def test_a_run_says_when_the_linear_model_is_far_from_ac(load_kw, is_poor):
    scenario = metered({"a": [load_kw]}, feeder=line(0.2, x_ohm=0.1), table={"bus": "1"}, elasticity=0.0)
    assert any("Here the linear model is up to" in warning for warning in quick(scenario).warnings) == is_poor
