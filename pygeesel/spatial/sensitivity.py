"""How much the coefficients and their errors owe to the lorelogram's model and to the method."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pygeesel.errors import PygeeselError
from pygeesel.inference.estimates import Estimates
from pygeesel.report import tables
from pygeesel.report.printout import Block, Printout, Table, Text
from pygeesel.runtime import serial_blas
from pygeesel.simulate.lorelogram_models import MODELS
from pygeesel.spatial.analysis import SpatialAnalysis
from pygeesel.spatial.choice import Choice, following
from pygeesel.spatial.covariance import default_estimator
from pygeesel.spatial.empirical import Bins, reach_of
from pygeesel.spatial.least_squares import rank_curves, usable
from pygeesel.spatial.solver import METHODS, fit_independence, solve_choice

_PLAUSIBLE_AICC = 7.0  # Above the least. The bins overlap, so AICc overstates their evidence.
_KEYS = ["model", "method", "dmax"]


class Sensitivity(Printout):
    """The result of ``SpatialFit.sensitivity``.

    Attributes
    ----------
    estimates, errors : DataFrame
        The coefficients and their standard errors, with a row for each model and method.
    failures : dict
        Why a (model, method) has no row.
    """

    def __init__(self, table: pd.DataFrame, failures: dict[tuple[str, str], str]) -> None:
        self._table, self._failures = table, failures

    @property
    def estimates(self) -> pd.DataFrame:
        return self._wide("estimate")

    @property
    def errors(self) -> pd.DataFrame:
        return self._wide("std.error")

    @property
    def failures(self) -> dict[tuple[str, str], str]:
        return dict(self._failures)

    def tidy(self) -> pd.DataFrame:
        """Return a row for each ``model``, ``method`` and term, with ``dmax`` and 95% intervals."""
        return self._table.copy()

    def _wide(self, column: str) -> pd.DataFrame:
        terms = self._table["term"].unique()
        fits = pd.MultiIndex.from_frame(self._table[_KEYS[:2]].drop_duplicates())
        values = self._table[column].to_numpy(copy=True).reshape(len(fits), len(terms))
        return pd.DataFrame(values, fits, terms)

    def _blocks(self) -> list[Block]:
        estimates, errors = self.estimates, self.errors
        estimates.index = errors.index = pd.Index([", ".join(fit) for fit in estimates.index])
        estimates.loc["least"], estimates.loc["greatest"] = estimates.min(), estimates.max()
        left_out = [f"{', '.join(fit)}: {why}" for fit, why in self._failures.items()]
        return [
            Text(["Coefficients under the plausible lorelograms:"]),
            Table(estimates, tables.matrix(estimates, 3)),
            Text(["", "Standard errors:"]),
            Table(errors, tables.matrix(errors, 3)),
            Text(["", "Left out:", *left_out] if left_out else []),
        ]


def sensitivity_of(spatial: SpatialAnalysis, bins: Bins, dmax: float | None) -> Sensitivity:
    """Refit by both methods: the fit's own choice, and then each plausible model as if named."""
    rows, failures = [], {}
    candidates = [("as fitted", spatial.solution.choice), *_plausible(spatial, bins, dmax)]
    for label, choice in candidates:
        for method in METHODS:
            try:
                estimates = _refitted(spatial, choice, method)
            except PygeeselError as error:
                failures[label, method] = str(error)
                continue
            if estimates is None:
                failures[label, method] = "The fit did not converge."
                continue
            tidy = estimates.tidy(estimates.intervals(0.95))
            rows.append(tidy.assign(model=label, method=method, dmax=choice.dmax))
    columns = [*_KEYS, "term", "estimate", "std.error", "statistic", "p.value"]
    columns += ["conf.low", "conf.high"]
    table = pd.concat(rows, ignore_index=True)[columns] if rows else pd.DataFrame(columns=columns)
    return Sensitivity(table, failures)


def _plausible(
    spatial: SpatialAnalysis, bins: Bins, dmax: float | None
) -> list[tuple[str, Choice]]:
    """The curves that AICc does not rule out, and the exponentials whatever it says."""
    curves, sites = rank_curves(usable(bins)), spatial.solution.likelihood.survey.sites
    least = min((curve.aicc for curve in curves), default=np.inf)
    return [
        (curve.label, following(curve, sites, reach_of(bins), dmax))
        for curve in curves
        if curve.aicc <= least + _PLAUSIBLE_AICC or curve.model is MODELS["exponential"]
    ]


def _refitted(spatial: SpatialAnalysis, choice: Choice, method: str) -> Estimates | None:
    solution = fitted = spatial.solution
    if choice is not fitted.choice or method != fitted.method:
        survey, offset = fitted.likelihood.survey, fitted.likelihood.p00_offset
        with serial_blas():
            start = fit_independence(survey).beta
            likelihood, root = solve_choice(survey, choice, method, start, offset)
        solution = replace(fitted, choice=choice, method=method, likelihood=likelihood, root=root)
    if not solution.converged:
        return None
    # Errors from every scale at once would hide what a named model implies.
    keeps_se = spatial.se != "none" and (spatial.se != "scales" or choice is fitted.choice)
    se = spatial.se if keeps_se else default_estimator(solution)
    return replace(spatial, solution=solution, se=se).estimates()
