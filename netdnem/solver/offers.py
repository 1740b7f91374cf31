"""Kernels on demand curves: how much is taken at a price, and at what price so much is taken.

At the price ``p``, a ramp or a step takes ``anchor_kw + slope · (edge − p)`` and a hyperbola ``edge / (p + slope)``,
each clipped to its bounds. Their sum falls with ``p``, and `price_for` inverts it by Newton's method within a bracket.
"""

from feeders.arrays import Floats
from feeders.compiled import inner, unordered
from netdnem.solver.curves import HYPERBOLA, STEP, Curves
from netdnem.solver.workspace import Nodes, Offers

ROOT_TOLERANCE = 1e-13  # of the kW in play
ROOT_STEPS = 200


@inner
def row_for(t: int, rows: int) -> int:
    """An array with a single row holds for every interval."""
    return t if rows > 1 else 0


@inner
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inner
def load_offers(offers: Offers, curves: Curves, t: int) -> None:
    copy(curves.price[row_for(t, len(curves.price))], offers.price)
    copy(curves.slope[row_for(t, len(curves.slope))], offers.given_slope)
    copy(curves.min_kw[row_for(t, len(curves.min_kw))], offers.min_kw)
    copy(curves.max_kw[row_for(t, len(curves.max_kw))], offers.max_kw)


@unordered
def shape_steps(offers: Offers, width: float) -> None:
    """Turn each step into a ramp that falls across ``width`` and ends ``rank`` widths above the step's price."""
    for i in range(len(offers.kw)):
        is_step, slope, size_kw = offers.shape[i] == STEP, offers.given_slope[i], offers.max_kw[i] - offers.min_kw[i]
        steep, anchor_kw = size_kw / (width + slope * size_kw), offers.min_kw[i] if is_step else 0.0
        offers.edge[i] = offers.price[i] + offers.rank[i] * width - slope * anchor_kw
        offers.slope[i], offers.anchor_kw[i] = steep if is_step else slope, anchor_kw


@inner
def _on_ramp(offers: Offers, i: int, price: float) -> tuple[float, float]:
    slope = offers.slope[i]
    wanted_kw = offers.anchor_kw[i] + slope * (offers.edge[i] - price)
    return _clipped(wanted_kw, slope, offers.min_kw[i], offers.max_kw[i])


@unordered
def _clipped(wanted_kw: float, slope: float, min_kw: float, max_kw: float) -> tuple[float, float]:
    kw = min(max(wanted_kw, min_kw), max_kw)
    return kw, slope * (kw == wanted_kw)


@inner
def taken(offers: Offers, i: int, price: float) -> tuple[float, float]:
    """A piece's best response to a price (Alahmed et al., equation 18), and the kW it gives up per unit of price."""
    if offers.shape[i] != HYPERBOLA:
        return _on_ramp(offers, i, price)
    per_price = 1.0 / max(price + offers.slope[i], 1e-100)
    wanted_kw = offers.edge[i] * per_price
    return _clipped(wanted_kw, wanted_kw * per_price, offers.min_kw[i], offers.max_kw[i])


@unordered
def demand(offers: Offers, first: int, last: int, price: float) -> tuple[float, float]:
    """Let a run of owners' pieces answer a price. Return what they take, and what they give up per unit of price."""
    total_kw = total_slope = 0.0
    if last - first == len(offers.kw) and not len(offers.hyperbolas):
        for i in range(len(offers.kw)):  # the same sum, in a form that vectorises
            kw, slope = _on_ramp(offers, i, price)
            offers.kw[i], total_kw, total_slope = kw, total_kw + kw, total_slope + slope
    else:
        for place in range(first, last):
            kw, slope = taken(offers, offers.by_owner[place], price)
            offers.kw[offers.by_owner[place]], total_kw, total_slope = kw, total_kw + kw, total_slope + slope
    return total_kw, total_slope


@inner
def sum_by_node(offers: Offers, nodes: Nodes) -> None:
    for node in range(len(nodes.kw)):
        nodes.kw[node] = 0.0
    for i in range(len(offers.kw)):
        nodes.kw[offers.node[i]] += offers.kw[i]


@unordered
def gross(offers: Offers) -> float:
    """The power in play, against which tolerances are set."""
    gross_kw = 1e-3
    for i in range(len(offers.kw)):
        gross_kw += abs(offers.kw[i])
    return gross_kw


@unordered
def confine(offers: Offers, first: int, last: int, low_price: float, high_price: float) -> None:
    """Narrow the bounds of a run of owners' pieces to what they take between two prices."""
    for place in range(first, last):
        i = offers.by_owner[place]
        offers.min_kw[i], offers.max_kw[i] = taken(offers, i, high_price)[0], taken(offers, i, low_price)[0]


@inner
def price_for(
    offers: Offers, first: int, last: int, target_kw: float, low: float, high: float, width: float
) -> tuple[float, float, float]:
    """The price in ``[low, high]`` at which a run of owners' pieces comes closest to ``target_kw`` (equation 16).

    The pieces are left at their answer to it. Also returns what they take at ``high`` and at ``low``.
    """
    price, at_low_kw, at_high_kw = low, 0.0, 0.0
    for attempt in range(ROOT_STEPS):  # one call of `demand`, because each is compiled in full
        kw, slope = demand(offers, first, last, price)
        if attempt == 0:
            price, at_low_kw = high, kw
            continue
        if attempt == 1:
            at_high_kw = kw
            if kw >= target_kw:
                break
        elif not low < price < high or abs(kw - target_kw) <= ROOT_TOLERANCE * (abs(at_low_kw) + abs(at_high_kw)):
            break
        low, high = (price, high) if kw > target_kw else (low, price)
        newton = price + (kw - target_kw) / slope
        if at_low_kw <= target_kw:
            price = low
        elif newton == price:
            break
        elif low < newton < high and attempt % 8 > 0:
            price = newton
        else:
            price = _step_or_middle(offers, first, last, low, high, width)
    return price, at_high_kw, at_low_kw


@inner
def _step_or_middle(offers: Offers, first: int, last: int, low: float, high: float, width: float) -> float:
    """Where to split a bracket. Halving would need dozens of tries to land on a step, so steps go first."""
    for place in range(first, last):
        i = offers.by_owner[place]
        middle = offers.edge[i] - 0.5 * width
        if offers.shape[i] == STEP and offers.slope[i] > 0 and low < middle < high:
            return middle
    return 0.5 * (low + high)
