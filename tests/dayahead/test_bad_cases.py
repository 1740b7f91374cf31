import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem.dayahead.synthetic import synthetic_day

DAY = synthetic_day(2, 2)
LOAD, PRICES = DAY["load"]["s1"], DAY["prices"]


def changed(key, **columns):
    return {key: DAY[key].assign(**columns)}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (changed("evs", energy_kwh=[5, 90]), "Member home2, EV: it needs 90 kWh"),
        (changed("evs", arrives="25:00"), "'25:00' is not a time of day"),
        (changed("evs", member=["home1", "hom2"]), "Did you mean 'home2'"),
        (changed("evs", member="home1"), "Give each its own `name`"),
        (changed("evs", charge_kw=[3, None]), "(member home2): the key `charge_kw` is missing"),
        (changed("evs", max_kw=3), "Did you mean 'max_kwh'"),
        (changed("appliances", earliest="22:00"), "Member home1, washing machine: its cycle of 3 h does not fit"),
        (changed("appliances", hours=30), "its cycle of 30 h does not fit"),
        (changed("appliances", usual_start="02:00"), "Member home1, dryer: from its `usual_start`"),
        (changed("batteries", initial_kwh=99), "above `capacity_kwh`"),
        (changed("batteries", charge_kw=0.01, final_kwh=4), "Member home1, battery: `final_kwh` is 4"),
        (changed("batteries", charge_efficiency=95), "`charge_efficiency` is 95"),
        (changed("heat_pumps", min_c=30), "above `max_c`"),
        (changed("heat_pumps", setback_from=None), "or none"),
        (changed("heat_pumps", max_kw=[3, 0.1]), "Member home2, heat pump: in scenario s1, the room falls"),
        ({"outside_c": 45}, "the pump does not cool"),
        (changed("heat_pumps", initial_tank_c=100, tank_max_c=30), "the tank cannot be kept below"),
        (changed("heat_pumps", max_kw=0.2, initial_room_c=24, min_c=10, setback_c=9), "cannot end the day"),
        (changed("members", member="home1"), "listed 2 times"),
        (changed("members", member=["home1", "plan"]), "No member may be called 'plan'"),
        ({"members": DAY["members"].iloc[:0]}, "no rows"),
        ({"members": ["home1"]}, "must be a DataFrame"),
        (changed("prices", sell=9), "`sell` is above `buy`"),
        (changed("prices", down=PRICES["buy"] + 0.001), "`down` is above `buy`"),
        (changed("prices", buy="dear"), "must hold only numbers"),
        ({"prices": PRICES.drop(columns="up")}, "both imbalance prices"),
        ({"prices": PRICES.reset_index(drop=True)}, "needs timestamps"),
        ({"prices": 0.3}, "must be a DataFrame"),
        ({"network_charge": -1}, "is negative"),
        ({"network_charge": [1, 2]}, "a number or a Series"),
        ({"outside_c": None}, "need the outside temperature"),
        ({"outside_c": 280}, "is in °C"),
        ({"load": LOAD.iloc[1:]}, "same timestamps"),
        ({"load": LOAD.assign(home2=np.nan)}, "missing (NaN)"),
        ({"load": LOAD[["home1"]]}, "no column for member home2"),
        ({"pv": -LOAD}, "negative for member"),
        ({"load": {"s1": LOAD}}, "lacks scenario 's2'"),
        ({"probabilities": {"s1": 0.5, "s2": 0.6}}, "sum to 1.1"),
        ({"probabilities": {"s1": 1, "s2": 0}}, "not above 0"),
        ({"probabilities": [0.5, 0.5]}, "a dict by scenario"),
        ({"hold_limits": True}, "needs a feeder"),
        ({"feeder": "ieee13"}, "no bus for member"),
    ],
)
def test_a_fault_is_named(change, words):
    with pytest.raises(netdnem.InputError) as error:
        netdnem.day_ahead(netdnem.DayAheadCase(**DAY | change))
    assert words in str(error.value)


def test_all_faults_come_at_once():
    with pytest.raises(netdnem.InputError) as error:
        netdnem.DayAheadCase(
            **DAY | changed("evs", energy_kwh=90) | changed("batteries", capacity_kwh=[4, -1]) | {"pv": -LOAD}
        )
    assert len(error.value.faults) == 4


def test_two_days_are_refused():
    prices = pd.DataFrame({"buy": 1, "sell": 0}, pd.date_range("2025-03-12", periods=48, freq="h"))
    with pytest.raises(netdnem.InputError, match="a schedule is for one day"):
        netdnem.DayAheadCase(DAY["members"], prices)


def test_bad_options_come_at_once():
    options = {"gap": -1, "time_limit_s": np.nan, "rules": ["shaply"], "bound": 2, "compensation": -1, "seed": -1}
    with pytest.raises(netdnem.InputError, match="Did you mean 'shapley'") as error:
        netdnem.day_ahead(netdnem.DayAheadCase(**DAY), **options)
    assert len(error.value.faults) == len(options)
