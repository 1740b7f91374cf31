"""The IEEE 13 Node Test Feeder, as published by the IEEE PES Distribution System Analysis Subcommittee."""

from typing import NamedTuple


class Configuration(NamedTuple):
    """The upper triangles, row by row, of a line's matrices for a mile."""

    phases: tuple[int, ...]
    ohm: tuple[complex, ...]
    microsiemens: tuple[float, ...]


class Load(NamedTuple):
    bus: str
    phase: str  # one to the neutral, or a pair
    kva: complex
    constant: str = "power"


CONFIGURATIONS = {
    601: Configuration(
        (1, 2, 3),
        (0.3465 + 1.0179j, 0.1560 + 0.5017j, 0.1580 + 0.4236j, 0.3375 + 1.0478j, 0.1535 + 0.3849j, 0.3414 + 1.0348j),
        (6.2998, -1.9958, -1.2595, 5.9597, -0.7417, 5.6386),
    ),
    602: Configuration(
        (1, 2, 3),
        (0.7526 + 1.1814j, 0.1580 + 0.4236j, 0.1560 + 0.5017j, 0.7475 + 1.1983j, 0.1535 + 0.3849j, 0.7436 + 1.2112j),
        (5.6990, -1.0817, -1.6905, 5.1795, -0.6588, 5.4246),
    ),
    603: Configuration((2, 3), (1.3294 + 1.3471j, 0.2066 + 0.4591j, 1.3238 + 1.3569j), (4.7097, -0.8999, 4.6658)),
    604: Configuration((1, 3), (1.3238 + 1.3569j, 0.2066 + 0.4591j, 1.3294 + 1.3471j), (4.6658, -0.8999, 4.7097)),
    605: Configuration((3,), (1.3292 + 1.3475j,), (4.5193,)),
    606: Configuration(
        (1, 2, 3),
        (0.7982 + 0.4463j, 0.3192 + 0.0328j, 0.2849 - 0.0143j, 0.7891 + 0.4041j, 0.3192 + 0.0328j, 0.7982 + 0.4463j),
        (96.8897, 0.0, 0.0, 96.8897, 0.0, 96.8897),
    ),
    607: Configuration((1,), (1.3425 + 0.5124j,), (88.9912,)),
}
FEET_IN_A_MILE = 5280

# From, to, configuration and feet. A transformer joins 633 to 634, and a closed switch 671 to 692.
SEGMENTS = [
    ("650", "632", 601, 2000),
    ("632", "633", 602, 500),
    ("632", "645", 603, 500),
    ("645", "646", 603, 300),
    ("632", "671", 601, 2000),
    ("671", "684", 604, 300),
    ("684", "611", 605, 300),
    ("684", "652", 607, 800),
    ("671", "680", 601, 1000),
    ("692", "675", 606, 500),
]
PRIMARY_KV, SECONDARY_KV = 4.16, 0.48
TRANSFORMER_KVA, TRANSFORMER_PU = 500.0, 0.011 + 0.02j
TAPS = (1.0625, 1.05, 1.06875)  # of the regulator after 650, by phase
# Each phase's control: the level and the band on the PT's secondary, and the compensator's R and X in volts.
REGULATOR_VOLTS, REGULATOR_BAND_VOLTS, COMPENSATOR_VOLTS = 122.0, 2.0, 3 + 9j
PT_RATIO, CT_AMPS = 20.0, 700.0

_ALONG_632_671 = {"a": 17 + 10j, "b": 66 + 38j, "c": 117 + 68j}
LOADS = [
    Load("634", "a", 160 + 110j),
    Load("634", "b", 120 + 90j),
    Load("634", "c", 120 + 90j),
    Load("645", "b", 170 + 125j),
    Load("646", "bc", 230 + 132j, "impedance"),
    Load("652", "a", 128 + 86j, "impedance"),
    *(Load("671", pair, 385 + 220j) for pair in ("ab", "bc", "ca")),
    Load("675", "a", 485 + 190j),
    Load("675", "b", 68 + 60j),
    Load("675", "c", 290 + 212j),
    Load("692", "ca", 170 + 151j, "current"),
    Load("611", "c", 170 + 80j, "current"),
    *(Load(bus, phase, kva / 2) for bus in ("632", "671") for phase, kva in _ALONG_632_671.items()),
]
CAPACITORS_KVAR = {("675", 1): 200.0, ("675", 2): 200.0, ("675", 3): 200.0, ("611", 3): 100.0}  # by bus and phase

# A schematic of our own, not a map.
COORDINATES = {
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
