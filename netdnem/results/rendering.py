"""How a result gets its report and its view in a notebook.

`report` is built on `results`, so it cannot be imported here. The package's ``__init__`` registers it instead.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol


class Renderer(Protocol):
    def add_report(self, result: Any, folder: Path) -> None: ...

    def notebook_html(self, result: Any) -> str: ...


_load: Callable[[], Renderer]


def register(load: Callable[[], Renderer]) -> None:
    """``load`` is not called until a result is saved or shown."""
    global _load
    _load = load


def renderer() -> Renderer:
    return _load()
