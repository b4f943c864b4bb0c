"""Every way to fit a model, and every way to report one. A new model or method gets a line here."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pygeesel as pg


class Fitter(NamedTuple):
    """``call(formula, data, family, **options)`` groups the rows by ``id``."""

    call: Callable
    sandwich: dict  # What makes a method report a sandwich.
    tests: tuple  # Those of anova and drop1.
    start: str | None = "start"  # None for a model with one link.
    has_waves: bool = True
    has_dropout: bool = False  # Every cluster has every visit once, and the formula has two parts.
    has_categories: bool = False  # A row has several linear predictors, and a visit has one row.
    has_sandwich: bool = True


def _clustered(fit, id):
    if id is not None:
        fit.vcov(cluster=id)
    return fit


def _glm(formula, data, family, id=None, **options):
    return _clustered(pg.glm(formula, family, data, **options), id)


def _firth(formula, data, family, **options):
    return pg.glm(formula, family, data, method="firth", **options)


def _lm(formula, data, family, id=None, **options):
    return _clustered(pg.lm(formula, data, tol=1e-11, **options), id)


def _glm_nb(formula, data, family, id=None, **options):
    # Zeros and ones are not overdispersed; zeros and fives are.
    return _clustered(pg.glm_nb(formula, data.assign(y=5 * data.y), **options), id)


def _gee(function, **fixed):
    def call(formula, data, family, **options):
        return function(formula, data=data, family=family, **{"id": "id", **fixed, **options})

    return call


def _select(formula, data, family, id="id", corstr="exchangeable", **options):
    return pg.select_corstr(formula, id, data, family, [corstr], **options).fit


def _alr(formula, data, family, id="id", corstr="exchangeable", **options):
    logor = "toeplitz" if corstr == "ar1" else "exchangeable"  # Only the first uses the visits.
    return pg.alr(formula, id, data, logor=logor, tol=1e-6, **options)


def _wglmgee(formula, data, family, id="id", corstr="exchangeable", **options):
    leaves = (data.id % 4 == 2) & ~data.id.duplicated(keep="last")
    data = data.assign(y=data.y.mask(leaves))
    return pg.wglmgee(f"{formula} | 1", id, data, family, corstr, toler=1e-6, maxit=100, **options)


def _multinomial(function):
    def call(formula, data, family, id="id", corstr="exchangeable", waves=None, **options):
        data = data.assign(y=data.y + np.random.default_rng(1).integers(2, size=len(data)))
        structure = "independence" if corstr == "independence" else "time.exch"
        options |= {"LORstr": structure, "tolerance": 1e-6, "maxiter": 100}
        return function(formula, data, id, waves, **options)

    return call


def _spatial(method):
    def call(formula, data, family, id="id", **options):
        settings = {"model": "exponential", "dmax": 25, "se": "hac", "method": method}
        return pg.spatial_logit(formula, data, ("east", "north"), blocks=id, **settings, **options)

    return call


GEE_TESTS = ("Wald", "score")
FITTERS = {
    "glm": Fitter(_glm, {"cluster": "id"}, ("LRT", "Rao"), has_waves=False),
    "lm": Fitter(_lm, {"cluster": "id"}, ("F", "Chisq"), None, False),
    "glm_nb": Fitter(_glm_nb, {"cluster": "id"}, ("LRT",), None, False),
    "gee": Fitter(_gee(pg.gee, corstr="exchangeable", tol=1e-6, maxiter=100), {}, GEE_TESTS, "b"),
    "geeglm": Fitter(_gee(pg.geeglm, corstr="exchangeable"), {}, GEE_TESTS),
    "pseudolikelihood": Fitter(
        _gee(pg.geeglm, corstr="exchangeable", estimator="pseudolikelihood"), {}, GEE_TESTS
    ),
    "firth": Fitter(_firth, {}, ("LRT",), None, False, has_sandwich=False),
    "firth_gee": Fitter(
        _gee(pg.gee, method="firth", corstr="exchangeable", tol=1e-6), {}, ("Wald",), None
    ),
    "geese": Fitter(_gee(pg.geese, corstr="exchangeable"), {}, GEE_TESTS, "b"),
    "alr": Fitter(_alr, {}, GEE_TESTS, None),
    "wglmgee": Fitter(_wglmgee, {}, GEE_TESTS, has_dropout=True),
    "ordLORgee": Fitter(_multinomial(pg.ordLORgee), {}, GEE_TESTS, None, has_categories=True),
    "nomLORgee": Fitter(_multinomial(pg.nomLORgee), {}, GEE_TESTS, None, has_categories=True),
    "select_corstr": Fitter(_select, {}, GEE_TESTS),
    "pairwise": Fitter(_spatial("pairwise"), {}, ("lr", "score", "wald"), None, False),
    "hybrid": Fitter(_spatial("hybrid"), {}, ("score", "wald"), None, False),
}

# Each reports the variance of ``name``, a coefficient.
REPORTS = {
    "vcov": lambda fit, name, **robust: fit.vcov(**robust),
    "confint": lambda fit, name, **robust: fit.confint(parm=name, **robust),
    "tidy": lambda fit, name, **robust: fit.tidy(**robust),
    "summary": lambda fit, name, **robust: str(fit.summary(**robust)),
    "wald_test": lambda fit, name, **robust: fit.wald_test(name, **robust),
    "predict": lambda fit, name, **robust: fit.predict(se_fit=True, **robust),
    "terms": lambda fit, name, **robust: fit.predict(type="terms", se_fit=True, **robust),
    "model_table": lambda fit, name, **robust: pg.model_table(fit, **robust),
}


def fitters(applies=lambda fitter: True):
    chosen = {name: fitter for name, fitter in FITTERS.items() if applies(fitter)}
    return pytest.mark.parametrize("fitter", chosen.values(), ids=list(chosen))


def study(seed=0, clusters=60, size=6):
    """Clusters at their own places, with a binary ``y`` that depends on ``x`` and on them."""
    rng, id = np.random.default_rng(seed), np.arange(clusters * size) // size
    east, north = rng.uniform(0, 100, (2, clusters))[:, id]
    x, visit = rng.normal(size=len(id)).round(2), np.arange(len(id)) % size
    eta = x / 2 + 0.7 * rng.normal(size=clusters)[id] + np.sin(east / 12) / 2
    y = (rng.logistic(size=len(id)) < eta) * 1
    columns = {"id": id, "visit": visit, "east": east, "north": north, "x": x, "y": y}
    return pd.DataFrame({**columns, "arm": id % 2, "g": np.array(list("abc"))[visit % 3]})


def said(function, *arguments, **options):
    """Return a call's result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pg.PygeeselWarning)
        result = function(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


# The shared study is small for dropout weights, and tests/marginal/dropout tests that warning.
despite_few_clusters = pytest.mark.filterwarnings("ignore:With these weights and so few clusters")
