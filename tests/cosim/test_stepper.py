"""Stepping gives what a whole run gives."""

import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netdnem
import netdnem.cosim
from netdnem.cosim import Stepper
from netdnem.scenario.mechanisms import MECHANISMS
from netdnem.settlement import RULES
from tests.cosim.cases import NAMES, assert_as_run, assert_same, stepped, street, table, unbalanced
from tests.random_cases import random_scenario
from tests.small_cases import hours, metered, quick

REFERENCE = Path(__file__).parents[1] / "reference"


def check(scenario):
    stepper, result = Stepper(scenario), quick(scenario)
    assert_as_run(stepper, stepped(stepper, len(result.intervals)), result)
    return result


@pytest.mark.parametrize("feeder", [True, False])
@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_every_mechanism(mechanism, feeder):
    result = check(street(feeder=feeder, mechanism=mechanism))
    assert list(result.statements.index.levels[0]) == ["2025-05", "2025-06"]
    assert (result.stored_kwh.std() > 0.1).all() == (mechanism != "passive")


@pytest.mark.parametrize("rule", RULES)
def test_every_rule(rule):
    result = check(street(count=6, settlement=rule))
    assert result.intervals["binding_limits"].str.contains("v_m").any()


def test_ac_prices():
    assert check(street(grid_model="ac")).price_loss.abs().max(axis=None) > 0.01
    check(street(grid_model="ac", scenario={"batteries": []}))


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
def test_an_unbalanced_feeder(grid_model):
    result = check(unbalanced(grid_model=grid_model))
    assert (result.prices["675.a"] - result.prices["675.b"]).abs().max() > 0.01


@pytest.mark.parametrize("seed", range(8))
def test_random_communities(seed):
    check(random_scenario(seed))


def test_the_expected_values_of_a_reference_case():
    stepper = Stepper(netdnem.load_scenario(REFERENCE / "dnem-battery/scenario.toml"))
    intervals = stepped(stepper, 96)
    expected = pd.read_csv(REFERENCE / "dnem-battery/expected/payments.csv", index_col="time")
    assert table(intervals, "payments").to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)


def test_sampled_shapley_draws_as_in_a_run():
    random = np.random.default_rng(0)
    load, pv = ({f"m{k}": random.uniform(0, 4, 5) for k in range(20)} for _ in range(2))
    assert (check(metered(load, pv, settlement="shapley")).bills["standard_error"] > 0).all()


def test_members_who_answer_by_the_clock_or_only_in_part():
    responses = {"ann": lambda price, time: (1 + time.hour) / (1 + 9 * max(price, 0)), "bo": lambda price: 3 - price}
    check(street(count=3, members={"responses": responses, "responsive": 0.6}))


def everything_in(scenario, t):
    members = scenario.members
    return {
        "pv_kw": members.pv.iloc[t],
        "load_kw": members.load.iloc[t].to_dict(),
        "q_kvar": members.q_kvar.iloc[t],
        "export_limit_kw": members.export_limit_kw.iloc[t],
        "shared_pv_kw": {"shared PV 1": scenario.shared_pv[0].pv.iloc[t]},
        "buy": scenario.tariff.buy.iloc[t],
        "meter_export_limit_kw": scenario.market.export_limit_kw.iloc[t],
        "v_slack_pu": scenario.v_slack_pu.iloc[t],
        "background_kw": scenario.background_kw.iloc[t],
    }


def test_given_inputs_replace_the_scenarios_and_go_on_past_its_end():
    whole = street()
    stepper = Stepper(street(count=3, seed=1))
    intervals = [(stepper.price(**everything_in(whole, t)), stepper.settle())[1] for t in range(12)]
    assert_as_run(stepper, intervals, quick(whole), 1e-5)  # steps are as wide as 1e-7 of a scenario's highest rate


def test_inputs_for_which_the_scenario_has_no_series():
    base = street(count=4)
    changes = {"import_limit_kw": {"ann": 0.5}, "q_kvar": {"bo": 0.1, "7": 2.0}, "pv_kw": dict.fromkeys(NAMES, 0.2)}
    frames = {key.replace("pv_kw", "pv"): pd.DataFrame(row, base.members.load.index) for key, row in changes.items()}
    changed = street(
        count=4,
        members=frames,
        scenario={"background_kvar": pd.DataFrame({"3": 1.0}, base.members.load.index)},
        import_limit_kw=7.0,
    )
    changed = replace(changed, tariff=replace(changed.tariff, sell=0.02))
    stepper, intervals = Stepper(base), []
    for _ in range(4):
        stepper.price(**changes, sell=0.02, background_kvar={3: 1.0}, meter_import_limit_kw=7.0)
        intervals.append(stepper.settle())
    for name in ("prices", "payments", "vm_pu"):
        assert_same(table(intervals, name), quick(changed).tables[name])


