"""The design of a Dask frame against the one that is built in memory."""

import pickle
from fractions import Fraction

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.formula.functions import FUNCTIONS
from pygeesel.formula.partitioned import build_partitioned, joint_counts, observe, rules, sketches
from pygeesel.inference.means.variables import grid_variable
from tests.partitioned.frames import assert_same_design, cut_at, from_frames, patients

DATA = patients()
CUTS = [0, 1, 5, 5, 6, 31, 59]
EXACT = [
    "g * x + h + f + o + flag",
    "0 + factor(k):g + as.factor(day) + ordered(count)",
    "relevel(factor(k), '10') + relevel(g, 'a') + C(f, sum) + C(g, base = 2) + droplevels(f)",
    "addNA(h) + factor(count, exclude = NULL) + factor(g, exclude = 'a') + as.ordered(k)",
    "factor(k, labels = 'k') + factor(h, levels = c('w', 'u'))",
    "as.numeric(f) + as.integer(factor(g)) + I(o > 's') + unclass(interaction(g, h))",
    "interaction(g, flag) + interaction(f, k, drop = TRUE)",
    "paste(g, k) + toupper(g) + nchar(g) + substr(h, 1, 1) + startsWith(g, 'Z') + I(g < 'b')",
    "cut(x, 3) + cut(z, quantile(z), include.lowest = TRUE) + findInterval(x, c(0, 1))",
    "cut(x, c(-1, 0, 1)) + log(gaps + 1) + sqrt(z - 1)",
    "I(x - mean(x)) + I(z > median(z)) + I(x / max(abs(x), z, 1)) + I(x - range(z)[2])",
    "I(gaps - mean(gaps, na.rm = TRUE)) + I(x / IQR(x)) + I(x / mad(x)) + I(x / sum(k, 2))",
    "I(x - mean(x, trim = 0.1)) + I(x / length(x)) + I(x * nlevels(factor(g))) + I(x * any(z > 5))",
    "I(short > 0.3) + I(short - mean(short)) + I(short > mean(short)) + factor(short)",
    "ifelse(x > 1, 'up', g) + ifelse(is.na(gaps), 0, gaps) + ifelse(x > 99, 'never', k)",
    "I(g %in% c('a', 'b')) + match(k, unique(k)) + factor(g, levels = sort(unique(g), TRUE))",
    "day + I(day - min(day)) + format(day, '%d') + as.character(day) + I(day > median(day))",
    "poly(x, z, degree = 2, raw = TRUE) + poly(gaps, 2, raw = TRUE) + cbind(x, z)[, 2]",
    "I(g == 'zed') + I(h != 'u') + pmin(x, z, 1) + rowSums(cbind(x, z)) + offset(log(z))",
    "ifelse(id > 9, 'Yes', 'yes') + paste0(k)",
    ". - g - id - day",
]
CLOSE = [
    "scale(x) + scale(gaps, FALSE) + scale(cbind(z, year), scale = c(2, 3)) + scale(short)",
    "poly(x, 3) + poly(year, 5) + poly(id %% 4, 3) + poly(scale(z), 2) + poly(x, z, degree = 2)",
    "bs(x, 5) + ns(gaps, 3) + ns(z, knots = 1) + bs(z, df = 2) + ns(log(z), 2, intercept = TRUE)",
    "bs(x, 6, Boundary.knots = c(-1, 1)) + ns(scale(z), knots = quantile(scale(z), 0.4))",
    "rcs(x) + rcs(heap, 4) + rcs(gaps, 3) + rcs(z, c(1, 2, 3)) + rcs(short, 7)",
    "mSpline(x, 5) + mSpline(z, 4, periodic = TRUE) + mSpline(gaps, 4, integral = TRUE)",
    "I(x / sd(x)) + I(x / var(year)) + I(x - weighted.mean(x, z)) + scale(x - mean(x))",
    " + ".join(f"I(x - quantile(z, 0.25 + {k} %% 2 / 7, type = {k}))" for k in range(1, 10)),
    " + ".join(f"I(x - quantile(z, 0.125, type = {k}))" for k in range(1, 10)),
]


