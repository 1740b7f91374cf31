"""One scenario under several mechanisms, side by side."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from feeders.errors import InputError, listing, raise_if_any
from netdnem.auditing.audit import audit
from netdnem.results.result import Result, Tables
from netdnem.results.summary import owns_pv
from netdnem.running.run import Progress, run
from netdnem.scenario.inverter_settings import InverterSpec
from netdnem.scenario.market import Market
from netdnem.scenario.mechanisms import MECHANISMS
from netdnem.scenario.scenario import Scenario
from netdnem.scenario.subset import varied
from netdnem.studies.added_pv import inverter_words
from netdnem.studies.inverter_rows import DEFAULT_INVERTER, INVERTER_ROWS, inverter_rows_for, scenario_of_row
from netdnem.studies.messages import grouped_warnings

_MARKET_FIGURES = (
    "members_worse_off",
    "payments",
    "meter_bill",
    "import_kwh",
    "export_kwh",
    "peak_import_kw",
    "peak_export_kw",
    "curtailed_kwh",
)
_BY_INTERVAL = [
    *["community_price", "meter_kw", "welfare", "binding_limits", "ac_violation", "outside_band_pu"],
    *["vm_min_pu", "vm_min_bus", "vm_max_pu", "vm_max_bus", "loading_max_percent", "loading_max_branch"],
]
_COMMON_SETTINGS = ("interval_minutes", "v_min_pu", "v_max_pu", "band", "bands", "slack_bus")


class Comparison(Tables):
    """Mechanisms side by side. Gains are over standing alone.

    Attributes
    ----------
    compare, table
        By mechanism: welfare, gains, bills, flows at the meter, the AC check and the audit's verdicts.
    gain_by_period
        Billing period × mechanism.
    bills, gains
        Mechanism × member: what each pays, and what it gains.
    intervals
        By mechanism and time: the community price, the meter, welfare, and the limits that bind or break.
    """

    _kind = "compare"

    @property
    def table(self) -> pd.DataFrame:
        """The main table, which is saved as ``compare``."""
        return self.tables["compare"]


class _Row(NamedTuple):
    figures: dict[str, Any]
    gain_by_period: pd.Series
    bills: pd.DataFrame
    warnings: list[str]
    intervals: pd.DataFrame
    settings: dict[str, Any]


def compare(
    scenario: Scenario,
    mechanisms: Iterable[str] | Mapping[str, Market] | None = None,
    *,
    inverter: InverterSpec = DEFAULT_INVERTER,
    progress: Progress | None = None,
) -> Comparison:
    """Run a scenario under each mechanism, and audit each run.

    Parameters
    ----------
    scenario
        It is not changed.
    mechanisms
        Names, each run with its own default settlement; or a whole `Market` for each label of your choice.
        By default all that apply: ``community-envelope`` needs a limit at the meter, and ``network`` a feeder.
    inverter
        The preset or curves of the rows ``volt-var``, ``volt-watt`` and ``network+volt-watt``, in which all of the
        community's PV has them. The first leaves out the volt-watt curve. With ``"none"``, the default leaves out
        these rows.
    progress
        Called with the number of intervals done and their total, over all runs.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"compare takes a Scenario, not {type(scenario).__name__}; load_scenario reads one.")
    variants = _variants(scenario, mechanisms, inverter)

    def report(earlier: int, done: int, total: int) -> None:
        if progress:
            progress(earlier * total + done, len(variants) * total)

    rows = [
        _row(run(variant, cross_check="none", progress=partial(report, earlier)))
        for earlier, variant in enumerate(variants.values())
    ]
    labels = pd.Index(list(variants), name="mechanism")
    tables = {
        "compare": pd.DataFrame([row.figures for row in rows], labels),
        "gain_by_period": pd.concat([row.gain_by_period for row in rows], axis=1, keys=labels),
        "bills": pd.DataFrame([row.bills["payment"] for row in rows], labels),
        "gains": pd.DataFrame([row.bills["gain"] for row in rows], labels),
        "intervals": pd.concat([row.intervals for row in rows], keys=labels),
    }
    warnings = grouped_warnings({label: row.warnings for label, row in zip(labels, rows, strict=True)}, listing)
    summary = {"mechanisms": list(labels), "scenario": rows[0].settings, "warnings": warnings}
    if not isinstance(mechanisms, Mapping) and labels.isin(INVERTER_ROWS).any():
        summary["inverter"] = inverter_words(inverter)
    return Comparison(tables, summary)


