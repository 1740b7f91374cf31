"""Passive runs of models that regulate, against the engine's own daily solution with its controls on."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import netdnem
from feeders.formats.opendss.crosscheck import Acting, opendss_vm_pu
from feeders.formats.opendss.importer import read_master
from feeders.interface import model_of
from feeders.unbalanced.known_moves import KnownMoves
from tests.feeders.formats.opendss.test_over_time import MODELS, passive, warned
from tests.shared_data import public_data
from tests.unbalanced.models import BASES, STREET, engine_after, engine_vm_pu, our_vm_pu, written

TIGHT = (
    "varchangetolerance=1e-8 activepchangetolerance=1e-8 voltagechangetolerance=1e-8 deltaq_factor=.2 deltap_factor=.2"
)


def synthetic_shapes(count, seed=0):
    """A day of load with an evening peak, and of sun with clouds."""
    random, hour = np.random.default_rng(seed), np.arange(1, count + 1) * 24 / count
    load = 0.35 + 0.25 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.6 * np.exp(-(((hour - 19) / 3) ** 2))
    sun = np.clip(np.sin((hour - 6) * np.pi / 12), 0, 1) * random.uniform(0.6, 1, count)
    shapes = {"day": load * random.uniform(0.95, 1.05, count), "sun": sun}
    return "".join(
        f"new loadshape.{name} npts={count} interval={24 / count} mult=[{' '.join(f'{x:.4f}' for x in values)}]\n"
        for name, values in shapes.items()
    )


def pv(name, bus, kv, kw, more=""):
    ratings = f"kv={kv} pmpp={kw} kva={kw} %cutin=0 %cutout=0 vminpu=.5 vmaxpu=2"
    return f"new pvsystem.{name} bus1={bus} {ratings} daily=sun {more}\n"


def engine_day(master, count):
    """By step: the voltages, each regulated transformer's tap, and the closed steps of all capacitors."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Commands("set maxiterations=200 maxcontroliter=2000\nsolve\nset mode=daily")
    dss.Text.Command(f"set number=1 stepsize={86400 // count}s tolerance=1e-9")
    windings = {control.Transformer(): control.TapWinding() for control in dss.RegControls}
    vm_pu, taps, closed = [], [], []
    for _ in range(count):
        dss.Solution.Solve()
        if not dss.Solution.Converged():  # rounding keeps a large model from so fine a tolerance
            dss.Solution.Convergence(1e-7)
            dss.Solution.SolveSnap()
        vm_pu.append(engine_vm_pu(dss))
        taps.append({})
        for name, winding in windings.items():
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            taps[-1][name] = dss.Transformers.Tap()
        closed.append(sum(sum(bank.States()) for bank in dss.Capacitors))
    return pd.DataFrame(vm_pu), pd.DataFrame(taps), np.array(closed)


def differences_pu(result, vm_pu):
    return np.abs(result.vm_pu[vm_pu.columns].to_numpy() - vm_pu.to_numpy()).max(axis=1)


def assert_checked(result, within_pu=1e-6):
    check = result.summary["grid"]["cross_check"]
    assert check["not_converged"] == 0
    assert check["import_difference_pu"] <= check["max_difference_pu"] < within_pu


