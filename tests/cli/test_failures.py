import errno
import logging

import pytest

import netdnem

DEVICES = "member,utility,alpha,beta\nbakery,quadratic,1,-0.5\n"


@pytest.mark.parametrize(
    ("file", "old", "new", "named"),
    [
        ("branches.csv", "square,school-road", "farm-gate,square,1,1,\nsquare,school-road", ["loop", "farm-gate"]),
        ("branches.csv", "square,school-road", "isle,islet,1,1,\nsquare,school-road", ["isle", "islet"]),
        ("members.csv", "farm-gate", "farm-gaet", ["farm-gaet", "Did you mean 'farm-gate'"]),
        ("branches.csv", "0.15", "NaN", ["branches.csv", "r_ohm"]),
        ("pv.csv", "00:00,0.00", "00:00,NaN", ["pv.csv", "flats"]),
        ("scenario.toml", '# devices = "', 'devices = "', ["concave", "bakery"]),
        ("scenario.toml", "v_min_pu =", "v_mni_pu =", ["v_mni_pu", "v_min_pu"]),
    ],
    ids=["loop", "island", "unknown bus", "NaN in a table", "NaN in a series", "not concave", "misspelt key"],
)
def test_bad_input_is_named(run_study, study, file, old, new, named):
    (study / "devices.csv").write_text(DEVICES)
    (study / file).write_text((study / file).read_text().replace(old, new))
    code, out, err = run_study()
    assert (code, out) == (2, "")
    assert all(word in err for word in named), err
    assert not (study / "out").exists()


def test_all_faults_are_listed_as_typed(run_study):
    code, _, err = run_study("--set", "[red]x[/red]", "--set", "[/b]")
    assert code == 2
    assert "2 faults" in err and "[red]x[/red]" in err and "[/b]" in err


@pytest.mark.parametrize("options", [("--format", "xls"), ("--threads", 0), ("--otu", "x")])
def test_a_bad_option_is_an_input_fault(run_study, options):
    code, _, err = run_study(*options)
    assert code == 2 and options[0] in err


def test_a_missing_scenario_is_an_input_fault(cli, tmp_path):
    code, _, err = cli("run", tmp_path / "absent.toml", "--out", tmp_path)
    assert code == 2 and "absent.toml" in err


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def test_a_full_disk_gets_one_line(run_study, monkeypatch):
    monkeypatch.setattr("netdnem.running.run.write_summary", raising(OSError(errno.ENOSPC, "No space left on device")))
    code, out, err = run_study()
    assert (code, out) == (1, "")
    assert [line for line in err.splitlines() if "First use" not in line] == ["Error: No space left on device"]


def test_ctrl_c_after_a_notice_of_compilation(run_study, monkeypatch):
    def interrupted(*arguments, **keywords):
        logging.getLogger("feeders.compiled").warning("First use: compiling.")
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(netdnem), "run", interrupted)
    code, _, err = run_study()
    assert (code, err.strip()) == (130, "First use: compiling.")
