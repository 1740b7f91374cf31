"""What users write about controls: presets, curves, added regulators and capacitors, locking and scaling."""

import math
import re
from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import netdnem
from feeders.controls.inverters import OFF_KW
from feeders.interface import model_of
from netdnem import InputError, load_feeder
from netdnem.loading.scaling import scaled
from netdnem.scenario.inverter_settings import inverter_unit
from netdnem.scenario.scenario import setup_of
from netdnem.scenario.site import bare_site
from netdnem.scenario.subset import repeated, with_inverters
from tests.shared_data import REFERENCE
from tests.small_cases import hours, line, metered, quick

MODELS = REFERENCE.parent / "faults" / "models"
TARIFF = netdnem.Tariff(0.3, 0.1)
VOLT_PU = math.sqrt(3) / 400


def tan_phi(power_factor):
    return math.tan(math.acos(power_factor))


def site_of(scenario):
    return setup_of(scenario).site


@pytest.mark.parametrize(
    ("spec", "kva", "offered_kw", "vm_pu", "kw", "kvar"),
    [
        ("ieee1547-a", 10, 5, 1.05, 5, -1.25),
        ("ieee1547-a", 10, 5, 0.85, 5, 2.5),
        ("ieee1547-b", 10, 5, 1.01, 5, 0),
        ("IEEE1547-B", 10, 5, 0.95, 5, 2.2),
        ("ieee1547-b", 10, 10, 1.10, math.sqrt(100 - 4.4**2), -4.4),
        ("ieee1547-b-volt-watt", 10, 10, 1.08, 6, -4.4),
        ("as4777-a", 10, 5, 249 * VOLT_PU, 5, -3),
        ("as4777-a", 10, 5, 260 * VOLT_PU, 2, -6),
        ("as4777-a", 10, 5, 207 * VOLT_PU, 5, 4.4),
        ("vde4105-qu", 4.6, 1, 1.07, 1, -0.312 * 4.6),
        ("vde4105-qu", 10, 1, 1.05, 1, -2.18),
        ("vde4105-cosphi", 10, 4.5, 1.0, 4.5, 0),
        ("vde4105-cosphi", 10, 6.75, 1.0, 6.75, -6.75 * tan_phi(0.95)),
        ("vde4105-cosphi", 10, 9, 1.0, 9, -9 * tan_phi(0.9)),
        ("vde4105-cosphi", 4, 3.8, 1.0, 3.8, -3.8 * tan_phi(0.95)),
        ({"power_factor": 0.8}, 10, 4, 1.0, 4, -3),
        ("power_factor = -0.8", 10, 4, 1.0, 4, 3),
        ({"cos_phi": [[0, -0.9], [0.8, 0.9]]}, 10, 2, 1.0, 2, 2 * tan_phi(0.95)),
        ({"volt_var": [[1.0, 0], [1.1, -0.5]], "volt_watt": [[1.0, 1], [1.1, 0]]}, 10, 9, 1.06, 4, -3),
        ({"preset": "vde4105-qu", "volt_watt": [[1.0, 1], [1.1, 0]]}, 4, 4, 1.07, 1.2, -0.312 * 4),
        ({"preset": "ieee1547-b", "vars_at_night": False}, 10, 0, 0.9, 0, 0),
    ],
)
def test_an_inverter_gives_the_power_that_its_setting_states(spec, kva, offered_kw, vm_pu, kw, kvar):
    """The feeder has next to no impedance, so the inverter sees the slack's voltage."""
    table = {"bus": ["1"], "inverter": [spec], "inverter_kva": [kva]}
    scenario = metered({"a": [1, 1]}, {"a": [offered_kw] * 2}, feeder=line(1e-10), table=table, mechanism="passive")
    result = quick(replace(scenario, v_slack_pu=vm_pu))
    found = offered_kw - result.curtailed_kw["a"].iloc[0], result.inverter_kvar["a"].iloc[0]
    assert found == pytest.approx((kw, kvar), abs=1e-7)


