"""Workbooks, and the files of other statistical software."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pygeesel as pg
from tests.io.samples import WRITERS, workbook

# Written by r_reference/record_files.R.
FROM_R = Path(__file__).parents[1] / "recorded" / "files"
R_TRIAL = pd.DataFrame(
    {
        "id": [1, 1, 2, 2],
        "y": [0.5, np.nan, -1.25, 1e-20],
        "count": [3, np.nan, 0, 7],
        "site": ["Forlì", 'New "Town", east', np.nan, "Forlì"],
        "cured": pd.array([True, None, False, True]),
        "seen": np.array(["2024-01-31", "NaT", "2024-02-01", "1969-12-31"], "datetime64[us]"),
    }
)

pyreadstat = pytest.importorskip("pyreadstat")


@pytest.mark.parametrize("format", WRITERS)
def test_every_format_gives_the_same_frame_whatever_the_file_is_called(read, trial, format):
    expected = trial.drop(columns="high").round({"lbase": 9, "lage": 9})
    assert_frame_equal(read(WRITERS[format](expected)), expected, check_dtype=False)


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_file_that_is_cut_short_is_refused(read, trial, format, share):
    content = WRITERS[format](trial.drop(columns="high"))
    with pytest.raises(pg.DataError, match="cut short or damaged"):
        read(content[: int(share * len(content)) | 1])


@pytest.mark.parametrize(
    "name",
    [
        *("write_csv.csv", "write_csv2.csv"),
        *("write_table.txt", "write_table_tabs.txt", "write_table_commas.txt"),
        *("trial.rds", "trial_xz.rds", "trial_ascii.rds", "tibble.rds", "workspace.RData"),
    ],
)
def test_whatever_r_saved_reads_as_the_frame_it_had(name):
    assert_frame_equal(pg.read_data(FROM_R / name), R_TRIAL, check_exact=True)


def test_a_sas_data_set_keeps_its_dates_and_missing_values():
    expected = R_TRIAL[["id", "y", "site", "seen"]].astype({"id": float})
    assert_frame_equal(pg.read_data(FROM_R / "trial.sas7bdat"), expected, check_exact=True)


def test_a_sas_data_set_without_its_catalog_keeps_its_codes():
    assert pg.read_data(FROM_R / "coded.sas7bdat")["arm"].dtype == float


def test_r_classes_keep_their_meaning():
    expected = pd.DataFrame(
        {
            "arm": pd.Categorical(["placebo", "drug", None], ["placebo", "unused", "drug"]),
            "dose": pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True),
            "at": np.array(["2024-01-31T10:30", "NaT", "2024-02-01"], "datetime64[us]"),
            "gap": [1.0, 2.0, 3.0],
            "kept": [1.5, 2.0, 3.0],
            "id": pd.array([2**53 + 1, 2**53, None]),
            "sex": pd.Categorical(["female", "male", None], ["male", "female"]),
            "scaled": [-1.0, 0.0, 1.0],
            "pair.1": [1, 2, 3],
            "pair.2": [4, 5, 6],
        },
        index=["a", "b", "c"],
    )
    assert_frame_equal(pg.read_data(FROM_R / "typed.rds"), expected, check_exact=True)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("two_frames.RData", "'trial', 'other'.* table='trial'"),
        ("vector.rds", "no data frame"),
        ("repeated.rds", "'a' appears 2 times"),
    ],
)
def test_an_r_file_without_one_clear_frame_is_refused(name, cause):
    with pytest.raises(pg.DataError, match=cause):
        pg.read_data(FROM_R / name)


def test_one_of_several_r_frames_is_chosen_by_name():
    assert pg.read_data(FROM_R / "two_frames.RData", table="other")["z"].tolist() == [1, 2]


@pytest.mark.parametrize("format", ["dta", "sav"])
def test_value_labels_become_levels_in_the_order_of_their_codes(tmp_path, format):
    codes = pd.DataFrame({"arm": [2, 0, np.nan, 0], "same": [1, 2, 1, 2], "age": [30, 99, 41, 52]})
    labels = {
        "arm": {2: "drug", 0: "placebo", 1: "unused"},
        "same": {1: "x", 2: "x"},
        "age": {99: "refused"},
    }
    path = tmp_path / f"trial.{format}"
    getattr(pyreadstat, f"write_{format}")(codes, path, variable_value_labels=labels)
    with pytest.warns(pg.PygeeselWarning, match="'age' has labels for only some.* labels=False"):
        frame = pg.read_data(path)
    assert frame["arm"].cat.categories.tolist() == ["placebo", "unused", "drug"]
    assert frame["arm"].cat.codes.tolist() == [2, 0, -1, 0]
    assert frame["same"].cat.categories.tolist() == ["x (1)", "x (2)"]
    assert frame["age"].tolist() == [30, 99, 41, 52]
    assert_frame_equal(pg.read_data(path, labels=False), codes, check_dtype=False)


def test_values_that_spss_declares_missing_are_missing(tmp_path):
    path, ages = tmp_path / "ages.sav", pd.DataFrame({"age": [30.0, 99.0]})
    labels = {"age": {99: "refused"}}
    pyreadstat.write_sav(ages, path, missing_ranges={"age": [99]}, variable_value_labels=labels)
    assert pg.read_data(path)["age"].isna().tolist() == [False, True]


@pytest.mark.parametrize("format", ["parquet", "feather"])
def test_arrow_files_keep_levels_long_ids_and_a_named_index(read, format):
    frame = pd.DataFrame(
        {
            "id": [7, 7, 8],
            "arm": pd.Categorical(["a", "z", None], ["z", "a"], ordered=True),
            "long": pd.array([2**53 + 1, 2**53, None]),
        }
    )
    assert_frame_equal(read(WRITERS[format](frame.set_index("id"))), frame, check_exact=True)


def test_stored_levels_that_differ_only_in_spaces_get_a_warning(read):
    with pytest.warns(pg.PygeeselWarning, match="'drug' and 'drug '"):
        read(WRITERS["parquet"](pd.DataFrame({"arm": pd.Categorical(["drug", "drug "])})))


TABLE = [["id", "y"], [1, 0.5], [2, 1.5]]


def test_a_table_is_found_below_a_title_and_among_sheets_of_notes(read):
    data = [["Trial 7"], [], [None, "id", "y ", "seen", "ok"]]
    data += [
        [None, 1, "0,5", datetime.date(2024, 1, 31), True],
        [],
        [None, "2", 1.125, "1 Feb 2024", False],
    ]
    frame = read(workbook(notes=[["Read me"], ["y", "a score"], ["id", "a patient"]], data=data))
    assert frame.to_dict("list") == {
        "id": [1, 2],
        "y": [0.5, 1.125],
        "seen": [pd.Timestamp("2024-01-31"), pd.Timestamp("2024-02-01")],
        "ok": [True, False],
    }


def test_one_of_several_sheets_must_be_chosen(read):
    content = workbook(first=TABLE, second=[*TABLE, [3, 2.5]])
    with pytest.raises(pg.DataError, match=r"'first', 'second'.* table='first'"):
        read(content)
    with pytest.raises(pg.DataError, match="Did you mean 'second'"):
        read(content, table="secnd")
    assert len(read(content, table="second")) == 3


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("#DIV/0!", "holds numbers"),
        (datetime.date(2024, 1, 5), "holds numbers"),
        ("1,250", "decimal"),
    ],
)
def test_a_doubtful_cell_is_refused_with_its_row_and_sheet(read, cell, cause):
    with pytest.raises(pg.DataError, match=cause) as error:
        read(workbook(data=[*TABLE, [], [3, cell]]))
    assert "in row 5 of" in str(error.value)
    assert "(sheet 'data')" in str(error.value)


def test_ids_that_excel_has_rounded_get_a_warning(read):
    with pytest.warns(pg.PygeeselWarning, match="'id' has numbers of more than 15 digits"):
        read(workbook(data=[*TABLE, [1234567890123450000, 2.5]]))
