"""Check a result against the papers' axioms, and name who loses and when."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError, listing
from netdnem.auditing.accounts import ROUNDING, Accounts
from netdnem.auditing.axioms import uncaused, unequal_and_unordered
from netdnem.auditing.coalitions import EVERY_COALITION_UP_TO, coalition_table, coalitions_of_readings
from netdnem.results.result import Tables
from netdnem.running.run import run
from netdnem.scenario.scenario import Scenario, setup_of
from netdnem.scenario.subset import varied

AXIOMS = (
    "profit_neutrality",
    "equal_treatment",
    "monotonicity",
    "cost_causation",
    "individual_rationality",
    "interval_rationality",
    "group_rationality",
)


class Audit(Tables):
    """How a result stands against the axioms. ``warnings`` says in words what fails.

    Attributes
    ----------
    verdicts
        By axiom: ``holds``, ``fails`` or ``not checked``, the count of breaches, and the worst: how much, who and when.
    members
        By member: its breaches of each axiom, its value of community, and when it lost most.
    intervals
        By netting period: payments against the meter's bill, and how many members each axiom fails.
    coalitions
        By coalition: its surplus within the community and apart. Only with the scenario, or for bare readings.
    """

    _kind = "audit"


class _Finding(NamedTuple):
    breaches: int = 0
    worst: float = 0.0
    who: str = ""
    when: str = ""


class _Tally:
    """The breaches of one axiom, counted a chunk of periods at a time."""

    def __init__(self, accounts: Accounts) -> None:
        self.accounts, self.by_period = accounts, np.zeros(len(accounts.times), dtype=int)
        self.by_member, self.worst_period = np.zeros((2, len(accounts.members)), dtype=int)
        self.worst = np.zeros(len(accounts.members))

    def add(self, periods: slice, missed_by: Floats, rounding: Floats) -> None:
        breach = missed_by > rounding
        if not breach.any():
            return
        self.by_period[periods] = breach.sum(axis=1)
        self.by_member += breach.sum(axis=0)
        missed_by = missed_by * breach
        worst = missed_by.max(axis=0)
        self.worst_period = np.where(worst > self.worst, periods.start + missed_by.argmax(axis=0), self.worst_period)
        self.worst = np.maximum(worst, self.worst)

    def worst_times(self) -> list[str]:
        times = self.accounts.times[self.worst_period]
        return [time.isoformat() if count else "" for time, count in zip(times, self.by_member, strict=True)]

    def finding(self) -> _Finding:
        if not self.by_member.any():
            return _Finding()
        who = int(self.worst.argmax())
        return _Finding(self.by_member.sum(), self.worst[who], str(self.accounts.members[who]), self.worst_times()[who])


def audit(result: Tables, scenario: Scenario | None = None, *, seed: int = 0) -> Audit:
    """Check that bills are balanced and fair (Alahmed and Tong, axioms 1 to 4 and theorem 2).

    Parameters
    ----------
    result
        A run, a `Settlement`, or any result with ``net_kw``, ``payments``, and ``buy`` and ``sell`` in ``intervals``.
    scenario
        The one that was run. It adds group rationality, and whether standing alone keeps the feeder's limits in AC.
    seed
        Picks the coalitions of a community with more than 8 members.
    """
    accounts = Accounts(result)
    if scenario is not None:
        _check_match(accounts, scenario)
    findings, members, intervals = _read(accounts)
    tables = {"members": members, "intervals": intervals}
    summary: dict[str, Any] = {"value_of_community": float(members["gain"].sum()) if accounts.has_benchmark else None}
    notes = []
    if scenario is not None:
        tables["coalitions"] = coalition_table(scenario, result.surplus.sum().to_numpy(), seed)
    elif accounts.is_bare:
        tables["coalitions"] = coalitions_of_readings(accounts, seed)
    if "coalitions" in tables:
        findings["group_rationality"] = _group_finding(tables["coalitions"], accounts)
        summary |= {"every_coalition": len(members) <= EVERY_COALITION_UP_TO, "seed": int(seed)}
    if scenario is not None and scenario.feeder is not None:
        broken = _benchmark_violations(scenario)
        intervals["benchmark_ac_violation"] = np.logical_or.reduceat(broken, accounts.edges[:-1])
        summary["benchmark_violation_hours"] = hours = float(broken.sum() * accounts.hours)
        if hours:
            notes.append(f"The standalone benchmark itself breaks the feeder's limits in AC, for {hours:,g} hours.")
    if accounts.is_sampled and findings["monotonicity"].breaches:
        notes.append("Shapley values are sampled here, and their error can reorder members with near readings.")
    verdicts = _verdicts(findings)
    summary |= {"verdicts": verdicts["verdict"].to_dict(), "warnings": [*_sentences(findings, members), *notes]}
    return Audit({"verdicts": verdicts, **tables}, summary)


def _check_match(accounts: Accounts, scenario: Scenario) -> None:
    if not isinstance(scenario, Scenario):
        raise InputError(f"`scenario` must be a Scenario, not {type(scenario).__name__}.")
    setup = setup_of(scenario)
    agrees = {
        "members": list(setup.member_data.names) == list(accounts.members),
        "intervals": setup.timeline.times.equals(accounts.intervals.index),
        "mechanism": setup.mechanism.name == accounts.settings.get("mechanism"),
    }
    if differing := [part for part, same in agrees.items() if not same]:
        raise InputError(f"The result is not a run of this scenario: they differ in their {listing(differing)}.")


def _read(accounts: Accounts) -> tuple[dict[str, _Finding], pd.DataFrame, pd.DataFrame]:
    """The findings that need no scenario, and the tables by member and by netting period."""
    names = ["equal_treatment", "monotonicity", "cost_causation"]
    if accounts.has_benchmark:
        names.append("interval_rationality")
    tallies = {name: _Tally(accounts) for name in names}
    payments, bill, rounding = np.zeros((3, len(accounts.times)))
    gain = np.zeros(len(accounts.members)) if accounts.transfers is None else -accounts.transfers.sum(axis=0)
    for chunk in accounts.chunks():
        missed_by = [*unequal_and_unordered(chunk.net_kwh, chunk.volumetric, chunk.rounding)]
        missed_by.append(uncaused(chunk.net_kwh, chunk.volumetric))
        if chunk.gain is not None:
            missed_by.append(-chunk.gain)
            gain += chunk.gain.sum(axis=0)
        for tally, amounts in zip(tallies.values(), missed_by, strict=True):
            tally.add(chunk.periods, amounts, chunk.rounding)
        payments[chunk.periods], bill[chunk.periods] = chunk.payments, chunk.meter_bill
        rounding[chunk.periods] = chunk.rounding[:, 0]

    findings = {name: tally.finding() for name, tally in tallies.items()}
    gap = np.abs(payments - bill)
    findings["profit_neutrality"] = _worst_of(gap * (gap > rounding), accounts.times)
    members = pd.DataFrame({name: tally.by_member for name, tally in tallies.items()}, accounts.members)
    if accounts.has_benchmark:
        loses = gain < -rounding.sum()
        findings["individual_rationality"] = _worst_of(-gain * loses, accounts.members)
        members = members.assign(
            individual_rationality=loses.astype(int),
            gain=gain,
            value_of_community=gain / len(accounts.times),
            worst_loss=tallies["interval_rationality"].worst,
            worst_loss_time=tallies["interval_rationality"].worst_times(),
        )
    money = {"payments": payments, "meter_bill": bill, "operator_profit": payments - bill}
    counts = {name: tally.by_period for name, tally in tallies.items()}
    return findings, members, pd.DataFrame(money | counts, accounts.times)


def _worst_of(missed_by: Floats, labels: pd.Index) -> _Finding:
    if not missed_by.any():
        return _Finding()
    label = labels[int(missed_by.argmax())]
    place = {"when": label.isoformat()} if isinstance(label, pd.Timestamp) else {"who": str(label)}
    return _Finding(int(np.count_nonzero(missed_by)), float(missed_by.max()), **place)


def _group_finding(coalitions: pd.DataFrame, accounts: Accounts) -> _Finding:
    """Rounding is set against the money that changes hands, since a utility has no natural zero."""
    rate = accounts.intervals[["buy", "sell"]].abs().max(axis=None)
    paid = accounts.tables["payments"].abs().sum().max() + rate * len(accounts.intervals)
    loss = -coalitions["gain"].to_numpy(float)
    breach = loss > ROUNDING * paid * coalitions["size"].to_numpy(float)
    return _worst_of(loss * breach, pd.Index(coalitions["members"].map(_shortened)))


def _shortened(coalition: str) -> str:
    return listing(coalition.split(", "))


def _benchmark_violations(scenario: Scenario) -> np.ndarray:
    market = varied(scenario.market, mechanism="standalone", settlement=None, battery_policy="myopic")
    alone = replace(scenario, market=market, members=replace(scenario.members, readings=None))
    return run(alone, cross_check="none").intervals["ac_violation"].to_numpy()


def _verdicts(findings: dict[str, _Finding]) -> pd.DataFrame:
    table = pd.DataFrame([findings.get(name, _Finding()) for name in AXIOMS], pd.Index(AXIOMS, name="axiom"))
    checked = table.index.isin(findings)
    table.insert(0, "verdict", np.select([~checked, table["breaches"] > 0], ["not checked", "fails"], "holds"))
    return table


def _sentences(findings: dict[str, _Finding], members: pd.DataFrame) -> list[str]:
    sentences = []
    for name in AXIOMS:
        breaches, worst, who, when = findings.get(name, _Finding())
        if breaches:
            whom = f", for {listing(members.index[members[name] > 0])}" if name in members else ""
            place = (f" for {who}" if who else "") + (f" at {when}" if when else "")
            title, cases = name.replace("_", " ").capitalize(), "1 case" if breaches == 1 else f"{breaches:,} cases"
            sentences.append(f"{title} fails in {cases}{whom}. The worst is by {worst:.4g}{place}.")
    return sentences
