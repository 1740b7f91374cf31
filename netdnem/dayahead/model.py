"""The two-stage stochastic program of some members behind one meter (Gržanić et al., equations 1 to 12).

The position is the first stage. Every device is the second, and so has a schedule in each scenario.
Arrays of columns are scenarios × devices × intervals.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats, Ints
from netdnem.dayahead.case import Day
from netdnem.dayahead.devices import Appliances, Batteries, Cars, HeatPumps, owned_by
from netdnem.dayahead.prices import Prices
from netdnem.dayahead.program import Program

NEW = np.newaxis


class Scope(NamedTuple):
    """What one program schedules."""

    members: Ints
    scenarios: Ints
    prices: Prices
    is_flexible: bool
    holds_limits: bool = False


class Block(NamedTuple):
    """The columns of one quantity, and which of the day's devices or members they belong to."""

    positions: Ints
    columns: Ints


class Model:
    """``one_way`` marks the scenarios × intervals in which a binary keeps batteries from charging while discharging."""

    def __init__(self, day: Day, scope: Scope, one_way: Bools) -> None:
        self.day, self.scope, self.program = day, scope, Program()
        self.hours, self.count = day.timeline.hours, len(day.timeline.times)
        self.blocks: dict[str, Block] = {}
        self._add_meter(self._add_network())
        self._add_curtailment()
        cars, appliances, pumps, batteries = day.devices
        self._add_cars(*owned_by(cars, scope.members))
        self._add_appliances(*owned_by(appliances, scope.members))
        self._add_heat_pumps(*owned_by(pumps, scope.members))
        self._add_batteries(*owned_by(batteries, scope.members), one_way)

    def _shape(self, things: int) -> tuple[int, int, int]:
        return len(self.scope.scenarios), things, self.count

    def _balance_of(self, owner: Ints) -> Ints:
        """The rows to which a member's consumption adds."""
        return self.balance[:, self.node_of_member[owner]]

    def _power(
        self, name: str, positions: Ints, owner: Ints, lower: Floats | float, upper: Floats, sign: int = 1
    ) -> Ints:
        columns = self.program.columns(self._shape(len(owner)), lower, upper)
        self.program.add(self._balance_of(owner), columns, sign)
        self.blocks[name] = Block(positions, columns)
        return columns

    def _add_network(self) -> Ints:
        """Power balances at each node of the feeder, or at the meter alone. Returns the meter's columns."""
        day, (members, scenarios, *_), program = self.day, self.scope, self.program
        wires = day.wires if self.scope.holds_limits else None
        parent = np.array([-1]) if wires is None else wires.grid.network.parent
        self.node_of_member = np.zeros(len(day.members), np.int64) if wires is None else wires.grid.node_of_owner
        shape, given = self._shape(len(parent)), np.ix_(scenarios, members)
        surplus_kw = np.zeros(shape)
        own_kw = day.pv_kw[given] - day.load_kw[given]
        np.add.at(surplus_kw.swapaxes(0, 1), self.node_of_member[members], own_kw.swapaxes(0, 1))
        self.balance = program.rows(shape, surplus_kw, surplus_kw)
        flow = program.columns(shape, -np.inf)
        program.add(self.balance, flow, -1)
        program.add(self.balance[:, parent[1:]], flow[:, 1:])
        if wires is not None and wires.held is not None:
            unit = wires.grid.network.reach()[: len(parent)].max() or 1.0  # scales the fall in voltage to kW
            drop, falls = program.columns(shape, 0, 0), program.rows(self._shape(len(parent) - 1), 0, 0)
            program.add(falls, drop[:, 1:], -1)
            program.add(falls, drop[:, parent[1:]])
            program.add(falls, flow[:, 1:], wires.grid.network.resistance[1:, NEW] / unit)
            self.limited = np.concatenate([drop, flow], axis=1)  # in the order of the grid's rows
            for bounds, held in zip((program.lower, program.upper), wires.held, strict=True):
                by_node = held.reshape(len(day.scenarios), self.count, -1).transpose(0, 2, 1)[scenarios]
                bounds[drop[:, 1:]], bounds[flow[:, 1:]] = (
                    by_node[:, 1 : len(parent)] / unit,
                    by_node[:, 1 - len(parent) :],
                )
        return flow[:, 0]

    def _add_meter(self, meter: Ints) -> None:
        """No binary keeps buying from selling: the rates make it a loss to do both."""
        prices, probability = self.scope.prices, self.day.probability[self.scope.scenarios]
        weight = self.hours * probability[:, NEW] / probability.sum()
        if prices.up is None or prices.down is None:
            self._trade(self._equal_to(meter), weight * prices.import_rate, weight * prices.export_rate)
            return
        self._trade(self._equal_to(meter), weight * prices.network_charge, np.zeros(meter.shape))
        traded = self._equal_to(meter)
        self._trade(traded, self.hours * prices.buy, self.hours * prices.sell)  # one position for all scenarios
        self._trade(traded, weight * prices.up, weight * prices.down)

    def _equal_to(self, meter: Ints) -> Ints:
        rows = self.program.rows(meter.shape, 0, 0)
        self.program.add(rows, meter, -1)
        return rows

    def _trade(self, rows: Ints, buy: Floats, sell: Floats) -> None:
        self.program.add(rows, self.program.columns(buy.shape, cost=buy))
        self.program.add(rows, self.program.columns(sell.shape, cost=-sell), -1)

    def _add_curtailment(self) -> None:
        members = self.scope.members[self.day.curtailable[self.scope.members]]
        self._power("curtailed_kw", members, members, 0.0, self.day.pv_kw[np.ix_(self.scope.scenarios, members)])

    def _add_cars(self, positions: Ints, cars: Cars) -> None:
        if not len(positions):
            return
        if not self.scope.is_flexible:
            self._power("ev_kw", positions, cars.owner, cars.usual_kw, cars.usual_kw)
            return
        kw = self._power("ev_kw", positions, cars.owner, 0.0, cars.most_kw)
        self.program.add(self.program.rows(kw.shape[:2], cars.least_kwh, cars.most_kwh)[..., NEW], kw, self.hours)

    def _add_appliances(self, positions: Ints, appliances: Appliances) -> None:
        """A binary for each start. Its relaxation is the convex hull of the appliance's schedules."""
        if not len(positions):
            return
        usual = appliances.usual_start[:, NEW] == np.arange(self.count)
        lower, upper = (0.0, appliances.may_start) if self.scope.is_flexible else (usual, usual)
        starts = self.program.columns(self._shape(len(positions)), lower, upper)
        if self.scope.is_flexible:
            self.program.choose_one(starts)
        balance = self._balance_of(appliances.owner)
        for lag in np.flatnonzero(appliances.cycle_kw.any(axis=0)):
            self.program.add(balance[..., lag:], starts[..., : self.count - lag], appliances.cycle_kw[:, lag, NEW])
        self.blocks["started"] = Block(positions, starts)

    def _state(self, initial: Floats, lower: Floats | float, upper: Floats | float) -> tuple[Ints, Ints]:
        """A quantity at the start and at the end of each interval."""
        scenarios, things, _ = shape = self._shape(len(initial))
        first = self.program.columns((scenarios, things, 1), initial[:, NEW], initial[:, NEW])
        after = self.program.columns(shape, lower, upper)
        return np.concatenate([first, after[..., :-1]], axis=2), after

    def _add_heat_pumps(self, positions: Ints, pumps: HeatPumps) -> None:
        if not len(positions):
            return
        program, kw = self.program, self._power("heat_pump_kw", positions, pumps.owner, 0.0, pumps.max_kw[:, NEW])
        states = {
            "room_c": self._state(pumps.initial_c[:, 0], pumps.min_c, pumps.max_c[:, NEW]),
            "floor_c": self._state(pumps.initial_c[:, 1], -np.inf, np.inf),
            "tank_c": self._state(pumps.initial_c[:, 2], -np.inf, pumps.tank_max_c[:, NEW]),
        }
        # The house ends the day with the heat that it began with, or tomorrow would pay for today.
        self.final_heat = program.columns(kw.shape[:2], (pumps.kwh_per_k * pumps.initial_c).sum(axis=1))
        heat = program.rows(kw.shape[:2], 0, 0)
        program.add(heat, self.final_heat, -1)
        causes = [*(before for before, _ in states.values()), kw]
        for place, (name, (_, after)) in enumerate(states.items()):
            from_outside = pumps.step[:, place, -1, NEW] * self.day.outside_c[self.scope.scenarios, NEW]
            rows = program.rows(kw.shape, from_outside, from_outside)
            program.add(rows, after)
            for cause, columns in enumerate(causes):
                program.add(rows, columns, -pumps.step[:, place, cause, NEW])
            program.add(heat, after[..., -1], pumps.kwh_per_k[:, place])
            self.blocks[name] = Block(positions, after)

    def _add_batteries(self, positions: Ints, batteries: Batteries, one_way: Bools) -> None:
        if not len(positions):
            return
        program, gain = self.program, self.hours * batteries.charge_efficiency[:, NEW]
        charge = self._power("charge_kw", positions, batteries.owner, 0.0, batteries.charge_kw[:, NEW])
        discharge = self._power("discharge_kw", positions, batteries.owner, 0.0, batteries.discharge_kw[:, NEW], -1)
        before, after = self._state(batteries.initial_kwh, 0.0, batteries.capacity_kwh[:, NEW])
        program.lower[after[..., -1]] = batteries.final_kwh
        self.blocks["stored_kwh"] = Block(positions, after)
        rows = program.rows(charge.shape, 0, 0)
        drain = self.hours / batteries.discharge_efficiency[:, NEW]
        program.add(rows, after, -1)
        program.add(rows, before)
        program.add(rows, charge, gain)
        program.add(rows, discharge, -drain)
        for slope, intercept in batteries.taper.transpose(2, 1, 0)[..., NEW]:
            rows = program.rows(charge.shape, upper=intercept)
            program.add(rows, before, 1 - slope)
            program.add(rows, charge, gain)
        powers = np.stack([charge, discharge], axis=-1)[one_way[:, NEW] & is_lossy(batteries)[:, NEW]]
        if len(powers):
            direction, rows = program.columns(powers.shape, upper=1), program.rows(powers.shape, upper=0)
            program.choose_one(direction, evidence=powers)
            program.add(rows, powers)
            program.add(rows, direction, -program.upper[powers])


def is_lossy(batteries: Batteries) -> Bools:
    """Only these could burn energy by charging and discharging at once."""
    return batteries.charge_efficiency * batteries.discharge_efficiency < 1
