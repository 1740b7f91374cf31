"""``netdnem init``."""

from pathlib import Path
from typing import Annotated

import typer

from netdnem.cli.terminal import argument, say
from netdnem.starter import SCENARIO, write_starter


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Nothing in it is overwritten.")]) -> None:
    """Write a small commented scenario, ready to edit."""
    names = write_starter(folder)
    say(f"Wrote {', '.join(names)} to {folder}. The data are synthetic.")
    say(f"Next: netdnem run {argument(folder / SCENARIO)} --out {argument(folder / 'out')}")
