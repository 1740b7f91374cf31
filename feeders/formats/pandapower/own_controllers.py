"""pandapower controllers for the controls that it has none for. They share no code with our compiled rules.

Each keeps its settings as JSON text, because ``pandapower.to_json`` cannot save named tuples.
"""

import json
import math

import numpy as np
import pandapower as pp
from pandapower.control.basic_controller import Controller

from feeders.controls.discrete import Regulator, SwitchedCapacitor, Target
from feeders.controls.inverters import Curve, InverterFunction, InverterUnit

_INVERTER_TOLERANCE = 1e-6  # of its rating


def _as_text(settings: tuple) -> str:
    return json.dumps(settings, default=lambda value: str(value) if isinstance(value, complex) else value.item())


def _volts(net: pp.pandapowerNet, bus: int) -> complex:
    """From phase to neutral."""
    size = net.res_bus.at[bus, "vm_pu"] * 1e3 * net.bus.at[bus, "vn_kv"] / math.sqrt(3)
    return size * np.exp(1j * math.radians(net.res_bus.at[bus, "va_degree"]))


def _entering(net: pp.pandapowerNet, trafo: int) -> tuple[complex, complex]:
    """The kVA into a transformer's "hv" end, and the amperes in a phase."""
    kva = 1e3 * complex(net.res_trafo.at[trafo, "p_hv_mw"], net.res_trafo.at[trafo, "q_hv_mvar"])
    return kva, np.conj(1e3 * kva / 3 / _volts(net, net.trafo.at[trafo, "hv_bus"]))


class RegulatorControl(Controller):
    """Steers an ideal transformer, whose "hv" bus is the regulator's and whose tap 0 is its base ratio."""

    def __init__(self, net: pp.pandapowerNet, regulator: Regulator, trafo: int, sensed_bus: int) -> None:
        super().__init__(net)
        self.settings, self.trafo, self.sensed_bus, self.is_reversed = _as_text(regulator), trafo, sensed_bus, False

    @property
    def regulator(self) -> Regulator:
        one = Regulator(*json.loads(self.settings))
        forward, reverse = (
            Target(t[0], t[1], complex(t[2]), t[3]) for t in (one.target, one.reverse_target or one.target)
        )
        return one._replace(target=forward, reverse_target=reverse)

    def ratio_pu(self, net: pp.pandapowerNet) -> float:
        tap_pos, step_percent = net.trafo.loc[self.trafo, ["tap_pos", "tap_step_percent"]]
        return self.regulator.ratio_pu * (1 + tap_pos * step_percent / 100)

    def set_ratio(self, net: pp.pandapowerNet, ratio_pu: float) -> None:
        percent = 100 * (ratio_pu / self.regulator.ratio_pu - 1)
        net.trafo.at[self.trafo, "tap_pos"] = round(percent / net.trafo.at[self.trafo, "tap_step_percent"], 9)

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        return not self._turns_round(net) and abs(self._next_ratio(net) - self.ratio_pu(net)) < 1e-9

    def control_step(self, net: pp.pandapowerNet) -> None:
        if abs((ratio_pu := self._next_ratio(net)) - self.ratio_pu(net)) < 1e-9:
            self.is_reversed = not self.is_reversed
        self.set_ratio(net, ratio_pu)

    def _turns_round(self, net: pp.pandapowerNet) -> bool:
        reverse_kw = _entering(net, self.trafo)[0].real
        return (-reverse_kw if self.is_reversed else reverse_kw) > self.regulator.reverse_kw

    def _next_ratio(self, net: pp.pandapowerNet) -> float:
        one, ratio_pu = self.regulator, self.ratio_pu(net)
        target = (one.reverse_target or one.target) if self.is_reversed else one.target
        amps = -_entering(net, self.trafo)[1]
        volts = abs(_volts(net, self.sensed_bus) - target.impedance_ohm * amps) - target.z_ohm * abs(amps)
        looks_back = self.is_reversed and not one.reverse_regulates_forward
        error = volts / ratio_pu - target.set_volts if looks_back else target.set_volts - volts
        change_pu = error / one.volts_per_pu if abs(error) > target.band_volts / 2 + 1e-8 * target.set_volts else 0.0
        if self.is_reversed and one.reverse_goes_neutral:
            change_pu = 1 - ratio_pu
        if one.step_pu and (steps := round(abs(change_pu) / one.step_pu)):
            change_pu = math.copysign(min(max(int(0.7 * steps), 1), one.most_steps) * one.step_pu, change_pu)
        elif one.step_pu:
            change_pu = 0.0
        return min(max(ratio_pu + change_pu, min(one.lowest_pu, ratio_pu)), max(one.highest_pu, ratio_pu))


