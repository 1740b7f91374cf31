"""Radial distribution feeders: their data, LinDistFlow and AC power flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feeders.errors import InputError
    from feeders.feeder import Feeder
    from feeders.ieee import ieee13
    from feeders.phases.feeder import ThreePhaseFeeder
    from feeders.phases.ieee import ieee13_three_phase
    from feeders.synthetic import generated

__all__ = ["Feeder", "InputError", "ThreePhaseFeeder", "generated", "ieee13", "ieee13_three_phase"]

# Imported on first use, so that a command line starts without pandas.
_HOMES = {"Feeder": "feeder", "InputError": "errors", "ThreePhaseFeeder": "phases.feeder"}
_HOMES |= {"generated": "synthetic", "ieee13": "ieee", "ieee13_three_phase": "phases.ieee"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
