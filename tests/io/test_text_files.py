"""A text file gives the same frame however it was saved."""

import bz2
import csv
import gzip
import io
import lzma
import os
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import pygeesel as pg
from pygeesel.io import delimited, source


def saved(frame, **settings):
    return frame.to_csv(**{"index": False, "lineterminator": "\n", **settings})


def edited(frame, edit):
    return "\n".join(edit(saved(frame).splitlines())) + "\n"


def spelled(frame, column, spell, **settings):
    return saved(frame.assign(**{column: frame[column].map(spell)}), **settings)


def german(number, group):
    return f"{number:,}".translate(str.maketrans(",.", group + ","))


WAYS_TO_SAVE = {
    "plain": saved,
    "byte-order mark": lambda d: saved(d).encode("utf-8-sig"),
    "UTF-16": lambda d: saved(d, sep="\t").encode("utf-16"),
    "UTF-16 big-endian, unmarked": lambda d: saved(d).encode("utf-16-be"),
    "UTF-32": lambda d: saved(d).encode("utf-32"),
    "Windows-1252": lambda d: saved(d).encode("cp1252"),
    "separate accents": lambda d: unicodedata.normalize("NFD", saved(d)),
    "Windows line ends": lambda d: saved(d, lineterminator="\r\n"),
    "old Mac line ends": lambda d: saved(d, lineterminator="\r"),
    "no last line end": lambda d: saved(d).rstrip(),
    "semicolons": lambda d: saved(d, sep=";"),
    "tabs": lambda d: saved(d, sep="\t"),
    "bars": lambda d: saved(d, sep="|"),
    "spaces": lambda d: saved(d, sep=" ", na_rep="NA"),
    "aligned columns": lambda d: saved(d, sep=" ", na_rep=".").replace(" 2024", " \t  2024"),
    "decimal commas": lambda d: saved(d, sep=";", decimal=","),
    "quoted decimal commas": lambda d: saved(d, decimal=","),
    "all quoted": lambda d: saved(d, quoting=csv.QUOTE_ALL),
    "padded cells": lambda d: saved(d).replace(",", " , "),
    "dot for missing": lambda d: saved(d, na_rep="."),
    "n/a for missing": lambda d: saved(d, na_rep="n/a"),
    "row numbers": lambda d: saved(d, index=True),
    "title": lambda d: "Epilepsy trial, all sites\n\n" + saved(d),
    "title in a cell": lambda d: "Epilepsy trial" + "," * 12 + "\n" + saved(d),
    "export details": lambda d: "Exported:,2024-05-01\nRows:,32\n\n" + saved(d),
    "group names": lambda d: "Outcome,Patient" + "," * 11 + "\n" + saved(d),
    "declared separator": lambda d: "sep=:\n" + saved(d, sep=":"),
    "empty rows": lambda d: edited(d, lambda x: [*x[:3], "", "  ", "," * 12, *x[3:], "," * 12]),
    "empty columns": lambda d: edited(d, lambda lines: [f",{line}," for line in lines]),
    "rows that end in a comma": lambda d: edited(d, lambda x: x[:1] + [r + "," for r in x[1:]]),
    "thousands commas": lambda d: spelled(d, "cost", "{:,}".format),
    "thousands points": lambda d: spelled(
        d, "cost", lambda x: german(x, "."), sep=";", decimal=","
    ),
    "thousands spaces": lambda d: spelled(
        d, "cost", lambda x: german(x, "\xa0"), sep=";", decimal=","
    ),
    "typographic minus": lambda d: spelled(d, "lbase", lambda x: repr(x).replace("-", "\u2212")),
    "capital logicals": lambda d: spelled(d, "high", lambda x: str(x).upper()),
    "T and F": lambda d: spelled(d, "high", lambda x: str(x)[0]),
    "gzip": lambda d: gzip.compress(saved(d).encode()),
    "bzip2": lambda d: bz2.compress(saved(d).encode()),
    "xz": lambda d: lzma.compress(saved(d).encode()),
} | {
    f"dates as {style}": lambda d, style=style: saved(d, date_format=style)
    for style in (
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%m-%Y",
        "%Y/%m/%d",
        "%d %b %Y",
        "%d%b%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %I:%M %p",
    )
}


@pytest.mark.parametrize("way", WAYS_TO_SAVE)
def test_a_file_saved_another_way_gives_the_same_frame(read, trial, way):
    assert_frame_equal(read(WAYS_TO_SAVE[way](trial)), trial, check_exact=True)


