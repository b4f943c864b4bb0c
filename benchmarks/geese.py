"""geese beside geepack's, with models for the scale and the correlation, and with jackknives."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.gee import binary_trial
from benchmarks.harness import Row, best_time, require_agreement, run_r

_SCALE = {"sformula": "~ x0", "sca_link": "log"}
_JACKKNIVES = {"jack": True, "j1s": True, "fij": True}
_CASES = [  # The words, the number of clusters, their size, and the arguments.
    ("exchangeable", 20_000, 5, {"corstr": "exchangeable"}),
    ("AR(1) and a scale model", 20_000, 5, {"corstr": "ar1", "cor_link": "fisherz", **_SCALE}),
    ("a correlation by arm", 20_000, 5, {"corstr": "exchangeable", "zcor": None, **_SCALE}),
    ("exchangeable and a scale model", 100, 100, {"corstr": "exchangeable", **_SCALE}),
    ("three jackknives", 200, 5, {"corstr": "ar1", **_SCALE, **_JACKKNIVES}),
]


def _ours(data: pd.DataFrame, formula: str, options: dict) -> np.ndarray:
    summary = pg.geese(formula, id="id", data=data, family="binomial", **options).summary()
    return np.vstack([summary.mean, summary.scale, summary.correlation])[:, :-2]


def _spelled(name: str, value: object) -> str:
    if name == "zcor":
        return "zcor = cbind(1, unique(d$id) %% 2)"
    code = "TRUE" if value is True else value if name == "sformula" else repr(value)
    return f"{name.replace('_', '.')} = {code}"


def cases(slow: bool) -> Iterator[Row]:
    for words, clusters, size, options in _CASES:
        data, formula = binary_trial(clusters, size)
        arguments = ", ".join(map(_spelled, options, options.values()))
        if "zcor" in options:
            options = {**options, "zcor": np.c_[np.ones(clusters), np.arange(clusters) % 2]}
        seconds, ours = best_time(partial(_ours, data, formula, options), 3)
        script = f"""library(geepack); timed(function() {{
            s <- summary(geese({formula}, id = id, data = d, family = binomial, {arguments}))
            head(unname(as.matrix(rbind(s$mean, s$scale, s$correlation))), c(Inf, -2))
        }})"""
        theirs = run_r(script, d=data)
        work = f"geese and its summary, {words}, {clusters:,} clusters of {size}"
        require_agreement(work, ours, theirs["value"], 1e-6)
        yield Row(work, seconds, "geepack", theirs["seconds"])
