"""The controller, in pandapower's own time series."""

import copy
from dataclasses import replace
from itertools import product

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import ConstControl, DERController
from pandapower.control.basic_controller import Controller
from pandapower.control.controller.DERController import QModelCosphiP
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import netdnem
from netdnem.cosim import PandapowerController, Stepper
from tests.cosim.cases import assert_as_run, assert_same, street, table, unbalanced
from tests.small_cases import hours, line, metered, quick

VM_ATOL = 1e-7  # runpp's own tolerance


def simulate(net, steps, **options):
    """pandapower's own voltages, time × bus."""
    writer = OutputWriter(net, steps, output_path=None, log_variables=[("res_bus", "vm_pu")])
    run_timeseries(net, steps, verbose=False, numba=False, **options)
    return writer.output["res_bus.vm_pu"]


def follow(net, element, variable, profiles):
    columns = list(profiles.columns)
    ConstControl(net, element, variable, columns, columns, DFData(profiles.reset_index(drop=True)))


def net_of(scenario):
    """The street's wires, with its neighbour and its source following their profiles."""
    net = scenario.feeder.to_pandapower()
    follow(net, "load", "p_mw", scenario.background_kw.set_axis([pp.create_load(net, 2, 0)], axis=1) / 1e3)
    follow(net, "ext_grid", "vm_pu", scenario.v_slack_pu.to_frame(0))
    return net


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"grid_model": "ac"},
        {"mechanism": "standalone"},
        {"members": {"readings": pd.DataFrame({"bo": -2.0}, street(count=8).members.load.index)}},
    ],
)
def test_a_time_series_gives_the_whole_run(keys):
    scenario = street(count=8, **keys)
    net, stepper, result = net_of(scenario), Stepper(scenario), quick(scenario)
    controller = PandapowerController(net, stepper)
    assert simulate(net, range(8)).to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=VM_ATOL)
    assert_as_run(stepper, controller.history, result)


def test_resuming_on_the_same_net_or_a_saved_one(tmp_path):
    scenario = street(count=8)
    net, stepper, result = net_of(scenario), Stepper(scenario), quick(scenario)
    first = PandapowerController(net, stepper)
    simulate(net, range(4))
    stepper.save(tmp_path / "state.json")
    pp.to_json(net, tmp_path / "net.json")
    opened = pp.from_json(tmp_path / "net.json")
    with pytest.raises(netdnem.InputError, match="Make a new PandapowerController"):
        simulate(opened, range(4, 8))
    for later in (opened, net):
        resumed, loads = Stepper.resume(scenario, tmp_path / "state.json"), len(later.load)
        second = PandapowerController(later, resumed)
        assert simulate(later, range(4, 8)).to_numpy() == pytest.approx(result.vm_pu[4:].to_numpy(), abs=VM_ATOL)
        assert_as_run(resumed, first.history + second.history, result)
        assert len(later.load) == loads


def test_a_nets_own_loads_and_pv_are_read_and_then_restored():
    net = pandapower.networks.create_cigre_network_mv(with_der="pv_wind")
    net.bus["name"] = [str(name) for name in reversed(net.bus.index)]
    net.sgen["scaling"] = 60.0 * (net.sgen["type"] == "PV") + 0.2 * (net.sgen["type"] != "PV")
    pp.create_sgen(net, 2, 0.3, 0.05, type="PV")  # a member without a load
    pp.create_sgen(net, 5, 0.5, type="PV")  # a second plant of one member
    pp.create_ward(net, 7, 0.05, 0.01, 0, 0)
    pp.create_motor(net, 8, 0.03, 0.9)
    tariff = netdnem.Tariff(pd.Series([0.3, 0.2, 0.4], hours(3)), 0.1)
    scenario = netdnem.scenario_from_network(net, tariff, members=[*range(1, 8), "sgen 9"], v_min_pu=0.9, v_max_pu=1.03)
    result, before = quick(scenario), copy.deepcopy(net)
    assert result.curtailed_kw.max(axis=None) > 10 and result.intervals["binding_limits"].all()

    stepper = Stepper(scenario)
    controller = PandapowerController(net, stepper)
    vm_pu = simulate(net, range(3)).rename(columns=str)[result.vm_pu.columns]
    assert vm_pu.to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=VM_ATOL)
    assert_as_run(stepper, controller.history, result, 1e-7)  # of thousands of kW
    for name in ("load", "sgen"):
        assert net[name]["p_mw"][before[name].index].equals(before[name]["p_mw"])


def two_homes(load, pv, **keys):
    columns = {"bus": ["1", "2"], "curtailable": True, "q_kvar": [0.0, 0.4]}
    return metered(load, pv, feeder=line(0.3, 0.4, x_ohm=0.1), table=columns, **keys)


