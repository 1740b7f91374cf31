"""What a block's regulators, capacitors and inverters did, as rows of the result's tables."""

import numpy as np
import pandas as pd

from feeders.arrays import Floats
from feeders.controls.discrete import Controls
from netdnem.results.controls import discrete_names, label_of
from netdnem.running.block import Block
from netdnem.scenario.scenario import Setup


def control_tables(setup: Setup, block: Block) -> dict[str, tuple[pd.Index, Floats]]:
    """Each table's column labels and values. A table is there only where its kind of control acts."""
    assert setup.site is not None and block.flows is not None
    controls, state, tables = setup.site.controls, _states(block), {}
    taps, banks = len(controls.regulators), len(controls.capacitors)
    if taps:
        tables["taps"] = pd.Index([one.name for one in controls.regulators], name="regulator"), state[:, :taps]
    if banks:
        names = pd.Index([one.name for one in controls.capacitors], name="capacitor")
        tables["capacitor_steps"] = names, state[:, taps : taps + banks]
    connection, members = setup.site.inverters.connection, setup.member_data.names.rename("member")
    if block.shed_kw is not None and (is_theirs := connection >= 0).any():
        kvar = np.zeros((len(state), len(setup.site.bus_of_connection)))
        kvar[:, connection[is_theirs]] = block.flows.inverter_kvar[:, is_theirs]
        own_kvar, central_kvar = np.hsplit(kvar, [len(members)])
        tables["inverter_kvar"] = members, own_kvar + central_kvar @ setup.shares[setup.central]
        tables["inverter_curtailed_kw"] = members, block.shed_kw
    return tables


def control_columns(setup: Setup, block: Block) -> dict[str, np.ndarray]:
    """Those of ``intervals``."""
    assert setup.site is not None and block.flows is not None
    columns, flows, is_own = {}, block.flows, setup.site.inverters.connection < 0
    if block.state_before is not None and len(block.state_before):
        columns["controls_moved"] = _moves(setup.site.controls, np.vstack([block.state_before, _states(block)]))
    if block.shed_kw is not None and not is_own.all():
        columns["inverter_curtailed_kw"] = block.shed_kw.sum(axis=1)
    if is_own.any():
        shed_kw = np.maximum(flows.loads.offered_kw - flows.inverter_kw, 0)
        columns["background_curtailed_kw"] = shed_kw[:, is_own].sum(axis=1)
        columns["background_inverter_kvar"] = flows.inverter_kvar[:, is_own].sum(axis=1)
    return columns


def _states(block: Block) -> Floats:
    assert block.flows is not None
    return np.broadcast_to(block.flows.loads.state, (len(block.cost), block.flows.loads.state.shape[1]))


def _moves(controls: Controls, states: Floats) -> np.ndarray:
    """For each state but the first, the steps from the one before, as in ``reg1 +2; cap1 -1``."""
    labels = [label_of(name) for name in discrete_names(controls)]
    step = np.array([*(one.step_pu for one in controls.regulators), *[1.0] * len(controls.capacitors)])
    change = np.diff(states[:, : len(labels)], axis=0)
    # A continuous regulator has no steps, and each of its moves counts as one.
    steps = np.rint(np.divide(change, step, out=np.sign(change.round(9)), where=step > 0)).astype(int)
    moves = np.full(len(steps), "", dtype=object)
    for row in np.flatnonzero(steps.any(axis=1)):
        moves[row] = "; ".join(f"{labels[k]} {steps[row, k]:+d}" for k in np.flatnonzero(steps[row]))
    return moves
