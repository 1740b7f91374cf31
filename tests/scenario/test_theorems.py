"""The Dynamic NEM and envelope papers on synthetic communities: their claims, and counter-examples to some."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import netdnem
from netdnem import Battery, Market, Members, Scenario, Tariff
from tests.random_cases import member_model, random_devices, solved
from tests.shared_data import REFERENCE
from tests.small_cases import hours, metered, quick

BUY, SELL, MONEY = 0.3, 0.1, 1e-5
NAMES = list("abcde")
seeds = pytest.mark.parametrize("seed", range(4))


def community(seed, mechanism="dnem", *, envelopes=False, names=NAMES, steps=40, **market):
    """Generation rises from interval to interval. Members' envelopes add up to 12.5 kW in and 5 kW out."""
    random = np.random.default_rng(seed)
    devices = random_devices(random, NAMES, logs=seed % 2).assign(min_kw=0.0)
    pv = pd.DataFrame(np.outer(np.linspace(0, 1, steps) ** 1.5, [24, 14, 6, 0, 0]), hours(steps), NAMES)
    table = pd.DataFrame({"member": NAMES, "curtailable": True})
    if envelopes:
        table = table.assign(import_limit_kw=[2, 3, 2.5, 1, 4], export_limit_kw=[2, 1, 1, 0.5, 0.5])
    table, devices = (frame[frame["member"].isin(names)] for frame in (table, devices))
    members = Members(table, pv=pv[names], devices=devices)
    return Scenario(members, Tariff(BUY, SELL), market=Market(mechanism=mechanism, **market))


def enveloped(seed, **options):
    return community(seed, "community-envelope", envelopes=True, import_limit_kw=13, export_limit_kw=6, **options)


def gain(result):
    return result.surplus - result.standalone_surplus


def demand_kw(devices, price):
    wanted = np.where(
        devices["utility"] == "log", devices["alpha"] / price, (devices["alpha"] - price) / devices["beta"]
    )
    return np.clip(wanted, devices["min_kw"], devices["max_kw"]).sum()


def test_appendix_a():
    result = quick(netdnem.load_scenario(REFERENCE / "three-prosumers/scenario.toml"))
    first = result.intervals.iloc[0]
    assert [first["import_threshold_kw"], first["export_threshold_kw"]] == pytest.approx([7.5, 16.8])
    assert first["community_price"] == pytest.approx(0.36, abs=0.005)
    assert_allclose(result.surplus.iloc[0], [2.44, 2.44, 1.34], atol=0.0075)  # the paper rounds the price first
    assert_allclose(result.standalone_surplus.iloc[0], [2.41, 2.41, 1.13], atol=0.00501)


@seeds
@pytest.mark.parametrize("kind", ["plain", "member envelopes", "community envelope"])
def test_welfare_is_the_central_optimum(seed, kind):
    is_meter = kind == "community envelope"
    scenario = enveloped(seed, steps=4) if is_meter else community(seed, envelopes=kind != "plain", steps=4)
    for t, welfare in enumerate(quick(scenario).intervals["welfare"]):
        model = member_model(community(seed, steps=4).members if is_meter else scenario.members, t)
        kw = cp.sum(model.net_kw)
        limits = [kw <= 13, kw >= -6] if is_meter else []
        best = solved(cp.sum(model.utility) - cp.maximum(BUY * kw, SELL * kw), model.constraints + limits)
        assert welfare == pytest.approx(best, abs=MONEY)


@seeds
@pytest.mark.parametrize("envelopes", [False, True])
def test_the_price_falls_from_buy_to_sell_and_nobody_loses(seed, envelopes):
    result = quick(community(seed, envelopes=envelopes))
    price = result.intervals["community_price"]
    assert price.is_monotonic_decreasing
    assert price.iloc[0] == pytest.approx(BUY)
    assert price.min() >= SELL - 1e-9
    assert gain(result).min().min() >= -MONEY
    assert_allclose(result.payments.sum(axis=1), result.intervals["meter_bill"], atol=MONEY)


@seeds
def test_no_coalition_gains_by_leaving(seed):
    whole = quick(community(seed)).surplus
    for names in map(list, ["ab", "ad", "de", "bce", "acde"]):
        assert (whole[names].sum(axis=1) >= quick(community(seed, names=names)).surplus.sum(axis=1) - MONEY).all()


@seeds
def test_welfare_ranks_the_mechanisms(seed):
    ranked = [quick(community(seed, name)).intervals["welfare"] for name in ("passive", "standalone", "pooled", "dnem")]
    assert np.diff(ranked, axis=0).min() >= -MONEY


