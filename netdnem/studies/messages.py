"""The messages of several runs, each said once."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

Run = TypeVar("Run")


def runs_by_message(messages: Mapping[Run, Iterable[str]]) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {}
    for run, given in messages.items():
        for message in dict.fromkeys(given):
            runs.setdefault(message, []).append(run)
    return runs


def grouped_warnings(warnings: Mapping[Run, Iterable[str]], named: Callable[[list[Run]], str]) -> list[str]:
    """Each warning once, after the names of the runs that gave it. Those that all gave come last, with no names."""
    given_by = runs_by_message(warnings).items()
    of_some = [f"{named(runs)}: {words}" for words, runs in given_by if len(runs) < len(warnings)]
    return of_some + [words for words, runs in given_by if len(runs) == len(warnings)]