@pytest.mark.parametrize(
    ("model", "count", "plants"),
    [
        ("ieee13/IEEE13Nodeckt.dss", 96, [("675", 4.16, 2000), ("633", 4.16, 1000)]),
        ("ieee34/ieee34Mod1.dss", 96, [("848", 24.9, 700), ("840", 24.9, 700)]),
        ("ieee37/ieee37.dss", 96, [("741 conn=delta", 4.8, 1500)]),
        ("ieee123/IEEE123Master.dss", 96, [("76", 4.16, 1000), ("48", 4.16, 1500), ("114.1 phases=1", 2.4, 200)]),
        pytest.param(
            "ieee8500/Master.dss", 24, [("m1047515", 12.47, 2000), ("m1142843", 12.47, 2000)], marks=pytest.mark.slow
        ),
    ],
)
def test_a_sunny_day_on_the_ieee_feeders_has_the_engine_s_taps(model, count, plants, tmp_path):
    """The engine's controls do not move from our state in any interval, so each is in its band or at its stop."""
    text = f'redirect "{public_data(f"opendss/{model}")}"\n{synthetic_shapes(count)}batchedit load..* daily=day\n'
    master = written(tmp_path, text + "".join(pv(k, *plant) for k, plant in enumerate(plants)))
    result, (vm_pu, taps, _) = passive(master, cross_check="all"), engine_day(master, count)
    is_same = (np.abs(result.taps[taps.columns].to_numpy() - taps.to_numpy()) < 1e-6).all(axis=1)
    assert len(taps.drop_duplicates()) > 5
    assert is_same.mean() >= 0.95
    assert differences_pu(result, vm_pu)[is_same].max() < 1e-4
    assert_checked(result, 1e-5)


RURAL = f"""\
new circuit.rural basekv=12.47 pu=1.02 mvasc3=300 mvasc1=280
{synthetic_shapes(48)}\
new linecode.wire nphases=3 r1=.3 x1=.4 r0=.6 x0=1.2 c1=0 c0=0 units=km
new line.one bus1=sourcebus bus2=a linecode=wire length=4 units=km
new transformer.first buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.1
new line.two bus1=b bus2=c linecode=wire length=5 units=km
new transformer.second buses=[c d] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.1
new line.three bus1=d bus2=e linecode=wire length=3 units=km
new load.town bus1=c kv=12.47 kw=1500 pf=.9 daily=day vminpu=.7 vmaxpu=1.3
new load.mill bus1=e kv=12.47 kw=1500 pf=.85 daily=day model=5 vminpu=.7 vmaxpu=1.3
new load.farm bus1=e.2 phases=1 kv=7.2 kw=300 pf=.9 daily=day model=2
{pv("field", "e", 12.47, 3500)}\
"""
RURAL_BASES = "set voltagebases=[12.47]\ncalcvoltagebases\n"
FIRST = "new regcontrol.first transformer=first winding=2 vreg=122 band=2 ptratio=60 ctprim=200 "
SECOND = "\nnew regcontrol.second transformer=second winding=2 vreg=121 band=1.5 ptratio=60 "
BANK = "new capacitor.bank bus1=e kv=12.47 kvar=600 numsteps=3\n"
BANK += "new capcontrol.bank capacitor=bank element=line.two terminal=2 "
UPSTREAM = "terminal=1 "


@pytest.mark.parametrize(
    "controls",
    [
        FIRST + "r=3 x=5",
        FIRST + "ldc_z=4 ptphase=2",
        FIRST + "r=3 x=5 ptphase=max",
        FIRST + "r=3 x=5 ptphase=min maxtapchange=1",
        FIRST + "bus=e.2 remoteptratio=61",
        FIRST + "r=1 x=1 band=4 vlimit=122.5",
        FIRST + "\nedit regcontrol.first tapwinding=1",
        FIRST + "r=3 x=5\nedit transformer.first conns=[delta delta] ppm=1\nedit regcontrol.first ptratio=104\n"
        "new transformer.ground buses=[b g] conns=[wye delta] kvs=[12.47 12.47] kvas=[3000 3000] xhl=2",
        FIRST + "r=2 x=3" + SECOND,
        FIRST + "r=2 x=3 delay=30" + SECOND + "delay=10",
        FIRST + "r=2 x=3 inversetime=yes" + SECOND + "inversetime=yes",
        FIRST + "r=3 x=5 reversible=yes revvreg=123 revband=4 revr=1",
        FIRST + "r=3 x=5 reversible=yes revneutral=yes revthreshold=300",
        FIRST + "r=3 x=5 cogen=yes revvreg=119 revr=1 revx=2",
    ],
)
def test_regulators_move_as_the_engine_s_do(controls, tmp_path):
    master = written(tmp_path, f"{RURAL}{controls}\n{RURAL_BASES}")
    result, (vm_pu, taps, _) = passive(master, cross_check="all"), engine_day(master, 48)
    assert len(taps.drop_duplicates()) > 2
    np.testing.assert_allclose(result.taps[taps.columns], taps, atol=1e-9)
    assert differences_pu(result, vm_pu).max() < 1e-6
    assert_checked(result)


