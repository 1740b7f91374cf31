"""Find the duals of an interval in which one price for all would violate a limit, by a working-set method.

The working set holds the bounds that have been seen violated. After the worst has been met alone (`one_limit`),
each round takes these steps:

1. Stop if every row satisfies the KKT conditions (`optimality`).
2. Add the violated bounds to the working set, and reduce the problem to it (`reduction`).
3. Solve the reduced problem by `pivoting`, or by the `interior`-point method if that takes too many pivots.
4. Expand its answer to duals, prices and quantities, and evaluate all rows again.
"""

from feeders.compiled import spliced
from netdnem.solver.interior import follow_central_path
from netdnem.solver.one_limit import meet_worst_limit
from netdnem.solver.optimality import TOLERANCE, satisfies_kkt
from netdnem.solver.pivoting import pivot
from netdnem.solver.problem import STEP_WIDTH
from netdnem.solver.reduction import add_pieces, add_rows, add_violated, count_flexible, expand, reduce_tree
from netdnem.solver.sensitivity_rows import evaluate_sensitivity_rows, is_full, update_working_set
from netdnem.solver.tree import evaluate_rows
from netdnem.solver.workspace import Workspace

MAX_ROUNDS = 400  # a few, but hundreds where thousands of sensitivity rows cannot be met
MAX_CENTRAL_PATHS = 5  # since the sensitivity rows in the working set last changed
MAX_PIVOTS = 40  # about what a central path costs


@spliced
def find_duals(work: Workspace, gross_kw: float, price_scale: float) -> bool:
    """Return whether the KKT conditions were met. The duals, prices and quantities are left in ``work``.

    A further round adds limits that the last one violated, follows a log utility's curve, or mends rounding.
    """
    nodes, rows = work.nodes, work.rows
    tolerance_kw = TOLERANCE * gross_kw
    count_flexible(work.offers, nodes)
    for row in range(len(rows.working)):
        rows.working[row] = 0
    add_violated(nodes, rows, tolerance_kw)
    meet_worst_limit(work, tolerance_kw, STEP_WIDTH * price_scale)
    central_paths = 0
    for attempt in range(MAX_ROUNDS):
        if satisfies_kkt(rows, tolerance_kw):
            return True
        add_violated(nodes, rows, tolerance_kw)
        if update_working_set(work.sensitivity, rows, tolerance_kw, attempt):
            central_paths = 0
        if central_paths == MAX_CENTRAL_PATHS or (attempt > 0 and is_full(work.sensitivity)):
            break
        length = reduce_tree(work, work.sensitivity)
        pieces = add_pieces(work, price_scale, attempt == 0)
        used = add_rows(work, work.sensitivity, pieces)
        if not pivot(work, length, pieces, used, gross_kw, price_scale, MAX_PIVOTS):
            follow_central_path(work, length, pieces, used, gross_kw, price_scale)
            central_paths += 1
        expand(work, pieces, used, tolerance_kw, STEP_WIDTH * price_scale)
        evaluate_rows(nodes, rows)
        evaluate_sensitivity_rows(work.sensitivity, nodes, rows)
    return False
