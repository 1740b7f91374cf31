"""Saving and resuming."""

import errno
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import netdnem
from netdnem.cosim import Stepper
from tests.cosim.cases import assert_same, stepped, street, table, unbalanced
from tests.random_cases import random_scenario
from tests.small_cases import line, metered


@pytest.fixture
def saved(tmp_path):
    stepper = Stepper(street())
    stepped(stepper, 4)
    stepper.save(tmp_path / "state.json")
    return tmp_path / "state.json"


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (street, 8),
        (lambda: street(mechanism="standalone", feeder=False), 8),
        (lambda: street(grid_model="ac"), 4),
        (lambda: random_scenario(3), 4),
        (unbalanced, 3),
    ],
)
def test_resuming_after_every_call_is_exactly_as_not_stopping(make, count, tmp_path):
    def again(stepper):
        stepper.save(tmp_path / "new" / "state.json")
        return Stepper.resume(make(), tmp_path / "new" / "state.json")

    steady, broken, intervals = Stepper(make()), again(Stepper(make())), ([], [])
    for t in range(count):
        given = {"buy": 0.4, "import_limit_kw": {steady.bills.index[0]: np.inf}} if t % 2 else {}
        readings = steady.price(**given).readings_kw + 0.3
        broken.price(**given)
        broken = again(broken)
        for stepper, found in zip((steady, broken), intervals, strict=True):
            found.append(stepper.settle(readings))
        broken = again(broken)
    for name in ("prices", "payments", "standalone_surplus", "intervals"):
        assert_same(*(table(found, name) for found in intervals), atol=0)
    assert_same(broken.statements, steady.statements, atol=0)


@pytest.mark.parametrize(
    ("other", "part"),
    [
        (lambda: street(count=13), "times"),
        (lambda: street(members={"responsive": 0.5}), "in: members"),
        (lambda: street(members={"load": street().members.load + 0.001}), "in: load, PV or readings"),
        (lambda: replace(street(), tariff=netdnem.Tariff(0.3, 0.08)), "in: tariff"),
        (lambda: street(settlement="mid-market"), "in: market"),
        (lambda: street(grid_model="ac"), "in: market"),
        (
            lambda: replace(street(), batteries=[replace(one, charge_kw=1) for one in street().batteries]),
            "in: batteries",
        ),
        (lambda: replace(street(), feeder=line(0.2, 0.25, 0.31, x_ohm=0.1)), "in: feeder"),
        (lambda: replace(street(), v_max_pu=1.06), "in: feeder"),
    ],
)
def test_the_state_of_another_scenario_is_refused(saved, other, part):
    with pytest.raises(netdnem.InputError, match=f"another scenario.*{part}"):
        Stepper.resume(other(), saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"kind": "run"}, "no stepper's state"),
        ({"interval": -1}, "damaged at `interval`"),
        ({"stored_kwh": [1.0, float("nan")]}, "damaged at `stored_kwh`"),
        ({"stored_kwh": [1.0, 99.0]}, "does not fit the batteries"),
        ({"stored_kwh": None}, "does not fit the batteries"),
        ({"standalone_stored_kwh": [0.1]}, "does not fit the batteries"),
        ({"totals": {"2025-05": {"payment": [1.0]}}}, "totals of 2025-05"),
        ({"priced_with": {"pv_kw": {"zed": 1.0}}}, "unknown member: zed"),
    ],
)
def test_a_damaged_state_is_refused(saved, change, message):
    saved.write_text(json.dumps(json.loads(saved.read_text()) | change))
    with pytest.raises(netdnem.InputError, match=message):
        Stepper.resume(street(), saved)


def test_a_missing_or_truncated_file_is_refused(saved):
    with pytest.raises(netdnem.InputError, match=r"Cannot read the state .*No such file"):
        Stepper.resume(street(), saved.with_name("none.json"))
    saved.write_bytes(saved.read_bytes()[:200])
    with pytest.raises(netdnem.InputError, match="cut short"):
        Stepper.resume(street(), saved)


def test_a_full_disk_leaves_the_earlier_state_whole(saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr("netdnem.cosim.state.os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        Stepper(street()).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_no_other_file_is_overwritten(tmp_path):
    (tmp_path / "notes.json").write_text("[1]")
    stepper = Stepper(street())
    for path, message in [("notes.json", "no stepper's state"), (".", "is a folder"), ("notes.json/a", "in the way")]:
        with pytest.raises(netdnem.InputError, match=message):
            stepper.save(tmp_path / path)
    assert (tmp_path / "notes.json").read_text() == "[1]"


def test_a_state_of_format_version_1_still_opens():
    stepper = Stepper.resume(kept_scenario(), Path(__file__).with_name("state-version-1.json"))
    assert stepper.number == 1 and stepper.announced.buy == 0.5
    assert stepper.settle().stored_kwh.iloc[0] == pytest.approx(0)
    # The battery gave its 3 kWh as 2 and 1, which left 1 kWh to buy at 0.30 and 2 kWh at 0.50.
    assert stepper.bills["payment"].sum() == pytest.approx(1.3)


def kept_scenario():
    battery = netdnem.Battery(capacity_kwh=4, initial_kwh=3, charge_kw=2, discharge_kw=2, salvage_value=0.2)
    scenario = metered({"a": [1, 1], "b": [2, 2]}, feeder=line(0.1), elasticity=0, table={"bus": "1"})
    return replace(scenario, batteries=[battery])
