"""The three households of Gržanić et al. (IEEE Access 9, 2021): the value of flexibility, and each rule's bills.

The devices, windows and comfort bounds are the paper's. Prices, weather, must-serve load, the houses and the
batteries' power are synthetic, so the figures differ from those in its tables.
"""

import numpy as np
import pandas as pd

import netdnem

times = pd.date_range("2025-03-12", periods=24, freq="h")
hour = np.arange(24) + 0.5
names = ["prosumer 1", "consumer 2", "prosumer 3"]
members = pd.DataFrame({"member": names})


def peak(at, width):
    return np.exp(-(((hour - at) / width) ** 2))


spot = 0.30 + 0.12 * peak(8, 2) + 0.22 * peak(19, 2.5) - 0.06 * peak(3, 3)  # DKK per kWh
prices = pd.DataFrame({"buy": spot + 0.25, "sell": spot, "up": spot + 0.28, "down": spot - 0.03}, times)

random = np.random.default_rng(0)
usual_kw = 0.2 + 0.4 * peak(7.5, 1.5) + 0.8 * peak(19, 2.5)
sun = np.maximum(np.cos((hour - 12.5) * np.pi / 12), 0) ** 1.5
load, pv, outside_c = {}, {}, {}
for scenario, clearness in enumerate(np.linspace(1, 0.6, 6), start=1):
    load[scenario] = pd.DataFrame(usual_kw[:, np.newaxis] * random.uniform(0.7, 1.3, (24, 3)), times, names)
    sky = clearness * sun * random.uniform(0.8, 1, 24)
    pv[scenario] = pd.DataFrame({"prosumer 1": 6 * sky, "prosumer 3": 7 * sky}, times)
    outside_c[scenario] = pd.Series(random.uniform(6, 11) + 4 * np.cos((hour - 15) * np.pi / 12), times)

cycles = pd.DataFrame(
    [("washing machine", 2.0, 3, 18), ("dryer", 2.5, 2, 21), ("dishwasher", 1.9, 1, 23)],
    columns=["name", "kw", "hours", "usual_start"],
)
case = netdnem.DayAheadCase(
    members,
    prices,
    load=load,
    pv=pv,
    outside_c=outside_c,
    evs=members.assign(
        charge_kw=3.7, energy_kwh=[25.9, 22.2, 29.6], max_kwh=30, arrives=[23, 18, 17], leaves=[6, 7, 8]
    ),
    appliances=members.merge(cycles, how="cross"),
    heat_pumps=members.assign(
        max_kw=3,
        max_c=25,
        min_c=[22, 23, 21],
        setback_c=[19, 20, 18],
        setback_from=[21, 23, 23],
        setback_until=[6, 9, 13],
    ),
    batteries=members.assign(
        capacity_kwh=4, charge_kw=2, discharge_kw=2, charge_efficiency=0.95, discharge_efficiency=0.95
    ),
    network_charge=0.097,
    balancing_fee_import=0.00197,
    balancing_fee_export=0.00112,
)
result = netdnem.day_ahead(case, gap=0.002)


def by_rule(column):
    return result.bills[column].unstack().loc[result.summary["rules"], names]


def show(title, with_supplier, in_community):
    table = pd.concat([with_supplier.iloc[:1].set_axis(["supplier"]), in_community])
    print(f"\n{title}\n{table.rename_axis(columns=None).round(2)}")


print(f"Expected cost of the day in DKK, with synthetic prices and weather\n{result.costs[['cost', 'gap']].round(4)}")
show(
    "The value of flexibility: change in cost, %",
    100 * (by_rule("alone") / by_rule("alone_inflexible") - 1),
    100 * (by_rule("first_stage") / by_rule("first_stage_inflexible") - 1),
)
show("Bills after the first stage", by_rule("alone"), by_rule("first_stage"))
bounds = result.second_stage["bound"].xs("expected", level="scenario")
show("Bills after the second stage", by_rule("alone"), by_rule("final"))
print("\nThe smallest bound:", ", ".join(f"{rule} {bound:.2f}" for rule, bound in bounds.items()))