@pytest.mark.parametrize(
    "controls",
    [
        BANK + "type=voltage ptratio=60 on=119 off=122",
        BANK.replace("numsteps=3", "conn=delta") + "type=voltage ptratio=104 on=118 off=123",
        BANK + "type=time on=7 off=20",
        BANK + "type=time on=18 off=6",
        BANK + "type=voltage ptratio=60 on=117 off=121 ptphase=min",
        BANK + "type=current ctratio=10 on=10 off=6 ctphase=2",
        BANK + "type=current ctratio=10 on=10 off=7.5 ctphase=avg",
        BANK + UPSTREAM + "type=kvar on=900 off=500",
        BANK + UPSTREAM + "type=kvar on=5000 off=-5000 voltoverride=yes vmin=118 vmax=122 ptphase=avg",
        BANK.replace("600", "1200") + UPSTREAM + "type=pf on=.93 off=-.98\nedit pvsystem.field pmpp=500",
        BANK + UPSTREAM + "type=kvar on=900 off=500 delay=5 delayoff=40\n" + FIRST + "r=3 x=5" + SECOND,
    ],
)
def test_capacitors_switch_as_the_engine_s_do(controls, tmp_path):
    master = written(tmp_path, f"{RURAL}{controls}\n{RURAL_BASES}")
    result, (vm_pu, _, closed) = passive(master, cross_check="all"), engine_day(master, 48)
    assert np.count_nonzero(np.diff(closed)) >= 2
    assert differences_pu(result, vm_pu).max() < 1e-6
    assert_checked(result)


CURVES = """\
new xycurve.vv npts=6 xarray=[.5 .96 1 1.01 1.05 1.5] yarray=[.44 .44 0 0 -.44 -.44]
new xycurve.open npts=2 xarray=[1 1.02] yarray=[.05 -.05]
new xycurve.vw npts=4 xarray=[.5 1.03 1.09 1.5] yarray=[1 1 .2 .2]
new xycurve.pf npts=3 xarray=[0 .4 1] yarray=[-1 -1 -.9]
"""
SUNNY_STREET = STREET + synthetic_shapes(12) + CURVES + "batchedit load..* daily=day\n"
VOLT_VAR = "mode=voltvar vvc_curve1=vv "
VOLT_WATT = "mode=voltwatt voltwatt_curve=vw "


def street_with(control, unit=""):
    plants = pv("barn", "b2", 0.4, 70, unit) + pv("roof", "b4.2 phases=1", 0.23, 8, unit)
    return f"{SUNNY_STREET}{plants}new invcontrol.c {control} {TIGHT}\n{BASES}"


@pytest.mark.parametrize("members", [True, ["load.shop"]])
@pytest.mark.parametrize(
    ("control", "unit", "within_pu"),
    [
        (VOLT_VAR, "kva=75", 1e-6),
        (VOLT_VAR + "refreactivepower=varmax", "pf=.9", 1e-6),
        (VOLT_VAR + "refreactivepower=varmax", "kvarmax=7 kvarmaxabs=5 varfollowinverter=yes %cutin=9 %cutout=9", 1e-6),
        ("mode=voltvar vvc_curve1=open refreactivepower=varmax", "", 1e-6),
        (VOLT_WATT, "kva=80", 1e-6),
        (VOLT_WATT + "voltwattyaxis=pavailablepu", "", 1e-6),
        (VOLT_WATT + "voltwattyaxis=pctpmpppu", "%pmpp=80 pf=-.95 pfpriority=yes", 1e-6),
        (VOLT_WATT + "voltwattyaxis=kvaratingpu", "kva=72 kvar=-2", 1e-6),
        ("combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax", "", 1e-6),
        ("mode=wattpf wattpf_curve=pf", "pfpriority=yes", 1e-5),  # its curve is sampled
    ],
)
def test_inverters_act_as_the_engine_s_do(control, unit, within_pu, members, tmp_path):
    master = written(tmp_path, street_with(control, unit))
    result = passive(master, cross_check="all", **{"members.from_network": members})
    vm_pu = engine_day(master, 12)[0]
    without = engine_day(written(tmp_path, street_with(control + " enabled=no", unit), "without.dss"), 12)[0]
    assert differences_pu(result, vm_pu).max() < within_pu < 1e-3 < differences_pu(result, without).max()
    assert_checked(result, within_pu)