class CapacitorControl(Controller):
    """Switches a shunt by a bus's voltage, by what enters a transformer, or by ``hour``, which the caller sets."""

    def __init__(self, net: pp.pandapowerNet, capacitor: SwitchedCapacitor, shunt: int, sensed_at: int) -> None:
        super().__init__(net)
        self.settings, self.shunt, self.sensed_at, self.hour = _as_text(capacitor), shunt, sensed_at, 0.0

    @property
    def capacitor(self) -> SwitchedCapacitor:
        return SwitchedCapacitor(*json.loads(self.settings))

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        return self._next_step(net) == net.shunt.at[self.shunt, "step"]

    def control_step(self, net: pp.pandapowerNet) -> None:
        net.shunt.at[self.shunt, "step"] = self._next_step(net)

    def _next_step(self, net: pp.pandapowerNet) -> float:
        one, step = self.capacitor, net.shunt.at[self.shunt, "step"]
        if one.mode == "time":
            closes = one.on <= self.hour < one.off if one.on < one.off else self.hour >= one.on
            opens = not closes if one.on < one.off else one.off <= self.hour < one.on
        elif one.mode == "voltage":
            volts = abs(_volts(net, self.sensed_at))
            closes, opens = volts < one.on, volts > one.off
        else:
            kva, amps = _entering(net, self.sensed_at)
            reading = {"kvar": kva.imag, "current": abs(amps)}[one.mode]
            closes, opens = reading > one.on, reading < one.off
        return min(max(step + int(closes) - int(opens), 0), one.steps)


class InverterControl(Controller):
    """Moves an sgen's powers, with damping, to what its inverter gives of the ``p_mw`` that others write."""

    def __init__(self, net: pp.pandapowerNet, unit: InverterUnit, sgen: int) -> None:
        super().__init__(net)
        self.settings, self.sgen, self.offered_kw = _as_text(unit), sgen, unit.offered_kw
        self.written_mw = math.nan

    @property
    def unit(self) -> InverterUnit:
        name, curves, *rest = json.loads(self.settings)
        return InverterUnit(name, InverterFunction(*curves), *rest)

    def initialize_control(self, net: pp.pandapowerNet) -> None:
        if (p_mw := net.sgen.at[self.sgen, "p_mw"]) != self.written_mw:
            self.offered_kw, self.written_mw = 1e3 * p_mw, p_mw

    def finalize_step(self, net: pp.pandapowerNet, time: int) -> None:
        net.sgen.at[self.sgen, "p_mw"] = self.offered_kw / 1e3

    def is_converged(self, net: pp.pandapowerNet) -> bool:
        return np.abs(self._shortfall_mva(net)).max() <= _INVERTER_TOLERANCE * self.unit.kva / 1e3

    def control_step(self, net: pp.pandapowerNet) -> None:
        for column, shortfall in zip(("p_mw", "q_mvar"), self._shortfall_mva(net), strict=True):
            net.sgen.at[self.sgen, column] += shortfall / 2
        self.written_mw = net.sgen.at[self.sgen, "p_mw"]

    def _shortfall_mva(self, net: pp.pandapowerNet) -> np.ndarray:
        bus, *present = (net.sgen.at[self.sgen, column] for column in ("bus", "p_mw", "q_mvar"))
        return np.array(self._kw_and_kvar(net.res_bus.at[bus, "vm_pu"] / self.unit.rated_pu)) / 1e3 - present

    def _kw_and_kvar(self, vm_pu: float) -> tuple[float, float]:
        unit, offered_kw, kva = self.unit, self.offered_kw, self.unit.kva
        if offered_kw < 0 or kva <= 0 or not (offered_kw or unit.vars_at_night):
            return min(offered_kw, 0.0), 0.0
        base_kw = offered_kw if unit.volt_watt_of_offered else unit.volt_watt_kw or kva
        kw = min(offered_kw, kva, base_kw * _on(unit.function.volt_watt, vm_pu, 1e9))
        kvar = _on(unit.function.volt_var, vm_pu) * (math.sqrt(kva**2 - kw**2) if unit.volt_var_of_spare else kva)
        tan_phi = _on(unit.function.watt_tan_phi, kw / kva)
        kw = min(kw, kva / math.hypot(1, tan_phi))
        kvar = np.clip(kvar + tan_phi * max(kw, 0), -min(unit.most_kvar[0], kva), min(unit.most_kvar[1], kva))
        return min(kw, math.sqrt(kva**2 - kvar**2)), kvar


def _on(curve: Curve, x: float, without: float = 0.0) -> float:
    return float(np.interp(x, *np.array(curve).T)) if curve else without
