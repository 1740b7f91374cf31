import pandas as pd
import pytest

from netdnem.cli.sweep import parse_grid


@pytest.mark.parametrize(
    ("spelling", "values"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("none, 30:5:-10", [None, 30, 20, 10]),
        ("dnem,'a,b.csv',o'neil.csv,true", ["dnem", "a,b.csv", "o'neil.csv", True]),
        ("[0.5,0.5],{a=1,b=0}", [[0.5, 0.5], {"a": 1, "b": 0}]),
        ("generated:10:3,+10:00", ["generated:10:3", "+10:00"]),
    ],
)
def test_values(spelling, values):
    assert parse_grid([f"key={spelling}"]) == {"key": values}


def test_a_sweep_writes_its_table_and_resumes(cli, study):
    command = ["sweep", study / "scenario.toml", "--out", study / "out", "--set", "market.mechanism=dnem"]
    command += ["--vary", "members.pv_scale=1:2:1", "--vary", "tariff.sell=0.10,0.90", "--workers", "2"]
    first = cli(*command)
    assert first.code == 0 and "Points: 4. Failed: 2. Kept from before: 0." in first.out
    table = pd.read_csv(study / "out" / "sweep.csv")
    assert table["tariff.sell"].tolist() == [0.1, 0.9, 0.1, 0.9]
    assert table["violation_hours"][2] > table["violation_hours"][0] > 0
    assert "Kept from before: 2." in cli(*command).out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["tariff.sell"], "KEY=V1,V2"),
        (["tariff.sell=1,,2"], "KEY=V1,V2"),
        (["tariff.sell=0:1"], "needs a step"),
        (["tariff.sell=0:1:0"], "must lead from"),
        (["tariff.sell=1:0:1"], "must lead from"),
        (["tariff.sel=0"], "Did you mean 'sell'"),
        (["tariff.sell=1,2"], "above the buy rate"),
        (["tariff.sell=0", "--vary", "tariff.sell=0.1"], "given twice"),
        (["tariff.sell=0", "--set", "tariff.sell=0.1"], "both varied and set"),
        (["tariff.sell=0", "--workers", "0"], "must be a count"),
    ],
)
def test_bad_input(cli, study, arguments, words):
    outcome = cli("sweep", study / "scenario.toml", "--out", study / "out", "--vary", *arguments)
    assert outcome.code == 2 and words in outcome.err
