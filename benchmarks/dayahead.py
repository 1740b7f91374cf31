"""A day ahead for 100 households in 6 scenarios, against HiGHS left to itself on the same program."""

from collections.abc import Iterator

import numpy as np

import netdnem
from benchmarks.timing import Line, best_of
from netdnem.dayahead.case import day_of
from netdnem.dayahead.dispatch import solve
from netdnem.dayahead.model import Scope
from netdnem.dayahead.search import loaded
from netdnem.dayahead.synthetic import synthetic_day

HOUSEHOLDS, SCENARIOS, GAP = 100, 6, 0.01
PEER_LIMIT_S = 120.0


def lines() -> Iterator[Line | str]:
    case = netdnem.DayAheadCase(**synthetic_day(HOUSEHOLDS, SCENARIOS))
    day = day_of(case)
    scope = Scope(np.arange(HOUSEHOLDS), np.arange(SCENARIOS), day.prices.for_community(), is_flexible=True)
    ours_s, ours = best_of(1, lambda: solve(day, scope, GAP, np.inf))
    peer = loaded(ours.model.program, integer=True)
    peer.HandleUserInterrupt = False
    for option, value in {"mip_rel_gap": GAP, "time_limit": PEER_LIMIT_S}.items():
        peer.setOptionValue(option, value)
    peer_s, _ = best_of(1, peer.run)
    found = peer.getInfo()
    if ours.cost < found.mip_dual_bound - 1e-4 or found.objective_function_value < ours.bound - 1e-4:
        raise SystemExit("One solver's cost is below the other's bound.")
    stopped = "" if found.mip_gap <= GAP else ", stopped by its time limit"
    gaps = f"gap {1 - ours.bound / ours.cost:.3%}; the peer's {found.mip_gap:.3%}{stopped}"
    yield Line("A community's day ahead, 100 households × 6 scenarios", ours_s, "HiGHS's own MIP", peer_s, remark=gaps)

    seconds, result = best_of(1, lambda: netdnem.day_ahead(case, gap=GAP))
    yield (
        f"\nAll four day-ahead plans and every rule's bills for {HOUSEHOLDS} households × {SCENARIOS} scenarios × "
        f"24 hours take {seconds:.0f} s (target: under 120), with gaps of at most {result.costs['gap'].max():.2%} "
        f"(target: {GAP:.0%})."
    )
