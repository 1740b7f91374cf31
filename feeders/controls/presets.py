"""The default settings of grid codes for inverters. docs/controls.md gives their sources, and what is unconfirmed."""

import math
from typing import NamedTuple

import numpy as np

from feeders.controls.inverters import Curve, InverterFunction, InverterUnit

FULL_POWER_PF = 0.9  # an inverter of no stated rating can give its peak PV at this power factor

_COS_PHI_STEPS = 32  # tan φ is not straight in cos φ, so each piece of such a curve is split
_SAME_LEVEL = 0.15


class InverterSetting(NamedTuple):
    """What an inverter does, whatever its rating and its place."""

    function: InverterFunction
    rated_volts: float | None = None  # what 1 pu of its curves is, where the standard is in volts
    small: tuple[float, InverterFunction] | None = None  # up to this kVA, this function instead
    vars_at_night: bool = True

    def unit(self, name: str, kva: float, vn_kv: float) -> InverterUnit:
        """An inverter at a bus of this line-to-line base. At a level far from ``rated_volts``, 1 pu is the bus's."""
        function = self.small[1] if self.small and kva <= self.small[0] else self.function
        to_neutral = 1e3 * vn_kv / math.sqrt(3)
        ratios = [(self.rated_volts or 0) / volts for volts in (to_neutral, 2 * to_neutral)]  # or a split phase
        rated_pu = next((ratio for ratio in ratios if abs(ratio - 1) < _SAME_LEVEL), 1.0)
        return InverterUnit(name, function, float(kva), rated_pu, vars_at_night=self.vars_at_night)


def tan_phi_curve(cos_phi: Curve) -> Curve:
    """Injected kvar per kW against power, from power factors: positive ones absorb, and negative ones inject."""
    power, factor = np.array(cos_phi).T
    shortfall = np.copysign(1 - np.abs(factor), factor)  # which passes through 0 between the two kinds
    fine = np.interp(np.arange((len(power) - 1) * _COS_PHI_STEPS + 1) / _COS_PHI_STEPS, np.arange(len(power)), power)
    shortfall = np.interp(fine, power, shortfall)
    tan_phi = -np.copysign(np.tan(np.arccos(1 - np.abs(shortfall))), shortfall) + 0.0
    return tuple(zip(fine.tolist(), tan_phi.tolist(), strict=True))


def _volt_var(voltages: tuple[float, ...], injected: float, absorbed: float) -> Curve:
    return tuple(dict(zip(voltages, (injected, 0.0, 0.0, -absorbed), strict=True)).items())


def _vde_qu(most: float) -> InverterFunction:
    return InverterFunction(_volt_var((0.93, 0.97, 1.03, 1.07), most, most))


def _vde_cos_phi(least: float) -> InverterFunction:
    """Full power is the most that the rating allows at the least power factor."""
    return InverterFunction(watt_tan_phi=tan_phi_curve(((least / 2, 1.0), (least, least))))


_IEEE_B = _volt_var((0.92, 0.98, 1.02, 1.08), 0.44, 0.44)

PRESETS = {
    "ieee1547-a": InverterSetting(InverterFunction(_volt_var((0.90, 1.00, 1.00, 1.10), 0.25, 0.25))),
    "ieee1547-b": InverterSetting(InverterFunction(_IEEE_B)),
    "ieee1547-b-volt-watt": InverterSetting(InverterFunction(_IEEE_B, ((1.06, 1.0), (1.10, 0.2)))),
    "as4777-a": InverterSetting(
        InverterFunction(
            _volt_var((207 / 230, 220 / 230, 240 / 230, 258 / 230), 0.44, 0.60), ((253 / 230, 1.0), (260 / 230, 0.2))
        ),
        rated_volts=230.0,
    ),
    "vde4105-qu": InverterSetting(_vde_qu(0.436), small=(4.6, _vde_qu(0.312))),
    "vde4105-cosphi": InverterSetting(_vde_cos_phi(0.90), small=(4.6, _vde_cos_phi(0.95))),
}
