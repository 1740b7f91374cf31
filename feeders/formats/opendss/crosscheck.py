"""The independent AC check of an unbalanced feeder: OpenDSS, on the model's own script."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from feeders.arrays import Floats
from feeders.formats.opendss.engine import as_complex, attempt, engine, isolated, solve_finely
from feeders.formats.opendss.over_time import Probe, opendss_own_vm_pu
from feeders.unbalanced.model import UnbalancedModel
from feeders.unbalanced.points import Points
from feeders.unbalanced.powerflow import magnitudes

_AT_ANY_VOLTAGE = "model=1 vminpu=0 vlowpu=0 vmaxpu=100"


def import_differences_pu(feeder: UnbalancedModel, probe: Probe, vm_pu: Floats) -> Floats:
    """By row of the probe: how far ``vm_pu``, which the imported members and background give at the nodes, is from
    OpenDSS running the model's own elements and shapes. NaN where either has no solution."""
    return np.asarray(np.abs(opendss_own_vm_pu(feeder, probe) - vm_pu).max(axis=1))


def opendss_vm_pu(feeder: UnbalancedModel, points: Points, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> Floats:
    """Intervals × points; NaN where OpenDSS does not converge. The arguments are those of `phase_flow`."""
    return isolated(_replica_vm_pu, feeder, points, p_kw, q_kvar, v_slack_pu)


def _replica_vm_pu(feeder: UnbalancedModel, points: Points, p_kw: Floats, q_kvar: Floats, v_slack_pu: Floats) -> Floats:
    vm_pu = np.full((len(p_kw), len(points.names)), np.nan)
    with replica(feeder, points, p_kw, q_kvar) as copy:
        for t in np.flatnonzero(np.isfinite(p_kw + q_kvar).all(axis=1)).tolist():
            copy.load(t, v_slack_pu[t])
            if solve_finely(copy.dss):
                vm_pu[t] = copy.vm_pu()
    return vm_pu


@contextmanager
def replica(feeder: UnbalancedModel, points: Points, p_kw: Floats, q_kvar: Floats) -> Iterator["Replica"]:
    script = feeder.circuit.script
    with engine(script.files) as dss:
        for command in [*script.commands, "set mode=snapshot", "set controlmode=off loadmult=1 year=0"]:
            attempt(dss, command)  # the engine's complaints were heard when the model was read
        yield Replica(dss, feeder, points, p_kw, q_kvar)


class Replica:
    """The model's own loads keep their connection and voltage dependence. All other power is added as new loads."""

    def __init__(self, dss: Any, feeder: UnbalancedModel, points: Points, p_kw: Floats, q_kvar: Floats) -> None:
        self.dss, self.across, wires = dss, points.across, feeder.wires
        own = {device.name: column for column, device in enumerate(feeder.devices, -len(feeder.devices))}
        own = {name: column for name, column in own.items() if name.startswith("load.")}
        for device in feeder.circuit.devices:
            if device.name not in own:
                dss.Text.Command(f"disable {device.name}")
        kva = p_kw + 1j * q_kvar
        own_kva = kva[:, list(own.values())]
        kva[:, list(own.values())] = 0
        port_kva = (points.draws @ kva.T).T
        added, nodes = np.flatnonzero(port_kva.any(axis=0)), [*wires.node, ("", 0)]
        base_kv = dict(zip(wires.buses, wires.base_kv, strict=True))
        for port in added:
            (high_bus, high), (low_bus, low) = nodes[points.ports.high[port]], nodes[points.ports.low[port]]
            bus = high_bus or low_bus
            kv = base_kv[bus] * (np.sqrt(3) if {high, low} <= {1, 2, 3} else 1)
            dss.Text.Command(f"new load.netdnem_{port} phases=1 bus1={bus}.{high}.{low} kv={kv} kw=0 {_AT_ANY_VOLTAGE}")
        self.names = [*(name.partition(".")[2] for name in own), *(f"netdnem_{port}" for port in added)]
        self.kva, self.loaded = np.hstack([own_kva, port_kva[:, added]]), np.full(len(self.names), np.nan, complex)
        self.sources_pu = [source.PU() / feeder.circuit.v_source_pu for source in dss.Vsources]
        self.v_slack_pu = feeder.circuit.v_source_pu

        dss.Text.Command("makebuslist")
        place = {name: k for k, name in enumerate(dss.Circuit.AllNodeNames())}
        self.place = np.array([place[f"{bus}.{number}"] for bus, number in wires.node])
        self.base_volts = np.array([1e3 * base_kv[bus] for bus, _ in wires.node])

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

    def vm_pu(self) -> Floats:
        return magnitudes(self.across @ (as_complex(self.dss.Circuit.AllBusVolts())[self.place] / self.base_volts))
