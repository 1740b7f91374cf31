"""The AC power flow of a balanced feeder with regulators, switched capacitors and inverters.

A flow takes the control state as given, and solves the inverters with the voltages. Only `settle` moves the state.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from feeders.arrays import Bools, Complexes, Floats, Ints
from feeders.balanced.newton import Demand, Work, draw, solve, solve_linear, squared, work_for
from feeders.balanced.powerflow import AcFlow, Phasors
from feeders.balanced.tree import Tree, flow_inputs
from feeders.compiled import called, inner, kernel
from feeders.controls.discrete import Controls
from feeders.controls.inverter_response import Inverters, inverters_of, respond
from feeders.controls.inverters import InverterUnit
from feeders.controls.rules import MOST_ROUNDS, Rules, act, rules_of

_CHANGING = slice(1, -2)  # the fields of a `Tree` that controls change: all but the parents and the ratings
_FIELDS = len(Tree._fields[_CHANGING])


class TreeModel(Protocol):
    """What is needed of a balanced feeder's model."""

    @property
    def buses(self) -> pd.DataFrame: ...
    @property
    def branches(self) -> pd.DataFrame: ...
    @property
    def tree(self) -> Tree: ...
    @property
    def controls(self) -> Controls: ...
    @property
    def v_slack_pu(self) -> float: ...
    def net_load(self, unit: str) -> Floats: ...


class Cases(NamedTuple):
    """A row for each interval."""

    p_kw: Floats  # consumption by bus, less all that is on offer
    q_kvar: Floats
    v_slack_pu: Floats
    state: Floats
    offered_kw: Floats  # by inverter; without columns, none acts
    hour: Floats


class Response(NamedTuple):
    """What is injected: intervals × inverters."""

    kw: Floats
    kvar: Floats
    kw_per_pu: Floats  # of the voltage


class _Ends(NamedTuple):
    """Ends of branches."""

    branch: Ints  # by the bus that it feeds
    bus: Ints


class _Equipment(NamedTuple):
    tree: Tree
    base_fields: Floats  # its changing fields, stacked
    base_state: Floats
    taps: _Ends
    capacitor_bus: Ints
    step_admittance_pu: Complexes
    inverters: Inverters
    inverter_bus: Ints


class _Sensors(NamedTuple):
    vn_kv: Floats  # by bus
    volts: Ints
    amps: _Ends
    kva: _Ends


