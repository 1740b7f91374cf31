"""Smaller scenarios cut from a larger one: some of its members, or one of its intervals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.controls.presets import FULL_POWER_PF
from netdnem.scenario.assets import Battery, SharedPV
from netdnem.scenario.bids import Respondent, Response
from netdnem.scenario.inverter_settings import InverterSpec
from netdnem.scenario.market import Market
from netdnem.scenario.profile import Profile
from netdnem.scenario.scenario import Scenario, Setup, setup_of
from netdnem.scenario.site import BACKGROUND_KEYS
from netdnem.scenario.tariff import Tariff
from netdnem.tabular.columns import as_name

_PROFILES = ("load", "pv", "q_kvar", "import_limit_kw", "export_limit_kw", "readings")
_LIMITS = ("import_limit_kw", "export_limit_kw")


def varied(market: Market, **changes: Any) -> Market:
    return Market(**dict(market) | changes)


def with_inverters(scenario: Scenario, inverter: InverterSpec) -> Scenario:
    """The scenario with this function on all members' PV and on shared PV. Ratings stay."""
    table = scenario.members.table.drop(columns="inverter", errors="ignore")
    plants = [replace(plant, inverter=inverter) for plant in scenario.shared_pv]
    return replace(scenario, members=replace(scenario.members, table=table, inverter=inverter), shared_pv=plants)


def coalition_of(scenario: Scenario, chosen: Ints) -> Scenario:
    """The members at these positions as a community of their own, without the wires.

    They take along their shares of assets, of the fixed charge and of the meter's envelope.
    """
    setup = setup_of(scenario)
    member_data, times, given = setup.member_data, setup.timeline.times, scenario.members
    names = member_data.names[chosen]

    def their_columns(profile: Profile) -> pd.DataFrame:
        kept = np.isin(profile.positions, chosen)
        return pd.DataFrame(profile.values[:, kept], times, member_data.names[profile.positions[kept]])

    members = replace(
        given,
        table=given.table.iloc[chosen].assign(member=names),
        devices=_their_rows(given.devices, names),
        bids=_their_rows(given.bids, names),
        responses=given.responses and {one.name: one.response for one in member_data.respondents if one.name in names},
        **_profiles(setup, their_columns),
    )
    shares, plants = setup.shares[:, chosen], len(setup.shared_pv)
    return Scenario(
        members,
        replace(scenario.tariff, fixed_charge=setup.fixed_charge * len(chosen) / len(member_data.names)),
        market=varied(scenario.market, mechanism=setup.mechanism.name, **_their_envelope(setup, chosen)),
        shared_pv=[
            replace(plant, pv=plant.pv * held.sum(), shares=held / held.sum())
            for plant, held in zip(setup.shared_pv, shares[:plants], strict=True)
            if held.any()
        ],
        batteries=[
            _their_battery(battery, held)
            for battery, held in zip(setup.batteries, shares[plants:], strict=True)
            if held.any()
        ],
        interval_minutes=setup.timeline.hours * 60,
    )


def _profiles(setup: Setup, cut: Callable[[Profile], pd.DataFrame]) -> dict[str, Any]:
    """The `Members` frames that vary in time. ``pv`` is always one, so that the timeline survives any cut."""
    profiles = {key: getattr(setup.member_data, key) for key in _PROFILES}
    frames = {key: cut(profile) for key, profile in profiles.items() if profile.times is not None}
    return {"pv": pd.DataFrame(index=setup.timeline.times)} | frames


def _their_rows(table: pd.DataFrame | None, names: pd.Index) -> pd.DataFrame | None:
    if table is None:
        return None
    owners = pd.Index([as_name(name) for name in table.get("member", table.index)], dtype=object)
    return table.assign(member=owners)[owners.isin(names)]


def _their_battery(battery: Battery, held: Floats) -> Battery:
    if battery.member is not None:
        return battery
    sizes = ("capacity_kwh", "initial_kwh", "charge_kw", "discharge_kw")
    scaled: dict[str, Any] = {key: getattr(battery, key) * held.sum() for key in sizes}
    return replace(battery, shares=list(held / held.sum()), **scaled)


def _their_envelope(setup: Setup, chosen: Ints) -> dict[str, pd.Series]:
    """Their own envelopes, and the rest of the meter's per head: the split behind the fixed reward."""
    limits = {}
    for key, meter_kw in zip(_LIMITS, setup.meter_limits_kw, strict=True):
        if getattr(setup.market, key) is not None:
            own_kw = np.nan_to_num(getattr(setup.member_data, key).block(slice(None)), posinf=0)
            spare_kw = (meter_kw - own_kw.sum(axis=1)) * len(chosen) / own_kw.shape[1]
            limit_kw = np.maximum(own_kw[:, chosen].sum(axis=1) + spare_kw, 0)
            limits[key] = pd.Series(np.full(len(setup.timeline.times), limit_kw), setup.timeline.times)
    return limits


