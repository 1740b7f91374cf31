"""Tasks on a Dask cluster. The workers need netdnem; the scheduler sees only bytes, and needs only Dask."""

import logging
import operator
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from functools import partial
from importlib import metadata
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from feeders.errors import InputError, listing
from netdnem.parallel.outcomes import Failure, Outcomes, attempt, failure_of, next_from

CONNECT_SECONDS = 5

_KILLED = Failure("Its worker died each time that it was tried, perhaps for lack of memory.")


def on_cluster(function: Callable[[Any], Any], tasks: Sequence[Any], workers: Any) -> Outcomes:
    """As `run_tasks`. Dask gives the tasks of a worker that dies to another."""
    if not len(tasks):
        return
    with _connected(workers) as client:
        from distributed.protocol.pickle import dumps  # also takes lambdas and closures

        _check_installed(client)
        # A task and not a scatter, so that it outlives the worker that holds it.
        shared = client.submit(pickle.loads, dumps(partial(_attempt_pickled, function)), pure=False)
        pickled, suspects = {index: dumps(task) for index, task in enumerate(tasks)}, []
        with closing(_batch(client, shared, pickled)) as outcomes:
            for index, outcome in outcomes:
                if outcome is _KILLED:
                    suspects.append(index)
                else:
                    yield index, outcome
        if len(suspects) == 1:
            yield suspects.pop(), _KILLED
        for index in suspects:  # Dask also blames the tasks that only waited on a worker that died
            yield from _batch(client, shared, {index: pickled[index]})


def _batch(client: Any, shared: Any, tasks: dict[int, bytes]) -> Outcomes:
    name, ended = uuid4().hex, SimpleQueue[Any]()
    pending = {f"netdnem-{name}-{index}": index for index in tasks}
    futures = client.map(operator.call, [shared] * len(tasks), list(tasks.values()), key=list(pending))
    try:
        for future in futures:
            future.add_done_callback(ended.put)
        while pending:
            future = next_from(ended, partial(_check_alive, client))
            yield pending.pop(future.key), _outcome(future)
    finally:
        if pending and client.status == "running":
            with suppress(OSError):
                client.cancel(futures)


def _attempt_pickled(function: Callable[[Any], Any], task: bytes) -> Any:
    return attempt(function, pickle.loads(task))


@contextmanager
def _connected(workers: Any) -> Iterator[Any]:
    if not isinstance(workers, str):
        if workers.status != "running" or workers.asynchronous:
            raise InputError("`workers` is a Dask client that is closed or asynchronous. Give an open, ordinary one.")
        yield workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster's address needs Dask. In the clone: pip install '.[dask]'") from None
    # In a thread, because Dask's timeout does not cover a server that accepts the call and then says nothing.
    answer, connect = SimpleQueue[Any](), partial(Client, timeout=CONNECT_SECONDS, set_as_default=False)
    threading.Thread(target=lambda: answer.put(attempt(connect, workers)), daemon=True).start()
    try:
        client = answer.get(timeout=2 * CONNECT_SECONDS)
    except Empty:
        client = Failure("what listens there says nothing")
    if isinstance(client, Failure):
        raise InputError(
            f"No Dask scheduler answers at '{workers}' ({client.message}). "
            "Check the address, or give a count of local workers."
        )
    with client:
        yield client


def _check_installed(client: Any) -> None:
    """Another version on the workers would give other figures, or none."""
    found = client.run(metadata.version, "netdnem", on_error="return")
    if not found:
        logging.getLogger(__name__).warning("The Dask scheduler has no workers yet. Waiting for one.")
        return
    with suppress(metadata.PackageNotFoundError):  # run from a source tree, with nothing to compare
        ours = metadata.version("netdnem")
        # Any other error is a worker that has just died, which Dask deals with.
        answers = (str, metadata.PackageNotFoundError)
        if others := [worker for worker, theirs in found.items() if isinstance(theirs, answers) and theirs != ours]:
            raise InputError(f"The Dask workers at {listing(others, 3)} lack netdnem {ours}. Install it there.")


def _check_alive(client: Any) -> None:
    if client.status != "running":
        raise ConnectionError("The connection to the Dask scheduler was lost.")


def _outcome(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return _KILLED
    except CancelledError:
        raise ConnectionError("The Dask scheduler was lost, or it cancelled the work.") from None
    except Exception as error:
        _check_alive(future.client)
        return failure_of(error)