def test_volt_watt_curtails_a_member_s_pv(tmp_path):
    """As the model is written the engine stops at 37.54 kW, within its own tolerance of 1 % of the 60 kW."""
    result = passive(MODELS / "volt-watt.dss", cross_check="all")
    np.testing.assert_allclose(-result.net_kw["pvsystem.roof"], [15, 24, 37.43, 18], atol=0.005)
    tight = written(tmp_path, (MODELS / "volt-watt.dss").read_text() + f"edit invcontrol.c {TIGHT}\n")
    assert differences_pu(result, engine_day(tight, 24)[0][:4]).max() < 1e-6
    assert_checked(result)


def test_without_shapes_an_inverter_is_offered_all_that_is_available(tmp_path):
    text = street_with("combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw").replace("daily=", "class=1 !")
    feeder = netdnem.load_feeder(written(tmp_path, text))
    assert feeder.buses[["generation_kw", "generation_kvar"]].sum().tolist() == [78, 0]
    theirs = engine_vm_pu(engine_after(text, "set maxcontroliter=2000 tolerance=1e-10 maxiterations=99\nsolve"))
    np.testing.assert_allclose(our_vm_pu(feeder)[theirs.index], theirs, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (street_with("mode=dynamicreaccurr"), "invcontrol.c (it is in the mode"),
        (street_with(VOLT_VAR + "voltage_curvex_ref=avg"), "invcontrol.c (it refers its curve"),
        (street_with(VOLT_VAR + "monbus=[lv.1] monbusesvbase=[230]"), "invcontrol.c (it measures elsewhere"),
        (street_with(VOLT_VAR + "hysteresis_offset=-.01"), "without their hysteresis or rate of change: pvsystem.barn"),
        (f"{RURAL}{FIRST}\n{FIRST.replace('.first', '.twin')}\n{RURAL_BASES}", "regcontrol.twin (it shares its"),
        (
            f"{RURAL}{BANK}\nedit capacitor.bank conn=delta\n{RURAL_BASES}",
            "capcontrol.bank (it switches steps",
        ),
        (f"{RURAL}{FIRST}\n{RURAL_BASES}set controlmode=off", "`ControlMode=Off`, so its controls are locked"),
    ],
)
def test_a_warning_names_what_is_not_followed(text, words, tmp_path):
    assert warned(passive(written(tmp_path, text)), words)


def test_taps_and_switches_lock_what_they_name_and_locked_locks_all(tmp_path):
    master = written(tmp_path, f"{RURAL}{BANK}type=voltage on=110 off=130\n{FIRST}{SECOND}\n{RURAL_BASES}")
    controls = model_of(read_master(master, taps={"first": 1.025}, switches={"bank": False})).controls
    assert ([one.name for one in controls.regulators], controls.capacitors) == (["second"], ())
    locked = read_master(master, locked=True)
    assert not any(model_of(locked).controls)
    assert any("Regulators stay at the taps" in note for note in locked.notes)
    pd.testing.assert_frame_equal(locked.power_flow(), read_master(master).power_flow())


