"""Average effects on a million rows, against the time of their own fit."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.glm import formula_of, make_data
from benchmarks.harness import Row, best_time, peak_memory, require_agreement

_ROWS = 1_000_000


def cases(slow: bool) -> Iterator[Row]:
    plain = make_data("binomial", _ROWS, 10)
    yield from _rows("10 covariates", formula_of(plain), plain)
    mixed, rng = make_data("binomial", _ROWS, 4, levels=6), np.random.default_rng(1)
    mixed["arm"] = pd.Categorical.from_codes(rng.integers(3, size=_ROWS), list("abc"))
    mixed["male"] = rng.random(_ROWS) < 0.5
    formula = "y ~ arm * x0 + g + male + x1 + x2 + x3"
    yield from _rows("3 factors, 4 covariates and an interaction", formula, mixed)


def _rows(shape: str, formula: str, data: pd.DataFrame) -> Iterator[Row]:
    fitting, fit = best_time(lambda: pg.glm(formula, "binomial", data))
    design = 8 * len(data) * len(fit.coefficients)

    def mean_at(shift: float) -> float:
        return fit.predict(data.assign(x0=data["x0"] + shift), "response").mean()

    checks: dict[Callable[..., object], float] = {
        pg.avg_comparisons: mean_at(0.5) - mean_at(-0.5),
        pg.avg_slopes: (mean_at(1e-4) - mean_at(-1e-4)) / 2e-4,
    }
    for function, expected in checks.items():
        work = f"{function.__name__}, logistic, 1,000,000 rows, {shape}"
        seconds, table = best_time(lambda function=function: function(fit).tidy())
        require_agreement(work, table.loc[table["term"] == "x0", "estimate"], expected, 1e-7)
        peak = peak_memory(lambda function=function: function(fit))
        target = f"at most 3 times the design's memory (it takes {peak / design:.2f})"
        yield Row(work, seconds, "the fit", fitting, 0.5, peak, None, target, peak <= 3 * design)
