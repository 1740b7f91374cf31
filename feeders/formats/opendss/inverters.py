"""The PV systems under an OpenDSS `InvControl`, read from the engine as inverter units."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from feeders.controls.inverters import Curve, InverterFunction, InverterUnit
from feeders.errors import listing
from feeders.formats.opendss.controls import NotFollowed, Settings, in_service
from feeders.unbalanced.circuit import GROUND, Device

_FUNCTIONS = ("voltvar", "voltwatt", "vv_vw", "wattpf")
_POINTS_A_SEGMENT = 48  # of a curve of power factors, when it becomes one of tan φ


class OwnInverters(NamedTuple):
    units: list[InverterUnit]  # each `rated_pu` is still over its generator's rating
    offered_kw: dict[str, float]  # in the base solution
    controls: list[str]
    notes: list[str]


def inverters_of(dss: Any, devices: Mapping[str, Device], left: dict[str, str]) -> OwnInverters:
    """The controls that are not followed go to ``left``, each with the reason."""
    controls = in_service(dss, "invcontrol")
    systems = {
        control: [Settings(dss, name) for name in control.words("derlist") if name in devices] for control in controls
    }
    counts = Counter(system.name for some in systems.values() for system in some)
    found, differences = OwnInverters([], {}, [], []), defaultdict(list)
    for control, some in systems.items():
        try:
            if any(counts[system.name] > 1 for system in some):
                raise NotFollowed("shares a unit with another")
            units = [_unit(control, system, devices[system.name]) for system in some]
        except NotFollowed as reason:
            left[control.name] = str(reason)
            continue
        found.controls.append(control.name)
        found.units.extend(units)
        for system, unit in zip(some, units, strict=True):
            found.offered_kw[system.name] = _offered_kw(system)
            for sentence in _differences(control, system, devices[system.name], unit):
                differences[sentence].append(system.name)
    found.notes.extend(f"{sentence}: {listing(names, 4)}." for sentence, names in differences.items())
    return found


def _mode(control: Settings) -> str:
    return control["combimode"] or control["mode"]


def _unit(control: Settings, system: Settings, device: Device) -> InverterUnit:
    mode = _mode(control)
    if mode not in _FUNCTIONS:
        raise NotFollowed(f"is in the mode `{mode}`")
    if not system.name.startswith("pvsystem.") or system["model"] != "1":
        raise NotFollowed("acts on storage, or on PV whose `model` is not 1")
    if mode != "wattpf" and control["voltage_curvex_ref"] != "rated":
        raise NotFollowed("refers its curve to an average voltage")
    kva, pmpp_kw, axis = system.number("kva"), system.number("pmpp"), control["voltwattyaxis"]
    most_kvar = system.number("kvarmaxabs"), system.number("kvarmax")
    of_spare = mode in ("voltvar", "vv_vw") and control["refreactivepower"] == "varaval"
    function = _own_reactive_power(system) if mode == "voltwatt" else InverterFunction()
    if mode in ("voltvar", "vv_vw"):
        below, above = (1.0, 1.0) if of_spare else (kvar / kva for kvar in most_kvar)
        function = function._replace(volt_var=scaled(_curve(control, "vvc_curve1"), below, above))
    if mode in ("voltwatt", "vv_vw"):
        function = function._replace(volt_watt=scaled(_curve(control, "voltwatt_curve"), 0.0, 1.0))
    if mode == "wattpf":
        function = function._replace(watt_tan_phi=_tan_phi_curve(_curve(control, "wattpf_curve", 1.0), pmpp_kw / kva))
    return InverterUnit(
        system.name,
        function,
        kva,
        rated_pu=_watched_rating(control, device),
        volt_watt_kw={"pmpppu": pmpp_kw, "pctpmpppu": pmpp_kw * system.number("%pmpp") / 100}.get(axis),
        volt_watt_of_offered=axis == "pavailablepu",
        volt_var_of_spare=of_spare,
        vars_at_night=not system.flag("varfollowinverter"),
        most_kvar=most_kvar,
    )


def _own_reactive_power(system: Settings) -> InverterFunction:
    """The unit's ``kvar`` or its ``pf``, whichever was stated last."""
    power_factor = system.number("pf")
    stated = {key.lower(): value for key, value in json.loads(system.dss.Element.ToJSON()).items()}
    if [key for key in stated if key in ("pf", "kvar")][-1:] == ["kvar"]:
        return InverterFunction(volt_var=((1.0, stated["kvar"] / system.number("kva")),))
    return InverterFunction(watt_tan_phi=((0.0, _tan_phi(power_factor)),) if abs(power_factor) < 1 else ())


def _watched_rating(control: Settings, device: Device) -> float:
    """The voltage that counts as 1 pu, over the unit's rating. `MonBus` may name only the unit's own terminals."""
    if not (watched := control.words("monbus")):
        return 1.0
    places = {(bus, frozenset(map(int, nodes)) - {GROUND}) for bus, *nodes in (one.split(".") for one in watched)}
    volts = set(map(float, control.words("monbusesvbase")))
    if places != {(device.bus, frozenset(port) - {GROUND}) for port in device.ports} or len(volts) != 1:
        raise NotFollowed("measures elsewhere than across its unit")
    return volts.pop() / (1e3 * device.rated_kv)


