"""Kinds of model that operators have. The right values are OpenDSS's."""

from pathlib import Path

import numpy as np
import pytest

import netdnem
from feeders.interface import model_of
from feeders.unbalanced.powerflow import phase_flow
from feeders.unbalanced.sensitivity import Adjoint
from tests.unbalanced.models import engine_after, engine_vm_pu, our_vm_pu, written
from tests.unbalanced.shapes import shape_in

MODELS = Path(__file__).parents[3] / "faults" / "models"


def text_of(name, *replacements):
    text = (MODELS / f"{name}.dss").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return text


@pytest.fixture
def read(tmp_path):
    return lambda *variant: netdnem.load_feeder(written(tmp_path, text_of(*variant)))


def service_pu(feeder, bus):
    return feeder.power_flow()["vm_service_pu"][bus].dropna()


@pytest.mark.parametrize(
    "stated",
    [" frequency=50", "\nSet DefaultBaseFrequency=50", "\nset defaultbasef=50", "\nset basefreq=50", "\n~ freq=50"],
)
def test_fifty_hertz_may_be_stated_in_any_one_place(stated, read):
    feeder = read("fifty-hertz", (" frequency=50", stated))
    np.testing.assert_allclose(service_pu(feeder, "end") * 400 / 3**0.5, [226.16, 232.21, 232.07], atol=0.006)


@pytest.mark.parametrize(
    ("change", "words"),
    [(("Solve", "set frequency=60"), "State one frequency"), (("pu=1.0", "pu=0"), "0 pu"), (("[0.4]", "[11]"), "base")],
)
def test_a_source_that_gives_no_voltage_is_refused(change, words, read):
    with pytest.raises(netdnem.InputError, match=words):
        read("fifty-hertz", change, *([("pu=1.0", "pu=1 basefreq=50")] if "Solve" in change else []))


@pytest.mark.parametrize(
    "change",
    [
        ("action=close", "action=close"),
        ("action=close", "\n~ act=c"),
        ("action=close", "\nfuse.f.action=close"),
        ("action=close", "\nbatchedit fuse..* action=close"),
        ("Fuse.f", "Fuse.f action=close state=[c c c c c c]"),
    ],
)
def test_a_closed_fuse_changes_nothing(change, read):
    ours = our_vm_pu(read("fuse", change))
    np.testing.assert_allclose(ours, engine_vm_pu(engine_after(text_of("fuse", ("New Fuse", "!"))))[ours.index])
    assert "end.a" in ours


def test_an_open_fuse_cuts_off_what_lies_behind_it(read):
    assert list(read("fuse", ("=close", "=open")).buses.index) == ["sourcebus", "m"]


@pytest.mark.parametrize(
    "given",
    [
        *["csvfile=[shape.csv]", "csvfile={shape.csv}", "csv='shape.csv'", "csvfile = ( shape.csv )"],
        *["mult=[file=shape.csv]", "mult=(file=[shape.csv], column=1)", "(file=shape.csv)", "stddev=1 shape.csv"],
        "\nvar @name=shape\n~ csvfile=@name.csv",
    ],
)
def test_a_data_file_is_found_however_it_is_named(given, read, tmp_path):
    written(tmp_path, (MODELS / "shape.csv").read_text(), "shape.csv")
    feeder = read("bracket", ("csvfile=[shape.csv]", given))
    np.testing.assert_allclose(service_pu(feeder, "end") * 400 / 3**0.5, 228.81, atol=0.006)
    np.testing.assert_allclose(shape_in(tmp_path / "master.dss", "s"), np.loadtxt(MODELS / "shape.csv"))


@pytest.mark.parametrize("node", [4, 5, 10, 99])
def test_a_neutral_may_have_any_number(node, read):
    feeder = read("neutral-on-10", (".10", f".{node}"))
    np.testing.assert_allclose(service_pu(feeder, "end"), [0.9925, 1.0025, 1.0009], atol=6e-5)
    assert [point.phase for point in model_of(feeder).connected_at("end.a")] == ["an"]
    assert not any("no ground" in note for note in feeder.notes)


def test_of_two_conductors_without_voltage_the_neutral_is_the_one_that_serves_the_loads(read):
    stake = "New Reactor.stake phases=1 bus1=end.4 bus2=lv.10 r=9 x=0\nNew Load"
    assert service_pu(read("neutral-on-10", ("New Load", stake)), "end")["a"] == pytest.approx(0.9925, abs=6e-5)


