import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from feeders import Feeder, InputError, ieee13


def table(*pairs, **columns):
    rows = pd.DataFrame([pair.split("-") for pair in pairs], columns=["from_bus", "to_bus"])
    return rows.assign(**{"r_ohm": 0.1, "x_ohm": 0.05} | columns)


def test_buses_are_depth_first_whatever_the_order_and_direction_of_rows():
    feeder = Feeder(table("c-a", "s-b", "a-s", "b-d", r_ohm=[3, 2, 1, 4]), vn_kv=0.4, slack_bus="s")
    assert list(feeder.buses.index) == ["s", "b", "d", "a", "c"]
    assert feeder.branches["r_ohm"].to_dict() == {"s-b": 2, "b-d": 4, "s-a": 1, "a-c": 3}
    assert feeder.tree.parent.tolist() == [-1, 0, 1, 0, 3]
    assert feeder.tree.r_pu == pytest.approx(np.array([0, 2, 4, 1, 3]) / 160)
    assert all(array.flags.c_contiguous and array.flags.writeable and len(array) == 5 for array in feeder.tree)


def test_names_stay_as_typed_and_numbers_may_be_text():
    rows = {"from_bus": [650, 650, "007"], "to_bus": ["007", "650.0", "7"], "r_ohm": ["0.1", " 1e-2 ", 0]}
    feeder = Feeder(pd.DataFrame(rows | {"x_ohm": "0", "max_kva": ["", None, "50"]}), vn_kv="0.4")
    assert list(feeder.buses.index) == ["650", "007", "7", "650.0"]
    assert feeder.position([650, "7", "07", "650.0"]).tolist() == [0, 2, -1, 3]
    assert feeder.tree.max_from_kva.tolist() == [np.inf, np.inf, 50, np.inf]
    assert "650 is taken as the slack" in feeder.notes[0]


@pytest.mark.parametrize(
    ("branches", "keywords", "message"),
    [
        (table("s-a", "a-b", "b-c", "c-a", "c-d"), {}, "Branches a-b, b-c, c-a form a loop"),
        (table("s-a", "s-a", name=["one", "two"]), {}, "Branches one, two form a loop"),
        (table("s-a", "a-a"), {}, "a-a is a loop from a bus to itself"),
        (table("s-a", "x-y"), {"slack_bus": "s"}, "island of 'x', 'y'"),
        (table("s-a"), {"buses": pd.DataFrame({"bus": ["z"]}), "slack_bus": "s"}, "island of 'z'"),
        (table("s-a"), {"buses": pd.DataFrame({"bus": ["a", "a"]})}, "more than one row for a"),
        (table("s-a"), {"buses": pd.DataFrame({"load_kw": ["much"]}, index=["a"])}, "load_kw .* bus a has 'much'"),
        (table("s-a", "a-b", x_ohm=[1, np.nan]), {}, r"x_ohm .* row 1 \(a-b\) is blank or NaN"),
        (table("s-a", r_ohm=-1), {}, "r_ohm .* not negative.*has '-1'"),
        (table("s-a", max_kva=0), {}, "blank for no rating"),
        (table("s-a", ratio=0), {}, "ratio must be a number above 0"),
        (table("s-a", "a-"), {}, "to_bus is blank in row 1"),
        (table("source-a"), {"slack_bus": "Source"}, "slack_bus 'Source' .* Did you mean 'source'"),
        (table("s-a", "b-a"), {}, "s, b are each never a to_bus. Name it with slack_bus"),
        (table("s-a"), {"vn_kv": None}, "Set vn_kv"),
        (table("s-a"), {"v_slack_pu": np.nan}, "v_slack_pu must be"),
        (table("s-a").rename(columns={"r_ohm": "R_ohms"}), {}, "no column r_ohm.*'R_ohms'"),
        (table(), {}, "no rows"),
        ("branches.csv", {}, "must be a DataFrame"),
    ],
)
def test_a_fault_is_named(branches, keywords, message):
    with pytest.raises(InputError, match=message) as error:
        Feeder(branches, **{"vn_kv": 0.4} | keywords)
    assert len(error.value.faults) == 1


