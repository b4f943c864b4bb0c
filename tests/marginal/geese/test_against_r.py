import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg
from pygeesel.marginal.geepack_parts import HasGeese
from tests.marginal.geese.agreement import assert_same
from tests.porting.examples import fetch, recorded

BY_CLUSTER, BY_PAIR = (np.c_[np.ones(n), np.sin(np.arange(n))] for n in (40, 240))
ALL_JACKKNIVES = {"jack": True, "j1s": True, "fij": True}


def fit_both(r, data, formula="y ~ x", sformula="~ 1", **options):
    options = {"family": "poisson", **options}
    code = {"family", "weights", "waves", "subset"}
    spelled = [
        f"{k.replace('_', '.')} = {v if k in code else f'a_{k}'}" for k, v in options.items()
    ]
    values = {f"a_{name}": value for name, value in options.items()}
    call = f"geese({formula}, {sformula}, id = id, data = d, {', '.join(spelled)})"
    r.run(f"library(geepack); fit <- {call}", d=data, **values)
    return pg.geese(formula, sformula, "id", data=data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"sformula": "~ g"},
        {"sformula": "~ g", "corstr": "exch", "family": "gaussian", "weights": "w"},
        {"sformula": "~ g + x", "corstr": "ar1", "sca_link": "log", "cor_link": "fisherz"},
        {"sformula": "~ g + offset(o)", "corstr": "unstr", "weights": "w", "cor_link": "fisherz"},
        {"formula": "y ~ x + offset(o)", "corstr": "ar1", "waves": "month"},
        {"corstr": "ar1", "corp": np.tile([0, 0.5, 2, 3.25], 40), "alpha": 0.3},
        {"corstr": "ar1", "zcor": BY_CLUSTER, "cor_link": "fisherz", "waves": "month"},
        {"corstr": "exchangeable", "zcor": BY_CLUSTER, "weights": "w", "sformula": "~ g"},
        {"corstr": "userdefined", "zcor": BY_PAIR, "cor_link": "fisherz"},
        {"corstr": "unstructured", "zcor": BY_PAIR},
        {"corstr": "fixed", "zcor": np.full(240, 0.3)},
        {"corstr": "exchangeable", "scale_fix": True, "weights": "w"},
        {"corstr": "exchangeable", "scale_fix": True, "gm": [2, 1], "sformula": "~ g"},
        {"corstr": "ar1", "family": "gaussian", "mean_link": "log", "variance": "poisson"},
        {"formula": "I(y + 1) ~ x", "family": "Gamma('log')", "subset": "id > 3", "epsilon": 1e-7},
        {"formula": "I(y > 2) ~ x", "family": "binomial", "mean_link": "probit"},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_part_and_printout_equals_rs(r, counts, options):
    assert_same(fit_both(r, counts, **ALL_JACKKNIVES, **options), r)


@pytest.mark.parametrize("starts", [{}, {"b": [1.0, 0.0], "alpha": 0.5, "gm": [0.5, 0.1]}])
def test_the_iterates_are_rs(r, counts, starts):
    options = {"corstr": "ar1", "sca_link": "log", "cor_link": "fisherz", "maxit": 2, **starts}
    with pytest.warns(pg.PygeeselWarning, match="Raise maxit"):
        fit = fit_both(r, counts, sformula="~ g", **options)
    assert fit.error == 1
    assert_same(fit, r)


def test_the_summarys_tables_are_rs(r, counts):
    summary = fit_both(r, counts, sformula="~ g", corstr="unstructured", jack=True).summary()
    for name in ("mean", "scale", "correlation"):
        ours, theirs = getattr(summary, name), pd.DataFrame(r(f"summary(fit)${name}"))
        assert list(ours) == list(theirs)
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-15)


def test_a_row_missing_from_either_formula_leaves_both(r, counts):
    counts.loc[[3, 50], "g"], counts.loc[[7, 91], "x"] = np.nan, np.nan
    fit = pg.geese("y ~ x", "~ g", "id", data=counts, family="poisson", corstr="exchangeable")
    fit_both(r, counts.dropna(), sformula="~ g", corstr="exchangeable")
    assert fit.n_missing == 4
    assert_same(fit, r)


