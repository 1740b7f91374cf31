"""A scenario's batteries and shared PV, and who holds them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any
from netdnem.scenario.assets import Battery, SharedPV, shares_of
from netdnem.tabular.reporting import collecting


def titled_assets(shared_pv: Sequence[SharedPV], batteries: Sequence[Battery]) -> dict[str, Battery | SharedPV]:
    """Shared PV, then batteries, by what messages call them."""
    assets: dict[str, Any] = {}
    for key, given, title, kind in (
        ("shared_pv", shared_pv, "Shared PV", SharedPV),
        ("batteries", batteries, "Battery", Battery),
    ):
        if not (isinstance(given, Sequence) and all(isinstance(asset, kind) for asset in given)):
            raise InputError(f"`{key}` must be a list of {kind.__name__}.")
        assets |= {f"{title} {number}": asset for number, asset in enumerate(given, start=1)}
    return assets


def central_assets(assets: Mapping[str, Battery | SharedPV]) -> dict[str, Battery | SharedPV]:
    """Those that have a connection of their own."""
    return {title: asset for title, asset in assets.items() if getattr(asset, "member", None) is None}


def share_table(assets: Mapping[str, Battery | SharedPV], members: pd.Index) -> Floats:
    """Assets × members."""
    faults: list[str] = []
    shares = np.zeros((len(assets), len(members)))
    for row, (title, asset) in enumerate(assets.items()):
        with collecting(faults):
            shares[row] = shares_of(asset, title, members)
    raise_if_any(faults)
    return shares
