"""Seeded synthetic scenarios that are awkward on purpose, and the same problems stated for cvxpy."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd

import feeders
import netdnem

VN_KV = 0.4


def sometimes(random, chance, values, otherwise):
    return np.where(random.random(np.shape(values)) < chance, values, otherwise)


def random_feeder(random, buses):
    """Zero impedances, ratings, and background load."""
    parents = [random.integers(max(0, k - random.choice([1, 3, buses])), k) for k in range(1, buses)]
    r_ohm = sometimes(random, 0.85, random.uniform(0.2, 2.0, buses - 1) / buses, 0.0)
    branches = pd.DataFrame({"from_bus": parents, "to_bus": range(1, buses), "r_ohm": r_ohm, "x_ohm": 0.4 * r_ohm})
    branches["max_kva"] = sometimes(random, 0.25, random.choice([6.0, 12.0, 25.0], buses - 1), np.nan)
    background = pd.DataFrame({"bus": range(buses), "load_kw": sometimes(random, 0.2, random.uniform(0, 1, buses), 0)})
    return feeders.Feeder(branches, background, vn_kv=VN_KV, slack_bus=0)


def random_devices(random, names, logs):
    """Round numbers make ties; some devices cannot move at all, and some can go past saturation."""
    count = 2 * len(names)
    owner = np.concatenate([names, random.choice(names, len(names))])
    alpha, size_kw = random.choice([0.5, 0.9, 1.5], count), random.choice([1.0, 2.0, 3.0], count)
    is_log = random.random(count) < (0.25 if logs else 0)
    min_kw = sometimes(random, 0.3, 0.2 * size_kw, 0.0)
    max_kw = np.where(~is_log & (random.random(count) < 0.15), min_kw, size_kw * random.choice([0.8, 1.0, 1.4], count))
    return pd.DataFrame(
        {
            "member": owner,
            "utility": np.where(is_log, "log", "quadratic"),
            "alpha": np.where(is_log, 0.3 * alpha, alpha),
            "beta": alpha / size_kw,
            "min_kw": min_kw,
            "max_kw": max_kw,
        }
    )


def random_scenario(seed, *, buses=None, intervals=8, logs=None, envelopes=True, negative=True, **market):
    """With ``buses=0`` there is no feeder."""
    random = np.random.default_rng(seed)
    buses = random.integers(2, 16) if buses is None else buses
    names = [f"m{k}" for k in range(random.integers(2, 14))]
    times = pd.date_range("2025-06-02", periods=intervals, freq="30min")
    table = pd.DataFrame({"member": names, "curtailable": random.random(len(names)) < 0.8})
    if buses:
        table = table.assign(bus=random.integers(0, buses, len(names)), q_kvar=random.uniform(0, 0.5, len(names)))
    if envelopes:
        table["import_limit_kw"] = sometimes(random, 0.25, random.uniform(2, 5, len(names)), np.nan)
        table["export_limit_kw"] = sometimes(
            random, 0.25 * table["curtailable"], random.uniform(0, 5, len(names)), np.nan
        )
    sun = random.choice([0.0, 0.25, 0.5, 1.0], (intervals, 1))
    pv = pd.DataFrame(sun * random.choice([0.0, 4.0, 8.0, 16.0], len(names)), times, names)
    buy = random.choice([0.3, 0.3, 0.2, 0.0, -0.05][: 5 if negative else 3], intervals)
    sell = np.minimum(buy, random.choice([0.1, 0.05, 1.0, 0.0, -0.1][: 5 if negative else 4], intervals))
    devices = random_devices(random, names, seed % 3 == 0 if logs is None else logs)
    return netdnem.Scenario(
        netdnem.Members(table, pv=pv, devices=devices),
        netdnem.Tariff(pd.Series(buy, times), pd.Series(sell, times)),
        random_feeder(random, buses) if buses else None,
        market=netdnem.Market(**market),
    )


def member_model(members, t):
    """Each member's utility for an hour, its net consumption, and its own constraints."""
    table, devices = members.table.set_index("member"), members.devices
    kw, pv_kw = cp.Variable(len(devices)), members.pv.iloc[t][table.index].to_numpy()
    generated_kw, useful_kw = cp.Variable(len(table)), cp.Variable(len(devices))
    owns = (table.index.to_numpy()[:, None] == devices["member"].to_numpy()).astype(float)
    alpha, beta, is_log = (
        devices["alpha"].to_numpy(),
        devices["beta"].to_numpy(),
        (devices["utility"] == "log").to_numpy(),
    )
    # Only the useful part of consumption counts, which keeps a quadratic utility flat past saturation.
    utility = (owns * ~is_log) @ (cp.multiply(alpha, useful_kw) - cp.multiply(beta / 2, useful_kw**2))
    if is_log.any():
        utility += (owns * alpha)[:, is_log] @ cp.log(kw[is_log])
    net_kw = owns @ kw - generated_kw
    constraints = [kw >= devices["min_kw"].to_numpy(), kw <= devices["max_kw"].to_numpy(), useful_kw <= kw]
    constraints += [generated_kw <= pv_kw, generated_kw >= pv_kw * ~table["curtailable"].to_numpy()]
    for column, sign in (("import_limit_kw", 1), ("export_limit_kw", -1)):
        limit_kw = table.get(column, pd.Series(np.nan, table.index)).to_numpy()
        if (limited := ~np.isnan(limit_kw)).any():
            constraints.append(sign * net_kw[limited] <= limit_kw[limited])
    return SimpleNamespace(utility=utility, net_kw=net_kw, constraints=constraints, kw=kw)


