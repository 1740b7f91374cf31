import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import feeders
import netdnem
from netdnem.solver import clear as solver
from tests.pricing.test_ac_pricing import assert_consistent
from tests.random_cases import solved
from tests.small_cases import line, metered, quick
from tests.unbalanced.models import PLACES, community, written

BALANCED = """\
new circuit.even basekv=0.4 bus1=s r1=0 x1=1e-9 r0=0 x0=1e-9
new line.one bus1=s bus2=1 r1=0.1 x1=0.04 r0=0.35 x0=0.2 c1=0 c0=0 normamps=90
new line.two bus1=1 bus2=2 r1=0.25 x1=0.04 r0=0.8 x0=0.2 c1=0 c0=0
set voltagebases=[0.4]
calcvoltagebases
"""


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
def test_a_balanced_case_gives_the_single_phase_prices(grid_model, tmp_path):
    load, pv = {"x": [30.0, 5, 5, 70], "y": [25.0, 5, 5, 1]}, {"x": [0.0, 5, 90, 0], "y": [0.0, 60, 5, 0]}
    table = {"bus": ["1", "2"], "curtailable": True, "q_kvar": 1.0}
    single, three = (
        quick(metered(load, pv, feeder=feeder, table=table, grid_model=grid_model))
        for feeder in (line(0.1, 0.25, x_ohm=0.04, max_kva=[36 * 3**0.5, np.nan]), written(tmp_path, BALANCED))
    )
    assert {limit.split()[0] for limit in single.intervals["binding_limits"]} >= {"v_min", "v_max", "rating"}
    for phase in "abc":
        np.testing.assert_allclose(three.prices[[f"1.{phase}", f"2.{phase}"]], single.prices[["1", "2"]], atol=2e-6)
        np.testing.assert_allclose(three.vm_pu[f"2.{phase}"], single.vm_pu["2"], atol=1e-6)
    np.testing.assert_allclose(three.payments, single.payments, atol=1e-4)


def on_dense_rows(scenario, t, base_squared):
    """Welfare and prices from cvxpy, for members on single phases of a feeder without ratings."""
    members, r = scenario.members, scenario.feeder.r_matrix()
    load_kw, pv_kw = members.load.to_numpy()[t], members.pv.to_numpy()[t]
    at_point = (r.index.to_numpy()[:, None] == (members.table["bus"] + "." + members.table["phase"]).to_numpy()) * 1.0
    kw, generated_kw, point_kw = cp.Variable(len(load_kw)), cp.Variable(len(load_kw)), cp.Variable(len(r))
    utility = 0.3 * (1 + 1 / 0.3) * cp.sum(kw) - 0.5 / load_kw @ kw**2
    limited = ~r.index.str.startswith("sourcebus")
    squared = 100 * (base_squared[r.index].to_numpy() - r.to_numpy() @ point_kw)[limited]
    balance = at_point @ (kw - generated_kw) == point_kw
    limits = [kw >= 0, kw <= 1.3 * load_kw, generated_kw >= 0, generated_kw <= pv_kw]
    limits += [balance, squared >= 100 * 0.95**2, squared <= 100 * 1.05**2]
    welfare = solved(utility - cp.maximum(0.3 * cp.sum(point_kw), 0.1 * cp.sum(point_kw)), limits)
    return welfare, pd.Series(balance.dual_value, r.index)[at_point.any(axis=1)]


@pytest.mark.parametrize("seed", range(6))
def test_prices_are_a_general_solver_s_on_the_same_rows(street, seed):
    scenario = community(netdnem.load_feeder(street, exempt=street.branches.index), seed, grid_model="linear")
    table = scenario.members.table.assign(phase=[phase[0] for _, phase in PLACES])
    scenario = dataclasses.replace(scenario, members=dataclasses.replace(scenario.members, table=table))
    result, base = quick(scenario), street.power_flow()["vm_linear_pu"]
    assert (result.intervals["binding_limits"] != "").sum() >= 3 and not result.intervals["general_solver"].any()
    for t in range(len(result.intervals)):
        welfare, prices = on_dense_rows(scenario, t, base.set_axis([".".join(node) for node in base.index]) ** 2)
        assert result.intervals["welfare"].iloc[t] == pytest.approx(welfare, abs=1e-5)
        np.testing.assert_allclose(result.prices.iloc[t][prices.index], prices, atol=2e-5)


@pytest.mark.parametrize("grid_model", ["linear", "ac"])
def test_a_price_is_the_welfare_that_one_more_kw_there_costs(street, grid_model):
    scenario = community(street, grid_model=grid_model)
    result, members = quick(scenario), scenario.members
    assert (result.intervals["status"] == "ok").all() and (result.intervals["binding_limits"] != "").sum() >= 3

    def welfare(point, kw):
        """With a probe, whose fixed load and PV differ by ``kw``."""
        probe = pd.DataFrame({"member": ["probe"], "bus": point, "elasticity": 0.0, "curtailable": False})
        table = pd.concat([members.table.assign(elasticity=0.3), probe], ignore_index=True)
        probed = netdnem.Members(table, load=members.load.assign(probe=1.0), pv=members.pv.assign(probe=1 - kw))
        return quick(dataclasses.replace(scenario, members=probed)).intervals["welfare"]

    for point in ["lv.a", "b1.b", "b2.a", "b2.c", "b2.ab", "b3.c", "b4.b"]:
        np.testing.assert_allclose(
            (welfare(point, -0.005) - welfare(point, 0.005)) / 0.01, result.prices[point], atol=1e-4
        )