def test_open_files_and_pipes_are_read_like_paths(trial):
    assert_frame_equal(pg.read_data(io.StringIO(saved(trial))), trial)
    out, into = os.pipe()
    os.write(into, saved(trial).encode("utf-16"))
    os.close(into)
    with open(out, "rb") as pipe:
        assert_frame_equal(pg.read_data(pipe), trial)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x\n1,5\n2,5\n", {"x": [1.5, 2.5]}),
        ("y,x\n1,5\n2,5\n", {"y": [1, 2], "x": [5, 5]}),
        ("y;x\n1,5;2,5\n", {"y": [1.5], "x": [2.5]}),
        ("id,tags\n1,a;b\n2,c;d\n", {"id": [1, 2], "tags": ["a;b", "c;d"]}),
        ("full name,town\nA B,C\nD E,F\n", {"full name": ["A B", "D E"], "town": ["C", "F"]}),
        ("town\nNew Town\nOld Town\n", {"town": ["New Town", "Old Town"]}),
        ('a,b\n1,"x\ny"\n2,5\'11"z\n', {"a": [1, 2], "b": ["x\ny", "5'11\"z"]}),
        ("id,2020,2021\n1,3,4\n", {"id": [1], "2020": [3], "2021": [4]}),
        ("Title\na,b\n1,2\n3,4\n", {"a": [1, 3], "b": [2, 4]}),
        ("Rows:,2\nBy:,lab\na,b,c\n1,2,3\n4,5,6\n", {"a": [1, 4], "b": [2, 5], "c": [3, 6]}),
    ],
)
def test_small_files_that_could_be_misjudged(read, text, expected):
    assert read(text).to_dict("list") == expected


def test_row_names_become_the_index_and_other_unnamed_columns_get_a_name(read):
    assert read('"","y"\n"a",1\n"b",2\n').index.tolist() == ["a", "b"]
    with pytest.warns(pg.PygeeselWarning, match="Column 1 .* no name"):
        assert read(",y\n7,1\n7,2\n").to_dict("list") == {"V1": [7, 7], "y": [1, 2]}


def test_row_names_that_could_be_a_split_cell_get_a_warning(read):
    assert read("id weight\n1 7 70.5\n2 8 81.5\n")["id"].tolist() == [7, 8]
    with pytest.warns(pg.PygeeselWarning, match="taken for row names"):
        read("id,weight\n1,70,5\n2,81,5\n")


def test_a_row_of_missing_values_is_kept_but_an_empty_row_is_not(read):
    assert len(read("a,b\n1,2\nNA,NA\n,\n3,4\n")) == 3


def test_options_override_what_would_be_detected(read):
    text = "a;b\nx:y\n1:Дом\n".encode("cp1251")
    frame = read(text, sep=":", skip=1, encoding="cp1251")
    assert frame.to_dict("list") == {"x": [1], "y": ["Дом"]}
    assert read("1,2\n3,4\n", header=False).to_dict("list") == {"V1": [1, 3], "V2": [2, 4]}


def test_a_regular_file_does_not_need_the_row_by_row_reader(read, trial, monkeypatch):
    monkeypatch.delattr(delimited, "gather")
    frame = trial.assign(site="a, b", id=[f"{i:04}" for i in range(32)], last=np.nan)
    assert read("Title\n" + saved(frame, lineterminator="\r\n"))["id"].tolist() == list(range(32))


CELLS = st.sampled_from(
    [
        *("0", "1", "-3", "+4", "007", "7", "1.50", ".5", "5.", "1e3", "1E-2", "1e", "1e999"),
        *("0x1f", "1_0", "inf", "-Inf", "nan", "NA", " NA", ".", "TRUE", "false", ' "a,b"'),
        *("", " ", " 2", "2 ", "a", "a b", '"a,b"', '"1,5"', '"3"', '""', "2024-01-31", "-", "é"),
        *("9007199254740993", "18446744073709551615", "1" * 25, "0.000000000000000000001234"),
    ]
)


@pytest.mark.filterwarnings("ignore::pygeesel.PygeeselWarning")
@given(st.lists(st.lists(CELLS, min_size=2, max_size=4), min_size=1, max_size=3), st.booleans())
def test_the_quick_reader_agrees_with_the_row_by_row_reader(rows, late):
    lines = ["a,b,c", *["1,2,3"] * (250 * late), *(",".join((row * 2)[:3]) for row in rows[:-1])]
    text = "\n".join([*lines, ",".join(rows[-1])])

    def outcome():
        try:
            return pg.read_data(io.StringIO(text), sep=",", skip=0)
        except pg.DataError as error:
            return str(error)

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "read_regular", lambda *_: None)
        careful = outcome()
    if isinstance(careful, str):
        assert quick == careful
    else:
        assert_frame_equal(quick, careful, check_exact=True)


@given(st.lists(st.floats(allow_nan=False), min_size=1), st.sampled_from([",.", ";,", "\t,", " ."]))
def test_every_float_comes_back_exactly(values, marks):
    frame = pd.DataFrame({"x": [0.5, *values], "y": 1})
    text = saved(frame, sep=marks[0], decimal=marks[1])
    assert pg.read_data(io.StringIO(text))["x"].tolist() == [0.5, *values]


@pytest.mark.parametrize("size", [1, 7, 8, 50])
def test_a_scan_sees_every_line_once_wherever_its_blocks_end(monkeypatch, size):
    monkeypatch.setattr(source, "_BLOCK", size)
    monkeypatch.setattr(source, "_CHUNK", 3 * size)
    content = b"".join(b"x" * (i % 9) + b"\n" for i in range(60)) + b"end"
    blocks = source.Source("lines", None, content).scan(bytes, start=1)
    assert b"".join(blocks) == content[1:]
    assert all(block.endswith(b"\n") for block in blocks[:-1])
