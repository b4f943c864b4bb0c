"""vif, add1 and the tests of types II and III."""

import formulaic
import numpy as np
import pytest

import pygeesel as pg
from tests.building.generated import same_printout, same_table
from tests.traps.fitters import despite_few_clusters, fitters, said, study

pytestmark = pytest.mark.filterwarnings("ignore:The contrasts of")
MODEL = "y ~ lbase * trt + p"


@pytest.mark.parametrize("type", [2, 3])
@pytest.mark.parametrize("test", ["LR", "Wald", "F"])
def test_partial_tests_of_a_glm_are_cars(r, trial, type, test):
    r.run("fit <- glm(y ~ lbase * trt * p + lage, quasipoisson, d)", d=trial)
    table = pg.glm("y ~ lbase * trt * p + lage", "quasipoisson", trial).anova(type=type, test=test)
    code = f"car::Anova(fit, type = {type}, test.statistic = '{test}')"
    same_table(table, r, code)
    assert str(table).split("\n") == r.lines(f"print({code})")
    theirs, ours = r(f"as.list(broom::tidy({code}))"), table.tidy()
    assert ours["term"].tolist() == theirs["term"]
    assert np.allclose(ours["p.value"], theirs["p.value"], equal_nan=True)


@pytest.mark.parametrize("type", ["II", "III"])
def test_a_clustered_covariance_is_used_as_car_uses_it(r, trial, type):
    r.run(f"fit <- glm({MODEL}, poisson, d); V <- sandwich::vcovCL(fit, ~ subject)", d=trial)
    fit = pg.glm(MODEL, "poisson", trial)
    first, *rest = str(fit.anova(type=type, cluster="subject")).split("\n")
    assert "clustered" in first
    code = f"print(car::Anova(fit, type = '{type}', test.statistic = 'Wald', vcov. = V))"
    same_printout("\n".join(rest), r.lines(code))
    assert np.allclose(fit.anova(type=type, vcov=r("V")), fit.anova(type=type, cluster="subject"))


def test_cr2_gives_each_term_the_degrees_of_freedom_of_clubsandwich(r, trial):
    theirs = r(
        f"""fit <- lm({MODEL}, d); V <- clubSandwich::vcovCR(fit, d$subject, 'CR2')
        given <- diag(7)[2, ] - V[2, 7] / V[7, 7] * diag(7)[7, ]
        sapply(list(t(given), diag(7)[4:6, ]), function(L) unlist(
            clubSandwich::Wald_test(fit, L, V)[c('df_num', 'df_denom', 'Fstat', 'p_val')]))""",
        d=trial,
    )
    for table in (
        pg.glm(MODEL, data=trial).anova(type=2, vcov="CR2", cluster="subject"),
        pg.geeglm(MODEL, data=trial, id="subject").anova(type=2, vcov="CR2"),
    ):
        assert np.allclose(table.loc[["lbase", "p"]], theirs.T, rtol=1e-6, atol=0)


@pytest.mark.parametrize("formula", ["y ~ lbase + twice + trt * p", "y ~ lbase + trt * p"])
def test_wald_tests_with_aliased_columns_are_the_comparisons_of_models(r, trial, formula):
    trial = trial.query("not (trt == 'placebo' and period == 2)")
    theirs = r(f"as.matrix(car::Anova(lm({formula}, d)))", d=trial)[:-1]
    theirs[theirs[:, 1] == 0, 2] = np.nan  # car divides rounding error by 0.
    fit = pg.glm(formula, data=trial)
    table = fit.anova(type=2, test="Wald")
    assert table["Df"].tolist() == theirs[:, 1].tolist()
    assert np.allclose(table["Chisq"] / table["Df"], theirs[:, 2], equal_nan=True)
    assert "aliased" in said(fit.anova, type=3)[1]


@pytest.mark.parametrize(
    ("formula", "contrasts", "warns"),
    [
        ("y ~ lbase * trt", None, True),
        ("y ~ p * trt", {"p": "contr.sum"}, True),
        ("y ~ p * trt", "contr.helmert", False),
        ("y ~ lbase * ordered(period) + trt", None, False),
        ("y ~ trt / lbase", None, False),
        (formulaic.Formula("y ~ lbase * trt"), None, True),
        (formulaic.Formula("y ~ lbase * C(trt, contr.sum)"), None, False),
    ],
)
def test_type_3_warns_of_contrasts_that_do_not_sum_to_zero(trial, formula, contrasts, warns):
    fit = pg.glm(formula, "poisson", trial, contrasts=contrasts)
    assert ("do not sum to zero" in said(fit.anova, type=3)[1]) == warns
    assert not said(fit.anova, type=2)[1]


