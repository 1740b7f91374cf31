"""Where and when a run's limits bind, and where and when they are broken in AC."""

from collections import defaultdict

import numpy as np
import pandas as pd

from netdnem.report.moments import clock, when
from netdnem.report.wording import LIMIT_PHRASES, TextTable, counted, duration, limit_phrase, limits_in, text_table
from netdnem.results.result import Tables, rows_at
from netdnem.scenario.band import limits_at

MOST_LISTED = 10

_KINDS = {
    "v_min": "The lower voltage limit",
    "v_max": "The upper voltage limit",
    "rating": "A branch's rating",
    "import": "The community's import limit",
    "export": "The community's export limit",
}


def binding_rows(result: Tables) -> dict[str, list[int]]:
    """By limit, such as ``v_min 611``: the rows of the intervals that list it. The commonest comes first."""
    rows = defaultdict(list)
    for row, listed in enumerate(result.intervals["binding_limits"]):
        for limit in limits_in(listed):
            rows[limit].append(row)
    return dict(sorted(rows.items(), key=lambda item: -len(item[1])))


def binding_sentences(result: Tables) -> str:
    times, by_limit, sentences = result.intervals.index, binding_rows(result), []
    for kind in LIMIT_PHRASES:
        places = {limit.split(" ", 1)[1]: rows for limit, rows in by_limit.items() if limit.startswith(f"{kind} ")}
        if places:
            rows = np.unique(np.concatenate(list(places.values())))
            where = "" if kind in ("import", "export") else _where(kind, list(places))
            sentences.append(
                f"{_KINDS[kind]} binds for {_hours(result, len(rows))}{where}, {when(times[rows], times)}."
            )
    return " ".join(sentences) or "No limit moves the prices."


def binding_table(result: Tables) -> TextTable | None:
    times, by_limit = result.intervals.index, binding_rows(result)
    if not by_limit:
        return None
    shown = list(by_limit.items())[:MOST_LISTED]
    columns = {
        "Limit": [limit_phrase(limit).removeprefix("the ") for limit, _ in shown],
        "For": [_hours(result, len(rows)) for _, rows in shown],
        "When": [when(times[rows], times) for _, rows in shown],
    }
    title = "Limits that bind"
    if len(by_limit) > MOST_LISTED:
        title += f": the commonest {MOST_LISTED} of {len(by_limit):,}"
    return text_table(title, columns, prose=("Limit", "When"))


def binding_caveat(result: Tables) -> str:
    if not result.intervals["binding_limits"].str.contains(r"; \d+ more$").any():
        return ""
    return "Where many limits bind at once only the first few are recorded, so a limit may bind for longer than stated."


def broken_sentences(result: Tables) -> str:
    """Empty if every limit is kept."""
    intervals, settings = result.intervals, result.summary["scenario"]
    broken, sentences = intervals[intervals["ac_violation"]], []
    checks = [
        ("Voltage is too low", "vm_min_pu", "vm_min_bus", -1, settings["v_min_pu"], "down to {:.4f} pu at bus {}"),
        ("Voltage is too high", "vm_max_pu", "vm_max_bus", 1, settings["v_max_pu"], "up to {:.4f} pu at bus {}"),
        ("A branch is overloaded", "loading_max_percent", "loading_max_branch", 1, 100, "up to {:.1f} % on {}"),
    ]
    if "bands" in settings:  # the highest and the lowest voltage need not be the ones outside
        sentences, checks = _outside_own_band(result, broken), checks[2:]
    for words, column, place, sign, limit, extreme in checks:
        excess = sign * (broken[column] / limit - 1)
        if column.startswith("vm"):  # the slack may lie outside the band, and is not checked
            excess = excess.where((broken["outside_band_pu"] > 0) & (broken[place] != settings["slack_bus"]))
        if len(times := broken.index[excess > 1e-6]):
            worst = broken.loc[excess.idxmax()]
            at = f" at {clock(worst.name)}" if len(times) > 1 else ""
            sentences.append(
                f"{words} for {_hours(result, len(times))}, {when(times, intervals.index)}: "
                f"{extreme.format(worst[column], worst[place])}{at}."
            )
    if len(times := broken.index[broken["vm_min_pu"].isna()]):
        sentences.append(
            f"The AC flow has no solution for {_hours(result, len(times))}, {when(times, intervals.index)}."
        )
    if len(broken) and not sentences:
        sentences.append(
            f"Voltage is outside the band for {_hours(result, len(broken))}, {when(broken.index, intervals.index)}."
        )
    return " ".join(sentences)


def _outside_own_band(result: Tables, broken: pd.DataFrame) -> list[str]:
    outside_pu = broken["outside_band_pu"][broken["outside_band_pu"] > 1e-6]
    if outside_pu.empty:
        return []
    worst, place = outside_pu.index[[outside_pu.argmax()]], ""
    if "vm_pu" in result.tables:
        vm_pu = rows_at(result, "vm_pu", worst).iloc[0]
        low, high = limits_at(result.summary["scenario"], vm_pu.index)
        # Exempt buses may be farther out, so the bus is the one that is out by the recorded amount.
        bus = ((vm_pu.clip(low, high) - vm_pu).abs() - outside_pu.max()).abs().idxmin()
        place = f", with {vm_pu[bus]:.4f} pu at bus {bus}"
    return [
        f"Voltage is outside the band for {_hours(result, len(outside_pu))}, "
        f"{when(outside_pu.index, result.intervals.index)}: "
        f"by up to {outside_pu.max():.4f} pu{place} at {clock(worst[0])}."
    ]


def binding_at(result: Tables, time: pd.Index, kinds: tuple[str, ...]) -> list[str]:
    """The buses or branches whose limits of these kinds bind in an interval."""
    limits = (limit.split(" ", 1) for limit in limits_in(result.intervals.loc[time[0], "binding_limits"]))
    return [place for kind, place in limits if kind in kinds]


def _where(kind: str, places: list[str]) -> str:
    preposition, one, several = ("on", "branch", "branches") if kind == "rating" else ("at", "bus", "buses")
    if len(places) == 1:
        return f" {preposition} {one} {places[0]}"
    if len(places) <= 3:
        return f" {preposition} {several} {', '.join(places[:-1])} and {places[-1]}"
    return f" {preposition} {counted(len(places), one, several)} (none more often than {places[0]})"


def _hours(result: Tables, count: int) -> str:
    return duration(count * result.summary["scenario"]["interval_minutes"] / 60)
