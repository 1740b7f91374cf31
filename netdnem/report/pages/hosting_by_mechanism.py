"""The report of hosting capacity by mechanism."""

import pandas as pd

from feeders.errors import listing
from netdnem.report.moments import clock
from netdnem.report.page import Answer, Section, closing_section, picture
from netdnem.report.plots.hosting import plot_hosting_by_mechanism, plot_hosting_curves
from netdnem.report.terms import CRITERIA, controls_assumed, inverter_rows_assumed, kilowatts, sentence, stop_phrase
from netdnem.report.wording import TextTable, Verdict, duration, number, text_table
from netdnem.results.result import Tables

_ASSUMPTIONS = [
    (
        "Growth",
        "All of the community's PV is scaled alike, and counted in kW of peak output. Each level is checked in AC.",
    ),
    (
        "Control",
        "fixed-limits, envelopes and network prices may curtail any member's PV. What inverters shed counts too.",
    ),
    ("Gains", "A gain is surplus over standing alone with the same PV, which ignores the feeder's limits."),
]


def answer(result: Tables) -> Answer:
    table, settings = result.by_mechanism, result.summary.get("by_mechanism", result.summary)
    kw, today_kw = table["pv_kw"], settings["pv_today_kw"]
    most, least = (table.index[kw == level] for level in (kw.max(), kw.min()))
    words = f"The feeder hosts {_hosted(table, most[0])} of PV under {listing(most)}"
    if kw.max() > kw.min():
        words += f", against {_hosted(table, least[0])} under {listing(least)}"
    too_much = table.index[(kw < today_kw) & ~table["ceiling_reached"]]
    words += f". Today's PV is {kilowatts(today_kw)}"
    if len(too_much):
        words += f", which is too much under {'each one studied' if len(too_much) == len(table) else listing(too_much)}"
    stops = table.index.groupby(table["stopped_by"].map(_stop))
    budgets = (
        f"Up to {settings['curtailment_percent']:g} % of the PV's energy may be curtailed, and it may break limits "
        f"for {duration(settings['violation_hours'])}."
    )
    findings = [
        ("What stops it", " ".join(f"Under {listing(names)}: {stop}." for stop, names in stops.items())),
        ("Who pays", _who_pays(table)),
        ("Budgets", budgets),
        ("Criterion", sentence(settings["criterion"])),
    ]
    return Answer("Hosting capacity by mechanism", Verdict(f"{words}.", len(too_much) == len(table)), findings)


def sections(result: Tables) -> list[Section]:
    return [main_section(result), closing_section(result, [*assumptions(result), controls_assumed(result.summary)])]


def assumptions(result: Tables) -> list[tuple[str, str]]:
    return [*_ASSUMPTIONS, *inverter_rows_assumed(result.summary.get("by_mechanism", result.summary))]


def main_section(result: Tables) -> Section:
    pictures = [
        picture("The PV that each mechanism hosts within the budgets.", plot_hosting_by_mechanism, result),
        picture("Welfare as PV grows.", plot_hosting_curves, result),
        picture("The share of the PV's energy that is curtailed.", plot_hosting_curves, result, show="curtailment"),
        picture("The time in which PV breaks a limit in AC.", plot_hosting_curves, result, show="violations"),
    ]
    text = "On the curves, a marker is a mechanism's capacity. Beyond it a budget is exceeded, and the curve is faint."
    return Section("By mechanism", text, pictures, _tables(result.by_mechanism))


def _hosted(table: pd.DataFrame, name: str) -> str:
    return ("at least " if table.loc[name, "ceiling_reached"] else "") + kilowatts(table.loc[name, "pv_kw"])


def _stop(stopped_by: str) -> str:
    criterion, _, element = stopped_by.partition(" ")
    if criterion in (*CRITERIA, "rating"):
        return f"the {stop_phrase(criterion, element)}"
    return stopped_by


def _who_pays(table: pd.DataFrame) -> str:
    if (losers := table["members_worse_off"][table["members_worse_off"] > 0]).empty:
        return "At each mechanism's capacity, no member is worse off than standing alone."
    each = listing(f"{count:,} under {name}" for name, count in losers.items())
    return f"At each mechanism's capacity, the members worse off than standing alone are {each}."


def _tables(table: pd.DataFrame) -> list[TextTable]:
    def figures(column: str, decimals: int) -> list[str]:
        return [number(value, decimals) for value in table[column]]

    hosted = {
        "Mechanism": list(table.index),
        "PV": [_hosted(table, name) for name in table.index],
        "× today": figures("pv_multiple", 2),
        "Curtailed %": figures("curtailed_percent", 2),
        "Stopped by": [
            ", ".join(filter(None, [_stop(row.stopped_by), clock(row.stopped_at)])) for row in table.itertuples()
        ],
    }
    money = {
        "Mechanism": list(table.index),
        "Welfare": figures("welfare", 2),
        "Mean gain with PV": figures("gain_per_pv_owner", 2),
        "Mean gain without": figures("gain_per_other_member", 2),
        "Members worse off": figures("members_worse_off", 0),
    }
    return [
        text_table("Capacity", hosted, prose=("Mechanism", "Stopped by")),
        text_table("Who gains and who pays at that capacity, in currency", money, prose=("Mechanism",)),
    ]
