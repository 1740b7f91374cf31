"""Imports a pandapower net. Buses are named by their index, and branches by table and index, as in "line 7"."""

import cmath
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from feeders.balanced.model import Origin
from feeders.errors import InputError, listing, raise_if_any
from feeders.formats.network import Network, Remark
from feeders.formats.pandapower import branches as models
from feeders.formats.pandapower.branches import Row, number, text
from feeders.formats.pandapower.controllers import with_controllers
from feeders.formats.twoports import Branch

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_BUS_COLUMNS = ["bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"]
_HOLDS_VOLTAGE = "Elements that control a voltage are not modelled. Replace each by an sgen or a shunt at its set point"
_UNMODELLED = dict.fromkeys(["xward", "svc", "ssc"], _HOLDS_VOLTAGE) | {
    "trafo3w": "Three-winding transformers are not modelled. Replace each by two-winding ones around a star bus",
    "tcsc": "Controlled series capacitors are not modelled. Replace each by an impedance",
    **dict.fromkeys(
        ["dcline", "vsc", "vsc_stacked", "vsc_bipolar"],
        "DC links are not modelled. Replace each by a load or an sgen at its ends",
    ),
}
_MODEL_OPTIONS = {  # runpp's defaults
    "trafo_model": "t",
    "trafo_loading": "current",
    "switch_rx_ratio": 2,
    "neglect_open_switch_branches": False,
    "consider_line_temperature": False,
    "tdpf": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
}


def from_net(net: "pandapowerNet", name: str) -> Network:
    """Read a net that is ours to keep: it becomes the feeders' origin."""
    try:
        return _Reader(net, name).read()
    except KeyError as error:
        raise InputError(f"{name} lacks {error}. If it is an old net, call pandapower.convert_format.") from None


