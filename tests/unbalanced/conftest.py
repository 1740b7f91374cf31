import pytest

import netdnem
from tests.unbalanced.models import written


@pytest.fixture(scope="session")
def master(tmp_path_factory):
    return written(tmp_path_factory.mktemp("street"))


@pytest.fixture(scope="session")
def street(master):
    return netdnem.load_feeder(master)
