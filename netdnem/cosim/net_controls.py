"""The feeder's controls in a user's pandapower net, so that each acts once: by the net's controller, if it has one."""

import math
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from feeders.arrays import Floats
from feeders.formats.pandapower.branches import number, tap_steps
from feeders.formats.pandapower.controllers import controllers_in, steered
from feeders.formats.pandapower.own_controllers import CapacitorControl, InverterControl, RegulatorControl
from netdnem.cosim.net_elements import ADDED, Layout, added_elements
from netdnem.pricing.grid import Flows
from netdnem.scenario.site import Site


class NetControls:
    """An inverter without a controller in the net gets an sgen, which adds its response to its plant's power."""

    def __init__(self, net: pp.pandapowerNet, site: Site, layout: Layout) -> None:
        self.controls, self.inverters = site.controls, site.inverters
        labels, connection, _ = layout.elements["sgen"]
        self.sgens = [
            list(labels[connection == who]) if who >= 0 else _own_sgens(net, unit.name, layout.is_origin)
            for unit, who in zip(site.inverters.units, site.inverters.connection, strict=True)
        ]
        self.is_origin, controllers = layout.is_origin, self._controllers(net)
        self.unsteered = [k for k in range(len(self.sgens)) if not self._steered(k, controllers)]
        names = [f"{ADDED}inverter of {site.inverters.units[k].name}" for k in self.unsteered]
        buses = layout.net_bus[site.inverters.placement.indices[self.unsteered]]
        self.added = added_elements(net, "sgen", names, buses)

    def steered_sgens(self, net: pp.pandapowerNet) -> list[int]:
        """Those whose reactive power is an inverter's response, which our power flow works out for itself."""
        controllers = self._controllers(net) if self.sgens else {}
        return [index for k in range(len(self.sgens)) for index in self._steered(k, controllers)]

    def offered_kw(self, net: pp.pandapowerNet) -> pd.Series:
        """By the feeder's own inverter."""
        kw = 1e3 * net.sgen["p_mw"].clip(lower=0) * net.sgen["scaling"] * net.sgen["in_service"]
        own = zip(self.controls.inverters, self.sgens, strict=False)
        return pd.Series({unit.name: kw[sgens].sum() for unit, sgens in own if sgens}, dtype=float)

    def state_in(self, net: pp.pandapowerNet, expected: Floats | None) -> tuple[Floats, list[str]]:
        """The control state that the net is in, and the controls without a controller there, which stay as expected."""
        state = self.controls.base_state() if expected is None else expected.copy()
        controllers, lacking = self._controllers(net), []
        names = [one.name for one in self.controls.regulators] + [one.name for one in self.controls.capacitors]
        for k, name in enumerate(names):
            label = name.split(" + ")[0]
            controller = controllers.get(name, controllers.get(label) if self.is_origin else None)
            if controller is None:
                lacking.append(name)
            elif isinstance(controller, RegulatorControl):
                state[k] = round(controller.ratio_pu(net), 12)
            elif k >= len(self.controls.regulators):
                shunt = controller.shunt if isinstance(controller, CapacitorControl) else controller.shunt_index
                state[k] = net.shunt.at[shunt, "step"]
            else:
                row = net.trafo.loc[int(label.split()[1])]
                step_pu = number(row, "tap_step_percent") / 100 * math.cos(math.radians(number(row, "tap_step_degree")))
                state[k] = round(1 + step_pu * tap_steps(row, "tap"), 12)
        return state, lacking

    def write(self, net: pp.pandapowerNet, flows: Flows) -> None:
        """Set the clocks, and the response of the inverters without a controller. Members' sgens are already shed."""
        controllers = self._controllers(net)
        for controller in controllers.values():
            if isinstance(controller, CapacitorControl):
                controller.hour = float(flows.loads.hour[0])
        for k, sgen in zip(self.unsteered, self.added, strict=True):
            if flows.converged[0] and not self._steered(k, controllers):
                shed_kw = (flows.loads.offered_kw[0, k] - flows.inverter_kw[0, k]) * (self.inverters.connection[k] < 0)
                net.sgen.loc[sgen, ["p_mw", "q_mvar"]] = np.array([-shed_kw, flows.inverter_kvar[0, k]]) / 1e3

    def clear(self, net: pp.pandapowerNet) -> None:
        if self.added:
            net.sgen.loc[self.added, ["p_mw", "q_mvar"]] = 0.0

    def _steered(self, unit: int, controllers: dict[str, Any]) -> list[int]:
        return [index for index in self.sgens[unit] if f"sgen {index}" in controllers]

    @staticmethod
    def _controllers(net: pp.pandapowerNet) -> dict[str, Any]:
        """By the label of an element that each steers, or by the name of the control that it was exported for."""
        found: dict[str, Any] = {}
        for _, controller in controllers_in(net):
            found |= {f"{table} {index}": controller for table, index in steered(controller)}
            if isinstance(controller, InverterControl):
                found[f"sgen {controller.sgen}"] = controller
            elif isinstance(controller, RegulatorControl):
                found[controller.regulator.name] = controller
            elif isinstance(controller, CapacitorControl):
                found[controller.capacitor.name] = controller
        return found


def _own_sgens(net: pp.pandapowerNet, name: str, is_origin: bool) -> list[int]:
    """An inverter is named for its sgen in the net that the feeder came from, and an exported sgen for its inverter."""
    names = "sgen " + net.sgen.index.astype(str) if is_origin else net.sgen["name"]
    return list(net.sgen.index[names == name])
