"""Linear models of a heated house and of a battery, exact for any length of interval."""

import numpy as np
from scipy.linalg import expm

from feeders.arrays import Floats
from netdnem.dayahead.rows import Battery, HeatPump


def heat_capacity_kwh_per_k(pump: HeatPump) -> Floats:
    return np.array([pump.room_kwh_per_k, pump.floor_kwh_per_k, pump.tank_kwh_per_k])


def thermal_step(pump: HeatPump, hours: float) -> Floats:
    """The 3 × 5 matrix from (room, floor, tank, electric kW, outside) to the three temperatures an interval later.

    The pump heats the tank, the tank the floor and the floor the room, which loses heat to the outside.
    """
    loss, floor, tank = pump.loss_kw_per_k, pump.floor_kw_per_k, pump.tank_kw_per_k
    heat_kw = np.array(
        [
            [-loss - floor, floor, 0, 0, loss],
            [floor, -floor - tank, tank, 0, 0],
            [0, tank, -tank, pump.cop, 0],
        ]
    )
    rates = np.vstack([heat_kw / heat_capacity_kwh_per_k(pump)[:, np.newaxis], np.zeros((2, 5))])
    return expm(rates * hours)[:3]


def initial_temperatures_c(pump: HeatPump, coldest_c: float) -> Floats:
    """Those that are not given are of a house held steady in the coldest forecast, so that none catches it cold."""
    room = pump.min_c if pump.initial_room_c is None else pump.initial_room_c
    heat_kw = pump.loss_kw_per_k * max(room - coldest_c, 0)
    floor = room + heat_kw / pump.floor_kw_per_k if pump.initial_floor_c is None else pump.initial_floor_c
    steady_tank = min(floor + heat_kw / pump.tank_kw_per_k, pump.tank_max_c)
    return np.array([room, floor, steady_tank if pump.initial_tank_c is None else pump.initial_tank_c])


def fullest_kwh(battery: Battery, stored_kwh: float, hours: float) -> float:
    """What the battery holds after charging as fast as it can.

    Power is constant up to the knee, and then falls in proportion to the room that is left.
    """
    rate_kw, knee_kwh = battery.charge_kw * battery.charge_efficiency, battery.taper_from * battery.capacity_kwh
    tapering_hours = hours - max(knee_kwh - stored_kwh, 0) / rate_kw
    if tapering_hours <= 0 or battery.taper_from == 1:
        return min(stored_kwh + rate_kw * hours, battery.capacity_kwh)
    decay = np.exp(-tapering_hours * rate_kw / (battery.capacity_kwh - knee_kwh))
    return battery.capacity_kwh - (battery.capacity_kwh - max(stored_kwh, knee_kwh)) * decay


def taper_lines(battery: Battery, hours: float) -> Floats:
    """Slope and intercept of two lines that cap the energy after charging, given the energy before.

    `fullest_kwh` is concave. It is straight while the interval ends below the knee, where the power rating caps it,
    and straight again once the interval starts above. The chord between the two never promises too much.
    """
    knee_kwh = battery.taper_from * battery.capacity_kwh
    before = np.array([max(knee_kwh - battery.charge_kw * battery.charge_efficiency * hours, 0), knee_kwh])
    before = np.append(before, battery.capacity_kwh)
    after = np.array([fullest_kwh(battery, stored_kwh, hours) for stored_kwh in before])
    slope = np.divide(np.diff(after), np.diff(before), out=np.zeros(2), where=np.diff(before) > 0)
    return np.array([slope, after[1] - slope * knee_kwh])
