"""The balanced power flow under controls, its sensitivities, and where the controls come to rest."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from feeders.balanced.feeder import Feeder
from feeders.balanced.powerflow import ac_flow
from feeders.controls.discrete import Controls, Regulator, SwitchedCapacitor, Target
from feeders.controls.inverters import OFF_KW, InverterFunction, InverterUnit
from feeders.interface import changed
from netdnem.pricing.balanced_grid import BalancedGrid
from netdnem.pricing.grid import Loads
from netdnem.scenario.site import SiteInverters, bare_site

VOLTS = 400 / np.sqrt(3)
VOLT_VAR = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
VOLT_WATT = ((1.03, 1.0), (1.1, 0.2))


def wires(near=1.0, far=1.0, steps=1):
    """Synthetic. Branch 0-1 has taps at its near end, 2-3 at its far end, and bus 4 has steps of 8 kvar."""
    branches = pd.DataFrame({"from_bus": [0, 1, 2, 3, 2], "to_bus": [1, 2, 3, 4, 5], "max_kva": 90.0})
    branches = branches.assign(r_ohm=0.04, x_ohm=0.05, g_from_us=900.0, b_from_us=-2e3, g_to_us=500.0, b_to_us=3e3)
    branches["ratio"] = [0.99 * near, 1, 1 / far, 1, 1]
    branches.loc[2, ["r_ohm", "x_ohm"]] *= far**2
    branches.loc[2, ["g_from_us", "b_from_us", "g_to_us", "b_to_us"]] /= far**2
    return Feeder(branches, pd.DataFrame({"shunt_kvar": [-8.0 * steps]}, index=[4]), vn_kv=0.4)


CONTROLS = Controls(
    (
        Regulator("near", "0-1", "0", (), 1.0, Target(VOLTS, 4.0), "1", (), -VOLTS),
        Regulator("far", "2-3", "3", (), 1.0, Target(VOLTS, 4.0, 0.04 + 0.05j), "3", (), VOLTS, delay_s=30.0),
    ),
    (SwitchedCapacitor("bank", "4", 3, 1, "kvar", 6.0, -6.0, "3-4", "3", step_admittance=np.array([8e-3j / 0.16])),),
)


def grid_of(feeder, units=(), buses=(), connection=None):
    site = bare_site(feeder)
    placement = sparse.csc_matrix(np.eye(len(site.columns))[:, list(buses)])
    connection = np.arange(len(units)) if connection is None else np.array(connection)
    return BalancedGrid(site._replace(inverters=SiteInverters(tuple(units), placement, connection)))


def regulated():
    functions = [InverterFunction(VOLT_VAR, VOLT_WATT), InverterFunction(volt_watt=VOLT_WATT)] * 2
    units = [InverterUnit(str(k), function, 40.0) for k, function in enumerate(functions)]
    return grid_of(changed(wires(), controls=CONTROLS), units, [4, 4, 5, 3], [0, -1, 1, 2])


def some_loads(grid, intervals, seed=0):
    rng = np.random.default_rng(seed)
    offered_kw = rng.uniform(0, 1, (intervals, 1)) * rng.uniform(30, 40, (intervals, 4))
    p_kw = rng.uniform(0, 15, (intervals, 6)) - offered_kw @ grid.site.inverters.placement.T
    taps = 1 + 0.00625 * rng.integers(-4, 5, (intervals, 2))
    state = np.column_stack([taps, rng.integers(0, 4, intervals), np.zeros((intervals, 2))])
    return Loads(p_kw, rng.uniform(0, 20, (intervals, 6)), rng.uniform(0.98, 1.04, intervals), state, offered_kw)


def test_a_state_and_the_inverters_equal_a_feeder_built_that_way():
    grid = regulated()
    loads = some_loads(grid, 8)
    ours, placement = grid.ac(loads), grid.site.inverters.placement
    p_kw = loads.p_kw + (loads.offered_kw - ours.inverter_kw) @ placement.T
    q_kvar = loads.q_kvar - ours.inverter_kvar @ placement.T
    for t, state in enumerate(loads.state):
        plain = ac_flow(wires(*state[:3]).tree, p_kw[[t]], q_kvar[[t]], loads.v_slack_pu[[t]])
        assert_allclose(ours.vm_pu[t], plain.vm_pu[0], atol=1e-9, rtol=0)
        assert_allclose(ours.loading_percent[t], plain.loading_percent[0, 1:], rtol=1e-7)
        assert_allclose([ours.loss_kw[t], ours.slack_kw[t]], [plain.loss_kw[0], plain.slack_kw[0]], atol=1e-6)
    assert_allclose(ours.inverter_kvar[:, 0], 40 * np.interp(ours.vm_pu[:, 4], *zip(*VOLT_VAR, strict=True)))
    most_kw = 40 * np.interp(ours.vm_pu[:, 4], *zip(*VOLT_WATT, strict=True))
    assert_allclose(ours.inverter_kw[:, 1], np.minimum(loads.offered_kw[:, 1], most_kw))
    assert (ours.inverter_kw < loads.offered_kw - 1).any()


def test_sensitivities_are_finite_differences_with_the_inverters_answering():
    grid = regulated()
    loads, price = some_loads(grid, 12), np.linspace(0.1, 0.4, 12)
    point = grid.point(loads, np.zeros((12, 6)))
    dual = np.zeros((12, grid.row_count))
    dual[:, grid.voltage_rows] = np.random.default_rng(1).normal(size=(12, 6))
    dual[:, grid.rating_rows] = 0.3
    weight = grid.current_weight(dual, point.currents.active)

    def values(bus_kw):
        state = grid.ac(loads.plus(bus_kw))
        shed_kw = (loads.offered_kw - state.inverter_kw)[:, [0, 2, 3]].sum(axis=1)
        drops, squares = -(state.vm_pu**2) / grid.voltage_scale, (0.9 * state.loading_percent) ** 2
        parts = price * (state.loss_kw + shed_kw), (dual[:, grid.voltage_rows] * drops).sum(axis=1)
        return np.array([*parts, (weight * squares).sum(axis=1), drops[:, 4]])

    slopes = np.stack([(values(step[None]) - values(-step[None])) / 2e-3 for step in 1e-3 * np.eye(6)], axis=2)
    assert_allclose(point.price_parts(price, dual), slopes[:3], atol=1e-7)
    assert_allclose(point.added_price(price, dual), slopes[:3].sum(axis=0), atol=1e-7)
    assert_allclose(
        point.rows(np.arange(12)[::-1], np.full(12, grid.voltage_rows.start + 4)), slopes[3, ::-1], atol=1e-9
    )


@pytest.mark.parametrize("has_controls", [True, False])
def test_a_ratings_row_is_the_slope_of_its_margin_on_the_limit(has_controls):
    grid = regulated()
    loads = some_loads(grid, 6).at(np.array([4]))
    loads = loads if has_controls else Loads(*loads[:3])
    grid.site = grid.site._replace(rating_share=grid.ac(loads).loading_percent[0, 2] / 100)
    row, point = grid.rating_rows[2], grid.point(loads, np.zeros((1, 6)))
    side = int(point.currents.active[0, 2] > 0)
    up, down = (grid.point(loads, step * np.eye(6)).margins()[0][side][:, row] for step in (1e-3, -1e-3))
    assert_allclose(point.rows(np.array([0]), np.array([row]))[0], (down - up) / 2e-3, atol=1e-6)


@pytest.mark.parametrize("width_pu", [0.03, 0.005, 0.001])
def test_steep_curves_on_a_weak_feeder_converge(width_pu):
    rng, count = np.random.default_rng(2), 30
    branches = pd.DataFrame({"from_bus": [rng.integers(max(k - 2, 0), k + 1) for k in range(count)]})
    feeder = Feeder(branches.assign(to_bus=np.arange(count) + 1, r_ohm=0.02, x_ohm=0.02), vn_kv=0.4)
    volt_var = ((0.98 - width_pu, 0.6), (0.98, 0.0), (1.02, 0.0), (1.02 + width_pu, -0.6))
    function = InverterFunction(volt_var, ((1.04, 1.0), (1.04 + width_pu, 0.0)))
    grid = grid_of(feeder, [InverterUnit(str(k), function, 25.0) for k in range(count)], range(1, count + 1))
    offered_kw = rng.uniform(0, 1, (300, 1)) * rng.uniform(10, 25, (300, count))
    p_kw = rng.uniform(0, 5, (300, count + 1)) - np.pad(offered_kw, [(0, 0), (1, 0)])
    state = grid.ac(Loads(p_kw, 0 * p_kw, rng.uniform(0.97, 1.04, 300), offered_kw=offered_kw))
    assert state.converged.all()
    assert state.vm_pu.max() < 1.04 + width_pu + 1e-3
    assert_allclose(
        state.slack_kw, p_kw.sum(axis=1) + (offered_kw - state.inverter_kw).sum(axis=1) + state.loss_kw, atol=1e-5
    )


def test_past_collapse_an_interval_is_nan_and_its_controls_stay():
    grid = regulated()
    loads = some_loads(grid, 3)
    loads.p_kw[1] = 500
    state, settled = grid.ac(loads), grid.settle(loads, loads.state[0])
    assert state.converged.tolist() == [True, False, True]
    assert np.isnan(state.vm_pu[1]).all()
    assert_array_equal(settled.state[1], settled.state[0])
    assert np.isfinite(grid.point(loads, np.zeros((3, 6))).added_price(np.ones(3), np.zeros((3, grid.row_count)))).all()


def test_controls_rest_in_their_bands_however_intervals_are_batched():
    grid = regulated()
    loads, start = some_loads(grid, 60), CONTROLS.base_state()
    state, is_hunting = grid.settle(loads, start)
    assert not is_hunting.any()
    assert all(len(set(column)) > 2 for column in state.T[:3])
    # The compensator's impedance is that of branch 3-4, which carries the regulator's current without bus 3's own.
    quiet = loads._replace(p_kw=loads.p_kw * (np.arange(6) != 3), q_kvar=loads.q_kvar * (np.arange(6) != 3))
    quiet = quiet._replace(offered_kw=np.where(np.arange(4) == 3, OFF_KW, loads.offered_kw))
    vm_pu = grid.ac(quiet._replace(state=grid.settle(quiet, start).state)).vm_pu
    assert np.abs(vm_pu[:, [1, 4]] - 1).max() * VOLTS < 2.05
    for t in range(60):
        start = grid.settle(loads.at(slice(t, t + 1)), start).state
        assert_array_equal(start[0], state[t])
    assert_array_equal(grid.settle(loads, state, in_sequence=False).state, state)


def test_a_band_narrower_than_a_capacitors_step_hunts():
    bank = CONTROLS.capacitors[0]._replace(on=0.01, off=-0.01)
    grid = grid_of(changed(wires(), controls=Controls(capacitors=(bank,))))
    loads = Loads(np.zeros((1, 6)), 12 * np.eye(6)[[4]], np.ones(1))
    assert grid.settle(loads, np.array([1.0])).is_hunting.all()
