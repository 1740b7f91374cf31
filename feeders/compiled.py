"""How kernels are compiled and cached.

Kernels allocate nothing: Python hands them their outputs and scratch. That lets numba drop reference counting,
which would otherwise cost more than the arithmetic of a small feeder.
"""

import functools
import hashlib
import inspect
import logging
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numba
from numba.core import event

P = ParamSpec("P")
R = TypeVar("R")

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True, "_nrt": False}
_IMPORT = re.compile(r"^(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.MULTILINE)


def inner(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only other compiled functions call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def unordered(function: Callable[P, R]) -> Callable[P, R]:
    """As `inner`, where no NaN can arise and sums may be reordered. Its loops then vectorise."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc", "nnan", "nsz"}}
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **options)(function)


def called(function: Callable[P, R]) -> Callable[P, R]:
    """As `inner`, but not copied into its callers: for a large function whose work dwarfs the cost of a call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def spliced(function: Callable[P, R]) -> Callable[P, R]:
    """As `inner`, for a function with one caller and much beneath it, all of which numba would optimise once more."""
    return numba.njit(inline="always")(function)


def kernel(purpose: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Compile a function that Python calls: GIL released, cached on disk, and announced when it has to be compiled.

    Each new combination of array layouts and types is compiled anew, so pass writeable C-ordered arrays.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
        if numba.config.DISABLE_JIT:
            return function
        cached = _enable_cache(dispatcher, _digest(Path(inspect.getfile(function)), function.__module__))
        event.register("numba:compile", _Announcer(dispatcher, purpose, cached))
        return dispatcher

    return decorate


class _Announcer(event.Listener):
    """Tells the user why the first run pauses. numba sends the event only after its cache has missed."""

    def __init__(self, dispatcher: Any, purpose: str, cached: bool) -> None:
        self.dispatcher = dispatcher
        afterwards = "it is cached for later runs" if cached else "set NUMBA_CACHE_DIR to a writeable folder to keep it"
        self.message = f"First use: compiling {purpose}; {afterwards}."

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.dispatcher:
            logging.getLogger("feeders.compiled").warning(self.message)

    def on_end(self, compilation: Any) -> None:
        pass


def _enable_cache(dispatcher: Any, digest: str) -> bool:
    """Cache outside the install, which may be read-only, under a digest of the sources.

    numba itself watches only the kernel's own file, and would miss a change in a function or constant that it imports.
    """
    configured = numba.config.CACHE_DIR
    try:
        for root in _cache_roots(configured):
            folder = root / digest
            try:
                folder.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
            except OSError:
                continue
            numba.config.CACHE_DIR = str(folder)
            dispatcher.enable_caching()
            return True
        return False
    finally:
        numba.config.CACHE_DIR = configured


def _cache_roots(configured: str) -> Iterator[Path]:
    for base in (configured, os.environ.get("XDG_CACHE_HOME"), os.environ.get("LOCALAPPDATA")):
        if base:
            yield Path(base, "netdnem")
    with suppress(RuntimeError):  # an account without a home, as in some containers
        yield Path.home() / ".cache" / "netdnem"
    if hasattr(os, "getuid"):
        # The cache holds machine code, so a folder in shared space must be ours alone.
        private = Path(tempfile.gettempdir(), f"netdnem-{os.getuid()}")
        try:
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
        except OSError:
            return
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            yield private


@functools.cache
def _digest(source: Path, module: str) -> str:
    """Of a module's source and all that it imports, however indirectly, from beside it. Constants are compiled in."""
    root = source.parents[module.count(".")]
    texts, pending = dict[Path, bytes](), [source, Path(__file__)]
    while pending:
        if (path := pending.pop()) not in texts:
            texts[path] = path.read_bytes()
            pending += _imported_files(texts[path].decode(), root)
    return hashlib.sha256(b"".join(sorted(texts.values()))).hexdigest()[:16]


def _imported_files(text: str, root: Path) -> list[Path]:
    files = []
    for package, names in _IMPORT.findall(text):
        modules = [f"{package}.{name}" for name in re.findall(r"[\w.]+", names)]
        for module in (package, *modules):
            stem = root.joinpath(*module.split("."))
            files += [stem.with_name(f"{stem.name}.py"), stem / "__init__.py"] if module else []
    return [file for file in files if file.is_file()]
