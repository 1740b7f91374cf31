"""OpenDSS elements for the regulators and capacitors that a feeder has and its script lacks.

One that measures what OpenDSS's controls cannot is held in the state that it is given.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from feeders.controls.discrete import Regulator, SwitchedCapacitor

_FINE_TAPS = 2_000_000  # stand for a continuous regulator
_FIRST_SPARE_NODE = 100
_HELD: dict[str, object] = {"maxtapchange": 0}


def add_regulator(dss: Any, one: Regulator, number: int) -> str:
    """The name of a new `RegControl`, on a stiff transformer between the branch's end and spare nodes of its bus."""
    terminal, nodes = _end(dss, one.branch, one.bus)
    moved = [node for node in nodes if node and (node in one.phases or not one.phases)]
    spare = {node: _FIRST_SPARE_NODE + 10 * number + k for k, node in enumerate(moved)}
    key = f"wdg={terminal + 1} bus" if one.branch.startswith(("transformer.", "autotrans.")) else f"bus{terminal + 1}"
    dss.Text.Command(f"edit {one.branch} {key}={_terminal(one.bus, [spare.get(node, node) for node in nodes])}")

    name, volts = f"netdnem_{number}", abs(one.volts_per_pu) * one.ratio_pu
    kv, kva = volts / 1e3 * (1 if len(moved) == 1 else math.sqrt(3)), 1e5 * len(moved)
    taps = round((one.highest_pu - one.lowest_pu) / one.step_pu) if one.step_pu else _FINE_TAPS
    dss.Text.Command(
        f"new transformer.{name} phases={len(moved)} kvs=[{kv} {kv}] kvas=[{kva} {kva}] xhl=1e-4 %loadloss=0 ppm=0 "
        f"buses=[{_terminal(one.bus, [*spare.values(), 0])} {_terminal(one.bus, [*moved, 0])}] wdg=2 numtaps={taps} "
        f"mintap={one.lowest_pu / one.ratio_pu!r} maxtap={one.highest_pu / one.ratio_pu!r}"
    )
    settings = _settings(one) | _sensing(dss, one, name, moved)
    stated_settings = " ".join(f"{key}={value}" for key, value in settings.items())
    dss.Text.Command(f"new regcontrol.{name} transformer={name} winding=2 {stated_settings}")
    return f"regcontrol.{name}"


def _terminal(bus: str, nodes: Sequence[int]) -> str:
    return ".".join([bus, *map(str, nodes)])


def _settings(one: Regulator) -> dict[str, object]:
    forward, reverse, reverses = one.target, one.reverse_target or one.target, one.reverse_kw < math.inf
    return {
        "ptratio": 1,
        "ctprim": 1,
        "vreg": forward.set_volts,
        "band": forward.band_volts,
        "r": forward.impedance_ohm.real,
        "x": forward.impedance_ohm.imag,
        "ldc_z": forward.z_ohm,
        "revvreg": reverse.set_volts,
        "revband": reverse.band_volts,
        "revr": reverse.impedance_ohm.real,
        "revx": reverse.impedance_ohm.imag,
        "rev_z": reverse.z_ohm,
        "reversible": reverses,
        "revneutral": one.reverse_goes_neutral,
        "cogen": reverses and one.reverse_regulates_forward,
        "delay": one.delay_s,
        "maxtapchange": one.most_steps if one.step_pu else _FINE_TAPS,
        "vlimit": one.limit_volts if one.limit_volts < math.inf else 0,
    }


def _sensing(dss: Any, one: Regulator, name: str, moved: list[int]) -> dict[str, object]:
    (high, low), *others = one.sensed
    is_local = one.sensed_bus == one.bus and low == 0 and high in moved
    if others or (one.output_bus or one.bus) != one.bus:
        return _HELD
    if is_local:
        return {"ptphase": moved.index(high) + 1}
    if one.target.impedance_ohm or one.target.z_ohm or one.reverse_kw < math.inf:
        return _HELD
    dss.Text.Command(  # a voltage transformer, since a `RegControl` on a wye measures to the ground
        f"new transformer.{name}_pt phases=1 buses=[{_terminal(one.sensed_bus, [high, low])} {name}_pt.1.0] "
        "kvs=[1 1] kvas=[1 1] %loadloss=0 ppm=0"
    )
    return {"bus": f"{name}_pt.1"}


def add_capacitor(dss: Any, one: SwitchedCapacitor, number: int) -> tuple[str, str]:
    """The names of a new capacitor across the nodes that ``one`` senses, and of its control if it can have one."""
    assert one.step_admittance is not None
    name, (highs, lows), phases = f"netdnem_{number}", zip(*one.sensed, strict=True), len(one.sensed)
    siemens = one.step_admittance.trace().imag / np.count_nonzero(one.sensed)
    dss.Text.Command(
        f"new capacitor.{name} phases={phases} bus1={_terminal(one.sensed_bus, highs)} "
        f"bus2={_terminal(one.sensed_bus, lows)} kv={1 if phases == 1 else math.sqrt(3)} "
        f"kvar={1e3 * siemens * phases * one.steps} numsteps={one.steps}"
    )
    terminal, nodes = _end(dss, one.branch, one.bus)
    watched = f"element={one.branch} terminal={terminal + 1}"
    if one.mode == "voltage":
        watched = "" if any(lows) else f"element=capacitor.{name} ptphase=avg"
    elif one.mode == "current" and sorted(nodes[:phases]) == sorted(one.phases):
        watched += " ctphase=avg"
    elif one.mode == "current":
        watched = ""
    if watched:
        dss.Text.Command(
            f"new capcontrol.{name} capacitor={name} {watched} type={one.mode} ptratio=1 ctratio=1 "
            f"onsetting={one.on!r} offsetting={one.off!r} delay={one.on_delay_s} delayoff={one.off_delay_s}"
        )
    return f"capacitor.{name}", f"capcontrol.{name}" if watched else ""


def _end(dss: Any, branch: str, bus: str) -> tuple[int, list[int]]:
    """The branch's terminal at a bus, from 0, and its nodes."""
    dss.Circuit.SetActiveElement(branch)
    buses, count = dss.CktElement.BusNames(), dss.CktElement.NumConductors()
    terminal = [name.partition(".")[0].lower() for name in buses].index(bus)
    stated = [int(node) for node in buses[terminal].split(".")[1:]]
    return terminal, [*stated, *(k + 1 if k < dss.CktElement.NumPhases() else 0 for k in range(len(stated), count))]
