"""A child process for the OpenDSS engine, which can abort, hang or fill the memory on a faulty model.

One child serves call after call, with pickles over its standard input and output. It is started with `subprocess`,
because `multiprocessing` runs the user's script again and is refused in daemonic workers.
"""

import atexit
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from feeders.errors import InputError

SECONDS_VARIABLE, DEFAULT_SECONDS = "NETDNEM_OPENDSS_SECONDS", 90.0  # for one call into the engine
MEMORY_VARIABLE, DEFAULT_GB = "NETDNEM_OPENDSS_GB", 4.0

_TICK_SECONDS = 0.05
_REUSED_UP_TO_GB = 1.0
_STEP_BYTES = 200
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import _serve; _serve()"

Result = TypeVar("Result")


class _Request(NamedTuple):
    call: bytes  # the function and its arguments, which can be unpickled once `search_path` is set
    search_path: list[str]
    seconds: float
    memory_gb: float


class _Reply(NamedTuple):
    value: Any
    error: Exception | None
    is_reusable: bool


class _Child:
    """The caller's end. All that the child writes lies in ``folder``, which is removed even after a crash."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="netdnem-"))
        with (self.folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, *_search_path()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.folder,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def ask(self, request: _Request) -> _Reply:
        assert self.process.stdin and self.process.stdout
        try:
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
            reply: _Reply = pickle.load(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise InputError(self._cause()) from None
        return reply

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError), self.process:  # closes the pipes, and waits
            pass
        shutil.rmtree(self.folder, ignore_errors=True)

    def _cause(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        step, limit, log = (self._text(name) for name in ("step", "limit", "log"))
        where = f" at {step}" if step else ""
        if limit:
            return f"OpenDSS was stopped{where}: {limit}"
        code = self.process.returncode or 0
        how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
        last_words = f" Its last words: {log.splitlines()[-1]:.200}" if log else ""
        return f"OpenDSS crashed ({how}){where}.{last_words}"

    def _text(self, name: str) -> str:
        path = self.folder / name
        return path.read_bytes()[-2000:].decode(errors="replace").strip() if path.exists() else ""


_lock = threading.Lock()
_children: dict[int, _Child] = {}  # by the caller's process id, so that a fork starts its own
_step_file: IO[bytes] | None = None  # open in the child only


def call(function: Callable[..., Result], *args: Any) -> Result:
    """What ``function(*args)`` returns or raises in the child."""
    if _step_file:
        return function(*args)
    limits = _limit(SECONDS_VARIABLE, DEFAULT_SECONDS), _limit(MEMORY_VARIABLE, DEFAULT_GB)
    request = _Request(pickle.dumps((function, args)), _search_path(), *limits)
    with _lock:
        child = _children.get(os.getpid())
        if child is None or child.process.poll() is not None or not child.folder.exists():
            _close()
            child = _children[os.getpid()] = _Child()
        try:
            reply = child.ask(request)
        except BaseException:  # after Ctrl-C, too, the child may still be at work
            _close()
            raise
        if not reply.is_reusable:
            _close()
    if reply.error:
        raise reply.error
    result: Result = reply.value
    return result


def record_step(text: str) -> None:
    """Keep what the engine is about to do, for the message if it does not come back."""
    if _step_file:
        _step_file.seek(0)
        _step_file.write(text.encode(errors="replace")[:_STEP_BYTES].ljust(_STEP_BYTES))


def _search_path() -> list[str]:
    return [str(Path(entry).absolute()) for entry in sys.path]


def _limit(variable: str, default: float) -> float:
    with suppress(ValueError):
        if (value := float(os.environ.get(variable) or default)) > 0:
            return value
    raise InputError(f"The environment variable {variable} must be a number above 0, not '{os.environ[variable]}'.")


@atexit.register
def _close() -> None:
    if child := _children.pop(os.getpid(), None):
        child.close()


def _unlock_after_fork() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_after_fork)


def _serve() -> None:
    """The child's main loop, which ends when the caller does."""
    global _step_file
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # the engine prints
    folder = Path.cwd()
    tempfile.tempdir, _step_file = str(folder), (folder / "step").open("wb", buffering=0)
    while requests.peek(1):
        request, done = pickle.load(requests), threading.Event()
        sys.path[:] = request.search_path
        record_step("")
        os.ftruncate(2, 0)
        os.lseek(2, 0, os.SEEK_SET)
        threading.Thread(target=_watch, args=(request, done, folder), daemon=True).start()
        replies.write(_answer(request))
        done.set()
        replies.flush()
    _step_file.close()
    shutil.rmtree(folder, ignore_errors=True)


def _answer(request: _Request) -> bytes:
    try:
        function, args = pickle.loads(request.call)
        return pickle.dumps(_Reply(function(*args), None, _memory_gb() < _REUSED_UP_TO_GB))
    except InputError as error:  # the engine survives some bad memory accesses, but is not to be trusted after one
        return pickle.dumps(_Reply(None, error, "violation" not in str(error) and _memory_gb() < _REUSED_UP_TO_GB))
    except Exception as error:
        if isinstance(error, MemoryError) or type(error).__name__ == "DSSException":
            said = " ".join(str(error).split()) or "out of memory"
            return pickle.dumps(_Reply(None, InputError(f"OpenDSS says: {said:.400}"), False))
        error.add_note(traceback.format_exc())
        return pickle.dumps(_Reply(None, error, False))


def _memory_gb() -> float:
    import psutil

    return float(psutil.Process().memory_info().rss) / 1e9


def _watch(request: _Request, done: threading.Event, folder: Path) -> None:
    """End the child if it passes a limit or loses its caller. Long work is fine while Python moves on."""
    import psutil

    caller, main = psutil.Process().parent(), threading.main_thread().ident or 0
    last_place, stalled_seconds, before = None, 0.0, time.monotonic()
    while not done.wait(_TICK_SECONDS):
        frame, now = sys._current_frames()[main], time.monotonic()
        place = frame, frame.f_lasti
        stalled_seconds = stalled_seconds + min(now - before, 1.0) if place == last_place else 0.0  # machines sleep
        last_place, before = place, now
        if stalled_seconds > request.seconds:
            passed, variable = f"one step took over {request.seconds:g} s", SECONDS_VARIABLE
        elif _memory_gb() > request.memory_gb:
            passed, variable = f"it took over {request.memory_gb:g} GB of memory", MEMORY_VARIABLE
        elif caller is None or caller.is_running():
            continue
        else:
            shutil.rmtree(folder, ignore_errors=True)
            os._exit(1)
        try:
            advice = f"If the model is sound, raise the limit with the environment variable {variable}."
            (folder / "limit").write_text(f"{passed}. {advice}")
        finally:
            os._exit(1)
