"""The radial feeder."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.balanced import tables, topology
from feeders.balanced.model import BalancedModel, Origin
from feeders.balanced.tree import Tree, per_unit_tree
from feeders.errors import listing, raise_if_any
from feeders.interface import BaseFeeder, changed, described

if TYPE_CHECKING:
    import networkx as nx
    from pandapower import pandapowerNet


class Feeder(BaseFeeder[BalancedModel]):
    """A balanced radial network below one slack bus. It is checked when built, and never changes.

    Parameters
    ----------
    branches : DataFrame
        A row a branch, in any order and direction. Cells may be text.

        - ``from_bus``, ``to_bus``: bus names, kept as text.
        - ``r_ohm``, ``x_ohm``: series impedance a phase, referred to the ``to_bus`` side. Zero is a closed switch.
        - ``max_kva``, optional: the current limit, as three-phase kVA at nominal voltage. Blank means none.
        - ``max_to_kva``, optional: the limit at the ``to_bus`` end, where it differs.
        - ``ratio``, optional: off-nominal turns ratio at the ``from_bus`` end. Above 1 it lowers ``to_bus``.
        - ``g_from_us``, ``b_from_us``, ``g_to_us``, ``b_to_us``, optional: shunt admittance at each end of the series
          impedance, in microsiemens, referred like it. Line charging has a positive ``b``.
        - ``name``, optional: by default "from-to", counted from the slack.
    buses : DataFrame, optional
        A row for any of the buses, named by a ``bus`` column or else the index. Each column is optional: ``vn_kv``;
        the background ``load_kw``, ``load_kvar``, ``generation_kw`` and ``generation_kvar``; ``shunt_kw`` and
        ``shunt_kvar``, consumed at 1 pu by a constant impedance (negative for a capacitor); coordinates ``x``, ``y``.
    vn_kv : float, optional
        Nominal line-to-line voltage of the buses that have none in ``buses``.
    slack_bus : str or int, optional
        By default, the one bus that is never a ``to_bus``.
    v_slack_pu : float
        Voltage of the slack bus.
    name : str
        What reports call the feeder.
    notes : iterable of str
        Sentences on what was merged, ignored or assumed in making the tables.
    origin : Origin, optional
        Set by an importer: the net that the tables were made from.

    Raises
    ------
    InputError
        With every fault found, such as a loop, an island or a cell that is not a number.
    """

    def __init__(
        self,
        branches: pd.DataFrame,
        buses: pd.DataFrame | None = None,
        *,
        vn_kv: float | None = None,
        slack_bus: str | int | None = None,
        v_slack_pu: float = 1.0,
        name: str = "",
        notes: Iterable[str] = (),
        origin: Origin | None = None,
    ) -> None:
        findings = tables.Findings(notes=[notes] if isinstance(notes, str) else list(notes))
        v_slack_pu = tables.positive_number(v_slack_pu, "v_slack_pu", findings)
        branches = tables.typed_branches(branches, findings)
        buses = tables.typed_buses(pd.DataFrame() if buses is None else buses, findings)
        order, rows = topology.radial_order(branches, buses.index, slack_bus, findings)
        buses = _all_buses(buses, order, vn_kv, findings)
        raise_if_any(findings.faults)

        branches = topology.oriented(branches.iloc[rows], buses, findings)
        self._model = BalancedModel(
            name=str(name),
            slack_bus=buses.index[0],
            v_slack_pu=v_slack_pu,
            notes=tuple(findings.notes),
            bus_table=buses,
            branch_table=branches,
            tree=per_unit_tree(branches, buses),
            origin=origin,
        )

    @classmethod
    def from_networkx(
        cls,
        graph: "nx.Graph",
        *,
        vn_kv: float | None = None,
        slack_bus: str | int | None = None,
        v_slack_pu: float | None = None,
        name: str | None = None,
    ) -> Self:
        """Build a feeder from a graph whose edges and nodes carry the columns of the branch and bus tables.

        A keyword that is left out is taken from ``graph.graph``, if it is there. An undirected graph needs
        ``slack_bus``, and its edges are read as running away from that bus.
        """
        from feeders.balanced.graphs import feeder_arguments

        return cls(**feeder_arguments(graph, vn_kv=vn_kv, slack_bus=slack_bus, v_slack_pu=v_slack_pu, name=name))

    @property
    def buses(self) -> pd.DataFrame:
        """A copy of the bus table, depth first from the slack. Every array by bus has this order."""
        return self._model.buses.copy()

    @property
    def branches(self) -> pd.DataFrame:
        """A copy of the branch table, indexed by name. Row k − 1 runs from the parent of bus k to bus k."""
        return self._model.branches.copy()

    @property
    def slack_bus(self) -> str:
        """The bus that holds its voltage and supplies the rest."""
        return self._model.slack_bus

    @property
    def v_slack_pu(self) -> float:
        """The voltage of the slack bus."""
        return self._model.v_slack_pu

    @property
    def name(self) -> str:
        """What reports call the feeder."""
        return self._model.name

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was merged, ignored or assumed."""
        return self._model.notes

    @property
    def exempt(self) -> tuple[str, ...]:
        """The buses and branches to which no limit applies, as ``netdnem.load_feeder`` was told."""
        return self._model.exempt

    @property
    def origin(self) -> Origin | None:
        """For a feeder from pandapower or SimBench, the holder of the original ``net``; otherwise None."""
        return self._model.origin

    @property
    def tree(self) -> Tree:
        """Per-unit arrays for kernels. They are shared, not copied: do not write to them."""
        return self._model.tree

    @property
    def background_kw(self) -> Floats:
        """The feeder's own load less its own generation, by bus."""
        return self._model.net_load("kw")

    @property
    def background_kvar(self) -> Floats:
        """The feeder's own reactive load less its own reactive generation, by bus, without shunts."""
        return self._model.net_load("kvar")

    def without_background(self) -> Self:
        """The same feeder without its own loads and generators. Shunts stay."""
        buses = self._model.buses.assign(**dict.fromkeys(tables.BACKGROUND_COLUMNS, 0.0))
        return changed(self, bus_table=buses, controls=self._model.controls._replace(inverters=()), saved_mvar=())

    def position(self, names: Iterable[object]) -> Ints:
        """Where each named bus stands in ``buses``, or -1 if it is unknown."""
        texts = [names] if isinstance(names, str) else [str(name) for name in names]
        return self._model.buses.index.get_indexer(texts).astype(np.int64)

    def r_matrix(self) -> pd.DataFrame:
        """R of LinDistFlow: the fall in the row bus's squared per-unit voltage for each kW at the column bus.

        It is twice the resistance that the two buses' paths to the slack share. Off-nominal ratios scale its rows.
        The slack is left out. Past 10,000 buses the dense matrix is refused with an `InputError`.
        """
        from feeders.balanced.lindistflow import sensitivity_matrix

        return sensitivity_matrix(self.tree, self._model.buses.index, self.tree.r_pu)

    def x_matrix(self) -> pd.DataFrame:
        """X of LinDistFlow: as `r_matrix`, for each kvar."""
        from feeders.balanced.lindistflow import sensitivity_matrix

        return sensitivity_matrix(self.tree, self._model.buses.index, self.tree.x_pu)

    def power_flow(self) -> pd.DataFrame:
        """Solve the AC power flow at the feeder's own loads, with its controls at rest.

        Returns
        -------
        DataFrame
            By bus: ``vm_pu``, its LinDistFlow estimate ``vm_linear_pu``, the net consumption ``p_kw`` and ``q_kvar``,
            and the feeding ``branch`` with its ``loading_percent`` (NaN if unrated). ``attrs`` holds the totals
            ``loss_kw``, ``slack_kw`` and ``slack_kvar``.

        Raises
        ------
        InputError
            If the flow does not converge.
        """
        return self._model.snapshot().flow

    def to_networkx(self) -> "nx.DiGraph":
        """A graph directed away from the slack, with the tables' columns as attributes."""
        from feeders.balanced.graphs import to_graph

        return to_graph(self._model)

    def to_pandapower(self) -> "pandapowerNet":
        """An electrically equal pandapower net, with loads and controllers. Its bus k is bus k of ``buses``."""
        from feeders.formats.pandapower.controlled_net import to_controlled_net

        return to_controlled_net(self._model)

    def __repr__(self) -> str:
        return described(self._model, f"Feeder {self.name!r}" if self.name else "Feeder", "slack")


def _all_buses(listed: pd.DataFrame, order: list[str], vn_kv: float | None, findings: tables.Findings) -> pd.DataFrame:
    """A row for every bus, whether the user listed it or not."""
    blanks = {name: column.blank for name, column in tables.BUS_COLUMNS.items()}
    buses = listed.reindex(pd.Index(order, name="bus"))
    if vn_kv is not None:
        blanks["vn_kv"] = tables.positive_number(vn_kv, "vn_kv", findings)
    elif (unknown := buses["vn_kv"].isna()).any():
        findings.faults.append(
            f"The nominal voltage of bus {listing(buses.index[unknown])} is unknown. Set vn_kv, line to line in kV."
        )
    return buses.fillna(blanks)
