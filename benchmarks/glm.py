"""glm beside R, scikit-learn, glum and statsmodels.

Ours is timed from the data frame and the formula to coefficients with standard errors, as are R
and statsmodels. scikit-learn and glum are handed a ready matrix, and give coefficients alone.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r

NAMES = {"binomial": "Logistic", "poisson": "Poisson"}


class Timing(NamedTuple):
    """Our cost and answer for one model, against which each peer is set."""

    work: str
    family: str
    data: pd.DataFrame
    seconds: float
    peak: int
    table: pd.DataFrame

    @property
    def formula(self) -> str:
        return formula_of(self.data)

    def row(self, peer: str, seconds: float, at_least: float | None, peak: float | None) -> Row:
        return Row(self.work, self.seconds, peer, seconds, at_least, self.peak, peak)


def make_data(family: str, n: int, p: int, levels: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(n + p)
    x = rng.normal(size=(p, n))
    eta = rng.normal(size=p) / np.sqrt(p) @ x / (1 if family == "binomial" else 2)
    data = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(p)])
    if levels:
        codes = rng.integers(levels, size=n)
        data["g"] = pd.Categorical.from_codes(codes, [f"g{k:03}" for k in range(levels)])
        eta += rng.normal(scale=0.3, size=levels)[codes]
    y = rng.logistic(size=n) < eta if family == "binomial" else rng.poisson(np.exp(0.5 + eta))
    return data.assign(y=y.astype(float))


def formula_of(data: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(data.columns.drop("y"))


def time_ours(family: str, data: pd.DataFrame, shape: str, repeats: int = 5) -> Timing:
    formula = formula_of(data)

    def work() -> pd.DataFrame:
        return pg.glm(formula, family, data).summary().coefficients

    seconds, table = best_time(work, repeats)
    work_name = f"{NAMES[family]} GLM, {shape}"
    return Timing(work_name, family, data, seconds, peak_memory(work), table)


def against_r(ours: Timing, at_least: float | None = None, repeats: int = 1) -> Row:
    fit = f"coef(summary(glm({ours.formula}, {ours.family}, d)))[, 1:2]"
    answer = run_r(f"timed(function() {fit}, {repeats})", d=ours.data)
    for column, theirs in zip(ours.table, np.transpose(answer["value"]), strict=False):
        require_agreement(ours.work, ours.table[column], theirs, 1e-8)
    return ours.row("R glm", answer["seconds"], at_least, answer["peak"])


def against(
    ours: Timing, peer: str, fit: Callable[[], np.ndarray], at_least: float | None, repeats: int
) -> Row:
    seconds, coefficients = best_time(fit, repeats)
    require_agreement(f"{ours.work}, {peer}", ours.table["Estimate"], coefficients, 1e-5)
    return ours.row(peer, seconds, at_least, peak_memory(fit))


def with_intercept(model: object, x: object, y: np.ndarray) -> np.ndarray:
    model.fit(x, y)
    return np.r_[model.intercept_, model.coef_.ravel()]


def against_scikit_learn(ours: Timing, at_least: float | None = None) -> Row:
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    x = pd.get_dummies(ours.data.drop(columns="y"), drop_first=True).to_numpy(dtype=float)
    if "g" in ours.data:
        x = sparse.csr_matrix(x)
    settings = {"solver": "newton-cholesky", "tol": 1e-8}
    if ours.family == "binomial":
        model = LogisticRegression(C=np.inf, **settings)
    else:
        model = PoissonRegressor(alpha=0, **settings)
    y = ours.data["y"].to_numpy()
    return against(ours, "scikit-learn", lambda: with_intercept(model, x, y), at_least, 3)


def against_glum(ours: Timing) -> Row:
    from glum import GeneralizedLinearRegressor

    model = GeneralizedLinearRegressor(
        family=ours.family, alpha=0, drop_first=True, gradient_tol=1e-8
    )
    x, y = ours.data.drop(columns="y"), ours.data["y"].to_numpy()
    return against(ours, "glum", lambda: with_intercept(model, x, y), None, 2)


def against_statsmodels(ours: Timing, repeats: int = 1) -> Row:
    import statsmodels.api as sm

    family = sm.families.Binomial() if ours.family == "binomial" else sm.families.Poisson()

    def fit() -> np.ndarray:
        result = sm.GLM.from_formula(ours.formula, ours.data, family=family).fit()
        return np.column_stack([result.params, result.bse])[:, 0]

    return against(ours, "statsmodels", fit, None, repeats)


def memory(ours: Timing) -> Row:
    share = ours.peak / (8 * len(ours.data) * len(ours.table))
    target = f"at most 3 times the memory of the design matrix (needs {share:.2f})"
    return Row(ours.work, ours.seconds, peak=ours.peak, target=target, met=share <= 3)


def cases(slow: bool) -> Iterator[Row]:
    base = {}
    for family in NAMES:
        ours = base[family] = time_ours(family, make_data(family, 500_000, 10), "500,000 x 10")
        yield against_scikit_learn(ours, at_least=2)
        yield against_r(ours, at_least=15, repeats=2)
        yield against_glum(ours)
        yield against_statsmodels(ours)
    yield memory(base["binomial"])

    ours = time_ours("binomial", make_data("binomial", 200, 3), "200 x 3", repeats=200)
    yield against_r(ours, at_least=1, repeats=200)
    yield against_statsmodels(ours, repeats=20)

    ours = time_ours("binomial", make_data("binomial", 5_000_000, 10), "5,000,000 x 10", repeats=3)
    growth = ours.seconds / base["binomial"].seconds
    target = f"at most 12 times the time of a tenth of the rows (takes {growth:.1f})"
    yield Row(ours.work, ours.seconds, peak=ours.peak, target=target, met=growth <= 12)
    yield memory(ours)

    for shape, p, levels in (("50,000 x 200", 200, 0), ("100,000 x 10 and 500 levels", 10, 500)):
        data = make_data("binomial", 100_000 if levels else 50_000, p, levels)
        ours = time_ours("binomial", data, shape, repeats=3)
        yield against_scikit_learn(ours)
        yield against_glum(ours)
        if slow:
            yield against_r(ours)
        yield memory(ours)
