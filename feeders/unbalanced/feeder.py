"""The unbalanced feeder."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.balanced.lindistflow import MAX_MATRIX_BUSES
from feeders.errors import InputError, listing, suggestion
from feeders.notebook import feeder_html
from feeders.unbalanced.circuit import GROUND, Circuit, Device, Element, phase_name
from feeders.unbalanced.linear import linear_model
from feeders.unbalanced.points import Point, Points, connected_at, nominal_pu, points_of
from feeders.unbalanced.powerflow import magnitudes, phase_flow, unbalance_percent
from feeders.unbalanced.triangular import forward
from feeders.unbalanced.wires import LIVE_PU, levels_of, wires_of

SAME_RATING = 0.025  # 400 V over √3 passes for 230 V, and 416 V over √3 does not


class ThreePhaseFeeder:
    """An unbalanced network with all its conductors. It never changes.

    Get one from `ieee13_three_phase`, or from ``netdnem.load_feeder`` with an OpenDSS master file.

    Attributes
    ----------
    name : str
        What reports call the feeder.
    notes : tuple of str
        Sentences on what was ignored or assumed.
    slack_bus : str
        The bus of the source.
    v_slack_pu : float
        The source's voltage, behind its impedance.
    exempt : tuple of str
        The buses and branches to which no limit applies.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, self._wires = circuit, wires_of(circuit)
        self._place = {bus: k for k, bus in enumerate(self._wires.buses)}
        self._devices = tuple(device for device in circuit.devices if self._is_fed(device))
        self.name, self.slack_bus, self.v_slack_pu = circuit.name, self._wires.buses[0], circuit.v_source_pu
        self.exempt, self.notes = circuit.exempt, (*circuit.notes, *self._findings())

    @property
    def buses(self) -> pd.DataFrame:
        """By bus, depth first from the source: nominal voltage, phases, own load and generation, and coordinates."""
        return self._buses.copy()

    @property
    def branches(self) -> pd.DataFrame:
        """By line or transformer, away from the source: phases, their mean own impedance, and the rating of each."""
        return self._branches.copy()

    def without_background(self) -> Self:
        """The same feeder without its own loads and generators. Capacitors stay."""
        return self._without(device.name for device in self._devices)

    def r_matrix(self) -> pd.DataFrame:
        """The fall in the squared per-unit voltage of the row's bus and phase for each kW at the column's.

        Entries between different phases are often negative. Past 10,000 rows it is refused with an `InputError`.
        """
        return self._matrix("by_kw")

    def x_matrix(self) -> pd.DataFrame:
        """As `r_matrix`, for each kvar."""
        return self._matrix("by_kvar")

    def power_flow(self) -> pd.DataFrame:
        """Solve the AC power flow at the feeder's own loads.

        Returns
        -------
        DataFrame
            By bus and phase: ``vm_pu`` and ``va_degree`` to ground; the linear model's ``vm_linear_pu``;
            ``vm_service_pu``, to which limits apply; and the bus's ``unbalance_percent``. ``attrs`` holds the totals
            ``loss_kw``, ``slack_kw`` and ``slack_kvar``.

        Raises
        ------
        InputError
            If the flow does not converge.
        """
        return self._solved()[0]

    def _repr_html_(self) -> str:
        return feeder_html(repr(self), self._buses, self._branches, self.notes)

    def __repr__(self) -> str:
        buses = self._buses
        levels = "/".join(f"{vn_kv:g}" for vn_kv in sorted(set(buses["vn_kv"]), reverse=True))
        return (
            f"<ThreePhaseFeeder {self.name!r}: {len(buses):,} buses at {levels} kV, "
            f"source {self.slack_bus!r} at {self.v_slack_pu:g} pu, {buses['load_kw'].sum():,.0f} kW of load, "
            f"{buses['generation_kw'].sum():,.0f} kW of generation>"
        )

    def _solved(self) -> tuple[pd.DataFrame, pd.Series]:
        """`power_flow`, and the loading of each rated branch's fullest conductor."""
        wires, points = self._wires, self._points
        inputs = *(own[np.newaxis] for own in self._own_loads(points)), np.array([self.v_slack_pu])
        flow, model = phase_flow(wires, points, *inputs), linear_model(wires, points)
        if not flow.converged[0]:
            raise InputError(f"The AC power flow of {self.name} does not converge at its own loads.")
        described = pd.DataFrame(points.described)
        vm_pu = pd.Series(magnitudes(points.across @ flow.voltage)[0], pd.MultiIndex.from_frame(described))
        with np.errstate(invalid="ignore"):
            vm_linear_pu = np.sqrt(model.v_squared(model.slots(*inputs[:2]), inputs[2])[0])
        nodes, voltage = list(wires.node), flow.voltage[:, 0]
        unbalance = pd.Series(unbalance_percent(points, flow.voltage)[0], points.three_phase_buses)
        columns = {
            "vm_pu": np.abs(voltage),
            "va_degree": np.angle(voltage, deg=True),
            "vm_linear_pu": pd.Series(vm_linear_pu, vm_pu.index).xs(GROUND, level="low").reindex(nodes).to_numpy(),
            "vm_service_pu": vm_pu[points.is_service].droplevel("low").reindex(nodes).to_numpy(),
            "unbalance_percent": unbalance.reindex([bus for bus, _ in nodes]).to_numpy(),
        }
        labels = [(bus, phase_name(number)) for bus, number in nodes]
        table = pd.DataFrame(columns, pd.MultiIndex.from_tuples(labels, names=["bus", "phase"]))
        totals = {"loss_kw": flow.loss_kw, "slack_kw": flow.slack_kva.real, "slack_kvar": flow.slack_kva.imag}
        table.attrs = {name: float(total[0]) for name, total in totals.items()}
        loading = pd.Series(100 * np.abs(flow.current[:, 0]) / wires.conductors.rating_kva)
        return table, loading.groupby(wires.conductors.element).max()

    def _connected_at(self, bus: str, phase: str = "") -> list[Point]:
        """``bus`` may carry the phase, as in ``671.a``. Letter case does not count, as in OpenDSS."""
        name, _, own_phase = bus.casefold().partition(".")
        if name not in self._place:
            raise InputError(f"the feeder has no bus '{bus}'.{suggestion(name, self._place)}".removesuffix("."))
        found = [
            connected_at(self._wires, name, self._wires.grounded[self._place[name]], text)
            for text in [text for text in (own_phase, phase) if text] or [""]
        ]
        if set(found[0]) != set(found[-1]):
            raise InputError(f"bus '{bus}' names another phase than '{phase}'")
        return found[0]

    def _own_loads(self, points: Points) -> tuple[Floats, Floats]:
        kva = np.concatenate(
            [np.zeros(len(points.columns) - len(self._devices), complex), [device.kva for device in self._devices]]
        )
        return kva.real.copy(), kva.imag.copy()

    def _without(self, names: Iterable[str]) -> Self:
        gone = set(names)
        return self._with(_devices=tuple(device for device in self._devices if device.name not in gone))

    def _with(self, **attributes: object) -> Self:
        changed = copy.copy(self)
        for derived in ("_buses", "_points") if "_devices" in attributes else ():
            vars(changed).pop(derived, None)
        vars(changed).update(attributes)
        return changed

    @cached_property
    def _points(self) -> Points:
        return points_of(self._wires, self._devices)

    @cached_property
    def _buses(self) -> pd.DataFrame:
        names, circuit = self._wires.buses, self._circuit
        kva = np.zeros((len(names), 2), complex)
        for device in self._devices:
            kva[self._place[device.bus], int(device.kind != "load")] += device.kva
        powers = ["load_kw", "load_kvar", "generation_kw", "generation_kvar"]
        table = pd.DataFrame((kva * [1, -1]).view(float) + 0.0, pd.Index(names, name="bus"), powers)
        table.insert(0, "vn_kv", [circuit.vn_kv[bus] for bus in names])
        table.insert(1, "phases", ["".join(map(phase_name, self._wires.live_phases(bus))) for bus in names])
        table[["x", "y"]] = [circuit.places.get(bus, (np.nan, np.nan)) for bus in names]
        return table

    @cached_property
    def _load_ratings(self) -> pd.DataFrame:
        """By each port of the model's loads: its ``bus``, and its rating as ``volts`` from phase to neutral."""
        loads = [device for device in self._circuit.devices if device.kind == "load" and self._is_fed(device)]
        ports = [Point(load.bus, *port) for load in loads for port in load.ports]
        volts = np.array([1e3 * load.rated_kv for load in loads for _ in load.ports]) / nominal_pu(self._wires, ports)
        return pd.DataFrame({"bus": [port.bus for port in ports], "volts": volts})

    @cached_property
    def _rated_volts(self) -> pd.Series:
        """By bus, the voltage from phase to neutral at which the model's loads are rated.

        It is the median over all loads on the bus's side of the transformers, and NaN where there are none.
        """
        buses, ratings = self._wires.buses, self._load_ratings
        level = pd.Series(levels_of(buses, self._circuit.elements), pd.Index(buses, name="bus"))
        return level.map(ratings["volts"].groupby(ratings["bus"].map(level)).quantile(0.5, interpolation="lower"))

    @cached_property
    def _branches(self) -> pd.DataFrame:
        rows = {}
        for element in self._circuit.elements:
            ends = sorted({bus for bus in element.buses if bus in self._place}, key=self._place.__getitem__)
            if len(ends) > 1 and (ohm := _own_ohm(element, ends[-1])):
                phases = "".join(phase_name(number) for number in element.nodes[0] if 0 < number <= 3)
                max_amps = element.max_amps if 0 < element.max_amps < np.inf else np.nan
                rows[element.name] = ends[0], ends[-1], phases, ohm.real, ohm.imag, max_amps
        columns = ["from_bus", "to_bus", "phases", "r_ohm", "x_ohm", "max_amps"]
        table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="name", dtype=object), columns)
        return table.sort_values("to_bus", key=lambda buses: buses.map(self._place), kind="stable")

    def _matrix(self, power: str) -> pd.DataFrame:
        points = self._points
        if len(points.names) > MAX_MATRIX_BUSES:
            raise InputError(f"A dense matrix of {len(points.names):,} rows is past the limit of {MAX_MATRIX_BUSES:,}.")
        model, count = linear_model(self._wires, points), len(points.names)
        injects = getattr(model, power)[:, :count].tocsc()
        parts = [
            model.drop @ forward(model.triangular, injects[:, first : first + 256].toarray(order="C"))
            for first in range(0, count, 256)
        ]
        return pd.DataFrame(np.hstack(parts), points.names, points.names, copy=False)

    def _is_fed(self, device: Device) -> bool:
        numbers = {number for port in device.ports for number in port} - {GROUND}
        return all((device.bus, number) in self._wires.node for number in numbers)

    def _findings(self) -> list[str]:
        wires, notes = self._wires, []
        if dead := [bus for bus in self._circuit.vn_kv if bus not in self._place]:
            notes.append(f"Buses that no source feeds are left out: {listing(dead)}.")
        if lost := [device.name for device in self._circuit.devices if not self._is_fed(device)]:
            notes.append(f"Loads and generators on conductors that no source feeds are left out: {listing(lost)}.")
        ungrounded = (bus for bus, grounded in zip(wires.buses[1:], wires.grounded[1:], strict=True) if not grounded)
        if floating := [bus for bus in ungrounded if bus not in wires.neutral]:
            notes.append(f"Limits apply between phases at the buses that have no ground: {listing(floating)}.")
        live = ((bus, number) for (bus, number), node in wires.node.items() if abs(wires.no_load[node]) > LIVE_PU)
        if beyond := [f"{bus}.{number}" for bus, number in live if number > 3 and wires.grounded[self._place[bus]]]:
            notes.append(f"Only nodes 1 to 3 count as phases, so no voltage limit applies at {listing(beyond, 4)}.")
        return [*self._base_warnings(), *notes]

    def _base_warnings(self) -> list[str]:
        volts = pd.DataFrame({"rated": self._rated_volts, "base": 1e3 * self._wires.base_kv})
        volts = volts[volts.index.isin(self._load_ratings["bus"])]
        apart = volts[(volts["base"] / volts["rated"] - 1).abs() > SAME_RATING].round(1)
        cases = [
            f"{base:,.0f} V for loads rated {rated:,.0f} V, at {listing(buses.index, 2)}"
            for (rated, base), buses in apart.groupby(["rated", "base"])
        ]
        if not cases:
            return []
        return [
            "The model's voltage base is not its loads' rating, so check any limit in per unit. "
            f"From phase to neutral, 1 pu is {'; '.join(cases[:3])}{'; and more' if len(cases) > 3 else ''}."
        ]


def _own_ohm(element: Element, bus: str) -> complex:
    """The mean impedance of the phases, seen from a bus with the other ends shorted. 0 for an open switch."""
    terminal = element.buses.index(bus)
    first = sum(map(len, element.nodes[:terminal]))
    own = [first + k for k, number in enumerate(element.nodes[terminal]) if number != GROUND]
    siemens = element.admittance[np.ix_(own, own)]
    if np.abs(siemens).max(initial=0) < 1e-11:
        return 0j
    return complex(np.linalg.pinv(siemens, rcond=1e-6).diagonal().mean())
