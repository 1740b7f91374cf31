"""What every importer fills in, and how it is split into one feeder for each slack bus."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from feeders.balanced.feeder import Feeder
from feeders.balanced.model import BalancedModel, Origin
from feeders.balanced.tables import BACKGROUND_COLUMNS
from feeders.errors import InputError, listing
from feeders.formats.twoports import Branch, can_merge, merged
from feeders.interface import changed, model_of, with_model
from feeders.limits import RATE_THEM, FileLimits


class Remark(NamedTuple):
    """A sentence for the tree that holds ``bus``. The elements that share a sentence are listed after it."""

    bus: str
    element: str
    sentence: str


@dataclass
class Network:
    """Buses and branches in service, which may form several trees, loops and dead islands."""

    name: str
    vn_kv: dict[str, float]
    origin: Origin | None = None
    branches: list[Branch] = field(default_factory=list)
    slacks: list[tuple[str, float]] = field(default_factory=list)  # bus and voltage
    load_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    generation_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    shunt_kva: dict[str, complex] = field(default_factory=lambda: defaultdict(complex))
    places: dict[str, tuple[float, float]] = field(default_factory=dict)
    v_min_pu: dict[str, float] = field(default_factory=dict)  # where the file states one
    v_max_pu: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # for every tree
    remarks: list[Remark] = field(default_factory=list)
    refusals: list[Remark] = field(default_factory=list)  # each makes its tree unusable
    with_controls: Callable[[BalancedModel], BalancedModel] = lambda model: model  # adds those of a tree

    def feeders(self, slack_bus: object = None, v_slack_pu: float | None = None) -> list[Feeder]:
        """The tree below ``slack_bus`` or else every usable one, with the others' faults in its notes."""
        trees, notes = self._trees()
        if slack_bus is not None:
            if str(slack_bus) not in trees:
                raise InputError(f"`slack_bus` is '{slack_bus}', but {self.name} is fed at bus {listing(trees, 40)}.")
            if len(trees) > 1:
                notes.append(f"Of the {len(trees)} trees of {self.name}, only that below bus {slack_bus} is taken.")
            trees = {str(slack_bus): trees[str(slack_bus)]}
        feeders, faults = [], []
        for slack, buses in trees.items():
            try:
                feeders.append(self._feeder(slack, buses, v_slack_pu))
            except InputError as error:
                faults += [f"The tree below bus {slack} of {self.name} cannot be used. {why}" for why in error.faults]
        if not feeders:
            raise InputError(*faults)
        return [changed(feeder, notes=(*faults, *self.notes, *notes, *feeder.notes)) for feeder in feeders]

    def _trees(self) -> tuple[dict[str, list[str]], list[str]]:
        """The buses that each slack bus feeds, and a note on those that none does."""
        if not self.slacks:
            raise InputError(f"{self.name} has no slack bus in service: an external grid or a reference bus.")
        connected = DisjointSet(self.vn_kv)
        for branch in self.branches:
            connected.merge(branch.from_bus, branch.to_bus)
        slack_of = {connected[bus]: bus for bus, _ in reversed(self.slacks)}
        trees: dict[str, list[str]] = {slack_of[connected[bus]]: [] for bus, _ in self.slacks}
        dead: list[str] = []
        for bus in self.vn_kv:
            (trees[slack_of[connected[bus]]] if connected[bus] in slack_of else dead).append(bus)
        if not dead:
            return trees, []
        load_kw = sum(self.load_kva[bus].real for bus in dead)
        return trees, [f"Buses that no slack bus feeds are left out, with {load_kw:,.1f} kW of load: {listing(dead)}."]

    def _feeder(self, slack: str, buses: list[str], v_slack_pu: float | None) -> Feeder:
        inside = set(buses)
        faults = _sentences(self.refusals, inside)
        sources = [source for source in dict.fromkeys(self.slacks) if source[0] in inside]
        if len(sources) > 1:
            places = listing(f"bus {bus} at {vm_pu:g} pu" for bus, vm_pu in sources)
            faults.append(f"It has several slacks: {places}. Keep one, or open a branch between them.")
        branches, remarks = _without_parallels([b for b in self.branches if b.from_bus in inside], buses)
        try:
            feeder = Feeder(
                _branch_table(branches, self.vn_kv),
                self._bus_table(buses),
                slack_bus=slack,
                v_slack_pu=sources[0][1] if v_slack_pu is None else v_slack_pu,
                name=self.name,
                notes=_sentences(self.remarks + remarks, inside),
                origin=self.origin,
            )
        except InputError as error:
            raise InputError(*faults, *error.faults) from None
        if faults:
            raise InputError(*faults)
        if self.origin is not None:
            feeder = with_model(feeder, self.with_controls(model_of(feeder)))
        return self._with_limits(feeder, branches)

    def _with_limits(self, feeder: Feeder, branches: list[Branch]) -> Feeder:
        if unrated := model_of(feeder).unrated_lines():
            feeder = changed(feeder, notes=(*feeder.notes, f"Lines have no rating: {listing(unrated, 4)}. {RATE_THEM}"))
        buses = feeder.buses.index[1:]
        # Files write "no limit" as 0 and as 2 pu.
        low, high = (
            {bus: stated[bus] for bus in buses if 0 < stated.get(bus, 0) < 2}
            for stated in (self.v_min_pu, self.v_max_pu)
        )
        rated = (branch for branch in branches if min(branch.max_from_kva, branch.max_to_kva) < np.inf)
        loading = {branch.name: branch.max_loading_percent for branch in rated if branch.max_loading_percent != 100}
        return with_model(feeder, model_of(feeder).stating(FileLimits(low, high, loading)))

    def _bus_table(self, buses: list[str]) -> pd.DataFrame:
        powers = self.load_kva, self.generation_kva, self.shunt_kva
        kva = np.array([[power[bus] for power in powers] for bus in buses], dtype=complex)
        table = pd.DataFrame(kva.view(float), index=buses, columns=[*BACKGROUND_COLUMNS, "shunt_kw", "shunt_kvar"])
        table[["x", "y"]] = [self.places.get(bus, (np.nan, np.nan)) for bus in buses]
        return table.assign(vn_kv=[self.vn_kv[bus] for bus in buses])


