import dataclasses

import numpy as np
import pandas as pd
import pytest

import feeders
import netdnem
from benchmarks.cases import community
from feeders.balanced import sensitivity
from feeders.balanced.powerflow import ac_flow, ac_phasors
from netdnem.pricing import ac_iteration as ac_pricing
from netdnem.results.result import rows_at
from tests.optimal_power_flow import STRICT, opf_net, opf_prices
from tests.random_cases import random_scenario
from tests.shared_data import REFERENCE, public_data
from tests.small_cases import line, metered, quick

BATTERY = netdnem.Battery(
    capacity_kwh=8, initial_kwh=4, charge_kw=3, discharge_kw=3, charge_efficiency=0.9, salvage_value=0.14, bus=1
)


def assert_consistent(result):
    intervals, ok = result.intervals, result.intervals["status"] == "ok"
    hours = result.summary["scenario"]["interval_minutes"] / 60
    assert not intervals["ac_violation"][intervals["status"].isin(["ok", "ac-unsettled"])].any()
    parts = result.price_energy + result.price_loss + result.price_voltage + result.price_congestion
    np.testing.assert_allclose(parts, result.prices, atol=1e-10)
    np.testing.assert_allclose(result.payments.sum(axis=1), intervals["meter_bill"], atol=1e-7)
    np.testing.assert_allclose(intervals["meter_kw"], result.net_kw.sum(axis=1) + intervals["meter_loss_kw"], atol=1e-5)
    if "netting_period" not in intervals:
        balancing = (
            ok
            & (intervals["community_price"] > intervals["sell"] + 1e-5)
            & (intervals["community_price"] < intervals["buy"] - 1e-5)
        )
        assert (intervals["zone"][balancing & (intervals["price_zone"].str.startswith("net"))] == "net-zero").all()
        bill = np.where(intervals["meter_kw"] > 0, intervals["buy"], intervals["sell"]) * intervals["meter_kw"] * hours
        np.testing.assert_allclose(intervals["meter_bill"], bill, atol=1e-9)


def test_derivatives_are_those_of_finite_differences_with_taps_and_shunts():
    wires = line(
        0.1,
        0.2,
        0.1,
        x_ohm=0.1,
        ratio=[1.02, 1, 0.97],
        max_kva=[50, 30, 20],
        g_from_us=[900, 0, 500],
        b_to_us=[0, 3e3, -2e3],
        b_from_us=[-4e3, 3e3, 0],
        g_to_us=300,
    )
    p_kw, q_kvar, slack = np.array([[0.0, 9, -4, 7]]), np.array([[0.0, 2, 1, 3]]), np.ones(1)
    weight, branches = np.array([[0.0, 1, -2, 3]]), np.arange(1, 4)
    phasors = ac_phasors(wires.tree, p_kw, q_kvar, slack)[1]
    currents = sensitivity.branch_currents(wires.tree, phasors, branches)
    cases = [
        (sensitivity.loss_gradient(wires.tree, phasors), lambda flow: flow.loss_kw),
        (sensitivity.voltage_gradient(phasors, weight), lambda flow: flow.vm_pu**2 @ weight[0]),
        (
            sensitivity.current_gradient(wires.tree, currents, weight[:, 1:]),
            lambda flow: (flow.loading_percent[:, 1:] * [0.5, 0.3, 0.2]) ** 2 @ weight[0, 1:],
        ),
    ]
    for gradient, value in cases:
        up, down = (
            value(ac_flow(wires.tree, p_kw + step * np.eye(4), q_kvar.repeat(4, 0), np.ones(4)))
            for step in (1e-2, -1e-2)
        )
        np.testing.assert_allclose(
            sensitivity.per_kw(wires.tree, p_kw, q_kvar, phasors, gradient)[0], (up - down) / 2e-2, rtol=1e-5, atol=1e-7
        )


def test_prices_are_those_of_pandapower_s_optimal_power_flow():
    scenario = community(13, 23, 96 * 4, grid_model="ac")
    result = quick(scenario)
    intervals, compared = result.intervals.reset_index(), 0
    kinds = intervals["binding_limits"].str[:5] + intervals["zone"]
    for t in intervals[intervals["zone"] != "net-zero"].groupby(kinds).head(1).index:
        prices = opf_prices(opf_net(scenario, t, intervals["community_price"][t]), numba=False, **STRICT)
        if not np.isnan(prices[0]):
            np.testing.assert_allclose(
                result.prices.iloc[t][result.bills["bus"]],
                prices[scenario.feeder.position(result.bills["bus"])],
                atol=2e-5,
            )
            compared += 1
    assert compared >= 3


