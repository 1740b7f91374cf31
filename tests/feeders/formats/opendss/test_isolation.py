import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from feeders import InputError
from feeders.formats.opendss.engine import isolated


def fill_memory():
    held = b"x" * 600_000_000
    time.sleep(30)
    return len(held)


def work_in_short_steps():
    def step():
        time.sleep(0.05)

    return len([step() for _ in range(20)])


def test_one_child_serves_all_threads_and_hands_back_errors():
    with ThreadPoolExecutor(4) as pool:
        (child,) = set(pool.map(isolated, [os.getpid] * 8))
    assert child != os.getpid()
    assert isolated(print, "noise on the standard output") is None
    with pytest.raises(ZeroDivisionError):
        isolated(divmod, 1, 0)


@pytest.mark.parametrize(
    ("call", "limits", "words"),
    [
        ((os.abort,), {}, "OpenDSS crashed"),
        ((os._exit, 7), {}, "exit code 7"),
        ((time.sleep, 30), {"NETDNEM_OPENDSS_SECONDS": "0.3"}, "one step took over 0.3 s"),
        ((fill_memory,), {"NETDNEM_OPENDSS_GB": "0.5"}, "over 0.5 GB of memory"),
    ],
)
def test_a_lost_child_is_an_input_error_and_the_next_call_works(call, limits, words, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=words):
        for name, value in limits.items():
            patch.setenv(name, value)
        isolated(*call)
    assert isolated(abs, -2) == 2


def test_long_work_that_moves_on_is_not_stopped(monkeypatch):
    isolated(work_in_short_steps)
    monkeypatch.setenv("NETDNEM_OPENDSS_SECONDS", "0.6")
    assert isolated(work_in_short_steps) == 20


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", sorted({"spawn", "fork"} & set(multiprocessing.get_all_start_methods())))
def test_a_daemonic_worker_has_a_child_of_its_own(method):
    ours = isolated(os.getpid)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply(isolated, (os.getpid,)) != ours
    assert isolated(os.getpid) == ours


def test_a_script_without_a_main_guard_runs_once(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("from feeders.formats.opendss.engine import isolated\nprint('once')\nprint(isolated(abs, -3))")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, env=environment, check=True)
    assert done.stdout.split() == ["once", "3"] and not done.stderr
