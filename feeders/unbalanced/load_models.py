"""How a load's power follows its voltage, as OpenDSS defines it."""

from typing import NamedTuple, TypeAlias

import numpy as np

from feeders.arrays import Floats
from feeders.compiled import inner, kernel


class Response(NamedTuple):
    """Power over rated power, against the voltage ``v`` in per unit of the load's rating.

    Within the band it is ``impedance·v² + current·v + rest·v^exponent``. Above it the load is an impedance. Below it
    the current falls along a straight line, to meet that of the rated impedance at ``collapse_pu``.
    """

    impedance: float = 0.0
    current: float = 0.0
    rest: float = 1.0
    exponent: float = 0.0
    collapse_pu: float = -1.0
    v_min_pu: float = 0.0
    v_max_pu: float = np.inf
    current_at_min: float = 0.0
    admittance_above: float = 0.0


LoadModel: TypeAlias = tuple[Response, Response]  # of active and of reactive power
CONSTANT_POWER: LoadModel = Response(), Response()

_IMPEDANCE, _CURRENT, _REST, _EXPONENT, _COLLAPSE, _V_MIN, _V_MAX, _AT_MIN, _ABOVE = range(len(Response._fields))


def banded(
    collapse_pu: float, v_min_pu: float, v_max_pu: float, impedance: float = 0, current: float = 0, power: float = 0
) -> Response:
    """A mix of constant impedance, current and power, which meets its neighbours at both ends of the band."""
    v_min_pu = max(v_min_pu, collapse_pu + 1e-9)
    at_min = impedance * v_min_pu + current + power / v_min_pu
    above = impedance + current / v_max_pu + power / v_max_pu**2
    return Response(impedance, current, power, 0.0, collapse_pu, v_min_pu, v_max_pu, at_min, above)


@inner
def share_at(response: Floats, v: float) -> tuple[float, float]:
    """`Response` at a voltage, and its slope there."""
    if v > response[_V_MAX]:
        return response[_ABOVE] * v * v, 2 * response[_ABOVE] * v
    if v <= response[_COLLAPSE]:
        return v * v, 2 * v
    if v <= response[_V_MIN]:
        rise = (response[_AT_MIN] - response[_COLLAPSE]) / (response[_V_MIN] - response[_COLLAPSE])
        current = response[_COLLAPSE] + rise * (v - response[_COLLAPSE])
        return current * v, current + rise * v
    rest = response[_REST] * (v ** response[_EXPONENT] if response[_EXPONENT] else 1.0)
    current = response[_IMPEDANCE] * v + response[_CURRENT]
    return current * v + rest, current + response[_IMPEDANCE] * v + response[_EXPONENT] * rest / v


def shares(models: Floats, v_pu: Floats) -> tuple[Floats, Floats]:
    """For ports × intervals of voltage: the shares of active and of reactive power, and their slopes."""
    share, slope = np.empty((2, 2, *v_pu.shape))
    _fill_shares(np.ascontiguousarray(models), np.ascontiguousarray(v_pu), share, slope)
    return share, slope


def just_inside(models: Floats, v_pu: Floats) -> Floats:
    """Voltage limits often hold a load at the very end of its band, where its slope jumps. Take the inner side."""
    low, high = models[:, 0, _V_MIN, np.newaxis], models[:, 0, _V_MAX, np.newaxis]
    inside = np.clip(v_pu, low + 1e-12, high - 1e-12)
    return np.where(np.abs(inside - v_pu) < 1e-5, inside, v_pu)


@kernel("the load models")
def _fill_shares(models: Floats, v_pu: Floats, share: Floats, slope: Floats) -> None:
    for port in range(len(v_pu)):
        for part in range(2):
            for t in range(v_pu.shape[1]):
                share[part, port, t], slope[part, port, t] = share_at(models[port, part], v_pu[port, t])
