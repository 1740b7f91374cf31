"""Whatever the status, members and batteries answer the price that was announced."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem.running import block
from tests.random_cases import random_feeder
from tests.shared_data import public_data
from tests.small_cases import hours, line, metered, quick
from tests.unbalanced.models import BASES, PLACES, STREET, written

INTO, OUT_OF, SALVAGE, CAPACITY_KWH, BATTERY_KW = 0.9, 0.95, 0.15, 10.0, 4.0


def harsh(seed, feeder, grid_model):
    """Synthetic members far too large for their feeder, many of whom cannot move."""
    random, times = np.random.default_rng(seed), hours(10)
    if feeder is None:
        feeder = random_feeder(random, buses := int(random.integers(3, 14)))
        table = pd.DataFrame({"bus": random.integers(0, buses, 8).astype(str)})
    else:
        table = pd.DataFrame(PLACES, columns=["bus", "phase"])
    names = [f"m{k}" for k in range(len(table))]
    table = table.assign(member=names, curtailable=random.random(8) < 0.5, elasticity=random.choice([0, 0.1, 0.4], 8))
    load = pd.DataFrame(random.uniform(0.5, 4, (10, 8)) * random.choice([0.3, 1, 2.5], (10, 1)), times, names)
    pv = pd.DataFrame(np.outer(random.choice([0, 0.3, 1], 10), random.choice([0, 6, 15, 30], 8)), times, names)
    buy = random.choice([0.3, 0.3, 0.1, -0.05], 10)
    tariff = netdnem.Tariff(
        pd.Series(buy, times), pd.Series(np.minimum(buy, random.choice([0.08, 0, -0.1], 10)), times)
    )
    sizes = {"capacity_kwh": CAPACITY_KWH, "initial_kwh": 5, "charge_kw": BATTERY_KW, "discharge_kw": BATTERY_KW}
    sizes |= {"charge_efficiency": INTO, "discharge_efficiency": OUT_OF, "salvage_value": SALVAGE}
    batteries = [netdnem.Battery(**sizes, member=name) for name in names[: seed % 3]]
    market = netdnem.Market(grid_model=grid_model, price_cap=[None, 3.0][seed % 2])
    members = netdnem.Members(table, load=load, pv=pv, reference_price=0.3)
    return netdnem.Scenario(members, tariff, feeder, market=market, batteries=batteries)


def assert_between(found, at_higher_price, at_lower_price):
    assert (found >= at_higher_price - 1e-4).all(axis=None) and (found <= at_lower_price + 1e-4).all(axis=None)


def assert_answers_prices(scenario, result):
    """From the result's tables and the documented curves alone."""
    members, table = scenario.members, scenario.members.table
    price = (result.member_prices if "phase" in table else result.prices[table["bus"]]).to_numpy()
    higher, lower = price + 2e-5 * np.maximum(abs(price), 0.3), price - 2e-5 * np.maximum(abs(price), 0.3)
    load, pv, elasticity = members.load.to_numpy(), members.pv.to_numpy(), table["elasticity"].to_numpy()
    consumed = (load * np.clip(1 + elasticity * (1 - p / 0.3), 0, 1 + elasticity) for p in (higher, lower))
    assert_between(result.consumption_kw.to_numpy(), *consumed)
    assert_between(
        result.curtailed_kw.to_numpy(), *(pv * table["curtailable"].to_numpy() * (p < 0) for p in (higher, lower))
    )
    if count := len(scenario.batteries):
        before = result.stored_kwh.shift(fill_value=5.0).to_numpy()
        charge, discharge = (
            np.minimum(BATTERY_KW, (CAPACITY_KWH - before) / INTO),
            np.minimum(BATTERY_KW, before * OUT_OF),
        )
        wanted = (
            charge * (p < SALVAGE * INTO) - discharge * (p > SALVAGE / OUT_OF)
            for p in (higher[:, :count], lower[:, :count])
        )
        assert_between(result.battery_kw.to_numpy(), *wanted)
    assert not result.intervals["response_gap_kw"].any()


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    return netdnem.load_feeder(written(tmp_path_factory.mktemp("street"), STREET + BASES))


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_members_answer_their_price_in_every_status(street, grid_model, is_balanced):
    statuses = set()
    for seed in range(12):
        scenario = harsh(seed, None if is_balanced else street, grid_model)
        result = quick(scenario)
        assert_answers_prices(scenario, result)
        infeasible = result.intervals["status"] == "infeasible"
        assert (result.intervals["unmet_limits"][infeasible] != "").all()
        statuses |= set(result.intervals["status"])
    assert statuses >= {"ok", "infeasible"} and "unsolved" not in statuses


def test_real_homes_curtail_all_that_they_can_at_the_cap():
    span = {"time.start": "2017-06-01 12:00", "time.end": "2017-06-01 13:00"}
    overrides = {"market.grid_model": "ac", "members.pv_scale": 4} | span
    scenario = netdnem.load_scenario(public_data("real-homes") / "scenario.toml", overrides)
    table = scenario.members.table.assign(curtailable=np.arange(17) % 2 == 0)
    row = quick(
        dataclasses.replace(scenario, members=dataclasses.replace(scenario.members, table=table))
    ).intervals.iloc[0]
    assert (row["status"], round(row["curtailed_kw"], 1), round(row["vm_max_pu"], 3)) == ("infeasible", 107.4, 1.097)


def test_a_plan_that_ignores_its_price_is_reported(monkeypatch):
    announce = block.announce
    monkeypatch.setattr(
        block, "announce", lambda cleared: (one := announce(cleared))._replace(by_solver_bus=2 * one.by_solver_bus)
    )
    result = quick(metered({"a": [10.0]}, elasticity=0.2))
    assert (result.intervals["status"].item(), result.intervals["response_gap_kw"].item()) == (
        "unsolved",
        pytest.approx(2, abs=1e-3),
    )
    assert any("not the members' best response" in warning for warning in result.warnings)


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
def test_an_infeasible_interval_names_its_limits_and_their_cause(grid_model):
    scenario = metered(
        {"a": [120.0, 1, 1]}, feeder=line(0.1, 0.01), table={"bus": "1"}, elasticity=0, grid_model=grid_model
    )
    others = pd.DataFrame({"2": [0.0, 110, 0]}, scenario.members.load.index)
    result = quick(dataclasses.replace(scenario, background_kw=others))
    assert list(result.intervals["unmet_limits"]) == ["v_min 1; v_min 2", "v_min 2; v_min 1", ""]
    assert list(result.intervals["unmet_without_members"]) == ["", "v_min 2; v_min 1", ""]
    assert any(
        "cannot be met: v_min 1, v_min 2" in warning and "without the members too" in warning
        for warning in result.warnings
    )
