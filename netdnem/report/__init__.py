"""Results in words and pictures."""

import os
from importlib import import_module
from pathlib import Path

from netdnem.results.result import Tables

__all__ = ["write_report"]

# By kind of result: the module whose ``page(result)`` returns the HTML. Each loads matplotlib, so only when needed.
_PAGES = {"run": "netdnem.report.run_page"}


def write_report(result: Tables, path: str | os.PathLike[str]) -> None:
    """Write a result as one HTML file that opens offline. For a kind of result that has no page, write nothing."""
    if module := _PAGES.get(result.summary["kind"]):
        Path(path).write_text(import_module(module).page(result), encoding="utf-8")
