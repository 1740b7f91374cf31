"""The unbalanced flow under taps, capacitors and inverters, against OpenDSS and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import netdnem
from feeders.controls.inverters import InverterFunction, InverterUnit
from feeders.interface import changed, model_of
from netdnem.pricing.grid import Loads
from netdnem.pricing.grids import grid_of
from netdnem.pricing.unbalanced_grid import ROW_TOLERANCE
from netdnem.scenario.scenario import setup_of
from netdnem.scenario.site import SiteInverters
from tests.shared_data import public_data
from tests.small_cases import hours
from tests.unbalanced.models import BASES, STREET, community, engine_after, engine_vm_pu, written

REGULATED = f"""{STREET}
new transformer.reg phases=1 buses=[b2.1 r.1] kvs=[0.23 0.23] kvas=[30 30] xhl=0.01 %loadloss=0.1
new regcontrol.reg transformer=reg winding=2 vreg=230 band=3 ptratio=1 ctprim=100 r=2 x=1
new regcontrol.t transformer=t winding=2 vreg=232 band=2 ptratio=1 ctprim=100 r=5 delay=5
new line.far phases=1 bus1=r.1 bus2=far.1 rmatrix=[0.1] xmatrix=[0.03] cmatrix=[0] normamps=60
new load.far bus1=far.1 phases=1 kv=0.23 kw=5 kvar=2
new capacitor.bank bus1=b1 kv=0.4 numsteps=2 kvar=[4 4]
new capcontrol.bank capacitor=bank element=line.one type=kvar onsetting=4 offsetting=-3
{BASES}"""
VOLT_VAR = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
STEEP = InverterFunction(((0.99, 0.44), (1.01, -0.44)), ((1.04, 1.0), (1.05, 0.0)))


def grid_on(feeder):
    table = pd.DataFrame({"member": ["m"], "bus": [feeder.buses.index[1]]})
    members = netdnem.Members(table, load=pd.DataFrame({"m": [0.0]}, hours(1)), elasticity=0)
    return grid_of(setup_of(netdnem.Scenario(members, netdnem.Tariff(0.3, 0.1), feeder)).site)


def with_units(grid, function, kva, places):
    """``places`` holds, for each unit, the columns that share its power."""
    placement = sparse.dok_matrix((len(grid.columns), len(places)))
    for unit, names in enumerate(places):
        for name in names:
            placement[grid.columns.get_loc(name), unit] = 1 / len(names)
    units = tuple(InverterUnit(f"u{k}", function, kva) for k in range(len(places)))
    inverters = SiteInverters(units, placement.tocsc(), np.arange(len(units)) % 2 - 1)
    return grid_of(grid.site._replace(inverters=inverters))


def scaled(grid, factors, offered_kw=None):
    p_kw, q_kvar, v_slack_pu, *_ = grid.background(slice(0, 1))
    loads = Loads(np.outer(factors, p_kw), np.outer(factors, q_kvar), v_slack_pu)
    if offered_kw is None:
        return loads
    return loads._replace(p_kw=loads.p_kw - offered_kw @ grid.site.inverters.placement.T, offered_kw=offered_kw)


@pytest.fixture(scope="module")
def regulated(tmp_path_factory):
    return netdnem.load_feeder(written(tmp_path_factory.mktemp("regulated"), REGULATED))


@pytest.mark.parametrize(("tap", "main_tap", "steps"), [(0.9, 1.1, 0), (1.1, 0.95, 1), (1.0, 1.0, 2)])
def test_any_state_gives_opendss_s_voltages_currents_and_losses(regulated, tap, main_tap, steps):
    dss = engine_after(
        REGULATED,
        f"edit transformer.reg wdg=2 tap={tap}\nedit transformer.t wdg=2 tap={main_tap}",
        f"edit capacitor.bank states=[{int(steps > 0)} {int(steps > 1)}]",
    )
    grid = grid_on(regulated)
    flow = grid.ac(scaled(grid, [1.0])._replace(state=np.array([[tap, main_tap, steps, 0, 0]])))
    assert flow.vm_pu[0] == pytest.approx(engine_vm_pu(dss)[grid.buses].to_numpy(), abs=1e-7)
    assert flow.slack_kw[0] == pytest.approx(-dss.Circuit.TotalPower()[0], abs=1e-5)
    assert flow.loss_kw[0] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, abs=1e-5)
    for name in ("transformer.reg", "transformer.t", "line.far"):
        dss.Circuit.SetActiveElement(name)
        ours = flow.loading_percent[0, list(grid.rated_branches).index(f"{name}.a")]
        assert ours == pytest.approx(100 * dss.CktElement.CurrentsMagAng()[0] / dss.CktElement.NormalAmps(), abs=1e-3)


def test_controls_settle_where_opendss_s_do_however_intervals_are_batched(regulated):
    grid, factors = grid_on(regulated), np.random.default_rng(0).uniform(0.1, 2.5, 40)
    start, loads = grid.site.controls.base_state(), scaled(grid, factors)
    state, is_hunting = grid.settle(loads, start)
    assert not is_hunting.any()
    assert all(len(set(column)) > 1 for column in state.T[:3])

    dss = engine_after(REGULATED, "set maxcontroliter=100\nsolve")
    for factor, ours in zip(factors, state, strict=True):
        dss.Text.Commands(f"set controlmode=static loadmult={factor}\nsolve")
        for name, ratio in zip(("reg", "t"), ours, strict=False):
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(2)
            assert ratio == pytest.approx(dss.Transformers.Tap())
        dss.Capacitors.Name("bank")
        assert ours[2] == sum(dss.Capacitors.States())

    before = np.vstack([start, state[:-1]])
    assert np.array_equal(grid.settle(loads, before, in_sequence=False).state, state)
    assert np.array_equal(grid.settle(loads.at(slice(17, 18)), before[17]).state, state[17:18])


def test_a_band_narrower_than_a_step_hunts(regulated):
    controls = model_of(regulated).controls
    first = controls.regulators[0]
    narrow = first._replace(target=first.target._replace(band_volts=1e-3), volts_per_pu=1e-3, most_steps=1)
    grid = grid_on(changed(regulated, controls=controls._replace(regulators=(narrow,))))
    assert grid.settle(scaled(grid, [1.0]), grid.site.controls.base_state()).is_hunting.all()


def test_linear_limits_follow_given_taps_and_a_run_s_linear_voltages_do_not(regulated):
    grid = grid_on(regulated)
    given = scaled(grid, [0.2, 0.2, 0.2])._replace(state=np.array([[tap, tap, 0, 0, 0] for tap in (0.95, 1.05, 0.95)]))
    flows = grid.flows(given, np.zeros((3, 1)))
    assert np.ptp(flows.vm_pu, axis=0).max() > 0.15
    assert not np.ptp(flows.vm_linear_pu, axis=0).any()
    is_limited, margin = np.isfinite(grid.site.v_min_pu), grid.limits(given)[0].upper[:, grid.voltage_rows]
    is_limited &= np.isfinite(margin).all(axis=0)
    vm_linear_pu = np.sqrt(margin[:, is_limited] + grid.site.v_min_pu[is_limited] ** 2)
    assert is_limited.any() and vm_linear_pu == pytest.approx(flows.vm_pu[:, is_limited], abs=4e-3)


def assert_on_their_curves(grid, loads, function, kva):
    """The outputs are those of the curves at the voltages that a flow without inverters gives for those outputs."""
    flow, placement = grid.ac(loads), grid.site.inverters.placement
    assert flow.converged.all()
    p_kw = loads.p_kw + (loads.offered_kw - flow.inverter_kw) @ placement.T
    plain = grid.ac(Loads(p_kw, loads.q_kvar - flow.inverter_kvar @ placement.T, loads.v_slack_pu, loads.state))
    assert flow.vm_pu == pytest.approx(plain.vm_pu, abs=1e-8)
    assert flow.loss_kw == pytest.approx(plain.loss_kw, rel=1e-6)
    vm_pu = plain.vm_pu @ placement[: len(grid.buses)]
    kvar = kva * np.interp(vm_pu, *np.transpose(function.volt_var))
    most_kw = kva * np.interp(vm_pu, *np.transpose(function.volt_watt or ((1, 1),)))
    assert flow.inverter_kvar == pytest.approx(kvar, abs=1e-5 * kva)
    kw = np.minimum(np.minimum(loads.offered_kw, most_kw), np.sqrt(kva**2 - kvar**2))
    assert flow.inverter_kw == pytest.approx(kw, abs=1e-5 * kva)
    return flow


@pytest.mark.parametrize(
    ("kva", "places"),
    [
        (400.0, [["b2.a", "b2.b", "b2.c"]]),
        (100.0, [["b4.b"]]),
        (25.0, [["b2.a"], ["b2.b"], ["b2.c"], ["b4.b"], ["b3.a"], ["b1.a", "b1.b", "b1.c"]]),
        (0.1, [["b2.a"], ["b2.b"], ["b3.c"], ["b4.b"]] * 300),
    ],
)
def test_steep_inverters_on_a_weak_feeder_end_on_their_curves(street, kva, places):
    grid, random = with_units(grid_on(street), STEEP, kva, places), np.random.default_rng(1)
    offered_kw = kva * np.linspace(0, 1, 12)[:, np.newaxis] * random.uniform(0.7, 1, len(places))
    flow = assert_on_their_curves(grid, scaled(grid, random.uniform(0, 2, 12), offered_kw), STEEP, kva)
    assert (flow.inverter_kw < 0.9 * offered_kw).any()


def test_inverters_at_every_load_of_ieee_123_end_on_their_curves():
    plain = grid_on(netdnem.load_feeder(public_data("opendss") / "ieee123/IEEE123Master.dss"))
    places = [[name] for name in plain.buses[plain.sites_of(plain.background(slice(0, 1)).p_kw[0] > 0)]]
    function = InverterFunction(VOLT_VAR, ((1.06, 1.0), (1.1, 0.2)))
    grid = with_units(plain, function, 120.0, places)
    loads = scaled(grid, np.linspace(1, 0.2, 9), np.outer(np.linspace(0, 120, 9), np.ones(len(places))))
    state = grid.settle(loads, grid.site.controls.base_state()).state
    assert_on_their_curves(grid, loads._replace(state=state), function, 120.0)


def test_prices_and_rows_are_the_finite_differences_of_the_controlled_flow(regulated):
    places = [["far.a"], ["b4.b"], ["b2.a", "b2.b", "b2.c"], ["b3.c"]]
    function = InverterFunction(VOLT_VAR, ((1.03, 1.0), (1.1, 0.2)))
    grid = with_units(grid_of(setup_of(community(regulated)).site), function, 20.0, places)
    given = scaled(grid, [0.3, 0.9], np.array([[19.0] * 4, [5.0] * 4]))
    given = given._replace(state=np.array([[1.05, 1.0125, 2, 0, 0], [0.93, 0.97, 0, 0, 0]]))
    nothing, price = np.zeros((2, len(grid.columns))), np.array([0.3, 0.1])
    point, dual = grid.point(given, nothing), np.zeros((2, grid.row_count))
    assert (point.inverter_kw[0, 1] < 18) and point.inverter_kvar.any()
    far, rated = grid.buses.get_loc("far.a"), list(grid.rated_branches).index("transformer.reg.a")
    rows = np.array([grid.voltage_rows.start + far, grid.rating_rows[rated]])
    dual[:, rows] = 2.0, 0.5
    weight = grid.current_weight(dual, point.along.real)[:, rated]

    def parts(bus_kw):
        flow = grid.ac(given.plus(bus_kw))
        current_kva = flow.loading_percent[:, rated] / 100 * grid.rating_kva[rated]
        metered_kw = flow.loss_kw - flow.inverter_kw[:, 1::2].sum(axis=1)
        return np.array([price * metered_kw, -2 * flow.vm_pu[:, far] ** 2, weight * current_kva**2])

    steps = 1e-3 * np.eye(len(grid.columns))[: len(grid.buses)]
    slopes = np.stack([(parts(nothing + step) - parts(nothing - step)) / 2e-3 for step in steps], axis=-1)
    assert np.array(point.price_parts(price, dual)) == pytest.approx(slopes, abs=5e-6)
    assert point.added_price(price, dual) == pytest.approx(slopes.sum(axis=0), abs=5e-6)

    def fall(bus_kw):
        """Of the voltage's square, and the rise of the current along the voltage's present direction."""
        moved, node = grid.point(given, bus_kw), grid.wires.conductors.node[rated]
        direction = point.flow.voltage[node] / np.abs(point.flow.voltage[node])
        return np.array([-(np.abs(moved.across[far]) ** 2), (moved.flow.current[rated] / direction).real])

    slopes = np.stack([(fall(nothing + step) - fall(nothing - step)) / 2e-3 for step in steps], axis=-1)
    ours = point.rows(np.array([0, 1, 0, 1]), np.repeat(rows, 2))
    for row, expected in zip(ours, grid.at_solver_buses(slopes.reshape(4, -1)), strict=True):
        assert row == pytest.approx(expected, abs=ROW_TOLERANCE * np.abs(expected).max())
