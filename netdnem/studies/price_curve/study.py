"""The price against total generation, in one interval."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError
from netdnem.results.result import Tables
from netdnem.running.run import run
from netdnem.scenario.scenario import Scenario, Setup, setup_of
from netdnem.scenario.subset import repeated
from netdnem.studies.price_curve.thresholds import community_thresholds, corners_of, member_thresholds

POINTS = 201
HEADROOM = 1.25
_COLUMNS = ("community_price", "price_zone", "meter_kw", "curtailed_kw", "status", "binding_limits", "ac_violation")
_CONTROLS_ACT = (
    "The feeder's controls act along the curve: taps follow the growing generation from their base state, inverters "
    "are rated for the curve's end, and a capacitor's clock does not stay at this time. The thresholds ignore them."
)


class PriceCurve(Tables):
    """The price against total generation.

    Attributes
    ----------
    curve
        By ``generation_kw``: the community price, its zone and the meter; with a feeder, the range of bus prices.
    thresholds
        By name: the generation at which the price turns, and the price there. Where members face the tariff
        themselves, by member instead: its own two thresholds.
    """

    _kind = "price-curve"


def price_curve(
    scenario: Scenario, time: str | datetime | None = None, *, max_generation_kw: float | None = None
) -> PriceCurve:
    """Clear one interval again and again, with all PV scaled together from nothing upwards.

    Parameters
    ----------
    scenario
        Its mechanism sets the prices. Batteries start with what they hold at ``time`` in a run of it.
    time
        The start of the interval. By default, that with the most generation.
    max_generation_kw
        Where the curve ends. By default, a quarter beyond the last threshold or the interval's own generation.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"price_curve takes a Scenario, not {type(scenario).__name__}; load_scenario reads one.")
    if max_generation_kw is not None and not 0 < max_generation_kw < np.inf:
        raise InputError(f"`max_generation_kw` must be above 0, not {max_generation_kw}.")
    setup = setup_of(scenario)
    row = _row_of(setup, time)
    own_kw = float(np.maximum(_pv_kw(setup, row), 0).sum())
    generating = _scaler(scenario, row)
    if setup.mechanism.own_meters:
        thresholds = member_thresholds(setup_of(generating(np.ones(1))))
        turns_kw, last_kw = np.empty(0), thresholds["export_threshold_kw"].sum()
    else:
        corners = corners_of(setup, row)
        thresholds = community_thresholds(setup_of(generating(np.ones(len(corners)))), corners)
        turns_kw = thresholds["generation_kw"].dropna().to_numpy()
        last_kw = turns_kw.max(initial=0)
    end_kw = max_generation_kw or HEADROOM * max(last_kw, own_kw, 1)
    generation_kw = np.union1d(np.linspace(0, end_kw, POINTS), turns_kw[turns_kw < end_kw])
    result = run(generating(generation_kw), cross_check="none")
    curve = result.intervals.filter(_COLUMNS)
    if setup.site and setup.mechanism.sees_feeder:
        curve = curve.assign(min_bus_price=result.prices.min(axis=1), max_bus_price=result.prices.max(axis=1))
    summary: dict[str, Any] = {"time": setup.timeline.times[row].isoformat(), "mechanism": setup.mechanism.name}
    tables = {"curve": curve.set_axis(pd.Index(generation_kw, name="generation_kw")), "thresholds": thresholds}
    if setup.site and setup.site.has_acting_controls:
        summary["warnings"] = [_CONTROLS_ACT]
    return PriceCurve(tables, summary | {"generation_kw": own_kw})


def _row_of(setup: Setup, time: str | datetime | None) -> int:
    times = setup.timeline.times
    if time is None:
        return _sunniest(setup)
    try:
        moment = pd.Timestamp(time)
        return int(times.get_loc(moment.tz_localize(times.tz) if moment.tz is None else moment))
    except (KeyError, TypeError, ValueError):
        raise InputError(f"No interval starts at '{time}'. They run from {times[0]} to {times[-1]}.") from None


def _sunniest(setup: Setup) -> int:
    return int(np.argmax(setup.member_data.pv.total() + sum(plant.pv.to_numpy(float) for plant in setup.shared_pv)))


def _pv_kw(setup: Setup, row: int) -> Floats:
    """Members, then shared plants."""
    return np.append(setup.member_data.pv.block(slice(row, row + 1)), [plant.pv.iloc[row] for plant in setup.shared_pv])


def _scaler(scenario: Scenario, row: int) -> Callable[[Floats], Scenario]:
    """From levels of total generation to a scenario with an interval each. A dark one borrows the sunniest's mix."""
    setup = setup_of(scenario)
    members = len(setup.member_data.names)
    mix = np.maximum(_pv_kw(setup, row if (_pv_kw(setup, row) > 0).any() else _sunniest(setup)), 0)
    if not mix.any():
        raise InputError("The scenario has no generation to scale: give `pv`, or shared PV.")
    standby_kw = np.where(mix > 0, 0, np.minimum(_pv_kw(setup, row), 0))
    stored_kwh = np.array([battery.initial_kwh for battery in setup.batteries], dtype=float)
    if setup.batteries and row:
        stored_kwh = run(scenario, cross_check="none").stored_kwh.to_numpy()[row - 1]

    def generating(generation_kw: Floats) -> Scenario:
        pv_kw = np.outer(generation_kw, mix / mix.sum()) + standby_kw
        return repeated(scenario, row, pv_kw[:, :members], pv_kw[:, members:], stored_kwh)

    return generating
