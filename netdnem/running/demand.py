"""The community's demand curves for a block of intervals."""

from typing import NamedTuple

import numpy as np

from feeders.arrays import Floats
from netdnem.clearing.curves import GENERATION, STEP, Curves, join, pieces
from netdnem.clearing.problem import Envelopes
from netdnem.community.calibration import calibrated
from netdnem.community.members import Roster
from netdnem.scenario import Setup


class Demand(NamedTuple):
    curves: Curves
    envelopes: Envelopes  # without rows where no member has one
    available_kw: Floats  # PV by member
    standby_kw: Floats  # what inverters draw at night


def demand_in(setup: Setup, rows: slice) -> Demand:
    roster = setup.roster
    pv_kw = roster.pv.block(rows)
    parts = [*roster.devices, _generation(roster, pv_kw)]
    metered = np.sort(roster.load.positions)
    if len(metered):
        load_kw = _columns(roster.load.block(rows), metered)
        parts.append(calibrated(metered, load_kw, roster.elasticity[metered], setup.reference_price[rows]))
    return Demand(join(parts), _envelopes(roster, rows), np.maximum(pv_kw, 0), np.maximum(-pv_kw, 0))


def _columns(table: Floats, chosen: np.ndarray) -> Floats:
    return table if len(chosen) == table.shape[1] else table[:, chosen]


def _generation(roster: Roster, pv_kw: Floats) -> Curves:
    """Curtailable PV is a step at a price of 0. Other PV, and an inverter's standby draw, is fixed."""
    owners = np.sort(roster.pv.positions)
    taken_kw = -_columns(pv_kw, owners)
    ceiling_kw = np.where(roster.curtailable[owners], 0.0, -np.inf)
    return pieces(owners, STEP, price=0.0, min_kw=taken_kw, max_kw=np.maximum(taken_kw, ceiling_kw), role=GENERATION)


def _envelopes(roster: Roster, rows: slice) -> Envelopes:
    envelopes = Envelopes(-roster.export_limit_kw.block(rows), roster.import_limit_kw.block(rows))
    return envelopes if any(np.isfinite(side).any() for side in envelopes) else without(envelopes)


def without(envelopes: Envelopes) -> Envelopes:
    return Envelopes(envelopes.lower_kw[:0], envelopes.upper_kw[:0])