@fitters(lambda fitter: "LRT" not in fitter.tests and "F" not in fitter.tests)
@despite_few_clusters
def test_each_test_of_a_term_is_that_between_two_fits(fitter):
    data = study(clusters=40)
    small, large = (fitter.call(f, data, "binomial") for f in ("y ~ arm", "y ~ arm + x"))
    full = fitter.call("y ~ arm * x", data, "binomial")
    for test in fitter.tests:
        expected = small.anova(large, test=test).iloc[-1, -1]
        assert small.add1("x", test).iloc[-1, -1] == pytest.approx(expected, rel=1e-3)
        assert large.anova(type=3, test=test).iloc[-1, -1] == pytest.approx(expected, rel=1e-3)
        if test.lower() != "wald":
            found = full.anova(type=2, test=test).loc["x"].iloc[-1]
            assert found == pytest.approx(expected, rel=1e-3)


@fitters()
@despite_few_clusters
def test_vif_is_the_ratio_of_determinants_for_every_fit(fitter):
    fit = fitter.call("y ~ x + g + arm", study(clusters=40), "binomial")
    letters = fit.coefficients.index.str[0]
    is_slope, det = letters.isin(list("xga")), np.linalg.det
    v = fit.vcov(**fitter.sandwich).to_numpy()[np.ix_(is_slope, is_slope)]
    masks = [letters[is_slope] == letter for letter in "xga"]
    expected = [det(v[own][:, own]) * det(v[~own][:, ~own]) / det(v) for own in masks]
    assert np.allclose(pg.vif(fit, **fitter.sandwich).tidy()["gvif"], expected)


def test_vif_keeps_its_digits_for_nearly_collinear_terms(trial):
    trial = trial.assign(near=trial["lbase"] + 1e-6 * trial["lage"])
    rest = pg.glm("lage ~ lbase", data=trial).deviance * 1e-12
    expected = trial["near"].var(ddof=0) * len(trial) / rest
    assert np.allclose(pg.vif(pg.glm("y ~ lbase + near", data=trial))["GVIF"], expected, rtol=1e-6)


@pytest.mark.parametrize("test", ["none", "Chisq", "Rao", "F"])
def test_add1_of_listed_terms_is_rs(r, trial, test):
    r.run("fit <- glm(y + 1 ~ lbase + trt + p, Gamma('log'), d)", d=trial)
    table = pg.glm("y + 1 ~ lbase + trt + p", "Gamma(link='log')", trial).add1(
        ["lage", "p:trt"], test, k=3
    )
    same_table(table, r, f"add1(fit, c('lage', 'p:trt'), test = '{test}', k = 3)")


def test_the_score_test_of_add1_allows_for_an_offset(r, trial):
    table = pg.glm("y ~ trt + offset(lbase)", "poisson", trial).add1("lage", "Rao")
    code = """fit <- glm(y ~ trt + offset(lbase), poisson, d)
              statmod::glm.scoretest(fit, d$lage)^2"""
    assert table["Rao score"].iloc[1] == pytest.approx(r(code, d=trial), rel=1e-5)


def test_add1_fits_each_model_in_its_own_coding_and_on_common_rows(r, trial):
    trial.loc[:9, "lage"] = np.nan
    fit = pg.glm("y ~ 0 + lbase", "poisson", trial)
    with pytest.warns(pg.PygeeselWarning, match="'lage'.* 226 complete rows of the fit's 236"):
        table = fit.add1("~ . + trt + p + lage")
    code = """sapply(c('NULL', 'trt', 'p', 'lage'), function(term)
                  AIC(glm(paste('y ~ 0 + lbase +', term), poisson, na.omit(d))))"""
    assert np.allclose(table["AIC"], r(code, d=trial))
    assert table["Df"].tolist()[1:] == [2, 4, 1]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.anova(type=4), "type must be"),
        (lambda fit: fit.anova(fit, type=2), "one fit"),
        (lambda fit: fit.anova(vcov="HC3"), "type=2"),
        (lambda fit: fit.anova(type=2, test="LR", vcov="HC3"), "test='Wald'"),
        (lambda fit: fit.anova(type=2, test="F", dispersion=2), "dispersion"),
        (lambda fit: fit.update("~ 1").anova(type=2), "no terms"),
        (lambda fit: fit.add1("~ ."), "no term that the model lacks"),
        (lambda fit: fit.add1("lagee"), "lage'"),
        (lambda fit: fit.add1(3), "A scope is"),
        (lambda fit: fit.update(formulaic.Formula("y ~ trt")).add1("p"), "as a string"),
        (lambda fit: pg.vif(fit.update("~ p")), "two terms"),
        (lambda fit: pg.vif(fit.update("~ . + twice")), "aliased.*'twice'"),
        (lambda fit: pg.vif(fit, cluster="trt"), "singular"),
        (lambda fit: pg.vif(fit.coefficients), "Expected a fit"),
    ],
)
def test_bad_input_is_named(trial, call, words):
    with pytest.raises(pg.PygeeselError, match=words):
        call(pg.glm(MODEL, "poisson", trial))
