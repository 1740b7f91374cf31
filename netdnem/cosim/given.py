"""What a caller gives for one interval, checked against the scenario."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders.controls.presets import FULL_POWER_PF
from feeders.errors import InputError, listing, raise_if_any, suggestion
from feeders.interface import model_of
from netdnem.scenario.inverter_settings import setting_of
from netdnem.scenario.profile import Profile
from netdnem.scenario.rate_alignment import aligned_tariff
from netdnem.scenario.scenario import Scenario, Setup, setup_of
from netdnem.tabular.columns import as_name

Given = dict[str, Any]  # by keyword: a float, or floats by name

LARGEST = 1e12  # beyond any real power or price, and far short of overflow
STANDBY_KW, STANDBY_SHARE = 0.1, 0.05  # the most that an inverter draws: in kW, or of its plant's peak

_NEED_A_FEEDER = ("v_slack_pu", "background_kw", "background_kvar", "background_pv_kw")


class Number(NamedTuple):
    """An input with one value an interval."""

    values: np.ndarray  # one for each of the scenario's intervals, or one for all
    is_series: bool


class Named(NamedTuple):
    """An input with a value for each member, plant or bus."""

    noun: str
    names: pd.Index
    profile: Profile


class Inputs:
    """Everything in a scenario that may vary in time, by the keyword that replaces it."""

    def __init__(self, scenario: Scenario) -> None:
        self.setup = setup = setup_of(scenario)
        member_data, market = setup.member_data, setup.market
        plants = pd.Index([f"shared PV {k + 1}" for k in range(len(setup.shared_pv))], dtype=object)
        plant_kw = pd.DataFrame({name: one.pv.to_numpy() for name, one in zip(plants, setup.shared_pv, strict=True)})
        self.named = {
            "pv_kw": Named("member", member_data.names, member_data.pv),
            "load_kw": Named("member", member_data.names, member_data.load),
            "q_kvar": Named("member", member_data.names, member_data.q_kvar),
            "import_limit_kw": Named("member", member_data.names, member_data.import_limit_kw),
            "export_limit_kw": Named("member", member_data.names, member_data.export_limit_kw),
            "shared_pv_kw": Named("plant", plants, Profile("shared PV", plants, 0.0, plant_kw, [])),
            "readings_kw": Named("member", member_data.names, member_data.readings),
        }
        self.numbers = {
            "buy": _rate(scenario, "buy"),
            "sell": _rate(scenario, "sell"),
            "meter_import_limit_kw": Number(setup.meter_limits_kw[0], isinstance(market.import_limit_kw, pd.Series)),
            "meter_export_limit_kw": Number(setup.meter_limits_kw[1], isinstance(market.export_limit_kw, pd.Series)),
        }
        if site := setup.site:
            self.named["background_kw"] = Named("bus", site.columns, site.background_kw)
            self.named["background_kvar"] = Named("bus", site.columns, site.background_kvar)
            own = site.balanced_inverters
            pv_kw = site.background_pv_kw or Profile("background_pv_kw", own, 0.0, None, [])
            self.named["background_pv_kw"] = Named("inverter of a balanced feeder's own", own, pv_kw)
            self.numbers["v_slack_pu"] = Number(site.v_slack_pu, isinstance(scenario.v_slack_pu, pd.Series))
        self.rate_span = setup.rates.span()
        self._least_kw = {key: _least_generation_kw(self.named[key].profile) for key in ("pv_kw", "shared_pv_kw")}
        self._most_kw = _assumed_ratings_kva(setup)

    def checked(self, given: Mapping[str, Any], *, partial: bool = False) -> Given:
        """As plain numbers. Unless ``partial``, an input names all for which the scenario has a series."""
        faults: list[str] = []
        found: Given = {}
        for key, value in given.items():
            if value is None:
                continue
            if key in self.named:
                found[key] = self._by_name(key, value, partial, faults)
            elif key in self.numbers:
                found[key] = value = _number(value)
                faults += [f"`{key}` {cause}, but is {given[key]!r:.40}." for cause, bad in _rules(key, value) if bad]
            elif key in _NEED_A_FEEDER:
                faults.append(f"`{key}` needs a feeder, and the scenario has none.")
            else:
                faults.append(f"There is no input '{key}'.{suggestion(key, [*self.named, *self.numbers])}")
        raise_if_any(faults)
        return found

    def _by_name(self, key: str, given: Any, partial: bool, faults: list[str]) -> dict[str, float]:
        noun, names, profile = self.named[key]
        if not isinstance(given, Mapping | pd.Series):
            faults.append(f"`{key}` must be a dict or a Series by {noun}, not {type(given).__name__}.")
            return {}
        pairs = [(label.strip() if type(label) is str else as_name(label), value) for label, value in given.items()]
        labels = pd.Index([label for label, _ in pairs], dtype=object)
        values, places = np.array([_number(value) for _, value in pairs]), names.get_indexer(labels)
        wrong = [("must name each only once", labels.duplicated()), *_rules(key, values)]
        if len(unknown := labels[places < 0]):
            hint = suggestion(unknown[0], names) if len(names) else " The scenario has none."
            faults.append(f"`{key}` names an unknown {noun}: {listing(unknown)}.{hint}")
        elif key in self._least_kw:
            wrong.append(("must give generation as positive kW", values < self._least_kw[key][places]))
            cause = "is above the inverter's rating, which was assumed from the scenario's PV. State `inverter_kva`"
            wrong.append((cause, values > self._most_kw[key][places]))
        elif key == "load_kw":
            wrong.append(("is only for members with a metered `load`", ~np.isin(places, profile.positions)))
        faults += [f"`{key}` {cause}: {noun} {listing(labels[bad])}." for cause, bad in wrong if bad.any()]
        wanted = np.arange(len(names)) if key == "readings_kw" else profile.positions
        if not partial and len(missing := wanted[~np.isin(wanted, places)]):
            faults.append(f"`{key}` has no value for {noun} {listing(names[missing])}.")
        return dict(zip(labels, values.tolist(), strict=True))

    def lacking(self, given: Given) -> list[str]:
        """The series for which nothing stands in. Readings can be done without."""
        lacking = [f"`{key}`" for key, number in self.numbers.items() if number.is_series and key not in given]
        for key, (_, names, profile) in self.named.items():
            missing = [name for name in names[profile.positions] if name not in given.get(key, ())]
            if missing and key != "readings_kw":
                lacking.append(f"`{key}` of {listing(missing, 3)}" if key in given else f"`{key}`")
        return lacking


def _number(value: object) -> float:
    try:
        return float(value) if isinstance(value, Real) else np.nan
    except OverflowError:
        return np.nan


def _rules(key: str, values: Any) -> list[tuple[str, Any]]:
    """What is asked of an input, and where it fails."""
    if key.endswith("limit_kw"):
        return [("must be a number of 0 or more, or inf for no limit", np.logical_not(values >= 0))]
    if key == "v_slack_pu":
        return [("must be a number from 0.5 to 1.5", not 0.5 <= values <= 1.5)]
    return [("must be a finite number, not NaN or text", np.logical_not(np.abs(values) < LARGEST))]


def _rate(scenario: Scenario, key: str) -> Number:
    """Before any capping of the sell rate. A scenario file's single number arrives as a Series, and still holds."""
    rate = getattr(aligned_tariff(scenario.tariff, setup_of(scenario).timeline, []), key)
    values = np.array(rate, dtype=float, ndmin=1)
    written = ((scenario.source or {}).get("tariff") or {}).get(key)
    if isinstance(written, Real) and (values == written).all():
        return Number(values[:1], False)
    return Number(values, isinstance(rate, pd.Series))


