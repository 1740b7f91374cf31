"""Marks the slow tests, so that ``pytest -m "not slow"`` is a quick run for daily work."""

from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# Folders and files that start other processes, draw, run long studies, or solve many cases with a general solver.
SLOW = [
    "cli",
    "cosim",
    "dayahead",
    "parallel",
    "report",
    "unbalanced",
    "results/test_disasters.py",
    "test_compiled.py",
    "test_docs.py",
]


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.path.is_relative_to(TESTS / name) for name in SLOW):
            item.add_marker(pytest.mark.slow)