def test_a_deep_sag_converges(read):
    assert service_pu(read("deep-sag"), "end")["a"] == pytest.approx(0.6607, abs=6e-5)


@pytest.mark.parametrize("load", ["kw=25 vminpu=0.7", "kw=40 vminpu=0.85", "kw=60 vminpu=0.95", "kw=150 model=2"])
def test_deep_sags_and_their_sensitivities_are_right(load, read):
    change = "kw=25 pf=0.98 vminpu=0.7", f"{load} pf=0.98"
    feeder = read("deep-sag", change)
    ours = our_vm_pu(feeder)
    np.testing.assert_allclose(ours, engine_vm_pu(engine_after(text_of("deep-sag", change)))[ours.index], atol=1e-6)

    wires, points = model_of(feeder).wires, model_of(feeder).points
    p_kw, q_kvar = (np.tile(own, (3, 1)) for own in model_of(feeder).own_loads(points))
    column, node = points.names.get_loc("end.a"), wires.node["end", 1]
    p_kw[:, column] += [0, 0.01, -0.01]
    flow = phase_flow(wires, points, p_kw, q_kvar, np.ones(3))
    gradient = np.zeros_like(flow.voltage)
    gradient[node] = 2 * flow.voltage[node]
    _, more, less = np.abs(flow.voltage[node]) ** 2
    assert Adjoint(wires, points, flow).per_kw(gradient)[0, column] == pytest.approx((more - less) / 0.02, rel=1e-4)


@pytest.mark.parametrize("base", ["0.24", "0.208", "0.12", "0.48", ""])
def test_split_phase_legs_are_in_per_unit_of_120_volts_whatever_the_base(base, read):
    feeder = read("split-phase", ("12.47 0.24]", f"12.47 {base}]"))
    np.testing.assert_allclose(service_pu(feeder, "home"), [0.995, 0.995], atol=1e-3)
    np.testing.assert_allclose(service_pu(feeder, "home") * feeder.buses["vn_kv"]["home"] / 3**0.5, 0.1194, atol=5e-5)
    assert not any("differ" in note or "loads' rating" in note for note in feeder.notes)


@pytest.mark.parametrize("node", [3, 4, 7])
def test_a_split_phase_service_may_have_a_neutral_of_its_own(node, read):
    feeder = read(
        "split-phase",
        ("x.1.0 x.0.2", f"x.1.{node} x.{node}.2"),
        ("x.1.2 bus2=home.1.2 phases=2", f"x.1.2.{node} bus2=home.1.2.{node} phases=3"),
        ("New Load", f"New Reactor.earth phases=1 bus1=x.{node} r=5 x=0\nNew Load"),
        ("Set volt", f"New Load.lamp bus1=home.1.{node} phases=1 kv=0.12 kw=0.001\nSet volt"),
    )
    np.testing.assert_allclose(service_pu(feeder, "home"), [0.995, 0.995], atol=2e-4)
    assert model_of(feeder).rated_volts["home"] == pytest.approx(120)


def test_the_high_leg_of_a_four_wire_delta_is_no_overvoltage(read):
    power = "New Transformer.p phases=1 buses=[sourcebus.2.0 x.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2\nNew Line"
    feeder = read("split-phase", ("New Line", power))
    assert feeder.power_flow()["vm_pu"]["x", "c"] * 120 == pytest.approx(208, abs=1)
    np.testing.assert_allclose(service_pu(feeder, "x"), [0.998, 0.998], atol=1e-3)
    assert [point.phase for point in model_of(feeder).connected_at("x", "abc")] == ["ab", "bc", "ca"]


@pytest.mark.parametrize("load", ["end.1 phases=1 kv=0.23", "end kv=0.3984", "end.1.2 phases=1 conn=delta kv=0.3984"])
def test_a_base_that_is_not_the_loads_rating_is_named(load, read):
    feeder = read("base-433", ("end.1 phases=1 kv=0.23", load))
    assert any("1 pu is 250 V for loads rated 230 V, at end" in note for note in feeder.notes)
    np.testing.assert_allclose(model_of(feeder.without_background()).rated_volts, [np.nan, 230, 230], atol=0.05)
