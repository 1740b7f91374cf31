"""Inverter units as OpenDSS's PV systems under `InvControl`, for the independent check."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from feeders.arrays import Floats
from feeders.controls.inverters import Curve, InverterUnit
from feeders.formats.opendss.inverters import scaled


class Port(NamedTuple):
    terminal: str  # as in "671.1.2"
    nominal_kv: float
    share: float  # of the unit's power


class ReplicaInverters:
    """A unit is a single-phase PV system on each of its ports, under one control that watches them all."""

    def __init__(self, dss: Any, units: Sequence[InverterUnit], ports: Sequence[Sequence[Port]]) -> None:
        self.dss, self.units, self.curves = dss, units, dict[Curve, str]()
        self.systems: list[list[str]] = []
        self.controls: dict[str, tuple[Sequence[Port], float]] = {}  # each with its ports, and its unit's `rated_pu`
        for number, (unit, own) in enumerate(zip(units, ports, strict=True)):
            self.systems.append([f"netdnem_{number}_{k}" for k in range(len(own) if unit.kva > 0 else 0)])
            if self.systems[-1]:
                self._add(f"netdnem_{number}", unit, own, self.systems[-1])
        self.power_factors = np.ones(len(units))

    def watch(self, nodes: Sequence[str]) -> None:
        """Point the controls at their ports, once the engine has listed all ``nodes``.

        `MonBus` takes a node's place among those of its bus, not its number.
        """
        counts, place = Counter[str](), {}
        for node in nodes:
            bus = node.rpartition(".")[0]
            counts[bus] += 1
            place[node] = str(counts[bus])
        for name, (ports, rated_pu) in self.controls.items():
            ends = [port.terminal.removesuffix(".0").split(".") for port in ports]
            watched = [".".join([bus, *(place[f"{bus}.{number}"] for number in numbers)]) for bus, *numbers in ends]
            volts = [str(1e3 * port.nominal_kv * rated_pu) for port in ports]
            self.dss.Text.Command(f"edit {name} monbus=[{' '.join(watched)}] monbusesvbase=[{' '.join(volts)}]")

    def offer(self, offered_kw: Floats) -> None:
        systems = self.dss.PVsystems
        for unit, names, kw in zip(self.units, self.systems, offered_kw.tolist(), strict=True):
            for name in names:
                systems.Name(name)
                systems.Irradiance(max(kw, 0.0) / _pmpp_kw(unit))
        self._set_power_factors(np.minimum(offered_kw, [unit.kva for unit in self.units]))

    def follow_power(self) -> bool:
        """Whether a power factor changed. OpenDSS has no mode that joins volt-watt to cos φ(P), so we set it."""
        made_kw = np.full(len(self.units), np.nan)
        for k, (unit, names) in enumerate(zip(self.units, self.systems, strict=True)):
            if names and unit.function.volt_watt and len(unit.function.watt_tan_phi) > 1:
                made_kw[k] = sum(self._kw(name) for name in names)
        return self._set_power_factors(made_kw)

    def _kw(self, name: str) -> float:
        self.dss.PVsystems.Name(name)
        return float(self.dss.PVsystems.kW())

    def _set_power_factors(self, kw: Floats) -> bool:
        has_changed = False
        for k, (unit, names) in enumerate(zip(self.units, self.systems, strict=True)):
            if names and unit.function.watt_tan_phi and not math.isnan(kw[k]):
                tan_phi = float(np.interp(kw[k] / unit.kva, *np.transpose(unit.function.watt_tan_phi)))
                power_factor = math.copysign(1 / math.hypot(1, tan_phi), tan_phi)
                has_changed |= abs(power_factor - self.power_factors[k]) > 1e-9
                self.power_factors[k] = power_factor
                for name in names:
                    self.dss.Text.Command(f"edit pvsystem.{name} pf={power_factor!r}")
        return has_changed

    def _add(self, name: str, unit: InverterUnit, ports: Sequence[Port], systems: list[str]) -> None:
        function, kva = unit.function, unit.kva
        absorbed, injected = (min(max(kvar, 1e-9), kva) for kvar in unit.most_kvar)
        for system, (terminal, kv, share) in zip(systems, ports, strict=True):
            self.dss.Text.Command(
                f"new pvsystem.{system} phases=1 bus1={terminal} kv={kv} kva={kva * share} "
                f"pmpp={_pmpp_kw(unit) * share} %pmpp=1e6 kvarmax={injected * share} kvarmaxabs={absorbed * share} "
                f"%cutin=1e-9 %cutout=1e-9 vminpu=0.01 vmaxpu=100 varfollowinverter={not unit.vars_at_night} "
                f"pfpriority={bool(function.watt_tan_phi)} %r=1e6"
            )
        if not (function.volt_var or function.volt_watt):
            return
        stated = ["combimode=vv_vw"] if function.volt_var and function.volt_watt else []
        if function.volt_var:
            of_spare = unit.volt_var_of_spare
            curve = function.volt_var if of_spare else scaled(function.volt_var, kva / absorbed, kva / injected)
            stated = stated or ["mode=voltvar"]
            stated += [f"vvc_curve1={self._curve(curve)}", f"refreactivepower={'varaval' if of_spare else 'varmax'}"]
        if function.volt_watt:
            axis = "pavailablepu" if unit.volt_watt_of_offered else "pmpppu"
            stated = stated or ["mode=voltwatt"]
            stated += [f"voltwatt_curve={self._curve(function.volt_watt)}", f"voltwattyaxis={axis}"]
        listed = " ".join(f"pvsystem.{system}" for system in systems)
        self.dss.Text.Command(f"new invcontrol.{name} derlist=[{listed}] {' '.join(stated)}")
        self.controls[f"invcontrol.{name}"] = ports, unit.rated_pu

    def _curve(self, curve: Curve) -> str:
        """The name of an `XYCurve`. It gains flat ends, since the engine carries slopes on."""
        if curve not in self.curves:
            self.curves[curve] = f"netdnem_{len(self.curves)}"
            points = [(curve[0][0] - 1, curve[0][1]), *curve, (curve[-1][0] + 1, curve[-1][1])]
            x, y = (" ".join(map(str, values)) for values in zip(*points, strict=True))
            self.dss.Text.Command(f"new xycurve.{self.curves[curve]} npts={len(points)} xarray=[{x}] yarray=[{y}]")
        return self.curves[curve]


def _pmpp_kw(unit: InverterUnit) -> float:
    return unit.volt_watt_kw or unit.kva
