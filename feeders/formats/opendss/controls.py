"""The regulators and switched capacitors of a solved OpenDSS circuit, read from the engine."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from feeders.controls.discrete import Regulator, SwitchedCapacitor, Target
from feeders.formats.opendss.engine import as_complex
from feeders.unbalanced.circuit import Element

_MODES = {"current": "current", "voltage": "voltage", "kvar": "kvar", "powerfactor": "power_factor", "time": "time"}

_WHOLE_MATRIX = 2

T = TypeVar("T")


class NotFollowed(Exception):
    """Says why, in words that follow a control's name."""


class Settings:
    """An object's properties, in lower case."""

    def __init__(self, dss: Any, name: str) -> None:
        self.dss, self.name = dss, name

    def __getitem__(self, key: str) -> str:
        kind, _, own_name = self.name.partition(".")
        self.dss.Circuit.SetActiveClass(kind)
        self.dss.ActiveClass.Name(own_name)
        return str(self.dss.Properties.Value(key)).lower()

    def number(self, key: str) -> float:
        return float(self[key])

    def flag(self, key: str) -> bool:
        return self[key] in ("yes", "true")

    def words(self, key: str) -> list[str]:
        return re.findall(r"[^\s,\[\]()\"']+", self[key])


def in_service(dss: Any, kind: str) -> list[Settings]:
    dss.Circuit.SetActiveClass(kind)
    names = dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else []
    return [one for one in (Settings(dss, f"{kind}.{name.lower()}") for name in names) if one.flag("enabled")]


def followed(controls: list[Settings], key: str, read: Callable[[Settings], T], left: dict[str, str]) -> tuple[T, ...]:
    """What ``read`` makes of each control. Those that it refuses go to ``left``, each with the reason."""
    found, counts = [], Counter(control[key] for control in controls)
    for control in controls:
        try:
            if counts[control[key]] > 1:
                raise NotFollowed(f"shares its {key} with another")
            found.append(read(control))
        except NotFollowed as reason:
            left[control.name] = str(reason)
    return tuple(found)


def regulators_of(dss: Any, elements: Mapping[str, Element], left: dict[str, str]) -> tuple[Regulator, ...]:
    moving = [control for control in in_service(dss, "regcontrol") if control.number("maxtapchange")]
    return followed(moving, "transformer", lambda control: _regulator(control, elements), left)


def capacitors_of(dss: Any, elements: Mapping[str, Element], left: dict[str, str]) -> tuple[SwitchedCapacitor, ...]:
    """It leaves the capacitors closed in the engine."""
    return followed(in_service(dss, "capcontrol"), "capacitor", lambda control: _capacitor(control, elements), left)


