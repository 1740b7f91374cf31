"""The voltage base of split-phase services, which OpenDSS's list of line-to-line bases often gets wrong."""

from collections import defaultdict
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from feeders.errors import listing
from feeders.unbalanced.circuit import Circuit
from feeders.unbalanced.wires import levels_of

SAME_BASE = 0.02  # 208 V over √3 passes for 120 V


class _Winding(NamedTuple):
    transformer: str
    start: int
    end: int
    kv: float


def with_split_phase_bases(dss: Any, circuit: Circuit) -> Circuit:
    """The circuit with the rating of half the winding as the base of each leg, on all buses behind a centre tap.

    The engine divides every listed base by √3, so the legs of a service listed as 0.24 kV would stand at 0.87 pu.
    """
    buses = list(circuit.vn_kv)
    level = dict(zip(buses, levels_of(buses, circuit.elements), strict=True))
    level_kv = {level[bus]: float(kv * np.sqrt(3)) for bus, kv in _leg_kv(dss, circuit).items()}
    changed = {
        bus: level_kv[level[bus]]
        for bus, vn_kv in circuit.vn_kv.items()
        if level[bus] in level_kv and abs(vn_kv / level_kv[level[bus]] - 1) > SAME_BASE
    }
    if not changed:
        return circuit
    legs = listing(dict.fromkeys(f"{1e3 * vn_kv / np.sqrt(3):.4g} V" for vn_kv in changed.values()))
    note = f"On split-phase services 1 pu is a leg's rating of {legs}, not the model's base: {listing(changed, 4)}."
    return replace(circuit, vn_kv=circuit.vn_kv | changed, notes=[*circuit.notes, note])


def _leg_kv(dss: Any, circuit: Circuit) -> dict[str, float]:
    """By each bus at which two like single-phase windings are in series, other than as sides of a delta."""
    windings = defaultdict(list)
    for element in circuit.elements:
        if element.is_transformer and len(element.nodes[0]) == 2:
            dss.Transformers.Name(element.name.partition(".")[2])
            for number, (bus, (start, end)) in enumerate(zip(element.buses, element.nodes, strict=True), 1):
                dss.Transformers.Wdg(number)
                windings[bus].append(_Winding(element.name, start, end, dss.Transformers.kV()))
    return {
        bus: one.kv
        for bus, at_bus in windings.items()
        for one, other in permutations(at_bus, 2)
        if one.end == other.start and one.start != other.end and one.kv == other.kv
        if one.transformer == other.transformer or one.end not in (1, 2, 3)
    }
