"""Means, trends and contrasts equal those of emmeans, in numbers and in print."""

# ruff: noqa: E501 (each R call stands on one line with its port)

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pygeesel as pg

RICH = "y ~ lbase + trt * v + g"


def fitted(r, data, kind, formula, family="gaussian", **options):
    more = "".join(f", {name} = {value}" for name, value in options.items())
    if kind == "lm":
        r.run(f"f <- lm({formula}, d{more})")
        return pg.lm(formula, data, **options)
    if kind == "glm.nb":
        r.run(f"f <- MASS::glm.nb({formula}, d)")
        return pg.glm_nb(formula, data)
    if kind == "glm":
        r.run(f"f <- glm({formula}, {family}, d{more})")
        return pg.glm(formula, family, data, **options)
    settings = f"data = d, id = subject, family = {family}, corstr = 'exchangeable'"
    r.run(f"f <- {kind}({formula}, {settings}{more})")
    options |= {"data": data, "id": "subject", "family": family, "corstr": "exchangeable"}
    return getattr(pg, kind)(formula, **options)


def assert_same(r, ours, code, in_print=True):
    lines = r.lines(f"shown(x <- {code})")
    table = ours if isinstance(ours, pd.DataFrame) else ours.summary()
    theirs = r("as.list(if (is.data.frame(x)) x else summary(x))")
    assert list(table) == list(theirs)
    for name, column in table.items():
        if column.dtype.kind == "f" and not isinstance(np.ravel(theirs[name])[0], str):
            # R finds Tukey's quantile to 1e-4, and its tail to 1e-8.
            is_end = name.endswith("CL") and "adjustment" in str(table)
            atol = 1e-4 * np.nanmax(table["SE"]) if is_end else 1e-7 * (name == "p.value")
            np.testing.assert_allclose(column, theirs[name], 1e-6, atol + 1e-12, err_msg=name)
    if in_print:
        assert str(ours) == "\n".join(lines)


