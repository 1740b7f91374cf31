"""A year of quarter-hours shared among 1,000 members, against each rule written out an interval at a time in numpy."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import netdnem
from benchmarks.timing import Line, best_of, require_equal
from netdnem.settlement.shapley import default_samples
from netdnem.settlement.sharing import SHARING_RULES

MEMBERS, INTERVALS, BUY, SELL = 1000, 35_040, 0.30, 0.08
SAMPLE = 365 * 2  # intervals on which the peer is timed
HOURS = 0.25


def synthetic_kw() -> pd.DataFrame:
    """Half the members have PV. Some export at any hour, as from a battery, so that no interval is trivial."""
    random, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=INTERVALS, freq="15min")
    sun = np.maximum(-np.cos(np.arange(INTERVALS) * 2 * np.pi / 96), 0) * random.uniform(0.2, 1, INTERVALS)
    net_kw = random.normal(0.6, 0.5, (INTERVALS, MEMBERS))
    net_kw[:, ::2] -= np.outer(sun, random.uniform(2, 6, MEMBERS // 2))
    return pd.DataFrame(net_kw, times, [f"m{member}" for member in range(MEMBERS)])


def lines() -> Iterator[Line]:
    net_kw, tariff = synthetic_kw(), netdnem.Tariff(BUY, SELL)
    rows = np.linspace(0, INTERVALS - 1, SAMPLE).astype(int)
    sample_kw = net_kw.to_numpy()[rows]
    for rule in SHARING_RULES:
        netdnem.settle(net_kw[:2], tariff, rule=rule)  # compiles off the clock
        seconds, ours = best_of(1, partial(netdnem.settle, net_kw, tariff, rule=rule))
        peer_s, peer = best_of(1, partial(_peer, rule, sample_kw))
        difference = ours.payments.to_numpy()[rows] - peer * HOURS
        if rule == "shapley":  # two independent estimates, over a part of the year
            error = ours.bills["standard_error"].to_numpy()
            misses = difference.sum(axis=0) / (error * np.sqrt(2 * SAMPLE / INTERVALS))
            require_equal("Bills, in standard errors,", float(np.sqrt(np.mean(misses**2))), 1.2)
            check = f"standard error at most {error.max():.2f} on bills of {ours.bills['payment'].abs().median():,.0f}"
        else:
            check = require_equal("payments", np.abs(difference).max(), 1e-12)
        work, remark = f"A year of `{rule}`, 1,000 members, with bills", f"{check}; peer timed on {SAMPLE} intervals"
        yield Line(work, seconds, "numpy by interval, no bills", peer_s * INTERVALS / SAMPLE, None, remark)
        del ours


def _peer(rule: str, net_kw: np.ndarray) -> np.ndarray:
    random = np.random.default_rng(1)
    if rule == "shapley":
        return np.array([_sampled(row, random) for row in net_kw])
    return np.array([row * np.where(row > 0, *_prices(rule, row)) for row in net_kw])


def _prices(rule: str, net_kw: np.ndarray) -> tuple[float, float]:
    demand, supply, mid = net_kw[net_kw > 0].sum(), -net_kw[net_kw < 0].sum(), (BUY + SELL) / 2
    local = 0.0 if rule == "bill-sharing" else mid
    if supply >= demand:
        return local, (SELL * (supply - demand) + local * demand) / supply
    if rule == "supply-demand-ratio":
        local = BUY * mid / ((BUY - mid) * supply / demand + mid)
    return (BUY * (demand - supply) + local * supply) / demand, local


def _sampled(net_kw: np.ndarray, random: np.random.Generator) -> np.ndarray:
    orders = random.permuted(np.tile(np.arange(MEMBERS), (default_samples(MEMBERS), 1)), axis=1)
    orders = np.vstack([orders, orders[:, ::-1]])
    meter_kw = net_kw[orders].cumsum(axis=1)
    added = np.diff(meter_kw * np.where(meter_kw > 0, BUY, SELL), prepend=0)
    return np.bincount(orders.ravel(), added.ravel()) / len(orders)
