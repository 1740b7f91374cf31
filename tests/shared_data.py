"""Where tests find the reference cases and the public data that is not ours to commit."""

from pathlib import Path

import pytest

REFERENCE = Path(__file__).parent / "reference"
PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"


def public_data(name):
    path = PUBLIC_DATA / name
    if not path.exists():
        pytest.skip(f"the public data set '{name}' is not in ../shared/data")
    return path
