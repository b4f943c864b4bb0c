"""Robust likelihood intervals against R's profile intervals, and R-squared against its own fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r

_TYPES = ("lr", "n", "kl", "v")


def cases(slow: bool) -> Iterator[Row]:
    yield _interval()
    for family in ("binomial", "poisson", "Gamma", "inverse_gaussian", "gaussian"):
        yield _r_squared(family)
    yield _r_squared_memory()


def _interval() -> Row:
    work = "Poisson glm and robust interval, 100 rows"
    rng = np.random.default_rng(1)
    x = rng.uniform(1, 4, 100)
    data = pd.DataFrame({"x": x, "y": rng.poisson(rng.gamma(3, np.exp(1 + x) / 3))})

    def robust() -> pg.RobustLikelihood:
        return pg.robust_likelihood(pg.glm("y ~ x", "poisson", data), "x")

    peer = run_r(
        "timed(function() unname(suppressMessages(confint(glm(y ~ x, poisson, d), 'x'))), 30)",
        d=data,
    )
    require_agreement(work, robust().naive.confint(), peer["value"], 1e-5)
    seconds, _ = best_time(lambda: robust().confint(), 30)
    return Row(work, seconds, "R glm and confint", peer["seconds"], at_least=1)


def _data(family: str, n: int) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, (5, n))
    mu = np.exp(1 + x.sum(axis=0) / 5)
    draws = {
        "binomial": lambda: rng.binomial(1, mu / (3 + mu)),
        "poisson": lambda: rng.poisson(mu),
        "Gamma": lambda: rng.gamma(4, mu / 4),
        "inverse_gaussian": lambda: rng.wald(mu, 10),
        "gaussian": lambda: rng.normal(mu),
    }
    return pd.DataFrame({"y": draws[family](), **{f"x{j}": row for j, row in enumerate(x)}})


def _fit(family: str, data: pd.DataFrame) -> pg.GlmFit:
    link = "(link='log')" if family in ("Gamma", "inverse_gaussian") else ""
    return pg.glm("y ~ .", family + link, data)


def _all_four(fit: pg.GlmFit) -> list[float]:
    return [pg.rsq(fit, type) for type in _TYPES]


def _r_squared(family: str) -> Row:
    work = f"All four R-squared, {family}, 1,000,000 rows, 5 covariates"
    data = _data(family, 1_000_000)
    fits, ours = [], []
    for _ in range(3):  # A new fit each time, because a fit keeps its null deviance.
        seconds, fit = best_time(lambda: _fit(family, data), 1)
        fits.append(seconds)
        seconds, values = best_time(lambda fit=fit: _all_four(fit), 1)
        ours.append(seconds)
    y = data["y"].to_numpy(float)
    null = fit.family.variance.unit_deviance(y, np.full_like(y, y.mean())).sum()
    require_agreement(work, values[2], 1 - fit.deviance / null, 1e-9)
    return Row(work, min(ours), "the fit", min(fits), at_least=1)


def _r_squared_memory() -> Row:
    fits = [_fit("poisson", _data("poisson", n)) for n in (250_000, 1_000_000, 1_000_000)]
    small, large = (peak_memory(lambda fit=fit: _all_four(fit)) for fit in fits[:2])
    return Row(
        "All four R-squared, poisson, 1,000,000 rows: memory",
        best_time(lambda: _all_four(fits[2]), 1)[0],
        peak=large,
        target=f"linear ({large / small:.1f} times that of a quarter of the rows)",
        met=large <= 4.2 * small,
    )
