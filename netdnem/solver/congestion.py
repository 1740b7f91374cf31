"""Find the duals of an interval in which one price for all would break a limit."""

from feeders.compiled import spliced
from netdnem.solver.coupled import is_full, measure_coupled, watch_coupled
from netdnem.solver.interior import follow_central_path
from netdnem.solver.one_limit import meet_worst_limit
from netdnem.solver.optimality import TOLERANCE, rows_are_content
from netdnem.solver.pivoting import pivot
from netdnem.solver.problem import STEP_WIDTH
from netdnem.solver.reduction import add_pieces, add_rows, count_flexible, expand, trace_spine, watch_broken
from netdnem.solver.tree import measure
from netdnem.solver.workspace import Workspace

MAX_ROUNDS = 400  # a few, but hundreds where thousands of coupled rows are beyond reach
MAX_CENTRAL_PATHS = 5  # since the coupled rows last changed
MAX_TURNS = 40  # about what a central path costs


@spliced
def find_duals(work: Workspace, gross_kw: float, price_scale: float) -> bool:
    """Solve with the limits that are broken, and go on from there until the optimality check passes.

    A further round takes in limits that the last one broke, follows a log utility's curve, or mends rounding.
    """
    nodes, rows = work.nodes, work.rows
    tolerance_kw = TOLERANCE * gross_kw
    count_flexible(work.offers, nodes)
    for row in range(len(rows.watched)):
        rows.watched[row] = 0
    watch_broken(nodes, rows, tolerance_kw)
    meet_worst_limit(work, tolerance_kw, STEP_WIDTH * price_scale)
    central_paths = 0
    for attempt in range(MAX_ROUNDS):
        if rows_are_content(rows, tolerance_kw):
            return True
        watch_broken(nodes, rows, tolerance_kw)
        if watch_coupled(work.coupled, rows, tolerance_kw, attempt):
            central_paths = 0
        if central_paths == MAX_CENTRAL_PATHS or (attempt > 0 and is_full(work.coupled)):
            break
        length = trace_spine(work, work.coupled)
        pieces = add_pieces(work, price_scale, attempt == 0)
        used = add_rows(work, work.coupled, pieces)
        if not pivot(work, length, pieces, used, gross_kw, price_scale, MAX_TURNS):
            follow_central_path(work, length, pieces, used, gross_kw, price_scale)
            central_paths += 1
        expand(work, pieces, used, tolerance_kw, STEP_WIDTH * price_scale)
        measure(nodes, rows)
        measure_coupled(work.coupled, nodes, rows)
    return False
