"""The elements of a pandapower net that stand for a community's members and assets."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from feeders.arrays import Ints
from feeders.balanced.feeder import Feeder
from feeders.errors import InputError, listing, raise_if_any, suggestion
from netdnem.loading.network_members import choose_members
from netdnem.scenario.feeder_source import load_feeder
from netdnem.scenario.ownership import central_assets, titled_assets
from netdnem.scenario.scenario import Setup
from netdnem.tabular.columns import as_name

Owned = Mapping[Any, Any]  # by member: an index, or a list of them

ADDED = "netdnem: "  # starts the name of an element that the controller added

_CREATE = {"load": pp.create_loads, "sgen": pp.create_sgens, "storage": pp.create_storages}


class Elements(NamedTuple):
    """Rows of one of the net's tables."""

    labels: Ints
    connection: Ints  # members, then central assets
    added: np.ndarray


class Layout(NamedTuple):
    elements: dict[str, Elements]
    reads: dict[str, Ints]  # by table: the members whose power comes from the net
    net_bus: Ints  # of each of the feeder's buses
    is_origin: bool  # the feeder was read from this net


def layout_of(net: pp.pandapowerNet, setup: Setup, loads: Owned | None, sgens: Owned | None) -> Layout:
    """Find the members' own elements, and add those that are missing. On a fault, the net is not changed."""
    feeder = setup.site.feeder if setup.site else None
    if not isinstance(feeder, Feeder):
        has = "none" if feeder is None else "an unbalanced one, for which Stepper and MosaikSimulator serve"
        raise InputError(f"The pandapower controller needs a balanced feeder, and the scenario has {has}.")
    assert setup.site is not None
    is_origin = _is_origin(net, feeder)
    net_bus = _net_buses(net, feeder, is_origin)
    bus = net_bus[setup.site.bus_of_connection]
    if loads is None and sgens is None and is_origin:
        loads, sgens = _made_members(feeder, setup.member_data.names)
    faults: list[str] = []
    own = {
        table: _owned(net, table, given or {}, setup, bus, faults)
        for table, given in (("load", loads), ("sgen", sgens))
    }
    if len(unmetered := np.setdiff1d(list(own["load"]), setup.member_data.load.positions).astype(int)):
        faults.append(
            f"`loads` is only for members with a metered `load`, not {listing(setup.member_data.names[unmetered])}."
        )
    raise_if_any(faults)

    titles = [*setup.member_data.names, *central_assets(titled_assets(setup.shared_pv, setup.batteries))]
    elements = {}
    for table, needed in _needed(setup).items():
        rows = [(index, who, False) for who, indexes in own.get(table, {}).items() for index in indexes]
        lacking = [who for who in needed if not own.get(table, {}).get(who)]
        added = added_elements(net, table, [ADDED + titles[who] for who in lacking], bus[lacking])
        rows += [(index, who, True) for index, who in zip(added, lacking, strict=True)]
        index, who, is_added = np.array(rows, dtype=np.int64).reshape(-1, 3).T
        elements[table] = Elements(index, who, is_added.astype(bool))
    return Layout(
        elements, {table: np.array(list(found), dtype=np.int64) for table, found in own.items()}, net_bus, is_origin
    )


def _is_origin(net: pp.pandapowerNet, feeder: Feeder) -> bool:
    """Whether the feeder was read from this net, or from one with the same buses."""
    if feeder.origin is None:
        return False
    names = feeder.origin.net.bus["name"].map(as_name)
    return names.index.isin(net.bus.index).all() and names.equals(net.bus["name"][names.index].map(as_name))


def _net_buses(net: pp.pandapowerNet, feeder: Feeder, is_origin: bool) -> Ints:
    """A bus is known by its index in the net that the feeder came from, and by its name in any other."""
    index_of = pd.Series(net.bus.index, (net.bus.index if is_origin else net.bus["name"]).map(as_name))
    found = index_of[~index_of.index.duplicated(keep=False)].reindex(feeder.buses.index)
    if found.isna().any():
        raise InputError(
            f"The net has no one bus named {listing(found.index[found.isna()])}. "
            "Use the net that the feeder was read from, or scenario.feeder.to_pandapower()."
        )
    return found.to_numpy(np.int64)


def _made_members(feeder: Feeder, names: pd.Index) -> tuple[Owned, Owned]:
    """The loads and PV that `scenario_from_network` made members, which are named for them."""
    assert feeder.origin is not None
    net = feeder.origin.net
    labels = names.intersection([f"{table} {index}" for table in ("load", "sgen") for index in net[table].index])
    if labels.empty:
        return {}, {}
    whole = load_feeder(net, slack_bus=feeder.slack_bus)
    owners = choose_members(whole, list(labels), 0, True, []).elements["member"]
    found: dict[str, dict[str, list[int]]] = {"load": {name: [] for name in labels}, "sgen": {}}
    for label, member in owners[owners != ""].items():
        table, index = label.split()
        found[table].setdefault(member, []).append(int(index))
    return found["load"], found["sgen"]


def _owned(
    net: pp.pandapowerNet, table: str, given: Owned, setup: Setup, bus: Ints, faults: list[str]
) -> dict[int, list[int]]:
    """Indexes in the table, by the member's position."""
    if not isinstance(given, Mapping | pd.Series):
        raise InputError(f"`{table}s` must be a dict from members to indexes in net.{table}, not {given!r:.40}.")
    names, found, taken = setup.member_data.names, {}, set()
    for label, value in given.items():
        if (name := as_name(label)) not in names:
            faults.append(f"`{table}s` names an unknown member: {name}.{suggestion(name, names)}")
            continue
        member, indexes = names.get_loc(name), list(value) if pd.api.types.is_list_like(value) else [value]
        for index in indexes:
            if not isinstance(index, Integral) or index not in net[table].index:
                faults.append(f"net.{table} has no index {index!r:.40}, which is given for member {name}.")
                continue
            if index in taken:
                faults.append(f"{table} {index} is given more than once.")
            elif (at := net[table].at[index, "bus"]) != bus[member]:
                faults.append(f"{table} {index} is at the net's bus {at}, but member {name} is at {bus[member]}.")
            taken.add(index)
        found[member] = indexes
    return found


def _needed(setup: Setup) -> dict[str, list[int]]:
    """The connections that need an element in each table."""
    members, plants = len(setup.member_data.names), len(setup.shared_pv)
    connection = setup.shares.argmax(axis=1)
    connection[setup.central] = members + np.arange(len(setup.central))
    return {
        "load": list(range(members)),
        "sgen": sorted({*setup.member_data.pv.positions, *connection[:plants]}),
        "storage": sorted(set(connection[plants:])),
    }


def added_elements(net: pp.pandapowerNet, table: str, names: list[str], buses: Ints) -> list[int]:
    """An earlier controller's elements are used again, so that a run can be resumed on the same net."""
    keys = list(zip(names, buses.tolist(), strict=True))
    index_of = dict(zip(zip(net[table]["name"], net[table]["bus"], strict=True), net[table].index, strict=True))
    if new := [key for key in keys if key not in index_of]:
        sizes = {"max_e_mwh": np.nan} if table == "storage" else {}
        created = _CREATE[table](net, [bus for _, bus in new], 0.0, name=[name for name, _ in new], **sizes)
        index_of |= zip(new, created, strict=True)
    return [index_of[key] for key in keys]
