"""Fits that between them use every argument, each with the differences that it should name."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pygeesel as pg
from pygeesel.inference.rscript import differences as named


def trial():
    rng, count = np.random.default_rng(7), 40
    id, n = np.repeat(np.arange(1, count + 1), 4), 4 * count
    x, own, visit = (
        rng.normal(size=n),
        rng.normal(0, 0.4, count)[id - 1],
        np.tile([1, 2, 3, 4], count),
    )
    eta, trials = 0.4 * x + own, rng.integers(2, 9, n)
    binary = rng.binomial(1, expit(eta))
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(id * 3 + 7 * visit**2, "D")
    columns = {
        "id": id,
        "visit": visit,
        "x": x,
        "w": rng.integers(1, 4, n),
        "t": rng.uniform(1, 2, n),
        "centre": np.where(id > 20, "north", "South"),
        "local": (id - 1) % 20,
        "word": rng.choice(["b", "A", "é", "Z", "NA"], n),
        "g": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["mid", "lo", "hi"]),
        "grade": pd.Categorical(rng.choice(list("abc"), n), list("cab"), ordered=True),
        "flag": rng.random(n) < 0.5,
        "day": day,
        "short": (id % 5 / 10).astype(np.float32),
        "stamp": day + pd.to_timedelta(rng.integers(0, 86400, n), "s"),
        "y": eta + rng.normal(size=n),
        "binary": binary,
        "answer": np.where(binary, "Yes", "no"),
        "trials": trials,
        "cases": rng.binomial(trials, expit(eta)),
        "count": rng.poisson(np.exp(1 + 2 * eta)),
        "size": 1 + rng.gamma(3, np.exp(eta) / 3),
    }
    return pd.DataFrame(columns)


D = trial()
SHUFFLED = D.sample(frac=1, random_state=1)
HOLES = D.assign(
    x=D.x.mask(D.index % 17 == 3),
    word=D.word.mask(D.index % 23 == 1),
    flag=D.flag.astype("boolean").mask(D.index % 29 == 2),
    w=D.w.astype("Int64").mask(D.index % 31 == 5),
)
MISSED = D[(D.index % 7 != 1)]
SINGLES = D[(D.id % 6 != 0) | (D.visit == 1)]
ZONED = D.assign(stamp=D.stamp.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
R = 0.4 ** np.abs(np.subtract.outer(range(4), range(4)))
ZCOR = np.tile(np.eye(2)[[0, 1, 1, 0, 1, 0]], (40, 1))
COUNTS = "cbind(cases, trials - cases) ~ x"
ENV = {
    "k": 2,
    "d": np.sin(D.index.to_numpy()),
    "rows": "lo",
    "other": D[["w"]],
    "inputs": [0.0, 1.0],
}
WITH_ENV = "y ~ poly(x, k) + d + I(g == rows) + other$w + ns(t, knots = 1.5 + inputs[1])"


def case(function, formula, *differences, data=D, **arguments):
    if function in ("gee", "geeglm", "geese"):
        arguments = {"id": "id", "corstr": "exchangeable", **arguments}
    return lambda: getattr(pg, function)(formula, data=data, **arguments), set(differences)


def glm(*parts, **arguments):
    return case("glm", *parts, **arguments)


def gee(*parts, **arguments):
    return case("gee", *parts, **arguments)


def geeglm(*parts, **arguments):
    return case("geeglm", *parts, **arguments)


def geese(*parts, **arguments):
    return case("geese", *parts, **arguments)


CASES = {
    "types of column": glm("y ~ word + g * flag + grade + day", named.TEXT_ORDER),
    "missing values": glm("y ~ x + word + flag", named.TEXT_ORDER, data=HOLES, weights="w"),
    "computed text": glm("y ~ toupper(word) + ifelse(flag, 'b', 'C') + I(word == 'NA')"),
    "date-times": glm("y ~ stamp", named.DATE_TIMES),
    "a clock": glm("y ~ I(stamp > '2020-03-01 12:00') + format(stamp, '%m')", data=ZONED),
    "short floats": glm("y ~ I(short > 0.2) + I(x > 0.12345678901234567)"),
    "a dot": glm("y ~ . - w", data=D[["x", "y", "g", "w"]], weights=D.t),
    "expressions": glm(
        "count ~ x", family="poisson", weights="w/2", offset="log(t)", subset="x>-1"
    ),
    "arrays": glm("y ~ x", weights=D.w.to_numpy(), offset=list(D.t), subset=(D.x < 1).to_numpy()),
    "positions": glm("y ~ scale(x)", subset=[5, 3, 3, 90, 0, 17, 40], weights="2"),
    "row numbers": glm("y ~ x", subset="-(1:20)", weights="flag | TRUE"),
    "env": glm(WITH_ENV, env=ENV),
    "contrasts": glm("y ~ g + grade + flag", contrasts={"g": [1, 0, -1], "grade": "contr.SAS"}),
    "C": glm("y ~ C(g, sum) + C(grade, contr.treatment, base = 2) + ave(x, id, FUN = max)"),
    "controls": glm("count ~ x", family="poisson", start=[1, 0], epsilon=1e-3, maxit=2),
    "aliased": glm("y ~ x + I(2 * x) + t"),
    "saturated": glm("I(count + 1) ~ factor(visit)", family="poisson", subset="id == 1"),
    "zero weights": glm("y ~ x", named.ZERO_WEIGHTS, weights="w - 1"),
    "text response": glm("answer ~ x", named.TEXT_RESPONSE, family="binomial(cauchit)"),
    "no start": glm("count ~ x", named.NO_START, family="gaussian(log)"),
    "runaway": glm(
        "y ~ 1", named.RUNAWAY, data={"y": [0.01, 0.02, 1, 3, 2]}, family="inverse.gaussian(log)"
    ),
    "separated": glm("I(x > 0) ~ x", family="binomial"),
    "power link": glm("size ~ x", family="quasi(power(1/3), mu^3)"),
    "inverse gaussian": glm("size ~ flag", family="inverse.gaussian"),
    "negative binomial": glm("count ~ x", family=pg.negative_binomial(1 / 3, "sqrt"), start=[2, 0]),
    "lm": case("lm", "y ~ x * g", weights="w - 1", subset="id > 2", tol=1e-9),
    "lm offset": case("lm", "y ~ x + offset(t)", named.LM_OFFSET, weights="w", offset="visit"),
    "glm_nb": case("glm_nb", "count ~ x + g", weights="w", offset="log(t)", init_theta=2),
    "gee": gee("count ~ x + g", family="poisson", tol=1e-7, b=[1, 0.5, 0, 0], subset="id > 2"),
    "gee unsorted": gee("y ~ x", named.UNSORTED, data=SHUFFLED, waves="visit", corstr="AR-M", Mv=2),
    "gee runs": gee("y ~ x", id="id %% 3", id_runs=True, scale_fix=True, scale_value=2),
    "gee two ids": gee("y ~ x", id=["centre", "local"], corstr="stationary"),
    "gee fractional ids": gee("I(y > 0) ~ x", id="id / 100", family="binomial"),
    "gee fixed": gee("y ~ x", corstr="fixed", R=R),
    "gee offset": gee("count ~ x + offset(t)", named.GEE_OFFSET, family="poisson", data=HOLES),
    "gee offset array": gee("y ~ g", named.GEE_OFFSET, offset=D.t, contrasts="contr.sum"),
    "gee counts": gee(COUNTS, named.GEE_COUNTS, family="binomial"),
    "gee weights": gee("I(cases/trials) ~ x", family="binomial", weights="trials"),
    "gee quasi": gee("count ~ x", named.BORROWED, family="quasipoisson"),
    "gee aliased": gee("y ~ x + I(2 * x) + t", named.COLLINEAR),
    "gee text": gee("answer ~ x", named.TEXT_RESPONSE, family="binomial"),
    "gee zero": gee("I(visit - 2.5 + (id %% 2 - 0.5)) ~ 1", named.ROUNDED_ZERO),
    "gee env": gee(WITH_ENV, env=ENV, data=D.assign(cluster=D.id / 2), id="cluster"),
    "gee as geepack": gee("y ~ x", estimator="geepack", weights="w", b=[0, 0]),
    "geeglm": geeglm("count ~ x", family="poisson", weights="w", offset="log(t)", epsilon=1e-8),
    "geeglm logical": geeglm("I(y > 0) ~ x", family="binomial", std_err="fij", maxit=30),
    "geeglm saturated": geeglm("binary ~ flag", family="binomial", corstr="ind", std_err="fij"),
    "geeglm as gee": geeglm("y ~ x", estimator="gee", corstr="ar1", std_err="naive"),
    "geeglm env": geeglm(WITH_ENV, env=ENV, id=D.id.to_numpy() + 2**60),
    "geeglm missing": geeglm("y ~ x", named.MISSING, data=HOLES, waves="visit", corstr="ar1"),
    "geeglm unused level": geeglm(
        "y ~ g", named.COLLINEAR, named.SINGLE_ROWS, subset="g != 'mid'", std_err="jack"
    ),
    "geeglm singles": geeglm("y ~ x", named.SINGLE_ROWS, data=SINGLES, corstr="unstructured"),
    "geeglm counts": geeglm(COUNTS, named.WEIGHTED_COUNTS, family="binomial", weights="w"),
    "geeglm frozen": geeglm("y ~ x", named.FROZEN_SCALE, offset="t", weights="w", scale_fix=True),
    "geeglm held": geeglm("y ~ g", scale_fix=True, weights="w - 1", contrasts="contr.sum"),
    "geeglm scale": geeglm("y ~ x", scale_fix=True, scale_value=2, start=[0, 1]),
    "geeglm quasi": geeglm("count ~ x", named.BORROWED, family="quasi(log, mu^2)"),
    "geeglm no start": geeglm("count ~ x", named.NO_START, family="gaussian(log)"),
    "geeglm zcor": geeglm("y ~ x", named.UNSORTED, data=SHUFFLED, corstr="userdefined", zcor=ZCOR),
    "geeglm fixed pairs": geeglm("y ~ x", corstr="fixed", zcor=ZCOR @ [0.3, 0.1]),
    "geeglm R": geeglm("y ~ x", named.BORROWED, data=MISSED, waves="visit", corstr="fixed", R=R),
    "geeglm lags": geeglm("y ~ x", named.BORROWED, corstr="stat_M_dep", Mv=2, weights="w"),
    "geeglm band": geeglm("y ~ x", named.BORROWED, corstr="non_stat_M_dep"),
    "geeglm missed": geeglm(
        "y ~ x", named.MISSED_VISIT, data=MISSED, waves="visit", corstr="unstructured"
    ),
    "geeglm distance": geeglm("y ~ x", waves="visit^2 / 4", spacing="distance", corstr="ar1"),
    "geeglm days": geeglm("y ~ x", waves="day", spacing="distance", corstr="ar1"),
    "geeglm declared": geeglm("y ~ x", waves="factor(visit)", subset="visit != 2", corstr="ar1"),
    "geeglm text waves": geeglm("y ~ x", waves="letters[visit]", subset="visit != 2", corstr="ar1"),
    "geeglm whole lags": geeglm("y ~ x", waves="2^visit / 2", spacing="distance", corstr="ar1"),
    "tweedie": glm("count ~ x", family="tweedie(1.5, 0)"),
    "tweedie of 1": glm("size ~ flag", family="tweedie(1, -0.5)"),
    "geeglm tweedie": geeglm("count ~ x", named.BORROWED, family="tweedie(2, 0)"),
    "splines": glm("y ~ rcs(x, 4) + mSpline(t, df = 4) + unclass(g)", subset="id > 2"),
    "no data": gee("y ~ x", data=None, env={"y": D.y, "x": D.x, "id": D.id}),
    "geese": geese("count ~ x", family="poisson", sformula="~ flag", sca_link="log", jack=True),
    "geese links": geese(
        "binary ~ x", mean_link="logit", variance="bin", cor_link="fisherz", weights="w", j1s=True
    ),
    "geese env": geese("y ~ x", sformula="~ I(t^k)", env={"k": 2}, subset="id > 3", fij=True),
    "geese holes": geese("y ~ t", sformula="~ flag + offset(t / 9)", soffset="t / 20", data=HOLES),
    "geese zsca": geese("y ~ g", zsca=np.c_[D.t, D.t**0], contrasts="contr.sum", offset="t"),
    "geese by cluster": geese(
        "y ~ x", named.SINGLE_ROWS, data=SINGLES, zcor=np.c_[np.ones(40), np.arange(40) / 40]
    ),
    "geese pairs": geese("y ~ x", corstr="userdefined", zcor=ZCOR, b=[0, 0], gm=[1], alpha=[0, 0]),
    "geese waves": geese("y ~ x", named.UNSORTED, data=SHUFFLED, waves="2^visit / 2", corstr="ar"),
    "geese corp": geese(
        "y ~ x", named.GEESE_LAGS, corp="visit^2 / 4", corstr="ar1", cor_link="fisherz"
    ),
    "geese missed": geese(
        "y ~ x", named.MISSED_VISIT, data=MISSED, waves="visit", corstr="unstructured"
    ),
    "geese frozen": geese("y ~ x", scale_fix=True, corstr="fixed", zcor=ZCOR @ [0.3, 0.1]),
    "geese scale": geese("y ~ x", named.GEESE_SCALE, scale_fix=True, scale_value=2, sca_link="log"),
    "geese quasi": geese(COUNTS, named.GEESE_COUNTS, family="quasibinomial", corstr="independence"),
    "select": (lambda: pg.select_corstr("y ~ x", "id", D, start=[0, 0]).fit, set()),
}
