"""Controls in scenario files and on the command line."""

import json

import pytest

import netdnem

ADDED = """
[[feeder.regulator]]
branch = "632-671"
name = "mid"

[[feeder.capacitor]]
bus = 675
kvar = 300
on = 0.97
off = 1.03
"""


@pytest.fixture
def scenario(tmp_path):
    (file := tmp_path / "scenario.toml").write_text(
        '[members]\nfrom_network = true\n[tariff]\nbuy = 0.3\nsell = 0.1\n[feeder]\nsource = "ieee13"\n' + ADDED
    )
    return file


def test_check_lists_the_controls_that_act(cli, scenario):
    assert "1 regulator (mid); 1 switched capacitor (capacitor 675)" in cli("run", scenario, "--check").out
    assert "Controls locked" in cli("run", scenario, "--check", "--set", "feeder.controls=locked").out


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("feeder.regulator.0.setpu=1", "Did you mean 'set_pu'"),
        ("feeder.regulator.0.branch=x", "no single branch 'x'"),
        ("members.inverter=ieee", "`members.inverter`: There is no inverter preset"),
        ("members.inverter.power_factor=2", "a power factor is above 0"),
        ("feeder.controls=off", "'acting' or 'locked'"),
    ],
)
def test_a_wrong_key_is_named(cli, scenario, setting, words):
    outcome = cli("run", scenario, "--check", "--set", setting)
    assert outcome.code == 2 and words in outcome.err


def test_a_sweep_varies_a_regulators_set_point(cli, scenario, tmp_path):
    vary = "--vary", "feeder.regulator.0.set_pu=1.0,1.04", "--vary", "members.inverter=none,ieee1547-b"
    at_the_head = "--set", "feeder.regulator.0.branch=650-632", "--set", "feeder.capacitor.0.on=0.9"
    assert cli("sweep", scenario, *vary, *at_the_head, "--workers", 1, "--out", tmp_path / "out").code == 0
    table = netdnem.load_result(tmp_path / "out").sweep
    assert len(table) == 4 and table["vm_min_pu"].max() > table["vm_min_pu"].min() + 0.02


def test_a_bare_feeder_takes_the_flags(cli, tmp_path):
    def lowest_pu(*flags):
        assert cli("feeder", "case33bw", "--out", tmp_path / "out", *flags).code == 0
        return json.loads((tmp_path / "out" / "summary.json").read_text())["grid"]["vm_min_pu"]["value"]

    assert lowest_pu("--load-scale", 0) == pytest.approx(1)
    regulator = "--regulator", 'branch="line 0", name="head"'
    assert lowest_pu(*regulator, "--controls", "locked") == pytest.approx(0.9131, abs=1e-4)
    assert lowest_pu(*regulator, "--taps", "head=1.05") > 0.96
