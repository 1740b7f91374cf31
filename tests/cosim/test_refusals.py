"""Bad input names its cause and leaves the stepper as it was."""

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem.cosim import Stepper
from tests.cosim.cases import NAMES, assert_as_run, stepped, street
from tests.random_cases import random_scenario
from tests.small_cases import metered, quick

ALL = dict.fromkeys(NAMES, 1.0)
BAD_PRICING = [
    ({"pv_kw": ALL | {"anne": 1}}, "unknown member: anne. Did you mean 'ann'"),
    ({"pv_kw": {"bo": 1}}, "no value for member <b>x</b>, 7"),
    ({"pv_kw": ALL | {"bo": np.nan}}, "finite number.*member bo"),
    ({"pv_kw": ALL | {"bo": -8}}, "positive kW: member bo"),
    ({"pv_kw": ALL | {7: 2}}, "only once: member 7"),
    ({"pv_kw": [1, 2, 3]}, "dict or a Series by member, not list"),
    ({"load_kw": ALL | {"ann": "2"}}, "finite number.*member ann"),
    ({"load_kw": ALL | {"ann": None}}, "finite number.*member ann"),
    ({"load_kw": ALL | {"ann": 1e300}}, "finite number.*member ann"),
    ({"load_kw": pd.Series([1, 1, 1, pd.NA], NAMES, dtype="Float64")}, "finite number.*member 7"),
    ({"export_limit_kw": {"7": -1}}, "0 or more.*member 7"),
    ({"shared_pv_kw": {"roof": 1}}, "unknown plant: roof"),
    ({"background_kw": {"2": 1, "9": 1}}, "unknown bus: 9"),
    ({"buy": np.inf, "sell": "low"}, "2 faults"),
    ({"buy": pd.Series([0.3])}, "`buy` must be a finite number"),
    ({"sell": 0.9}, "sell rate is above the buy rate at 2025-05-31 22:00"),
    ({"buy": 0, "sell": 0}, "Set `reference_price`"),
    ({"buy": 50}, "`price_cap` is 20, below the tariff's own rate of 50"),
    ({"v_slack_pu": 400}, "from 0.5 to 1.5, but is 400"),
    ({"meter_import_limit_kw": np.nan}, "0 or more"),
]
BAD_READINGS = [
    ({"ann": 1}, "no value for member bo, <b>x</b>, 7"),
    ({}, "no value for member ann"),
    (ALL | {"zed": 1}, "unknown member: zed"),
    (ALL | {"bo": np.nan}, "finite number.*member bo"),
    (3.0, "dict or a Series"),
]


def test_bad_calls_change_nothing():
    scenario = street(price_cap=20)
    stepper = Stepper(scenario)
    intervals = stepped(stepper, 2)
    with pytest.raises(netdnem.InputError, match=r"no prices yet. Call price\(\)"):
        stepper.settle()
    for given, message in BAD_PRICING:
        with pytest.raises(netdnem.InputError, match=message):
            stepper.price(**given)
    assert stepper.announced is None and stepper.number == 2
    announced = stepper.price()
    with pytest.raises(netdnem.InputError, match=r"already priced. Call settle\(\)"):
        stepper.price(buy=1)
    for readings, message in BAD_READINGS:
        with pytest.raises(netdnem.InputError, match=message):
            stepper.settle(readings)
    assert stepper.announced is announced
    intervals += [stepper.settle(), *stepped(stepper, 9)]
    with pytest.raises(netdnem.InputError, match=r"series end with 2025-06-01 02:30.*needs `buy`.*`load_kw`"):
        stepper.price(pv_kw=ALL)
    assert_as_run(stepper, intervals, quick(scenario))


def test_withdrawn_prices_leave_no_trace():
    stepper, intervals = Stepper(street()), []
    for _ in range(12):
        stepper.price(pv_kw=dict.fromkeys(NAMES, 40), v_slack_pu=1.04)
        stepper.withdraw()
        intervals += stepped(stepper, 1)
    assert_as_run(stepper, intervals, quick(street()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Stepper("scenario.toml"), "takes a Scenario, not str"),
        (lambda: Stepper(street(battery_policy="foresight")), "foresight needs the whole horizon"),
        (lambda: Stepper(street(netting_period="hour")), "`netting_period` longer than an interval"),
        (lambda: Stepper(street(netting_period=60)), "`netting_period` longer than an interval"),
        (lambda: Stepper(metered({"a": [1]}, netting_period="month")), "`netting_period` longer"),
        (lambda: Stepper(street(), start=-1), "`start` is the number"),
        (lambda: Stepper(street(feeder=False)).price(v_slack_pu=1), "needs a feeder"),
        (lambda: Stepper(random_scenario(0)).price(load_kw={"m0": 1}), "only for members with a metered `load`"),
        (lambda: Stepper(random_scenario(0)).price(shared_pv_kw={"a": 1}), "The scenario has none"),
    ],
)
def test_what_cannot_be_done(make, message):
    with pytest.raises(netdnem.InputError, match=message):
        make()


def test_a_misspelt_table_suggests_the_right_one():
    with pytest.raises(AttributeError, match="Did you mean 'payments'"):
        _ = Stepper(street()).price().payment
