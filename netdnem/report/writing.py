"""A result as a page, and as a notebook shows it."""

import os
import warnings
from importlib import import_module
from pathlib import Path

from feeders.errors import InputError, listing
from netdnem.results.result import Tables
from netdnem.results.saved import SavedTables

MOST_NOTEBOOK_ROWS = 12

# By kind of result: the module of `pages` that has its ``answer(result)`` and ``sections(result)``.
_PAGES = {
    "run": "run",
    "compare": "comparison",
    "hosting": "hosting",
    "hosting-by-mechanism": "hosting_by_mechanism",
    "impact": "impact",
}
# The first of these that a result has is the table that a notebook shows.
_MAIN_TABLES = ("compare", "impact", "nodal", "by_mechanism", "verdicts", "sweep", "thresholds", "bills")


def write_report(result: Tables, path: str | os.PathLike[str]) -> None:
    """Write a run, a comparison, a hosting study or a voltage-impact study as one HTML file that opens offline."""
    if not isinstance(result, Tables):
        raise InputError(f"write_report takes a result, not {type(result).__name__}; load_result opens a saved one.")
    if (kind := result.summary["kind"]) not in _PAGES:
        raise InputError(f"There is no report for a result of kind '{kind}', only for {listing(_PAGES)}.")
    if Path(path).is_dir() or not Path(path).parent.is_dir():
        raise InputError(f"'{path}' must name a file in a folder that exists.")
    from netdnem.report.page import render

    page = import_module(f"netdnem.report.pages.{_PAGES[kind]}")
    html = render("page.html", answer=page.answer(result), sections=page.sections(result), summary=result.summary)
    Path(path).write_text(html, encoding="utf-8")


def add_report(result: Tables, folder: Path) -> None:
    """For a result that is being saved, if its kind has a report. A fault in drawing must not cost the tables."""
    if result.summary["kind"] not in _PAGES:
        return
    try:
        write_report(result, folder / "report.html")
    except OSError:
        raise
    except Exception as error:
        from netdnem.report.page import Answer, render
        from netdnem.report.wording import Verdict

        words = f"The tables are saved, but the report could not be made: {type(error).__name__}: {error}"
        warnings.warn(words, RuntimeWarning, stacklevel=2)
        answer = Answer("No report", Verdict(words, True), [])
        html = render("page.html", answer=answer, sections=[], summary=result.summary)
        (folder / "report.html").write_text(html, encoding="utf-8")


def notebook_html(result: Tables) -> str:
    """The answer, the main table and the names of the others. No large table is read from disk."""
    from netdnem.report.page import render

    kind, tables = result.summary["kind"], result.tables
    answer = import_module(f"netdnem.report.pages.{_PAGES[kind]}").answer(result) if kind in _PAGES else None
    in_memory = () if isinstance(tables, SavedTables) else tables
    main = next((name for name in (*_MAIN_TABLES, *in_memory) if name in tables), None)
    rows = tables[main].to_html(max_rows=MOST_NOTEBOOK_ROWS, max_cols=16, border=0, na_rep="") if main else ""
    return render("notebook.html", name=type(result).__name__, answer=answer, result=result, main=main, rows=rows)
