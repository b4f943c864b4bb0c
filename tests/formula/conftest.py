import pytest

from tests.formula.sample import sample_frame


@pytest.fixture(scope="session")
def _sample():
    return sample_frame()


@pytest.fixture
def data(_sample):
    return _sample.copy()
