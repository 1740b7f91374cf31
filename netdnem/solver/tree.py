"""Kernels on the tree. Each is linear in the number of nodes; the matrix R is never formed."""

from feeders.compiled import inner
from netdnem.solver.workspace import Nodes, Rows, Spine

# A spine node's slots.
POWER, VOLTAGE, FLOW = range(3)

# Columns of `Spine.factors`. See `factor`.
_D, _C, _K, _A_BY_A, _A_BY_B, _B_BY_A, _B_BY_B, _UNSPRUNG, _A, _B = range(10)
# The stiffest of a node's own voltage row and its children, and sums over the rest. See `solve`.
_STIFFEST_C, _STIFFEST_K, _REST_B, _REST_C, _REST_K, _STIFFEST_DUALS = range(10, 16)


@inner
def measure(nodes: Nodes, rows: Rows) -> None:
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
def spread(nodes: Nodes, rows: Rows) -> None:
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
def propagate(spine: Spine, length: int) -> None:
    """`measure` and `spread` together, on the spine: signals from sources, which are used up."""
    source, signal = spine.source, spine.signal
    for node in range(length - 1, 0, -1):
        here, above = 3 * node, 3 * spine.parent[node]
        source[above + POWER] += source[here + POWER]
        source[above + VOLTAGE] += source[here + VOLTAGE]
    signal[POWER], signal[VOLTAGE], signal[FLOW] = -source[FLOW], 0.0, source[POWER]
    for node in range(1, length):
        here, above, r = 3 * node, 3 * spine.parent[node], spine.resistance[node]
        signal[here + POWER] = signal[above + POWER] - (r * source[here + VOLTAGE] + source[here + FLOW])
        signal[here + VOLTAGE] = signal[above + VOLTAGE] + r * source[here + POWER]
        signal[here + FLOW] = source[here + POWER]


@inner
def factor(spine: Spine, length: int) -> None:
    """Prepare `solve` for sources that follow their signals as ``push + spring · signal``.

    Seen from above, a subtree answers a change ``p`` of price and ``y`` of voltage drop at its top with a change
    ``P = a − D·p − c·y`` of flow and ``u = b − c·p + K·y`` of its summed voltage duals. Across its branch,
    ``y = y₀ + r·P`` and ``p = p₀ + r·u + κ·P + g``. Solving these gives an answer of the same form to ``p₀`` and
    ``y₀``, which adds to the parent's. Every term of the determinant is positive, so no stiffness makes it cancel.
    """
    factors, spring = spine.factors, spine.spring
    for node in range(length):
        spine.stiffest[node], factors[node, _STIFFEST_K] = node, spring[3 * node + VOLTAGE]
        factors[node, _STIFFEST_C] = factors[node, _REST_C] = factors[node, _REST_K] = 0.0
    for node in range(length - 1, -1, -1):
        r, d, kappa = spine.resistance[node], spring[3 * node + POWER], spring[3 * node + FLOW]
        c, k = factors[node, _STIFFEST_C] + factors[node, _REST_C], factors[node, _STIFFEST_K] + factors[node, _REST_K]
        gain, minor = 1.0 + c * r, d * k + c * c
        unsprung = gain * gain + d * k * r * r
        scale = 1.0 / (unsprung + d * kappa)
        factors[node, _A_BY_A], factors[node, _A_BY_B] = gain * scale, -d * r * scale
        factors[node, _B_BY_A], factors[node, _B_BY_B] = (k * r - c * kappa) * scale, (gain + d * kappa) * scale
        d, c, k = d * scale, (c + r * minor) * scale, (k + kappa * minor) * scale
        factors[node, _D], factors[node, _C], factors[node, _K], factors[node, _UNSPRUNG] = d, c, k, unsprung * scale
        if node > 0:
            parent = spine.parent[node]
            spring[3 * parent + POWER] += d
            if k > factors[parent, _STIFFEST_K]:
                spine.stiffest[parent] = node
                c, factors[parent, _STIFFEST_C] = factors[parent, _STIFFEST_C], c
                k, factors[parent, _STIFFEST_K] = factors[parent, _STIFFEST_K], k
            factors[parent, _REST_C] += c
            factors[parent, _REST_K] += k


@inner
def solve(spine: Spine, length: int) -> None:
    """The change of every signal under the pushes. A row's push is replaced by the change of its dual.

    A stiff spring's force is a small difference of large terms. So at each node the stiffest contributor to the
    voltage duals is not evaluated, but given what the others leave of the total.
    """
    factors, push, step = spine.factors, spine.push, spine.signal_step
    for node in range(length):
        own = push[3 * node + VOLTAGE]
        factors[node, _B], factors[node, _REST_B] = own, 0.0 if spine.stiffest[node] == node else own
    for node in range(length - 1, -1, -1):
        a, b, g = push[3 * node + POWER], factors[node, _B], push[3 * node + FLOW]
        factors[node, _A] = factors[node, _A_BY_A] * a + factors[node, _A_BY_B] * b
        factors[node, _B] = factors[node, _B_BY_A] * a + factors[node, _B_BY_B] * b - factors[node, _C] * g
        if node > 0:
            parent = spine.parent[node]
            push[3 * parent + POWER] += factors[node, _A] - factors[node, _D] * g
            factors[parent, _B] += factors[node, _B]
            factors[parent, _REST_B] += 0.0 if spine.stiffest[parent] == node else factors[node, _B]
    for node in range(length):
        here, parent, r, g = 3 * node, spine.parent[node], spine.resistance[node], push[3 * node + FLOW]
        price, drop = (-step[3 * parent + POWER], step[3 * parent + VOLTAGE]) if node > 0 else (0.0, 0.0)
        unpushed_flow = factors[node, _A] - factors[node, _D] * price - factors[node, _C] * drop
        flow = unpushed_flow - factors[node, _D] * g
        duals = factors[node, _B] - factors[node, _C] * price + factors[node, _K] * drop
        duals = factors[parent, _STIFFEST_DUALS] if node > 0 and spine.stiffest[parent] == node else duals
        push[here + FLOW] = spine.spring[here + FLOW] * unpushed_flow + factors[node, _UNSPRUNG] * g
        price, drop = price + r * duals + push[here + FLOW], drop + r * flow
        step[here + POWER], step[here + VOLTAGE], step[here + FLOW] = -price, drop, flow
        duals -= factors[node, _REST_B] - factors[node, _REST_C] * price + factors[node, _REST_K] * drop
        own = push[here + VOLTAGE] + spine.spring[here + VOLTAGE] * drop
        factors[node, _STIFFEST_DUALS], push[here + VOLTAGE] = duals, duals if spine.stiffest[node] == node else own
