"""Sharing a net's ``p_mw`` with pandapower's other controllers."""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DERController
from pandapower.control.basic_controller import Controller
from pandapower.control.run_control import get_controller_order

from feeders.arrays import Floats
from netdnem.cosim.net_elements import Layout


class DERProfile(NamedTuple):
    """What a ``DERController`` holds for one time step.

    It writes nothing before the first power flow, and then steers ``p_mw`` to its own ``p_series_mw``. So that is where
    available power is read, and where a response must go if it is to last.
    """

    controller: DERController
    p_mw: Floats
    is_member: np.ndarray

    def write_available(self, net: pp.pandapowerNet) -> None:
        der = self.controller
        net[der.element].loc[der.element_index, "p_mw"] = np.fmin(np.maximum(self.p_mw, 0), der.saturate_sn_mva)

    def follow_response(self, net: pp.pandapowerNet) -> None:
        der = self.controller
        der.p_mw = net[der.element].loc[der.element_index, "p_mw"]
        der.p_series_mw = der.p_mw.where(self.is_member, self.p_mw)


def in_order(net: pp.pandapowerNet) -> list[Controller]:
    """The controllers in service, as pandapower calls them."""
    return [controller for level in get_controller_order(net, net.controller)[1] for controller, _ in level]


def der_profiles(net: pp.pandapowerNet, controllers: list[Controller], layout: Layout) -> list[DERProfile]:
    profiles = []
    for der in (controller for controller in controllers if isinstance(controller, DERController)):
        ours = layout.elements[der.element].labels if der.element in layout.elements else np.empty(0, int)
        is_member = np.isin(der.element_index, ours)
        p_mw = np.full(len(is_member), getattr(der, "p_series_mw", der.p_mw), float)
        if der.data_source is None or der.p_profile is None:  # it would hold the last step's response for ever
            p_mw = np.where(is_member, net[der.element].loc[der.element_index, "p_mw"], p_mw)
        profiles.append(DERProfile(der, p_mw, is_member))
    return profiles


def may_write_profile_late(controller: Controller) -> bool:
    """Whether it is a user's own with a ``time_step``, which may keep a profile back until ``control_step``."""
    return not (isinstance(controller, DERController) or controller.time_step.__module__.startswith("pandapower."))


def set_points_mw(net: pp.pandapowerNet) -> dict[str, pd.Series]:
    return {table: net[table]["p_mw"].copy() for table in ("load", "sgen", "storage")}


def changed_elements(net: pp.pandapowerNet, earlier_mw: dict[str, pd.Series], ders: list[DERProfile]) -> list[str]:
    """The elements whose ``p_mw`` has changed, apart from those of a ``DERController``."""
    changed = []
    for table, p_mw in earlier_mw.items():
        is_same = np.isclose(net[table]["p_mw"].reindex(p_mw.index), p_mw, rtol=1e-9, atol=1e-12, equal_nan=True)
        steered = {index for der, *_ in ders if der.element == table for index in der.element_index}
        changed += [f"{table} {index}" for index in p_mw.index[~is_same] if index not in steered]
    return changed
