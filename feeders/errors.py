"""The one error for input that is at fault, and helpers that word it."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The input is at fault. ``faults`` holds one sentence for each cause found."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = list(faults)

    def __str__(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0]
        return "\n".join([f"{len(self.faults)} faults in the input:", *(f"- {fault}" for fault in self.faults)])


def raise_if_any(faults: list[str]) -> None:
    """Report all faults at once."""
    if faults:
        raise InputError(*faults)


def listing(offenders: Iterable[object], most: int = 8) -> str:
    """The first few offenders and a count of the rest."""
    names = [str(offender) for offender in offenders]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(unknown: object, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known name or else lists them."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(str(unknown).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[nearest[0]]}'?" if nearest else f" Known: {listing(by_folded.values(), 12)}."
