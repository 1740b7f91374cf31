"""Independent tasks, on local cores or on a Dask cluster.

Local work runs in threads. The kernels release the GIL, tasks share their data and their compiled code, and a script
needs no ``__main__`` guard.
"""

import os
import threading
from collections.abc import Callable, Sequence
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, TypeAlias

from feeders.errors import InputError
from netdnem.parallel.cluster import on_cluster
from netdnem.parallel.outcomes import Outcomes, attempt, failure_of, next_from

if TYPE_CHECKING:
    from distributed import Client

Workers: TypeAlias = "int | str | Client | None"


def run_tasks(function: Callable[[Any], Any], tasks: Sequence[Any], workers: Workers = None) -> Outcomes:
    """Yield each task's index with ``function(task)``, or with a `Failure`, as it ends.

    Parameters
    ----------
    function
        Importable, and safe to call from several threads at once. Bind what all tasks share to it with
        ``functools.partial``: a cluster is then sent that only once.
    tasks
        Picklable.
    workers
        None for a thread on each core; a number of threads, where 1 is the caller's own; the address of a Dask
        scheduler; or a Dask client, which is left open.

    Notes
    -----
    Closing the iterator, as Ctrl-C does, drops the tasks that have not started and waits for none.
    """
    check_workers(workers)
    if workers is None or isinstance(workers, Integral):
        count = min(_cores() if workers is None else int(workers), len(tasks))
        if count <= 1:
            return ((index, attempt(function, task)) for index, task in enumerate(tasks))
        return _in_threads(function, tasks, count)
    return on_cluster(function, tasks, workers)


def check_workers(workers: object) -> None:
    """Refuse what is neither a count, an address nor a client, without connecting to anything."""
    if isinstance(workers, str):
        scheme, _, place = workers.rpartition("://")
        host, _, port = place.rpartition(":")
        usable = bool(scheme and place) or bool(host and port.isdecimal())
    elif isinstance(workers, Integral):
        usable = int(workers) >= 1 and not isinstance(workers, bool)
    else:
        usable = workers is None or hasattr(workers, "scheduler_info")
    if not usable:
        raise InputError(
            "`workers` must be a count of 1 or more, a Dask scheduler's address such as tcp://HOST:8786, "
            f"or a Dask client, not {workers!r:.60}."
        )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_threads(function: Callable[[Any], Any], tasks: Sequence[Any], count: int) -> Outcomes:
    """Daemon threads, because Python waits at exit for those of a ``ThreadPoolExecutor``, even after Ctrl-C."""
    waiting, ended, stopped = SimpleQueue[int](), SimpleQueue[tuple[int, Any]](), threading.Event()
    for index in range(len(tasks)):
        waiting.put(index)

    def work() -> None:
        while not stopped.is_set():
            try:
                index = waiting.get_nowait()
            except Empty:
                return
            try:
                ended.put((index, function(tasks[index])))
            except BaseException as error:  # even SystemExit, or the caller would wait for ever
                ended.put((index, failure_of(error)))

    try:
        for _ in range(count):
            threading.Thread(target=work, name="netdnem-worker", daemon=True).start()
        for _ in tasks:
            yield next_from(ended)
    finally:
        stopped.set()
