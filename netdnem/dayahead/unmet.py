"""Which request cannot be met: the bounds are made soft, and the worst breach is named."""

from time import monotonic

import numpy as np

from netdnem.dayahead.case import Day
from netdnem.dayahead.devices import interval_ends
from netdnem.dayahead.model import Model, Scope
from netdnem.dayahead.search import search

BREACH = 1e-6
TANK_WEIGHT, FINAL_HEAT_WEIGHT = 100.0, 1e-3  # against a degree in the room, so that the likeliest cause gives way
EXPLAINING_GAP = 0.2
EXPLAINING_SECONDS = 30.0


def _without_costs(day: Day, scope: Scope) -> Model:
    model = Model(day, scope, np.ones((len(scope.scenarios), len(day.timeline.times)), dtype=bool))
    model.program.cost[:] = 0
    return model


def heating_fault(day: Day, scope: Scope) -> str:
    """For one member in one scenario. Its other devices were checked with the case."""
    model = _without_costs(day, scope)
    pumps, (pump,), program = day.devices.heat_pumps, model.blocks["room_c"].positions, model.program
    cold, hot = program.soften(model.blocks["room_c"].columns.ravel())
    _, boiling = program.soften(model.blocks["tank_c"].columns.ravel(), TANK_WEIGHT)
    program.soften(model.final_heat, FINAL_HEAT_WEIGHT)
    x = search(program, 0.0, np.inf).x
    assert x is not None
    ends, coldest, hottest = interval_ends(day.timeline), x[cold].argmax(), x[hot].argmax()
    remedy = f"Raise `max_kw` ({pumps.max_kw[pump]:g}) or `tank_max_c` ({pumps.tank_max_c[pump]:g}), or ask for less."
    if x[boiling].max() > BREACH:
        cause = f"the tank cannot be kept below `tank_max_c` ({pumps.tank_max_c[pump]:g} °C), even with the pump off."
    elif x[hot].max() > max(x[cold].max(), BREACH):
        cause = (
            f"the room is {x[hot].max():.2g} K above `max_c` ({pumps.max_c[pump]:g} °C) at {ends[hottest]:%H:%M}, "
            "and the pump does not cool. Raise `max_c`, or leave the pump out."
        )
    elif x[cold].max() > BREACH:
        wanted = f"{pumps.min_c[pump, coldest]:g} °C at {ends[coldest]:%H:%M}"
        cause = f"the room falls {x[cold].max():.2g} K short of {wanted}. {remedy}"
    else:
        cause = f"the house cannot end the day with the heat that it began with. {remedy}"
    scenario = f" in scenario {day.scenarios[scope.scenarios[0]]}," if len(day.scenarios) > 1 else ""
    return f"Member {day.members[scope.members[0]]}, heat pump:{scenario} {cause}"


def limit_fault(day: Day, scope: Scope) -> str:
    assert day.wires is not None
    model = _without_costs(day, scope)
    breaches = np.array(model.program.soften(model.limited))
    model.program.upper[breaches[:, :, 0]] = 0  # the root's voltage is given
    x = search(model.program, EXPLAINING_GAP, monotonic() + EXPLAINING_SECONDS).x
    worst = ""
    if x is not None:
        breach = x[breaches]
        is_above, scenario, row, interval = np.unravel_index(breach.argmax(), breach.shape)
        limit = day.wires.grid.limit_names()[1 - is_above][row]
        worst = f" The worst is {limit} at {day.timeline.times[interval]:%H:%M} in scenario {day.scenarios[scenario]}."
    return (
        f"No schedule keeps the feeder's linear limits.{worst} "
        "Widen the limits, make PV `curtailable`, or turn `hold_limits` off."
    )
