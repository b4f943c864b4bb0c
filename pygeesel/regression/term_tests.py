"""Analysis of deviance: the tables of R's ``anova`` and ``drop1`` for a glm."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn
from pygeesel.families import Family
from pygeesel.families.family import link_label
from pygeesel.inference.building import partial
from pygeesel.inference.covariance import Covariance, CovarianceChoice
from pygeesel.inference.model import Model
from pygeesel.inference.term_tests import (
    Step,
    TermTable,
    deletions,
    require_same_data,
    sequential,
    wrapped,
)
from pygeesel.inference.wald import upper_tail
from pygeesel.regression.analysis import GlmAnalysis

_TESTS = {"Chisq": "LRT", "LRT": "LRT", "Rao": "Rao", "F": "F", "Cp": "Cp", "none": None}
_SPELLINGS = {"Chi": "Chisq", "LR": "LRT", "score": "Rao"}
_TITLE = "Analysis of Deviance Table"
_PARTIAL_TESTS = {"LR": "LR", "LRT": "LR", "Chisq": "LR", "Wald": "Wald", "wald": "Wald", "F": "F"}


def sequential_table(glm: GlmAnalysis, test: str | None, dispersion: float | None) -> TermTable:
    """Add the terms one at a time, from first to last."""
    model, test, previous = glm.model, _read_test(test, glm.model.family), None
    df, deviance, scores = [model.df_null], [glm.null_deviance], [np.nan]
    for step in sequential(glm):
        df.append(step.large.model.df_residual)
        deviance.append(step.large.solution.deviance)
        if test == "Rao":
            scores.append((previous or step.small).score_statistic(step.larger))
            previous = step.large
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
        f"Model: {model.family.name}, link: {link_label(model.family)}\n",
        f"Response: {model.design.response.name}\n",
        "Terms added sequentially (first to last)\n\n",
    ]
    table |= _test_columns(table, test, glm, dispersion)
    return TermTable(pd.DataFrame(table, index=["NULL", *model.design.spec.term_labels]), heading)


def nested_table(
    glms: Sequence[GlmAnalysis], test: str | None, dispersion: float | None
) -> TermTable:
    """Compare each fit with the one before it."""
    if any(getattr(glm, "is_penalised", False) for glm in glms):
        raise DataError(
            "anova compares a fit with method='firth' only with others like it. "
            "Refit them with one method."
        )
    models = [glm.model for glm in glms]
    for number, other in enumerate(models, start=1):
        if other.family.variance != models[0].family.variance:
            raise DataError(
                f"Models 1 and {number} are of different families, so their deviances cannot be "
                "compared. Compare their aic, or refit them with one family."
            )
    require_same_data(models)
    largest = max(glms, key=lambda glm: glm.model.rank)
    test = _read_test(test, largest.model.family)
    df, deviance = [model.df_residual for model in models], [glm.solution.deviance for glm in glms]
    table = {
        "Resid. Df": np.array(df),
        "Resid. Dev": np.array(deviance),
        "Df": _falls(df),
        "Deviance": _falls(deviance),
    }
    scores = [np.nan]
    for number, (first, second) in enumerate(pairwise(glms), start=1):
        sign = 1 if first.model.rank < second.model.rank else -1
        small, large = (first, second)[::sign]
        if test not in (None, "Cp") and not _is_within(small, large.model):
            warn_not_nested(number)
        if test == "Rao":
            scores.append(sign * small.score_statistic(large.model))
    if test == "Rao":
        table["Rao"] = np.array(scores)
    width = len(str(len(glms)))
    lines = [f"Model {n:>{width}}: {_wrapped(model)}" for n, model in enumerate(models, start=1)]
    table |= _test_columns(table, test, largest, dispersion)
    return TermTable(pd.DataFrame(table, index=range(1, len(glms) + 1)), [f"{_TITLE}\n", *lines])


def warn_not_nested(number: int) -> None:
    """Say that this model of a table and the next cannot be tested against each other."""
    warn(
        f"Models {number} and {number + 1} are not nested, so the p-value between them "
        "is not valid. Compare their aic instead."
    )


def deletion_table(
    glm: GlmAnalysis, scope: str | Sequence[str] | None, test: str | None, k: float
) -> TermTable:
    """Drop each term in turn. The AIC column holds the dispersion at the full model's, as in R."""
    return _single_terms(glm, deletions(glm, scope), test, k, adds=False)


def addition_table(
    glm: GlmAnalysis, steps: Iterable[Step[GlmAnalysis]], test: str | None, k: float
) -> TermTable:
    """Add each term in turn. The dispersion is the smaller model's, as in R."""
    return _single_terms(glm, steps, test, k, adds=True)


