"""A grid with the connections that a study adds: their power over time, and the inverters of their PV."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.controls.presets import FULL_POWER_PF
from feeders.errors import InputError, listing
from feeders.interface import model_of
from netdnem.pricing.balanced_grid import BalancedGrid
from netdnem.pricing.grid import Grid, Loads
from netdnem.pricing.unbalanced_grid import UnbalancedGrid
from netdnem.scenario.inverter_settings import InverterSpec, Setting, inverter_unit, setting_of
from netdnem.scenario.site import Site
from netdnem.scenario.site_inverters import SiteInverters


def inverter_setting(inverter: InverterSpec | None) -> Setting | None:
    """Of a study's argument of that name."""
    try:
        return setting_of(inverter)
    except InputError as error:
        raise InputError(*(f"`inverter`: {fault}" for fault in error.faults)) from None


def inverter_words(inverter: InverterSpec | None) -> str:
    """Blank without a function."""
    return "" if setting_of(inverter) is None else inverter if isinstance(inverter, str) else "the given curves"


def with_added_inverters(site: Site, setting: Setting, columns: Ints, peak_kw: Floats) -> Site:
    """The site with a unit more in each of these columns, after all others. They are rated as members' are."""
    names, places, old = site.columns[columns], site.layout.places, site.inverters
    by_bus = model_of(site.feeder).buses["vn_kv"]
    bus = np.where(columns < len(places), site.layout.bus.take(columns, mode="clip"), by_bus.index.get_indexer(names))
    if (bus < 0).any():
        raise InputError(f"PV with an `inverter` connects to a bus or a phase, and not to {listing(names[bus < 0])}.")
    plants = zip(names, peak_kw / FULL_POWER_PF, by_bus.to_numpy(float)[bus], strict=True)
    units = [inverter_unit(setting, f"added at {name}", kva, vn_kv) for name, kva, vn_kv in plants]
    placement = sparse.identity(len(site.columns), format="csc")[:, columns]
    if old.units:
        placement = sparse.hstack([old.placement, placement], "csc")
    connection = np.concatenate([old.connection, np.full(len(units), -1)])
    return site._replace(inverters=SiteInverters((*old.units, *filter(None, units)), placement, connection))


def grid_with_added(site: Site, net_kw: Callable[[slice], Floats], offered_kw: Floats) -> Grid:
    """A grid whose background draws ``net_kw`` more, and offers its last inverters these kW in each interval."""
    grid = (_Balanced if site.phases is None else _Unbalanced)(site)
    grid.added_kw, grid.added_offer_kw = net_kw, offered_kw
    return grid


class _WithAdded(Grid):
    added_kw: Callable[[slice], Floats]
    added_offer_kw: Floats

    def background(self, rows: slice) -> Loads:
        loads, added = super().background(rows), self.added_offer_kw[rows]
        others = loads.offered_kw[:, : loads.offered_kw.shape[1] - added.shape[1]]
        offered_kw = np.hstack([np.broadcast_to(others, (len(added), others.shape[1])), added])
        return loads._replace(p_kw=loads.p_kw + self.added_kw(rows), offered_kw=offered_kw)


class _Balanced(_WithAdded, BalancedGrid):
    pass


class _Unbalanced(_WithAdded, UnbalancedGrid):
    pass
