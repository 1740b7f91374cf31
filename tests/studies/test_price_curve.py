from dataclasses import replace
from pathlib import Path

import pytest

import netdnem
from netdnem.demo import demo_scenario
from tests.small_cases import quick

REFERENCE = Path(__file__).parents[1] / "reference"


def prosumers(**market):
    scenario = netdnem.load_scenario(REFERENCE / "three-prosumers/scenario.toml")
    return replace(scenario, market=netdnem.Market(**market))


def demand_kw(price):
    return 3 / price + 2 - price


def test_the_papers_appendix(tmp_path):
    netdnem.price_curve(prosumers(), "2024-06-03 00:00", max_generation_kw=20).save(tmp_path)
    found = netdnem.load_result(tmp_path)
    assert found.thresholds["generation_kw"].tolist() == pytest.approx([7.5, 16.8])
    assert found.curve["community_price"].loc[[0, 10, 20]].tolist() == pytest.approx([0.5, 19**0.5 - 4, 0.2])


def test_an_envelope_adds_two_thresholds():
    found = netdnem.price_curve(prosumers(mechanism="community-envelope", import_limit_kw=2, export_limit_kw=3))
    assert found.thresholds["generation_kw"].tolist() == pytest.approx([5.5, 7.5, 16.8, 19.8])
    assert found.curve["price_zone"].nunique() == 5


def test_a_battery_makes_seven_zones():
    sizes = {"capacity_kwh": 10, "initial_kwh": 1, "charge_kw": 2, "discharge_kw": 2}
    battery = netdnem.Battery(salvage_value=0.3, charge_efficiency=0.9, discharge_efficiency=0.8, **sizes)
    found = netdnem.price_curve(replace(prosumers(), batteries=[battery]), "2024-06-03")
    high, low = demand_kw(0.375), demand_kw(0.27)
    expected = [7.5 - 0.8, high - 0.8, high, low, low + 2, 16.8 + 2]
    assert found.thresholds["generation_kw"].tolist() == pytest.approx(expected, abs=1e-3)
    assert found.curve["price_zone"].nunique() == 7


def test_members_own_thresholds():
    found = netdnem.price_curve(prosumers(mechanism="standalone"))
    assert found.thresholds.to_numpy().ravel() == pytest.approx([3, 7.5, 3, 7.5, 1.5, 1.8])


@pytest.mark.parametrize("case", ["dnem-member-envelopes", "dnem-battery", "lv-both-limits"])
def test_the_curve_passes_through_the_run(case):
    scenario = netdnem.load_scenario(REFERENCE / case / "scenario.toml")
    intervals = quick(scenario).intervals
    time = intervals["meter_kw"].abs().idxmin()
    found = netdnem.price_curve(scenario, time, max_generation_kw=intervals["generation_kw"][time])
    for column in ("community_price", "meter_kw"):
        assert found.curve[column].iloc[-1] == pytest.approx(intervals[column][time], abs=1e-5)


def test_bus_prices_spread_under_congestion():
    curve = netdnem.price_curve(demo_scenario()).curve
    assert (curve["min_bus_price"] < curve["community_price"] - 0.01).iloc[-1]


def test_an_unknown_time_is_refused():
    with pytest.raises(netdnem.InputError, match="No interval starts"):
        netdnem.price_curve(prosumers(), "2030-01-01")