@pytest.mark.parametrize(("vn_kv", "rated_pu"), [(0.433, 0.92003), (0.208, 230 / 240.18), (11, 1)])
def test_a_standard_in_volts_keeps_its_volts_on_any_low_voltage_base(vn_kv, rated_pu):
    assert inverter_unit("as4777-a", "pv", 5, vn_kv).rated_pu == pytest.approx(rated_pu, abs=1e-4)


def homes(table=None, **keys):
    table = {"bus": ["1", "2", "2"]} | (table or {})
    scenario = metered({"a": [1, 1], "b": [1, 1], "c": [1, 1]}, {"a": [0, 9], "b": [4.5, 0]}, table=table)
    return replace(scenario, members=replace(scenario.members, **keys), feeder=line(0.1, 0.1, x_ohm=0.05))


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ("ieee1547", "no inverter preset 'ieee1547'"),
        (0.95, "a preset's name, 'none' or a table"),
        ({}, "give a `preset`"),
        ({"voltvar": []}, "Did you mean 'volt_var'"),
        ({"volt_var": [[207, 0.4], [253, -0.4]]}, "in per unit"),
        ({"volt_var": [[0.9, -0.4], [1.1, 0.4]]}, "must fall"),
        ({"volt_watt": [[1.06, 100], [1.1, 20]]}, "shares of the kVA"),
        ({"power_factor": 0}, "a power factor is above 0"),
        ({"power_factor": 0.9, "volt_var": [[1, 0]]}, "only one of"),
        ("power_factor = high", "not a table of keys"),
    ],
)
def test_a_wrong_inverter_is_refused_with_its_cause(spec, words):
    with pytest.raises(InputError, match=re.escape(words)):
        homes(inverter=spec)
    with pytest.raises(InputError, match=f"member b: .*{re.escape(words)}"):
        homes({"inverter": [None, spec, None]})


def test_a_members_row_wins_over_the_key_and_only_pv_has_an_inverter():
    scenario = homes({"inverter": ["none", None, None]}, inverter="ieee1547-b")
    site = site_of(scenario)
    assert [(unit.name, unit.kva) for unit in site.inverters.units] == [("b", 5.0)]
    assert site.inverters.connection.tolist() == [1]
    assert site.inverters.placement.toarray().tolist() == [[0], [0], [1]]
    assert site.own_offered_kw(slice(0, 2)).tolist() == [[OFF_KW]]
    assert (setup_of(scenario).grid_model, setup_of(homes()).grid_model) == ("ac", "linear")
    assert len(site_of(with_inverters(scenario, "as4777-a")).inverters.units) == 2


def test_ratings_grow_with_the_pv_and_do_not_shrink_in_an_excerpt():
    scenario = homes({"inverter_kva": [8, None, None]}, inverter="ieee1547-b")
    doubled = replace(scenario, members=scaled(scenario.members, pv_scale=2))
    assert [unit.kva for unit in site_of(doubled).inverters.units] == [16, 10]
    excerpt = repeated(scenario, 0, np.array([[1.0, 0, 0], [2, 9, 0]]), np.empty((2, 0)), np.empty(0))
    assert [unit.kva for unit in site_of(excerpt).inverters.units] == [8, 10]


def test_locked_controls_leave_no_inverter_and_say_so():
    scenario = homes(inverter="ieee1547-b")
    locked = replace(scenario, feeder=load_feeder(scenario.feeder, controls="locked"))
    assert not site_of(locked).has_acting_controls and setup_of(locked).grid_model == "linear"
    assert "Controls are locked, so these inverters do not act: a, b." in setup_of(locked).notes
    with pytest.raises(InputError, match="loaded with its controls locked"):
        load_feeder(locked.feeder, controls="acting")


