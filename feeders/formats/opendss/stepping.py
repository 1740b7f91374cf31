"""Step the OpenDSS engine through its own daily, yearly or duty solution, and record what it finds.

Instants are seconds from the start of the shapes, in rising order. As in OpenDSS, an instant ends its step.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from feeders.arrays import Complexes, Floats
from feeders.controls.discrete import Controls
from feeders.errors import InputError
from feeders.formats.opendss.control_state import (
    DISPATCHERS,
    INVERTER_CONTROLS,
    SWITCHING_CONTROLS,
    EngineControls,
    disable,
    elements_of,
)
from feeders.formats.opendss.engine import as_complex, attempt, engine, solve_finely
from feeders.formats.opendss.process import record_step
from feeders.unbalanced.circuit import Device, Schedule, Script

_TOLERANCE = 1e-8
_STILL_MOVING = 485  # the engine's number for controls that do not come to rest


def rated_kva(
    script: Script, schedule: Schedule, controls: Controls, devices: Sequence[Device], instants_s: Floats, step_s: float
) -> tuple[Complexes, Floats]:
    """Instants × devices: what each consumes at its rated voltage. Also the first source's voltage, in volts.

    Each device is moved to an ideal source, and the rest of the circuit is switched off, which makes a step quick.
    PV under one of the ``controls`` gives the power on offer, at unity power factor.
    """
    with engine(script.files) as dss:
        for command in script.commands:
            if command != "solve":
                attempt(dss, command)
        dss.Vsources.First()
        source = dss.CktElement.Name().lower()
        kept = {source, *(device.name for device in devices)}
        for place, name in enumerate(dss.Circuit.AllElementNames()):
            if name.lower() not in kept:
                dss.to_dss_python().ActiveCircuit.CktElements(place).Enabled = False
        _onto_ideal_sources(dss, devices)
        for unit in controls.inverters:
            dss.Text.Command(f'edit "{unit.name}" pf=1')
        dss.Text.Command(f"edit {source} bus1=netdnem_source")
        _start(dss, schedule, step_s, "off")
        kva, volts = np.empty((len(instants_s), len(devices)), complex), np.empty(len(instants_s))
        meters = _Meters(dss, [device.name for device in devices])
        for row in _steps(dss, instants_s, step_s):
            kva[row] = meters.kva()
            dss.Circuit.SetActiveElement(source)
            volts[row] = dss.CktElement.VoltagesMagAng()[0]
    return kva, volts


def in_place_kva(
    script: Script, schedule: Schedule, controls: Controls, instants_s: Floats, step_s: float
) -> tuple[Complexes, int]:
    """Instants × `Schedule.in_place`: what each consumes in the whole circuit; and how many steps did not converge.

    The instants must leave no gap. Like the engine, we go on from the last iteration of such a step.
    """
    unsolved = 0
    with engine(script.files) as dss:
        _build_whole(dss, script, schedule, controls, step_s)
        kva, meters = np.empty((len(instants_s), len(schedule.in_place)), complex), _Meters(dss, schedule.in_place)
        for row in _steps(dss, instants_s, step_s):
            kva[row] = meters.kva()
            unsolved += not dss.Solution.Converged()
            if not np.isfinite(kva[row]).all():
                raise InputError(
                    f"OpenDSS's own {schedule.mode} solution does not converge at hour {instants_s[row] / 3600:g}, "
                    f"so the power of {schedule.in_place[0]} is not known from there on."
                )
    return kva, unsolved


def own_volts(
    script: Script,
    schedule: Schedule | None,
    controls: Controls,
    instants_s: Floats,
    step_s: float,
    states: dict[int, Floats],
    nodes: list[str],
) -> Floats:
    """Rows × nodes: the voltages of the model as it is written; NaN without a solution.

    ``states`` has the rows of the instants that are wanted, and where the controls start in each. No power of ours goes
    into it. Without a schedule it is the base solution.
    """
    volts, rows = np.full((len(states), len(nodes)), np.nan), list(states)
    with engine(script.files) as dss:
        _build_whole(dss, script, schedule, controls, step_s)
        acting = EngineControls(dss, controls, controls.inverter_controls) if any(controls) else None
        for row in _steps(dss, instants_s, step_s) if schedule else rows:
            if row not in states:
                continue
            if acting:
                acting.put(states[row])
            if acting.rest() if acting else dss.Solution.Converged() if schedule else solve_finely(dss):
                found = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusVMag(), strict=True))
                volts[rows.index(row)] = [found[node] for node in nodes]
    return volts


def _build_whole(dss: Any, script: Script, schedule: Schedule | None, controls: Controls, step_s: float) -> None:
    """Beside the ``controls``, only those act that dispatch storage and generators over time."""
    acting = elements_of(controls)
    for command in script.commands:
        if schedule and command == "solve":
            disable(dss, INVERTER_CONTROLS, but=acting)  # or the PV would keep the base solution's curtailment
        attempt(dss, command)  # the engine's complaints were heard when the model was read
    disable(dss, (*SWITCHING_CONTROLS, *INVERTER_CONTROLS, "monitor", "energymeter"), but=acting)
    if schedule:
        for command in schedule.locking_commands:
            dss.Text.Command(command)
        _start(dss, schedule, step_s, "time" if schedule.mode == "duty" else "static")
    else:
        disable(dss, DISPATCHERS)
        dss.Text.Command("set controlmode=static")


def _onto_ideal_sources(dss: Any, devices: Sequence[Device]) -> None:
    buses: dict[float, str] = {}
    for device in devices:
        dss.Circuit.SetActiveElement(device.name)
        phases = len(device.ports)
        is_delta = phases > 1 and dss.Properties.Value("conn").lower() in ("delta", "ll")
        kv = device.rated_kv * (1 if is_delta else 3**0.5)
        nodes = [1, 2, 3] if is_delta else [*(1 + k % 3 for k in range(phases)), 0]
        # Models 6 and 7 keep their reactive power whatever the shape. All others draw their rating at rated voltage.
        is_plain_load = device.kind == "load" and dss.Properties.Value("model") not in ("6", "7")
        if kv not in buses:
            buses[kv], ohm = f"netdnem_{len(buses)}", 1e-9 * kv**2
            dss.Text.Command(
                f"new vsource.{buses[kv]} bus1={buses[kv]} basekv={kv} r1={ohm} x1={ohm} r0={ohm} x0={ohm}"
            )
        dss.Circuit.SetActiveElement(device.name)
        bus = ".".join([buses[kv], *map(str, nodes)])
        dss.Text.Command(f'edit "{device.name}" bus1={bus} vminpu=0.5 vmaxpu=2{" model=1" if is_plain_load else ""}')


def _start(dss: Any, schedule: Schedule, step_s: float, controls: str) -> None:
    dss.Text.Command(f"set mode={schedule.mode}")
    dss.Text.Command(f"set number=1 controlmode={controls} tolerance={_TOLERANCE}")
    dss.Solution.StepSize(step_s)


def _steps(dss: Any, instants_s: Floats, step_s: float) -> Iterator[int]:
    """Solve at each instant, and yield its row."""
    solution = dss.Solution
    for row, instant_s in enumerate(instants_s.tolist()):
        hour, seconds = divmod(round(instant_s - step_s, 6), 3600)
        record_step(f"the solution at hour {instant_s / 3600:g}")
        solution.Hour(int(hour))
        solution.Seconds(seconds)
        try:
            solution.Solve()
        except dss.DSSException as error:
            if error.args[0] != _STILL_MOVING:
                raise InputError(f"At hour {instant_s / 3600:g}, OpenDSS says: {error.args[-1]:.300}") from None
            attempt(dss, "get mode")  # any command lifts the engine's refusal to solve again
        yield row


class _Meters:
    """The power into some elements. The engine's list of losses holds it for all at once, which pays for many."""

    def __init__(self, dss: Any, names: Sequence[str]) -> None:
        self.circuit = dss.to_dss_python().ActiveCircuit
        place = {name.lower(): k for k, name in enumerate(self.circuit.AllElementNames)}
        self.places, self.are_many = [place[name] for name in names], 200 * len(names) > len(place)

    def kva(self) -> Complexes:
        if self.are_many:
            return as_complex(self.circuit.AllElementLosses)[self.places]
        return as_complex([self.circuit.CktElements(place).Losses for place in self.places]).ravel() / 1e3
