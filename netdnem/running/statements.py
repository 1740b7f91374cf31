"""Members' totals, accrued by billing period as blocks arrive."""

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.running.tables import Columns
from netdnem.scenario import Setup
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
        self.totals = np.zeros((len(periods.labels), len(setup.roster.names), len(_COLUMNS)))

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
        return period[starts], np.stack([*(kw * hours for kw in energy), *money], axis=-1)

    def add(self, periods: np.ndarray, sums: Floats) -> None:
        np.add.at(self.totals, periods, sums)

    def tables(self) -> dict[str, pd.DataFrame]:
        members = self.setup.roster.names.rename("member")
        index = pd.MultiIndex.from_product([self.periods.labels, members])
        statements = pd.DataFrame(self.totals.reshape(len(index), -1), index, _COLUMNS)
        bills = pd.DataFrame(self.totals.sum(axis=0), members, _COLUMNS)
        for table in (statements, bills):
            table["gain"] = table["surplus"] - table["standalone_surplus"]
        if self.setup.site:
            bills.insert(0, "bus", self.setup.roster.bus)
        return {"bills": bills, "statements": statements}
