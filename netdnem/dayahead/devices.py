"""Devices as arrays over the day's intervals, with a row a device. Requests that cannot be met are found here."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from feeders.arrays import Bools, Floats, Ints
from netdnem.dayahead import physics, rows
from netdnem.scenario.timeline import Timeline

DAY_MINUTES = 1440
SLACK = 1e-9


class Cars(NamedTuple):
    owner: Ints
    most_kw: Floats  # by interval; less where the car is at home for a part of it
    least_kwh: Floats
    most_kwh: Floats
    usual_kw: Floats  # by interval: at full power from arrival


class Appliances(NamedTuple):
    owner: Ints
    cycle_kw: Floats  # by interval since the start
    may_start: Bools  # by interval
    usual_start: Ints


class HeatPumps(NamedTuple):
    owner: Ints
    max_kw: Floats
    step: Floats  # see `physics.thermal_step`
    kwh_per_k: Floats  # room, floor and tank, like the next
    initial_c: Floats
    min_c: Floats  # by interval, at its end
    max_c: Floats
    tank_max_c: Floats


class Batteries(NamedTuple):
    owner: Ints
    capacity_kwh: Floats
    charge_kw: Floats
    discharge_kw: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    initial_kwh: Floats
    final_kwh: Floats
    taper: Floats  # see `physics.taper_lines`


class Devices(NamedTuple):
    cars: Cars
    appliances: Appliances
    heat_pumps: HeatPumps
    batteries: Batteries


Kind = TypeVar("Kind", Cars, Appliances, HeatPumps, Batteries)


def owned_by(devices: Kind, members: Ints) -> tuple[Ints, Kind]:
    """The positions of some members' devices, and those devices."""
    chosen = np.flatnonzero(np.isin(devices.owner, members))
    return chosen, type(devices)._make(values[chosen] for values in devices)


class Window(NamedTuple):
    """A stretch of the local clock, which may cross midnight. One that closes when it opens is the whole day."""

    opens: float
    closes: float

    def __str__(self) -> str:
        return f"{_clock(self.opens)} and {_clock(self.closes)}"

    @property
    def minutes(self) -> float:
        return (self.closes - self.opens) % DAY_MINUTES or DAY_MINUTES

    def minutes_since_opening(self, times: pd.DatetimeIndex) -> Floats:
        return np.asarray(60 * times.hour + times.minute + times.second / 60 - self.opens) % DAY_MINUTES

    def share_of(self, times: pd.DatetimeIndex, hours: float) -> Floats:
        """How much of each interval lies within."""
        start, length = self.minutes_since_opening(times), 60 * hours
        next_day = np.clip(start + length - DAY_MINUTES, 0, self.minutes)
        return (np.clip(self.minutes - start, 0, length) + next_day) / length


def _clock(minute: float) -> str:
    return f"{minute // 60:02.0f}:{minute % 60:02.0f}"


def _stacked(kind: type[Kind], devices: Sequence[tuple[Any, ...]]) -> Kind:
    if not devices:
        return kind._make(np.empty(0, np.int64) for _ in kind._fields)
    return kind._make(np.array(values) for values in zip(*devices, strict=True))


def cars_of(cars: Sequence[rows.Car], members: pd.Index, timeline: Timeline, faults: list[str]) -> Cars:
    devices = []
    for car in cars:
        home = Window(car.arrives, car.leaves)
        most_kw = car.charge_kw * home.share_of(*timeline)
        if (possible_kwh := most_kw.sum() * timeline.hours) < car.energy_kwh - SLACK:
            faults.append(
                f"Member {car.member}, {car.name}: it needs {car.energy_kwh:g} kWh, but at {car.charge_kw:g} kW "
                f"it can take only {possible_kwh:.4g} kWh between {home}."
            )
        # The interval in which the car arrives comes first, though it starts before that.
        order = np.argsort((home.minutes_since_opening(timeline.times) + 60 * timeline.hours - SLACK) % DAY_MINUTES)
        usual_kw = np.empty_like(most_kw)
        usual_kw[order] = np.diff(np.minimum(most_kw[order].cumsum(), car.energy_kwh / timeline.hours), prepend=0)
        devices.append((members.get_loc(car.member), most_kw, car.energy_kwh, car.max_kwh or car.energy_kwh, usual_kw))
    return _stacked(Cars, devices)


