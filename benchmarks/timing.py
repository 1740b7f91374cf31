"""Clocks, and the table that every benchmark prints."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Line(NamedTuple):
    work: str
    ours_s: float
    peer: str
    peer_s: float
    target: float | None = None
    remark: str = ""


def best_of(repeats: int, work: Callable[[], Any]) -> tuple[float, Any]:
    """The shortest of several timings, and the answer."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), answer


def require_equal(what: str, difference: float, tolerance: float) -> str:
    if not difference <= tolerance:
        raise SystemExit(f"{what} differ from the peer's by {difference:.1e}, more than {tolerance:g}.")
    return f"{what} within {difference:.0e}"


def readable(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


HEADER = "| Work | netdnem | Peer | Peer's time | Ratio | Target | Check |\n|---|---|---|---|---|---|---|"


def row(line: Line) -> str:
    ratio = line.peer_s / line.ours_s
    target = "" if line.target is None else f"{line.target:,g}×" + ("" if ratio >= line.target else ", missed")
    times = (
        readable(line.ours_s),
        line.peer,
        readable(line.peer_s),
        f"{ratio:,.0f}×" if ratio >= 10 else f"{ratio:#.2g}×",
    )
    return "| " + " | ".join([line.work, *times, target, line.remark]) + " |"
