"""Plans as tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import listing
from netdnem.dayahead.case import Day
from netdnem.dayahead.dispatch import by_member, device_kw
from netdnem.dayahead.plans import Plan, holds_limits
from netdnem.pricing.grid import VIOLATION_PERCENT, VIOLATION_PU

PARTS = ("energy_cost", "imbalance_cost", "balancing_fee", "network_charge")


def over_time(day: Day, values: Floats, columns: pd.Index) -> pd.DataFrame:
    """From scenarios × columns × intervals."""
    index = pd.MultiIndex.from_product([day.timeline.times, day.scenarios])
    return pd.DataFrame(values.transpose(2, 0, 1).reshape(len(index), -1), index, columns)


def stacked(day: Day, values: Mapping[str, Floats], columns: pd.Index, level: str = "plan") -> pd.DataFrame:
    """The same for each plan or rule."""
    index = pd.MultiIndex.from_product([day.timeline.times, pd.Index(list(values), name=level), day.scenarios])
    return pd.DataFrame(np.stack(list(values.values())).transpose(3, 0, 1, 2).reshape(len(index), -1), index, columns)


def _in_all(values: Floats) -> Floats:
    """Scenarios × intervals, added up over members if each has an account."""
    return values.sum(axis=1) if values.ndim == 3 else values


def cost_tables(day: Day, plans: Mapping[str, Plan]) -> dict[str, pd.DataFrame]:
    by_scenario, expected, meters = {}, {}, {}
    for name, plan in plans.items():
        account, has_position = plan.account, plan.account.meter_kw.ndim == 2 and day.prices.up is not None
        money = {part: _in_all(getattr(account, part)) for part in ("cost", *PARTS)}
        totals = pd.DataFrame({part: values.sum(axis=1) for part, values in money.items()}, day.scenarios)
        by_scenario[name] = totals.assign(probability=day.probability)
        expected[name] = {**(day.probability @ totals), "lower_bound": plan.bound, "gap": plan.gap}
        prices = day.prices.for_community() if account.meter_kw.ndim == 2 else day.prices
        meter_kw, position_kw = _in_all(account.meter_kw), account.position_kw if has_position else np.nan
        columns = {"meter_kw": meter_kw, "position_kw": position_kw, "imbalance_kw": meter_kw - position_kw}
        columns |= {"buy": prices.import_rate, "sell": prices.export_rate, **money}
        meters[name] = np.stack(np.broadcast_arrays(*columns.values()), axis=1)
    tables = {
        "costs": pd.DataFrame.from_dict(expected, orient="index").rename_axis("plan"),
        "scenario_costs": pd.concat(by_scenario, names=["plan"]),
        "intervals": stacked(day, meters, pd.Index(list(columns))),
    }
    if day.prices.up is not None:
        positions = {name: plan.account.position_kw[0] for name, plan in plans.items() if name.startswith("community")}
        tables["position_kw"] = pd.DataFrame(positions, day.timeline.times).rename_axis(columns="plan")
    return tables


def device_tables(day: Day, plans: Mapping[str, Plan]) -> dict[str, pd.DataFrame]:
    """Each has a column for every member who owns such a device."""
    tables = {"net_kw": stacked(day, {name: plan.net_kw for name, plan in plans.items()}, day.members)}
    powers = {name: device_kw(day, plan.dispatch) for name, plan in plans.items()}
    for key, (owner, _) in powers["community"].items():
        if len(owners := np.unique(owner)):
            values = {name: by_member(day, *power[key])[:, owners] for name, power in powers.items()}
            tables[key] = stacked(day, values, day.members[owners])
    states = dict.fromkeys(["room_c", "floor_c", "tank_c"], day.devices.heat_pumps.owner)
    for key, owner in (states | {"stored_kwh": day.devices.batteries.owner}).items():
        if len(order := np.argsort(owner)):
            values = {name: getattr(plan.dispatch, key)[:, order] for name, plan in plans.items()}
            tables[key] = stacked(day, values, day.members[owner[order]])
    if day.curtailable.any():
        values = {name: plan.dispatch.curtailed_kw[:, day.curtailable] for name, plan in plans.items()}
        tables["curtailed_kw"] = stacked(day, values, day.members[day.curtailable])
    if day.appliance_names:
        tables["starts"] = pd.concat({name: _starts(day, plan) for name, plan in plans.items()}, names=["plan"])
    return tables


def _starts(day: Day, plan: Plan) -> pd.DataFrame:
    scenario, appliance, start = np.nonzero(plan.dispatch.started > 0.5)
    names = pd.Index(day.appliance_names, name="appliance")[appliance]
    index = [day.scenarios[scenario], day.members[day.devices.appliances.owner[appliance]], names]
    return pd.DataFrame({"start": day.timeline.times[start]}, pd.MultiIndex.from_arrays(index))


def ac_check(day: Day, plans: Mapping[str, Plan], notes: list[str]) -> tuple[dict[str, pd.DataFrame], pd.DataFrame]:
    """Voltages and loading, and the worst of them in each interval."""
    assert day.wires is not None
    grid, flows = day.wires.grid, {name: day.wires.flows(plan.net_kw) for name, plan in plans.items()}

    def table(key: str, columns: pd.Index) -> pd.DataFrame:
        shape = len(day.scenarios), len(day.timeline.times), -1
        values = {name: getattr(flow, key).reshape(shape).transpose(0, 2, 1) for name, flow in flows.items()}
        return stacked(day, values, columns)

    tables = {key: table(key, grid.buses) for key in ("vm_pu", "vm_linear_pu")}
    vm_pu, worst = tables["vm_pu"], table("loss_kw", pd.Index(["loss_kw"]))
    worst = worst.assign(vm_min_pu=vm_pu.min(axis=1), vm_max_pu=vm_pu.max(axis=1))
    broken = ~(grid.outside_band_pu(vm_pu.to_numpy()) <= VIOLATION_PU)  # a flow that diverged is NaN
    if len(grid.rated_branches):
        tables["loading_percent"] = table("loading_percent", pd.Index(grid.rated_branches, name="branch"))
        worst["loading_max_percent"] = tables["loading_percent"].max(axis=1)
        broken |= worst["loading_max_percent"].to_numpy() > 100 + VIOLATION_PERCENT
    worst["ac_violation"] = broken
    notes += _ac_notes(day, worst.xs("community", level="plan"))
    return tables, worst


def _ac_notes(day: Day, worst: pd.DataFrame) -> list[str]:
    broken = worst[worst["ac_violation"]]
    if broken.empty:
        return []
    notes = [
        f"In AC the community's schedule breaks the feeder's limits in {len(broken):,} of {len(worst):,} intervals, "
        f"in scenario {listing(broken.index.unique('scenario'))}. "
        + (
            "The linear limits are held, but they leave out losses: narrow the band for a margin."
            if holds_limits(day)
            else "`hold_limits` keeps it within the linear limits."
        )
    ]
    if diverged := int(broken["vm_min_pu"].isna().sum()):
        notes.append(f"The AC power flow has no solution in {diverged:,} of those intervals.")
    return notes
