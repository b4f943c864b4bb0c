"""The design's contract, without R."""

import itertools
import math
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.formula.functions import FUNCTIONS


def test_matrix_is_column_major_and_arrays_share_no_memory_with_the_input():
    data = {name: np.arange(1.0, 6) for name in "yxwoi"}
    frame = pd.DataFrame(data, copy=False)
    design = build_design("y ~ 0 + x", frame, weights="w", offset=data["o"], extras={"id": "i"})
    assert design.x.flags.f_contiguous
    assert design.x.flags.owndata
    ours = (
        design.x,
        design.response.values,
        design.weights,
        design.offset,
        design.extras["id"][0].values,
    )
    assert not any(np.shares_memory(a, b) for a in ours for b in data.values())


def test_terms_are_described_for_marginality(data):
    design = build_design("y~x*g+offset(z)", data)
    assert design.spec.formula == "y ~ x * g + offset(z)"
    assert design.spec.term_labels == ("x", "g", "x:g")
    assert design.spec.term_variables == ({"x"}, {"g"}, {"x", "g"})
    assert design.assign.tolist() == [0, 1, 2, 2, 3, 3]


def test_one_mask_covers_response_terms_weights_offset_and_extras():
    data = pd.DataFrame(
        np.where(np.eye(8, 6), np.nan, 1.0), [7, 7, 5, 5, 3, 3, 1, 0], list("yxwoab")
    )
    extras = {"id": ["a", "b"], "waves": None}
    design = build_design("y ~ x", data, weights="w", offset="o", extras=extras)
    assert (design.rows.tolist(), design.index.tolist(), design.n_missing) == ([6, 7], [1, 0], 6)
    assert list(design.extras) == ["id"]
    assert build_design("y ~ x", data, subset=np.arange(8) > 0).n_missing == 1


def test_offset_terms_and_argument_add_up(data):
    design = build_design("y ~ offset(x) + stats::offset(2 * z)", data, offset="log(expo)")
    assert design.names == ("(Intercept)",)
    assert_allclose(design.offset, data.x + 2 * data.z + np.log(data.expo))


@pytest.mark.parametrize(
    ("left", "kind", "levels", "first"),
    [
        ("cnt", "numeric", None, [1, 0, 6]),
        ("scale(cnt, 0, 1)", "numeric", None, [1, 0, 6]),
        ("ok", "logical", None, [1, 0, 1]),
        ("trt", "factor", ("placebo", "low", "high"), [2, 1, 2]),
        ("g", "text", ("a", "b", "c"), [1, 2, 0]),
        ("cbind(s, n - s)", "matrix", None, [[8, 4], [4, 1], [4, 16]]),
    ],
)
def test_response_keeps_its_kind(data, left, kind, levels, first):
    response = build_design(f"{left} ~ x", data).response
    assert (response.name, response.kind, response.levels) == (left, kind, levels)
    assert response.values[:3].tolist() == first


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "int64[pyarrow]", object])
def test_ids_past_the_precision_of_doubles_stay_distinct(dtype):
    ids = [2**60, 2**60 + 1, 2**60 + 2]
    data = pd.DataFrame({"y": [1.0, 2, 3], "id": pd.Series(ids, dtype=dtype)})
    assert build_design("y ~ 1", data, extras={"id": "id"}).extras["id"][0].values.tolist() == ids
    assert build_design("y ~ factor(id)", data).x.shape == (3, 3)
    assert build_design("y ~ 1", data, subset=f"id != {ids[1]}").rows.tolist() == [0, 2]
    assert build_design("y ~ 1", data, subset=f"id %in% c({ids[1]}, {ids[2]})").rows.tolist() == [
        1,
        2,
    ]


def test_large_ids_stored_as_floats_warn():
    with pytest.warns(pg.PygeeselWarning, match=r"past 2\^53"):
        build_design("y ~ 1", {"y": [1, 2], "id": [2.0**60, 1.0]}, extras={"id": "id"})


