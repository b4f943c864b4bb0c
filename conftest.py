"""Rules for every test, the docstring examples included."""

import os
import signal
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"


def pytest_ignore_collect(collection_path, config):
    """Looking for doctests would import the tests' support modules, and one of them needs R."""
    is_support = collection_path.suffix == ".py" and not collection_path.name.startswith("test_")
    return (is_support and collection_path.is_relative_to(config.rootpath / "tests")) or None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where everything is meant to be installed, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("PYGEESEL_FORBID_SKIPS") == "1":
        report.outcome = "failed"
        report.longrepr = f"Skipped, which PYGEESEL_FORBID_SKIPS forbids: {report.longrepr}"
    return report


@pytest.fixture
def ctrl_c():
    """A shell starts a background job with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
