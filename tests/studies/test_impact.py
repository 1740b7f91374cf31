from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import feeders
import netdnem
from netdnem.studies.impact.statistics import longest_run
from tests.small_cases import hours, line, metered, quick


def sunny_street(mechanism="passive", **options):
    rng = np.random.default_rng(3)
    sun = np.clip(np.sin(np.arange(48) / 24 * 2 * np.pi - np.pi / 2), 0, None)
    load = {name: rng.uniform(1, 6, 48) for name in "abc"}
    table = {"bus": ["1", "2", "3"], "curtailable": True}
    feeder = line(0.1, 0.1, 0.1, x_ohm=0.03, max_kva=[45, 80, 80])
    return metered(load, {"b": 20 * sun, "c": 35 * sun}, feeder=feeder, table=table, mechanism=mechanism, **options)


def pandapower_vm_pu(feeder, added_kw):
    net = feeder.to_pandapower()
    for bus, kw in added_kw.items():
        pp.create_load(net, int(feeder.position(bus)[0]), kw / 1000)
    pp.runpp(net, tolerance_mva=1e-11, init="flat", numba=False)
    return net.res_bus["vm_pu"].to_numpy()


def test_a_connection_to_a_bare_feeder_agrees_with_pandapower():
    feeder = feeders.ieee13()
    study = netdnem.voltage_impact("ieee13", add_pv_kw={"675": 4000}, add_load_kw={652: 100, "675": 50})
    before, after = pandapower_vm_pu(feeder, {}), pandapower_vm_pu(feeder, {"675": -3950, "652": 100})
    without_generation = pandapower_vm_pu(feeder, {"675": 50, "652": 100})
    np.testing.assert_allclose(study.before["vm_max_pu"], before, atol=1e-8)
    np.testing.assert_allclose(study.after["vm_min_pu"], after, atol=1e-8)
    np.testing.assert_allclose(study.change["change_mean_pu"], after - before, atol=1e-8)
    np.testing.assert_allclose(study.after["generation_rise_pu"], after - without_generation, atol=1e-8)
    assert study.table["reverse_flow_kwh"].gt(0).tolist() == [False, True]


def test_another_mechanism_gives_the_figures_of_its_own_run():
    scenarios = sunny_street(), sunny_street("network", grid_model="ac")
    study = netdnem.voltage_impact(*scenarios)
    assert study.table["passes"].tolist() == [False, True]
    for side, scenario in zip(("before", "after"), scenarios, strict=True):
        result, by_bus = quick(scenario), study.tables[side]
        np.testing.assert_allclose(by_bus["vm_p95_pu"], result.vm_pu.quantile(0.95), atol=1e-8)
        assert by_bus["hours_outside"].tolist() == (result.vm_pu > 1.05 + 1e-6).sum().tolist()
        assert study.table.loc[side, "loss_kwh"] == pytest.approx(result.intervals["loss_kw"].sum())
        assert study.intervals[f"{side}_violation"].tolist() == result.intervals["ac_violation"].tolist()
        np.testing.assert_allclose(study.loading[f"{side}_loading_max_percent"], result.loading_percent.max(), 1e-6)
    assert 0 < study.before.loc["3", "longest_outside_hours"] < study.before.loc["3", "hours_outside"]


def test_added_pv_follows_the_sun_and_network_prices_make_room_for_it():
    passive = netdnem.voltage_impact(sunny_street(), add_pv_kw={"1": 10})
    moved_kw = passive.intervals["before_slack_kw"] - passive.intervals["after_slack_kw"]
    assert moved_kw.iloc[0] == pytest.approx(0, abs=1e-9) and 8 < moved_kw.iloc[12] < 10
    priced = netdnem.voltage_impact(sunny_street("network", grid_model="ac"), add_pv_kw={"1": 10})
    assert priced.table["passes"].all()


