"""Whole passive runs with acting regulators and capacitors, beside OpenDSS's yearly mode with the same controls.

Set ``OPENDSS_MODELS`` to the folder of IEEE test cases that ships with OpenDSS.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import netdnem
from benchmarks.cases import DAY, YEAR
from benchmarks.three_phase import community
from benchmarks.timing import Line, best_of, require_equal
from feeders.formats.opendss.engine import attempt, engine
from feeders.interface import model_of
from feeders.unbalanced.circuit import phase_name

CASES = [("IEEE 123, a year", "**/IEEE123Master.dss", YEAR), ("8500-node, a day", "**/*8500*/Master.dss", DAY)]
CHECKED_INTERVALS = 30 * DAY
REPEATS = 3
SAME_TAPS = 0.95  # of the intervals, at least


def lines() -> Iterator[Line | str]:
    folder = Path(os.environ.get("OPENDSS_MODELS", "../shared/data/opendss"))
    for label, pattern, intervals in CASES:
        if not (master := next(folder.glob(pattern), None)):
            yield f"| {label} | skipped: no {pattern} in OPENDSS_MODELS | | | | | |"
            continue
        scenario = _passive(master, intervals)
        seconds, result = best_of(REPEATS, lambda same=scenario: netdnem.run(same, cross_check="none", threads=1))
        peer_s = min(_opendss_s(scenario) for _ in range(REPEATS))
        work = f"{label}, passive, controls acting"
        yield Line(work, seconds, "OpenDSS, yearly mode", peer_s, 1.5, _check(scenario, result))


def _passive(master: Path, intervals: int) -> netdnem.Scenario:
    """Without the background, which only shifts voltage-dependent loads between their phases."""
    scenario, market = community(master, intervals, (0.9, 1.1), "acting"), netdnem.Market(mechanism="passive")
    return replace(scenario, market=market, background_kw=None, background_kvar=None)


@contextmanager
def _yearly(scenario: netdnem.Scenario) -> Iterator[Any]:
    """The model at its base solution. Each load follows a shape of its member's net power, at any voltage."""
    members, script = scenario.members, model_of(scenario.feeder).circuit.script
    net_kw = members.load.sub(members.pv, fill_value=0.0)
    with engine(script.files) as dss:
        for command in script.commands:
            attempt(dss, command)
        for name in net_kw:
            own_name = name.removeprefix("load.")
            dss.Text.Command(f"new loadshape.{own_name} npts={len(net_kw)} minterval=15 useactual=yes")
            dss.LoadShape.Name(own_name)
            dss.LoadShape.PMult(net_kw[name].to_numpy(copy=True))
            dss.LoadShape.QMult(members.q_kvar[name].to_numpy(copy=True))
            at_any_voltage = "model=1 status=variable vminpu=0 vlowpu=0 vmaxpu=100"
            dss.Text.Command(f"edit load.{own_name} {at_any_voltage} yearly={own_name}")
        dss.Text.Command("set mode=yearly stepsize=15m controlmode=static maxcontroliter=100 maxiterations=200")
        yield dss


def _opendss_s(scenario: netdnem.Scenario) -> float:
    """One call solves all intervals, at the engine's default tolerance, and records nothing."""
    with _yearly(scenario) as dss:
        dss.Text.Command(f"set number={len(scenario.members.load)} tolerance=1e-4")
        start = time.perf_counter()
        dss.Solution.Solve()
        return time.perf_counter() - start


def _check(scenario: netdnem.Scenario, result: netdnem.Result) -> str:
    """The same run once more, finely and an interval at a time. A tap's step moves its voltages by over 1e-3 pu."""
    ours_pu = result.vm_pu.iloc[:CHECKED_INTERVALS]
    with _yearly(scenario) as dss:
        dss.Text.Command("set number=1 tolerance=1e-8")
        nodes = [name.rpartition(".") for name in dss.Circuit.AllNodeNames()]
        theirs_pu = pd.DataFrame(np.nan, ours_pu.index, [f"{bus}.{phase_name(int(node))}" for bus, _, node in nodes])
        for t in range(len(ours_pu)):
            dss.Solution.Solve()
            theirs_pu.iloc[t] = dss.Circuit.AllBusMagPu()
    difference_pu = (ours_pu - theirs_pu).abs().max(axis=1).to_numpy()
    is_same = difference_pu < 1e-3
    if is_same.mean() < SAME_TAPS:
        raise SystemExit(f"Taps and capacitors stand as OpenDSS's in only {is_same.mean():.1%} of the intervals.")
    voltages = require_equal("voltages", difference_pu[is_same].max(), 1e-4)
    return f"same taps in {is_same.mean():.1%} of {len(is_same):,} intervals; there {voltages}"
