"""Whole priced runs on OpenDSS's test feeders, beside OpenDSS solving the same flows alone.

Set ``OPENDSS_MODELS`` to the folder of IEEE test cases that ships with OpenDSS.
"""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import netdnem
from benchmarks.cases import DAY, YEAR
from benchmarks.timing import Line, best_of, require_equal
from feeders.formats.opendss.crosscheck import replica
from feeders.interface import model_of
from netdnem.pricing.grids import grid_of
from netdnem.scenario.scenario import setup_of

SAMPLED_INTERVALS = 10 * DAY


class Case(NamedTuple):
    label: str
    master: str  # a pattern
    intervals: int
    band_pu: tuple[float, float]  # wide, because the taps are held where the peak load puts them
    grid_model: str


CASES = [
    Case("IEEE 123, a year", "**/IEEE123Master.dss", YEAR, (0.95, 1.08), "linear"),
    Case("IEEE 123, a year", "**/IEEE123Master.dss", YEAR, (0.95, 1.08), "ac"),
    Case("8500-node, a day", "**/*8500*/Master.dss", DAY, (0.90, 1.10), "ac"),
    Case("8500-node, an hour", "**/*8500*/Master.dss", 4, (0.90, 1.10), "linear"),
]


def lines() -> Iterator[Line | str]:
    folder = Path(os.environ.get("OPENDSS_MODELS", "../shared/data/opendss"))
    for label, pattern, intervals, band_pu, grid_model in CASES:
        if not (master := next(folder.glob(pattern), None)):
            yield f"| {label} | skipped: no {pattern} in OPENDSS_MODELS | | | | | |"
            continue
        market = netdnem.Market(grid_model=grid_model)
        netdnem.run(replace(community(master, 2, (0.5, 1.5)), market=market), cross_check="none")  # loads the kernels
        priced = replace(community(master, intervals, band_pu), market=market)
        seconds, result = best_of(1, lambda priced=priced: netdnem.run(priced, cross_check="none", threads=1))
        peer_s, difference_pu = _opendss(priced, result)
        binding, ok = result.intervals["binding_limits"] != "", result.intervals["status"] == "ok"
        check = f"{require_equal('voltages', difference_pu, 1e-4)}; {binding.mean():.0%} bind, {ok.mean():.1%} `ok`"
        yield Line(f"{label}, priced in `{grid_model}`", seconds, "OpenDSS, flows alone", peer_s, remark=check)


def community(master: Path, intervals: int, band: tuple[float, float], controls: str = "locked") -> netdnem.Scenario:
    """Every load is a member with a synthetic day and noise, and half of them have synthetic PV of their peak load."""
    random, times = np.random.default_rng(0), pd.date_range("2025-01-01", periods=intervals, freq="15min")
    tariff = netdnem.Tariff(pd.Series(0.3, times), 0.08)
    scenario = netdnem.scenario_from_network(
        netdnem.load_feeder(master, controls=controls), tariff, v_min_pu=band[0], v_max_pu=band[1]
    )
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
    with replica(model_of(grid.feeder), grid.points, loads.p_kw, loads.q_kvar) as copy:
        copy.dss.Solution.Convergence(1e-5)
        for t, ours_pu in enumerate(result.vm_pu.to_numpy()[rows]):
            copy.load(t, loads.v_slack_pu[t])
            start = time.perf_counter()
            copy.dss.Solution.SolveNoControl()
            seconds += time.perf_counter() - start
            difference_pu = max(difference_pu, np.abs(copy.vm_pu() - ours_pu).max())
    return seconds * len(result.intervals) / len(loads.p_kw), difference_pu
