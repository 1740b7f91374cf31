"""Members' totals, accrued by billing period as blocks arrive."""

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.clearing.netting import period_means
from netdnem.running.tables import Columns
from netdnem.scenario import Setup
from netdnem.settlement.ledger import ledger_of_readings
from netdnem.settlement.shapley import EXACT_UP_TO
from netdnem.settlement.sharing import shapley_estimate
from netdnem.timeline import Periods

_COLUMNS = (
    "net_kwh",
    "import_kwh",
    "export_kwh",
    "consumption_kwh",
    "generation_kwh",
    "curtailed_kwh",
    "payment",
    "allocation",
    "surplus",
    "standalone_surplus",
    "loss_charge",
)


class Statements:
    def __init__(self, setup: Setup, periods: Periods) -> None:
        self.setup, self.periods = setup, periods
        self.sampled = setup.settlement == "shapley" and len(setup.roster.names) > EXACT_UP_TO
        self.columns = [*_COLUMNS, *["variance"] * self.sampled]
        self.totals = np.zeros((len(periods.labels), len(setup.roster.names), len(self.columns)))

    def accrue(self, rows: slice, tables: dict[str, Columns], available_kw: Floats) -> tuple[np.ndarray, Floats]:
        """A block's sums, for `add`. Safe to call from any thread."""
        period = self.periods.of_interval[rows]
        starts = np.flatnonzero(np.diff(period, prepend=-1))

        def total(values: Floats) -> Floats:
            values = np.broadcast_to(values, (len(period), values.shape[1]))
            return np.array([part.sum(axis=0) for part in np.split(values, starts[1:])])

        net_kw, hours = tables["net_kw"].values, self.setup.timeline.hours
        net, imported, curtailed = total(net_kw), total(np.maximum(net_kw, 0)), total(tables["curtailed_kw"].values)
        generated = total(available_kw) - curtailed
        energy = net, imported, imported - net, total(tables["consumption_kw"].values), generated, curtailed
        names = "payments", "allocations", "surplus", "standalone_surplus", "loss_charges"
        money = (total(tables[name].values) if name in tables else np.zeros_like(net) for name in names)
        variance = [total(self._variance(rows, net_kw)) * hours**2] if self.sampled else []
        return period[starts], np.stack([*(kw * hours for kw in energy), *money, *variance], axis=-1)

    def _variance(self, rows: slice, net_kw: Floats) -> Floats:
        """Of the rule's own draws, on readings without members' shares of any losses."""
        netted = self.setup.netted_in(rows)
        ledger = ledger_of_readings(period_means(net_kw, netted), self.setup.rates.block(rows))
        return shapley_estimate(ledger.under(self.setup.market, rows, netted)).variance

    def add(self, periods: np.ndarray, sums: Floats) -> None:
        np.add.at(self.totals, periods, sums)

    def tables(self) -> dict[str, pd.DataFrame]:
        members = self.setup.roster.names.rename("member")
        index = pd.MultiIndex.from_product([self.periods.labels, members])
        statements = pd.DataFrame(self.totals.reshape(len(index), -1), index, self.columns)
        bills = pd.DataFrame(self.totals.sum(axis=0), members, self.columns)
        for table in (statements, bills):
            table["gain"] = table["surplus"] - table["standalone_surplus"]
            if self.sampled:
                table["standard_error"] = np.sqrt(table.pop("variance"))
        if (site := self.setup.site) and site.phases:
            places = site.phases.places()[site.bus_of_connection[: len(members)]]
            bills.insert(0, "bus", places[:, 0])
            bills.insert(1, "phase", places[:, 1])
        elif site:
            bills.insert(0, "bus", self.setup.roster.bus)
        return {"bills": bills, "statements": statements}
