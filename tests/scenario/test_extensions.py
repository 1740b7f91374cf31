"""Assets, netting, bids and deviations, on synthetic cases worked out by hand."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from netdnem import Battery, InputError, Market, Members, Scenario, SharedPV, Tariff
from netdnem.scenario.mechanisms import MECHANISMS
from tests.random_cases import solved
from tests.small_cases import hours, line, metered, quick


def battery(**keys):
    return Battery(**{"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5, "salvage_value": 0.2} | keys)


def with_members(scenario, **keys):
    return replace(scenario, members=replace(scenario.members, **keys))


def busy(mechanism, feeder, steps=100, **market):
    random = np.random.default_rng(0)
    load, pv = ({name: random.uniform(0, top, steps) for name in "ab"} for top in (6, 9))
    table = {"bus": ["1", "2"], "curtailable": True}
    scenario = metered(load, pv, feeder=feeder, table=table, mechanism=mechanism, **market)
    plant = SharedPV(pd.Series(random.uniform(0, 3, steps), hours(steps)), bus="2", shares=[0.3, 0.7])
    return replace(scenario, batteries=[battery(bus="1"), battery(member="b", salvage_value=0.15)], shared_pv=[plant])


@pytest.mark.parametrize("mechanism", MECHANISMS)
@pytest.mark.parametrize("wired", [False, True])
@pytest.mark.parametrize("netting_period", [None, 180])
def test_budgets_balance_whatever_the_block_size(mechanism, wired, netting_period, monkeypatch):
    scenario = busy(mechanism, line(0.3, 0.6) if wired else None, netting_period=netting_period, fixed_charge=9)
    scenario = with_members(scenario, responsive=0.6)
    result = quick(scenario)
    assert_allclose(result.payments.sum(axis=1), result.intervals["meter_bill"], atol=1e-6)
    assert_allclose(result.battery_kw.cumsum(), result.stored_kwh, atol=1e-4)
    monkeypatch.setattr("netdnem.running.run.CELLS_PER_BLOCK", 1)
    assert_allclose(quick(scenario).payments, result.payments, atol=1e-5)


def test_the_cheaper_battery_discharges_first_and_also_into_the_dearer():
    batteries = [battery(initial_kwh=3, salvage_value=0.25), battery(initial_kwh=3, salvage_value=0.15)]
    result = quick(replace(metered({"a": [2, 2, 3]}, elasticity=0), batteries=batteries))
    assert_allclose(result.battery_kw, [[1, -3], [-2, 0], [-2, 0]], atol=1e-5)
    assert_allclose(result.intervals["community_price"], [0.25, 0.25, 0.3], atol=1e-5)


def test_an_own_battery_works_within_a_changing_envelope():
    scenario = metered({"a": [1, 1], "b": [9, 9]}, {"a": [6, 0]}, elasticity=0)
    scenario = with_members(scenario, export_limit_kw=pd.DataFrame({"a": [2, 0.5]}, hours(2)))
    result = quick(replace(scenario, batteries=[battery(member="a")]))
    assert_allclose(result.battery_kw.iloc[:, 0], [3, -1.5], atol=1e-5)
    assert_allclose(result.net_kw["a"], [-2, -0.5], atol=1e-5)


def test_a_battery_answers_the_price_at_its_own_bus():
    feeder = line(0.01, 0.01, max_kva=[np.nan, 4])
    scenario = metered({"a": [20, 20]}, elasticity=0, feeder=feeder, table={"bus": "1"})
    plant = SharedPV(pd.Series([7.0, 12.0], hours(2)), bus="2", curtailable=True)
    result = quick(replace(scenario, batteries=[battery(bus="2")], shared_pv=[plant]))
    assert_allclose(result.battery_kw.iloc[:, 0], [3, 5], atol=1e-4)
    assert_allclose(result.prices[["1", "2"]], [[0.3, 0.2], [0.3, 0]], atol=1e-5)
    assert_allclose(result.curtailed_kw["a"], [0, 3], atol=1e-4)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_ac_check_sees_a_shared_plant_at_its_own_bus(mechanism):
    keys = {"elasticity": 0, "feeder": line(0.2, 0.5), "mechanism": mechanism}
    scenario = metered({"a": [3, 3]}, table={"bus": "1"}, **keys)
    shared = quick(replace(scenario, shared_pv=[SharedPV(pd.Series([2.0, 8.0], hours(2)), bus="2")]))
    plain = quick(metered({"a": [3, 3], "plant": [0, 0]}, {"plant": [2, 8]}, table={"bus": ["1", "2"]}, **keys))
    assert_allclose(shared.vm_pu, plain.vm_pu, atol=1e-9)
    assert_allclose(shared.net_kw["a"], [1, -5])


@pytest.mark.parametrize("mechanism", ["standalone", "dnem"])
def test_daily_netting_follows_the_clock_and_bills_partial_days(mechanism):
    times = hours(27, "2025-03-29 22:00", tz="Europe/Berlin")
    pv_kw = np.where(times.hour == 12, 30.0, 0.0)
    result = quick(
        metered({"a": [1] * 27}, {"a": pv_kw}, elasticity=0, times=times, netting_period="day", mechanism=mechanism)
    )
    assert_allclose(result.payments["a"].groupby(times.date).sum(), [2 * 0.3, (23 - 30) * 0.1, 2 * 0.3])


def test_ratings_hold_in_each_interval_of_a_netting_period():
    table = {"bus": "1", "curtailable": True}
    result = quick(
        metered(
            {"a": [3, 3]}, {"a": [10, 0]}, elasticity=0, feeder=line(0.01, max_kva=4), table=table, netting_period=120
        )
    )
    assert_allclose(result.net_kw["a"], [-4, 3], atol=1e-4)
    assert result.payments["a"].sum() == pytest.approx(-0.1, abs=1e-5)


@pytest.mark.parametrize(
    "demand",
    [
        {"devices": pd.DataFrame({"member": ["a"], "alpha": 1.0, "beta": 0.25})},
        {"bids": pd.DataFrame({"member": "a", "price": [0, 1], "kw": [4, 0]})},
        {"responses": {"a": lambda price: np.clip(4 - 4 * price, 0, 4)}},
        {"responses": {"a": lambda price, time: np.clip(4 - 4 * price, 0, 4) * (time.year == 2025)}},
    ],
)
def test_bids_and_functions_give_the_prices_of_their_utility(demand):
    members = Members(pd.DataFrame({"member": ["a"]}), pv=pd.DataFrame({"a": [0, 3.2, 9]}, hours(3)), **demand)
    result = quick(Scenario(members, Tariff(0.3, 0.1)))
    assert_allclose(result.intervals["community_price"], [0.3, 0.2, 0.1], atol=1e-5)
    assert_allclose(result.surplus["a"], [0.98, 1.92, 2.52], atol=1e-3)


def test_bills_and_the_ac_check_follow_what_flowed():
    keys = {"feeder": line(0.2, 0.5), "table": {"bus": ["1", "2"]}}
    scenario = metered({"a": [3, 3], "b": [2, 2]}, {"a": [0, 9]}, **keys)
    read = with_members(scenario, readings=pd.DataFrame({"a": [7, -4], "b": [1, 2.1]}, hours(2)))
    for deviating, net_kw in (
        (read, [[7, 1], [-4, 2.1]]),
        (with_members(scenario, responsive=0.5), [[3, 2], [-5.8, 2 + 2 / 15]]),
    ):
        result, fixed = quick(deviating), quick(metered(pd.DataFrame(net_kw, columns=["a", "b"]), elasticity=0, **keys))
        assert_allclose(result.net_kw, net_kw, atol=1e-5)
        assert_allclose(result.planned_net_kw, quick(scenario).net_kw)
        assert_allclose(result.vm_pu, fixed.vm_pu, atol=1e-7)
        assert_allclose(result.payments.sum(axis=1), fixed.intervals["meter_bill"], atol=1e-5)


@pytest.mark.parametrize(("own_kw", "salvage_value", "warned"), [(2, 0.2, False), (3, 0.35, True)])
def test_warnings_where_the_papers_assumptions_fail(own_kw, salvage_value, warned):
    scenario = metered({"a": [1, 1], "b": [1, 1]}, table={"import_limit_kw": own_kw})
    market = Market(mechanism="community-envelope", import_limit_kw=4)
    text = str(
        quick(replace(scenario, market=market, batteries=[battery(salvage_value=salvage_value)])).summary["warnings"]
    )
    assert ("add up to more" in text, "salvage value" in text) == (warned, warned)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bids": pd.DataFrame({"member": "a", "price": [0, 1], "kw": [1, 2]})}, "rises with the price"),
        ({"responses": {"a": lambda price: price}}, "rises from"),
        ({"responses": {"a": lambda price: np.nan}}, "is nan"),
        ({"responses": {"z": abs}}, "unknown member"),
        ({"readings": pd.DataFrame({"a": [1, np.nan]}, hours(2))}, "missing"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        with_members(metered({"a": [1, 1]}), **keys)


@pytest.mark.parametrize("pv_kw", [[0, 3, 1, 0], [0, 9, 4, 0], [0, 12, 9, 0]])
def test_a_netting_period_with_a_battery_is_the_central_optimum(pv_kw):
    devices = pd.DataFrame({"member": ["a"], "alpha": 1.0, "beta": 0.25})
    members = Members(pd.DataFrame({"member": ["a"]}), pv=pd.DataFrame({"a": pv_kw}, hours(4)), devices=devices)
    store = battery(capacity_kwh=4, initial_kwh=1, charge_kw=2, discharge_kw=2, charge_efficiency=0.9)
    result = quick(Scenario(members, Tariff(0.3, 0.1), market=Market(netting_period=240), batteries=[store]))
    kw, into, out_of = (cp.Variable(4, nonneg=True) for _ in range(3))
    net_kwh, stored_kwh = cp.sum(kw + into - out_of) - sum(pv_kw), 1 + cp.cumsum(0.9 * into - out_of)
    welfare = cp.sum(kw - kw**2 / 8) + 0.2 * (stored_kwh[-1] - 1) - cp.maximum(0.3 * net_kwh, 0.1 * net_kwh)
    best = solved(welfare, [into <= 2, out_of <= 2, stored_kwh >= 0, stored_kwh <= 4])
    assert result.intervals["welfare"].sum() == pytest.approx(best, abs=1e-5)
