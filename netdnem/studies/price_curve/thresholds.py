"""The levels of generation at which the price changes its course."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.pricing.demand import demand_in
from netdnem.pricing.prices import pose, solve
from netdnem.scenario.scenario import Setup
from netdnem.solver.accounts import accounts_of
from netdnem.solver.curves import GENERATION
from netdnem.solver.problem import STEP_WIDTH, Problem

FARTHEST = 1e3  # times the community's size; a threshold beyond is never reached
HALVINGS = 50


class Corner(NamedTuple):
    """Where the community, answering ``price + nudge``, takes ``meter_kw``."""

    name: str
    price: float
    nudge: float = 0.0  # to one side of a battery's step
    meter_kw: float = 0.0


def corners_of(setup: Setup, row: int) -> list[Corner]:
    """In order of rising generation."""
    buy, sell = float(setup.rates.buy[row]), float(setup.rates.sell[row])
    corners = [Corner("import", buy), *_battery_corners(setup, buy, sell), Corner("export", sell)]
    import_kw, export_kw = (limit[row if len(limit) > 1 else 0] for limit in setup.meter_limits_kw)
    if setup.mechanism.sees_meter_envelope:
        corners.insert(0, Corner("import limit", buy, meter_kw=import_kw))
        corners.append(Corner("export limit", sell, meter_kw=-export_kw))
    return [corner for corner in corners if np.isfinite(corner.meter_kw)]


def _battery_corners(setup: Setup, buy: float, sell: float) -> list[Corner]:
    corners, nudge = [], 2 * STEP_WIDTH * setup.price_scale
    for number, battery in enumerate(setup.batteries, start=1):
        name, value = f"battery {number}", battery.salvage_value
        high, low = value / battery.discharge_efficiency, value * battery.charge_efficiency
        corners += [
            Corner(f"{name} leaves full discharge", high, nudge),
            Corner(f"{name} stops discharging", high, -nudge if low < high else 0.0),
            Corner(f"{name} starts charging", low, nudge if low < high else 0.0),
            Corner(f"{name} reaches full charge", low, -nudge),
        ]
    return sorted((one for one in corners if sell < one.price < buy), key=lambda one: -one.price - one.nudge)


def community_thresholds(unit: Setup, corners: list[Corner]) -> pd.DataFrame:
    """``unit`` repeats the interval once a corner, with 1 kW of generation. NaN where a corner is never reached.

    Members' envelopes make demand depend on generation, so the papers' closed forms give way to bisection.
    """
    rows = slice(0, len(corners))
    price, meter_kw = np.array([(one.price + one.nudge, one.meter_kw) for one in corners]).T.copy()
    mechanism = replace(unit.mechanism, sees_meter_envelope=False)
    problem = pose(unit, mechanism, demand_in(unit, rows), rows)._replace(buy=price, sell=price)

    def excess_kw(generation_kw: Floats) -> Floats:
        return solve(_scaled(problem, generation_kw)).solution.kw.sum(axis=1) - meter_kw

    low = np.zeros(len(corners))
    at_night_kw = excess_kw(low)
    high = np.full(len(corners), FARTHEST * (np.abs(at_night_kw).max() + 1))
    reached = (at_night_kw >= 0) & (excess_kw(high) <= 0)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        short = excess_kw(middle) > 1e-9
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    columns = {"generation_kw": np.where(reached, high, np.nan), "price": [one.price for one in corners]}
    return pd.DataFrame(columns, pd.Index([one.name for one in corners], name="threshold"))


def _scaled(problem: Problem, factor: Floats) -> Problem:
    curves = problem.curves
    scale = np.where((curves.role == GENERATION) & (curves.min_kw < 0), factor[:, np.newaxis], 1.0)
    return problem._replace(curves=curves._replace(min_kw=curves.min_kw * scale, max_kw=curves.max_kw * scale))


def member_thresholds(setup: Setup) -> pd.DataFrame:
    """In the first interval: the generation of its own below which a member alone imports, and above which exports."""
    rows = slice(0, 1)
    demand = demand_in(setup, rows, alone=True)
    problem = pose(setup, replace(setup.mechanism, sees_member_envelopes=False), demand, rows)
    columns = {}
    for side, rate in (("import", problem.buy), ("export", problem.sell)):
        accounts = accounts_of(demand.curves, solve(problem._replace(buy=rate, sell=rate)).solution.kw, demand.owners)
        columns[f"{side}_threshold_kw"] = (accounts.load_kw + accounts.storage_kw)[0]
    return pd.DataFrame(columns, setup.member_data.names.rename("member"))
