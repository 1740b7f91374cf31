"""Every reference case, from its files to its saved tables."""

import pytest

import netdnem
from tests.reference.check import differences
from tests.shared_data import REFERENCE, public_data

CASES = [
    "ieee13-ac",
    "lv-thermal-envelopes-ac",
    "ieee13-four-scenarios",
    "lv-both-limits",
    "lv-thermal-envelopes",
    "lv-curtailment",
    "three-prosumers",
    "standalone",
    "dnem-member-envelopes",
    "community-envelope",
    "dnem-battery",
]


def checked(case, out):
    result = netdnem.run(netdnem.load_scenario(case / "scenario.toml"))
    result.save(out, report=False)
    assert differences(case, out) == []
    assert set(result.intervals["status"]) == {"ok"}
    assert result.summary["market"]["general_solver_intervals"] == 0
    return result


@pytest.mark.parametrize("name", CASES)
def test_reference_case(name, tmp_path):
    checked(REFERENCE / name, tmp_path)


def test_a_year_of_real_homes(tmp_path):
    result = checked(public_data("real-homes"), tmp_path)
    assert result.summary["grid"]["violation_hours"] == 80
    assert result.summary["grid"]["cross_check"]["max_difference_pu"] < 1e-8


def test_the_check_can_fail(tmp_path):
    case = REFERENCE / "lv-both-limits"
    netdnem.run(netdnem.load_scenario(case / "scenario.toml", {"feeder.v_min_pu": 0.949})).save(tmp_path, report=False)
    assert differences(case, tmp_path)
