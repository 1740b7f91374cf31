"""The feeder as the market meets it: where members connect, its limits, and all that prices do not move."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.controls.discrete import Controls
from feeders.controls.inverters import OFF_KW
from feeders.controls.presets import FULL_POWER_PF
from feeders.errors import InputError, listing, raise_if_any
from feeders.interface import Connection, FeederModel, Layout, changed, model_of
from feeders.unbalanced.connections import Phases
from netdnem.scenario.assets import Battery, SharedPV
from netdnem.scenario.band import Band, check_volts
from netdnem.scenario.feeder_source import AnyFeeder
from netdnem.scenario.inverter_settings import setting_of
from netdnem.scenario.members import MemberData
from netdnem.scenario.profile import Profile
from netdnem.scenario.site_inverters import (
    Fitted,
    SiteInverters,
    own_offered_kw,
    own_units,
    site_inverters,
    with_assumed_ratings,
)
from netdnem.scenario.tariff import number_faults
from netdnem.tabular.columns import as_name

BACKGROUND_KEYS = ("background_kw", "background_kvar")

_ROWS_AT_ONCE = 256


class SiteSettings(Protocol):
    """The arguments of ``Scenario`` that concern the feeder."""

    @property
    def feeder(self) -> object: ...
    @property
    def background(self) -> bool: ...
    @property
    def background_pv_kw(self) -> pd.DataFrame | None: ...
    @property
    def v_slack_pu(self) -> float | pd.Series | None: ...
    @property
    def v_min_pu(self) -> float: ...
    @property
    def v_max_pu(self) -> float: ...
    @property
    def v_min_volts(self) -> float | None: ...
    @property
    def v_max_volts(self) -> float | None: ...


class Site(NamedTuple):
    """A feeder and its settings, after checking."""

    feeder: AnyFeeder
    layout: Layout
    bus_of_connection: Ints  # members, then central assets
    v_slack_pu: Floats  # one for each interval, or one for all
    v_min_pu: Floats  # by bus, or by point; infinite where exempt
    v_max_pu: Floats
    background_kw: Profile  # by `columns`
    background_kvar: Profile
    rating_share: float = 1.0  # of each rating, that prices keep to
    inverters: SiteInverters = SiteInverters()
    background_pv_kw: Profile | None = None  # by the feeder's own inverter, on a balanced feeder

    @property
    def controls(self) -> Controls:
        """Those of the feeder that act."""
        return model_of(self.feeder).controls

    @property
    def has_acting_controls(self) -> bool:
        return bool(self.controls.regulators or self.controls.capacitors or self.inverters.units)

    @property
    def balanced_inverters(self) -> pd.Index:
        """The names of the feeder's own inverters, where their PV is no column of the background."""
        return pd.Index([unit.name for unit in self.controls.inverters if self.phases is None], dtype=object)

    def own_offered_kw(self, rows: slice) -> Floats:
        """What is on offer to each inverter without the members, whose units are off."""
        units, own = self.inverters.units, len(self.controls.inverters)
        if not own or not units:
            return np.full((1, len(units)), OFF_KW)
        offered_kw = own_offered_kw(units[:own], self.layout, self.background_kw, self.background_pv_kw, rows)
        return np.pad(offered_kw, ((0, 0), (0, len(units) - own)), constant_values=OFF_KW)

    @property
    def columns(self) -> pd.Index:
        """Where power can be drawn."""
        return self.layout.columns

    @property
    def phases(self) -> Phases | None:
        """How members sit on the phases; None on a balanced feeder."""
        return self.layout.phases

    @property
    def band(self) -> Band:
        """The voltage limits, with the name and the base of each place that they apply to."""
        return Band(self.layout.places, _vn_kv(model_of(self.feeder), self.layout), self.v_min_pu, self.v_max_pu)


def site_of(
    scenario: SiteSettings, member_data: MemberData, central: Mapping[str, Battery | SharedPV], notes: list[str]
) -> Site | None:
    if not isinstance(scenario.feeder, AnyFeeder):
        given = [key for key in (*BACKGROUND_KEYS, "background_pv_kw") if getattr(scenario, key) is not None]
        raise_if_any([f"`{key}` is by bus, and so needs a feeder." for key in given])
        if _fitted(member_data, central):
            notes.append("There is no feeder, so inverters have no voltage to answer, and their settings are not used.")
        return None
    feeder = scenario.feeder if scenario.background else _without_background(scenario.feeder)
    model, faults = model_of(feeder), []
    connections = list(map(Connection, member_data.names, member_data.bus, member_data.phase))
    for name, asset in central.items():
        connections.append(Connection(name, feeder.slack_bus if asset.bus is None else as_name(asset.bus)))
    if unplaced := [one.name for one in connections if not one.bus]:
        faults.append(f"The members table gives no bus for member {listing(unplaced)}.")
    layout, bus_of_connection = model.connect(connections, faults)
    if layout.phases is None and (member_data.phase != "").any():
        notes.append("The feeder is balanced, so members' phases are not used.")
    if held := [bus for bus in model.regulated_buses if bus not in feeder.exempt]:
        notes.append(f"Regulators' outputs are held to the band too, unless `exempt` lists them: {listing(held)}.")
    background = _background(layout, [getattr(scenario, key) for key in BACKGROUND_KEYS], faults)
    if not 0 < scenario.v_min_pu < scenario.v_max_pu < 2:
        faults.append(f"v_min_pu ({scenario.v_min_pu}) must be below v_max_pu ({scenario.v_max_pu}), both near 1.")
    v_slack_pu = feeder.v_slack_pu if scenario.v_slack_pu is None else scenario.v_slack_pu
    raise_if_any(faults + number_faults("v_slack_pu", v_slack_pu))
    check_volts(scenario.v_min_volts, scenario.v_max_volts)
    band = _band(model, layout, scenario.v_min_pu, scenario.v_max_pu)
    band = band.with_volts(scenario.v_min_volts, scenario.v_max_volts).checked()
    v_slack_pu = _slack_voltages(v_slack_pu, scenario, band, notes)
    site = Site(feeder, layout, bus_of_connection, v_slack_pu, band.v_min_pu, band.v_max_pu, *background)
    fitted = _fitted(member_data, central)
    if model.is_locked and fitted:
        notes.append(f"Controls are locked, so these inverters do not act: {listing(one.name for one in fitted)}.")
    return site if model.is_locked else _with_inverters(site, fitted, scenario.background_pv_kw)


