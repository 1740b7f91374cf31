"""``netdnem feeder``."""

from pathlib import Path
from typing import Annotated

import typer

from netdnem.cli.progress import working
from netdnem.cli.terminal import show_files


def feeder(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A branch table, a pandapower or MATPOWER file, the name of a pandapower net, a SimBench code, "
            "ieee13 or generated:BUSES.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for buses.csv and branches.csv.")],
    vn_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="A branch table's nominal line-to-line voltage.")
    ] = None,
    slack_bus: Annotated[
        str | None, typer.Option(metavar="BUS", help="The bus that supplies the rest. By default, every tree is taken.")
    ] = None,
    v_slack_pu: Annotated[
        float | None, typer.Option(metavar="PU", help="Its voltage. By default the source's own, else 1.")
    ] = None,
    buses: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of buses, with their loads, for a branch table.")
    ] = None,
) -> None:
    """Read a feeder and solve it in AC at its own loads."""
    with working("Solving the feeder"):
        from netdnem.cli.survey import show_survey, survey
        from netdnem.inputs.feeder_source import load_feeders

        result = survey(load_feeders(source, vn_kv=vn_kv, slack_bus=slack_bus, v_slack_pu=v_slack_pu, buses=buses))
        result.save(out)
    show_survey(result)
    show_files(out, report=False)