class ControlledFeeder:
    """A feeder's controls and some inverters, each at one of ``inverter_bus``, ready for the kernels."""

    def __init__(self, model: TreeModel, units: Sequence[InverterUnit], inverter_bus: Ints) -> None:
        def buses(names: Sequence[str]) -> Ints:
            return np.array([model.buses.index.get_loc(name) for name in names], np.int64)

        def ends(named: Sequence[tuple]) -> _Ends:
            branch = np.array([model.branches.index.get_loc(one[0]) + 1 for one in named], np.int64)
            return _Ends(branch, buses([one[1] for one in named]))

        controls, vn_kv = model.controls, model.buses["vn_kv"].to_numpy(float, copy=True)
        capacitor_bus = buses([one.capacitor for one in controls.capacitors])
        step_siemens = np.array([np.asarray(one.step_admittance).item() for one in controls.capacitors], complex)
        self.tree, self.units, self.inverter_bus = model.tree, units, np.array(inverter_bus, np.int64)
        self._equipment = _Equipment(
            tree=model.tree,
            base_fields=np.array(model.tree[_CHANGING]),
            base_state=controls.base_state(),
            taps=ends([(one.branch, one.bus) for one in controls.regulators]),
            capacitor_bus=capacitor_bus,
            step_admittance_pu=step_siemens * 1e3 * vn_kv[capacitor_bus] ** 2,
            inverters=inverters_of(units),
            inverter_bus=self.inverter_bus,
        )
        self._rules, sensors = rules_of(controls)
        volts = buses([one[0] for one in sensors.volts])
        self._sensors = _Sensors(vn_kv, volts, ends(sensors.amps), ends(sensors.kva))

    def cases(
        self, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats, state: Floats, offered_kw: Floats, hour: Floats
    ) -> Cases:
        """The inputs in the kernels' layout. The last three may have one row for all, and no state is the base one."""
        loads, base_state = flow_inputs(self.tree, p_kw, q_kvar, v_slack_pu), self._equipment.base_state
        intervals, units = len(loads[0]), len(self.inverter_bus) if offered_kw.shape[1] else 0
        return Cases(
            *loads,
            np.array(
                np.broadcast_to(state if state.shape[1] else base_state, (intervals, len(base_state))), float, order="C"
            ),
            np.array(np.broadcast_to(offered_kw, (intervals, units)), float, order="C"),
            np.array(np.broadcast_to(hour, intervals), float),
        )

    def flow(self, cases: Cases, with_phasors: bool = False) -> tuple[AcFlow, Phasors, Response]:
        """As `ac_phasors`, with what the inverters inject."""
        intervals, buses = cases.p_kw.shape
        by_bus, totals = np.full((2, intervals, buses), np.nan), np.full((3, intervals), np.nan)
        flow = AcFlow(by_bus[0], by_bus[1], totals[0], totals[1], totals[2], np.zeros(intervals, bool))
        phasors = Phasors(*np.ones((2, intervals * with_phasors, buses), complex))
        response = Response(*np.full((3, *cases.offered_kw.shape), np.nan))
        _flows(self._equipment, cases, *self._scratch(), flow, phasors, response)
        return flow, phasors, response

    def settle(self, cases: Cases, in_sequence: bool) -> tuple[Floats, Bools]:
        """The states at rest, and where none was found. In sequence, only the first state of ``cases`` is read.

        Where the flow diverges, the controls stay as they last were.
        """
        cases, is_hunting = cases._replace(state=cases.state.copy()), np.zeros(len(cases.state), bool)
        if cases.state.size:
            sensors = self._sensors
            volts, amps, kva = (np.zeros(len(at), complex) for at in (sensors.volts, sensors.amps.bus, sensors.kva.bus))
            scratch, readings = self._scratch(), (volts, amps, kva)
            _settle(self._equipment, self._rules, sensors, cases, in_sequence, *scratch, readings, is_hunting)
        return cases.state, is_hunting

    def trees(self, state: Floats) -> Tree:
        """The tree in each state: the fields that controls change are intervals × buses."""
        if not state.shape[1]:
            return self.tree
        fields = np.empty((len(state), *self._equipment.base_fields.shape))
        _trees(self._equipment, np.require(state, float, ["C", "W"]), fields)
        return self.tree._replace(**dict(zip(Tree._fields[_CHANGING], fields.swapaxes(0, 1), strict=True)))

    def per_kw(self, cases: Cases, phasors: Phasors, gradient: Phasors, interval: Ints) -> Floats:
        """As `sensitivity.per_kw`, with the inverters' response. Row k of ``gradient`` belongs to ``interval[k]``."""
        gradient = Phasors(*(np.ascontiguousarray(part) for part in gradient))
        derivative, interval = np.empty(gradient.voltage.shape), np.array(interval, np.int64)
        _adjoints(self._equipment, cases, phasors.voltage, gradient, interval, *self._scratch(), derivative)
        return derivative

    def _scratch(self) -> tuple[Floats, Work]:
        return np.empty_like(self._equipment.base_fields), work_for(self.tree)


def flow_at_rest(model: TreeModel) -> tuple[AcFlow, Floats, Floats]:
    """The flow at the feeder's own loads once its controls have acted, and the kW and kvar then drawn at each bus."""
    units, p_kw, q_kvar = model.controls.inverters, model.net_load("kw"), model.net_load("kvar")
    bus = np.array([model.buses.index.get_loc(unit.bus) for unit in units], np.int64)
    feeder, offered_kw = ControlledFeeder(model, units, bus), np.array([[unit.offered_kw for unit in units]])
    cases = feeder.cases(
        p_kw[None], q_kvar[None], np.array([model.v_slack_pu]), np.empty((1, 0)), offered_kw, np.zeros(1)
    )
    flow, _, response = feeder.flow(cases._replace(state=feeder.settle(cases, True)[0]))
    shed_kw, kvar = (np.bincount(bus, values[0], len(p_kw)) for values in (offered_kw - response.kw, response.kvar))
    return flow, p_kw + shed_kw, q_kvar - kvar


