"""The points of a sweep over a `Scenario` in memory."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from numbers import Real
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from feeders.balanced.feeder import Feeder
from feeders.errors import InputError, raise_if_any, suggestion
from feeders.interface import model_of
from netdnem.loading.feeder_section import BAND_KEYS
from netdnem.loading.scaling import SCALE_KEYS, scaled
from netdnem.scenario.assets import Battery
from netdnem.scenario.market import Market
from netdnem.scenario.scenario import Scenario
from netdnem.scenario.subset import varied
from netdnem.scenario.tariff import Tariff
from netdnem.version import __version__


class ScenarioPoints:
    """As `FilePoints`. A point's values are checked when it is built."""

    def __init__(self, scenario: Scenario, changes: list[dict[str, Any]]) -> None:
        known = _keys_of(scenario)
        raise_if_any(
            [
                f"`{key}` is no key that can vary in this Scenario.{suggestion(key, known)} "
                "To vary what is read from files, give the scenario file's path."
                for key in changes[0]
                if key not in known
            ]
        )
        self.scenario, self.tasks, base = scenario, dict(enumerate(changes)), _digest([__version__, scenario])
        self.digests = {number: _digest([base, sorted(change.items())]) for number, change in self.tasks.items()}
        self.invalid: dict[int, InputError] = {}

    def builder(self, *, remote: bool) -> Callable[[dict[str, Any]], Scenario]:
        return partial(_changed, self.scenario)


def _keys_of(scenario: Scenario) -> list[str]:
    sections = {
        "market": list(Market.model_fields),
        "tariff": [field.name for field in fields(Tariff)],
        "members": [*SCALE_KEYS, "elasticity", "reference_price", "responsive", "inverter"],
        "feeder": [] if scenario.feeder is None else [*BAND_KEYS, "v_slack_pu", "background"],
    }
    sections |= {f"battery.{n}": [field.name for field in fields(Battery)] for n in range(len(scenario.batteries))}
    sections |= {
        f"shared_pv.{n}": ["bus", "shares", "curtailable", "inverter", "inverter_kva"]
        for n in range(len(scenario.shared_pv))
    }
    return [f"{section}.{key}" for section, keys in sections.items() for key in keys]


def _changed(scenario: Scenario, change: dict[str, Any]) -> Scenario:
    def within(section: str) -> dict[str, Any]:
        return {key.rpartition(".")[2]: value for key, value in change.items() if key.rpartition(".")[0] == section}

    def part(original: Any, keys: dict[str, Any]) -> Any:
        return replace(original, **_or_default(original, keys)) if keys else original

    own = within("members")
    scales = {key: scale for key in SCALE_KEYS if (scale := own.pop(key, None)) is not None}
    market = {key: Market.model_fields[key].default if one is None else one for key, one in within("market").items()}
    return replace(
        scenario,
        members=scaled(part(scenario.members, own), **scales),
        tariff=part(scenario.tariff, within("tariff")),
        market=varied(scenario.market, **market),
        batteries=[part(one, within(f"battery.{n}")) for n, one in enumerate(scenario.batteries)],
        shared_pv=[part(one, within(f"shared_pv.{n}")) for n, one in enumerate(scenario.shared_pv)],
        **_or_default(scenario, within("feeder")),
    )


def _or_default(original: Any, keys: dict[str, Any]) -> dict[str, Any]:
    """None removes a key, as it does from a file."""
    return {key: getattr(type(original), key, None) if value is None else value for key, value in keys.items()}


def _digest(part: Any) -> str:
    return hashlib.sha256(repr(_content(part)).encode()).hexdigest()


def _content(part: Any) -> Any:
    """What has no content to compare, such as a member's function, never equals anything, and so never resumes."""
    match part:
        case None | str() | Real() | complex() | np.generic():
            return part
        case pd.DataFrame():
            return [[name, _content(column)] for name, column in part.items()], _content(part.index)
        case pd.Series():
            return _content(part.to_numpy()), _content(part.index)
        case pd.DatetimeIndex():
            return str(part.dtype), _content(part.asi8)
        case pd.Index():
            return list(part.names), part.tolist()
        case np.ndarray() if part.dtype.kind in "fiubc":
            return part.dtype.str, part.shape, hashlib.sha256(part.tobytes()).hexdigest()
        case np.ndarray():
            return part.tolist()
        case Feeder():
            settings = part.exempt, model_of(part).file_limits, model_of(part).controls, model_of(part).is_locked
            return _content([part.branches, part.buses, part.slack_bus, part.v_slack_pu, part.notes, *settings])
        case Market() | Mapping():
            return [[key, _content(value)] for key, value in dict(part).items()]
        case list() | tuple():
            return [_content(child) for child in part]
        case _ if is_dataclass(part) and not callable(part):
            return [_content(getattr(part, field.name)) for field in fields(part)]
    return uuid4().hex
