"""A wide table takes quicker paths, and must come out as its columns do in a narrow one."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from pyarrow import feather, parquet

import pygeesel as pg
from pygeesel.io import statistical
from pygeesel.io.cells import Cells, Reader
from pygeesel.io.frames import frame_of
from pygeesel.io.options import ReadOptions
from pygeesel.io.plain_columns import PlainColumns
from pygeesel.io.reading import read_file

FILLER = [f"f{i}" for i in range(1000)]
KINDS = [
    ["0", "7", "-12", "007", "+3", "999999999999999", "9007199254740993", "1e5", "1e400", "inf"],
    ["1.1", "1.10", "1.250", ".5", "-0.25", "3", "2.", "1.5e-7", "0.1234567890123456789"],
    ["1,1", "1,10", "1,250", ",5", "-0,25", "3", "1 000", "1.250,5"],
    ["2024-02-29", "2023-02-29", "1999-12-31", "1700-01-01", "2024-1-5", "2024-01-05 10:00:00"],
    ["TRUE", "false", "True", "tRUE", "T", "F"],
    ["a", "A", "a.", "b c", "b ", "0/1", "Total", "May 5, 2020", "may", "<5", "é", "e\u0301"],
]
ABSENT = ["", "NA", ".", "N/A", "nan", "NaN", "NaT", "-99", " "]


@settings(max_examples=1500, derandomize=True, deadline=None)
@given(
    st.sampled_from(KINDS).flatmap(lambda kind: st.lists(st.sampled_from(kind), max_size=3)),
    st.lists(st.sampled_from([*ABSENT, *(kind[0] for kind in KINDS)]), max_size=1),
    st.sampled_from(["", ".", ",", ".,"]),
)
def test_a_plain_column_is_what_the_rules_make_of_it(values, odd, marks):
    cells, options = values + odd or [""], ReadOptions(na_strings=("-99",))
    if (quick := PlainColumns(frozenset(marks), options).typed(cells)) is not None:
        with warnings.catch_warnings(action="error"):
            expected = Reader("x", str, frozenset(marks), options).read(Cells.of(cells))
        assert_frame_equal(frame_of({"x": quick}), pd.DataFrame({"x": expected}), check_exact=True)


def wide_text(columns, sep):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    ends = [FILLER, *([str(i)] * len(FILLER) for i in range(len(rows) - 1))]
    return io.StringIO("\n".join(sep.join([*a, *b]) for a, b in zip(rows, ends, strict=True)))


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ","), ("\t", ".")])
def test_a_wide_text_file_has_every_type_of_column(sep, mark):
    columns = {
        "": ["ann", "bo", "cy"],
        "dose": [f"0{mark}5", "NA", f'"-1{mark}25"'],
        "count": ["3", "-99", "4"],
        "arm": ["low", "", '"high; very, high"'],
        "seen": ["2024-01-31", ".", "2024-02-01"],
        "ill": ["TRUE", "NA", "FALSE"],
        "code": ["1", "2", "3"],
    }
    frame = pg.read_data(wide_text(columns, sep), na_strings="-99", text="code")
    expected = {
        "dose": [0.5, np.nan, -1.25],
        "count": [3, np.nan, 4],
        "arm": ["low", np.nan, "high; very, high"],
        "seen": np.array(["2024-01-31", "NaT", "2024-02-01"], "datetime64[us]"),
        "ill": pd.array([True, None, False]),
        "code": ["1", "2", "3"],
    }
    expected |= dict.fromkeys(FILLER, np.arange(3))
    assert_frame_equal(frame, pd.DataFrame(expected, ["ann", "bo", "cy"]))
    frame.loc["ann", ["arm", "f0"]] = ["none", 9]
    assert frame.loc["ann", ["arm", "code", "f0", "f1"]].tolist() == ["none", "1", 9, 0]


def test_a_wide_text_file_is_checked_as_any_other():
    with pytest.raises(pg.DataError, match="'x' holds numbers, but 'lost' on line 4"):
        pg.read_data(wide_text({"x": ["1", "2", "lost"]}, ","))
    with pytest.raises(pg.DataError, match="'f7' appears 2 times"):
        pg.read_data(wide_text({"f7": ["1", "2"]}, ","))
    with pytest.warns(pg.PygeeselWarning, match="both 'low' and 'Low'"):
        pg.read_data(wide_text({"arm": ["low", "Low"]}, ","))


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize("index", [None, pd.Index([7, 8, 9], name="id"), ["a", "b", "c"]])
@pytest.mark.parametrize("from_pandas", [True, False])
def test_a_wide_arrow_file_reads_as_a_narrow_one(tmp_path, write, index, from_pandas):
    columns = {
        "dose": [0.5, np.nan, 1],
        "long": pd.array([2**60 + 1, None, 3]),
        "nullable": pd.array([1.5, None, 3]),
        "arm": pd.Categorical(["b", "a", "b"], ["b", "a"]),
        "note": ["x", None, "y"],
        "small": np.arange(3, dtype=np.int32),
        "ill": [True, False, True],
        "seen": pd.date_range("2024-01-01", periods=3, tz="UTC"),
    }
    frames = []
    for more in ({}, dict.fromkeys(FILLER, np.arange(3))):
        table = pa.Table.from_pandas(pd.DataFrame(columns | more, index))
        write(table if from_pandas else table.replace_schema_metadata(), tmp_path / "file")
        frames.append(pg.read_data(tmp_path / "file"))
    assert_array_equal(frames[1][FILLER], np.arange(3).repeat(1000).reshape(3, -1))
    assert_frame_equal(
        frames[1].drop(columns=FILLER).fillna({"note": ""}), frames[0].fillna({"note": ""})
    )


@pytest.mark.parametrize("last", [["low", "Low"], pd.Categorical(["low", "Low"])])
def test_lookalikes_are_found_among_many_text_columns(tmp_path, last):
    columns = {name: ["a", "b"] for name in FILLER} | {"arm": last}
    pd.DataFrame(columns).to_parquet(tmp_path / "file")
    with pytest.warns(pg.PygeeselWarning, match="'arm' has both 'low' and 'Low'"):
        pg.read_data(tmp_path / "file")


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
@pytest.mark.parametrize("batch", [300, 5000])
def test_a_wide_labelled_file_keeps_its_labels_and_order(tmp_path, monkeypatch, write, batch):
    monkeypatch.setattr(statistical, "_BATCH", batch)
    stored = pd.DataFrame({"arm": [2, 1], "note": ["x", "y"]} | {f: [0.5, 1] for f in FILLER})
    write(stored, tmp_path / "file", variable_value_labels={"arm": {1: "low", 2: "high"}})
    expected = stored.assign(arm=pd.Categorical(["high", "low"], ["low", "high"]))
    assert_frame_equal(pg.read_data(tmp_path / "file"), expected)


def test_unnamed_columns_of_a_wide_file_are_named_unless_blank():
    text = wide_text({"x": ["1", "2"], "": ["3", "4"], " ": ["", ""]}, ",")
    with pytest.warns(pg.PygeeselWarning, match="called 'V2'"):
        frame = pg.read_data(text)
    assert frame.iloc[:, :3].to_dict("list") == {"x": [1, 2], "V2": [3, 4], "f0": [0, 1]}


WRITERS = {
    "csv": lambda frame, path, r: frame.to_csv(path, index=False),
    "parquet": lambda frame, path, r: frame.to_parquet(path),
    "feather": lambda frame, path, r: frame.to_feather(path),
    "dta": lambda frame, path, r: pyreadstat.write_dta(frame, path),
    "sav": lambda frame, path, r: pyreadstat.write_sav(frame, path),
    "rds": lambda frame, path, r: r.run(
        f"""d <- data.frame(first = c(1.5, 2), matrix(c("a", "b"), 2, 1000), dose = c(0.5, NA))
        names(d)[2:1001] <- paste0("f", 0:999)
        saveRDS(d, "{path.as_posix()}")"""
    ),
}


@pytest.mark.parametrize("format", WRITERS)
def test_only_the_needed_columns_of_a_wide_file_are_built(tmp_path, request, format):
    columns = {"first": [1.5, 2]} | {name: ["a", "b"] for name in FILLER} | {"dose": [0.5, np.nan]}
    stored, path = pd.DataFrame(columns), tmp_path / "file"
    WRITERS[format](stored, path, request.getfixturevalue("r") if format == "rds" else None)
    assert_frame_equal(pg.read_data(path, columns=["dose", "f7"]), stored[["dose", "f7"]])
    with pytest.raises(pg.DataError, match="'dose'"):
        pg.read_data(path, columns="dosee")
    frame = read_file(path, ReadOptions(needed="dose".__eq__, only_needed=True))
    assert list(frame) == list(stored)
    assert frame[FILLER].isna().all(axis=None)