def assert_the_general_solver_agrees(scenario, monkeypatch):
    fast, kernel = quick(scenario), solver.clear_intervals

    def failing(problem, work, solution, start, is_solved):
        """Stops after each interval, as the fast path does when it fails."""
        for stop in range(start + 1, start + 2 + is_solved):
            if stop > len(problem.buy):
                return len(problem.buy)
            kernel(problem._replace(buy=problem.buy[:stop]), work, solution, stop - 1, is_solved and stop == start + 1)
        return stop - 1

    monkeypatch.setattr(solver, "clear_intervals", failing)
    general = quick(scenario)
    assert general.intervals["general_solver"].all() and not fast.intervals["general_solver"].any()
    np.testing.assert_allclose(fast.intervals["welfare"], general.intervals["welfare"], atol=1e-4)
    np.testing.assert_allclose(fast.consumption_kw, general.consumption_kw, atol=2e-3)
    return fast


@pytest.mark.parametrize("seed", range(8))
def test_the_general_solver_gives_the_same_answer_also_beyond_reach(street, seed, monkeypatch):
    market = {"grid_model": "linear", "export_limit_kw": [None, 30.0][seed // 4]}
    scenario = community(street, seed, curtailable=seed % 2 == 0, **market)
    assert_the_general_solver_agrees(scenario, monkeypatch)


def test_hundreds_of_limits_beyond_reach_need_no_general_solver(tmp_path, monkeypatch):
    spans = (f"new line.l{k} bus1=b{k} bus2=b{k + 1} r1=.001 x1=.0002 r0=.003 x0=.0004 c1=0 c0=0" for k in range(300))
    master = written(tmp_path, "\n".join(["new circuit.long basekv=0.4 pu=1.04 bus1=b0", *spans]))
    random, names = np.random.default_rng(0), [f"m{k}" for k in range(20)]
    load, pv = (dict(zip(names, random.uniform(0, most_kw, (20, 4)), strict=True)) for most_kw in (4, 9))
    table = {"bus": [f"b{k}.{'abc'[k % 3]}" for k in random.integers(1, 300, 20)]}
    scenario = metered(load, pv, feeder=master, table=table, grid_model="linear")
    result = assert_the_general_solver_agrees(scenario, monkeypatch)
    assert (result.voltage_duals != 0).sum(axis=1).max() > 300


@pytest.mark.parametrize("seed", range(8))
def test_limits_hold_in_opendss_and_bills_balance_with_batteries_and_netting(street, seed):
    options = [{}, {"export_limit_kw": 25.0}, {"netting_period": "day"}, {"battery_policy": "foresight"}][seed % 4]
    sizes = {"capacity_kwh": 20, "initial_kwh": 10, "charge_kw": 6, "discharge_kw": 6, "salvage_value": 0.15}
    batteries = [netdnem.Battery(**sizes, bus="b2.c")] * (seed >= 3)
    scenario = dataclasses.replace(community(street, seed, grid_model="ac", **options), batteries=batteries)
    result = netdnem.run(scenario, cross_check="all")
    assert_consistent(result)
    assert (result.intervals["status"] == "ok").all()
    check = result.summary["grid"]["cross_check"]
    assert (check["program"], check["intervals"], check["intervals_outside_band"]) == ("OpenDSS", 6, 0)
    assert check["max_difference_pu"] < 1e-7


def test_an_exempt_bus_may_leave_the_band(street):
    held, free = (quick(community(netdnem.load_feeder(street, exempt=names), grid_model="ac")) for names in ([], "B4"))
    assert held.vm_pu["b4.b"].min() == pytest.approx(0.95) and free.vm_pu["b4.b"].min() < 0.949
    assert not free.intervals["ac_violation"].any()


def test_pv_on_one_phase_is_priced_apart_from_the_others():
    table = {"bus": ["675.b", "675"], "phase": ["", "c"], "curtailable": True}
    scenario = metered({"x": [10.0], "y": [10.0]}, {"x": [900.0]}, feeder=feeders.ieee13_three_phase(), table=table)
    result = netdnem.run(dataclasses.replace(scenario, v_max_pu=1.075))
    assert result.prices["675.b"].item() == 0 and result.prices["675.c"].item() > 0.01
    assert result.unbalance_percent.max().max() == result.intervals["unbalance_max_percent"].item() > 1


@pytest.mark.parametrize(
    ("bus", "phase", "words"),
    [("b4", "a", "has phase b, not 'a'"), ("b2", "x", "no phase"), ("b9", "", "no bus 'b9'"), ("b2.a", "b", "another")],
)
def test_a_connection_that_does_not_exist_is_named(street, bus, phase, words):
    with pytest.raises(netdnem.InputError, match=f"Where x connects.*{words}"):
        metered({"x": [1.0]}, feeder=street, table={"bus": bus, "phase": phase})
