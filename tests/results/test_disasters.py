"""A real process is killed as it saves, or is refused the space to write."""

import shutil
import signal
import subprocess
import sys

import pytest

import netdnem
from netdnem.starter import write_starter

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and resource limits")

# Saves again and again, each time in a fork that is killed at the next of its steps on the file system.
KILLED_AT_EACH_STEP = """
import os, shutil, signal, sys
import netdnem

new, earlier, folder = netdnem.load_result(sys.argv[1]), sys.argv[2], sys.argv[3]
dict(new.tables)
for step in range(1000):
    out = shutil.copytree(earlier, f"{folder}/{step}")
    if not (child := os.fork()):
        left = [step]
        def count(event, arguments):
            if event in ("open", "os.rename", "os.remove", "os.rmdir") and str(arguments[0]).startswith(out):
                if (left.append(left.pop() - 1) or left[0]) < 0:
                    os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(count)
        new.save(out, report=False)
        os._exit(0)
    if not os.WIFSIGNALED(os.waitpid(child, 0)[1]):
        break
"""
KILLED_WHILE_STREAMING = """
import os, signal, sys
import netdnem

scenario = netdnem.load_scenario(sys.argv[1])
netdnem.run(scenario, out=sys.argv[2], progress=lambda *_: os.kill(os.getpid(), signal.SIGKILL))
"""
WITHOUT_ROOM = """
import resource, sys
from netdnem.cli import main

resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
main(sys.argv[2:])
"""


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *map(str, arguments)], capture_output=True, text=True)


def visible(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if not file.name.startswith(".")}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The starter scenario, its result with a report in ``earlier``, and one at another rate in ``new``."""
    write_starter(folder := tmp_path_factory.mktemp("disasters") / "study")
    for name, overrides in (("earlier", {}), ("new", {"tariff.sell": 0.01})):
        scenario = netdnem.load_scenario(folder / "scenario.toml", overrides)
        netdnem.run(scenario, cross_check="none").save(folder / name, report=name == "earlier")
    return folder


def test_a_save_killed_at_any_step_leaves_one_whole_result(study, tmp_path):
    assert python(KILLED_AT_EACH_STEP, study / "new", study / "earlier", tmp_path).returncode == 0
    wholes, outcomes = [visible(study / "earlier"), visible(study / "new")], []
    for out in sorted(tmp_path.iterdir(), key=lambda path: int(path.name)):
        netdnem.load_result(out)
        outcomes.append(wholes.index(visible(out)))
    assert outcomes == sorted(outcomes) and min(outcomes.count(0), outcomes.count(1)) > 10


def test_a_run_killed_while_it_streams_leaves_the_earlier_result_and_the_next_one_clears_up(study, tmp_path):
    out = shutil.copytree(study / "earlier", tmp_path / "out")
    assert python(KILLED_WHILE_STREAMING, study / "scenario.toml", out).returncode == -signal.SIGKILL
    assert visible(out) == visible(study / "earlier") and list(out.glob(".netdnem-staging-*"))
    netdnem.load_result(study / "new").save(out, report=False)
    assert visible(out) == visible(study / "new") and not list(out.glob(".netdnem-staging-*"))


@pytest.mark.parametrize(("room_bytes", "file_format"), [(500, "csv"), (500, "parquet"), (50_000, "csv")])
def test_without_room_to_write_the_earlier_result_stays(study, tmp_path, room_bytes, file_format):
    """With the most room, it is the report that does not fit."""
    out = shutil.copytree(study / "earlier", tmp_path / "out")
    options = "--out", out, "--format", file_format, "--set", "tariff.sell=0.01", "--cross-check", "none"
    done = python(WITHOUT_ROOM, room_bytes, "run", study / "scenario.toml", *options)
    assert done.returncode == 1 and "too large" in done.stderr and "Traceback" not in done.stderr
    assert visible(out) == visible(study / "earlier") and not list(out.glob(".netdnem-staging-*"))
