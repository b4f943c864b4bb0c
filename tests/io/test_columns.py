"""What each column becomes, and what is asked rather than guessed."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg


def column(*cells, sep=","):
    return f"x{sep}n\n" + "".join(f"{cell}{sep}{row}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize("stray", ["missing", "#DIV/0!", "<5", "1O", "(1.2)", "12 kg"])
@pytest.mark.parametrize("rows_before", [3, 1000])
def test_a_stray_word_among_numbers_is_refused_with_its_line(read, stray, rows_before):
    text = "Title\n\n" + column(*range(rows_before), stray, 5)
    with pytest.raises(
        pg.DataError, match=f"line {rows_before + 4} .* na_strings=.* text="
    ) as error:
        read(text)
    assert repr(stray) in str(error.value)
    assert read(text, na_strings=stray)["x"].isna().tolist()[-3:] == [False, True, False]
    assert read(text, text="x")["x"].iloc[-2] == stray
    assert read(text, columns=["n"]).columns.tolist() == ["n"]


def test_a_stray_word_past_the_first_chunk_of_a_long_file_is_found(read):
    with pytest.raises(pg.DataError, match="'oops' on line 300002"):
        read("x,n\n" + "1.5,2\n" * 300_000 + "oops,2\n")


def test_all_columns_with_strays_are_reported_at_once(read):
    with pytest.raises(pg.DataError, match=r"'a' .*\n.*'b' "):
        read("a,b\n1,2\n1,2\n1,2\nx,2\n1,y\n")


def test_numbers_in_another_notation_are_not_offered_as_missing(read):
    with pytest.raises(pg.DataError, match="nor are 6 other cells") as error:
        read(column(1, 2, *(f"({i})" for i in range(7))))
    assert "na_strings" not in str(error.value)


@pytest.mark.parametrize("cells", [[f"{i} mg" for i in range(9)], [1, 2, "ND", "ND", "ND"]])
def test_text_that_was_probably_meant_as_numbers_gets_a_warning(read, cells):
    with pytest.warns(pg.PygeeselWarning, match="treats it as a factor"):
        read(column(*cells))


@pytest.mark.parametrize(
    "cells",
    [
        ["None", "Mild", "null", "N/A"],
        ["F", "F"],
        ["10 mg", "20 mg", "placebo"],
        ["1.2.10", "1.3.10"],
        ["18-24", "25-34"],
        [f"{i}A" for i in range(9)],
        ["1" * 25, "1" * 24 + "2"],
    ],
)
def test_words_and_codes_stay_as_written(read, cells):
    assert read(column(*cells))["x"].tolist() == cells


@pytest.mark.parametrize("other", ["High dose", "high  dose", "highdose", "high dose."])
def test_levels_that_look_alike_get_a_warning_and_stay_apart(read, other):
    with pytest.warns(pg.PygeeselWarning, match="only in case, spaces"):
        assert read(column("high dose", other))["x"].nunique() == 2


@pytest.mark.parametrize("first", [2**53, 2**63 + 2, -(2**60)])
@pytest.mark.parametrize("missing", [[], ["NA"]])
def test_long_ids_stay_exact(read, first, missing):
    ids = read(column(*range(300), first, first + 1, *missing))["x"]
    assert ids.dropna().tolist()[-2:] == [first, first + 1]


@pytest.mark.parametrize("padded", ["007", '"007"', " 007"])
def test_ids_that_differ_only_in_leading_zeros_stay_apart(read, padded):
    text = "note,x\n" + "".join(f'"a,b",{i}\n' for i in range(300)) + f"c,{padded}\n"
    with pytest.warns(pg.PygeeselWarning, match="'7' and '007'"):
        assert read(text)["x"].nunique() == 301


def test_a_last_row_of_totals_gets_a_warning_even_from_an_unused_column(read):
    with pytest.warns(pg.PygeeselWarning, match="last row has 'Total'"):
        read(column("north", "south", "Total"), columns="n")
    assert len(read(column("partial", "total", "total"))) == 3


def test_zero_padded_numbers_are_numbers_where_nothing_merges(read):
    assert read(column("01", "02", "10"))["x"].tolist() == [1, 2, 10]


def test_a_numeric_code_for_missing_matches_by_value(read):
    frame = read(column(1, -99, "-99.0", 99), na_strings=[-99])
    assert_array_equal(frame["x"], [1, np.nan, np.nan, 99])


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [(column('"1,250"', 7), 1250, 1.25), (column("1.250", 7, sep=";"), 1.25, 1250)],
)
def test_a_mark_that_could_be_decimal_or_thousands_is_asked_about(
    read, text, with_point, with_comma
):
    with pytest.raises(pg.DataError, match=r"line 2 .* decimal=','"):
        read(text)
    assert read(text, decimal=".")["x"].tolist() == [with_point, 7]
    assert read(text, decimal=",")["x"].tolist() == [with_comma, 7]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.250;0,5\n")["a"].item() == 1250
    assert read("a;b\n1.250;0.5\n")["a"].item() == 1.25
    assert read("a,b\n1.250,5\n")["a"].item() == 1.25


def test_commas_in_one_column_beside_points_in_another_get_a_warning(read):
    with pytest.warns(pg.PygeeselWarning, match="decimal commas"):
        read('a,b\n"1,2",0.5\n')


def test_day_and_month_are_asked_about_when_both_orders_fit(read):
    text = column("01/01/24", "02/03/24")
    with pytest.raises(pg.DataError, match=r"'02/03/24' on line 3 .* date_order='mdy'"):
        read(text)
    for order, date in {"dmy": "2024-03-02", "mdy": "2024-02-03", "ymd": "2002-03-24"}.items():
        assert read(text, date_order=order)["x"].iloc[1] == pd.Timestamp(date)


@pytest.mark.parametrize("stray", ["2024-02-30", "unknown", "01/31/2024"])
def test_a_cell_that_is_no_date_among_dates_is_refused(read, stray):
    with pytest.raises(pg.DataError, match=f"holds dates, but '{stray}' on line 5"):
        read(column("31/01/2024", "2024-02-01", "13/02/2024", stray))


def test_times_with_a_zone_come_as_utc(read):
    dates = read(column("2024-01-31T10:00+02:00", "2024-01-31 10:00"))["x"]
    assert dates.dt.hour.tolist() == [8, 10]


def test_dates_order_the_visits_as_their_numbers_do(read, epilepsy):
    spellings = {1: "28.12.2023", 2: "11.01.2024", 3: "25.01.2024", 4: "08.02.2024"}
    shuffled = epilepsy.sort_values(["subject", "y"]).assign(seen=epilepsy["period"].map(spellings))
    data = read(shuffled.to_csv(index=False))
    by_date = pg.gee("y ~ trt", "subject", data, "poisson", "ar1", waves="seen")
    by_number = pg.gee("y ~ trt", "subject", epilepsy, "poisson", "ar1")
    assert_allclose(by_date.coefficients, by_number.coefficients, rtol=1e-12)
