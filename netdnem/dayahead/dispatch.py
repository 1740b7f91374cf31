"""What every device does in every scenario, and how to get that from a program."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.dayahead.case import Day
from netdnem.dayahead.devices import owned_by
from netdnem.dayahead.model import Model, Scope, is_lossy
from netdnem.dayahead.search import WHOLE, search


class Dispatch(NamedTuple):
    """Scenarios × devices × intervals. Temperatures and stored energy are at the interval's end."""

    curtailed_kw: Floats  # by member
    ev_kw: Floats
    started: Floats  # 1 in the interval in which an appliance starts
    heat_pump_kw: Floats
    room_c: Floats
    floor_c: Floats
    tank_c: Floats
    charge_kw: Floats
    discharge_kw: Floats
    stored_kwh: Floats


def empty_dispatch(day: Day) -> Dispatch:
    cars, appliances, pumps, batteries = (len(kind.owner) for kind in day.devices)
    sizes = len(day.members), cars, appliances, *[pumps] * 4, *[batteries] * 3
    return Dispatch(*(np.zeros((len(day.scenarios), size, len(day.timeline.times))) for size in sizes))


def device_kw(day: Day, dispatch: Dispatch) -> dict[str, tuple[Ints, Floats]]:
    """For each kind of device, the owners and the consumption."""
    cars, appliances, pumps, batteries = day.devices
    appliance_kw = np.zeros_like(dispatch.started)
    for scenario, appliance, start in np.argwhere(dispatch.started > 0.5):
        appliance_kw[scenario, appliance, start:] = appliances.cycle_kw[appliance, : appliance_kw.shape[2] - start]
    return {
        "ev_kw": (cars.owner, dispatch.ev_kw),
        "appliance_kw": (appliances.owner, appliance_kw),
        "heat_pump_kw": (pumps.owner, dispatch.heat_pump_kw),
        "battery_kw": (batteries.owner, dispatch.charge_kw - dispatch.discharge_kw),
    }


def by_member(day: Day, owner: Ints, kw: Floats) -> Floats:
    total_kw = np.zeros_like(day.load_kw)
    np.add.at(total_kw.swapaxes(0, 1), owner, kw.swapaxes(0, 1))
    return total_kw


def net_kw_of(day: Day, dispatch: Dispatch) -> Floats:
    """Scenarios × members × intervals."""
    given_kw = day.load_kw - day.pv_kw + dispatch.curtailed_kw
    return sum((by_member(day, *kind) for kind in device_kw(day, dispatch).values()), given_kw)


class Solved(NamedTuple):
    model: Model
    x: Floats | None  # None if time ran out first
    bound: float

    @property
    def cost(self) -> float:
        return np.inf if self.x is None else float(self.model.program.cost @ self.x)

    def write_into(self, dispatch: Dispatch) -> None:
        assert self.x is not None
        for name, (positions, columns) in self.model.blocks.items():
            getattr(dispatch, name)[np.ix_(self.model.scope.scenarios, positions)] = self.x[columns]


def solve(day: Day, scope: Scope, gap: float, deadline: float, *, must_find: bool = False) -> Solved:
    """Burning energy in a battery seldom pays, so the binaries that forbid it are added only where it happens."""
    one_way, bound = np.zeros((len(scope.scenarios), len(day.timeline.times)), dtype=bool), -np.inf
    one_way |= np.minimum(scope.prices.export_rate, np.inf if scope.prices.down is None else scope.prices.down) < 0
    lossy = is_lossy(owned_by(day.devices.batteries, scope.members)[1])
    while True:
        model = Model(day, scope, one_way)
        found = search(model.program, gap, deadline, must_find=must_find)
        bound = max(bound, found.bound)
        if found.x is None or not lossy.any():
            return Solved(model, found.x, bound)
        both_kw = np.minimum(*(found.x[model.blocks[name].columns[:, lossy]] for name in ("charge_kw", "discharge_kw")))
        if not (burning := (both_kw > WHOLE).any(axis=1) & ~one_way).any():
            return Solved(model, found.x, bound)
        one_way |= burning
