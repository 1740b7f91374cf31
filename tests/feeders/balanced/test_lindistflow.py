import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from feeders import Feeder, generated
from feeders.balanced.lindistflow import linear_flow, rating_kva, referred_resistance, voltage_scale
from feeders.balanced.powerflow import ac_flow
from tests.shared_data import REFERENCE


def test_both_flows_give_the_reference_voltages():
    case = REFERENCE / "ieee13-four-scenarios"
    feeder = Feeder(pd.read_csv(case / "branches.csv"), vn_kv=4.16)
    members = pd.read_csv(case / "members.csv")
    net_kw, linear, ac = (
        pd.read_csv(case / "expected" / f"{name}.csv", index_col="time") for name in ("net_kw", "vm_linear_pu", "vm_pu")
    )
    at_bus = np.eye(13)[feeder.position(members["bus"])]
    inputs = net_kw.to_numpy() @ at_bus, np.tile(members["q_kvar"].to_numpy() @ at_bus, (4, 1)), np.ones(4)
    assert_allclose(np.sqrt(linear_flow(feeder.tree, *inputs).v_squared), linear[feeder.buses.index], rtol=0, atol=1e-8)
    assert_allclose(ac_flow(feeder.tree, *inputs).vm_pu, ac[feeder.buses.index], rtol=0, atol=1e-8)


def test_matrices_hold_twice_the_shared_impedance():
    feeder = generated(30, seed=2)
    graph = feeder.to_networkx()
    paths = {bus: set(nx.utils.pairwise(path)) for bus, path in nx.shortest_path(graph, feeder.slack_bus).items()}
    for matrix, column in ((feeder.r_matrix(), "r_ohm"), (feeder.x_matrix(), "x_ohm")):
        assert list(matrix.index) == list(matrix.columns) == list(feeder.buses.index[1:])
        shared = [[sum(graph.edges[edge][column] for edge in paths[i] & paths[j]) for j in matrix] for i in matrix]
        assert_allclose(matrix, 2 * np.array(shared) / (1e3 * 4.16**2))


@pytest.mark.parametrize("seed", range(5))
def test_matrices_and_referred_resistance_give_the_same_drop_across_taps(awkward_feeder, scaled_loads, seed):
    feeder = awkward_feeder(seed)
    p_kw, q_kvar, _ = scaled_loads(feeder, [0, 1])
    flow = linear_flow(feeder.tree, p_kw, 0 * q_kvar, np.ones(2))
    drop = flow.v_squared[0] - flow.v_squared[1]
    assert_allclose(feeder.r_matrix() @ p_kw[1, 1:], drop[1:], atol=1e-14)
    along = referred_resistance(feeder.tree) * (flow.p_kw[1] - flow.p_kw[0])
    for bus, parent in enumerate(feeder.tree.parent[1:], start=1):
        along[bus] += along[parent]
    assert_allclose(voltage_scale(feeder.tree) * along, drop, atol=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_tangent_of_the_ac_flow_at_no_load(awkward_feeder, scaled_loads, seed):
    shunted = awkward_feeder(seed)
    branches = shunted.branches.drop(columns=["g_from_us", "b_from_us", "g_to_us", "b_to_us"])
    feeder = Feeder(branches, shunted.buses.drop(columns=["shunt_kw", "shunt_kvar"]))
    inputs = scaled_loads(feeder, [0, 1e-3])
    assert_allclose(
        linear_flow(feeder.tree, *inputs).v_squared, ac_flow(feeder.tree, *inputs).vm_pu ** 2, rtol=0, atol=5e-8
    )


def test_shunts_count_as_constant_power_and_the_weaker_end_is_the_rating():
    branch = {"from_bus": "s", "to_bus": "a", "r_ohm": 1, "x_ohm": 2, "b_to_us": 1e3, "max_kva": 50, "max_to_kva": 40}
    feeder = Feeder(pd.DataFrame([branch]), pd.DataFrame([{"bus": "a", "shunt_kw": 3, "shunt_kvar": -4}]), vn_kv=1)
    flow = linear_flow(feeder.tree, [[1, 10]], [[0, 0]], [1])
    assert_allclose([flow.p_kw[0], flow.q_kvar[0]], [[14, 13], [-5, -5]])
    assert_allclose(flow.v_squared[0], [1, 1 - 2 * (13 - 2 * 5) / 1e3])
    assert rating_kva(feeder.tree).tolist() == [np.inf, 40]
