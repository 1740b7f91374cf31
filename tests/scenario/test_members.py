import dataclasses

import numpy as np
import pandas as pd
import pytest

import netdnem
from tests.small_cases import hours, line, metered, quick

LOAD = pd.DataFrame({"a": [1.0, 2.0], "b": [3.0, 4.0]}, hours(2))
TABLE = pd.DataFrame({"member": ["a", "b"], "bus": ["1", "1"]})
DEVICES = TABLE[["member"]].assign(utility="quadratic", alpha=1.0, beta=0.5, min_kw=0.0, max_kw=3.0)


def build(table=TABLE, tariff=None, market=None, **members):
    members = members if "devices" in members else {"load": LOAD, "elasticity": 0.2} | members
    tariff = netdnem.Tariff(**{"buy": 0.3, "sell": 0.1} | (tariff or {}))
    return netdnem.Scenario(netdnem.Members(table, **members), tariff, line(0.1), market=netdnem.Market(**market or {}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"table": TABLE.assign(bus=["1", "11"])}, r"'11' \(b\).*Did you mean '1'"),
        ({"table": TABLE.drop(columns="bus")}, "no bus for member a, b"),
        ({"table": TABLE.assign(member="a")}, "a name stands twice: member a"),
        ({"table": TABLE.assign(curtailble=True)}, "Did you mean 'curtailable'"),
        ({"table": TABLE.assign(curtailable="perhaps")}, "true or false"),
        ({"table": TABLE.assign(q_kvar="1,5")}, "q_kvar is not a number"),
        ({"table": TABLE.assign(q_kvar=1, power_factor=0.9)}, "both given"),
        ({"table": TABLE.assign(power_factor=95)}, "at most 1"),
        ({"table": TABLE.assign(export_limit_kw=[-3, 3])}, "positive magnitudes: member a"),
        ({"load": LOAD.assign(b=[1, np.nan])}, "NaN.*column b.*01:00"),
        ({"load": LOAD[["a"]]}, "no column for member b"),
        ({"load": LOAD.reset_index(drop=True)}, "needs timestamps"),
        ({"load": LOAD.iloc[::-1]}, "must rise"),
        ({"elasticity": None}, "elasticity"),
        ({"pv": LOAD.rename(columns={"b": "c"})}, "match no member: c"),
        ({"pv": -LOAD}, "generation as positive"),
        ({"pv": LOAD.shift(1, freq="D")}, "same timestamps"),
        ({"pv": LOAD, "devices": DEVICES.assign(beta=[0.5, -1])}, "concave: member b"),
        ({"pv": LOAD, "devices": DEVICES.assign(utility="log", alpha=-1)}, "concave"),
        ({"pv": LOAD, "devices": DEVICES.assign(utility="quadratc")}, "Did you mean 'quadratic'"),
        ({"pv": LOAD, "devices": DEVICES.assign(min_kw=4)}, "min_kw is above max_kw"),
        ({"devices": DEVICES}, "Nothing in the scenario has timestamps"),
        (
            {"tariff": {"sell": pd.Series([0.1, 0.4], hours(2))}},
            "above the buy rate at 2025-06-02 01:00.*cap_sell_at_buy",
        ),
        ({"tariff": {"buy": np.nan}}, "buy rate must be a number"),
        ({"tariff": {"buy": 0.0, "sell": 0.0}}, "reference_price"),
        ({"market": {"setlement": "proportional"}}, "Did you mean 'settlement'"),
        ({"market": {"settlement": "proportionl"}}, "Did you mean 'proportional'"),
        ({"market": {"mechanism": "netwrk"}}, "Did you mean 'network'"),
        ({"market": {"price_cap": 0.2}}, "below the tariff"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(netdnem.InputError, match=message):
        build(**arguments)


def test_all_faults_come_at_once():
    with pytest.raises(netdnem.InputError) as error:
        build(TABLE.assign(power_factor=2, import_limit_kw=-1), pv=LOAD.assign(z=1))
    assert len(error.value.faults) == 3


@pytest.mark.parametrize("elasticity", [0.21, -0.21])
def test_calibrated_load_has_its_elasticity_at_the_reference_price(elasticity):
    result = quick(build(elasticity=elasticity, reference_price=0.3, tariff={"buy": 0.303}))
    np.testing.assert_allclose(result.net_kw, LOAD * (1 - 0.21 * 0.01))


def test_a_sell_rate_can_be_capped():
    result = quick(build(tariff={"sell": 0.5, "cap_sell_at_buy": True}))
    assert result.intervals["sell"].tolist() == [0.3, 0.3]
    assert any("lowered" in warning for warning in result.warnings)


def test_negative_pv_is_standby_load_that_cannot_be_curtailed():
    result = quick(metered({"a": [1.0, 1.0]}, {"a": [-0.01, 0.5]}, table={"curtailable": True}))
    assert result.consumption_kw["a"].tolist() == pytest.approx([1.01, 1.0])
    assert result.curtailed_kw["a"].tolist() == [0, 0]


def test_columns_are_matched_by_name_and_numbers_are_names():
    members = netdnem.Members(pd.DataFrame(index=[7, 8]), load=LOAD.set_axis([8, 7], axis=1), elasticity=0)
    result = quick(dataclasses.replace(build(), members=members, feeder=None))
    assert result.net_kw.to_dict("list") == {"7": [3, 4], "8": [1, 2]}
