"""Analysis of deviance: the tables of R's ``anova`` and ``drop1`` for a glm."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.arguments import positive
from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn
from pygeesel.families import Family, gaussian
from pygeesel.families.family import link_label
from pygeesel.inference.model import Model
from pygeesel.inference.term_tests import deletions, require_same_data, sequential
from pygeesel.inference.wald import upper_tail
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.solver import fit_irls
from pygeesel.report.printout import AnovaTable

_TESTS = {"Chisq": "LRT", "LRT": "LRT", "Rao": "Rao", "F": "F", "Cp": "Cp", "none": None}
_SPELLINGS = {"Chi": "Chisq", "LR": "LRT", "score": "Rao"}
_TITLE = "Analysis of Deviance Table"
# Text up to a spaced operator or a comma, outside quotes: where R may break a formula's line.
_PIECE = re.compile(r'(?:"(?:\\.|[^"\\])*"|`[^`]*`|.)+?(?: (?:[-+*~<>&|]|[<>=!]=|%\w*%) |, |$)')
_BREAK_AFTER = 60


def sequential_table(glm: GlmAnalysis, test: str | None, dispersion: float | None) -> AnovaTable:
    """Add the terms one at a time, from first to last."""
    model, test, previous = glm.model, _read_test(test, glm.model.family), None
    df, deviance, scores = [model.df_null], [glm.null_deviance], [np.nan]
    for step in sequential(glm):
        df.append(step.large.model.df_residual)
        deviance.append(step.large.solution.deviance)
        if test == "Rao":
            scores.append(_score_statistic(step.larger, previous or step.small))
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
    return AnovaTable(pd.DataFrame(table, index=["NULL", *model.design.spec.term_labels]), heading)


def nested_table(
    glms: Sequence[GlmAnalysis], test: str | None, dispersion: float | None
) -> AnovaTable:
    """Compare each fit with the one before it."""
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
            warn(
                f"Models {number} and {number + 1} are not nested, so the p-value between them "
                "is not valid. Compare their aic instead."
            )
        if test == "Rao":
            scores.append(sign * _score_statistic(large.model, small))
    if test == "Rao":
        table["Rao"] = np.array(scores)
    width = len(str(len(glms)))
    lines = [f"Model {n:>{width}}: {_wrapped(model)}" for n, model in enumerate(models, start=1)]
    table |= _test_columns(table, test, largest, dispersion)
    return AnovaTable(pd.DataFrame(table, index=range(1, len(glms) + 1)), [f"{_TITLE}\n", *lines])


def deletion_table(
    glm: GlmAnalysis, scope: str | Sequence[str] | None, test: str | None, k: float
) -> AnovaTable:
    """Drop each term in turn. The AIC column holds the dispersion at the full model's, as in R."""
    if test == "Cp":
        raise DataError("drop1 has no Cp test. Its AIC column does that job; or use anova.")
    positive("k", k, "It is the penalty for each coefficient.", or_zero=True)
    model, test, least = glm.model, _read_test(test, glm.model.family), glm.solution.deviance
    labels, rows = [], [(model.rank, least, np.nan)]
    for step in deletions(glm, scope):
        score = _score_statistic(model, step.small) if test == "Rao" else np.nan
        labels.append(step.label)
        rows.append((step.small.model.rank, step.small.solution.deviance, score))
    rank, deviance, scores = np.array(rows).T
    df = np.r_[np.nan, model.rank - rank[1:]]
    table = {"Df": df, "Deviance": deviance}
    with np.errstate(divide="ignore", invalid="ignore"):
        if model.family.name == "gaussian":
            loss = model.nobs * np.log(deviance / least)
        else:
            loss = (deviance - least) / glm.dispersion
        if model.family.has_likelihood:
            table["AIC"] = glm.criterion() - 2 * model.rank + k * rank + np.r_[0, loss[1:]]
        loss[0] = np.nan
        unscaled = model.family.fixed_dispersion
        if test == "F":
            rise = np.maximum(deviance - least, 0) / _positive(df)
            table["F value"] = rise * model.df_residual / least
            table["Pr(>F)"] = special.fdtrc(df, model.df_residual, table["F value"])
        elif test is not None:
            names = ("scaled dev.", "LRT") if test == "LRT" else ("scaled Rao sc.", "Rao score")
            statistic = np.maximum(loss if test == "LRT" else scores / glm.dispersion, 0)
            table[names[unscaled]] = statistic
            table["Pr(>Chi)"] = special.chdtrc(df, np.where(df > 0, statistic, np.nan))
    heading = ["Single term deletions", "\nModel:", _wrapped(model)]
    return AnovaTable(pd.DataFrame(table, index=["<none>", *labels]), heading)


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


def _score_statistic(larger: Model, small: GlmAnalysis) -> float:
    """Return Rao's (1948) statistic, before scaling.

    It is the sum of squares that the larger model's columns explain in the smaller fit's working
    residuals (Pregibon 1982).
    """
    residuals, weights = small.residuals("working"), small.solution.root_weights**2
    explained = fit_irls(larger.x, residuals, gaussian(), weights=weights).mu
    if small.model.design.spec.has_intercept:
        explained -= np.average(residuals, weights=weights)
    return float(np.sum(weights * explained**2))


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
    is_constant = small.model.rank == 1 and np.ptp(small.eta) == 0  # That suits any link.
    same_scale = is_constant or small.model.family.link == larger.family.link
    return same_scale and larger.restriction(small.model) is not None


def _wrapped(model: Model) -> str:
    """The formula, with any ``.`` written out, broken into lines as R breaks it."""
    lines = [""]
    for piece in _PIECE.findall(model.design.spec.written_out):
        if len(lines[-1].encode()) > _BREAK_AFTER:
            lines.append("    ")
        lines[-1] += piece
    return "\n".join(lines)