def _single_terms(
    glm: GlmAnalysis, steps: Iterable[Step[GlmAnalysis]], test: str | None, k: float, adds: bool
) -> TermTable:
    if test == "Cp":
        name = "add1" if adds else "drop1"
        raise DataError(f"{name} has no Cp test. Its AIC column does that job; or use anova.")
    positive("k", k, "It is the penalty for each coefficient.", or_zero=True)
    model, test, own = glm.model, _read_test(test, glm.model.family), glm.solution.deviance
    labels, rows = [], [(model.rank, own, np.nan)]
    for step in steps:
        other = step.large if adds else step.small
        score = step.small.score_statistic(step.larger) if test == "Rao" else np.nan
        labels.append(step.label)
        rows.append((other.model.rank, other.solution.deviance, score))
    (rank, deviance, scores), sign = np.array(rows).T, -1 if adds else 1
    df = np.r_[np.nan, sign * (model.rank - rank[1:])] + 0.0
    table, loss = {"Df": df, "Deviance": deviance}, scaled_rise(glm, deviance)
    with np.errstate(divide="ignore", invalid="ignore"):
        if model.family.has_likelihood:
            table["AIC"] = glm.criterion() - 2 * model.rank + k * rank + np.r_[0, loss[1:]]
        loss[0] = np.nan
        unscaled = model.family.fixed_dispersion
        if test == "F":
            rise = np.maximum(sign * (deviance - own), 0) / _positive(df)
            least, rest = (deviance, model.nobs - rank) if adds else (own, model.df_residual)
            table["F value"] = rise * rest / least
            table["Pr(>F)"] = special.fdtrc(df, rest, table["F value"])
        elif test is not None:
            names = ("scaled dev.", "LRT") if test == "LRT" else ("scaled Rao sc.", "Rao score")
            statistic = np.maximum(sign * loss if test == "LRT" else scores / glm.dispersion, 0)
            table[names[unscaled]] = statistic
            table["Pr(>Chi)"] = special.chdtrc(df, np.where(df > 0, statistic, np.nan))
    heading = [f"Single term {'additions' if adds else 'deletions'}", "\nModel:", _wrapped(model)]
    return TermTable(pd.DataFrame(table, index=["<none>", *labels]), heading)


def scaled_rise(glm: GlmAnalysis, deviance: Floats) -> Floats:
    """Return R's rise in minus twice the log-likelihood, from a fit to those deviances."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if glm.model.family.name == "gaussian":
            return glm.model.nobs * np.log(deviance / glm.solution.deviance)
        return (deviance - glm.solution.deviance) / glm.dispersion


def partial_table(
    glm: GlmAnalysis,
    type: int,
    test: str | None,
    dispersion: float | None,
    vcov: CovarianceChoice,
    cluster: Any,
) -> TermTable:
    """Test each term given the others, as ``car::Anova`` does."""
    is_robust = vcov is not None or cluster is not None
    test = _PARTIAL_TESTS[choose("test", test or ("Wald" if is_robust else "LR"), _PARTIAL_TESTS)]
    if is_robust and test != "Wald":
        raise DataError(f"The {test} test takes no vcov or cluster. Use test='Wald'.")
    if dispersion is not None and (is_robust or test == "F"):
        raise DataError("dispersion has no part in an F test or a robust covariance. Give one.")
    scale, model = glm.scale(dispersion)[0], glm.model
    if test == "Wald":
        known = None if dispersion is None else Covariance("model", glm.iteration.root, scale)
        return partial.wald_table(glm, type, glm.estimates(known or vcov, cluster), is_robust)
    rows = {
        step.label: (step.small.solution.deviance - step.large.solution.deviance, step.df)
        if step.df
        else (np.nan, 0)
        for step in partial.partial_steps(glm, type)
    }
    (rise, df), heading = np.array(list(rows.values())).T, partial.heading(glm, type)
    rise = np.maximum(rise, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        if test == "LR":
            table = {"LR Chisq": rise / scale, "Df": df}
            table["Pr(>Chisq)"] = special.chdtrc(df, rise / scale)
            return TermTable(pd.DataFrame(table, list(rows)), heading)
        error, rest = glm.pearson_squares(), model.df_residual
        ratio = np.r_[rise / df * rest / error, np.nan]
    table = {"Sum Sq": np.r_[rise, error], "Df": np.r_[df, rest]}
    table["F value" if type == 2 else "F values"] = ratio
    table["Pr(>F)"] = special.fdtrc(table["Df"], rest, ratio)
    heading.append("Error estimate based on Pearson residuals \n")
    return TermTable(pd.DataFrame(table, [*rows, "Residuals"]), heading)


def _read_test(test: str | None, family: Family) -> str | None:
    if test is None:
        return None
    name = _TESTS[choose("test", _SPELLINGS.get(str(test), test), _TESTS)]
    if name == "F" and family.fixed_dispersion:
        warn(
            f"An F test is for a dispersion that is estimated, and the {family.name} "
            f"family's is fixed. Use test='Chisq', or the quasi{family.name} family."
        )
    return name


def _falls(values: Sequence[float]) -> Floats:
    return np.r_[np.nan, np.subtract(values[:-1], values[1:])]


def _positive(df: Floats) -> Floats:
    return np.where(df > 0, df, np.nan)


def _test_columns(
    table: dict[str, np.ndarray], test: str | None, largest: GlmAnalysis, dispersion: float | None
) -> dict[str, Floats]:
    scale, scale_df = largest.scale(dispersion)
    if test is None:
        return {}
    if test == "Cp":
        return {"Cp": table["Resid. Dev"] + 2 * scale * (largest.model.nobs - table["Resid. Df"])}
    df = _positive(np.abs(table["Df"]))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = table["Rao" if test == "Rao" else "Deviance"] * np.sign(table["Df"]) / scale
    statistic[(statistic < 0) | np.isnan(df)] = np.nan
    if test != "F":
        return {"Pr(>Chi)": special.chdtrc(df, statistic)}
    return {"F": statistic / df, "Pr(>F)": upper_tail(statistic, df, scale_df)}


def _is_within(small: GlmAnalysis, larger: Model) -> bool:
    """Whether a larger model holds the smaller. Models of one size get no test, so they pass."""
    if small.model.rank == larger.rank or larger.df_residual == 0:
        return True
    is_constant = small.model.rank == 1 and small.is_constant()  # That suits any link.
    same_scale = is_constant or small.model.family.link == larger.family.link
    return same_scale and larger.restriction(small.model) is not None


def _wrapped(model: Model) -> str:
    """The formula, with any ``.`` written out, broken into lines as R breaks it."""
    return wrapped(model.design.spec.written_out)
