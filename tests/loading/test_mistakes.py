"""Mistakes of a first study: each message names the file and a remedy that works."""

import pandas as pd
import pytest

import netdnem
from netdnem import InputError
from netdnem.starter import write_starter
from netdnem.tabular.series import read_series
from tests.small_cases import metered


@pytest.fixture(autouse=True)
def street(tmp_path, monkeypatch):
    write_starter(tmp_path / "street")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "street"


def faults(call, *arguments, **keywords):
    with pytest.raises(InputError) as raised:
        call(*arguments, **keywords)
    return raised.value.faults


@pytest.mark.parametrize(
    ("key", "original", "spoil", "words"),
    [
        ("members.pv", "pv.csv", lambda pv: pv.rename(columns={"farm": "farmm"}), "match no member: farmm"),
        ("members.pv", "pv.csv", lambda pv: -pv, "mainly negative"),
        ("members.load", "load.csv", lambda load: load.drop(columns="farm"), "no column for member farm"),
        ("feeder.background_kw", "pv.csv", lambda pv: pv, "match no bus"),
    ],
)
def test_a_fault_in_a_series_names_its_file(street, key, original, spoil, words):
    spoil(pd.read_csv(street / original, index_col="time")).to_csv(street / "export.csv")
    (fault,) = faults(netdnem.load_scenario, street / "scenario.toml", {key: "export.csv"})
    assert fault.startswith("export.csv: ") and words in fault


def test_series_of_different_years_are_not_called_gaps(street):
    (street / "pv.csv").write_text((street / "pv.csv").read_text().replace("2024-", "2023-"))
    (fault,) = faults(netdnem.load_scenario, street / "scenario.toml")
    assert "no time in common: pv.csv from 2023-06-03" in fault and "load.csv from 2024-06-03" in fault
    assert "gaps" not in fault


def test_a_scenario_file_is_not_told_to_set_its_encoding(street):
    file = street / "scenario.toml"
    text = file.read_bytes()
    file.write_bytes(b"# M\xfcller\n" + text)
    (note,) = [note for note in netdnem.load_scenario(file).notes if "Windows-1252" in note]
    assert note.endswith("save it as UTF-8.") and "`encoding`" not in note
    for start in (b"# \x81\n", b"# \0\n"):
        file.write_bytes(start + text)
        (fault,) = faults(netdnem.load_scenario, file)
        assert fault.endswith(". Save it as UTF-8.")


@pytest.mark.parametrize(
    ("header", "unit", "expected", "note"),
    [
        ("Anna W,Ben K", None, {"Anna W": 2000, "Ben K": 1000}, "not for watts"),
        ("Anna W,Ben W", None, {"Anna": 2, "Ben": 1}, "is taken for watts"),
        ("Anna W,Ben W", "kW", {"Anna W": 2000, "Ben W": 1000}, ""),
        ("Anna W,Ben W", "W", {"Anna": 2, "Ben": 1}, ""),
        ("Anna (W),Ben", None, {"Anna": 2, "Ben": 1000}, ""),
    ],
)
def test_an_initial_is_not_quietly_taken_for_watts(street, header, unit, expected, note):
    (street / "names.csv").write_text(f"time,{header}\n2025-06-02 10:00,2000,1000\n")
    notes = []
    assert read_series({"file": street / "names.csv", "unit": unit}, notes=notes).iloc[0].to_dict() == expected
    assert [note in one for one in notes] == [True] * bool(note)


def test_a_scenario_is_found_behind_its_folder_or_its_stem():
    for given in ("street", "street/scenario"):
        (fault,) = faults(netdnem.load_scenario, given)
        assert "Did you mean the scenario" in fault and "scenario.toml" in fault


def test_the_wrong_kind_of_source_is_named():
    assert "a scenario file, not a feeder" in faults(netdnem.voltage_impact, "street/scenario.toml", "ieee13")[0]
    assert "a scenario file, not a feeder" in faults(netdnem.hosting_capacity, "street/scenario.toml")[0]
    assert "pandapower net, not int" in faults(netdnem.load_feeder, 13)[0]
    assert "scenario_from_network" in faults(netdnem.load_scenario, netdnem.load_feeder("ieee13"))[0]
    assert "maps keys to values" in faults(netdnem.load_scenario, "street/scenario.toml", ["tariff.sell=0"])[0]


def test_a_key_without_its_section_is_spelt_out():
    assert "`market.mechanism`" in faults(netdnem.load_scenario, "street/scenario.toml", {"mechanism": "dnem"})[0]


def test_volts_given_for_kilovolts_are_pointed_out():
    notes = {kv: " ".join(netdnem.load_feeder("street/branches.csv", vn_kv=kv).notes) for kv in (400, 20)}
    assert "If 400 V is meant, give 0.4." in notes[400] and "is meant" not in notes[20]


def test_a_bus_table_of_which_nothing_is_read_is_refused(street):
    (street / "loads.csv").write_text("bus,p_kw,q_kvar\nsquare,10,3\n")
    (fault,) = faults(netdnem.load_feeder, street / "branches.csv", vn_kv=0.4, buses=street / "loads.csv")
    assert fault.startswith("loads.csv") and "load_kw" in fault


def test_a_table_by_the_kilometre_is_told_how_to_convert(street):
    (street / "lines.csv").write_text("from,to,length_km,r_ohm_per_km,x_ohm_per_km,max_i_ka\na,b,0.1,0.2,0.08,0.27\n")
    found = " ".join(faults(netdnem.load_feeder, street / "lines.csv", vn_kv=0.4))
    assert "'from'. Did you mean 'from_bus'?" in found and "'to'. Did you mean 'to_bus'?" in found
    assert "multiply ohms per km by the length" in found


def test_a_member_at_a_pandapower_bus_s_name_is_told_its_index():
    with pytest.raises(netdnem.InputError, match="'Bus R5' is bus 6"):
        metered({"a": [1.0]}, feeder=netdnem.load_feeder("cigre_network_lv"), table={"bus": "Bus R5"})
