"""Orders a branch table as a tree from its slack bus, or says why it is none."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Bools, Ints
from feeders.balanced.tables import Findings
from feeders.errors import listing, suggestion

_MOST_NAMED = 8  # loops or islands that get a message each


class Walk(NamedTuple):
    """A depth-first walk over every bus, by number. A bus from which it starts has the parent and feeding row -1."""

    trees: list[list[int]]  # the buses of each connected part, in the order of the walk
    feeding_row: list[int]
    parent: list[int]
    depth: list[int]


def radial_order(
    branches: pd.DataFrame, listed_buses: pd.Index, slack_bus: object, findings: Findings
) -> tuple[list[str], list[int]]:
    """The buses depth first from the slack, and the row that feeds each of the others; void if a fault was found."""
    named_ends = branches[["from_bus", "to_bus"]].to_numpy(object).ravel()
    numbers, names = pd.factorize(np.concatenate([named_ends, listed_buses.to_numpy(object)]))
    if (names == "").any():  # a blank end is already reported, and would only show as a false island
        return [], []
    if not len(names):
        findings.faults.append("The branch table has no rows.")
        return [], []
    ends, buses = numbers[: len(named_ends)].reshape(-1, 2), names.tolist()
    slack = _find_slack(buses, np.delete(names, ends[:, 1]).tolist(), slack_bus, findings)
    walk = _walk(ends, len(buses), 0 if slack is None else buses.index(slack))
    findings.faults += _loops(walk, ends, names, branches["name"].tolist()) + _islands(
        [names[tree].tolist() for tree in walk.trees]
    )
    order = walk.trees[0]
    return names[order].tolist(), np.array(walk.feeding_row)[order[1:]].tolist()


def oriented(branches: pd.DataFrame, buses: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Ordered branches, each turned to run from parent to child, and indexed by a unique name."""
    backwards = branches["to_bus"].to_numpy() != buses.index[1:].to_numpy()
    if backwards.any():
        branches = _turned(branches, backwards, buses["vn_kv"])
    names = branches["name"].where(branches["name"] != "", branches["from_bus"] + "-" + branches["to_bus"])
    return branches.drop(columns="name").set_axis(pd.Index(_unique(names.tolist(), findings), name="name"))


def _find_slack(buses: list[str], never_fed: list[str], slack_bus: object, findings: Findings) -> str | None:
    if slack_bus is not None:
        if str(slack_bus) in buses:
            return str(slack_bus)
        findings.faults.append(f"slack_bus '{slack_bus}' is not a bus of the feeder.{suggestion(slack_bus, buses)}")
        return None
    if len(never_fed) == 1:
        findings.notes.append(f"Bus {never_fed[0]} is taken as the slack, being the only one that is never a to_bus.")
        return never_fed[0]
    reason = f"{listing(never_fed)} are each never a to_bus" if never_fed else "every bus is a to_bus"
    findings.faults.append(f"The slack bus is unclear, because {reason}. Name it with slack_bus.")
    return None


def _walk(ends: Ints, buses: int, first: int) -> Walk:
    """Siblings keep the order of their rows. The stack is explicit, because a feeder may be 100,000 buses deep.

    Flat lists of numbers, unlike a list for each bus, do not slow the garbage collector as they grow.
    """
    by_bus = np.argsort(ends.ravel(), kind="stable")
    starts = np.searchsorted(ends.ravel()[by_bus], np.arange(buses + 1)).tolist()
    neighbours, rows = ends.ravel()[by_bus ^ 1].tolist(), (by_bus // 2).tolist()
    walk = Walk([], [-1] * buses, [-1] * buses, [-1] * buses)
    for start in (first, *range(buses)):
        if walk.depth[start] >= 0:
            continue
        walk.trees.append([])
        walk.depth[start] = 0
        stack = [start]
        while stack:
            bus = stack.pop()
            walk.trees[-1].append(bus)
            for place in range(starts[bus + 1] - 1, starts[bus] - 1, -1):
                if walk.depth[other := neighbours[place]] < 0:
                    walk.feeding_row[other], walk.parent[other], walk.depth[other] = (
                        rows[place],
                        bus,
                        walk.depth[bus] + 1,
                    )
                    stack.append(other)
    return walk


def _loops(walk: Walk, ends: Ints, buses: np.ndarray, names: list[str]) -> list[str]:
    """Each branch that the walk did not need closes one loop."""
    closing = np.setdiff1d(np.arange(len(ends)), walk.feeding_row).tolist()
    faults = []
    for closing_row in closing[:_MOST_NAMED]:
        labels = [names[row] or "-".join(buses[ends[row]]) for row in _loop_rows(walk, closing_row, *ends[closing_row])]
        if len(labels) == 1:
            faults.append(f"Branch {labels[0]} is a loop from a bus to itself. Remove it.")
        else:
            faults.append(f"Branches {listing(labels, 40)} form a loop. A feeder must be radial: remove one of them.")
    if len(closing) > _MOST_NAMED:
        faults.append(f"Further loops, not listed: {len(closing) - _MOST_NAMED:,}.")
    return faults


def _loop_rows(walk: Walk, closing_row: int, one: int, other: int) -> list[int]:
    """Climb from both ends of the closing branch until the paths meet."""
    rows = [closing_row]
    while one != other:
        if walk.depth[one] < walk.depth[other]:
            one, other = other, one
        rows.append(walk.feeding_row[one])
        one = walk.parent[one]
    return sorted(rows)


def _islands(trees: list[list[str]]) -> list[str]:
    mainland, *islands = trees
    faults = [
        f"No branch connects bus '{mainland[0]}' to the island of {listing(map(repr, island))}. Connect or remove it."
        for island in islands[:_MOST_NAMED]
    ]
    if len(islands) > _MOST_NAMED:
        faults.append(f"Further islands, not listed: {len(islands) - _MOST_NAMED:,}.")
    return faults


def _turned(branches: pd.DataFrame, backwards: Bools, vn_kv: pd.Series) -> pd.DataFrame:
    """The same two-ports seen from their other end: the pi section is referred across the ideal transformer."""
    old = branches[backwards]
    turns = old["ratio"] * (vn_kv[old["from_bus"]].to_numpy() / vn_kv[old["to_bus"]].to_numpy())
    ends_differ = old["max_to_kva"].notna()
    turned = branches.copy()
    turned.loc[backwards] = old.assign(
        from_bus=old["to_bus"],
        to_bus=old["from_bus"],
        r_ohm=old["r_ohm"] * turns**2,
        x_ohm=old["x_ohm"] * turns**2,
        max_kva=old["max_to_kva"].where(ends_differ, old["max_kva"]),
        max_to_kva=old["max_kva"].fillna(np.inf).where(ends_differ),
        ratio=1 / old["ratio"],
        g_from_us=old["g_to_us"] / turns**2,
        b_from_us=old["b_to_us"] / turns**2,
        g_to_us=old["g_from_us"] / turns**2,
        b_to_us=old["b_from_us"] / turns**2,
    )
    return turned


def _unique(names: list[str], findings: Findings) -> list[str]:
    """Number the second and later uses of a name."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    uses: dict[str, int] = {}
    unique = []
    for name in names:
        uses[name] = uses.get(name, 0) + 1
        while uses[name] > 1 and f"{name} ({uses[name]})" in taken:
            uses[name] += 1
        unique.append(name if uses[name] == 1 else f"{name} ({uses[name]})")
    repeated = [name for name, count in uses.items() if count > 1]
    findings.notes.append(f"Branches that share a name are numbered: {listing(repeated)}.")
    return unique
