from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import feeders
import netdnem
from feeders.formats.pandapower.crosscheck import pandapower_vm_pu
from netdnem.dayahead.synthetic import synthetic_day
from tests.dayahead.checker import pick

TIMES = pd.date_range("2025-03-12", periods=3, freq="h")
MOST_KW = (1 - 0.95**2) * 0.4**2 * 1000 / 2  # through 1 ohm at 0.4 kV, in LinDistFlow


def line(**more):
    branches = pd.DataFrame({"from_bus": ["root", "mid"], "to_bus": ["mid", "end"], "r_ohm": 0.5, "x_ohm": 0.1} | more)
    return feeders.Feeder(branches, vn_kv=0.4, slack_bus="root")


def one_car(feeder, energy_kwh=12, **more):
    car = pd.DataFrame([{"member": "a", "charge_kw": 11, "energy_kwh": energy_kwh, "arrives": 0, "leaves": 3}])
    prices = pd.DataFrame({"buy": [0.3, 0.1, 0.2], "sell": 0.05}, TIMES)
    return netdnem.DayAheadCase(pd.DataFrame({"member": ["a"], "bus": "end"}), prices, evs=car, feeder=feeder, **more)


def charging(result):
    return pick(result.ev_kw, "community", "forecast")["a"].tolist()


def test_a_blind_schedule_is_caught_and_a_held_one_stops_at_the_linear_limit():
    blind = netdnem.day_ahead(one_car(line()))
    assert charging(blind) == approx([0, 11, 1]) and "`hold_limits` keeps" in blind.warnings[0]
    assert pick(blind.intervals, "community", "forecast")["ac_violation"].tolist() == [False, True, False]
    held = netdnem.day_ahead(one_car(line(), hold_limits=True))
    assert charging(held) == approx([0, MOST_KW, 12 - MOST_KW])
    assert pick(held.vm_linear_pu, "community", "forecast").min(axis=None) == approx(0.95)
    assert "leave out losses" in held.warnings[0]


def test_a_regulator_acts_in_the_ac_check_and_held_limits_say_that_they_miss_it():
    feeder = netdnem.load_feeder(line(name=["head", "tail"]), regulators=[{"branch": "head"}])
    result = netdnem.day_ahead(one_car(feeder, hold_limits=True))
    assert pick(result.vm_pu, "community", "forecast")["mid"].between(0.99, 1.01).all()
    assert charging(result) == approx([0, MOST_KW, 12 - MOST_KW])
    assert any("base taps" in warning for warning in result.warnings)


def test_a_rating_is_held():
    result = netdnem.day_ahead(one_car(line(max_kva=[50, 5]), hold_limits=True))
    assert charging(result) == approx([2, 5, 5])


def test_pv_is_curtailed_for_the_upper_limit_and_no_battery_burns_it():
    battery = {"member": "a", "capacity_kwh": 1, "charge_kw": 9, "discharge_kw": 9, "initial_kwh": 1, "taper_from": 1}
    table = pd.DataFrame([battery | {"charge_efficiency": 0.5, "discharge_efficiency": 0.5}])
    case = one_car(line(), 0, hold_limits=True, pv=pd.DataFrame({"a": 10.0}, TIMES), batteries=table)
    with pytest.raises(netdnem.InputError, match="The worst is v_max end"):
        netdnem.day_ahead(case)
    result = netdnem.day_ahead(replace(case, members=case.members.assign(curtailable=True)))
    assert pick(result.net_kw, "community", "forecast")["a"].tolist() == approx([(1 - 1.05**2) * 80] * 3)


def test_limits_out_of_reach_are_named():
    with pytest.raises(netdnem.InputError, match=r"No schedule keeps .* v_min end at"):
        netdnem.day_ahead(one_car(line(), 30, hold_limits=True))
    with pytest.raises(netdnem.InputError, match="Time ran out"):
        netdnem.day_ahead(one_car(line(), hold_limits=True), time_limit_s=1e-9)


def test_every_scenario_is_held_and_checked_as_pandapower_solves_it():
    day, feeder = synthetic_day(3, 2, minutes=120), line(r_ohm=[0.2, 0.4])
    members = day["members"].assign(bus=["end", "mid", "end"], power_factor=0.8, curtailable=True)
    case = netdnem.DayAheadCase(**day | {"members": members}, feeder=feeder, hold_limits=True, v_slack_pu=1.01)
    result = netdnem.day_ahead(case, gap=0.02)
    lowest = result.vm_linear_pu.min(axis=1).groupby("plan").min()
    assert lowest["community"] >= 0.95 - 1e-7 > lowest["alone"]
    at_bus = np.equal.outer(members["bus"].to_numpy(), feeder.buses.index.to_numpy())
    p_kw, q_kvar = pick(result.net_kw, "community", "s2").to_numpy(), 0.75 * day["load"]["s2"].to_numpy()
    expected = pandapower_vm_pu(feeder, p_kw @ at_bus, q_kvar @ at_bus, np.full(12, 1.01))
    assert pick(result.vm_pu, "community", "s2").to_numpy() == approx(expected, abs=1e-7)


def test_a_three_phase_feeder_is_refused():
    with pytest.raises(netdnem.InputError, match="needs a balanced feeder"):
        one_car(feeders.ieee13_three_phase())