def test_profiles_and_rates_may_come_from_the_simulation_and_outlast_the_scenario():
    load, pv, buy = {"a": [2, 3, 9, 1], "b": [1, 1, 1, 1]}, {"b": [0, 30, 0, 4]}, [0.3, 0.2, 0.4, 0.3]
    result = quick(two_homes(load, pv, buy=pd.Series(buy, hours(4))))
    scenario = two_homes({"a": [0], "b": [1]}, {"b": [0]}, buy=0.4)
    net, stepper = scenario.feeder.to_pandapower(), Stepper(scenario)
    loads, sgen = pp.create_loads(net, [1, 1], 0, scaling=2.0), pp.create_sgen(net, 2, 0)
    follow(net, "load", "p_mw", pd.DataFrame(np.outer(load["a"], [1e-4, 4e-4]), columns=loads))
    follow(net, "sgen", "p_mw", pd.DataFrame({sgen: pv["b"]}) / 1e3)
    controller = PandapowerController(
        net, stepper, loads={"a": loads}, sgens={"b": sgen}, inputs=lambda t: {"buy": buy[t], "load_kw": {"b": 1}}
    )
    assert simulate(net, range(4)).to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=VM_ATOL)
    assert_as_run(stepper, controller.history, result)


class Trip(Controller):
    """Switches all PV off."""

    def is_converged(self, net):
        return not net.sgen["p_mw"].any()

    def control_step(self, net):
        net.sgen["p_mw"] = 0.0


@pytest.mark.parametrize("level", [0, 1])
def test_members_are_billed_for_what_another_controller_left_them(level):
    scenario = two_homes({"a": [2, 2], "b": [1, 1]}, {"b": [9, 9]}, elasticity=0)
    net = scenario.feeder.to_pandapower()
    controller = PandapowerController(net, Stepper(scenario))
    Trip(net, level=level)
    with pytest.warns(UserWarning, match="time step 0, another controller changed p_mw of sgen 0") as caught:
        vm_pu = simulate(net, range(2))
    assert sum("another controller" in str(warning.message) for warning in caught) == 1
    assert_same(table(controller.history, "payments"), pd.DataFrame({"a": 0.6, "b": 0.3}, hours(2)))
    assert table(controller.history, "planned_net_kw")["b"].tolist() == [-8, -8]
    assert vm_pu.to_numpy() == pytest.approx(table(controller.history, "vm_pu").to_numpy(), abs=VM_ATOL)


class LateProfile(Controller):
    """Reads its profile in time_step, and writes it in control_step."""

    def __init__(self, net, profiles, **place):
        super().__init__(net, **place)
        self.profiles = profiles

    def time_step(self, net, time):
        self.p_mw, self.applied = self.profiles.loc[time], False

    def is_converged(self, net):
        return self.applied

    def control_step(self, net):
        net.sgen.loc[self.p_mw.index, "p_mw"], self.applied = self.p_mw, True


def der(net, profiles, **keys):
    DERController(net, profiles.columns, data_source=DFData(profiles), p_profile=list(profiles.columns), **keys)


def const(net, profiles, **place):
    ConstControl(net, "sgen", "p_mw", list(profiles.columns), list(profiles.columns), DFData(profiles), **place)


def der_for_each(net, profiles, **place):
    for sgen in profiles:
        DERController(net, sgen, data_source=DFData(profiles / 0.05), p_profile=sgen, ts_absolute=False, **place)


def const_under_der(net, profiles, **place):
    const(net, profiles, **place)
    DERController(net, 0, **place)


PV_KW, NEIGHBOUR_KW = [30.0, 4.0, 0.0, 40.0, 35.0], [1.0, 0.0, 2.0, 3.0, 0.5]


def sunny_net(pv_kw=PV_KW):
    """A net in which sgen 0 is a member's and sgen 1 a neighbour's, their profiles, and the run to match."""
    load, background_kw = {"a": [2] * 5, "b": [1] * 5}, -pd.DataFrame({"1": NEIGHBOUR_KW}, hours(5))
    result = quick(replace(two_homes(load, {"b": pv_kw}), background_kw=background_kw))
    assert result.curtailed_kw["b"].max() > 5
    scenario = two_homes(load, {"b": [0] * 5})
    net = scenario.feeder.to_pandapower()
    pp.create_sgens(net, [2, 1], 0.0, sn_mva=0.05)
    return net, Stepper(scenario), pd.DataFrame({0: PV_KW, 1: NEIGHBOUR_KW}) / 1e3, result


@pytest.mark.filterwarnings("error:In time step")
@pytest.mark.parametrize(
    ("writer", "place"),
    [
        *product([der, const, LateProfile], [{"level": -1}, {"order": -1, "level": 0}, {"order": 1, "level": 0}]),
        *product([der, der_for_each, const, const_under_der], [{"level": 1}]),
    ],
)
def test_pv_is_priced_and_stays_curtailed_whoever_holds_its_profile(writer, place):
    net, stepper, profiles, result = sunny_net()
    controller = PandapowerController(net, stepper, sgens={"b": 0})
    writer(net, profiles, **place)
    assert simulate(net, range(5)).to_numpy() == pytest.approx(result.vm_pu.to_numpy(), abs=VM_ATOL)
    assert_as_run(stepper, controller.history, result)


