"""Batteries and PV that members own alone or in shares."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.errors import InputError, listing, raise_if_any, suggestion
from netdnem.scenario.inverter_settings import InverterSpec, setting_of
from netdnem.scenario.tariff import number_faults
from netdnem.settlement.rates import Rates
from netdnem.tabular.columns import as_name
from netdnem.tabular.reporting import collecting


@dataclass(frozen=True, eq=False, kw_only=True)
class Battery:
    """A battery under the myopic policy (Alahmed and Tong, section V).

    It discharges at prices above ``salvage_value / discharge_efficiency``, and charges at prices below
    ``salvage_value · charge_efficiency``.

    Parameters
    ----------
    capacity_kwh, initial_kwh
        Usable energy, and what is stored at the start.
    charge_kw, discharge_kw
        Power limits at its terminals, as positive magnitudes.
    charge_efficiency, discharge_efficiency
        Above 0 and at most 1.
    salvage_value
        What a stored kWh is worth.
    bus
        Where a central battery sits. By default, the slack bus.
    shares
        The members' shares of a central battery, summing to 1. Equal by default.
    member
        Makes it this member's own instead: behind its meter, and within its envelope.
    """

    capacity_kwh: float
    charge_kw: float
    discharge_kw: float
    salvage_value: float
    initial_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    bus: str | int | None = None
    shares: Mapping[str, float] | Sequence[float] | None = None
    member: str | None = None

    def __post_init__(self) -> None:
        numbers = {key: value for key, value in vars(self).items() if key not in ("bus", "shares", "member")}
        raise_if_any(
            [
                f"A battery's {key} must be a number of 0 or more, not {value!r}."
                for key, value in numbers.items()
                if not (isinstance(value, Real) and 0 <= float(value) < np.inf)
            ]
        )
        faults = [
            f"A battery's {key} must be above 0 and at most 1, not {value}."
            for key, value in numbers.items()
            if key.endswith("efficiency") and not 0 < value <= 1
        ]
        if self.initial_kwh > self.capacity_kwh:
            faults.append(f"A battery's initial_kwh ({self.initial_kwh}) is above its capacity ({self.capacity_kwh}).")
        if self.member is not None and (self.bus is not None or self.shares is not None):
            faults.append("A member's own battery sits at that member's bus and has no shares.")
        raise_if_any(faults)


@dataclass(frozen=True, eq=False)
class SharedPV:
    """A solar plant whose output is credited to members by shares (Alahmed and Tong, appendix B).

    Parameters
    ----------
    pv
        Available generation in kW, over time.
    bus, shares
        As for a central `Battery`.
    curtailable
        Whether it is curtailed at prices below 0.
    inverter, inverter_kva
        Its inverter's function and rating, as for `Members`.
    """

    pv: pd.Series
    _: KW_ONLY
    bus: str | int | None = None
    shares: Mapping[str, float] | Sequence[float] | None = None
    curtailable: bool = False
    inverter: InverterSpec | None = None
    inverter_kva: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.pv, pd.Series):
            raise InputError(f"Shared PV must be a Series over time, not {type(self.pv).__name__}.")
        faults, kva = number_faults("Shared PV", self.pv), self.inverter_kva
        with collecting(faults, "Shared PV's `inverter`: "):
            setting_of(self.inverter)
        if kva is not None and not (isinstance(kva, Real) and 0 < float(kva) < np.inf):
            faults.append(f"Shared PV's `inverter_kva` must be a number above 0, not {kva!r:.60}.")
        raise_if_any(faults)


def shares_of(asset: Battery | SharedPV, title: str, names: pd.Index) -> Floats:
    """By member, summing to exactly 1."""
    member = getattr(asset, "member", None)
    given = {member: 1.0} if member is not None else asset.shares
    if given is None:
        return np.full(len(names), 1 / len(names))
    if isinstance(given, Mapping | pd.Series):
        by_name = pd.Series({as_name(name): share for name, share in given.items()}, dtype=float)
        if len(unknown := by_name.index.difference(names)):
            raise InputError(f"{title} belongs to unknown members: {listing(unknown)}.{suggestion(unknown[0], names)}")
        shares = by_name.reindex(names, fill_value=0.0).to_numpy()
    else:
        shares = np.asarray(given, dtype=float)
        if shares.shape != (len(names),):
            raise InputError(f"{title} lists {shares.size} shares for {len(names)} members.")
    if not (shares.min() >= 0 and abs(shares.sum() - 1) <= 0.011):  # allows for thirds written as 0.33
        raise InputError(f"The shares of {title.lower()} must be 0 or more and sum to 1, not to {shares.sum():g}.")
    return shares / shares.sum()


def salvage_notes(batteries: Sequence[Battery], rates: Rates) -> list[str]:
    """The paper assumes a value at which the battery neither buys from the grid nor sells to it."""
    notes = []
    for number, battery in enumerate(batteries, start=1):
        low, high = rates.sell.max() / battery.charge_efficiency, rates.buy.min() * battery.discharge_efficiency
        if not low <= battery.salvage_value <= high:
            allowed = f"{low:.4g} to {high:.4g}" if low <= high else "which is empty for this tariff"
            notes.append(
                f"The salvage value of battery {number}, {battery.salvage_value:g}, is outside the range that the "
                f"myopic policy assumes ({allowed}): in some intervals it trades with the grid, or stays idle."
            )
    return notes
