"""A rule applied to every netting period, with members' totals by billing period."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Ints
from netdnem.scenario.market import Market
from netdnem.scenario.timeline import Periods
from netdnem.settlement import find_rule
from netdnem.settlement.ledger import Ledger, ledger_of_readings, meter_reading
from netdnem.settlement.losses import with_losses
from netdnem.settlement.rates import Rates, nem_cost
from netdnem.settlement.sharing import SHARING_RULES, shapley_estimate
from netdnem.solver.netting import period_means
from netdnem.studies.settle.sources import Metered

CELLS_PER_BLOCK = 2**16
_BENCHMARK = ("payments", "surplus", "standalone_surplus")


class FirstStage(NamedTuple):
    payments: Floats  # intervals × members
    meter_bill: Floats
    rates: Rates  # the mean over each netting period
    totals: dict[str, Floats]  # billing periods × members


def first_stage(
    metered: Metered, market: Market, starts: Ints, billing: Periods, progress: Callable[[int, int], object] | None
) -> FirstStage:
    rule, run, hours, (count, members) = market.settlement, metered.run, metered.timeline.hours, metered.net_kw.shape
    assert rule is not None
    # Sharing rules are worked out anew, since their settings may differ from the run's.
    kept = run is not None and rule == run.summary["scenario"]["settlement"] and rule not in SHARING_RULES
    fixed = metered.fixed_charge * billing.fraction[:, np.newaxis] / members
    found = FirstStage(np.empty((count, members)), np.empty(count), Rates(*np.empty((2, count))), {})
    for rows, netted in _blocks(np.append(starts, count), members):
        ledger = _ledger(metered, rows, netted, fixed[rows]).under(market, rows, netted)
        net_kwh = metered.net_kw[rows] * hours
        parts = {"net_kwh": net_kwh, "import_kwh": np.maximum(net_kwh, 0), "export_kwh": np.maximum(-net_kwh, 0)}
        if rule == "shapley":
            cost, variance = shapley_estimate(ledger)
            parts["variance"] = variance * hours**2
        elif run is not None and kept:
            cost = (run.payments.to_numpy()[rows] - fixed[rows]) / hours
        else:
            cost = find_rule(rule)(ledger)
        parts["fixed_charge"] = np.broadcast_to(fixed[rows], cost.shape)
        parts["payment"] = found.payments[rows] = cost * hours + fixed[rows]
        if run is None:
            parts["alone"] = nem_cost(ledger.net_kw, ledger.rates) * hours + fixed[rows]
        else:  # alone it would have consumed otherwise: this is the payment that leaves it as well off
            paid, surplus, alone = (run.tables[name].to_numpy()[rows] for name in _BENCHMARK)
            parts["alone"] = paid + surplus - alone
        meter_cost = cost.sum(axis=1) if rule == "own-bill" else ledger.meter_cost
        found.meter_bill[rows] = meter_cost * hours + fixed[rows, 0] * members
        found.rates.buy[rows], found.rates.sell[rows] = ledger.rates
        _accrue(found.totals, parts, billing, rows)
        if progress:
            progress(rows.stop, count)
    return found


def _blocks(edges: Ints, members: int) -> Iterator[tuple[slice, int]]:
    """Runs of whole netting periods that are all of one length, and that length."""
    lengths = np.diff(edges)
    for first, last in pairwise(np.flatnonzero(np.diff(lengths, prepend=0, append=0))):
        netted, end = int(lengths[first]), int(edges[last])
        step = netted * max(CELLS_PER_BLOCK // members // netted, 1)
        yield from ((slice(start, min(start + step, end)), netted) for start in range(edges[first], end, step))


def _ledger(metered: Metered, rows: slice, netted: int, fixed: Floats) -> Ledger:
    rates = Rates(*(period_means(rate, netted) for rate in metered.rates.block(rows)))
    ledger, run = ledger_of_readings(period_means(metered.net_kw[rows], netted), rates), metered.run
    if run is None:
        return ledger

    def column(name: str) -> Floats:
        return period_means(run.intervals[name].to_numpy()[rows], netted)

    gross_kw = np.abs(ledger.net_kw).sum(axis=1) + column("generation_kw")
    ledger = ledger._replace(community_price=column("community_price"), meter_kw=meter_reading(ledger.net_kw, gross_kw))
    if "meter_loss_kw" in run.intervals:
        ledger, _ = with_losses(ledger, column("meter_loss_kw"), gross_kw)
    announced = run.payments.to_numpy()[rows] + run.allocations.to_numpy()[rows] - fixed
    return ledger._replace(announced_cost=period_means(announced / metered.timeline.hours, netted))


def _accrue(totals: dict[str, Floats], parts: dict[str, Floats], billing: Periods, rows: slice) -> None:
    period = billing.of_interval[rows]
    edges = np.flatnonzero(np.diff(period, prepend=-1, append=-1))
    for name, part in parts.items():
        if name not in totals:
            totals[name] = np.zeros((len(billing.labels), part.shape[1]))
        for start, end in pairwise(edges):
            totals[name][period[start]] += part[start:end].sum(axis=0)
