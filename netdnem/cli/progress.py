"""Signs of life during long work: a bar on a terminal, and a few plain lines anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from netdnem.cli.terminal import remark, stderr

QUIET_SECONDS = 2.0
PLAIN_LINES = 5


@contextmanager
def working(activity: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function to call with the count done and the total. Until it is called, the bar pulses."""
    if not stderr.is_interactive:
        yield _PlainLines(activity)
        return
    columns = "{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=stderr, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(activity, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _PlainLines:
    def __init__(self, activity: str) -> None:
        self.activity, self.started, self.last_step = activity, monotonic(), 0

    def __call__(self, done: int, total: int) -> None:
        step = PLAIN_LINES * done // total
        over_before_it_showed = done == total and not self.last_step
        if step > self.last_step and not over_before_it_showed and monotonic() - self.started >= QUIET_SECONDS:
            self.last_step = step
            remark(f"{self.activity}: {done:,} of {total:,} ({done / total:.0%})")
