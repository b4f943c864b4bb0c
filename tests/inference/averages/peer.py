"""Questions for the marginaleffects package, and a recorder of its answers.

Version 0.6 reads neither floats nor categories under polars 2, so those answers are recorded. With
``polars<2`` installed, run ``python -m tests.inference.averages.peer``.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pygeesel as pg

LINKS = {"logit": "Logit", "probit": "Probit", "cloglog": "CLogLog", "log": "Log"}
WHOLE = ("y ~ k * b + flag", "binomial", "logit")
MODELS = {
    "logit": ("y ~ x * g + b + flag + k", "binomial", "logit"),
    "probit": ("y ~ x * b + g * k + flag", "binomial", "probit"),
    "poisson": ("count ~ x * k + g * b + flag", "poisson", "log"),
}
ANY_DATA = [
    ("avg_predictions", {}),
    ("avg_predictions", {"variables": {"k": [5, 2]}, "by": "k"}),
    ("avg_comparisons", {}),
    ("avg_comparisons", {"comparison": "lnratio", "wts": "w", "conf_level": 0.9}),
    ("avg_comparisons", {"variables": {"k": [2, 5], "b": None}, "hypothesis": 0.1}),
    ("avg_slopes", {}),
]
QUESTIONS = [
    *ANY_DATA,
    ("avg_predictions", {"by": ["h", "g"], "wts": "w"}),
    ("avg_predictions", {"variables": "g", "by": ["h", "g"]}),
    ("avg_predictions", {"variables": "g", "by": "h"}),
    *(
        ("avg_predictions", {"variables": {"x": spec}, "by": "x"})
        for spec in ("sd", "2sd", "iqr", "threenum", "fivenum")
    ),
    ("avg_comparisons", {"by": "h"}),
    ("avg_comparisons", {"variables": ["x", "b"], "by": "g", "wts": "w"}),
    ("avg_comparisons", {"comparison": "ratio"}),
    ("avg_comparisons", {"comparison": "lnor", "by": "h"}),
    *(
        ("avg_comparisons", {"variables": {"g": levels, "x": numbers}})
        for levels, numbers in [
            ("all", "sd"),
            ("pairwise", "2sd"),
            ("revpairwise", "iqr"),
            ("sequential", "minmax"),
            ("revsequential", 3),
            ("revreference", [-1, 1.5]),
        ]
    ),
    ("avg_slopes", {"by": "h", "wts": "w", "variables": ["x", "k"]}),
    *(("avg_slopes", {"variables": "k", "slope": kind}) for kind in ("eyex", "eydx", "dyex")),
]


def data():
    rng, n = np.random.default_rng(5), 240
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "k": rng.integers(1, 7, n),
            "b": rng.integers(0, 2, n),
            "flag": rng.random(n) < 0.5,
            "g": pd.Categorical(rng.choice(list("abc"), n), list("cab")),
            "h": pd.Categorical(rng.choice(list("uv"), n), list("vu")),
            "w": rng.integers(1, 5, n),
        }
    )
    eta = frame.x / 2 + frame.k / 5 - frame.b / 2 + frame.flag / 2 - frame.g.cat.codes / 3
    return frame.assign(
        y=1 * (rng.logistic(size=n) < eta), count=rng.poisson(np.exp(eta / 3 - 1.5))
    )


def our_fit(model):
    formula, family, link = model
    return pg.glm(formula, f"{family}(link='{link}')", data(), epsilon=1e-15, maxit=100)


def answers(model, questions, frame):
    import marginaleffects
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    formula, family, link = model
    family = getattr(sm.families, family.title())(getattr(sm.families.links, LINKS[link])())
    fit = smf.glm(formula, frame, family=family).fit(tol=1e-14)
    for name, options in questions:
        # Its default steps in the coefficients are so small that rounding exceeds 1e-6.
        steps = {"eps": 1e-3, "eps_vcov": 1e-6} if name == "avg_slopes" else {"eps_vcov": 1e-7}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = getattr(marginaleffects, name)(fit, **options, **steps).data
        yield {key.replace("_", "."): table[key].to_list() for key in table.columns}


if __name__ == "__main__":
    found = {name: list(answers(model, QUESTIONS, data())) for name, model in MODELS.items()}
    for table in (table for tables in found.values() for table in tables):
        for key in ("statistic", "p.value", "s.value"):
            table[key] = None  # The name is kept, for the order of the columns.
    path = Path(__file__).parents[2] / "recorded" / "averages.json"
    path.write_text(json.dumps(found, separators=(",", ":")) + "\n", encoding="utf-8")
