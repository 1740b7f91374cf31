"""How an inverter's power follows its voltage. Reactive power above 0 is injected, and has priority."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from feeders.arrays import Bools, Floats
from feeders.compiled import inner
from feeders.controls.inverters import InverterUnit


class Inverters(NamedTuple):
    """`InverterUnit`s as arrays by unit, for kernels. A curve is units × (x, y) × points; its last point repeats."""

    kva: Floats
    rated_pu: Floats
    volt_watt_kw: Floats
    volt_watt_of_offered: Bools
    volt_var_of_spare: Bools
    vars_at_night: Bools
    most_kvar: Floats
    volt_var: Floats
    volt_watt: Floats
    watt_tan_phi: Floats


def inverters_of(units: Sequence[InverterUnit]) -> Inverters:
    def field(name: str, dtype: type = float) -> np.ndarray:
        return np.array([getattr(unit, name) for unit in units], dtype)

    def curves(name: str, without: float) -> Floats:
        given = [getattr(unit.function, name) or ((0.0, without),) for unit in units]
        count = max(map(len, given), default=1)
        padded = np.array([[*curve, *[curve[-1]] * (count - len(curve))] for curve in given], float)
        return np.ascontiguousarray(padded.reshape(-1, count, 2).transpose(0, 2, 1))

    return Inverters(
        kva=field("kva"),
        rated_pu=field("rated_pu"),
        volt_watt_kw=np.array([unit.kva if unit.volt_watt_kw is None else unit.volt_watt_kw for unit in units], float),
        volt_watt_of_offered=field("volt_watt_of_offered", bool),
        volt_var_of_spare=field("volt_var_of_spare", bool),
        vars_at_night=field("vars_at_night", bool),
        most_kvar=field("most_kvar").reshape(-1, 2),
        volt_var=curves("volt_var", 0.0),
        volt_watt=curves("volt_watt", 1e9),
        watt_tan_phi=curves("watt_tan_phi", 0.0),
    )


@inner
def _on_curve(curves: Floats, unit: int, x: float) -> tuple[float, float]:
    """The curve's value, and its slope."""
    if x <= curves[unit, 0, 0]:
        return curves[unit, 1, 0], 0.0
    for point in range(1, curves.shape[2]):
        if x <= curves[unit, 0, point]:
            rise, run = (
                curves[unit, 1, point] - curves[unit, 1, point - 1],
                curves[unit, 0, point] - curves[unit, 0, point - 1],
            )
            return curves[unit, 1, point] - rise / run * (curves[unit, 0, point] - x), rise / run
    return curves[unit, 1, curves.shape[2] - 1], 0.0


@inner
def respond(inverters: Inverters, unit: int, offered_kw: float, vm_pu: float) -> tuple[float, float, float, float]:
    """The kW and kvar that a unit injects at a voltage in per unit of nominal, and their derivatives by it."""
    kva, per_rated = inverters.kva[unit], 1 / inverters.rated_pu[unit]
    if kva <= 0 or offered_kw < 0 or (offered_kw == 0 and not inverters.vars_at_night[unit]):
        return min(offered_kw, 0.0), 0.0, 0.0, 0.0
    kw, kw_slope = min(offered_kw, kva), 0.0
    share, slope = _on_curve(inverters.volt_watt, unit, vm_pu * per_rated)
    base_kw = max(offered_kw, 0.0) if inverters.volt_watt_of_offered[unit] else inverters.volt_watt_kw[unit]
    if share * base_kw < kw:
        kw, kw_slope = share * base_kw, slope * per_rated * base_kw

    share, slope = _on_curve(inverters.volt_var, unit, vm_pu * per_rated)
    base_kvar, base_slope = kva, 0.0
    if inverters.volt_var_of_spare[unit]:
        base_kvar = math.sqrt(max(kva * kva - kw * kw, 1e-18))
        base_slope = -kw * kw_slope / base_kvar
    kvar, kvar_slope = share * base_kvar, slope * per_rated * base_kvar + share * base_slope
    tan_phi, slope = _on_curve(inverters.watt_tan_phi, unit, kw / kva)
    if tan_phi != 0 and kw > 0:
        if kw * kw * (1 + tan_phi * tan_phi) > kva * kva:  # the power factor has priority
            kw, kw_slope = kva / math.sqrt(1 + tan_phi * tan_phi), 0.0
        kvar, kvar_slope = kvar + tan_phi * kw, kvar_slope + (tan_phi + slope * kw / kva) * kw_slope

    allowed_kvar = min(max(kvar, -min(inverters.most_kvar[unit, 0], kva)), min(inverters.most_kvar[unit, 1], kva))
    if allowed_kvar != kvar:
        kvar, kvar_slope = allowed_kvar, 0.0
    if kw > 0 and kw * kw + kvar * kvar > kva * kva:
        kw = math.sqrt(max(kva * kva - kvar * kvar, 1e-18))
        kw_slope = -kvar * kvar_slope / kw
    return kw, kvar, kw_slope, kvar_slope