@pytest.mark.parametrize("terms", EXACT + CLOSE)
def test_each_kind_of_term_has_the_columns_and_warnings_that_it_has_in_memory(terms):
    assert_same_design(f"y ~ {terms}", DATA, cut_at(DATA, CUTS), 1e-12 * (terms in CLOSE))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(
    st.sampled_from(EXACT[:-1] + CLOSE[:-2]),
    st.sampled_from(["y", "g", "f", "flag", "cbind(y, k)", "factor(k)"]),
    st.sampled_from([None, "x > -1", "gaps < 1", "g != 'a' & z < quantile(z, 0.9)"]),
    st.integers(0, 1000),
    st.lists(st.integers(0, 60), max_size=10),
)
def test_any_partitioning_gives_the_design_of_the_whole(terms, response, subset, seed, cuts):
    data = patients(seed=seed)
    options = {"weights": "z / mean(z)", "offset": "x", "extras": {"id": ["g", "id %/% 2"]}}
    frame = cut_at(data, cuts)
    assert_same_design(f"{response} ~ {terms}", data, frame, 1e-12, True, subset=subset, **options)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e9, 1e9) | st.sampled_from([0.0, -0.0, 1.0]), min_size=30, max_size=30))
def test_quantiles_are_exact_when_the_histograms_are_far_too_small(values):
    data = pd.DataFrame({"y": 1.0, "x": values})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sketches, "MOST_BINS", 4)
        formula = "y ~ I(y * quantile(x, 0.3)) + I(y * median(x)) + I(y * mad(x))"
        assert_same_design(formula, data, cut_at(data, [7, 20]))


def exact_polynomials(x, degree):
    """Gram and Schmidt's process, in fractions."""
    x, found = np.array([Fraction(value) for value in x.tolist()]), []
    for power in range(degree + 1):
        found.append(x**power - sum(q * (x**power @ q / (q @ q)) for q in found))
    basis = np.array(found[1:], float).T
    return basis / np.linalg.norm(basis, axis=0)


@pytest.mark.parametrize("x", [DATA.k, DATA.x.mask(DATA.index == 30, 2e4)], ids=["few", "outlier"])
def test_polynomials_keep_their_digits_beside_a_distant_value(x):
    data = DATA.assign(x=x)
    design = assert_same_design("y ~ poly(x, 3)", data, cut_at(data, CUTS), 1e-10)
    assert_allclose(design.build(data).design.x[:, 1:], exact_polynomials(x, 3), rtol=0, atol=1e-11)


def test_knots_and_polynomials_of_many_rows():
    data = patients(150_000)[["y", "x", "z", "heap"]]
    formula = "y ~ ns(x, 4) + rcs(heap) + poly(z, 6)"
    assert_same_design(formula, data, cut_at(data, [10, 70_000]), 1e-12)


@pytest.mark.parametrize(
    ("terms", "passes"),
    [
        ("x + g + f + factor(k) + relevel(factor(id), '3') + log(z)", 1),
        ("poly(x, 3) + scale(z) + ns(x, 3)", 1),
        ("poly(scale(x), 2) + I(x - mean(x))", 2),
    ],
)
def test_passes_are_shared(terms, passes):
    assert build_partitioned(f"y ~ {terms}", cut_at(DATA, CUTS)).traffic.passes == passes


def test_ids_that_differ_in_case_are_noticed_across_partitions():
    data = DATA.assign(site=["north"] * 30 + ["North"] * 30)
    with pytest.warns(pg.PygeeselWarning, match="differ only in case"):
        build_partitioned("y ~ x", cut_at(data, [30]), extras={"id": "site"})


def test_contrasts_may_be_names_matrices_or_expressions():
    chosen = {"f": "contr.sum", "flag": [[1], [-1]], "g": "contr.helmert(nlevels(factor(g)))"}
    frame = cut_at(DATA, CUTS)
    assert_same_design("y ~ f + g + flag", DATA, frame, contrasts=chosen | {"o": "contr.sum"})


