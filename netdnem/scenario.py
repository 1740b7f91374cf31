"""A scenario: members, a tariff, a feeder and the market's rules, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.errors import InputError, listing, raise_if_any, suggestion
from feeders.feeder import Feeder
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
    bus_of_member: Ints
    v_slack_pu: Floats  # one for each interval, or one for all
    v_min_pu: Floats  # by bus
    v_max_pu: Floats


class Setup(NamedTuple):
    """A scenario after checking, with every default filled in."""

    timeline: Timeline
    roster: Roster
    reference_price: Floats
    rates: Rates
    fixed_charge: float
    site: Site | None
    market: Market
    mechanism: Mechanism
    settlement: str
    price_scale: float  # the highest rate, against which price tolerances are set
    price_cap: float
    notes: list[str]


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
    rates = _attempt(faults, rates_over, scenario.tariff, timeline.times, notes)
    site = _attempt(faults, _site, scenario, roster, notes)
    mechanism = _attempt(faults, find_mechanism, market, scenario.feeder is not None)
    if market.settlement is not None:
        _attempt(faults, find_rule, market.settlement)
    raise_if_any(faults)

    price_scale = float(np.abs(rates).max()) or 1.0
    if market.price_cap is not None and market.price_cap < np.abs(rates).max():
        raise InputError(f"`price_cap` is {market.price_cap:g}, below the tariff's own rate of {price_scale:g}.")
    return Setup(
        timeline=timeline,
        roster=roster,
        reference_price=_reference_price(scenario.members, roster, rates, timeline),
        rates=rates,
        fixed_charge=scenario.tariff.fixed_charge,
        site=site,
        market=market,
        mechanism=mechanism,
        settlement=market.settlement or mechanism.settlement,
        price_scale=price_scale,
        price_cap=market.price_cap or CAP_OVER_HIGHEST_RATE * price_scale,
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


def _time_indexes(scenario: Scenario, roster: Roster) -> dict[str, pd.Index]:
    series = {"buy": scenario.tariff.buy, "sell": scenario.tariff.sell, "v_slack_pu": scenario.v_slack_pu}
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


def _site(scenario: Scenario, roster: Roster, notes: list[str]) -> Site | None:
    if scenario.feeder is None:
        return None
    feeder = scenario.feeder if scenario.background else scenario.feeder.without_background()
    bus_of_member = feeder.position(roster.bus)
    faults = _bus_faults(feeder, roster, bus_of_member)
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
    return Site(feeder, bus_of_member, v_slack_pu, v_min_pu, v_max_pu)


def _bus_faults(feeder: Feeder, roster: Roster, bus_of_member: Ints) -> list[str]:
    faults = []
    blank = roster.bus == ""
    if blank.any():
        faults.append(f"The members table gives no bus for member {listing(roster.names[blank])}.")
    unknown = (bus_of_member < 0) & ~blank
    if unknown.any():
        places = (f"'{bus}' ({name})" for name, bus in zip(roster.names[unknown], roster.bus[unknown], strict=True))
        hint = suggestion(roster.bus[unknown][0], feeder.buses.index)
        faults.append(f"Members sit at buses that the feeder does not have: {listing(places)}.{hint}")
    return faults
