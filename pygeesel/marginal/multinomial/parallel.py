"""The score test that an ordinal model's slopes are the same at every cut."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, warn
from pygeesel.inference.categories.model import Layout
from pygeesel.inference.term_tests import TermTable
from pygeesel.inference.wald import upper_tail
from pygeesel.marginal.multinomial.analysis import MultinomialAnalysis
from pygeesel.runtime import serial_blas

_SINGULAR = 1e-10


def parallel_table(analysis: MultinomialAnalysis) -> TermTable:
    """Free all the slopes, and then each term's (Stiger, Barnhart & Williamson 1999).

    The statistic is the generalized one of Boos (1992), so only the fit in hand is needed: with
    free slopes, the cumulative probabilities of some rows could cross.
    """
    model, solution = analysis.model, analysis.solution
    if not model.family.is_ordinal:
        raise DataError(
            "A nominal model gives each category its own slopes, so there is no such assumption "
            "to test. For an ordinal response, fit with ordLORgee."
        )
    narrow, assign = model.kept_layout, model.base.design.assign[model.base.kept]
    if len(assign) == 1:
        raise DataError("The model has no slopes, so there is nothing to test. Add a term.")
    if analysis.separation or not solution.converged:
        warn("The fit did not reach a finite solution, so this test does not hold.")
    wide = Layout.of(len(assign), narrow.n_equations, is_parallel=False)
    shared = (wide.columns[:, None] == narrow.columns) * narrow.membership[wide.equations]
    terms = enumerate(model.design.spec.term_labels, start=1)
    freed = {"Omnibus": assign > 0} | {label: assign == number for number, label in terms}
    with serial_blas():
        problem = replace(solution.problem, layout=wide)
        point = solution.within(problem)
        to_rotated, meat = np.linalg.inv(problem.to_beta @ point.root), point.meat()
        rows = []
        for columns in freed.values():
            extra = to_rotated[:, columns[wide.columns] & (wide.equations > 0)]
            axes = np.linalg.qr(np.hstack([to_rotated @ shared, extra]))[0][:, model.rank :]
            rows.append([axes.shape[1], _statistic(point.score @ axes, axes.T @ meat @ axes)])
    df, statistic = np.transpose(rows)
    if np.isnan(statistic[df > 0]).any():
        warn("There are too few clusters for some of the tests, which are NaN. Merge categories.")
    frame = pd.DataFrame({"Df": df.astype(int), "X2": statistic}, list(freed))
    frame["P(>|Chi|)"] = upper_tail(statistic, df, np.inf)
    what = "proportional odds" if model.family.link.name == "logit" else "parallel slopes"
    heading = [
        f"Score test of {what} (robust)",
        f"Model: {model.design.spec.formula}",
        "A small p-value says that the slopes differ between the cuts.",
        "",
    ]
    return TermTable(frame, heading)


def _statistic(score: Floats, variance: Floats) -> float:
    values, vectors = np.linalg.eigh(variance)
    if not len(score) or values[0] < _SINGULAR:
        return np.nan
    return float(np.sum((score @ vectors) ** 2 / values))