def appliances_of(
    appliances: Sequence[rows.Appliance], members: pd.Index, timeline: Timeline, faults: list[str], notes: list[str]
) -> Appliances:
    devices, count = [], len(timeline.times)
    for appliance in appliances:
        title, window = f"Member {appliance.member}, {appliance.name}", Window(appliance.earliest, appliance.finish_by)
        running = np.clip(appliance.hours / timeline.hours - np.arange(count + 1), 0, 1)
        running[running < SLACK] = 0
        may_start = _possible_starts(window, running[running > 0], timeline)
        if not may_start.any():
            faults.append(
                f"{title}: its cycle of {appliance.hours:g} h does not fit between {window}. "
                "A cycle starts with an interval, and ends within the day."
            )
            continue
        usual = _usual_start(appliance, may_start, timeline, title, faults, notes)
        devices.append((members.get_loc(appliance.member), appliance.kw * running[:count], may_start, usual))
    return _stacked(Appliances, devices)


def _possible_starts(window: Window, running: Floats, timeline: Timeline) -> Bools:
    since_opening = window.minutes_since_opening(timeline.times)
    may_start = np.zeros(len(since_opening), dtype=bool)
    if len(running) <= len(may_start):
        ends = np.lib.stride_tricks.sliding_window_view(since_opening, len(running)) + running * 60 * timeline.hours
        may_start[: len(ends)] = (ends <= window.minutes + SLACK).all(axis=1) | (window.minutes == DAY_MINUTES)
    return may_start


def _usual_start(
    appliance: rows.Appliance, may_start: Bools, timeline: Timeline, title: str, faults: list[str], notes: list[str]
) -> int:
    wanted = appliance.earliest if appliance.usual_start is None else appliance.usual_start
    late = Window(wanted, wanted).minutes_since_opening(timeline.times)
    if appliance.usual_start is None:
        return int(np.where(may_start, late, np.inf).argmin())
    off = np.where(may_start, np.minimum(late, DAY_MINUTES - late), np.inf)
    start = int(off.argmin())
    if off[start] >= 60 * timeline.hours:
        faults.append(f"{title}: from its `usual_start` at {_clock(wanted)}, the cycle leaves its window or the day.")
    elif off[start] > SLACK:
        notes.append(f"{title}: its usual start moves to {timeline.times[start]:%H:%M}, where an interval starts.")
    return start


def heat_pumps_of(pumps: Sequence[rows.HeatPump], members: pd.Index, timeline: Timeline, coldest_c: float) -> HeatPumps:
    devices = []
    for pump in pumps:
        min_c = np.full(len(timeline.times), pump.min_c)
        if pump.setback_from is not None and pump.setback_until is not None:
            setback, ends = Window(pump.setback_from, pump.setback_until), interval_ends(timeline)
            # The room is warm until the setback starts, and again by the time that it ends.
            within = np.minimum(setback.share_of(*timeline), setback.share_of(ends, timeline.hours)) > 1 - SLACK
            min_c[within] = pump.setback_c
        step, kwh_per_k = physics.thermal_step(pump, timeline.hours), physics.heat_capacity_kwh_per_k(pump)
        initial_c = physics.initial_temperatures_c(pump, coldest_c)
        owner = members.get_loc(pump.member)
        devices.append((owner, pump.max_kw, step, kwh_per_k, initial_c, min_c, pump.max_c, pump.tank_max_c))
    return _stacked(HeatPumps, devices)


def interval_ends(timeline: Timeline) -> pd.DatetimeIndex:
    return timeline.times + pd.Timedelta(seconds=round(3600 * timeline.hours))


def batteries_of(
    batteries: Sequence[rows.Battery], members: pd.Index, timeline: Timeline, faults: list[str]
) -> Batteries:
    devices = []
    for battery in batteries:
        final_kwh = battery.initial_kwh if battery.final_kwh is None else battery.final_kwh
        slope, intercept = taper = physics.taper_lines(battery, timeline.hours)
        reach_kwh, gain_kwh = battery.initial_kwh, battery.charge_kw * battery.charge_efficiency * timeline.hours
        for _ in timeline.times:
            reach_kwh = min(reach_kwh + gain_kwh, *(slope * reach_kwh + intercept))
        if reach_kwh < final_kwh - SLACK:
            faults.append(
                f"Member {battery.member}, battery: `final_kwh` is {final_kwh:g}, "
                f"but it can reach only {reach_kwh:.9g} kWh by the end of the day."
            )
        ratings = (getattr(battery, key) for key in Batteries._fields[1:-2])
        devices.append((members.get_loc(battery.member), *ratings, final_kwh, taper))
    return _stacked(Batteries, devices)
