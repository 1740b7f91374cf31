"""The paper's steps in plain numpy and scipy give what `netdnem.run` gives."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import netdnem

# The example's hours: the zone, and the kind of limit that binds.
REGIMES = [("import", "v_min"), ("import", ""), ("net-zero", ""), ("export", ""), ("export", "v_max")]


@pytest.fixture(scope="module")
def paper():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples/paper_step_by_step.py")))


@pytest.fixture(scope="module")
def result(paper):
    table = paper.MEMBERS.reset_index()
    times = pd.date_range("2025-06-02 08:00", periods=len(paper.SUN), freq="h")
    pv = pd.DataFrame(np.outer(paper.SUN, table["pv_peak_kw"]), times, paper.MEMBERS.index)
    members = netdnem.Members(table[["member", "bus"]], devices=table[["member", "alpha", "beta"]], pv=pv)
    scenario = netdnem.Scenario(members, netdnem.Tariff(paper.BUY, paper.SELL), paper.FEEDER)
    return netdnem.run(scenario, cross_check="none")


def test_r_is_the_feeders(paper):
    np.testing.assert_allclose(paper.R, paper.FEEDER.r_matrix(), rtol=1e-12)


@pytest.mark.parametrize("hour", range(len(REGIMES)), ids=[" ".join(regime).strip() for regime in REGIMES])
def test_the_steps_give_what_a_run_gives(paper, result, hour):
    interval = result.intervals.iloc[hour]
    assert (interval["zone"], interval["binding_limits"][:5], interval["status"]) == (*REGIMES[hour], "ok")

    mu, by_bus, by_member = paper.price_an_hour(paper.SUN[hour] * paper.MEMBERS["pv_peak_kw"].to_numpy())
    assert mu == pytest.approx(interval["community_price"], abs=1e-6)
    for steps, table, tolerance in [
        (by_bus["price"], result.prices, 1e-6),
        (by_bus["vm_linear_pu"], result.vm_linear_pu, 1e-7),
        (by_bus["vm_pu"], result.vm_pu, 1e-7),
        (by_member["net_kw"], result.net_kw, 1e-3),
        (by_member["allocation"], result.allocations, 1e-3),
        (by_member["payment"], result.payments, 1e-3),
    ]:
        np.testing.assert_allclose(steps, table.iloc[hour][steps.index], rtol=0, atol=tolerance, err_msg=steps.name)


def test_an_hour_without_feasible_prices_is_refused(paper):
    with pytest.raises(ValueError, match="no prices keep the voltage limits"):
        paper.price_an_hour(paper.MEMBERS["pv_peak_kw"].to_numpy())
