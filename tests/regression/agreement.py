"""Compare a glm with what ``r_reference/glm_answers.R`` returns, live or recorded."""

import re
import warnings

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import pygeesel as pg

TESTS = {"none": None, "LRT": "LRT", "Rao": "Rao", "F": "F"}


def close(ours, theirs, rtol=1e-8):
    """Entries far below the largest are judged on its scale, where they are rounding noise."""
    theirs = np.array(theirs, dtype=float)
    size = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    assert_allclose(np.reshape(ours, theirs.shape), theirs, rtol=rtol, atol=rtol * 1e-3 * size)


def after_call(printed):
    """The lines after the call, which is spelled as Python's."""
    lines = printed if isinstance(printed, list) else str(printed).split("\n")
    return lines[lines.index("", 2) :]


def without_residuals(lines):
    """R's summary as it is from version 4.3, whichever version printed it."""
    return re.sub(r"Deviance Residuals: \n.*?\n\n", "", "\n".join(lines), flags=re.S).split("\n")


def check_estimates(fit, answers):
    assert list(fit.coefficients.index) == list(answers["names"])
    assert fit.iter == answers["iter"]
    close(fit.coefficients, answers["coefficients"])
    close(fit.vcov(), answers["vcov"])
    ours = [fit.deviance, fit.null_deviance, fit.df_residual, fit.df_null, fit.dispersion]
    close([*ours, fit.loglik, fit.aic, fit.bic], answers["scalars"])


def check_rows(fit, answers):
    columns = [fit.fitted_values, fit.linear_predictors, fit.working_weights]
    columns += map(fit.residuals, ["deviance", "pearson", "working", "response"])
    columns += [fit.hatvalues(), fit.cooks_distance(), fit.rstandard(), fit.rstudent()]
    for ours, theirs in zip(columns, np.array(answers["rows"], dtype=float).T, strict=True):
        close(ours, theirs)


def check_printouts(fit, answers):
    assert after_call(fit) == after_call(answers["print"])
    assert after_call(fit.summary()) == without_residuals(after_call(answers["summary"]))
    if "Deviance Residuals: " in answers["summary"]:
        assert after_call(fit.summary(show_residuals=True)) == after_call(answers["summary"])


def check_intervals(fit, answers):
    close(fit.confint(), answers["profile"], rtol=1e-7)
    close(fit.confint(type="wald"), answers["wald"])


def check_deviance_tables(fit, answers):
    smaller = fit.update(". ~ x")
    for name, test in TESTS.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "An F test is for")
            tables = {
                "sequential": fit.anova(test=test),
                "nested": smaller.anova(fit, test=test),
                "drop1": fit.drop1(test=test),
            }
        for kind, table in tables.items():
            theirs = np.array(answers[kind][name]["values"], dtype=float)
            # An aliased term's row holds the rounding noise of a difference of deviances.
            assert_allclose(table.to_numpy(dtype=float), theirs, rtol=1e-6, atol=1e-8)
            assert str(table).split("\n") == answers[kind][name]["lines"]


def check_robust_covariances(fit, answers):
    kept = fit.coefficients.notna()
    for kind in answers["hc"]:
        close(fit.vcov(kind).loc[kept, kept], answers["hc"][kind])
        close(fit.vcov(kind, cluster="id").loc[kept, kept], answers["clustered"][kind])


CHECKS = [
    check_estimates,
    check_rows,
    check_printouts,
    check_intervals,
    check_deviance_tables,
    check_robust_covariances,
]


def recorded_fit(record, name):
    data = pd.DataFrame(record["data"])
    return pg.glm(data=data, **record["cases"][name])
