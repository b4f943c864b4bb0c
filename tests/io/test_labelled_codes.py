"""A labelled column gives a formula its codes, as haven's does, unless labels are meant."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import pygeesel as pg


@pytest.fixture
def frames(tmp_path):
    """One Stata file, read with its labels and as plain codes."""
    rng, path = np.random.default_rng(1), str(tmp_path / "a.dta")
    codes = {"m": rng.choice([0, 1, 3, 6], 80), "b": rng.integers(2, size=80)}
    labels = {"m": {0: "start", 1: "one", 3: "three", 6: "six"}, "b": {0: "no", 1: "yes"}}
    data = pd.DataFrame(codes | {"x": rng.normal(size=80)})
    pyreadstat.write_dta(data, path, variable_value_labels=labels)
    return pg.read_data(path), data


@pytest.mark.parametrize(
    "term",
    [
        *("cbind(b, 1 - b)", "sqrt(m)", "scale(m)", "poly(m, 2)", "pmin(m, 2)", "cut(m, 2)"),
        *("I(m - mean(m))", "I(!b)", "I(b & x > 0)", "ifelse(b, x, 0)", "ifelse(x > 0, m, 0)"),
        *("I(m != '0')", "I(m %in% c('0', '3'))", "factor(m, exclude = 0)", "I(m > m[1])"),
        *("factor(m, levels = c(6, 3, 1, 0))", "ifelse(b, 'a', 'z')", "ave(x, m)"),
        *("as.numeric(as.factor(m))", "as.numeric(as.character(m))"),
    ],
)
def test_a_function_sees_the_codes(frames, term):
    labelled, plain = (pg.model_matrix(f"~ {term}", data).matrix for data in frames)
    np.testing.assert_allclose(labelled, plain)


def test_weights_and_offsets_are_codes(frames):
    labelled, plain = (pg.lm("x ~ offset(m)", data, weights="m").coefficients for data in frames)
    np.testing.assert_allclose(labelled, plain)


def test_labels_serve_where_they_are_named(frames):
    design = pg.model_matrix("~ I(m == 'six') + factor(b)", frames[0]).matrix
    np.testing.assert_array_equal(design.iloc[:, 1], frames[1]["m"] == 6)
    assert design.columns[-1] == "factor(b)yes"


def test_a_time_of_day_is_seconds(tmp_path):
    times = pd.DataFrame({"t": [datetime.time(1, 0, 30), None, datetime.time(13)]})
    pyreadstat.write_sav(times, str(tmp_path / "a.sav"))
    np.testing.assert_array_equal(pg.read_data(tmp_path / "a.sav")["t"], [3630, np.nan, 46800])


@pytest.mark.parametrize("term", ["as.numeric(b - a)", "I(b - a > 6)", "as.numeric(b)"])
def test_times_counted_in_days_are_warned_of(term):
    start = pd.Timestamp("2024-01-01")
    data = pd.DataFrame({"a": start, "b": start + pd.to_timedelta([2, 9, 30], "h")})
    with pytest.warns(pg.PygeeselWarning, match="in days"):
        pg.model_matrix(f"~ {term}", data)
    hours = pg.model_matrix("~ difftime(b, a, units = 'hours')", data).matrix
    np.testing.assert_allclose(hours.iloc[:, 1], [2, 9, 30])


def test_a_heading_merged_down_from_a_skipped_row_is_kept(tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "Score"], [None, "y1", "y2"], [101, 1, 2], [205, 3, 4]):
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.active.merge_cells("B1:C1")
    book.save(tmp_path / "a.xlsx")
    assert pg.read_data(tmp_path / "a.xlsx", skip=1)["id"].tolist() == [101, 205]


def test_a_column_that_is_used_for_its_codes_stays_a_number_after_the_fit(frames):
    labelled, plain = (pg.lm("x ~ sqrt(m + 1) + factor(b)", data) for data in frames)
    for call in (
        lambda fit: pg.emmeans(fit, "b").tidy()["estimate"],
        lambda fit: pg.emtrends(fit, "1", "m", at={"m": 2}).tidy()["estimate"],
        lambda fit: pg.avg_slopes(fit, "m").tidy()["estimate"],
    ):
        np.testing.assert_allclose(call(labelled), call(plain))
    new = [data.head(2).assign(m=[2, 6]) for data in frames]
    np.testing.assert_allclose(labelled.predict(new[0]), plain.predict(new[1]))
    np.testing.assert_allclose(labelled.predict(frames[0]), plain.fitted_values)


def test_centring_plain_dates_gives_no_warning():
    data = pd.DataFrame({"d": pd.to_datetime(["2024-01-01", "2024-01-02"])})
    assert pg.model_matrix("~ 0 + I(d - mean(d))", data).matrix.iloc[:, 0].tolist() == [-0.5, 0.5]
