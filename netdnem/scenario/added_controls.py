"""Regulators and switched capacitors that a scenario puts on a feeder, from settings in per unit and ohms."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from feeders.controls.discrete import Regulator, SwitchedCapacitor, Target
from feeders.errors import InputError, listing, suggestion
from feeders.interface import FeederModel
from feeders.unbalanced.circuit import GROUND, Element
from feeders.unbalanced.model import UnbalancedModel
from feeders.unbalanced.points import Point, nominal_pu
from netdnem.scenario.held_controls import element_of, with_element
from netdnem.tabular.options import Section

_PerUnit = Annotated[float, Field(gt=0.5, lt=1.5)]
_Positive = Annotated[float, Field(gt=0)]
_NotNegative = Annotated[float, Field(ge=0)]


class RegulatorKeys(Section):
    """[[feeder.regulator]]: a tap changer at the far end of a branch."""

    branch: str
    name: str | None = None
    set_pu: _PerUnit = 1.0
    band_pu: Annotated[float, Field(gt=0, lt=0.5)] = 0.02
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    sensed_bus: str | None = None
    ganged: bool = True
    sensed_phase: str | None = None
    step_pu: Annotated[float, Field(ge=0, le=0.1)] = 0.00625
    min_tap_pu: Annotated[float, Field(ge=0.5, le=1)] = 0.9
    max_tap_pu: Annotated[float, Field(ge=1, le=1.5)] = 1.1
    delay_s: _NotNegative = 15.0
    reversible: bool = False
    reverse_mode: Literal["bidirectional", "cogeneration", "neutral"] | None = None
    reverse_kw: _NotNegative | None = None
    reverse_set_pu: _PerUnit | None = None
    reverse_r_ohm: float | None = None
    reverse_x_ohm: float | None = None

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        if self.band_pu < self.step_pu:
            raise ValueError(f"`band_pu` ({self.band_pu:g}) is below `step_pu` ({self.step_pu:g}), so it would hunt")
        if not self.reversible and (given := [key for key, value in self if "reverse_" in key and value is not None]):
            raise ValueError(f"{listing(f'`{key}`' for key in given)} needs `reversible = true`")
        if self.sensed_bus is not None and (self.r_ohm or self.x_ohm or self.reverse_r_ohm or self.reverse_x_ohm):
            raise ValueError("give `sensed_bus`, or line-drop compensation in `r_ohm` and `x_ohm`, but not both")
        if self.sensed_phase is not None and not self.ganged:
            raise ValueError("`sensed_phase` is for a ganged regulator; otherwise each phase senses itself")
        return self

    def targets(self, volts: float) -> dict[str, Any]:
        """The fields of `Regulator` that say what it aims for, where 1 pu is so many volts."""
        forward = Target(self.set_pu * volts, self.band_pu * volts, complex(self.r_ohm, self.x_ohm))
        if not self.reversible:
            return {"target": forward}
        reverse_ohm = complex(self.reverse_r_ohm or 0, self.reverse_x_ohm or 0)
        return {
            "target": forward,
            "reverse_target": Target((self.reverse_set_pu or self.set_pu) * volts, forward.band_volts, reverse_ohm),
            "reverse_kw": 100.0 if self.reverse_kw is None else self.reverse_kw,
            "reverse_goes_neutral": self.reverse_mode == "neutral",
            "reverse_regulates_forward": self.reverse_mode == "cogeneration",
        }


class CapacitorKeys(Section):
    """[[feeder.capacitor]]: a bank at a bus, or at the far end of a branch. It starts open."""

    kvar: _Positive
    on: float
    off: float
    bus: str | None = None
    branch: str | None = None
    name: str | None = None
    phase: str | None = None
    steps: Annotated[int, Field(ge=1, le=50)] = 1
    mode: Literal["voltage", "current", "kvar", "time"] = "voltage"
    delay_s: _NotNegative = 15.0

    @model_validator(mode="after")
    def _can_work(self) -> Self:
        if self.bus is None and self.branch is None:
            raise ValueError("give its `bus`, or the `branch` at whose far end it stands")
        if self.mode == "voltage" and not 0.5 < self.on < self.off < 1.5:
            raise ValueError("on voltage, `on` and `off` are in per unit, and `on` is the lower")
        if self.mode in ("current", "kvar") and self.on <= self.off:
            raise ValueError(f"on {self.mode}, `on` must be above `off`")
        if self.mode == "time" and (self.on == self.off or not (0 <= self.on <= 24 and 0 <= self.off <= 24)):
            raise ValueError("on time, `on` and `off` are two different hours from 0 to 24")
        return self


def with_regulator(model: FeederModel, keys: RegulatorKeys) -> FeederModel:
    """The model with a regulator more, or with one more for each phase. They start at neutral."""
    branch = _branch(model, keys.branch)
    if taken := [one.name for one in model.controls.regulators if one.branch == branch]:
        raise InputError(f"Branch '{branch}' has a regulator already: {listing(taken)}.")
    bus, name = model.branches["to_bus"][branch], keys.name or branch
    sensed_bus = bus if keys.sensed_bus is None else _bus(model, keys.sensed_bus)
    if branch not in _branches_above(model, sensed_bus) and sensed_bus != bus:
        raise InputError(f"`sensed_bus` '{sensed_bus}' does not lie beyond branch '{branch}'.")

    def regulator(name: str, phases: tuple[int, ...], point: Point | None) -> Regulator:
        volts = _nominal_volts(model, sensed_bus, point)
        return Regulator(
            name=name,
            branch=branch,
            bus=bus,
            phases=phases,
            ratio_pu=1.0,
            sensed_bus=sensed_bus,
            sensed=() if point is None else ((point.high, point.low),),
            volts_per_pu=volts,
            step_pu=keys.step_pu,
            lowest_pu=keys.min_tap_pu,
            highest_pu=keys.max_tap_pu,
            delay_s=keys.delay_s,
            **keys.targets(volts),
        )

    if not isinstance(model, UnbalancedModel):
        if not keys.ganged or keys.sensed_phase is not None:
            raise InputError("The feeder is balanced, so its regulators are ganged and sense no single phase.")
        added = [regulator(name, (), None)]
    else:
        points = _points_on(model, branch, sensed_bus, keys.sensed_phase)
        if keys.ganged:
            added = [regulator(name, (), points[0])]
        elif any(point.low in (1, 2, 3) for point in points):
            raise InputError(f"Bus {sensed_bus} has no neutral or ground, so a regulator there must be ganged.")
        else:
            added = [regulator(f"{name}.{point.phase[0]}", (point.high,), point) for point in points]
    _check_unused(model, [one.name for one in added])
    return model.replace(controls=model.controls._replace(regulators=(*model.controls.regulators, *added)))


def with_capacitor(model: FeederModel, keys: CapacitorKeys) -> FeederModel:
    """The model with a switched capacitor more. It senses its bus's voltage, or what flows into its branch."""
    branch = None if keys.branch is None else _branch(model, keys.branch)
    bus = model.branches["to_bus"][branch] if keys.bus is None else _bus(model, keys.bus)
    if not (above := _branches_above(model, bus)):
        raise InputError(f"Bus {bus} is the slack bus, whose voltage a capacitor does not move.")
    if (branch := branch or above[0]) not in above and model.branches["to_bus"][branch] != bus:
        raise InputError(f"Bus {bus} does not lie beyond branch '{branch}'.")
    name, step_kvar, points = keys.name or f"capacitor {bus}", keys.kvar / keys.steps, []
    _check_unused(model, [name])
    if isinstance(model, UnbalancedModel):
        points, element = _points_on(model, branch, bus, keys.phase), f"capacitor.added {name}"
        volts = np.array([_nominal_volts(model, bus, point) for point in points])
        nodes = sorted({node for point in points for node in point[1:]} - {GROUND})
        across = np.array([[(node == point.high) - (node == point.low) for node in nodes] for point in points])
        admittance = across.T @ np.diag(1e3j * step_kvar / len(points) / volts**2) @ across
        model = with_element(model, Element(element, (bus,), (tuple(nodes),), 0 * admittance))
    elif keys.phase is not None:
        raise InputError("The feeder is balanced, so a capacitor has no `phase`.")
    else:
        element, volts = bus, np.array([_nominal_volts(model, bus, None)])
        admittance = 1e3j * step_kvar / 3 / volts**2
    scale, from_bus = float(volts.mean()) if keys.mode == "voltage" else 1.0, model.branches["from_bus"][branch]
    added = SwitchedCapacitor(
        name=name,
        capacitor=element,
        steps=keys.steps,
        closed_steps=0,
        mode=keys.mode,
        on=keys.on * scale,
        off=keys.off * scale,
        branch=branch,
        bus=from_bus,
        phases=_phases_at(model, branch, from_bus, points),
        on_delay_s=keys.delay_s,
        off_delay_s=keys.delay_s,
        step_admittance=admittance,
        sensed=tuple((point.high, point.low) for point in points),
        sensed_bus=bus,
        step_kvar=step_kvar,
    )
    return model.replace(controls=model.controls._replace(capacitors=(*model.controls.capacitors, added)))


