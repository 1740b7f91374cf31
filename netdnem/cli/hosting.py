"""``netdnem hosting``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from feeders.errors import raise_if_any
from netdnem.cli.progress import working
from netdnem.cli.run import Format, parse_overrides
from netdnem.cli.terminal import say, show_facts, show_files, show_table, show_warnings

if TYPE_CHECKING:
    from netdnem.results.result import Tables

MOST_ROWS = 15

_BY_MECHANISM = {"pv_kw": "PV kW", "curtailed_percent": "Curtailed %", "welfare": "Welfare", "stopped_by": "Stopped by"}


def _option(metavar: str, words: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=words)


def hosting(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A scenario's TOML file, or any feeder that `netdnem feeder` takes.")
    ],
    out: Annotated[Path, _option("DIR", "The folder for nodal.csv and the other results.")],
    criterion: Annotated[str, _option("NAME", "band, ansi or en50160.")] = "band",
    v_min_pu: Annotated[float | None, _option("PU", "The band's foot. By default the scenario's, else 0.95.")] = None,
    v_max_pu: Annotated[float | None, _option("PU", "The band's top. By default the scenario's, else 1.05.")] = None,
    loading_percent: Annotated[float, _option("PERCENT", "The highest loading; inf ignores ratings.")] = 100.0,
    rise_pu: Annotated[float | None, _option("PU", "The most that all generation may raise a voltage.")] = None,
    at: Annotated[list[str] | None, _option("BUS", "A bus to study. Repeatable. By default, all.")] = None,
    power_factor: Annotated[float, _option("PF", "Of what is added. Negative supplies reactive power.")] = 1.0,
    profile: Annotated[str | None, _option("pv", "Added generation follows the scenario's PV.")] = None,
    ceiling_kw: Annotated[float, _option("KW", "The largest size tried.")] = 1_000_000.0,
    placements: Annotated[int, _option("N", "Also grow N random placements of generation.")] = 0,
    sites: Annotated[int | None, _option("N", "Buses in a placement. By default half of those with load.")] = None,
    seed: Annotated[int, _option("N", "Of the placements.")] = 0,
    workers: Annotated[str | None, _option("N|ADDRESS", "Cores to use, or a Dask scheduler. By default, all.")] = None,
    by_mechanism: Annotated[
        bool, typer.Option("--by-mechanism", help="Also find the PV that each mechanism hosts. Needs a scenario.")
    ] = False,
    mechanisms: Annotated[list[str] | None, _option("NAME", "For --by-mechanism. Repeatable.", "--mechanism")] = None,
    curtailment_percent: Annotated[float, _option("PERCENT", "For --by-mechanism: PV that may be curtailed.")] = 5.0,
    violation_hours: Annotated[float, _option("HOURS", "For --by-mechanism: time allowed outside limits.")] = 0.0,
    settings: Annotated[
        list[str] | None, _option("KEY=VALUE", "Override a scenario's key. Repeatable.", "--set")
    ] = None,
    vn_kv: Annotated[float | None, _option("KV", "A branch table's nominal line-to-line voltage.")] = None,
    slack_bus: Annotated[str | None, _option("BUS", "The bus that supplies the rest. By default, every tree.")] = None,
    v_slack_pu: Annotated[float | None, _option("PU", "Its voltage. By default the source's own, else 1.")] = None,
    buses: Annotated[Path | None, _option("FILE", "A table of buses, with their loads, for a branch table.")] = None,
    file_format: Annotated[Format, typer.Option("--format", help="The tables' file format.")] = Format.csv,
) -> None:
    """Find how much more generation and load each bus takes."""
    for_feeders: dict[str, Any] = {"vn_kv": vn_kv, "slack_bus": slack_bus, "v_slack_pu": v_slack_pu, "buses": buses}
    is_scenario = source.lower().endswith(".toml")
    faults = [
        f"--{key.replace('_', '-')} is for a bare feeder. For a scenario, use --set feeder.{key}=..."
        for key, value in for_feeders.items()
        if is_scenario and value is not None
    ]
    for flag, given in (("--set", settings), ("--by-mechanism", by_mechanism)):
        if given and not is_scenario:
            faults.append(f"{flag} needs a scenario (a .toml file), and SOURCE is a feeder.")
    if not by_mechanism and (mechanisms or (curtailment_percent, violation_hours) != (5.0, 0.0)):
        faults.append("--mechanism, --curtailment-percent and --violation-hours need --by-mechanism.")
    raise_if_any(faults)
    with working("Reading"):
        import netdnem
        from netdnem.inputs.feeder_source import load_feeders
        from netdnem.studies.criteria import Criterion
        from netdnem.studies.hosting.capacity import HostingCapacity, hosting_capacity

        loading = None if loading_percent == float("inf") else loading_percent
        limits = Criterion(criterion, v_min_pu=v_min_pu, v_max_pu=v_max_pu, loading_percent=loading, rise_pu=rise_pu)
        scenario = netdnem.load_scenario(source, parse_overrides(settings or [])) if is_scenario else None
        subject = scenario or load_feeders(source, **for_feeders)
    with working("Searching") as progress:
        result = hosting_capacity(
            subject,
            criterion=limits,
            at=at or None,
            power_factor=power_factor,
            profile=profile,
            ceiling_kw=ceiling_kw,
            placements=placements,
            sites=sites,
            seed=seed,
            workers=int(workers) if workers and workers.removeprefix("-").isdecimal() else workers,
            progress=progress,
        )
    if by_mechanism and scenario:
        from netdnem.studies.hosting.by_mechanism import hosting_by_mechanism

        with working("Growing PV under each mechanism") as progress:
            hosted = hosting_by_mechanism(
                scenario,
                mechanisms=mechanisms or None,
                criterion=limits,
                curtailment_percent=curtailment_percent,
                violation_hours=violation_hours,
                progress=progress,
            )
        stamps = ("format_version", "netdnem_version", "kind", "warnings")
        figures = {key: value for key, value in hosted.summary.items() if key not in stamps}
        added = {"by_mechanism": figures, "warnings": list(dict.fromkeys(result.warnings + hosted.warnings))}
        result = HostingCapacity({**result.tables, **hosted.tables}, result.summary | added)
    result.save(out, format=file_format.value)
    _show(result)
    show_files(out, report=(out / "report.html").is_file())


def _show(result: "Tables") -> None:
    summary, nodal = result.summary, result.nodal
    span = "at its own loads" if summary["intervals"] == 1 else f"over {summary['intervals']:,} intervals"
    say(f"Hosting capacity of {summary['feeder']['name'] or 'the feeder'}, {span}.", "bold")
    facts = {"Criterion": f"{summary['criterion'][0].upper()}{summary['criterion'][1:]}."}
    for name in ("generation", "load"):
        words = "From {min:,.1f} kW at bus {min_at} to {max:,.1f} kW at bus {max_at}; median {median:,.1f} kW."
        facts[name.capitalize()] = words.format(**summary["nodal"][f"{name}_kw"])
    if "placements" in summary:
        words = "All {count:,} pass up to {all_pass_kw:,.1f} kW, and half of them up to {median_kw:,.1f} kW."
        facts["Placements"] = words.format(**summary["placements"])
    show_facts(facts.items())
    rows = [
        [str(bus), *_cells(row, "generation"), *_cells(row, "load")]
        for bus, row in nodal.nsmallest(MOST_ROWS, "generation_kw").iterrows()
    ]
    title = "Each bus alone" if len(nodal) <= MOST_ROWS else f"The {MOST_ROWS} buses that take the least generation"
    show_table(title, ["Bus", "Generation kW", "Stopped by", "Load kW", "Stopped by"], rows)
    if "by_mechanism" in result.tables:
        table = result.by_mechanism[list(_BY_MECHANISM)]
        rows = [[str(name), *map(_figure, values)] for name, values in table.iterrows()]
        show_table("PV hosted under each mechanism", ["Mechanism", *_BY_MECHANISM.values()], rows)
    show_warnings("Warnings", result.warnings)


def _cells(row: Any, name: str) -> list[str]:
    return [f"{row[f'{name}_kw']:,.1f}", f"{row[f'{name}_criterion']} {row[f'{name}_element']}".strip()]


def _figure(value: Any) -> str:
    return f"{value:z,.1f}" if isinstance(value, float) else str(value)
