"""``step`` beside R's, on 100,000 rows and 20 terms, of which half have no effect."""

import contextlib
import io
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, require_agreement, run_r

ROWS, TERMS = 100_000, 20


def survey() -> tuple[pd.DataFrame, str]:
    """Return 16 correlated covariates, 4 factors and both responses, and the sum of the terms."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(ROWS, TERMS - 4)) + 0.5 * rng.normal(size=(ROWS, 1))
    groups = rng.integers(3, size=(ROWS, 4))
    eta = x[:, :8] @ np.geomspace(0.8, 0.02, 8) + (groups[:, :2] == 1) @ [0.4, 0.1] - 0.5
    data = pd.DataFrame(x).add_prefix("x")
    for number, codes in enumerate(groups.T):
        data[f"g{number}"] = pd.Categorical.from_codes(codes, list("abc"))
    terms = " + ".join(data)
    data["binomial"] = (rng.logistic(size=ROWS) < eta) * 1.0
    data["gaussian"] = eta + rng.normal(size=ROWS)
    return data, terms


def search(fit: pg.GlmFit, scope: str | None) -> pg.GlmFit:
    with contextlib.redirect_stdout(io.StringIO()):
        return pg.step(fit, scope)


def cases(slow: bool) -> Iterator[Row]:
    data, terms = survey()
    searches = [("backward from all terms", terms, None)]
    searches += [("both ways from none", "1", f"~ {terms}")] * slow
    for family in ("binomial", "gaussian"):
        for title, start, scope in searches:
            fit = pg.glm(f"{family} ~ {start}", family, data)
            seconds, found = best_time(partial(search, fit, scope), 3)
            call = f"step(fit, {scope})" if scope else "step(fit)"
            theirs = run_r(
                f"""fit <- glm({family} ~ {start}, '{family}', d)
                timed(function() {call}$anova[c('Step', 'AIC')])""",
                d=data,
            )
            work = f"`step`, {family}, {title}, 100,000 rows and 20 terms"
            path = pd.DataFrame(theirs["value"])
            if path["Step"].tolist() != found.steps["Step"].tolist():
                raise SystemExit(f"{work}: the paths differ.")
            require_agreement(work, found.steps["AIC"], path["AIC"], 1e-9)
            yield Row(work, seconds, "R's `step`", theirs["seconds"], at_least=20)
