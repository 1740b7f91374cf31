"""The examples and the documents' code run, and the API page lists exactly what is public."""

import re
import runpy
from pathlib import Path

import pytest

import feeders
import netdnem

ROOT = Path(__file__).parents[1]
PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
SIMBENCH_CODE = re.compile(r"1-[LM]V-\w+--\d-")
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if PYTHON_BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_runs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [example.name])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in PYTHON_BLOCK.findall(page.read_text()):
        if SIMBENCH_CODE.search(block):
            pytest.importorskip("simbench", reason="the example on real data needs the simbench extra")
        exec(block, names)
    assert len(names) > 1


@pytest.mark.parametrize("package", [netdnem, feeders], ids=lambda package: package.__name__)
def test_the_api_page_lists_the_public_names(package):
    section = (ROOT / "docs/api.md").read_text().split(f"## `{package.__name__}`")[1].split("\n## ")[0]
    assert sorted(re.findall(r"^\| `(\w+)", section, re.MULTILINE)) == sorted(package.__all__)
    assert all(hasattr(package, name) for name in package.__all__)
