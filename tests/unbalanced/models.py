"""Synthetic OpenDSS models, communities on them, and the engine run by itself as the judge."""

import numpy as np
import opendssdirect
import pandas as pd

import netdnem
from tests.small_cases import hours

STREET = """\
new circuit.street basekv=11 pu=1.01 mvasc3=200 mvasc1=180
new transformer.t phases=3 windings=2 buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[160 160] xhl=4 %r=0.6
new linecode.cable nphases=3 r1=0.45 x1=0.08 r0=1.5 x0=0.3 c1=0 c0=0 units=km normamps=120
new line.one bus1=lv bus2=b1 linecode=cable length=0.15 units=km
new line.two bus1=b1 bus2=b2 linecode=cable length=0.2 units=km
new line.pair phases=2 bus1=b1.1.3 bus2=b3.1.3 rmatrix=[0.2|0.05 0.2] xmatrix=[0.05|0.02 0.05] cmatrix=[0|0 0]
new line.spur phases=1 bus1=b2.2 bus2=b4.2 rmatrix=[0.12] xmatrix=[0.03] cmatrix=[0]
new load.shop bus1=b2 phases=3 kv=0.4 kw=9 kvar=2
new load.home bus1=b4.2 phases=1 kv=0.23 kw=3 kvar=1
"""
BASES = "set voltagebases=[11 0.4]\ncalcvoltagebases\n"
PLACES = [("b1", "a"), ("b2", "a"), ("b2", "b"), ("b2", "c"), ("b2", "abc"), ("b2", "ab"), ("b3", "ac"), ("b4", "b")]


def written(folder, text=STREET + BASES, name="master.dss"):
    (folder / name).write_text(text)
    return folder / name


def engine_after(*commands):
    dss = opendssdirect.NewContext()
    for command in commands:
        dss.Text.Commands(command)
    dss.Text.Commands("set controlmode=off maxiterations=200 tolerance=1e-9\nsolve")
    assert dss.Solution.Converged()
    return dss


def engine_vm_pu(dss):
    """By bus and phase, to ground."""
    nodes = [name.rpartition(".") for name in dss.Circuit.AllNodeNames()]
    return pd.Series(dss.Circuit.AllBusMagPu(), [f"{bus}.{'abcn'[int(number) - 1]}" for bus, _, number in nodes])


def our_vm_pu(feeder):
    vm_pu = feeder.power_flow()["vm_pu"]
    return vm_pu.set_axis([".".join(node) for node in vm_pu.index])


def community(feeder, seed=0, intervals=6, curtailable=True, **market):
    """One member at each of `PLACES`, with enough PV and load to break both ends of the band."""
    random, times = np.random.default_rng(seed), hours(intervals)
    table = pd.DataFrame(PLACES, columns=["bus", "phase"]).assign(curtailable=curtailable)
    table.insert(0, "member", [f"m{k}" for k in range(len(table))])
    load = pd.DataFrame(random.uniform(1, 9, (intervals, len(table))), times, table["member"])
    sun = np.resize([0, 0.2, 1, 0.6], intervals)
    pv = pd.DataFrame(np.outer(sun, random.choice([0, 10, 30], len(table))), times, table["member"])
    members = netdnem.Members(table, load=load, pv=pv, elasticity=0.3)
    return netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), feeder, market=netdnem.Market(**market))
