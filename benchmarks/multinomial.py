"""Ordinal and nominal GEEs beside geepack's binary fit and statsmodels, and how they scale."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, require_agreement, run_r
from benchmarks.yardsticks import exchangeable_geeglm, linear_growth

_FITTERS = {"ordLORgee": pg.ordLORgee, "nomLORgee": pg.nomLORgee}


def graded_trial(clusters: int, levels: int, terms: int) -> tuple[pd.DataFrame, str]:
    """Return clusters of 4 with a random intercept, and the right side of their formula.

    ``y`` has equally common categories, and ``high`` is its binary form.
    """
    rng, n = np.random.default_rng(1), 4 * clusters
    data = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(terms)})
    right = " + ".join(data)
    latent = data.to_numpy() @ np.linspace(-1.2, 1.5, terms) / terms**0.5
    latent += np.repeat(rng.normal(0, 1.5, clusters), 4) + rng.logistic(size=n)
    data["y"] = 1 + np.digitize(latent, np.quantile(latent, np.arange(1, levels) / levels))
    return data.assign(high=1.0 * (latent > 0), id=np.arange(n) // 4, visit=np.arange(n) % 4), right


def ours(name: str, data: pd.DataFrame, right: str, **options: str) -> np.ndarray:
    """Return the coefficients and their robust standard errors, by the public call."""
    fit = _FITTERS[name](f"y ~ {right}", data, "id", "visit", **options)
    return np.array([fit.coefficients, np.sqrt(np.diag(fit.vcov()))])


def _beside_geeglm(levels: int, terms: int) -> Iterator[Row]:
    """geeglm fits another model, so the answers are checked by VGAM, under independence."""
    data, right = graded_trial(5000, levels, terms)
    baseline = exchangeable_geeglm(f"high ~ {right}", data)["seconds"]
    theirs = run_r(
        f"""fit <- function(family) unname(t(VGAM::coef(
                VGAM::vglm(ordered(y) ~ {right}, family, d, epsilon = 1e-10), matrix = TRUE)))
            shared <- fit(VGAM::cumulative(parallel = TRUE))
            list(ordLORgee = c(shared[, 1], shared[1, -1]),
                 nomLORgee = c(t(fit(VGAM::multinomial()))))""",
        d=data,
    )
    for name in _FITTERS:
        work = f"{name}, 5,000 clusters of 4, {levels} categories, {terms} covariates"
        independent = ours(name, data, right, LORstr="independence")
        require_agreement(work, independent[0], theirs[name], 1e-5)
        seconds, found = best_time(partial(ours, name, data, right))
        if (np.abs(found[0] - independent[0]) > 4 * independent[1]).any():
            raise SystemExit(f"{work}: the estimates are far from those under independence.")
        yield Row(work, seconds, "R geeglm, binary exchangeable", baseline, 5)


def _beside_statsmodels(name: str, clusters: int) -> Row:
    """The peer has its quickest structure, independence, and ours has the default one."""
    import statsmodels.api as sm

    data, right = graded_trial(clusters, 4, 3)
    x, y, groups = data[right.split(" + ")].to_numpy(), data["y"].to_numpy(), data["id"].to_numpy()
    peers = {  # OrdinalGEE models P(Y > j).
        "ordLORgee": (sm.OrdinalGEE, sm.cov_struct.OrdinalIndependence, x, -1),
        "nomLORgee": (sm.NominalGEE, sm.cov_struct.Independence, sm.add_constant(x), 1),
    }
    model, structure, columns, sign = peers[name]
    work = f"{name}, {clusters:,} clusters of 4, 4 categories, 3 covariates"
    building, built = best_time(partial(model, y, columns, groups, cov_struct=structure()), 1)
    with warnings.catch_warnings():  # NominalGEE takes all its 60 iterations to get this close.
        warnings.filterwarnings("ignore", "Iteration limit")
        fitting, theirs = best_time(built.fit, 1)
    independent = ours(name, data, right, LORstr="independence")[0]
    require_agreement(work, independent, sign * theirs.params, 1e-4)
    seconds = best_time(partial(ours, name, data, right))[0]
    return Row(work, seconds, f"statsmodels {model.__name__}", building + fitting, 100)


def _scaling(name: str) -> Row:
    fits = (partial(ours, name, *graded_trial(clusters, 4, 3)) for clusters in (25_000, 250_000))
    return linear_growth(f"{name}, a million rows, 4 categories, 3 covariates", *fits)


def cases(slow: bool) -> Iterator[Row]:
    for levels, terms in ((3, 3), (5, 3), (5, 10)):
        yield from _beside_geeglm(levels, terms)
    yield _beside_statsmodels("ordLORgee", 5000)
    yield _beside_statsmodels("nomLORgee", 5000 if slow else 500)
    yield from map(_scaling, _FITTERS)
