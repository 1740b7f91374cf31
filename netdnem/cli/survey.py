"""The trees of a network as they were read, with their AC power flows at their own loads."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from feeders.errors import listing
from feeders.interface import model_of
from netdnem.cli.terminal import say, show_facts, show_table, show_warnings
from netdnem.report.wording import counted
from netdnem.results.controls import acting_controls
from netdnem.results.result import Tables
from netdnem.scenario.feeder_source import AnyFeeder
from netdnem.scenario.site import bare_site


class Survey(Tables):
    """The tables ``buses`` and ``branches``: the feeder's own columns, and those of its power flow."""

    _kind = "feeder"


def survey(feeders: Sequence[AnyFeeder]) -> Survey:
    """All trees in one pair of tables, told apart by ``slack_bus``."""
    flows, bus_tables, branch_tables = zip(*map(_solved, feeders), strict=True)
    buses, branches, own = pd.concat(bus_tables), pd.concat(branch_tables), pd.concat(one.buses for one in feeders)
    vm_pu = buses["vm_pu"]
    if "vm_service_pu" in buses and buses["vm_service_pu"].notna().any():
        vm_pu = buses["vm_service_pu"].set_axis([".".join(node) for node in buses.index])
    unbalance = buses["unbalance_percent"].groupby("bus").max() if "unbalance_percent" in buses else pd.Series()
    summary = {
        "feeder": {
            "name": feeders[0].name,
            "buses": len(own),
            "three_phase": "unbalance_percent" in buses,
            "load_kw": float(own["load_kw"].sum()),
            "generation_kw": float(own["generation_kw"].sum()),
        },
        "controls": [acting for feeder in feeders if (acting := acting_controls(bare_site(feeder)))],
        "trees": [_tree(feeder, flow) for feeder, flow in zip(feeders, flows, strict=True)],
        "grid": {
            "vm_min_pu": _extreme(vm_pu, lowest=True),
            "vm_max_pu": _extreme(vm_pu),
            "unbalance_max_percent": _extreme(unbalance),
            "loading_max_percent": _extreme(branches["loading_percent"]),
            **{total: sum(flow.attrs[total] for flow in flows) for total in flows[0].attrs},
        },
        "warnings": list(dict.fromkeys(note for feeder in feeders for note in feeder.notes)),
    }
    return Survey({"buses": buses, "branches": branches}, summary)


def _solved(feeder: AnyFeeder) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The flow, and the tables of buses and of branches."""
    flow, buses, loading = model_of(feeder).snapshot()
    slack = {"slack_bus": feeder.slack_bus}
    return flow, buses.assign(**slack), feeder.branches.assign(loading_percent=loading, **slack)


def _tree(feeder: AnyFeeder, flow: pd.DataFrame) -> dict[str, Any]:
    return {
        "slack_bus": feeder.slack_bus,
        "v_slack_pu": feeder.v_slack_pu,
        "buses": len(feeder.buses),
        "vm_min_pu": float(flow["vm_pu"].min()),
        "vm_max_pu": float(flow["vm_pu"].max()),
        **flow.attrs,
    }


def _extreme(values: pd.Series, *, lowest: bool = False) -> dict[str, Any] | None:
    if values.isna().all():
        return None
    place = values.idxmin() if lowest else values.idxmax()
    return {"value": float(values[place]), "at": place}


def show_survey(result: Survey) -> None:
    feeder, trees, grid = (result.summary[part] for part in ("feeder", "trees", "grid"))
    low, high, loaded = grid["vm_min_pu"], grid["vm_max_pu"], grid["loading_max_percent"]
    *higher, last = dict.fromkeys(f"{vn_kv:g}" for vn_kv in sorted(result.buses["vn_kv"], reverse=True))
    levels = f"{', '.join(higher)} and {last}" if higher else last
    lowest, highest = (f"{extreme['value']:.4f} pu at bus {extreme['at']}" for extreme in (low, high))
    loading = f"Up to {loaded['value']:.1f} % on branch {loaded['at']}." if loaded else "No branch has a rating."
    shape = "a radial feeder of" if len(trees) == 1 else f"{len(trees)} radial feeders with"
    shape = "a three-phase feeder of" if feeder["three_phase"] else shape
    unbalance = grid["unbalance_max_percent"]
    slacks = listing(f"{tree['slack_bus']} at {tree['v_slack_pu']:g} pu" for tree in trees)
    say(f"Read {feeder['name']}: {shape} {feeder['buses']:,} buses at {levels} kV.", "bold")
    show_facts(
        {
            "Branches": f"{counted(len(result.branches), 'branch', 'branches')}, "
            f"{result.branches['loading_percent'].count():,} with a rating.",
            "Slack": f"Bus {slacks}.",
            "Own load": f"{feeder['load_kw']:,.1f} kW, and {feeder['generation_kw']:,.1f} kW of generation.",
            **({"Controls": "; ".join(acting) + "."} if (acting := result.summary["controls"]) else {}),
            "AC voltage": f"From {lowest} to {highest}.",
            **({"Unbalance": f"Up to {unbalance['value']:.2f} % at bus {unbalance['at']}."} if unbalance else {}),
            "Loading": loading,
            "Losses": f"{grid['loss_kw']:,.2f} kW.",
        }.items()
    )
    if len(trees) > 1:
        formats = {"slack_bus": "", "buses": ",", "slack_kw": ",.1f", "vm_min_pu": ".4f", "vm_max_pu": ".4f"}
        rows = [[format(tree[key], spec) for key, spec in formats.items()] for tree in trees]
        show_table("Trees", ["Slack bus", "Buses", "Draws kW", "Lowest pu", "Highest pu"], rows)
    show_warnings("Notes", result.warnings)
