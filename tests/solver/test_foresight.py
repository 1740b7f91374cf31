import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import netdnem
from tests.random_cases import member_model, random_scenario, solved
from tests.small_cases import hours, line, metered, quick

BATTERY = netdnem.Battery(
    capacity_kwh=6,
    initial_kwh=2,
    charge_kw=5,
    discharge_kw=4,
    charge_efficiency=0.9,
    discharge_efficiency=0.95,
    salvage_value=0.14,
)


def under(policy, scenario):
    market = scenario.market.model_copy(update={"battery_policy": policy})
    return quick(dataclasses.replace(scenario, batteries=[BATTERY], market=market))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("seed", "netted"), [(0, 1), (1, 1), (2, 1), (3, 4), (4, 3)])
def test_foresight_is_the_optimum_over_the_horizon(seed, netted):
    scenario = random_scenario(seed, buses=0, intervals=10, negative=False, netting_period=30 * netted)
    result = under("foresight", scenario)
    charge_kw, discharge_kw = cp.Variable(10, bounds=[0, 5]), cp.Variable(10, bounds=[0, 4])
    stored_kwh = 2 + cp.cumsum(0.9 * charge_kw - discharge_kw / 0.95) / 2
    models = [member_model(scenario.members, t) for t in range(10)]
    meter_kw = cp.hstack([cp.sum(model.net_kw) for model in models]) + charge_kw - discharge_kw
    welfare = sum(cp.sum(model.utility) for model in models) / 2 + 0.14 * (stored_kwh[-1] - 2)
    for start in range(0, 10, netted):
        period = slice(start, start + netted)
        rates = scenario.tariff.buy.iloc[period].mean(), scenario.tariff.sell.iloc[period].mean()
        welfare -= cp.maximum(*(rate * cp.sum(meter_kw[period]) / 2 for rate in rates))
    best = solved(welfare, [stored_kwh >= 0, stored_kwh <= 6, *(c for model in models for c in model.constraints)])
    assert result.summary["market"]["welfare"] == pytest.approx(best, abs=1e-5)
    assert under("myopic", scenario).summary["market"]["welfare"] <= best + 1e-6


def test_foresight_saves_energy_for_the_hour_in_which_the_feeder_needs_it():
    scenario = metered(
        {"a": [3.0, 10.0]}, feeder=line(0.01, max_kva=8.5), table={"bus": "1"}, buy=pd.Series(0.3, hours(2))
    )
    scenario = dataclasses.replace(scenario, batteries=[dataclasses.replace(BATTERY, bus="1")])
    myopic = quick(scenario)
    foresight = quick(dataclasses.replace(scenario, market=netdnem.Market(battery_policy="foresight")))
    assert myopic.prices["1"].iloc[1] > 0.5
    np.testing.assert_allclose(foresight.prices["1"], 0.3, atol=1e-6)
    assert foresight.battery_kw.iloc[1, 0] <= -1.5 + 1e-6
