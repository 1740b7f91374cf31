"""With no options, an operator's own model is priced in AC, and is left no worse than it was."""

import dataclasses
from pathlib import Path

import numpy as np
import pandapower
import pandapower.networks
import pytest

import feeders
import netdnem
from tests.pricing.test_response import harsh
from tests.shared_data import public_data
from tests.small_cases import metered, quick
from tests.unbalanced.models import written

TWO_REGULATORS = Path(__file__).parents[1] / "faults/models/two-regulators.dss"
MASTERS = ["ieee13/IEEE13Nodeckt.dss", "ieee34/ieee34Mod1.dss", "ieee34/ieee34Mod2.dss", "ieee37/ieee37.dss"]
MASTERS += ["ieee123/IEEE123Master.dss", "epri_m1/Master_NoPV.dss"]


def grid_model_of(result):
    return result.summary["scenario"]["grid_model"], any("use the `ac` grid model" in one for one in result.warnings)


def assert_no_worse(priced, unpriced):
    assert (priced["outside_band_pu"] <= unpriced["outside_band_pu"].fillna(np.inf) + 2e-6).all()
    assert not (priced["loading_max_percent"] > np.maximum(unpriced["loading_max_percent"], 100) + 2e-4).any()


def test_a_healthy_regulated_feeder_stays_healthy():
    result = quick(netdnem.load_scenario(TWO_REGULATORS))
    assert grid_model_of(result) == ("ac", True)
    row = result.intervals.iloc[0]
    assert (row["status"], row["ac_violation"]) == ("ok", False) and row["price_min"] > 0
    inelastic = quick(netdnem.load_scenario(TWO_REGULATORS, {"members.elasticity": 0}))
    assert inelastic.intervals["binding_limits"].item() == ""
    passive = quick(netdnem.load_scenario(TWO_REGULATORS, {"market.mechanism": "passive"})).intervals.iloc[0]
    assert (passive["vm_min_pu"], passive["vm_max_pu"]) == pytest.approx((0.9787, 1.0472), abs=1e-4)

    linear = quick(netdnem.load_scenario(TWO_REGULATORS, {"market.grid_model": "linear"}))
    assert grid_model_of(linear) == ("linear", False) and linear.intervals["price_min"].item() < 0


def test_a_balanced_feeder_keeps_the_linear_model_unless_it_regulates():
    assert grid_model_of(quick(metered({"a": [1.0]}, feeder=feeders.ieee13(), table={"bus": "675"}))) == (
        "linear",
        False,
    )
    net = pandapower.networks.simple_four_bus_system()
    pandapower.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    assert grid_model_of(quick(netdnem.scenario_from_network(net, netdnem.Tariff(0.3, 0.1)))) == ("ac", True)


@pytest.mark.parametrize("master", MASTERS)
def test_a_public_model_is_left_no_worse(master):
    path = public_data("opendss") / master
    priced, unpriced = (quick(netdnem.load_scenario(path, keys)) for keys in ({}, {"market.mechanism": "passive"}))
    assert_no_worse(priced.intervals, unpriced.intervals)
    assert not priced.intervals["response_gap_kw"].any()


def test_a_regulator_s_output_is_named_and_not_chased():
    result = quick(netdnem.load_scenario(public_data("opendss") / MASTERS[0]))
    row = result.intervals.iloc[0]
    assert row["status"] == "infeasible" and set(row["unmet_limits"].split("; ")) == {"v_max rg60.a", "v_max rg60.c"}
    assert row["price_min"] > 0 and row["vm_min_pu"] >= 0.95


@pytest.mark.parametrize("seed", [0, 3, 6, 9])
@pytest.mark.parametrize("is_balanced", [True, False])
def test_limits_that_cannot_be_met_do_no_harm(seed, is_balanced, tmp_path):
    scenario = harsh(seed, None if is_balanced else netdnem.load_feeder(written(tmp_path)), "ac")
    unpriced = dataclasses.replace(scenario, market=netdnem.Market(mechanism="dnem"))
    assert_no_worse(quick(scenario).intervals, quick(unpriced).intervals)
