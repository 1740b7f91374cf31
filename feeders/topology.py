"""Orders a branch table as a tree from its slack bus, or says why it is none."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from feeders.arrays import Bools
from feeders.errors import listing, suggestion
from feeders.tables import Findings

_MOST_NAMED = 8  # loops or islands that get a message each


class Walk(NamedTuple):
    """A depth-first walk over every bus. A bus from which it starts has no parent and no feeding row."""

    trees: list[list[str]]  # the buses of each connected part, in the order of the walk
    feeding_row: dict[str, int]
    parent: dict[str, str]
    depth: dict[str, int]


def radial_order(
    branches: pd.DataFrame, listed_buses: pd.Index, slack_bus: object, findings: Findings
) -> tuple[list[str], list[int]]:
    """The buses depth first from the slack, and the row that feeds each of the others; void if a fault was found."""
    ends = list(zip(branches["from_bus"].tolist(), branches["to_bus"].tolist(), strict=True))
    neighbours: dict[str, list[tuple[str, int]]] = {bus: [] for pair in ends for bus in pair}
    neighbours |= {bus: [] for bus in listed_buses.tolist() if bus not in neighbours}
    if "" in neighbours:  # a blank end is already reported, and would only show as a false island
        return [], []
    if not neighbours:
        findings.faults.append("The branch table has no rows.")
        return [], []
    for row, (from_bus, to_bus) in enumerate(ends):
        neighbours[from_bus].append((to_bus, row))
        neighbours[to_bus].append((from_bus, row))

    slack = _find_slack(list(neighbours), {to_bus for _, to_bus in ends}, slack_bus, findings)
    walk = _walk(neighbours, next(iter(neighbours)) if slack is None else slack)
    findings.faults += _loops(walk, ends, branches["name"].tolist()) + _islands(walk)
    order = walk.trees[0]
    return order, [walk.feeding_row[bus] for bus in order[1:]]


def oriented(branches: pd.DataFrame, buses: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Ordered branches, each turned to run from parent to child, and indexed by a unique name."""
    backwards = branches["to_bus"].to_numpy() != buses.index[1:].to_numpy()
    if backwards.any():
        branches = _turned(branches, backwards, buses["vn_kv"])
    names = branches["name"].where(branches["name"] != "", branches["from_bus"] + "-" + branches["to_bus"])
    return branches.drop(columns="name").set_axis(pd.Index(_unique(names.tolist(), findings), name="name"))


def _find_slack(buses: list[str], fed: set[str], slack_bus: object, findings: Findings) -> str | None:
    if slack_bus is not None:
        if str(slack_bus) in buses:
            return str(slack_bus)
        findings.faults.append(f"slack_bus '{slack_bus}' is not a bus of the feeder.{suggestion(slack_bus, buses)}")
        return None
    never_fed = [bus for bus in buses if bus not in fed]
    if len(never_fed) == 1:
        findings.notes.append(f"Bus {never_fed[0]} is taken as the slack, being the only one that is never a to_bus.")
        return never_fed[0]
    reason = f"{listing(never_fed)} are each never a to_bus" if never_fed else "every bus is a to_bus"
    findings.faults.append(f"The slack bus is unclear, because {reason}. Name it with slack_bus.")
    return None


def _walk(neighbours: dict[str, list[tuple[str, int]]], first: str) -> Walk:
    """Siblings keep the order of their rows. The stack is explicit, because a feeder may be 100,000 buses deep."""
    walk = Walk([], {}, {}, {})
    for start in (first, *neighbours):
        if start in walk.depth:
            continue
        walk.trees.append([])
        walk.depth[start] = 0
        stack = [start]
        while stack:
            bus = stack.pop()
            walk.trees[-1].append(bus)
            for other, row in reversed(neighbours[bus]):
                if other not in walk.depth:
                    walk.feeding_row[other], walk.parent[other], walk.depth[other] = row, bus, walk.depth[bus] + 1
                    stack.append(other)
    return walk


def _loops(walk: Walk, ends: list[tuple[str, str]], names: list[str]) -> list[str]:
    """Each branch that the walk did not need closes one loop."""
    closing = sorted(set(range(len(ends))) - set(walk.feeding_row.values()))
    faults = []
    for closing_row in closing[:_MOST_NAMED]:
        labels = [names[row] or "-".join(ends[row]) for row in _loop_rows(walk, closing_row, *ends[closing_row])]
        if len(labels) == 1:
            faults.append(f"Branch {labels[0]} is a loop from a bus to itself. Remove it.")
        else:
            faults.append(f"Branches {listing(labels, 40)} form a loop. A feeder must be radial: remove one of them.")
    if len(closing) > _MOST_NAMED:
        faults.append(f"Further loops, not listed: {len(closing) - _MOST_NAMED:,}.")
    return faults


def _loop_rows(walk: Walk, closing_row: int, one: str, other: str) -> list[int]:
    """Climb from both ends of the closing branch until the paths meet."""
    rows = [closing_row]
    while one != other:
        if walk.depth[one] < walk.depth[other]:
            one, other = other, one
        rows.append(walk.feeding_row[one])
        one = walk.parent[one]
    return sorted(rows)


def _islands(walk: Walk) -> list[str]:
    mainland, *islands = walk.trees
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
