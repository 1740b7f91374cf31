"""Confirms a result from the case's own tables, minute by minute. It shares no code with the model."""

import numpy as np
import pandas as pd
from pytest import approx

TOLERANCE = 1e-5
HOUSE = {"room_kwh_per_k": 1.5, "floor_kwh_per_k": 5.0, "tank_kwh_per_k": 0.35, "cop": 3.0}
HOUSE |= {"loss_kw_per_k": 0.12, "floor_kw_per_k": 0.8, "tank_kw_per_k": 0.5, "max_c": 25.0, "tank_max_c": 55.0}


def pick(table, plan, scenario):
    return table.xs((plan, scenario), level=["plan", "scenario"])


def minute(text):
    hour, rest = str(text).split(":")
    return 60 * int(hour) + int(rest)


def within(minutes, opens, closes):
    opens, closes = minute(opens), minute(closes)
    return (minutes >= opens) & (minutes < closes) if opens < closes else (minutes >= opens) | (minutes < closes)


def records(table):
    return [] if table is None else table.to_dict("records")


def simulate_house(pump, kw, outside_c, hours):
    """Runge-Kutta in steps of two minutes or less. Returns intervals × (room, floor, tank)."""
    house = HOUSE | pump

    def slope(state, kw, outside):
        room, floor, tank = state
        lost = house["loss_kw_per_k"] * (room - outside)
        to_room, to_floor = house["floor_kw_per_k"] * (floor - room), house["tank_kw_per_k"] * (tank - floor)
        heat = np.array([to_room - lost, to_floor - to_room, house["cop"] * kw - to_floor])
        return heat / [house["room_kwh_per_k"], house["floor_kwh_per_k"], house["tank_kwh_per_k"]]

    state, states = np.array([house[f"initial_{part}_c"] for part in ("room", "floor", "tank")], float), []
    steps = int(np.ceil(hours * 30))
    step = hours / steps
    for drive in zip(kw, outside_c, strict=True):
        for _ in range(steps):
            a = slope(state, *drive)
            b = slope(state + step / 2 * a, *drive)
            c = slope(state + step / 2 * b, *drive)
            state = state + step / 6 * (a + 2 * b + 2 * c + slope(state + step * c, *drive))
        states.append(state)
    return np.array(states)


def charge_flat_out(battery, stored_kwh, hours, steps=2000):
    room_at_knee = battery["capacity_kwh"] * (1 - battery["taper_from"])
    for _ in range(steps):
        taper = np.minimum((battery["capacity_kwh"] - stored_kwh) / room_at_knee, 1)
        stored_kwh = stored_kwh + battery["charge_kw"] * battery["charge_efficiency"] * taper * hours / steps
    return stored_kwh


def check(case, result):
    for plan in result.costs.index:
        expected = 0
        for scenario, probability in case.probabilities.items():
            expected += probability * Checker(case, result, plan, scenario).run()
        assert result.costs.loc[plan, "cost"] == approx(expected, abs=1e-8)