def test_the_rise_counts_added_generation_behind_a_larger_load():
    scenario = metered({"a": [1.0, 1.0]}, feeder=line(0.1, 0.1), table={"bus": ["1"]}, mechanism="passive")
    scenario = replace(scenario, background_kw=pd.DataFrame({"2": [20.0, 20.0]}, hours(2)))
    criterion = netdnem.Criterion(rise_pu=0.01)
    study = netdnem.voltage_impact(scenario, add_pv_kw={"2": pd.Series([0.0, 10.0], hours(2))}, criterion=criterion)
    with_pv, without = (pandapower_vm_pu(scenario.feeder, {"1": 1, "2": kw}) for kw in (10, 20))
    np.testing.assert_allclose(study.after["generation_rise_pu"], with_pv - without, atol=1e-8)
    assert study.table["passes"].tolist() == [True, False]
    assert study.after["hours_outside"].tolist() == [0, 0, 1]


def dips(starts, minutes_each, kw, step):
    """A fortnight in which 145 kW takes the bus to 0.899 pu, and 210 kW to 0.845."""
    load = np.ones(14 * 24 * 60 // step)
    for start in starts:
        load[start // step : (start + minutes_each) // step] = kw
    times = hours(len(load), freq=f"{step}min")
    return metered({"a": load}, feeder=line(0.1), table={"bus": ["1"]}, times=times, elasticity=0, mechanism="passive")


@pytest.mark.parametrize(
    ("scenario", "passes"),
    [
        (dips([0], 500, 150, 10), True),  # 50 of a week's 1,008 means
        (dips([0], 510, 150, 10), False),
        (dips([0, 7 * 24 * 60], 500, 150, 10), True),
        (dips([0], 10, 210, 10), False),
        (dips([0], 2, 210, 2), True),  # too short to take a 10-minute mean down
    ],
)
def test_en_50160(scenario, passes):
    study = netdnem.voltage_impact(scenario, scenario, criterion="en50160")
    assert study.summary["passes_after"] is passes
    assert not any("EN 50160" in warning for warning in study.warnings)
    assert not netdnem.voltage_impact(scenario, scenario, criterion="ansi").summary["passes_after"]


def test_coarse_data_only_approximates_en_50160():
    warnings = " ".join(netdnem.voltage_impact(sunny_street(), add_load_kw={"1": 1}, criterion="en50160").warnings)
    assert "60-minute data only approximates" in warnings and "less than one" in warnings


def test_a_flow_without_a_solution_fails_and_is_saved(tmp_path):
    netdnem.voltage_impact(line(0.1), add_load_kw={"1": 1e4}).save(tmp_path)
    study = netdnem.load_result(tmp_path)
    assert isinstance(study, netdnem.VoltageImpact)
    assert study.table["passes"].tolist() == [True, False]
    assert "no solution in 1 of 1 intervals after" in study.warnings[-1]


def test_a_stronger_feeder_is_compared_on_the_buses_that_both_have():
    before = sunny_street()
    study = netdnem.voltage_impact(before, replace(before, feeder=line(0.02, 0.02, 0.02, 0.02)))
    assert study.change.index.tolist() == ["s", "1", "2", "3"] and study.change.loc["3", "fall_max_pu"] > 0.03
    assert study.table["passes"].tolist() == [False, True]


def test_longest_run_by_counting():
    flags = np.random.default_rng(0).random((60, 20)) < 0.6
    counted = [max(map(len, "".join("x" if flag else " " for flag in column).split())) for column in flags.T]
    assert longest_run(flags).tolist() == counted


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "no change to study"),
        ({"add_pv_kw": {"6755": 1}}, "no bus '6755'. Did you mean '675'"),
        ({"add_pv_kw": {"675": -1}}, "0 or more"),
        ({"add_pv_kw": {"675": "much"}}, "0 or more"),
        ({"add_load_kw": [1]}, "maps a bus"),
        ({"after": sunny_street()}, "both be scenarios"),
        ({"after": "ieee13", "criterion": "en5016"}, "Did you mean 'en50160'"),
    ],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(netdnem.InputError, match=words):
        netdnem.voltage_impact("ieee13", **arguments)
