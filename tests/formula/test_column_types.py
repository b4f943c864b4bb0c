"""The type that a column is stored in changes no result, in a string or a formulaic.Formula."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.formula.vector import as_printed

PLAIN = pd.DataFrame(
    {
        "y": np.random.default_rng(0).normal(size=24),
        "n": [100, 120, 7, 90] * 6,
        "m": [3, 110, 50] * 8,
        "g": list("aabbcc") * 4,
        "ok": [True, False, False, True, True, True, False, False] * 3,
        "visit": pd.Categorical([3, 1, 2] * 8, [0, 3, 2, 1, 9]),
        "day": pd.Timestamp("2024-01-20") + pd.to_timedelta(np.arange(24) ** 2 // 9, "D"),
    }
)
GAPS = PLAIN.convert_dtypes().mask(np.eye(24, 7, dtype=bool)[::-1])
FRAMES = {
    "plain": PLAIN,
    "small integers": PLAIN.astype({"n": "int8", "m": "uint8", "day": "M8[s]"}),
    "objects": PLAIN.assign(n=PLAIN.n.map(Decimal), day=PLAIN.day.dt.date).astype({"ok": object}),
    "nullable": GAPS.astype({"n": "Int8", "m": "UInt8"}),
    "arrow types": pa.table(GAPS).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": pa.table(GAPS),
    "polars": pl.from_pandas(GAPS.assign(visit=GAPS.visit.cat.rename_categories(str))).with_columns(
        junk=pl.lit([1, 2])
    ),
}


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize(
    ("native", "twin"),
    [
        ("n:m + I(n * m) + I(-m)", "n:m + I(n * m) + I(-m)"),
        ("I(n ** 10 / 1e20)", "I(n^10 / 1e20)"),
        ("I(n * m > 5000) + I(n % 7 * m)", "I(n * m > 5000) + I(n %% 7 * m)"),
        ("g * ok", "g * ok"),
        ("I(ok & (n > 95))", "I(ok & n > 95)"),
        ("Q('visit') + C(n)", "visit + factor(n)"),
        ("C(ok) + np.log(n)", "ok + log(n)"),
        ("day + I(day.dt.month)", "day + as.numeric(format(day, '%m'))"),
        ("I(day / 1e4) + I((day - 19750) ** 2)", "day + I((as.numeric(day) - 19750)^2)"),
    ],
)
def test_a_formulaic_formula_fits_and_predicts_as_its_string_twin(kind, native, twin):
    fit, expected = (
        pg.glm(f, data=FRAMES[kind]) for f in (Formula(f"y ~ {native}"), f"y ~ {twin}")
    )
    assert len(fit.coefficients) == len(expected.coefficients)
    assert_allclose(fit.fitted_values, expected.fitted_values, atol=1e-8)
    fit = pickle.loads(pickle.dumps(fit))
    for new in (PLAIN[:5].to_dict("list"), FRAMES["nullable"], FRAMES["arrow"]):
        assert_allclose(fit.predict(new), expected.predict(new), atol=1e-8)


def test_a_formulaic_formula_counts_dates_and_durations_in_days():
    data = {"day": [datetime.date(1970, 1, 3), datetime.date(1970, 1, 9)]}
    data = pd.DataFrame(data).assign(span=pd.to_timedelta([12, 48], "h"))
    built = pg.model_matrix(Formula("0 + day + span + I(span - span.min())"), data).matrix
    assert built.to_numpy().tolist() == [[2, 0.5, 0], [8, 2, 1.5]]


@pytest.mark.parametrize("kind", ["plain", "nullable"])
def test_a_formulaic_formula_keeps_formulaics_names(kind):
    formula = Formula("y ~ visit + C(n, contr.treatment(90)) + g + ok + C(ok) + I(visit == 2)")
    plain = PLAIN.assign(visit=PLAIN.visit.cat.remove_unused_categories())
    expected = formula.get_model_matrix(plain).rhs.columns
    assert list(pg.model_matrix(formula, FRAMES[kind]).matrix) == list(expected)


def test_a_formulaic_formula_drops_the_levels_that_subset_leaves_out():
    fit = pg.glm(Formula("y ~ visit"), data=PLAIN, subset="visit != 3")
    means = PLAIN.y.groupby(PLAIN.visit, observed=True).mean()
    assert_allclose(fit.coefficients, [means[2], means[1] - means[2]])
    with pytest.raises(pg.DataError, match="has not seen"):
        fit.predict({"visit": [3]})
    with pytest.raises(pg.DataError, match="numeric in the fit"):
        pg.glm(Formula("y ~ n"), data=PLAIN).predict({"n": ["a"]})


def test_python_in_a_formulaic_formula_still_reads_lists():
    data = pd.DataFrame({"tags": [[1], [1, 2]]})
    assert pg.model_matrix(Formula("0 + tags.map(len)"), data).matrix.iloc[:, 0].tolist() == [1, 2]


DOSES = [0.1, 0.2, 0.3, 0.7, 1.1, 0.2, 0.3]
SHORT = {
    "float32": np.array(DOSES, np.float32),
    "float16": np.array(DOSES, np.float16),
    "scalars": list(np.array(DOSES, np.float32)),
    "nullable": pd.array(DOSES, "Float32"),
    "arrow": pa.array(DOSES, pa.float32()),
    "polars": pl.Series(DOSES, dtype=pl.Float32),
}


@pytest.mark.parametrize("kind", SHORT)
@pytest.mark.parametrize(
    "formula",
    [
        "~ I(x == 0.2) + I(x > 0.2) + I(0.7 <= x) + I(x %in% c(0.1, 0.3)) + factor(x)",
        "~ cut(x, c(0, 0.2, 0.3, 2)) + findInterval(x, 0.7) + ifelse(abs(-x) > 0.3, 1, 0)",
        "~ I(x * 10 == 2) + floor(x * 10) + I(x > median(x)) + I(x >= limit)",
        Formula("I(x == 0.2) + I(x > 0.2) + x.isin([0.1, 0.3]) + I(x >= limit) + C(x)"),
    ],
    ids=str,
)
def test_short_floats_compare_as_they_print(kind, formula):
    short, double, env = {"x": SHORT[kind]}, {"x": DOSES}, {"limit": 0.7}
    expected = pg.model_matrix(formula, double, env=env).matrix
    for fitted, new in ((short, double), (double, short)):
        design = build_design(formula, fitted, env=env, needs_response=False)
        assert_array_equal(design.x, expected)
        assert_array_equal(design.spec.apply(new).x, expected)
    assert pg.model_matrix("~ x", short, subset="x <= 0.2").rows.tolist() == [0, 1, 5]


@pytest.mark.parametrize("formula", ["~ 0 + as.numeric(x == at)", Formula("0 + I(x == at)")])
@pytest.mark.parametrize("convert", [np.float32, float])
def test_a_threshold_taken_from_a_float32_column_still_equals_it(formula, convert):
    x = SHORT["float32"]
    built = pg.model_matrix(formula, {"x": x}, env={"at": convert(x[1])}).matrix
    assert built.iloc[:, 0].tolist() == [0, 1, 0, 0, 0, 1, 0]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.floats(width=32), max_size=30))
def test_widening_gives_what_numpy_prints(values):
    short = np.array(values, np.float32)
    assert_array_equal(as_printed(short), [float(str(value)) for value in short])


@pytest.mark.parametrize("kind", SHORT)
def test_a_summary_that_two_terms_share_equals_the_value_it_came_from(kind):
    built = pg.model_matrix("~ I(x - min(x)) + I(x == min(x))", {"x": SHORT[kind]}).matrix
    assert built.iloc[:, 2].tolist() == [1, 0, 0, 0, 0, 0, 0]
