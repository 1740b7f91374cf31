"""The clearing problem for a block of intervals, and its solution.

Members' utility less the meter's bill is maximised on a tree of nodes stored parent first. Node 0 is the meter.
Each node has two rows, both linear in net consumption: the fall in squared voltage from the root to the node
(rows ``0 … n−1``), and the flow into the node's subtree (rows ``n … 2n−1``). Row ``n`` is thus the meter's reading.
An unbalanced feeder is no such tree, and adds general sensitivity rows (``2n …``).
A row's dual is positive at its upper bound, and a node's price is the duals weighted by its effect on the rows.
"""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats, Indices, Ints
from feeders.balanced.tree import along_paths
from feeders.unbalanced.triangular import Triangular
from netdnem.solver.curves import Curves

# Flags in `Solution.status`.
LIMIT_UNMET = 1
ENVELOPE_UNMET = 2
GENERAL_SOLVER = 4
UNSOLVED = 8
CONGESTED = 16
AC_UNSETTLED = 32

# A step is a ramp this wide, as a fraction of the price scale, so that equal offers share pro rata.
STEP_WIDTH = 1e-7


class SensitivityRows(NamedTuple):
    """Rows that are any linear function of the kW at the nodes. Slots 0 … n−1 of `triangular` are the nodes."""

    triangular: Triangular
    reach: Floats  # by slot: how far one kW moves it at most, or else 1 where it is in kW itself
    slot: Indices  # by row
    upstream: Ints  # by row: its neighbour towards the root, or itself
    twin: Ints  # by row: the first with the same weights, among the phases of one bus or branch
    weight_by_interval: Floats = np.empty((0, 0))  # where they vary: each row is copied into the triangular in turn


class Network(NamedTuple):
    parent: Ints
    resistance: Floats  # fall in squared voltage along the branch into each node, per kW
    sensitivity_rows: SensitivityRows | None = None

    def meter_row(self) -> int:
        """The row of the meter's reading, which is the flow into node 0."""
        return len(self.parent)

    def envelope_row(self) -> int:
        """The row of the community's envelope, which is the flow into node 1."""
        return self.meter_row() + 1

    def first_sensitivity_row(self) -> int:
        return 2 * len(self.parent)

    def row_count(self) -> int:
        return self.first_sensitivity_row() + (len(self.sensitivity_rows.slot) if self.sensitivity_rows else 0)

    def reach(self) -> Floats:
        """Each row's effect on itself, which turns its dual into a price and its value into kW."""
        general = self.sensitivity_rows.reach[self.sensitivity_rows.slot] if self.sensitivity_rows else np.empty(0)
        return np.concatenate([along_paths(np.add, self.parent, self.resistance), np.ones(len(self.parent)), general])


class Limits(NamedTuple):
    """Bounds on the rows: a row of bounds an interval, or one for all."""

    lower: Floats
    upper: Floats


class Envelopes(NamedTuple):
    """Bounds on each owner's net consumption: intervals × owners, or one row for all."""

    lower_kw: Floats
    upper_kw: Floats


class Storage(NamedTuple):
    """Batteries. Each has steps among the pieces, which its state of charge cuts down interval by interval."""

    piece: Ints
    battery: Ints  # of each of those pieces
    capacity_kwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    initial_kwh: Floats


NO_STORAGE = Storage(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0), np.empty(0))


class Problem(NamedTuple):
    curves: Curves
    node_of_owner: Ints
    meter_of_owner: Ints  # empty where all share node 0; else each run of equal values nets behind a meter of its own
    envelopes: Envelopes
    network: Network
    limits: Limits
    storage: Storage
    buy: Floats
    sell: Floats
    hours: float
    netted: int  # intervals in each netting period
    price_scale: float
    price_cap: float
    # By owner: curves are shifted to answer a price this much above the solver's, and the cap applies to the sum.
    price_correction: Floats = np.empty((0, 0))


class Solution(NamedTuple):
    """A row an interval."""

    kw: Floats  # by piece
    price: Floats  # by node; by owner where owners have meters of their own
    dual: Floats  # by row
    net_at_buy_kw: Floats  # the meter's reading, had the community price been the buy rate
    net_at_sell_kw: Floats
    stored_kwh: Floats  # by battery, at the interval's end
    status: Ints


def unlimited(network: Network, intervals: int = 1) -> Limits:
    """No limit binds, and the meter's price leaves the tariff's rates only to balance the community."""
    shape, meter = (intervals, network.row_count()), network.meter_row()
    limits = Limits(np.full(shape, -np.inf), np.full(shape, np.inf))
    limits.lower[:, meter] = limits.upper[:, meter] = 0.0
    return limits


def single_bus() -> Network:
    """The meter and one node, whose flow row holds the community's envelope."""
    return Network(np.array([-1, 0]), np.zeros(2))
