import pytest

from tests.adapters.web.fixtures import planned, write_yard


@pytest.fixture(scope="session")
def yard(tmp_path_factory):
    """The feeder, and its plan for a fault at b."""
    return planned(write_yard(tmp_path_factory.mktemp("yard")), ["bus.b"])
