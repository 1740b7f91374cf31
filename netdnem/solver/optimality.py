"""The check that every interval must pass."""

from feeders.compiled import inner
from netdnem.solver.workspace import Rows

TOLERANCE = 1e-9  # of the kW in play


@inner
def rows_are_content(rows: Rows, tolerance_kw: float) -> bool:
    """Feasibility, complementarity and balance: each row lies within its bounds, and on the one its dual stands for.

    A dual at its own limit excuses its row. That is how the meter imports and exports, and how an interval that
    cannot be made feasible ends.
    """
    content = True
    for row in range(len(rows.value)):
        dual, value = rows.dual[row], rows.value[row]
        floor = rows.upper[row] if dual > 0 else rows.lower[row]
        ceiling = rows.lower[row] if dual < 0 else rows.upper[row]
        gap = value - (floor if value < floor else ceiling if value > ceiling else value)
        excused = ((gap > 0) & (dual >= rows.dual_max[row])) | ((gap < 0) & (dual <= rows.dual_min[row]))
        rows.gap[row] = gap = 0.0 if excused else gap
        content &= abs(gap) <= tolerance_kw * rows.reach[row]
    return content
