import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from feeders import Feeder, generated, ieee13
from feeders.balanced.powerflow import ac_flow
from feeders.formats.pandapower import crosscheck
from feeders.formats.pandapower.crosscheck import pandapower_vm_pu


@pytest.mark.filterwarnings("error")
def test_a_diverging_interval_is_isolated_without_noise(scaled_loads, monkeypatch, caplog, capfd):
    monkeypatch.setattr(crosscheck, "_BUSES_IN_A_NET", 4 * 13)
    feeder = ieee13()
    inputs = scaled_loads(feeder, [1, 50, 0.5, np.nan, -1, 0, 2])
    vm_pu = pandapower_vm_pu(feeder, *inputs)
    assert not caplog.records and capfd.readouterr() == ("", "")
    assert np.flatnonzero(np.isnan(vm_pu).any(axis=1)).tolist() == [1, 3]
    assert_allclose(vm_pu, ac_flow(feeder.tree, *inputs).vm_pu, rtol=0, atol=1e-9)


@pytest.mark.parametrize("ohm", [0, 1e-15, 1e-9, 1e-7, 2e-6, 1e-4])
@pytest.mark.parametrize("vn_kv", [0.4, 20])
def test_tiny_impedance(ohm, vn_kv):
    impedance = [vn_kv**2, ohm, vn_kv**2]
    branches = pd.DataFrame({"from_bus": [0, 1, 2], "to_bus": [1, 2, 3], "r_ohm": impedance, "x_ohm": impedance})
    feeder = Feeder(branches, vn_kv=vn_kv)
    inputs = [[0, 5, 5, 20]], [[0, 1, 1, 5]], [1]
    assert np.abs(pandapower_vm_pu(feeder, *inputs) - ac_flow(feeder.tree, *inputs).vm_pu).max() < 1e-9


def test_a_feeder_of_switches_alone():
    feeder = Feeder(pd.DataFrame({"from_bus": [0], "to_bus": [1], "r_ohm": 0, "x_ohm": 0}), vn_kv=0.4)
    assert_allclose(pandapower_vm_pu(feeder, np.ones((2, 2)), np.ones((2, 2)), [1, 1.02]), [[1, 1], [1.02, 1.02]])


def test_a_large_feeder(scaled_loads):
    feeder = generated(3000)
    inputs = scaled_loads(feeder, [1, -2])
    assert np.abs(pandapower_vm_pu(feeder, *inputs) - ac_flow(feeder.tree, *inputs).vm_pu).max() < 1e-9


def test_heavy_flows_on_stiff_branches_beside_a_weak_lateral(scaled_loads):
    ends = {"from_bus": [0, 1, 2], "to_bus": [1, 2, 3]}
    branches = pd.DataFrame(ends | {"r_ohm": [1e-4, 0.1, 2], "x_ohm": [1e-3, 0.5, 0.1]})
    feeder = Feeder(branches, pd.DataFrame({"vn_kv": [110, 110, 20, 0.4], "load_kw": [0, 2e5, 2e4, 3]}))
    inputs = scaled_loads(feeder, [1, -1])
    assert np.abs(pandapower_vm_pu(feeder, *inputs) - ac_flow(feeder.tree, *inputs).vm_pu).max() < 1e-9
