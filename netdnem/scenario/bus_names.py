"""Buses as users name them."""

import pandas as pd

from feeders.interface import model_of
from netdnem.scenario.feeder_source import AnyFeeder
from netdnem.tabular.columns import as_name


def column_named(bus: object, feeder: AnyFeeder) -> str:
    """The name as results spell it, from a number or text."""
    return model_of(feeder).column_name(as_name(bus))


def hint_for(name: str, columns: pd.Index, feeder: AnyFeeder) -> str:
    """A sentence, with a leading space, on a name that is not among ``columns``."""
    return model_of(feeder).hint_for(name, columns)
