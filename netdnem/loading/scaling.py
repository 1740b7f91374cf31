"""Members with more or less PV and load."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from feeders.errors import raise_if_any
from netdnem.scenario.members import Members

SCALE_KEYS = ("pv_scale", "load_scale")


def scaled(members: Members, pv_scale: float = 1.0, load_scale: float = 1.0) -> Members:
    """Reactive power grows with the load, so that the power factor stays, and inverters grow with their PV."""
    raise_if_any(_faults(members, "pv", pv_scale) + _faults(members, "load", load_scale))
    scales = {"pv": pv_scale, "load": load_scale, "q_kvar": load_scale}
    changes: dict[str, Any] = {
        key: frame.astype(float) * scale
        for key, scale in scales.items()
        if scale != 1 and (frame := getattr(members, key)) is not None
    }
    table, by_column = members.table, {"q_kvar": load_scale, "inverter_kva": pv_scale}
    if columns := [column for column, scale in by_column.items() if scale != 1 and column in table]:
        changes["table"] = table.assign(
            **{key: pd.to_numeric(table[key], "coerce") * by_column[key] for key in columns}
        )
    return replace(members, **changes) if changes else members


def _faults(members: Members, key: str, scale: object) -> list[str]:
    name, frame = f"`members.{key}_scale`", getattr(members, key)
    if not (isinstance(scale, Real) and 0 <= float(scale) < np.inf):
        return [f"{name} must be a number of 0 or more, not {scale!r:.60}."]
    if scale != 1 and (frame is None or frame.empty):
        return [f"{name} multiplies the members' `{key}`, and they have none."]
    if scale != 1 and members.readings is not None:
        return [f"{name} cannot be used with `readings`, which would stay as they were metered."]
    return []
