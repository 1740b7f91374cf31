"""The report of a hosting-capacity study: by bus, at random placements, and by mechanism where that is there too."""

import pandas as pd

from netdnem.report.moments import clock
from netdnem.report.page import Answer, Section, closing_section, picture
from netdnem.report.pages import hosting_by_mechanism
from netdnem.report.plots.feeder import plot_feeder
from netdnem.report.plots.hosting import plot_placements
from netdnem.report.plots.layout import main_phases
from netdnem.report.plots.profiles import plot_hosting_profile
from netdnem.report.terms import controls_assumed, kilowatts, sentence, stop_phrase
from netdnem.report.wording import TextTable, Verdict, counted, duration, number, text_table
from netdnem.results.result import Tables

MOST_SHOWN = 15
MOST_FOLDED = 3000

_SIDES = ("generation", "load")


def answer(result: Tables) -> Answer:
    summary, broken = result.summary, len(result.base_violations)
    ranges = (_range(result, side) for side in _SIDES)
    words = "A bus on its own takes {} of new generation, or {} of new load.".format(*ranges)
    if broken:
        words += f" {counted(broken, 'limit is', 'limits are')} broken before anything is added."
    findings = [(side.capitalize(), _side(result, side)) for side in _SIDES]
    if placed := summary.get("placements"):
        findings.append(("Spread at random", _placements(placed)))
    if "by_mechanism" in result.tables:
        findings.append(("By mechanism", hosting_by_mechanism.answer(result).verdict.sentence))
    findings.append(("Criterion", sentence(summary["criterion"])))
    span = "at its own loads" if summary["intervals"] == 1 else f"over {summary['intervals']:,} intervals"
    subtitle = f"{counted(summary['feeder']['buses'], 'bus', 'buses')}, checked by AC power flow {span}."
    return Answer(
        f"Hosting capacity of {summary['feeder']['name'] or 'the feeder'}",
        Verdict(words, bool(broken)),
        findings,
        subtitle,
    )


def sections(result: Tables) -> list[Section]:
    text = "Each figure holds for one bus alone, on top of what is there, so they cannot be added up."
    maps = [picture(f"Hosting capacity for new {side}.", plot_feeder, result, show=side) for side in _SIDES]
    if "phases" in result.buses and (studied := main_phases(result.nodal.index)):
        by_phase = "Hosting capacity for new generation on phase {} alone."
        maps[:1] = [picture(by_phase.format(phase), plot_feeder, result, phase=phase) for phase in studied]
    profiles = [
        picture(f"Hosting capacity for new {side}, and what stops it.", plot_hosting_profile, result, show=side)
        for side in _SIDES
    ]
    parts = [Section("The feeder", text, maps), Section("Bus by bus", "", profiles, _nodal_tables(result.nodal))]
    if placed := result.summary.get("placements"):
        sites = counted(placed["sites"], "random bus", "random buses")
        text = f"Each placement spreads generation over {sites}, and grows until it meets a limit."
        share = picture("The share of placements that keep every limit.", plot_placements, result)
        parts.append(Section("Random placements", text, [share], [_placement_stops(result.placements)]))
    if len(result.base_violations):
        text = "Whatever would make one of these worse has a capacity of 0."
        parts.append(Section("Limits already broken", text, tables=[_base_table(result.base_violations)]))
    assumptions = _assumptions(result.summary)
    if "by_mechanism" in result.tables:
        parts.append(
            hosting_by_mechanism.main_section(result)._replace(facts=hosting_by_mechanism.answer(result).findings)
        )
        assumptions += hosting_by_mechanism.assumptions(result)
    return [*parts, closing_section(result, assumptions)]


def _range(result: Tables, side: str) -> str:
    kw, capped = result.nodal[f"{side}_kw"], result.nodal[f"{side}_at_ceiling"]
    if not kw.any():
        return "0 kW"
    low, high = (
        ("at least " if capped.all() else "") + kilowatts(kw.min()),
        ("at least " if capped.any() else "") + kilowatts(kw.max()),
    )
    return low if low == high else f"from {low} to {high}"