def _branch(model: FeederModel, given: str) -> str:
    """An OpenDSS element may go without its class."""
    names, name = model.branches.index, model.limit_name(given)
    found = [name] if name in names else [one for one in names if one.partition(".")[2] == name]
    if len(found) != 1:
        hint = suggestion(name, names) or f" Its branches are named as in {listing(names, 3)}."
        raise InputError(f"The feeder has no single branch '{given}'.{hint}")
    return found[0]


def _bus(model: FeederModel, given: str) -> str:
    if (name := model.limit_name(given)) not in model.buses.index:
        raise InputError(f"The feeder has no bus '{given}'.{model.hint_for(name, model.buses.index)}")
    return name


def _branches_above(model: FeederModel, bus: str) -> list[str]:
    """Those between a bus and the slack, nearest first."""
    feeding = model.branches.reset_index(names="branch").groupby("to_bus")[["branch", "from_bus"]].agg(list)
    above: list[str] = []
    while bus in feeding.index:
        above, bus = above + feeding["branch"][bus], feeding["from_bus"][bus][0]
    return above


def _check_unused(model: FeederModel, names: list[str]) -> None:
    used = {one.name for one in model.controls.regulators} | {one.name for one in model.controls.capacitors}
    if taken := [name for name in names if name in used | {"time"}]:
        raise InputError(f"The name '{taken[0]}' is taken. Give another `name`.")


