"""Whole priced runs on OpenDSS's test feeders, beside OpenDSS solving the same flows alone.

Set ``OPENDSS_MODELS`` to a folder that holds ``IEEE123Master.dss`` and the 8500-node feeder's ``Master-unbal.dss``.
"""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import netdnem
from benchmarks.cases import DAY, YEAR
from benchmarks.timing import Line, best_of, require_equal
from feeders.phases.crosscheck import replica
from netdnem.running.grid import grid_of
from netdnem.scenario import setup_of

SAMPLED_INTERVALS = 10 * DAY
# The marker file, the master beside it, the intervals, and the band. Taps are held, so the 8500-node band is wider.
CASES = [
    ("IEEE 123, a year", "IEEE123Master.dss", "IEEE123Master.dss", YEAR, (0.95, 1.08)),
    ("8500-node, a day", "Master-unbal.dss", "Master.dss", DAY, (0.90, 1.10)),
]


def lines() -> Iterator[Line | str]:
    folder = Path(os.environ.get("OPENDSS_MODELS", "../shared/data/opendss"))
    for label, marker, master, intervals, band in CASES:
        if not (found := next(folder.rglob(marker), None)):
            yield f"| {label} | skipped: no {marker} under OPENDSS_MODELS | | | | | |"
            continue
        scenario = community(found.with_name(master), intervals, band)
        for grid_model in ("linear", "ac"):
            priced = replace(scenario, market=netdnem.Market(grid_model=grid_model))
            netdnem.run(replace(community(found.with_name(master), 2, band), market=priced.market), cross_check="none")
            seconds, result = best_of(1, lambda priced=priced: netdnem.run(priced, cross_check="none", threads=1))
            peer_s, difference_pu = _opendss(priced, result)
            table = result.intervals
            check = (
                f"{require_equal('voltages', difference_pu, 1e-4)}; limits bind in "
                f"{(table['binding_limits'] != '').mean():.0%}, ok in {(table['status'] == 'ok').mean():.1%}"
            )
            yield Line(f"{label}, priced in `{grid_model}`", seconds, "OpenDSS, flows alone", peer_s, remark=check)


def community(master: Path, intervals: int, band: tuple[float, float]) -> netdnem.Scenario:
    """Every load is a member with a synthetic day and noise, and half of them have synthetic PV of their peak load."""
    random, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=intervals, freq="15min")
    tariff = netdnem.Tariff(pd.Series(0.3, times), 0.08)
    scenario = netdnem.scenario_from_network(master, tariff, v_min_pu=band[0], v_max_pu=band[1])
    members, hour, day = scenario.members, np.arange(intervals) % DAY / 4, np.arange(intervals) // DAY
    habit = 0.75 + 0.25 * np.exp(-(((hour - 19) / 2.5) ** 2))
    factor = habit[:, np.newaxis] * random.uniform(0.9, 1.1, members.load.shape)
    sun = np.maximum(np.sin((hour - 6) / 12 * np.pi), 0) * random.uniform(0.5, 1, day[-1] + 1)[day]
    pv = members.load.iloc[:, ::2].mul(sun, axis=0)
    return replace(
        scenario, members=replace(members, load=members.load * factor, q_kvar=members.q_kvar * factor, pv=pv)
    )


def _opendss(scenario: netdnem.Scenario, result: netdnem.Result) -> tuple[float, float]:
    """Only its solve calls are timed, each from the last solution; setting loads and reading voltages are free."""
    grid, rows = grid_of(setup_of(scenario).site), slice(0, SAMPLED_INTERVALS)
    given = grid.given_loads(scenario.members.q_kvar.to_numpy()[rows], rows)
    loads = given.plus(grid.by_bus(result.net_kw.to_numpy()[rows]))
    seconds = difference_pu = 0.0
    with replica(grid.feeder, grid.points, loads.p_kw, loads.q_kvar) as copy:
        copy.dss.Solution.Convergence(1e-5)
        for t, ours_pu in enumerate(result.vm_pu.to_numpy()[rows]):
            copy.load(t, loads.v_slack_pu[t])
            start = time.perf_counter()
            copy.dss.Solution.SolveNoControl()
            seconds += time.perf_counter() - start
            difference_pu = max(difference_pu, np.abs(copy.vm_pu() - ours_pu).max())
    return seconds * len(result.intervals) / len(loads.p_kw), difference_pu
