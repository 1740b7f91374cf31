"""Tasks on a Dask cluster. The workers need netdnem; the scheduler sees only bytes, and needs only Dask."""

import logging
import operator
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from queue import SimpleQueue
from typing import Any
from uuid import uuid4

from feeders.errors import InputError, listing
from netdnem.studies.workers import Failure, Outcomes, attempt, failure_of, next_from

CONNECT_SECONDS = 5


def on_cluster(function: Callable[[Any], Any], tasks: Sequence[Any], workers: Any) -> Outcomes:
    """As `run_tasks`. Dask gives the tasks of a worker that dies to another."""
    if not len(tasks):
        return
    with _connected(workers) as client:
        from cloudpickle import dumps  # comes with Dask

        _check_installed(client)
        name, ended = uuid4().hex, SimpleQueue[Any]()
        # A task and not a scatter, so that it outlives the worker that holds it.
        shared = client.submit(pickle.loads, dumps(partial(_attempt_pickled, function)), key=f"netdnem-shared-{name}")
        keys = [f"netdnem-{name}-{index}" for index in range(len(tasks))]
        futures = client.map(operator.call, [shared] * len(tasks), [dumps(task) for task in tasks], key=keys)
        pending = {key: index for index, key in enumerate(keys)}
        try:
            for future in futures:
                future.add_done_callback(ended.put)
            while pending:
                future = next_from(ended, partial(_check_alive, client))
                yield pending.pop(future.key), _outcome(future)
        finally:
            if client is workers and pending:  # closing a client of our own cancels its tasks
                with suppress(OSError):
                    client.cancel([shared, *futures])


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
        raise InputError("A cluster's address needs Dask: pip install 'netdnem[dask]'.") from None
    try:
        client = Client(workers, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{workers}' ({error}). Check the address, or give a count of local workers."
        ) from None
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
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return Failure("Its worker died each time that it was tried, perhaps for lack of memory.")
    except CancelledError:
        raise ConnectionError("The Dask scheduler was lost, or it cancelled the work.") from None
    except Exception as error:
        _check_alive(future.client)
        return failure_of(error)
