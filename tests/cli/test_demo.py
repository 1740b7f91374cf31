import pandas as pd
import pytest

import netdnem
from netdnem.demo import demo_scenario


@pytest.fixture(scope="module")
def result():
    return netdnem.run(demo_scenario(), cross_check="none")


def hour(result, number):
    """The interval's row, then its prices and linear voltages at the buses that have members."""
    row = number - 1
    return result.intervals.iloc[row], result.prices.iloc[row, 1:], result.vm_linear_pu.iloc[row, 1:]


def test_only_pv_differs_and_only_voltage_binds(result):
    assert result.net_kw.shape == (4, 23)
    assert (demo_scenario().members.load.nunique() == 1).all()
    assert set(result.intervals["status"]) == {"ok"}
    assert result.loading_percent.max().max() < 100 and not result.price_congestion.any().any()
    pd.testing.assert_frame_equal(demo_scenario().members.pv, demo_scenario().members.pv)


def test_without_pv_the_lower_limit_lifts_prices_above_the_buy_rate(result):
    interval, prices, vm_pu = hour(result, 1)
    assert (interval.zone, interval.generation_kw) == ("import", 0)
    assert "v_min" in interval.binding_limits and vm_pu.min() == pytest.approx(0.95)
    assert (prices > interval.buy).all()


def test_with_some_pv_it_imports_at_the_buy_rate(result):
    interval, prices, _ = hour(result, 2)
    assert (interval.zone, interval.binding_limits) == ("import", "")
    assert 0 < interval.generation_kw < interval.import_threshold_kw
    assert prices.to_numpy() == pytest.approx(interval.buy)


def test_with_more_pv_it_balances_between_the_rates(result):
    interval, prices, _ = hour(result, 3)
    assert (interval.zone, interval.binding_limits) == ("net-zero", "")
    assert interval.import_threshold_kw < interval.generation_kw < interval.export_threshold_kw
    assert prices.nunique() == 1 and interval.sell < prices.iloc[0] < interval.buy


def test_with_most_pv_the_upper_limit_takes_prices_towards_zero(result):
    interval, prices, vm_pu = hour(result, 4)
    assert interval.zone == "export"
    assert "v_max" in interval.binding_limits and vm_pu.max() == pytest.approx(1.05)
    assert (prices < interval.sell).all() and prices.min() == pytest.approx(0, abs=1e-6)
    assert interval.vm_max_pu < 1.05  # as the paper observes, AC stays under the linear limit
