"""Analysis of deviance: the tables of R's ``anova`` and ``drop1`` for a glm."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, FitError, choose, warn
from pygeesel.families import gaussian
from pygeesel.formula.terms import uses_dot
from pygeesel.inference.term_tests import droppable_terms, require_same_data
from pygeesel.regression.problem import GlmProblem
from pygeesel.regression.solver import IrlsSolution, fit_irls
from pygeesel.report.printout import AnovaTable

if TYPE_CHECKING:
    from pygeesel.regression.result import GlmFit

_TESTS = {"Chisq": "LRT", "LRT": "LRT", "Rao": "Rao", "F": "F", "Cp": "Cp", "none": None}
_SPELLINGS = {"Chi": "Chisq", "LR": "LRT", "score": "Rao"}
_TITLE = "Analysis of Deviance Table"
# Text up to a spaced operator or a comma, outside quotes: where R may break a formula's line.
_PIECE = re.compile(r'(?:"(?:\\.|[^"\\])*"|`[^`]*`|.)+?(?: (?:[-+*~<>&|]|[<>=!]=|%\w*%) |, |$)')
_BREAK_AFTER = 60


def sequential(fit: GlmFit, test: str | None, dispersion: float | None) -> AnovaTable:
    """Add the terms one at a time, from first to last."""
    test, design = _read_test(test, fit), fit._design
    labels = design.spec.term_labels
    previous = _without(fit, design.assign > 0, "any term") if test == "Rao" and labels else None
    df, deviance, scores = [fit.df_null], [fit.null_deviance], [np.nan]
    for term, label in enumerate(labels, start=1):
        later = design.assign > term
        solution = _without(fit, later, f"the terms after '{label}'")
        df.append(fit.nobs - solution.rank)
        deviance.append(solution.deviance)
        if previous is not None:
            larger = fit._problem.with_columns(~later)
            scores.append(larger.score_statistic(previous, design.spec.has_intercept))
            previous = solution
    table = {
        "Df": _falls(df),
        "Deviance": np.maximum(_falls(deviance), 0),
        "Resid. Df": np.array(df),
        "Resid. Dev": np.array(deviance),
    }
    if test == "Rao":
        table["Rao"] = np.array(scores)
    heading = [
        f"{_TITLE}\n",
        f"Model: {fit.family.name}, link: {fit.family.link.name}\n",
        f"Response: {design.response.name}\n",
        "Terms added sequentially (first to last)\n\n",
    ]
    table |= _test_columns(table, test, fit, dispersion)
    return AnovaTable(pd.DataFrame(table, index=["NULL", *labels]), heading)


def nested(fits: Sequence[GlmFit], test: str | None, dispersion: float | None) -> AnovaTable:
    """Compare each fit with the one before it."""
    for number, other in enumerate(fits, start=1):
        if not isinstance(other, type(fits[0])):
            raise DataError(
                f"anova compares glm fits, but model {number} is a {type(other).__name__}. "
                "To choose a test, name it: test='Chisq'."
            )
        if other.family.variance != fits[0].family.variance:
            raise DataError(
                f"Models 1 and {number} are of different families, so their deviances cannot be "
                "compared. Compare their aic, or refit them with one family."
            )
    require_same_data(fits)
    largest = min(fits, key=lambda fit: fit.df_residual)
    test = _read_test(test, largest)
    df, deviance = [fit.df_residual for fit in fits], [fit.deviance for fit in fits]
    table = {
        "Resid. Df": np.array(df),
        "Resid. Dev": np.array(deviance),
        "Df": _falls(df),
        "Deviance": _falls(deviance),
    }
    scores = [np.nan]
    for number, (first, second) in enumerate(pairwise(fits), start=1):
        sign = 1 if first.df_residual > second.df_residual else -1
        small, large = (first, second)[::sign]
        if test not in (None, "Cp") and small.rank < large.rank and not _is_within(small, large):
            warn(
                f"Models {number} and {number + 1} are not nested, so the p-value between them "
                "is not valid. Compare their aic instead."
            )
        if test == "Rao":
            has_intercept = small._design.spec.has_intercept
            scores.append(sign * large._problem.score_statistic(small._solution, has_intercept))
    if test == "Rao":
        table["Rao"] = np.array(scores)
    width = len(str(len(fits)))
    models = [f"Model {n:>{width}}: {_wrapped(fit)}" for n, fit in enumerate(fits, start=1)]
    table |= _test_columns(table, test, largest, dispersion)
    return AnovaTable(pd.DataFrame(table, index=range(1, len(fits) + 1)), [f"{_TITLE}\n", *models])


def single_deletions(
    fit: GlmFit, scope: str | Sequence[str] | None, test: str | None, k: float
) -> AnovaTable:
    """Drop each term in turn. The AIC column holds the dispersion at the full model's, as in R."""
    if test == "Cp":
        raise DataError("drop1 has no Cp test. Its AIC column does that job; or use anova.")
    positive("k", k, "It is the penalty for each coefficient.", or_zero=True)
    test, design = _read_test(test, fit), fit._design
    terms = droppable_terms(design, scope)
    labels = [design.spec.term_labels[term - 1] for term in terms]
    rows = [(fit.rank, fit.deviance, np.nan)]
    for term, label in zip(terms, labels, strict=True):
        smaller, score = _without(fit, design.assign == term, f"'{label}'"), np.nan
        if test == "Rao":
            score = fit._problem.score_statistic(smaller, design.spec.has_intercept)
        rows.append((smaller.rank, smaller.deviance, score))
    rank, deviance, scores = np.array(rows).T
    df = np.r_[np.nan, fit.rank - rank[1:]]
    table = {"Df": df, "Deviance": deviance}
    with np.errstate(divide="ignore", invalid="ignore"):
        if fit.family.name == "gaussian":
            loss = fit.nobs * np.log(deviance / fit.deviance)
        else:
            loss = (deviance - fit.deviance) / fit.dispersion
        if fit.family.has_likelihood:
            table["AIC"] = fit.aic - 2 * fit.rank + k * rank + np.r_[0, loss[1:]]
        loss[0] = np.nan
        unscaled = fit.family.fixed_dispersion
        if test == "F":
            rise = np.maximum(deviance - fit.deviance, 0) / _positive(df)
            table["F value"] = rise * fit.df_residual / fit.deviance
            table["Pr(>F)"] = special.fdtrc(df, fit.df_residual, table["F value"])
        elif test is not None:
            names = ("scaled dev.", "LRT") if test == "LRT" else ("scaled Rao sc.", "Rao score")
            statistic = np.maximum(loss if test == "LRT" else scores / fit.dispersion, 0)
            table[names[unscaled]] = statistic
            table["Pr(>Chi)"] = special.chdtrc(df, np.where(df > 0, statistic, np.nan))
    heading = ["Single term deletions", "\nModel:", _wrapped(fit)]
    return AnovaTable(pd.DataFrame(table, index=["<none>", *labels]), heading)


