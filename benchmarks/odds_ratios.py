"""alr beside geeglm's exchangeable fit of the same data, and how it scales."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, peak_memory, require_agreement
from benchmarks.yardsticks import exchangeable_geeglm, linear_growth

# The working covariances differ, so the estimates agree only to a fraction of their errors.
_SAME_TARGET = 0.02


def _ours(data: pd.DataFrame, formula: str, logor: str = "exchangeable") -> np.ndarray:
    subcluster = "visit %/% 2" if logor == "nested" else None
    fit = pg.alr(formula, "id", data, "visit", logor, subcluster=subcluster)
    if not (fit.converged and np.isfinite(fit.alpha_variance).all(axis=None)):
        raise SystemExit(f"alr failed with logor={logor!r}.")
    return np.array([fit.coefficients, np.sqrt(np.diag(fit.vcov()))])


def cases(slow: bool) -> Iterator[Row]:
    data, formula = binary_trial(5000, 4)
    theirs = exchangeable_geeglm(formula, data)
    for logor in ("exchangeable", "toeplitz", "fullclust", "nested"):
        seconds, ours = best_time(partial(_ours, data, formula, logor))
        work = f"alr, {logor}, 5,000 clusters of 4"
        for own, other in zip(ours, theirs["value"], strict=True):
            require_agreement(work, own, other, _SAME_TARGET)
        yield Row(work, seconds, "geeglm, exchangeable", theirs["seconds"], at_least=5)

    small, large = (partial(_ours, *binary_trial(count, 4)) for count in (25_000, 250_000))
    yield linear_growth("alr, exchangeable, 250,000 clusters of 4", small, large)
    for count, size in ((100, 100), (30, 1000))[: 1 + slow]:
        work = partial(_ours, *binary_trial(count, size))
        words = f"alr, exchangeable, {count} clusters of {size:,}"
        yield Row(words, best_time(work, 1)[0], peak=peak_memory(work))
