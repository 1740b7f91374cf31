"""The section of a run's report on its regulators, capacitors and inverters."""

from netdnem.report import wording
from netdnem.report.page import Section, picture
from netdnem.report.plots.timeline import plot_steps_over_time
from netdnem.results.result import Tables

_TEXT = (
    "An operation is one step of a tap or a capacitor between two intervals. "
    "Real controls also answer swings within an interval, so they operate more often."
)


def controls_sections(result: Tables) -> list[Section]:
    """One section, or none where no regulator or switched capacitor acts."""
    figures, pictures, rows = result.summary["grid"].get("controls"), [], []
    for table, counts, caption, decimals in (
        ("taps", "tap_operations", "The regulators' ratios.", 5),
        ("capacitor_steps", "capacitor_operations", "The capacitors' closed steps.", 0),
    ):
        if figures and table in result.tables:
            pictures.append(picture(caption, plot_steps_over_time, result, table=table))
            for name, positions in result.tables[table].items():
                ends = (wording.number(end, decimals) for end in (positions.min(), positions.max()))
                rows.append((str(name), f"{figures[counts][name]:,}", *ends))
    headings = ["Control", "Operations", "Lowest ratio or steps", "Highest"]
    listed = wording.TextTable("Operations", headings, rows, ("Control",), folded=len(rows) > 12)
    return [Section("Controls", _TEXT, pictures, [listed])] if rows else []
