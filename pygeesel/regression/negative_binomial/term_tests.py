"""Likelihood ratio tests of negative binomial models, in MASS's tables."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from pygeesel.errors import DataError
from pygeesel.inference.term_tests import TermTable, require_same_data
from pygeesel.regression.negative_binomial.analysis import NegativeBinomialAnalysis
from pygeesel.regression.negative_binomial.printing import LikelihoodRatioTable
from pygeesel.regression.term_tests import warn_not_nested
from pygeesel.report.printout import AnovaTable

_UNSCALED = {"scaled dev.": "LRT", "scaled Rao sc.": "Rao score"}


def check_test(test: str | None) -> None:
    """Refuse the test that needs an estimated dispersion."""
    if test == "F":
        raise DataError(
            "An F test is for a dispersion that is estimated, and with theta estimated it is 1. "
            "Use test='Chisq'."
        )


def nested_table(fits: Sequence[NegativeBinomialAnalysis]) -> TermTable:
    """Order the fits by size, and test each inside the next, each at its own theta."""
    require_same_data([fit.model for fit in fits])
    fits = sorted(fits, key=lambda fit: fit.model.rank)
    models = [fit.model for fit in fits]
    for number, (small, large) in enumerate(pairwise(models), start=1):
        is_within = small.family.link == large.family.link and large.restriction(small) is not None
        if small.rank < large.rank and not is_within:
            warn_not_nested(number)
    twice = np.array([2 * fit.loglik for fit in fits])
    df = np.diff([model.rank for model in models], prepend=np.nan)
    statistic = np.diff(twice, prepend=np.nan)
    table = {
        "Model": [model.design.spec.written_out.partition("~")[2].strip() for model in models],
        "theta": [fit.theta.value for fit in fits],
        "Resid. df": [model.df_residual for model in models],
        "2 x log-lik.": twice,
        "Test": ["", *(f"{n} vs {n + 1}" for n in range(1, len(fits)))],
        "df": df,
        "LR stat.": statistic,
        "Pr(Chi)": special.chdtrc(df, np.where(df > 0, np.maximum(statistic, 0), np.nan)),
    }
    heading = [
        "Likelihood ratio tests of Negative Binomial Models\n",
        f"Response: {models[0].design.response.name}",
    ]
    return LikelihoodRatioTable(pd.DataFrame(table, index=range(1, len(fits) + 1)), heading)


def single_term_table(deviances: AnovaTable) -> TermTable:
    """Reword a glm's ``drop1`` or ``add1``. Theta is held, so the AIC does not count it."""
    frame = pd.DataFrame(deviances).rename(columns=_UNSCALED)
    return TermTable(frame.assign(AIC=frame["AIC"] - 2), deviances.heading)
