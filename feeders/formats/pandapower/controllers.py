"""Reads a net's tap, shunt and DER controllers as the `Controls` of one of its trees."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from feeders.balanced.model import BalancedModel
from feeders.controls.discrete import Controls, Regulator, SwitchedCapacitor, Target
from feeders.controls.inverters import Curve, InverterFunction, InverterUnit
from feeders.errors import listing
from feeders.formats.pandapower.branches import Row, number, tap_steps, text

_UNSATURATED = 10.0  # the kVA of an inverter without `saturate_sn_mva`, in multiples of its `sn_mva`
_POINTS = 33  # for each stretch of a cos φ(P) curve, which is not straight in tan φ
_NOT_RUN = "Controllers are not followed, and their elements stay as saved, because "
_IN_PART = "Controllers are followed only in part, because "


class _NotFollowed(Exception):
    """Its text says why."""


def with_controllers(model: BalancedModel) -> BalancedModel:
    """The model with the controls that its origin states, and with notes that name all that is not followed."""
    assert model.origin is not None
    if not (controllers := dict(controllers_in(model.origin.net))):
        return model
    reader = _Reader(model)
    for label, controller in controllers.items():
        reader.read(label, controller)
    controls = Controls(tuple(reader.regulators()), tuple(reader.capacitors.values()), tuple(reader.inverters.values()))
    notes = [f"{sentence}: {listing(dict.fromkeys(labels))}." for sentence, labels in reader.remarks.items()]
    steered_mvar = model.origin.net["sgen"]["q_mvar"][[int(name.split()[1]) for name in reader.inverters]]
    saved_mvar = dict(steered_mvar[steered_mvar != 0])
    model = model.with_sgen_mvar(dict.fromkeys(saved_mvar, 0.0))
    return model.replace(controls=controls, saved_mvar=tuple(saved_mvar.items()), notes=(*model.notes, *notes))


def controllers_in(net: Any) -> Iterator[tuple[str, Any]]:
    """Those in service, each with a label such as "controller 3"."""
    if (table := net.get("controller")) is not None and len(table):
        for index, controller in table["object"][table["in_service"].astype(bool)].items():
            yield f"controller {index}", controller


def steered(controller: Any) -> list[tuple[str, int]]:
    """The table and index of each element that a controller acts on, if it is of a kind that is followed."""
    kind = type(controller).__name__
    if kind == "DiscreteShuntController":
        return [("shunt", int(controller.shunt_index))]
    if kind in ("DiscreteTapControl", "ContinuousTapControl", "DERController"):
        return [(controller.element, int(index)) for index in np.ravel(controller.element_index)]
    return []


def setting(values: Any, place: int) -> float:
    """A controller's setting for one of its elements: it holds one for all, or one for each."""
    flat = np.ravel(np.array(values, float))
    return float(flat[place if len(flat) > 1 else 0])


