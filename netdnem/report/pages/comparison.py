"""The report of a comparison of mechanisms."""

from collections.abc import Callable

import pandas as pd

from feeders.errors import listing
from netdnem.report.limits import binding_sentences, broken_sentences
from netdnem.report.page import Answer, Section, closing_section, picture
from netdnem.report.plots.members import plot_comparison, plot_gains
from netdnem.report.sampled_audit import AXIOM_WORDS
from netdnem.report.terms import COMPARED, inverter_rows_assumed
from netdnem.report.wording import TextTable, Verdict, counted, duration, number
from netdnem.results.result import Tables

MOST_MEMBERS = 2000

_ASSUMPTIONS = [
    ("Runs", "Each mechanism runs on the same members, feeder and tariff, under the settlement rule listed."),
    ("Gains", "A gain is surplus over standing alone under the same tariff, which ignores the feeder's limits."),
    ("Losses", "Only network prices under the AC grid model bill losses, which lowers their welfare against the rest."),
]


def answer(result: Tables) -> Answer:
    table, members = result.tables["compare"], result.gains.shape[1]
    findings = {
        **_by_run(result, "Broken", broken_sentences, "ac_violation"),
        **_by_run(result, "Binding", binding_sentences, "binding_limits"),
        "Welfare": _welfare(table),
        "Who gains": _who_gains(table),
        "Who pays": _who_pays(table, members),
        "Curtailment": _curtailment(table),
    }
    told = [(label, words) for label, words in findings.items() if words]
    subtitle = f"{counted(len(table), 'run')} of one scenario, with {counted(members, 'member')}."
    return Answer("Mechanisms compared", _verdict(table), told, subtitle)


def sections(result: Tables) -> list[Section]:
    table = result.tables["compare"]
    captions = {
        "gain": "The members' total gain over standing alone.",
        "violation_hours": "The time in which the AC power flow breaks a limit.",
        "outside_band_pu": "How far voltage gets outside the band in AC.",
        "curtailed_kwh": "PV that is available but not used.",
        "peak_export_kw": "The members' highest export.",
    }
    shown = [
        column for column in captions if column in table and (column == "gain" or table[column].abs().max() > 1e-9)
    ]
    pictures = [picture(captions[column], plot_comparison, result, show=column) for column in shown[:4]]
    gains = picture("Each member's gain over standing alone.", plot_gains, result)
    by_member = [_by_member("Gains", result.gains), _by_member("Payments", result.bills)]
    axioms = [(title, *table[name]) for name, (title, _) in AXIOM_WORDS.items() if name in table]
    audit = TextTable("The axioms", ["Axiom", *table.index], axioms, ("Axiom",))
    return [
        Section("Side by side", pictures=pictures, tables=[_figures(table)]),
        Section("Bills", "In currency, for the whole run.", [gains], [*by_member, _by_period(result.gain_by_period)]),
        Section("Audit", " ".join(f"{title}: {asks.lower()}." for title, asks in AXIOM_WORDS.values()), tables=[audit]),
        closing_section(result, [*_ASSUMPTIONS, *inverter_rows_assumed(result.summary)]),
    ]


def _verdict(table: pd.DataFrame) -> Verdict:
    if "violation_hours" not in table:
        return Verdict(
            f"Welfare is highest under {listing(_best(table))}. With no feeder, there is no AC check.", False
        )
    safe, hours = table[table["violation_hours"] == 0], table["violation_hours"]
    if safe.empty:
        briefest = table.loc[hours == hours.min(), "outside_band_pu"]
        least = f"{listing(briefest.index[briefest <= briefest.min() + 1e-9])}: for {duration(hours.min())}"
        if briefest.min() > 1e-6:
            least += f", by up to {briefest.min():.2g} pu"
        return Verdict(f"No mechanism keeps the feeder's limits in AC. They are broken least under {least}.", True)
    kept = "every mechanism" if len(safe) == len(table) else f"{listing(safe.index)} only"
    best = f" Of those, welfare is highest under {listing(_best(safe))}." if len(safe) > 1 else ""
    return Verdict(f"The feeder's limits are kept in AC under {kept}.{best}", False)


def _best(table: pd.DataFrame) -> pd.Index:
    welfare = table["welfare"]
    return table.index[welfare >= welfare.max() - 1e-9 * welfare.abs().max()]


def _by_run(result: Tables, heading: str, sentences: Callable[[Tables], str], column: str) -> dict[str, str]:
    """What is said of each run in which ``column`` is ever set. Runs that are alike share it."""
    runs_by_words: dict[str, list[str]] = {}
    for label, intervals in result.intervals.groupby(level=0, sort=False):
        if column in intervals and intervals[column].astype(bool).any():
            run = Tables({"intervals": intervals.droplevel(0)}, result.summary)
            runs_by_words.setdefault(sentences(run), []).append(label)
    return {f"{heading} under {listing(runs)}": words for words, runs in runs_by_words.items()}


def _welfare(table: pd.DataFrame) -> str:
    gains = table["gain"].sort_values(ascending=False, kind="stable")
    each = (f"{gain:+z,.2f} under {name}" for name, gain in gains.items())
    return f"Against standing alone, in currency: {'; '.join(each)}."


def _who_gains(table: pd.DataFrame) -> str:
    sentences = [
        f"{who} fare best under {gains.idxmax()}, with a mean gain of {number(gains.max(), 2)}."
        for who, gains in (
            ("PV owners", table["gain_per_pv_owner"]),
            ("Members without PV", table["gain_per_other_member"]),
        )
        if gains.max() > 1e-6
    ]
    return " ".join(sentences) or "On average, members gain nothing over standing alone under any mechanism."


def _who_pays(table: pd.DataFrame, members: int) -> str:
    if (losers := table["members_worse_off"][table["members_worse_off"] > 0]).empty:
        return "No member is worse off than standing alone under any mechanism."
    each = listing(f"{count:,} under {name}" for name, count in losers.items())
    return f"Of {counted(members, 'member')}, some are worse off than standing alone: {each}."


def _curtailment(table: pd.DataFrame) -> str:
    if (curtailed := table["curtailed_kwh"][table["curtailed_kwh"] >= 0.05]).empty:
        return "No PV is curtailed."
    return f"{listing(f'{kwh:,.1f} kWh under {name}' for name, kwh in curtailed.items())}."


def _figures(table: pd.DataFrame) -> TextTable:
    rows = [
        (shown.heading, *(number(value, shown.decimals) for value in table[column]))
        for column, shown in COMPARED.items()
        if column in table and table[column].notna().any()
    ]
    rows.insert(0, ("Settlement", *table["settlement"]))
    return TextTable("Figures, with money in currency", ["Figure", *table.index], rows, ("Figure",))


def _by_member(what: str, amounts: pd.DataFrame) -> TextTable:
    first = f", the first {MOST_MEMBERS:,} of {amounts.shape[1]:,}" if amounts.shape[1] > MOST_MEMBERS else ""
    return _money_table(f"{what} by member{first}", "Member", amounts.T.head(MOST_MEMBERS))


def _by_period(gains: pd.DataFrame) -> TextTable | None:
    return _money_table("Gains by billing period", "Period", gains) if len(gains) > 1 else None


def _money_table(title: str, heading: str, amounts: pd.DataFrame) -> TextTable:
    rows = [(str(name), *(number(value, 2) for value in values)) for name, *values in amounts.itertuples(name=None)]
    return TextTable(title, [heading, *amounts.columns], rows, (heading,), folded=True)
