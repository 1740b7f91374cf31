import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from feeders import InputError, generated, ieee13
from feeders.catalogue.names import catalogue_feeder
from tests.shared_data import REFERENCE, public_data


def test_ieee13_has_the_reference_impedances():
    expected = pd.read_csv(REFERENCE / "ieee13-four-scenarios" / "branches.csv", dtype={"from_bus": str, "to_bus": str})
    feeder = ieee13()
    branches = feeder.branches
    assert branches[["from_bus", "to_bus"]].to_numpy().tolist() == expected[["from_bus", "to_bus"]].to_numpy().tolist()
    referred = (4.16 / feeder.buses["vn_kv"].to_numpy()[1:, None]) ** 2 * branches[["r_ohm", "x_ohm"]]
    assert_allclose(referred, expected[["r_ohm", "x_ohm"]], rtol=0, atol=5.1e-7)  # the file has six decimals


def test_ieee13_is_near_the_published_unbalanced_solution():
    folder = public_data("ieee13")
    flow = ieee13().power_flow()
    loads = pd.read_csv(folder / "loads.csv")
    assert flow["p_kw"].sum() == loads.filter(like="kw_").to_numpy().sum()
    assert flow["q_kvar"].sum() == loads.filter(like="kvar_").to_numpy().sum()
    totals = pd.read_csv(folder / "published_totals.csv", index_col="quantity")["total"]
    assert_allclose([flow.attrs["slack_kw"], flow.attrs["slack_kvar"]], totals[["input_kw", "input_kvar"]], rtol=0.01)
    published = pd.read_csv(folder / "published_voltages.csv").groupby("node")["vm_pu"].mean()
    three_phase = ["632", "633", "634", "671", "680", "692", "675"]
    drop = flow["vm_pu"]["650"] - flow["vm_pu"][three_phase]
    assert_allclose(drop, published["RG60"] - published[three_phase], rtol=0, atol=0.003)


def test_ieee13_is_within_limits_at_its_own_loads():
    flow = ieee13().power_flow()
    assert flow["vm_pu"].between(0.95, 1.05).all() and flow["loading_percent"].max() < 100


@pytest.mark.parametrize(("buses", "seeds"), [(2, 3), (3, 3), (4, 3), (13, 10), (123, 5), (2000, 2), (100_000, 1)])
def test_generated_feeders_are_sized_for_their_loads(buses, seeds):
    for seed in range(seeds):
        flow = generated(buses, seed).power_flow()
        assert len(flow) == buses
        assert flow["vm_pu"].min() == pytest.approx(0.96, abs=0.002)
        assert np.all(flow["loading_percent"].iloc[1:] < 72)


def test_lookup():
    assert catalogue_feeder("IEEE13").name == "ieee13"
    assert_frame_equal(catalogue_feeder("generated:123").branches, generated(123, 0).branches)
    assert_frame_equal(catalogue_feeder("generated:123:7").branches, generated(123, 7).branches)
    assert not generated(123, 7).branches.equals(generated(123).branches)
    assert catalogue_feeder("branches.csv") is None and catalogue_feeder("generated.csv") is None


@pytest.mark.parametrize("name", ["generated:1", "generated:100001", "generated:many", "generated:5:-1"])
def test_a_bad_size_or_seed_is_refused(name):
    with pytest.raises(InputError, match="whole number"):
        catalogue_feeder(name)
