"""Kernels on the tree. Each is linear in the number of nodes; the matrix R is never formed."""

from feeders.compiled import inner
from netdnem.clearing.workspace import Nodes, Rows, Spine

# A spine node's slots.
POWER, VOLTAGE, FLOW = range(3)

# Columns of `Spine.factors`. See `factor`.
_D, _C, _K, _A_BY_A, _A_BY_B, _B_BY_A, _B_BY_B, _UNSPRUNG, _A, _B = range(10)


@inner
def measure(nodes: Nodes, rows: Rows) -> None:
    """Row values from net consumption: flows add up towards the root, and voltage falls away from it (equation 2)."""
    count = len(nodes.parent)
    for node in range(count):
        rows.value[count + node] = nodes.kw[node]
    for node in range(count - 1, 0, -1):
        rows.value[count + nodes.parent[node]] += rows.value[count + node]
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
    """Prepare `solve` for sources that follow their signals as ``push + spring · signal``; the springs are used up.

    Seen from above, a subtree answers a change ``p`` of price and ``y`` of voltage drop at its top with a change
    ``P = a − D·p − c·y`` of flow and ``u = b − c·p + K·y`` of its summed voltage duals. Across its branch,
    ``y = y₀ + r·P`` and ``p = p₀ + r·u + κ·P + g``. Solving these gives an answer of the same form to ``p₀`` and
    ``y₀``, which adds to the parent's. Every term of the determinant is positive, so no stiffness makes it cancel.
    """
    factors, spring = spine.factors, spine.spring
    for node in range(length):
        factors[node, _C] = 0.0
    for node in range(length - 1, -1, -1):
        here, r = 3 * node, spine.resistance[node]
        d, k, kappa, c = spring[here + POWER], spring[here + VOLTAGE], spring[here + FLOW], factors[node, _C]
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
            spring[3 * parent + VOLTAGE] += k
            factors[parent, _C] += c


@inner
def solve(spine: Spine, length: int) -> None:
    """The change of every signal under the pushes. A row's push is replaced by the change of its dual.

    Duals are recovered in forms that take no difference of two stiff terms.
    """
    factors, push, step = spine.factors, spine.push, spine.signal_step
    for node in range(length - 1, -1, -1):
        here = 3 * node
        a, b, g = push[here + POWER], push[here + VOLTAGE], push[here + FLOW]
        factors[node, _A] = factors[node, _A_BY_A] * a + factors[node, _A_BY_B] * b
        factors[node, _B] = factors[node, _B_BY_A] * a + factors[node, _B_BY_B] * b - factors[node, _C] * g
        if node > 0:
            above = 3 * spine.parent[node]
            push[above + POWER] += factors[node, _A] - factors[node, _D] * g
            push[above + VOLTAGE] += factors[node, _B]
    for node in range(length):
        here, above, r = 3 * node, 3 * spine.parent[node], spine.resistance[node]
        price, drop = (-step[above + POWER], step[above + VOLTAGE]) if node > 0 else (0.0, 0.0)
        g = push[here + FLOW]
        unpushed_flow = factors[node, _A] - factors[node, _D] * price - factors[node, _C] * drop
        flow = unpushed_flow - factors[node, _D] * g
        voltage_duals = factors[node, _B] - factors[node, _C] * price + factors[node, _K] * drop
        flow_dual = spine.spring[here + FLOW] * unpushed_flow + factors[node, _UNSPRUNG] * g
        step[here + POWER] = -(price + r * voltage_duals + flow_dual)
        step[here + VOLTAGE], step[here + FLOW] = drop + r * flow, flow
        push[here + VOLTAGE], push[here + FLOW] = voltage_duals, flow_dual
        if node > 0:
            push[above + VOLTAGE] -= voltage_duals
