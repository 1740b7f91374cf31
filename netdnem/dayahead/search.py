"""Solving a program on HiGHS: the relaxation, a dive to a first schedule, and branching only if the gap asks for it.

Few rows tie the appliances together, so a vertex of the relaxation leaves few of them split between starts.
Rounding those costs little, and the relaxation's own value proves it.
"""

from concurrent.futures import ThreadPoolExecutor
from itertools import count
from time import monotonic
from typing import NamedTuple

import highspy
import numpy as np

from feeders.arrays import Floats
from netdnem.dayahead.program import Program

Status = highspy.HighsModelStatus
ABSOLUTE_GAP = 1e-7
WHOLE = 1e-7
PATIENT_STEPS = 4  # of a dive; then whole choices are fixed too, or each rounding would split another
DEVEX = 1  # exact edge weights take longer to set up than a dive's few pivots
LARGE_COLUMNS = 20_000


class Infeasible(Exception):
    """The program has no solution."""


class Found(NamedTuple):
    x: Floats | None  # None if time ran out first
    bound: float  # no solution costs less


def search(program: Program, gap: float, deadline: float, *, must_find: bool = False) -> Found:
    """A solution within the relative gap, or the best by the deadline. ``must_find`` lets a first one take longer."""
    highs, first_deadline = loaded(program), np.inf if must_find else deadline
    if (status := _run(highs, first_deadline)) != Status.kOptimal:
        return _nothing(status, -np.inf)
    bound = highs.getObjectiveValue()
    x = _dive(highs, program, first_deadline)
    if x is not None and (is_within(float(program.cost @ x), bound, gap) or monotonic() >= deadline):
        return Found(x, bound)

    highs = loaded(program, integer=True)
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("mip_abs_gap", ABSOLUTE_GAP)
    if x is not None:
        highs.setSolution(len(x), np.arange(len(x), dtype=np.int32), x)
    status = _run(highs, first_deadline if x is None else deadline)
    info = highs.getInfo()
    has_branched = info.valid and info.mip_node_count >= 0  # otherwise HiGHS's bound is a meaningless 0
    if has_branched and status in (Status.kOptimal, Status.kTimeLimit):
        bound = max(bound, info.mip_dual_bound)
    if info.valid and info.primal_solution_status == highspy.kSolutionStatusFeasible:
        return Found(np.array(highs.getSolution().col_value), bound)
    return _nothing(status, bound) if x is None else Found(x, bound)


def is_within(cost: float, bound: float, gap: float) -> bool:
    return cost - bound <= max(gap * abs(cost), ABSOLUTE_GAP)


def loaded(program: Program, *, integer: bool = False) -> highspy.Highs:
    highs, matrix = highspy.Highs(), program.matrix()
    highs.silent()
    highs.HandleUserInterrupt = integer or len(program.cost) > LARGE_COLUMNS
    integrality = np.zeros(len(program.cost), np.int32)
    for choices in program.choices if integer else ():
        integrality[choices.columns] = 1
    sizes = len(program.cost), len(program.row_lower), matrix.nnz
    form = int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    highs.passModel(*sizes, *form, program.cost, *bounds, matrix.indptr, matrix.indices, matrix.data, integrality)
    return highs


def _run(highs: highspy.Highs, deadline: float) -> Status:
    if (seconds := deadline - monotonic()) <= 0:
        return Status.kTimeLimit
    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)  # its clock runs on from solve to solve
    if highs.HandleUserInterrupt:
        with ThreadPoolExecutor(1) as beside:  # leaves this thread free to hear Ctrl-C
            try:
                beside.submit(highs.run).result()
            except BaseException:
                highs.cancelSolve()
                raise
    else:
        highs.run()
    return highs.getModelStatus()


def _nothing(status: Status, bound: float) -> Found:
    if status in (Status.kInfeasible, Status.kUnboundedOrInfeasible):  # checked prices leave no program unbounded
        raise Infeasible
    if status != Status.kTimeLimit:
        raise RuntimeError(f"HiGHS stopped with the status {status.name}.")
    return Found(None, bound)


def _dive(highs: highspy.Highs, program: Program, deadline: float) -> Floats | None:
    """Fix the most decided of the split choices and solve again, until none is split."""
    highs.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX)
    for step in count():
        x = np.array(highs.getSolution().col_value)
        fixed, is_split = [], False
        for columns, evidence in program.choices:
            chosen, strongest = columns[np.arange(len(columns)), x[evidence].argmax(axis=1)], x[evidence].max(axis=1)
            whole = x[evidence].sum(axis=1) - strongest <= WHOLE
            split = np.flatnonzero(~whole)
            fixed.append(chosen[split[np.argsort(-strongest[split])[: (len(split) + 1) // 2]]])
            if step >= PATIENT_STEPS:
                fixed.append(chosen[whole & (strongest > WHOLE)])
            is_split |= bool(len(split))
            x[columns] = columns == chosen[:, np.newaxis]
        if not is_split:
            break
        ones = np.concatenate(fixed).astype(np.int32)
        highs.changeColsBounds(len(ones), ones, np.ones(len(ones)), np.ones(len(ones)))
        if _run(highs, deadline) != Status.kOptimal:
            return None
    return x
