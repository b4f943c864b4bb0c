"""Names, rows and numbers against live R."""

import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.formula import build_design
from pygeesel.formula.collation import collation_key
from pygeesel.formula.parser import parse
from pygeesel.formula.spelling import spell_number
from tests.formula import generate
from tests.formula.with_r import assert_equals_r, assert_same, load, quietly

IN_USE = (Path(__file__).parent / "terms_in_use.txt").read_text(encoding="utf-8").splitlines()


@pytest.fixture
def r(r, data):
    load(r, data)
    return r


@pytest.mark.parametrize("terms", IN_USE, ids=lambda terms: terms[:40])
def test_functions_give_r_columns(r, data, terms):
    assert_equals_r(r, f"y ~ {terms}", data)


def test_generated_model_operators_give_r_columns(r, data):
    rng, compared = random.Random(1), 0
    for _ in range(150):
        formula = f"y ~ {generate.model(rng)}"
        expected = r("ours(f)", f=formula)
        if not isinstance(expected, str):
            design = quietly(build_design, formula, data)
            assert_same(design, expected)
            assert design.spec.formula == expected["formula"]
            compared += 1
    assert compared > 140


def test_generated_arithmetic_and_logic_give_r_columns(r, data):
    rng, compared = random.Random(2), 0
    for _ in range(120):
        formula = f"y ~ I(0 * x + {generate.number(rng)}) + I(a == ({generate.condition(rng, 3)}))"
        expected = r("ours(f)", f=formula)
        if isinstance(expected, str) or not np.size(expected["x"]) or np.isinf(expected["x"]).any():
            with pytest.raises(pg.DataError):
                quietly(build_design, formula, data)
        else:
            assert_same(quietly(build_design, formula, data), expected)
            compared += 1
    assert compared > 75


def test_generated_expressions_deparse_as_in_r(r):
    rng = random.Random(3)
    texts = [generate.number(rng, 2).replace("3L", "3") for _ in range(300)]
    texts += ["f(a=1,`b c`='q',,x[,1],d$`e f`,d[['g']])", "-(-x)^-2", "!!a", "a%o%b", "x[-1]"]
    expected = r("sapply(texts, function(t) deparse1(str2lang(t)), USE.NAMES = FALSE)", texts=texts)
    assert [parse(text).text for text in texts] == expected


def test_numbers_of_every_magnitude_are_spelled_as_in_r(r):
    rng = np.random.default_rng(4)
    values = [
        float(f"{rng.uniform(-10, 10):.{rng.integers(0, 14)}f}e{rng.integers(-20, 15)}")
        for _ in range(2000)
    ]
    assert [spell_number(value) for value in values] == r("as.character(v)", v=np.array(values))


@pytest.mark.parametrize("digits", [-1, 1, 2, 3])
def test_halves_round_as_in_r(r, digits):
    data = pd.DataFrame({"y": 0.0, "x": (np.arange(-500, 500) + 0.5) / 10.0**digits})
    ours = build_design(f"y ~ round(x, {digits})", data).x[:, 1]
    assert ours.tolist() == r("round(x, k)", x=data.x, k=digits).tolist()


