"""Synthetic communities on generated feeders, sized so that voltage limits bind in 10 to 25 % of the intervals."""

import numpy as np
import pandas as pd

import feeders
import netdnem

DAY = 96
YEAR = 365 * DAY
V_MIN_PU, V_MAX_PU = 0.95, 1.05


def community(
    buses: int, members: int, intervals: int, seed: int = 0, bushy: bool = False, **market: str
) -> netdnem.Scenario:
    """Elastic metered loads and curtailable PV, in quarter-hours. Each member has its own noise and elasticity.

    A ``bushy`` feeder has many laterals of like length in place of one trunk, so that many more limits bind at once.
    """
    random = np.random.default_rng(seed)
    wires = feeders.generated(buses, seed)
    feeder = feeders.Feeder(wires.branches.drop(columns="max_kva"), wires.buses[["vn_kv"]], slack_bus=wires.slack_bus)
    if bushy:
        feeder = _bushy(buses, random)
    times = pd.date_range("2025-01-01", periods=intervals, freq="15min")
    hour, day = np.arange(intervals) % DAY / 4, np.arange(intervals) // DAY
    habit = 0.6 + 0.7 * np.exp(-(((hour - 19) / 2.5) ** 2)) + 0.3 * np.exp(-(((hour - 8) / 1.5) ** 2))
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * random.uniform(0.5, 1, day[-1] + 1)[day]
    size, panels = random.uniform(0.5, 1.5, members), random.uniform(0, 2, members)
    bus = random.integers(1, buses, members)

    load, pv = random.lognormal(0, 0.25, (intervals, members)), random.uniform(0.85, 1, (intervals, members))
    load *= size
    load *= habit[:, np.newaxis]
    pv *= size * panels
    pv *= sun[:, np.newaxis]
    sample = slice(0, 20 * DAY)
    load *= (1 - V_MIN_PU**2) / np.quantile(_drops(feeder, bus, load[sample]).max(axis=1), 0.92)
    rise = (V_MAX_PU**2 - 1 + _drops(feeder, bus, load[sample])) / _drops(feeder, bus, pv[sample]).clip(1e-12)
    pv *= np.quantile(rise.min(axis=1), 0.13) * (1.5 if bushy else 1)

    names = [f"m{k}" for k in range(members)]
    table = pd.DataFrame({"member": names, "bus": feeder.buses.index[bus], "curtailable": True})
    table["elasticity"] = random.uniform(0.1, 0.3, members)
    load, pv = (pd.DataFrame(values, times, names, copy=False) for values in (load, pv))
    buy = pd.Series(np.where((hour >= 16) & (hour < 21), 0.4, 0.2), times)
    return netdnem.Scenario(
        netdnem.Members(table, load=load, pv=pv), netdnem.Tariff(buy, 0.05), feeder, market=netdnem.Market(**market)
    )


def _bushy(buses: int, random: np.random.Generator) -> feeders.Feeder:
    """Strings of 20 buses, all from one busbar."""
    bus = np.arange(1, buses)
    r_ohm = random.uniform(0.02, 0.04, len(bus))
    branches = pd.DataFrame({"from_bus": np.where(bus % 20 == 1, 0, bus - 1), "to_bus": bus, "r_ohm": r_ohm})
    return feeders.Feeder(branches.assign(x_ohm=r_ohm / 2), vn_kv=0.4, slack_bus=0)


def _drops(feeder: feeders.Feeder, bus: np.ndarray, member_kw: np.ndarray) -> np.ndarray:
    from feeders.balanced.lindistflow import linear_flow

    p_kw = np.zeros((len(feeder.tree.parent), len(member_kw)))
    np.add.at(p_kw, bus, member_kw.T)
    return 1 - linear_flow(feeder.tree, p_kw.T, np.zeros_like(p_kw.T), np.ones(len(member_kw))).v_squared
