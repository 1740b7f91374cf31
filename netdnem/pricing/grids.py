"""Chooses the `Grid` for the kind of feeder."""

from netdnem.pricing.balanced_grid import BalancedGrid
from netdnem.pricing.grid import Grid
from netdnem.pricing.unbalanced_grid import UnbalancedGrid
from netdnem.scenario.site import Site


def grid_of(site: Site) -> Grid:
    """The site as the solver and the AC check see it."""
    return BalancedGrid(site) if site.phases is None else UnbalancedGrid(site)
