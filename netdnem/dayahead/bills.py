"""The community's whole bill, shared in two stages (Gržanić et al., section IV)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.dayahead.case import Day
from netdnem.dayahead.forecasts import EXPECTED
from netdnem.dayahead.plans import BASELINE, Plan
from netdnem.dayahead.prices import two_rates
from netdnem.dayahead.tables import over_time, stacked
from netdnem.dayahead.wires import by_row
from netdnem.settlement.second_stage import second_stage
from netdnem.settlement.sharing import share

NO_FLOW_KW = 1e-9


class Sharing(NamedTuple):
    rules: Sequence[str]
    compensation: float | None
    bound: float | None
    seed: int


def imbalance_payments(day: Day, plan: Plan) -> Floats:
    """What the bill exceeds the reading at day-ahead rates by, shared by the size of each member's net load.

    The paper folds this into a unit price (equation 14), which grows without limit as the reading nears zero.
    """
    prices, account = day.prices.for_community(), plan.account
    excess = account.cost - day.timeline.hours * two_rates(account.meter_kw, prices.import_rate, prices.export_rate)
    weight = np.abs(plan.net_kw)
    weight = np.where(weight.max(axis=1, keepdims=True) > NO_FLOW_KW, weight, 1.0)
    return excess[:, np.newaxis] * weight / weight.sum(axis=1, keepdims=True)


def first_stage(day: Day, plan: Plan, rule: str, sharing: Sharing) -> Floats:
    """Scenarios × members × intervals."""
    prices, scenarios = day.prices.for_community(), len(day.scenarios)
    buy, sell = np.tile(prices.import_rate, scenarios), np.tile(prices.export_rate, scenarios)
    hourly = share(rule, by_row(plan.net_kw), buy, sell, compensation=sharing.compensation, seed=sharing.seed)
    energy = day.timeline.hours * hourly.reshape(scenarios, -1, len(day.members)).transpose(0, 2, 1)
    return energy + imbalance_payments(day, plan)


def bill_tables(day: Day, plans: Mapping[str, Plan], sharing: Sharing, notes: list[str]) -> dict[str, pd.DataFrame]:
    def by_day(payments: Floats) -> Floats:
        """In expectation, and then in each scenario."""
        return np.vstack([day.probability @ payments.sum(axis=2), payments.sum(axis=2)])

    outcomes = pd.Index([EXPECTED, *day.scenarios], name="scenario")
    index = pd.MultiIndex.from_product([outcomes, day.members])
    alone, payments, bills, stages = by_day(plans["alone"].account.cost), {}, {}, {}
    for rule in sharing.rules:
        payments[rule] = first_stage(day, plans["community"], rule, sharing)
        first = by_day(payments[rule])
        second = [second_stage(own, shared, sharing.bound) for own, shared in zip(alone, first, strict=True)]
        final = np.array([stage.final for stage in second])
        columns = {"alone": alone, "first_stage": first, "final": final, "gain": alone - final}
        if f"alone{BASELINE}" in plans:
            columns["alone_inflexible"] = by_day(plans[f"alone{BASELINE}"].account.cost)
            columns["first_stage_inflexible"] = by_day(first_stage(day, plans[f"community{BASELINE}"], rule, sharing))
        bills[rule] = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
        verdicts = [(stage.bound, stage.smallest_bound, stage.refusal or "") for stage in second]
        stages[rule] = pd.DataFrame(verdicts, outcomes, ["bound", "smallest_bound", "refusal"])
    every_bill, every_stage = pd.concat(bills, names=["rule"]), pd.concat(stages, names=["rule"])
    notes += _refusals(every_stage)
    return {
        "bills": every_bill.xs(EXPECTED, level="scenario"),
        "scenario_bills": every_bill.drop(EXPECTED, level="scenario"),
        "second_stage": every_stage,
        "payments": stacked(day, payments, day.members, "rule"),
        "imbalance_payments": over_time(day, imbalance_payments(day, plans["community"]), day.members),
        "payments_alone": over_time(day, plans["alone"].account.cost, day.members),
    }


def _refusals(stages: pd.DataFrame) -> list[str]:
    refused = stages.loc[stages["refusal"] != "", "refusal"]
    notes = [f"{rule}, on expected costs: {why}" for (rule, scenario), why in refused.items() if scenario == EXPECTED]
    if scenarios := [name for name in refused.index.unique("scenario") if name != EXPECTED]:
        notes.append(
            f"In {len(scenarios)} of the scenarios, taken alone, some members pay more than with a supplier "
            "and the second stage is refused. The table `second_stage` says why."
        )
    return notes