def _regulator(control: Settings, elements: Mapping[str, Element]) -> Regulator:
    name, windings = control["transformer"].removeprefix("transformer."), control.dss.Transformers
    if not (element := elements.get(f"transformer.{name}")):
        raise NotFollowed("is on no `Transformer` in service")
    watched, tapped = int(control["winding"]) - 1, int(control["tapwinding"]) - 1
    if any(element.buses.count(element.buses[winding]) > 1 for winding in (watched, tapped)):
        raise NotFollowed("is on a winding that shares its bus with another")
    windings.Name(name)
    windings.Wdg(tapped + 1)
    ratio_pu, lowest_pu, highest_pu, steps = windings.Tap(), windings.MinTap(), windings.MaxTap(), windings.NumTaps()
    if steps < 1 or highest_pu <= lowest_pu:
        raise NotFollowed("is on a winding without taps")
    windings.Wdg(watched + 1)
    is_delta, pairs = windings.IsDelta(), _winding_pairs(control.dss, element, watched)
    winding_volts = 1e3 * windings.kV() / (1 if is_delta or len(pairs) == 1 else math.sqrt(3))
    winding_volts *= 1 if tapped == watched else -1

    remote_bus, *remote_nodes = control["bus"].split(".")
    own_ratio, phase = control.number("ptratio"), control["ptphase"]
    pt_ratio = control.number("remoteptratio") if remote_bus else own_ratio
    if remote_bus:
        high, low = (*map(int, remote_nodes), *(1, 2)[len(remote_nodes) :])[:2]
        sensed = [(high, low if is_delta else 0)]
    else:
        sensed = pairs if phase in ("max", "min") else [pairs[int(phase) - 1]]
    forward, reverse = _targets(control, pt_ratio)
    reverses = not remote_bus and (control.flag("reversible") or control.flag("cogen"))
    return Regulator(
        name,
        element.name,
        element.buses[tapped],
        (),
        ratio_pu,
        forward,
        remote_bus or element.buses[watched],
        tuple(sensed),
        winding_volts * pt_ratio / own_ratio,
        step_pu=(highest_pu - lowest_pu) / steps,
        lowest_pu=lowest_pu,
        highest_pu=highest_pu,
        most_steps=int(control["maxtapchange"]),
        delay_s=control.number("delay"),
        follows_highest=phase == "max",
        limit_volts=control.number("vlimit") * own_ratio or math.inf,
        reverse_kw=control.number("revthreshold") if reverses else math.inf,
        reverse_target=reverse if reverses else None,
        reverse_goes_neutral=control.flag("revneutral"),
        reverse_regulates_forward=control.flag("cogen"),
        reverse_delay_s=control.number("revdelay"),
        neutral_delay_s=control.number("tapdelay"),
        has_inverse_delay=control.flag("inversetime"),
        output_bus=element.buses[watched],
        output=pairs[0],
        output_volts_per_pu=winding_volts if remote_bus else 0.0,
        control=control.name,
    )


def _winding_pairs(dss: Any, element: Element, winding: int) -> list[tuple[int, int]]:
    """The nodes across each phase of the engine's active winding."""
    nodes = element.nodes[winding]
    phases = len(nodes) - 1
    if not dss.Transformers.IsDelta() or phases == 1:
        return [(node, nodes[-1]) for node in nodes[:-1]]
    # Which way a delta turns depends on the other winding, so it is told from the voltages.
    first, volts = as_complex(dss.Transformers.WdgVoltages())[0], as_complex(dss.CktElement.Voltages())
    a, b, c = volts[winding * len(nodes) :][:3]
    turn = 1 if abs(a - b - first) <= abs(a - c - first) else -1
    return [(nodes[k], nodes[(k + turn) % 3]) for k in range(phases)]


def _targets(control: Settings, pt_ratio: float) -> tuple[Target, Target]:
    """Forward and reverse. The forward settings decide which kind of compensation both have, if any."""
    ohm_per_volt = 0.0 if control["bus"] else pt_ratio / control.number("ctprim")
    by_size, by_phasor = control.number("ldc_z") != 0, control.number("r") != 0 or control.number("x") != 0

    def target(*keys: str) -> Target:
        volts, band, r, x, z = map(control.number, keys)
        impedance = complex(r, x) if by_phasor and not by_size else 0j
        return Target(volts * pt_ratio, band * pt_ratio, impedance * ohm_per_volt, z * by_size * ohm_per_volt)

    return target("vreg", "band", "r", "x", "ldc_z"), target("revvreg", "revband", "revr", "revx", "rev_z")