ONE, TWO = {"v": ["1", "2"]}, "at = list(v = c('1', '2'))"
CALLS = {
    "emmeans(f, ~trt | v)": lambda f: pg.emmeans(f, "~ trt | v"),
    "emmeans(f, 'trt', c('v', 'g'))": lambda f: pg.emmeans(f, "trt", ["v", "g"]),
    "emmeans(f, ~1)": lambda f: pg.emmeans(f, "~ 1"),
    "emmeans(f, ~g, type = 'response', level = 0.9)": lambda f: pg.emmeans(f, "g", type="response", level=0.9),
    "emmeans(f, ~trt)": lambda f: pg.emmeans(f, "~ trt"),
    "emmeans(f, ~g, df = 7.125)": lambda f: pg.emmeans(f, "~ g", df=7.125),
    "pairs(emmeans(f, ~g, type = 'response'))": lambda f: pg.emmeans(f, "g", type="response").pairs(),
    "confint(pairs(emmeans(f, ~v | trt)))": lambda f: pg.emmeans(f, "~ v | trt").pairs().confint(),
    "pairs(emmeans(f, ~g), reverse = TRUE)": lambda f: pg.emmeans(f, "g").pairs(reverse=True),
    "pairs(emmeans(f, ~trt * v), simple = 'trt')": lambda f: pg.emmeans(f, "~ trt * v").pairs(simple="trt"),
    f"pairs(emmeans(f, ~trt * v, {TWO}))": lambda f: pg.emmeans(f, "~ trt * v", at=ONE).pairs(),
    f"pairs(pairs(emmeans(f, ~trt | v, {TWO})), by = NULL)": lambda f: pg.emmeans(f, "~ trt | v", at=ONE).pairs().pairs(by=None),
    "summary(pairs(emmeans(f, ~v | trt)), by = NULL)": lambda f: pg.emmeans(f, "~ v | trt").pairs().summary(by=None),
    "pairs(emmeans(f, ~lbase, at = list(lbase = c(-1, 0.123456789))))": lambda f: pg.emmeans(f, "lbase", at={"lbase": [-1, 0.123456789]}).pairs(),
    "emmeans(f, ~g | lbase, at = list(lbase = c(1, -0.123456)))": lambda f: pg.emmeans(f, "~ g | lbase", at={"lbase": [1, -0.123456]}),
    "pairs(emmeans(f, ~g | lbase, at = list(lbase = 1:0)))": lambda f: pg.emmeans(f, "~ g | lbase", at={"lbase": [1, 0]}).pairs(),
    "test(emmeans(f, ~g, type = 'response'), null = 1, side = '>')": lambda f: pg.emmeans(f, "g", type="response").test(null=1, side=">"),
    "confint(emmeans(f, ~g), side = '<', adjust = 'tukey')": lambda f: pg.emmeans(f, "g").confint(side="<", adjust="tukey"),
    "contrast(emmeans(f, ~v | trt), 'trt.vs.ctrl', ref = 2:3)": lambda f: pg.emmeans(f, "~ v | trt").contrast("trt.vs.ctrl", ref=[2, 3]),
    "contrast(emmeans(f, ~v | trt), 'consec', reverse = TRUE, adjust = 'none')": lambda f: pg.emmeans(f, "~ v | trt").contrast("consec", reverse=True, adjust="none"),
    "contrast(emmeans(f, ~trt * v), interaction = c('pairwise', 'consec'))": lambda f: pg.emmeans(f, "~ trt * v").contrast(interaction=["pairwise", "consec"]),
    "contrast(emmeans(f, ~v * trt | g, type = 'response'), interaction = c('poly', 'trt.vs.ctrl'))": lambda f: pg.emmeans(f, "~ v * trt | g", type="response").contrast(interaction=["poly", "trt.vs.ctrl"]),
    "contrast(emmeans(f, ~g, type = 'response'), list(a = c(1, -1, 0), b = c(1, 1, 0)))": lambda f: pg.emmeans(f, "g", type="response").contrast({"a": [1, -1, 0], "b": [1, 1, 0]}),
    "pairs(emmeans(f, ~g, regrid = 'response'))": lambda f: pg.emmeans(f, "g", regrid="response").pairs(),
    "regrid(emmeans(f, ~g))": lambda f: pg.emmeans(f, "g").regrid(),
    "emmeans(f, ~g, weights = 1:8)": lambda f: pg.emmeans(f, "g", weights=range(1, 9)),
    "emtrends(f, ~trt, 'lbase')": lambda f: pg.emtrends(f, "trt", "lbase"),
    "emtrends(f, ~g, 'lbase', regrid = 'response')": lambda f: pg.emtrends(f, "g", "lbase", regrid="response"),
}  # fmt: skip
MODELS = [("glm", RICH, "poisson"), ("lm", RICH), ("geeglm", "b" + RICH[1:], "binomial")]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model[0])
@pytest.mark.parametrize("code", CALLS)
def test_a_call(ready, trial, model, code):
    assert_same(ready, CALLS[code](fitted(ready, trial, *model)), code)


@pytest.mark.parametrize("model", MODELS[:2], ids=lambda model: model[0])
@pytest.mark.parametrize(
    "method",
    ["pairwise", "revpairwise", "dunnett", "trt.vs.ctrlk", "poly", "eff", "del.eff", "identity"],
)
def test_a_method_with_its_own_adjustment(ready, trial, model, method):
    means = pg.emmeans(fitted(ready, trial, *model), "~ v | trt", type="response")
    code = f"summary(contrast(emmeans(f, ~v | trt, type = 'response'), '{method}'), infer = TRUE)"
    assert_same(ready, means.contrast(method).summary(True), code)


@pytest.mark.parametrize(
    "adjust",
    [
        "none",
        "sidak",
        "bonf",
        "scheffe",
        "dunnettx",
        "holm",
        "hochberg",
        "hommel",
        "fdr",
        "BH",
        "BY",
    ],
)
def test_an_adjustment(ready, trial, adjust):
    ours = pg.emmeans(fitted(ready, trial, "lm", RICH), "~ trt * g").pairs(adjust=adjust)
    code = f"summary(pairs(emmeans(f, ~trt * g), adjust = '{adjust}'), infer = TRUE)"
    assert_same(ready, ours.summary(True), code)


