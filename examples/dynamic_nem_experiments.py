"""The experiments of the Dynamic NEM and operating-envelope papers, on a week of twenty synthetic homes.

Each figure is the community's gain in welfare over its members standing alone, in currency a home and week.
Saves dynamic_nem_experiments.png in the working directory.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import netdnem

HOMES, BUY = 20, 0.30


def synthetic_homes() -> netdnem.Members:
    """Morning and evening peaks, passing clouds, and PV on three roofs in five."""
    random = np.random.default_rng(1)
    times = pd.date_range("2025-06-02", periods=7 * 96, freq="15min")
    names = [f"home {k + 1}" for k in range(HOMES)]
    hour = (times.hour + times.minute / 60).to_numpy()[:, np.newaxis]
    habit_kw = 0.6 + 0.7 * np.exp(-((hour - 7.5) ** 2) / 2) + 1.5 * np.exp(-((hour - 19) ** 2) / 6)
    load_kw = habit_kw * random.uniform(0.6, 1.4, HOMES) * random.lognormal(0, 0.4, (len(times), HOMES))
    sun = np.maximum(np.sin(np.pi * (hour - 6) / 13), 0) * random.uniform(0.5, 1, (len(times), 1))
    pv_kw = sun * random.uniform(4, 8, HOMES) * (np.arange(HOMES) < 0.6 * HOMES)
    return netdnem.Members(
        pd.DataFrame({"member": names, "curtailable": True}),
        load=pd.DataFrame(load_kw, times, names),
        pv=pd.DataFrame(pv_kw, times, names),
        elasticity=0.21,
    )


def gain(members: netdnem.Members, mechanism: str, *, sell: float = 0.1, storage: bool = False, **market) -> float:
    """With storage, a member standing alone keeps its share of the battery."""
    battery = netdnem.Battery(
        capacity_kwh=100,
        charge_kw=25,
        discharge_kw=25,
        charge_efficiency=0.95,
        discharge_efficiency=0.95,
        salvage_value=(BUY + sell) / 2,
    )
    scenario = netdnem.Scenario(
        members,
        netdnem.Tariff(BUY, sell),
        market=netdnem.Market(mechanism=mechanism, **market),
        batteries=[battery] if storage else [],
    )
    return netdnem.run(scenario).bills["gain"].mean()


def by_sell_rate(members: netdnem.Members) -> pd.DataFrame:
    rows = {
        ratio: {
            f"{mechanism}{', battery' * storage}": gain(members, mechanism, sell=ratio * BUY, storage=storage)
            for storage in (False, True)
            for mechanism in ("dnem", "pooled")
        }
        for ratio in (0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
    }
    return pd.DataFrame(rows).T.rename_axis("Sell rate / buy rate")


def by_envelope(members: netdnem.Members) -> pd.DataFrame:
    """The same room on the wires, given to each home or to the community as a whole."""
    rows = {}
    for limit_kw in (2, 2.5, 3, 4, 6, 8):
        limited = replace(members, table=members.table.assign(import_limit_kw=limit_kw, export_limit_kw=limit_kw))
        meter = {"import_limit_kw": HOMES * limit_kw, "export_limit_kw": HOMES * limit_kw}
        rows[limit_kw] = {
            "dnem": gain(limited, "dnem"),
            "pooled": gain(limited, "pooled"),
            "community-envelope": gain(limited, "community-envelope", **meter),
        }
    return pd.DataFrame(rows).T.rename_axis("Envelope, kW a home")


def by_netting_period(members: netdnem.Members) -> pd.DataFrame:
    rows = {
        label: {mechanism: gain(members, mechanism, netting_period=period) for mechanism in ("dnem", "pooled")}
        for label, period in {"15 min": 15, "1 hour": "hour", "4 hours": 240, "1 day": "day"}.items()
    }
    return pd.DataFrame(rows).T.rename_axis("Netting period")


homes = synthetic_homes()
figure = Figure(figsize=(12, 4), layout="constrained")
figure.suptitle(f"Gain over standing alone: {HOMES} synthetic homes")
figure.supylabel("Currency a home and week", fontsize="medium")
colours = {"dnem": "C0", "pooled": "C1", "community-envelope": "C2"}
for axes, experiment in zip(figure.subplots(1, 3), (by_sell_rate, by_envelope, by_netting_period), strict=True):
    table = experiment(homes)
    print(f"Gain of a synthetic home in a week\n{table.round(2) + 0.0}\n")
    for label, gains in table.items():
        mechanism, _, with_battery = label.partition(",")
        axes.plot(gains, "o--" if with_battery else "o-", color=colours[mechanism], label=label)
    axes.set(xlabel=table.index.name, ylim=(0, None))
    axes.legend()
figure.savefig("dynamic_nem_experiments.png", dpi=110)
