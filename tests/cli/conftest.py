import json
import shlex

import pytest
from click.testing import CliRunner

from pygeesel.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, epilepsy):
    """Run a command line in a folder that holds trial.csv, and check its exit code."""
    monkeypatch.chdir(tmp_path)
    epilepsy.to_csv("trial.csv", index=False)

    def run(line, code=0, **settings):
        result = CliRunner().invoke(
            main, shlex.split(line), prog_name="pygeesel", catch_exceptions=False, **settings
        )
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def run_json(run):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    def run_json(line, **settings):
        return json.loads(run(f"{line} --json", **settings).stdout, parse_constant=refuse)

    return run_json


@pytest.fixture
def graded(run, epilepsy):
    """The trial with a grade and with halves, and a response that some leave, in graded.csv."""
    frame = epilepsy.eval("grade = 1 + (y > 2) + (y > 7)").assign(half=epilepsy.period > 2)
    before = frame.groupby("subject").y.shift()
    leaves = (before > 3) & (frame.subject % 3 == 0) | (before <= 3) & (frame.subject % 11 == 0)
    frame["seen"] = frame.y.mask(leaves.groupby(frame.subject).cummax())
    frame.to_csv("graded.csv", index=False)
    return frame


@pytest.fixture
def survey(run):
    """Village counts with a smooth spatial trend, in survey.csv."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.uniform(0, 1000, (60, 2)), columns=["x", "y"])
    frame["age"] = rng.normal(size=60)
    odds = np.exp(0.4 * frame["age"] + np.sin(frame["x"] / 90) * np.cos(frame["y"] / 90))
    frame["cases"] = rng.binomial(10, odds / (1 + odds))
    frame.to_csv("survey.csv", index=False)
    return frame
