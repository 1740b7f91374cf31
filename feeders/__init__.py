"""Radial distribution feeders: their data, LinDistFlow and AC power flow."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from feeders.balanced.feeder import Feeder
    from feeders.catalogue.ieee13_balanced import ieee13
    from feeders.catalogue.ieee13_unbalanced import ieee13_three_phase
    from feeders.catalogue.synthetic import generated
    from feeders.errors import InputError
    from feeders.unbalanced.feeder import ThreePhaseFeeder

__all__ = ["Feeder", "InputError", "ThreePhaseFeeder", "generated", "ieee13", "ieee13_three_phase"]

# Imported on first use, so that a command line starts without pandas.
_HOMES = {"Feeder": "balanced.feeder", "InputError": "errors", "ThreePhaseFeeder": "unbalanced.feeder"}
_HOMES |= {
    "generated": "catalogue.synthetic",
    "ieee13": "catalogue.ieee13_balanced",
    "ieee13_three_phase": "catalogue.ieee13_unbalanced",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
