"""``netdnem demo``."""

from pathlib import Path
from typing import Annotated

import typer

from netdnem.cli.progress import working
from netdnem.cli.terminal import say, show_files, show_table


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path("netdnem-demo"),
) -> None:
    """Run 23 synthetic prosumers on the IEEE 13 feeder."""
    with working("Running the demo"):
        import netdnem
        from netdnem.cli.outcome import show_answer, show_bills_and_warnings
        from netdnem.demo import demo_scenario
        from netdnem.report import wording

        result = netdnem.run(demo_scenario())
        result.save(out)
    show_answer(result)
    show_table(*wording.intervals(result, result.intervals.index)[:3])
    show_bills_and_warnings(result)
    show_files(out, report=True)
    say("For a study of your own: netdnem init my-study")
