"""The feeder as the market meets it: where members connect, its limits, and all that prices do not move."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from feeders.arrays import Floats, Ints
from feeders.balanced.feeder import Feeder
from feeders.errors import InputError, listing, raise_if_any
from feeders.limits import file_limits_of
from feeders.unbalanced.feeder import ThreePhaseFeeder
from feeders.unbalanced.points import Point, Points, points_of
from netdnem.scenario.assets import Battery, SharedPV
from netdnem.scenario.band import Band, check_volts
from netdnem.scenario.bus_names import hint_for
from netdnem.scenario.members import MemberData
from netdnem.scenario.profile import Profile
from netdnem.scenario.tariff import number_faults
from netdnem.tabular.columns import as_name

if TYPE_CHECKING:
    from netdnem.scenario.scenario import Scenario

BACKGROUND_KEYS = ("background_kw", "background_kvar")


class Phases(NamedTuple):
    """How members sit on an unbalanced feeder."""

    points: Points
    placement: sparse.csc_matrix  # `Points.columns` × the solver's buses, of which the first is the feeder's head

    def places(self) -> np.ndarray:
        """For each of the solver's buses: the feeder's bus, and the phases as in "a", "ab" or "a+b+c"."""
        by_bus = np.split(self.placement.indices, self.placement.indptr[1:-1])
        ways = ([self.points.described[column] for column in sorted(columns)] for columns in by_bus)
        return np.array([[way[0].bus if way else "", "+".join(one.phase for one in way)] for way in ways], object)


class Site(NamedTuple):
    """A feeder and its settings, after checking."""

    feeder: Feeder | ThreePhaseFeeder
    phases: Phases | None
    bus_of_connection: Ints  # members, then central assets
    v_slack_pu: Floats  # one for each interval, or one for all
    v_min_pu: Floats  # by bus, or by point; infinite where exempt
    v_max_pu: Floats
    background_kw: Profile  # by `columns`
    background_kvar: Profile
    rating_share: float = 1.0  # of each rating, that prices keep to

    @property
    def columns(self) -> pd.Index:
        """Where power can be drawn."""
        return _columns(self.feeder, self.phases)

    @property
    def band(self) -> Band:
        """The voltage limits, with the name and the base of each place that they apply to."""
        return Band(*_judged(self.feeder, self.phases), self.v_min_pu, self.v_max_pu)


def site_of(
    scenario: "Scenario", member_data: MemberData, central: Mapping[str, Battery | SharedPV], notes: list[str]
) -> Site | None:
    if not isinstance(scenario.feeder, Feeder | ThreePhaseFeeder):
        given = [key for key in BACKGROUND_KEYS if getattr(scenario, key) is not None]
        raise_if_any([f"`{key}` is by bus, and so needs a feeder." for key in given])
        return None
    feeder = scenario.feeder if scenario.background else scenario.feeder.without_background()
    asset_buses = [feeder.slack_bus if asset.bus is None else as_name(asset.bus) for asset in central.values()]
    names, buses = np.array([*member_data.names, *central], object), np.array([*member_data.bus, *asset_buses], object)
    faults = [f"The members table gives no bus for member {listing(names[buses == ''])}."] * bool((buses == "").any())
    if isinstance(feeder, Feeder):
        phases, bus_of_connection = None, _on_buses(feeder, names, buses, faults)
        if (member_data.phase != "").any():
            notes.append("The feeder is balanced, so members' phases are not used.")
    else:
        phases, bus_of_connection = _on_phases(feeder, names, buses, [*member_data.phase, *[""] * len(central)], faults)
        if held := [bus for bus in feeder._circuit.regulated if bus not in feeder.exempt]:
            notes.append(f"Regulators' outputs are held to the band too, unless `exempt` lists them: {listing(held)}.")
    background = _background(feeder, phases, [getattr(scenario, key) for key in BACKGROUND_KEYS], faults)
    if not 0 < scenario.v_min_pu < scenario.v_max_pu < 2:
        faults.append(f"v_min_pu ({scenario.v_min_pu}) must be below v_max_pu ({scenario.v_max_pu}), both near 1.")
    v_slack_pu = feeder.v_slack_pu if scenario.v_slack_pu is None else scenario.v_slack_pu
    raise_if_any(faults + number_faults("v_slack_pu", v_slack_pu))
    check_volts(scenario.v_min_volts, scenario.v_max_volts)
    band = _band(feeder, phases, scenario.v_min_pu, scenario.v_max_pu)
    band = band.with_volts(scenario.v_min_volts, scenario.v_max_volts).checked()
    v_slack_pu = _slack_voltages(v_slack_pu, scenario, band, notes)
    return Site(feeder, phases, bus_of_connection, v_slack_pu, band.v_min_pu, band.v_max_pu, *background)


def bare_site(feeder: Feeder | ThreePhaseFeeder) -> Site:
    """A feeder at its own loads, without members."""
    phases = None if isinstance(feeder, Feeder) else _on_phases(feeder, [], [], [], [])[0]
    band, background = _band(feeder, phases, 0.95, 1.05), _background(feeder, phases, [None, None], [])
    v_slack_pu = np.array([feeder.v_slack_pu])
    return Site(feeder, phases, np.empty(0, np.int64), v_slack_pu, band.v_min_pu, band.v_max_pu, *background)


def _columns(feeder: Feeder | ThreePhaseFeeder, phases: Phases | None) -> pd.Index:
    return feeder.buses.index if phases is None else phases.points.columns


def _background(
    feeder: Feeder | ThreePhaseFeeder, phases: Phases | None, frames: list[pd.DataFrame | None], faults: list[str]
) -> tuple[Profile, Profile]:
    if isinstance(feeder, Feeder):
        own = feeder.background_kw, feeder.background_kvar
    else:
        assert phases is not None
        own = feeder._own_loads(phases.points)
    given = zip(BACKGROUND_KEYS, own, frames, strict=True)
    kw, kvar = (
        Profile(key, _columns(feeder, phases), values, frame, faults, noun="bus") for key, values, frame in given
    )
    return kw, kvar


def _judged(feeder: Feeder | ThreePhaseFeeder, phases: Phases | None) -> tuple[pd.Index, Floats]:
    """The buses or points at which voltage is read, and their bases in kV."""
    vn_kv = feeder.buses["vn_kv"]
    if phases is None:
        return vn_kv.index, vn_kv.to_numpy(float)
    return phases.points.names, vn_kv.to_numpy(float)[phases.points.bus]


def _band(feeder: Feeder | ThreePhaseFeeder, phases: Phases | None, low_pu: float, high_pu: float) -> Band:
    """These limits at every place that is not exempt, or the file's own where they are in use."""
    limited = ~feeder.buses.index.isin([feeder.slack_bus, *feeder.exempt])
    if phases is not None:
        limited = limited[phases.points.bus] & phases.points.is_service & ~phases.points.names.isin(feeder.exempt)
    band = Band(*_judged(feeder, phases), np.where(limited, low_pu, -np.inf), np.where(limited, high_pu, np.inf))
    if (stated := file_limits_of(feeder)) is None or not stated.in_use:
        return band
    buses = feeder.buses.index if phases is None else feeder.buses.index[phases.points.bus]
    low, high = (np.array([pu.get(bus, np.nan) for bus in buses]) for pu in (stated.v_min_pu, stated.v_max_pu))
    return band.with_limits(low, high)