def test_types_that_differ_harmlessly_are_merged_as_dask_merges_them():
    first = pd.DataFrame({"y": 1.0, "k": [100000, 2], "b": [True, False], "s": [None, None]})
    second = pd.DataFrame({"y": 2.0, "k": [np.nan, 2.0, 3], "b": [None, True, False]})
    first["f"], second["f"] = pd.Categorical(["z", "m"]), pd.Categorical(["a", "m", "m"])
    second["s"] = pd.Series(["p", "q", "p"], dtype=object)
    frame = from_frames([first, first.iloc[:0], second])
    whole = pd.concat([first, second]).assign(f=pd.Categorical(list("zmamm"), list("mza")))
    for terms in ("f + b", "as.numeric(f)", "paste(k) + addNA(s)", "factor(k)", "paste(k)"):
        assert_same_design(f"y ~ {terms}", whole, frame)


def test_value_labels_and_saved_contrasts_are_honoured():
    data = DATA.copy()
    data.attrs["pygeesel"] = {"f": {"codes": {"none": 0, "lo": 5, "mid": 7, "hi": 9}}}
    for terms in ("f", "log(f) + I(f == 7)", "scale(f)", "factor(f)"):
        assert_same_design(f"y ~ {terms}", data, cut_at(data, CUTS), 1e-12)


def test_the_builder_is_picklable_and_takes_a_plain_partition():
    formula = "y ~ g + ns(x, k)"
    data, env = DATA.drop(columns="k"), {"k": 3, "unused": (each for each in ())}
    build = pickle.loads(pickle.dumps(build_partitioned(formula, cut_at(data, [9]), env=env).build))
    assert_allclose(build(data.iloc[3:5]).design.x, build_design(formula, data, env=env).x[3:5])
    assert build(data.iloc[:0]).design.x.shape == (0, 9)


def test_every_function_is_classified_once():
    assert rules.RULES.keys() | rules.REFUSED.keys() == FUNCTIONS.keys()
    assert not rules.RULES.keys() & rules.REFUSED.keys()
    for name, rule in rules.RULES.items():
        assert set(rule.rows) <= {*FUNCTIONS[name].parameters, "..."}, name


def test_a_function_that_nobody_classified_is_refused(monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "fresh", FUNCTIONS["cumsum"])
    with pytest.raises(pg.FormulaError, match="'fresh' is not known to treat each row alone"):
        build_partitioned("y ~ fresh(x)", cut_at(DATA, [30]))


@pytest.mark.parametrize(
    "term",
    [
        *("cumsum(x)", "rank(x)", "ave(x, id)", "c(NA, x[-1])", "rev(x)", "sort(x)", "I(x - x[1])"),
        *("seq_along(x)", "I(x %in% z)", "match(x, z)", "cut(x, z)", "I(x * (1:30))", "rows"),
        *("I(x + rows)", "rep(1:2, 30)", "mean(x)", "I(x - mean(x[flag]))", "own(x)", "false(x)"),
        *("d$x", "c(1, 2)[y]", "ifelse(flag, 1:30, 0)", "I(f:o)", "scale(cumsum(x))"),
    ],
)
def test_what_depends_on_other_rows_is_refused_with_the_way_out(term):
    def false(x):
        return x - x.mean()

    false.rowwise = True
    env = {"rows": np.arange(30.0), "own": lambda x: x, "false": false, "d": DATA}
    with pytest.raises(pg.FormulaError, match="Make it a column of the Dask frame"):
        build_partitioned(f"y ~ {term}", cut_at(DATA, [30]), env=env)


