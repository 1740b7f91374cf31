"""A scenario one interval at a time: on its own, in pandapower's time series, or in a mosaik world."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from netdnem.cosim.interval import Interval
from netdnem.cosim.stepper import Stepper

if TYPE_CHECKING:
    from netdnem.cosim.controller import PandapowerController
    from netdnem.cosim.simulator import MosaikSimulator

__all__ = ["Interval", "MosaikSimulator", "PandapowerController", "Stepper"]

# pandapower takes seconds to import, and mosaik is an extra.
_HOMES = {"MosaikSimulator": "netdnem.cosim.simulator", "PandapowerController": "netdnem.cosim.controller"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'netdnem.cosim' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