def _read_test(test: str | None, fit: GlmFit) -> str | None:
    if test is None:
        return None
    name = _TESTS[choose("test", _SPELLINGS.get(str(test), test), _TESTS)]
    if name == "F" and fit.family.fixed_dispersion:
        warn(
            f"An F test is for a dispersion that is estimated, and the {fit.family.name} "
            f"family's is fixed. Use test='Chisq', or the quasi{fit.family.name} family."
        )
    return name


def _without(fit: GlmFit, dropped: np.ndarray, what: str) -> IrlsSolution:
    if not dropped.any():
        return fit._solution
    smaller = fit._problem.with_columns(~dropped)
    try:
        solution = smaller.solve()
    except FitError:
        solution = _from_constant_mean(fit, smaller, what)
    if not solution.converged:
        warn(f"The model without {what} did not converge, so its test is not valid. Raise maxit.")
    return solution


def _from_constant_mean(fit: GlmFit, smaller: GlmProblem, what: str) -> IrlsSolution:
    """Start where every mean is in range, for links with which R's own start fails."""
    if fit._design.spec.has_intercept:
        start = np.zeros(smaller.x.shape[1])
        start[0] = fit._null_solution.beta[0]
        return smaller.solve(start, descend=True)
    raise FitError(f"No valid means were found without {what}. Fit that model with start=.")


def _falls(values: Sequence[float]) -> Floats:
    return np.r_[np.nan, np.subtract(values[:-1], values[1:])]


def _positive(df: Floats) -> Floats:
    return np.where(df > 0, df, np.nan)


def _test_columns(
    table: dict[str, np.ndarray], test: str | None, largest: GlmFit, dispersion: float | None
) -> dict[str, Floats]:
    scale, scale_df = largest._scale(dispersion)
    if test is None:
        return {}
    if test == "Cp":
        return {"Cp": table["Resid. Dev"] + 2 * scale * (largest.nobs - table["Resid. Df"])}
    df = _positive(np.abs(table["Df"]))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = table["Rao" if test == "Rao" else "Deviance"] * np.sign(table["Df"]) / scale
    statistic[(statistic < 0) | np.isnan(df)] = np.nan
    if test != "F":
        return {"Pr(>Chi)": special.chdtrc(df, statistic)}
    if np.isinf(scale_df):
        return {"F": statistic / df, "Pr(>F)": special.chdtrc(df, statistic)}
    return {"F": statistic / df, "Pr(>F)": special.fdtrc(df, scale_df, statistic / df)}


def _is_within(small: GlmFit, large: GlmFit) -> bool:
    """Whether the larger model can make the smaller one's fitted linear predictor."""
    if small.family.link != large.family.link and not (
        small.rank == 1 and np.ptp(small._solution.eta) == 0
    ):
        return large.df_residual == 0  # A saturated model holds every other, whatever the link.
    problem, eta = large._problem, small._solution.eta
    copy = fit_irls(problem.x, eta, gaussian(), weights=problem.weights, offset=problem.offset)
    return bool(copy.deviance <= 1e-16 * np.sum(large._weights * eta**2))


def _wrapped(fit: GlmFit) -> str:
    """The formula, with any ``.`` written out, broken into lines as R breaks it."""
    text = fit._design.spec.updated(". ~ .") if uses_dot(fit.formula) else fit.formula
    lines = [""]
    for piece in _PIECE.findall(str(text)):
        if len(lines[-1].encode()) > _BREAK_AFTER:
            lines.append("    ")
        lines[-1] += piece
    return "\n".join(lines)
