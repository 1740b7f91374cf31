"""One interval of a scenario as a setup of its own, with the caller's inputs in place of the scenario's."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from feeders.errors import InputError
from netdnem.cosim.given import Given, Inputs, Named
from netdnem.scenario.profile import Profile
from netdnem.scenario.scenario import Scenario, Setup, price_cap_of, reference_price_of
from netdnem.scenario.tariff import Tariff, rates_over
from netdnem.scenario.timeline import Timeline

ONLY_ROW = slice(0, 1)


def time_of(timeline: Timeline, number: int) -> pd.Timestamp:
    """The start of an interval, which may lie past the timeline's end."""
    last = min(number, len(timeline.times) - 1)
    return timeline.times[last] + (number - last) * pd.Timedelta(hours=timeline.hours).round("us")


def setup_at(scenario: Scenario, inputs: Inputs, number: int, given: Given) -> Setup:
    setup = inputs.setup
    times = pd.DatetimeIndex([time_of(setup.timeline, number)], name="time")
    if number >= len(setup.timeline.times) and (lacking := inputs.lacking(given)):
        raise InputError(
            f"The scenario's series end with {setup.timeline.times[-1]}, so {times[0]} needs {', '.join(lacking)}."
        )
    values = {
        key: given[key] if key in given else float(series[min(number, len(series) - 1)])
        for key, (series, _) in inputs.numbers.items()
    }
    profiles = {key: _row(named, number, times, given.get(key)) for key, named in inputs.named.items()}
    rates = rates_over(
        Tariff(values["buy"], values["sell"], cap_sell_at_buy=scenario.tariff.cap_sell_at_buy), times, []
    )

    # The scenario's own rates count too, so that tolerances, the cap and members' answers are those of a whole run.
    price_scale = max(setup.price_scale, float(np.abs(rates).max()))
    price_cap = price_cap_of(setup.market, price_scale, rates)
    low, high = min(inputs.rate_span[0], rates.sell[0]), max(inputs.rate_span[1], rates.buy[0])
    asked = [one.curves(times, low, high, price_cap) for one in setup.member_data.respondents if one.needs_time]

    kvar_per_kw = setup.member_data.kvar_per_kw.copy()
    kvar_per_kw[profiles["q_kvar"].positions] = 0
    member_data = setup.member_data._replace(
        pv=profiles["pv_kw"],
        load=profiles["load_kw"],
        q_kvar=profiles["q_kvar"],
        kvar_per_kw=kvar_per_kw,
        import_limit_kw=profiles["import_limit_kw"],
        export_limit_kw=profiles["export_limit_kw"],
        readings=_unvarying(setup.member_data.readings),
        respondents=[],
    )
    site = setup.site and setup.site._replace(
        v_slack_pu=np.array([values["v_slack_pu"]]),
        background_kw=profiles["background_kw"],
        background_kvar=profiles["background_kvar"],
        background_pv_kw=profiles["background_pv_kw"],
    )
    timeline, plant_kw = Timeline(times, setup.timeline.hours), profiles["shared_pv_kw"].block(ONLY_ROW)[0]
    return setup._replace(
        timeline=timeline,
        member_data=member_data,
        steady_curves=[*setup.steady_curves, *(part for parts in asked for part in parts)],
        shared_pv=[replace(one, pv=pd.Series(kw, times)) for one, kw in zip(setup.shared_pv, plant_kw, strict=True)],
        reference_price=reference_price_of(scenario.members, member_data, rates, timeline),
        rates=rates,
        netting_starts=np.zeros(1, np.int64),
        meter_limits_kw=(np.array([values["meter_import_limit_kw"]]), np.array([values["meter_export_limit_kw"]])),
        site=site,
        market=setup.market.model_copy(update={"netting_period": None}),
        price_scale=price_scale,
        price_cap=price_cap,
    )


def with_readings(moment: Setup, inputs: Inputs, number: int, readings_kw: dict[str, float] | None) -> Setup | None:
    """None if neither the caller nor the scenario has any for this interval."""
    readings = _row(inputs.named["readings_kw"], number, moment.timeline.times, readings_kw)
    return (
        None if readings.times is None else moment._replace(member_data=moment.member_data._replace(readings=readings))
    )


def _row(named: Named, number: int, times: pd.DatetimeIndex, given: dict[str, float] | None) -> Profile:
    """The profile's own row, if it reaches this far, with the given values over it."""
    whole, given = named.profile, given or {}
    values, varies = whole.constant.copy(), np.zeros(len(named.names), bool)
    if number < len(whole.values):
        values[whole.positions], varies[whole.positions] = whole.values[number], True
    if given:
        places = named.names.get_indexer(list(given))
        values[places], varies[places] = list(given.values()), True
    row = _unvarying(whole)
    if varies.any():
        row.times, row.positions, row.values = times, np.flatnonzero(varies), values[varies][np.newaxis]
    return row


def _unvarying(profile: Profile) -> Profile:
    bare = copy(profile)
    bare.times, bare.positions, bare.values = None, profile.positions[:0], np.empty((0, 0))
    return bare
