from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import netdnem
from netdnem.report import plot_hosting_by_mechanism, plot_hosting_curves
from netdnem.studies.criteria import Criterion
from netdnem.studies.envelopes.study import envelopes
from netdnem.studies.hosting.by_mechanism import HostingByMechanism, hosting_by_mechanism
from tests.small_cases import hours, line, metered, quick

SUN = np.array([0, 0.3, 0.7, 1, 0.8, 0.4, 0.1, 0])
BATTERY = netdnem.Battery(capacity_kwh=9, charge_kw=3, discharge_kw=3, salvage_value=0.2, member="b")


def street(assets):
    load = dict(zip("abc", np.random.default_rng(0).uniform(2, 8, (3, 8)), strict=True))
    feeder, table = line(0.03, 0.08, 0.15, x_ohm=0.03, max_kva=[90, 60, 60]), {"bus": ["1", "2", "3"]}
    scenario = metered(load, {"b": 12 * SUN, "c": 8 * SUN}, feeder=feeder, table=table, fixed_charge=30)
    scenario = replace(scenario, background_kw=pd.DataFrame({"2": 9 * SUN[::-1]}, hours(8)))
    plant = netdnem.SharedPV(pd.Series(2 * SUN, hours(8)), bus="1", shares={"b": 1})
    return replace(scenario, **{"battery": {"batteries": [BATTERY]}, "plant": {"shared_pv": [plant]}}.get(assets, {}))


def run_at(scenario, name, multiple):
    """The same study through the public API alone."""
    plants = [replace(plant, pv=plant.pv * multiple) for plant in scenario.shared_pv]
    scenario, members = (
        replace(scenario, shared_pv=plants),
        replace(scenario.members, pv=scenario.members.pv * multiple),
    )
    if name in ("fixed-limits", "envelopes"):
        limit_kw = envelopes(scenario, method="proportional").export_limit_kw
        if name == "fixed-limits":
            limit_kw[:] = np.tile(limit_kw[SUN > 0].min(), (8, 1))
        members = replace(members, export_limit_kw=limit_kw)
    if name in ("fixed-limits", "envelopes", "network"):
        members = replace(members, table=members.table.assign(curtailable=True))
        scenario = replace(scenario, shared_pv=[replace(plant, curtailable=True) for plant in plants])
    market = netdnem.Market(mechanism="dnem" if name in ("fixed-limits", "envelopes") else name, grid_model="ac")
    return quick(replace(scenario, members=members, market=market))


def curtailed_percent(result):
    return 100 * result.intervals["curtailed_kw"].sum() / result.intervals["generation_kw"].sum()


@pytest.mark.parametrize("assets", ["none", "battery", "plant"])
def test_whole_runs_are_safe_at_each_capacity_and_unsafe_just_above(assets):
    scenario = street(assets)
    hosted = hosting_by_mechanism(scenario, inverter="none", violation_hours=1, curve_points=3)
    assert len(hosted.by_mechanism) == 6
    for name, row in hosted.by_mechanism.iterrows():
        at, above = (run_at(scenario, name, row.pv_multiple * factor) for factor in (1, 1.0011))
        assert row.violation_hours == at.intervals["ac_violation"].sum() <= 1
        assert row.curtailed_percent == pytest.approx(curtailed_percent(at), abs=1e-4)
        assert row.curtailed_percent < 5.0001
        assert (
            curtailed_percent(above) > 5
            if row.stopped_by == "curtailment"
            else above.intervals["ac_violation"].sum() > 1
        )
        assert row.welfare + row.unbilled_loss_cost == pytest.approx(at.intervals["welfare"].sum())
        gain = at.bills["surplus"] - run_at(scenario, "standalone", row.pv_multiple).bills["surplus"]
        assert row.gain_per_pv_owner == pytest.approx(gain[["b", "c"]].mean(), abs=1e-5)
        assert row.gain_per_other_member == pytest.approx(gain["a"], abs=1e-5)


def one_roof(load=0.0):
    """The bus reaches 1.05 pu at an export of V (V − 1) / r = 52.5 kW."""
    return metered({"a": np.zeros(8) + load}, {"a": 10 * SUN}, feeder=line(0.16), elasticity=0, table={"bus": "1"})


