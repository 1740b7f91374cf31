"""How a whole run grows with the feeder, and the memory of a long one. These have no peer but netdnem itself."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import netdnem
from benchmarks.cases import DAY, YEAR, community
from benchmarks.timing import best_of


def lines() -> Iterator[str]:
    seconds = {}
    for buses in (1000, 10_000):
        scenario = community(buses, 2 * buses, 4 * DAY)
        seconds[buses] = best_of(2, lambda scenario=scenario: netdnem.run(scenario, threads=1))[0]
    yield (
        f"\nA whole run of four days takes {seconds[1000]:.2f} s on 1,000 buses and {seconds[10_000]:.1f} s on 10,000: "
        f"{seconds[10_000] / seconds[1000]:.0f} times as long (target: at most 25)."
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        yield fresh.submit(_streamed_year).result()


def _resident_mb(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) / 1024


def _streamed_year() -> str:
    scenario = community(1000, 2000, YEAR)
    inputs_mb = (scenario.members.load.size + scenario.members.pv.size) * 8 / 2**20
    Path("/proc/self/clear_refs").write_text("5")  # Linux: forget the peak that making the data caused
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        result = netdnem.run(scenario, out=out, format="parquet", threads=2)
        seconds, written_gb = (
            time.perf_counter() - start,
            sum(file.stat().st_size for file in Path(out).iterdir()) / 1e9,
        )
    return (
        f"\nA 15-minute year on 1,000 buses with 2,000 members, on 2 threads, with {written_gb:.1f} GB of Parquet and "
        f"the report, takes {seconds:.0f} s. The process peaks {_resident_mb('VmHWM') - inputs_mb:,.0f} MB beyond its "
        f"{inputs_mb:,.0f} MB of input arrays (target: under 1,000), and "
        f"{result.summary['market']['general_solver_intervals']} intervals go to the general solver."
    )
