"""One interval's row of each table of a result."""

import numpy as np
import pandas as pd

from feeders.errors import suggestion
from netdnem.pricing.prices import bus_of_owner
from netdnem.running.block import Block
from netdnem.running.tables import Columns
from netdnem.scenario.scenario import Setup


class Interval:
    """What a `Stepper` gives for an interval.

    Each table of a `Result` that has a row an interval is an attribute, holding that row as a Series named by the
    time: ``prices``, ``net_kw``, ``payments``, ``vm_pu``, ``stored_kwh`` and so on. Each column of ``intervals`` is an
    attribute too, such as ``community_price``, unless a table has its name.

    Attributes
    ----------
    time : Timestamp
        The interval's start.
    intervals : Series
        Its row of `Result.intervals`.
    member_prices : Series
        The price that each member faces. Where members face the tariff itself, the rate of its own reading.
    readings_kw : Series
        What each member's own meter reads: ``net_kw`` without shares of central assets.
    """

    def __init__(self, time: pd.Timestamp, tables: dict[str, Columns], figures: dict[str, np.ndarray]) -> None:
        self.time, self._tables, self._figures = time, tables, figures

    @property
    def intervals(self) -> pd.Series:
        return pd.Series({name: column.item() for name, column in self._figures.items()}, name=self.time)

    def __getattr__(self, name: str) -> pd.Series:
        tables, figures = (vars(self).get(key, {}) for key in ("_tables", "_figures"))
        if name in tables:
            labels, values = tables[name]
            return pd.Series(values[0], labels, name=self.time, copy=True)
        if name in figures:
            return figures[name].item()
        raise AttributeError(f"This Interval has no '{name}'.{suggestion(name, [*tables, *figures])}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables, *self._figures]

    def __repr__(self) -> str:
        return f"<Interval {self.time}: {self.zone} at {self.community_price:.4g}, {self.status}>"


def interval_of(setup: Setup, block: Block, tables: dict[str, Columns], figures: dict[str, np.ndarray]) -> Interval:
    """From a block of one interval and its tables."""
    members, buses = tables["net_kw"].labels, tables["prices"].labels
    added = {
        "member_prices": Columns(members, _member_prices(setup, block)),
        "readings_kw": Columns(members, block.by_connection.net_kw[:, : len(members)]),
        "price_energy": Columns(buses, np.broadcast_to(block.prices.community, (1, len(buses)))),
        "price_loss": Columns(buses, np.broadcast_to(0.0, (1, len(buses)))),
    }
    return Interval(setup.timeline.times[0], added | tables, figures)


def _member_prices(setup: Setup, block: Block) -> np.ndarray:
    if setup.mechanism.own_meters:
        return np.where(block.accounts.net_kw >= 0, *block.ledger.rates)
    return block.prices.by_solver_bus[:, bus_of_owner(block.cleared)[: len(setup.member_data.names)]]