def test_one_roof_by_hand():
    table = hosting_by_mechanism(one_roof(), inverter="none").by_mechanism
    assert table["pv_kw"].to_numpy() == pytest.approx([52.5] * 3 + [52.5 / (1 - 0.05 * SUN.sum())] * 3, rel=1e-3)
    assert list(table["stopped_by"]) == ["v_max 1"] * 3 + ["curtailment"] * 3
    assert table.loc["passive", "stopped_at"] == "2025-06-02 03:00:00"
    assert table.loc["dnem", "welfare"] == pytest.approx(0.1 * (52.5 * SUN.sum() - table.loc["dnem", "loss_kwh"]), 2e-3)


@pytest.mark.parametrize(
    ("options", "pv_kw"),
    [
        ({"mechanisms": "fixed-limits", "fixed_limit_percent": 70, "curtailment_percent": 20}, 52.5 / 0.7),
        ({"mechanisms": "fixed-limits", "fixed_limit_percent": 70}, 0),
        ({"mechanisms": "network", "curtailment_percent": 0}, 52.5),
        ({"mechanisms": "passive", "violation_hours": 2}, 52.5 / 0.7),
        ({"mechanisms": "passive", "criterion": Criterion(rise_pu=0.02)}, 20.4),
        ({"mechanisms": "network", "criterion": "en50160", "curtailment_percent": 0}, 104.65),  # at 253 V
    ],
)
def test_budgets_and_criteria(options, pv_kw):
    table = hosting_by_mechanism(one_roof(), curve_points=0, **options).by_mechanism
    assert table["pv_kw"].item() == pytest.approx(pv_kw, rel=1e-3)


def test_network_prices_keep_to_the_criterions_loading():
    scenario = replace(one_roof(), feeder=line(0.0, max_kva=[50]))
    row = hosting_by_mechanism(scenario, mechanisms="network", criterion=Criterion(loading_percent=80)).by_mechanism
    assert row["pv_kw"].item() == pytest.approx(40 / (1 - 0.05 * SUN.sum()), rel=1e-3)


def test_violations_that_pv_does_not_cause_are_listed_apart():
    hosted = hosting_by_mechanism(one_roof(load=np.array([60, 0, 0, 0, 0, 0, 70, 0])), mechanisms=["passive"])
    assert hosted.by_mechanism["pv_kw"].item() == pytest.approx(52.5, rel=1e-3)
    assert hosted.base_by_mechanism["hours"].to_dict() == {("passive", "v_min 1"): 2}
    assert "without the community's PV" in hosted.warnings[-1]


def test_pv_may_not_worsen_a_violation():
    hosted = hosting_by_mechanism(replace(one_roof(), v_slack_pu=1.06), mechanisms=["passive"])
    assert hosted.by_mechanism["pv_kw"].item() < 0.01


def test_the_ceiling_is_said_saved_and_drawn(tmp_path):
    steps = []
    hosted = hosting_by_mechanism(
        one_roof(), inverter="none", max_multiple=5.5, progress=lambda *step: steps.append(step)
    )
    assert list(hosted.by_mechanism["ceiling_reached"]) == [False] * 3 + [True] * 3
    assert "ceiling of 5.5" in hosted.warnings[-1]
    assert steps[-1] == (12, 12)
    hosted.save(tmp_path)
    saved = netdnem.load_result(tmp_path)
    assert isinstance(saved, HostingByMechanism)
    pd.testing.assert_frame_equal(saved.curves, hosted.curves, check_dtype=False, check_index_type=False)
    assert saved.base_by_mechanism.empty
    bars, curves = Figure().subplots(2)
    assert "at least 55.0 kW" in plot_hosting_by_mechanism(saved, bars).texts[-1].get_text()
    assert plot_hosting_curves(saved, curves).get_legend_handles_labels()[1] == saved.summary["mechanisms"]


def test_bad_input():
    with pytest.raises(netdnem.InputError, match="they have none"):
        hosting_by_mechanism(metered({"a": [1, 2]}, feeder=line(0.1), table={"bus": "1"}))
    with pytest.raises(netdnem.InputError, match="'network'") as caught:
        hosting_by_mechanism(one_roof(), mechanisms=["netwrk"], curtailment_percent=101, violation_hours=np.nan)
    assert len(caught.value.faults) == 3
