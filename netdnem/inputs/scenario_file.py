"""From a scenario file and the files that it names to a ``Scenario``."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from feeders.errors import InputError, raise_if_any
from feeders.feeder import Feeder
from netdnem.community.assets import Battery, SharedPV
from netdnem.community.members import Members
from netdnem.community.tariff import Tariff
from netdnem.inputs import limits
from netdnem.inputs.alignment import MINUTE, Horizon, find_horizon, fit
from netdnem.inputs.feeder_source import load_feeder
from netdnem.inputs.layouts import Wanted
from netdnem.inputs.options import SeriesFile, TableFile
from netdnem.inputs.overrides import with_overrides
from netdnem.inputs.readings import Readings, read_readings
from netdnem.inputs.reporting import collecting, naming
from netdnem.inputs.schema import RateFile, ScenarioFile
from netdnem.inputs.tables import read_table
from netdnem.inputs.text import check_readable, survey_text
from netdnem.inputs.time_of_use import rates_by_period
from netdnem.inputs.units import POWER, PRICE
from netdnem.inputs.validation import validated
from netdnem.market import Market
from netdnem.scenario import Scenario

# The columns of each table in [members], by its key.
_TABLES: dict[str, dict[str, type]] = {
    "table": {
        **dict.fromkeys(["member", "bus", "phase"], str),
        **dict.fromkeys(["q_kvar", "power_factor", "import_limit_kw", "export_limit_kw", "elasticity"], float),
        "responsive": float,
        "curtailable": bool,
    },
    "devices": {"member": str, "utility": str, **dict.fromkeys(["alpha", "beta", "min_kw", "max_kw"], float)},
    "bids": {"member": str, "price": float, "kw": float},
}
_RATES = ("buy", "sell")
# Like prices, these may cover more than the run.
_CONDITIONS = ("q_kvar", "import_limit_kw", "export_limit_kw")


def load_scenario(path: str | os.PathLike[str], overrides: Mapping[str, object] | None = None) -> Scenario:
    """Read a scenario file and every file that it names.

    Parameters
    ----------
    path
        The TOML file. Paths in it, and in ``overrides``, are relative to its folder.
    overrides
        Values that replace the file's, by dotted key: ``{"market.settlement": "equal-rebate"}``. None removes a key.

    Raises
    ------
    InputError
        With the faults of all the files at once.
    """
    notes: list[str] = []
    faults: list[str] = []
    settings = _read_settings(Path(path), overrides or {}, notes)
    feeder = _read_feeder(settings, faults)
    tables = _read_tables(settings, faults, notes)
    names = tables["table"]["member"].dropna().tolist() if "table" in tables else []
    horizon, frames, rates = _read_time_series(settings, names, faults, notes)
    profiles = {key: frames[key] for key in _member_files(settings, names) if key in frames}

    given = {key: value for key, value in settings.members if value is not None} | tables | profiles
    if not any(isinstance(value, TableFile) for value in given.values()):  # Each file has been read.
        with collecting(faults):
            members = Members(**given)
    batteries = _batteries(settings, faults)
    raise_if_any(faults)
    assert horizon is not None
    wires = settings.feeder.model_dump(include={"v_min_pu", "v_max_pu", "background"}) if settings.feeder else {}
    charges = settings.tariff.model_dump(include={"fixed_charge", "cap_sell_at_buy"})
    return Scenario(
        members,
        Tariff(rates["buy"], rates["sell"], **charges),
        feeder,
        market=_market(settings, frames),
        batteries=batteries,
        shared_pv=_shared_pv(settings, frames),
        interval_minutes=horizon.step / MINUTE,
        notes=tuple(dict.fromkeys(notes)),
        source=_resolved(settings, horizon),
        **wires,
    )


def _read_settings(path: Path, overrides: Mapping[str, object], notes: list[str]) -> ScenarioFile:
    check_readable(path, limits.SCENARIO_BYTES)
    encoding, _ = survey_text(path, None, notes)
    try:
        keys = tomllib.loads(path.read_text(encoding))
    except tomllib.TOMLDecodeError as error:
        hint = " Write paths with / or in single quotes." if "\\" in str(error) or "hex" in str(error) else ""
        raise InputError(f"{path.name}: not valid TOML: {error}.{hint}") from None
    keys = with_overrides(keys, overrides)
    with naming(path.name, notes):
        return validated(ScenarioFile, keys, path.parent)


def _read_feeder(settings: ScenarioFile, faults: list[str]) -> Feeder | None:
    if (section := settings.feeder) is not None:
        with collecting(faults):
            keys = section.model_dump(include={"vn_kv", "slack_bus", "v_slack_pu"})
            return load_feeder(section.source, buses=section.buses, **keys)
    return None


def _read_tables(settings: ScenarioFile, faults: list[str], notes: list[str]) -> dict[str, pd.DataFrame]:
    tables = {}
    for key, columns in _TABLES.items():
        if (source := getattr(settings.members, key)) is not None:
            with collecting(faults):
                tables[key] = read_table(source, columns, required=["member"], notes=notes)
    return tables


def _batteries(settings: ScenarioFile, faults: list[str]) -> list[Battery]:
    batteries = []
    for number, section in enumerate(settings.battery):
        with collecting(faults, f"`battery.{number}`: "):
            batteries.append(Battery(**dict(section)))
    return batteries


def _shared_pv(settings: ScenarioFile, frames: dict[str, pd.DataFrame]) -> list[SharedPV]:
    return [
        SharedPV(**dict(section) | {"pv": frames[f"shared_pv.{number}"]["pv"]})
        for number, section in enumerate(settings.shared_pv)
    ]


def _market(settings: ScenarioFile, frames: dict[str, pd.DataFrame]) -> Market:
    series = {key: frames[f"market.{key}"].iloc[:, 0] for key, _ in settings.market if f"market.{key}" in frames}
    return Market(**dict(settings.market) | series)


def _read_time_series(
    settings: ScenarioFile, members: list[str], faults: list[str], notes: list[str]
) -> tuple[Horizon | None, dict[str, pd.DataFrame], dict[str, pd.Series]]:
    """The run's intervals, and on them each file's series and the rates. What is at fault is left out."""
    files = _member_files(settings, members) | _plant_files(settings)
    sets_span = files.keys() - _CONDITIONS
    files |= _envelope_files(settings) | _price_files(settings, notes)
    readings: dict[str, Readings] = {}
    for key, (source, wanted) in files.items():
        with collecting(faults):
            readings[key] = read_readings(source, wanted, settings.time.zone, notes)
    spanning = [readings[key] for key in readings if key in sets_span]
    # Without the files that set the span, faults in the span would be our own.
    if len(readings) < len(files) and not spanning:
        return None, {}, {}
    horizon, frames, rates = None, {}, {}
    with collecting(faults):
        horizon = find_horizon(spanning, [readings[key] for key in readings if key not in sets_span], settings.time)
    if horizon is None:
        return None, {}, {}
    if settings.time.interval_minutes is None and all(one.step is None for one in readings.values()):
        notes.append("The single interval is taken to last an hour; `interval_minutes` in [time] sets another length.")
    for key in list(readings):
        with collecting(faults):
            frames[key] = fit(readings.pop(key), horizon, notes)
    for key in _RATES:
        with collecting(faults), naming(f"`tariff.{key}`", notes) as rate_notes:
            rates[key] = _rate(settings, key, frames, horizon, rate_notes)
    return horizon, frames, rates


def _member_files(settings: ScenarioFile, members: list[str]) -> dict[str, tuple[SeriesFile, Wanted]]:
    return {key: (file, Wanted(POWER, key, members)) for key, file in settings.members if isinstance(file, SeriesFile)}


def _plant_files(settings: ScenarioFile) -> dict[str, tuple[SeriesFile, Wanted]]:
    wanted = Wanted(POWER, "pv", columns=["pv"])
    return {f"shared_pv.{number}": (plant.pv, wanted) for number, plant in enumerate(settings.shared_pv)}


def _envelope_files(settings: ScenarioFile) -> dict[str, tuple[SeriesFile, Wanted]]:
    """A role is spelt as a header is after folding: without its unit or separators."""
    return {
        f"market.{key}": (file, Wanted(POWER, key.removesuffix("_kw").replace("_", ""), columns=[key]))
        for key, file in settings.market
        if isinstance(file, SeriesFile)
    }


def _price_files(settings: ScenarioFile, notes: list[str]) -> dict[str, tuple[SeriesFile, Wanted]]:
    """A rate that has its own key takes the place of its column in the table."""
    rates = {key: getattr(settings.tariff, key) for key in _RATES}
    files: dict[str, tuple[SeriesFile, Wanted]] = {
        key: (rate, Wanted(PRICE, key, columns=[key])) for key, rate in rates.items() if isinstance(rate, RateFile)
    }
    from_table = [key for key, rate in rates.items() if rate is None]
    if settings.tariff.table is not None and from_table:
        files["table"] = settings.tariff.table, Wanted(PRICE, from_table[0], columns=from_table)
    elif settings.tariff.table is not None:
        notes.append(f"{settings.tariff.table.name}: not used, as `buy` and `sell` are both given.")
    return files


def _rate(
    settings: ScenarioFile, key: str, frames: dict[str, pd.DataFrame], horizon: Horizon, notes: list[str]
) -> pd.Series | None:
    """The rate in each interval, or None if its file is at fault."""
    match rate := getattr(settings.tariff, key):
        case None:
            return frames["table"][key] if "table" in frames else None
        case RateFile():
            return frames[key][key] + rate.adder if key in frames else None
        case list() if horizon.times.tz is not None and settings.time.timezone is None:
            raise InputError("periods follow the local clock. Set `timezone` in [time] to say which that is.")
        case list():
            return rates_by_period(rate, horizon, notes)
    return pd.Series(rate, index=horizon.times)


def _resolved(settings: ScenarioFile, horizon: Horizon) -> dict[str, Any]:
    """The settings with their defaults and the run's intervals filled in, as JSON can hold them."""
    resolved = settings.model_dump(mode="json", exclude_none=True)
    resolved["time"] |= {
        "interval_minutes": horizon.step / MINUTE,
        "start": horizon.times[0].isoformat(),
        "end": horizon.end.isoformat(),
    }
    return resolved
