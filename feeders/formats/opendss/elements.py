"""The elements of a solved OpenDSS circuit, read from the engine."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import InputError, listing
from feeders.formats.opendss.engine import as_complex
from feeders.formats.opendss.shapes import schedule_of
from feeders.unbalanced.circuit import Circuit, Device, Element, Script, Source
from feeders.unbalanced.load_models import LoadModel, banded, shares

DEFAULT_AMPS = 400.0  # what the engine gives a line that states no rating

_WIRES = {"line", "transformer", "autotrans", "capacitor", "reactor", "fault"}
_GENERATORS = {"pvsystem": "pv", "generator": "untyped", "storage": "other", "indmach012": "other"}
_REFUSED = {"isource", "vccs", "upfc", "vsconverter", "gicline", "gicsource", "gictransformer"}
_OBJECT = re.compile(r"""(?:(?:new|edit)\s+["']?(?:object\s*=\s*)?["']?)?(\w+\.[^\s"'.,]+)""", re.I)


def circuit_of(dss: Any, script: Script, notes: list[str]) -> Circuit:
    by_class = defaultdict(list)
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled():
            by_class[name.partition(".")[0].lower()].append(name.lower())

    def named(*classes: str) -> list[str]:
        return [name for kind, names in by_class.items() if kind in classes for name in names]

    if refused := named(*_REFUSED):
        raise InputError(f"These elements are of kinds that we do not model: {listing(refused)}. Disable them.")
    if not named("vsource"):
        raise InputError("The model has no voltage source in service.")
    vn_kv, places = {}, {}
    for place, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(place)
        vn_kv[bus] = float(f"{dss.Bus.kVBase() * np.sqrt(3):.12g}")
        if dss.Bus.Coorddefined():
            places[bus] = dss.Bus.X(), dss.Bus.Y()
    stated = _with_stated_rating(script.commands)
    elements = [_wire(dss, name, stated) for name in named(*_WIRES)]
    devices = [_load(dss, name) for name in named("load")]
    devices += [_generator(dss, name) for name in named(*_GENERATORS)]
    sources = [_source(dss, name) for name in named("vsource")]
    schedule = schedule_of(dss, named(*by_class), script.commands)
    dss.Vsources.Name(sources[0].impedance.name.partition(".")[2])
    return Circuit(
        dss.Circuit.Name(),
        vn_kv,
        sources,
        dss.Vsources.PU(),
        elements,
        devices,
        script,
        schedule,
        places,
        regulated=_regulated(dss),
        notes=[*notes, *_notes(elements)],
    )


def _notes(elements: Sequence[Element]) -> list[str]:
    unrated = [one.name for one in elements if one.name.startswith("line.") and np.isinf(one.max_amps)]
    sentence = f"Lines that state no `normamps` are unrated, not held to the engine's {DEFAULT_AMPS:g} A"
    return [f"{sentence}: {listing(unrated, 4)}."] if unrated else []


def _with_stated_rating(commands: Sequence[str]) -> set[str]:
    stated, subject = set(), ""
    for command in commands:
        if match := _OBJECT.match(command):
            subject = match[1].lower()
        if "normamps" in command.lower():
            stated.add(subject)
    return stated


def _terminals(dss: Any, name: str) -> tuple[tuple[str, ...], tuple[tuple[int, ...], ...]]:
    dss.Circuit.SetActiveElement(name)
    buses = tuple(bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames())
    return buses, tuple(map(tuple, np.reshape(dss.CktElement.NodeOrder(), (len(buses), -1)).tolist()))


def _element(dss: Any, name: str) -> Element:
    buses, nodes = _terminals(dss, name)
    admittance = as_complex(dss.CktElement.YPrim()).reshape(len(buses) * len(nodes[0]), -1, order="F")
    return Element(name, buses, nodes, admittance, is_transformer=name.startswith("transformer."))


def _wire(dss: Any, name: str, stated: set[str]) -> Element:
    element, (kind, _, own_name) = _element(dss, name), name.partition(".")
    amps, phases = dss.CktElement.NormalAmps(), dss.CktElement.NumPhases()
    is_rated = kind in ("transformer", "autotrans") or name in stated
    if kind == "line" and not is_rated:
        dss.Lines.Name(own_name)
        is_rated = amps != DEFAULT_AMPS or f"linecode.{dss.Lines.LineCode().lower()}" in stated
    if not is_rated or len(set(element.buses)) == 1:
        return element
    if element.is_transformer and phases == 1 and element.nodes[0][0] == 0:
        phases = 2  # its first conductor is the grounded one
    return element._replace(rated_conductors=phases, max_amps=amps)


def _source(dss: Any, name: str) -> Source:
    element = _element(dss, name)
    volts, amps = as_complex(dss.CktElement.Voltages()), as_complex(dss.CktElement.Currents())
    return Source(element, element.admittance @ volts - amps)


def _ports(dss: Any, name: str) -> tuple[str, tuple[tuple[int, int], ...], Complexes, bool]:
    """A device's bus, its pairs of nodes, the kV across each, and whether they lie between phases."""
    (bus, *_), (nodes, *_) = _terminals(dss, name)
    phases, kv = dss.CktElement.NumPhases(), as_complex(dss.CktElement.Voltages()) / 1e3
    is_delta = dss.Properties.Value("conn").lower() in ("delta", "ll")
    pairs = [(k, (k + 1) % len(nodes) if is_delta else len(nodes) - 1) for k in range(phases)]
    ports = tuple((nodes[high], nodes[low]) for high, low in pairs)
    if any(high == low for high, low in ports):
        raise InputError(f"{name} connects a node of bus {bus} to itself. Check its `phases`, `conn` and `bus1`.")
    return bus, ports, np.array([kv[high] - kv[low] for high, low in pairs]), is_delta