@pytest.mark.parametrize("method", ["consec", "mean_chg"])
@pytest.mark.parametrize("side", ["=", ">", "<"])
def test_the_multivariate_t_within_the_error_of_rs_simulation(ready, trial, method, side):
    means = pg.emmeans(fitted(ready, trial, "lm", RICH), "~ v | trt")
    ours = means.contrast(method).summary(True, side=side)
    code = f"summary(contrast(emmeans(f, ~v | trt), '{method}'), infer = TRUE, side = '{side}')"
    theirs = ready(f"set.seed(1); as.list({code})")
    assert list(ours["contrast"]) == theirs["contrast"]
    np.testing.assert_allclose(ours["p.value"], theirs["p.value"], atol=2e-3)
    np.testing.assert_allclose(ours["lower.CL"], theirs["lower.CL"], atol=0.01 * ours["SE"].max())


@pytest.mark.parametrize(
    "model",
    [
        ("gee", "b ~ trt + g", "binomial"),
        ("geeglm", "y ~ g + poly(age, 2) + factor(period)", "gaussian"),
        ("glm.nb", "y ~ g + ns(base, 3)"),
        ("glm", "y ~ g + offset(log(t))", "quasipoisson"),
        ("glm", "y ~ g + scale(age) + V4 + old + day", "gaussian"),
        ("lm", "y ~ g + factor(age > 30)"),
        ("glm", "age ~ g", "Gamma"),
        ("glm", "base ~ g", "inverse.gaussian"),
        ("glm", "cbind(t, 5 - t) ~ g + trt", "binomial('probit')"),
        ("glm", "b ~ g + cut(base, c(0, 30, 200)) + I(age > 30)", "quasibinomial"),
        *[("lm", f"{y} ~ g") for y in ("log(base)", "log2(base)", "log10(base)", "log1p(y)")],
        *[("lm", f"{y} ~ g") for y in ("sqrt(y + 0.5)", "2 * sqrt(y)", "scale(base)", "exp(lage)")],
    ],
    ids=" ".join,
)
def test_a_model(ready, trial, model):
    means = pg.emmeans(fitted(ready, trial, *model), "g", type="response")
    assert_same(ready, means, "emmeans(f, ~g, type = 'response')")
    assert_same(ready, means.pairs(), "pairs(x)")


@pytest.mark.parametrize("response", ["log(y + 1)", "asin(sqrt(base/200))"])
def test_a_response_whose_scale_r_names_in_two_ways(ready, trial, response):
    means = pg.emmeans(fitted(ready, trial, "lm", f"{response} ~ g"), "g", type="response")
    assert_same(ready, means, "emmeans(f, ~g, type = 'response')")
    assert_same(ready, means.pairs(), "pairs(x)", in_print=False)


def test_a_link_and_a_transformation_together(ready, trial):
    fit = fitted(ready, trial, "glm", "sqrt(base) ~ g", "Gamma('log')")
    assert_same(ready, pg.emmeans(fit, "g", type="response"), "emmeans(f, ~g, type = 'response')")


@pytest.mark.parametrize("weights", ["equal", "proportional", "outer", "cells", "flat"])
@pytest.mark.parametrize("at", ["", "g"])
def test_weights(ready, trial, weights, at):
    options = {"subset": "subject %% 5 != period & !(old & period == 2)"}
    fit = fitted(ready, trial, "glm", "y ~ g * trt + v + old + odd:lbase", "poisson", **options)
    ours = pg.emmeans(fit, "~ g | old", weights=weights, at={"g": ["c", "A"]} if at else None)
    fixed = "list(g = c('c', 'A'))" if at else "list()"
    assert_same(ready, ours, f"emmeans(f, ~g | old, weights = '{weights}', at = {fixed})")


@pytest.mark.parametrize("offset", [None, 0, [0, 1]])
def test_an_offset_argument(ready, trial, offset):
    fit = fitted(ready, trial, "glm", "y ~ trt", "poisson", offset="log(t)")
    given = {None: "", "0": ", offset = 0", "[0, 1]": ", offset = 0:1"}[
        offset if offset is None else str(offset)
    ]
    assert_same(ready, pg.emmeans(fit, "trt", offset=offset), f"emmeans(f, ~trt{given})")


