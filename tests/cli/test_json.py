"""The JSON of version 1 keeps every key and type that it had."""

import json
import re
from pathlib import Path

import pytest

# Samples of each command's output. They pin the format; the numbers are tested elsewhere.
SAMPLES = json.loads(Path(__file__).with_name("json_v1.json").read_text(encoding="utf-8"))
MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


def assert_keeps(stored, current, where="."):
    assert type(current) is type(stored), where
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert key in current, f"{where}{key}"
            assert_keeps(value, current[key], f"{where}{key}.")
    elif isinstance(stored, list) and stored:
        assert_keeps(stored[0], current[0], f"{where}0.")


@pytest.mark.parametrize("line", SAMPLES)
def test_output_keeps_the_stored_format_and_the_manual_names_every_key(run_json, survey, line):
    shown = run_json(line)
    assert shown["format_version"] == SAMPLES[line]["format_version"] == 1
    assert_keeps(SAMPLES[line], shown)
    assert shown.keys() <= set(re.findall(r"`(\w+)`", MANUAL.read_text(encoding="utf-8")))


def test_an_aliased_coefficient_is_null(run_json):
    assert run_json("glm trial.csv 'y ~ age + I(2 * age)'")["coefficients"]["I(2 * age)"] is None
