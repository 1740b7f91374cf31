"""Feeders that need no file."""

import re

from feeders.balanced.feeder import Feeder
from feeders.catalogue.ieee13_balanced import ieee13
from feeders.catalogue.ieee13_unbalanced import ieee13_three_phase
from feeders.catalogue.synthetic import generated
from feeders.errors import InputError
from feeders.unbalanced.feeder import ThreePhaseFeeder


def catalogue_feeder(name: str) -> Feeder | ThreePhaseFeeder | None:
    """The feeder called ieee13, ieee13-three-phase, ieee13-regulated or generated:BUSES[:SEED]; else None."""
    folded = name.strip().casefold()
    if folded == "ieee13":
        return ieee13()
    if folded in ("ieee13-three-phase", "ieee13-regulated"):
        return ieee13_three_phase(regulated=folded == "ieee13-regulated")
    if not folded.startswith("generated:"):
        return None
    if match := re.fullmatch(r"generated:(\d{1,20})(?::(\d{1,20}))?", folded):
        return generated(int(match[1]), int(match[2] or 0))
    raise InputError(f"'{name}' must be generated:BUSES or generated:BUSES:SEED in whole numbers, as in generated:123.")
