"""From a case file and the files that it names to a `DayAheadCase`."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from feeders.errors import InputError, raise_if_any
from netdnem.dayahead import rows
from netdnem.dayahead.case import DayAheadCase
from netdnem.dayahead.forecasts import CHARGES, ONLY_SCENARIO
from netdnem.dayahead.schema import CaseFile, Forecasts, ScenarioSection
from netdnem.loading.overrides import with_overrides
from netdnem.loading.schema import RateFile
from netdnem.scenario.feeder_source import load_feeder
from netdnem.tabular import limits
from netdnem.tabular.alignment import MINUTE, Horizon, find_horizon, fit
from netdnem.tabular.layouts import Wanted
from netdnem.tabular.options import SeriesFile
from netdnem.tabular.readings import read_readings
from netdnem.tabular.reporting import collecting, naming
from netdnem.tabular.tables import read_table
from netdnem.tabular.text import check_readable, survey_text
from netdnem.tabular.time_of_use import rates_by_period
from netdnem.tabular.units import POWER, PRICE, Quantity, Unit
from netdnem.tabular.validation import validated

_CELSIUS = Quantity(
    lambda text: Unit() if re.fullmatch(r"(°|deg)? ?c|celsius", text.strip().lower()) else None,
    re.compile(r"(.*?)(?:^|[ _,]+)((?:°|deg)c)", re.IGNORECASE),
    "°C",
)
_PRICE_TABLE = "table"

Key = tuple[str, str]  # a scenario's name, or "" for prices; and the key in the file


def load_day_ahead(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> DayAheadCase:
    """Read a day-ahead case file and every file that it names.

    Parameters
    ----------
    path
        The TOML file. Paths in it, and in ``overrides``, are relative to its folder.
    overrides
        Values that replace the file's, by dotted key: ``{"scenario.0.pv_scale": 0.5}``. None removes a key.

    Raises
    ------
    InputError
        With the faults of all the files at once.
    """
    notes: list[str] = []
    faults: list[str] = []
    settings = _read_settings(Path(path), overrides or {}, notes)
    arguments: dict[str, Any] = {}
    for key, kind in rows.TABLES.items():
        if (source := getattr(settings.members, "table" if key == "members" else key)) is not None:
            with collecting(faults):
                required = rows.required_columns(kind)
                arguments[key] = read_table(source, rows.column_types(kind), required=required, notes=notes)
    if (section := settings.feeder) is not None:
        arguments |= section.model_dump(include={"v_min_pu", "v_max_pu", "background", "hold_limits"})
        with collecting(faults):
            keys = section.model_dump(include={"vn_kv", "slack_bus", "v_slack_pu", "controls", "load_scale"})
            arguments["feeder"] = load_feeder(section.source, buses=section.buses, **keys)
    names = arguments["members"]["member"].dropna().tolist() if "members" in arguments else []
    with collecting(faults):
        arguments |= _read_series(settings, names, notes)
    if faults:
        for key, kind in rows.TABLES.items():
            rows.rows_of(kind, arguments.get(key), key, faults)
    raise_if_any(faults)
    return DayAheadCase(**arguments, notes=tuple(dict.fromkeys(notes)))


def _read_settings(path: Path, overrides: Mapping[str, object], notes: list[str]) -> CaseFile:
    check_readable(path, limits.SCENARIO_BYTES)
    encoding, _ = survey_text(path, None, notes)
    try:
        keys = tomllib.loads(path.read_text(encoding))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path.name}: not valid TOML: {error}.") from None
    if "tariff" in keys and "prices" not in keys:
        raise InputError(f"{path.name} is a scenario for `netdnem run`. `netdnem dayahead --init DIR` writes a case.")
    keys = with_overrides(keys, overrides)
    with naming(path.name, notes):
        return validated(CaseFile, keys, path.parent)


def _read_series(settings: CaseFile, members: list[str], notes: list[str]) -> dict[str, Any]:
    """The arguments of `DayAheadCase` that vary over time."""
    scenarios = settings.scenario or [ScenarioSection(name=ONLY_SCENARIO)]
    sources = {
        (one.name, key): getattr(settings.members if getattr(one, key) is None else one, key)
        for one in scenarios
        for key in Forecasts.model_fields
    }
    files = _price_files(settings)
    for (name, key), source in sources.items():
        if isinstance(source, SeriesFile):
            wanted = Wanted(_CELSIUS, "outsidec", columns=[key]) if key == "outside_c" else Wanted(POWER, key, members)
            files[name, key] = source, wanted
    horizon, frames = _on_one_horizon(files, settings, notes)

    arguments: dict[str, Any] = {key: {} for key in Forecasts.model_fields}
    for one in scenarios:
        for key, scale in (("load", one.load_scale), ("pv", one.pv_scale)):
            arguments[key][one.name] = scale * frames[one.name, key] if (one.name, key) in frames else None
        outside = frames.get((one.name, "outside_c"))
        arguments["outside_c"][one.name] = sources[one.name, "outside_c"] if outside is None else outside.iloc[:, 0]
    faults = []
    if any(loads := [sources[one.name, "load"] for one in scenarios]) and not all(loads):
        faults.append(f"Scenario {scenarios[loads.index(None)].name} has no `load`, and [members] has none for it.")
    rates = {}
    for key in (*settings.prices.needed, *CHARGES):
        with collecting(faults), naming(f"`prices.{key}`", notes) as own_notes:
            rates[key] = _rate(settings, key, frames, horizon, own_notes)
    raise_if_any(faults)
    if scenarios[0].probability is not None:
        arguments["probabilities"] = {one.name: one.probability for one in scenarios}
    charges = {key: rates.pop(key) for key in CHARGES}
    return arguments | charges | {"prices": pd.DataFrame(rates), "interval_minutes": horizon.step / MINUTE}


def _price_files(settings: CaseFile) -> dict[Key, tuple[SeriesFile, Wanted]]:
    """A price that has its own key takes the place of its column in the table."""
    prices = settings.prices
    files: dict[Key, tuple[SeriesFile, Wanted]] = {
        ("", key): (rate, Wanted(PRICE, key, columns=[key]))
        for key in (*prices.needed, *CHARGES)
        if isinstance(rate := getattr(prices, key), RateFile)
    }
    if prices.table is not None and (absent := [key for key in prices.needed if getattr(prices, key) is None]):
        files["", _PRICE_TABLE] = prices.table, Wanted(PRICE, absent[0], columns=absent)
    return files


def _on_one_horizon(
    files: dict[Key, tuple[SeriesFile, Wanted]], settings: CaseFile, notes: list[str]
) -> tuple[Horizon, dict[Key, pd.DataFrame]]:
    """Load and PV set the day. Prices and temperatures may cover more."""
    faults: list[str] = []
    readings, frames = {}, {}
    for key, (source, wanted) in files.items():
        with collecting(faults):
            readings[key] = read_readings(source, wanted, settings.time.zone, notes)
    raise_if_any(faults)
    spanning = [one for (_, key), one in readings.items() if key in ("load", "pv")]
    others = [one for (_, key), one in readings.items() if key not in ("load", "pv")]
    horizon = find_horizon(spanning, others, settings.time)
    if horizon.times.tz is not None and settings.time.timezone is None:
        faults.append("Devices' times of day follow the local clock. Set `timezone` in [time] to say which that is.")
    for key, one in readings.items():
        with collecting(faults):
            frames[key] = fit(one, horizon, notes)
    raise_if_any(faults)
    return horizon, frames


def _rate(
    settings: CaseFile, key: str, frames: dict[Key, pd.DataFrame], horizon: Horizon, notes: list[str]
) -> pd.Series:
    match rate := getattr(settings.prices, key):
        case None:
            return frames["", _PRICE_TABLE][key]
        case RateFile():
            return frames["", key][key] + rate.adder
        case list():
            return rates_by_period(rate, horizon, notes)
    return pd.Series(rate, index=horizon.times)
