"""Seeded synthetic feeders in the style of IEEE 13: a heavy trunk with lighter laterals."""

from numbers import Integral

import numpy as np
import pandas as pd

from feeders.arrays import Floats, Ints
from feeders.balanced.feeder import Feeder
from feeders.balanced.tree import along_paths
from feeders.errors import raise_if_any

MAX_BUSES = 100_000
_LOWEST_LINEAR_PU = 0.961  # losses take the AC voltage a little lower
_HEADROOM = 1.5  # the least ratio of a rating to the feeder's own flow


def generated(buses: int, seed: int = 0) -> Feeder:
    """A synthetic feeder: a trunk with laterals and sub-laterals, background loads, and conductors sized for them.

    At its own loads the lowest voltage is near 0.96 pu, and no branch is loaded past about 70 %.

    Parameters
    ----------
    buses : int
        From 2 to 100,000, with the slack. They are named "0" (the slack), "1", and so on.
    seed : int
        The same size and seed give the same feeder.
    """
    faults = []
    if not (isinstance(buses, Integral) and 2 <= buses <= MAX_BUSES):
        faults.append(f"A generated feeder has a whole number of buses from 2 to {MAX_BUSES:,}, not {buses!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        faults.append(f"The seed must be a whole number that is not negative, not {seed!r}.")
    raise_if_any(faults)

    random = np.random.default_rng(seed)
    parent = _trunk_and_laterals(buses, random)
    load_kw, load_kvar = _loads(parent, random)
    flow_kw, flow_kvar = _subtree_sums(parent, load_kw), _subtree_sums(parent, load_kvar)
    max_kva = _ratings(np.hypot(flow_kw, flow_kvar))
    r_pu, x_pu = _relative_impedances(max_kva, random)

    # Stretch all lengths alike until LinDistFlow gives the intended lowest voltage.
    drop = along_paths(np.add, parent, 2 * (r_pu * flow_kw + x_pu * flow_kvar))
    vn_kv = 4.16 if flow_kw[0] < 5_000 else 12.47 if flow_kw[0] < 20_000 else 34.5
    to_ohm = (1 - _LOWEST_LINEAR_PU**2) / drop.max() * 1e3 * vn_kv**2
    branches = pd.DataFrame(
        {"from_bus": parent, "to_bus": range(buses), "r_ohm": r_pu * to_ohm, "x_ohm": x_pu * to_ohm, "max_kva": max_kva}
    )
    return Feeder(
        branches.iloc[1:],
        pd.DataFrame({"load_kw": load_kw, "load_kvar": load_kvar}),
        vn_kv=vn_kv,
        slack_bus=0,
        name=f"generated:{buses}:{seed}",
        notes=["This feeder is synthetic: it describes no real network."],
    )


def _trunk_and_laterals(buses: int, random: np.random.Generator) -> Ints:
    """Each bus continues the line before it, or starts a lateral from the trunk or from an earlier lateral."""
    trunk = max(2, round(buses**0.5))
    parent = np.arange(-1, buses - 1)
    starts = np.flatnonzero(random.random(buses) < buses**-0.25)
    starts = np.union1d(starts[starts >= trunk], [trunk] if trunk < buses else []).astype(np.int64)
    from_trunk = random.random(len(starts)) < 0.6
    parent[starts] = random.integers(1, np.where(from_trunk, trunk, starts))
    return parent


def _loads(parent: Ints, random: np.random.Generator) -> tuple[Floats, Floats]:
    """About 3 MW in all, within 5 to 250 kW a bus on average. Every leaf has a load, and 60 % of the other buses."""
    buses = len(parent)
    loaded = (random.random(buses) < 0.6) | ~np.isin(np.arange(buses), parent)
    loaded[0] = False
    shares = loaded * random.lognormal(sigma=0.6, size=buses)
    load_kw = shares / shares.sum() * (buses - 1) * np.clip(3_000 / buses, 5, 250)
    return load_kw, load_kw * np.tan(np.arccos(random.uniform(0.9, 0.98, buses)))


def _subtree_sums(parent: Ints, values: Floats) -> Floats:
    sums = values.copy()
    for bus in range(len(parent) - 1, 0, -1):
        sums[parent[bus]] += sums[bus]
    return sums


def _ratings(flow_kva: Floats) -> Floats:
    """The next size up among conductors of 50, 100, 200, ... kVA."""
    return 50 * 2 ** np.ceil(np.log2(np.maximum(_HEADROOM * flow_kva / 50, 1)))


def _relative_impedances(max_kva: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Heavier conductors have less resistance: X/R runs from 3 at the head to about 1 on laterals, as on IEEE 13."""
    size = max_kva / max_kva.max()
    resistance = random.uniform(0.5, 1.5, len(size)) / np.sqrt(size)
    resistance[0] = 0
    return resistance, resistance * (0.7 + 2.3 * size)
