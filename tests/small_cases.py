"""Tiny synthetic scenarios whose answers can be worked out by hand."""

import pandas as pd

import feeders
import netdnem


def hours(count, start="2025-06-02", freq="h", **options):
    return pd.date_range(start, periods=count, freq=freq, **options)


def line(*r_ohm, x_ohm=0.0, **columns):
    """Buses s, 1, 2, ... in a row, at 0.4 kV."""
    names = ["s", *(str(k + 1) for k in range(len(r_ohm)))]
    branches = pd.DataFrame({"from_bus": names[:-1], "to_bus": names[1:], "r_ohm": r_ohm, "x_ohm": x_ohm, **columns})
    return feeders.Feeder(branches, vn_kv=0.4, slack_bus="s")


def metered(load, pv=None, *, feeder=None, elasticity=0.2, table=None, buy=0.3, sell=0.1, times=None, **market):
    """``load`` and ``pv`` map members to their kW; ``table`` holds further columns of the members table."""
    load = pd.DataFrame(load)
    load.index = hours(len(load)) if times is None else times
    pv = None if pv is None else pd.DataFrame(pv, load.index)
    members = netdnem.Members(
        pd.DataFrame({"member": load.columns, **(table or {})}), load=load, pv=pv, elasticity=elasticity
    )
    tariff = netdnem.Tariff(buy, sell, fixed_charge=market.pop("fixed_charge", 0.0))
    return netdnem.Scenario(members, tariff, feeder, market=netdnem.Market(**market))


def quick(scenario, **options):
    return netdnem.run(scenario, cross_check="none", **options)
