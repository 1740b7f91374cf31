"""From a network with its own loads and PV to a ``Scenario``."""

from functools import partial
from typing import Any

import pandas as pd

from feeders.errors import InputError
from netdnem.loading.load_shapes import SHAPES_START, network_series, own_span
from netdnem.loading.network_elements import SIMBENCH_ZONE, profile_names, read_profiles
from netdnem.loading.network_members import TYPICAL_ELASTICITY, Choice, Membership, choose_members
from netdnem.scenario.feeder_source import FeederSource, load_feeder
from netdnem.scenario.inverter_settings import InverterSpec
from netdnem.scenario.members import Members
from netdnem.scenario.scenario import Scenario, with_locked_twin
from netdnem.scenario.tariff import Tariff
from netdnem.tabular.alignment import MINUTE, find_horizon, fit
from netdnem.tabular.options import TimeSection
from netdnem.tabular.validation import validated

SNAPSHOT_TIME = pd.Timestamp("2000-01-01")
SNAPSHOT_NOTE = f"The network has no profiles, so its snapshot is one interval, dated {SNAPSHOT_TIME:%Y-%m-%d}."
STEADY_NOTE = "The network has no profiles, so its loads and PV are the same in every interval."


def scenario_from_network(
    source: FeederSource,
    tariff: Tariff,
    *,
    members: Choice = None,
    seed: int = 0,
    elasticity: float = TYPICAL_ELASTICITY,
    curtailable: bool = True,
    timezone: str = SIMBENCH_ZONE,
    slack_bus: str | int | None = None,
    inverter: InverterSpec | None = None,
    **scenario_keys: Any,
) -> Scenario:
    """Make a network's own loads and PV the members, with its profiles or load shapes where it has them.

    A member is named as its load is in pandapower ("load 7") or OpenDSS ("load.s1a"), or else by its bus. PV joins the
    first member at its bus and phase, or is a member of its own where there is no load. The rest, storage included,
    stays as background. Without profiles the snapshot holds over the tariff's times, or for one interval.

    Parameters
    ----------
    source, slack_bus
        As for `load_feeder`.
    tariff
        The tariff at the community's meter.
    members
        By default, all. A fraction draws that share. In a list, a whole number is a load's index, and text is a
        member's name, a load's name or a bus.
    seed
        For the draw of a fraction.
    elasticity
        The price elasticity of the members' load. 0 fixes it.
    curtailable
        Whether the members' PV may be curtailed.
    timezone
        The clock of the net's profiles.
    inverter
        The function of the members' inverters, as for `Members`. By default each keeps the one that the network states.
    **scenario_keys
        Passed to `Scenario`, such as ``market`` or ``v_max_pu``.
    """
    if not isinstance(tariff, Tariff):
        raise InputError(f"`tariff` must be a Tariff, not {type(tariff).__name__}.")
    notes = list(scenario_keys.pop("notes", ()))
    time = validated(TimeSection, {"timezone": timezone, "interval_minutes": scenario_keys.get("interval_minutes")})
    chosen = choose_members(load_feeder(source, slack_bus=slack_bus), members, seed, curtailable, notes)
    relative, step = _relative_profiles(chosen, tariff, time, notes)
    feeder, series, keys = network_series(chosen, relative, step, scenario_keys, notes)
    if chosen.schedule and len(relative) == 1:
        keys["interval_minutes"] = step / MINUTE
    community = Members(chosen.table_under(inverter), elasticity=elasticity, inverter=inverter, **series)
    scenario = Scenario(community, tariff, feeder, notes=notes, **scenario_keys | keys)
    choices = {"members": members, "seed": seed, "elasticity": elasticity, "curtailable": curtailable}
    rebuild = partial(_locked, source, slack_bus, tariff, timezone=timezone, **choices, **scenario_keys)
    return with_locked_twin(scenario, rebuild)


def _locked(source: FeederSource, slack_bus: str | int | None, tariff: Tariff, **keys: Any) -> Scenario:
    return scenario_from_network(load_feeder(source, slack_bus=slack_bus, controls="locked"), tariff, **keys)


def _relative_profiles(
    chosen: Membership, tariff: Tariff, time: TimeSection, notes: list[str]
) -> tuple[pd.DataFrame, pd.Timedelta]:
    """A column for each of a pandapower net's profiles, over the run; and the step at which shapes are followed."""
    indexes = [rate.index for rate in (tariff.buy, tariff.sell) if isinstance(rate, pd.Series)]
    step = (time.interval_minutes or 60) * MINUTE
    if chosen.schedule:
        own_step, duration = own_span(chosen.schedule, notes)
        step = step if time.interval_minutes else own_step
        times = pd.date_range(SHAPES_START, SHAPES_START + duration, freq=step, inclusive="left")
        if indexes and len(rated := max(indexes, key=len)) > 1:
            last = rated[-1] + (rated[1] - rated[0])
            times = pd.date_range(rated[0], last, freq=(step := min(step, rated[1] - rated[0])), inclusive="left")
        return pd.DataFrame(index=times), step
    if profile_names(chosen.elements):
        assert time.zone is not None
        readings = read_profiles(chosen.feeder, chosen.elements, time.zone, notes)
        return fit(readings, find_horizon([readings], [], time), notes), step
    notes.append(STEADY_NOTE if indexes else SNAPSHOT_NOTE)
    return pd.DataFrame(index=max(indexes, key=len, default=pd.DatetimeIndex([SNAPSHOT_TIME]))), step
