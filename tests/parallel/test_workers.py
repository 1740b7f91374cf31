import signal
import socket
import subprocess
import sys
import threading

import pytest

from netdnem import InputError
from netdnem.parallel import cluster
from netdnem.parallel.outcomes import Failure
from netdnem.parallel.workers import run_tasks


def inverse(number):
    if number < 0:
        raise InputError("Too small.", "Try another.")
    return 1 / number


@pytest.mark.parametrize("workers", [None, 1, 3])
def test_a_task_that_raises_is_a_failure_and_the_rest_go_on(workers):
    ended = sorted(run_tasks(inverse, [1, 0, -1, 4], workers))
    assert ended == [
        (0, 1.0),
        (1, Failure("ZeroDivisionError: division by zero")),
        (2, Failure("Too small. Try another.")),
        (3, 0.25),
    ]
    assert not list(run_tasks(inverse, [], workers))


def test_tasks_run_at_once_and_come_back_as_they_end():
    released = threading.Event()
    ended = run_tasks(lambda waits: released.wait(60) if waits else "quick", [True, False], 2)
    assert next(ended) == (1, "quick")
    released.set()
    assert list(ended) == [(0, True)]


@pytest.mark.parametrize("workers", [0, -1, True, 2.5, "", "many", "tcp://", [1]])
def test_what_is_no_worker_is_refused(workers):
    with pytest.raises(InputError, match="must be a count"):
        run_tasks(inverse, [1], workers)


def test_an_address_without_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with socket.socket() as ours, pytest.raises(InputError, match=r"\.\[dask\]"):
        ours.bind(("127.0.0.1", 0))
        list(run_tasks(inverse, [1], f"127.0.0.1:{ours.getsockname()[1]}"))


@pytest.mark.parametrize("listens", [False, True])
def test_a_scheduler_that_does_not_answer_is_an_input_error(monkeypatch, listens):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours, pytest.raises(InputError, match="No Dask scheduler answers"):
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        list(run_tasks(inverse, [1], f"127.0.0.1:{ours.getsockname()[1]}"))


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_in_a_plain_script_waits_for_no_task(tmp_path):
    (tmp_path / "script.py").write_text(
        "import signal, time\n"
        "from netdnem.parallel.workers import run_tasks\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "for _ in run_tasks(time.sleep, [0, 3600, 3600, 3600], 2):\n"
        "    print('started', flush=True)\n"
    )
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True) as script:
        try:
            assert script.stdout.readline() == "started\n"
            script.send_signal(signal.SIGINT)
            assert script.wait(60) == -signal.SIGINT
        finally:
            script.kill()
