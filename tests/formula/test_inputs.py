"""Every kind of data frame gives the same design."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import Formula
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design

COLUMNS = {
    "y": [1.5, 2.0, None, 4.0, 0.5, 1.0, 2.5, 3.5, 1.0],
    "n": [1, 2, 3, None, 5, 6, 7, 8, 9],
    "ok": [True, False, True, True, None, False, True, False, True],
    "g": ["b", "É", "x", "a", "a", None, "a", "b", "a"],
    "day": [datetime.date(1970, 1, day) for day in range(2, 10)] + [None],
}
EXPECTED = [[1, 1, 1, 1, 0, 1], [1, 2, 0, 0, 1, 2], [1, 7, 1, 0, 0, 7], [1, 8, 0, 1, 0, 8]]
TABLE = pa.table(COLUMNS)
KINDS = {
    "lists": lambda: COLUMNS,
    "arrays": lambda: {name: np.array(values) for name, values in COLUMNS.items()},
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "objects": lambda: pd.DataFrame(COLUMNS, dtype=object),
    "nullable": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "python strings": lambda: pd.DataFrame(COLUMNS).astype(
        {"g": "string[python]", "day": "M8[ns]"}
    ),
    "arrow types": lambda: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda: TABLE,
    "arrow chunks": lambda: pa.concat_tables([TABLE[:4], TABLE[4:]]),
    "arrow batch": lambda: TABLE.to_batches()[0],
    "polars": lambda: pl.DataFrame(COLUMNS),
    "polars lazy": lambda: pl.LazyFrame(COLUMNS),
    "polars categorical": lambda: pl.DataFrame(COLUMNS).cast({"g": pl.Categorical}),
    "polars series": lambda: pl.DataFrame(COLUMNS).to_dict(),
    "arrow from polars": lambda: pl.DataFrame(COLUMNS).to_arrow(
        compat_level=pl.CompatLevel.newest()
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_frame_gives_the_same_design(kind):
    design = build_design("y ~ .", KINDS[kind](), weights="n", extras={"waves": "day"})
    assert design.names == ("(Intercept)", "n", "okTRUE", "gb", "gÉ", "day")
    assert design.x.tolist() == EXPECTED
    assert (design.rows.tolist(), design.n_missing) == ([0, 1, 6, 7], 5)
    assert design.extras["waves"][0].values[1] == np.datetime64("1970-01-03")


def test_declared_levels_keep_their_order_in_every_library():
    frame = pd.DataFrame(
        {"g": pd.Categorical(["lo", "hi", None, "mid"], ["lo", "none", "mid", "hi"])}
    )
    enum = pl.DataFrame(
        {"g": ["lo", "hi", None, "mid"]}, {"g": pl.Enum(["lo", "none", "mid", "hi"])}
    )
    table = pa.table(frame)
    for data in (
        frame,
        enum,
        table,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        {"g": frame.g.array},
    ):
        assert pg.model_matrix("~ 0 + g", data).matrix.to_dict("list") == {
            "glo": [1, 0, 0],
            "gmid": [0, 0, 1],
            "ghi": [0, 1, 0],
        }


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (pd.Categorical([10.0, 0.5], [10.0, 0.5]), ["v10", "v0.5"]),
        (pd.Categorical([True, False]), ["vFALSE", "vTRUE"]),
        (pd.cut([1, 3], [0, 2, 4], ordered=True).as_unordered(), ["v(0, 2]", "v(2, 4]"]),
        (np.array([b"b", b"a"]), ["va", "vb"]),
        (np.array(["x", 1.0], object), ["v1", "vx"]),
    ],
)
def test_levels_that_are_not_strings_are_named_as_r_would(values, names):
    assert list(pg.model_matrix("~ 0 + v", {"v": values}).matrix) == names


@pytest.mark.parametrize(
    "values",
    [
        np.array([1, 200], np.uint8),
        np.array([1, 200], ">f8"),
        np.array([1, 200], np.float16),
        [Decimal(1), Decimal("200.0")],
        pd.arrays.SparseArray([1.0, 200.0]),
        pd.to_timedelta([1, 200], "D"),
        pl.Series([1, 200]).cast(pl.Decimal(10, 2)),
    ],
    ids=lambda values: str(getattr(values, "dtype", "decimal")),
)
def test_numbers_of_any_type_are_computed_as_doubles(values):
    built = pg.model_matrix("~ 0 + v + I(v * v) + I(-v) + v:u", {"v": values, "u": values})
    assert built.matrix.to_numpy().tolist() == [[1, 1, -1, 1], [200, 40_000, -200, 40_000]]


def test_a_masked_value_is_missing():
    assert pg.model_matrix("~ v", {"v": np.ma.array([1, 2, 3], mask=[0, 1, 0])}).rows.tolist() == [
        0,
        2,
    ]


def test_a_two_dimensional_array_is_a_matrix_variable():
    matrix = np.arange(6.0).reshape(3, 2)
    for values in (matrix, np.asfortranarray(matrix), matrix.tolist()):
        built = pg.model_matrix("~ 0 + X", {"X": values}).matrix
        assert built.to_dict("list") == {"X1": [0, 2, 4], "X2": [1, 3, 5]}


def test_times_of_day_are_counted_in_days_with_a_warning():
    stamps = pd.to_datetime(["1970-01-02 12:00", "1970-01-03 00:00"]).tz_localize("Asia/Tokyo")
    # Tokyo is nine hours, or 0.375 days, ahead of UTC.
    with pytest.warns(pg.PygeeselWarning, match="counted in days"):
        assert pg.model_matrix("~ t", pd.DataFrame({"t": stamps})).matrix.t.tolist() == [
            1.125,
            1.625,
        ]


def test_a_formulaic_formula_keeps_its_own_meaning(data):
    formula = Formula("np.log(w) ~ I(cnt ^ 1) + center(x) * g + xna")
    kept = data.dropna(subset=["xna", "yna"])
    design = build_design(formula, data, weights="yna^2", extras={"id": "g"})
    columns = pd.DataFrame(design.x, kept.index, design.names)
    assert design.rows.tolist() == kept.index.tolist()
    assert design.n_missing == 40 - len(kept)
    assert_allclose(design.response.values, np.log(kept.w))
    assert_array_equal(columns["Intercept"], 1)
    assert_array_equal(columns["I(cnt ^ 1)"], kept.cnt ^ 1)
    assert_allclose(columns["center(x):g[T.b]"], (kept.x - data.x.mean()) * (kept.g == "b"))
    assert design.assign.tolist() == [0, 1, 2, 3, 3, 4, 5, 5]
    assert design.spec.term_variables[-1] == {"center(x)", "g"}
    assert_allclose(design.spec.apply(kept[:2]).x, design.x[:2])


def test_a_formulaic_formula_takes_a_factor_response_and_polars_data(data):
    assert build_design(Formula("outcome ~ x"), data).response.levels == ("well", "ill")
    built = pg.model_matrix(Formula("y ~ n"), pl.DataFrame(COLUMNS))
    assert built.matrix.n.tolist() == [1, 2, 5, 6, 7, 8, 9]


def test_a_formulaic_formula_refuses_what_it_cannot_do(data):
    spec = build_design(Formula("y ~ g"), data).spec
    with pytest.raises(pg.DataError, match="has not seen"):
        spec.apply({"g": ["a", "new"]})
    with pytest.raises(pg.FormulaError, match="whole new formula"):
        spec.updated(". ~ . + x")
    with pytest.raises(pg.FormulaError, match="nowhere"):
        build_design(Formula("y ~ nowhere"), data)
    with pytest.raises(pg.FormulaError, match="several parts"):
        build_design(Formula("y ~ x | z"), data)
    with pytest.raises(pg.DataError, match="infinite"):
        build_design(Formula("y ~ x"), data.assign(x=np.inf))
    with pytest.raises(pg.DataError, match="limit is 10,000"):
        build_design(Formula("y ~ C(y)"), {"y": np.arange(20_000)})
