"""A private OpenDSS engine that can write only to a scratch folder."""

import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from feeders.arrays import Complexes
from feeders.errors import InputError
from feeders.formats.opendss.process import Result, call, record_step

TOLERANCES = (1e-10, 1e-8, 1e-6)  # rounding in a large or stiff model can keep the engine from the finest

_FLAGS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor")
_LOCK = threading.RLock()  # the flags hold for the whole process


def is_installed() -> bool:
    return find_spec("opendssdirect") is not None


def isolated(function: Callable[..., Result], *args: Any) -> Result:
    """What ``function(*args)`` returns or raises in a child process, where all work with `engine` belongs.

    The function must be importable, and its arguments and result picklable. The child works in a scratch folder.
    A crash, a call into the engine that does not return, or runaway memory raises an `InputError` with the cause.
    """
    _check_installed()
    return call(function, *args)


def _check_installed() -> None:
    if not is_installed():
        raise InputError('Reading an OpenDSS model needs the opendss extra. In the clone: pip install ".[opendss]"')


@contextmanager
def engine(files: Mapping[str, bytes] | None = None) -> Iterator[Any]:
    """With ``files`` in its folder."""
    _check_installed()
    import opendssdirect

    with _LOCK, tempfile.TemporaryDirectory(prefix="netdnem-", ignore_cleanup_errors=True) as folder:
        for name, content in (files or {}).items():
            Path(folder, name).write_bytes(content)
        before = {flag: getattr(opendssdirect.Basic, flag)() for flag in _FLAGS}
        for flag in _FLAGS:
            getattr(opendssdirect.Basic, flag)(False)
        try:
            dss = opendssdirect.NewContext()
            dss.Basic.AllowForms(False)
            dss.Basic.DataPath(folder)
            try:
                yield dss
            finally:
                dss.Basic.ClearAll()
        finally:
            for flag, value in before.items():
                getattr(opendssdirect.Basic, flag)(value)


def attempt(dss: Any, command: str, place: str = "") -> str | None:
    """Run a command, and return the engine's complaint, if it has one. ``place`` is its file and line."""
    record_step(f"{place} (`{command:.100}`)" if place else f"`{command:.100}`")
    try:
        dss.Text.Command(command)
    except dss.DSSException as error:
        return " ".join(str(error.args[-1]).split())
    return None


def solve_finely(dss: Any) -> bool:
    """With taps and switches as they are. Returns whether it converged."""
    for tolerance in TOLERANCES:
        dss.Solution.Convergence(tolerance)
        if attempt(dss, "_SolveNoControl") is None and dss.Solution.Converged():
            return True
    return False


def as_complex(values: Any) -> Complexes:
    return np.array(values, float).view(complex)
