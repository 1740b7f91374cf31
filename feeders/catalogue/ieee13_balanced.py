"""A single-phase equivalent of the IEEE 13 Node Test Feeder."""

import numpy as np
import pandas as pd

from feeders.balanced.feeder import Feeder
from feeders.catalogue import ieee13_facts as facts

_NOTES = (
    "This is a balanced single-phase equivalent of the unbalanced IEEE 13 Node Test Feeder, without line charging.",
    "The slack, 650, stands for the regulator's output, by default at 1.05 pu; the published taps average 1.06.",
    "All loads draw constant power, and half of the load along 632-671 is placed at each end.",
)


def ieee13() -> Feeder:
    """The IEEE 13 Node Test Feeder as a balanced single-phase equivalent, with its loads and capacitors.

    Three-phase lines have their positive-sequence impedance. A lateral with fewer phases has the impedance that gives
    the same drop when its phases share the load equally. Bus 634 is at 0.48 kV, behind the only rated branch, a
    500 kVA transformer. The feeder's ``notes`` list the other simplifications.
    """
    transformer_ohm = facts.TRANSFORMER_PU * 1e3 * facts.SECONDARY_KV**2 / facts.TRANSFORMER_KVA
    branches = [_line(*segment) for segment in facts.SEGMENTS]
    branches.append(_branch("633", "634", transformer_ohm) | {"max_kva": facts.TRANSFORMER_KVA})
    branches.append(_branch("671", "692", 0j))  # a closed switch
    buses = pd.DataFrame([_bus(name) for name in facts.COORDINATES])
    return Feeder(pd.DataFrame(branches), buses, slack_bus="650", v_slack_pu=1.05, name="ieee13", notes=_NOTES)


def _line(from_bus: str, to_bus: str, configuration: int, feet: float) -> dict[str, object]:
    ohm_per_mile = _equivalent_ohm_per_mile(facts.CONFIGURATIONS[configuration])
    return _branch(from_bus, to_bus, ohm_per_mile * feet / facts.FEET_IN_A_MILE)


def _equivalent_ohm_per_mile(configuration: facts.Configuration) -> complex:
    """Each of n phases carries 3/n of the balanced current, and each other phase, at 120°, induces −mutual / 2."""
    phases, ohm = len(configuration.phases), np.array(configuration.ohm)
    is_own = np.equal(*np.triu_indices(phases))
    mutual = ohm[~is_own].mean() if phases > 1 else 0
    return complex(3 / phases * (ohm[is_own].mean() - (phases - 1) * mutual / 2))


def _branch(from_bus: str, to_bus: str, ohm: complex) -> dict[str, object]:
    return {"from_bus": from_bus, "to_bus": to_bus, "r_ohm": ohm.real, "x_ohm": ohm.imag}


def _bus(name: str) -> dict[str, object]:
    load = sum((load.kva for load in facts.LOADS if load.bus == name), 0j)
    return {
        "bus": name,
        "vn_kv": facts.SECONDARY_KV if name == "634" else facts.PRIMARY_KV,
        "load_kw": load.real,
        "load_kvar": load.imag,
        "shunt_kvar": 0.0 - sum(kvar for (bus, _), kvar in facts.CAPACITORS_KVAR.items() if bus == name),
        "x": facts.COORDINATES[name][0],
        "y": facts.COORDINATES[name][1],
    }
