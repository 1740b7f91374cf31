"""AC pricing, an interval, against pandapower's optimal power flow. Ours is a whole run, bills included."""

from collections.abc import Iterator

import numpy as np

import netdnem
from benchmarks.cases import DAY, community
from benchmarks.timing import Line, best_of, require_equal
from tests.optimal_power_flow import STRICT, opf_net, opf_prices

SAMPLED = 8  # of each kind


def lines() -> Iterator[Line]:
    scenario = community(13, 23, 60 * DAY, grid_model="ac")
    seconds, result = best_of(3, lambda: netdnem.run(scenario, threads=1, cross_check="none"))
    intervals = result.intervals
    congested, clear_zone = (intervals["binding_limits"] != "").to_numpy(), (intervals["zone"] != "net-zero").to_numpy()
    means, differences = [], []
    for kind in (congested, ~congested):
        candidates, timings = np.flatnonzero(kind & clear_zone), []
        for t in candidates[np.linspace(0, len(candidates) - 1, SAMPLED).astype(int)]:
            net = opf_net(scenario, t, intervals["community_price"].iloc[t])
            peer_seconds, prices = best_of(2, lambda net=net: opf_prices(net))
            if not np.isnan(prices[0]):  # time spent on giving up is not held against the peer
                timings.append(peer_seconds)
                differences.append(np.abs(opf_prices(net, **STRICT) - result.prices.iloc[t])[result.bills["bus"]].max())
        means.append(np.mean(timings))
    equal = require_equal("prices", np.nanmax(differences), 1e-5)
    settled = (intervals["status"] == "ok").mean()
    check = f"{equal}; {congested.mean():.0%} congested, {settled:.2%} settled"
    peer_seconds = np.average(means, weights=[congested.sum(), (~congested).sum()])
    yield Line("AC pricing, 13 buses / 23 members", seconds / len(intervals), "`runopp`", peer_seconds, 1000, check)