def test_a_year_of_real_homes_keeps_its_limits():
    result = quick(netdnem.load_scenario(public_data("real-homes") / "scenario.toml", {"market.grid_model": "ac"}))
    assert (result.intervals["status"] == "ok").mean() >= 0.999
    assert result.intervals["outside_band_pu"].max() <= 1e-6


@pytest.mark.parametrize("seed", range(16))
def test_limits_hold_and_bills_balance_with_envelopes_curtailment_batteries_and_netting(seed):
    options = [
        {},
        {"import_limit_kw": 9.0, "export_limit_kw": 12.0},
        {"netting_period": "hour"},
        {"settlement": "equal-rebate"},
    ]
    scenario = random_scenario(seed, intervals=12, negative=False, grid_model="ac", **options[seed % 4])
    result = quick(dataclasses.replace(scenario, batteries=[BATTERY] * (seed // 4 % 3)))
    assert_consistent(result)
    assert (result.intervals["status"] == "ac-unsettled").mean() < 0.2
    if seed % 4 == 1:
        assert result.intervals["meter_kw"][result.intervals["status"] == "ok"].between(-12 - 1e-5, 9 + 1e-5).all()


def test_a_payment_is_price_times_energy_less_allocation_plus_a_share_of_losses():
    result = quick(netdnem.load_scenario(REFERENCE / "ieee13-ac/scenario.toml"))
    at_prices = result.prices[result.bills["bus"]].to_numpy() * result.net_kw
    np.testing.assert_allclose(result.payments, at_prices - result.allocations + result.loss_charges, atol=1e-9)
    by_use = result.net_kw.abs().div(result.net_kw.abs().sum(axis=1), axis=0)
    np.testing.assert_allclose(
        result.loss_charges, by_use.mul(result.intervals.eval("meter_loss_kw * community_price"), axis=0)
    )
    assert netdnem.audit(result).verdicts.loc["profit_neutrality"].iloc[0]


def test_the_meter_does_not_read_the_background_s_own_losses():
    result = quick(metered({"a": [0.0]}, feeder=feeders.ieee13(), table={"bus": "675"}, grid_model="ac"))
    assert result.intervals["loss_kw"].item() > 50
    assert result.intervals["meter_kw"].item() == 0


def test_an_interval_that_does_not_settle_says_so_and_ends_within_its_limits(monkeypatch):
    monkeypatch.setattr(ac_pricing, "MAX_ROUNDS", 1)
    result = quick(netdnem.load_scenario(REFERENCE / "ieee13-ac/scenario.toml"))
    assert result.intervals["status"].iloc[0] == "ac-unsettled"
    assert result.intervals["vm_min_pu"].iloc[0] == pytest.approx(0.95, abs=1e-7)
    assert_consistent(result)


def test_a_linear_optimum_beyond_collapse_still_leads_to_the_ac_one():
    scenario = metered({"a": [200.0]}, feeder=line(0.1, x_ohm=0.5), table={"bus": "1"}, grid_model="ac")
    assert (
        quick(dataclasses.replace(scenario, market=netdnem.Market(), v_min_pu=0.88)).intervals["status"].item()
        == "ac-diverged"
    )
    result = quick(dataclasses.replace(scenario, v_min_pu=0.88))
    assert (result.intervals["status"].item(), result.vm_pu["1"].item()) == ("ok", pytest.approx(0.88))


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_streaming_to_disk_gives_the_same_tables(file_format, tmp_path, monkeypatch):
    scenario = random_scenario(3, intervals=150, grid_model="ac")
    whole = quick(scenario)
    monkeypatch.setattr("netdnem.running.run.CELLS_PER_BLOCK", 1)
    monkeypatch.setattr("netdnem.running.collectors.CELLS_PER_WRITE", {"csv": 600, "parquet": 600})
    streamed = quick(scenario, out=tmp_path, format=file_format)
    assert (tmp_path / "report.html").exists()
    assert rows_at(streamed, "prices", whole.prices.index[[140, 3]]).equals(whole.prices.iloc[[140, 3]])
    for name, table in whole.tables.items():
        pd.testing.assert_frame_equal(streamed.tables[name], table, check_freq=False, rtol=1e-12)


@pytest.mark.parametrize("pv_scale", [3, 5, 10])
def test_pv_that_would_collapse_the_feeder_is_curtailed(pv_scale):
    overrides = {"market.grid_model": "ac", "members.pv_scale": pv_scale}
    scenario = netdnem.load_scenario(REFERENCE / "ieee13-four-scenarios/scenario.toml", overrides)
    members = dataclasses.replace(scenario.members, table=scenario.members.table.assign(curtailable=True))
    result = quick(dataclasses.replace(scenario, members=members))
    assert set(result.intervals["status"]) <= {"ok", "ac-unsettled"}
    assert result.intervals["curtailed_kw"].iloc[-1] > 0 > result.intervals["meter_kw"].iloc[-1]
    assert_consistent(result)
