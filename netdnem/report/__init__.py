"""Results in words and pictures. Each name is imported when it is first used, since matplotlib is slow to load."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from netdnem.report.plots.buses import plot_by_bus, plot_price_parts
    from netdnem.report.plots.feeder import plot_feeder
    from netdnem.report.plots.hosting import plot_hosting_by_mechanism, plot_hosting_curves, plot_placements
    from netdnem.report.plots.members import plot_comparison, plot_gains
    from netdnem.report.plots.profiles import plot_hosting_profile, plot_voltage_profile
    from netdnem.report.plots.timeline import plot_price_by_day, plot_price_over_time, plot_voltage_over_time
    from netdnem.report.writing import write_report

__all__ = [
    "plot_by_bus",
    "plot_comparison",
    "plot_feeder",
    "plot_gains",
    "plot_hosting_by_mechanism",
    "plot_hosting_curves",
    "plot_hosting_profile",
    "plot_placements",
    "plot_price_by_day",
    "plot_price_over_time",
    "plot_price_parts",
    "plot_voltage_over_time",
    "plot_voltage_profile",
    "write_report",
]

_HOMES = {
    "plots.buses": ["plot_by_bus", "plot_price_parts"],
    "plots.feeder": ["plot_feeder"],
    "plots.hosting": ["plot_hosting_by_mechanism", "plot_hosting_curves", "plot_placements"],
    "plots.members": ["plot_comparison", "plot_gains"],
    "plots.profiles": ["plot_hosting_profile", "plot_voltage_profile"],
    "plots.timeline": ["plot_price_by_day", "plot_price_over_time", "plot_voltage_over_time"],
    "writing": ["write_report"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
