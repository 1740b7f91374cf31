import signal
import subprocess
import sys

import pytest

PROGRAM = """
import sys, netdnem
from benchmarks.cases import community
from netdnem.cli import main

scenario, real = community(200, 400, 20_000, grid_model="ac"), netdnem.run
netdnem.load_scenario = lambda *_: scenario
netdnem.run = lambda *given, progress, **keys: real(*given, progress=lambda done, _: print(done, flush=True), **keys)
main(["run", "unused.toml", "--out", sys.argv[1]])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_run_within_a_few_blocks_and_leaves_no_files(tmp_path):
    def hear_interrupts():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, tmp_path], stdout=subprocess.PIPE, text=True, preexec_fn=hear_interrupts
    ) as process:
        first, second = int(process.stdout.readline()), int(process.stdout.readline())
        process.send_signal(signal.SIGINT)
        later = [int(line) for line in process.stdout if line.strip().isdigit()]
    assert process.returncode == 130
    assert max(later, default=second) <= 5 * first < 20_000
    assert list(tmp_path.iterdir()) == []
