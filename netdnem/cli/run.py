"""``netdnem run``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from feeders.errors import InputError
from netdnem.cli import options
from netdnem.cli.progress import working
from netdnem.cli.terminal import show_files


class CrossCheck(StrEnum):
    stressed = "stressed"
    all = "all"
    none = "none"


def run(
    scenario: options.ScenarioFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the results. Required without --check.")
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Say what was understood, and solve nothing.")] = False,
    settings: options.Settings = None,
    file_format: options.FileFormat = options.Format.csv,
    cross_check: Annotated[
        CrossCheck, typer.Option(help="Which intervals pandapower solves again.")
    ] = CrossCheck.stressed,
    threads: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="By default, one for each core, up to 8.")
    ] = None,
    no_report: options.NoReport = False,
) -> None:
    """Price a scenario, check it in AC and settle the bills."""
    if out is None and not check:
        raise InputError("Give --out DIR for the results, or --check to validate the scenario without solving it.")
    with working("Reading the scenario"):
        import netdnem
        from netdnem.cli.check import show_understood
        from netdnem.cli.outcome import show_answer, show_bills_and_warnings

        loaded = netdnem.load_scenario(scenario, options.parse_overrides(settings))
    if check or out is None:
        show_understood(loaded)
        return
    options.check_out(out, "run")
    with working("Solving and writing intervals") as progress:
        result = netdnem.run(
            loaded,
            out=out,
            format=file_format.value,
            report=not no_report,
            cross_check=cross_check.value,
            threads=threads,
            progress=progress,
        )
    show_answer(result)
    show_bills_and_warnings(result)
    show_files(out, report=not no_report)
