"""Analysis of variance: the tests of a Gaussian glm, in the tables of R's ``lm``."""

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.regression.linear.analysis import LmAnalysis
from pygeesel.report.printout import AnovaTable

_TITLE = "Analysis of Variance Table\n"


def sequential_table(lm: LmAnalysis) -> AnovaTable:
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
    return AnovaTable(frame, [_TITLE, f"Response: {design.response.name}"])


def nested_table(deviances: AnovaTable) -> AnovaTable:
    """Reword a glm's comparison of models."""
    names = {"Resid. Df": "Res.Df", "Resid. Dev": "RSS", "Deviance": "Sum of Sq"}
    models = deviances.heading.partition("\n\n")[2]
    return AnovaTable(pd.DataFrame(deviances).rename(columns=names), [_TITLE, models])


def single_term_table(deviances: AnovaTable, lm: LmAnalysis, k: float) -> AnovaTable:
    """Reword a glm's ``drop1`` or ``add1``. The AIC loses its constant, as in ``extractAIC``."""
    df, rss, n = deviances["Df"], deviances["Deviance"], lm.model.nobs
    with np.errstate(divide="ignore"):
        criterion = n * np.log(rss.iloc[0] / n) + k * lm.model.rank
    table = {
        "Df": df,
        "Sum of Sq": (rss - rss.iloc[0]).abs() * np.sign(df),
        "RSS": rss,
        "AIC": deviances["AIC"] - deviances["AIC"].iloc[0] + criterion,
        **{
            name: deviances[name] for name in ("F value", "Pr(>F)", "Pr(>Chi)") if name in deviances
        },
    }
    return AnovaTable(pd.DataFrame(table), deviances.heading)
