"""The limits that a network's file states, and a rating for lines that have none."""

import copy
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from feeders.balanced.feeder import Feeder
from feeders.balanced.tree import per_unit_tree
from feeders.errors import InputError, listing
from feeders.unbalanced.feeder import ThreePhaseFeeder
from feeders.unbalanced.wires import wires_of

OneFeeder = TypeVar("OneFeeder", Feeder, ThreePhaseFeeder)

RATE_THEM = "`default_line_amps` rates them."


class FileLimits(NamedTuple):
    """Only what the file states. The slack bus is left out, since no limit applies to it."""

    v_min_pu: Mapping[str, float]  # by bus
    v_max_pu: Mapping[str, float]
    loading_percent: Mapping[str, float]  # by branch, where it is not 100
    in_use: bool = False

    def note(self) -> str:
        parts = [
            f"{what} of {_span(values.values())} {unit} {len(values):,} {nouns[len(values) > 1]}"
            for what, values, unit, nouns in (
                ("a lowest voltage", self.v_min_pu, "pu at", ("bus", "buses")),
                ("a highest voltage", self.v_max_pu, "pu at", ("bus", "buses")),
                ("a highest loading", self.loading_percent, "% on", ("branch", "branches")),
            )
            if values
        ]
        if not self.in_use:
            return f"The file states limits that apply only with `file_limits`: {'; '.join(parts)}."
        derated = " Loading is given in percent of what the file allows." if self.loading_percent else ""
        return f"The file's own limits apply: {'; '.join(parts)}.{derated}"


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys([f"{ordered[0]:g}", f"{ordered[-1]:g}"]))


def file_limits_of(feeder: Feeder | ThreePhaseFeeder) -> FileLimits | None:
    """What the feeder's file states, whether it is in use or not."""
    return vars(feeder).get("_file_limits")


def stating(feeder: OneFeeder, limits: FileLimits) -> OneFeeder:
    """The feeder with these limits on record, and with a note on them in place of any earlier one."""
    if not (limits.v_min_pu or limits.v_max_pu or limits.loading_percent):
        return feeder
    return cast(OneFeeder, _recorded(feeder, limits))


def _recorded(feeder: Feeder | ThreePhaseFeeder, limits: FileLimits) -> Feeder | ThreePhaseFeeder:
    outdated: str | None = earlier.note() if (earlier := file_limits_of(feeder)) else None
    changed = feeder._with(notes=(*(note for note in feeder.notes if note != outdated), limits.note()))
    vars(changed)["_file_limits"] = limits
    return changed


def with_file_limits(feeder: Feeder | ThreePhaseFeeder) -> Feeder | ThreePhaseFeeder:
    """The feeder with its file's band in use, and each rating cut to the loading that the file allows."""
    limits = file_limits_of(feeder)
    if limits is None:
        note = f"`file_limits` changes nothing: the source states no limits below bus {feeder.slack_bus}."
        return feeder._with(notes=tuple(dict.fromkeys([*feeder.notes, note])))
    if limits.in_use:
        return feeder
    if isinstance(feeder, Feeder) and limits.loading_percent:
        branches = feeder.branches
        share = pd.Series(limits.loading_percent).reindex(branches.index, fill_value=100.0) / 100
        branches[["max_kva", "max_to_kva"]] = branches[["max_kva", "max_to_kva"]].mul(share, axis=0)
        feeder = _with_branches(feeder, branches)
    return _recorded(feeder, limits._replace(in_use=True))


def unrated_lines(feeder: Feeder | ThreePhaseFeeder) -> list[str]:
    """On a balanced feeder, a line is a branch with an impedance that changes no voltage level."""
    branches = feeder.branches
    if isinstance(feeder, ThreePhaseFeeder):
        return [name for name in branches.index[branches["max_amps"].isna()] if name.startswith("line.")]
    from_kv, to_kv = (feeder.buses["vn_kv"][branches[end]].to_numpy() for end in ("from_bus", "to_bus"))
    is_line = (from_kv == to_kv) & (branches["ratio"] == 1) & branches[["r_ohm", "x_ohm"]].any(axis=1)
    return list(branches.index[is_line & ~np.isfinite(branches[["max_kva", "max_to_kva"]]).any(axis=1)])


def with_default_rating(feeder: Feeder | ThreePhaseFeeder, amps: float) -> Feeder | ThreePhaseFeeder:
    """The feeder with each of its `unrated_lines` rated at ``amps`` a conductor."""
    if isinstance(amps, bool) or not isinstance(amps, int | float | np.number) or not 0 < amps < np.inf:
        raise InputError(f"`default_line_amps` must be a number of amperes above 0, not {amps!r}.")
    if not (names := unrated_lines(feeder)):
        return feeder
    notes = [note for note in feeder.notes if not note.endswith(RATE_THEM)]
    notes.append(f"Lines without a rating of their own are rated at {amps:g} A: {listing(names, 4)}.")
    if isinstance(feeder, Feeder):
        branches = feeder.branches
        vn_kv = feeder.buses["vn_kv"][branches.loc[names, "to_bus"]].to_numpy()
        branches.loc[names, "max_kva"] = np.sqrt(3) * vn_kv * amps
        return _with_branches(feeder, branches)._with(notes=tuple(notes))
    circuit, unrated = copy.copy(feeder._circuit), set(names)
    circuit.elements = [
        one._replace(rated_conductors=len(one.nodes[0]), max_amps=float(amps)) if one.name in unrated else one
        for one in circuit.elements
    ]
    rated = feeder._with(_circuit=circuit, _wires=wires_of(circuit), notes=tuple(notes))
    vars(rated).pop("_branches", None)
    return rated


def _with_branches(feeder: Feeder, branches: pd.DataFrame) -> Feeder:
    return feeder._with(branches=branches, tree=per_unit_tree(branches, feeder.buses))