def test_a_function_of_the_caller_is_used_if_it_is_a_ufunc_or_declared_rowwise():
    def hinge(x, at):
        return np.maximum(x - at, 0) * (type(x) is np.ndarray)

    hinge.rowwise = True
    env = {"hinge": hinge, "cbrt": np.cbrt}
    assert_same_design("y ~ hinge(x, median(x)) + cbrt(z)", DATA, cut_at(DATA, CUTS), env=env)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"weights": np.ones(60)}, "Add it as a column"),
        ("y ~ x", {"extras": {"id": list(range(60))}}, "Add it as a column"),
        ("y ~ x", {"subset": "k"}, "subset must be logical"),
        ("y ~ x", {"subset": "1:10"}, "not made from the columns"),
        ("y ~ x", {"subset": "x > 99"}, "subset selects no rows"),
        ("y ~ x", {"weights": "x"}, r"In partition \d: weights \(x\) is negative"),
        ("y ~ x", {"weights": "0 * z"}, "is 0 in every row"),
        ("y ~ x", {"weights": "zz"}, "In weights: Unknown column 'zz'"),
        ("y ~ xx", {}, "Unknown column 'xx'"),
        ("y ~ lg(x)", {}, "Unknown function 'lg'"),
        ("y ~ log(heap)", {}, r"In partition \d: log\(heap\) is infinite"),
        ("y ~ I(gaps - mean(gaps))", {}, "All 60 rows have a missing value.*na.rm"),
        ("y ~ poly(gaps, 2)", {}, "cannot have missing values"),
        ("y ~ poly(k, 4)", {}, "number of distinct values, 4"),
        ("y ~ scale(0 * x)", {}, "constant variable"),
        ("y ~ scale(g)", {}, "Numbers are needed"),
        ("y ~ g", {"subset": "g == 'a'"}, "only one level"),
        ("y ~ paste(day + z)", {}, "Give the layout"),
        (formulaic.Formula("y ~ x"), {}, "Write the formula as a string"),
    ],
)
def test_bad_input_is_explained(formula, options, message):
    with pytest.raises(pg.PygeeselError, match=message):
        build_partitioned(formula, cut_at(DATA, CUTS), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda part: part.assign(x="a"), "In partition 1: Column 'x' is text, but numeric"),
        (lambda part: part.drop(columns="x"), "partition 1.*'x'"),
        (lambda part: part.assign(o=part.o.cat.reorder_categories(list("lms"))), "in partition 1"),
    ],
)
def test_a_partition_with_other_columns_is_named(change, message):
    part = DATA[["y", "x", "o"]]
    with pytest.raises(pg.DataError, match=message):
        build_partitioned("y ~ x + o", from_frames([part, change(part)]))


def test_data_that_change_between_passes_are_refused():
    frames = [DATA, DATA]
    design = build_partitioned("y ~ x", from_frames(frames))
    frames[1] = DATA.assign(x=DATA.gaps)
    with pytest.raises(pg.DataError, match="In partition 1: The rows are not those"):
        design.parts.gather(len)


def test_a_grid_gets_the_values_and_counts_of_the_rows_used():
    formula = "gaps ~ x + y + g + f + flag + factor(k) + day + short + offset(z)"
    names = ["x", "y", "g", "f", "flag", "k", "day", "short"]
    design = build_partitioned(formula, cut_at(DATA, CUTS), weights="z")
    whole, used = build_design(formula, DATA), DATA.dropna(subset="gaps")
    seen = observe(design, names, {"k"})
    for name, ours in seen.columns.items():
        theirs = grid_variable(name, [whole], name == "k", {})
        assert (ours.counts is not None) == theirs.is_counted
        if theirs.is_counted:
            assert ours.values.strings() == theirs.values.strings()
            assert_array_equal(ours.counts, np.bincount(theirs.codes()))
        else:
            assert_allclose(ours.mean, theirs.values.numbers()[0], rtol=1e-12)
            assert list(ours.values.data) == [
                theirs.observed.data.min(),
                theirs.observed.data.max(),
            ]
    assert_allclose([seen.offset, *seen.weights], [used.z.mean(), used.z.min(), used.z.max()])
    ((cells, counts),) = joint_counts(design, [["g", "f", "k"]])
    found = zip(cells["g"].strings(), cells["f"].strings(), cells["k"].data, strict=True)
    expected = used.groupby(["g", "f", "k"], observed=True).size().to_dict()
    assert dict(zip(found, counts, strict=True)) == expected
    assert design.index().equals(used.index)