@kernel("the AC power flow under controls")
def _flows(
    equipment: _Equipment, cases: Cases, fields: Floats, work: Work, flow: AcFlow, phasors: Phasors, response: Response
) -> None:
    for t in range(len(cases.v_slack_pu)):
        tree = _tree_in(equipment, cases.state[t], fields)
        if not solve(tree, _demand(equipment, cases, t), cases.v_slack_pu[t], work):
            continue
        _measure(tree, work, flow, t)
        for bus in range(len(tree.parent) if len(phasors.voltage) else 0):
            phasors.voltage[t, bus], phasors.current[t, bus] = work.voltage[bus], work.current[bus]
        for unit in range(cases.offered_kw.shape[1]):
            vm_pu = flow.vm_pu[t, equipment.inverter_bus[unit]]
            kw, kvar, kw_per_pu, _ = respond(equipment.inverters, unit, cases.offered_kw[t, unit], vm_pu)
            response.kw[t, unit], response.kvar[t, unit], response.kw_per_pu[t, unit] = kw, kvar, kw_per_pu


@kernel("the regulators and capacitors")
def _settle(
    equipment: _Equipment,
    rules: Rules,
    sensors: _Sensors,
    cases: Cases,
    in_sequence: bool,
    fields: Floats,
    work: Work,
    readings: tuple[Complexes, Complexes, Complexes],
    is_hunting: Bools,
) -> None:
    volts, amps, kva = readings
    for t in range(len(cases.v_slack_pu)):
        state = cases.state[t]
        for k in range(len(state) if in_sequence and t > 0 else 0):
            state[k] = cases.state[t - 1, k]
        is_hunting[t] = True
        for _ in range(MOST_ROUNDS):
            tree = _tree_in(equipment, state, fields)
            is_solved = solve(tree, _demand(equipment, cases, t), cases.v_slack_pu[t], work)
            for k, bus in enumerate(sensors.volts):
                volts[k] = work.voltage[bus] * (1e3 * sensors.vn_kv[bus] / math.sqrt(3))
            for k, bus in enumerate(sensors.amps.bus):
                amps[k] = _entering(tree, work, sensors.amps.branch[k], bus) * (1 / math.sqrt(3) / sensors.vn_kv[bus])
            for k, bus in enumerate(sensors.kva.bus):
                kva[k] = work.voltage[bus] * _entering(tree, work, sensors.kva.branch[k], bus).conjugate()
            if not (is_solved and act(rules, volts, amps, kva, cases.hour[t], state)):
                is_hunting[t] = False
                break


@kernel("the AC sensitivities under controls")
def _adjoints(
    equipment: _Equipment,
    cases: Cases,
    voltage: Complexes,
    gradient: Phasors,
    interval: Ints,
    fields: Floats,
    work: Work,
    derivative: Floats,
) -> None:
    """The conjugate of the transposed equations is the linearised tree again, with ``b`` conjugated."""
    for k, t in enumerate(interval):
        tree = _tree_in(equipment, cases.state[t], fields)
        for bus in range(len(tree.parent)):
            work.voltage[bus] = voltage[t, bus]
        draw(tree, _demand(equipment, cases, t), work)
        for bus in range(len(tree.parent)):
            work.b[bus] = work.b[bus].conjugate()
            work.added_current[bus] = gradient.voltage[k, bus].conjugate()
            work.added_voltage[bus] = gradient.current[k, bus].conjugate()
        solve_linear(tree, work)
        for bus in range(len(tree.parent)):
            derivative[k, bus] = (work.change[bus] * voltage[t, bus]).real / squared(voltage[t, bus])


