"""Analysis of variance: the tests of a Gaussian glm, in the tables of R's ``lm``."""

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.inference.building import partial
from pygeesel.inference.term_tests import TermTable
from pygeesel.regression.analysis import GlmAnalysis
from pygeesel.regression.linear.analysis import LmAnalysis
from pygeesel.report.printout import AnovaTable

_TITLE = "Analysis of Variance Table\n"


def sequential_table(lm: LmAnalysis) -> TermTable:
    """Add the terms one at a time. One that is wholly aliased has no row."""
    design, rest = lm.model.design, lm.model.df_residual
    assign, labels = design.assign[lm.model.kept], design.spec.term_labels
    terms = np.unique(assign[assign > 0])
    df = np.r_[np.bincount(assign)[terms], rest]
    squares = [lm.sums_of_squares[assign == term].sum() for term in terms]
    with np.errstate(divide="ignore", invalid="ignore"):
        means = np.r_[squares / df[:-1], lm.dispersion]
        ratios = np.r_[means[:-1] / lm.dispersion, np.nan]
    table = {
        "Df": df,
        "Sum Sq": np.r_[squares, lm.solution.deviance],
        "Mean Sq": means,
        "F value": ratios,
        "Pr(>F)": special.fdtrc(df, rest, ratios),
    }
    frame = pd.DataFrame(table, index=[*(labels[term - 1] for term in terms), "Residuals"])
    return TermTable(frame, [_TITLE, f"Response: {design.response.name}"])


def partial_table(lm: LmAnalysis, type: int) -> TermTable:
    """Test each term given the others, as ``car::Anova`` does."""
    steps, rest = list(partial.partial_steps(lm, type, intercept=True)), lm.model.df_residual
    df = np.array([step.df for step in steps])
    rises = [
        s.small.solution.deviance - s.large.solution.deviance if s.df else np.nan for s in steps
    ]
    squares = np.maximum(rises, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = squares / df / lm.dispersion
    table = {
        "Sum Sq": np.r_[squares, lm.solution.deviance],
        "Df": np.r_[df, rest],
        "F value": np.r_[ratios, np.nan],
        "Pr(>F)": np.r_[special.fdtrc(df, rest, ratios), np.nan],
    }
    frame = pd.DataFrame(table, index=[*(step.label for step in steps), "Residuals"])
    return TermTable(frame, partial.heading(lm, type, "Anova Table"))


def wald_table(tests: AnovaTable, lm: LmAnalysis) -> AnovaTable:
    """Move the denominator's degrees of freedom to car's last row, if they are the residuals'."""
    rest = lm.model.df_residual
    if "Res.Df" not in tests or (tests["Res.Df"].dropna() != rest).any():
        return tests
    frame = pd.DataFrame(tests).drop(columns="Res.Df")
    last = pd.DataFrame({"Df": [rest]}, ["Residuals"])
    return TermTable(pd.concat([frame, last]), tests.heading)


def nested_table(deviances: AnovaTable) -> TermTable:
    """Reword a glm's comparison of models."""
    names = {"Resid. Df": "Res.Df", "Resid. Dev": "RSS", "Deviance": "Sum of Sq"}
    models = deviances.heading.partition("\n\n")[2]
    return TermTable(pd.DataFrame(deviances).rename(columns=names), [_TITLE, models])


def extract_aic(lm: GlmAnalysis, k: float) -> float:
    """Return R's ``extractAIC``, which leaves out what all the models of these rows share."""
    n = lm.model.nobs
    with np.errstate(divide="ignore"):
        return float(n * np.log(lm.solution.deviance / n) + k * lm.model.rank)


def single_term_table(deviances: AnovaTable, lm: LmAnalysis, k: float) -> TermTable:
    """Reword a glm's ``drop1`` or ``add1``."""
    df, rss = deviances["Df"], deviances["Deviance"]
    table = {
        "Df": df,
        "Sum of Sq": (rss - rss.iloc[0]).abs() * np.sign(df),
        "RSS": rss,
        "AIC": deviances["AIC"] - deviances["AIC"].iloc[0] + extract_aic(lm, k),
        **{
            name: deviances[name] for name in ("F value", "Pr(>F)", "Pr(>Chi)") if name in deviances
        },
    }
    return TermTable(pd.DataFrame(table), deviances.heading)
