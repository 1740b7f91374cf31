"""The network's linear maps and the KKT system on a tree. Each kernel is linear in the number of nodes.

    z   net consumption at each node         η   duals of the voltage rows
    P   flow into each subtree, A·z          λ   duals of the flow rows, the meter's among them
    y   drop in squared voltage, R·z         π   prices, R·η + Aᵀ·λ

``A[e, i]`` is 1 where node ``i`` lies in the subtree of ``e``, and ``R = Aᵀ·diag(r)·A``. Neither is ever formed.

With non-negative diagonals ``D``, ``K`` and ``κ`` and right-hand sides ``a``, ``b`` and ``g`` from `kkt`, `factor` and
`solve` find the steps that satisfy

    Δz = a − D·Δπ           ⎡  I     D·R   D·Aᵀ ⎤ ⎡Δz⎤   ⎡a⎤
    Δη = b + K·Δy    or     ⎢ −K·R   I     0    ⎥ ⎢Δη⎥ = ⎢b⎥
    Δλ = g + κ·ΔP           ⎣ −κ·A   0     I    ⎦ ⎣Δλ⎦   ⎣g⎦

by block elimination from the leaves to the root, and substitution back. docs/solver.md derives it.
"""

from feeders.compiled import inner
from netdnem.solver.workspace import FLOW, POWER, SLOTS, VOLTAGE, Nodes, ReducedTree, Rows

# Columns of `ReducedTree.factors`. See `factor`.
_D, _C, _K, _A_BY_A, _A_BY_B, _B_BY_A, _B_BY_B, _LAMBDA_BY_G, _A, _B = range(10)
# The term with the largest K among a node's own voltage row and its children, and sums over the rest. See `solve`.
_DOMINANT_C, _DOMINANT_K, _REST_B, _REST_C, _REST_K, _DOMINANT_DUALS = range(10, 16)


@inner
def evaluate_rows(nodes: Nodes, rows: Rows) -> None:
    """Row values from net consumption: flows add up towards the root, and voltage falls away from it (equation 2)."""
    count = len(nodes.parent)
    for node in range(count):
        rows.value[count + node] = nodes.kw[node]
    for node in range(count - 1, 0, -1):
        rows.value[count + nodes.parent[node]] += rows.value[count + node]
    rows.value[0] = 0.0
    for node in range(1, count):
        rows.value[node] = rows.value[nodes.parent[node]] + nodes.resistance[node] * rows.value[count + node]


@inner
def prices_from_duals(nodes: Nodes, rows: Rows) -> None:
    """Prices from duals: ``R·eta``, plus the duals of the flows upstream, the meter's among them (equation 15)."""
    count, price = len(nodes.parent), nodes.price
    for node in range(count):
        price[node] = rows.dual[node]
    for node in range(count - 1, 0, -1):
        price[nodes.parent[node]] += price[node]
    price[0] = rows.dual[count]
    for node in range(1, count):
        price[node] = price[nodes.parent[node]] + nodes.resistance[node] * price[node] + rows.dual[count + node]


@inner
def propagate(reduced: ReducedTree, length: int) -> None:
    """`evaluate_rows` and `prices_from_duals` on the reduced tree: outputs from inputs, which are overwritten."""
    inputs, outputs = reduced.inputs, reduced.outputs
    for node in range(length - 1, 0, -1):
        here, above = SLOTS * node, SLOTS * reduced.parent[node]
        inputs[above + POWER] += inputs[here + POWER]
        inputs[above + VOLTAGE] += inputs[here + VOLTAGE]
    outputs[POWER], outputs[VOLTAGE], outputs[FLOW] = -inputs[FLOW], 0.0, inputs[POWER]
    for node in range(1, length):
        here, above, r = SLOTS * node, SLOTS * reduced.parent[node], reduced.resistance[node]
        outputs[here + POWER] = outputs[above + POWER] - (r * inputs[here + VOLTAGE] + inputs[here + FLOW])
        outputs[here + VOLTAGE] = outputs[above + VOLTAGE] + r * inputs[here + POWER]
        outputs[here + FLOW] = inputs[here + POWER]


