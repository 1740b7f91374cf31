"""Passive runs of synthetic OpenDSS models against the engine's own daily, yearly or duty solution."""

from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import netdnem
from feeders.formats.opendss import over_time
from netdnem.loading import load_shapes
from tests.unbalanced.models import BASES, STREET, engine_vm_pu, written

MODELS = Path(__file__).parents[3] / "faults" / "models"
SUN = "new loadshape.sun npts=4 interval=1 mult=[0.1 0.6 1 0.3]\n"


def passive(master, cross_check="none", **overrides):
    scenario = netdnem.load_scenario(master, {"market.mechanism": "passive", **overrides})
    return netdnem.run(scenario, cross_check=cross_check)


def engine_steps(master, mode, count, step_s=3600):
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Commands(f"set maxiterations=200 maxcontroliter=200\nsolve\nset mode={mode}")
    dss.Text.Command(f"set number=1 stepsize={step_s}s tolerance=1e-9")
    rows = []
    for _ in range(count):
        dss.Solution.Solve()
        rows.append(engine_vm_pu(dss) * (1 if dss.Solution.Converged() else np.nan))
    return pd.DataFrame(rows)


def difference_pu(result, theirs):
    shared = theirs.columns.intersection(result.vm_pu.columns)
    assert len(shared) == len(theirs.columns)
    solved = theirs.notna().all(axis=1).to_numpy()  # the engine can hunt where a load's model jumps
    assert solved.mean() > 0.9
    assert solved.all() or warned(result, "OpenDSS's own solution does not converge")
    return np.abs(result.vm_pu[shared].to_numpy() - theirs[shared].to_numpy())[solved].max()


def warned(result, words):
    return any(words in warning for warning in result.summary["warnings"])