def _curve(control: Settings, key: str, last_x: float = 2.0) -> Curve:
    """From 0 to ``last_x`` at least. The engine carries a curve's first and last slopes on beyond its ends."""
    if not control[key]:
        raise NotFollowed(f"has no `{key}`")
    curve = Settings(control.dss, f"xycurve.{control[key]}")
    points = list(zip(map(float, curve.words("xarray")), map(float, curve.words("yarray")), strict=True))
    if not points or any(one[0] >= other[0] for one, other in pairwise(points)):
        raise NotFollowed(f"has a `{key}` whose x values do not rise")
    if len(points) > 1 and points[0][0] > 0 and points[0][1] != points[1][1]:
        points.insert(0, (0.0, _on_line(points[0], points[1], 0.0)))
    if len(points) > 1 and points[-1][0] < last_x and points[-1][1] != points[-2][1]:
        points.append((last_x, _on_line(points[-2], points[-1], last_x)))
    return tuple(points)


def _on_line(one: tuple[float, ...], other: tuple[float, ...], x: float) -> float:
    return one[1] + (other[1] - one[1]) * (x - one[0]) / (other[0] - one[0])


def scaled(curve: Curve, below: float, above: float) -> Curve:
    """With one factor on the values below 0, and another on those above."""
    points = [curve[0]]
    for one, other in pairwise(curve):
        if one[1] * other[1] < 0 and below != above:
            points.append((_on_line(one[::-1], other[::-1], 0.0), 0.0))
        points.append(other)
    return tuple((x, y * (above if y > 0 else below) + 0.0) for x, y in points)


def _tan_phi(power_factor: float) -> float:
    return math.copysign(math.sqrt(max(1 / power_factor**2 - 1, 0.0)), power_factor)


def _tan_phi_curve(power_factors: Curve, x_scale: float) -> Curve:
    """The points crowd towards a segment's ends, since tan φ rises like a square root from a power factor of 1."""
    if not (all(y > 0 for _, y in power_factors) or all(y < 0 for _, y in power_factors)):
        raise NotFollowed("has a curve that passes through a power factor of 0; write unity as -1 beside leading ones")
    points, shares = [power_factors[0]], (1 - np.cos(np.linspace(0, np.pi, _POINTS_A_SEGMENT + 1)[1:])) / 2
    for one, other in pairwise(power_factors):
        between = (one[0] + (other[0] - one[0]) * shares).tolist()
        points += [other] if one[1] == other[1] else [(x, _on_line(one, other, x)) for x in between]
    return tuple((x * x_scale, _tan_phi(y)) for x, y in points)


def _offered_kw(system: Settings) -> float:
    dss, kva = system.dss, system.number("kva")
    dss.Circuit.SetActiveElement(system.name)
    state = dict(zip(dss.CktElement.AllVariableNames(), dss.CktElement.AllVariableValues(), strict=True))
    if state["PanelkW"] < kva * system.number("%cutout") / 100:
        return 0.0
    most_kw = min(system.number("pmpp") * system.number("%pmpp") / 100, kva)
    return float(min(state["PanelkW"] * state["Efficiency"], most_kw))


def _differences(control: Settings, system: Settings, device: Device, unit: InverterUnit) -> list[str]:
    """Sentences on where the unit does not act as it does in OpenDSS."""
    function, pmpp_kw = unit.function, system.number("pmpp")
    senses = bool(function.volt_var or function.volt_watt)
    peak_kva = pmpp_kw * math.hypot(1, max((abs(y) for _, y in function.watt_tan_phi), default=0.0))
    states_priority = system.flag("wattpriority") or system.flag("pfpriority")
    sentences = {
        "These inverters measure across their terminals, where OpenDSS without `MonBus` measures to the ground": (
            senses and not control["monbus"] and any(GROUND not in port for port in device.ports)
        ),
        "These inverters answer the mean of their phases, whatever their `monVoltageCalc`": (
            senses and len(device.ports) > 1 and control["monvoltagecalc"] != "avg"
        ),
        "These inverters answer at once, without their hysteresis or rate of change": (
            control.number("hysteresis_offset") != 0 or control["rateofchangemode"] != "inactive"
        ),
        "At their kVA these inverters give priority to reactive power, not to `WattPriority` or `PFPriority`": (
            bool(function.volt_var) and states_priority and not unit.volt_var_of_spare
        ),
        "At their kVA these inverters keep their power factor, as under `PFPriority`": (
            bool(function.watt_tan_phi) and peak_kva > unit.kva and not system.flag("pfpriority")
        ),
        "For these inverters the power on offer, to which volt-watt refers, is at most their kVA": (
            bool(function.volt_watt) and unit.volt_watt_of_offered and pmpp_kw > unit.kva
        ),
        "These inverters give reactive power without regard to `%PminNoVars` and `%PminkvarMax`": (
            system.number("%pminnovars") > 0 or system.number("%pminkvarmax") > 0
        ),
    }
    return [sentence for sentence, applies in sentences.items() if applies]
