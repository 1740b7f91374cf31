"""What a task ends in, a value or a `Failure`, and the wait for it. Threads and clusters share both."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, TypeAlias

from feeders.errors import InputError

Outcomes: TypeAlias = Generator[tuple[int, Any], None, None]

POLL_SECONDS = 0.2  # on Windows, Ctrl-C does not end a wait that has no timeout


@dataclass(frozen=True)
class Failure:
    """Stands in for the value of a task that raised, or whose workers kept dying."""

    message: str


def attempt(function: Callable[[Any], Any], task: Any) -> Any:
    try:
        return function(task)
    except Exception as error:
        return failure_of(error)


def failure_of(error: BaseException) -> Failure:
    return Failure(" ".join(error.faults) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def next_from(queue: SimpleQueue, meanwhile: Callable[[], object] = lambda: None) -> Any:
    while True:
        try:
            return queue.get(timeout=POLL_SECONDS)
        except Empty:
            meanwhile()
