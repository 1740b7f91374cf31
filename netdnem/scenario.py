"""A scenario: members, a tariff, a feeder and the market's rules, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.errors import InputError, listing, raise_if_any, suggestion
from feeders.feeder import Feeder
from netdnem.clearing.curves import Curves
from netdnem.community.assets import Battery, SharedPV, salvage_notes, shares_of
from netdnem.community.cells import as_name
from netdnem.community.members import Members, Roster, roster_of
from netdnem.community.tariff import Rates, Tariff, number_faults, rates_over
from netdnem.market import Market
from netdnem.mechanisms import Mechanism, find_mechanism
from netdnem.settlement import find_rule
from netdnem.timeline import Timeline, common_timeline

CAP_OVER_HIGHEST_RATE = 100


class Site(NamedTuple):
    """The feeder as the market meets it."""

    feeder: Feeder
    bus_of_connection: Ints  # members, then central assets
    v_slack_pu: Floats  # one for each interval, or one for all
    v_min_pu: Floats  # by bus
    v_max_pu: Floats


class Setup(NamedTuple):
    """A scenario after checking, with every default filled in."""

    timeline: Timeline
    roster: Roster
    steady_curves: list[Curves]  # the same in every interval
    shared_pv: Sequence[SharedPV]
    batteries: Sequence[Battery]
    shares: Floats  # assets × members: shared PV, then batteries
    central: Ints  # the assets that have a connection of their own
    reference_price: Floats
    rates: Rates
    fixed_charge: float
    netting_starts: Ints
    meter_limits_kw: tuple[Floats, Floats]  # import and export: one for each interval, or one for all
    site: Site | None
    market: Market
    mechanism: Mechanism
    settlement: str
    price_scale: float  # the highest rate, against which price tolerances are set
    price_cap: float
    notes: list[str]
    battery_schedule_kw: Floats | None = None  # intervals × batteries, where they are not myopic

    def netted_in(self, rows: slice) -> int:
        """The length of the netting periods in a block, which starts with one and holds periods of one length."""
        following = np.searchsorted(self.netting_starts, rows.start or 0, side="right")
        end = self.netting_starts[following] if following < len(self.netting_starts) else len(self.timeline.times)
        return int(end - (rows.start or 0))


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """Everything that a run needs. It is checked when built; vary one with ``dataclasses.replace``.

    Parameters
    ----------
    members, tariff
        The community, and the tariff at its meter. Their time series share one evenly spaced ``DatetimeIndex``.
    feeder
        The wires. Without one there are no locational prices and no AC check.
    market
        The mechanism, the settlement rule and their settings.
    batteries, shared_pv
        Assets that members own alone or in shares.
    v_min_pu, v_max_pu
        The voltage band at every bus but the slack.
    v_slack_pu
        The voltage at the slack bus: a number or a Series over time. By default, the feeder's own.
    background
        Whether the feeder's own loads and generators stay, as non-members.
    interval_minutes
        The length of an interval. Needed only where there is a single one.
    notes
        Remarks on the input, repeated among the result's warnings.
    source
        The settings of the scenario file, where there is one; they are kept in the result's summary.
    """

    members: Members
    tariff: Tariff
    feeder: Feeder | None = None
    _: KW_ONLY
    market: Market = field(default_factory=Market)
    batteries: Sequence[Battery] = ()
    shared_pv: Sequence[SharedPV] = ()
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    v_slack_pu: float | pd.Series | None = None
    background: bool = True
    interval_minutes: float | None = None
    notes: Sequence[str] = ()
    source: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "_setup", _checked(self))

    def __repr__(self) -> str:
        setup = setup_of(self)
        wires = "no feeder" if self.feeder is None else f"{len(self.feeder.buses):,} buses"
        intervals = f"{len(setup.timeline.times):,} intervals of {setup.timeline.hours * 60:g} min"
        return f"Scenario({len(setup.roster.names):,} members, {wires}, {intervals}, {setup.mechanism.name})"


def setup_of(scenario: Scenario) -> Setup:
    return vars(scenario)["_setup"]


def _checked(scenario: Scenario) -> Setup:
    _check_types(scenario)
    market, roster = scenario.market, roster_of(scenario.members)
    notes = [*scenario.notes, *roster.notes, *(scenario.feeder.notes if scenario.feeder else ())]
    timeline = common_timeline(_time_indexes(scenario, roster), scenario.interval_minutes, notes)

    faults: list[str] = []
    tariff_rates = _attempt(faults, rates_over, scenario.tariff, timeline.times, notes)
    assets = _assets(scenario)
    central = {title: asset for title, asset in assets.items() if getattr(asset, "member", None) is None}
    shares = [_attempt(faults, shares_of, asset, title, roster.names) for title, asset in assets.items()]
    site = _attempt(faults, _site, scenario, roster, central, notes)
    mechanism = _attempt(faults, find_mechanism, market, scenario.feeder is not None)
    netting_starts = _attempt(faults, timeline.netting_starts, market.netting_period)
    limits_kw = [_attempt(faults, _meter_limit_kw, market, key) for key in ("import_limit_kw", "export_limit_kw")]
    if market.settlement is not None:
        _attempt(faults, find_rule, market.settlement)
    raise_if_any(faults)

    rates = _netted_rates(tariff_rates, netting_starts, notes)
    price_scale = float(np.abs(rates).max()) or 1.0
    if market.price_cap is not None and market.price_cap < np.abs(rates).max():
        raise InputError(f"`price_cap` is {market.price_cap:g}, below the tariff's own rate of {price_scale:g}.")
    price_cap = market.price_cap or CAP_OVER_HIGHEST_RATE * price_scale
    steady = (one for one in roster.respondents if not one.needs_time)
    sampled = [part for one in steady for part in one.curves(timeline.times[:1], *rates.span(), price_cap)]
    notes += salvage_notes(scenario.batteries, rates)
    return Setup(
        timeline=timeline,
        roster=roster,
        steady_curves=[*roster.devices, *sampled],
        shared_pv=tuple(scenario.shared_pv),
        batteries=tuple(scenario.batteries),
        shares=np.reshape(shares, (len(assets), len(roster.names))),
        central=np.flatnonzero([title in central for title in assets]),
        reference_price=_reference_price(scenario.members, roster, tariff_rates, timeline),
        netting_starts=netting_starts,
        meter_limits_kw=(limits_kw[0], limits_kw[1]),
        rates=rates,
        fixed_charge=scenario.tariff.fixed_charge,
        site=site,
        market=market,
        mechanism=mechanism,
        settlement=market.settlement or mechanism.settlement,
        price_scale=price_scale,
        price_cap=price_cap,
        notes=notes,
    )


def _attempt(faults: list[str], check: Any, *arguments: Any) -> Any:
    try:
        return check(*arguments)
    except InputError as error:
        faults += error.faults


def _check_types(scenario: Scenario) -> None:
    expected: dict[str, type] = {"members": Members, "tariff": Tariff, "market": Market}
    if scenario.feeder is not None:
        expected["feeder"] = Feeder
    raise_if_any(
        [
            f"`{name}` must be a {kind.__name__}, not {type(getattr(scenario, name)).__name__}."
            for name, kind in expected.items()
            if not isinstance(getattr(scenario, name), kind)
        ]
    )


def _assets(scenario: Scenario) -> dict[str, Battery | SharedPV]:
    assets: dict[str, Battery | SharedPV] = {}
    for key, title, kind in (("shared_pv", "Shared PV", SharedPV), ("batteries", "Battery", Battery)):
        given = getattr(scenario, key)
        if not (isinstance(given, Sequence) and all(isinstance(asset, kind) for asset in given)):
            raise InputError(f"`{key}` must be a list of {kind.__name__}.")
        assets |= {f"{title} {number}": asset for number, asset in enumerate(given, start=1)}
    return assets


def _meter_limit_kw(market: Market, key: str) -> Floats:
    limit = getattr(market, key)
    limit_kw = np.array(np.inf if limit is None else limit, dtype=float, ndmin=1)
    if not (limit_kw >= 0).all():
        raise InputError(
            f"The community's {key} is missing (NaN) or negative at {listing(limit.index[~(limit_kw >= 0)], 3)}."
        )
    return limit_kw


def _netted_rates(rates: Rates, starts: Ints, notes: list[str]) -> Rates:
    """A netting period has one reading, and so one pair of rates."""
    lengths = np.diff(starts, append=len(rates.buy))
    if all(np.array_equal(np.repeat(rate[starts], lengths), rate) for rate in rates):
        return rates
    notes.append("Rates change within netting periods, so each period is billed at their mean.")
    return Rates(*(np.repeat(np.add.reduceat(rate, starts) / lengths, lengths) for rate in rates))


def _time_indexes(scenario: Scenario, roster: Roster) -> dict[str, pd.Index]:
    series = {"buy": scenario.tariff.buy, "sell": scenario.tariff.sell, "v_slack_pu": scenario.v_slack_pu}
    series |= {f"the meter's {key}": getattr(scenario.market, key) for key in ("import_limit_kw", "export_limit_kw")}
    series |= {title: asset.pv for title, asset in _assets(scenario).items() if isinstance(asset, SharedPV)}
    indexes = {profile.title: profile.times for profile in roster.profiles if profile.times is not None}
    return indexes | {title: value.index for title, value in series.items() if isinstance(value, pd.Series)}


def _reference_price(members: Members, roster: Roster, rates: Rates, timeline: Timeline) -> Floats:
    if members.reference_price is not None:
        return np.full_like(rates.buy, members.reference_price)
    if (roster.elasticity[roster.load.positions] > 0).any() and (rates.buy <= 0).any():
        raise InputError(
            "Load is calibrated at the buy rate, which is not above 0 at "
            f"{listing(timeline.times[rates.buy <= 0], 3)}. "
            "Set `reference_price` in [members] to the price at which the load was consumed."
        )
    return rates.buy


def _site(
    scenario: Scenario, roster: Roster, central: Mapping[str, Battery | SharedPV], notes: list[str]
) -> Site | None:
    if scenario.feeder is None:
        return None
    feeder = scenario.feeder if scenario.background else scenario.feeder.without_background()
    asset_buses = [feeder.slack_bus if asset.bus is None else as_name(asset.bus) for asset in central.values()]
    names, buses = np.array([*roster.names, *central], object), np.array([*roster.bus, *asset_buses], object)
    bus_of_connection = feeder.position(buses)
    faults = _bus_faults(feeder, names, buses, bus_of_connection)
    if not 0 < scenario.v_min_pu < scenario.v_max_pu < 2:
        faults.append(f"v_min_pu ({scenario.v_min_pu}) must be below v_max_pu ({scenario.v_max_pu}), both near 1.")
    v_slack_pu = feeder.v_slack_pu if scenario.v_slack_pu is None else scenario.v_slack_pu
    raise_if_any(faults + number_faults("v_slack_pu", v_slack_pu))
    v_slack_pu = np.array(v_slack_pu, dtype=float, ndmin=1)
    if not 0.5 <= v_slack_pu.min() <= v_slack_pu.max() <= 1.5:
        raise InputError("v_slack_pu is in per unit, and must lie between 0.5 and 1.5.")
    if v_slack_pu.min() < scenario.v_min_pu or v_slack_pu.max() > scenario.v_max_pu:
        notes.append("The slack bus's own voltage is outside the band; limits apply to the other buses only.")
    if (roster.phase != "").any():
        notes.append("The feeder is balanced, so members' phases are not used.")
    v_min_pu, v_max_pu = (np.full(len(feeder.buses), float(limit)) for limit in (scenario.v_min_pu, scenario.v_max_pu))
    v_min_pu[0], v_max_pu[0] = -np.inf, np.inf
    return Site(feeder, bus_of_connection, v_slack_pu, v_min_pu, v_max_pu)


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
