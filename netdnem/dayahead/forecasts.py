"""Scenarios and prices, from DataFrames to arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError, listing, raise_if_any, suggestion
from netdnem.dayahead.prices import Prices
from netdnem.tabular.columns import as_name
from netdnem.tabular.reporting import collecting

EXPECTED = "expected"  # stands beside the scenarios' names in results
ONLY_SCENARIO = "forecast"
PRICE_COLUMNS = ("buy", "sell", "up", "down")
CHARGES = ("network_charge", "balancing_fee_import", "balancing_fee_export")
LARGEST = 1e9


def scenarios_of(probabilities: Any, forecasts: Mapping[str, Any]) -> tuple[pd.Index, Floats]:
    """The scenarios' names and probabilities. By default all that a forecast names are equally likely."""
    if probabilities is None:
        named = [as_name(name) for given in forecasts.values() if isinstance(given, Mapping) for name in given]
        names = list(dict.fromkeys(named)) or [ONLY_SCENARIO]
        probability = np.full(len(names), 1 / len(names))
    elif isinstance(probabilities, Mapping | pd.Series):
        names = [as_name(name) for name in dict(probabilities)]
        probability = numbers(pd.Series(probabilities), "`probabilities`")
    else:
        raise InputError(f"`probabilities` must be a dict by scenario, not {type(probabilities).__name__}.")
    faults = []
    if EXPECTED in names:
        faults.append(f"No scenario may be called '{EXPECTED}': results use that name.")
    if (probability <= 0).any():
        faults.append(f"The probability of scenario {listing(np.array(names)[probability <= 0])} is not above 0.")
    if abs(probability.sum() - 1) > 1e-6:
        faults.append(f"The scenarios' probabilities sum to {probability.sum():.8g}, not to 1.")
    raise_if_any(faults)
    return pd.Index(names, name="scenario"), probability / probability.sum()


def by_scenario(key: str, given: Any, scenarios: pd.Index) -> list[tuple[str, Any]]:
    """A title for messages and the forecast, in each scenario."""
    if not isinstance(given, Mapping):
        return [(f"`{key}`", given)] * len(scenarios)
    named = {as_name(name): value for name, value in given.items()}
    faults = [
        f"`{key}` has an unknown scenario '{name}'.{suggestion(name, scenarios)}"
        for name in named
        if name not in scenarios
    ]
    raise_if_any(faults + [f"`{key}` lacks scenario '{name}'." for name in scenarios if name not in named])
    return [(f"`{key}` in scenario {name}", named[name]) for name in scenarios]


def numbers(values: Any, title: str) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{title} must hold only numbers.") from None
    if not (sound := np.abs(array) < LARGEST).all():
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        place = f" at {listing(values.index[~sound.reshape(len(sound), -1).all(axis=1)], 3)}" if labelled else ""
        raise InputError(f"{title} is missing (NaN) or out of all range{place}.")
    return array


def over_time(given: Any, title: str, count: int) -> Floats:
    if not isinstance(given, pd.Series) and np.ndim(given):
        raise InputError(f"{title} must be a number or a Series over time, not {type(given).__name__}.")
    return np.broadcast_to(numbers(given, title), count)


def member_kw(frame: Any, title: str, members: pd.Index, count: int, *, of_all: bool) -> Floats:
    """Members × intervals."""
    kw = np.zeros((len(members), count))
    if frame is None:
        return kw
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{title} must be a DataFrame of time × member, not {type(frame).__name__}.")
    names = pd.Index([as_name(name) for name in frame.columns])
    faults = [f"{title} has two columns for member {name}." for name in names[names.duplicated()]]
    if unknown := [name for name in names if name not in members]:
        faults.append(f"{title} has a column for {listing(unknown)}, not a member.{suggestion(unknown[0], members)}")
    if of_all and (absent := [name for name in members if name not in names]):
        faults.append(f"{title} has no column for member {listing(absent)}. Give zeros where there is none.")
    with collecting(faults):
        values = numbers(frame, title)
        if (negative := (values < 0).any(axis=0)).any():
            faults.append(f"{title} is negative for member {listing(names[negative])}.")
    raise_if_any(faults)
    kw[members.get_indexer(names)] = values.T
    return kw


def prices_of(table: pd.DataFrame, charges: Mapping[str, Any]) -> Prices:
    faults = [
        f"`prices` has an unknown column '{name}'.{suggestion(name, PRICE_COLUMNS)}"
        for name in table
        if name not in PRICE_COLUMNS
    ]
    faults += [f"`prices` has no column '{name}'." for name in ("buy", "sell") if name not in table]
    if ("up" in table) != ("down" in table):
        faults.append("Give both imbalance prices, `up` and `down`, or neither.")
    rates = {}
    for key, given in [*table.filter(PRICE_COLUMNS).items(), *charges.items()]:
        with collecting(faults):
            rates[key] = over_time(given, f"`{key}`", len(table))
    faults += [f"`{key}` is negative." for key in CHARGES if key in rates and (rates[key] < 0).any()]
    faults += [
        f"`{paid}` is above `{charged}` at {listing(table.index[above], 3)}, so buying in order to sell would pay."
        for paid in ("sell", "down")
        for charged in ("buy", "up")
        if paid in rates and charged in rates and (above := rates[paid] > rates[charged]).any()
    ]
    raise_if_any(faults)
    return Prices(rates["buy"], rates["sell"], rates.get("up"), rates.get("down"), *(rates[key] for key in CHARGES))
