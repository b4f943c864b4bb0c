"""``describe``, and ``--long``, which turns a wide file into a long one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pygeesel import DataError
from pygeesel.io.reshaping import Measure, lengthen

VISITS = """\
id,week,y,arm,seen
1,0,1.5,b,2024-01-31
1,4,NA,b,2024-02-28
1,12,2.5,b,2024-04-30
2,0,4.5,A,2024-02-01
2,12,0.5,A,2024-05-01
3,0,1,b,2024-03-01
3,12,2,b,2024-06-01
NA,0,2,b,2024-03-01
"""


def test_describe_counts_columns_sizes_and_patterns(run, run_json):
    line = "describe - --id id --waves week"
    found = run_json(line, input=VISITS)
    columns = {column.pop("name"): column for column in found["columns"]}
    numbers = {"min": 0.5, "max": 4.5, "median": 2, "mean": 2}
    assert columns["y"] == {"type": "number", "missing": 1, "distinct": 6, **numbers}
    assert list(columns["arm"]["levels"].items()) == [("A", 2), ("b", 6)]
    assert (columns["seen"]["type"], columns["seen"]["max"]) == ("date", "2024-06-01")
    assert found["clusters"] == {
        "count": 3,
        "sizes": {"2": 2, "3": 1},
        "visits": ["0", "4", "12"],
        "patterns": {"X.X": 2, "XmX": 1},
        "n_missing": 1,
    }
    assert "A (2), b (6)" in run(line, input=VISITS).stdout
    narrowed = run_json("describe - arm --id id --waves week", input=VISITS)
    assert narrowed["clusters"]["patterns"] == {"X.X": 2, "XXX": 1}


def test_describe_shows_a_file_that_a_fit_would_refuse(run):
    result = run("describe -", input="y,x\n" + "1,2\n3,4\n" * 20 + "lost,5\n")
    assert "'lost'" in result.stderr
    assert "lost (1)" in result.stdout


def test_describe_names_a_visit_that_occurs_twice(run):
    assert "has the visit" in run("describe trial.csv --id trt --waves period").stdout


@pytest.mark.parametrize("long", ["y", "y=y1,y2,y3,y4"])
def test_a_wide_file_gives_the_fit_of_the_long_one(run_json, epilepsy, long):
    wide = epilepsy.pivot(index=["subject", "trt"], columns="period", values="y")
    wide.add_prefix("y")[["y3", "y1", "y4", "y2"]].to_csv("wide.csv")
    model = "'y ~ trt' --family poisson --corstr ar1"
    ours = run_json(f"gee wide.csv {model} --long {long} --id id --waves visit")
    theirs = run_json(f"gee trial.csv {model} --id subject --waves period")
    for key in ("coefficients", "standard_errors", "alpha"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-12)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 30), min_size=2, max_size=5, unique=True), st.integers(1, 6))
def test_stacking_agrees_with_pandas(visits, rows):
    values = np.random.default_rng(rows).normal(size=(rows, 2 * len(visits)))
    names = [f"{stem}_{visit}" for stem in "yx" for visit in visits]
    wide = pd.DataFrame(np.where(values > 1, np.nan, values), columns=names).assign(id=range(rows))
    theirs = pd.wide_to_long(wide, ["y", "x"], "id", "visit", sep="_").sort_index().reset_index()
    pd.testing.assert_frame_equal(lengthen(wide, [Measure("y"), Measure("x")], "visit"), theirs)


def test_stacking_keeps_the_order_of_levels():
    levels = ["none", "mild", "bad"]
    first, second = pd.Categorical(["none", "bad"], levels[::2]), pd.Categorical(levels[1:], levels)
    long = lengthen(pd.DataFrame({"y1": first, "y2": second, "y3": np.nan}), [Measure("y")], "t")
    assert list(long["y"].cat.categories) == levels
    assert long["y"].cat.codes.tolist() == [0, 1, -1, 2, 2, -1]


@pytest.mark.parametrize(
    ("columns", "measures", "message"),
    [
        ({"y1": [1], "z": [2]}, "y", "needs a column for each visit"),
        ({"y1": [1], "y_1": [2]}, "y", "the same visit"),
        ({"y1": [1], "y2": ["a"]}, "y", "y1 holds numbers and y2 holds text"),
        ({"y": [0], "y1": [1], "y2": [2]}, "y", "y_long=y1,y2"),
        ({"a": [0], "b": [1]}, "y=a,c", "Unknown column 'c'"),
        ({"a": [0], "b": [1], "x0": [1], "x6": [2]}, "y=a,b x", "cannot be paired"),
        ({"y1": [1], "y2": [2]}, "y1,y2", "Cannot read"),
    ],
)
def test_what_cannot_be_stacked_is_refused(columns, measures, message):
    with pytest.raises(DataError, match=message):
        lengthen(pd.DataFrame(columns), list(map(Measure.read, measures.split())), "visit")


def test_the_long_data_can_be_saved_under_another_name_for_time(run):
    Path("wide.csv").write_text("visit,y0,y6\n7,1,2\n8,3,4\n")
    assert "--time-name time" in run("describe wide.csv --long y", code=3).stderr
    run("describe wide.csv --long y --time-name week --save-data long.csv")
    rows = [[1, 7, 0, 1], [1, 7, 6, 2], [2, 8, 0, 3], [2, 8, 6, 4]]
    assert pd.read_csv("long.csv")[["id", "visit", "week", "y"]].to_numpy().tolist() == rows


def test_a_visit_of_nothing_but_t_stacks_with_the_other_logicals(run_json):
    found = run_json("describe - y --long y", input="y1,y2\nT,T\nF,T\n")
    assert found["columns"][0]["levels"] == {"FALSE": 1, "TRUE": 3}


def test_saving_warns_that_the_order_of_levels_is_lost(run):
    pd.DataFrame({"g": pd.Categorical(["p", "d"], ["p", "d"])}).to_parquet("a.parquet")
    assert "order of a factor" in run("describe a.parquet --save-data a.csv").stderr