def _slack_voltages(given: float | pd.Series, scenario: "Scenario", band: Band, notes: list[str]) -> Floats:
    v_slack_pu = np.array(given, dtype=float, ndmin=1)
    if not 0.5 <= v_slack_pu.min() <= v_slack_pu.max() <= 1.5:
        raise InputError("v_slack_pu is in per unit, and must lie between 0.5 and 1.5.")
    low_pu, high_pu = scenario.v_min_pu, scenario.v_max_pu
    if (alike := np.isfinite(band.v_max_pu) & (band.vn_kv == band.vn_kv[0])).any():
        low_pu, high_pu = band.v_min_pu[alike].min(), band.v_max_pu[alike].max()
    if v_slack_pu.min() < low_pu or v_slack_pu.max() > high_pu:
        notes.append("The slack bus's own voltage is outside the band; limits apply to the other buses only.")
    return v_slack_pu


def _on_buses(feeder: Feeder, names: np.ndarray, buses: np.ndarray, faults: list[str]) -> Ints:
    position = feeder.position(buses)
    if (unknown := (position < 0) & (buses != "")).any():
        places = (f"'{bus}' ({name})" for name, bus in zip(names[unknown], buses[unknown], strict=True))
        hint = hint_for(buses[unknown][0], feeder.buses.index, feeder)
        faults.append(f"The feeder has no bus {listing(places)}.{hint}")
    return position


def _on_phases(
    feeder: ThreePhaseFeeder,
    names: Sequence | np.ndarray,
    buses: Sequence | np.ndarray,
    phases: list[str],
    faults: list[str],
) -> tuple[Phases, Ints]:
    """Connections that draw from the same points in the same shares are one bus to the solver."""
    users = defaultdict(list)
    for name, bus, phase in zip(names, buses, phases, strict=True):
        users[bus, phase].append(name)
    drawn: dict[tuple[str, str], tuple[Point, ...]] = {}
    refused = []
    for bus, phase in (key for key in users if key[0]):
        try:
            drawn[bus, phase] = tuple(sorted(feeder._connected_at(bus, phase)))
        except InputError as error:
            refused.append(f"Where {listing(users[bus, phase], 3)} connects, {error}{'.' * (str(error)[-1] != '?')}")
            if len(refused) == 10:  # a suggestion takes long on a large feeder
                break
    faults += refused
    points = points_of(feeder._wires, feeder._devices, {point for some in drawn.values() for point in some})
    column = {point: k for k, point in enumerate(points.described)}
    ways = sorted(set(drawn.values()), key=lambda some: [column[point] for point in some])
    placement = sparse.dok_matrix((len(points.columns), len(ways) + 1))
    for bus, some in enumerate(ways, 1):
        for point in some:
            placement[column[point], bus] += 1 / len(some)
    bus_of_way = {some: bus for bus, some in enumerate(ways, 1)}
    bus_of_connection = [bus_of_way.get(drawn.get(key, ()), 0) for key in zip(buses, phases, strict=True)]
    return Phases(points, placement.tocsc()), np.array(bus_of_connection, np.int64)
