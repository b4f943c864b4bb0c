"""wglmgee beside geeglm's unweighted fit of as many clusters, and how it scales.

glmtoolbox is not among the peers, so the answers are checked against the tests' dense version.
"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.designs import panel
from benchmarks.dropout_weights import MEAN, VISITS, with_dropout
from benchmarks.harness import Row, best_time, require_agreement
from benchmarks.yardsticks import exchangeable_geeglm, linear_growth
from tests.marginal.dropout.dense import FORMULA, dense

_CLUSTERS = 5000
_LINEAR = 1.5  # The most that the cost of a row may grow by, with ten times as many.


def _study(clusters: int) -> pd.DataFrame:
    return with_dropout(np.random.default_rng(1), "binomial", clusters)


def _ours(data: pd.DataFrame, level: str) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some weights are extreme", pg.PygeeselWarning)
        fit = pg.wglmgee(FORMULA, "id", data, "binomial", "Exchangeable", level)
    return np.array([fit.coefficients, np.sqrt(np.diag(fit.vcov()))])


def cases(slow: bool) -> Iterator[Row]:
    data = _study(_CLUSTERS)
    whole = panel(np.random.default_rng(1), _CLUSTERS, VISITS, "ar1", 0.7, "binomial")
    theirs = exchangeable_geeglm(MEAN, whole)
    for level in ("observations", "clusters"):
        work = f"wglmgee by {level[:-1]}, binary, exchangeable, {_CLUSTERS:,} clusters of {VISITS}"
        seconds, ours = best_time(partial(_ours, data, level))
        expected = dense(data, "binomial", "Exchangeable", level)
        require_agreement(work, ours, [expected.beta, np.sqrt(np.diag(expected.vcov))], 1e-5)
        yield Row(work, seconds, "geeglm, without dropout", theirs["seconds"], at_least=5)
    for level in ("observations", "clusters"):
        fits = (partial(_ours, _study(rows // VISITS), level) for rows in (100_000, 1_000_000))
        yield linear_growth(f"wglmgee by {level[:-1]}, 1,000,000 rows", *fits, most=_LINEAR)