def test_zsca_and_soffset_are_those_of_geese_fit(r, counts):
    zsca, options = np.c_[np.ones(160), counts.g], {"corstr": "ar1", "sca_link": "log"}
    fit = pg.geese("y ~ x", id="id", data=counts, zsca=zsca, soffset="o", offset="w", **options)
    code = """library(geepack)
        geese.fit(cbind(a = 1, b = d$x), d$y, d$id, offset = d$w, soffset = d$o,
                  zsca = cbind(a = 1, b = d$g), corstr = "ar1", sca.link = "log")"""
    theirs = r(code, d=counts)
    for name in ("beta", "gamma", "alpha", "vgamma", "valpha"):
        assert_allclose(getattr(fit, name), theirs[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("corstr", "std_err"),
    [("independence", "san.se"), ("ar1", "jack"), ("exchangeable", "j1s"), ("unstructured", "fij")],
)
def test_a_geeglm_fit_holds_rs_geese(r, counts, corstr, std_err):
    fit = pg.geeglm("y ~ x", "poisson", counts, "id", weights="w", corstr=corstr, std_err=std_err)
    call = "geeglm(y ~ x, poisson, d, id = id, weights = w, corstr = '{}', std.err = '{}')"
    r.run(f"library(geepack); fit <- {call.format(corstr, std_err)}$geese", d=counts)
    assert_same(HasGeese.geese.func(fit), r)


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("epsilon", [1e-2, 1e-4])
def test_the_one_step_jackknife_holds_the_leftover_step(r, counts, corstr, epsilon):
    options = {"corstr": corstr, "std_err": "j1s", "epsilon": epsilon}
    fit = pg.geeglm("y ~ x + g", "poisson", counts, "id", weights="w", **options)
    code = f"""library(geepack)
        geeglm(y ~ x + g, poisson, d, id = id, weights = w, corstr = '{corstr}', std.err = 'j1s',
               control = geese.control(epsilon = {epsilon}))$geese$vbeta.j1s"""
    assert_allclose(fit.vcov(), r(code, d=counts), rtol=1e-8)


def test_a_gee_fit_holds_its_own_numbers_under_geepacks_names(r, counts):
    geese = HasGeese.geese.func(pg.gee("y ~ x", "id", counts, "poisson", "AR-M"))
    theirs = r("gee::gee(y ~ x, id, d, family = poisson, corstr = 'AR-M')", d=counts)
    assert_allclose(geese.vbeta, theirs["robust.variance"])
    assert_allclose(geese.vbeta_naiv, theirs["naive.variance"])
    assert_allclose(geese.gamma, theirs["scale"])


def test_the_error_of_gees_ar1_parameter_is_that_of_its_own_estimator():
    rng, root = np.random.default_rng(2), np.linalg.cholesky(0.5 ** abs(np.c_[:6] - np.r_[:6]))
    data = {"id": np.arange(6000) // 6, "y": (rng.normal(size=(1000, 6)) @ root.T).ravel()}
    geese = HasGeese.geese.func(pg.gee("y ~ 1", "id", data, corstr="ar1"))
    e = np.reshape(data["y"] - geese.beta.iloc[0], (1000, 6))
    lagged, squares = (e[:, 1:] * e[:, :-1]).mean(axis=1), (e**2).mean(axis=1)
    pulls = (lagged - lagged.mean() / squares.mean() * squares) / squares.sum()
    assert_allclose(geese.valpha, pulls @ pulls, rtol=0.01)


def test_every_call_in_geepacks_examples_ports(r, tmp_path):
    examples = recorded(r, tmp_path, "geepack", "geese")
    assert len(examples) >= 16  # Calls that repeat another are counted once.
    for example in examples:
        example.restore(r)
        # R's error of alpha is wrong unless the clusters of one row come first.
        r.run("""library(geepack); id <- record$given$data$id; call <- record$call
                 call$data <- record$given$data[order(ave(seq_along(id), id, FUN = length) > 1), ]
                 fit <- eval(call)""")
        assert_same(example.port(data=fetch(r, "call$data"))[0], r)


def test_qic_equals_geepacks_in_numbers_and_layout(r, counts):
    first = pg.geeglm("y ~ x", "poisson", counts, "id", corstr="ar1")
    second = first.update(". ~ . + g", corstr="exchangeable")
    r.run(
        """library(geepack); assign("qic_data", d, globalenv())
        first <- geeglm(y ~ x, poisson, qic_data, id = id, corstr = "ar1")
        second <- geeglm(y ~ x + g, poisson, qic_data, id = id, corstr = "exchangeable")""",
        d=counts,
    )
    one, both = pg.QIC(first), pg.QIC(first, second)
    for ours, code in ((one, "QIC(first)"), (both, "QIC(first, second)")):
        assert_allclose(ours, r(code), rtol=1e-6)
        assert str(ours).split("\n") == r.lines(f"print({code})")
    assert both.tidy()["model"].tolist() == ["first", "second"]
    assert one.tidy().shape == (1, 6)
    same = pg.geese("y ~ x", id="id", data=counts, family="poisson", corstr="ar1")
    assert_allclose(pg.QIC(same), one, rtol=1e-6)