def bare_site(feeder: AnyFeeder) -> Site:
    """A feeder at its own loads, without members."""
    layout, bus_of_connection = model_of(feeder).connect([], [])
    band, background = _band(model_of(feeder), layout, 0.95, 1.05), _background(layout, [None, None], [])
    v_slack_pu = np.array([feeder.v_slack_pu])
    site = Site(feeder, layout, bus_of_connection, v_slack_pu, band.v_min_pu, band.v_max_pu, *background)
    return _with_inverters(site, [], None)


def _without_background(feeder: AnyFeeder) -> AnyFeeder:
    return changed(feeder.without_background(), controls=model_of(feeder).controls._replace(inverters=()))


def _fitted(member_data: MemberData, central: Mapping[str, Battery | SharedPV]) -> list[Fitted]:
    members = zip(member_data.names, member_data.inverter, member_data.inverter_kva, strict=True)
    fitted = [Fitted(k, name, setting, kva) for k, (name, setting, kva) in enumerate(members) if setting is not None]
    for k, (name, plant) in enumerate(central.items(), len(member_data.names)):
        if isinstance(plant, SharedPV) and (setting := setting_of(plant.inverter)):
            fitted.append(Fitted(k, name, setting, plant.inverter_kva or plant.pv.max() / FULL_POWER_PF))
    return [one for one in fitted if one.kva > 0]


def _with_inverters(site: Site, fitted: list[Fitted], background_pv_kw: pd.DataFrame | None) -> Site:
    model, faults = model_of(site.feeder), list[str]()
    own = own_units(model, site.layout)
    if len(own) < len(model.controls.inverters):
        site = site._replace(feeder=changed(site.feeder, controls=model.controls._replace(inverters=tuple(own))))
    if background_pv_kw is not None:
        noun = "inverter of a balanced feeder's own"
        site = site._replace(
            background_pv_kw=Profile(
                "background_pv_kw", site.balanced_inverters, 0.0, background_pv_kw, faults, noun=noun
            )
        )
        raise_if_any(faults)
    if any(unit.kva_is_assumed for unit in own):
        firsts = range(0, max(len(site.background_kw.values), 1), _ROWS_AT_ONCE)
        blocks = (slice(first, first + _ROWS_AT_ONCE) for first in firsts)
        offered_kw = (own_offered_kw(own, site.layout, site.background_kw, site.background_pv_kw, at) for at in blocks)
        own = with_assumed_ratings(own, np.max([block.max(axis=0) for block in offered_kw], axis=0))
    return site._replace(inverters=site_inverters(model, site.layout, own, fitted, site.bus_of_connection))


def _background(layout: Layout, frames: list[pd.DataFrame | None], faults: list[str]) -> tuple[Profile, Profile]:
    given = zip(BACKGROUND_KEYS, (layout.own_kw, layout.own_kvar), frames, strict=True)
    kw, kvar = (Profile(key, layout.columns, values, frame, faults, noun="bus") for key, values, frame in given)
    return kw, kvar


def _vn_kv(model: FeederModel, layout: Layout) -> Floats:
    """The base of each place at which voltage is read."""
    return model.buses["vn_kv"].to_numpy(float)[layout.bus]


def _band(model: FeederModel, layout: Layout, low_pu: float, high_pu: float) -> Band:
    """These limits at every place that is not exempt, or the file's own where they are in use."""
    buses = model.buses.index[layout.bus]
    limited = layout.is_service & ~buses.isin([model.slack_bus, *model.exempt]) & ~layout.places.isin(model.exempt)
    limits = np.where(limited, low_pu, -np.inf), np.where(limited, high_pu, np.inf)
    band = Band(layout.places, _vn_kv(model, layout), *limits)
    if (stated := model.file_limits) is None or not stated.in_use:
        return band
    low, high = (np.array([pu.get(bus, np.nan) for bus in buses]) for pu in (stated.v_min_pu, stated.v_max_pu))
    return band.with_limits(low, high)


def _slack_voltages(given: float | pd.Series, scenario: SiteSettings, band: Band, notes: list[str]) -> Floats:
    v_slack_pu = np.array(given, dtype=float, ndmin=1)
    if not 0.5 <= v_slack_pu.min() <= v_slack_pu.max() <= 1.5:
        raise InputError("v_slack_pu is in per unit, and must lie between 0.5 and 1.5.")
    low_pu, high_pu = scenario.v_min_pu, scenario.v_max_pu
    if (alike := np.isfinite(band.v_max_pu) & (band.vn_kv == band.vn_kv[0])).any():
        low_pu, high_pu = band.v_min_pu[alike].min(), band.v_max_pu[alike].max()
    if v_slack_pu.min() < low_pu or v_slack_pu.max() > high_pu:
        notes.append("The slack bus's own voltage is outside the band; limits apply to the other buses only.")
    return v_slack_pu
