"""The IEEE 13 Node Test Feeder with its three phases.

The facts are those published by the IEEE PES Distribution System Analysis Subcommittee. Each part is stated twice:
as admittances for us, and as the commands from which OpenDSS builds its own for the independent check.
"""

import numpy as np

from feeders.arrays import Complexes
from feeders.catalogue.ieee13_facts import (
    CAPACITORS_KVAR,
    COMPENSATOR_VOLTS,
    CONFIGURATIONS,
    COORDINATES,
    CT_AMPS,
    FEET_IN_A_MILE,
    LOADS,
    PRIMARY_KV,
    PT_RATIO,
    REGULATOR_BAND_VOLTS,
    REGULATOR_VOLTS,
    SECONDARY_KV,
    SEGMENTS,
    TAPS,
    TRANSFORMER_KVA,
    TRANSFORMER_PU,
    Load,
)
from feeders.controls.discrete import Controls, Regulator, Target
from feeders.unbalanced.circuit import GROUND, Circuit, Device, Element, Script, Source
from feeders.unbalanced.feeder import ThreePhaseFeeder
from feeders.unbalanced.load_models import banded

_STIFF_OHM = 1e-4j  # of the source, each regulator and the switch, which the publication takes as ideal
_HERTZ = 60
_BAND = 0.0, 0.01, 100.0  # loads keep their kind at any voltage
_OPENDSS_MODELS = {"power": 1, "impedance": 2, "current": 5}
_FIXED = "The regulator stays at the published taps, and its output, rg60, is exempt from the voltage limits."
_ACTING = "The regulator starts from the published taps, and its output, rg60, is exempt from the voltage limits."
_NOTES = [
    "The published load overloads phase a of transformer.xfm1, so its rating is exempt too.",
    "Half of the load along 632-671 is placed at each end.",
]


def ieee13_three_phase(*, regulated: bool = False) -> ThreePhaseFeeder:
    """The IEEE 13 Node Test Feeder, unbalanced as published, from bus 650 at 1 pu and with the published taps.

    Its loads keep their connections and voltage dependence. No rating applies.

    Parameters
    ----------
    regulated : bool, default False
        Whether each phase's regulator follows its published settings: 122 V within a band of 2 V, with line-drop
        compensation. Otherwise the taps never move.
    """
    vn_kv = {bus: SECONDARY_KV if bus == "634" else PRIMARY_KV for bus in [*COORDINATES, "rg60"]}
    volts = 1e3 * PRIMARY_KV / np.sqrt(3) * np.exp(-2j * np.pi / 3 * np.arange(3))
    source = Source(
        Element("vsource.source", ("650",), ((1, 2, 3),), np.eye(3, dtype=complex) / _STIFF_OHM), volts / _STIFF_OHM
    )
    stiff = f"r1=0 r0=0 x1={_STIFF_OHM.imag} x0={_STIFF_OHM.imag}"
    script = [f"set defaultbasefrequency={_HERTZ}", f"new circuit.ieee13 bus1=650 basekv={PRIMARY_KV} pu=1 {stiff}"]

    regulator_kva = 5000.0
    regulator_pu = _STIFF_OHM * regulator_kva / (1e3 * PRIMARY_KV**2 / 3)
    elements = [
        *(
            _transformer(script, f"reg{'abc'[phase - 1]}", "650", "rg60", (phase,), regulator_kva, regulator_pu, tap)
            for phase, tap in enumerate(TAPS, 1)
        ),
        _transformer(script, "xfm1", "633", "634", (1, 2, 3), TRANSFORMER_KVA, TRANSFORMER_PU)._replace(
            rated_conductors=3, max_amps=TRANSFORMER_KVA / (np.sqrt(3) * PRIMARY_KV)
        ),
        _line(script, "671", "692", (1, 2, 3), _STIFF_OHM * np.eye(3), np.zeros((3, 3))),
    ]
    for from_bus, to_bus, number, feet in SEGMENTS:
        configuration, miles = CONFIGURATIONS[number], feet / FEET_IN_A_MILE
        ohm, siemens = miles * _full(configuration.ohm), miles * 1e-6 * _full(configuration.microsiemens).real
        elements.append(_line(script, from_bus.replace("650", "rg60"), to_bus, configuration.phases, ohm, siemens))
    for (bus, phase), kvar in CAPACITORS_KVAR.items():
        name, kv = f"capacitor.{bus}{'abc'[phase - 1]}", PRIMARY_KV / np.sqrt(3)
        script.append(f"new {name} bus1={bus}.{phase} phases=1 kv={kv} kvar={kvar}")
        elements.append(Element(name, (bus,), ((phase,),), np.array([[1j * kvar / (1e3 * kv**2)]])))
    devices = [_load(script, load, vn_kv[load.bus]) for load in LOADS]
    regulators = tuple(_regulator(script, phase) for phase in (1, 2, 3) if regulated)
    script += [f"set voltagebases=[{PRIMARY_KV} {SECONDARY_KV}] maxiterations=200", "calcvoltagebases"]
    places = {bus: (float(x), float(y)) for bus, (x, y) in COORDINATES.items()} | {"rg60": (0.0, 2.6)}
    name = "ieee13-regulated" if regulated else "ieee13-three-phase"
    circuit = Circuit(name, vn_kv, [source], 1.0, elements, devices, Script(script, {}), places=places)
    circuit.exempt, circuit.notes = ("rg60", "transformer.xfm1"), [_ACTING if regulated else _FIXED, *_NOTES]
    circuit.controls = Controls(regulators)
    return ThreePhaseFeeder(circuit)