@pytest.mark.parametrize(
    "alphabet",
    [
        [chr(code) for code in range(32, 127)],
        list("aAbB -_1"),
        list("aAeEoOsSzZnNcClLdDàáâäãåÅæÆçéÉèêëîïıñöÖøØœßšŠžłŁčćğşüőþð"),  # noqa: RUF001
        list("aZ1<>=≤≥±°µ€£$%–-+αβΩбаБйиёеж年齢あアか"),  # noqa: RUF001
    ],
    ids=["ascii", "case", "accents", "scripts"],
)
def test_text_sorts_as_in_r_under_en_us(r, alphabet):
    rng = random.Random(5)
    words = sorted({"".join(rng.choices(alphabet, k=rng.randint(1, 4))) for _ in range(3000)})
    r.run('icuSetCollate(locale = "en_US")')
    assert sorted(words, key=collation_key) == r("sort(words)", words=words)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            {"trt": "contr.sum", "stage": "treatment"},
            'list(trt = "contr.sum", stage = "contr.treatment")',
        ),
        (
            {"trt": "contr.helmert", "a": "contr.sum"},
            'list(trt = "contr.helmert", a = "contr.sum")',
        ),
        (
            {"trt": "contr.SAS", "factor( visit )": "contr.poly"},
            'list(trt = "contr.SAS", "factor(visit)" = "contr.poly")',
        ),
        ({"trt": "contr.treatment(3, base = 2)"}, "list(trt = contr.treatment(3, base = 2))"),
        ({"stage": np.array([[1], [2], [0], [-3]])}, "list(stage = cbind(c(1, 2, 0, -3)))"),
        ({"stage": [1, 2, 0, -3]}, "list(stage = c(1, 2, 0, -3))"),
        (
            {"trt": pd.DataFrame({"u": [1, 0, -1], "v": [1, -2, 1]})},
            "list(trt = cbind(u = c(1, 0, -1), v = c(1, -2, 1)))",
        ),
        (
            {"trt": lambda n: np.tril(np.ones((n, n - 1)), -1)},
            "list(trt = cbind(c(0, 1, 1), c(0, 0, 1)))",
        ),
        ("contr.sum", 'list(trt = "contr.sum", a = "contr.sum", "factor(visit)" = "contr.sum")'),
    ],
)
def test_contrasts_argument_gives_r_columns(r, data, ours, theirs):
    formula = "y ~ trt * x + stage * a + factor(visit) + trt:z"
    expected = r(f"ours(f, contrasts.arg = {theirs})", f=formula)
    assert_same(build_design(formula, data, contrasts=ours), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "poly(x, 3) * trt + scale(z) + stage",
        "bs(x, df = 5) + ns(z, df = 4) + ns(x, knots = 0, intercept = TRUE)",
        "poly(x, z, degree = 2) + factor(visit) + relevel(trt, 'high') + a:g",
    ],
)
def test_new_data_beyond_the_fitted_range_give_r_columns(r, data, terms):
    new = data.iloc[:12].assign(x=np.linspace(-4, 5, 12), z=np.linspace(6, -7, 12))
    ours = quietly(build_design(f"y ~ {terms}", data).spec.apply, new)
    assert_allclose(ours.x, r("ahead(f)", f=f"y ~ {terms}", new=new), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("subset", ["x > 0", "xna > 0 & g != 'c'", "-(1:5)", "c(9, 3, 3, 11:30)"])
def test_subset_and_missing_values_drop_the_rows_that_glm_drops(r, data, subset):
    formula = "y ~ scale(z) + g + gna + ns(w, 2)"
    design = build_design(formula, data, subset=subset, weights="yna^2", offset="log(expo)")
    expected = r(
        f"fit <- glm({formula}, data = d, subset = {subset}, weights = yna^2, offset = log(expo))\n"
        "list(x = model.matrix(fit), w = weights(fit), o = fit$offset, n = length(fit$na.action))"
    )
    assert_allclose(design.x, expected["x"], atol=1e-12)
    assert_allclose(design.weights, expected["w"])
    assert_allclose(design.offset, expected["o"])
    assert design.n_missing == expected["n"]


@pytest.mark.parametrize(
    "old", ["y ~ x * g + offset(z)", "log(w) ~ 0 + trt/x", "cbind(s, n - s) ~ 1"]
)
@pytest.mark.parametrize(
    "change",
    [
        ". ~ . + w",
        "~ . - x",
        ". ~ . - x:g - 1",
        "cnt ~ .^2 + 1",
        "sqrt(.) ~ . * a",
        ". ~ 1",
        ".~b:(.)",
    ],
)
def test_update_gives_r_formula(r, data, old, change):
    expected = r("deparse1(update(as.formula(a), as.formula(b)))", a=old, b=change)
    assert build_design(old, data).spec.updated(change) == expected


@pytest.mark.parametrize("columns", [["y", "x", "z", "a b"], ["y", "x", "z"], ["y", "x"]])
def test_a_dot_is_written_out_as_in_the_headers_of_rs_tables(r, columns):
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (9, len(columns))), columns=columns)
    sides = [".", ".^2", "(.)^2", ". - x", ". + log(x) - 1", "log(x) + .", "0 + .", "x * .", ".:x"]
    sides += ["x/.", ". %in% x", "(. + x)^2", "x + (. - 1)", ". + offset(x)", "x  +  I(x^2)"]
    for formula in [*(f"y ~ {side}" for side in sides), "log(y + x) ~ .", "~ .^2"]:
        expected = r("deparse1(formula(terms(as.formula(f), data = d)))", f=formula, d=data)
        assert build_design(formula, data, needs_response=False).spec.written_out == expected