def repeated(scenario: Scenario, row: int, pv_kw: Floats, shared_pv_kw: Floats, stored_kwh: Floats) -> Scenario:
    """One interval over and over, as planned, with a row of ``pv_kw`` and of ``shared_pv_kw`` for each repeat.

    Batteries can do in every repeat just what they could in one, starting from ``stored_kwh``.
    """
    setup = setup_of(scenario)
    member_data, hours, moment = setup.member_data, setup.timeline.hours, setup.timeline.times[row]
    times = pd.date_range("2000-01-01", periods=len(pv_kw), freq=pd.Timedelta(hours=hours))

    def held(profile: Profile) -> pd.DataFrame:
        return pd.DataFrame(np.tile(profile.values[row], (len(times), 1)), times, member_data.names[profile.positions])

    def number(value: Any) -> Any:
        return float(value.iloc[row]) if isinstance(value, pd.Series) else value

    frames: dict[str, Any] = _profiles(setup, held) | {"readings": None}
    frames["pv"] = pd.DataFrame(pv_kw, times, member_data.names).iloc[:, member_data.pv.positions]
    table = scenario.members.table.drop(columns="responsive", errors="ignore")
    if any(member_data.inverter):
        table = table.assign(inverter_kva=_grown(member_data.inverter_kva, member_data.pv.highest(), pv_kw))
    members = replace(
        scenario.members,
        table=table,
        responsive=1.0,
        reference_price=float(setup.reference_price[row]) if setup.reference_price[row] > 0 else None,
        responses=scenario.members.responses and {one.name: _asked_at(one, moment) for one in member_data.respondents},
        **frames,
    )
    limits = {key: number(getattr(scenario.market, key)) for key in _LIMITS}
    backgrounds: dict[str, Any] = {
        key: frame.iloc[np.full(len(times), row)].set_axis(times)
        for key in (*BACKGROUND_KEYS, "background_pv_kw")
        if (frame := getattr(scenario, key)) is not None
    }
    return replace(
        scenario,
        members=members,
        tariff=Tariff(float(setup.rates.buy[row]), float(setup.rates.sell[row])),
        market=varied(
            scenario.market, netting_period=None, battery_policy="myopic", price_cap=setup.price_cap, **limits
        ),
        shared_pv=[_giving(plant, pd.Series(shared_pv_kw[:, k], times)) for k, plant in enumerate(setup.shared_pv)],
        batteries=[
            _tireless(one, kwh, hours, len(times)) for one, kwh in zip(setup.batteries, stored_kwh, strict=True)
        ],
        v_slack_pu=number(scenario.v_slack_pu),
        interval_minutes=hours * 60,
        **backgrounds,
    )


def _grown(kva: Floats, peak_kw: Floats, pv_kw: Floats) -> Floats:
    """Inverters keep their rating, or grow with PV that passes its old peak. NaN where there was no PV."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(peak_kw > 0, kva * np.maximum(pv_kw.max(axis=0) / peak_kw, 1), np.nan)


def _giving(plant: SharedPV, pv: pd.Series) -> SharedPV:
    peak_kw = np.array(plant.pv.max())
    kva = float(_grown(np.array(plant.inverter_kva or peak_kw / FULL_POWER_PF), peak_kw, pv.to_numpy()))
    return replace(plant, pv=pv, inverter_kva=None if np.isnan(kva) else kva)


def _asked_at(respondent: Respondent, moment: pd.Timestamp) -> Response:
    return (lambda price: respondent.response(price, moment)) if respondent.needs_time else respondent.response


def _tireless(battery: Battery, stored_kwh: float, hours: float, repeats: int) -> Battery:
    headroom_kwh, stored_kwh = max(battery.capacity_kwh - stored_kwh, 0), max(stored_kwh, 0)
    return replace(
        battery,
        charge_kw=min(battery.charge_kw, headroom_kwh / battery.charge_efficiency / hours),
        discharge_kw=min(battery.discharge_kw, stored_kwh * battery.discharge_efficiency / hours),
        initial_kwh=stored_kwh * repeats,
        capacity_kwh=(stored_kwh + headroom_kwh) * repeats,
    )