@kernel("the branches under controls")
def _trees(equipment: _Equipment, state: Floats, fields: Floats) -> None:
    for t in range(len(state)):
        _tree_in(equipment, state[t], fields[t])


@called
def _tree_in(equipment: _Equipment, state: Floats, fields: Floats) -> Tree:
    """The tree in a control state, held in ``fields``. A ratio at the far end refers the whole pi section across it."""
    for field in range(_FIELDS):
        for bus in range(fields.shape[1]):
            fields[field, bus] = equipment.base_fields[field, bus]
    base, taps = equipment.tree, equipment.taps
    r, x, ratio, g_from, b_from = fields[0], fields[1], fields[2], fields[3], fields[4]
    g_to, b_to, g_bus, b_bus = fields[5], fields[6], fields[7], fields[8]
    for k, branch in enumerate(taps.branch):
        bus, turns = taps.bus[k], state[k] / equipment.base_state[k]
        per_squared = 1 / (turns * turns)
        if bus == branch:
            g_bus[bus] += g_to[branch] * (per_squared - 1)
            b_bus[bus] += b_to[branch] * (per_squared - 1)
            ratio[branch] /= turns
            for impedance in (r, x):
                impedance[branch] /= per_squared
            for admittance in (g_from, b_from, g_to, b_to):
                admittance[branch] *= per_squared
        else:
            g_bus[bus] += g_from[branch] / ratio[branch] ** 2 * (per_squared - 1)
            b_bus[bus] += b_from[branch] / ratio[branch] ** 2 * (per_squared - 1)
            ratio[branch] *= turns
    for k, bus in enumerate(equipment.capacitor_bus):
        place = len(taps.branch) + k
        added = (state[place] - equipment.base_state[place]) * equipment.step_admittance_pu[k]
        g_bus[bus] += added.real
        b_bus[bus] += added.imag
    return Tree(base.parent, r, x, ratio, g_from, b_from, g_to, b_to, g_bus, b_bus, base.max_from_kva, base.max_to_kva)


@inner
def _demand(equipment: _Equipment, cases: Cases, t: int) -> Demand:
    return Demand(cases.p_kw[t], cases.q_kvar[t], equipment.inverters, equipment.inverter_bus, cases.offered_kw[t])


@inner
def _entering(tree: Tree, work: Work, branch: int, bus: int) -> complex:
    """The current into a branch from the bus at one of its ends."""
    if bus == branch:
        return complex(tree.g_to_pu[branch], tree.b_to_pu[branch]) * work.voltage[bus] - work.current[branch]
    step, shunt = 1 / tree.ratio[branch], complex(tree.g_from_pu[branch], tree.b_from_pu[branch])
    return (work.current[branch] + shunt * work.voltage[bus] * step) * step


@inner
def _measure(tree: Tree, work: Work, flow: AcFlow, t: int) -> None:
    slack_kva = work.voltage[0] * work.current[0].conjugate()
    flow.slack_kw[t], flow.slack_kvar[t], flow.converged[t] = slack_kva.real, slack_kva.imag, True
    flow.vm_pu[t, 0], flow.loss_kw[t] = work.voltage[0].real, 0.0
    for bus in range(1, len(tree.parent)):
        parent, v_squared = tree.parent[bus], squared(work.voltage[bus])
        flow.vm_pu[t, bus] = math.sqrt(v_squared)
        flow.loss_kw[t] += tree.r_pu[bus] * squared(work.current[bus]) + tree.g_to_pu[bus] * v_squared
        flow.loss_kw[t] += tree.g_from_pu[bus] * squared(work.voltage[parent]) / tree.ratio[bus] ** 2
        if min(tree.max_from_kva[bus], tree.max_to_kva[bus]) < math.inf:
            at_from = squared(_entering(tree, work, bus, parent)) / tree.max_from_kva[bus] ** 2
            at_to = squared(_entering(tree, work, bus, bus)) / tree.max_to_kva[bus] ** 2
            flow.loading_percent[t, bus] = 100 * math.sqrt(max(at_from, at_to))