@pytest.mark.parametrize("order", [np.arange(30_000), np.arange(30_000) * 7 % 30_000])
def test_many_text_ids_are_coded_whether_in_runs_or_not(order):
    ids = np.array([f"P{i // 5 % 4000}" for i in order])
    data = pd.DataFrame({"y": 1.0, "id": ids})
    (column,) = build_design("y ~ 1", data, extras={"id": "id"}).extras["id"]
    assert column.is_text
    assert len(column.levels) == 4000
    assert_array_equal(np.array(column.levels)[column.values], ids)


def test_extras_take_names_expressions_arrays_and_lists(data):
    xy = data[["x", "z"]]
    for spec in (
        ("x", "z"),
        ["x", "z + 0"],
        "cbind(x, z)",
        xy,
        xy.to_numpy(),
        xy.to_numpy().tolist(),
        [data.x, data.z],
    ):
        columns = build_design("y ~ 1", data, extras={"coords": spec}).extras["coords"]
        assert_array_equal(np.column_stack([column.values for column in columns]), xy)
    for spec in ("study arm", "`study arm`", "~`study arm`", data["study arm"].tolist()):
        (column,) = build_design("y ~ 1", data, extras={"id": spec}).extras["id"]
        assert [column.levels[code] for code in column.values] == data["study arm"].tolist()


def test_a_factor_outside_the_formula_keeps_its_order_without_unused_levels(data):
    (column,) = build_design("y ~ 1", data, subset="trt != 'low'", extras={"waves": "trt"}).extras[
        "waves"
    ]
    assert (column.levels, column.is_text) == (("placebo", "high"), False)


def test_a_later_column_is_read_at_the_kept_rows(data):
    design = build_design("y ~ xna", data)
    expected = data.visit[data.xna.notna()]
    for spec in ("visit", "visit * 1", data.visit, expected, expected.tolist()):
        assert_array_equal(design.column(spec, "cluster").values, expected)
    with pytest.raises(pg.DataError, match=r"cluster \(gna\) is missing in"):
        design.column("gna", "cluster")


@pytest.mark.parametrize("as_dict", [False, True])
def test_later_changes_to_the_data_change_nothing(data, as_dict):
    expected = build_design("y ~ x + z", data.copy(deep=True)).x
    source = {name: data[name].to_numpy(copy=True) for name in "yxz"} if as_dict else data
    design = build_design("y ~ x", source)
    if as_dict:
        source["z"][:] = 0
    else:
        source.loc[:, "z"] = 0.0
    del source["x"]
    assert_array_equal(build_design("y ~ x + z", design.data).x, expected)


def test_the_frame_is_never_changed(data):
    before = data.copy(deep=True)
    design = build_design(
        "y ~ scale(x) * g + trt", data, weights="w", offset="z", extras={"id": "n"}
    )
    for array in (design.x, design.weights, design.offset, design.extras["id"][0].values):
        array[:] = 0
    pd.testing.assert_frame_equal(data, before)


def test_a_pickled_design_still_predicts(data):
    nested = "abs(" * 99 + "x" + ")" * 99
    design = build_design(
        f"y ~ poly(x, k) * C(trt, sum) + {nested}", data, env={"k": 2, "unused": lambda: 0}
    )
    restored = pickle.loads(pickle.dumps(design))
    assert_array_equal(restored.spec.apply(data[:3]).x, design.x[:3])


def test_array_subset_counts_from_zero(data):
    assert build_design("y ~ x", data, subset=[0, 5, 5]).rows.tolist() == [0, 5, 5]
    assert build_design("y ~ x", data, subset="c(1, 6, 6)").rows.tolist() == [0, 5, 5]


def test_contrasts_for_a_column_that_the_model_does_not_use_are_passed_over(data):
    assert build_design("y ~ g", data, contrasts={"trt": "sum"}).names == (
        "(Intercept)",
        "gb",
        "gc",
    )


