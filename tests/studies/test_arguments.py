"""Buses, criteria and mechanisms, as users spell them."""

import pandas as pd
import pytest

import feeders
import netdnem
from netdnem import InputError
from netdnem.demo import demo_scenario


@pytest.mark.parametrize(("typed", "named"), [("675.2", "675.b"), ("675.B", "675.b"), ("675.1.2.3", "675")])
def test_phases_may_be_numbered_as_in_opendss(typed, named):
    feeder = feeders.ieee13_three_phase()
    one, other = (netdnem.voltage_impact(feeder, add_pv_kw={bus: 200}).change for bus in (typed, named))
    pd.testing.assert_frame_equal(one, other)
    assert list(netdnem.hosting_capacity(feeder, at=[typed]).nodal.index) == [named]


def test_two_spellings_of_one_place_add_up():
    feeder = feeders.ieee13_three_phase()
    apart, whole = ({"675.2": 50, "675.b": 150}, {"675.b": 200})
    pd.testing.assert_frame_equal(*(netdnem.voltage_impact(feeder, add_pv_kw=kw).change for kw in (apart, whole)))


def test_a_pandapower_bus_name_leads_to_its_index():
    net = feeders.generated(4).to_pandapower()
    net.bus["name"] = ["station", "mill", "farm", "school"]
    with pytest.raises(InputError, match="'farm' is bus 2"):
        netdnem.voltage_impact(net, add_pv_kw={"farm": 10})
    with pytest.raises(InputError, match="'school' is bus 3"):
        netdnem.hosting_capacity(net, at="school")


def test_buses_joined_by_commas():
    with pytest.raises(InputError, match="each bus on its own"):
        netdnem.hosting_capacity("ieee13", at=["652,675"])


def test_a_standard_is_taken_as_it_is_printed():
    assert netdnem.Criterion("EN 50160") == netdnem.Criterion("en50160")


def test_percent_given_for_per_unit():
    with pytest.raises(InputError, match=r"below 1, in per unit \(3 % is 0.03\), not 3"):
        netdnem.Criterion(rise_pu=3)


def test_impact_says_when_prices_adapt():
    priced, bare = (netdnem.voltage_impact(one, add_pv_kw={"675": 100}) for one in (demo_scenario(), "ieee13"))
    assert "prices adapt to" in priced.warnings[0]
    assert "prices adapt to" not in " ".join(bare.warnings)


def test_markets_need_labels():
    with pytest.raises(InputError, match="label each"):
        netdnem.compare(demo_scenario(), [netdnem.Market(mechanism="dnem")])


def test_findings_come_before_the_notes_that_all_runs_share():
    compared = netdnem.compare(demo_scenario(), ["passive", "dnem"])
    swept = netdnem.sweep(demo_scenario(), {"market.mechanism": ["passive", "dnem"]})
    for result in (compared, swept):
        own = [warning.startswith(("passive:", "dnem:", "Point ")) for warning in result.warnings]
        assert own == sorted(own, reverse=True) and own[0] and not own[-1]
