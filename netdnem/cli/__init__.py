"""The command line. Each command parses, calls the library and prints.

Commands import the library when they run, so that ``--help`` answers at once.
"""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from feeders.errors import InputError
from netdnem.cli import compare, dayahead, demo, envelopes, feeder, hosting, impact, init, run, settle, sweep
from netdnem.cli.terminal import complain, talking
from netdnem.version import __version__

__all__ = ["main"]

_app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_app.command()(demo.demo)
_app.command()(init.init)
_app.command()(run.run)
_app.command()(compare.compare)
_app.command()(feeder.feeder)
_app.command()(impact.impact)
_app.command()(hosting.hosting)
_app.command()(envelopes.envelopes)
_app.command()(sweep.sweep)
_app.command()(dayahead.dayahead)
_app.command()(settle.settle)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"netdnem {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Locational prices, an AC check and bills for an energy community. To see it work: netdnem demo"""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the program, and exit with 0 if done, 2 if the input is at fault, 130 on Ctrl-C and 1 otherwise."""
    with talking():
        try:
            _app(arguments, prog_name="netdnem")
        except InputError as error:
            complain(*([f"{len(error.faults)} faults in the input:"] if len(error.faults) > 1 else []), *error.faults)
            sys.exit(2)
        except OSError as error:
            complain(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}")
            sys.exit(1)
        except MemoryError:
            complain("Out of memory. Try a shorter span: see `start` and `end` in [time].")
            sys.exit(1)
