"""Firth's glm beside brglm2, the penalised GEE beside geeglm, and how each scales."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, require_agreement, run_r
from benchmarks.yardsticks import exchangeable_geeglm, linear_growth

# The penalty moves the estimates by a small fraction of their errors.
_SAME_TARGET = 0.02


def _table(fit: pg.Fit) -> np.ndarray:
    if not fit.converged:
        raise SystemExit("A penalised fit did not converge.")
    return fit.tidy()[["estimate", "std.error"]].to_numpy().T


def _gee(data: pd.DataFrame, formula: str) -> np.ndarray:
    return _table(pg.gee(formula, "id", data, "binomial", "exchangeable", method="firth"))


def _glm(data: pd.DataFrame, formula: str) -> np.ndarray:
    return _table(pg.glm(formula, "binomial", data, method="firth"))


def hospitals(count: int, patients: int = 40) -> tuple[pd.DataFrame, str]:
    """A rare event, which about a third of the hospitals never see."""
    rng, n = np.random.default_rng(1), count * patients
    data = pd.DataFrame({"hospital": np.arange(n) // patients, "x": rng.normal(size=n)})
    data["y"] = 1 * (rng.logistic(size=n) < data.x / 2 - 3.7)
    return data, "y ~ x + factor(hospital)"


def _brglm2(data: pd.DataFrame, formula: str) -> dict:
    script = f"""library(brglm2); timed(function() {{
        f <- glm({formula}, binomial, d, method = 'brglmFit')
        unname(rbind(coef(f), sqrt(diag(vcov(f)))))
    }})"""
    return run_r(script, d=data)


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(5000, 4)
    theirs = exchangeable_geeglm(formula, data)
    seconds, ours = best_time(partial(_gee, data, formula))
    work = "Firth GEE, exchangeable, 5,000 clusters of 4"
    for own, other in zip(ours, theirs["value"], strict=True):
        require_agreement(work, own, other, _SAME_TARGET)
    yield Row(work, seconds, "geeglm, exchangeable", theirs["seconds"], at_least=5)

    for work, sample in {"20,000 rows": (data, formula), "100 hospitals": hospitals(100)}.items():
        theirs = _brglm2(*sample)
        seconds, ours = best_time(partial(_glm, *sample))
        for own, other in zip(ours, theirs["value"], strict=True):
            require_agreement(work, own, other, 1e-4)
        yield Row(f"Firth glm, {work}", seconds, "brglm2", theirs["seconds"])

    trial, words = partial(binary_trial, size=4), "Firth GEE, exchangeable, 250,000 clusters of 4"
    for work, fit, make, count in (
        (words, _gee, trial, 250_000),
        ("Firth glm, a million rows in 25,000 hospitals", _glm, hospitals, 25_000),
    ):
        small, large = (partial(fit, *make(each)) for each in (count // 10, count))
        yield linear_growth(work, small, large)
