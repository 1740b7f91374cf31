"""Nodal and stochastic hosting capacity of a feeder or a scenario."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Ints
from feeders.balanced.feeder import Feeder
from feeders.errors import InputError, listing, raise_if_any
from netdnem.parallel.workers import Workers, check_workers
from netdnem.pricing.grids import grid_of
from netdnem.results.result import Tables
from netdnem.running.run import Progress
from netdnem.scenario.feeder_source import FeederSource, load_feeders
from netdnem.scenario.inverter_settings import InverterSpec
from netdnem.scenario.mechanisms import MECHANISMS
from netdnem.scenario.scenario import Scenario, setup_of
from netdnem.scenario.site import bare_site
from netdnem.studies.added_pv import inverter_setting, inverter_words
from netdnem.studies.criteria import Criterion, bounds_of, notes_on
from netdnem.studies.hosting.loading import BaseCase, addition_of, base_case
from netdnem.studies.hosting.nodal import joined, nodal_capacities, nodal_table
from netdnem.studies.hosting.options import chosen_buses, inverter_faults, option_faults, output_of
from netdnem.studies.hosting.placements import drawn, placement_capacities, placement_results
from netdnem.studies.hosting.screening import Capacities, Study
from netdnem.studies.hosting.violations import base_violations
from netdnem.studies.operation import at_own_loads, controls_words, grid_under, hunting_notes, operations

_PRICES_HELD = (
    "Prices do not answer what is added, so little capacity is left wherever `network` already holds the feeder at a "
    "limit. Hosting capacity by mechanism lets them answer."
)


class HostingCapacity(Tables):
    """How much more a feeder takes.

    Attributes
    ----------
    nodal
        By bus: ``generation_kw`` and ``load_kw``, and for each the criterion, element and time that stop it, and
        whether the search reached its ceiling. Where inverters shed PV at that size, ``generation_curtailed_kw``.
    base_violations
        The limits that are broken before anything is added.
    buses, branches
        The feeder.
    placements, placement_sites, penetration
        Only with placements: the capacity of each, its kW by bus, and the share that pass at each level.
    """

    _kind = "hosting"


def hosting_capacity(
    source: "Scenario | FeederSource | Sequence[Feeder]",
    *,
    criterion: Criterion | str | None = None,
    at: Iterable[str | int] | None = None,
    power_factor: float = 1.0,
    profile: pd.Series | str | None = None,
    inverter: InverterSpec | None = None,
    curtailment_percent: float = 5.0,
    ceiling_kw: float = 1_000_000.0,
    placements: int = 0,
    sites: int | None = None,
    seed: int = 0,
    workers: Workers = None,
    progress: Progress | None = None,
) -> HostingCapacity:
    """Find by AC power flow the most generation, and the most load, that each bus takes alone.

    A capacity is the last safe size on the way up from zero, to 0.001 %. A size is safe if in every interval the power
    flow converges, every limit that held still holds, and none that was already broken gets worse. Regulators and
    switched capacitors act along the way, unless the feeder's controls are locked.

    Parameters
    ----------
    source
        A scenario, checked in all its intervals with members acting as they did before the addition. Or anything that
        `load_feeder` takes, checked at its own loads; of a network with several trees, all are taken.
    criterion
        By default the scenario's band, or 0.95–1.05 pu, and 100 % loading.
    at
        The buses to study. By default all but the slack and the exempt. On an unbalanced feeder, ``671.a`` is a
        connection to one phase and ``671`` one to all.
    power_factor
        Of what is added. Positive absorbs reactive power, and negative supplies it.
    profile
        The added generation's output per installed kW: a Series over time, or ``"pv"`` for the scenario's own PV over
        its peak. By default it is constant, as added load always is.
    inverter
        How the added generation answers its voltage: a preset such as ``"ieee1547-b"``, or curves as `Members` takes.
    curtailment_percent
        The most that inverters, old and new, may shed on account of added generation in any interval, against its size.
    ceiling_kw
        The largest size tried.
    placements
        How many random placements of generation to grow, each over ``sites`` buses.
    sites
        By default half of the buses drawn from, which are those in ``at``, or else those that consume.
    seed
        Of the placements.
    workers
        A number of cores, by default all; or a Dask scheduler's address or client.
    progress
        Called with the number of searches done and their total.
    """
    setting = inverter_setting(inverter)
    faults = option_faults(power_factor, ceiling_kw, placements, sites, seed)
    raise_if_any(faults + inverter_faults(setting, power_factor, curtailment_percent))
    check_workers(workers)
    output = output_of(profile, source if isinstance(source, Scenario) else None)
    bases, notes = _base_cases(source, criterion)
    names, timeline = bases[0].grid.columns.append([base.grid.columns for base in bases[1:]]), bases[0].timeline
    firsts = np.cumsum([0, *(len(base.grid.columns) for base in bases)])
    allowed = (np.concatenate([getattr(base.grid, key) for base in bases]) for key in ("usual_sites", "connectable"))
    chosen = chosen_buses(at, bases[0].grid.feeder, names, *allowed)
    consuming = np.concatenate([base.consuming + first for base, first in zip(bases, firsts, strict=False)])
    eligible = chosen if at is not None or not np.isin(chosen, consuming).any() else np.intersect1d(chosen, consuming)
    if placements and (sites or 0) > len(eligible):
        raise InputError(f"`sites` is {sites}, but there are only {len(eligible):,} buses to draw from.")
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        if progress:
            progress(done, 2 * len(chosen) + placements)

    def at_each_bus(studies: list[Study]) -> Capacities:
        by_tree: list[Ints] = np.split(chosen, np.searchsorted(chosen, firsts[1:-1]))
        trees = zip(studies, by_tree, firsts, strict=False)
        return joined(nodal_capacities(study, own - first, workers, advance) for study, own, first in trees if len(own))

    additions = (
        addition_of(output, power_factor, generates=True)._replace(
            inverter=setting, curtailment_share=curtailment_percent / 100
        ),
        addition_of(np.ones(len(output)), power_factor, generates=False),
    )
    generating, loading = ([Study(base, addition, ceiling_kw) for base in bases] for addition in additions)
    tables = {
        "nodal": nodal_table(names[chosen], at_each_bus(generating), at_each_bus(loading), timeline),
        "base_violations": base_violations(bases),
        "buses": pd.concat([base.grid.site.feeder.buses for base in bases]),
        "branches": pd.concat([base.grid.site.feeder.branches for base in bases]),
    }
    summary = {
        "feeder": {"name": bases[0].grid.site.feeder.name, "buses": len(tables["buses"]), "trees": len(bases)},
        "criterion": ". In another tree, ".join(dict.fromkeys(base.bounds.words for base in bases)),
        "intervals": len(output),
        "power_factor": float(power_factor),
        "profile": "constant" if profile is None else profile if isinstance(profile, str) else "given",
        "inverter": inverter_words(inverter),
        "curtailment_percent": float(curtailment_percent),
        "controls": controls_words(base.grid.site for base in bases),
        "ceiling_kw": float(ceiling_kw),
        "nodal": {column: _spread(tables["nodal"][column]) for column in ("generation_kw", "load_kw")},
        "base_violations": len(tables["base_violations"]),
    }
    if placements:
        placed = drawn(eligible, placements, sites or (len(eligible) + 1) // 2, seed)
        found = placement_capacities(generating, placed, workers, advance)
        more, figures = placement_results(bases, names, placed, found)
        tables, summary = tables | more, summary | {"placements": figures | {"seed": int(seed)}}
    notes += hunting_notes(sum(base.hunting for base in bases), " before anything is added")
    return HostingCapacity(tables, summary | {"warnings": [*_warnings(tables, ceiling_kw), *dict.fromkeys(notes)]})


def _base_cases(source: Any, criterion: Criterion | str | None) -> tuple[list[BaseCase], list[str]]:
    """One for each tree, and what was assumed in reading them."""
    if isinstance(source, Scenario):
        grid, setup = grid_under(source, "Hosting capacity"), setup_of(source)
        bounds = bounds_of(criterion, grid.site.band)
        base = base_case(grid, bounds, setup.timeline, operations(setup, grid))
        notes = [*notes_on(bounds, setup.timeline), *setup.notes, *grid.site.feeder.notes]
        if setup.mechanism is MECHANISMS["network"]:
            notes.insert(0, _PRICES_HELD)
        return [base], notes
    is_list = isinstance(source, list | tuple) and len(source) > 0
    feeders = [tree for part in (source if is_list else [source]) for tree in load_feeders(part)]
    bases, notes = [], [note for feeder in feeders for note in feeder.notes]
    if len({bus for feeder in feeders for bus in feeder.buses.index}) < sum(len(feeder.buses) for feeder in feeders):
        raise InputError("The feeders share bus names. Study them one at a time.")
    for grid in (grid_of(bare_site(feeder)) for feeder in feeders):
        bounds = bounds_of(criterion, grid.site.band)
        bases.append(base_case(grid, bounds, None, [at_own_loads(grid)]))
    if bases[0].bounds.weekly:
        notes.insert(0, "EN 50160 assesses whole weeks. The feeder's own loads are taken to last all week.")
    return bases, notes


def _spread(kw: pd.Series) -> dict[str, Any]:
    figures = {"min": float(kw.min()), "median": float(kw.median()), "max": float(kw.max())}
    return figures | {"min_at": kw.idxmin(), "max_at": kw.idxmax()}


def _warnings(tables: dict[str, pd.DataFrame], ceiling_kw: float) -> list[str]:
    warnings, broken, nodal = [], tables["base_violations"], tables["nodal"]
    if "convergence" in broken.index:
        warnings.append("The AC power flow has no solution even before anything is added, so capacities are 0.")
    if kinds := [f"{name} ({count:,})" for name, count in broken.index.value_counts().items() if name != "convergence"]:
        warnings.append(
            f"Limits are broken before anything is added: {listing(kinds)}; see base_violations. "
            "Whatever would make one of them worse has a capacity of 0."
        )
    if "generation_curtailed_kw" in nodal:
        shed_kw = nodal["generation_curtailed_kw"]
        warnings.append(
            f"Capacities are installed kW, of which inverters shed some: up to {shed_kw.max():,.1f} kW, at bus "
            f"{shed_kw.idxmax()}, in the interval that stops it. See generation_curtailed_kw."
        )
    searches = {f"{name} at bus": nodal[f"{name}_criterion"] for name in ("generation", "load")}
    if "placements" in tables:
        searches["placement"] = tables["placements"]["criterion"]
    for what, stops in searches.items():
        if len(capped := stops.index[stops == "ceiling"]):
            warnings.append(
                f"The search reached its ceiling of {ceiling_kw:,.10g} kW for {what} {listing(capped)}. "
                "The capacity is at least that."
            )
        if len(lost := stops.index[stops == "convergence"]) and "convergence" not in broken.index:
            warnings.append(f"The power flow stops converging before any limit is met for {what} {listing(lost)}.")
    return warnings
