"""R's files, written by a live R, and the fits that R gives on their data."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

FORMS = ["version = 3", "version = 2", "ascii = TRUE", "ascii = NA"]


@pytest.mark.parametrize("form", FORMS)
def test_a_workspace_gives_its_frame_whatever_else_it_holds(r, tmp_path, form):
    r.run(
        f"""w <- new.env(); w$fit <- glm(mpg ~ wt, Gamma, mtcars); w$table <- table(mtcars$am)
            w$compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i) sum(i, `[`))
            w$stats <- stats::lm; w$matrix <- Matrix::Diagonal(2); w$z <- list(1i, raw(2), quote(a))
            w$self <- w; w$pointer <- new("externalptr"); w$latin <- rawToChar(as.raw(233))
            w$d <- data.frame(i = 1:3, x = c(pi, NA, -Inf), sorted = sort(c(3, 1, 2)),
                              id = as.character(c(1e5, 2.5, NA)), k = as.character(4:6),
                              s = c("a b\\\\\\n", "", iconv("\\u00e9", "UTF-8", "latin1")))
            save(list = rev(ls(w)), envir = w, file = path, {form})""",
        path=str(tmp_path / "w.RData"),
    )
    expected = {"i": [1, 2, 3], "x": [np.pi, np.nan, -np.inf], "sorted": [1.0, 2, 3]}
    expected |= {"id": ["1e+05", "2.5", None], "k": list("456"), "s": ["a b\\\n", "", "é"]}
    pd.testing.assert_frame_equal(pg.read_data(tmp_path / "w.RData"), pd.DataFrame(expected))


def test_a_workspace_of_another_project_opens(reference_dir):
    path = reference_dir / "faults" / "public" / "gotway_hessianfly.rda"
    assert pg.read_data(path, table="gotway.hessianfly").shape == (64, 6)


def test_unmarked_text_of_another_encoding_asks_for_it(r, tmp_path):
    path = str(tmp_path / "d.rds")
    r.run("saveRDS(data.frame(s = rawToChar(as.raw(233))), path, version = 2)", path=path)
    with pytest.raises(pg.DataError, match="encoding='cp1252'"):
        pg.read_data(path)
    assert pg.read_data(path, encoding="cp1252")["s"].tolist() == ["é"]


SAVED = """d <- data.frame(y = c(1, 4, 2, 8, 5, 7, 3, 9, 6),
                           g = gl(3, 3, labels = c("a", "b", "c")))
           {}; saveRDS(d, path)"""


@pytest.mark.parametrize(
    "choice",
    [
        "contrasts(d$g) <- contr.sum(3)",
        "contrasts(d$g) <- 'contr.helmert'",
        "contrasts(d$g) <- contr.treatment(levels(d$g), 2)",
        "contrasts(d$g, 1) <- cbind(trend = c(-1, 0, 1))",
    ],
)
@pytest.mark.parametrize("term", ["g", "factor(g)", "as.factor(g)", "relevel(g, 'c')"])
def test_stored_contrasts_give_rs_fit(r, tmp_path, choice, term):
    path = str(tmp_path / "d.rds")
    theirs = r(SAVED.format(choice) + f"; as.list(coef(glm(y ~ {term}, poisson, d)))", path=path)
    fit = pg.glm(f"y ~ {term}", "poisson", pg.read_data(path).query("y > 0"))
    assert fit.coefficients.to_dict() == pytest.approx(theirs)
    assert_allclose(fit.predict({"g": ["c"]}, type="response"), fit.fitted_values.iloc[-1])


def test_stored_contrasts_lapse_with_a_level_as_in_r(r, tmp_path):
    r.run(SAVED.format("contrasts(d$g) <- contr.sum(3)"), path=(path := str(tmp_path / "d.rds")))
    with pytest.warns(pg.PygeeselWarning, match="contrasts saved with g"):
        fit = pg.glm("y ~ g", data=pg.read_data(path), subset="g != 'c'")
    assert list(fit.coefficients.index) == ["(Intercept)", "gb"]


def test_a_time_keeps_its_zone(r, tmp_path):
    times = 'as.POSIXct(c("2024-07-01 23:30", "2024-01-01 00:30", NA), tz = "Europe/Rome")'
    r.run(f"saveRDS(data.frame(t = {times}), path)", path=(path := str(tmp_path / "d.rds")))
    assert pg.read_data(path)["t"].dt.hour.dropna().tolist() == [23, 0]


def test_havens_declared_missing_values_are_missing(r, tmp_path):
    r.run(
        """d <- data.frame(i = 1:4)
           d$x <- structure(c(1, 9, -2, 5), na_values = 9, na_range = c(-Inf, -1),
                            labels = c(refused = 9),
                            class = c("haven_labelled_spss", "haven_labelled"))
           saveRDS(d, path)""",
        path=(path := str(tmp_path / "d.rds")),
    )
    assert_allclose(pg.read_data(path)["x"], [1, np.nan, np.nan, 5])


@pytest.fixture
def months(tmp_path):
    """The codes as R with haven sees them, and the file as it is read."""
    codes = pd.DataFrame({"month": [0, 1, 3, 12] * 5, "sex": list("fmmff") * 4})
    codes["y"] = 2 * codes.month + np.sin(np.arange(20))
    labels = {"month": {0: "Baseline", 1: "Month 1", 3: "Month 3", 12: "Year 1"}}
    labels["sex"] = {"f": "Female", "m": "Male"}
    pyreadstat.write_sav(codes, tmp_path / "d.sav", variable_value_labels=labels)
    return codes, pg.read_data(tmp_path / "d.sav")


@pytest.mark.parametrize(
    "term",
    [
        "I(month != 0)",
        "I(month > 1)",
        "I(month %in% c(1, 12))",
        "as.numeric(month)",
        "I(month / 12)",
        "as.numeric(factor(month))",
        "factor(month, levels = c(12, 0, 1, 3))",
        "ifelse(month == 3, 1, 0)",
        "I(sex == 'm')",
    ],
)
def test_formulas_use_the_codes_behind_labels_where_r_does(months, term):
    codes, data = months
    ours, theirs = (pg.glm(f"y ~ {term}", data=each) for each in (data, codes))
    assert_allclose(ours.coefficients, theirs.coefficients)
    new = {"month": ["Year 1"], "sex": ["Female"]}
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(new), theirs.fitted_values[3])


def test_labels_still_compare_as_labels_and_lost_codes_are_named(months):
    data = months[1]
    assert pg.glm("y ~ 1", data=data, subset="month != 'Baseline' & sex == 'Male'").nobs == 6
    with pytest.warns(pg.PygeeselWarning, match="compares the labels"):
        pg.glm("y ~ 1", data=dict(data.items()), subset="month != 0")


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("code", ['"\\u00e9"', 'iconv("\\u00e9", "UTF-8", "latin1")', "accent"])
def test_long_columns_of_text_are_read_whatever_their_marks(r, tmp_path, form, code):
    r.run(
        f"""accent <- rawToChar(as.raw(c(195, 169)))
            s <- rep(c("123456789", NA, "", "a\\tb", strrep("x", 265), {code}, letters), 50)
            d <- data.frame(s = s, id = paste0("P", seq_along(s)), long = strrep("ab", 40))
            saveRDS(d, path, {form})""",
        path=str(tmp_path / "d.rds"),
    )
    cells = ["123456789", None, "", "a\tb", "x" * 265, "é", *"abcdefghijklmnopqrstuvwxyz"] * 50
    expected = {"s": cells, "id": [f"P{i + 1}" for i in range(1600)], "long": "ab" * 40}
    pd.testing.assert_frame_equal(pg.read_data(tmp_path / "d.rds"), pd.DataFrame(expected))
