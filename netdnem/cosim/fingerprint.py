"""Digests by which a saved state knows its scenario."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from netdnem.cosim.given import Inputs, Named
from netdnem.scenario.scenario import Scenario

ROWS_AT_ONCE = 1024
CONTROLS = "controls"  # a part only where some act

_BATTERY_KEYS = (
    *("capacity_kwh", "initial_kwh", "charge_kw", "discharge_kw"),
    *("charge_efficiency", "discharge_efficiency", "salvage_value"),
)


def fingerprint(scenario: Scenario, inputs: Inputs) -> dict[str, str]:
    """A digest for each part. Of a member that is a Python function, only the name counts."""
    setup, members, named = inputs.setup, scenario.members, inputs.named
    member_data, site, numbers = setup.member_data, setup.site, {key: one.values for key, one in inputs.numbers.items()}
    rules = setup.market.model_dump(exclude_defaults=True, exclude={"import_limit_kw", "export_limit_kw"})
    rules |= {"mechanism": setup.mechanism.name, "settlement": setup.settlement}
    if rules.get("grid_model") == "linear":
        del rules["grid_model"]  # as in states of format 1
    parts: dict[str, list[Any]] = {
        "times": [setup.timeline.times[0].isoformat(), str(len(setup.timeline.times)), setup.timeline.hours],
        "members": [
            *(
                member_data.names,
                member_data.bus,
                member_data.phase,
                member_data.curtailable,
                member_data.elasticity,
                member_data.responsive,
            ),
            *(member_data.kvar_per_kw, members.reference_price, members.devices, members.bids),
            sorted(one.name for one in member_data.respondents),
            *(named[key] for key in ("q_kvar", "import_limit_kw", "export_limit_kw")),
        ],
        "load, PV or readings": [named[key] for key in ("load_kw", "pv_kw", "shared_pv_kw", "readings_kw")],
        "tariff": [*setup.rates, setup.fixed_charge, scenario.tariff.cap_sell_at_buy],
        "market": [json.dumps(rules, sort_keys=True), *setup.meter_limits_kw],
        "batteries or shared PV": [
            *(setup.shares, setup.central, [plant.curtailable for plant in setup.shared_pv]),
            [getattr(battery, key) for battery in setup.batteries for key in _BATTERY_KEYS],
        ],
        "feeder": [],
    }
    if site:
        parts["feeder"] = [
            *(site.feeder.buses[["vn_kv"]], site.feeder.buses.filter(like="shunt"), site.feeder.branches),
            *(site.feeder.exempt, site.v_min_pu, site.v_max_pu, site.bus_of_connection[len(member_data.names) :]),
            *(numbers["v_slack_pu"], site.columns, named["background_kw"], named["background_kvar"]),
        ]
    if site and site.has_acting_controls:
        settings = site.controls.regulators, site.controls.capacitors, site.inverters.units
        parts[CONTROLS] = [*_flattened(settings), named["background_pv_kw"]]
    return {title: _digest(values) for title, values in parts.items()}


def _flattened(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for part in value:
            yield from _flattened(part)
    elif np.iscomplexobj(value):
        yield from (np.real(value), np.imag(value))
    else:
        yield value


def _digest(values: list[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        for chunk in _chunks(value):
            digest.update(chunk)
        digest.update(b"|")
    return digest.hexdigest()[:16]


def _chunks(value: Any) -> Iterator[bytes]:
    if isinstance(value, Named):
        for part in (value.profile.constant, value.profile.positions, value.profile.values):
            yield from _chunks(part)
    elif isinstance(value, pd.DataFrame):
        for name in sorted(value.columns, key=str):
            yield from _chunks(str(name))
            yield from _chunks(value[name].to_numpy())
    elif (array := np.atleast_1d(value)).dtype.kind in "biuf":
        for first in range(0, len(array), ROWS_AT_ONCE):
            # Single precision, one zero and one NaN, so that machines which round differently agree.
            rounded = array[first : first + ROWS_AT_ONCE].astype("<f4") + np.float32(0)
            yield np.where(np.isnan(rounded), np.float32(np.nan), rounded).tobytes()
    else:
        yield json.dumps([str(cell) for cell in array]).encode()
