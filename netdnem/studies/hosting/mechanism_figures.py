"""Trials of each mechanism, held against the budgets and added up over the whole horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.pricing.grid import VIOLATION_PU
from netdnem.scenario.scenario import Setup
from netdnem.scenario.site_inverters import SiteInverters
from netdnem.studies.criteria import Criterion
from netdnem.studies.hosting.mechanism_trials import MANAGED, Span, Trials
from netdnem.studies.hosting.pv_scaling import available_kw, installed_kw, split_by_daylight

ROUNDING_PERCENT = 1e-5  # of the available energy


class Study:
    """Intervals that PV cannot change are run once for each mechanism. Some rows have ``inverters`` of their own."""

    def __init__(
        self,
        setup: Setup,
        inverters: Mapping[str, SiteInverters],
        criterion: Criterion | str | None,
        curtailment_percent: float,
        violation_hours: float,
        fixed_limit_percent: float | None,
    ) -> None:
        self.setup, self.hours, self.curtailment_percent = setup, setup.timeline.hours, curtailment_percent
        self.allowed_intervals = int(violation_hours / self.hours + 1e-9)
        self.fixed_share = None if fixed_limit_percent is None else fixed_limit_percent / 100
        self.today_kw, self.today_kwh = installed_kw(setup), available_kw(setup).sum() * self.hours
        self.fixed_charge = setup.fixed_charge * setup.timeline.periods(setup.market.billing_period).fraction.sum()
        day, night = split_by_daylight(setup)
        self.day, self.night = Span(day, criterion), night and Span(night, criterion)
        self.margins = self.day.margins
        assert setup.site is not None
        self._spans = {  # inverters give reactive power at night too, by their ratings, which grow with the PV
            name: Span(setup._replace(site=setup.site._replace(inverters=own)), criterion)
            for name, own in inverters.items()
        }
        self._by_day: dict[str, Trials] = {}
        self._by_night: dict[str, Trials] = {}

    def trials(self, name: str) -> Trials:
        if name not in self._by_day:
            self._by_day[name] = Trials(self._spans.get(name, self.day), name, self.fixed_share)
        return self._by_day[name]

    def _nights(self, name: str) -> list[Trials]:
        if self.night is None or name in self._spans:
            return []
        name = "dnem" if name in MANAGED and name != "network" else name  # no PV, so none to limit
        if name not in self._by_night:
            self._by_night[name] = Trials(self.night, name)
        return [self._by_night[name]]

    def overruns(self, name: str, multiple: float) -> Floats:
        """Of the budget for violations and of that for curtailment; each is above 0 if exceeded, and continuous."""
        trial, rank = self.trials(name).at(multiple), self.allowed_intervals + 1
        excess = np.partition(trial.excess, -rank)[-rank] if rank <= len(trial.excess) else -np.inf
        percent = self._curtailed_percent(trial.curtailed_kwh, multiple)
        return np.array([excess - VIOLATION_PU, percent - self.curtailment_percent - ROUNDING_PERCENT])

    def _curtailed_percent(self, curtailed_kwh: float, multiple: float) -> float:
        return 100 * curtailed_kwh / (multiple * self.today_kwh) if multiple else 0.0

    def _surplus(self, name: str, multiple: float) -> Floats:
        return self.trials(name).at(multiple).surplus + sum(night.at(0).surplus for night in self._nights(name))

    def figures(self, name: str, multiple: float) -> dict[str, float]:
        day = self.trials(name).at(multiple)
        parts = [day, *(night.at(0) for night in self._nights(name))]
        unbilled = sum(part.unbilled_loss_cost for part in parts)
        return {
            "pv_kw": multiple * self.today_kw,
            "pv_multiple": multiple,
            "welfare": self._surplus(name, multiple).sum() - self.fixed_charge - unbilled,
            "curtailed_kwh": day.curtailed_kwh,
            "curtailed_percent": self._curtailed_percent(day.curtailed_kwh, multiple),
            "violation_hours": np.count_nonzero(day.excess > VIOLATION_PU) * self.hours,
            "loss_kwh": sum(part.loss_kwh for part in parts),
            "unbilled_loss_cost": unbilled,
        }

    def at_capacity(self, name: str, safe: float, unsafe: float) -> dict[str, Any]:
        figures, member_data = self.figures(name, safe), self.setup.member_data
        has_pv = (member_data.pv.highest() > 0) | self.setup.shares[: len(self.setup.shared_pv)].any(axis=0)
        gain = self._surplus(name, safe) - self._surplus("standalone", safe)
        stopped_by, stopped_at = self._what_stops(name, unsafe)
        return {
            "pv_kw": figures.pop("pv_kw"),
            "pv_multiple": figures.pop("pv_multiple"),
            "stopped_by": stopped_by,
            "stopped_at": stopped_at,
            "ceiling_reached": bool(np.isinf(unsafe)),
            **figures,
            "gain_per_pv_owner": gain[has_pv].mean(),
            "gain_per_other_member": np.nan if has_pv.all() else gain[~has_pv].mean(),
            "members_worse_off": np.count_nonzero(gain < -1e-6 * self.setup.price_scale * self.today_kwh),
            "fixed_limits_kw": self.trials(name).fixed_limits_kw(safe).sum() if name == "fixed-limits" else np.nan,
            "base_violation_hours": self._base_of(name)["time"].nunique() * self.hours,
        }

    def _what_stops(self, name: str, unsafe: float) -> tuple[str, str]:
        if np.isinf(unsafe):
            return "ceiling", ""
        if self.overruns(name, unsafe)[0] <= 0:
            return "curtailment", ""
        trial = self.trials(name).at(unsafe)
        worst = trial.excess.argmax()
        return self.margins.names[trial.worst_limit[worst]], str(self.trials(name).span.setup.timeline.times[worst])

    def _base_of(self, name: str) -> pd.DataFrame:
        return pd.concat([part for one in (self.trials(name), *self._nights(name)) for part in one.base_violations()])

    def base_violations(self, names: list[str]) -> pd.DataFrame:
        broken = pd.concat([self._base_of(name).assign(mechanism=name) for name in names])
        table = broken.groupby(["mechanism", "limit"]).agg(
            hours=("time", "size"), first_time=("time", "min"), worst_excess_pu=("excess", "max")
        )
        return table.assign(hours=table["hours"] * self.hours)
