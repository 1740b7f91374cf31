"""Feeders from whatever names them: an object, a name, a DataFrame or a file."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from feeders import catalogue
from feeders.errors import InputError, listing, raise_if_any
from feeders.feeder import Feeder
from feeders.formats import matpower, pandapower_sources, simbench_codes
from feeders.formats.network import Network
from feeders.tables import BRANCH_COLUMNS, BUS_COLUMNS
from netdnem.inputs.options import TableFile
from netdnem.inputs.reporting import collecting, naming, quoted
from netdnem.inputs.tables import read_table
from netdnem.inputs.text import check_readable
from netdnem.inputs.validation import validated

if TYPE_CHECKING:
    from pandapower import pandapowerNet

TableSource: TypeAlias = pd.DataFrame | TableFile | str | os.PathLike[str]
FeederSource: TypeAlias = "Feeder | pandapowerNet | TableSource"

_MOST_NETWORK_BYTES = 500_000_000
_TABLE_SUFFIXES = [".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet"]
_IMPORTERS: dict[str, Callable[[Path], Network]] = {".json": pandapower_sources.from_file, ".m": matpower.from_file}
_BRANCHES = dict.fromkeys(["from_bus", "to_bus", "name"], str) | dict.fromkeys(BRANCH_COLUMNS, float)
_BUSES = {"bus": str} | dict.fromkeys(BUS_COLUMNS, float)


def load_feeder(
    source: FeederSource,
    *,
    vn_kv: float | None = None,
    slack_bus: str | int | None = None,
    buses: TableSource | None = None,
    v_slack_pu: float | None = None,
) -> Feeder:
    """Get a feeder.

    Parameters
    ----------
    source
        A ``Feeder``; a branch table as a file or a DataFrame; a pandapower net as an object or a JSON or Excel file;
        a MATPOWER file; or a name: from the catalogue (``"ieee13"``), of a net that pandapower ships
        (``"case33bw"``), or a SimBench code (``"1-LV-rural1--0-sw"``).
    vn_kv, buses
        For a branch table: the nominal line-to-line voltage, and a table of buses. See ``Feeder``.
    slack_bus
        The bus that supplies the rest. In a network of several trees it chooses one.
    v_slack_pu
        The slack bus's voltage. By default the source's own, or else 1.

    Returns
    -------
    Feeder
        Its ``notes`` say what was skipped or assumed in reading it.
    """
    feeders = load_feeders(source, vn_kv=vn_kv, slack_bus=slack_bus, buses=buses, v_slack_pu=v_slack_pu)
    if len(feeders) > 1:
        choices = listing((f"'{feeder.slack_bus}' ({len(feeder.buses):,} buses)" for feeder in feeders), 40)
        raise InputError(f"{feeders[0].name} has {len(feeders)} usable trees. Choose one with `slack_bus`: {choices}.")
    return feeders[0]


def load_feeders(
    source: FeederSource,
    *,
    vn_kv: float | None = None,
    slack_bus: str | int | None = None,
    buses: TableSource | None = None,
    v_slack_pu: float | None = None,
) -> list[Feeder]:
    """Get every usable tree of a network. The parameters are those of `load_feeder`.

    Returns
    -------
    list of Feeder
        One for each slack bus. A tree that cannot be used, such as one with a loop, is named in the others' ``notes``.
    """
    settings = {"vn_kv": vn_kv, "slack_bus": slack_bus, "buses": buses, "v_slack_pu": v_slack_pu}
    given: dict[str, Any] = {key: value for key, value in settings.items() if value is not None}
    found = _identified(source)
    if isinstance(found, Feeder):
        return [_adjusted(found, **given)]
    if isinstance(found, Network):
        raise_if_any(_only_for_tables(given))
        return found.feeders(slack_bus, v_slack_pu)
    return [_from_tables(found, **given)]


def _identified(source: FeederSource) -> Feeder | Network | pd.DataFrame | TableFile:
    """A complete feeder, an imported network, or a branch table that is still to be read."""
    if isinstance(source, Feeder | pd.DataFrame):
        return source
    if pandapower_sources.is_net(source):
        return pandapower_sources.from_object(source)
    file = validated(TableFile, source)
    path, suffix = file.file, file.file.suffix.lower()
    is_saved_net = suffix == ".xlsx" and file.sheet is None and pandapower_sources.is_workbook(path)
    if importer := pandapower_sources.from_file if is_saved_net else _IMPORTERS.get(suffix):
        check_readable(path, _MOST_NETWORK_BYTES)
        return importer(path)
    if suffix in _TABLE_SUFFIXES:
        return file
    for lookup in (catalogue.lookup, simbench_codes.lookup, pandapower_sources.lookup):
        if (known := lookup(path.name)) is not None:
            return known
    raise InputError(
        f"The feeder {quoted(file.name)} is neither a name in the catalogue, such as 'ieee13', a net that pandapower "
        f"ships, a SimBench code, nor a file that ends in {listing([*_TABLE_SUFFIXES, *_IMPORTERS], 20)}."
    )


def _only_for_tables(given: Mapping[str, Any]) -> list[str]:
    keys = [key for key in ("vn_kv", "buses") if key in given]
    return [f"`{key}` is for a branch table, and this feeder is complete. Remove it." for key in keys]


def _adjusted(feeder: Feeder, v_slack_pu: float | None = None, slack_bus: object = None, **others: Any) -> Feeder:
    faults = _only_for_tables(others)
    if slack_bus is not None and str(slack_bus) != feeder.slack_bus:
        faults.append(f"`slack_bus` is '{slack_bus}', but this feeder's slack bus is '{feeder.slack_bus}'.")
    raise_if_any(faults)
    if v_slack_pu is None:
        return feeder
    return Feeder(
        feeder.branches,
        feeder.buses,
        slack_bus=feeder.slack_bus,
        v_slack_pu=v_slack_pu,
        name=feeder.name,
        notes=feeder.notes,
        origin=feeder.origin,
    )


def _from_tables(source: pd.DataFrame | TableFile, buses: TableSource | None = None, **settings: Any) -> Feeder:
    faults: list[str] = []
    notes: list[str] = []

    def table(given: TableSource | None, columns: Mapping[str, type], required: list[str]) -> pd.DataFrame | None:
        if given is None or isinstance(given, pd.DataFrame):
            return given
        with collecting(faults):
            return read_table(given, columns, required=required, notes=notes)
        return None

    tables = table(source, _BRANCHES, ["from_bus", "to_bus", "r_ohm", "x_ohm"]), table(buses, _BUSES, ["bus"])
    raise_if_any(faults)
    if isinstance(source, pd.DataFrame):
        return Feeder(*tables, notes=notes, **settings)
    with naming(source.name, notes):
        return Feeder(*tables, name=source.file.stem, notes=notes, **settings)