@pytest.mark.parametrize("moment", ["", "set mode=daily number=1 hour=18\nsolve\n"])
def test_loads_are_scaled_before_the_controls_settle(moment, tmp_path):
    text = f"{RURAL}edit load.farm status=fixed\n{FIRST}r=3 x=5\n{RURAL_BASES}"
    by_hand = text.replace("kw=1500", "kw=450").replace("kw=300", "kw=90")
    scaled = read_master(written(tmp_path, text + moment), load_scale=0.3)
    light = read_master(written(tmp_path, by_hand + moment, "light.dss"))
    pd.testing.assert_frame_equal(scaled.buses, light.buses, rtol=1e-6)
    assert np.abs(our_vm_pu(scaled) - our_vm_pu(light)).max() < 2 / 120  # the band
    taps = [model_of(one).controls.base_state()[0] for one in (scaled, read_master(tmp_path / "master.dss"))]
    assert taps[0] < taps[1]


def test_the_cross_check_moves_a_tap_that_is_not_at_rest():
    """The published taps are at rest under the published settings, and neutral ones are not."""
    feeder = netdnem.load_feeder("ieee13-regulated")
    model, published = model_of(feeder), netdnem.load_feeder("ieee13-three-phase")
    state = np.array([model.controls.base_state(), [1, 1, 1, 0, 0, 0]])
    p_kw, q_kvar = (np.tile(own, (2, 1)) for own in model.own_loads(model.points))
    acting = Acting(state, np.zeros(1), np.empty((1, 0)))
    vm_pu = pd.DataFrame(opendss_vm_pu(model, model.points, p_kw, q_kvar, np.ones(2), acting), None, model.points.names)
    ours = our_vm_pu(published)
    np.testing.assert_allclose(vm_pu.loc[0, ours.index], ours, atol=1e-6)
    assert vm_pu.loc[1, ["rg60.a", "rg60.b", "rg60.c"]].min() > 1.03
    assert not any(model_of(published).controls)


@pytest.mark.parametrize(
    "added",
    [
        {"feeder.regulator": [{"branch": "line.two", "set_pu": 1.01, "r_ohm": 1.0, "x_ohm": 1.0}]},
        {"feeder.regulator": [{"branch": "line.two", "ganged": False}, {"branch": "first", "sensed_bus": "e"}]},
        {"feeder.regulator": [{"branch": "line.two", "step_pu": 0.0, "band_pu": 0.001}]},
        {"feeder.regulator": [{"branch": "line.two", "reversible": True, "reverse_mode": "neutral"}]},
        {"feeder.capacitor": [{"bus": "e", "kvar": 600.0, "steps": 2, "on": 0.98, "off": 1.02}]},
        {"feeder.capacitor": [{"bus": "e", "kvar": 300.0, "mode": "kvar", "on": 700.0, "off": 300.0}]},
        {"feeder.capacitor": [{"bus": "e", "kvar": 300.0, "mode": "current", "on": 80.0, "off": 40.0}]},
        {"feeder.capacitor": [{"bus": "e", "kvar": 300.0, "phase": "ab", "on": 0.98, "off": 1.02}]},
    ],
)
def test_the_cross_check_has_the_controls_that_a_scenario_adds(added, tmp_path):
    master = written(tmp_path, RURAL + RURAL_BASES)
    result = passive(master, cross_check="all", **added)
    assert np.ptp(differences_pu(result, passive(master).vm_pu)) > 1e-3
    assert_checked(result)


def test_a_known_move_is_made_only_from_its_own_start_and_powers():
    marks = np.array([[10.0, 1, 1, 0], [30, 1, 1, 0], [20, 1, 1, 0]])
    known = KnownMoves.of(marks, np.array([1.0]), np.array([[1.0], [1.1], [0.9]]))

    def stay(rows, start):
        count = len(marks[rows])
        return np.broadcast_to(start, (count, 1)), np.zeros(count, bool)

    assert known.settled(stay, marks, np.array([1.0]), True)[0].ravel().tolist() == [1.0, 1.1, 0.9]
    assert known.settled(stay, marks, np.array([1.05]), True)[0].ravel().tolist() == [1.05] * 3
    assert known.settled(stay, marks * [1, 1.1, 1, 1], np.array([1.0]), True)[0].ravel().tolist() == [1.0] * 3
    assert known.settled(stay, marks, np.ones((3, 1)), False)[0].ravel().tolist() == [1.0, 1.1, 1.0]
