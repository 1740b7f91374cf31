import dataclasses

import numpy as np
import pandas as pd
import pytest

import netdnem
from tests.random_cases import random_scenario
from tests.shared_data import REFERENCE
from tests.small_cases import hours, metered, quick

RULES = ["proportional", "community-price", "equal-rebate"]


def paper(rule):
    return quick(netdnem.load_scenario(REFERENCE / "ieee13-four-scenarios/scenario.toml", {"market.settlement": rule}))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", range(8))
def test_payments_sum_to_the_meter_s_bill_in_every_interval(seed, rule):
    scenario = random_scenario(seed, intervals=30, settlement=rule, export_limit_kw=10)
    result = quick(scenario)
    meter_kwh = result.net_kw.sum(axis=1) / 2
    bill = np.where(meter_kwh > 0, scenario.tariff.buy, scenario.tariff.sell) * meter_kwh
    np.testing.assert_allclose(result.payments.sum(axis=1), bill, atol=1e-7)
    np.testing.assert_allclose(result.intervals["meter_bill"], bill, atol=1e-7)
    at_bus_prices = result.prices[result.bills["bus"]].to_numpy() * result.net_kw / 2
    np.testing.assert_allclose(result.payments, at_bus_prices - result.allocations, atol=1e-12)


def test_at_net_zero_the_paper_s_rule_leaves_members_worse_off_and_the_community_price_does_not():
    def losers(result):
        return (result.surplus < result.standalone_surplus - 1e-9).sum(axis=1).tolist()

    assert losers(paper("proportional")) == [23, 0, 11, 23]
    assert losers(paper("community-price")) == [23, 0, 0, 23]


def test_equal_rebate_gives_everyone_the_same():
    allocations = paper("equal-rebate").allocations
    np.testing.assert_allclose(allocations.std(axis=1), 0, atol=1e-12)
    assert allocations.iloc[0, 0] > 1


def test_allocations_accrue_by_billing_period_on_the_local_clock():
    times = hours(4, "2025-01-31 22:00", tz="Europe/Berlin")
    scenario = metered(
        {"a": [5.0] * 4, "b": [1.0, 2.0, 3.0, 4.0]}, times=times, mechanism="network", import_limit_kw=5.5
    )
    result = quick(scenario)
    assert result.statements.index.unique("period").tolist() == ["2025-01", "2025-02"]
    np.testing.assert_allclose(result.statements.loc["2025-02", "allocation"], result.allocations.iloc[2:].sum())
    assert result.allocations.min().min() > 0
    pd.testing.assert_frame_equal(result.statements.groupby("member").sum(), result.bills)
    yearly = dataclasses.replace(scenario, market=netdnem.Market(billing_period="year"))
    assert len(quick(yearly).statements) == 2


def test_the_fixed_charge_is_due_once_a_period_and_shared_equally():
    times = hours(31 * 24 - 1, "2025-03-01", tz="Europe/Berlin")  # March loses an hour
    result = quick(metered({"a": np.zeros(len(times)), "b": 0.0}, times=times, fixed_charge=12.0))
    assert result.bills["payment"].tolist() == pytest.approx([6, 6])
    assert result.bills["gain"].tolist() == pytest.approx([0, 0])
    assert result.intervals["meter_bill"].sum() == pytest.approx(12)
