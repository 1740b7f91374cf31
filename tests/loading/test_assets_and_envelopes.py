"""Batteries, shared PV, bids, readings and envelopes in a scenario file."""

import json

import pandas as pd
import pytest

import netdnem
from netdnem.loading.overrides import parse_override
from tests.small_cases import hours, quick

SCENARIO = """
[members]
table = "members.csv"
bids = "bids.csv"
import_limit_kw = "own.csv"
q_kvar = "own.csv"

[tariff]
buy = 0.3
sell = 0.1

[market]
mechanism = "community-envelope"
import_limit_kw = "envelope.csv"
export_limit_kw = "envelope.csv"

[[battery]]
capacity_kwh = 1
charge_kw = 2
discharge_kw = 2
salvage_value = 0.2
shares = { a = 0.75, 007 = 0.25 }

[[shared_pv]]
pv = "roof.csv"
shares = [0.5, 0.5]
curtailable = true
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "members.csv").write_text("member,responsive\na,\n007,1\n")
    (tmp_path / "bids.csv").write_text("member,price,kw\na,0,4\na,1,0\n007,0,1\n")
    series = {
        "roof": {"Roof (W)": [0, 20_000]},
        "own": {"a": [1, 2, 3]},
        "envelope": {"import_limit_kw": [3, 9, 9], "export_limit_kw": [9, 2, 9]},
        "meters": {"a": [1.5, -1]},
    }
    for name, columns in series.items():
        frame = pd.DataFrame(columns)
        frame.set_index(hours(len(frame), name="time")).to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


def test_every_part_reaches_the_run(path):
    scenario = netdnem.load_scenario(path)
    assert scenario.members.import_limit_kw["a"].tolist() == scenario.members.q_kvar["a"].tolist() == [1, 2]
    result = quick(scenario)
    assert result.intervals["meter_kw"].tolist() == pytest.approx([3, -2])
    assert result.intervals["community_price"].tolist() == pytest.approx([0.5, 0])
    assert result.intervals["curtailed_kw"].tolist() == pytest.approx([0, 12], abs=1e-4)
    assert json.loads(json.dumps(scenario.source))["battery"][0]["shares"] == {"a": 0.75, "007": 0.25}


def test_overrides(path):
    typed = ["battery.0.capacity_kwh=1.50", "market.import_limit_kw=7", "market.netting_period=120"]
    scenario = netdnem.load_scenario(path, dict(map(parse_override, [*typed, "members.responsive=0.5"])))
    assert (scenario.batteries[0].capacity_kwh, scenario.members.responsive) == (1.5, 0.5)
    assert (scenario.market.import_limit_kw, scenario.market.netting_period) == (7, 120)


def test_readings(path):
    assert netdnem.load_scenario(path, {"members.readings": "meters.csv"}).members.readings["a"].tolist() == [1.5, -1]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("battery.0.initial_kwh", 5, "`battery.0`: .*above its capacity"),
        ("battery.0.capacity", 5, "Did you mean 'capacity_kwh'"),
        ("battery.0.salvage_value", None, "`battery.0.salvage_value` is missing"),
        ("battery", {"capacity_kwh": 1}, r"\[\[battery\]\]"),
        ("battery.0.shares", {"b": 1}, "unknown members: b"),
        ("battery.0.shares", "equal", "must be a table such as"),
        ("battery.0.member", "a", "has no shares"),
        ("shared_pv.0.shares", [0.5, 0.2], "sum to 1"),
        ("shared_pv.0.pv", "absent.csv", "absent.csv"),
        ("market.import_limit_kw", -1, "`market.import_limit_kw` is -1"),
        ("market.import_limit_kw", True, "a number or a file"),
        ("market.netting_period", "fortnight", "^[^\n]*`market.netting_period` is 'fortnight'.*'hour'.*'year'[^\n]*$"),
        ("members.responsive", 2, "fraction from 0 to 1"),
    ],
)
def test_bad_input(path, key, value, message):
    with pytest.raises(netdnem.InputError, match=message):
        netdnem.load_scenario(path, {key: value})


def test_an_export_column_is_never_taken_for_the_import_limit(path):
    pd.DataFrame({"export_limit_kw": [1, 2]}, hours(2, name="time")).to_csv(path.with_name("envelope.csv"))
    with pytest.raises(netdnem.InputError, match="no single column"):
        netdnem.load_scenario(path)