def small_net(tap_pos=0, shunt_mvar=0.0, load_scale=1.0):
    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, vn_kv) for vn_kv in (20, 0.4, 0.4))
    pp.create_ext_grid(net, high)
    taps = {"tap_side": "lv", "tap_neutral": 0, "tap_step_percent": 1, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, high, low, 0.25, 20, 0.4, 1, 4, 0.5, 0.5, tap_pos=tap_pos, **taps)
    pp.create_line_from_parameters(net, low, end, 0.2, 0.2, 0.08, 0, 0.3)
    pp.create_load(net, end, 0.08 * load_scale, 0.03 * load_scale)
    pp.create_sgen(net, end, 0.018, type="PV")
    pp.create_sgen(net, end, 0.002, type="CHP")
    pp.create_shunt(net, end, -shunt_mvar)
    return net


def test_held_controls_and_scaled_loads_give_pandapowers_voltages():
    feeder = load_feeder(
        small_net(),
        regulators=[{"branch": "trafo 0"}],
        capacitors=[{"bus": 2, "kvar": 40, "steps": 2, "on": 0.97, "off": 1.03, "name": "bank"}],
        taps={"trafo 0": 1.04},
        switches={"bank": True},
        load_scale=1.5,
    )
    pp.runpp(net := small_net(4, 0.04, 1.5), numba=False, tolerance_mva=1e-10)
    assert not bare_site(feeder).has_acting_controls
    assert feeder.power_flow()["vm_pu"].to_numpy() == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-8)


def test_load_scale_reaches_members_from_the_network_and_leaves_the_source_alone():
    whole = load_feeder(small_net())
    half, same = (netdnem.scenario_from_network(one, TARIFF) for one in (load_feeder(whole, load_scale=0.5), whole))
    assert (half.members.load.iloc[0, 0], same.members.load.iloc[0, 0], half.members.pv.iloc[0, 0]) == (40, 80, 18)
    assert half.feeder.buses["load_kw"].sum() == 0


def test_held_controls_give_the_voltages_of_opendss(tmp_path):
    pytest.importorskip("opendssdirect")
    script = """New Circuit.c basekv=11
    New Transformer.t buses=[sourcebus low] kvs=[11 0.4] kvas=[250 250] xhl=4 ppm=0 taps=[1 {tap}]
    New Line.l bus1=low bus2=end r1=0.04 x1=0.02 r0=0.1 x0=0.05
    New Load.one bus1=end.1 phases=1 kv=0.23 kw=30 vminpu=0.5
    {more}
    Set voltagebases=[11 0.4]
    Calcvoltagebases"""
    (plain := tmp_path / "plain.dss").write_text(script.format(tap=1, more=""))
    (moved := tmp_path / "moved.dss").write_text(
        script.format(tap=1.05, more="New Capacitor.c bus1=end kv=0.4 kvar=30")
    )
    regulator, bank = {"branch": "T", "name": "oltc", "ganged": False}, {"bus": "end", "kvar": 30, "on": 0.9, "off": 1}
    held = {"taps": {"oltc": 1.05}, "switches": {"capacitor end": True}}
    ours = load_feeder(plain, regulators=[regulator], capacitors=[bank], **held).power_flow()["vm_pu"]
    assert ours.to_numpy() == pytest.approx(load_feeder(moved).power_flow()["vm_pu"].to_numpy(), abs=1e-7)


def test_the_feeders_own_pv_gets_a_function_and_follows_the_background():
    feeder = load_feeder(small_net(), background_inverter="vde4105-qu")
    assert [(unit.name, unit.kva) for unit in bare_site(feeder).inverters.units] == [("sgen 0", 20)]
    assert bare_site(feeder).own_offered_kw(slice(0, 1)).tolist() == [[18]]
    scenario = metered({"a": [1, 1]}, table={"bus": ["1"]}, feeder=feeder)
    scenario = replace(scenario, background_kw=pd.DataFrame({"2": [5, -27]}, hours(2)))
    assert site_of(scenario).own_offered_kw(slice(0, 2)).tolist() == [[0], [27]]
    assert site_of(scenario).inverters.units[0].kva == 30
    stated = replace(scenario, background_pv_kw=pd.DataFrame({"sgen 0": [3, 36]}, hours(2)))
    assert site_of(stated).own_offered_kw(slice(1, 2)).tolist() == [[36]]
    assert not site_of(replace(scenario, background=False)).inverters.units


