"""Small-sample covariances and profile intervals, each as a multiple of the fit before it.

The answers are checked first, on data of a size that R and a dense version can manage.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, require_agreement, run_r

_SIZE = 5
_NAMES = {"exchangeable": "exchangeable", "ar1": "AR(1)"}
_COVARIANCES = {"Kauermann-Carroll": "kc", "Mancl-DeRouen": "md", "CR2": "CR2"}


def _table(fit: Any, vcov: str, **cluster: str) -> pd.DataFrame:
    return fit.summary(vcov=vcov, **cluster).coefficients


def _after(fitter: Callable[[], Any], work: Callable[[Any], object], repeats: int = 3) -> float:
    """Return the shortest time of ``work``, each on a fresh fit that has cached nothing."""
    times = []
    for _ in range(repeats):
        fit, start = fitter(), time.perf_counter()
        work(fit)
        times.append(time.perf_counter() - start)
    return min(times)


def _row(work: str, seconds: float, fit_seconds: float, most: float) -> Row:
    fits = seconds / fit_seconds
    target = f"at most {most:g} fits ({fits:.2g})"
    return Row(work, seconds, "the fit itself", fit_seconds, target=target, met=fits <= most)


def _power(matrices: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * values[..., None, :] ** power) @ vectors.mT


def _check_gee(corstr: str) -> None:
    """Compare with the definitions, written out for each cluster's own matrices."""
    data, formula = binary_trial(1000, _SIZE)
    fit = pg.gee(formula, "id", data, "binomial", corstr)
    x = np.asarray(fit.model_matrix()).reshape(1000, _SIZE, -1)
    mu, lags = special.expit(x @ fit.coefficients.to_numpy()), np.arange(_SIZE)
    lags, sd = np.abs(lags - lags[:, None]), np.sqrt(mu * (1 - mu))[..., None]
    factor = sd * np.linalg.cholesky(fit.alpha.item() ** (lags if corstr == "ar1" else lags > 0))
    design = np.linalg.solve(factor, sd**2 * x)
    residuals = np.linalg.solve(factor, (data["y"].to_numpy().reshape(mu.shape) - mu)[..., None])
    information = (design.mT @ design).sum(axis=0)
    pull = design @ np.linalg.inv(information)
    free, metric = np.eye(_SIZE) - pull @ design.mT, factor.mT @ factor
    adjusted = {
        "kc": _power(free, -0.5) @ pull,
        "CR2": metric @ _power(metric @ free @ metric, -0.5) @ pull,
        "md": np.linalg.solve(free, pull),
    }
    shifts = {name: (blocks * residuals).sum(axis=1) for name, blocks in adjusted.items()}
    for name, each in shifts.items():
        require_agreement(name, _table(fit, name)["Std. Error"], np.linalg.norm(each, axis=0), 1e-9)
    distances = (shifts["md"] @ information * shifts["md"]).mean(axis=1) / fit.scale
    require_agreement("Cook's distance", fit.cooks_distance(), distances, 1e-9)
    shared = adjusted["CR2"].mT @ design @ _power(information, -0.5)
    pairs = zip(np.square(adjusted["CR2"]).sum(axis=1).T, np.swapaxes(shared, 0, 1), strict=True)
    grams = (np.diag(own) - each @ each.T for own, each in pairs)
    degrees = [gram.trace() ** 2 / np.square(gram).sum() for gram in grams]
    require_agreement("CR2's degrees of freedom", _table(fit, "CR2")["df"], degrees, 1e-9)


def _check_glm() -> None:
    (few, formula), many = binary_trial(200, _SIZE), binary_trial(4000, _SIZE)[0]
    theirs = run_r(
        f"""f <- glm({formula}, binomial, few, epsilon = 1e-14)
            each <- clubSandwich::coef_test(f, "CR2", cluster = few$id)
            ends <- suppressMessages(confint(glm({formula}, binomial, many)))
            list(se = each$SE, df = each$df_Satt, ends = as.vector(t(ends)))""",
        few=few,
        many=many,
    )
    table = _table(pg.glm(formula, "binomial", few, epsilon=1e-14), "CR2", cluster="id")
    require_agreement("Clustered CR2", table["Std. Error"], theirs["se"], 1e-7)
    require_agreement("Clustered CR2's degrees of freedom", table["df"], theirs["df"], 1e-7)
    ends = pg.glm(formula, "binomial", many).confint()
    require_agreement("Profile intervals", ends, theirs["ends"], 1e-7)


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(100_000, _SIZE)
    for corstr, title in _NAMES.items():
        _check_gee(corstr)
        fitter = partial(pg.gee, formula, "id", data, "binomial", corstr)
        seconds, shape = best_time(fitter)[0], f"{title} GEE of 100,000 clusters of 5"
        for label, name in _COVARIANCES.items():
            yield _row(
                f"{label}, {shape}", _after(fitter, partial(_table, vcov=name)), seconds, 1.5
            )
        cooks = _after(fitter, lambda fit: fit.cooks_distance())
        yield _row(f"Cook's distance, {shape}", cooks, seconds, 1.5)

    _check_glm()
    fitter = partial(pg.glm, formula, "binomial", data)
    seconds, shape = best_time(fitter)[0], "logistic GLM of 500,000 rows"
    profiles = _after(fitter, lambda fit: fit.confint())
    yield _row(f"Profile intervals of 11 coefficients, {shape}", profiles, seconds, 20)
    for name in ("HC3", "CR2"):
        clustered = _after(fitter, partial(_table, vcov=name, cluster="id"))
        yield Row(f"{name} for 100,000 clusters, {shape}", clustered, "the fit itself", seconds)
