"""``netdnem compare``."""

from typing import Annotated, Any

from netdnem.cli import options
from netdnem.cli.progress import working
from netdnem.cli.terminal import figure, figure_rows, show_files, show_table, show_warnings
from netdnem.report.terms import COMPARED

_AXIOMS = ("profit_neutrality", "equal_treatment", "monotonicity", "cost_causation", "individual_rationality")


def compare(
    scenario: options.ScenarioFile,
    out: options.Out,
    mechanisms: Annotated[
        list[str] | None, options.option("NAME", "Repeatable. By default, all that apply.", "--mechanism")
    ] = None,
    inverter: Annotated[
        str | None, options.option("PRESET", "Of the rows for volt-var and volt-watt; none leaves them out.")
    ] = None,
    settings: options.Settings = None,
    file_format: options.FileFormat = options.Format.csv,
    no_report: options.NoReport = False,
) -> None:
    """Run a scenario under each mechanism, and set them side by side."""
    with working("Reading the scenario"):
        import netdnem
        from netdnem.studies.inverter_rows import DEFAULT_INVERTER, INVERTER_ROWS

        options.check_out(out, "compare")
        loaded = netdnem.load_scenario(scenario, options.parse_overrides(settings))
    with working("Solving intervals") as progress, options.as_flags("inverter"):
        names = options.names_in(mechanisms)
        comparison = netdnem.compare(loaded, names, inverter=inverter or DEFAULT_INVERTER, progress=progress)
    comparison.save(out, format=file_format.value, report=not no_report)
    table = comparison.table.dropna(axis="columns", how="all")
    has_inverters = table.index.isin(INVERTER_ROWS)  # a table of their own, since all would not fit a terminal
    _show("Mechanisms side by side", table[~has_inverters])
    _show(f"With inverters that follow {comparison.summary.get('inverter')}", table[has_inverters])
    show_warnings("Warnings", comparison.warnings)
    show_files(out, report=not no_report)


def _show(title: str, table: Any) -> None:
    if table.empty:
        return
    rows = figure_rows(table, COMPARED)
    rows += [
        [name.replace("_", " ").capitalize(), *(figure(one, 0) for one in table[name])]
        for name in _AXIOMS
        if name in table
    ]
    show_table(title, ["", *table.index], rows)
