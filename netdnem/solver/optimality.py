"""The check of the KKT conditions that every interval must pass.

Pieces answer their prices and prices follow from the duals, so stationarity holds by construction. What is left is
each row's residual: its value less the upper bound if its dual is positive, less the lower bound if its dual is
negative, and otherwise its distance outside the bounds.
"""

from feeders.compiled import inner
from netdnem.solver.workspace import Rows

TOLERANCE = 1e-9  # of the kW in play


@inner
def satisfies_kkt(rows: Rows, tolerance_kw: float) -> bool:
    """Return whether feasibility, complementarity and balance hold, and set each row's residual.

    A row may lie beyond its bound if its dual is at its cap. That is how the meter imports and exports, and how an
    infeasible interval ends.
    """
    satisfied = True
    for row in range(len(rows.value)):
        dual, value = rows.dual[row], rows.value[row]
        floor = rows.upper[row] if dual > 0 else rows.lower[row]
        ceiling = rows.lower[row] if dual < 0 else rows.upper[row]
        residual = value - (floor if value < floor else ceiling if value > ceiling else value)
        is_at_cap = ((residual > 0) & (dual >= rows.dual_max[row])) | ((residual < 0) & (dual <= rows.dual_min[row]))
        rows.residual[row] = residual = 0.0 if is_at_cap else residual
        satisfied &= abs(residual) <= tolerance_kw * rows.reach[row]
    return satisfied