def _full(upper_triangle: tuple[complex, ...]) -> Complexes:
    size = int(np.sqrt(2 * len(upper_triangle)))
    matrix = np.zeros((size, size), complex)
    matrix[np.triu_indices(size)] = upper_triangle
    return matrix + np.triu(matrix, 1).T


def _terminal(bus: str, nodes: tuple[int, ...]) -> str:
    return ".".join([bus, *map(str, nodes)])


def _line(
    script: list[str], from_bus: str, to_bus: str, phases: tuple[int, ...], ohm: np.ndarray, siemens: np.ndarray
) -> Element:
    name, series, ends = f"line.{from_bus}-{to_bus}", np.linalg.inv(ohm), 0.5j * siemens
    matrices = {"r": ohm.real, "x": ohm.imag, "c": 1e9 * siemens / (2 * np.pi * _HERTZ)}
    stated = " ".join(
        f"{letter}matrix=[{' | '.join(' '.join(map(str, row[: k + 1])) for k, row in enumerate(matrix))}]"
        for letter, matrix in matrices.items()
    )
    buses = f"bus1={_terminal(from_bus, phases)} bus2={_terminal(to_bus, phases)}"
    script.append(f"new {name} phases={len(phases)} {buses} length=1 {stated}")
    admittance = np.block([[series + ends, -series], [-series, series + ends]])
    return Element(name, (from_bus, to_bus), (phases, phases), admittance)


def _transformer(
    script: list[str],
    name: str,
    from_bus: str,
    to_bus: str,
    phases: tuple[int, ...],
    kva: float,
    impedance_pu: complex,
    tap: float = 1.0,
) -> Element:
    """Grounded wye on both sides, with the tap on the second."""
    winding_kv = np.array([PRIMARY_KV, SECONDARY_KV if to_bus == "634" else PRIMARY_KV]) / np.sqrt(3)
    stated_kv = winding_kv * (np.sqrt(3) if len(phases) == 3 else 1)
    buses = f"{_terminal(from_bus, phases)} {_terminal(to_bus, phases)}"
    script.append(
        f"new transformer.{name} phases={len(phases)} buses=[{buses}] "
        f"kvs=[{stated_kv[0]} {stated_kv[1]}] kvas=[{kva} {kva}] taps=[1 {tap}] xhl={100 * impedance_pu.imag} "
        f"%loadloss={100 * impedance_pu.real} ppm=0"
    )
    per_kv = np.array([1, -1 / tap]) / winding_kv
    admittance = np.kron(np.outer(per_kv, per_kv), np.eye(len(phases))) * kva / len(phases) / (1e3 * impedance_pu)
    return Element(
        f"transformer.{name}", (from_bus, to_bus), (phases, phases), admittance.astype(complex), is_transformer=True
    )


def _regulator(script: list[str], phase: int) -> Regulator:
    name = f"reg{'abc'[phase - 1]}"
    script.append(
        f"new regcontrol.{name} transformer={name} winding=2 vreg={REGULATOR_VOLTS} band={REGULATOR_BAND_VOLTS} "
        f"ptratio={PT_RATIO} ctprim={CT_AMPS} r={COMPENSATOR_VOLTS.real} x={COMPENSATOR_VOLTS.imag}"
    )
    target = Target(REGULATOR_VOLTS * PT_RATIO, REGULATOR_BAND_VOLTS * PT_RATIO, COMPENSATOR_VOLTS * PT_RATIO / CT_AMPS)
    return Regulator(
        name,
        f"transformer.{name}",
        "rg60",
        (),
        TAPS[phase - 1],
        target,
        "rg60",
        ((phase, GROUND),),
        1e3 * PRIMARY_KV / 3**0.5,
        control=f"regcontrol.{name}",
    )


def _load(script: list[str], load: Load, vn_kv: float) -> Device:
    high, low = (*("abc".index(letter) + 1 for letter in load.phase), GROUND)[:2]
    name, kv = f"load.{load.bus}{load.phase}", vn_kv / np.sqrt(3) if low == GROUND else vn_kv
    script.append(
        f"new {name} phases=1 bus1={load.bus}.{high}.{low} kv={kv} kw={load.kva.real} kvar={load.kva.imag} "
        f"model={_OPENDSS_MODELS[load.constant]} vlowpu={_BAND[0]} vminpu={_BAND[1]} vmaxpu={_BAND[2]}"
    )
    response = banded(*_BAND, **{load.constant: 1.0})
    return Device(name, "load", load.bus, ((high, low),), load.kva, kv, (response, response))
