import pandas as pd
import pytest


@pytest.fixture
def settle(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net_kw.csv").write_text("time,a,b,c\n2025-06-02 10:00,-0.24,2.4,-2.16\n2025-06-02 11:00,-1,2,1\n")
    (tmp_path / "tariff.csv").write_text("time,buy,sell\n2025-06-02 10:00,0.3,0.1\n2025-06-02 11:00,0.6,0.1\n")
    return lambda words: cli("settle", *words.split(), "--out", "out")


def table(name):
    return pd.read_csv(f"out/{name}.csv", index_col=0)


def test_first_stage_only_unless_asked(settle):
    done = settle("net_kw.csv --tariff tariff.csv --rule bill-sharing")
    assert done.code == 0
    assert "bill is 1.20" in done.out
    assert "2 of 3 members are worse off than alone: a, c" in done.out
    assert [table("payments").index.name, *table("payments")] == ["time", "a", "b", "c"]
    assert table("payments").to_numpy().ravel() == pytest.approx([0, 0, 0, 0, 0.8, 0.4])
    assert table("bills")["payment"].to_dict() == pytest.approx({"a": 0, "b": 0.8, "c": 0.4})

    assert "give up 12.5% of it" in settle("net_kw.csv --tariff tariff.csv --rule bill-sharing --second-stage").out
    assert table("bills")["payment"].tolist() == pytest.approx([-0.124, 0.94, 0.384])
    assert "it takes 0.125 or more" in settle("net_kw.csv --tariff tariff.csv --rule bill-sharing --bound 0.1").out


def test_a_meter_operators_export(settle, tmp_path):
    lines = [
        f"03/04/2025 10:{minute};{meter};{wh}"
        for minute in ("00", "15", "30")
        for meter, wh in (("07", 500), ("08", -250))
    ]
    (tmp_path / "long.csv").write_text("\n".join(["time;meter;value", *lines[:2], *lines[3:]]))
    command = "long.csv --buy 0.3 --sell 0.1 --rule mid-market --unit Wh --timezone Europe/Zagreb --day-first"
    assert "set --member-column" in settle(command).err
    command += " --member-column meter"
    assert "Set --gaps to" in settle(command).err
    assert settle(f"{command} --gaps hold --fixed-charge 24 --billing-period day").code == 0
    assert table("payments").index[0] == "2025-04-03T10:00:00+02:00"
    assert table("bills")["payment"].tolist() == pytest.approx([0.375 + 0.375, -0.15 + 0.375])


def test_an_initial_is_not_taken_for_watts(settle, tmp_path):
    for header, expected in (("Anna W,Ben K", {"Anna W": 600, "Ben K": 300}), ("a W,b W", {"a": 0.6, "b": 0.3})):
        (tmp_path / "names.csv").write_text(f"time,{header}\n2025-06-02 10:00,2000,1000\n")
        done = settle("names.csv --buy 0.3 --sell 0.1 --rule shapley")
        assert table("bills")["payment"].to_dict() == pytest.approx(expected)
        assert ("not for watts" in done.out) == ("Anna" in header)


def test_a_runs_folder(settle, run_study, study):
    assert run_study("--no-report").code == 0
    assert settle("study/out --rule shapley --second-stage").code == 0
    assert table("bills")["payment"].sum() == pytest.approx(pd.read_csv(study / "out/bills.csv")["payment"].sum())
    assert "brings its own" in settle("study/out --buy 0.3").err


@pytest.mark.parametrize(
    ("words", "fault"),
    [
        ("net_kw.csv --rule shapley --buy 0.3", "both --buy and --sell"),
        ("net_kw.csv --tariff tariff.csv", "need a --rule"),
        ("absent.csv --tariff tariff.csv --rule shapley", "absent.csv"),
        ("net_kw.csv --tariff net_kw.csv --rule shapley", "buy"),
        ("net_kw.csv --tariff tariff.csv --rule shapley --unit volt", "--unit is 'volt'"),
        ("net_kw.csv --tariff tariff.csv --rule shapley --set tariff.table.unit=volt", "--set tariff.table.unit is"),
        ("net_kw.csv --tariff tariff.csv --rule shapley --set unit=W", "within net_kw, tariff and time"),
        ("net_kw.csv --buy nan --sell 0 --rule shapley", "--buy"),
    ],
)
def test_bad_input_writes_nothing(settle, tmp_path, words, fault):
    done = settle(words)
    assert done.code == 2
    assert fault in done.err
    assert not (tmp_path / "out").exists()
