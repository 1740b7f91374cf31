import re
import shutil

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import feeders
import netdnem
from tests.shared_data import public_data
from tests.small_cases import metered, quick
from tests.unbalanced.models import BASES, STREET, engine_after, engine_vm_pu, our_vm_pu, written

MASTERS = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee34/ieee34Mod2.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "european_lv/Master.dss",
    "ieee8500/Master.dss",
    "ieee8500/Master-unbal.dss",
]


def test_the_catalogue_s_ieee13_has_the_published_losses_and_some_published_voltages():
    flow = feeders.ieee13_three_phase().power_flow()
    assert flow.attrs["loss_kw"] == pytest.approx(111.063, rel=0.01)
    published = {("671", "a"): 0.9900, ("671", "b"): 1.0529, ("671", "c"): 0.9778, ("611", "c"): 0.9738}
    assert flow["vm_pu"][list(published)].tolist() == pytest.approx(list(published.values()), abs=2e-4)


def test_the_catalogue_s_ieee13_has_every_published_voltage():
    published = pd.read_csv(public_data("ieee13") / "published_voltages.csv", dtype={"node": str})
    published = published.assign(node=published["node"].str.lower()).set_index(["node", "phase"])
    flow = feeders.ieee13_three_phase().power_flow()
    both = published.index.intersection(flow.index)
    assert len(both) == len(flow)
    np.testing.assert_allclose(flow["vm_pu"][both], published["vm_pu"][both], atol=2e-4)
    np.testing.assert_allclose(flow["va_degree"][both], published["va_deg"][both], atol=0.02)


def compiled_by_the_engine(master, folder):
    """From a copy that the engine can read on any system, and without the commands that show things."""
    copy = shutil.copytree(public_data("opendss"), folder / "models", copy_function=shutil.copyfile) / master
    names = {path.name.lower(): path.name for path in copy.parent.iterdir()}
    text = re.sub(r"(?im)^\s*(show|plot|export|buscoords).*", "", copy.read_text())
    text = re.sub(r"(?im)^\s*redirect\s+(\S+)", lambda line: f"redirect {names[line[1].lower()]}", text)
    copy.write_text(text)
    opendssdirect.Basic.AllowChangeDir(False)
    return engine_after(f'compile "{copy}"', "set maxiterations=200 maxcontroliter=200 mode=snapshot", "solve")


@pytest.mark.parametrize("master", MASTERS)
def test_public_models_match_the_engine_at_base_load_and_with_pv(master, tmp_path):
    feeder, dss = netdnem.load_feeder(public_data("opendss") / master), compiled_by_the_engine(master, tmp_path)
    base, ours = engine_vm_pu(dss), our_vm_pu(feeder)
    np.testing.assert_allclose(ours, base[ours.index], atol=1e-6)
    assert len(ours) == len(base)
    assert feeder.power_flow().attrs["loss_kw"] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-4)

    buses = feeder.buses[feeder.buses["load_kw"] > 0].sample(5, random_state=0)
    phases = ["ab" if "37" in master else own[0] for own in buses["phases"]]
    pv = {f"pv{k}": [0.5 * kw] for k, kw in enumerate(buses["load_kw"])}
    table = {"bus": buses.index, "phase": phases}
    result = quick(metered(dict.fromkeys(pv, (0.0,)), pv, feeder=feeder, table=table, mechanism="passive"))
    for (name, (kw,)), bus, phase, kv in zip(pv.items(), buses.index, phases, buses["vn_kv"], strict=True):
        nodes, kv = ".".join(str("abc".index(letter) + 1) for letter in phase), kv / (3 / (2 * len(phase) - 1)) ** 0.5
        dss.Text.Command(f"new generator.{name} bus1={bus}.{nodes} phases=1 kv={kv} kw={kw} pf=1 vminpu=.5 vmaxpu=2")
    dss.Text.Commands("set controlmode=static\nsolve")
    after = engine_vm_pu(dss)[ours.index]
    assert (after - base).abs().max() > 5e-4
    np.testing.assert_allclose(result.vm_pu.iloc[0][ours.index], after, atol=1e-5)


