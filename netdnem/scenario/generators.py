"""Which of a feeder's own generators are PV."""

from typing import NamedTuple

from feeders.balanced.model import BalancedModel
from feeders.interface import FeederModel
from feeders.unbalanced.model import UnbalancedModel
from netdnem.tabular.columns import as_name

PV_KINDS = ("pv", "untyped")

_UNTYPED = ["", "wye", "delta"]  # pandapower's default `type` is the connection, not the source of energy


class Plant(NamedTuple):
    name: str  # as in "sgen 3", "pvsystem.roof" or "generation 7"
    bus: str
    kw: float  # in the base solution


def kind_of_sgen(type_: str) -> str:
    """From pandapower's ``type``: "pv", "untyped" (it may be PV) or "other"."""
    if type_.casefold() in _UNTYPED:
        return "untyped"
    return "pv" if any(word in type_.casefold() for word in ("pv", "solar", "photovolt")) else "other"


def own_pv(model: FeederModel) -> list[Plant]:
    """The generators that are PV, or of no stated type."""
    if isinstance(model, UnbalancedModel):
        return [Plant(one.name, one.bus, max(-one.kva.real, 0.0)) for one in model.devices if one.kind in PV_KINDS]
    assert isinstance(model, BalancedModel)
    if model.origin is None:
        return [Plant(f"generation {bus}", str(bus), kw) for bus, kw in model.buses["generation_kw"].items() if kw > 0]
    return [
        Plant(f"sgen {index}", as_name(row["bus"]), 1e3 * row["p_mw"] * row["scaling"])
        for index, row in model.origin.net["sgen"].iterrows()
        if row["in_service"] and row["p_mw"] >= 0 and as_name(row["bus"]) in model.buses.index
        if kind_of_sgen(as_name(row.get("type"))) in PV_KINDS
    ]
