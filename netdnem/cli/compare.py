"""``netdnem compare``."""

from typing import Annotated

from netdnem.cli import options
from netdnem.cli.progress import working
from netdnem.cli.terminal import figure, show_files, show_table, show_warnings

# By column of the comparison: its heading, and the decimals shown.
_FIGURES = {
    "welfare": ("Welfare", 2),
    "gain": ("Gain over alone", 2),
    "gain_per_pv_owner": ("  a PV owner", 2),
    "gain_per_other_member": ("  another member", 2),
    "members_worse_off": ("Members worse off", 0),
    "payments": ("Bills", 2),
    "export_kwh": ("Export, kWh", 1),
    "peak_import_kw": ("Peak import, kW", 1),
    "peak_export_kw": ("Peak export, kW", 1),
    "curtailed_kwh": ("Curtailed, kWh", 1),
    "loss_kwh": ("Losses, kWh", 1),
    "violation_hours": ("AC violations, h", 2),
    "outside_band_pu": ("Outside band, pu", 4),
    "loading_max_percent": ("Top loading, %", 1),
    "profit_neutrality": ("Profit neutrality", 0),
    "equal_treatment": ("Equal treatment", 0),
    "monotonicity": ("Monotonicity", 0),
    "cost_causation": ("Cost causation", 0),
    "individual_rationality": ("Individual rationality", 0),
}


def compare(
    scenario: options.ScenarioFile,
    out: options.Out,
    mechanisms: Annotated[
        list[str] | None, options.option("NAME", "Repeatable. By default, all that apply.", "--mechanism")
    ] = None,
    settings: options.Settings = None,
    file_format: options.FileFormat = options.Format.csv,
    no_report: options.NoReport = False,
) -> None:
    """Run a scenario under each mechanism, and set them side by side."""
    with working("Reading the scenario"):
        import netdnem

        options.check_out(out, "compare")
        loaded = netdnem.load_scenario(scenario, options.parse_overrides(settings))
    with working("Solving intervals") as progress:
        comparison = netdnem.compare(loaded, options.names_in(mechanisms), progress=progress)
    comparison.save(out, format=file_format.value, report=not no_report)
    table = comparison.table.dropna(axis="columns", how="all")
    rows = [
        [heading, *(figure(value, decimals) for value in table[column])]
        for column, (heading, decimals) in _FIGURES.items()
        if column in table
    ]
    show_table("Mechanisms side by side", ["", *table.index], rows)
    show_warnings("Warnings", comparison.warnings)
    show_files(out, report=not no_report)
