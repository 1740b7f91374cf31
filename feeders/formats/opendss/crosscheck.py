"""The independent AC check of an unbalanced feeder: OpenDSS, on the model's own script and with its controls on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Floats
from feeders.controls.inverters import InverterUnit
from feeders.formats.opendss.control_state import (
    DISPATCHERS,
    INVERTER_CONTROLS,
    SWITCHING_CONTROLS,
    EngineControls,
    disable,
    elements_of,
)
from feeders.formats.opendss.engine import as_complex, attempt, engine, isolated, solve_finely
from feeders.formats.opendss.over_time import Probe, opendss_own_vm_pu
from feeders.formats.opendss.replica_inverters import Port, ReplicaInverters
from feeders.unbalanced.model import UnbalancedModel
from feeders.unbalanced.points import Point, Points, nominal_pu
from feeders.unbalanced.powerflow import magnitudes

_AT_ANY_VOLTAGE = "model=1 vminpu=0 vlowpu=0 vmaxpu=100"
_MOST_POWER_FACTORS = 30  # that are tried in turn for inverters with both volt-watt and cos φ(P)


class Acting(NamedTuple):
    """Where the controls start, and the inverters. Tables have a row for each interval, or one for all."""

    state: Floats  # without columns, the base state
    hour: Floats
    offered_kw: Floats  # by unit. It is counted in the loads too, at unity power factor
    units: Sequence[InverterUnit] = ()
    placement: sparse.sparray | None = None  # `Points.columns` × units


def import_differences_pu(feeder: UnbalancedModel, probe: Probe, vm_pu: Floats, state: Floats) -> Floats:
    """By row of the probe: how far ``vm_pu``, which the imported members and background give at the nodes, is from
    OpenDSS running the model's own elements and shapes. NaN where either has no solution.

    The engine's controls start from each row of ``state``.
    """
    return np.asarray(np.abs(opendss_own_vm_pu(feeder, probe, state) - vm_pu).max(axis=1))


def opendss_vm_pu(
    feeder: UnbalancedModel,
    points: Points,
    p_kw: Floats,
    q_kvar: Floats,
    v_slack_pu: Floats,
    acting: Acting | None = None,
) -> Floats:
    """Intervals × points; NaN where OpenDSS does not converge. The first arguments are those of `phase_flow`.

    With ``acting`` the engine's own controls act, so a state that is not at rest gives other voltages than ours.
    """
    return isolated(_replica_vm_pu, feeder, points, p_kw, q_kvar, v_slack_pu, acting)


def _replica_vm_pu(
    feeder: UnbalancedModel,
    points: Points,
    p_kw: Floats,
    q_kvar: Floats,
    v_slack_pu: Floats,
    acting: Acting | None,
) -> Floats:
    vm_pu = np.full((len(p_kw), len(points.names)), np.nan)
    with replica(feeder, points, p_kw, q_kvar, acting) as copy:
        for t in np.flatnonzero(np.isfinite(p_kw + q_kvar).all(axis=1)).tolist():
            copy.load(t, v_slack_pu[t])
            if copy.solve(t):
                vm_pu[t] = copy.vm_pu()
    return vm_pu


@contextmanager
def replica(
    feeder: UnbalancedModel, points: Points, p_kw: Floats, q_kvar: Floats, acting: Acting | None = None
) -> Iterator["Replica"]:
    script = feeder.circuit.script
    with engine(script.files) as dss:
        for command in [*script.commands, "set mode=snapshot", "set controlmode=off loadmult=1 year=0"]:
            attempt(dss, command)  # the engine's complaints were heard when the model was read
        yield Replica(dss, feeder, points, p_kw, q_kvar, acting)


class Replica:
    """The model's own loads keep their connection and voltage dependence.

    Inverters are added as new PV systems, and all other power as new loads.
    """

    def __init__(
        self,
        dss: Any,
        feeder: UnbalancedModel,
        points: Points,
        p_kw: Floats,
        q_kvar: Floats,
        acting: Acting | None = None,
    ) -> None:
        self.dss, self.across, wires = dss, points.across, feeder.wires
        own = {device.name: column for column, device in enumerate(feeder.devices, -len(feeder.devices))}
        own = {name: column for name, column in own.items() if name.startswith("load.")}
        for device in feeder.circuit.devices:
            if device.name not in own:
                dss.Text.Command(f"disable {device.name}")
        self.acting, self.engine_controls = acting, None
        if acting and (acting.units or len(feeder.controls.base_state())):
            self.engine_controls = self._add_controls(feeder, points, acting)
        kva = p_kw + 1j * q_kvar
        if acting and acting.units:
            kva += acting.offered_kw @ sparse.csr_array(acting.placement).T
        own_kva = kva[:, list(own.values())]
        kva[:, list(own.values())] = 0
        port_kva = (points.draws @ kva.T).T
        added = np.flatnonzero(port_kva.any(axis=0))
        for number, port in zip(added, _ports(feeder, points, added, np.ones(len(added))), strict=True):
            where = f"bus1={port.terminal} kv={port.nominal_kv}"
            dss.Text.Command(f"new load.netdnem_{number} phases=1 {where} kw=0 {_AT_ANY_VOLTAGE}")
        self.names = [*(name.partition(".")[2] for name in own), *(f"netdnem_{port}" for port in added)]
        self.kva, self.loaded = np.hstack([own_kva, port_kva[:, added]]), np.full(len(self.names), np.nan, complex)
        self.sources_pu = [source.PU() / feeder.circuit.v_source_pu for source in dss.Vsources]
        self.v_slack_pu = feeder.circuit.v_source_pu

        dss.Text.Command("makebuslist")
        place = {name: k for k, name in enumerate(dss.Circuit.AllNodeNames())}
        if self.engine_controls:
            self.inverters.watch(list(place))
        self.place = np.array([place[f"{bus}.{number}"] for bus, number in wires.node])
        base_kv = dict(zip(wires.buses, wires.base_kv, strict=True))
        self.base_volts = np.array([1e3 * base_kv[bus] for bus, _ in wires.node])

    def _add_controls(self, feeder: UnbalancedModel, points: Points, acting: Acting) -> EngineControls:
        dss, ports = self.dss, []
        disable(dss, SWITCHING_CONTROLS, but=elements_of(feeder.controls))
        disable(dss, (*INVERTER_CONTROLS, *DISPATCHERS))
        dss.Text.Command("set controlmode=static")
        if acting.units:
            shares = sparse.csc_array(points.draws @ acting.placement)
            listed = _ports(feeder, points, shares.indices, shares.data)
            ports = [listed[first:last] for first, last in zip(shares.indptr, shares.indptr[1:], strict=False)]
        self.inverters = ReplicaInverters(dss, acting.units, ports)
        return EngineControls(dss, feeder.controls, list(self.inverters.controls))

    def load(self, interval: int, v_slack_pu: float) -> None:
        loads, kva = self.dss.Loads, self.kva[interval]
        for k in np.flatnonzero(kva != self.loaded):
            loads.Name(self.names[k])
            loads.kW(kva[k].real)
            loads.kvar(kva[k].imag)
        if v_slack_pu != self.v_slack_pu:
            for source, pu in zip(self.dss.Vsources, self.sources_pu, strict=True):
                source.PU(pu * v_slack_pu)
        self.loaded, self.v_slack_pu = kva, v_slack_pu

    def solve(self, interval: int) -> bool:
        """Whether the engine converged, with the controls at rest from the interval's state."""
        if not (self.acting and (controls := self.engine_controls)):
            return solve_finely(self.dss)
        state, hour, offered_kw = (table[min(interval, len(table) - 1)] for table in self.acting[:3])
        self.dss.Solution.DblHour(float(hour))
        if self.acting.units:
            self.inverters.offer(offered_kw)
        for _ in range(_MOST_POWER_FACTORS):
            controls.put(state if len(state) else controls.controls.base_state())
            if not controls.rest():
                return False
            if not self.inverters.follow_power():
                return True
        return False

    def vm_pu(self) -> Floats:
        return magnitudes(self.across @ (as_complex(self.dss.Circuit.AllBusVolts())[self.place] / self.base_volts))


def _ports(feeder: UnbalancedModel, points: Points, rows: np.ndarray, shares: Floats) -> list[Port]:
    """Those rows of `Points.ports`, as OpenDSS names them."""
    wires = feeder.wires
    nodes, base_kv = [*wires.node, ("", 0)], dict(zip(wires.buses, wires.base_kv, strict=True))
    ends = [(nodes[points.ports.high[row]], nodes[points.ports.low[row]]) for row in rows]
    between = [Point(high[0], high[1], low[1]) if high[0] else Point(low[0], low[1]) for high, low in ends]
    return [
        Port(".".join(map(str, point)), float(base_kv[point.bus] * own_pu), float(share))
        for point, own_pu, share in zip(between, nominal_pu(wires, between), shares, strict=True)
    ]
