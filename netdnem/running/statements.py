"""Members' totals, accrued by billing period as blocks arrive."""

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from netdnem.running.block import Block
from netdnem.running.tables import Columns
from netdnem.scenario.scenario import Setup
from netdnem.scenario.timeline import Periods
from netdnem.settlement.shapley import EXACT_UP_TO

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
        self.setup, self.periods, self.columns = setup, periods, accrued_columns(setup)
        self.totals = np.zeros((len(periods.labels), len(setup.member_data.names), len(self.columns)))

    def accrue(self, block: Block, tables: dict[str, Columns]) -> tuple[np.ndarray, Floats]:
        """A block's sums, for `add`. Safe to call from any thread."""
        period = self.periods.of_interval[block.rows]
        starts = np.flatnonzero(np.diff(period, prepend=-1))

        def total(values: Floats) -> Floats:
            values = np.broadcast_to(values, (len(period), values.shape[1]))
            return np.array([part.sum(axis=0) for part in np.split(values, starts[1:])])

        net_kw, hours = tables["net_kw"].values, self.setup.timeline.hours
        net, imported, curtailed = total(net_kw), total(np.maximum(net_kw, 0)), total(tables["curtailed_kw"].values)
        generated = total(np.maximum(block.demand.pv_kw, 0)) - curtailed
        energy = net, imported, imported - net, total(tables["consumption_kw"].values), generated, curtailed
        names = "payments", "allocations", "surplus", "standalone_surplus", "loss_charges"
        money = [total(tables[name].values) if name in tables else np.zeros_like(net) for name in names]
        if "variance" in self.columns and block.cost_variance is not None:
            money.append(total(block.cost_variance) * hours**2)
        return period[starts], np.stack([*(kw * hours for kw in energy), *money], axis=-1)

    def add(self, periods: np.ndarray, sums: Floats) -> None:
        np.add.at(self.totals, periods, sums)

    def tables(self) -> dict[str, pd.DataFrame]:
        return statement_tables(self.setup, self.periods.labels, self.totals)


def accrued_columns(setup: Setup) -> list[str]:
    sampled = setup.settlement == "shapley" and len(setup.member_data.names) > EXACT_UP_TO
    return [*_COLUMNS, "variance"] if sampled else list(_COLUMNS)


def statement_tables(setup: Setup, periods: pd.Index, totals: Floats) -> dict[str, pd.DataFrame]:
    """``bills`` and ``statements``, from totals by period, member and `accrued_columns`."""
    members, columns = setup.member_data.names.rename("member"), accrued_columns(setup)
    index = pd.MultiIndex.from_product([periods, members])
    statements = pd.DataFrame(totals.reshape(len(index), len(columns)), index, columns)
    bills = pd.DataFrame(totals.sum(axis=0), members, columns)
    for table in (statements, bills):
        table["gain"] = table["surplus"] - table["standalone_surplus"]
        if "variance" in columns:
            table["standard_error"] = np.sqrt(table.pop("variance"))
    if (site := setup.site) and site.phases:
        places = site.phases.places()[site.bus_of_connection[: len(members)]]
        bills.insert(0, "bus", places[:, 0])
        bills.insert(1, "phase", places[:, 1])
    elif site:
        bills.insert(0, "bus", setup.member_data.bus)
    return {"bills": bills, "statements": statements}
