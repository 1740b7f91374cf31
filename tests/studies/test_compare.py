import pytest

import netdnem
from netdnem.cli import main
from tests.small_cases import hours, metered, quick

LOAD, PV = {"a": [2, 2, 2], "b": [1, 1, 1]}, {"b": [0, 3.1, 9]}


def test_rows_agree_with_single_runs():
    times, calls = hours(3, "2025-06-30 23:00"), []
    found = netdnem.compare(metered(LOAD, PV, times=times), progress=lambda *counts: calls.append(counts))
    assert list(found.table.index) == ["passive", "standalone", "pooled", "dnem"]
    assert found.table["welfare"].is_monotonic_increasing
    assert calls[-1] == (12, 12)
    assert list(found.gain_by_period.index) == ["2025-06", "2025-07"]
    for name, row in found.table.iterrows():
        bills = quick(metered(LOAD, PV, times=times, mechanism=name)).bills
        assert found.bills.loc[name].tolist() == pytest.approx(bills["payment"].tolist())
        assert [row["gain_per_other_member"], row["gain_per_pv_owner"]] == pytest.approx(bills["gain"].tolist())
        assert found.gain_by_period[name].sum() == pytest.approx(row["gain"])


def test_markets_as_rows():
    markets = {rule: netdnem.Market(settlement=rule) for rule in ("proportional", "community-price")}
    assert netdnem.compare(metered(LOAD, PV), markets).table["settlement"].tolist() == list(markets)


@pytest.mark.parametrize("mechanisms", [[], ["dnme"], {"label": "dnem"}])
def test_bad_mechanisms_are_refused(mechanisms):
    with pytest.raises(netdnem.InputError):
        netdnem.compare(metered(LOAD, PV), mechanisms)


def test_the_command(tmp_path, capsys):
    for arguments in (["init", tmp_path], ["compare", tmp_path / "scenario.toml", "--out", tmp_path / "out"]):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        assert stopped.value.code == 0
    assert "AC violations" in capsys.readouterr().out
    assert (tmp_path / "out/compare.csv").exists()
    assert netdnem.load_result(tmp_path / "out").table.index[-1] == "network+volt-watt"