def _load(dss: Any, name: str) -> Device:
    bus, ports, across_kv, is_delta = _ports(dss, name)
    drawn_kva, loads = as_complex(dss.CktElement.Powers()).sum(), dss.Loads
    loads.Name(name.partition(".")[2])
    rated_kv, model = loads.kV() / (1 if is_delta or len(ports) == 1 else np.sqrt(3)), _load_model(dss)
    # What it drew in the base solution shows every multiplier that applies to it.
    share = shares(np.array([model] * len(ports)), np.abs(across_kv)[:, np.newaxis] / rated_kv)[0].mean(axis=(1, 2))
    kva = own_kva = complex(loads.kW(), loads.kvar())
    if share.min() > 1e-6:
        kva = complex(drawn_kva.real / share[0], drawn_kva.imag / share[1])
    is_fixed = loads.Status() == 1
    scaled_kva = own_kva if is_fixed else own_kva * dss.Solution.LoadMult()
    kva = next((known for known in (own_kva, scaled_kva) if abs(kva - known) <= 1e-5 * abs(known)), kva)
    return Device(name, "load", bus, ports, kva, rated_kv, model)


def _load_model(dss: Any) -> LoadModel:
    """By the numbers of OpenDSS's ``model`` property."""
    loads, number = dss.Loads, int(dss.Loads.Model())
    band = float(dss.Properties.Value("vlowpu")), loads.Vminpu(), loads.Vmaxpu()
    power, impedance, current = (banded(*band, **{part: 1.0}) for part in ("power", "impedance", "current"))
    if number == 3:
        return power, power._replace(impedance=1.0, rest=0.0)
    if number == 4:
        return power._replace(exponent=loads.CVRwatts()), power._replace(exponent=loads.CVRvars())
    if number in (6, 7):
        return banded(0.0, *band[1:], power=1.0), impedance._replace(
            impedance=0.0, rest=1.0
        ) if number == 6 else impedance
    if number == 8:
        return banded(*band, *loads.ZipV()[:3]), banded(*band, *loads.ZipV()[3:6])
    return {2: (impedance, impedance), 5: (current, current)}.get(number, (power, power))


def _generator(dss: Any, name: str) -> Device:
    bus, ports, _, is_delta = _ports(dss, name)
    kva, kind = complex(as_complex(dss.CktElement.Powers()).sum()), _GENERATORS[name.partition(".")[0]]
    value = dss.Properties.Value
    rated_kv = float(value("kv")) / (1 if is_delta or len(ports) == 1 else np.sqrt(3))
    if kind == "other":
        return Device(name, kind, bus, ports, kva, rated_kv)
    return Device(name, kind, bus, ports, kva, rated_kv, band_pu=(float(value("vminpu")), float(value("vmaxpu"))))


def _regulated(dss: Any) -> tuple[str, ...]:
    windings = [(control.Transformer(), control.Winding()) for control in dss.RegControls]
    return tuple(dict.fromkeys(_terminals(dss, f"transformer.{name}")[0][winding - 1] for name, winding in windings))