def _least_generation_kw(profile: Profile) -> np.ndarray:
    """Less than an inverter's standby draw is a wrong sign."""
    return np.minimum(profile.lowest(), -np.maximum(STANDBY_KW, STANDBY_SHARE * profile.highest()))


def _assumed_ratings_kva(setup: Setup) -> dict[str, np.ndarray]:
    """By input of PV: the rating of each acting inverter that nobody stated, and infinity elsewhere."""
    members, acts = setup.member_data, setup.site is not None and not model_of(setup.site.feeder).is_locked
    is_assumed = members.is_kva_assumed & [acts and one is not None for one in members.inverter]
    plants_kva = [
        one.pv.max() / FULL_POWER_PF if acts and setting_of(one.inverter) and one.inverter_kva is None else np.inf
        for one in setup.shared_pv
    ]
    return {"pv_kw": np.where(is_assumed, members.inverter_kva, np.inf), "shared_pv_kw": np.array(plants_kva)}


def refuse_what_cannot_be_stepped(scenario: object) -> None:
    if not isinstance(scenario, Scenario):
        kind = type(scenario).__name__
        raise InputError(f"A Stepper takes a Scenario, not {kind}; load_scenario reads one from a file.")
    setup, faults = setup_of(scenario), []
    if setup.batteries and setup.market.battery_policy == "foresight":
        faults.append(
            "`battery_policy` foresight needs the whole horizon at once, so it cannot be stepped. Use myopic."
        )
    period = setup.market.netting_period
    minutes = {"hour": 60, "day": 1440}.get(period, np.inf) if isinstance(period, str) else period
    if minutes is not None and minutes > 60 * setup.timeline.hours * (1 + 1e-9):
        faults.append(
            f"A `netting_period` longer than an interval ({period!r}) clears as one, so it cannot be stepped. "
            "Leave it out, or use netdnem.run."
        )
    raise_if_any(faults)
