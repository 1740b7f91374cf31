"""Prices on top of regulators and inverters, on a synthetic street of each kind."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import netdnem
import netdnem.cosim
from tests.pricing.test_ac_pricing import assert_consistent
from tests.small_cases import hours, line, quick
from tests.unbalanced.models import PLACES, written

SUN = np.array([0, 0, 0.3, 0.7, 1, 1, 0.8, 0.4, 0.1, 0])


@pytest.fixture(scope="module", params=["balanced", "unbalanced"])
def street(request, tmp_path_factory):
    """The feeder's source, the branch for a regulator, and where eight members connect."""
    if request.param == "balanced":
        return line(0.03, 0.08, 0.12, x_ohm=0.04), "s-1", pd.DataFrame({"bus": list("12233333")})
    source = netdnem.load_feeder(written(tmp_path_factory.mktemp("street")))
    return source, "line.one", pd.DataFrame(PLACES, columns=["bus", "phase"])


def community(street, *, regulator=None, inverter=None, days=1, seed=0, **market):
    source, branch, table = street
    random, times, names = np.random.default_rng(seed), hours(days * len(SUN)), [f"m{k}" for k in range(8)]
    load = pd.DataFrame(random.uniform(1, 8, (len(times), 8)), times, names)
    pv = pd.DataFrame(np.outer(np.tile(SUN, days), [8, 30, 0, 10, 30, 12, 20, 18]), times, names)
    table = table.assign(member=names, curtailable=True, elasticity=0.3)
    regulators = [] if regulator is None else [{"branch": branch, "band_pu": 0.014} | regulator]
    members = netdnem.Members(table, load=load, pv=pv, inverter=inverter)
    feeder = netdnem.load_feeder(source, regulators=regulators)
    return netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), feeder, market=netdnem.Market(**market))


@pytest.mark.parametrize("inverter", ["ieee1547-b", {"preset": "ieee1547-a", "volt_watt": [[1.02, 1], [1.08, 0.2]]}])
def test_a_price_is_the_welfare_that_one_more_kw_costs_with_the_inverters_response(street, inverter):
    scenario = community(street, inverter=inverter)
    result, members = quick(scenario), scenario.members
    is_ok = result.intervals["status"] == "ok"
    is_limited = (result.intervals["binding_limits"] != "") | (result.inverter_curtailed_kw.sum(axis=1) > 1)
    assert is_ok.mean() >= 0.8 and is_limited[is_ok].any()
    assert result.inverter_kvar.abs().max(axis=None) > 1

    def welfare(place, kw):
        """With a probe, whose fixed load is 1 kW off by ``kw``, and whose PV has no function."""
        probe = pd.DataFrame({"member": ["probe"], "bus": place, "elasticity": 0.0, "inverter": "none"})
        table = pd.concat([members.table, probe.assign(curtailable=False)], ignore_index=True)
        series = {"load": members.load.assign(probe=1 + kw), "pv": members.pv.assign(probe=1.0)}
        probed = dataclasses.replace(members, table=table, **series)
        return quick(dataclasses.replace(scenario, members=probed)).intervals["welfare"]

    for place in result.prices.columns[[-1, -4 if "phase" in members.table else -2]]:
        slope = (welfare(place, -0.005) - welfare(place, 0.005)) / 0.01
        np.testing.assert_allclose(slope[is_ok], result.prices[place][is_ok], atol=2e-4)


@pytest.mark.parametrize("options", [{}, {"inverter": "ieee1547-b"}, {"netting_period": 120}])
def test_the_other_program_finds_the_controls_at_rest_and_no_violation(street, options):
    result = netdnem.run(community(street, regulator={"set_pu": 1.01, "r_ohm": 0.03}, **options), cross_check="all")
    assert_consistent(result)
    assert result.taps.nunique().item() > 2 and not result.intervals["controls_hunting"].any()
    assert (result.intervals["binding_limits"] != "").any() and not result.intervals["ac_violation"].any()
    check = result.summary["grid"]["cross_check"]
    assert (check["intervals"], check["intervals_outside_band"]) == (len(SUN), 0) and check["max_difference_pu"] < 1e-5


def test_prices_are_those_of_a_feeder_locked_at_the_taps_that_they_leave(street):
    scenario = community(street, regulator={"set_pu": 1.01, "r_ohm": 0.03})
    result = quick(scenario)
    for time in result.taps.drop_duplicates().index:
        locked = netdnem.load_feeder(scenario.feeder, taps=result.taps.loc[time].to_dict())
        again = quick(dataclasses.replace(scenario, feeder=locked, market=netdnem.Market(grid_model="ac")))
        np.testing.assert_allclose(result.prices.loc[time], again.prices.loc[time], atol=1e-5)


@pytest.mark.parametrize("with_battery", [False, True])
def test_results_do_not_depend_on_blocks_threads_or_stepping(street, with_battery, monkeypatch):
    scenario = community(street, regulator={"set_pu": 1.0, "r_ohm": 0.03}, inverter="ieee1547-b", days=4)
    battery = netdnem.Battery(capacity_kwh=20, charge_kw=5, discharge_kw=5, salvage_value=0.15, member="m4")
    scenario = dataclasses.replace(scenario, batteries=[battery] if with_battery else [])
    whole = quick(scenario, threads=1)
    monkeypatch.setattr("netdnem.running.run.CELLS_PER_BLOCK", 1)
    cut = quick(scenario, threads=2)
    stepper = netdnem.cosim.Stepper(scenario)
    stepped = [(stepper.price(), stepper.settle())[1] for _ in SUN]
    for name in ("taps", "prices", "payments", "inverter_kvar"):
        np.testing.assert_allclose(cut.tables[name], whole.tables[name], atol=1e-9)
        np.testing.assert_allclose([getattr(one, name) for one in stepped], whole.tables[name][: len(SUN)], atol=1e-9)


def test_a_regulator_that_finds_no_rest_is_left_in_a_safe_state_and_reported(street, monkeypatch):
    monkeypatch.setattr("netdnem.pricing.controls.MOST_STATES", 1)
    result = quick(community(street, regulator={"set_pu": 1.04, "r_ohm": 0.06}))
    assert (result.intervals["controls_hunting"] & (result.intervals["status"] == "ok")).any()
    assert_consistent(result)
    assert any("hunt" in warning for warning in result.warnings)


def test_what_volt_watt_takes_is_missing_from_that_member_s_bill(street):
    curve = {"volt_watt": [[1.03, 1], [1.08, 0]]}
    free, limited = (quick(community(street, inverter=one, mechanism="passive")) for one in (None, curve))
    shed_kw = limited.inverter_curtailed_kw
    assert shed_kw.max(axis=None) > 1 and limited.vm_pu.max(axis=None) < free.vm_pu.max(axis=None)
    np.testing.assert_allclose(limited.curtailed_kw, shed_kw, atol=1e-9)
    np.testing.assert_allclose(limited.net_kw, free.net_kw + shed_kw, atol=1e-9)
    np.testing.assert_allclose(limited.payments, np.maximum(0.3 * limited.net_kw, 0.1 * limited.net_kw), atol=1e-9)


def test_prices_finish_what_volt_watt_leaves():
    result = quick(netdnem.load_scenario(Path(__file__).parents[1] / "faults/models/volt-watt.dss"))
    assert (result.intervals["status"] == "ok").all()
    np.testing.assert_allclose(result.intervals["vm_max_pu"], 1.05, atol=1e-7)
