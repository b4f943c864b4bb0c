"""Fixtures that the whole suite shares."""

import json
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import pygeesel as pg
from pygeesel._ext.cpu import best_level
from pygeesel.runtime import use_vector_level

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def r_session_class():
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            from tests.live_r import LiveR
    except Exception as error:  # rpy2 fails in many ways where R is absent.
        pytest.skip(f"needs R and rpy2 ({type(error).__name__})")
    return LiveR


@pytest.fixture
def r(r_session_class):
    return r_session_class()


@pytest.fixture(scope="session")
def reference_dir():
    folder = os.environ.get("PYGEESEL_REFERENCE_DIR")
    if not folder:
        pytest.skip("needs the papers' data and code: PYGEESEL_REFERENCE_DIR is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def recorded():
    """Load R's answers, as written by ``r_reference/record_NAME.R``."""
    folder = Path(__file__).parent / "recorded"
    return lambda name: json.loads((folder / f"{name}.json").read_text(encoding="utf-8"))


@pytest.fixture
def epilepsy():
    return pg.datasets.epilepsy()


@pytest.fixture(params=range(best_level() + 1), ids=["portable", "avx2", "avx512"].__getitem__)
def vector_level(request):
    with use_vector_level(request.param):
        yield request.param
