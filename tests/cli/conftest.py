from typing import NamedTuple

import pytest

from netdnem.cli import main
from netdnem.starter import write_starter


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs the program. Its output comes back with line wrapping undone."""

    def call(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return Outcome(stop.value.code, " ".join(out.split()), err)

    return call


@pytest.fixture
def study(tmp_path):
    write_starter(tmp_path / "study")
    return tmp_path / "study"


@pytest.fixture
def run_study(cli, study):
    return lambda *more: cli("run", study / "scenario.toml", "--out", study / "out", "--cross-check", "none", *more)