class _Reader:
    def __init__(self, model: BalancedModel) -> None:
        assert model.origin is not None
        self.net, self.vn_kv = model.origin.net, model.buses["vn_kv"]
        self.branch_of = {part: name for name in model.branches.index for part in name.split(" + ")}
        self.slack_bus = model.slack_bus
        self.taps: dict[str, Regulator] = {}
        self.capacitors: dict[str, SwitchedCapacitor] = {}
        self.inverters: dict[str, InverterUnit] = {}
        self.remarks: dict[str, list[str]] = defaultdict(list)

    def read(self, label: str, controller: Any) -> None:
        kind = type(controller).__name__
        if not (elements := steered(controller)):
            self.remarks[_NOT_RUN + "their kind is not read"].append(f"{label} ({kind})")
        for place, (table, index) in enumerate(elements):
            name = f"{table} {index}"
            try:
                row = self.net[table].loc[index].to_dict()
                if not row["in_service"] or self._bus(row, "bus" if "bus" in row else "hv_bus") not in self.vn_kv:
                    continue
                if name in self.taps or name in self.capacitors or name in self.inverters:
                    raise _NotFollowed("an earlier controller acts on the same element")
                if kind == "DERController":
                    self.inverters[name] = self._inverter(label, controller, place, name, row)
                elif table == "shunt":
                    self.capacitors[name] = self._capacitor(label, controller, name, row)
                else:
                    self.taps[name] = self._regulator(label, controller, place, name, row)
            except _NotFollowed as why:
                self.remarks[f"{_NOT_RUN}{why}"].append(f"{label} ({name})")
            except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
                self.remarks[_NOT_RUN + "their element or a setting is missing"].append(f"{label} ({name})")

    def regulators(self) -> Iterator[Regulator]:
        """Parallel transformers are one branch, and so they must move together."""
        for branch in dict.fromkeys(one.branch for one in self.taps.values()):
            group = [self.taps.get(part) for part in branch.split(" + ")]
            alike = {
                one and (one.ratio_pu, one.target, one.volts_per_pu, one.step_pu, one.lowest_pu, one.highest_pu)
                for one in group
            }
            if len(alike) == 1 and group[0]:
                yield group[0]
            else:
                self.remarks[_NOT_RUN + "parallel transformers differ in their taps or controllers"].append(branch)

    def _regulator(self, label: str, controller: Any, place: int, name: str, row: Row) -> Regulator:
        tap_side, step_degree = text(row, "tap_side"), number(row, "tap_step_degree")
        sensed_bus, step_pu = self._bus(row, f"{controller.side}_bus"), number(row, "tap_step_percent") / 100
        if name not in self.branch_of or sensed_bus == self.slack_bus:
            raise _NotFollowed("their transformer is open, or they watch the slack bus")
        if text(row, "tap_changer_type") not in ("Ratio", "Symmetrical") or step_degree % 180 or not step_pu:
            raise _NotFollowed("tap_changer_type is not 'Ratio', or the taps do not change the ratio alone")
        step_pu *= math.cos(math.radians(step_degree))
        low, high = sorted(
            1 + step_pu * (float(row[end]) - float(row["tap_neutral"])) for end in ("tap_min", "tap_max")
        )
        volts = self._volts(sensed_bus)
        if type(controller).__name__ == "DiscreteTapControl":
            lower_pu, upper_pu = setting(controller.vm_lower_pu, place), setting(controller.vm_upper_pu, place)
            set_pu, band_pu, size_pu = (lower_pu + upper_pu) / 2, upper_pu - lower_pu, abs(step_pu)
            gain = min(1.0, band_pu / size_pu)  # so that it takes a step whenever it is outside a narrow band
        else:
            set_pu, tolerance = setting(controller.vm_set_pu, place), setting(controller.tol, place)
            band_pu, size_pu = 2 * set_pu * tolerance / (1 + tolerance), 0.0
            gain = row["vn_lv_kv"] / row["vn_hv_kv"] * self._volts(self._bus(row, "hv_bus"))
            gain /= self._volts(self._bus(row, "lv_bus"))
            low, high = (low, high) if controller.check_tap_bounds else (0.5, 1.5)
        if not (math.isfinite(low + high + set_pu + float(row["tap_pos"])) and band_pu > 0):
            raise ValueError
        return Regulator(
            name=self.branch_of[name],
            branch=self.branch_of[name],
            bus=self._bus(row, f"{tap_side}_bus"),
            phases=(),
            ratio_pu=round(1 + step_pu * tap_steps(row, "tap"), 12),
            target=Target(set_pu * volts, band_pu * volts),
            sensed_bus=sensed_bus,
            sensed=(),
            volts_per_pu=gain * volts * (1 if tap_side == controller.side else -1),
            step_pu=size_pu,
            lowest_pu=round(low, 12),
            highest_pu=round(high, 12),
            most_steps=1,
            delay_s=self._delay_s(label),
            control=label,
        )

    def _capacitor(self, label: str, controller: Any, name: str, row: Row) -> SwitchedCapacitor:
        bus, sensed_bus = self._bus(row, "bus"), str(int(controller.controlled_bus))
        if row["q_mvar"] >= 0 or controller.increment != 1 or controller.reset_at_init:
            raise _NotFollowed("they switch a reactor, take several steps at once or set reset_at_init")
        if not controller.check_step_bounds or sensed_bus not in self.vn_kv:
            raise _NotFollowed("their steps have no bounds, or they watch a bus of another tree")
        step_siemens = complex(row["p_mw"], -row["q_mvar"]) / number(row, "vn_kv", self.vn_kv[bus]) ** 2
        return SwitchedCapacitor(
            name=name,
            capacitor=bus,
            steps=int(row["max_step"]),
            closed_steps=int(row["step"]),
            mode="voltage",
            on=(controller.vm_set_pu - controller.tol) * self._volts(sensed_bus),
            off=(controller.vm_set_pu + controller.tol) * self._volts(sensed_bus),
            branch="",
            bus=sensed_bus,
            on_delay_s=self._delay_s(label),
            off_delay_s=self._delay_s(label),
            step_admittance=np.array([step_siemens]),
            control=label,
        )

    def _inverter(self, label: str, controller: Any, place: int, name: str, row: Row) -> InverterUnit:
        if controller.element != "sgen":
            raise _NotFollowed("they steer a load or storage")
        rated_mva, most_mva = float(row["sn_mva"]), setting(controller.saturate_sn_mva, place)
        if not rated_mva > 0:
            raise _NotFollowed("their sgen has no sn_mva")
        saturates = math.isfinite(most_mva)
        most_mva = most_mva if saturates else _UNSATURATED * max(rated_mva, row["p_mw"])
        function = _function(controller.q_model, place, rated_mva / most_mva, row["q_mvar"] / rated_mva)
        left_out = {
            "pqv_area is not applied": controller.pqv_area is not None,
            "their own profile is not read": controller.data_source is not None,
            "at saturate_sn_mva reactive power has priority": saturates and not controller.q_prio,
            "at saturate_sn_mva the power factor is kept": saturates and bool(function.watt_tan_phi),
        }
        for why in (why for why, applies in left_out.items() if applies):
            self.remarks[_IN_PART + why].append(label)
        kw_per_mw = 1e3 * number(row, "scaling", 1.0)
        return InverterUnit(
            name, function, kw_per_mw * most_mva, bus=self._bus(row, "bus"), offered_kw=kw_per_mw * max(row["p_mw"], 0)
        )

    def _delay_s(self, label: str) -> float:
        """pandapower lets its lowest level come to rest first."""
        levels = self.net["controller"]["level"].map(np.min)
        return 15.0 * (1 + len(set(levels[levels < levels[int(label.split()[1])]])))

    def _volts(self, bus: str) -> float:
        return 1e3 * self.vn_kv[bus] / math.sqrt(3)

    @staticmethod
    def _bus(row: Row, column: str) -> str:
        return str(int(row[column]))