def random_day(random, folder, mode):
    """A model with every kind of element, each with settings drawn at random."""

    def pick(*options):
        return options[random.integers(len(options))]

    def values(low, high, count=24):
        return "[" + " ".join(f"{value:.3f}" for value in random.uniform(low, high, count)) + "]"

    random.uniform(0.2, 1.3, 24).astype("<f4").tofile(folder / "single.sng")
    random.uniform(0.2, 1.3, 24).tofile(folder / "double.dbl")
    lines = [
        f"new loadshape.plain npts=24 interval=1 mult={values(0.2, 1.3)}",
        f"new loadshape.both npts=24 interval=1 mult={values(0.2, 1.3)} qmult={values(-1, 1)}",
        f"new loadshape.actual npts=24 interval=1 mult={values(1, 5)} useactual=yes",
        f"new loadshape.actuals npts=24 interval=1 mult={values(1, 5)} qmult={values(0, 2)} useactual=yes",
        f"new loadshape.uneven npts=5 interval=0 hour=[0 5 7.5 18 24] mult={values(0.2, 1.3, 5)}",
        f"new loadshape.slow npts=5 interval=2 mult={values(0.2, 1.3, 5)}",
        f"new loadshape.single npts=24 interval=1 memorymapping={pick('yes', 'no')} sngfile=single.sng",
        f"new loadshape.double npts=24 interval=1 memorymapping={pick('yes', 'no')} dblfile=double.dbl",
        f"new loadshape.sun npts=24 interval=1 mult={values(0, 1.1)}",
        f"new loadshape.plan npts=24 interval=1 mult={values(-1, 1)}",
        f"new loadshape.head npts=24 interval=1 mult={values(0.96, 1.03)}",
        f"new tshape.heat npts=24 interval=1 temp={values(5, 70)}",
        f"new priceshape.cost npts=24 interval=1 price={values(10, 90)}",
        "new xycurve.eff npts=4 xarray=[.1 .2 .4 1] yarray=[.86 .9 .93 .97]",
        "new xycurve.hot npts=4 xarray=[0 25 75 100] yarray=[1.2 1 .8 .6]",
        "new growthshape.fast npts=2 year=[1 2] mult=[1.1 1.05]",
        f"edit load.shop {mode}=plain",
        pick("", f"edit vsource.source {mode}=head"),
    ]
    shapes = ["plain", "plain", "both", "actual", "actuals", "uneven", "slow", "single", "double"]
    places = [
        "b1.1 phases=1 kv=.23",
        "b2.3 phases=1 kv=.23",
        "b2 kv=.4",
        "b1 kv=.4 conn=delta",
        "b3.1.3 phases=1 kv=.4",
    ]
    for k in range(8):
        lines.append(
            f"new load.l{k} bus1={pick(*places)} kw={random.uniform(1, 3):.2f} {pick('pf=.9', 'kvar=.7', 'pf=1')} "
            f"model={pick(1, 1, 2, 3, 4, 5, 6, 7, 8)} zipv=[.3 .3 .4 .2 .2 .6 .1] "
            f"{pick(mode, 'daily')}={pick(*shapes)} "
            f"status={pick('variable', 'variable', 'fixed', 'exempt')} {pick('', 'growth=fast')}"
        )
    for k in range(3):
        reactive = pick("", "pf=-.9", "kvar=2", "pf=.9 pfpriority=yes", "kvar=-3 wattpriority=yes")
        lines.append(
            f"new pvsystem.p{k} bus1={pick(*places)} pmpp=5 kva={pick(4, 5, 6)} irradiance={pick(1, 0.8)} {mode}=sun "
            f"vminpu=.7 {reactive} "
            f"{pick('', '%cutin=0 %cutout=0', '%cutin=40 %cutout=15', '%pmpp=70', 'varfollowinverter=yes')} "
            f"{pick('', f'effcurve=eff p-tcurve=hot t{mode}=heat')}"
        )
    dispatch = pick(
        f"dispmode=follow {mode}=plan",
        f"{mode}=sun chargetrigger=.3 dischargetrigger=.7",
        "dispmode=price chargetrigger=30 dischargetrigger=60\nset pricecurve=cost",
        "dispmode=loadlevel chargetrigger=.4 dischargetrigger=.6",
        "dispmode=external state=discharging",
        "\nnew storagecontroller.c element=line.one terminal=1 modedischarge=peakshave kwtarget=20 timechargetrigger=2",
    )
    lines += [
        f"new generator.g bus1={pick(*places)} kw=3 pf=.95 vminpu=.7 {pick(mode, 'daily')}={pick(*shapes)} "
        f"status={pick('variable', 'fixed')}",
        f"new storage.s bus1=b1 kv=.4 kwrated=8 kva=8 kwhrated=25 %stored=60 {dispatch}",
        f"set loadmult={pick(1, 0.5)} genmult={pick(1, 0.5)} year={pick(0, 3)}",
    ]
    return written(folder, STREET + "\n".join(lines) + "\n" + BASES)


@pytest.mark.parametrize("seed", range(9))
def test_a_random_day_is_the_engine_s(tmp_path, seed):
    mode = ("daily", "yearly", "duty")[seed % 3]
    master = random_day(np.random.default_rng(seed), tmp_path, mode)
    master.write_text(master.read_text() + f"set mode={mode}\n")
    result = passive(master, "stressed", **{"members.from_network": 0.5 if seed % 2 else True})
    master.write_text(master.read_text().removesuffix(f"set mode={mode}\n"))
    assert difference_pu(result, engine_steps(master, mode, 24)) < 1e-6
    assert result.summary["grid"]["cross_check"]["import_difference_pu"] < 1e-6


@pytest.mark.parametrize(
    ("name", "right_pu"),
    [("source-shape.dss", [0.9304, 0.9905, 1.0610]), ("storage-shape.dss", [0.9298, 0.9900, 1.0449])],
)
def test_sources_and_storage_follow_their_shapes(name, right_pu):
    result = passive(MODELS / name)
    np.testing.assert_allclose(result.vm_pu["end.a"], right_pu, atol=1e-4)  # the engine's default tolerance
    assert difference_pu(result, engine_steps(MODELS / name, "daily", 3)) < 1e-6


def test_a_shape_s_file_may_stand_in_brackets():
    result = passive(MODELS / "bracket.dss")
    assert difference_pu(result, engine_steps(MODELS / "bracket.dss", "daily", 3)) < 1e-6


