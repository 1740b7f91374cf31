"""The feeder as the market meets it: where members connect, its limits, and all that prices do not move."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.errors import InputError, listing, raise_if_any, suggestion
from feeders.feeder import Feeder
from netdnem.community.assets import Battery, SharedPV
from netdnem.community.cells import as_name
from netdnem.community.members import Roster
from netdnem.community.profile import Profile
from netdnem.community.tariff import number_faults

if TYPE_CHECKING:
    from netdnem.scenario import Scenario

BACKGROUND_KEYS = ("background_kw", "background_kvar")


class Site(NamedTuple):
    """A feeder and its settings, after checking."""

    feeder: Feeder
    bus_of_connection: Ints  # members, then central assets
    v_slack_pu: Floats  # one for each interval, or one for all
    v_min_pu: Floats  # by bus
    v_max_pu: Floats
    background_kw: Profile  # by bus
    background_kvar: Profile


def site_of(
    scenario: "Scenario", roster: Roster, central: Mapping[str, Battery | SharedPV], notes: list[str]
) -> Site | None:
    if not isinstance(scenario.feeder, Feeder):
        given = [key for key in BACKGROUND_KEYS if getattr(scenario, key) is not None]
        raise_if_any([f"`{key}` is by bus, and so needs a feeder." for key in given])
        return None
    feeder = scenario.feeder if scenario.background else scenario.feeder.without_background()
    asset_buses = [feeder.slack_bus if asset.bus is None else as_name(asset.bus) for asset in central.values()]
    names, buses = np.array([*roster.names, *central], object), np.array([*roster.bus, *asset_buses], object)
    bus_of_connection, all_buses = feeder.position(buses), feeder.buses.index
    faults = _bus_faults(feeder, names, buses, bus_of_connection)
    background_kw, background_kvar = (
        Profile(key, all_buses, getattr(feeder, key), getattr(scenario, key), faults, noun="bus")
        for key in BACKGROUND_KEYS
    )
    if not 0 < scenario.v_min_pu < scenario.v_max_pu < 2:
        faults.append(f"v_min_pu ({scenario.v_min_pu}) must be below v_max_pu ({scenario.v_max_pu}), both near 1.")
    v_slack_pu = feeder.v_slack_pu if scenario.v_slack_pu is None else scenario.v_slack_pu
    raise_if_any(faults + number_faults("v_slack_pu", v_slack_pu))
    v_slack_pu = _slack_voltages(v_slack_pu, scenario, notes)
    if (roster.phase != "").any():
        notes.append("The feeder is balanced, so members' phases are not used.")
    band = _band(feeder, scenario.v_min_pu, scenario.v_max_pu)
    return Site(feeder, bus_of_connection, v_slack_pu, *band, background_kw, background_kvar)


def bare_site(feeder: Feeder) -> Site:
    """A feeder at its own loads, without members."""
    buses = feeder.buses.index
    background = (Profile(key, buses, getattr(feeder, key), None, []) for key in BACKGROUND_KEYS)
    return Site(feeder, np.empty(0, np.int64), np.array([feeder.v_slack_pu]), *_band(feeder, 0.95, 1.05), *background)


def _band(feeder: Feeder, low_pu: float, high_pu: float) -> tuple[Floats, Floats]:
    limited = feeder.buses.index != feeder.slack_bus
    return np.where(limited, low_pu, -np.inf), np.where(limited, high_pu, np.inf)


def _slack_voltages(given: float | pd.Series, scenario: "Scenario", notes: list[str]) -> Floats:
    v_slack_pu = np.array(given, dtype=float, ndmin=1)
    if not 0.5 <= v_slack_pu.min() <= v_slack_pu.max() <= 1.5:
        raise InputError("v_slack_pu is in per unit, and must lie between 0.5 and 1.5.")
    if v_slack_pu.min() < scenario.v_min_pu or v_slack_pu.max() > scenario.v_max_pu:
        notes.append("The slack bus's own voltage is outside the band; limits apply to the other buses only.")
    return v_slack_pu


def _bus_faults(feeder: Feeder, names: np.ndarray, buses: np.ndarray, position: Ints) -> list[str]:
    faults = []
    blank = buses == ""
    if blank.any():
        faults.append(f"The members table gives no bus for member {listing(names[blank])}.")
    unknown = (position < 0) & ~blank
    if unknown.any():
        places = (f"'{bus}' ({name})" for name, bus in zip(names[unknown], buses[unknown], strict=True))
        hint = suggestion(buses[unknown][0], feeder.buses.index)
        faults.append(f"The feeder has no bus {listing(places)}.{hint}")
    return faults
