import subprocess
import sys

import pandas as pd
import pytest

from feeders.catalogue import names as catalogue
from feeders.errors import InputError
from netdnem.scenario.feeder_source import load_feeder


def test_a_file_gives_the_feeder_of_its_data_frame(tmp_path):
    (tmp_path / "lines.csv").write_text("From Bus;To Bus;R (Ω);X (Ohm);Cable\n650.0;007;0,1;0,05;NAYY\n", "utf-8")
    (tmp_path / "buses.csv").write_text("Bus,Load (kW)\n007,4\n")
    feeder = load_feeder(tmp_path / "lines.csv", vn_kv=0.4, buses=tmp_path / "buses.csv")
    branches = pd.DataFrame({"from_bus": ["650.0"], "to_bus": ["007"], "r_ohm": [0.1], "x_ohm": [0.05]})
    pd.testing.assert_frame_equal(feeder.branches, load_feeder(branches, vn_kv=0.4).branches)
    assert feeder.buses["load_kw"].to_dict() == {"650.0": 0, "007": 4}
    assert "lines.csv: ignored column 'Cable'." in feeder.notes


def test_a_fault_names_the_file_and_its_row(tmp_path):
    (tmp_path / "lines.csv").write_text("Title\nfrom_bus,to_bus,r_ohm,x_ohm\na,b,1,1\nb,c,-1,1\n")
    with pytest.raises(InputError, match=r"lines\.csv.*row 4"):
        load_feeder(tmp_path / "lines.csv", vn_kv=0.4)


def test_a_catalogue_feeder_takes_another_slack_voltage_and_nothing_else():
    original, raised = catalogue.ieee13(), load_feeder("IEEE13", v_slack_pu=1.03)
    assert raised.v_slack_pu == 1.03
    pd.testing.assert_frame_equal(raised.branches, original.branches)
    pd.testing.assert_frame_equal(raised.buses, original.buses)
    assert load_feeder(original) is original
    with pytest.raises(InputError, match="`vn_kv` is for a branch table"):
        load_feeder("ieee13", vn_kv=11)
    with pytest.raises(InputError, match="neither a name in the catalogue"):
        load_feeder("ieee14")


def test_the_readers_load_neither_opendss_nor_pandapower():
    code = (
        "import sys, netdnem.scenario.feeder_source, netdnem.tabular.series;"
        "print({'opendssdirect', 'pandapower'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
