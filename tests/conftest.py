"""Marks the slow tests, so that ``pytest -m "not slow"`` is a quick run for daily work."""

from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# Folders and files that start other processes, draw, run long studies, or solve many cases with a general solver.
SLOW = [
    "auditing",
    "cli",
    "cosim",
    "dayahead",
    "parallel",
    "pricing",
    "report",
    "studies",
    "unbalanced",
    "feeders/formats",
    "feeders/unbalanced",
    "loading/test_from_network.py",
    "released/test_format_1.py",
    "results",
    "running/test_control_results.py",
    "scenario/test_controls.py",
    "scenario/test_extensions.py",
    "scenario/test_feeder_source.py",
    "scenario/test_theorems.py",
    "solver/test_against_cvxpy.py",
    "solver/test_foresight.py",
    "solver/test_large.py",
    "tabular/test_limits.py",
    "tabular/test_saved_forms.py",
    "test_compiled.py",
    "test_docs.py",
    "test_import_direction.py",
]


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.path.is_relative_to(TESTS / name) for name in SLOW):
            item.add_marker(pytest.mark.slow)