class _Reader:
    """Fills a network, one kind of element after another."""

    def __init__(self, net: "pandapowerNet", name: str) -> None:
        self.net = net
        self.known = set(net["bus"].index)
        self.faults: list[str] = []
        self.network = Network(name, {}, Origin(net), with_controls=with_controllers)

    def read(self) -> Network:
        for step in (self._buses, self._slacks, self._branches, self._powers, self._shunts, self._unmodelled):
            step()
        raise_if_any(self.faults)
        return self.network

    def _rows(self, table: str) -> Iterator[tuple[str, int, Row]]:
        """The label, index and cells of each element in service."""
        if table not in self.net:
            return
        frame, idle = self.net[table], []
        for index, row in zip(frame.index, frame.to_dict("records"), strict=True):
            if unknown := [row[end] for end in _BUS_COLUMNS if end in row and row[end] not in self.known]:
                self.faults.append(f"{self.network.name}: {table} {index} is at bus {unknown[0]}, which is missing.")
            elif row.get("in_service", True):
                yield f"{table} {index}", index, row
            else:
                idle.append(index)
        if idle:
            self.network.notes.append(f"Out of service, and so left out: {table} {listing(idle)}.")

    def _at_buses(self, table: str) -> Iterator[tuple[str, str, Row]]:
        """The label, bus and cells of each element in service at a bus in service."""
        for label, _, row in self._rows(table):
            if (bus := _name(row["bus"])) in self.network.vn_kv:
                yield label, bus, row

    @contextmanager
    def _computing(self, label: str, bus: str) -> Iterator[None]:
        try:
            yield
        except (ArithmeticError, TypeError, ValueError):
            sentence = "Elements have a blank or impossible value, such as a zero rating or vkr_percent over vk_percent"
            self.network.refusals.append(Remark(bus, label, sentence))

    def _buses(self) -> None:
        for _, index, row in self._rows("bus"):
            self.network.vn_kv[_name(index)] = row["vn_kv"]
            with suppress(TypeError, ValueError):  # text states no limit
                self.network.v_min_pu[_name(index)] = number(row, "min_vm_pu")
                self.network.v_max_pu[_name(index)] = number(row, "max_vm_pu")
            with suppress(KeyError, TypeError, ValueError):  # a bus without a point is drawn without one
                geo = row["geo"]
                x, y, *_ = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"]
                self.network.places[_name(index)] = float(x), float(y)

    def _slacks(self) -> None:
        self.network.slacks += [(bus, row["vm_pu"]) for _, bus, row in self._at_buses("ext_grid")]
        for label, bus, row in self._at_buses("gen"):
            if row["slack"]:
                self.network.slacks.append((bus, row["vm_pu"]))
            else:
                self.network.refusals.append(Remark(bus, label, _HOLDS_VOLTAGE))

    def _branches(self) -> None:
        vn_kv = {_name(bus): kv for bus, kv in self.net["bus"]["vn_kv"].items()}
        opened = set()
        for label, _, row in self._rows("switch"):
            ends = Branch(label, _name(row["bus"]), _name(row["element"]))
            if not row["closed"]:
                opened.add((row["et"], row["element"], ends.from_bus))
            elif row["et"] == "b" and not self._dead_ends(ends):
                with self._computing(label, ends.from_bus):
                    self._connect(models.switch(ends, row, vn_kv[ends.from_bus]), set())
        for label, index, row in self._rows("line"):
            ends = Branch(label, _name(row["from_bus"]), _name(row["to_bus"]))
            cut = {bus for bus in (ends.from_bus, ends.to_bus) if ("l", index, bus) in opened}
            with self._computing(label, ends.from_bus):
                line = models.line(ends, row, vn_kv[ends.from_bus], vn_kv[ends.to_bus], self.net["f_hz"])
                self._connect(line, cut | self._dead_ends(ends))
        for label, index, row in self._rows("trafo"):
            ends = Branch(label, _name(row["hv_bus"]), _name(row["lv_bus"]))
            cut = {bus for bus in (ends.from_bus, ends.to_bus) if ("t", index, bus) in opened}
            if self._dead_ends(ends) <= cut:  # unlike a line, pandapower drops it with its bus
                with self._computing(label, ends.from_bus):
                    self._check_taps(ends, row)
                    self._connect(models.transformer(ends, row, vn_kv[ends.from_bus], vn_kv[ends.to_bus]), cut)
        for label, _, row in self._rows("impedance"):
            ends = Branch(label, _name(row["from_bus"]), _name(row["to_bus"]))
            if not self._dead_ends(ends):
                if (row["rft_pu"], row["xft_pu"]) != (row["rtf_pu"], row["xtf_pu"]):
                    sentence = "Impedances that differ by direction are not modelled"
                    self.network.refusals.append(Remark(ends.from_bus, label, sentence))
                with self._computing(label, ends.from_bus):
                    self._connect(models.impedance(ends, row), set())

    def _dead_ends(self, branch: Branch) -> set[str]:
        return {bus for bus in (branch.from_bus, branch.to_bus) if bus not in self.network.vn_kv}

    def _connect(self, branch: Branch, open_ends: set[str]) -> None:
        _finite(branch.z + branch.y_from + branch.y_to + branch.ratio)
        if not open_ends:
            self.network.branches.append(branch)
        elif len(open_ends) == 1:
            live = branch if branch.to_bus in open_ends else branch.turned()
            self.network.shunt_kva[live.from_bus] += 1e3 * live.open_admittance().conjugate()
            sentence = "Branches that are open at one end count as shunts at the other, for what they still draw"
            self.network.remarks.append(Remark(live.from_bus, branch.name, sentence))

    def _check_taps(self, ends: Branch, row: Row) -> None:
        if number(row, "tap_dependency_table"):
            sentence = "Tap tables are not modelled. Enter the present step's values and clear tap_dependency_table"
            self.network.refusals.append(Remark(ends.from_bus, ends.name, sentence))
        for changer in ("tap", "tap2"):
            if (steps := models.tap_steps(row, changer)) and not text(row, f"{changer}_changer_type"):
                percent = steps * number(row, f"{changer}_step_percent")
                sentence = f"As in pandapower, {changer}_pos is ignored while {changer}_changer_type is empty"
                element = f"{ends.name} (as 'Ratio' it would change its winding's voltage by {percent:+g} %)"
                self.network.remarks.append(Remark(ends.from_bus, element, sentence))

    def _powers(self) -> None:
        network = self.network
        for table, power_mva in POWERS_MVA.items():
            for label, bus, row in self._at_buses(table):
                with self._computing(label, bus):
                    kva = _finite(1e3 * power_mva(row) * row.get("scaling", 1.0))
                    if table == "storage" and kva.real < 0:
                        network.generation_kva[bus] -= kva
                    else:
                        (network.generation_kva if table.endswith("sgen") else network.load_kva)[bus] += kva
                    if table == "ward":
                        network.shunt_kva[bus] += _finite(1e3 * complex(row["pz_mw"], row["qz_mvar"]))
                    network.remarks += [Remark(bus, label, sentence) for sentence in _simplifications(table, row)]

    def _shunts(self) -> None:
        for label, bus, row in self._at_buses("shunt"):
            if number(row, "step_dependency_table"):
                sentence = "Step tables are not modelled. Enter a step's values and clear step_dependency_table"
                self.network.refusals.append(Remark(bus, label, sentence))
            with self._computing(label, bus):
                vn_kv = self.network.vn_kv[bus]
                kva = 1e3 * _set_point(row) * row["step"] * (vn_kv / number(row, "vn_kv", vn_kv)) ** 2
                self.network.shunt_kva[bus] += _finite(kva)

    def _unmodelled(self) -> None:
        for table, sentence in _UNMODELLED.items():
            for label, _, row in self._rows(table):
                self.network.refusals += [Remark(_name(row[e]), label, sentence) for e in _BUS_COLUMNS if e in row]
        options = self.net.get("user_pf_options") or {}
        if changed := [key for key, default in _MODEL_OPTIONS.items() if options.get(key, default) != default]:
            self.network.notes.append(f"The defaults of runpp hold, not the user_pf_options {listing(changed)}.")


def _simplifications(table: str, row: Row) -> Iterator[str]:
    if row.get("scaling") == 0:
        yield "Elements with a scaling of 0 count as nothing"
    elif table == "storage":
        yield "Storage is held at its set point, as load when charging and as generation when not"
    elif table.startswith("asymmetric"):
        yield "Unbalanced elements are summed over their phases, as in runpp, so one phase's voltage may be worse"
    elif table == "load" and any(number(row, column) for column in row if column.startswith("const_")):
        yield (
            "Voltage-dependent loads are taken at constant power. For each 1 % that the voltage is off nominal, "
            "their power is off by up to 2 %"
        )


def _name(index: float) -> str:
    return str(int(index))


def _finite(value: complex) -> complex:
    if not cmath.isfinite(value):
        raise ValueError(value)
    return value


def _set_point(row: Row) -> complex:
    return complex(row["p_mw"], row["q_mvar"])


def _three_phases(row: Row) -> complex:
    return sum(complex(row[f"p_{phase}_mw"], row[f"q_{phase}_mvar"]) for phase in "abc")


def _motor(row: Row) -> complex:
    p_mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
    return complex(p_mw, p_mw * math.tan(math.acos(row["cos_phi"])))


POWERS_MVA: dict[str, Callable[[Row], complex]] = {
    **dict.fromkeys(["load", "sgen", "storage"], _set_point),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], _three_phases),
    "motor": _motor,
    "ward": lambda row: complex(row["ps_mw"], row["qs_mvar"]),
}