LOAD_MODELS = [*(f"model={k}" for k in range(1, 8)), "model=8 zipv=[.2 .3 .5 .5 .1 .4 0]"]


@pytest.mark.parametrize("v_slack_pu", [0.88, 1.0, 1.12])
@pytest.mark.parametrize("model", LOAD_MODELS)
def test_each_load_model_follows_the_engine_inside_and_outside_its_band(model, v_slack_pu, tmp_path):
    loads = f"new load.x bus1=b2.1 phases=1 kv=0.23 kw=5 kvar=3 {model}\n"
    loads += f"new load.y bus1=b1 conn=delta kv=0.4 kw=12 kvar=5 {model}\n"
    feeder = netdnem.load_feeder(written(tmp_path, STREET + loads + BASES), v_slack_pu=v_slack_pu)
    theirs = engine_vm_pu(engine_after(STREET + loads + BASES, f"vsource.source.pu={v_slack_pu}"))
    np.testing.assert_allclose(our_vm_pu(feeder), theirs[our_vm_pu(feeder).index], atol=1e-7)


@pytest.mark.parametrize(
    "more",
    [
        "new capacitor.c bus1=b2 kv=0.4 kvar=15 conn=delta\nnew reactor.r bus1=b1.2 phases=1 kv=0.23 kvar=3",
        "new pvsystem.p bus1=b3.1 phases=1 kv=0.23 kva=8 pmpp=7 pf=0.95 vmaxpu=2\nnew generator.g bus1=b2 kv=.4 kw=4",
        "new line.ring bus1=lv bus2=b2 linecode=cable length=0.5 units=km",
        "new transformer.u phases=3 buses=[b1 d] conns=[wye delta] kvs=[.4 .4] kvas=[50 50] xhl=3\n"
        "new load.d bus1=d.1.2 phases=1 conn=delta kv=.4 kw=6",
        "new line.four phases=4 bus1=b1.1.2.3.0 bus2=e.1.2.3.4 r1=.1 x1=.02 r0=.1 x0=.05 c1=0 c0=0\n"
        "new load.e bus1=e.1.4 phases=1 kv=.23 kw=6",
    ],
    ids=["shunts", "generators", "mesh", "ungrounded", "neutral"],
)
def test_other_parts_follow_the_engine(more, tmp_path):
    text = f"{STREET}{more}\n{BASES}"
    ours = our_vm_pu(netdnem.load_feeder(written(tmp_path, text)))
    np.testing.assert_allclose(ours, engine_vm_pu(engine_after(text))[ours.index], atol=1e-6)


def test_unbalance_is_the_engine_s_negative_over_its_positive_sequence(street):
    dss = engine_after(STREET + BASES)
    dss.Circuit.SetActiveBus("b2")
    _, positive, negative = dss.Bus.SeqVoltages()
    assert street.power_flow()["unbalance_percent"]["b2", "a"] == pytest.approx(100 * negative / positive, rel=1e-5)


def test_the_matrices_are_the_engine_s_slopes_at_no_load(street):
    empty = STREET + BASES + "batchedit load..* enabled=no"
    before = engine_vm_pu(engine_after(empty)) ** 2
    for matrix, power in ((street.r_matrix(), "kw=.01 kvar=0"), (street.x_matrix(), "kw=0 kvar=.01")):
        after = engine_vm_pu(engine_after(empty, f"new load.p bus1=b2.1 phases=1 kv=.23 {power}")) ** 2
        np.testing.assert_allclose(matrix["b2.a"], (before - after)[matrix.index] / 0.01, atol=2e-6)
    assert street.r_matrix().loc["b2.b", "b2.a"] < 0