def test_pv_under_a_locked_control_keeps_its_available_power():
    result = passive(MODELS / "volt-watt.dss", **{"feeder.controls": "locked"})
    np.testing.assert_allclose(-result.net_kw["pvsystem.roof"], [15, 24, 60, 18], atol=1e-6)
    assert warned(result, "not followed over time: invcontrol.c")
    assert warned(result, "keep their available power: pvsystem.roof")


@pytest.mark.parametrize(("part", "factor"), [(0, 0.8), (1, 1.01)])
def test_the_cross_check_catches_a_wrong_import(monkeypatch, part, factor):
    """The loads are too small, or the source too high."""
    right = over_time.isolated

    def wrong(function, *arguments):
        found = right(function, *arguments)
        if function is over_time.rated_kva:
            found[part][:] *= factor
        return found

    master = MODELS / "source-shape.dss"
    assert not warned(passive(master, "stressed"), "differ from OpenDSS")
    monkeypatch.setattr(over_time, "isolated", wrong)
    result = passive(master, "stressed")
    truly_pu = difference_pu(result, engine_steps(master, "daily", 3))
    assert truly_pu > 1e-3
    assert result.summary["grid"]["cross_check"]["max_difference_pu"] == pytest.approx(truly_pu, rel=1e-3)
    assert warned(result, "differ from OpenDSS")


@pytest.mark.parametrize(("points", "intervals", "minutes"), [(1, 1, 60), (4, 1, 60), (180, 3, 1)])
def test_a_shape_in_seconds_makes_no_study_in_seconds(tmp_path, points, intervals, minutes):
    mult = np.resize([0.5, 1.5], points)
    text = f"new loadshape.s npts={points} sinterval=1 mult=[{' '.join(map(str, mult))}]\nedit load.shop daily=s\n"
    result = passive(written(tmp_path, STREET + text + BASES))
    settings = result.summary["scenario"]
    assert (settings["intervals"], settings["interval_minutes"]) == (intervals, minutes)
    np.testing.assert_allclose(result.net_kw["load.shop"], 9 * mult.mean())


def test_a_duty_shape_alone_is_followed(tmp_path):
    master = written(tmp_path, STREET + SUN + "edit load.shop duty=sun\n" + BASES)
    np.testing.assert_allclose(passive(master).net_kw["load.shop"], [0.9, 5.4, 9, 2.7])


def test_a_later_start_finds_storage_as_the_day_has_left_it(tmp_path):
    storage = "new storage.s bus1=b2 kv=.4 kwrated=20 kva=20 kwhrated=20 %stored=80 dispmode=follow daily=sun\n"
    master = written(tmp_path, STREET + SUN + storage + BASES)
    result = passive(master, **{"time.start": "2001-01-01 02:00", "time.end": "2001-01-01 04:00"})
    assert difference_pu(result, engine_steps(master, "daily", 4)[2:]) < 1e-6


def test_a_snapshot_s_members_draw_what_the_engine_s_loads_draw(tmp_path):
    master = written(tmp_path, STREET + "batchedit load..* model=2 kw=20\n" + BASES)
    assert difference_pu(passive(master), engine_steps(master, "snapshot", 1)) < 1e-6


def test_a_run_of_several_blocks_is_the_engine_s(tmp_path, monkeypatch):
    monkeypatch.setattr(load_shapes, "CELLS_PER_BLOCK", 1)
    master = written(tmp_path, STREET + SUN + "batchedit load..* model=2 daily=sun\n" + BASES)
    result = passive(master, **{"time.end": "2001-01-05 00:00"})
    assert difference_pu(result, engine_steps(master, "daily", 96)) < 1e-6


def test_what_is_not_followed_is_named(tmp_path):
    text = (
        "edit load.shop yearly=sun model=4 cvrcurve=sun\nnew generator.g bus1=b1 kv=.4 kw=3 daily=sun\n"
        "new vsource.other bus1=b2 basekv=.4 angle=-30 mvasc3=.1 mvasc1=.1 yearly=sun\n"
    )
    result = passive(written(tmp_path, STREET + SUN + text + BASES))
    for words in ("`CVRcurve` is not followed: load.shop", "follow none: generator.g", "their own: vsource.other"):
        assert warned(result, words)