@inner
def factor(reduced: ReducedTree, length: int) -> None:
    """Eliminate the nodes from the leaves up, for `solve`. The diagonal is overwritten.

    Given steps ``π`` of price and ``y`` of voltage drop at its top node, a subtree has the steps ``P = a − D·π − c·y``
    of flow and ``u = b − c·π + K·y`` of its summed voltage duals. Across its branch, ``y = y₀ + r·P`` and
    ``π = π₀ + r·u + κ·P + g``. Solving these gives the same form in the parent's ``π₀`` and ``y₀``, which adds to the
    parent's own. The determinant ``(1 + c·r)² + D·K·r² + D·κ`` has only positive terms, so nothing in it cancels.
    """
    factors, diagonal = reduced.factors, reduced.diagonal
    for node in range(length):
        reduced.dominant[node], factors[node, _DOMINANT_K] = node, diagonal[SLOTS * node + VOLTAGE]
        factors[node, _DOMINANT_C] = factors[node, _REST_C] = factors[node, _REST_K] = 0.0
    for node in range(length - 1, -1, -1):
        r, d, kappa = reduced.resistance[node], diagonal[SLOTS * node + POWER], diagonal[SLOTS * node + FLOW]
        c, k = factors[node, _DOMINANT_C] + factors[node, _REST_C], factors[node, _DOMINANT_K] + factors[node, _REST_K]
        gain, minor = 1.0 + c * r, d * k + c * c
        base_determinant = gain * gain + d * k * r * r
        scale = 1.0 / (base_determinant + d * kappa)
        factors[node, _A_BY_A], factors[node, _A_BY_B] = gain * scale, -d * r * scale
        factors[node, _B_BY_A], factors[node, _B_BY_B] = (k * r - c * kappa) * scale, (gain + d * kappa) * scale
        d, c, k = d * scale, (c + r * minor) * scale, (k + kappa * minor) * scale
        factors[node, _D], factors[node, _C], factors[node, _K], factors[node, _LAMBDA_BY_G] = (
            d,
            c,
            k,
            base_determinant * scale,
        )
        if node > 0:
            parent = reduced.parent[node]
            diagonal[SLOTS * parent + POWER] += d
            if k > factors[parent, _DOMINANT_K]:
                reduced.dominant[parent] = node
                c, factors[parent, _DOMINANT_C] = factors[parent, _DOMINANT_C], c
                k, factors[parent, _DOMINANT_K] = factors[parent, _DOMINANT_K], k
            factors[parent, _REST_C] += c
            factors[parent, _REST_K] += k


@inner
def solve(reduced: ReducedTree, length: int) -> None:
    """Set ``output_step`` and ``dual_step`` for the right-hand side ``rhs``, which is overwritten.

    Where ``K`` is huge, as on a binding limit, ``b + K·y`` is a small difference of large terms. So at each node the
    dominant term of the voltage duals is not evaluated, but given what the others leave of the total.
    """
    factors, rhs, step, dual_step = reduced.factors, reduced.rhs, reduced.output_step, reduced.dual_step
    for node in range(length):
        own = rhs[SLOTS * node + VOLTAGE]
        factors[node, _B], factors[node, _REST_B] = own, 0.0 if reduced.dominant[node] == node else own
    for node in range(length - 1, -1, -1):
        a, b, g = rhs[SLOTS * node + POWER], factors[node, _B], rhs[SLOTS * node + FLOW]
        factors[node, _A] = factors[node, _A_BY_A] * a + factors[node, _A_BY_B] * b
        factors[node, _B] = factors[node, _B_BY_A] * a + factors[node, _B_BY_B] * b - factors[node, _C] * g
        if node > 0:
            parent = reduced.parent[node]
            rhs[SLOTS * parent + POWER] += factors[node, _A] - factors[node, _D] * g
            factors[parent, _B] += factors[node, _B]
            factors[parent, _REST_B] += 0.0 if reduced.dominant[parent] == node else factors[node, _B]
    for node in range(length):
        here, parent, r, g = SLOTS * node, reduced.parent[node], reduced.resistance[node], rhs[SLOTS * node + FLOW]
        price, drop = (-step[SLOTS * parent + POWER], step[SLOTS * parent + VOLTAGE]) if node > 0 else (0.0, 0.0)
        flow_without_g = factors[node, _A] - factors[node, _D] * price - factors[node, _C] * drop
        flow = flow_without_g - factors[node, _D] * g
        duals = factors[node, _B] - factors[node, _C] * price + factors[node, _K] * drop
        duals = factors[parent, _DOMINANT_DUALS] if node > 0 and reduced.dominant[parent] == node else duals
        dual_step[here + FLOW] = reduced.diagonal[here + FLOW] * flow_without_g + factors[node, _LAMBDA_BY_G] * g
        price, drop = price + r * duals + dual_step[here + FLOW], drop + r * flow
        step[here + POWER], step[here + VOLTAGE], step[here + FLOW] = -price, drop, flow
        duals -= factors[node, _REST_B] - factors[node, _REST_C] * price + factors[node, _REST_K] * drop
        own = rhs[here + VOLTAGE] + reduced.diagonal[here + VOLTAGE] * drop
        factors[node, _DOMINANT_DUALS] = duals
        dual_step[here + VOLTAGE] = duals if reduced.dominant[node] == node else own