def test_a_files_flat_rates_hold_past_the_end_and_its_periods_do_not(tmp_path):
    (tmp_path / "members.csv").write_text("member\na\n")
    (tmp_path / "load.csv").write_text("time,a\n2025-06-02 00:00,1\n2025-06-02 01:00,1\n")
    (tmp_path / "scenario.toml").write_text(
        '[members]\ntable = "members.csv"\nload = "load.csv"\nelasticity = 0\n'
        '[tariff]\nsell = 0.1\nbuy = [{rate = 0.3}, {rate = 0.5, hours = "17-21"}]\n'
    )
    stepper = Stepper(netdnem.load_scenario(tmp_path / "scenario.toml"), start=18)
    with pytest.raises(netdnem.InputError, match=r"2025-06-02 18:00:00 needs `buy`, `load_kw`\."):
        stepper.price()
    assert stepper.price(buy=0.5, load_kw={"a": -2}).payments["a"] == pytest.approx(-0.2)


def test_the_sell_rate_is_capped_at_the_given_buy_rate():
    scenario = replace(metered({"a": [1]}), tariff=netdnem.Tariff(0.1, 0.2, cap_sell_at_buy=True))
    assert [Stepper(scenario).price(buy=buy).sell for buy in (None, 0.15, 0.3)] == [0.1, 0.15, 0.2]


@pytest.mark.parametrize("market", [{}, {"grid_model": "ac"}, {"mechanism": "pooled"}, {"settlement": "equal-rebate"}])
def test_readings_are_billed_as_in_a_run_and_add_up_to_the_meters_bill(market):
    random, stepper = np.random.default_rng(1), Stepper(street(**market))
    announced, intervals = [], []
    for _ in range(12):
        announced.append(stepper.price())
        intervals.append(stepper.settle(announced[-1].readings_kw + random.normal(0, 2, 4)))
    readings, payments = table(intervals, "readings_kw"), table(intervals, "payments")
    with_readings = street(members={"readings": readings}, **market)
    assert_as_run(stepper, intervals, quick(with_readings))
    assert (payments - table(announced, "payments")).abs().max(axis=None) > 0.1

    figures = table(intervals, "intervals")
    central_kw = (table(announced, "net_kw") - table(announced, "readings_kw")).sum(axis=1)
    meter_kw = readings.sum(axis=1) + central_kw + figures.get("meter_loss_kw", 0)
    fixed = 30 * 0.5 / (24 * readings.index.days_in_month)
    bill = 0.5 * meter_kw * figures["buy"].where(meter_kw > 0, 0.08) + fixed
    assert payments.sum(axis=1).to_numpy() == pytest.approx(bill.to_numpy(), abs=1e-9)


def test_the_scenarios_own_readings_are_billed_but_not_announced():
    readings = pd.DataFrame({"ann": 9.0}, street().members.load.index)
    check(street(members={"readings": readings}))
    assert Stepper(street(members={"readings": readings})).price().readings_kw["ann"] < 6


def test_each_member_is_told_its_own_price():
    stepper = Stepper(street())
    intervals = stepped(stepper, 6)
    assert_same(table(intervals, "member_prices"), table(intervals, "prices")[list("1233")].set_axis(NAMES, axis=1))
    alone = Stepper(metered({"a": [1], "b": [1]}, {"b": [5]}, mechanism="standalone"))
    assert alone.price().member_prices.to_dict() == {"a": 0.3, "b": 0.1}


def test_time_runs_on_across_a_change_of_the_clocks():
    times = hours(6, "2025-10-26", tz="Europe/Berlin")
    market = {"fixed_charge": 25.0, "billing_period": "day", "netting_period": "hour"}
    stepper = Stepper(metered({"a": [0, 0]}, times=times[:2], **market))
    intervals = [(stepper.price(load_kw={"a": 0}), stepper.settle())[1] for _ in times]
    assert [one.time for one in intervals] == list(times)
    assert stepper.bills.loc["a", "payment"] == pytest.approx(6)


def test_what_the_caller_does_to_a_result_does_not_reach_the_stepper():
    stepper = Stepper(street())
    assert stepper.statements.empty and (stepper.bills["payment"] == 0).all()
    intervals = []
    for _ in range(12):
        stepper.price().payments[:] = 0
        intervals.append(stepper.settle())
        intervals[-1].stored_kwh[:] = 0
        statements = stepper.statements
        statements.iloc[:, 0] = 0
    assert_as_run(stepper, intervals, quick(street()))


def test_the_page_lists_the_public_names():
    names = (Path(__file__).parents[2] / "docs/co-simulation.md").read_text().split("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)", names, re.MULTILINE)) == sorted(netdnem.cosim.__all__)


def test_neither_framework_is_imported_until_it_is_needed():
    code = "import sys, netdnem.cosim; sys.exit(any(name.startswith(('pandapower', 'mosaik')) for name in sys.modules))"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
