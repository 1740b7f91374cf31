"""A feeder from whatever names one: an object, a catalogue name, a DataFrame or a file."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from feeders import catalogue
from feeders.errors import InputError, listing, raise_if_any
from feeders.feeder import Feeder
from feeders.tables import BRANCH_COLUMNS, BUS_COLUMNS
from netdnem.inputs.options import TableFile
from netdnem.inputs.reporting import collecting, naming, quoted
from netdnem.inputs.tables import read_table
from netdnem.inputs.validation import validated

TableSource: TypeAlias = pd.DataFrame | TableFile | str | os.PathLike[str]

_BRANCHES = dict.fromkeys(["from_bus", "to_bus", "name"], str) | dict.fromkeys(BRANCH_COLUMNS, float)
_BUSES = {"bus": str} | dict.fromkeys(BUS_COLUMNS, float)


def load_feeder(
    source: Feeder | TableSource,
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
        A ``Feeder``, a name in the catalogue such as ``"ieee13"``, or a branch table as a file or a DataFrame.
    vn_kv, slack_bus, buses
        For a branch table: the nominal line-to-line voltage, the slack bus, and a table of buses. See ``Feeder``.
    v_slack_pu
        The slack bus's voltage. By default the source's own, or else 1.

    Returns
    -------
    Feeder
        Its ``notes`` say what was skipped or assumed in reading it.
    """
    settings = {"vn_kv": vn_kv, "slack_bus": slack_bus, "buses": buses, "v_slack_pu": v_slack_pu}
    given: dict[str, Any] = {key: value for key, value in settings.items() if value is not None}
    if isinstance(source, Feeder):
        return _adjusted(source, **given)
    if isinstance(source, pd.DataFrame):
        return _from_tables(source, **given)
    file = validated(TableFile, source)
    if reader := READERS.get(file.file.suffix.lower()):
        return reader(file, **given)
    if (known := catalogue.lookup(file.file.name)) is not None:
        return _adjusted(known, **given)
    raise InputError(
        f"The feeder {quoted(file.name)} is neither a name in the catalogue, such as 'ieee13', "
        f"nor a file that ends in {listing(READERS, 20)}."
    )


def _adjusted(feeder: Feeder, v_slack_pu: float | None = None, slack_bus: object = None, **for_tables: Any) -> Feeder:
    faults = [f"`{key}` is for a branch table, and this feeder is complete. Remove it." for key in for_tables]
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


# By suffix. A reader takes the file and, as keywords, those settings of `load_feeder` that were given.
READERS: dict[str, Callable[..., Feeder]] = dict.fromkeys(
    [".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".parquet"], _from_tables
)
