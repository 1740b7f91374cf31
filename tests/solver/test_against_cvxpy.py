"""Random awkward scenarios against a general solver, through each of the three ways to clear an interval."""

import cvxpy as cp
import numpy as np
import pytest

import netdnem
from netdnem.solver import clear as solver
from netdnem.solver.problem import CONGESTED
from tests.random_cases import central_optimum, member_model, random_scenario, solved

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def strictly_inside(scenario, device_kw):
    """The buses with a device that settles the price there: one off its bounds, unsated and without an envelope."""
    table, devices = scenario.members.table.set_index("member"), scenario.members.devices
    top_kw = np.where(devices["utility"] == "log", np.inf, devices["alpha"] / devices["beta"])
    inside = (device_kw > devices["min_kw"] + 0.01) & (device_kw < np.minimum(devices["max_kw"], top_kw) - 0.01)
    free = table.loc[devices["member"][inside]]
    return free["bus"][free["import_limit_kw"].isna() & free["export_limit_kw"].isna()].astype(str).unique()


def assert_optimal(scenario, result, price_tolerance):
    for t, row in enumerate(result.intervals.itertuples()):
        optimum = central_optimum(scenario, t)
        if optimum.welfare is None:
            assert row.status != "ok"
            continue
        assert row.status == "ok"
        assert row.welfare / 0.5 == pytest.approx(optimum.welfare, abs=2e-6)
        pinned = strictly_inside(scenario, optimum.device_kw)
        expected = optimum.prices[scenario.feeder.position(pinned)]
        np.testing.assert_allclose(result.prices.iloc[t][pinned], expected, atol=price_tolerance)
        assert result.vm_linear_pu.iloc[t].between(0.95 - 1e-8, 1.05 + 1e-8).all()


def tolerance_for(scenario):
    """cvxpy's own duals are good to about 1e-4 where it needs exponential cones."""
    return 3e-4 if (scenario.members.devices["utility"] == "log").any() else 1e-5


@pytest.mark.parametrize("seed", range(40))
def test_prices_and_welfare_are_the_central_optimum(seed):
    envelope = {"import_limit_kw": 9.0, "export_limit_kw": 12.0} if seed % 4 == 1 else {}
    scenario = random_scenario(seed, intervals=6, **envelope)
    result = netdnem.run(scenario, cross_check="none")
    assert not result.intervals["general_solver"].any()
    assert_optimal(scenario, result, tolerance_for(scenario))


@pytest.mark.parametrize("seed", range(4))
def test_large_feeders_are_too(seed):
    scenario = random_scenario(seed, buses=150, intervals=4, logs=False)
    assert_optimal(scenario, netdnem.run(scenario, cross_check="none"), 1e-5)


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_general_solver_takes_over_an_interval_that_fails_its_check(seed, monkeypatch):
    compiled = solver.clear_intervals

    def failing(problem, work, solution, start, start_is_solved):
        """Stop at every congested interval as if it had failed, with the workspace spoilt."""
        for t in range(start, len(problem.buy)):
            compiled(problem._replace(buy=problem.buy[: t + 1]), work, solution, t, start_is_solved and t == start)
            if solution.status[t] & CONGESTED and not (start_is_solved and t == start):
                work.nodes.price[:], work.rows.dual[:] = 99.0, 99.0
                return t
        return len(problem.buy)

    scenario = random_scenario(seed, intervals=6)
    fast = netdnem.run(scenario, cross_check="none")
    monkeypatch.setattr(solver, "clear_intervals", failing)
    result = netdnem.run(scenario, cross_check="none")
    assert result.intervals["general_solver"][fast.intervals["binding_limits"] != ""].all()
    assert result.summary["market"]["general_solver_intervals"] == result.intervals["general_solver"].sum()
    assert result.intervals["status"].equals(fast.intervals["status"])
    assert_optimal(scenario, result, tolerance_for(scenario))


@pytest.mark.parametrize("seed", range(200, 220))
def test_no_member_gains_by_deviating_from_its_response(seed):
    scenario = random_scenario(seed, intervals=4, settlement="equal-rebate")
    result = netdnem.run(scenario, cross_check="none")
    prices = result.prices[result.bills["bus"]].to_numpy()
    at_announced_prices = (result.surplus - result.allocations).to_numpy() / 0.5
    for t in np.flatnonzero(result.intervals["status"] != "envelope-unmet"):
        model = member_model(scenario.members, t)
        surplus = model.utility - cp.multiply(prices[t], model.net_kw)
        if solved(cp.sum(surplus), model.constraints) is not None:
            np.testing.assert_allclose(at_announced_prices[t], surplus.value, atol=1e-5)


@pytest.mark.parametrize("seed", range(300, 310))
def test_the_standalone_benchmark_is_each_member_s_own_optimum(seed):
    scenario = random_scenario(seed, intervals=4)
    result = netdnem.run(scenario, cross_check="none")
    for t, row in enumerate(result.intervals.itertuples()):
        model = member_model(scenario.members, t)
        surplus = model.utility - cp.maximum(row.buy * model.net_kw, row.sell * model.net_kw)
        solved(cp.sum(surplus), model.constraints)
        np.testing.assert_allclose(result.standalone_surplus.iloc[t] / 0.5, surplus.value, atol=1e-5)