def _variants(
    scenario: Scenario, mechanisms: Iterable[str] | Mapping[str, Market] | None, inverter: InverterSpec
) -> dict[str, Scenario]:
    with_functions = inverter_rows_for(scenario, inverter)
    if mechanisms is None:
        has_envelope = scenario.market.import_limit_kw is not None or scenario.market.export_limit_kw is not None
        applies = {"community-envelope": has_envelope, "network": scenario.feeder is not None}
        mechanisms = [name for name in MECHANISMS if applies.get(name, True)] + with_functions
    if isinstance(mechanisms, Mapping):
        markets = {str(label): market for label, market in mechanisms.items()}
        wrong = [label for label, market in markets.items() if not isinstance(market, Market)]
        raise_if_any([f"The label '{label}' must map to a Market." for label in wrong])
        variants = {label: replace(scenario, market=market) for label, market in markets.items()}
    else:
        names = [mechanisms] if isinstance(mechanisms, str) else list(mechanisms)
        if not all(isinstance(name, str) for name in names):
            raise InputError("`mechanisms` lists names. To compare whole Markets, label each: {'label': Market(...)}.")
        variants = {name: _named(scenario, name, inverter) for name in names}
    if not variants:
        raise InputError("There is no mechanism to compare.")
    return variants


def _named(scenario: Scenario, name: str, inverter: InverterSpec) -> Scenario:
    if name not in INVERTER_ROWS:
        return replace(scenario, market=_market_of(scenario, name))
    market = _market_of(scenario, INVERTER_ROWS[name].mechanism)
    return replace(scenario_of_row(scenario, name, inverter), market=market)


def _market_of(scenario: Scenario, name: str) -> Market:
    market = varied(scenario.market, mechanism=name, settlement=None)
    has_no_operator = name in MECHANISMS and MECHANISMS[name].own_meters
    return varied(market, battery_policy="myopic") if has_no_operator else market


def _row(result: Result) -> _Row:
    """All that is kept of a run, so that its tables can go before the next one starts."""
    gain_by_period = result.statements["gain"].groupby(level=0, sort=False).sum()
    settings = {key: value for key, value in result.summary["scenario"].items() if key in _COMMON_SETTINGS}
    intervals = result.intervals.filter(_BY_INTERVAL).copy()
    return _Row(headline_figures(result), gain_by_period, result.bills, result.warnings, intervals, settings)


def headline_figures(result: Result) -> dict[str, Any]:
    """A run as one row of a table."""
    market, grid, settings = (result.summary[part] for part in ("market", "grid", "scenario"))
    bills, hours = result.bills, settings["interval_minutes"] / 60
    has_pv = owns_pv(bills)
    figures = {
        "settlement": settings["settlement"],
        "welfare": market["welfare"],
        "gain": market["gain_over_standalone"],
        "gain_per_pv_owner": bills["gain"][has_pv].mean(),
        "gain_per_other_member": bills["gain"][~has_pv].mean(),
        **{key: market[key] for key in _MARKET_FIGURES},
        "reverse_flow_hours": float((result.intervals["meter_kw"] < -1e-6).sum() * hours),
        "troubled_hours": float((result.intervals["status"] != "ok").sum() * hours),
    }
    if grid:
        figures |= {key: grid[key] for key in ("loss_kwh", "violation_hours", "outside_band_pu")}
        for key in ("vm_min_pu", "vm_max_pu", "loading_max_percent"):
            figures[key] = grid[key]["value"] if grid[key] else float("nan")
    return figures | audit(result).verdicts["verdict"].drop("group_rationality").to_dict()