class Checker:
    def __init__(self, case, result, plan, scenario):
        self.case, self.result, self.plan, self.scenario = case, result, plan, scenario
        self.times = case.prices.index
        self.length = int((self.times[1] - self.times[0]).total_seconds() / 60)
        self.hours = self.length / 60
        every = pd.date_range(self.times[0], periods=len(self.times) * self.length, freq="min")
        self.clock = np.asarray(60 * every.hour + every.minute)

    def series(self, table, member):
        return pick(self.result.tables[table], self.plan, self.scenario)[member].to_numpy()

    def by_interval(self, by_minute):
        return by_minute.reshape(-1, self.length).mean(axis=1)

    def run(self):
        case = self.case
        net = case.load[self.scenario].sub(case.pv[self.scenario], fill_value=0)
        for member in case.members.query("curtailable")["member"]:
            curtailed = self.series("curtailed_kw", member)
            assert (curtailed >= -TOLERANCE).all() and (curtailed <= case.pv[self.scenario][member] + TOLERANCE).all()
            net[member] += curtailed
        kinds = (case.evs, self.car), (case.appliances, self.appliance), (case.heat_pumps, self.heat_pump)
        for table, confirm in (*kinds, (case.batteries, self.battery)):
            for device in records(table):
                net[device["member"]] += confirm(device)
        reported = pick(self.result.net_kw, self.plan, self.scenario)
        assert reported.to_numpy() == approx(net[reported.columns].to_numpy(), abs=1e-9)
        cost = self.cost(reported)
        assert self.result.scenario_costs.loc[(self.plan, self.scenario), "cost"] == approx(cost, abs=1e-8)
        return cost

    def car(self, car):
        kw, home = self.series("ev_kw", car["member"]), within(self.clock, car["arrives"], car["leaves"])
        assert (kw >= -TOLERANCE).all() and (kw <= car["charge_kw"] * self.by_interval(home) + TOLERANCE).all()
        assert car["energy_kwh"] - TOLERANCE <= kw.sum() * self.hours <= car["max_kwh"] + TOLERANCE
        if self.plan.endswith("inflexible"):
            minutes_in = (self.clock - minute(car["arrives"])) % 1440
            charging = np.clip(60 * car["energy_kwh"] / car["charge_kw"] - minutes_in, 0, 1)
            assert kw == approx(car["charge_kw"] * self.by_interval(charging), abs=TOLERANCE)
        return kw

    def appliance(self, appliance):
        start = self.result.starts["start"].to_dict()[self.plan, self.scenario, appliance["member"], appliance["name"]]
        first, minutes = self.times.get_loc(start) * self.length, round(60 * appliance["hours"])
        running = np.zeros(len(self.clock), dtype=bool)
        running[first : first + minutes] = True
        assert running.sum() == minutes
        assert within(self.clock[running], appliance["earliest"], appliance["finish_by"]).all()
        return appliance["kw"] * self.by_interval(running)

    def heat_pump(self, pump):
        house, kw = HOUSE | pump, self.series("heat_pump_kw", pump["member"])
        assert (kw >= -TOLERANCE).all() and (kw <= pump["max_kw"] + TOLERANCE).all()
        states = simulate_house(pump, kw, self.case.outside_c[self.scenario], self.hours)
        parts = ("room", "floor", "tank")
        reported = np.column_stack([self.series(f"{part}_c", pump["member"]) for part in parts])
        assert reported == approx(states, abs=1e-4)
        last = self.clock[self.length - 1 :: self.length]
        away = [within(at, pump["setback_from"], pump["setback_until"]) for at in (last, (last + 1) % 1440)]
        assert (reported[:, 0] >= np.where(away[0] & away[1], pump["setback_c"], pump["min_c"]) - TOLERANCE).all()
        assert (reported[:, 0] <= house["max_c"] + TOLERANCE).all()
        assert (reported[:, 2] <= house["tank_max_c"] + TOLERANCE).all()
        change = reported[-1] - [house[f"initial_{part}_c"] for part in parts]
        assert change @ [house[f"{part}_kwh_per_k"] for part in parts] >= -TOLERANCE
        return kw

    def battery(self, battery):
        """One net power explains the stored energy only if the battery never charges and discharges at once."""
        kw = self.series("battery_kw", battery["member"])
        assert (kw <= battery["charge_kw"] + TOLERANCE).all() and (-kw <= battery["discharge_kw"] + TOLERANCE).all()
        gain = self.hours * kw * np.where(kw > 0, battery["charge_efficiency"], 1 / battery["discharge_efficiency"])
        stored = battery["initial_kwh"] + gain.cumsum()
        assert self.series("stored_kwh", battery["member"]) == approx(stored, abs=TOLERANCE)
        assert (stored >= -TOLERANCE).all() and stored[-1] >= battery["initial_kwh"] - TOLERANCE
        assert (stored <= charge_flat_out(battery, stored - gain, self.hours, 200) + TOLERANCE).all()
        assert (stored <= battery["capacity_kwh"] + TOLERANCE).all()
        return kw

    def cost(self, net):
        case, prices, cost = self.case, self.case.prices, 0
        meters = [net[member] for member in net] if self.plan.startswith("alone") else [net.sum(axis=1)]
        for meter in meters:
            bought, sold = meter.clip(lower=0), -meter.clip(upper=0)
            cost += case.network_charge * bought
            if self.plan.startswith("alone") or "up" not in prices:
                cost += (prices.buy + case.balancing_fee_import) * bought
                cost -= (prices.sell - case.balancing_fee_export) * sold
            else:
                position = self.result.position_kw[self.plan]
                cost += prices.buy * position.clip(lower=0) + prices.sell * position.clip(upper=0)
                cost += prices.up * (meter - position).clip(lower=0) + prices.down * (meter - position).clip(upper=0)
        return self.hours * cost.sum()
