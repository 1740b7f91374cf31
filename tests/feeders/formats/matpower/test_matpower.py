import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.pypower import from_ppc

from feeders.errors import InputError
from feeders.formats.matpower.text import parse
from netdnem.scenario.feeder_source import load_feeder, load_feeders
from tests.shared_data import public_data

CASE = """function mpc = synthetic
mpc.version = '2';  % it's synthetic
mpc.baseMVA = 20/2;
mpc.bus = [
    1  3  0    0   0  0    1 1 0 10  1 1.1 0.9
    2, 1, 400, 90, 0, 0.3, 1,1,0,10, 1,1.1,0.9;
    7  1  250  80  0.1 0   1 1 0 sqrt(4)  1 1.1 0.9;  % behind a tap
];
mpc.gen = [1 0 0 Inf -Inf 1.03 10 1 10 0; 2 0.1 0.02 1 -1 1 10 1 1 0];
mpc.branch = [
    2 1 0.5 0.8 0.002 2 0 0 0    0 1 -360 360;
    2 7 0.2 3   0     0 0 0 1.02 0 1 -360 360;
    1 7 1   1   0     0 0 0 0    0 0 -360 360;
];
mpc.bus_name = {'a;%'; 'b]'; 'c'};
%{
mpc.baseMVA = 1;
%}
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, ...
    QD] = idx_bus;
volts = mpc.bus(1, BASE_KV) * 1e3; va = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / va);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def read(tmp_path, text):
    (tmp_path / "case.m").write_text(text)
    return load_feeder(tmp_path / "case.m")


def test_a_case_in_ohms_and_kw(tmp_path):
    feeder = read(tmp_path, CASE)
    assert list(feeder.buses["load_kw"]) == pytest.approx([0, 400, 250])
    assert list(feeder.branches.loc["2-1", ["r_ohm", "x_ohm", "max_kva"]]) == pytest.approx([0.5, 0.8, 2000])
    assert feeder.origin is None and "1-7" in feeder.notes[0]
    base_mva, matrices = parse(CASE)
    net = from_ppc(matrices | {"baseMVA": base_mva, "branch": matrices["branch"][:2]})
    pp.runpp(net, numba=False)
    assert feeder.power_flow()["vm_pu"].to_numpy() == pytest.approx(net.res_bus["vm_pu"].to_numpy(), abs=1e-8)


@pytest.mark.parametrize(
    "statement",
    ["disp('x')", "mpc.bus(2, PD) = 0;", "x = open('f');", "mpc.bus(:, PD) = mpc.bus(:, PD) * 2 + 1;", "x = 9^9^9;"],
)
def test_an_unknown_statement_is_refused_by_line(tmp_path, statement):
    with pytest.raises(InputError, match=r"case\.m: Line 24 "):
        read(tmp_path, CASE + statement)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2, 1, 400", "2, 2, 400", "control a voltage.*bus 2"),
        ("0 0 -360", "0 1 -360", "form a loop"),
        ("2 7 0.2", "2 8 0.2", "names bus 8"),
        ("250", "many", "Line 7: the cell 'many'"),
        ("250", "", "Line 7: .* 12 cells"),
        ("1  3  0", "1  1  0", "no slack bus"),
        ("mpc.gen =", "mpc.other =", r"no mpc\.gen"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CASE.replace(old, new))


def test_public_cases_match_their_solutions():
    folder = public_data("matpower")
    solved = pd.read_csv(folder / "solved.csv", index_col="case")
    assert set(solved.index) == {file.stem for file in folder.glob("*.m")}
    for case in solved.itertuples():
        flows = [feeder.power_flow() for feeder in load_feeders(folder / f"{case.Index}.m")]
        buses = pd.concat(flows)
        assert (len(buses), len(flows), buses["vm_pu"].idxmin()) == (case.buses, case.slacks, str(case.vmin_bus))
        # Each tolerance is the rounding of the table.
        assert buses["vm_pu"].min() == pytest.approx(case.vmin_pu, abs=5e-6), case
        assert buses["p_kw"].sum() / 1e3 == pytest.approx(case.load_mw, abs=5e-5), case
        assert sum(flow.attrs["loss_kw"] for flow in flows) == pytest.approx(case.loss_kw, abs=5e-4), case
