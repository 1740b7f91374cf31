"""Gathering what the user must hear: faults from many files, and notes on what was decided for them."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from feeders.errors import InputError


@contextmanager
def collecting(faults: list[str], prefix: str = "") -> Iterator[None]:
    """Add the block's input faults to ``faults`` and carry on, so that all are reported at once."""
    try:
        yield
    except InputError as error:
        faults.extend(prefix + fault for fault in error.faults if prefix + fault not in faults)


@contextmanager
def naming(where: str, notes: list[str]) -> Iterator[list[str]]:
    """Put ``where`` before the block's faults, and before the notes that it adds to the list that it is given."""
    own_notes: list[str] = []
    try:
        yield own_notes
    except InputError as error:
        raise InputError(*(f"{where}: {fault}" for fault in error.faults)) from None
    notes.extend(f"{where}: {note}" for note in own_notes)


@contextmanager
def citing(files: Mapping[str, str]) -> Iterator[None]:
    """Put a file's name before each fault that opens with its key, for checks that see only a DataFrame."""
    try:
        yield
    except InputError as error:
        cited = ((files.get(fault.partition(" ")[0]), fault) for fault in error.faults)
        raise InputError(*(f"{file}: {fault}" if file else fault for file, fault in cited)) from None


@contextmanager
def noting(notes: list[str] | None) -> Iterator[list[str]]:
    """The caller's list of notes or, without one, a list whose notes become warnings."""
    taken: list[str] = [] if notes is None else notes
    yield taken
    if notes is None:
        for note in taken:
            warnings.warn(note, stacklevel=4)


def quoted(text: object, most: int = 60) -> str:
    """A cell as a message shows it: in quotes, on one line, and short."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text)[: most + 1])
    return f"'{shown}'" if len(shown) <= most else f"'{shown[:most]}…'"