def test_a_der_controller_without_a_profile_does_not_keep_the_last_curtailment():
    net, stepper, _, _ = sunny_net()
    net.sgen.loc[0, "p_mw"] = 0.03
    DERController(net, 0)
    controller = PandapowerController(net, stepper, sgens={"b": 0})
    simulate(net, range(3))
    expected = quick(two_homes({"a": [2] * 3, "b": [1] * 3}, {"b": [30] * 3}))
    assert_as_run(stepper, controller.history, expected)


def test_a_der_controller_keeps_its_rating():
    net, stepper, profiles, result = sunny_net(np.minimum(PV_KW, 32))
    der(net, profiles, saturate_sn_mva=0.032)
    controller = PandapowerController(net, stepper, sgens={"b": 0})
    simulate(net, range(5))
    assert_as_run(stepper, controller.history, result)


def test_a_der_controller_sets_reactive_power_for_the_curtailed_output():
    net, stepper, profiles, result = sunny_net()
    der(net, profiles[[0]], q_model=QModelCosphiP(-0.95))
    const(net, profiles[[1]])
    PandapowerController(net, stepper, sgens={"b": 0})
    simulate(net, [0])
    p_mw, q_mvar = net.res_sgen.loc[0, ["p_mw", "q_mvar"]]
    assert 1e3 * p_mw == pytest.approx(PV_KW[0] - result.curtailed_kw["b"].iloc[0])
    assert q_mvar == pytest.approx(0.05 * QModelCosphiP(-0.95).step(p_pu=np.array([p_mw / 0.05]))[0], abs=5e-6)


def test_a_profile_that_comes_too_late_to_be_priced_is_named():
    net, stepper, profiles, _ = sunny_net()
    LateProfile(net, profiles, level=1)
    PandapowerController(net, stepper, sgens={"b": 0})
    with pytest.warns(UserWarning, match="changed p_mw of sgen 0.* sgen 1"):
        simulate(net, [0])


def test_a_flow_that_diverges_is_billed_as_set_or_can_be_tried_again():
    scenario = two_homes({"a": [2, 2, 2], "b": [1, 1, 1]}, {"b": [30, 30, 30]})
    net, stepper = scenario.feeder.to_pandapower(), Stepper(scenario)
    controller = PandapowerController(net, stepper, sgens={"b": pp.create_sgen(net, 2, 0.03)})
    with pytest.raises(pp.LoadflowNotConverged):
        simulate(net, range(3), max_iteration=1)
    assert stepper.number == 0 and net.sgen.at[0, "p_mw"] < 0.02
    simulate(net, [0, 1])
    simulate(net, [2], max_iteration=1, continue_on_divergence=True)
    assert_as_run(stepper, controller.history, quick(scenario))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loads": {"aa": 0}}, "unknown member: aa. Did you mean 'a'"),
        ({"loads": {"a": 5}}, "net.load has no index 5"),
        ({"loads": {"b": 0}}, "load 0 is at the net's bus 1, but member b is at 2"),
        ({"loads": {"a": [0, 0]}}, "more than once"),
        ({"sgens": [0]}, "must be a dict"),
        ({"inputs": {"buy": 1}}, "must be a function"),
        ({"stepper": metered({"a": [1]})}, r"Stepper\(scenario\)`, not Scenario"),
        ({"stepper": Stepper(metered({"a": [1]}))}, "needs a balanced feeder, and the scenario has none"),
        ({"stepper": Stepper(unbalanced())}, "an unbalanced one"),
        ({"stepper": Stepper(street())}, "no one bus named 3"),
    ],
)
def test_bad_arguments_leave_the_net_alone(keys, message):
    scenario = two_homes({"a": [2], "b": [1]}, None)
    net = scenario.feeder.to_pandapower()
    pp.create_load(net, 1, 0.002)
    with pytest.raises(netdnem.InputError, match=message):
        PandapowerController(net, **{"stepper": Stepper(scenario)} | keys)
    assert len(net.load) == 1 and net.controller.empty


@pytest.mark.parametrize(
    ("steps", "given", "message"),
    [
        ([1], {}, "time step is 1, but the stepper is at interval 0"),
        ([0], {"bye": 1}, "no input 'bye'. Did you mean 'buy'"),
        ([0], {"pv_kw": {"a": 3}}, "no sgen for the PV of a"),
    ],
)
def test_a_bad_step_books_nothing(steps, given, message):
    scenario = two_homes({"a": [2, 2], "b": [1, 1]}, None)
    net, stepper = scenario.feeder.to_pandapower(), Stepper(scenario)
    PandapowerController(net, stepper, inputs=lambda _: given)
    with pytest.raises(netdnem.InputError, match=message):
        simulate(net, steps)
    assert stepper.number == 0
