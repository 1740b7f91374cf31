"""Feeders that need no file."""

import re

from feeders.errors import InputError
from feeders.feeder import Feeder
from feeders.ieee import ieee13
from feeders.synthetic import generated

__all__ = ["generated", "ieee13", "lookup"]


def lookup(name: str) -> Feeder | None:
    """The feeder called "ieee13", "generated:BUSES" or "generated:BUSES:SEED", in any case; None for another name."""
    folded = name.strip().casefold()
    if folded == "ieee13":
        return ieee13()
    if not folded.startswith("generated:"):
        return None
    if match := re.fullmatch(r"generated:(\d{1,20})(?::(\d{1,20}))?", folded):
        return generated(int(match[1]), int(match[2] or 0))
    raise InputError(f"'{name}' must be generated:BUSES or generated:BUSES:SEED in whole numbers, as in generated:123.")
