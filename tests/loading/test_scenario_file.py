import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from feeders.errors import InputError
from netdnem.loading.overrides import parse_override, with_overrides
from netdnem.loading.scenario_file import load_scenario
from netdnem.loading.schema import ScenarioFile
from netdnem.tabular.validation import validated
from tests.shared_data import REFERENCE

SCENARIO = """
[members]
table = "members.csv"
load = "load.csv"
elasticity = 0.2

[tariff]
buy = 0.3
sell = 0.05
"""
# Friday and Saturday.
TIMES = pd.date_range("2024-05-31", periods=192, freq="15min", name="time")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "members.csv").write_text("member\n007\nRoof_W\n")
    pd.DataFrame({"007": 1.0, "ROOF W": 2.0}, TIMES).to_csv(tmp_path / "load.csv")
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


@pytest.mark.parametrize("case", ["ieee13-four-scenarios", "lv-curtailment", "lv-thermal-envelopes", "three-prosumers"])
def test_reference_cases_hold_what_pandas_reads(case):
    def plain(name, **keys):
        return pd.read_csv(REFERENCE / case / name, float_precision="round_trip", **keys)

    scenario = load_scenario(REFERENCE / case / "scenario.toml")
    loose = {"check_dtype": False, "check_freq": False, "check_exact": True}
    pd.testing.assert_frame_equal(scenario.members.pv, plain("pv.csv", index_col=0, parse_dates=True), **loose)
    pd.testing.assert_frame_equal(scenario.members.devices.reset_index(drop=True), plain("devices.csv"), **loose)
    table = scenario.members.table.reset_index(drop=True)
    pd.testing.assert_frame_equal(table, plain("members.csv", dtype={"bus": str}), **loose)
    assert scenario.tariff.sell.tolist() == plain("tariff.csv")["sell"].tolist()
    assert not scenario.notes
    assert json.loads(json.dumps(scenario.source))["format_version"] == 1


def test_headings_match_members_before_units(path):
    assert load_scenario(path).members.load.iloc[0].to_dict() == {"007": 1.0, "Roof_W": 2.0}


def test_the_resolved_settings_load_again(path):
    scenario = load_scenario(path, {"time.timezone": "Europe/Berlin", "tariff.buy": [{"rate": 0.3}]})
    assert load_scenario(path, scenario.source).source == scenario.source


def test_a_scenario_saved_on_windows(path):
    path.write_bytes(SCENARIO.replace('"load.csv"', "'.\\load.csv'").replace("\n", "\r\n").encode("utf-16"))
    assert len(load_scenario(path).members.load) == 192


def test_hourly_prices_in_utc_meet_local_meters(path):
    hours = pd.date_range("2024-05-30", periods=96, freq="h", tz="UTC", name="time")
    pd.DataFrame({"price (EUR/MWh)": np.arange(96.0)}, hours).to_csv(path.parent / "spot.csv")
    rates = {"tariff.sell": "spot.csv", "tariff.buy": {"file": "spot.csv", "adder": 0.15}}
    with pytest.raises(InputError, match=r"Set `timezone` in \[time\]"):
        load_scenario(path, rates)
    scenario = load_scenario(path, rates | {"time.timezone": "Europe/Berlin"})
    np.testing.assert_allclose(scenario.tariff.sell, np.arange(22, 70).repeat(4) / 1000)
    np.testing.assert_allclose(scenario.tariff.buy - scenario.tariff.sell, 0.15)
    assert any("held" in note for note in scenario.notes)


def test_a_rate_takes_the_place_of_its_column():
    scenario = load_scenario(REFERENCE / "three-prosumers" / "scenario.toml", {"tariff.buy": 0.7})
    assert (set(scenario.tariff.buy), set(scenario.tariff.sell)) == ({0.7}, {0.2})


def test_periods_follow_the_local_clock(path):
    periods = [
        {"rate": 0.2},
        {"rate": 0.5, "hours": ["7:30-9", "17:00-21:00"], "weekdays": "Mon-Fri"},
        {"rate": 0.1, "hours": "22-6", "months": "jun-2"},
    ]

    def rate(time):
        hour = time.hour + time.minute / 60
        if time.weekday() < 5 and (7.5 <= hour < 9 or 17 <= hour < 21):
            return 0.5
        return 0.1 if time.month == 6 and not 6 <= hour < 22 else 0.2

    keys = {"tariff.buy": periods, "members.load.timezone": "UTC"}
    with pytest.raises(InputError, match="local clock"):
        load_scenario(path, keys)
    keys["time.timezone"] = "America/New_York"
    expected = [rate(time) for time in TIMES - pd.Timedelta(hours=4)]
    assert load_scenario(path, keys).tariff.buy.tolist() == expected
    hourly = load_scenario(path, keys | {"time.interval_minutes": 60})
    np.testing.assert_allclose(hourly.tariff.buy, np.reshape(expected, (-1, 4)).mean(axis=1))


