"""Inverters and their functions, as data. Reactive power above 0 is injected."""

import math
from typing import NamedTuple, TypeAlias

Curve: TypeAlias = tuple[tuple[float, float], ...]  # points by rising x; straight between them, and flat beyond

OFF_KW = -1e-30  # on offer to a unit that is disconnected: like one that draws standby power, it gives no vars


class InverterFunction(NamedTuple):
    """Voltages are in per unit of the unit's rated voltage, and powers in per unit of its kVA."""

    volt_var: Curve = ()
    volt_watt: Curve = ()  # the most active power
    watt_tan_phi: Curve = ()  # kvar per kW, against active power; one point is a fixed power factor


class InverterUnit(NamedTuple):
    name: str
    function: InverterFunction
    kva: float
    rated_pu: float = 1.0  # its rated voltage, in per unit of the nominal one where it connects
    volt_watt_kw: float | None = None  # what 1 stands for in volt-watt, if not the kVA
    volt_watt_of_offered: bool = False  # or else the power on offer
    volt_var_of_spare: bool = False  # 1 in volt-var stands for sqrt(kVA² − P²), as under OpenDSS's VARAVAL
    vars_at_night: bool = True
    most_kvar: tuple[float, float] = (math.inf, math.inf)  # absorbed, and injected
    bus: str = ""  # of a balanced feeder's own unit, whose generator is no column of its own
    offered_kw: float = 0.0  # to such a unit in the base solution
    kva_is_assumed: bool = False  # it then grows with the most PV on offer