def _side(result: Tables, side: str) -> str:
    kw, stops = result.nodal[f"{side}_kw"], _stops(result.nodal, f"{side}_")
    weakest = kw.idxmin()
    at = f", at {time}" if (time := clock(result.nodal.loc[weakest, f"{side}_time"])) else ""
    words = f"Bus {weakest} takes least, {kilowatts(kw.min())}. What stops it: {stops[weakest]}{at}."
    if (full := int((kw <= 0).sum())) > 1:
        words = f"{full:,} of the {len(kw):,} take none, such as bus {weakest}. What stops it: {stops[weakest]}{at}."
    if len(kw) > 1:
        words += f" The median is {kilowatts(kw.median())}."
    if (commonest := stops.value_counts()).iloc[0] > max(len(kw) / 4, 1):
        words += f" The commonest stop, for {commonest.iloc[0]:,} of {len(kw):,}: {commonest.index[0]}."
    return words


def _placements(placed: dict) -> str:
    return (
        f"Of {counted(placed['count'], 'placement')}, all pass up to {kilowatts(placed['all_pass_kw'])} in total, 95 % "
        f"up to {kilowatts(placed['p5_kw'])}, and half up to {kilowatts(placed['median_kw'])}. "
        f"The feeder's peak load is {kilowatts(placed['peak_load_kw'])}."
    )


def _stops(table: pd.DataFrame, prefix: str = "") -> pd.Series:
    return pd.Series(list(map(stop_phrase, table[f"{prefix}criterion"], table[f"{prefix}element"])), table.index)


def _nodal_tables(nodal: pd.DataFrame) -> list[TextTable]:
    def table(title: str, rows: pd.DataFrame) -> TextTable:
        columns = {"Bus": list(rows.index)}
        for side in _SIDES:
            columns[f"{side.capitalize()} kW"] = [number(kw, 1) for kw in rows[f"{side}_kw"]]
            if (shed := f"{side}_curtailed_kw") in rows:
                columns["Of which shed, kW"] = [number(kw, 1) for kw in rows[shed]]
            stops = zip(_stops(rows, f"{side}_"), map(clock, rows[f"{side}_time"]), strict=True)
            columns[f"What stops {side}"] = [", ".join(filter(None, stop)) for stop in stops]
        return text_table(title, columns, prose=("Bus", "What stops generation", "What stops load"))

    if len(nodal) <= 2 * MOST_SHOWN:
        return [table("Every bus", nodal)]
    whose = f"All {len(nodal):,}" if len(nodal) <= MOST_FOLDED else f"The first {MOST_FOLDED:,} of {len(nodal):,}"
    return [
        table(f"The {MOST_SHOWN} that take the least generation", nodal.nsmallest(MOST_SHOWN, "generation_kw")),
        table(f"{whose} that were studied", nodal.head(MOST_FOLDED))._replace(folded=True),
    ]


def _placement_stops(placements: pd.DataFrame) -> TextTable:
    counts = _stops(placements).value_counts()
    columns = {"Limit": list(counts.index[:5]), "Placements": [f"{count:,}" for count in counts.iloc[:5]]}
    return text_table("What stops them" + (" most often" if len(counts) > 5 else ""), columns, prose=("Limit",))


def _base_table(broken: pd.DataFrame) -> TextTable:
    beyond = (broken["worst"] / broken["limit"] - 1).abs().fillna(float("inf")).to_numpy()
    rows = list(broken.iloc[(-beyond).argsort(kind="stable")[:MOST_SHOWN]].itertuples())
    columns = {
        "Limit": [stop_phrase(row.Index, row.element) for row in rows],
        "Worst": [f"{row.worst:.5g} {row.unit}" if row.unit else "" for row in rows],
        "Allowed": [f"{row.limit:g} {row.unit}" if row.unit else "" for row in rows],
    }
    if broken["time"].notna().any():
        columns |= {"Worst at": [clock(row.time) for row in rows], "For": [duration(row.hours) for row in rows]}
    title = "Before anything is added"
    if len(broken) > MOST_SHOWN:
        title += f": the worst {MOST_SHOWN} of {len(broken):,}"
    return text_table(title, columns, prose=("Limit",))


def _assumptions(summary: dict) -> list[tuple[str, str]]:
    shapes = {"constant": "is constant", "pv": "follows the scenario's PV"}
    added = f"Generation {shapes.get(summary['profile'], 'follows a given profile')}, and load is constant"
    if inverter := summary.get("inverter"):
        added += f". Its inverters follow {inverter}, and may shed {summary['curtailment_percent']:g} % of its size."
    else:
        added += f", both at a power factor of {summary['power_factor']:g}."
    return [
        (
            "Capacity",
            "The last size, on the way up from zero, at which no limit breaks and none that is broken gets worse.",
        ),
        ("What is added", f"{added} The search stops at {kilowatts(summary['ceiling_kw'])}."),
        controls_assumed(summary),
        ("Not assessed", "Protection, harmonics and flicker."),
    ]