def test_all_faults_come_at_once():
    with pytest.raises(InputError) as error:
        Feeder(table("s-a", "a-s", "x-y", r_ohm=[-1, 1, 1], x_ohm=[1, "?", 1]), vn_kv=0, slack_bus="s")
    assert len(error.value.faults) == 5


def test_ignored_columns_and_renamed_branches_are_noted():
    feeder = Feeder(table("s-a", "a-b", "b-c", name=["L", "L", "L (2)"], max_kv=5), vn_kv=0.4, slack_bus="s")
    assert list(feeder.branches.index) == ["L", "L (3)", "L (2)"]
    assert "'max_kv' is ignored. Did you mean 'max_kva'?" in feeder.notes[0]
    assert "share a name" in feeder.notes[1]


def test_neither_the_inputs_nor_the_feeder_change():
    branches = table("a-s", ratio=np.nan)
    before = branches.copy()
    feeder = Feeder(branches, vn_kv=0.4, slack_bus="s")
    assert_frame_equal(branches, before)
    for frame in (branches, feeder.branches):
        frame.loc[:, "r_ohm"] = 9.0
    assert feeder.branches["r_ohm"].tolist() == [0.1]
    with pytest.raises(AttributeError):
        feeder.v_slack_pu = 1.1


def test_without_background_keeps_the_shunts():
    feeder = ieee13()
    bare = feeder.without_background()
    assert not bare.background_kw.any() and not bare.background_kvar.any()
    assert bare.buses["shunt_kvar"].sum() == -700
    assert "'ieee13': 13 buses at 4.16/0.48 kV" in repr(feeder) and "3,466 kW of load" in repr(feeder)


@pytest.mark.parametrize(
    "round_trip",
    [
        lambda feeder: pickle.loads(pickle.dumps(feeder)),
        lambda feeder: Feeder(feeder.branches, feeder.buses, v_slack_pu=feeder.v_slack_pu),
        lambda feeder: Feeder.from_networkx(feeder.to_networkx()),
        lambda feeder: Feeder.from_networkx(feeder.to_networkx().to_undirected()),
    ],
)
def test_round_trips(awkward_feeder, round_trip):
    feeder = awkward_feeder(0)
    again = round_trip(feeder)
    assert_frame_equal(again.branches, feeder.branches)
    assert_frame_equal(again.buses, feeder.buses)
    assert again.v_slack_pu == feeder.v_slack_pu


def test_an_undirected_graph_needs_its_slack():
    graph = nx.Graph([(0, 1, {"r_ohm": 1, "x_ohm": 1}), (1, 2, {"r_ohm": 2, "x_ohm": 1})])
    assert Feeder.from_networkx(graph, vn_kv=11, slack_bus=2).branches["r_ohm"].to_dict() == {"2-1": 2, "1-0": 1}
    with pytest.raises(InputError, match="slack_bus"):
        Feeder.from_networkx(graph, vn_kv=11)


def test_a_single_bus_is_a_feeder():
    feeder = Feeder(table(), pd.DataFrame({"bus": ["s"], "load_kw": [5]}), vn_kv=0.4)
    assert feeder.power_flow().attrs["slack_kw"] == 5


def test_a_chain_of_100_000_buses():
    chain = pd.DataFrame({"from_bus": range(99_999), "to_bus": range(1, 100_000), "r_ohm": 1e-5, "x_ohm": 0})
    feeder = Feeder(chain, pd.DataFrame({"bus": [99_999], "load_kw": [90]}), vn_kv=1)
    one_line_pu = (1 + np.sqrt(1 - 4 * 0.09 * 0.99999)) / 2  # solves v (1 − v) = r p
    assert feeder.power_flow()["vm_pu"].iloc[-1] == pytest.approx(one_line_pu, abs=1e-9)
    with pytest.raises(InputError, match=r"80\.0 GB"):
        feeder.r_matrix()


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys, feeders, feeders.errors
assert not {"numba", "pandapower", "networkx", "pandas"} & set(sys.modules)
feeders.ieee13(), feeders.generated(20)
assert not {"numba", "pandapower", "networkx"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