def _capacitor(control: Settings, elements: Mapping[str, Element]) -> SwitchedCapacitor:
    dss, name = control.dss, control["capacitor"].removeprefix("capacitor.")
    bank, mode = Settings(dss, f"capacitor.{name}"), _MODES.get(control["type"])
    if bank.name not in elements:
        raise NotFollowed("is on no capacitor in service")
    if not mode or control["usermodel"]:
        raise NotFollowed("follows a signal or a user's model")
    branch, terminal = control["element"] or bank.name, int(control["terminal"]) - 1
    if mode not in ("voltage", "time") and (branch not in elements or branch.startswith("capacitor.")):
        raise NotFollowed("measures the flow in something other than a line, transformer or reactor")
    dss.Circuit.SetActiveElement(branch)
    buses = [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]
    nodes, its_phases = np.reshape(dss.CktElement.NodeOrder(), (len(buses), -1)).tolist(), dss.CktElement.NumPhases()

    sensed_bus, sensed_nodes, phases = buses[terminal], nodes[terminal], int(bank["phases"])
    if control["vbus"] and mode != "voltage" and dss.Circuit.SetActiveBus(control["vbus"]) >= 0:
        sensed_bus, sensed_nodes = dss.Bus.Name().lower(), dss.Bus.Nodes()
    pt_phase, ct_phase = control["ptphase"], control["ctphase"]
    sensed = [(node, 0) for node in sensed_nodes[:its_phases]]
    if pt_phase.isdigit():
        first = min(int(pt_phase), len(sensed_nodes)) - 1
        second = (first + 1) % min(phases, len(sensed_nodes))
        sensed = [(sensed_nodes[first], sensed_nodes[second] if bank["conn"] in ("delta", "ll") else 0)]
    if mode == "current" and ct_phase.isdigit():
        terminal = 0  # the engine reads a single phase there, whichever is stated
    measured = nodes[terminal][int(ct_phase) - 1 :][:1] if ct_phase.isdigit() else nodes[terminal][:phases]

    pt_ratio, settings = control.number("ptratio"), [control.number("onsetting"), control.number("offsetting")]
    if mode == "power_factor":  # the engine keeps its defaults in place of what is no power factor
        settings = [pf % 2 if abs(pf) <= 1 else own for pf, own in zip(settings, (0.95, 1.05), strict=True)]
    scale = {"voltage": pt_ratio, "current": control.number("ctratio")}.get(mode, 1.0)
    override = control.number("vmin") * pt_ratio, control.number("vmax") * pt_ratio
    steps, closed_steps, admittance = _steps(dss, name)
    return SwitchedCapacitor(
        name,
        bank.name,
        steps,
        closed_steps,
        mode,
        settings[0] * scale,
        settings[1] * scale,
        branch,
        buses[terminal],
        phases=tuple(measured),
        combines=ct_phase if ct_phase in ("max", "min") else "mean",
        override_volts=override if control.flag("voltoverride") else (0.0, math.inf),
        on_delay_s=control.number("delay"),
        off_delay_s=control.number("delayoff"),
        step_admittance=admittance,
        sensed=tuple(sensed),
        combines_volts=pt_phase if pt_phase in ("max", "min") else "mean",
        sensed_bus=sensed_bus,
        step_kvar=float(bank.words("kvar")[0]),
        least_share=control.number("pctminkvar") / 100,
        control=control.name,
    )


def _steps(dss: Any, name: str) -> tuple[int, int, np.ndarray]:
    """A capacitor's count of steps, how many are closed, and the admittance of one."""
    dss.Capacitors.Name(name)
    steps, closed = dss.Capacitors.NumSteps(), 0 if dss.CktElement.IsOpen(1, 0) else sum(dss.Capacitors.States())
    each = []
    for count in range(1, steps + 1):
        set_capacitor(dss, name, steps, count)
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        dss.Capacitors.Name(name)
        each.append(as_complex(dss.CktElement.YPrim()) / count)
    if not np.allclose(each, each[0], rtol=1e-6, atol=1e-11):
        raise NotFollowed("switches steps that are unequal, as the engine makes those of a delta bank")
    return steps, int(closed), each[0].reshape(math.isqrt(each[0].size), -1, order="F")


def set_capacitor(dss: Any, name: str, steps: int, closed: int) -> None:
    dss.Text.Command(f"edit capacitor.{name} states=[{' 1' * closed}{' 0' * (steps - closed)}]")
    dss.Text.Command(f"{'close' if closed else 'open'} capacitor.{name} 1")
