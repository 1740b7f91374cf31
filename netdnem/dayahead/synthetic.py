"""Synthetic prices, weather and households: for a starter case, and at any size for benchmarks."""

from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats


def _bump(hour: Floats, at: float, width: float) -> Floats:
    return np.exp(-(((hour - at) / width) ** 2))


def synthetic_day(households: int, scenarios: int, *, minutes: int = 60, seed: int = 0) -> dict[str, Any]:
    """The arguments of a `DayAheadCase` for a day in March. Each household has every device, and two in three PV."""
    random = np.random.default_rng(seed)
    times = pd.date_range("2025-03-12", periods=1440 // minutes, freq=f"{minutes}min", name="time")
    hour = (np.arange(len(times)) + 0.5) * minutes / 60
    names = [f"home{number + 1}" for number in range(households)]
    spot = 0.07 + 0.06 * _bump(hour, 8, 2) + 0.11 * _bump(hour, 19, 2.5) - 0.03 * _bump(hour, 3, 3)
    prices = pd.DataFrame({"buy": spot + 0.12, "sell": spot, "up": spot + 0.14, "down": spot - 0.02}, times)
    usual_kw = np.outer(0.25 + 0.5 * _bump(hour, 7.5, 1.5) + _bump(hour, 19, 2.5), random.uniform(0.6, 1.4, households))
    peak_kw = random.uniform(4, 9, households) * (np.arange(households) % 3 != 1)
    clear_kw = np.outer(np.maximum(np.cos((hour - 12.5) * np.pi / 12), 0) ** 1.5, peak_kw)
    load, pv, outside_c = {}, {}, {}
    for number, clearness in enumerate(np.linspace(0.9, 0.35, scenarios)):
        name = f"s{number + 1}"
        load[name] = pd.DataFrame(usual_kw * random.uniform(0.7, 1.3, usual_kw.shape), times, names).round(3)
        sky = clearness * random.uniform(0.8, 1.1, (len(times), 1))
        pv[name] = pd.DataFrame(clear_kw * sky, times, names).round(3)
        swing = 5 * clearness * np.cos((hour - 15) * np.pi / 12)
        outside_c[name] = pd.Series(random.uniform(3, 9) + swing, times, name="outside_c").round(1)
    forecasts = {"load": load, "pv": pv, "outside_c": outside_c}
    charges = {"network_charge": 0.05, "balancing_fee_import": 0.003, "balancing_fee_export": 0.002}
    return {"prices": prices.round(4), **forecasts, **charges, **_households(names, random)}


def _households(names: list[str], random: np.random.Generator) -> dict[str, pd.DataFrame]:
    def drawn(low: float, high: float, decimals: int = 1) -> Floats:
        return random.uniform(low, high, len(names)).round(decimals)

    def clock(first: int, last: int) -> list[str]:
        return [f"{hour:02}:00" for hour in random.integers(first, last + 1, len(names))]

    members = pd.DataFrame({"member": names})
    cycles = [("washing machine", 2.0, 3, "18:00"), ("dryer", 2.5, 2, "21:00"), ("dishwasher", 1.9, 1, "23:00")]
    appliances = [
        members.assign(
            name=name, kw=drawn(0.8 * kw, 1.2 * kw, 2), hours=hours, earliest=clock(6, 12), finish_by="24:00"
        ).assign(usual_start=start)
        for name, kw, hours, start in cycles
    ]
    setback = {"setback_c": drawn(17, 19), "setback_from": clock(21, 23), "setback_until": clock(5, 8)}
    efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return {
        "members": members,
        "evs": members.assign(charge_kw=3.7, energy_kwh=drawn(8, 25), arrives=clock(16, 22), leaves=clock(6, 8)),
        "appliances": pd.concat(appliances).sort_index(kind="stable").reset_index(drop=True),
        "heat_pumps": members.assign(max_kw=3, min_c=drawn(20, 22), **setback, loss_kw_per_k=drawn(0.08, 0.16, 3)),
        "batteries": members.assign(
            capacity_kwh=drawn(4, 10), charge_kw=3, discharge_kw=3, **efficiencies, initial_kwh=1
        ),
    }
