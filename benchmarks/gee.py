"""GEE fits beside R's gee and geepack and beside statsmodels, and how they scale."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import pygeesel as pg
from benchmarks.harness import Row, best_time, peak_memory, require_agreement, run_r

# The default stopping rules end within about 1e-4 of the root, and the estimators differ by O(1/N).
_SAME_ROOT = 1e-3
_R_CALLS = {
    "gee": "gee::gee({formula}, id, d, family = binomial, corstr = '{corstr}')",
    "geeglm": "geepack::geeglm({formula}, binomial, d, id = id, corstr = '{corstr}')",
}
_R_VARIANCES = {"gee": "f$robust.variance", "geeglm": "vcov(f)"}


def binary_trial(clusters: int, size: int, terms: int = 10) -> tuple[pd.DataFrame, str]:
    """Return sorted binary data with a random intercept, and their formula."""
    rng, n = np.random.default_rng(1), clusters * size
    data = pd.DataFrame({f"x{j}": rng.standard_normal(n) for j in range(terms)})
    formula = "y ~ " + " + ".join(data)
    slopes = np.linspace(-1.2, 1.5, terms) / terms**0.5
    eta = data.to_numpy() @ slopes + np.repeat(rng.normal(-0.3, 1, clusters), size)
    data["y"] = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(float)
    data["id"] = np.repeat(np.arange(clusters), size)
    data["visit"] = np.tile(np.arange(size), clusters)
    return data, formula


def ours(
    data: pd.DataFrame, formula: str, corstr: str, function: str = "gee", waves: str | None = None
) -> np.ndarray:
    """Return the coefficients and their robust standard errors, by the public call."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rows with the same id", pg.PygeeselWarning)
        fit = getattr(pg, function)(
            formula, id="id", data=data, family="binomial", corstr=corstr, waves=waves
        )
    return np.array([fit.coefficients, np.sqrt(np.diag(fit.vcov()))])


def _require_both(work: str, mine: np.ndarray, theirs: np.ndarray, tolerance: float) -> None:
    for own, other in zip(mine, np.reshape(theirs, (2, -1)), strict=True):
        require_agreement(work, own, other, tolerance)


def _beside_r(
    work: str,
    data: pd.DataFrame,
    formula: str,
    corstr: str,
    function: str,
    at_least: float | None,
    repeats: int = 1,
) -> Row:
    spelled = "AR-M" if (function, corstr) == ("gee", "ar1") else corstr
    call = _R_CALLS[function].format(formula=formula, corstr=spelled)
    theirs = run_r(
        f"""loadNamespace("gee"); loadNamespace("geepack"); sink(nullfile())
            timed(function() {{
                f <- suppressMessages({call})
                unname(c(coef(f), sqrt(diag({_R_VARIANCES[function]}))))
            }}, {repeats})""",
        d=data,
    )
    fit = partial(ours, data, formula, corstr, function)
    seconds, answer = best_time(fit, max(5, repeats))
    _require_both(work, answer, theirs["value"], 1e-6)
    peak = peak_memory(fit)
    return Row(work, seconds, f"R {function}", theirs["seconds"], at_least, peak, theirs["peak"])


def _beside_statsmodels(work: str, data: pd.DataFrame, formula: str, at_least: float | None) -> Row:
    import statsmodels.api as sm

    def theirs() -> np.ndarray:
        options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
        fit = sm.GEE.from_formula(formula, "id", data, **options).fit()
        return np.array([fit.params, fit.bse])

    peer_seconds, expected = best_time(theirs, 5 if len(data) < 100_000 else 1)
    seconds, answer = best_time(partial(ours, data, formula, "exchangeable"), 20)
    _require_both(work, answer, expected, _SAME_ROOT)
    return Row(work, seconds, "statsmodels", peer_seconds, at_least)


def _in_memory(
    work: str, data: pd.DataFrame, formula: str, expected: np.ndarray | None = None
) -> Row:
    """Time an exchangeable fit with waves, and set its peak memory against the design's."""
    fit = partial(ours, data, formula, "exchangeable", waves="visit")
    seconds, answer = best_time(fit, 3)
    if expected is not None:
        _require_both(work, answer, expected, 1e-9)
    peak = peak_memory(fit)
    designs = peak / (8 * len(data) * answer.shape[1])
    target = f"at most 3 times the memory of the design matrix (needs {designs:.1f})"
    return Row(work, seconds, peak=peak, target=target, met=designs <= 3)


def cases(slow: bool) -> Iterator[Row]:
    small, formula = binary_trial(50, 4, terms=3)
    for function in _R_CALLS:
        yield _beside_r("GEE, 50 clusters of 4", small, formula, "exchangeable", function, 1, 200)
    yield _beside_statsmodels("Exchangeable GEE, 50 clusters of 400", *binary_trial(50, 400), 5)

    data, formula = binary_trial(100_000, 5)
    for corstr, fastest in (("exchangeable", "geeglm"), ("ar1", "geeglm"), ("unstructured", "gee")):
        work = f"Binary GEE, 100,000 clusters of 5, {corstr}"
        for function in _R_CALLS if slow else [fastest]:
            aim = {"exchangeable": 175, "ar1": 150}.get(corstr, 40) if function == fastest else 40
            yield _beside_r(work, data, formula, corstr, function, aim)
    if slow:
        work = "Binary GEE, 100,000 clusters of 5, exchangeable"
        yield _beside_statsmodels(work, data, formula, 40)

    expected = ours(data, formula, "exchangeable")
    base = _in_memory("Exchangeable GEE, 500,000 sorted rows", data, formula, expected)
    yield base
    text = data.assign(id="P" + data.id.astype(str))
    yield _in_memory("The same, text ids", text, formula, expected)
    yield _in_memory("The same, shuffled", data.sample(frac=1, random_state=1), formula, expected)
    yield _in_memory("GEE, 50 clusters of 10,000", *binary_trial(50, 10_000))
    yield _in_memory("GEE, 100,000 rows, 200 columns", *binary_trial(20_000, 5, terms=199))
    levels = pd.Categorical(np.random.default_rng(2).integers(500, size=100_000))
    with_factor = data.head(100_000).assign(site=levels)
    yield _in_memory("GEE, 100,000 rows, a factor of 500 levels", with_factor, formula + " + site")

    large = _in_memory("GEE, 5 million rows", *binary_trial(1_000_000, 5))
    growth = large.seconds / base.seconds
    yield Row(
        large.work,
        large.seconds,
        peak=large.peak,
        target=f"{large.target}; at most 12 times the time of 500,000 rows (takes {growth:.1f})",
        met=large.met and growth <= 12,
    )
