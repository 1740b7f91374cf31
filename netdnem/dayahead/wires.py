"""The feeder under a day's schedules: its linear limits, and the AC check."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.balanced.feeder import Feeder
from feeders.errors import InputError, listing
from netdnem.dayahead.rows import Member
from netdnem.pricing.grid import Flows, Grid, Loads
from netdnem.pricing.grids import grid_of
from netdnem.scenario.feeder_source import load_feeder
from netdnem.scenario.members import Members
from netdnem.scenario.scenario import Scenario, setup_of
from netdnem.scenario.tariff import Tariff
from netdnem.scenario.timeline import Timeline
from netdnem.solver.problem import Limits


class FeederSettings(Protocol):
    """The arguments of ``DayAheadCase`` that concern the feeder."""

    @property
    def feeder(self) -> Any: ...
    @property
    def hold_limits(self) -> bool: ...


class Wires(NamedTuple):
    grid: Grid
    given: Loads  # a row for each interval of each scenario
    held: Limits | None  # in the same rows

    def flows(self, net_kw: Floats) -> Flows:
        """The AC check of scenarios × members × intervals. In each scenario the controls act, from their base state."""
        given, start = self.given, self.grid.site.controls.base_state()
        if len(start):
            loads, days = (
                given.plus(self.grid.by_bus(by_row(net_kw))),
                np.arange(len(given.p_kw)).reshape(len(net_kw), -1),
            )
            given = given._replace(state=np.vstack([self.grid.settle(loads.at(day), start).state for day in days]))
        return self.grid.flows(given, by_row(net_kw))


def by_row(values: Floats) -> Floats:
    """From scenarios × columns × intervals to a row for each interval of each scenario."""
    return np.ascontiguousarray(values.transpose(0, 2, 1)).reshape(len(values) * values.shape[2], values.shape[1])


def wires_of(
    case: FeederSettings, households: Sequence[Member], timeline: Timeline, load_kw: Floats, notes: list[str]
) -> Wires | None:
    if case.feeder is None:
        if case.hold_limits:
            raise InputError("`hold_limits` needs a feeder.")
        return None
    feeder = load_feeder(case.feeder)
    if not isinstance(feeder, Feeder):
        raise InputError("Day-ahead scheduling needs a balanced feeder, and this one is modelled by phase.")
    # A scenario without load or prices places the members on the feeder, with the checks that a run makes.
    table = pd.DataFrame({"member": [one.member for one in households], "bus": [one.bus for one in households]})
    members = Members(table, load=pd.DataFrame(0.0, timeline.times, table["member"]), elasticity=0.0)
    settings = {key: getattr(case, key) for key in ("v_min_pu", "v_max_pu", "v_slack_pu", "background")}
    setup = setup_of(Scenario(members, Tariff(1.0, 0.0), feeder, interval_minutes=60 * timeline.hours, **settings))
    assert setup.site is not None
    notes += setup.notes
    grid = grid_of(setup.site)
    q_kvar = by_row(load_kw) * np.tan(np.arccos([one.power_factor for one in households]))
    given = grid.given_loads(q_kvar, slice(0, 1)).for_each(len(q_kvar))
    ends = timeline.times + pd.Timedelta(hours=timeline.hours)  # when a capacitor reads its clock
    given = given._replace(hour=np.tile(ends.hour + ends.minute / 60, len(load_kw)))
    if not case.hold_limits:
        return Wires(grid, given, None)
    if setup.site.has_acting_controls:
        notes.append(
            "The linear limits that are held are those of the base taps, without the inverters' response. "
            "The feeder's controls act only in the AC check."
        )
    limits, overloaded = grid.limits(given)
    if overloaded.any():
        times = timeline.times[overloaded.reshape(len(load_kw), -1).any(axis=0)]
        raise InputError(f"The limits cannot be held: reactive power alone overloads a branch at {listing(times, 3)}.")
    return Wires(grid, given, limits)
