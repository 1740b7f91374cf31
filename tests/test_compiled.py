"""Kernels announce their compilation and are cached outside the install."""

import os
import subprocess
import sys

PROGRAM = """
import numpy as np, toy
out = np.zeros(1)
toy.fill(out)
print(out[0])
"""
KERNEL = """
from feeders.compiled import kernel
from helper import value

@kernel("a toy")
def fill(out):
    out[0] = value()
"""
HELPER = """
from feeders.compiled import inner
from constants import (
    SCALE,
)

@inner
def value():
    return {} * SCALE
"""


def test_the_cache_lies_outside_the_install_and_follows_every_source(tmp_path):
    install, cache = tmp_path / "install", tmp_path / "cache"
    install.mkdir()
    (install / "toy.py").write_text(KERNEL)

    def start():
        settings = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], cwd=install, env=os.environ | settings, capture_output=True, text=True
        )
        return done.stdout.strip(), "compiling a toy" in done.stderr

    (install / "units.py").write_text("KILO = 1")
    (install / "constants.py").write_text("import units\nSCALE = units.KILO")
    (install / "helper.py").write_text(HELPER.format(1.0))
    assert [start(), start()] == [("1.0", True), ("1.0", False)]
    (install / "helper.py").write_text(HELPER.format(2.0))
    assert start() == ("2.0", True)
    (install / "units.py").write_text("KILO = 3")  # two imports away, and with no compiled code of its own
    assert start() == ("6.0", True)
    (install / "unrelated.py").write_text("KILO = 4")
    assert start() == ("6.0", False)
    assert {file.suffix for file in install.iterdir()} == {".py"}
