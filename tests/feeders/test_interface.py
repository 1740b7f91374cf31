"""Both kinds of feeder keep the promises of `FeederModel`."""

import pickle

import pandas as pd
import pytest

from feeders import ieee13, ieee13_three_phase
from feeders.interface import Connection, changed, model_of


@pytest.fixture(params=[ieee13, ieee13_three_phase])
def feeder(request):
    return request.param()


def test_a_change_shows_in_the_copy_and_not_in_the_original(feeder):
    before = feeder.v_slack_pu, feeder.exempt
    other = pickle.loads(pickle.dumps(changed(feeder, v_slack_pu=1.02, exempt=("671",))))
    assert (type(other), other.v_slack_pu, other.exempt) == (type(feeder), 1.02, ("671",))
    assert (feeder.v_slack_pu, feeder.exempt) == before
    with pytest.raises(TypeError, match="no field v_slack"):
        changed(feeder, v_slack=1.02)


def test_a_layout_holds_the_own_load_and_names_the_connections_that_fail(feeder):
    faults = []
    connections = [Connection("a", "671"), Connection("b", "671"), Connection("c", "675"), Connection("lost", "999")]
    layout, bus = model_of(feeder).connect(connections, faults)
    assert bus[0] == bus[1] != bus[2]
    assert len(faults) == 1 and "lost" in faults[0] and "'999'" in faults[0]
    assert layout.own_kw.sum() == pytest.approx(3466)  # the published load
    assert len(layout.columns) == len(layout.own_kw) and len(layout.places) == len(layout.bus)


def test_derived_tables_follow_a_change(feeder):
    pd.testing.assert_frame_equal(feeder.buses, model_of(feeder).buses)
    assert feeder.without_background().buses["load_kw"].sum() == 0
    assert feeder.buses["load_kw"].sum() == pytest.approx(3466)