def test_a_nets_profiles_tell_its_own_pv_from_the_load_at_the_same_bus():
    net = small_net()
    pp.create_load(net, 1, 0.001)
    net.sgen["profile"] = ["sun", None]
    net["profiles"] = {"renewables": pd.DataFrame({"time": ["01.06.2016 11:00", "01.06.2016 12:00"], "sun": [0.5, 1]})}
    scenario = netdnem.scenario_from_network(load_feeder(net, background_inverter="ieee1547-b"), TARIFF, members=[1])
    assert site_of(scenario).own_offered_kw(slice(0, 2)).tolist() == [[9], [18]]


def test_a_models_inverter_goes_with_its_pv_to_a_member():
    pytest.importorskip("opendssdirect")
    own = model_of(load_feeder(MODELS / "volt-watt.dss")).controls.inverters[0]
    site = site_of(netdnem.load_scenario(MODELS / "volt-watt.dss", {"members.pv_scale": 2}))
    assert [(unit.function, unit.kva) for unit in site.inverters.units] == [(own.function, 120)]
    assert site.inverters.connection.tolist() == [0]
    assert not site_of(netdnem.load_scenario(MODELS / "volt-watt.dss", {"members.inverter": "none"})).inverters.units


def test_a_pandapower_controller_acts_once_as_background_or_for_a_member():
    from pandapower.control.controller.DERController import DERController, QModelConstQ

    net = small_net()
    net.sgen.loc[0, ["sn_mva", "q_mvar"]] = 0.02, 0.004
    DERController(net, 0, q_model=QModelConstQ(-0.25), saturate_sn_mva=0.02)
    assert bare_site(load_feeder(net)).own_offered_kw(slice(0, 1)).tolist() == [[18]]
    scenario = netdnem.scenario_from_network(net, TARIFF)
    assert site_of(scenario).inverters.connection.tolist() == [0]
    assert scenario.members.q_kvar.iloc[0, 0] + site_of(scenario).background_kvar.total()[0] == pytest.approx(30)
    locked = netdnem.scenario_from_network(load_feeder(net, controls="locked"), TARIFF)
    assert locked.members.q_kvar.iloc[0, 0] + site_of(locked).background_kvar.total()[0] == pytest.approx(26)


BANK = {"bus": "2", "kvar": 10, "on": 0.97, "off": 1.03}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controls": "off"}, "'acting' or 'locked'"),
        ({"load_scale": -1}, "0 or more"),
        ({"regulators": {"branch": "1-2"}}, "is a list"),
        ({"regulators": [{"branch": "1-3"}]}, "`regulator.0`: The feeder has no single branch '1-3'"),
        ({"regulators": [{"branch": "1-2", "set_pu": 120}]}, "`set_pu` is 120"),
        ({"regulators": [{"branch": "1-2", "band_pu": 0.001}]}, "would hunt"),
        ({"regulators": [{"branch": "1-2", "reverse_kw": 5}]}, "needs `reversible = true`"),
        ({"regulators": [{"branch": "1-2", "ganged": False}]}, "balanced"),
        ({"regulators": [{"branch": "1-2", "sensed_bus": "1"}]}, "does not lie beyond"),
        ({"regulators": [{"branch": "1-2"}] * 2}, "has a regulator already"),
        ({"regulators": [{"branch": "1-2"}], "taps": {"1-2": 4}}, "a ratio in per unit"),
        ({"taps": {"1-2": 1.0}}, "no regulator '1-2'"),
        ({"capacitors": [BANK | {"on": 1.05}]}, "`on` is the lower"),
        ({"capacitors": [BANK | {"bus": "s"}]}, "slack bus"),
        ({"capacitors": [BANK] * 2}, "is taken"),
        ({"background_inverter": "vde"}, "`background_inverter`: There is no inverter preset"),
    ],
)
def test_wrong_controls_are_refused_with_their_cause(keys, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_feeder(line(0.1, 0.1), **keys)
