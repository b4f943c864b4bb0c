"""``fit.contrast`` equals multcomp's ``glht``, and ``pool`` equals mice's."""

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg
from tests.means.test_against_emmeans import fitted

MODELS = [("glm", "quasipoisson"), ("lm", ""), ("geeglm", "poisson")]


@pytest.mark.parametrize(("kind", "family"), MODELS)
@pytest.mark.parametrize("adjust", ["none", "holm", "single-step"])
@pytest.mark.parametrize("sign", ["=", "<=", ">="])
def test_glht(ready, trial, kind, family, adjust, sign):
    fit = fitted(ready, trial, kind, "y ~ lage + v", family)
    texts = [f"v2 - v3 {sign} 0", f"lage {sign} 0.5", f"v4 {sign} 0"]
    ours = fit.contrast(texts, adjust=adjust)
    test = f"summary(multcomp::glht(f, h), multcomp::adjusted('{adjust}'))"
    lines = ready.lines(f"set.seed(1); print(s <- {test})", h=texts)
    theirs, table = ready("s$test[c('coefficients', 'sigma', 'pvalues')]"), ours.tidy()
    np.testing.assert_allclose(table["estimate"], theirs["coefficients"], 1e-6)
    np.testing.assert_allclose(table["std.error"], theirs["sigma"], 1e-6)
    is_simulated = adjust == "single-step"
    np.testing.assert_allclose(table["p.value"], theirs["pvalues"], 1e-6, 2e-3 * is_simulated)
    if not is_simulated:
        body = "\n".join(lines[lines.index("Linear Hypotheses:") :])
        assert body in str(ours)
    if adjust == "none":
        ends = ready(
            "confint(multcomp::glht(f, h), calpha = multcomp::univariate_calpha())$confint"
        )
        np.testing.assert_allclose(ours.confint(), ends, 1e-6)


def test_named_rows_and_ratios(trial):
    fit = pg.glm("y ~ trt", "poisson", trial)
    table = fit.contrast({"placebo": [1, 0], "progabide": [1, 1]}).tidy(exponentiate=True)
    np.testing.assert_allclose(
        table["estimate"], trial.groupby("trt", observed=True)["y"].mean()[table["contrast"]]
    )


def test_a_contrast_of_an_aliased_coefficient_is_missing(trial):
    fit = pg.lm("y ~ lbase + I(2 * lbase)", trial)
    with pytest.warns(pg.PygeeselWarning, match="aliased"):
        assert fit.contrast(["lbase", "I(2 * lbase)"]).tidy()["estimate"].isna().tolist() == [
            False,
            True,
        ]


@pytest.fixture
def imputed(ready, trial):
    rng, small = np.random.default_rng(1), trial.query("subject <= 40").drop(columns="day")
    lost = rng.random(len(small)) < 0.3
    sets = [
        small.assign(
            y=small["y"].mask(lost, rng.poisson(7, len(small))),
            lage=small["lage"] + lost * rng.normal(0, 0.2, len(small)),
        )
        for _ in range(5)
    ]
    ready.run("sets <- unname(sets)", sets={str(i): data for i, data in enumerate(sets)})
    return sets


def pooled(r, sets, kind, family, formula="y ~ lage + v"):
    options = {"lm": {}, "glm": {"family": family}}.get(kind, {"family": family, "id": "subject"})
    more = "".join(f", {name} = {value}" for name, value in options.items())
    for name, text in (("fits", formula), ("small", "y ~ lage")):
        r.run(f"{name} <- mice::as.mira(lapply(sets, function(s) {kind}({text}, data = s{more})))")
    return pg.pool([getattr(pg, kind)(formula, data=data, **options) for data in sets])


