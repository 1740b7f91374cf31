"""A stepper as a mosaik simulator."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import pandas as pd

from feeders.errors import InputError, listing
from netdnem.cosim.given import Given
from netdnem.cosim.interval import Interval
from netdnem.cosim.stepper import Stepper, checked_stepper

try:
    import mosaik_api_v3
except ImportError as error:
    raise ImportError('MosaikSimulator needs the mosaik extra. In the clone: pip install ".[mosaik]"') from error


class _Model(NamedTuple):
    inputs: dict[str, str]  # each attribute's keyword for the stepper
    outputs: dict[str, str]  # and its name on an `Interval`


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_MODELS = {
    "Community": _Model(
        _same("buy", "sell", "meter_import_limit_kw", "meter_export_limit_kw", "v_slack_pu"),
        _same("community_price", "buy", "sell", "zone", "meter_kw", "meter_bill", "welfare", "status"),
    ),
    "Member": _Model(
        _same("pv_kw", "load_kw", "q_kvar", "import_limit_kw", "export_limit_kw") | {"reading_kw": "readings_kw"},
        {"price": "member_prices", "expected_kw": "readings_kw", "payment": "payments", "allocation": "allocations"}
        | _same("net_kw", "consumption_kw", "curtailed_kw"),
    ),
    "Bus": _Model(_same("background_kw", "background_kvar"), {"price": "prices", "vm_pu": "vm_pu"}),
    "Battery": _Model({}, _same("battery_kw", "stored_kwh")),
    "SharedPV": _Model({"pv_kw": "shared_pv_kw"}, {}),
}


class _Entity(NamedTuple):
    model: str
    name: str


class MosaikSimulator(mosaik_api_v3.Simulator):
    """A time-based simulator for mosaik's ``python`` starter: ``world.start(name, stepper=Stepper(scenario))``.

    Its one ``Community`` has a child for each member, bus, battery and shared PV plant. It prices each interval at its
    first tick. Where any ``reading_kw`` is connected it settles at the last tick, and otherwise at once.
    """

    def __init__(self) -> None:
        models = {
            name: {
                "public": name == "Community",
                "params": [],
                "non-trigger": list(model.inputs),
                "persistent": list(model.outputs),
            }
            for name, model in _MODELS.items()
        }
        super().__init__({"type": "time-based", "models": models})
        self._entities: dict[str, _Entity] = {}
        self._metered: set[str] = set()

    def init(self, sid: str, time_resolution: float = 1.0, stepper: Stepper | None = None) -> dict[str, Any]:
        self._stepper = checked_stepper(stepper, "MosaikSimulator")
        seconds = self._stepper._setup.timeline.hours * 3600
        self._ticks = round(seconds / time_resolution)
        if not math.isclose(self._ticks * time_resolution, seconds):
            raise InputError(
                f"An interval of {seconds:g} s is no whole number of mosaik's `time_resolution`, {time_resolution:g} s."
            )
        return self.meta

    def create(self, num: int, model: str) -> list[dict[str, Any]]:
        if num != 1 or self._entities:
            raise InputError("A MosaikSimulator holds one Community. Start another simulator for another.")
        setup, grid = self._stepper._setup, self._stepper._grid
        children = {f"member {name}": _Entity("Member", name) for name in setup.member_data.names}
        children |= {f"bus {name}": _Entity("Bus", name) for name in (grid.buses if grid else ())}
        children |= {f"battery {k + 1}": _Entity("Battery", f"battery {k + 1}") for k in range(len(setup.batteries))}
        children |= {name: _Entity("SharedPV", name) for name in self._stepper._inputs.named["shared_pv_kw"].names}
        self._entities = {"community": _Entity(model, ""), **children}
        described = [{"eid": eid, "type": child.model, "extra_info": child.name} for eid, child in children.items()]
        return [{"eid": "community", "type": model, "children": described}]

    def step(self, time: int, inputs: dict[str, dict[str, dict[str, Any]]], max_advance: int) -> int:
        stepper = self._stepper
        self._metered |= {eid for eid, attributes in inputs.items() if "reading_kw" in attributes}
        if time % self._ticks:
            self._show(stepper._book(stepper._outcome(self._readings_kw(inputs), partial=True)))
            return time + 1
        if self._metered and self._ticks == 1:
            raise InputError("Readings come after the prices, so an interval needs 2 ticks. Lower `time_resolution`.")
        stepper.withdraw()  # of a world that ended within this interval
        self._expected = stepper._price(self._given(inputs), partial=True).expected.interval
        self._show(self._expected if self._metered else stepper.settle())
        return time + self._ticks - bool(self._metered)

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, dict[str, Any]]:
        return {eid: {name: self._output(eid, name) for name in names} for eid, names in outputs.items()}

    def _given(self, inputs: dict[str, dict[str, dict[str, Any]]]) -> Given:
        given: Given = defaultdict(dict)
        for eid, attributes in inputs.items():
            model, name = self._entities[eid]
            for attribute in attributes.keys() - {"reading_kw"}:
                key, value = _MODELS[model].inputs[attribute], self._merged(eid, attribute, attributes[attribute])
                if model == "Community":
                    given[key] = value
                else:
                    given[key][name] = value
        return dict(given)

    def _readings_kw(self, inputs: dict[str, dict[str, dict[str, Any]]]) -> dict[str, float]:
        return {
            self._entities[eid].name: self._merged(eid, "reading_kw", inputs.get(eid, {}).get("reading_kw", {}))
            for eid in sorted(self._metered)
        }

    def _merged(self, eid: str, attribute: str, by_source: dict[str, Any]) -> Any:
        """Powers from several sources add up, as those of a home's devices do."""
        values, where = list(by_source.values()), f"`{attribute}` of {eid} at {self._stepper.time}"
        if not values or any(value is None for value in values):
            raise InputError(f"No value came for {where}.")
        if len(values) > 1 and (eid == "community" or "limit" in attribute):
            raise InputError(f"{where} takes one source, but has {listing(by_source)}.")
        try:
            return math.fsum(values)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{where} must be a number, not {listing(map(repr, values))}.") from None

    def _show(self, interval: Interval) -> None:
        self._shown = interval
        self._read: dict[str, Any] = {}

    def _output(self, eid: str, attribute: str) -> Any:
        model, name = self._entities[eid]
        if attribute not in self._read.setdefault(model, {}):
            interval = self._expected if attribute in ("price", "expected_kw") else self._shown
            value = getattr(interval, _MODELS[model].outputs[attribute])
            self._read[model][attribute] = value.to_dict() if isinstance(value, pd.Series) else value
        value = self._read[model][attribute]
        return value if model == "Community" else value[name]
