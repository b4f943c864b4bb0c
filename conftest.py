"""Rules for every test, the docstring examples included."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Where everything is meant to be installed, a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("PYGEESEL_FORBID_SKIPS") == "1":
        report.outcome = "failed"
        report.longrepr = f"Skipped, which PYGEESEL_FORBID_SKIPS forbids: {report.longrepr}"
    return report


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