def test_rows_of_a_labelled_contrast_matrix_are_matched_by_level(data):
    given = pd.DataFrame({"c": [1, 0, 0]}, index=["c", "a", "b"])
    assert_array_equal(build_design("y ~ g", data, contrasts={"g": given}).x[:, 1], data.g == "c")


def test_env_supplies_values_functions_and_frames(data):
    env = {"k": 2, "x": 0, "centre": lambda v, by: v - by, "d": data, "u": data.z.to_numpy()}
    design = build_design("y ~ I(x^k) + centre(w, by = 3) + d$cnt + d[['s']] + u", data, env=env)
    assert design.names[1:] == ("I(x^k)", "centre(w, by = 3)", "d$cnt", 'd[["s"]]', "u")
    assert_allclose(design.x[:, 1:], np.c_[data.x**2, data.w - 3, data.cnt, data.s, data.z])


def test_update_expands_a_dot_and_can_remove_an_offset(data):
    spec = build_design("y ~ . + offset(log(w))", data[["y", "x", "body mass", "w"]]).spec
    assert spec.updated(". ~ . - w - offset(log(w)) + (x > 0)") == "y ~ x + `body mass` + (x > 0)"


def test_a_one_sided_formula_has_no_response(data):
    built = pg.model_matrix("~ x", data)
    assert built.response is None
    assert built.matrix.shape == (40, 2)


def test_html_view_escapes_names():
    assert "<b>" not in pg.model_matrix("~ g", {"g": ["<a>", "<b>"]})._repr_html_()


def test_the_highest_polynomial_contrast_of_many_levels_is_the_binomial_difference():
    expected = np.array([(-1) ** (59 - k) * math.comb(59, k) for k in range(60)], float)
    built = pg.model_matrix("~ ordered(v)", {"v": range(60)}).matrix
    assert_allclose(built["ordered(v)^59"], expected / np.linalg.norm(expected), atol=1e-13)


def test_the_manual_lists_every_function():
    page = (Path(__file__).parents[2] / "docs" / "formulas.md").read_text(encoding="utf-8")
    table = page.partition("## Functions")[2].partition("\n## ")[0]
    listed = set(" ".join(re.findall("`([^`]+)`", table)).split())
    assert {name for name in FUNCTIONS if name[0].isalpha()} <= listed


def dense_twin(frame, variables, with_margins):
    """The columns of one term as plain products, the first variable varying fastest."""
    blocks = [
        [frame[name].to_numpy()]
        if name in "xz"
        else [
            (frame[name] == level).to_numpy() for level in sorted(set(frame[name]))[with_margins:]
        ]
        for name in variables
    ]
    return np.array([np.prod(row, axis=0) for row in itertools.product(*blocks[::-1])], float).T


@given(
    variables=st.lists(st.sampled_from("xzfgh"), min_size=2, max_size=4, unique=True),
    with_margins=st.booleans(),
    seed=st.integers(0, 99),
)
def test_an_interaction_is_the_product_of_its_variables(variables, with_margins, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("yxz"))
    for name, count in zip("fgh", (2, 3, 7), strict=True):
        frame[name] = rng.choice(list("abcdefg")[:count], 60)
    frame.loc[rng.choice(60, seed % 3), "y"] = np.nan
    design = build_design("y ~ " + "*:"[not with_margins].join(variables), frame)
    expected = dense_twin(frame.dropna(), variables, with_margins)
    assert_allclose(design.x[:, design.assign == design.assign[-1]], expected, rtol=1e-14)


def test_a_large_design_is_the_same_on_any_number_of_threads():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(110_000, 3)), columns=list("yxz"))
    frame["g"] = rng.integers(0, 7, len(frame))
    frame.loc[::9, "z"] = np.nan
    kept = frame.dropna()
    expected = np.c_[
        np.ones(len(kept)), kept[["x", "z"]], dense_twin(kept, "g", True), kept.x * kept.z
    ]
    try:
        for threads in (1, 3):
            pg.set_threads(threads)
            assert_array_equal(build_design("y ~ x * z + factor(g)", frame).x, expected)
    finally:
        pg.set_threads(None)
