"""A feeder as a pandapower net with a controller for each of its controls.

Where the feeder's own net has a controller, that one is copied. Any other regulator is an ideal transformer, put
between its bus and its branch; one without taps serves a capacitor as its meter.
"""

import copy
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import control
from pandapower.auxiliary import ControllerNotConverged, NetCalculationNotConverged

from feeders.arrays import Floats, Ints
from feeders.balanced.model import BalancedModel
from feeders.balanced.tree import along_paths
from feeders.controls.discrete import Regulator, SwitchedCapacitor
from feeders.controls.inverters import InverterUnit
from feeders.formats.pandapower import export
from feeders.formats.pandapower.controllers import controllers_in, setting, steered
from feeders.formats.pandapower.copies import OriginalTree
from feeders.formats.pandapower.own_controllers import CapacitorControl, InverterControl, RegulatorControl

End = tuple[str, str]  # a branch, and the bus at one of its ends

_LEAST_X_PU = 1e-4  # on 1 MVA


def to_controlled_net(model: BalancedModel) -> pp.pandapowerNet:
    """The feeder with its own loads, generators and controls."""
    units, buses = model.controls.inverters, model.buses.copy()
    for unit in units:  # each becomes an sgen of its own
        buses.loc[unit.bus, "generation_kw"] -= unit.offered_kw
    buses.loc[buses["generation_kw"].abs() < 1e-9, "generation_kw"] = 0.0
    inverter_bus = buses.index.get_indexer(pd.Index([unit.bus for unit in units]))
    if on_a_clock := [one.name for one in model.controls.capacitors if one.mode == "time"]:
        warnings.warn(
            f"pandapower has no clock: set `hour` on the controller of {', '.join(on_a_clock)}.", stacklevel=3
        )
    return ControlledNet(model.replace(bus_table=buses), units, inverter_bus, from_origin=False).net


