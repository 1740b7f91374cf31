import json

import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from feeders import Feeder, generated, ieee13


def tapped():
    feeder = ieee13()
    branches = feeder.branches
    branches.loc["633-634", ["ratio", "max_to_kva"]] = 0.975, 525
    return Feeder(branches, feeder.buses.assign(generation_kw=40, generation_kvar=5))


def regulated():
    """IEEE 13 behind an ideal regulator."""
    feeder = ieee13()
    regulator = pd.DataFrame({"from_bus": "source", "to_bus": "650", "r_ohm": 0, "x_ohm": 0, "ratio": 0.95}, ["tap"])
    return Feeder(pd.concat([regulator, feeder.branches]), feeder.buses, vn_kv=4.16)


@pytest.mark.parametrize("build", [ieee13, tapped, regulated, lambda: generated(50)])
def test_a_saved_net_solves_with_default_options(build):
    feeder = build()
    net = pp.from_json_string(pp.to_json(feeder.to_pandapower()))
    pp.runpp(net, numba=False)
    flow = feeder.power_flow()
    assert list(net.bus["name"][: len(flow)]) == list(flow.index)
    assert_allclose(net.res_bus["vm_pu"][: len(flow)], flow["vm_pu"], rtol=0, atol=1e-8)
    assert 1e3 * net.res_ext_grid["p_mw"].sum() == pytest.approx(flow.attrs["slack_kw"])
    loading = pd.concat([net[f"res_{kind}"].set_index(net[kind]["name"]) for kind in ("line", "trafo")])
    rated = flow.dropna()
    assert_allclose(loading.loc[rated["branch"], "loading_percent"], rated["loading_percent"], atol=1e-4)


def test_ieee13_has_the_elements_that_a_user_expects():
    net = ieee13().to_pandapower()
    assert [len(net[kind]) for kind in ("bus", "line", "trafo", "switch", "shunt", "load")] == [13, 10, 1, 1, 2, 9]
    assert_allclose(net.trafo.loc[0, ["sn_mva", "vn_lv_kv", "vkr_percent"]].astype(float), [0.5, 0.48, 1.1])
    assert json.loads(net.bus["geo"][0])["coordinates"] == [0, 3]
    assert pp.create_load(net, 3, 0.1) == 9
