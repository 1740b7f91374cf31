"""A run's controls in its summary: which of them act, how often they moved, and what its user should be told."""

from collections import Counter
from typing import Any

import pandas as pd

from feeders.controls.discrete import Controls
from feeders.errors import listing
from netdnem.scenario.scenario import Setup
from netdnem.scenario.site import Site


def discrete_names(controls: Controls) -> list[str]:
    """Of the regulators, and then of the switched capacitors."""
    return [one.name for one in controls.regulators] + [one.name for one in controls.capacitors]


def label_of(name: str) -> str:
    """A control's name in ``controls_moved``, whose entries are parted by semicolons."""
    return name.replace(";", ",")


def acting_controls(site: Site) -> str:
    """Their counts and first names, as in "2 regulators (reg1, reg2); 1 inverter (ann)"."""
    kinds = {
        "regulator": [one.name for one in site.controls.regulators],
        "switched capacitor": [one.name for one in site.controls.capacitors],
        "inverter": [one.name for one in site.inverters.units],
    }
    return "; ".join(
        f"{len(names):,} {kind}{'s' if names[1:] else ''} ({listing(names, 3)})"
        for kind, names in kinds.items()
        if names
    )


def control_figures(site: Site, intervals: pd.DataFrame, hours: float) -> dict[str, Any]:
    """An operation is one step. Those into the first interval only find the run's starting point, and do not count."""
    steps: Counter[str] = Counter()
    for moves, times in Counter(intervals.iloc[1:].get("controls_moved", ())).items():
        for label, _, count in (move.rpartition(" ") for move in moves.split("; ") if move):
            steps[label] += abs(int(count)) * times

    def total(column: str) -> float:
        return float(intervals[column].sum()) if column in intervals else 0.0

    return {
        "tap_operations": {one.name: steps[label_of(one.name)] for one in site.controls.regulators},
        "capacitor_operations": {one.name: steps[label_of(one.name)] for one in site.controls.capacitors},
        "hunting_intervals": int(total("controls_hunting")),
        "inverters": len(site.inverters.units),
        "inverter_curtailed_kwh": total("inverter_curtailed_kw") * hours,
        "background_curtailed_kwh": total("background_curtailed_kw") * hours,
    }


def control_warnings(setup: Setup, intervals: pd.DataFrame) -> list[str]:
    if setup.site is None or not setup.site.has_acting_controls:
        return []
    warnings, is_on_top = [], setup.mechanism.sees_feeder and setup.grid_model == "ac"
    if "controls_hunting" in intervals and len(times := intervals.index[intervals["controls_hunting"]]):
        kept = "Of the states that they passed through, the best safe one was kept, or else the least unsafe"
        warnings.append(
            f"The controls hunt in {len(times):,} of {len(intervals):,} intervals, first at {times[0]}: they find no "
            f"rest. {kept if is_on_top else 'They were stopped, so their positions there are one of several'}."
        )
    if setup.mechanism.sees_feeder and not is_on_top:
        warnings.append(
            "In the `linear` grid model, prices ignore the controls: they are those of the base solution's taps and "
            'capacitors, without inverter functions. The AC check has the controls acting. `grid_model = "ac"` sets '
            "prices on top of them."
        )
    acting = acting_controls(setup.site)
    return [
        *warnings,
        f'These controls act: {acting}. `feeder.controls = "locked"` holds them as in the base solution.',
    ]