class ControlledNet:
    """Its bus k is the feeder's bus k."""

    def __init__(
        self, model: BalancedModel, units: Sequence[InverterUnit], inverter_bus: Ints, *, from_origin: bool
    ) -> None:
        self.model, self.inverter_bus, controls = model, inverter_bus, model.controls
        self._theirs = _controllers_by_element(model)
        discrete: list[Regulator | SwitchedCapacitor] = [*controls.regulators, *controls.capacitors]
        own = {one.name for one in discrete if one.control and from_origin}
        ends = [(one.branch, one.bus) for one in controls.regulators if one.name not in own]
        ends += [(one.branch, one.bus) for one in controls.capacitors if one.mode in ("current", "kvar")]
        ends = list(dict.fromkeys(ends))
        if from_origin:
            assert model.origin is not None
            self._original = OriginalTree(model.origin.net, model.buses.index)
            nothing = np.zeros((1, len(model.buses)))
            self.net = self._original.net_of(nothing, nothing, np.ones(1))
            inner = [self._detached(end) for end in ends]
        else:
            self.net, inner = export.to_net(_split(model, ends)), list(len(model.buses) + np.arange(len(ends)))
        self._ideal = {end: self._ideal_transformer(end, bus) for end, bus in zip(ends, inner, strict=True)}
        self.taps = [self._own_taps(one) if one.name in own else self._added_taps(one) for one in controls.regulators]
        self.banks = [self._own_bank(one) if one.name in own else self._added_bank(one) for one in controls.capacitors]
        self.inverters = [self._inverter(unit, bus) for unit, bus in zip(units, inverter_bus, strict=True)]

    def set_state(self, state: Floats, hour: float) -> None:
        net, count = self.net, len(self.taps)
        for controller, ratio_pu, is_reversed in zip(self.taps, state, state[len(state) - count :], strict=False):
            if isinstance(controller, RegulatorControl):
                controller.set_ratio(net, ratio_pu)
                controller.is_reversed = bool(is_reversed)
                continue
            rows = net.trafo.loc[controller.element_index]
            step_pu = rows["tap_step_percent"] / 100 * np.cos(np.radians(rows["tap_step_degree"].fillna(0)))
            net.trafo.loc[rows.index, "tap_pos"] = (rows["tap_neutral"] + (ratio_pu - 1) / step_pu).round(8)
        for controller, steps in zip(self.banks, state[count:], strict=False):
            shunt = controller.shunt if isinstance(controller, CapacitorControl) else controller.shunt_index
            net.shunt.at[shunt, "step"] = controller.step = int(steps)
            controller.hour = hour

    def set_inverters(self, offered_kw: Floats, start_kva: np.ndarray) -> None:
        for controller, kw, kva in zip(self.inverters, offered_kw, start_kva, strict=True):
            if isinstance(controller, InverterControl):
                sgen, controller.offered_kw, controller.written_mw = controller.sgen, kw, kva.real / 1e3
            else:
                sgen = controller.element_index[0]
                controller.p_series_mw = pd.Series(kw / 1e3, [sgen])
                self.net.controller.at[controller.index, "in_service"] = bool(kw >= 0)
            self.net.sgen.loc[sgen, ["p_mw", "q_mvar"]] = kva.real / 1e3, kva.imag / 1e3

    def vm_pu(self, p_kw: Floats, q_kvar: Floats, v_slack_pu: float, start_pu: Floats) -> Floats:
        """The voltages at these loads once the controllers rest or give up; NaN if the power flow diverges."""
        net, buses = self.net, len(p_kw)
        net.ext_grid["vm_pu"] = v_slack_pu
        net.load = export.build_net(
            {"load": {"bus": np.arange(buses), "p_mw": p_kw / 1e3, "q_mvar": q_kvar / 1e3}}
        ).load
        options: dict[str, Any] = {
            "calculate_voltage_angles": False,
            "voltage_depend_loads": False,
            "lightsim2grid": False,
        }
        options |= {"numba": False, "init_va_degree": "flat", "init_vm_pu": self._start_pu(start_pu)}
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), suppress(ControllerNotConverged):
                control.run_control(net, max_iteration=20, **options)
        except (pp.LoadflowNotConverged, NetCalculationNotConverged):
            return np.full(buses, np.nan)
        return net.res_bus["vm_pu"].to_numpy()[:buses]

    def _start_pu(self, known_pu: Floats) -> Floats:
        """From a flat start, Newton's method would drive huge currents through a stiff transformer."""
        net, start_pu = self.net, np.ones(len(self.net.bus))
        start_pu[: len(known_pu)] = known_pu
        for trafo, middle, inner in self._ideal.values():
            row = net.trafo.loc[trafo]
            start_pu[[middle, inner]] = known_pu[row["hv_bus"]] / (1 + row["tap_pos"] * row["tap_step_percent"] / 100)
        offsets = net.line[net.line["name"].astype(str).str.endswith(" (offset)")]
        start_pu[offsets["from_bus"]] = start_pu[offsets["to_bus"]]
        return start_pu

    def _position(self, bus: str) -> int:
        return self.model.buses.index.get_loc(bus)

    def _detached(self, end: End) -> int:
        """A new bus of the original net, to which that end of the branch's elements is moved."""
        net, model, (branch, bus) = self.net, self.model, end
        inner, far = pp.create_bus(net, model.buses["vn_kv"][bus]), self._position(model.branches["to_bus"][branch])
        for label in branch.split(" + "):
            table, row = label.split()[0], self._original.row_of(label)
            columns = {"trafo": ["hv_bus", "lv_bus"], "switch": ["bus", "element"]}.get(table, ["from_bus", "to_bus"])
            for column in columns:
                above = net[table].at[row, column]
                while far < above < len(model.buses):
                    above = model.tree.parent[above]
                if (above == far) == (self._position(bus) == far):
                    net[table].at[row, column] = inner
        return inner

    def _ideal_transformer(self, end: End, inner: int) -> tuple[int, int, int]:
        """Its index, and its two added buses. It is jx and then −jx, with an x like the feeder's own impedances."""
        net, tree, (branch, bus) = self.net, self.model.tree, end
        path_pu = 1e3 * along_paths(np.add, tree.parent, np.hypot(tree.r_pu, tree.x_pu))
        x_pu = max(0.3 * path_pu[self._position(self.model.branches["to_bus"][branch])], _LEAST_X_PU)
        vn_kv, name = self.model.buses["vn_kv"][bus], f"{branch} (regulator)"
        middle, sn_mva = pp.create_bus(net, vn_kv, name=f"{name} (middle)"), 1 / x_pu
        taps = {
            "tap_side": "hv",
            "tap_neutral": 0,
            "tap_pos": 0.0,
            "tap_step_percent": 1.0,
            "tap_changer_type": "Ratio",
        }
        trafo = pp.create_transformer_from_parameters(
            net, self._position(bus), middle, sn_mva, vn_kv, vn_kv, 0.0, 100.0, 0.0, 0.0, name=name, **taps
        )
        pp.create_impedance(net, middle, inner, 0.0, -1.0, sn_mva, name=name)
        return trafo, middle, inner

    def _added_taps(self, one: Regulator) -> RegulatorControl:
        trafo, step_pu = self._ideal[one.branch, one.bus][0], one.step_pu or 0.01
        ends = [round((end_pu - one.ratio_pu) / step_pu, 9) for end_pu in (one.lowest_pu, one.highest_pu)]
        for column, value in zip(("tap_min", "tap_max"), ends, strict=True):
            self.net.trafo[column] = self.net.trafo[column].astype(float).mask(self.net.trafo.index == trafo, value)
        self.net.trafo.at[trafo, "tap_step_percent"] = 100 * step_pu / one.ratio_pu
        return RegulatorControl(self.net, one, trafo, self._position(one.sensed_bus))

    def _own_taps(self, one: Regulator) -> Any:
        labels = one.branch.split(" + ")
        (theirs, place), rows = self._theirs[labels[0]], [self._original.row_of(label) for label in labels]
        self.net.trafo["tap_pos"] = self.net.trafo["tap_pos"].astype(float)
        keys = {"side": theirs.side, "tol": setting(theirs.tol, place)}
        if isinstance(theirs, control.DiscreteTapControl):
            band_pu = setting(theirs.vm_lower_pu, place), setting(theirs.vm_upper_pu, place)
            return control.DiscreteTapControl(self.net, rows, *band_pu, **keys)
        set_pu = setting(theirs.vm_set_pu, place)
        return control.ContinuousTapControl(self.net, rows, set_pu, check_tap_bounds=theirs.check_tap_bounds, **keys)

    def _own_bank(self, one: SwitchedCapacitor) -> Any:
        theirs, shunt = self._theirs[one.name][0], self._original.row_of(one.name)
        sensed_bus = self._position(str(theirs.controlled_bus))
        return control.DiscreteShuntController(self.net, shunt, theirs.vm_set_pu, sensed_bus, theirs.tol)

    def _added_bank(self, one: SwitchedCapacitor) -> CapacitorControl:
        bus = self._position(one.capacitor)
        mva = np.asarray(one.step_admittance).item().conjugate() * self.model.buses["vn_kv"][one.capacitor] ** 2
        if one.closed_steps:  # the bus's own shunt includes them
            pp.create_shunt(self.net, bus, -mva.imag, -mva.real, step=one.closed_steps, max_step=one.steps)
        shunt = pp.create_shunt(
            self.net, bus, mva.imag, mva.real, step=one.closed_steps, max_step=one.steps, name=one.name
        )
        if one.mode in ("current", "kvar"):
            return CapacitorControl(self.net, one, shunt, self._ideal[one.branch, one.bus][0])
        return CapacitorControl(self.net, one, shunt, self._position(one.sensed_bus or one.bus or one.capacitor))

    def _inverter(self, unit: InverterUnit, bus: int) -> Any:
        sgen = pp.create_sgen(self.net, bus, unit.offered_kw / 1e3, sn_mva=unit.kva / 1e3, name=unit.name)
        if unit.name not in self._theirs or unit not in self.model.controls.inverters or unit.kva_is_assumed:
            return InverterControl(self.net, unit, sgen)
        assert self.model.origin is not None
        (theirs, place), row = self._theirs[unit.name], self.model.origin.net.sgen.loc[int(unit.name.split()[1])]
        if type(q_model := copy.deepcopy(theirs.q_model)).__name__ == "QModelConstQ":
            q_model.q_pu = setting(q_model.q_pu, place)
        elif q_model is None:
            return InverterControl(self.net, unit, sgen)
        self.net.sgen.at[sgen, "sn_mva"] = row["sn_mva"] * row["scaling"]
        most_mva = setting(theirs.saturate_sn_mva, place) * row["scaling"]
        return control.DERController(self.net, sgen, "sgen", q_model, theirs.pqv_area, most_mva, theirs.q_prio)


def _controllers_by_element(model: BalancedModel) -> dict[str, tuple[Any, int]]:
    """The first controller of each element in the feeder's own net, and the element's place in it."""
    found: dict[str, tuple[Any, int]] = {}
    for _, controller in controllers_in(model.origin.net) if model.origin else ():
        for place, (table, index) in enumerate(steered(controller)):
            found.setdefault(f"{table} {index}", (controller, place))
    return found


def _split(model: BalancedModel, ends: list[End]) -> BalancedModel:
    """The tables with each of these ends at a new bus, which nothing joins to the old one yet."""
    branches, names = model.branches.copy(), [f"{branch} (regulator at {bus})" for branch, bus in ends]
    for (branch, bus), name in zip(ends, names, strict=True):
        branches.loc[branch, "to_bus" if model.branches["to_bus"][branch] == bus else "from_bus"] = name
    added = pd.DataFrame(0.0, names, model.buses.columns).assign(x=np.nan, y=np.nan)
    added["vn_kv"] = [model.buses["vn_kv"][bus] for _, bus in ends]
    return model.replace(bus_table=pd.concat([model.buses, added]) if ends else model.buses, branch_table=branches)
