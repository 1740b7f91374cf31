"""A whole year, against what users glue together today: cvxpy and pandapower in a loop."""

import time
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import pandapower as pp

import netdnem
from benchmarks.cases import V_MAX_PU, V_MIN_PU, YEAR, community
from benchmarks.timing import Line, best_of, require_equal

SAMPLED = 200


def lines() -> Iterator[Line]:
    scenario = community(13, 23, YEAR)
    seconds, result = best_of(4, lambda: netdnem.run(scenario, threads=1))
    chosen = np.linspace(0, YEAR - 1, SAMPLED).astype(int)
    loop_seconds, prices, vm_pu = _loop(scenario, chosen)
    checks = [
        require_equal("prices", np.abs(prices - result.prices.to_numpy()[chosen]).max(), 1e-4),
        f"{result.summary['market']['general_solver_intervals']} to the general solver",
        f"pandapower's spot check within {result.summary['grid']['cross_check']['max_difference_pu']:.0e} pu",
    ]
    require_equal("lowest voltages", np.abs(vm_pu.min(axis=1) - result.intervals["vm_min_pu"].iloc[chosen]).max(), 1e-3)
    yield Line("A 15-minute year, 13 / 23", seconds, "cvxpy and `runpp`", loop_seconds * YEAR, 1000, "; ".join(checks))


def _loop(scenario: netdnem.Scenario, chosen: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Seconds an interval, warm. The model is compiled once with parameters, and one net is reused."""
    feeder, members = scenario.feeder, scenario.members
    bus, elasticity = feeder.position(members.table["bus"]), members.table["elasticity"].to_numpy()
    at_bus, r_matrix = np.eye(len(feeder.buses))[:, bus], feeder.r_matrix().to_numpy()
    alpha, root_beta, most_kw, pv_kw = (cp.Parameter(len(bus), nonneg=True) for _ in range(4))
    buy = cp.Parameter(nonneg=True)
    load, generated = cp.Variable(len(bus), nonneg=True), cp.Variable(len(bus), nonneg=True)
    bought, sold, bus_kw = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(len(at_bus))
    balance, v_squared = at_bus @ (load - generated) == bus_kw, 1 - r_matrix @ bus_kw[1:]
    welfare = (
        alpha @ load - cp.sum_squares(cp.multiply(root_beta, load)) / 2 - buy * bought + scenario.tariff.sell * sold
    )
    limits = [load <= most_kw, generated <= pv_kw, v_squared >= V_MIN_PU**2, v_squared <= V_MAX_PU**2]
    problem = cp.Problem(cp.Maximize(welfare), [balance, cp.sum(bus_kw) == bought - sold, *limits])
    net = feeder.to_pandapower()
    pp.create_loads(net, np.arange(len(at_bus)), p_mw=0.0)

    seconds, prices, vm_pu = [], [], []
    for t in [chosen[0], *chosen]:
        start = time.perf_counter()
        metered_kw, buy.value = members.load.to_numpy()[t], scenario.tariff.buy.iloc[t]
        alpha.value, root_beta.value = buy.value * (1 + 1 / elasticity), np.sqrt(buy.value / (elasticity * metered_kw))
        most_kw.value, pv_kw.value = metered_kw * (1 + elasticity), members.pv.to_numpy()[t]
        problem.solve(cp.CLARABEL)
        net.load["p_mw"] = bus_kw.value / 1e3
        pp.runpp(net, init="flat")
        seconds.append(time.perf_counter() - start)
        prices.append(balance.dual_value)
        vm_pu.append(net.res_bus["vm_pu"].to_numpy())
    return float(np.mean(seconds[1:])), np.array(prices[1:]), np.array(vm_pu[1:])