def _nominal_volts(model: FeederModel, bus: str, point: Point | None) -> float:
    to_neutral = 1e3 * model.buses["vn_kv"][bus] / math.sqrt(3)
    if point is None or not isinstance(model, UnbalancedModel):
        return float(to_neutral)
    return float(to_neutral * nominal_pu(model.wires, [point])[0])


def _nodes_at(model: UnbalancedModel, branch: str, bus: str) -> set[int]:
    element = element_of(model, branch)
    return {node for end, nodes in zip(element.buses, element.nodes, strict=True) if end == bus for node in nodes}


def _points_on(model: UnbalancedModel, branch: str, bus: str, phase: str | None) -> list[Point]:
    """The points of a bus on these phases, or else on all that the branch feeds."""
    try:
        points = model.connected_at(bus, phase or "")
    except InputError as error:
        raise InputError(f"Where it connects, {error}.") from None
    fed = _nodes_at(model, branch, model.branches["to_bus"][branch])
    if not (points := [point for point in points if point.high in fed]):
        raise InputError(f"Branch '{branch}' does not feed {f'phase {phase} of ' if phase else ''}bus {bus}.")
    return points


def _phases_at(model: FeederModel, branch: str, bus: str, points: list[Point]) -> tuple[int, ...]:
    """The phases of a branch's end that serve these points, or all where a transformer numbers them otherwise."""
    if not isinstance(model, UnbalancedModel):
        return ()
    phases = _nodes_at(model, branch, bus) & {1, 2, 3}
    return tuple(sorted(phases & {point.high for point in points} or phases))
