"""The inverters on a feeder: where each connects, and what is on offer to the feeder's own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.controls.inverters import InverterUnit
from feeders.controls.presets import FULL_POWER_PF
from feeders.interface import FeederModel, Layout
from netdnem.scenario.inverter_settings import Setting, inverter_unit
from netdnem.scenario.profile import Profile


class SiteInverters(NamedTuple):
    """All inverters that answer their voltage: the feeder's own, then the connections'."""

    units: tuple[InverterUnit, ...] = ()
    placement: sparse.csc_matrix = sparse.csc_matrix((0, 0))  # `Site.columns` × units, in shares that sum to 1
    connection: Ints = np.empty(0, np.int64)  # by unit; −1 for the feeder's own and for PV that a study adds


class Fitted(NamedTuple):
    """The inverter of a member or of shared PV."""

    connection: int
    name: str
    setting: Setting
    kva: float


def own_units(model: FeederModel, layout: Layout) -> list[InverterUnit]:
    """Those whose generator is still on the feeder."""
    return [unit for unit in model.controls.inverters if _column(unit, layout) in layout.columns]


def _column(unit: InverterUnit, layout: Layout) -> str:
    return unit.bus if layout.phases is None else unit.name


def own_offered_kw(
    units: Sequence[InverterUnit], layout: Layout, background_kw: Profile, pv_kw: Profile | None, rows: slice
) -> Floats:
    """Intervals × the feeder's own units, or one row for all.

    A balanced feeder's series is net consumption by bus. Unless ``pv_kw`` states a unit's part, only the bus's exports
    are known to be PV, and its units share them.
    """
    column = layout.columns.get_indexer(pd.Index([_column(unit, layout) for unit in units]))
    exported_kw = 0.0 - background_kw.block(rows)[:, column]
    if layout.phases is not None:
        return exported_kw
    base_kw = np.array([unit.offered_kw for unit in units])
    weight = base_kw + 1e-12
    shared_kw = np.maximum(exported_kw, 0) * weight / np.bincount(column, weight)[column]
    offered_kw = np.where(np.isin(column, background_kw.positions), shared_kw, base_kw)
    if pv_kw is None or pv_kw.times is None:
        return offered_kw
    return np.where(np.isin(np.arange(len(units)), pv_kw.positions), pv_kw.block(rows), offered_kw)


def with_assumed_ratings(units: Sequence[InverterUnit], peak_kw: Floats) -> list[InverterUnit]:
    """The units, with each rating that nobody stated large enough for the most PV on offer."""
    return [
        unit._replace(kva=max(unit.kva, kw / FULL_POWER_PF)) if unit.kva_is_assumed else unit
        for unit, kw in zip(units, peak_kw.tolist(), strict=True)
    ]


def site_inverters(
    model: FeederModel, layout: Layout, own: Sequence[InverterUnit], fitted: Sequence[Fitted], bus_of_connection: Ints
) -> SiteInverters:
    if not own and not fitted:
        return SiteInverters()
    by_column = sparse.identity(len(layout.columns), format="csc")
    by_bus = by_column if layout.phases is None else layout.phases.placement
    connection = np.array([one.connection for one in fitted], np.int64)
    theirs = by_bus[:, bus_of_connection[connection]]
    vn_kv = model.buses["vn_kv"].to_numpy(float)[layout.bus[theirs.indices[theirs.indptr[:-1]]]]
    units = [inverter_unit(one.setting, one.name, one.kva, kv) for one, kv in zip(fitted, vn_kv, strict=True)]
    columns = layout.columns.get_indexer(pd.Index([_column(unit, layout) for unit in own]))
    placement = sparse.csc_matrix(sparse.hstack([by_column[:, columns], theirs]))
    return SiteInverters((*own, *filter(None, units)), placement, np.concatenate([np.full(len(own), -1), connection]))
