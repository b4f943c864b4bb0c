"""The nested correlation beside geeglm, and how it scales."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r
from benchmarks.nested_coverage import FORMULA, stepped_wedge
from benchmarks.yardsticks import exchangeable_geeglm, linear_growth


def _ours(
    data: pd.DataFrame, formula: str, estimator: str = "geepack", vcov: str = "robust"
) -> np.ndarray:
    options = {"corstr": "nested", "subcluster": "period", "estimator": estimator}
    fit = pg.geeglm(formula, "binomial", data, "id", **options)
    if not fit.converged:
        raise SystemExit(f"The nested fit by {estimator} did not converge.")
    return np.array([fit.coefficients, np.sqrt(np.diag(fit.vcov(vcov)))])


def _wedge(clusters: int, size: int) -> pd.DataFrame:
    return stepped_wedge(np.full((clusters, 5), size), "binomial", np.random.default_rng(1))


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(5000, 4)
    data["period"] = data["visit"] // 2
    script = f"""library(geepack); same <- rep(c(1, 0, 0, 0, 0, 1), 5000)
    f <- geeglm({formula}, binomial, d, id = id, corstr = 'userdefined',
                zcor = cbind(same, 1 - same))
    unname(rbind(coef(f), sqrt(diag(vcov(f)))))"""
    theirs, baseline = run_r(script, d=data), exchangeable_geeglm(formula, data)["seconds"]
    for estimator, tolerance in (("geepack", 1e-7), ("pseudolikelihood", 1e-3)):
        seconds, ours = best_time(partial(_ours, data, formula, estimator))
        work = f"nested, {estimator}, 5,000 clusters of 4"
        for own, other in zip(ours, theirs, strict=True):
            require_agreement(work, own, other, tolerance)
        yield Row(work, seconds, "geeglm, exchangeable", baseline, at_least=5)

    shapes = {  # Clusters, and rows to a period, with a tenth of the rows and with all.
        "100,000 clusters of 10": ((10_000, 2), (100_000, 2)),
        "20 clusters of 50,000": ((20, 1000), (20, 10_000)),
    }
    ways = [("geepack", "robust"), ("pseudolikelihood", "robust"), ("geepack", "kc")]
    for words, shape in shapes.items():
        frames = [_wedge(*each) for each in shape]
        for estimator, vcov in ways[: None if slow else 1]:
            small, large = (partial(_ours, frame, FORMULA, estimator, vcov) for frame in frames)
            yield linear_growth(f"nested, {estimator}, {vcov}, {words}", small, large)
    if slow:
        work = partial(_ours, _wedge(20, 1000), FORMULA, vcov="CR2")
        words = "nested, geepack, CR2, 20 clusters of 5,000"
        yield Row(words, best_time(work, 3)[0], peak=peak_memory(work))