def _without_parallels(branches: list[Branch], buses: list[str]) -> tuple[list[Branch], list[Remark]]:
    """Merge the branches that join the same two nodes, where a node is all the buses that closed switches tie."""
    nodes = DisjointSet(buses)
    kept, remarks = [], []
    for switch in (branch for branch in branches if branch.is_switch):
        if nodes.merge(switch.from_bus, switch.to_bus):
            kept.append(switch)
        else:
            sentence = "Switches between buses that others already tie are left out, which changes no voltage"
            remarks.append(Remark(switch.from_bus, switch.name, sentence))
    between: dict[frozenset[str], list[Branch]] = defaultdict(list)
    for branch in (branch for branch in branches if not branch.is_switch):
        group = between[frozenset([nodes[branch.from_bus], nodes[branch.to_bus]])]
        group.append(branch if not group or nodes.connected(branch.from_bus, group[0].from_bus) else branch.turned())
    for group in between.values():
        if len(group) > 1 and can_merge(group):
            kept.append(merged(group))
            sentence = "Parallel branches are merged into one, rated where the first of them is full"
            remarks.append(Remark(kept[-1].from_bus, kept[-1].name, sentence))
        else:
            kept += group
    return kept, remarks


def _branch_table(branches: list[Branch], vn_kv: dict[str, float]) -> pd.DataFrame:
    given = pd.DataFrame(branches, columns=Branch._fields)
    z, y_from, y_to = (given[column].to_numpy(complex) for column in ("z", "y_from", "y_to"))
    base_ohm = given["to_bus"].map(vn_kv).to_numpy(float) ** 2
    from_kva, to_kva = given["max_from_kva"].to_numpy(float), given["max_to_kva"].to_numpy(float)
    with np.errstate(all="ignore"):  # the feeder names a bus whose nominal voltage is 0
        base_us = 1e6 / base_ohm
        return given[["name", "from_bus", "to_bus", "ratio"]].assign(
            r_ohm=z.real * base_ohm,
            x_ohm=z.imag * base_ohm,
            g_from_us=y_from.real * base_us,
            b_from_us=y_from.imag * base_us,
            g_to_us=y_to.real * base_us,
            b_to_us=y_to.imag * base_us,
            max_kva=np.where(np.isinf(from_kva), np.nan, from_kva),
            max_to_kva=np.where(to_kva == from_kva, np.nan, to_kva),
        )


def _sentences(remarks: Iterable[Remark], buses: set[str]) -> list[str]:
    elements: dict[str, dict[str, None]] = defaultdict(dict)
    for remark in remarks:
        if remark.bus in buses:
            elements[remark.sentence][remark.element] = None
    return [f"{sentence}: {listing(names)}." for sentence, names in elements.items()]
