"""The powers of an OpenDSS model's own devices over a run, and the voltages by which their import is checked."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feeders.arrays import Complexes, Floats, Ints
from feeders.formats.opendss.engine import isolated
from feeders.formats.opendss.stepping import in_place_kva, own_volts, rated_kva
from feeders.unbalanced.circuit import Schedule
from feeders.unbalanced.controlled import controlled_of
from feeders.unbalanced.load_models import shares
from feeders.unbalanced.model import UnbalancedModel
from feeders.unbalanced.points import incidence
from feeders.unbalanced.powerflow import phase_flow
from feeders.unbalanced.settling import settle

MAX_STEPS = 600_000  # a year of minutes
CHECKED_STEPS = 1500  # how far into a run the check follows devices that depend on the past


class Course(NamedTuple):
    """Rated powers and the source's voltage, with a row for each interval or instant."""

    recorded_kva: Complexes  # by recorded device
    column: Ints  # for each of the feeder's devices, the recorded one that it follows
    weight: Complexes  # and the factors on that one's active and reactive power
    source_share: Floats  # of the base solution's voltage
    unsolved_steps: int = 0  # in which the engine did not converge

    def kva(self, rows: slice | Ints = slice(None), devices: slice | Ints = slice(None)) -> Complexes:
        followed, weight = self.recorded_kva[rows][:, self.column[devices]], self.weight[devices]
        return np.asarray(followed.real * weight.real + 1j * followed.imag * weight.imag, complex)


class Probe(NamedTuple):
    """What OpenDSS has to solve to check an import: it steps through all the instants, and `rows` are compared."""

    instants_s: Floats
    step_s: float
    rows: list[int]
    course: Course  # at those rows

    @property
    def hour(self) -> Floats:
        """Of the day, at those rows."""
        return self.instants_s[self.rows] / 3600 % 24


def base_course(feeder: UnbalancedModel) -> tuple[Course, Probe]:
    """The base solution as a single row."""
    kva = np.array([[device.kva for device in feeder.devices]], complex)
    course = Course(kva, np.arange(kva.size), np.full(kva.size, 1 + 1j), np.ones(1))
    return course, Probe(np.zeros(1), 0.0, [0], course)


