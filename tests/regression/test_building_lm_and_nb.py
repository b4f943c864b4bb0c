"""``add1``, tests of types II and III, and ``step``, for ``lm`` and ``glm_nb`` against R."""

import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.inference.building import stepAIC

KINDS = {"lm": ("lm", "log(y + 1)"), "glm_nb": ("MASS::glm.nb", "y")}
SCOPE = "~ .^2 + lbase + sqrt(period + age)"


@pytest.fixture(params=KINDS)
def fit(request, r, epilepsy):
    function, response = KINDS[request.param]
    formula, data = (
        f"{response} ~ lage * trt + factor(period)",
        epilepsy.assign(w=epilepsy.age / 30),
    )
    r.run(
        f"""assign("epilepsy", d, globalenv())
        fit <- {function}({formula}, epilepsy, weights = w, contrasts = list(trt = "contr.sum"))
        glm.nb <- MASS::glm.nb""",
        d=data,
    )
    return getattr(pg, request.param)(formula, data, weights="w", contrasts={"trt": "contr.sum"})


def same_table(r, table, code):
    assert_allclose(table.to_numpy(float), r(f"as.matrix({code})"), rtol=1e-6)
    assert str(table).split("\n") == r.lines(f"print({code})")
    assert "p.value" in table.tidy()


def test_add1_equals_rs(r, fit):
    for test in ("Chisq", "F" if isinstance(fit, pg.LmFit) else "Rao"):
        same_table(r, fit.add1(SCOPE, test, k=3), f"add1(fit, {SCOPE}, test = '{test}', k = 3)")


@pytest.mark.parametrize("type", [2, 3])
def test_partial_tests_equal_cars(r, fit, type):
    same_table(r, fit.anova(type=type), f"car::Anova(fit, type = {type})")
    wald = "" if isinstance(fit, pg.LmFit) else ", test.statistic = 'Wald'"
    r.run(f"table <- car::Anova(fit, type = {type}, vcov. = sandwich::vcovHC(fit){wald})")
    ours = fit.anova(type=type, vcov="HC3")
    assert_allclose(ours.to_numpy(float), r("as.matrix(table)"), rtol=1e-6)
    theirs = r.lines("print(table)")
    assert str(ours).split("\n")[1:] == theirs[theirs.index(ours.heading.split("\n")[1]) :]


def test_each_term_keeps_its_own_degrees_of_freedom_under_cr2(epilepsy):
    options = {"type": 2, "vcov": "CR2", "cluster": "subject"}
    ours, same = (fit("y ~ lbase + trt", data=epilepsy).anova(**options) for fit in (pg.lm, pg.glm))
    assert_allclose(ours["Res.Df"], same["Res.Df"])


@pytest.mark.parametrize("k", [2, 8])
def test_step_takes_rs_path(r, fit, k, capsys):
    found = pg.step(fit, SCOPE, k=k)
    assert capsys.readouterr().out.rstrip().split("\n") == r.lines(
        f"found <- step(fit, {SCOPE}, k = {k})"
    )
    assert type(found) is type(fit)
    assert len(found.steps) > 2
    assert_allclose(found.steps.iloc[:, 1:], r("as.matrix(found$anova[-1])"), rtol=1e-5)
    assert_allclose(found.coefficients, r("coef(found)"), rtol=1e-5)


@pytest.mark.parametrize("k", [2, 8])
def test_stepaic_takes_masss_path(r, fit, k, capsys):
    found = stepAIC(fit, SCOPE, k=k)
    assert capsys.readouterr().out.rstrip().split("\n") == r.lines(
        f"found <- MASS::stepAIC(fit, {SCOPE}, k = {k})"
    )
    assert len(found.steps) > 2
    assert_allclose(found.steps.iloc[:, 1:], r("as.matrix(found$anova[-1])"), rtol=1e-5, atol=1e-5)
    assert_allclose(found.coefficients, r("coef(found)"), rtol=1e-5)