@pytest.mark.parametrize(("kind", "family"), [*MODELS, ("glm", "poisson")])
def test_mice(ready, imputed, kind, family):
    ours = pooled(ready, imputed, kind, family)
    theirs = pd.DataFrame(ready("as.list((p <- mice::pool(fits))$pooled)"))
    np.testing.assert_allclose(ours.pooled.iloc[:, 1:], theirs.iloc[:, 1:], 1e-6)
    assert str(ours).split("\n") == ready.lines("print(p)")
    assert str(ours.summary(True)).split("\n") == ready.lines("print(summary(p, conf.int = TRUE))")


@pytest.mark.parametrize("dfcom", [None, 40, np.inf])
def test_the_joint_test(ready, imputed, dfcom):
    pooled(ready, imputed, "lm", "")
    ours = pg.pool([pg.lm("y ~ lage + v", data) for data in imputed], dfcom).wald_test("v")
    given = {None: "df.com = 155", 40: "df.com = 40", np.inf: "df.com = NULL"}[dfcom]
    theirs = ready(f"mitml::testModels(fits$analyses, small$analyses, 'D1', {given})$test")
    np.testing.assert_allclose(
        [ours.statistic, ours.df, ours.df_residual, ours.p_value], theirs[0, :4], 1e-6
    )


def test_means_contrasts_and_averages_of_a_pool(ready, imputed):
    ours = pooled(ready, imputed, "lm", "")
    means, theirs = (
        pg.emmeans(ours, "v"),
        ready("as.list(summary(emmeans(fits, 'v', data = do.call(rbind, sets))))"),
    )
    np.testing.assert_allclose(means.tidy()["estimate"], theirs["emmean"], 1e-6)
    np.testing.assert_allclose(means.tidy()["std.error"], theirs["SE"], 1e-6)
    # emmeans keeps the df of complete data. Each of these is a coefficient, which mice pools.
    columns = ["estimate", "std.error", "df", "p.value"]
    wanted = pd.DataFrame(ready("as.list(summary(mice::pool(fits)))"))[columns][2:]
    for found in (
        means.contrast("trt.vs.ctrl", adjust="none"),
        ours.contrast(["v2", "v3", "v4"]),
        pg.avg_comparisons(ours, "v"),
    ):
        np.testing.assert_allclose(found.tidy()[columns], wanted, 1e-6)
    assert means.pairs().test(joint=True)["p.value"].item() == pytest.approx(
        ours.wald_test("v").p_value
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"formula": ". ~ . + lage"}, "only one has 'lage'"),
        ({"formula": "base ~ ."}, "responses differ"),
        ({"family": "quasipoisson"}, "families differ"),
        ({"offset": "log(t)"}, "offsets differ"),
    ],
)
def test_different_models_are_not_pooled(trial, change, message):
    fit = pg.glm("y ~ trt", "poisson", trial)
    with pytest.raises(pg.DataError, match=message):
        pg.pool([fit, fit.update(**change)])


def test_a_basis_that_differs_between_imputations_is_warned_of(trial):
    with pytest.warns(pg.PygeeselWarning, match="mix different things"):
        pg.pool(
            [
                pg.lm("y ~ poly(age, 2)", data)
                for data in (trial, trial.assign(age=trial["age"] + trial["b"]))
            ]
        )


def test_a_pool_keeps_given_degrees_of_freedom_and_warns_of_unlike_analyses(trial):
    fits = [
        pg.gee("y ~ trt", "subject", trial[n:], corstr=c)
        for n, c in ((0, "ar1"), (4, "independence"))
    ]
    with pytest.warns(pg.PygeeselWarning) as caught:
        pooled = pg.pool(fits)
    assert [str(w.message)[:22] for w in caught] == [
        "The fits differ in cor",
        "The fits have 232 to 2",
    ]
    assert (pg.emmeans(pooled, "trt", df=5).pairs().tidy()["df"] == 5).all()
    with pytest.raises(pg.DataError, match="families differ"):
        pg.pool([pg.glm("y ~ trt", pg.tweedie(power, 0), trial) for power in (1.1, 1.9)])
