from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import netdnem
from netdnem.auditing.axioms import unequal_and_unordered
from netdnem.demo import demo_scenario
from netdnem.results.result import Tables
from netdnem.scenario.subset import coalition_of
from netdnem.settlement import RULES
from netdnem.settlement.ledger import with_rent_per_head
from netdnem.settlement.reallocation import community_price
from tests.small_cases import hours, metered, quick

LOAD = {"a": [2, 2, 2, 2], "twin": [2, 2, 2, 2], "b": [3, 1, 2, 4], "sunny": [1, 1, 1, 1]}
PV = {"sunny": [0, 6.4, 12, 3]}


def shifted(*amounts):
    """Move money within the whole community, and leave a smaller one alone."""
    return lambda ledger: community_price(ledger) + np.array(amounts if ledger.net_kw.shape[1] == len(LOAD) else 0)


@pytest.mark.parametrize(
    "market",
    [
        {},
        {"fixed_charge": 30.0, "netting_period": 120},
        {"mechanism": "standalone", "fixed_charge": 30.0},
        {"mechanism": "community-envelope", "import_limit_kw": 7.6, "table": {"import_limit_kw": [1.8, 1.8, 3.4, 0.5]}},
    ],
)
def test_the_papers_rules_pass(market):
    scenario = metered(LOAD, PV, **market)
    found = netdnem.audit(quick(scenario), scenario)
    assert set(found.verdicts["verdict"]) == {"holds"}, found.warnings
    assert len(found.coalitions) == 14


@pytest.mark.parametrize(
    ("axiom", "rule", "who"),
    [
        ("profit_neutrality", shifted(0.01, 0.01, 0.01, 0.01), ""),
        ("equal_treatment", shifted(-0.01, 0.01, 0, 0), "twin"),
        ("monotonicity", lambda ledger: with_rent_per_head(-community_price(ledger), ledger), "sunny"),
        ("cost_causation", lambda ledger: with_rent_per_head(0 * ledger.net_kw, ledger), "sunny"),
        ("individual_rationality", shifted(-1, -1, 3, -1), "b"),
        ("interval_rationality", shifted(-1, -1, 3, -1), "b"),
        ("group_rationality", shifted(-1, -1, 1, 1), "b, sunny"),
    ],
)
def test_a_bad_rule_fails_its_axiom(monkeypatch, axiom, rule, who):
    monkeypatch.setitem(RULES, "bad", rule)
    scenario = metered(LOAD, PV, settlement="bad")
    found = netdnem.audit(quick(scenario), scenario)
    assert found.verdicts.loc[axiom, ["verdict", "who"]].tolist() == ["fails", who]
    assert (found.summary["verdicts"]["profit_neutrality"] == "fails") == (axiom == "profit_neutrality")


def test_sorting_finds_what_comparing_every_pair_does():
    net, charge = np.random.default_rng(0).integers(-2, 3, (2, 200, 6)).astype(float)
    above = charge[:, :, None] - charge[:, None, :]
    unequal, unordered = unequal_and_unordered(net, charge, np.full((200, 1), 1e-9))
    assert np.array_equal(unequal, (above * (net[:, :, None] == net[:, None, :])).max(axis=2))
    assert np.array_equal(unordered, (above * (net[:, :, None] < net[:, None, :])).max(axis=2))


def test_bare_readings_with_losses_at_the_meter():
    times = hours(2)
    tables = {
        "net_kw": pd.DataFrame({"a": [3.0, 1.0], "b": [-1.0, 1.0]}, times),
        "payments": pd.DataFrame({"a": [0.9, 0.45], "b": [-0.3, 0.45]}, times),
        "intervals": pd.DataFrame({"buy": 0.3, "sell": 0.1, "meter_loss_kw": [0.0, 1.0]}, times),
    }
    bare = type("Bare", (Tables,), {"_kind": "bare"})
    assert netdnem.audit(bare(tables, {})).verdicts["verdict"].tolist() == ["holds"] * 4 + ["not checked"] * 3
    tables["intervals"].pop("meter_loss_kw")
    assert netdnem.audit(bare(tables, {})).verdicts.loc["profit_neutrality", "when"] == times[1].isoformat()


def test_congestion_loses_against_a_benchmark_that_breaks_limits(tmp_path):
    scenario = demo_scenario()
    quick(scenario).save(tmp_path / "run", report=False)
    netdnem.audit(netdnem.load_result(tmp_path / "run"), scenario).save(tmp_path / "audit")
    found = netdnem.load_result(tmp_path / "audit")
    assert isinstance(found, netdnem.Audit)
    assert found.intervals["benchmark_ac_violation"].iloc[0]
    assert found.intervals["interval_rationality"].iloc[0] > 0
    assert found.summary["verdicts"]["profit_neutrality"] == "holds"
    assert not found.summary["every_coalition"]


def test_a_coalition_of_one_is_the_standalone_benchmark():
    battery = netdnem.Battery(capacity_kwh=8, charge_kw=2, discharge_kw=2, salvage_value=0.2, shares=[0.5, 0, 0.2, 0.3])
    plant = netdnem.SharedPV(pd.Series([0.0, 9, 12, 1], hours(4)))
    own = replace(battery, shares=None, member="sunny")
    scenario = replace(metered(LOAD, PV, fixed_charge=9.0), batteries=[battery, own], shared_pv=[plant])
    apart = [quick(coalition_of(scenario, np.array([k]))).summary["market"]["welfare"] for k in range(4)]
    assert apart == pytest.approx(quick(scenario).bills["standalone_surplus"].tolist(), abs=1e-5)


def test_coalitions_of_devices_bids_and_bare_generators():
    members = netdnem.Members(
        pd.DataFrame({"member": ["device", "bid", "plant"]}),
        pv=pd.DataFrame({"plant": [1.0, 4.0, 9.0]}, hours(3)),
        devices=pd.DataFrame({"member": ["device"], "utility": "quadratic", "alpha": 2, "beta": 1, "max_kw": 9}),
        bids=pd.DataFrame({"member": "bid", "price": [0.0, 0.5], "kw": [3.0, 1.0]}),
    )
    scenario = netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1))
    assert set(netdnem.audit(quick(scenario), scenario).verdicts["verdict"]) == {"holds"}


def test_another_scenario_is_refused():
    with pytest.raises(netdnem.InputError, match="mechanism"):
        netdnem.audit(quick(metered(LOAD, PV)), metered(LOAD, PV, mechanism="pooled"))
