"""Schedules against brute force, a general solver and a checker of every device."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog

import netdnem
from netdnem.dayahead import dispatch, physics, plans, rows, search
from netdnem.dayahead.synthetic import synthetic_day
from tests.dayahead.checker import charge_flat_out, check, pick, simulate_house


def hourly(count, start="2025-03-12"):
    return pd.date_range(start, periods=count, freq="h")


def random_prices(random, times, lowest=0.0, imbalance=True):
    down, sell, buy, up = np.sort(random.uniform(lowest, 0.5, (4, len(times))), axis=0)
    return pd.DataFrame({"buy": buy, "sell": sell} | ({"up": up, "down": down} if imbalance else {}), times)


def signed(kw, positive, negative):
    return np.maximum(kw, 0) * np.asarray(positive) + np.minimum(kw, 0) * np.asarray(negative)


@pytest.mark.parametrize("seed", range(12))
def test_appliances_and_position_match_brute_force(seed):
    random, times = np.random.default_rng(seed), hourly(4)
    prices, odds = random_prices(random, times, lowest=-0.1), np.array([0.3, 0.7])
    load, pv = random.integers(0, 3, (2, 2, 4)), random.integers(0, 5, (2, 2, 4))  # scenario, member, hour
    cycles = [("a", "wash", 2, 2), ("a", "dry", 3, 1), ("b", "wash", 1, 3)]
    case = netdnem.DayAheadCase(
        pd.DataFrame({"member": ["a", "b"]}),
        prices,
        load={s: pd.DataFrame(load[s].T, times, ["a", "b"]) for s in (0, 1)},
        pv={s: pd.DataFrame(pv[s].T, times, ["a", "b"]) for s in (0, 1)},
        probabilities=dict(enumerate(odds)),
        appliances=pd.DataFrame(cycles, columns=["member", "name", "kw", "hours"]),
        network_charge=0.04,
        balancing_fee_import=0.02,
        balancing_fee_export=0.01,
    )
    runs = [[kw * np.roll(np.arange(4) < hours, at) for at in range(5 - hours)] for *_, kw, hours in cycles]
    own = np.array([[wash + dry, other] for wash, dry, other in product(*runs)])
    net = (load - pv)[:, np.newaxis] + own  # scenario, schedule, member, hour
    alone = odds @ signed(net, prices.buy + 0.06, prices.sell - 0.01).sum(axis=3).min(axis=1)
    meters = np.array(list(product(*net.sum(axis=2))))  # pair of schedules, scenario, hour
    by_position = [
        signed(kw, prices.buy, prices.sell)
        + odds @ (signed(meters - kw, prices.up, prices.down) + signed(meters, 0.04, 0))
        for kw in range(-9, 12)
    ]
    result = netdnem.day_ahead(case, gap=0, rules="mid-market")
    assert result.costs.loc["community", "cost"] == approx(np.min(by_position, axis=0).sum(axis=1).min(), abs=1e-7)
    assert result.bills["alone"].to_numpy() == approx(alone, abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_car_and_a_battery_match_brute_force(seed):
    """With whole numbers and no losses this is a network flow, so some best schedule is in whole kW."""
    random, times = np.random.default_rng(seed), hourly(4, "2025-03-12 22:00")
    prices, given = random_prices(random, times, -0.2, imbalance=False), random.integers(-3, 3, 4)
    battery = {"capacity_kwh": 3, "charge_kw": 2, "discharge_kw": 1, "initial_kwh": 1, "taper_from": 1}
    case = netdnem.DayAheadCase(
        pd.DataFrame({"member": ["a"]}),
        prices,
        load=pd.DataFrame({"a": np.maximum(given, 0)}, times),
        pv=pd.DataFrame({"a": np.maximum(-given, 0)}, times),
        evs=pd.DataFrame([{"member": "a", "charge_kw": 2, "energy_kwh": 3, "max_kwh": 5, "arrives": 23, "leaves": 2}]),
        batteries=pd.DataFrame([{"member": "a", **battery}]),
    )
    cars = np.array([(0, *kw) for kw in product(range(3), repeat=3) if 3 <= sum(kw) <= 5])
    moves = np.array(list(product(range(-1, 3), repeat=4)))
    stored = 1 + moves.cumsum(axis=1)
    moves = moves[(stored.min(axis=1) >= 0) & (stored.max(axis=1) <= 3) & (stored[:, -1] >= 1)]
    least = signed(given + cars[:, np.newaxis] + moves, prices.buy, prices.sell).sum(axis=2).min()
    assert netdnem.day_ahead(case, gap=0).costs.loc[["alone", "community"], "cost"].tolist() == approx([least] * 2)


def test_heating_costs_what_a_program_on_the_simulated_response_finds():
    times, start = hourly(8), {"initial_room_c": 20.5, "initial_floor_c": 23, "initial_tank_c": 27}
    pump = {"member": "a", "max_kw": 2.5, "min_c": 20, "max_c": 21, "tank_max_c": 34, **start}
    buy, outside = np.array([3, 1, 1, 5, 6, 6, 2, 4]) / 10, np.linspace(-2, 6, 8)
    idle = simulate_house(pump, np.zeros(8), outside, 1)
    effect = np.stack([simulate_house(pump, kw, outside, 1) - idle for kw in np.eye(8)], axis=-1)
    mass = np.array([1.5, 5, 0.35])
    limits = [effect[:, 0], -effect[:, 0], effect[:, 2], -mass @ effect[-1]]
    room = [21 - idle[:, 0], idle[:, 0] - 20, 34 - idle[:, 2], mass @ (idle[-1] - list(start.values()))]
    least = linprog(buy, np.vstack(limits), np.hstack(room), bounds=(0, 2.5)).fun
    case = netdnem.DayAheadCase(
        pd.DataFrame({"member": ["a"]}),
        pd.DataFrame({"buy": buy, "sell": 0}, times),
        outside_c=pd.Series(outside, times),
        heat_pumps=pd.DataFrame([pump]),
    )
    assert netdnem.day_ahead(case).costs.loc["alone", "cost"] == approx(least, rel=1e-6)


def test_the_default_start_is_warm_enough_for_a_cold_night_in_short_intervals():
    day = synthetic_day(1, 3, minutes=10)
    pump = day["members"].assign(max_kw=2, min_c=21)
    case = netdnem.DayAheadCase(day["members"], day["prices"], outside_c=day["outside_c"], heat_pumps=pump)
    assert netdnem.day_ahead(case, baseline=False).room_c.min(axis=None) == approx(21)


def test_a_house_that_starts_steady_needs_its_heat_loss_over_the_cop():
    pump = pd.DataFrame([{"member": "a", "max_kw": 2, "min_c": 21, "max_c": 21.001, "loss_kw_per_k": 0.15}])
    prices = pd.DataFrame({"buy": 1.0, "sell": 0.0}, hourly(24))
    result = netdnem.day_ahead(netdnem.DayAheadCase(pump[["member"]], prices, outside_c=1, heat_pumps=pump))
    assert result.costs.loc["alone", "cost"] == approx(24 * 0.15 * 20 / 3, rel=1e-3)


@pytest.mark.parametrize(("hours", "taper_from"), list(product([1 / 12, 0.5, 1, 3], [0.3, 0.8, 0.95])))
def test_the_taper_lines_are_exact_at_both_ends_and_safe_between(hours, taper_from):
    battery = {"capacity_kwh": 4, "charge_kw": 2, "discharge_kw": 2, "charge_efficiency": 0.9, "taper_from": taper_from}
    stored = np.linspace(0, 4, 81)
    slope, intercept = physics.taper_lines(rows.Battery(member="a", **battery), hours)
    allowed = np.minimum(stored + 1.8 * hours, (np.outer(stored, slope) + intercept).min(axis=1))
    true = charge_flat_out(battery, stored, hours)
    straight = (stored >= 4 * taper_from) | (stored + 1.8 * hours <= 4 * taper_from)
    assert (allowed <= true + 1e-9).all() and allowed[straight] == approx(true[straight], abs=1e-3)


def random_case(seed):
    random = np.random.default_rng(seed)
    minutes, start = [(60, "00:00"), (30, "12:00"), (120, "00:00"), (90, "06:00")][seed % 4]
    times = pd.date_range(f"2025-03-12 {start}", periods=1440 // minutes, freq=f"{minutes}min", tz="Europe/Zagreb")
    names, scenarios = ["a", "b", "c"], ["x", "y"]

    def owners(**columns):
        chosen = random.permutation(names)[:2]
        return pd.DataFrame([{"member": name} | {key: draw() for key, draw in columns.items()} for name in chosen])

    def between(low, high):
        return lambda: random.uniform(low, high)

    def clock(first, last):
        return lambda: f"{random.integers(first, last) % 24:02}:{random.choice([0, 20, 30]):02}"

    def forecast(most):
        return {name: pd.DataFrame(random.uniform(0, most, (len(times), 3)), times, names) for name in scenarios}

    cycle = {"kw": between(1, 3), "hours": lambda: random.choice([0.75, 1, 2.5])}
    by_day = owners(**cycle, earliest=clock(5, 9), finish_by=clock(16, 22)).assign(name="wash")
    by_night = owners(**cycle, earliest=clock(19, 22), finish_by=clock(6, 9)).assign(name="dry")
    cars = owners(charge_kw=between(3, 7), energy_kwh=between(5, 18), arrives=clock(16, 23), leaves=clock(6, 9))
    comfort = {"min_c": between(19.5, 21), "setback_from": clock(20, 26), "setback_until": clock(5, 9)}
    pumps = owners(max_kw=between(2, 3), **comfort, loss_kw_per_k=between(0.08, 0.14), tank_max_c=between(38, 50))
    losses = dict.fromkeys(["charge_efficiency", "discharge_efficiency"], between(0.8, 1))
    ratings = dict.fromkeys(["charge_kw", "discharge_kw", "initial_kwh"], between(1, 2.5))
    return netdnem.DayAheadCase(
        pd.DataFrame({"member": names, "curtailable": [False, True, False]}),
        random_prices(random, times, -0.1 if seed % 3 == 0 else 0.0, imbalance=seed % 5 != 1),
        load=forecast(2),
        pv=forecast(4),
        outside_c={name: pd.Series(random.uniform(-3, 10, len(times)), times) for name in scenarios},
        probabilities={"x": 0.4, "y": 0.6},
        evs=cars.assign(max_kwh=cars["energy_kwh"] + 4),
        appliances=pd.concat([by_day, by_night]),
        heat_pumps=pumps.assign(setback_c=17, initial_room_c=21, initial_floor_c=25, initial_tank_c=31),
        batteries=owners(capacity_kwh=between(4, 8), **ratings, **losses, taper_from=between(0.5, 0.9)),
        network_charge=0.03,
        balancing_fee_import=0.01,
        balancing_fee_export=0.005,
    )


@cache
def solved(seed):
    case = random_case(seed)
    return case, netdnem.day_ahead(case, gap=0.03)


@pytest.mark.parametrize("seed", range(5))
def test_every_device_keeps_its_constraints(seed):
    case, result = solved(seed)
    check(case, result)
    cost = result.costs["cost"]
    assert cost["community"] <= cost["community-inflexible"] + 1e-9 and cost["alone"] <= cost["alone-inflexible"] + 1e-9
    assert (result.costs["gap"] <= 0.03).all() and (result.costs["lower_bound"] <= cost + 1e-7).all()


@pytest.mark.parametrize("seed", range(5))
def test_bills_sum_to_the_whole_bill_and_nobody_loses_by_the_second_stage(seed):
    _, result = solved(seed)
    by_interval = result.intervals["cost"].xs("community", level="plan")
    for rule in result.summary["rules"]:
        assert result.payments.xs(rule, level="rule").sum(axis=1).to_numpy() == approx(by_interval.to_numpy())
        bills = pd.concat([pd.concat({"expected": result.bills.loc[rule]}), result.scenario_bills.loc[rule]])
        whole = {"expected": result.costs.loc["community", "cost"], **result.scenario_costs.loc["community", "cost"]}
        for scenario, cost in whole.items():
            own = bills.xs(scenario)
            assert [own["first_stage"].sum(), own["final"].sum()] == approx([cost, cost])
            refused = bool(result.second_stage["refusal"].to_dict()[rule, scenario])
            assert refused == (cost > own["alone"].sum())
            assert refused or (own["final"] <= own["alone"] + 1e-9).all()


def test_imbalance_is_shared_where_the_meter_reads_zero_and_where_nobody_uses_anything():
    times, names = hourly(2), ["a", "b"]
    case = netdnem.DayAheadCase(
        pd.DataFrame({"member": names}),
        pd.DataFrame({"buy": 0.3, "sell": 0.1, "up": 1.0, "down": 0.05}, times),
        load={"busy": pd.DataFrame(2.0, times, names), "still": pd.DataFrame({"a": [3, 0], "b": 0}, times)},
        pv={"busy": None, "still": pd.DataFrame({"b": [3, 0]}, times)},
    )
    result = netdnem.day_ahead(case)
    assert result.position_kw["community"].tolist() == [4, 4]
    paid = result.payments.xs(("mid-market", "still"), level=["rule", "scenario"])  # 4 kWh bought at 0.3, sold at 0.05
    assert paid.to_numpy() == approx(np.array([[0.5 + 0.6, 0.5 - 0.6], [0.5, 0.5]]))


def test_a_battery_burns_no_energy_when_paid_to_consume():
    battery = {"member": "a", "capacity_kwh": 2, "charge_kw": 2, "discharge_kw": 2, "initial_kwh": 2, "taper_from": 1}
    table = pd.DataFrame([battery | {"charge_efficiency": 0.5, "discharge_efficiency": 0.5}])
    prices = pd.DataFrame({"buy": -1.0, "sell": -1.0}, hourly(2))
    result = netdnem.day_ahead(netdnem.DayAheadCase(table[["member"]], prices, batteries=table), gap=0)
    assert pick(result.battery_kw, "community", "forecast")["a"].tolist() == approx([-0.5, 2])


def test_the_baseline_starts_appliances_at_their_usual_times():
    case = netdnem.DayAheadCase(**synthetic_day(1, 1))
    assert netdnem.day_ahead(case).starts.loc["alone-inflexible", "start"].dt.hour.tolist() == [18, 21, 23]


@pytest.mark.parametrize(("date", "hours", "at_home"), [("2025-03-30", 23, 7), ("2025-10-26", 25, 9)])
def test_a_window_follows_the_clock_when_it_changes(date, hours, at_home):
    prices = pd.DataFrame({"buy": 1.0, "sell": 0.0}, pd.date_range(date, periods=hours, freq="h", tz="Europe/Zagreb"))
    car = pd.DataFrame([{"member": "a", "charge_kw": 1, "energy_kwh": at_home, "arrives": "22:00", "leaves": "06:00"}])
    case = netdnem.DayAheadCase(car[["member"]], prices, evs=car)
    assert netdnem.day_ahead(case).costs["cost"].tolist() == approx([at_home] * 4)
    with pytest.raises(netdnem.InputError, match=f"only {at_home} kWh"):
        replace(case, evs=car.assign(energy_kwh=at_home + 0.1))


def test_out_of_time_the_community_keeps_its_members_own_schedules(tmp_path):
    case, steps = random_case(2), []
    result = netdnem.day_ahead(case, time_limit_s=1e-9, progress=lambda *step: steps.append(step))
    check(case, result)
    assert result.summary["gap"]["community"] is None and "Time ran out" in " ".join(result.warnings)
    assert steps == sorted(steps) and steps[-1] == (9, 9)
    result.save(tmp_path)


@pytest.mark.parametrize("readings_in_time", range(1, 6))
def test_a_timeout_at_any_stage_claims_no_bound_that_was_not_proved(monkeypatch, readings_in_time):
    """A 2 kW cycle under 1.5 kW of PV costs −0.3 in all. Spread over the hours, as in the relaxation, it costs −0.4."""
    times = hourly(4)
    case = netdnem.DayAheadCase(
        pd.DataFrame({"member": ["a", "b"]}),
        pd.DataFrame({"buy": 0.3, "sell": 0.1}, times),
        pv=pd.DataFrame({"b": 1.5}, times),
        appliances=pd.DataFrame({"member": ["a"], "name": "wash", "kw": 2, "hours": 1}),
    )

    def solve(day, scope, gap, deadline, **options):
        with monkeypatch.context() as patch:
            if len(scope.members) > 1:
                clock = iter([deadline - 100] * readings_in_time)
                patch.setattr(search, "monotonic", lambda: next(clock, deadline))
            return dispatch.solve(day, scope, gap, deadline, **options)

    monkeypatch.setattr(plans, "solve", solve)
    result = netdnem.day_ahead(case, baseline=False, rules="mid-market")
    cost, bound, gap = result.costs.loc["community", ["cost", "lower_bound", "gap"]]
    has_branched = readings_in_time >= 4  # the relaxation, the dive and the check after it each read the clock once
    assert (cost, bound, gap) == approx((-0.3, -0.3, 0) if has_branched else (-0.3, -0.4, 1 / 3))
    assert any("its gap is 33.33%" in warning for warning in result.warnings) != has_branched


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_a_saved_result_opens_the_same_and_can_be_audited(tmp_path, file_format):
    _, result = solved(2)
    result.save(tmp_path, format=file_format)
    loaded = netdnem.load_result(tmp_path)
    for name, table in result.tables.items():
        numbers = table.select_dtypes("number")
        assert list(loaded.tables[name].index) == list(table.index)
        assert loaded.tables[name][numbers.columns].to_numpy() == approx(numbers.to_numpy(), nan_ok=True)
    audit = netdnem.audit(loaded.settlement("bill-sharing", "x"))
    assert audit.summary["verdicts"]["profit_neutrality"] == "holds"
    bills = result.scenario_bills.xs(("bill-sharing", "x"), level=["rule", "scenario"])
    assert audit.members["gain"].to_numpy() == approx((bills["alone"] - bills["first_stage"]).to_numpy())
    with pytest.raises(netdnem.InputError, match="Did you mean 'mid-market'"):
        loaded.settlement("midmarket", "x")
