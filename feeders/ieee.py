"""A single-phase equivalent of the IEEE 13 Node Test Feeder.

The facts are those published by the IEEE PES Distribution System Analysis Subcommittee.
"""

from typing import NamedTuple

import pandas as pd

from feeders.feeder import Feeder


class _Configuration(NamedTuple):
    """A phase impedance matrix in ohms a mile: its diagonal, and its entries above the diagonal."""

    own: tuple[complex, ...]
    mutual: tuple[complex, ...] = ()


_CONFIGURATIONS = {
    601: _Configuration(
        (0.3465 + 1.0179j, 0.3375 + 1.0478j, 0.3414 + 1.0348j), (0.1560 + 0.5017j, 0.1580 + 0.4236j, 0.1535 + 0.3849j)
    ),
    602: _Configuration(
        (0.7526 + 1.1814j, 0.7475 + 1.1983j, 0.7436 + 1.2112j), (0.1580 + 0.4236j, 0.1560 + 0.5017j, 0.1535 + 0.3849j)
    ),
    603: _Configuration((1.3294 + 1.3471j, 1.3238 + 1.3569j), (0.2066 + 0.4591j,)),
    604: _Configuration((1.3238 + 1.3569j, 1.3294 + 1.3471j), (0.2066 + 0.4591j,)),
    605: _Configuration((1.3292 + 1.3475j,)),
    606: _Configuration(
        (0.7982 + 0.4463j, 0.7891 + 0.4041j, 0.7982 + 0.4463j), (0.3192 + 0.0328j, 0.2849 - 0.0143j, 0.3192 + 0.0328j)
    ),
    607: _Configuration((1.3425 + 0.5124j,)),
}
_FEET_IN_A_MILE = 5280
_PRIMARY_KV, _SECONDARY_KV = 4.16, 0.48
_TRANSFORMER_KVA, _TRANSFORMER_PU = 500.0, 0.011 + 0.02j

# kW + j kvar, summed over the phases
_SPOT_LOADS = {
    "634": 400 + 290j,
    "645": 170 + 125j,
    "646": 230 + 132j,
    "671": 1155 + 660j,
    "611": 170 + 80j,
    "652": 128 + 86j,
    "692": 170 + 151j,
    "675": 843 + 462j,
}
_LOAD_ALONG_632_671 = 200 + 116j
_CAPACITORS_KVAR = {"675": 600.0, "611": 100.0}

# A schematic of our own, not a map.
_COORDINATES = {
    "650": (0, 3),
    "632": (0, 2),
    "633": (1, 2),
    "634": (2, 2),
    "645": (-1, 2),
    "646": (-2, 2),
    "671": (0, 1),
    "684": (-1, 1),
    "611": (-2, 1),
    "652": (-1, 0),
    "680": (0, 0),
    "692": (1, 1),
    "675": (2, 1),
}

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
    transformer_ohm = _TRANSFORMER_PU * 1e3 * _SECONDARY_KV**2 / _TRANSFORMER_KVA
    branches = [
        _line("650", "632", 601, feet=2000),
        _line("632", "633", 602, feet=500),
        _branch("633", "634", transformer_ohm) | {"max_kva": _TRANSFORMER_KVA},
        _line("632", "645", 603, feet=500),
        _line("645", "646", 603, feet=300),
        _line("632", "671", 601, feet=2000),
        _line("671", "684", 604, feet=300),
        _line("684", "611", 605, feet=300),
        _line("684", "652", 607, feet=800),
        _line("671", "680", 601, feet=1000),
        _branch("671", "692", 0j),  # a closed switch
        _line("692", "675", 606, feet=500),
    ]
    buses = pd.DataFrame([_bus(name) for name in _COORDINATES])
    return Feeder(pd.DataFrame(branches), buses, slack_bus="650", v_slack_pu=1.05, name="ieee13", notes=_NOTES)


def _line(from_bus: str, to_bus: str, configuration: int, feet: float) -> dict[str, object]:
    return _branch(from_bus, to_bus, _equivalent_ohm_per_mile(_CONFIGURATIONS[configuration]) * feet / _FEET_IN_A_MILE)


def _equivalent_ohm_per_mile(configuration: _Configuration) -> complex:
    """Each of n phases carries 3/n of the balanced current, and each other phase, at 120°, induces −mutual / 2."""
    phases = len(configuration.own)
    mutual = _mean(configuration.mutual) if phases > 1 else 0
    return 3 / phases * (_mean(configuration.own) - (phases - 1) * mutual / 2)


def _mean(values: tuple[complex, ...]) -> complex:
    return sum(values) / len(values)


def _branch(from_bus: str, to_bus: str, ohm: complex) -> dict[str, object]:
    return {"from_bus": from_bus, "to_bus": to_bus, "r_ohm": ohm.real, "x_ohm": ohm.imag}


def _bus(name: str) -> dict[str, object]:
    load = _SPOT_LOADS.get(name, 0j) + (_LOAD_ALONG_632_671 / 2 if name in ("632", "671") else 0)
    return {
        "bus": name,
        "vn_kv": _SECONDARY_KV if name == "634" else _PRIMARY_KV,
        "load_kw": load.real,
        "load_kvar": load.imag,
        "shunt_kvar": 0 - _CAPACITORS_KVAR.get(name, 0.0),
        "x": _COORDINATES[name][0],
        "y": _COORDINATES[name][1],
    }
