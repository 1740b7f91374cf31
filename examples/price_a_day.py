"""Price a synthetic summer day on a low-voltage street, and compare the three settlement rules."""

import dataclasses

import numpy as np
import pandas as pd

import feeders
import netdnem

HOMES = 12
times = pd.date_range("2025-06-21", periods=96, freq="15min")
hour = (times.hour + times.minute / 60).to_numpy()
homes = [f"home{k}" for k in range(1, HOMES + 1)]

street = pd.DataFrame({"from_bus": range(HOMES), "to_bus": range(1, HOMES + 1), "r_ohm": 0.04, "x_ohm": 0.01})
load_kw = 0.6 + 1.8 * np.exp(-(((hour - 19) / 2) ** 2))
pv_kw = 9 * np.maximum(np.sin((hour - 5) / 15 * np.pi), 0) ** 2

scenario = netdnem.Scenario(
    netdnem.Members(
        pd.DataFrame({"member": homes, "bus": range(1, HOMES + 1), "curtailable": True}),
        load=pd.DataFrame(dict.fromkeys(homes, load_kw), times),
        pv=pd.DataFrame(dict.fromkeys(homes[1::2], pv_kw), times),
        elasticity=0.21,
    ),
    netdnem.Tariff(buy=pd.Series(np.where((hour >= 16) & (hour < 21), 0.40, 0.25), times), sell=0.06),
    feeders.Feeder(street, vn_kv=0.4, slack_bus=0),
)

result = netdnem.run(scenario)
print("Prices along the street at noon:", result.prices.loc["2025-06-21 12:00"].round(3).to_dict())
print(*result.warnings, sep="\n")

payments = {}
for rule in ("proportional", "community-price", "equal-rebate"):
    variant = dataclasses.replace(scenario, market=netdnem.Market(settlement=rule))
    payments[rule] = netdnem.run(variant, cross_check="none").bills["payment"]
print(pd.DataFrame(payments).round(2))
