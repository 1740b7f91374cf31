"""Real Dask processes, on loopback."""

import json
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

import pandas as pd
import pytest

from netdnem import load_scenario
from netdnem.parallel.outcomes import Failure
from netdnem.parallel.workers import run_tasks
from netdnem.starter import write_starter
from netdnem.studies.sweep.study import sweep

distributed = pytest.importorskip("distributed", reason="needs the dask extra")

PATIENCE_SECONDS = 240
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """Its processes work in a folder of their own, where the user's relative paths lead nowhere."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def launch(self, program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *arguments]
        settings = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1", "DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        self.processes.append(subprocess.Popen(command, cwd=self.folder, env=os.environ | settings))
        return self.processes[-1]

    def start(self):
        self.scheduler = self.launch("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        deadline = time.monotonic() + PATIENCE_SECONDS
        while self.scheduler.poll() is None and time.monotonic() < deadline:
            with suppress(OSError, ValueError):
                self.address = json.loads((self.folder / "scheduler.json").read_text())["address"]
                return distributed.Client(self.address, timeout=PATIENCE_SECONDS, set_as_default=False)
            time.sleep(0.1)
        pytest.fail("The scheduler did not start.")

    def launch_worker(self):
        return self.launch("worker", self.address, "--no-nanny", "--nthreads", "1", "--memory-limit", "0")

    def add_workers(self, count):
        for _ in range(count):
            self.launch_worker()
        self.client.wait_for_workers(count, timeout=PATIENCE_SECONDS)


@pytest.fixture
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        with cluster.start() as cluster.client:
            yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def test_a_sweep_outlives_a_worker_and_gives_the_local_table(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("netdnem.parallel.cluster.CONNECT_SECONDS", PATIENCE_SECONDS)
    monkeypatch.chdir(tmp_path)
    write_starter(tmp_path)
    cluster.add_workers(2)
    pids, killed = cluster.client.run(os.getpid), []

    def kill_a_busy_worker(done, total):
        busy = [worker for worker, tasks in cluster.client.processing().items() if tasks]
        if busy and not killed:
            killed.append(next(process for process in cluster.processes if process.pid == pids[busy[0]]))
            killed[0].kill()

    grid = {"members.pv_scale": [n / 4 for n in range(8)], "tariff.sell": [0.02, 0.06, 0.9]}
    remote = sweep("scenario.toml", grid, workers=cluster.address, out="out", progress=kill_a_busy_worker)
    assert killed and killed[0].wait(PATIENCE_SECONDS) != 0
    assert remote.summary["failed"] == 8
    pd.testing.assert_frame_equal(remote.table, sweep("scenario.toml", grid).table, check_exact=True)

    scenario, grid = load_scenario("scenario.toml"), {"market.mechanism": ["dnem", "network"]}
    pd.testing.assert_frame_equal(sweep(scenario, grid, workers=cluster.client).table, sweep(scenario, grid).table)
    assert cluster.client.status == "running"


def test_a_task_that_kills_every_worker_is_a_failure(cluster):
    def doubled(number):
        return os._exit(1) if number == 1 else 2 * number

    def keep_a_worker():
        """Dask's own nanny gives up if its worker dies as it starts."""
        worker = None
        while not done.wait(0.1):
            if worker is None or worker.poll() is not None:
                worker = cluster.launch_worker()

    done, keeper = threading.Event(), threading.Thread(target=keep_a_worker)
    keeper.start()
    try:
        ended = dict(run_tasks(doubled, range(4), cluster.client))
    finally:
        done.set()
        keeper.join()
    assert isinstance(failure := ended.pop(1), Failure) and "died" in failure.message
    assert ended == {0: 0, 2: 4, 3: 6}


def test_a_lost_scheduler_ends_the_wait_for_workers(cluster, monkeypatch):
    monkeypatch.setattr(
        "netdnem.parallel.cluster._check_installed", lambda _: threading.Timer(0.5, cluster.scheduler.kill).start()
    )
    with pytest.raises(ConnectionError, match="scheduler"):
        list(run_tasks(abs, [1], cluster.client))