def _function(q_model: Any, place: int, rated_share: float, saved_q_pu: float) -> InverterFunction:
    """pandapower's curves are in per unit of ``sn_mva``, which is ``rated_share`` of the inverter's kVA."""
    match type(q_model).__name__:
        case "QModelQVCurve":
            points = zip(q_model.qv_curve.vm_points_pu, q_model.qv_curve.q_points_pu, strict=True)
            return InverterFunction(volt_var=tuple((float(vm), float(q) * rated_share) for vm, q in points))
        case "QModelConstQ":
            return InverterFunction(volt_var=((1.0, setting(q_model.q_pu, place) * rated_share),))
        case "QModelCosphiSn":
            return InverterFunction(volt_var=((1.0, q_model.cosphi * rated_share),))
        case "NoneType":
            return InverterFunction(volt_var=((1.0, saved_q_pu * rated_share),))
        case "QModelCosphiP":  # it takes Q = P·sin φ
            return InverterFunction(watt_tan_phi=((0.0, float(q_model.q_setpoint_pu)),))
        case "QModelCosphiPQ":
            return InverterFunction(watt_tan_phi=((0.0, float(q_model.q_setpoint_pu) / abs(q_model.cosphi)),))
        case "QModelCosphiPCurve":
            curve = q_model.cosphi_p_curve
            shares, factors = np.array(curve.p_points_pu, float) * rated_share, np.array(curve.cosphi_points, float)
            return InverterFunction(watt_tan_phi=_tan_phi_curve(shares, factors))
    raise _NotFollowed(f"{type(q_model).__name__} is not read")


def _tan_phi_curve(shares: np.ndarray, cos_phi: np.ndarray) -> Curve:
    """Points at even steps of φ, on a curve that is straight in cos φ. A negative cos φ absorbs."""
    phi = np.sign(cos_phi) * np.arccos(np.abs(cos_phi))
    points = [(shares[0], phi[0])]
    for k in range(1, len(shares)):
        angles = np.linspace(phi[k - 1], phi[k], _POINTS)
        off_unity = np.sign(angles) * (1 - np.cos(angles))
        if phi[k] != phi[k - 1]:
            along = (off_unity[1:-1] - off_unity[0]) / (off_unity[-1] - off_unity[0])
            points += zip(shares[k - 1] + along * (shares[k] - shares[k - 1]), angles[1:-1], strict=True)
        points.append((shares[k], phi[k]))
    return tuple((float(share), math.tan(angle)) for share, angle in points)
