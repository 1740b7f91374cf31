"""The best battery schedule when the whole horizon is known: every interval in one program for the general solver.

Each interval contributes its own `general.Program`. Rows for the stored energy ``e`` link them:
``e[t] = e[t−1] + hours · (charge · efficiency − discharge / efficiency)``, between 0 and the capacity.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from feeders.arrays import Floats
from netdnem.solver.curves import HYPERBOLA, RAMP
from netdnem.solver.general import Program, equations, solve, widened
from netdnem.solver.netting import folded
from netdnem.solver.problem import Problem


def best_schedule_kw(blocks: Sequence[Problem]) -> Floats | None:
    """Intervals × batteries, for consecutive blocks; None if the solver fails. Stored energy ends at salvage value."""
    first = blocks[0]
    storage, intervals = first.storage, sum(len(block.buy) for block in blocks)
    parts = [_intervals_apart(folded(block) if block.netted > 1 else block) for block in blocks]
    apart = Program._make(
        sparse.block_diag(field, "csr") if sparse.issparse(field[0]) else np.concatenate(field)
        for field in zip(*parts, strict=True)
    )
    optimum = solve(_with_stored_energy(apart, blocks, intervals), first.price_scale, tolerance=1e-9)
    if optimum is None:
        return None
    # From the stored energy, because at negative prices the optimum may charge and discharge at once to waste power.
    stored_kwh = np.clip(optimum.value[len(apart.lower) :].reshape(intervals, -1), 0, storage.capacity_kwh)
    gain_kw = np.diff(stored_kwh, axis=0, prepend=storage.initial_kwh[np.newaxis]) / first.hours
    return np.where(gain_kw > 0, gain_kw / storage.charge_efficiency, gain_kw * storage.discharge_efficiency)


def _intervals_apart(problem: Problem) -> Program:
    """A copy of the network for each row of the problem, with the owners' envelopes as further rows."""
    curves, network, copies = problem.curves, problem.network, len(problem.buy)

    def flat(table: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table, (copies, table.shape[-1])).ravel()

    def copied(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
        return sparse.kron(sparse.identity(copies), matrix, "csr")

    uses, defines, unit = equations(network, problem.node_of_owner[curves.owner])
    count, meter, slope = defines.shape[0], network.meter_row(), flat(curves.slope)
    cap = flat(widened(np.where(network.reach() > 0, problem.price_cap, 0.0), count))
    price_below, price_above = -cap, cap.copy()
    price_below[meter::count], price_above[meter::count] = problem.sell, problem.buy
    program = Program(
        flat(curves.shape == HYPERBOLA),
        flat(curves.price),
        np.zeros(len(slope)),
        np.divide(1.0, slope, out=np.zeros(len(slope)), where=flat(curves.shape == RAMP) & (slope > 0)),
        flat(curves.min_kw),
        flat(curves.max_kw),
        copied(uses),
        copied(defines),
        np.zeros(copies * count),
        flat(widened(problem.limits.lower / unit, count)),
        flat(widened(problem.limits.upper / unit, count)),
        price_below,
        price_above,
    )
    if not len(problem.envelopes.lower_kw):
        return program
    pieces, owners = len(curves.owner), len(problem.node_of_owner)
    owns = copied(sparse.csr_matrix((np.ones(pieces), (curves.owner, np.arange(pieces))), (owners, pieces)))
    lower, upper = (flat(side) for side in problem.envelopes)
    return _with_rows(program, owns, sparse.identity(len(lower)), np.zeros(len(lower)), lower, upper, problem.price_cap)


def _with_stored_energy(program: Program, blocks: Sequence[Problem], intervals: int) -> Program:
    """Each battery's kWh at each interval's end is that of the one before, plus what it gained (equation 14)."""
    first = blocks[0]
    storage, batteries = first.storage, len(first.storage.capacity_kwh)
    charges = np.arange(len(storage.piece)) < batteries
    into, out_of = storage.charge_efficiency[storage.battery], storage.discharge_efficiency[storage.battery]
    kwh_per_kw = np.where(charges, into, 1 / out_of) * first.hours

    def gains(block: Problem) -> sparse.csr_matrix:
        one = sparse.csr_matrix(
            (kwh_per_kw, (storage.battery, block.storage.piece)), (batteries, len(block.curves.owner))
        )
        return sparse.kron(sparse.identity(len(block.buy)), one)

    count = intervals * batteries
    change = sparse.identity(count) - sparse.eye(count, k=-batteries)
    initial_kwh = np.pad(storage.initial_kwh, (0, count - batteries))
    bounds = np.zeros(count), np.tile(storage.capacity_kwh, intervals)
    return _with_rows(
        program,
        sparse.block_diag([gains(block) for block in blocks]),
        change,
        -initial_kwh,
        *bounds,
        100 * first.price_cap,
    )


def _with_rows(
    program: Program,
    uses: sparse.spmatrix,
    defines: sparse.spmatrix,
    rest: Floats,
    lower: Floats,
    upper: Floats,
    penalty: float,
) -> Program:
    return program._replace(
        uses=sparse.vstack([program.uses, uses], "csr"),
        defines=sparse.block_diag([program.defines, defines], "csr"),
        rest=np.append(program.rest, rest),
        lower=np.append(program.lower, lower),
        upper=np.append(program.upper, upper),
        price_below=np.append(program.price_below, np.full(len(rest), -penalty)),
        price_above=np.append(program.price_above, np.full(len(rest), penalty)),
    )
