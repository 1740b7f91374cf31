import numpy as np
import pandas as pd
import pytest

import netdnem
from feeders import Feeder
from tests.unbalanced.models import written


@pytest.fixture
def awkward_feeder():
    """Builds a synthetic tree with three voltage levels, taps, shunts, switches and tiny impedances, rows shuffled."""

    def build(seed, buses=25):
        random = np.random.default_rng(seed)
        child = np.arange(1, buses)
        parent = random.integers(np.maximum(child - 4, 0), child)
        vn_kv = np.full(buses, 20.0)
        for bus, above in zip(child, parent, strict=True):
            vn_kv[bus] = random.choice([20, 4.16, 0.4]) if random.random() < 0.2 else vn_kv[above]

        def sometimes(share, low, high):
            return random.uniform(low, high, buses - 1) * (random.random(buses - 1) < share)

        backwards = random.random(buses - 1) < 0.4
        from_bus, to_bus = np.where(backwards, child, parent), np.where(backwards, parent, child)
        base_ohm = vn_kv[to_bus] ** 2
        size = random.choice([1, 0, 1e-4, 1e-7, 1e-12], buses - 1, p=[0.6, 0.1, 0.1, 0.1, 0.1])
        charging = sometimes(0.5, 0, 2e3) / base_ohm
        branches = pd.DataFrame(
            {
                "from_bus": from_bus,
                "to_bus": to_bus,
                "r_ohm": sometimes(0.9, 0, 0.03) * size * base_ohm,
                "x_ohm": sometimes(0.9, -0.005, 0.03) * size * base_ohm,
                "ratio": 1 + sometimes(0.2, -0.05, 0.05),
                "g_from_us": sometimes(0.2, 0, 1e3) / base_ohm,
                "b_from_us": charging,
                "g_to_us": sometimes(0.2, 0, 1e3) / base_ohm,
                "b_to_us": charging - sometimes(0.2, 0, 3e3) / base_ohm,
                "max_kva": np.where(random.random(buses - 1) < 0.7, 500, np.nan),
                "max_to_kva": np.where(random.random(buses - 1) < 0.2, 450, np.nan),
            }
        )
        table = pd.DataFrame({"vn_kv": vn_kv})
        for column, low, high in [("load_kw", 0, 60), ("load_kvar", 0, 20), ("generation_kw", 0, 30)]:
            table[column] = random.uniform(low, high, buses)
        table["shunt_kw"], table["shunt_kvar"] = random.uniform(0, 2, buses), random.uniform(-8, 3, buses)
        return Feeder(branches.sample(frac=1, random_state=seed), table, slack_bus=0, v_slack_pu=1.02)

    return build


@pytest.fixture
def scaled_loads():
    """Builds the inputs of a power flow: one interval for each multiple of the feeder's own loads."""

    def build(feeder, factors):
        v_slack_pu = np.linspace(0.98, 1.04, len(factors))
        return np.outer(factors, feeder.background_kw), np.outer(factors, feeder.background_kvar), v_slack_pu

    return build


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    return written(tmp_path_factory.mktemp("street"))


@pytest.fixture(scope="session")
def street(master):
    return netdnem.load_feeder(master)