def course_over(feeder: UnbalancedModel, starts_s: Floats, interval_s: float) -> tuple[Course, Probe]:
    """The mean over each interval of the engine's steps, which are as fine as its shapes."""
    schedule = feeder.circuit.schedule
    assert schedule is not None
    finest_s = min((span.step_s for span in schedule.spans), default=interval_s)
    count = max(min(math.ceil(interval_s / finest_s - 1e-6), MAX_STEPS // len(starts_s)), 1)
    step_s = interval_s / count
    wanted_s = np.round(starts_s[:, np.newaxis] + step_s * np.arange(1, count + 1), 6).astype(float).ravel()
    history_s = _history_s(schedule, wanted_s, step_s)
    steps = _recorded(feeder, schedule, wanted_s, step_s, history_s)
    means = (part.reshape(len(starts_s), count, *part.shape[1:]).mean(axis=1) for part in (steps[0], steps[3]))
    course = Course(next(means), steps.column, steps.weight, next(means), steps.unsolved_steps)

    rows = _telling_rows(steps, CHECKED_STEPS if schedule.in_place else len(wanted_s))
    at_rows = steps._replace(recorded_kva=steps.recorded_kva[rows], source_share=steps.source_share[rows])
    if not schedule.in_place:
        return course, Probe(wanted_s[rows], step_s, list(range(len(rows))), at_rows)
    places = _nearest(history_s, wanted_s[rows], step_s)
    return course, Probe(history_s[: places.max() + 1], step_s, places.tolist(), at_rows)


class OwnFlow:
    """The power flow of a model's own devices, with its controls acting. ``kva`` is rated, as rows × devices."""

    def __init__(self, feeder: UnbalancedModel) -> None:
        self.wires, self.points, devices = feeder.wires, feeder.points, feeder.devices
        place = {device.name: k for k, device in enumerate(devices)}
        self.units = [unit for unit in feeder.controls.inverters if unit.name in place]
        self.inverters = np.array([place[unit.name] for unit in self.units], np.int64)  # their devices
        columns = len(self.points.columns)
        placement = sparse.eye_array(columns, format="csc")[:, columns - len(devices) + self.inverters]
        self.controlled = controlled_of(feeder.circuit, self.wires, self.points, feeder.controls, self.units, placement)
        # No other column draws anything, and leaving them out saves most of the work outside the kernels.
        self.points = self.points._replace(draws=self.points.draws[:, columns - len(devices) :])
        self.own = slice(-sum(len(device.ports) for device in devices), None)
        self.onto_ports, ports = self.points.draws[self.own], self.points.ports
        self.across = incidence(ports.high[self.own], ports.low[self.own], len(self.wires.node))

    def settled(self, kva: Complexes, v_slack_pu: Floats, hour: Floats, start: Floats) -> Floats:
        """The control state at rest in each row, which starts from the last one's."""
        given = kva.real, kva.imag, v_slack_pu, self.offered_kw(kva), hour
        return settle(self.wires, self.points, self.controlled, *given, start)[0]

    def offered_kw(self, kva: Complexes) -> Floats:
        return -kva.real[:, self.inverters]

    def drawn_kva(self, kva: Complexes, v_slack_pu: Floats, state: Floats) -> tuple[Complexes, Floats]:
        """Rows × the devices' ports: what each draws, and its voltage over its rating.

        Without a solution they are the rated ones. An inverter's power is what is on offer to it.
        """
        given = kva.real, kva.imag, v_slack_pu, self.controlled, state, self.offered_kw(kva)
        flow, ports = phase_flow(self.wires, self.points, *given), self.points.ports
        v_pu = np.where(flow.converged, np.abs(self.across @ flow.voltage) / ports.rated_pu[self.own, np.newaxis], 1.0)
        (active, reactive), drawn = shares(ports.models[self.own], v_pu)[0], self.onto_ports @ kva.T
        drawn.real *= active
        drawn.imag *= reactive
        return drawn.T, v_pu.T


def opendss_own_vm_pu(feeder: UnbalancedModel, probe: Probe, state: Floats) -> Floats:
    """The probe's rows × nodes: OpenDSS's solution of the model's own elements and shapes.

    Its controls start from each row of ``state``.
    """
    circuit, wires = feeder.circuit, feeder.wires
    nodes, base_kv = (
        [f"{bus}.{number}" for bus, number in wires.node],
        dict(zip(wires.buses, wires.base_kv, strict=True)),
    )
    states = dict(zip(probe.rows, state, strict=True))
    model = circuit.script, circuit.schedule, feeder.controls
    volts = isolated(own_volts, *model, probe.instants_s, probe.step_s, states, nodes)
    return volts / [1e3 * base_kv[bus] for bus, _ in wires.node]


def _history_s(schedule: Schedule, wanted_s: Floats, step_s: float) -> Floats:
    """Every step from the last time that the longest shape began, which is when storage has its stated charge."""
    if not schedule.in_place:
        return np.empty(0)
    period_s = max((span.duration_s for span in schedule.spans), default=step_s)
    before = math.floor((wanted_s.min() - step_s) % period_s / step_s + 1e-6)
    return wanted_s.min() + step_s * np.arange(-before, round(np.ptp(wanted_s) / step_s) + 1)


def _nearest(history_s: Floats, wanted_s: Floats, step_s: float) -> Ints:
    return np.rint((wanted_s - history_s[0]) / step_s).astype(np.int64)


def _recorded(
    feeder: UnbalancedModel, schedule: Schedule, wanted_s: Floats, step_s: float, history_s: Floats
) -> Course:
    circuit, devices = feeder.circuit, feeder.devices
    followed = [schedule.leaders.get(device.name, (device.name, 1 + 1j)) for device in devices]
    needed = {name for name, _ in followed}.difference(schedule.in_place)
    asked = [device for device in circuit.devices if device.name in needed]
    instants_s, row = np.unique(wanted_s, return_inverse=True)
    kva, volts = isolated(rated_kva, circuit.script, schedule, feeder.controls, asked, instants_s, step_s)
    kva, unsolved = kva[row], 0
    if schedule.in_place:
        in_place, unsolved = isolated(in_place_kva, circuit.script, schedule, feeder.controls, history_s, step_s)
        kva = np.hstack([kva, in_place[_nearest(history_s, wanted_s, step_s)]])
    column = {name: k for k, name in enumerate([*(device.name for device in asked), *schedule.in_place])}
    source = circuit.sources[0]
    phases = len(source.impedance.nodes[0])
    base_volts = np.linalg.solve(source.impedance.admittance[:phases, :phases], source.amps[:phases])
    return Course(
        np.round(kva, 10),  # so that the night's PV is 0, not the engine's rounding
        np.array([column[name] for name, _ in followed]),
        np.array([weight for _, weight in followed]),
        np.round(volts[row] / abs(base_volts[0]), 9),
        unsolved,
    )


def _telling_rows(steps: Course, most: int) -> Ints:
    """Where net load and the source's voltage are extreme, and others spread evenly: a wrong import may be flat."""
    weights = np.bincount(steps.column, steps.weight.real, steps.recorded_kva.shape[1])
    net_kw, share = steps.recorded_kva[:most].real @ weights, steps.source_share[:most]
    spread = np.linspace(0, len(share) - 1, 24).round().astype(np.int64)
    return np.unique([net_kw.argmin(), net_kw.argmax(), share.argmin(), share.argmax(), *spread])
