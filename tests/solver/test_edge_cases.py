"""Ties, coinciding limits and intervals that cannot be made feasible."""

import numpy as np
import pytest

from tests.small_cases import line, metered, quick

R = 2 * 0.5 / 160  # of a 0.5 ohm branch at 0.4 kV, in squared per unit per kW
MOST_KW = (1 - 0.95**2) / R


def test_one_binding_voltage_limit_by_hand():
    result = quick(metered({"a": [20.0]}, feeder=line(0.25, 0.25), table={"bus": "2"}))
    price = 0.3 + (20 - MOST_KW) * 0.3 / (0.2 * 20)
    np.testing.assert_allclose(result.prices.iloc[0], [0.3, (0.3 + price) / 2, price], atol=1e-9)
    np.testing.assert_allclose(result.voltage_duals.iloc[0], [0, 0, (price - 0.3) / R], atol=1e-7)
    assert result.intervals["binding_limits"].item() == "v_min 2"
    assert result.intervals["import_threshold_kw"].item() == pytest.approx(MOST_KW)


def test_equal_offers_are_curtailed_pro_rata_across_buses():
    pv = {"a": [10.0], "b": [30.0], "c": [20.0]}
    feeder = line(0.01, 0.01, 0.01, max_kva=[30, None, None])
    table = {"bus": ["1", "2", "3"], "curtailable": True}
    result = quick(metered(dict.fromkeys(pv, (0.0,)), pv, feeder=feeder, table=table))
    np.testing.assert_allclose(result.curtailed_kw.iloc[0], [5, 15, 10], atol=1e-6)
    assert result.prices.iloc[0].tolist() == [0.1, 0, 0, 0]
    np.testing.assert_allclose(result.price_congestion.iloc[0], [0, -0.1, -0.1, -0.1], atol=1e-15)


def test_pv_is_not_curtailed_at_a_sell_rate_of_zero_but_is_below_it():
    def curtailed_kw(sell):
        return (
            quick(metered({"a": [1.0]}, {"a": [5.0]}, sell=sell, table={"curtailable": True})).curtailed_kw["a"].item()
        )

    assert curtailed_kw(0.0) == 0
    assert curtailed_kw(-0.01) == pytest.approx(3.8)


@pytest.mark.parametrize("beyond_ohm", [0.0, 0.3])
def test_coinciding_voltage_limits_give_the_dual_to_the_one_nearest_the_root(beyond_ohm):
    table = {"bus": "1" if beyond_ohm else "3"}
    result = quick(metered({"a": [20.0]}, feeder=line(0.5, beyond_ohm, beyond_ohm), table=table))
    assert result.intervals["binding_limits"].item() == "v_min 1"
    assert result.prices["3"].item() == result.prices["1"].item() > 0.3


def test_so_do_equal_ratings_in_series():
    result = quick(metered({"a": [20.0]}, feeder=line(0.01, 0.01, 0.01, max_kva=[19, None, 19]), table={"bus": "3"}))
    assert result.intervals["binding_limits"].item() == "rating s-1"


def test_an_infeasible_interval_stops_at_the_cap_and_the_run_goes_on():
    load = {"stiff": [1.0, 40.0, 1.0], "supple": [1.0, 1.0, 1.0]}
    table = {"bus": ["3", "2"], "elasticity": [0, 0.2]}
    result = quick(metered(load, feeder=line(0.2, 0.2, 0.1), table=table))
    assert result.intervals["status"].tolist() == ["ok", "infeasible", "ok"]
    assert result.prices.iloc[1].max() == pytest.approx(100 * 0.3)
    assert result.net_kw.iloc[1].tolist() == [40, 0]
    parts = result.price_energy + result.price_loss + result.price_voltage + result.price_congestion
    np.testing.assert_allclose(parts, result.prices, atol=1e-12)
    assert any("'infeasible' in 1 of 3" in warning for warning in result.warnings)


def test_members_answer_the_capped_price():
    result = quick(metered({"a": [20.0]}, feeder=line(0.5), table={"bus": "1"}, price_cap=0.33))
    assert (result.intervals["status"].item(), result.prices["1"].item()) == ("infeasible", 0.33)
    assert result.net_kw["a"].item() == pytest.approx(20 * (1 - 0.2 * 0.1))


def test_reactive_power_that_alone_breaks_a_rating_is_infeasible():
    result = quick(metered({"a": [1.0]}, feeder=line(0.01, max_kva=3), table={"bus": "1", "q_kvar": 4}))
    assert result.intervals["status"].item() == "infeasible"


def test_an_envelope_that_cannot_be_met_is_named_in_the_status():
    result = quick(metered({"a": [1.0, 1.0]}, {"a": [2.0, 9.0]}, table={"export_limit_kw": 3}))
    assert result.intervals["status"].tolist() == ["ok", "envelope-unmet"]
    assert result.net_kw["a"].iloc[1] == pytest.approx(1.2 - 9)


def test_a_flow_that_diverges_is_named_in_the_status():
    result = quick(metered({"a": [1.0, 500.0]}, feeder=line(0.5), elasticity=0, table={"bus": "1"}))
    assert result.intervals["status"].tolist() == ["ok", "ac-diverged"]
    assert result.vm_pu["1"].isna().tolist() == [False, True]
    assert result.payments["a"].tolist() == pytest.approx([0.3, 150])


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_prices_follow_the_currency_and_quantities_do_not(scale):
    def run(unit):
        table = {"bus": ["1", "2"], "curtailable": True}
        load, pv = {"a": [9.0, 1.0], "b": [15.0, 1.0]}, {"a": [0.0, 30.0], "b": [0.0, 20.0]}
        return quick(metered(load, pv, feeder=line(0.25, 0.25), table=table, buy=0.3 * unit, sell=0.1 * unit))

    np.testing.assert_allclose(run(scale).prices / scale, run(1).prices, atol=1e-9)
    np.testing.assert_allclose(run(scale).net_kw, run(1).net_kw, atol=1e-7)
