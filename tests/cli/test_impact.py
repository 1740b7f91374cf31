import pandas as pd
import pytest

import netdnem


def test_a_new_connection_to_a_bare_feeder(cli, tmp_path):
    done = cli("impact", "ieee13", "--add-pv", "675=3000", "--add-pv", "680=0", "--rise-pu", 0.01, "--out", tmp_path)
    assert done.code == 0 and "meets the criterion before the change, and fails it after" in done.out
    expected = netdnem.voltage_impact("ieee13", add_pv_kw={"675": 3000}).change["rise_max_pu"]
    assert pd.read_csv(tmp_path / "change.csv")["rise_max_pu"].tolist() == pytest.approx(expected.tolist())


def test_a_key_changes_only_the_side_after(cli, study):
    common = "impact", study / "scenario.toml", "--out", study / "out", "--set", "market.mechanism=passive"
    assert cli(*common, "--change", "members.pv_scale=2").code == 0
    before, after = pd.read_csv(study / "out/impact.csv")["reverse_flow_kwh"]
    assert after > 2 * before > 0


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ((), "no change"),
        (("--add-pv", "675=1", "--add-pv", "675=2"), "675"),
        (("--add-pv", "675"), "BUS=KW"),
        (("--change", "a=1"), "--change needs a scenario"),
    ],
)
def test_bad_options_are_named(cli, tmp_path, more, words):
    done = cli("impact", "ieee13", "--out", tmp_path, *more)
    assert done.code == 2 and words in done.err