@seeds
def test_envelope_prices_are_ordered_and_the_reward_leaves_nobody_worse_off(seed):
    result = quick(enveloped(seed))
    intervals = result.intervals
    price, generation = intervals["community_price"], intervals["generation_kw"]
    assert price.is_monotonic_decreasing
    assert (price > BUY + 1e-6).equals(generation < intervals["import_limit_threshold_kw"])
    assert (price < SELL - 1e-6).equals(generation > intervals["export_limit_threshold_kw"])
    assert gain(result).min().min() >= -MONEY
    binding = intervals["price_zone"].str.endswith("limit")
    assert gain(result)[binding].min().min() > 0
    assert_allclose(result.payments.sum(axis=1), intervals["meter_bill"], atol=MONEY)


@seeds
def test_a_community_envelope_beats_member_envelopes_where_both_import_or_export(seed):
    together, apart = quick(enveloped(seed)), quick(community(seed, envelopes=True))
    alike = (together.intervals["zone"] == apart.intervals["zone"]) & (apart.intervals["zone"] != "net-zero")
    assert (together.surplus - apart.surplus)[alike].min().min() >= -MONEY


@seeds
def test_a_battery_follows_the_threshold_policy_through_seven_zones(seed):
    efficiencies = {"charge_efficiency": 0.8, "discharge_efficiency": 0.8}
    battery = Battery(
        capacity_kwh=1e4, initial_kwh=5e3, charge_kw=2, discharge_kw=3, salvage_value=0.18, **efficiencies
    )
    scenario = replace(community(seed, steps=600), batteries=[battery])
    result = quick(scenario)
    intervals, devices = result.intervals, scenario.members.devices
    generation, price = intervals["generation_kw"], intervals["community_price"]
    policy_kw = np.clip(generation - demand_kw(devices, 0.18 / 0.8), -3, 0)
    policy_kw += np.clip(generation - demand_kw(devices, 0.18 * 0.8), 0, 2)
    assert_allclose(result.battery_kw.iloc[:, 0], policy_kw, atol=1e-4)
    states = ["discharging fully", "discharging", "idle", "charging", "charging fully"]
    assert list(intervals["price_zone"].unique()) == ["import", *(f"net-zero, {state}" for state in states), "export"]
    # One positive price for all gives equal treatment, monotonicity and cost causation.
    assert_allclose(result.payments, result.net_kw.mul(price, axis=0), atol=MONEY)
    assert_allclose(result.payments.sum(axis=1), intervals["meter_bill"], atol=MONEY)
    assert gain(result).min().min() >= -MONEY  # since it is never full or empty


def test_counter_example_a_battery_that_runs_empty_can_leave_a_member_worse_off():
    battery = Battery(capacity_kwh=2, initial_kwh=2, charge_kw=4, discharge_kw=4, salvage_value=0.2)
    result = quick(replace(metered({"a": [1.5, 0], "b": [0, 1]}, elasticity=0), batteries=[battery]))
    assert_allclose(gain(result)["b"], [0, -0.075], atol=MONEY)


def test_counter_examples_to_the_comparative_statics_and_the_corollary():
    table = pd.DataFrame({"member": ["a", "b"], "import_limit_kw": 1.0})
    bids = pd.DataFrame({"member": ["a", "b", "b"], "price": [0, 0, 1], "kw": [0, 4, 0]})
    market = Market(mechanism="community-envelope", import_limit_kw=pd.Series([2.0, 3.0], hours(2)))
    result = quick(Scenario(Members(table, bids=bids), Tariff(BUY, SELL), market=market))
    assert_allclose(gain(result)["a"], [0.2, 0], atol=MONEY)
    assert result.intervals["price_zone"].iloc[1] == "import"
    assert gain(result)["b"].iloc[1] == pytest.approx(0.405)


@seeds
def test_only_members_who_oppose_the_community_gain_outside_net_zero(seed):
    result, alone = quick(community(seed)), quick(community(seed, "standalone"))
    direction = np.sign(result.intervals["meter_kw"].to_numpy())[:, np.newaxis]
    along_kw, gains = direction * alone.net_kw.to_numpy(), gain(result).to_numpy()
    assert np.abs(gains[along_kw > 1e-3]).max() <= MONEY
    assert gains[along_kw < -1e-3].min() > MONEY


@seeds
def test_total_gain_rises_with_the_envelope_and_with_the_gap_between_the_rates(seed):
    wider = community(seed, "community-envelope", envelopes=True, import_limit_kw=15, export_limit_kw=9)
    pairs = [(wider, enveloped(seed))]
    pairs += [
        (replace(community(seed), tariff=tariff), community(seed)) for tariff in (Tariff(0.35, SELL), Tariff(BUY, 0.05))
    ]
    for after, before in pairs:
        assert (gain(quick(after)) - gain(quick(before))).sum(axis=1).min() >= -MONEY
