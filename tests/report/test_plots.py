"""What each picture holds, against the result's tables."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pytest import approx

import feeders
import netdnem
from netdnem import report
from netdnem.report.plots.layout import Layout
from tests.report.cases import made
from tests.small_cases import hours, line, metered, quick


@pytest.fixture
def ax():
    return Figure().subplots()


def labelled(ax, label):
    handles, labels = ax.get_legend_handles_labels()
    return handles[labels.index(label)]


def coloured(ax):
    return next(marks for marks in ax.collections if marks.get_array() is not None)


def test_the_docs_list_the_public_names():
    page = (Path(__file__).parents[2] / "docs/report.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `(\w+)\(", page, re.MULTILINE)) == report.__all__
    assert all(callable(getattr(report, name)) for name in report.__all__)


def test_the_feeder_carries_prices_on_its_own_coordinates(ax):
    demo = made("demo")
    assert report.plot_feeder(demo, ax, time="2024-06-03 12:00") is ax
    assert list(coloured(ax).get_array()) == approx(list(demo.prices.iloc[3]))
    np.testing.assert_array_equal(coloured(ax).get_offsets(), demo.buses[["x", "y"]])
    binding = demo.buses.loc[demo.voltage_duals.iloc[3] != 0, ["x", "y"]]
    np.testing.assert_array_equal(labelled(ax, "limit binds").get_offsets(), binding)


def test_one_phase_of_an_unbalanced_feeder(ax):
    result = made("unbalanced")
    time = result.prices.index[12]
    report.plot_feeder(result, ax, time=time, phase="c")
    assert list(coloured(ax).get_array()) == approx(list(result.prices.loc[time].filter(regex=r"\.c$")))
    assert len(labelled(ax, "no phase c").get_offsets()) == 1  # 652


def test_the_profile_sets_each_voltage_at_its_resistance(ax):
    result = made("street")
    report.plot_voltage_profile(result, ax, time="2025-06-02 12:00")
    for label, table in (("AC", result.vm_pu), ("linear model", result.vm_linear_pu)):
        points = pd.DataFrame(labelled(ax, label).get_xydata()).dropna().drop_duplicates()
        np.testing.assert_allclose(points, np.column_stack([0.15 * np.arange(5), table.iloc[12]]))


def test_resistance_behind_a_transformer_agrees_with_the_linear_model():
    branches = pd.DataFrame(
        {"from_bus": [0, 1, 2, 3], "to_bus": [1, 2, 3, 4], "r_ohm": [5, 0.01, 0.1, 0.2], "x_ohm": 0}
    )
    feeder = feeders.Feeder(branches, pd.DataFrame({"vn_kv": [20, 20, 0.4, 0.4, 0.4]}))
    r_ohm = Layout(feeder.buses, feeder.branches).distance_ohm
    assert r_ohm[1:] == approx(np.diag(feeder.r_matrix()) * 1000 * 0.4**2 / 2)


def test_the_price_cap_does_not_flatten_the_other_prices(ax):
    result = quick(metered({"a": [1, 99, 1]}, feeder=line(0.2), table={"bus": "1"}, elasticity=0))
    assert list(result.intervals["status"]) == ["ok", "infeasible", "ok"] and result.prices.max(axis=None) > 10
    report.plot_price_over_time(result, ax)
    assert ax.get_ylim()[1] < 1 and "off the scale" in ax.get_legend().get_title().get_text()


@pytest.mark.parametrize("seed", range(20))
def test_no_wires_of_a_schematic_cross(seed):
    random = np.random.default_rng(seed)
    parents = [int(random.integers(max(bus - 1 - seed, 0), bus)) for bus in range(1, 80)]
    feeder = feeders.Feeder(
        pd.DataFrame({"from_bus": parents, "to_bus": range(1, 80), "r_ohm": 1, "x_ohm": 0}), vn_kv=1
    )
    places, wires = Layout(feeder.buses, feeder.branches).drawing()
    drawn = nx.Graph()
    for (x, y), _, (next_x, next_y) in wires.astype(int).tolist():
        lanes = range(y, next_y + 1) if next_y >= y else range(y, next_y - 1, -1)
        nx.add_path(drawn, [*((x, lane) for lane in lanes), (next_x, next_y)])
    assert nx.is_tree(drawn) and len(np.unique(places, axis=0)) == 80


def test_the_parts_stack_up_to_the_price(ax):
    result = made("street")
    report.plot_price_parts(result, ax, time=result.prices.index[12])
    heights = [[bar.get_height() for bar in labelled(ax, part)] for part in ("loss", "voltage")]
    assert heights[1] == approx(list(result.price_voltage.iloc[12])) and min(heights[1]) < 0
    assert labelled(ax, "energy").get_ydata()[0] + np.sum(heights, axis=0) == approx(result.prices.iloc[12].to_numpy())


@pytest.mark.parametrize(("start", "at_two"), [("2024-03-30", np.nan), ("2024-10-26", 1.265)])
def test_prices_by_day_follow_the_local_clock(start, at_two, ax):
    times = hours(60, start, tz="Europe/Berlin")
    buy = pd.Series(1 + np.arange(60) / 100, times)
    report.plot_price_by_day(quick(metered({"a": np.ones(60)}, buy=buy, times=times)), ax)
    grid = ax.images[0].get_array().filled(np.nan)
    assert grid.shape == (24, 3) and np.isnan(grid[20, 2])
    assert grid[2, 1] == approx(at_two, nan_ok=True)
    assert grid[9] == approx(buy[times.hour == 9].to_numpy())


def test_a_long_run_keeps_its_extremes_in_few_steps(ax):
    load = 1 + np.random.default_rng(0).random(5000)
    result = quick(metered({"a": load}, feeder=feeders.generated(5), table={"bus": "4"}, mechanism="dnem"))
    outline = report.plot_voltage_over_time(result, ax).collections[0].get_paths()[0].vertices
    assert len(outline) < 1700 and outline[:, 1].min() == result.vm_pu.min(axis=None)


def test_demand_by_bus_and_gains():
    demo, (demand, gains) = made("demo"), Figure().subplots(2)
    report.plot_by_bus(demo, demand, show="demand")
    place = [label.get_text() for label in demand.get_xticklabels()].index("671")
    at_671 = demo.consumption_kw.loc[:, demo.bills["bus"] == "671"].sum(axis=1)
    assert [bars[place].get_height() for bars in demand.containers] == approx(list(at_671))
    report.plot_gains(demo, gains)
    drawn = zip(gains.get_xticklabels(), gains.containers[0], strict=True)
    assert {name.get_text(): bar.get_height() for name, bar in drawn} == approx(demo.bills["gain"].to_dict())


def test_placements_fall_from_all_to_none(ax):
    hosting = made("hosting")
    kw, percent = report.plot_placements(hosting, ax).lines[0].get_data()
    assert list(percent[1:]) == approx(list(range(90, -1, -10)))
    assert list(kw[1:]) == sorted(hosting.placements["generation_kw"])


def test_without_axes_a_figure_is_made():
    from matplotlib import pyplot

    ax = report.plot_price_over_time(made("demo"))
    assert ax is pyplot.gca() and ax.get_ylabel() == "Price (currency/kWh)"
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("plot", "name", "options", "words"),
    [
        ("plot_feeder", "no-feeder", {}, "needs a feeder"),
        ("plot_feeder", "comparison", {}, "not one of kind 'compare'"),
        ("plot_feeder", "demo", {"show": "prices"}, "Did you mean 'price'"),
        ("plot_feeder", "demo", {"phase": "a"}, "only to an unbalanced feeder"),
        ("plot_feeder", "hosting", {"time": "2025-06-02"}, "only to a run"),
        ("plot_price_parts", "demo", {"time": "2024-06-03 09:30"}, "No interval starts at"),
        ("plot_price_parts", "demo", {"time": "2024-06-03 09:00Z"}, "No interval starts at"),
        ("plot_voltage_profile", "street", {"time": "teatime"}, "must be a timestamp"),
        ("plot_voltage_profile", "street", {"time": "2025-10-26 02:00"}, "Add the offset"),
        ("plot_by_bus", "demo", {"times": []}, "empty"),
    ],
)
def test_bad_arguments(plot, name, options, words, ax):
    with pytest.raises(netdnem.InputError, match=words):
        getattr(report, plot)(made(name), ax, **options)
