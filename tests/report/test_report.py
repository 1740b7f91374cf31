import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import feeders
import netdnem
from netdnem.demo import demo_scenario
from netdnem.report import plots, wording, write_report
from netdnem.results.result import Tables

NAMES = ["<b>x</b>", "$x$", r"$\nope$ 家"]


class Page(HTMLParser):
    def __init__(self, result, folder):
        super().__init__()
        write_report(result, folder / "page.html")
        self.source = (folder / "page.html").read_text(encoding="utf-8")
        self.texts, self.tags = [], set()
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def run_on(feeder, buses, names, periods=24, load_kw=2.0, elasticity=0.2):
    times = pd.date_range("2024-06-03", periods=periods, freq="h", tz="Europe/Berlin")
    sun = np.sin(np.linspace(0, np.pi, periods)) ** 4
    members = netdnem.Members(
        pd.DataFrame({"member": names, "bus": buses, "curtailable": True}),
        load=pd.DataFrame(load_kw, times, names),
        pv=pd.DataFrame(np.outer(sun, np.full(len(names), 12.0)), times, names),
        elasticity=elasticity,
    )
    return netdnem.run(netdnem.Scenario(members, netdnem.Tariff(0.2, 0.05), feeder), cross_check="none")


def chain():
    branches = pd.DataFrame({"from_bus": ["slack", *NAMES[:-1]], "to_bus": NAMES, "r_ohm": 0.3, "x_ohm": 0.1})
    return feeders.Feeder(branches, vn_kv=0.4, name="<script>")


@pytest.fixture(scope="module")
def demo():
    return netdnem.run(demo_scenario(), cross_check="none")


def test_the_page_is_whole_offline_and_the_same_for_a_loaded_result(demo, tmp_path):
    demo.save(tmp_path / "out", report=False)
    page = Page(netdnem.load_result(tmp_path / "out"), tmp_path)
    assert page.source == Page(demo, tmp_path).source
    expected = {"Demand (kW)", "AC voltage (pu)", "Price (currency/kWh)", *demo.bills.index, *demo.warnings}
    assert expected | {wording.verdict(demo).sentence} <= set(page.texts)
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:href|src)="([^"]*)', page.source))


def test_panels_show_the_result(demo):
    demand, voltage, price = Figure().subplots(3)
    assert plots.plot_demand(demo, demand) is demand
    at_671 = demo.consumption_kw.loc[:, demo.bills["bus"] == "671"].sum(axis=1)
    place = [label.get_text() for label in demand.get_xticklabels()].index("671")
    assert [bars[place].get_height() for bars in demand.containers] == pytest.approx(list(at_671))
    for plot, ax, table in ((plots.plot_voltage, voltage, demo.vm_pu), (plots.plot_price, price, demo.prices)):
        assert plot(demo, ax) is ax
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:4]], table)


@pytest.mark.filterwarnings("error::UserWarning")
def test_names_stay_text(tmp_path):
    page = Page(run_on(chain(), NAMES, NAMES), tmp_path)
    assert not page.tags & {"b", "script"}
    assert [page.texts.count(name) for name in NAMES] == [3, 3, 3]  # on the axis, and in the bills as member and bus


def test_without_a_feeder(tmp_path):
    page = Page(run_on(None, "", NAMES), tmp_path)
    assert "community price" in page.texts and "no AC check" in page.source


def test_where_the_ac_flow_never_converges(tmp_path):
    result = run_on(chain(), NAMES, NAMES, periods=6, load_kw=1e6, elasticity=0)
    assert "found no solution in any interval" in Page(result, tmp_path).source
    assert wording.verdict(result).alarming


def test_a_large_feeder_shows_its_extremes_in_a_small_file(tmp_path):
    feeder = feeders.generated(1000)
    buses = list(feeder.buses.index[1:])
    result = run_on(feeder, buses, [f"m{bus}" for bus in buses])
    times, page = plots.telling_times(result), Page(result, tmp_path)
    assert len(times) <= 4 and result.vm_pu.min(axis=1).idxmin() in times
    assert "Bills of the first 100 of 999 members" in page.texts
    assert len(page.source) < 1e6


def test_a_kind_without_a_page_writes_nothing(tmp_path):
    class Other(Tables):
        _kind = "other"

    write_report(Other({}, {}), tmp_path / "page.html")
    assert not list(tmp_path.iterdir())
