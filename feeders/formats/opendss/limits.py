"""The limits that an OpenDSS model states, and those that it leaves to the engine."""

import re
from collections.abc import Sequence

import numpy as np

from feeders.errors import listing
from feeders.interface import model_of, with_model
from feeders.limits import RATE_THEM, FileLimits
from feeders.unbalanced.feeder import ThreePhaseFeeder

_OBJECT = re.compile(r"""(?:(?:new|edit)\s+["']?(?:object\s*=\s*)?["']?)?(\w+\.[^\s"'.,]+)""")
_RATING = re.compile(r"\bnorm[ha]\w*\s*=")  # normhkva or normamps; the engine takes any abbreviation
_COPIED = re.compile(r"""\b(like|xfmr\w*)\s*=\s*["']?([^\s"',]+)""")


def with_stated_limits(feeder: ThreePhaseFeeder) -> ThreePhaseFeeder:
    """The feeder with ``normvminpu`` and ``normvmaxpu`` on record, and notes on the ratings that it does not state."""
    model = model_of(feeder)
    commands = [command.lower().strip() for command in model.circuit.script.commands]
    notes = [f"{note} {RATE_THEM}" if note.startswith("Lines that state no") else note for note in feeder.notes]
    stated = _with_own_rating(commands)
    rated = (one.name for one in model.circuit.elements if np.isfinite(one.max_amps))
    if by_engine := [name for name in rated if name.startswith(("transformer.", "autotrans.")) and name not in stated]:
        notes.append(
            "Transformers that state no `normhkva` are rated at the engine's 110 % of their kVA, so a loading of 100 % "
            f"is 110 % of the nameplate: {listing(by_engine, 4)}."
        )
    buses = model.wires.buses[1:]
    low, high = (
        {} if (pu := _option(commands, name)) is None else dict.fromkeys(buses, pu) for name in ("normvmi", "normvma")
    )
    return with_model(feeder, model.replace(notes=tuple(notes)).stating(FileLimits(low, high, {})))


def _option(commands: Sequence[str], start: str) -> float | None:
    """The last value that ``Set`` gives to the option whose name starts so."""
    pattern = re.compile(rf"""\b{start}\w*\s*=\s*["'(\[]?(\d*\.?\d+(?:e[-+]?\d+)?)""")
    values = [value for command in commands if command.startswith("set") for value in pattern.findall(command)]
    return float(values[-1]) if values else None


def _with_own_rating(commands: Sequence[str]) -> set[str]:
    """The objects that state a normal rating, or copy one from a code or from another of their class."""
    stated: set[str] = set()
    subject = ""
    for command in commands:
        if match := _OBJECT.match(command):
            subject = match[1]
        kind = subject.partition(".")[0]
        models = {f"{kind if key == 'like' else 'xfmrcode'}.{name}" for key, name in _COPIED.findall(command)}
        if _RATING.search(command) or models & stated:
            stated.add(subject)
    return stated
