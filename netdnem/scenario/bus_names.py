"""Buses as users name them."""

import re

import pandas as pd

from feeders.balanced.feeder import Feeder
from feeders.errors import suggestion
from netdnem.scenario.feeder_source import AnyFeeder
from netdnem.tabular.columns import as_name

_NODE_NUMBERS = str.maketrans("123", "abc", ".")


def column_named(bus: object, feeder: AnyFeeder) -> str:
    """The name as results spell it. OpenDSS ignores case and numbers its phases, so ``N7.2`` is ``n7.b``."""
    name = as_name(bus)
    if isinstance(feeder, Feeder):
        return name
    head, _, nodes = name.lower().partition(".")
    phases = re.sub(r"\.0$", "", nodes).translate(_NODE_NUMBERS)
    return head if phases in ("", "abc") else f"{head}.{phases}"


def hint_for(name: str, columns: pd.Index, feeder: AnyFeeder) -> str:
    """A sentence, with a leading space, on a name that is not among ``columns``."""
    if "," in name and all(column_named(part, feeder) in columns for part in name.split(",")):
        return " Give each bus on its own, without commas."
    if isinstance(feeder, Feeder) and feeder.origin is not None:
        labels = feeder.origin.net.bus["name"]
        for index in labels.index[labels.astype(str) == name]:
            return f" A pandapower net's buses go by their index: '{name}' is bus {index}."
    return suggestion(name, columns)
