"""A day with synthetic PV on every home of phase a, standing alone and under network prices. OpenDSS is the judge.

Give it the master file of the IEEE European LV Test Feeder, which ships with OpenDSS, or of a model of your own:

    python examples/pv_on_one_phase.py LVTestCase/Master.dss

Without one it takes a synthetic street. It needs the opendss extra.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import netdnem

PV_KW = 8.0
BAND = {"v_min_volts": 216.2, "v_max_volts": 253.0}  # statutory in Great Britain: 230 V, +10/−6 %


def synthetic_street():
    script = ["new circuit.street basekv=0.416 pu=1.05 bus1=b0 r1=0.002 x1=0.01 r0=0.002 x0=0.01"]
    for k in range(1, 19):
        script += [f"new line.l{k} bus1=b{k - 1} bus2=b{k} r1=0.007 x1=0.001 r0=0.025 x0=0.002 c1=0 c0=0"]
        script += [f"new load.home{k} bus1=b{k}.{k % 3 + 1} phases=1 kv=0.24 kw=0.8 pf=0.95"]
    with tempfile.TemporaryDirectory() as folder:
        (master := Path(folder, "street.dss")).write_text("\n".join(script))
        return netdnem.load_feeder(master)


times = pd.date_range("2025-06-21", periods=96, freq="15min")
tariff = netdnem.Tariff(buy=pd.Series(0.30, times), sell=0.08)
feeder = netdnem.load_feeder(sys.argv[1]) if len(sys.argv) > 1 else synthetic_street()
scenario = netdnem.scenario_from_network(feeder, tariff, interval_minutes=15, **BAND)

table = scenario.members.table
sun = np.maximum(np.sin((times.hour + times.minute / 60 - 5) / 15 * np.pi), 0) ** 2
pv = pd.DataFrame(dict.fromkeys(table["member"][table["phase"] == "a"], PV_KW * sun), times)
scenario = replace(scenario, members=replace(scenario.members, pv=pv))
print(f"{feeder.name}: {PV_KW:g} kW of PV on each of the {pv.shape[1]} homes of phase a, of {len(table)} in all.")

rows, base_volts = {}, 1e3 * feeder.buses.loc[table["bus"].iloc[0], "vn_kv"] / np.sqrt(3)
for market in (netdnem.Market(mechanism="standalone"), netdnem.Market(mechanism="network", grid_model="ac")):
    result = netdnem.run(replace(scenario, market=market), cross_check="all")
    check, intervals = result.summary["grid"]["cross_check"], result.intervals
    rows[market.mechanism] = {
        "intervals that OpenDSS solved": check["intervals"],
        "of those, outside the band": check["intervals_outside_band"],
        "highest voltage, V": f"{intervals['vm_max_pu'].max() * base_volts:.1f}",
        "highest unbalance, %": f"{intervals['unbalance_max_percent'].max():.2f}",
        "curtailed, kWh": f"{result.bills['curtailed_kwh'].sum():.1f}",
        "difference from OpenDSS, pu": f"{check['max_difference_pu']:.0e}",
    }
print(pd.DataFrame(rows))

noon = pd.Timestamp("2025-06-21 12:30")
bus = intervals.loc[noon, "vm_max_bus"].partition(".")[0]
print(f"Prices at bus {bus} at {noon:%H:%M}:", result.prices.loc[noon].filter(regex=rf"^{bus}\.").round(3).to_dict())