def solved(objective, constraints):
    """The optimal value, or None where there is no feasible point."""
    problem = cp.Problem(cp.Maximize(objective), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return None if "infeasible" in problem.status else problem.value


def central_optimum(scenario, t):
    """Welfare for an hour and bus prices, from the dense matrices of the paper's equation 25."""
    model, table = member_model(scenario.members, t), scenario.members.table
    buses, branches = scenario.feeder.buses, scenario.feeder.branches
    below = np.eye(len(buses))  # below[e, k]: bus k is fed through the branch into bus e
    for k, parent in enumerate(buses.index.get_indexer(branches["from_bus"]), start=1):
        below[:, k] += below[:, parent]
    below = below[1:]
    at_bus = (buses.index.to_numpy()[:, None] == table["bus"].astype(str).to_numpy()).astype(float)
    bus_kw = cp.Variable(len(buses))
    p_kw, q_kvar = below @ (bus_kw + buses["load_kw"].to_numpy()), below @ at_bus @ table["q_kvar"].to_numpy()
    r, x = (2 * branches[column].to_numpy() / (1e3 * VN_KV**2) for column in ("r_ohm", "x_ohm"))
    v_squared = 1 - below.T @ (cp.multiply(r, p_kw) + x * q_kvar)
    balance = at_bus @ model.net_kw == bus_kw
    constraints = [*model.constraints, balance, 100 * v_squared >= 100 * 0.95**2, 100 * v_squared <= 100 * 1.05**2]
    if (rated := branches["max_kva"].notna().to_numpy()).any():
        constraints.append(cp.abs(p_kw[rated]) <= np.sqrt(branches["max_kva"].to_numpy() ** 2 - q_kvar**2)[rated])
    meter_kw, market = cp.sum(bus_kw), scenario.market
    if market.import_limit_kw is not None:
        constraints += [meter_kw <= market.import_limit_kw, -meter_kw <= market.export_limit_kw]
    bill = cp.maximum(scenario.tariff.buy.iloc[t] * meter_kw, scenario.tariff.sell.iloc[t] * meter_kw)
    welfare = solved(cp.sum(model.utility) - bill, constraints)
    return SimpleNamespace(welfare=welfare, prices=balance.dual_value, device_kw=model.kw.value)