def test_time_alone_can_set_the_intervals(path):
    (path.parent / "devices.csv").write_text("member,alpha,beta\n007,1,1\nRoof_W,1,1\n")
    keys = {"members.load": None, "members.elasticity": None, "members.devices": "devices.csv"}
    with pytest.raises(InputError, match="interval_minutes"):
        load_scenario(path, keys)
    time = {"start": "2024-10-27", "end": "2024-10-28", "interval_minutes": 60, "timezone": "Europe/Berlin"}
    assert len(load_scenario(path, keys | {"time": time}).tariff.buy) == 25


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"market.setlement": "x"}, "`market.setlement`. Did you mean 'settlement'"),
        ({"tarif.buy": 1}, "Did you mean 'tariff'"),
        ({"members.load.gap": "zero"}, "`members.load.gap`. Did you mean 'gaps'"),
        ({"tariff.buy": [{"rate": 1, "hour": "1-2"}]}, "`tariff.buy.0.hour`. Did you mean 'hours'"),
        ({"members.v_min_pu": 0.9}, r"belongs in \[feeder\]"),
        ({"members.table": None}, "`members.table` is missing"),
        ({"members.elasticity": "high"}, "`members.elasticity` is 'high'"),
        ({"members.load.unit": "kVA"}, "load.csv: `unit` is 'kVA'"),
        ({"members.load": "laod.csv"}, "Did you mean 'load.csv'"),
        ({"tariff.sell": None}, "both `buy` and `sell`"),
        ({"tariff.buy": float("nan")}, "finite"),
        ({"tariff.buy": True}, "not true or false"),
        ({"tariff.buy": "0,3"}, "`tariff.buy` is '0,3'"),
        ({"tariff.buy.adder": 1}, "has no keys"),
        ({"tariff.buy": [{"rate": 1, "weekdays": "mon-fri"}]}, "no period covers Saturday 2024-06-01 00:00"),
        ({"tariff.buy": [{"rate": 1, "hours": "0-12"}, {"rate": 2, "hours": "3-4"}]}, "rate 2 never applies"),
        ({"tariff.buy": [{"rate": 1, "hours": [7, 9]}]}, "'7' is not a range of hours"),
        ({"time.timezone": "Europe/Berln"}, "Did you mean 'Europe/Berlin'"),
        ({"time.start": "2024-05-30"}, "does not cover the whole run"),
        ({"time.end": "2024-05-30"}, "Check `start` and `end`"),
        ({"time.interval_minutes": 7}, "not a whole number"),
        ({"format_version": 2, "novelty": 1}, "^scenario.toml: `format_version` is 2.*Upgrade netdnem.$"),
    ],
)
def test_faults_name_the_key(path, overrides, message):
    with pytest.raises(InputError, match=message):
        load_scenario(path, overrides)


def test_bad_toml_names_the_line(path):
    path.write_text("[members]\ntable = members.csv\n")
    with pytest.raises(InputError, match=r"scenario\.toml.*line 2"):
        load_scenario(path)


def test_the_faults_of_all_files_come_at_once(path):
    (path.parent / "members.csv").write_text("member,q_kvar\n007,much\n")
    (path.parent / "pv.csv").write_text("time,007\nnoon,1\n")
    (path.parent / "sell.csv").write_text("time,sell\n2024-05-31 00:00,0.1\n2024-05-31 01:00,0.1\n")
    with pytest.raises(InputError) as caught:
        load_scenario(path, {"members.pv": "pv.csv", "tariff.sell": "sell.csv", "feeder.source": "lines.csv"})
    names = ["lines.csv", "members.csv", "pv.csv", "sell.csv"]
    assert all(name in fault for name, fault in zip(names, caught.value.faults, strict=True))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.3", 0.3),
        ("true", True),
        ("equal-rebate", "equal-rebate"),
        ("007", "007"),
        ("1.10", "1.10"),
        ("a=b.csv", "a=b.csv"),
        ("[{rate = 1}]", [{"rate": 1}]),
    ],
)
def test_parse_override(text, value):
    assert parse_override(f"a.b = {text}") == ("a.b", value)


def test_an_override_needs_a_value():
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_override("market.settlement")


def test_overrides_reach_into_lists_and_change_no_input():
    keys = {"battery": [{"capacity_kwh": 1}]}
    changed = with_overrides(keys, {"battery.0.capacity_kwh": 2, "battery.1.capacity_kwh": 3})
    assert changed == {"battery": [{"capacity_kwh": 2}, {"capacity_kwh": 3}]}
    assert keys == {"battery": [{"capacity_kwh": 1}]}
    with pytest.raises(InputError, match="counted from 0"):
        with_overrides(keys, {"battery.5.capacity_kwh": 2})


@pytest.mark.parametrize("page", ["scenario.md", "files.md"])
def test_the_manual_shows_valid_keys(page):
    text = (REFERENCE.parents[1] / "docs" / page).read_text("utf-8")
    examples = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL)]
    assert examples
    for keys in examples:
        least = {"members": {"table": "members.csv"}, "tariff": {"buy": 1, "sell": 0}}
        sections = {"members": keys} if "load" in keys else keys
        validated(ScenarioFile, least | {name: least.get(name, {}) | own for name, own in sections.items()})
