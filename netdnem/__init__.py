"""Locational prices, an AC check and bills for an energy community behind one net-metered connection."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from netdnem.version import __version__

if TYPE_CHECKING:
    from feeders.errors import InputError
    from netdnem.auditing.audit import Audit, audit
    from netdnem.dayahead.case import DayAheadCase
    from netdnem.dayahead.case_file import load_day_ahead
    from netdnem.dayahead.study import DayAhead, day_ahead
    from netdnem.loading.from_network import scenario_from_network
    from netdnem.loading.scenario_file import load_scenario
    from netdnem.results.result import Result, load_result
    from netdnem.running.run import run
    from netdnem.scenario.assets import Battery, SharedPV
    from netdnem.scenario.feeder_source import load_feeder, load_feeders
    from netdnem.scenario.market import Market
    from netdnem.scenario.members import Members
    from netdnem.scenario.scenario import Scenario
    from netdnem.scenario.tariff import Tariff
    from netdnem.studies.compare.study import Comparison, compare
    from netdnem.studies.criteria import Criterion
    from netdnem.studies.envelopes import Envelopes, envelopes
    from netdnem.studies.hosting.by_mechanism import HostingByMechanism, hosting_by_mechanism
    from netdnem.studies.hosting.capacity import HostingCapacity, hosting_capacity
    from netdnem.studies.impact.study import VoltageImpact, voltage_impact
    from netdnem.studies.price_curve.study import PriceCurve, price_curve
    from netdnem.studies.settle import Settlement, settle
    from netdnem.studies.sweep.study import Sweep, sweep

__all__ = [
    "Audit",
    "Battery",
    "Comparison",
    "Criterion",
    "DayAhead",
    "DayAheadCase",
    "Envelopes",
    "HostingByMechanism",
    "HostingCapacity",
    "InputError",
    "Market",
    "Members",
    "PriceCurve",
    "Result",
    "Scenario",
    "Settlement",
    "SharedPV",
    "Sweep",
    "Tariff",
    "VoltageImpact",
    "__version__",
    "audit",
    "compare",
    "day_ahead",
    "envelopes",
    "hosting_by_mechanism",
    "hosting_capacity",
    "load_day_ahead",
    "load_feeder",
    "load_feeders",
    "load_result",
    "load_scenario",
    "price_curve",
    "run",
    "scenario_from_network",
    "settle",
    "sweep",
    "voltage_impact",
]

# Each name is imported when it is first used, so that the command line starts at once.
_HOMES = {
    "feeders.errors": ["InputError"],
    "netdnem.scenario.assets": ["Battery", "SharedPV"],
    "netdnem.scenario.members": ["Members"],
    "netdnem.scenario.tariff": ["Tariff"],
    "netdnem.dayahead.case": ["DayAheadCase"],
    "netdnem.dayahead.case_file": ["load_day_ahead"],
    "netdnem.dayahead.study": ["DayAhead", "day_ahead"],
    "netdnem.scenario.feeder_source": ["load_feeder", "load_feeders"],
    "netdnem.loading.from_network": ["scenario_from_network"],
    "netdnem.loading.scenario_file": ["load_scenario"],
    "netdnem.scenario.market": ["Market"],
    "netdnem.results.result": ["Result", "load_result"],
    "netdnem.running.run": ["run"],
    "netdnem.scenario.scenario": ["Scenario"],
    "netdnem.auditing.audit": ["Audit", "audit"],
    "netdnem.studies.compare.study": ["Comparison", "compare"],
    "netdnem.studies.criteria": ["Criterion"],
    "netdnem.studies.envelopes": ["Envelopes", "envelopes"],
    "netdnem.studies.hosting.by_mechanism": ["HostingByMechanism", "hosting_by_mechanism"],
    "netdnem.studies.hosting.capacity": ["HostingCapacity", "hosting_capacity"],
    "netdnem.studies.impact.study": ["VoltageImpact", "voltage_impact"],
    "netdnem.studies.price_curve.study": ["PriceCurve", "price_curve"],
    "netdnem.studies.settle": ["Settlement", "settle"],
    "netdnem.studies.sweep.study": ["Sweep", "sweep"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'netdnem' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
