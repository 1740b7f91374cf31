"""Synthetic communities with everything that varies in time, and the comparison with a whole run."""

import numpy as np
import pandas as pd

import feeders
import netdnem
from tests.small_cases import line

NAMES = ["ann", "bo", "<b>x</b>", "7"]


def street(*, feeder=True, count=12, seed=0, members=None, scenario=None, **market):
    """Four homes on a weak line, over the end of a month, with an own and a central battery and a shared plant."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2025-05-31 21:00", periods=count, freq="30min", tz="Europe/Berlin")
    sun = np.resize([0, 0, 0.2, 1, 1, 0.7, 0.25, 0], count)

    def frame(low, high, columns):
        return pd.DataFrame(random.uniform(low, high, (count, len(columns))), times, columns)

    table = pd.DataFrame({"member": NAMES, "bus": list("1233"), "curtailable": True})
    table["power_factor"] = [0.95, np.nan, np.nan, 0.9]
    series = {
        "load": frame(1, 5, NAMES),
        "pv": frame(10, 18, NAMES[1:]).mul(sun, axis=0),
        "q_kvar": frame(0, 0.5, ["bo"]),
        "export_limit_kw": frame(6, 9, ["7"]),
    }
    sizes = {"capacity_kwh": 3, "initial_kwh": 1, "charge_kw": 2, "discharge_kw": 2, "charge_efficiency": 0.95}
    keys = {
        "batteries": [
            netdnem.Battery(**sizes, salvage_value=0.18, member="bo"),
            netdnem.Battery(**sizes, salvage_value=0.15, bus="2", shares=[0.1, 0.2, 0.3, 0.4]),
        ],
        "shared_pv": [netdnem.SharedPV(pd.Series(3 * sun, times), bus="1", curtailable=True)],
    }
    if feeder:
        keys |= {"background_kw": frame(0, 2, ["2"]), "v_slack_pu": frame(0.995, 1.005, ["v"])["v"]}
    return netdnem.Scenario(
        netdnem.Members(table, elasticity=0.4, **series | (members or {})),
        netdnem.Tariff(frame(0.25, 0.35, ["buy"])["buy"], 0.08, fixed_charge=30.0),
        line(0.2, 0.25, 0.3, x_ohm=0.1) if feeder else None,
        market=netdnem.Market(export_limit_kw=frame(12, 20, ["kw"])["kw"], **market),
        **keys | (scenario or {}),
    )


def unbalanced(**market):
    times = pd.date_range("2025-06-02 10:00", periods=4, freq="h")
    table = pd.DataFrame({"member": list("abc"), "bus": ["652", "675", "671"], "phase": ["a", "b", ""]})
    load = pd.DataFrame({"a": [200, 40, 30, 90], "b": [60, 50, 40, 80], "c": [300, 200, 100, 400]}, times)
    pv = pd.DataFrame({"a": [0, 100, 300, 0], "b": [0, 900, 1500, 50]}, times)
    battery = netdnem.Battery(
        capacity_kwh=80, initial_kwh=30, charge_kw=50, discharge_kw=50, salvage_value=0.2, bus="680"
    )
    return netdnem.Scenario(
        netdnem.Members(table.assign(curtailable=True), load=load, pv=pv, elasticity=0.5),
        netdnem.Tariff(0.3, 0.1),
        feeders.ieee13_three_phase(),
        market=netdnem.Market(**market),
        batteries=[battery],
        v_min_pu=0.93,
        v_max_pu=1.07,
    )


def stepped(stepper, count):
    return [(stepper.price(), stepper.settle())[1] for _ in range(count)]


def table(intervals, name):
    return pd.DataFrame([getattr(one, name) for one in intervals])


def assert_same(found, expected, atol=1e-9):
    options = {"check_names": False, "check_freq": False, "check_dtype": False, "check_index_type": False}
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=atol, check_column_type=False, **options)


def assert_as_run(stepper, intervals, result, atol=1e-9):
    """Every table of the result, but those of the feeder."""
    for name in {*result.tables, "price_energy", "price_loss"} - {"buses", "branches", "bills", "statements"}:
        if getattr(result, name).shape[1]:
            scale = 1e3 if name == "voltage_duals" else 1  # they are in currency per squared per unit
            assert_same(table(intervals, name), getattr(result, name), atol * scale)
    assert_same(stepper.bills, result.bills, atol)
    assert_same(stepper.statements, result.statements, atol)
