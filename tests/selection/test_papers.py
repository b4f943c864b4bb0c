"""The published tables, and Patarini's own R code."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pygeesel as pg

DENSE_R = str(Path(__file__).parents[2] / "r_reference" / "criteria.R")
PAPER_CRITERIA = ["GPC", "GAIC", "GBIC", "EAIC", "EBIC"]

# Zhu & Zhu (2013), Table 5: estimates, robust standard errors, and the five criteria.
SEIZURE_TERMS = ["(Intercept)", "trt", "log(base/4)", "log(age)", "V4", "trt:log(base/4)"]
TABLE_5 = {
    "exchangeable": (
        [-0.607, -0.794, 0.872, 0.302, -0.127, 0.286],
        [0.826, 0.401, 0.123, 0.239, 0.096, 0.207],
        [1371.517, 1385.517, 1400.060, 19.159, 33.702],
    ),
    "ar1": (
        [-0.799, -0.856, 0.860, 0.367, -0.086, 0.305],
        [0.838, 0.415, 0.114, 0.245, 0.101, 0.215],
        [1374.020, 1388.020, 1402.563, 16.719, 31.261],
    ),
    "independence": (
        [-0.607, -0.794, 0.872, 0.302, -0.127, 0.286],
        [0.826, 0.401, 0.123, 0.239, 0.096, 0.207],
        [1403.950, 1415.950, 1428.415, 67.592, 80.057],
    ),
    "stationary": (
        [-0.786, -0.854, 0.860, 0.364, -0.105, 0.304],
        [0.840, 0.415, 0.114, 0.245, 0.099, 0.215],
        [1371.341, 1389.341, 1408.039, 18.013, 36.711],
    ),
}
MADRAS = "thought ~ month * (I(1 - age) + gender)"
TABLE_6 = {
    "exchangeable": (
        [0.621, -0.272, 1.057, -0.591, -0.087, -0.140],
        [0.315, 0.064, 0.546, 0.525, 0.093, 0.096],
    ),
    "independence": (
        [0.643, -0.254, 0.811, -0.388, -0.137, -0.113],
        [0.305, 0.059, 0.493, 0.449, 0.094, 0.096],
    ),
    "fixed": (
        [0.543, -0.233, 0.621, -0.132, -0.097, -0.156],
        [0.291, 0.055, 0.459, 0.419, 0.084, 0.088],
    ),
}
# Patarini (2024), Table 3.10: estimates and naive standard errors, cut or rounded to 3 decimals.
TABLE_3_10 = {
    "independence": ([1.852, 0.986, -0.231, 0.701], [0.081, 0.076, 0.107, 0.233]),
    "exchangeable": ([1.852, 0.986, -0.231, 0.701], [0.115, 0.108, 0.152, 0.330]),
    "ar1": ([1.850, 0.986, -0.256, 0.770], [0.113, 0.106, 0.149, 0.323]),
}


def errors(variance):
    return pd.Series(np.sqrt(np.diag(variance)), index=variance.index)


def test_zhu_and_zhus_table_5_holds_in_all_68_cells(reference_dir):
    wide = pd.read_csv(reference_dir / "data" / "seizure.csv").assign(id=range(59))
    long = pd.wide_to_long(wide, "y", "id", "visit").sort_index().reset_index()
    chosen = pg.select_corstr(
        "y ~ trt*log(base/4) + log(age) + V4",
        "id",
        long.assign(V4=1 * (long.visit == 4)),
        pg.quasi(link="log", variance="mu^2"),
        list(TABLE_5),
        constant=True,
    )
    for label, (estimates, robust, values) in TABLE_5.items():
        fit = chosen.fits[label]
        assert fit.coefficients[SEIZURE_TERMS].round(3).tolist() == estimates
        assert errors(fit.robust_variance)[SEIZURE_TERMS].round(3).tolist() == robust
        assert chosen.table.loc[PAPER_CRITERIA, label].round(3).tolist() == values
    starred = ["stationary", "exchangeable", "exchangeable", "ar1", "ar1"]
    assert [chosen.choices[name] for name in PAPER_CRITERIA] == starred


def test_zhu_and_zhus_table_6_holds_where_it_is_right(reference_dir):
    madras = pd.read_csv(reference_dir / "data" / "madras.csv")
    their_ar1 = 0.6321 ** np.abs(np.subtract.outer(range(12), range(12)))
    options = {"R": their_ar1, "constant": True, "estimator": "gee"}
    chosen = pg.select_corstr(MADRAS, "id", madras, "binomial", [*TABLE_6, "ar1"], "GPC", **options)
    for label, (estimates, robust) in TABLE_6.items():
        assert chosen.fits[label].coefficients.round(3).tolist() == estimates
        assert errors(chosen.fits[label].robust_variance).round(3).tolist() == robust
    # Their independence GPC is a copy of AR(1)'s. Under independence it has a closed form.
    fit = chosen.fits["independence"]
    variances = fit.scale * fit.fitted_values * (1 - fit.fitted_values)
    closed_form = len(madras) - 6 + np.log(2 * np.pi * variances).sum()
    assert chosen.table.loc["GPC", "independence"] == pytest.approx(closed_form)
    assert round(closed_form, 3) == 832.704
    assert chosen.table.loc["GPC"].drop("fixed").idxmin() == "ar1"


def test_patarinis_table_3_10_holds_with_naive_errors(epilepsy):
    trial = epilepsy.query("subject != 49")
    fits = pg.select_corstr("y ~ lbase + trt + lage", "subject", trial, "poisson").fits
    for label, (estimates, naive) in TABLE_3_10.items():
        assert_allclose(fits[label].coefficients, estimates, rtol=0, atol=1e-3)
        assert_allclose(errors(fits[label].naive_variance), naive, rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("family", "response"),
    [("gaussian", "log(y + 1)"), ("poisson", "y"), ("binomial", "as.numeric(y > 4)")],
)
@pytest.mark.parametrize("corstr", ["indi", "exch", "ar1"])
def test_patarinis_code_gives_our_criteria_or_their_exact_relation(
    r, reference_dir, epilepsy, family, response, corstr
):
    formula = f"{response} ~ lbase + trt + period"
    fit = pg.gee(formula, "subject", epilepsy, family, corstr.replace("indi", "ind"), tol=1e-10)
    design, phi = pg.model_matrix(formula, epilepsy), fit.scale
    his = r(
        """source(original, local = TRUE); source(dense, local = TRUE)
        a <- R[1, 2]; n <- 59; k <- 4
        solver <- function(g, ...) list(`-2LLR` = empirical_deviance(g))
        c(as.list(criteri(beta, a, phi, x, y, id, n, k, cor, family)),
          SC = sc(beta, a, phi, x, y, id, n, k, cor, family),
          G = gosho(beta, a, phi, x, y, id, n, k, cor, family),
          PAC = Pardo.Alonso(beta, a, phi, x, y, id, n, k, cor, family),
          GPC = -2 * carey.wang(beta, a, x, y, id, n, k, cor, phi, family),
          EL = emp.lik(beta, R[1, -1], x, y, n, k, 4, solver, family),
          eigen = list(gen.eigen(W, solve(omega), 4)))""",
        original=str(reference_dir / "original_r" / "patarini_criteria.R"),
        dense=DENSE_R,
        beta=fit.coefficients,
        phi=phi,
        R=np.asarray(fit.working_correlation),
        x=(x := design.matrix.to_numpy()),
        y=np.asarray(design.response, dtype=float),
        id=epilepsy.subject,
        cor=corstr,
        family=family,
        W=(sandwich := fit.robust_variance.to_numpy()),
        # The links are canonical, so D'A^-1 D is X'AX.
        omega=(omega := x.T * fit.family.variance(fit.fitted_values.to_numpy()) @ x / phi),
    )
    ours = pg.criteria(fit)
    for name in ("SC", "G", "PAC", "GPC", "RJ", "Delta1", "Delta2"):
        assert ours[name] == pytest.approx(np.ravel(his[name])[0], rel=1e-8), name

    # He leaves the scale out of Omega unless the data are Gaussian, and out of Q if binary.
    assert his["CIC"] == pytest.approx(ours["CIC"] * (1 if family == "gaussian" else phi))
    fit_term = (ours["QIC"] - 2 * ours["CIC"]) * (phi if family == "binomial" else 1)
    assert his["QIC"] == pytest.approx(fit_term + 2 * his["CIC"])

    # He applies x / (1 + x) to kappa once more.
    kappa = np.linalg.eigvals(sandwich @ np.linalg.inv(sandwich + np.linalg.inv(omega))).real
    for values, roots in ((ours[["PT", "WR", "RMR"]], kappa), (his["eigen"], kappa / (1 + kappa))):
        assert_allclose(values, [roots.sum(), roots.prod(), roots.max()])

    # His empirical likelihood uses raw residuals, which are Pearson's for Gaussian data alone.
    if family == "gaussian":
        assert ours["EAIC"] == pytest.approx(his["EL"] + 2 * (4 + len(fit.alpha)))
