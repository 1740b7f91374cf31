"""A feeder as it was read, with its AC power flow at its own loads."""

from typing import Any

import pandas as pd

from feeders.feeder import Feeder
from netdnem.cli.terminal import say, show_facts, show_warnings
from netdnem.report.wording import counted
from netdnem.results.result import Tables


class Survey(Tables):
    """The tables ``buses`` and ``branches``: the feeder's own columns, and those of its power flow."""

    _kind = "feeder"


def survey(feeder: Feeder) -> Survey:
    flow = feeder.power_flow()
    buses = flow[["vm_pu", "vm_linear_pu", "p_kw", "q_kvar"]].join(feeder.buses)
    branches = feeder.branches.assign(loading_percent=flow["loading_percent"].to_numpy()[1:])
    summary = {
        "feeder": {
            "name": feeder.name,
            "buses": len(buses),
            "slack_bus": feeder.slack_bus,
            "v_slack_pu": feeder.v_slack_pu,
            "load_kw": float(buses["load_kw"].sum()),
            "generation_kw": float(buses["generation_kw"].sum()),
        },
        "grid": {
            "vm_min_pu": _extreme(buses["vm_pu"], lowest=True),
            "vm_max_pu": _extreme(buses["vm_pu"]),
            "loading_max_percent": _extreme(branches["loading_percent"]),
            **flow.attrs,
        },
        "warnings": list(feeder.notes),
    }
    return Survey({"buses": buses, "branches": branches}, summary)


def _extreme(values: pd.Series, *, lowest: bool = False) -> dict[str, Any] | None:
    if values.isna().all():
        return None
    place = values.idxmin() if lowest else values.idxmax()
    return {"value": float(values[place]), "at": place}


def show_survey(result: Survey) -> None:
    feeder, grid = result.summary["feeder"], result.summary["grid"]
    low, high, loaded = grid["vm_min_pu"], grid["vm_max_pu"], grid["loading_max_percent"]
    levels = " and ".join(f"{vn_kv:g}" for vn_kv in sorted(set(result.buses["vn_kv"]), reverse=True))
    lowest, highest = (f"{extreme['value']:.4f} pu at bus {extreme['at']}" for extreme in (low, high))
    loading = f"Up to {loaded['value']:.1f} % on branch {loaded['at']}." if loaded else "No branch has a rating."
    say(f"Read {feeder['name']}: a radial feeder of {feeder['buses']:,} buses at {levels} kV.", "bold")
    show_facts(
        {
            "Branches": f"{counted(len(result.branches), 'branch', 'branches')}, "
            f"{result.branches['loading_percent'].count():,} with a rating.",
            "Slack": f"Bus {feeder['slack_bus']} at {feeder['v_slack_pu']:g} pu.",
            "Own load": f"{feeder['load_kw']:,.1f} kW, and {feeder['generation_kw']:,.1f} kW of generation.",
            "AC voltage": f"From {lowest} to {highest}.",
            "Loading": loading,
            "Losses": f"{grid['loss_kw']:,.2f} kW.",
        }.items()
    )
    show_warnings("Notes", result.warnings)
