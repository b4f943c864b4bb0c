"""Files as other programs save them. The expected values are R's, with haven and readxl."""

import os
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import pygeesel as pg
from pygeesel.io import atomic
from pygeesel.io.quiet import quietly


@pytest.fixture
def public(reference_dir):
    return reference_dir / "faults" / "public"


def test_a_catalog_beside_a_sas_data_set_labels_its_codes(public):
    data = pg.read_data(public / "hadley.sas7bdat")
    assert data["workshop"].tolist() == ["R", "SAS"] * 4
    assert data["gender"].cat.categories.tolist() == ["Female", "Male"]


def test_old_stata_files_open(public):
    assert pg.read_data(public / "stata8mac.dta", labels=False).shape == (7, 2)
    dates = pg.read_data(public / "datefactor.dta", columns="adate")["adate"]
    assert (len(dates), dates[0]) == (30, pd.Timestamp("1960-01-02"))


def test_an_impossible_date_costs_only_its_own_cell(public):
    with pytest.warns(pg.PygeeselWarning, match=r"'date\.posix' has 1 date"):
        data = pg.read_data(public / "datetime.sav")
    assert data.columns.tolist() == ["date", "date.posix", "time"]
    assert data["date.posix"].isna().tolist() == [True, False]
    assert data["date.posix"][1].normalize() == data["date"][1] == pd.Timestamp("2014-09-23")


@pytest.mark.parametrize(("format", "unit"), [("%td", 1), ("%tc", 86_400_000)])
def test_stata_counts_days_or_milliseconds_beside_an_impossible_date(tmp_path, format, unit):
    frame = pd.DataFrame({"x": [1.0, 2, 3], "at": np.array([366, 9e6, np.nan]) * unit})
    pyreadstat.write_dta(frame, tmp_path / "d.dta", variable_format={"at": format})
    with pytest.warns(pg.PygeeselWarning, match="'at' has 1 date"):
        data = pg.read_data(tmp_path / "d.dta")
    assert data["at"].dropna().tolist() == [pd.Timestamp("1961-01-01")]


def workbook(path, rows, merges=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_a_merged_id_belongs_to_each_of_its_rows(tmp_path):
    rows = [["Trial 7"], ["id", "y", "arm"], [1, 5, "a"], [None, 6], [2, 7, "b"], [None, 8]]
    path = workbook(tmp_path / "d.xlsx", rows, ["A1:C1", "A3:A4", "A5:A6", "C3:C4", "C5:C6"])
    expected = {"id": [1, 1, 2, 2], "y": [5, 6, 7, 8], "arm": list("aabb")}
    assert pg.read_data(path).to_dict("list") == expected


def test_cells_merged_across_columns_are_named(tmp_path):
    path = workbook(tmp_path / "d.xlsx", [["id", "y1", "y2"], [1, 5, 6], [2, 7]], ["B3:C3"])
    with pytest.warns(pg.PygeeselWarning, match="'y2' .*row 3.* is merged"):
        pg.read_data(path)


@pytest.mark.parametrize(("stored", "warns"), [(b"", True), (b"0", True), (b"22", False)])
def test_a_formula_without_its_result_is_named(tmp_path, stored, warns):
    first = workbook(tmp_path / "a.xlsx", [["weight", "third"], [60, 20], [66, "=A3/3"]])
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(path := tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            new.writestr(name, content.replace(b"<v></v>", b"<v>%b</v>" % stored))
    assert pg.read_data(path, columns="weight").shape == (2, 1)
    if warns:
        with pytest.warns(pg.PygeeselWarning, match="'third' .*row 3.* never stored"):
            pg.read_data(path)
    else:
        assert pg.read_data(path)["third"].tolist() == [20, 22]


def test_a_workbooks_escapes_are_read(public):
    assert "text \r\nsecond" in pg.read_data(public / "new_line_errors.xlsx").iloc[0, 0]


@pytest.mark.parametrize("write", ["write_parquet", "write_ipc"])
def test_polars_factors_give_the_same_model_from_a_file(tmp_path, write):
    words = ["z;1", "é", "z;1", "é", None, "m"]
    enum = pl.Series(words, dtype=pl.Enum(["é", "unused", "z;1", "m"]))
    frame = pl.DataFrame({"e": enum, "c": pl.Series(words, dtype=pl.Categorical)})
    getattr(frame, write)(tmp_path / "d")
    ours, theirs = (pg.model_matrix("~ e + c", d) for d in (pg.read_data(tmp_path / "d"), frame))
    pd.testing.assert_frame_equal(ours.matrix, theirs.matrix)


def test_reading_on_threads_leaves_the_warning_filters_alone(tmp_path):
    pd.concat([pg.datasets.epilepsy()] * 20).to_csv(path := tmp_path / "d.csv", index=False)
    pg.read_data(path)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(pg.read_data, [path] * 40))
    assert warnings.filters == before


def test_one_threads_silence_spares_the_others():
    with warnings.catch_warnings(record=True, action="always") as caught, quietly():
        warnings.warn("ours", stacklevel=1)
        (other := threading.Thread(target=warnings.warn, args=["theirs"])).start()
        other.join()
    assert [str(warning.message) for warning in caught] == ["theirs"]


def test_a_briefly_locked_file_is_still_replaced(tmp_path, monkeypatch):
    replace, locks = os.replace, [PermissionError(13, "Access is denied")] * 2

    def locked(*paths):
        if locks:
            raise locks.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", locked)
    atomic.write_atomic(tmp_path / "f", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


@pytest.mark.parametrize("layout", ["{}.{},{}\n", '"{}.{}",{}\r\n', "{},{};{}\n", "{}.{} {}\n"])
def test_ids_such_as_1_1_and_1_10_are_not_merged_in_silence(tmp_path, layout):
    rows = [layout.format(1, patient, 7) for patient in [*range(1, 10)] * 200 + [10]]
    (path := tmp_path / "d.csv").write_bytes(
        f"id{layout.split('{}')[2][-1]}y\n{''.join(rows)}".encode()
    )
    with pytest.warns(pg.PygeeselWarning, match="has both '1[.,]1' and '1[.,]10'"):
        assert pg.read_data(path)["id"].nunique() == 9
    assert pg.read_data(path, text="id")["id"].nunique() == 10
