"""Marginal means with their pairwise contrasts, beside emmeans. Both sides make the tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, require_agreement, run_r

FORMULA = "y ~ arm * visit + age + sex + centre"


def trial(subjects: int, arms: int) -> pd.DataFrame:
    rng, id = np.random.default_rng(1), np.arange(5 * subjects) // 5

    def factor(name: str, count: int) -> pd.Categorical:
        return pd.Categorical.from_codes(
            rng.integers(count, size=subjects)[id], [f"{name}{i:02}" for i in range(count)]
        )

    visit = pd.Categorical.from_codes(np.arange(len(id)) % 5, list("abcde"))
    columns = {"id": id, "visit": visit, "age": rng.normal(50, 9, subjects)[id]}
    columns |= {"arm": factor("arm", arms), "sex": factor("s", 2), "centre": factor("c", 6)}
    return pd.DataFrame(columns | {"y": rng.poisson(np.exp(rng.normal(1, 0.3, subjects))[id])})


def tables(fit: pg.Fit) -> pd.DataFrame:
    means = pg.emmeans(fit, "~ arm | visit", type="response")
    means.summary()
    return means.pairs().summary()


def cases(slow: bool) -> Iterator[Row]:
    for kind, subjects, arms in (
        ("geeglm", 200, 3),
        ("lm", 200, 3),
        ("geeglm", 2000, 12),
        ("glm", 100_000, 3),
    ):
        data = trial(subjects, arms)
        options = {"lm": {}, "glm": {"family": "poisson"}}.get(
            kind, {"family": "poisson", "id": "id"}
        )
        seconds, ours = best_time(
            partial(tables, getattr(pg, kind)(FORMULA, data=data, **options)), 20
        )
        more = "".join(f", {name} = {value}" for name, value in options.items())
        theirs = run_r(
            f"""library(emmeans); library(geepack); fit <- {kind}({FORMULA}, data = d{more})
            tables <- function() {{
                means <- emmeans(fit, ~ arm | visit, type = "response"); summary(means)
                summary(pairs(means))$p.value
            }}
            tables(); timed(tables, 5)""",
            d=data,
        )
        work = f"Means and pairs of {arms} arms at 5 visits, `{kind}` on {len(data):,} rows"
        require_agreement(work, 1 + ours["p.value"], 1 + np.array(theirs["value"]), 1e-6)
        yield Row(work, seconds, "emmeans", theirs["seconds"], at_least=10)