@pytest.mark.parametrize("adjust", ["tukey", "holm", "sidak"])
def test_cells_that_are_not_estimable(ready, trial, adjust):
    fit = fitted(
        ready, trial, "glm", "y ~ trt * v", "poisson", subset="period > 1 | trt == 'placebo'"
    )
    assert_same(ready, pg.emmeans(fit, "~ v"), "emmeans(f, ~v)")
    pairs = pg.emmeans(fit, "~ v | trt").pairs(adjust=adjust)
    assert_same(ready, pairs, f"pairs(emmeans(f, ~v | trt), adjust = '{adjust}')")


@pytest.mark.parametrize("specs", ["trt", "region", "centre"])
@pytest.mark.parametrize("weights", ["equal", "cells"])
def test_nested_factors(ready, trial, specs, weights):
    fit = fitted(ready, trial, "lm", "lage ~ trt + region + factor(centre)")
    assert_same(
        ready,
        pg.emmeans(fit, specs, weights=weights),
        f"emmeans(f, '{specs}', weights = '{weights}')",
    )


@pytest.mark.parametrize("var", ["base", "log(base)"])
def test_a_curved_trend(ready, trial, var):
    fit = fitted(ready, trial, "geeglm", "y ~ trt * log(base) + I(base^2)", "poisson")
    ours = pg.emtrends(fit, "~ trt | base", var, at={"base": [10, 40]})
    assert_same(ready, ours, f"emtrends(f, ~trt | base, '{var}', at = list(base = c(10, 40)))")
    assert_same(ready, ours.pairs(), "pairs(x)")


def test_a_two_sided_formula(ready, trial):
    ours = pg.emmeans(fitted(ready, trial, "lm", RICH), "pairwise ~ v | trt", adjust="holm")
    assert str(ours).split("\n") == ready.lines(
        "print(emmeans(f, pairwise ~ v | trt, adjust = 'holm'))"
    )


def test_a_joint_test(ready, trial):
    ours = pg.emmeans(fitted(ready, trial, "lm", RICH), "~ v | trt").pairs().test(joint=True)
    theirs = ready("as.list(test(pairs(emmeans(f, ~v | trt)), joint = TRUE))")
    for name in ("df1", "df2", "p.value"):
        np.testing.assert_allclose(ours[name], theirs[name], 1e-6)


def test_cr2_gives_each_contrast_the_degrees_of_freedom_of_clubsandwich(ready, trial):
    means = pg.emmeans(fitted(ready, trial, "lm", RICH), "g", vcov="CR2", cluster="subject")
    theirs = ready("""as.list(clubSandwich::linear_contrast(f, "CR2", cluster = d$subject,
        contrasts = pairs(emmeans(f, ~g))@linfct))""")
    ours = means.pairs().confint(adjust="none")
    for own, name in (("SE", "SE"), ("df", "df"), ("lower.CL", "CI_L")):
        np.testing.assert_allclose(ours[own], theirs[name], 1e-6)


TERMS = [
    "trt",
    "v",
    "g * trt",
    "poly(lage, 2)",
    "sqrt(base):trt",
    "old",
    "factor(t)",
    "odd",
    "g:lbase",
]


@settings(max_examples=25)
@given(
    st.sampled_from(["glm", "gee", "geeglm"]),
    st.sampled_from([("y", "poisson"), ("b", "binomial"), ("y", "gaussian")]),
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(["equal", "proportional", "outer", "cells"]),
    st.sampled_from(["link", "response"]),
)
def test_generated_models(ready, trial, kind, outcome, terms, weights, type):
    fit = fitted(ready, trial, kind, f"{outcome[0]} ~ g + {' + '.join(terms)}", outcome[1])
    ours = pg.emmeans(fit, "g", weights=weights, type=type)
    assert_same(ready, ours, f"emmeans(f, ~g, weights = '{weights}', type = '{type}')")
    assert_same(ready, ours.pairs(), "pairs(x)")


def test_a_predictor_in_the_offset_leaves_it_at_its_mean(ready, trial):
    fit = fitted(ready, trial, "glm", "y ~ factor(period) + offset(log(period))", "poisson")
    assert_same(ready, pg.emmeans(fit, "period"), "emmeans(f, ~period)")
